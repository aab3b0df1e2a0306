"""A DOLFINx mesh of the Kokam cell. As a script, it saves a run once, and goes on from that."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

from fem_battery.support.parallel import MPI

import numpy as np
from dolfinx import mesh

import fem_battery as fb

LAYERS = [0, 74e-6, 94e-6, 148e-6]
COARSE = fb.Resolution(degree=1, radial_elements=2, radial_degree=2)


def section():
    """Triangles, with the regions, the terminals, and the bottom as 3."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [5, 0.1]], [5, 2])
    square.geometry.x[:, 0] = np.interp(square.geometry.x[:, 0], [0, 2, 3, 5], LAYERS)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    layers = np.digitize(mesh.compute_midpoints(square, 2, cells)[:, 0], LAYERS)
    square.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(square.topology)
    x, y, _ = mesh.compute_midpoints(square, 1, facets).T
    marks = np.select([x < 1e-9, x > LAYERS[-1] - 1e-9, y < 1e-9], [1, 2, 3])
    regions = mesh.meshtags(square, 2, cells, layers.astype(np.int32))
    return square, regions, mesh.meshtags(square, 1, facets, marks.astype(np.int32))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.ModelWarning)
    comm, folder, step = MPI.COMM_WORLD, Path(sys.argv[1]), "Discharge at 4C for 0.1 s"
    cold = fb.Cooling(on=3, coefficient=1e6, temperature=280)
    heat = fb.Heat(
        conductivity=np.diag([0.2, 2e3]), heat_capacity=lambda x: 1e6 + 1e6 * x[:, 1], cooling=cold
    )
    options = {"model": fb.P3D(fb.TaggedMesh(*section()), heat=heat), "thermal": "field"}
    if not comm.bcast(folder.exists()):
        first = fb.simulate("kokam", step, resolution=replace(COARSE, tolerance=1e-2), **options)
        if comm.rank == 0:
            first.save(folder, report=False)
        first.fields.save(folder)
        first.state.save(folder)
    # Its checkpoint must know the mesh and the function on other ranks.
    options |= {"checkpoint": folder.with_name("checkpoint"), "resume": True}
    last = fb.simulate("kokam", step, starting_solution=folder, **options)
    saved = fb.load_fields(folder).function("Temperature [K]").x.array
    coldest = comm.allreduce(saved.min(), MPI.MIN)
    if comm.rank == 0:
        print(last.voltage[-1], last["Temperature [K]"][-1], coldest)
