"""Time at equal size, over many cycles and for a whole process, beside PyBaMM.

    python benchmarks/size.py PYBAMM_PYTHON [size] [cycles] [process] [growth]

size     The paper solves its two Kokam runs on 20,300 points: 100 in each region and in each
         particle. Both sides get about that many unknowns, at a tolerance of 1e-4. PyBaMM has
         finite volumes in x and r, since its spectral particles are dense, and slower at this size.
cycles   30 CCCV cycles of the NMC pouch cell, with each side's defaults.
process  Read a BPX file, solve a 1C discharge with the defaults and write the voltage. This is the
         wall time of a process, with warm caches.
growth   Our time for each unknown, up to ten times the paper's size.

All but ``process`` are CPU times of repeat solves. The sides take turns, and each keeps its best.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from peer import DATA, ONE_THREAD, PyBaMM
from speed import Curve, our_solver, timed

import fem_battery as fb

POUCH = DATA / "bpx/nmc_pouch_v0.json"
CYCLES = 30
# PyBaMM's quickest settings at the paper's size; ``pybamm_worker.build`` describes them.
# Compiling to C gains nothing here.
AT_SIZE = {"x": (100,) * 3, "r": (100, 100), "tolerance": 1e-4, "events": False, "barrier": False}
AT_SIZE["solver"] = {"suppress_algebraic_error": True}
BACKENDS = {"CasADi": {}, "Rust": {"rust": True}}
OURS = """
import numpy, sys, fem_battery
run = fem_battery.simulate(sys.argv[1], "Discharge at 1C")
numpy.savetxt(sys.argv[2], numpy.column_stack([run.time, run.voltage]))
"""
THEIRS = """
import os; os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import numpy, sys, pybamm
values = pybamm.ParameterValues.create_from_bpx(sys.argv[1])
run = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values).solve([0, 4000])
numpy.savetxt(sys.argv[2], numpy.column_stack([run.t, run["Voltage [V]"].entries]))
"""


def ours_at_size(curve, elements):
    mesh = {"elements": [elements] * 3, "degree": 3, "radial_elements": 25, "radial_degree": 4}
    solution, seconds = timed(curve.solver(fb.Resolution(**mesh, tolerance=1e-4)), 1)
    unknowns = solution.statistics["unknowns"]
    return {"voltage": curve.sampled(solution), "seconds": seconds, "unknowns": unknowns}


def best_of(answers):
    return min(answers, key=lambda answer: answer["seconds"])


def described(curve, answer):
    (seconds,), unknowns = answer["seconds"], answer["unknowns"]
    error = 1e3 * np.sqrt(np.mean((answer["voltage"] - curve.voltage) ** 2))
    return (
        f"{unknowns:7} unknowns {seconds:7.3f} s {1e6 * seconds / unknowns:5.1f} µs each "
        f"{error:6.3f} mV RMS"
    )


def equal_size(peer, folder):
    for name in ("kokam_slow", "kokam_fast"):
        curve, ours, theirs = Curve(name, folder, peer), [], {each: [] for each in BACKENDS}
        for _ in range(3):
            ours.append(ours_at_size(curve, 23))
            for backend, settings in BACKENDS.items():
                theirs[backend].append(peer.solve(curve.case, AT_SIZE | settings, 1))
        sides = {f"PyBaMM, {backend}": best_of(each) for backend, each in theirs.items()}
        (quickest,) = best_of(sides.values())["seconds"]
        for side, answer in {**sides, "fem_battery": best_of(ours)}.items():
            ratio = quickest / answer["seconds"][0]
            print(f"{name} {side:15} {described(curve, answer)}, PyBaMM/this {ratio:.1f}")


def growth(peer, folder):
    curve = Curve("kokam_fast", folder, peer)
    for elements in (23, 70, 230):
        answer = best_of(ours_at_size(curve, elements) for _ in range(2))
        print(f"kokam_fast {'fem_battery':15} {described(curve, answer)}")


def cycles(peer, folder):
    cell = fb.load_cell(POUCH)
    steps = [
        f"Discharge at 1C until {cell.min_voltage} V",
        "Rest for 10 minutes",
        f"Charge at 1C until {cell.max_voltage} V",
        f"Hold at {cell.max_voltage} V until C/20",
        "Rest for 10 minutes",
    ]
    solve, case = our_solver(cell, steps, CYCLES), {"bpx": str(POUCH), "cycle": steps}
    ours, theirs = [], []
    for _ in range(3):
        solution, seconds = timed(solve, 1)
        answer = peer.solve(case | {"cycles": CYCLES}, {}, 1)
        ours, theirs = ours + seconds, theirs + answer["seconds"]
    # The lengths show that both sides ran the whole protocol.
    print(
        f"{CYCLES} CCCV cycles: PyBaMM {min(theirs):.3f} s for {answer['duration'] / 3600:.2f} h, "
        f"fem_battery {min(ours):.3f} s for {solution.time[-1] / 3600:.2f} h, "
        f"PyBaMM/this {min(theirs) / min(ours):.1f}"
    )


def whole_process(peer, folder):
    def seconds(command):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env={**os.environ, **ONE_THREAD})
        return time.perf_counter() - start

    output = f"{folder}/voltage.txt"
    command = ["-m", "fem_battery", "simulate", POUCH, "--step", "Discharge at 1C", "-o", folder]
    commands = {
        "PyBaMM": [peer.python, "-c", THEIRS, POUCH, output],
        "fem_battery": [sys.executable, "-c", OURS, POUCH, output],
        "fem-battery simulate, with its report and fields": [sys.executable, *command],
    }
    best = np.min([[seconds(each) for each in commands.values()] for _ in range(4)], axis=0)
    for name, time_ in zip(commands, best, strict=True):
        print(f"Whole process, {name}: {time_:.2f} s, PyBaMM/this {best[0] / time_:.1f}")


def main():
    parts = {"size": equal_size, "cycles": cycles, "process": whole_process, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the Python of an environment that has PyBaMM")
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; expected one of {', '.join(parts)}")
    warnings.simplefilter("ignore")
    sys.stdout.reconfigure(line_buffering=True)
    peer = PyBaMM(arguments.python)
    print(f"PyBaMM {peer.release}")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts:
            parts[name](peer, folder)


if __name__ == "__main__":
    main()
