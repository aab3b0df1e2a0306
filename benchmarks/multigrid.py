"""Iterations, memory and the serial share of the multigrid solver, by size and ranks.

    python benchmarks/multigrid.py [SHAPE:SIZE:RANKS ...]

Each run is a job of its own. A "pouch" of size 7, 15 and 42 has about 0.25, 1 and 8 million
unknowns, and so has a "spiral" of size 2, 4 and 12; "holes" is a patch of a drilled electrode.
Memory is the rise in the ranks' peaks. The serial share is what more ranks would not divide: the
coarsest levels, which each rank solves, and all the time of the same run on the smallest mesh.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

RUNS = [f"pouch:{n}:1" for n in (7, 15, 42)] + [f"spiral:{n}:1" for n in (2, 4, 12)]
RUNS += [f"{case}:{ranks}" for case in ("pouch:15", "spiral:4") for ranks in (2, 4, 8)]


def geometry(shape, size):
    import fem_battery as fb

    def foils(negative, positive):
        return {
            "negative_collector": fb.Collector(thickness=7e-6, tabs=negative),
            "positive_collector": fb.Collector(thickness=7.5e-6, tabs=positive),
        }

    if shape == "pouch":
        tabs = (fb.Tab(centre=z, width=0.02) for z in (0.02, 0.07))
        return fb.Pouch(elements=size, **foils(*tabs))
    if shape == "spiral":
        tabs = foils(fb.Tab(edge="outer"), fb.Tab(edge="top"))
        return fb.Wound(inner_radius=2e-3, height=0.065, turns=3, elements=(2 * size, size), **tabs)
    holes = fb.Channels(electrode="negative", pitch=1e-4, width=4e-5, depth=0.7, shape=shape)
    return fb.Pouch(channels=holes, elements=size)


def measure(shape, size, step, heated):
    from fem_battery.support.parallel import MPI, PETSc

    import fem_battery as fb

    comm, resolution = MPI.COMM_WORLD, fb.Resolution(degree=1, elements=(6, 2, 6))
    warnings.simplefilter("ignore", fb.ModelWarning)

    heat = fb.Heat(
        conductivity={"negative": 1.7, "separator": 0.16, "positive": 2.1},
        heat_capacity=2.2e6,
        cooling=[fb.Cooling(coefficient=10), fb.Cooling(on="tabs", temperature=293)],
    )
    options = {"resolution": resolution, "thermal": "field" if heated else "isothermal"}

    def run(geometry):
        start = time.process_time()
        model = fb.P4D(geometry, solver="multigrid", heat=heat if heated else None)
        solution = fb.simulate("kokam", step, model=model, **options)
        return solution, time.process_time() - start

    def peak():
        return 1024 * comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    fixed = 0.0
    if comm.size == 1:  # the first loads the compiled kernels
        fixed = min(run(fb.Pouch(elements=1))[1] for _ in range(2))
    idle = peak()
    PETSc.Log.begin()
    solution, seconds = run(geometry(shape, size))
    counts, memory = solution.statistics, peak() - idle
    events = "MatSolve", "MatLUFactorSym", "MatLUFactorNum"
    coarsest = sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in events)
    words = (
        f"{shape}, {counts['unknowns']:,} unknowns, {comm.size} ranks: "
        f"{counts['krylov_iterations'] / counts['linear_solves']:.2f} iterations a solve, "
        f"{counts['linear_solves']} solves, {solution.voltage[-1]:.7f} V, "
        f"drift {solution.lithium_drift:.0e}"
    )
    if heated:
        words += f", {counts['heat_iterations'] / counts['linear_solves']:.2f} for the temperature"
    if comm.size == 1:
        words += (
            f", {memory / counts['unknowns']:.0f} bytes an unknown, {seconds:.1f} s of CPU, "
            f"serial share {(fixed + coarsest) / seconds:.1%} ({fixed:.2f} + {coarsest:.2f} s)"
        )
    if comm.rank == 0:
        print(words, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("runs", nargs="*", default=RUNS, metavar="SHAPE:SIZE:RANKS")
    parser.add_argument("--here", action="store_true", help="one run, on this job's ranks")
    parser.add_argument("--step", default="Discharge at 2C for 2 s")
    parser.add_argument("--heat", action="store_true", help="with a temperature field")
    arguments = parser.parse_args()
    options = ["--step", arguments.step, *(["--heat"] if arguments.heat else [])]
    beside = Path(sys.executable).with_name("mpiexec")
    for each in arguments.runs:
        shape, size, ranks = each.split(":")
        if arguments.here:
            return measure(shape, int(size), arguments.step, arguments.heat)
        launch = [beside if beside.exists() else "mpiexec", "-n", ranks, sys.executable, __file__]
        subprocess.run([*launch, each, "--here", *options], check=True)


if __name__ == "__main__":
    main()
