"""The resolved model: convergence to the homogenised one, and its cost.

    python benchmarks/resolved.py circles
    python benchmarks/resolved.py spheres [--electrodes positive] [--cells 2 4 8] [--true-shapes]
    python benchmarks/resolved.py flakes
    python benchmarks/resolved.py true-sphere
    python benchmarks/resolved.py speed
    python benchmarks/resolved.py iterations
    python benchmarks/resolved.py causes DATA/images/nmc_tomography.tif

Each also runs under mpiexec. Times take in the meshing and the cell problems. Trust a wall time
only where it is near the CPU time, which is rank 0's.
"""

import argparse
import resource
import time
from dataclasses import replace
from pathlib import Path

from fem_battery.support.parallel import MPI

import numpy as np
import tifffile
from smaller_particles import for_smaller_particles

import fem_battery as fb
from fem_battery.models.particles.shaped import TrueShape
from fem_battery.models.resolved.description import Resolved, one_size
from fem_battery.parameters.laws import evaluate
from fem_battery.studies.compare.comparison import with_bruggeman
from fem_battery.studies.compare.measures import difference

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


def cube(path, side, stride=1):
    """A cube from the tomogram's middle, its model, and a half cell with 1C scaled to it."""
    voxel = 0.4e-6
    crop = tuple(slice(at - side // 2, at + side // 2, stride) for at in (125, 150, 150))
    foil = fb.LithiumMetal(exchange_current_density=20)
    capacity = KOKAM.capacity * side * voxel / KOKAM.positive.thickness
    cell = replace(KOKAM, negative=foil, capacity=capacity, min_voltage=3.0, max_voltage=4.3)
    model = Resolved(image={"voxel_size": stride * voxel, "active": 1, "particles": "classes"})
    return tifffile.imread(path)[crop], model, cell


def p2d_errors(run, labels, model, cell):
    """The RMS differences in mV of P2D from a 1C run, with the size classes and with one size."""
    classes = model.homogenised(cell, model.specimens(cell, {"positive": labels}, COMM))
    positive = replace(classes.positive, particles=[one_size(classes.positive)])
    runs = (
        fb.simulate(each, "Discharge at 1C")
        for each in (classes, replace(classes, positive=positive))
    )
    return [1e3 * difference(each, run).voltage_rms_error for each in runs]


def causes(arguments):
    """Which transport parts P2D from the 64³ cube, here with every second voxel? Speed each up."""
    labels, model, usual = cube(arguments.image, 64, stride=2)

    def faster(owner, factor, *laws):
        def scaled(law):
            return lambda x: factor * evaluate(law, x)

        return replace(owner, **{name: scaled(getattr(owner, name)) for name in laws})

    say("solid ×", "electrolyte ×", "size classes", "one size")
    for solid, liquid in ((1, 1), (1, 1000), (10_000, 1), (10_000, 1000)):
        (particles,) = usual.positive.particles
        particles = replace(particles, material=faster(particles.material, solid, "diffusivity"))
        cell = replace(
            usual,
            positive=replace(usual.positive, particles=[particles]),
            electrolyte=faster(usual.electrolyte, liquid, "diffusivity", "conductivity"),
        )
        run = fb.simulate(cell, "Discharge at 1C", model=model, positive=labels)
        say(solid, liquid, *p2d_errors(run, labels, model, cell))


def iterations(_):
    heading()
    for resolution in (12, 36):
        model = Resolved(cells=2, mesh_resolution=resolution, particle_degree=2)
        step = "Discharge at 1C for 10 minutes"
        timed(f"resolution {resolution}", KOKAM, step, model=model, **lattices("sc"))


if __name__ == "__main__":
    studies = circles, spheres, flakes, true_sphere, speed, causes, iterations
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
