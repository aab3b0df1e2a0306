"""The resolved model: convergence to the homogenised one, and its cost.

    python benchmarks/resolved.py circles
    python benchmarks/resolved.py spheres [--electrodes positive] [--cells 2 4 8] [--true-shapes]
    python benchmarks/resolved.py flakes
    python benchmarks/resolved.py true-sphere
    python benchmarks/resolved.py speed
    python benchmarks/resolved.py iterations
    python benchmarks/resolved.py image DATA/images/nmc_tomography.tif

Each also runs under mpiexec. Times take in the meshing and the cell problems. Trust a wall time
only where it is near the CPU time, which is rank 0's.
"""

import argparse
import resource
import time
from dataclasses import replace
from pathlib import Path

from fem_battery._parallel import MPI

import numpy as np

import fem_battery as fb
from fem_battery.particles.shaped import TrueShape
from fem_battery.simulation.resolved import Resolved
from fem_battery.validation.comparison import with_bruggeman
from fem_battery.validation.comparison_measures import difference
from fem_battery.validation.comparison_scaling import for_smaller_particles

COMM = MPI.COMM_WORLD
DEMOS = Path(__file__).parent.parent / "demos"
KOKAM = fb.load_cell("kokam")
BINDER = {"matrix": "binder", "phases": [fb.Phase("binder", porosity=0.5)]}
USUAL_CELLS = 4  # where the materials are Kokam's own


def say(*columns):
    if COMM.rank == 0:
        print(*(f"{c:>14.4g}" if isinstance(c, float) else f"{c:>14}" for c in columns), flush=True)


def convergence(geometries, counts, shapes, **meshing):
    """The RMS voltage difference in mV as the cells shrink, and its order since the last row."""
    options = {"resolution": fb.Resolution(tolerance=3e-5)}
    step = "Discharge at 4C until 3.2 V"
    model = Resolved(cells=USUAL_CELLS, **meshing)
    specimens = model.specimens(KOKAM, geometries, COMM)
    radial = model.homogenised(KOKAM, specimens)
    cells = {"radial": radial}
    if shapes:
        shaped = model.with_true_shapes(radial, specimens)
        cells |= {"true shape": shaped, "Bruggeman": with_bruggeman(shaped, specimens)}
    references = [fb.simulate(each, step, **options) for each in cells.values()]

    say("cells", "unknowns", "drift", *(text for name in cells for text in (name, "order")))
    before = None
    for count in counts:
        cell = for_smaller_particles(KOKAM, specimens, USUAL_CELLS / count)
        run = fb.simulate(cell, step, model=replace(model, cells=count), **specimens, **options)
        errors = np.array([1e3 * difference(each, run).voltage_rms_error for each in references])
        orders = [""] * len(errors) if before is None else np.log2(before / errors)
        columns = (value for pair in zip(errors, orders, strict=True) for value in pair)
        say(count, run.statistics["unknowns"], run.lithium_drift, *columns)
        before = errors


def lattices(lattice, electrodes=("negative", "positive")):
    geometry = fb.Lattice(lattice, solid_fraction=0.39, radius=6e-6, **BINDER)
    return dict.fromkeys(electrodes, geometry)


def circles(arguments):
    convergence(
        lattices("square", arguments.electrodes),
        arguments.cells,
        arguments.true_shapes,
        mesh_resolution=arguments.mesh_resolution,
    )


def spheres(arguments):
    convergence(
        lattices("sc", arguments.electrodes),
        arguments.cells,
        arguments.true_shapes,
        mesh_resolution=arguments.mesh_resolution,
    )


def flakes(arguments):
    geometries = {"negative": DEMOS / "compare_geometry" / "flakes_2d.toml"}
    convergence(
        geometries,
        arguments.cells,
        True,
        anisotropy=(0.1, 1),
        mesh_resolution=18,
        particle_degree=3,
    )


