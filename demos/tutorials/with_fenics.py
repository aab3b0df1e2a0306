# %% [markdown]
# # How do I add my own physics with FEniCS?
#
# The 2D and 3D cell models are built on DOLFINx, the finite element library of FEniCS. So you can
# give them your own mesh, add a term to the heat equation in UFL, its language of weak forms, and
# get the results back as its functions. This tutorial does all three, to ask how much of a cell's
# heat a cold plate under its edge takes away. The script runs under `mpiexec` too.

# %% [markdown]
# ## Your mesh
#
# Import `fem_battery` before `dolfinx`. The mesh is one layer of a cell, 40 by 20 mm, with x
# through its thickness. Tags 1, 2 and 3 on the elements mark the negative electrode, the separator
# and the positive electrode.

# %%
import fem_battery as fb  # isort: skip
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

comm, ends = MPI.COMM_WORLD, [0, 74e-6, 94e-6, 148e-6]  # of the Kokam cell's three layers
box = mesh.create_box(comm, [[0, 0, 0], [5, 0.04, 0.02]], [5, 6, 1], mesh.CellType.hexahedron)
box.geometry.x[:, 0] = np.interp(box.geometry.x[:, 0], [0, 2, 3, 5], ends)
cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
layers = np.digitize(mesh.compute_midpoints(box, 3, cells)[:, 0], ends)
regions = mesh.meshtags(box, 3, cells, layers.astype(np.int32))

# %% [markdown]
# On the boundary, tags 1 and 2 are the negative and positive terminals. Any other tag is yours to
# use, and we give 3 to the edge that stands on the plate.

# %%
box.topology.create_connectivity(2, 3)
facets = mesh.exterior_facet_indices(box.topology)
x, y, _ = mesh.compute_midpoints(box, 2, facets).T
marks = np.select([x < 1e-9, x > ends[-1] - 1e-9, y < 1e-9], [1, 2, 3])
surfaces = mesh.meshtags(box, 2, facets, marks.astype(np.int32))

# %% [markdown]
# ## Your term
#
# A source of heat is a function of the temperature `T`, the test function `v` and the time `t`. It
# returns a UFL form for the heat that enters, so cooling is negative. You write no derivative,
# since UFL finds it. `cooling=[]` insulates every other surface.

# %%
ds, h = ufl.Measure("ds", domain=box, subdomain_data=surfaces), fem.Constant(box, 3000.0)


def cold_plate(T, v, t):
    return -h * (T - 298.15) * v * ds(3)


heat = fb.Heat(conductivity=30, heat_capacity=2e6, cooling=[], source=cold_plate)
model = fb.P4D(fb.TaggedMesh(box, regions, surfaces), heat=heat)
coarse, step = fb.Resolution(degree=1, tolerance=2e-3), "Discharge at 5C for 3 minutes"
solution = fb.simulate("kokam", step, model=model, thermal="field", resolution=coarse)

# %% [markdown]
# ## Your results
#
# Each field comes back as a `Function` on your mesh, at any of the saved times. So you can put it
# into a form of your own. Here we integrate the heat that leaves through the plate.

# %% alt="The heat that the cell makes, and the heat that the plate takes"
history = [solution.fields.function("Temperature [K]", i) for i in range(len(solution.fields.time))]
taken = [comm.allreduce(fem.assemble_scalar(fem.form(h * (T - 298.15) * ds(3)))) for T in history]

if comm.rank == 0:
    made = solution["Total heating [W]"]
    print(f"At the end, the plate takes {taken[-1]:.5f} W of {made[-1]:.5f} W.")
    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    axes.plot(solution.time, made, label="Made in the cell")
    axes.plot(solution.fields.time, taken, "o-", label="Taken by the plate")
    axes.set(xlabel="Time [s]", ylabel="Heat [W]", ylim=(0, None))
    axes.legend()
    figure.savefig("cold_plate.png")

# %% [markdown]
# At first the heat warms the cell. Then the plate catches up, and takes most of it.
#
# [FEniCS](../fenics.md) lists what else can be a UFL expression, and how to load saved fields.
# [Heat](../heat.md) has the heat equation, and the kinds of cooling that need no code.
