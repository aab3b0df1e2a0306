"""How much of a cell's heat does a cold plate under its edge take? It runs under mpiexec too."""

import fem_battery as fb  # isort: skip
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

comm, ends = MPI.COMM_WORLD, [0, 74e-6, 94e-6, 148e-6]  # of the Kokam cell's three layers
box = mesh.create_box(comm, [[0, 0, 0], [5, 0.04, 0.02]], [5, 3, 1], mesh.CellType.hexahedron)
box.geometry.x[:, 0] = np.interp(box.geometry.x[:, 0], [0, 2, 3, 5], ends)
cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
layers = np.digitize(mesh.compute_midpoints(box, 3, cells)[:, 0], ends)
regions = mesh.meshtags(box, 3, cells, layers.astype(np.int32))
box.topology.create_connectivity(2, 3)
facets = mesh.exterior_facet_indices(box.topology)
x, y, _ = mesh.compute_midpoints(box, 2, facets).T
marks = np.select([x < 1e-9, x > ends[-1] - 1e-9, y < 1e-9], [1, 2, 3])  # terminals, and the plate
surfaces = mesh.meshtags(box, 2, facets, marks.astype(np.int32))
ds, h = ufl.Measure("ds", domain=box, subdomain_data=surfaces), fem.Constant(box, 3000.0)


def cold_plate(T, v, t):
    return -h * (T - 298.15) * v * ds(3)


heat = fb.Heat(conductivity=30, heat_capacity=2e6, cooling=[], source=cold_plate)
model = fb.P4D(fb.TaggedMesh(box, regions, surfaces), heat=heat)
coarse, step = fb.Resolution(degree=1, tolerance=2e-3), "Discharge at 5C for 3 minutes"
solution = fb.simulate("kokam", step, model=model, thermal="field", resolution=coarse)

T = solution.fields.function("Temperature [K]")
taken = comm.allreduce(fem.assemble_scalar(fem.form(h * (T - 298.15) * ds(3))))
if comm.rank == 0:
    print(f"The plate takes {taken:.5f} W of {solution['Total heating [W]'][-1]:.5f} W.")
    (draw_maps,) = solution.figures.values()
    draw_maps().savefig("fenics_cooling.png")
