"""Time ageing runs beside PyBaMM, and measure what skipping cycles gains and costs.

    python benchmarks/lives.py race PYBAMM_PYTHON    the two ageing references, each side's defaults
    python benchmarks/lives.py skipping [CYCLES]     with and without, over 2,000 cycles
    python benchmarks/lives.py random [COUNT]        the same on random cells, mechanisms and cycles

The times are CPU times on one thread. In the race the sides take turns, and each keeps its best.
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from ageing import random_mechanisms
from peer import DATA, ROOT, PyBaMM
from speed import our_solver, timed

import fem_battery as fb
from fem_battery.output.life_plots import ended_within_a_cycle
from fem_battery.results.columns import LITHIUM_LOSSES

sys.path.insert(0, str(ROOT / "tests"))
import random_cases
from ageing_cases import CASES, CYCLE, EVERYTHING, GRAPHITE, REFERENCES, aged

NMC = DATA / "bpx/nmc_pouch_v0.json"
CAPACITY, END = "Discharge capacity [A.h]", "End time [s]"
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
    names = "fem_battery", "Last capacity", f"PyBaMM {peer.release}", "Last capacity", "Ratio"
    print(f"| Run | {' | '.join(names)} | Ratio with building |\n" + "|---" * 7 + "|")
    for name, (options, parameters) in THEIRS.items():
        _, own, mechanisms, _ = CASES[name]
        case = {"bpx": str(NMC), "cycle": CYCLE, "cycles": own["repeat"]}
        case |= {"options": options, "parameters": parameters}
        solve, ours, theirs = our_solver(aged(NMC, **mechanisms), CYCLE, **own), [], []
        solution = solve()
        _, building = timed(partial(fb.simulate, aged(NMC, **mechanisms), CYCLE, **own), 2)
        for _ in range(rounds):
            ours += timed(solve, 2)[1]
            theirs += (answer := peer.solve(case, {}, 1))["seconds"]
        right = np.loadtxt(REFERENCES / f"{name}.csv", delimiter=",", skiprows=1)[-1, 2]
        errors = solution.cycle_table[CAPACITY][-1] / right - 1, answer["capacity"] / right - 1
        sides = [f"{min(t):.2f} s | {e:+.3%}" for t, e in zip((ours, theirs), errors, strict=True)]
        ratios = f"{min(theirs) / min(ours):.1f} | {answer['first'] / min(building):.1f}"
        print(f"| {name} | {' | '.join(sides)} | {ratios} |", flush=True)


def gaps(whole, skipped):
    """Over the cycles that both ran whole: the greatest error in the capacity, in each loss of
    lithium over the sum of them, and in the voltage at the end of a cycle."""
    every, some = whole.cycle_table, skipped.cycle_table
    last = min(s.steps[-1].cycle - ended_within_a_cycle(s) for s in (whole, skipped))
    own = np.flatnonzero(some["Cycle"] <= last)
    rows, losses = some["Cycle"][own] - 1, [name for name in LITHIUM_LOSSES if name in every]
    capacity = abs(some[CAPACITY][own] - every[CAPACITY][rows]) / every[CAPACITY].max()
    lost = [abs(some[name][own] - every[name][rows]).max(initial=0) for name in losses]
    total = sum(abs(every[name]).max() for name in losses)
    ours, theirs = (
        s.voltage[np.searchsorted(s.time, ends * (1 - 1e-13))]
        for s, ends in ((skipped, some[END][own]), (whole, every[END][rows]))
    )
    volts = abs(ours - theirs).max(initial=0)
    return capacity.max(initial=0), max(lost, default=0) / (total + 1e-12), volts


def random_life(seed, bases):
    """Whole cycles, a window, timed ones that may drift to a cut-off, or pulses that warm it."""
    random = np.random.default_rng(seed)
    cell, kelvin = random_cases.random_cell(random, bases), random.uniform(283, 323)
    cell = replace(cell, temperature=kelvin, ambient_temperature=kelvin, soc=random.uniform(0.4, 1))
    mechanisms = random_mechanisms(random, GRAPHITE)
    if (plating := mechanisms["plating"]) and plating.irreversible:  # or it lasts a few cycles
        mechanisms["plating"] = replace(plating, rate_constant=plating.rate_constant / 1000)
    cell, top = aged(cell, **mechanisms), cell.max_voltage
    down, up = random.uniform(0.3, 1.5), random.uniform(0.2, 0.8)
    minutes, seconds = random.uniform(5, 20), random.uniform(5, 100)
    charge = [f"Charge at {up:.2f}C", f"Hold at {top} V until C/20"]
    kinds = {
        "whole": [f"Discharge at {down:.2f}C", *charge, "Rest for 10 minutes"],
        "window": [f"Discharge at {down:.2f}C for {minutes:.0f} minutes", *charge],
        "timed": [f"{v} at {up:.2f}C for {minutes:.0f} minutes" for v in ("Discharge", "Charge")],
        "pulses": [f"Discharge at {2 * down:.2f}C for {seconds:.0f} s"],
    }
    kinds["pulses"].append(f"Charge at {random.uniform(1.9, 2) * down:.2f}C for {seconds:.0f} s")
    kind = list(kinds)[seed % len(kinds)]
    size = {"volume": 1e-5 * cell.capacity, "surface_area": 2e-3 * cell.capacity}
    cooling = {"heat_transfer_coefficient": random.uniform(2, 30)}
    cell = replace(cell, thermal=fb.Thermal(density=2000, specific_heat=900, **size, **cooling))
    lumped = kind == "pulses" or random.uniform() < 0.3
    return kind, cell, kinds[kind], {"thermal": "lumped" if lumped else "isothermal"}


def random_lives(count, first, cycles):
    """Both runs have one mesh and a tight tolerance, so the difference is that of skipping."""
    bases, found = random_cases.base_cells(DATA), []
    resolution = fb.Resolution(elements=(1, 1, 1), degree=4, radial_elements=2, tolerance=2e-4)
    for seed in range(first, first + count):
        kind, cell, steps, options = random_life(seed, bases)
        options |= {"repeat": cycles, "keep_every": cycles, "resolution": resolution}
        try:
            whole = fb.simulate(cell, steps, termination="60% capacity", **options)
        except fb.SolverError as error:
            print(f"{seed} {kind}: with no skipping: {error}", flush=True)
            continue
        skipped = fb.simulate(cell, steps, termination="60% capacity", skip_cycles=True, **options)
        found.append(errors := gaps(whole, skipped))
        print(
            f"{seed} {kind}: {whole.steps[-1].cycle} cycles, or {skipped.steps[-1].cycle} with "
            f"{len(skipped.cycles)} recorded; capacity {errors[0]:.3%}, a loss {errors[1]:.2%}, "
            f"{1e3 * errors[2]:.2f} mV, drift {skipped.lithium_drift:.0e}",
            flush=True,
        )
    for name, each in (("median", np.median(found, 0)), ("greatest", np.max(found, 0))):
        print(f"{name}: capacity {each[0]:.3%}, a loss {each[1]:.2%}, {1e3 * each[2]:.2f} mV")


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
    randomly = parts.add_parser("random")
    randomly.add_argument("count", type=int, nargs="?", default=40)
    randomly.add_argument("--first", type=int, default=0, help="the first seed")
    randomly.add_argument("--cycles", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.part == "race":
        race(arguments.python, arguments.rounds)
    elif arguments.part == "random":
        random_lives(arguments.count, arguments.first, arguments.cycles)
    else:
        skipping(arguments.cycles)
