"""Time, memory, iterations and messages of a 1C discharge of a tabbed pouch, by size and ranks.

    python benchmarks/pouch_scaling.py [ELEMENTS:RANKS ...]

Each run is a job of its own, at the default resolution, with ELEMENTS along each side. Its time is
that of ``simulate``, and its memory the sum of the ranks' peaks, Python and the libraries included.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RUNS = ["15:1", "30:1", "30:2"]  # about 0.25 and 1 million unknowns


def measure(elements, step):
    from fem_battery.support.parallel import MPI, PETSc

    import fem_battery as fb

    def run(elements, step):
        foils = {
            f"{side}_collector": fb.Collector(thickness=t, tabs=[fb.Tab(centre=z, width=0.02)])
            for side, t, z in (("negative", 7e-6, 0.02), ("positive", 7.5e-6, 0.07))
        }
        return fb.simulate("kokam", step, model=fb.P4D(fb.Pouch(elements=elements, **foils)))

    comm = MPI.COMM_WORLD
    run(2, "Discharge at 1C for 1 s")  # loads the compiled kernels
    idle = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    PETSc.Log.begin()
    comm.barrier()
    start, cpu = time.perf_counter(), time.process_time()
    solution = run(elements, step)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    with tempfile.TemporaryDirectory() as folder:
        solution.fields.save(comm.bcast(folder))
    writing = time.perf_counter() - start - seconds
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    names = "KSPSolve", "PCApply", "PCSetUp", "MatSolve", "MatLUFactorNum", "SNESSolve"
    events = {name: PETSc.Log.Event(name).getPerfInfo() for name in names}
    newton = events["SNESSolve"]
    found = {
        **solution.statistics,
        "ranks": comm.size,
        "seconds": round(seconds, 2),
        "cpu_seconds": round(comm.allreduce(cpu, MPI.MAX), 2),
        "seconds_writing_fields": round(writing, 2),
        "GB": round(peak * 1024e-9, 3),
        "GB_idle": round(idle * 1024e-9, 3),
        "drift": solution.lithium_drift,
        "seconds_in": {name: round(each["time"], 2) for name, each in events.items()},
        "sheet_solves": events["MatSolve"]["count"],
        # PETSc's own, on the first rank. It does not see those of MUMPS or of the stepper.
        "messages": newton["numMessages"],
        "message_bytes": newton["messageLength"],
        "reductions": newton["numReductions"],
    }
    if comm.rank == 0:
        print(json.dumps(found), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("runs", nargs="*", default=RUNS, metavar="ELEMENTS:RANKS")
    parser.add_argument("--here", type=int, metavar="ELEMENTS", help="one run, on this job's ranks")
    parser.add_argument("--step", default="Discharge at 1C")
    arguments = parser.parse_args()
    if arguments.here:
        return measure(arguments.here, arguments.step)
    beside = Path(sys.executable).with_name("mpiexec")
    for elements, ranks in (each.split(":") for each in arguments.runs):
        launch = [beside if beside.exists() else "mpiexec", "-n", ranks]
        subprocess.run(
            [*launch, sys.executable, __file__, "--here", elements, "--step", arguments.step],
            check=True,
        )


if __name__ == "__main__":
    main()
