"""The P2D model at its default settings, on seeded random cells and protocols.

    python benchmarks/random_runs.py cells 500 -o out-random
    python benchmarks/random_runs.py protocols 5000

Each cell's discharge is compared with a converged run. The protocols must finish and conserve.
"""

import argparse
import collections
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from peer import DATA, ROOT

import fem_battery as fb
from fem_battery.output.page import new_figure
from fem_battery.support.progress import progress_bar

sys.path.insert(0, str(ROOT / "tests"))
import random_cases


def timed(cell, steps, **options):
    """The solution, its CPU time, and whether it warned that it missed the aim."""
    start = time.process_time()
    solution = fb.simulate(cell, steps, **options)
    return (
        solution,
        time.process_time() - start,
        any("estimated error" in n for n in solution.notes),
    )


def cells(seeds, bases, arguments):
    rows = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        cell, step = (
            random_cases.random_cell(random, bases),
            random_cases.random_discharge(random),
        )
        solution, seconds, warned = timed(cell, step)
        voltage, capacity = random_cases.errors(
            solution, random_cases.converged(cell, step, solution)
        )
        rows.append(
            (
                voltage,
                capacity,
                solution.voltage_error,
                seconds,
                solution.statistics["unknowns"],
                warned,
            )
        )
        if voltage > 0.25e-3 or capacity > 1e-3 or warned:
            found = f"{1e3 * voltage:.3f} mV, estimated {1e3 * solution.voltage_error:.3f}"
            print(f"seed {seed}: {found}; capacity {capacity:.3%}; warned: {warned}", flush=True)
    voltage, capacity, estimate, seconds, unknowns, warned = np.transpose(rows)
    within = np.sum((voltage <= 0.25e-3) & (capacity <= 1e-3))
    print(f"Within 0.25 mV and 0.1%: {within} of {len(rows)}")
    print(f"Over three times the estimate plus 0.1 mV: {np.sum(voltage > 3 * estimate + 1e-4)}")
    print(f"Warned: {warned.sum():.0f}")
    columns = {
        "Error [mV]": 1e3 * voltage,
        "Capacity [%]": 100 * capacity,
        "CPU [ms]": 1e3 * seconds,
    }
    for name, values in (columns | {"Unknowns": unknowns}).items():
        print(
            f"{name}: median, 90% and greatest",
            *(f"{v:.3g}" for v in np.percentile(values, [50, 90, 100])),
        )
    if folder := arguments.output:
        figure = new_figure(5, 4.5)
        axes, line = figure.subplots(), np.geomspace(1e-3, 1)
        axes.loglog(
            1e3 * estimate, 1e3 * voltage, ".", line, line, "k-", line, 3 * line + 0.1, "k:"
        )
        axes.legend(["runs", "the estimate", "3 × estimate + 0.1 mV"])
        axes.set(xlabel="Estimated error [mV RMS]", ylabel="Error against a converged run [mV RMS]")
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / "estimates.png")


def protocols(seeds, bases, arguments):
    drifts, times, ends, warnings_given, failures = [], [], collections.Counter(), 0, 0
    for seed in seeds:
        random = np.random.default_rng(seed)
        cell = random_cases.random_cell(random, bases)
        cell = fb.Cell(**vars(cell) | {"soc": random.uniform()})
        try:
            solution, seconds, warned = timed(
                cell, random_cases.random_protocol(random, cell), accuracy=arguments.accuracy
            )
        except fb.SolverError as error:
            failures += 1
            print(f"seed {seed}: {error}", flush=True)
            continue
        drifts.append(solution.lithium_drift)
        times.append(seconds)
        warnings_given += warned
        ends.update(step.ended_by for step in solution.steps)
        if solution.lithium_drift > 1e-10:
            print(f"seed {seed}: drift {solution.lithium_drift:.1e}", flush=True)
    print(f"{len(drifts)} finished and {failures} failed; the greatest drift is {max(drifts):.1e}")
    print(f"{warnings_given} warned that they missed the aim. Ends: {dict(ends)}")
    print(
        "CPU [ms]: median, 90% and greatest",
        *np.percentile(1e3 * np.array(times), [50, 90, 100]).round(),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["cells", "protocols"])
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--accuracy", type=float, help="the protocols' aim, in V")
    parser.add_argument("-o", "--output", type=Path, help="a folder for the picture")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    fb.simulate("kokam", "Discharge at 5C")  # so that no timing holds the loading of kernels

    def seeds(show):
        for done in range(arguments.count):
            show(done)
            yield arguments.first + done

    with progress_bar(arguments.study, arguments.count, show=True) as show:
        globals()[arguments.study](seeds(show), random_cases.base_cells(DATA), arguments)


if __name__ == "__main__":
    main()
