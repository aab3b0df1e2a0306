# %% [markdown]
# # How do I run a large cell on a cluster?
#
# The usual cell model, P2D or DFN, takes every part of an electrode's face to be alike. In a large
# pouch that is not so: the foils have resistance, and the current crowds towards the tabs. **P4D**
# solves the same equations in all three directions, with a particle at every point.
#
# Try such a cell on a coarse mesh first. Then the same case runs on many cores, unchanged but for
# the mesh.

# %% [markdown]
# ## Describe the cell
#
# A case file holds a whole run, so it is easy to send to a cluster. This one is a layer of the
# built-in Kokam cell, enlarged to 300 by 200 mm, with two tabs on its top edge. Lengths are in
# metres. A foil that is coated on both sides counts with half of its thickness.

# %%
import os
import shutil
import subprocess
import sys
from pathlib import Path

import fem_battery as fb

CASE = """
cell = "kokam"
model = "p4d"
steps = ["Discharge at 3C for 10 minutes"]

[pouch]
height = 0.3
width = 0.2
elements = 5          # along each side: raise this on the cluster

[pouch.negative_collector]
thickness = 5e-6
tabs = [{ edge = "top", centre = 0.05, width = 0.04 }]

[pouch.positive_collector]
thickness = 7.5e-6
tabs = [{ edge = "top", centre = 0.15, width = 0.04 }]

[resolution]          # through the layers: leave this table out, and it is chosen for you
elements = [2, 1, 2]
degree = 1
radial_elements = 4
"""
Path("pouch.toml").write_text(CASE)
case = fb.read_case("pouch.toml")

# %% [markdown]
# ## Run it here
#
# P2D on the same mesh is a cell with perfect foils. So the difference is what the foils cost.

# %%
tabbed = case.run()
ideal = fb.simulate(case.cell, case.steps, resolution=case.options["resolution"])
print(f"The pouch has {tabbed.statistics['unknowns']:,} unknowns.")
print(f"The foils and tabs cost {1e3 * (ideal.voltage[-1] - tabbed.voltage[-1]):.1f} mV.")

# %% alt="Maps over the pouch of the current, the state of charge and the anode's potential"
(draw_maps,) = tabbed.figures.values()
draw_maps()

# %% [markdown]
# The part of the cell near the tabs works hardest, and so it empties first.
#
# ## Run it on several cores
#
# MPI starts several copies of a program, which are called ranks, and each takes a share of the
# mesh. In a terminal, you would type `mpiexec -n 2 fem-battery simulate pouch.toml -o out-pouch`.
# Here we do the same from Python, and load the results. They should agree with those of one rank.

# %%
beside_python = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
command = [shutil.which("mpiexec", path=beside_python), "-n", "2", sys.executable, "-m"]
command += ["fem_battery", "simulate", "pouch.toml", "-o", "out-pouch"]
subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

shared = fb.load_solution("out-pouch")
print(f"One rank ends at {tabbed.voltage[-1]:.5f} V, and two at {shared.voltage[-1]:.5f} V.")

# %% [markdown]
# The folder has a `report.html` for your browser, and `fields.pvd` for ParaView.
#
# ## Send it to the cluster
#
# 1. Install the package on the cluster's own MPI and DOLFINx, as [Clusters](../clusters.md) shows.
#    The MPI that `pip` brings is for one machine.
# 2. Raise `elements`. The unknowns grow nearly as its square. Ask for one rank for each 100,000 of
#    them or so; with more ranks, each has too little to do.
# 3. Submit [the Slurm script](../clusters.md#a-slurm-script). It runs the same command, with `srun`
#    in place of `mpiexec`, and adds `--resume`.
#
# With `--resume`, a job that ran out of time goes on from its [checkpoint](../checkpoints.md) when
# you submit it again, on any number of ranks.
#
# The package has been run on several ranks of one machine, and not yet across a cluster's nodes. So
# time a short step first. [Pouch cells](../pouch.md), [Heat](../heat.md) and
# [Wound cells](../wound.md) describe what else a large cell can have.
