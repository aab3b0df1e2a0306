"""The resolved model on real images: its time, its memory, its messages, and one whole study.

    python benchmarks/resolved_image.py speed IMAGES --old CHECKOUT
    python benchmarks/resolved_image.py growth|memory|whole|ranks|messages|model IMAGES
    mpiexec -n 2 python benchmarks/resolved_image.py study IMAGES -o FOLDER

IMAGES is the folder with nmc_tomography.tif and electrode_256.tif, and CHECKOUT is of an earlier
release. Each run but the study's is a job of its own. Its time is that of ``simulate``, with the
cell problem, and its memory the sum of the ranks' peaks, Python and the libraries included.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

DISCHARGE, RATES = "Discharge at 1C", ("1C", "3C")
TOMOGRAM = {"voxel_size": 0.4e-6, "active": 1}
SYNTHETIC = {"voxel_size": 0.390625e-6, "active": 85}


def half_cell(thickness):
    """Kokam's positive electrode against a foil, with 1C scaled to this thickness."""
    import fem_battery as fb

    cell = fb.load_cell("kokam")
    capacity = cell.capacity * thickness / cell.positive.thickness
    foil = fb.LithiumMetal(exchange_current_density=20)
    return replace(cell, negative=foil, capacity=capacity, min_voltage=3.0, max_voltage=4.3)