def true_sphere(_):
    """Both of the Kokam cell's particles as meshed spheres, on a coarse mesh through the cell."""
    options = {"resolution": fb.Resolution(elements=(1, 1, 1), degree=1, radial_elements=24)}
    radial = fb.simulate(KOKAM, "Discharge at 1C", **options)
    geometry = fb.Lattice("sc", solid_fraction=0.39, radius=6e-6)
    say("resolution", "nodes", "RMS [mV]", "worst [mV]")
    for resolution in (16, 28):
        shape = TrueShape(geometry, mesh_resolution=resolution)
        electrodes = {
            name: replace(each, particles=[replace(each.particles[0], model=shape)])
            for name, each in KOKAM.electrodes.items()
        }
        run = fb.simulate(replace(KOKAM, **electrodes), "Discharge at 1C", **options)
        error = difference(run, radial)
        rms, worst = 1e3 * error.voltage_rms_error, 1e3 * error.voltage_max_error
        say(resolution, shape.body.network.size, rms, worst)


def timed(name, cell, step, **options):
    """A row for one run, with its GMRES iterations for each solve."""
    wall, cpu = time.perf_counter(), time.process_time()
    run = fb.simulate(cell, step, **options)
    seconds, counts = (time.perf_counter() - wall, time.process_time() - cpu), run.statistics
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    work = counts["time_steps"], counts["krylov_iterations"] / counts["linear_solves"]
    say(name, counts["unknowns"], *work, *seconds, peak, run.lithium_drift)
    return run


def heading():
    say("", "unknowns", "time steps", "iterations", "wall [s]", "CPU [s]", "peak [GiB]", "drift")


def speed(_):
    heading()
    step = "Discharge at 1C"
    timed("2D, 8 cells", KOKAM, step, model=Resolved(cells=8), **lattices("square"))
    case = fb.read_case(DEMOS / "compare_lattice.toml")
    timed("3D, 4 cells", case.cell, case.steps, **case.options)


def image(arguments):
    """Cubes from the middle of the image, against lithium, with 1C scaled to their thickness."""
    heading()
    voxel, step = 0.4e-6, "Discharge at 1C"
    foil = fb.LithiumMetal(exchange_current_density=20)
    half = replace(KOKAM, negative=foil, min_voltage=3.0, max_voltage=4.3)
    for side in (32, 64):
        crop = [(middle - side // 2, middle + side // 2) for middle in (125, 150, 150)]
        model = Resolved(image={"voxel_size": voxel, "crop": crop, "active": 1})
        cell = replace(half, capacity=KOKAM.capacity * side * voxel / KOKAM.positive.thickness)
        run = timed(f"{side}³ voxels", cell, step, model=model, positive=arguments.image)
        homogenised = model.homogenised(cell, model.specimens({"positive": arguments.image}, COMM))
        error = difference(fb.simulate(homogenised, step), run)
        say("P2D: RMS [mV]", 1e3 * error.voltage_rms_error, "capacity", error.capacity_error)


def iterations(_):
    heading()
    for resolution in (12, 36):
        model = Resolved(cells=2, mesh_resolution=resolution, particle_degree=2)
        step = "Discharge at 1C for 10 minutes"
        timed(f"resolution {resolution}", KOKAM, step, model=model, **lattices("sc"))


if __name__ == "__main__":
    studies = circles, spheres, flakes, true_sphere, speed, image, iterations
    by_name = {study.__name__.replace("_", "-"): study for study in studies}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("study", choices=by_name)
    parser.add_argument("image", nargs="?", type=Path)
    parser.add_argument("--cells", type=int, nargs="+", default=[2, 4, 8, 16])
    parser.add_argument("--electrodes", nargs="+", default=["negative", "positive"])
    parser.add_argument("--mesh-resolution", type=float)
    parser.add_argument("--true-shapes", action="store_true")
    arguments = parser.parse_args()
    by_name[arguments.study](arguments)
