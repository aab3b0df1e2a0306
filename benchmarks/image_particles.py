"""P2D with an image's own solid, and with size classes, against the resolved model.

    python benchmarks/image_particles.py crops DATA/images [--keep FOLDER]
    python benchmarks/image_particles.py cost DATA/images

``--keep`` saves the resolved runs, which take nearly all the time, for another run.
"""

import argparse
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import tifffile

import fem_battery as fb
from fem_battery.models.resolved.description import one_size
from fem_battery.studies.compare.measures import difference

KOKAM = fb.load_cell("kokam")
# Each image's voxel size and active label.
IMAGES = {"nmc_tomography": (0.4e-6, 1), "electrode_256": (0.390625e-6, 85)}
# The centre of a cube of 64 voxels, of which every second is taken, and the C-rate.
CROPS = [
    ("nmc_tomography", (125, 150, 150), 1),
    ("nmc_tomography", (60, 80, 220), 2),
    ("nmc_tomography", (190, 230, 70), 3),
    ("nmc_tomography", (125, 150, 150), 5),
    ("nmc_tomography", (190, 70, 80), 2),
    ("nmc_tomography", (60, 220, 220), 4),
    ("electrode_256", (64, 64, 64), 1),
    ("electrode_256", (180, 180, 180), 3),
]


def timed(task, repeats=3):
    """The result, and the least CPU time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = task()
        times.append(time.process_time() - start)
    return result, min(times)


def crops(images, folder):
    print("RMS voltage error [mV], capacity error, and CPU time over that with one sphere")
    print(f"{'':40}{'own solid':>24}{'size classes':>24}{'one size':>24}")
    for number, (name, centre, rate) in enumerate(CROPS):
        voxel, active = IMAGES[name]
        window = tuple(slice(at - 32, at + 32, 2) for at in centre)
        labels, step = tifffile.imread(images / f"{name}.tif")[window], f"Discharge at {rate}C"
        options = {"voxel_size": 2 * voxel, "active": active}
        cell = replace(
            KOKAM,
            negative=fb.LithiumMetal(exchange_current_density=20),
            positive=replace(KOKAM.positive, thickness=64 * voxel),
            capacity=KOKAM.capacity * 64 * voxel / KOKAM.positive.thickness,
            min_voltage=3.0,
            max_voltage=4.3,
        )
        if not (path := folder / str(number)).exists():
            fb.simulate(cell, step, model=fb.Resolved(image=options), positive=labels).save(path)
        resolved = fb.load_solution(path)
        solid, classes = (
            fb.with_microstructure(cell, positive=fb.homogenise(labels, particles=kind, **options))
            for kind in (None, "classes")
        )
        merged = replace(classes.positive, particles=[one_size(classes.positive)])
        cells = solid, classes, replace(classes, positive=merged)
        runs = [timed(partial(fb.simulate, each, step)) for each in cells]
        row = f"{name:16}{centre!s:18}{rate:>5}C"
        for run, seconds in runs:
            error = difference(run, resolved)
            row += f"{1e3 * error.voltage_rms_error:10.1f}{error.capacity_error:+8.2%}"
            row += f"{seconds / runs[-1][1]:6.1f}"
        print(row, flush=True)


def cost(images, _):
    for name, (voxel, active) in IMAGES.items():
        labels = tifffile.imread(images / f"{name}.tif")[:160, :160, :160]
        solve = partial(fb.homogenise, labels, active=active, axis=0)
        transport, classes, solid = (
            timed(partial(solve, **options), repeats=2)[1]
            for options in (
                {},
                {"voxel_size": voxel, "particles": "classes"},
                {"voxel_size": voxel},
            )
        )
        print(
            f"{name}, 160³: B along one axis takes {transport:.2f} s, and the solid "
            f"{solid - classes:.2f} s, or {(solid - classes) / transport:.1f} times as long."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("study", choices=("crops", "cost"))
    parser.add_argument("images", type=Path)
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fb.ModelWarning)
    with tempfile.TemporaryDirectory() as scratch:
        study = {"crops": crops, "cost": cost}[arguments.study]
        study(arguments.images, arguments.keep or Path(scratch))