def cube(images, side):
    """From the tomogram's middle; or with no side, all of the synthetic electrode."""
    import tifffile

    if side is None:
        return Path(images, "electrode_256.tif"), SYNTHETIC, half_cell(256 * 0.390625e-6)
    crop = tuple(slice(at - side // 2, at + side // 2) for at in (125, 150, 150))
    labels = tifffile.imread(Path(images, "nmc_tomography.tif"))[crop].copy()
    return labels, TOMOGRAM, half_cell(side * TOMOGRAM["voxel_size"])


def counting(comm, counts):
    """A communicator that counts its messages, their bytes, and its collective calls."""

    def counted(name):
        def call(self, *given, **named):
            counts["messages" if name == "Isend" else "reductions"] += 1
            if name in ("Isend", "Allreduce"):
                counts[f"{name} bytes"] += given[name == "Allreduce"].nbytes
            return getattr(comm, name)(*given, **named)

        return call

    names = "Isend", "Allreduce", "allreduce", "Bcast", "bcast", "Reduce", "allgather", "gather"
    members = {name: counted(name) for name in names}
    members["__module__"] = "mpi4py.MPI"  # by which petsc4py knows a communicator
    return type("Counting", (type(comm),), members)(comm)


def measure(images, side, step=DISCHARGE, tolerance=None, count=False):
    """In a job. It uses the first release's interface alone, unless it counts."""
    import fem_battery as fb

    def run(side, step, **options):
        geometry, image, cell = cube(images, side)
        model = fb.Resolved(image=image)
        start = time.perf_counter()
        solution = fb.simulate(cell, step, model=model, positive=geometry, period=5, **options)
        return solution, time.perf_counter() - start

    def peak():
        return 1024 * comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    run(32, "Discharge at 1C for 1 s")  # loads the libraries and the compiled kernels
    from mpi4py import MPI
    from petsc4py import PETSc

    comm, counts = MPI.COMM_WORLD, Counter()
    options = {"resolution": fb.Resolution(tolerance=tolerance)} if tolerance else {}
    if count:
        options["comm"] = counting(comm, counts)
        PETSc.Log.begin()
    idle, cpu = peak(), time.process_time()
    solution, seconds = run(side, step, **options)
    if count:
        counts["reductions"] += PETSc.Log.Event("SNESSolve").getPerfInfo()["numReductions"]
    found = {
        **solution.statistics,
        "seconds": seconds,
        "cpu": time.process_time() - cpu,
        "bytes": peak(),
        "idle": idle,
        "drift": solution.lithium_drift,
        "curve": [solution.time.tolist(), solution.voltage.tolist()],
        **{name: comm.allreduce(counts[name], MPI.MAX) for name in _COUNTS if count},
    }
    if comm.rank == 0:
        print(json.dumps(found))


_COUNTS = "messages", "Isend bytes", "reductions", "Allreduce bytes"


def job(arguments, ranks, side, checkout=None, **options):
    words = json.dumps({"images": str(arguments.images), "side": side, **options})
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--measure", words]
    environment = os.environ | ({"PYTHONPATH": str(checkout)} if checkout else {})
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    run = json.loads(printed.splitlines()[-1])
    print(
        f"{'old' if checkout else 'new'}, side {side or 256}, {ranks} ranks:"
        f" {run['unknowns']:,} unknowns, {run['seconds']:.1f} s (CPU {run['cpu']:.1f}),"
        f" {run['time_steps']} steps, {run['newton_iterations']} Newton,"
        f" {run['krylov_iterations']} Krylov, {run['bytes'] / 1e9:.3f} GB"
        f" ({run['idle'] / 1e9:.3f} idle, {run['bytes'] / run['unknowns']:.0f} B an unknown),"
        f" drift {run['drift']:.1e}",
        flush=True,
    )
    return run


def apart(run, reference):
    """In words, at the times that both have."""
    (t, v), (times, volts) = np.array(run["curve"]), np.array(reference["curve"])
    _, ours, theirs = np.intersect1d(t.round(6), times.round(6), return_indices=True)
    gap = 1e3 * abs(v[ours] - volts[theirs])
    return (
        f"{np.sqrt(np.mean(gap**2)):.2g} mV RMS and {gap.max():.2g} mV at worst,"
        f" or {gap[t[ours] < t[-1] - 1].max():.2g} mV before the last second;"
        f" the ends are {abs(t[-1] - times[-1]):.2g} s apart"
    )


def speed(arguments):
    new = job(arguments, 2, 64)
    print("Time steps:", apart(new, job(arguments, 2, 64, tolerance=1e-6)))
    if arguments.old:
        old = job(arguments, 2, 64, arguments.old)
        print(f"{old['seconds'] / new['seconds']:.1f} times as fast, and", apart(new, old))


def growth(arguments):
    runs = {key: job(arguments, *key) for key in ((1, 64), (2, 64), (2, 128), (1, 128))}
    pace = {key: run["seconds"] / run["unknowns"] for key, run in runs.items()}
    for ranks in (1, 2):
        print(f"On {ranks}, an unknown's time grows {pace[ranks, 128] / pace[ranks, 64] - 1:.0%}.")
    for side in (64, 128):
        print(f"At {side}, two ranks give {pace[1, side] / pace[2, side]:.2f}.")


def memory(arguments):
    """A few minutes of discharge fill the frames and the history."""
    for ranks in (1, 2, 4):
        job(arguments, ranks, 128, step="Discharge at 1C for 60 s")


def whole(arguments):
    job(arguments, 2, None, step="Discharge at 1C for 10 s")


def ranks(arguments):
    one = job(arguments, 1, arguments.side)
    for count in (2, 3, 8):
        print("  From one rank:", apart(job(arguments, count, arguments.side), one))


def messages(arguments):
    """The busiest rank's, for each use of the preconditioner. A short run takes out the set-up."""
    for count, side in ((2, 32), (8, 32), (2, 64), (8, 64), (2, 128)):
        short, long = (
            job(arguments, count, side, step=f"Discharge at 1C for {seconds} s", count=True)
            for seconds in (0.001, 60)
        )
        uses = long["krylov_iterations"] - short["krylov_iterations"]
        print(" ", {name: round((long[name] - short[name]) / uses, 1) for name in _COUNTS})


def model(_):
    """The scaling model of docs/theory/scaling.md, for cubes like the tomogram's."""
    from fem_battery.geometry.stacks.voxel_box import _tiling

    latency, bandwidth, uses = 2e-6, 1e10, 1800
    print("| Voxels | Unknowns | Ranks | L | w | Messages' share | 1C discharge | Efficiency |")
    for side, count in ((128, 2), (256, 64), (256, 1000), (512, 128), (512, 1000), (1024, 1000)):
        unknowns, box = 1.37 * side**3, side / count ** (1 / 3)
        levels, _ = _tiling(np.full(3, side), np.ones(3), count)
        levels = min(levels, round(np.log2(side / 16)))
        waste = 2**levels / (2 * box) + count * (2 / 6.5) ** levels / 4
        work = 1.02e-7 * unknowns / count
        talk = min(count - 1, 26) * 14 * 1.8**levels * latency
        talk += min(count - 1, 6) * 72 * box**2 / bandwidth
        talk += np.log2(count) * ((8 + 2**levels) * latency + 18e3 * 2**levels / bandwidth)
        whole = work * (1 + waste) + talk
        print(
            f"| {side}³ | {unknowns:.2g} | {count} | {levels} | {waste:.2f} | {talk / whole:.0%} |"
            f" {uses * whole:.0f} s | {work / whole:.0%} |"
        )


def study(arguments):
    """A window through the tomogram's whole thickness."""
    from fem_battery.support.parallel import MPI

    import fem_battery as fb

    across = f"{150 - arguments.side // 2}:{150 + arguments.side // 2}"
    model = fb.Resolved(image={**TOMOGRAM, "crop": f":,{across},{across}"})
    cell, path = half_cell(251 * TOMOGRAM["voxel_size"]), arguments.images / "nmc_tomography.tif"
    for rate in RATES:
        start = time.perf_counter()
        found = fb.compare(cell, f"Discharge at {rate}", positive=path, model=model, progress=True)
        if MPI.COMM_WORLD.rank == 0:
            print(found, found.verdict, f"{time.perf_counter() - start:.0f} s", sep="\n")
            found.save(arguments.output / rate, fields=False)
    if MPI.COMM_WORLD.rank == 0:
        draw(arguments.output)


def draw(folder):
    """The study's voltages, and each model's distance from the resolved one."""
    import fem_battery as fb
    from fem_battery.output.comparison import LABELS
    from fem_battery.output.page import new_figure
    from fem_battery.results.differences import voltage_gap

    figure = new_figure(9, 5)
    for (above, below), rate in zip(figure.subplots(2, 2, sharex="col").T, RATES, strict=True):
        resolved = fb.load_solution(folder / rate / "resolved")
        above.plot(resolved.time, resolved.voltage, "k", label=LABELS["resolved"])
        for name in ("computed", "bruggeman", "one_size"):
            run = fb.load_solution(folder / rate / name)
            (line,) = above.plot(run.time, run.voltage, "--", label=LABELS[name])
            times, _, gap = voltage_gap(run, resolved)
            below.plot(times, 1e3 * gap, color=line.get_color())
        above.set(title=rate, ylabel="Voltage [V]")
        below.set(xlabel="Time [s]", ylabel="Model minus resolved [mV]")
        below.grid()
    above.legend(frameon=False)
    figure.savefig(folder / "voltages.png", dpi=100)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(**json.loads(sys.argv[2]))
        sys.exit()
    studies = {f.__name__: f for f in (speed, growth, memory, whole, ranks, messages, model, study)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("images", type=Path)
    parser.add_argument("--old", type=Path, metavar="CHECKOUT")
    parser.add_argument("--side", type=int, default=64, help="in voxels, for ranks and study")
    parser.add_argument("-o", "--output", type=Path, default=Path("resolved_study"))
    arguments = parser.parse_args()
    studies[arguments.study](arguments)
