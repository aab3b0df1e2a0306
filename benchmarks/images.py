"""Time and memory of the image solver, beside TauFactor and OpenImpala.

    python benchmarks/images.py peers DATA/images/electrode_256.tif \\
        --taufactor TAU_ENV/bin/python --openimpala IMPALA_ENV/bin/python
    python benchmarks/images.py scaling DATA/images/electrode_256.tif
    python benchmarks/images.py memory DATA/images/electrode_256.tif
    python benchmarks/images.py areas

Every timed case is a process of its own that reads the file and finds B_00, with label 0 as pore
and mirror boundaries. "Work" is the time after the imports; "process" is the whole wall time. Trust
wall times only where "other load" is near zero.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ACCURACY = 1e-4


def stopwatch():
    """A function that gives the wall and CPU seconds from now, and the peak memory."""
    wall, cpu = time.perf_counter(), time.process_time()
    return lambda: {
        "work": time.perf_counter() - wall,
        "cpu": time.process_time() - cpu,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }


def ours(path, options):
    from fem_battery.support.parallel import MPI

    from fem_battery import homogenise

    cost = stopwatch()
    result = homogenise(path, **options)
    if costs := MPI.COMM_WORLD.gather(cost()):
        totals = {key: sum(rank[key] for rank in costs) for key in ("cpu", "peak")}
        return {"B": result.transport_tensor[0, 0]} | costs[0] | totals


def taufactor(path, options):
    """Stopped as soon as it is within ACCURACY of the answer, which a user could not know."""
    import taufactor
    import tifffile

    cost = stopwatch()
    solver = taufactor.Solver((tifffile.imread(path) == 0).astype("uint8"), device="cpu")
    while solver.iter == 0 or abs(solver.D_rel[0] - options["answer"]) > ACCURACY:
        solver.solve(iter_limit=solver.iter + 100, verbose=False, conv_crit=0)
    return {"B": float(solver.D_rel[0])} | cost()


def openimpala(path, options):
    import openimpala
    import tifffile

    cost = stopwatch()
    labels = (tifffile.imread(path) != 0).astype("int32")
    with openimpala.Session():
        result = openimpala.tortuosity(labels, phase=0, direction="z", **options)
        transport = result.active_volume_fraction / result.tortuosity
    return {"B": transport} | cost()


def busy_seconds():
    """The CPU time so far of this process's children, and of the whole machine."""
    user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return children.ru_utime + children.ru_stime, (user + nice + system) / os.sysconf("SC_CLK_TCK")


def measure(solver, path, options, *, python=sys.executable, ranks=1, cap=None, environment=None):
    """Run one case. If it fails or takes more than ``cap`` seconds, the result says so in words."""
    command = [python, __file__, "case", solver.__name__, str(path.resolve()), json.dumps(options)]
    if ranks > 1:
        command = [str(Path(python).with_name("mpiexec")), "-n", str(ranks), *command]
    start, before = time.perf_counter(), busy_seconds()
    with tempfile.TemporaryDirectory() as folder:
        settings = {"timeout": cap, "env": os.environ | (environment or {}), "cwd": folder}
        try:
            run = subprocess.run(command, capture_output=True, text=True, **settings)
        except subprocess.TimeoutExpired:
            return f"stopped after {cap:.0f} s, with {busy_seconds()[0] - before[0]:.0f} s of CPU"
    wall = time.perf_counter() - start
    cpu, machine = (now - then for now, then in zip(busy_seconds(), before, strict=True))
    for line in run.stdout.splitlines():
        if line.startswith('{"B"'):
            return json.loads(line) | {
                "process": wall,
                "all cpu": cpu,
                "load": (machine - cpu) / wall,
            }
    reasons = [line for line in run.stderr.splitlines() if "Abort" in line or "Error" in line]
    return f"failed after {wall:.1f} s: {reasons[-1] if reasons else run.returncode}"


def show(name, result, pores):
    if isinstance(result, dict):
        result = (
            f"B {result['B']:.6f}  work {result['work']:5.1f} s ({result['cpu']:5.1f} CPU)  "
            f"process {result['process']:5.1f} s ({result['all cpu']:5.1f} CPU)  "
            f"other load {max(result['load'], 0):.1f} cores  "
            f"{result['peak'] / 1e9:5.2f} GB  {result['peak'] / pores:4.0f} B/pore voxel"
        )
    print(f"{name:<28} {result}", flush=True)


