"""Packings that are written as LAMMPS dumps, read again and voxelised.

    python benchmarks/sphere_lists.py large [--count 25000] [--keep FOLDER]
    python benchmarks/sphere_lists.py meshed [--count 60]

"large" times each stage, and compares the porosity and the area with the spheres' own.
"meshed" compares voxels of several sizes with a mesh of the same list.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import fem_battery as fb
from fem_battery.geometry.unit_cell.neighbours import close_balls


def timed(stage, task):
    wall, cpu = time.perf_counter(), time.process_time()
    result = task()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{stage}: {cpu:.0f} CPU s, {wall:.0f} s of wall time, peak {peak:.2f} GB", flush=True)
    return result


def write_dump(path, spheres, size):
    lines = ["ITEM: UNITS", "si", "ITEM: TIMESTEP", "0", "ITEM: NUMBER OF ATOMS", str(len(spheres))]
    lines += ["ITEM: BOX BOUNDS pp pp pp", *(f"0 {side}" for side in size)]
    np.savetxt(path, spheres, header="\n".join([*lines, "ITEM: ATOMS x y z radius"]), comments="")


def without_caps(centres, radii, size):
    """The porosity and the area, which are exact if no point lies in three spheres."""
    i, j, shift = close_balls(centres, radii, size)
    apart = np.tile(np.linalg.norm(centres[j] + shift - centres[i], axis=1), 2)
    own, other = radii[np.append(i, j)], radii[np.append(j, i)]
    height = own - (apart**2 + own**2 - other**2) / (2 * apart)
    volume = np.pi / 3 * (4 * (radii**3).sum() - height**2 @ (3 * own - height))
    area = 2 * np.pi * (2 * (radii**2).sum() - own @ height)
    return 1 - volume / size.prod(), area / size.prod()


def show(name, porosity, result):
    diagonal = " ".join(f"{value:.4f}" for value in np.diag(result.transport_tensor))
    print(f"{name:22} porosity {porosity:.4f}  area {result.surface_area:.4g}  B {diagonal}")


def main(task, count, folder):
    cell = timed("packing", lambda: fb.Packing(count, porosity=0.35, radius=5e-6, spread=0.25))
    spheres = np.array([[*p.centre, p.half_widths[0]] for p in cell.particles])
    write_dump(path := folder / "packing.dump", spheres, cell.size)
    porosity, area = without_caps(spheres[:, :3], spheres[:, 3], cell.size)
    print(f"{'spheres less caps':22} porosity {porosity:.4f}  area {area:.4g}")
    if task == "meshed":
        result = timed("mesh", lambda: fb.homogenise(path))
        show("mesh", result.porosity, result)
    for size in (1.4e-6, 0.7e-6, 0.47e-6) if task == "meshed" else (None,):
        options = {"voxel_size": size, "estimate": True}
        result = timed("voxels", lambda options=options: fb.homogenise(path, **options))
        made, best = result.provenance, result.estimate
        show(
            f"{made['shape'][0]}³, {made['voxels_per_radius']:.1f} a radius",
            result.porosity,
            result,
        )
        show("  estimate", result.porosity, best)
        print(
            f"  error bars: area {best.surface_area_error:.2g}, B {best.transport_error[0, 0]:.4f}"
        )
    (folder / "properties.json").write_text(result.to_json())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("task", choices=("large", "meshed"))
    parser.add_argument("--count", type=int)
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = arguments.keep or Path(scratch)
        kept.mkdir(parents=True, exist_ok=True)
        usual = 25_000 if arguments.task == "large" else 60
        main(arguments.task, arguments.count or usual, kept)
