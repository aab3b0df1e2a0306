"""``--estimate`` on voxelised packings of spheres, against the same packings meshed.

    python benchmarks/estimate.py [--boundary mirror] [--keep FOLDER]

Each packing is solved as the periodic cell that it is. With mirror boundaries it is a sample,
whose error bars take in the scatter. ``--keep`` saves the meshed results for another run.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import fem_battery as fb

RADIUS = 5e-6
# The porosity and the spread of the radii, for 14 spheres.
PACKINGS = (0.3, 0.0), (0.35, 0.2), (0.4, 0.0), (0.45, 0.3), (0.55, 0.1)
RADII = 8, 10, 12, 16  # in voxels


def voxelised(cell, radius):
    """The label at each voxel's centre, and the voxel's size."""
    count = round(radius * cell.size[0] / RADIUS)
    size = cell.size[0] / count
    centres = (np.indices((count,) * 3).reshape(3, -1).T + 0.5) * size
    return (cell.phase_at(centres) == 0).reshape((count,) * 3).astype("u1"), size


def figures(result):
    return np.append(np.diag(result.transport_tensor), result.surface_area)


def main(folder, boundaries):
    print("Errors and error bars in %. For B, those of the axis with the largest error.")
    print("porosity  radius  boundary  B: voxels estimate     bar  area: voxels estimate     bar")
    rows = {boundary: [] for boundary in boundaries}
    for seed, (porosity, spread) in enumerate(PACKINGS):
        cell = fb.Packing(14, porosity=porosity, radius=RADIUS, spread=spread, seed=seed)
        if not (path := folder / f"{seed}.json").exists():
            path.write_text(fb.homogenise(cell).to_json())
        truth = figures(fb.homogenise(path))
        for radius in RADII:
            image, size = voxelised(cell, radius)
            for boundary, found in rows.items():
                result = fb.homogenise(
                    image, voxel_size=size, boundary=boundary, estimate=True, particles="classes"
                )
                best = result.estimate
                bars = np.append(np.diag(best.transport_error), best.surface_area_error)
                row = 100 * np.array([figures(result) - truth, figures(best) - truth, bars]) / truth
                found.append(row)
                shown = row[:, [abs(row[1, :3]).argmax(), 3]].T
                columns = "      ".join("".join(f"{x:9.1f}" for x in each) for each in shown)
                print(f"{porosity:8} {radius:7}  {boundary:9}{columns}", flush=True)
    for boundary, found in rows.items():
        for name, part in (("B", slice(3)), ("area", slice(3, 4))):
            own, errors, bars = abs(np.array(found)[..., part]).transpose(1, 0, 2)
            print(
                f"{boundary}, {name}: the voxels are within {own.max():.1f}%, and the estimate "
                f"within {errors.max():.1f}% (2% in {(errors <= 2).all(axis=1).sum()} of "
                f"{len(errors)}). The bars hold the truth in {(errors <= bars).all(axis=1).sum()}, "
                f"and their median is {np.median(bars):.1f}%."
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    parser.add_argument(
        "--boundary", nargs="+", choices=("periodic", "mirror"), default=["periodic"]
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = arguments.keep or Path(scratch)
        kept.mkdir(parents=True, exist_ok=True)
        main(kept, arguments.boundary)