def compare_with_peers(arguments, labels, scratch):
    pores, cap = (labels == 0).sum(), arguments.cap
    for ranks in (1, 2):
        result = measure(ours, arguments.image, {"axis": 0}, ranks=ranks)
        show(f"fem_battery, {ranks} rank(s)", result, pores)
    # TauFactor allocates large temporary arrays at every step, and is several times faster when
    # malloc keeps them.
    keep = {"MALLOC_MMAP_THRESHOLD_": str(2**32), "MALLOC_TRIM_THRESHOLD_": str(2**32)}
    peers = {
        "TauFactor": (taufactor, {"answer": result["B"]}, keep),
        "OpenImpala, default": (openimpala, {}, {}),
        "OpenImpala, HYPRE PCG": (openimpala, {"solver": "pcg"}, {}),
    }
    for name, (peer, options, tuning) in peers.items():
        if python := getattr(arguments, peer.__name__):
            settings = {
                "python": python,
                "cap": cap,
                "environment": {"OMP_NUM_THREADS": "2"} | tuning,
            }
            result = measure(peer, arguments.image, options, **settings)
            show(name, result, pores)
            if isinstance(result, dict):  # only the fastest peer matters
                cap = min(cap, max(90, result["process"]))


def scale(arguments, labels, scratch):
    """One rank, on cubes of the image, which is reflected in its faces to make the larger ones."""
    import numpy as np

    for side in arguments.sides:
        cube = labels[:side, :side, :side]
        cube = np.pad(cube, [(0, side - n) for n in cube.shape], "symmetric")
        np.save(scratch / "cube.npy", cube)
        pores = (cube == 0).sum()
        result = measure(ours, scratch / "cube.npy", {"axis": 0})
        show(f"{side}^3, {1e6 * result['cpu'] / pores:.2f} µs CPU/pore voxel", result, pores)


def weigh_options(arguments, labels, scratch):
    cases = {
        "one axis": {"axis": 0},
        "one axis, flat voxels": {"axis": 0, "voxel_size": [1e-6, 1e-6, 0.3e-6]},
        "three axes, area and sizes": {"voxel_size": 1e-6},
        "periodic": {"boundary": "periodic"},
        "one axis, report and fields": {"axis": 0, "output": str(scratch)},
        "one axis, bounds": {"axis": 0, "bounds": True},
    }
    for name, options in cases.items():
        show(name, measure(ours, arguments.image, options, ranks=2), (labels == 0).sum())


def compare_areas():
    """The reacting area of shapes whose own is known, in a periodic box of 96 voxels a side."""
    import numpy as np

    import fem_battery

    x = np.indices((96,) * 3)

    sphere = ((x.T - [46.8, 47.6, 47.3]) ** 2).sum(axis=-1) < 20**2
    shapes = {
        "sphere of radius 20": (sphere, 4 * np.pi * 20**2),
        "spheres of radius 10, 16 apart": (  # each loses six caps 2 high
            ((x % 16 - 7.5) ** 2).sum(axis=0) < 10**2,
            6**3 * (4 * np.pi * 10**2 - 6 * 2 * np.pi * 10 * 2),
        ),
        "cube of side 40": (((x >= 20) & (x < 60)).all(axis=0), 6 * 40**2),
    }
    for normal in (1, 0, 0), (1, 1, 0), (1, 1, 1), (2, 1, 0), (1, 2, 3), (5, 1, 0):
        solid = np.tensordot(normal, x, 1) % 96 < 48
        shapes[f"planes across {normal}"] = solid, 2 * 96**2 * np.linalg.norm(normal)
    for name, (solid, exact) in shapes.items():
        result = fem_battery.homogenise(solid, pore=0, voxel_size=1e-6, boundary="periodic", axis=0)
        print(f"{name:<32} {result.surface_area * 1e-6 * solid.size / exact - 1:+.2%}")


def main():
    studies = {"peers": compare_with_peers, "scaling": scale, "memory": weigh_options}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=[*studies, "areas"])
    parser.add_argument("image", type=Path, nargs="?")
    parser.add_argument("--taufactor", metavar="PYTHON")
    parser.add_argument("--openimpala", metavar="PYTHON")
    parser.add_argument("--cap", type=float, default=300, help="seconds allowed to a peer")
    parser.add_argument("--sides", type=int, nargs="+", default=[128, 256, 384, 512])
    arguments = parser.parse_args()
    if arguments.study == "areas":
        return compare_areas()
    if arguments.image is None:
        parser.error("this study needs an image")

    from fem_battery.geometry.images.image import open_image
    from fem_battery.options.images import ImageOptions

    labels = open_image(arguments.image, ImageOptions()).read()
    measure(ours, arguments.image, {"crop": "0:64,0:64,0:64", "bounds": True, "voxel_size": 1e-6})
    with tempfile.TemporaryDirectory() as scratch:  # the line above has compiled the kernels
        studies[arguments.study](arguments, labels, Path(scratch))


if __name__ == "__main__":
    if sys.argv[1:2] == ["case"]:
        solver, path, options = sys.argv[2:]
        solvers = {"ours": ours, "taufactor": taufactor, "openimpala": openimpala}
        if result := solvers[solver](path, json.loads(options)):
            print(json.dumps(result), flush=True)
    else:
        main()
