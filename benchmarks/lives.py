"""Time ageing runs beside PyBaMM, and measure what skipping cycles gains and costs.

    python benchmarks/lives.py race PYBAMM_PYTHON    the two ageing references, each side's defaults
    python benchmarks/lives.py skipping [CYCLES]     with and without, over 2,000 cycles

The times are CPU times on one thread. In the race the sides take turns, and each keeps its best.
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from peer import DATA, ROOT, PyBaMM
from speed import our_solver, timed

import fem_battery as fb

sys.path.insert(0, str(ROOT / "tests"))
from ageing_cases import CASES, CYCLE, EVERYTHING, REFERENCES, aged

NMC = DATA / "bpx/nmc_pouch_v0.json"
CAPACITY = "Discharge capacity [A.h]"
_SEI = {"SEI film resistance": "distributed", "SEI porosity change": "true"}
_FILM = {"Initial SEI thickness [m]": 5e-9, "SEI growth activation energy [J.mol-1]": 38000}
# PyBaMM's options, and the values that are not OKane2022's.
THEIRS = {
    "sei_cycling": (
        _SEI | {"SEI": "ec reaction limited"},
        _FILM | {"SEI kinetic rate constant [m.s-1]": 5e-15, "EC diffusivity [m2.s-1]": 1e-19},
    ),
    "coupled_cycling": (
        _SEI
        | {
            "SEI": "solvent-diffusion limited",
            "SEI on cracks": "true",
            "lithium plating": "partially reversible",
            "lithium plating porosity change": "true",
            "particle mechanics": ["swelling and cracking", "none"],
            "stress-induced diffusion": ["true", "false"],
            "loss of active material": ["stress-driven", "none"],
        },
        _FILM
        | {
            "SEI solvent diffusivity [m2.s-1]": 2.5e-20,
            "Dead lithium decay constant [s-1]": 1e-4,
            "Negative electrode LAM constant proportional term [s-1]": 2.7778e-4,
            "Negative electrode cracking rate": 1e-16,
            "Initial SEI on cracks thickness [m]": 5e-10,
        },
    ),
}
_SLOWER = replace(EVERYTHING["mechanics"], loss_rate=5e-6, cracks=fb.Cracks(rate_constant=1e-18))
# The references' rates would wear the cell out within a few hundred cycles.
LIVES = {
    "SEI, by its reaction and diffusion": {
        "sei": fb.SEI(law="ec", rate_constant=5e-16, solvent_diffusivity=1e-20)
    },
    "Every mechanism": {
        "sei": fb.SEI(law="solvent", solvent_diffusivity=1e-21),
        "plating": fb.Plating(decay_rate=1e-5),
        "mechanics": _SLOWER,
    },
}


def race(python, rounds):
    peer = PyBaMM(python)
    print(f"| Run | fem_battery | Last capacity | PyBaMM {peer.release} | Last capacity | Ratio |")
    print("|---" * 6 + "|")
    for name, (options, parameters) in THEIRS.items():
        _, own, mechanisms, _ = CASES[name]
        case = {"bpx": str(NMC), "cycle": CYCLE, "cycles": own["repeat"]}
        case |= {"options": options, "parameters": parameters}
        solve, ours, theirs = our_solver(aged(NMC, **mechanisms), CYCLE, **own), [], []
        solution = solve()
        for _ in range(rounds):
            ours += timed(solve, 2)[1]
            theirs += (answer := peer.solve(case, {}, 1))["seconds"]
        right = np.loadtxt(REFERENCES / f"{name}.csv", delimiter=",", skiprows=1)[-1, 2]
        errors = solution.cycle_table[CAPACITY][-1] / right - 1, answer["capacity"] / right - 1
        sides = [f"{min(t):.2f} s | {e:+.3%}" for t, e in zip((ours, theirs), errors, strict=True)]
        print(f"| {name} | {' | '.join(sides)} | {min(theirs) / min(ours):.1f} |", flush=True)


def skipping(cycles):
    header = "Capacity left", "Every cycle", "Skipping", "Gain", "Capacity", "Lithium lost", "Drift"
    print(f"| Ageing | {' | '.join(header)} |\n" + "|---" * 8 + "|")
    for name, mechanisms in LIVES.items():
        cell, tables, seconds, drift = aged(NMC, **mechanisms), [], [], 0.0
        fb.simulate(cell, CYCLE)
        for skip in (False, True):
            start = time.process_time()
            solution = fb.simulate(cell, CYCLE, repeat=cycles, keep_every=100, skip_cycles=skip)
            seconds.append(time.process_time() - start)
            tables.append(solution.cycle_table)
            drift = max(drift, solution.lithium_drift)
        (whole, skipped), rows = tables, tables[1]["Cycle"] - 1
        capacity = abs(skipped[CAPACITY] / whole[CAPACITY][rows] - 1).max()
        lost = [sum(v for n, v in t.items() if "lithium" in n.lower()) for t in tables]
        print(
            f"| {name} | {whole[CAPACITY][-1] / whole[CAPACITY][0]:.0%} | {seconds[0]:.1f} s | "
            f"{seconds[1]:.1f} s | {seconds[0] / seconds[1]:.1f} | {capacity:.3%} | "
            f"{abs(lost[1] / lost[0][rows] - 1).max():.2%} | {drift:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = parser.add_subparsers(dest="part", required=True)
    racing = parts.add_parser("race")
    racing.add_argument("python", help="the Python of an environment that has PyBaMM")
    racing.add_argument("--rounds", type=int, default=3)
    parts.add_parser("skipping").add_argument("cycles", type=int, nargs="?", default=2000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.part == "race":
        race(arguments.python, arguments.rounds)
    else:
        skipping(arguments.cycles)
