"""``--estimate`` on voxelised unit cells, against the same cells meshed.

    python benchmarks/estimate.py packings [--seed N] [--boundary mirror] [--keep FOLDER]
    python benchmarks/estimate.py shapes --radii 8 12 [--keep FOLDER]
    python benchmarks/estimate.py strides --image DATA/images/nmc_tomography.tif

Each cell is solved as the periodic one that it is. With mirror boundaries it is a sample, whose
error bars take in the scatter. ``--keep`` saves the meshed results for another run. A tomogram has
no truth, but its estimates from every voxel, every second and every fourth should agree.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import fem_battery as fb
from fem_battery.geometry.unit_cell.binder import with_coating

RADIUS = 5e-6
# The porosity and the spread of the radii, for 14 spheres.
PACKINGS = (0.3, 0.0), (0.35, 0.2), (0.4, 0.0), (0.45, 0.3), (0.55, 0.1)
RADII = 8, 10, 12, 16  # in voxels


def packings(first):
    for seed, (porosity, spread) in enumerate(PACKINGS, first):
        cell = fb.Packing(14, porosity=porosity, radius=RADIUS, spread=spread, seed=seed)
        yield f"seed {seed}", cell


def shapes():
    size = [4.4 * RADIUS] * 3
    centres = np.random.default_rng(0).random((14, 3)) * size
    yield "overlapping", fb.UnitCell(size, [fb.Particle.sphere(at, RADIUS) for at in centres])
    for name, ratio in (("flakes", 0.4), ("needles", 2)):
        yield name, fb.Packing(10, porosity=0.4, radius=RADIUS, aspect_ratio=ratio, alignment=0.5)
    for name, fraction in (("sc", 0.6), ("bcc", 0.6), ("fcc", 0.65)):
        yield name, fb.Lattice(name, solid_fraction=fraction, radius=RADIUS)
    lattice = fb.Lattice("sc", solid_fraction=0.35, radius=RADIUS)
    yield (
        "coated",
        with_coating(lattice, RADIUS / 4, fb.Phase("binder", porosity=0.5, transport=0.12)),
    )


def voxelised(cell, radius):
    """The labels, and the options that describe them."""
    shape = np.round(radius * cell.size / RADIUS).astype(int)
    size = cell.size / shape
    # A lattice is moved off the grid, so that no plane of symmetry lies on it.
    offsets = (0.21, 0.43, 0.37) if len(cell.particles) < 5 else 0.5
    centres = (np.indices(shape).reshape(3, -1).T + offsets) * size
    porous = {n: (p.porosity, p.transport) for n, p in enumerate(cell.phases[:-1]) if p.porosity}
    options = {"voxel_size": size, "pore": len(cell.phases) - 1, "porous": porous}
    copies = np.where(shape < 16, 2, 1)  # an estimate needs that many voxels
    return np.tile(cell.phase_at(centres).reshape(shape), copies), options


def figures(result):
    return np.append(np.diag(result.transport_tensor), result.surface_area)


def compare(cells, radii, folder, boundaries):
    print("Errors and error bars in %. For B, those of the axis with the largest error.")
    print(
        "cell         radius  boundary  B: voxels estimate     bar  area: voxels estimate     bar"
    )
    rows = {boundary: [] for boundary in boundaries}
    for name, cell in cells:
        if not (path := folder / f"{name}.json").exists():
            path.write_text(fb.homogenise(cell).to_json())
        truth = figures(fb.homogenise(path))
        for radius in radii:
            image, options = voxelised(cell, radius)
            for boundary, found in rows.items():
                result = fb.homogenise(
                    image, boundary=boundary, estimate=True, particles="classes", **options
                )
                best = result.estimate
                bars = np.append(np.diag(best.transport_error), best.surface_area_error)
                row = 100 * np.array([figures(result) - truth, figures(best) - truth, bars]) / truth
                found.append(row)
                shown = row[:, [abs(row[1, :3]).argmax(), 3]].T
                columns = "      ".join("".join(f"{x:9.1f}" for x in each) for each in shown)
                print(f"{name:11} {radius:7}  {boundary:9}{columns}", flush=True)
    for boundary, found in rows.items():
        for name, part in (("B", slice(3)), ("area", slice(3, 4))):
            own, errors, bars = abs(np.array(found)[..., part]).transpose(1, 0, 2)
            print(
                f"{boundary}, {name}: the voxels are within {own.max():.1f}%, and the estimate "
                f"within {errors.max():.1f}% (2% in {(errors <= 2).all(axis=1).sum()} of "
                f"{len(errors)}). The bars hold the truth in {(errors <= bars).all(axis=1).sum()}, "
                f"and their median is {np.median(bars):.1f}%."
            )


def strides(path):
    labels = tifffile.imread(path)[:128, :128, :128]
    for stride in (1, 2, 4):
        part = labels[::stride, ::stride, ::stride]
        found = fb.homogenise(
            part, voxel_size=stride * 1e-6, axis=0, estimate=True, particles="classes"
        )
        best = found.estimate
        print(
            f"stride {stride}: B {found.transport_tensor[0, 0]:.4f}, estimate "
            f"{best.transport_tensor[0, 0]:.4f}; area per voxel {1e-6 * found.surface_area:.4f}, "
            f"estimate {1e-6 * best.surface_area:.4f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("study", choices=("packings", "shapes", "strides"))
    add("--seed", type=int, default=0, help="of the first packing")
    add("--radii", type=int, nargs="+", default=RADII)
    add("--image", type=Path)
    add("--keep", type=Path, metavar="FOLDER")
    add("--boundary", nargs="+", choices=("periodic", "mirror"), default=["periodic"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = arguments.keep or Path(scratch)
        kept.mkdir(parents=True, exist_ok=True)
        if arguments.study == "strides":
            strides(arguments.image)
        else:
            cells = shapes() if arguments.study == "shapes" else packings(arguments.seed)
            compare(cells, arguments.radii, kept, arguments.boundary)
