# %% [markdown]
# # How do I get a transport tensor from my image?
#
# A cell model needs three things from an electrode's microstructure: its porosity, the area on
# which it reacts, and its **transport efficiency, B**. B is the share of the free electrolyte's
# conductivity and diffusivity that is left in the electrode, and equals the porosity divided by the
# tortuosity factor. It differs with the direction, so it is a tensor.
#
# `homogenise` finds B by solving a **cell problem**: it applies a gradient across the sample, and
# computes the steady flow through the pores. Here you do that for a segmented 3D image, and then
# put the result into a cell.

# %% [markdown]
# ## An image to work on
#
# **If you have an image, skip this step**, and put its name and voxel size in the next one. We make
# a stand-in for a tomogram of graphite: a random packing of flat particles that lie mostly parallel
# to the current collector. Label 0 is pore, and label 1 is graphite.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import tifffile

import fem_battery as fb

flakes = fb.Packing(60, porosity=0.35, radius=5e-6, spread=0.25, aspect_ratio=0.4, alignment=0.8)
box = flakes.size
points = np.stack(np.meshgrid(*(np.arange(0, side, 0.4e-6) for side in box), indexing="ij"), -1)
solid = np.zeros(points.shape[:3], bool)
for flake in flakes.particles:
    offset = points - flake.centre
    offset -= box * np.round(offset / box)  # the packing wraps round its box
    scaled = offset @ (flake.axes / flake.half_widths)
    solid |= np.vecdot(scaled, scaled) < 1
tifffile.imwrite("anode.tif", solid.astype(np.uint8))

# %% [markdown]
# ## Look at it first
#
# Axis 0 must run through the electrode's thickness. In a TIFF stack, that is the axis that counts
# the slices. If yours lies another way, pass `through=1` or `through=2` to `homogenise`.

# %% alt="Two sections of the image, through the thickness and in the plane"
path, voxel_size = "anode.tif", 0.4e-6  # your own file, and its voxel's side in metres

image = tifffile.imread(path)
print(f"Shape {image.shape}, with labels {np.unique(image)}")

figure, panels = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
sections = {"Through the thickness": image[:, 0], "In the plane": image[0]}
for axes, (title, section) in zip(panels, sections.items(), strict=True):
    height, width = 1e6 * voxel_size * np.array(section.shape)
    axes.imshow(section, cmap="Greys", vmax=1.5 * image.max(), extent=(0, width, 0, height))
    axes.set(title=title, xlabel="µm", ylabel="µm")
figure.savefig("sections.png")

# %% [markdown]
# ## Solve it
#
# Say which label is pore, since programs disagree on that. If the image shows binder too, name the
# active material with `active=`, and the other solids are then inert. We also say which electrode
# this is, so that the last slice is taken to face the separator.

# %%
found = fb.homogenise(
    path, pore=0, voxel_size=voxel_size, electrode="negative", estimate=True, output="out-anode"
)
print(f"Porosity: {found.porosity:.3f}")
print(f"Reacting area: {found.surface_area / 1e6:.3f} m² per cm³")
print(f"Tortuosity factor along each axis: {found.tortuosity.round(2)}")
print(f"B:\n{found.transport_tensor.round(3)}")

# %% [markdown]
# The first entry of B is the one through the thickness, which is all that a one-dimensional cell
# model uses. It is the smallest, because ions must go round every flake. Open
# `out-anode/report.html` to see the flow in the pores, and what was assumed about your image.
#
# ## How far can you trust it?
#
# Voxels turn a smooth pore into a staircase, which conducts worse. So the voxels' own B is too low,
# in any program. `estimate=True` also estimated B for the smooth shape behind the voxels. Its error
# bar covers the voxels and the size of the sample, but not mistakes in the segmentation.

# %% alt="B along each axis: the voxels' own, the estimate, and Bruggeman's rule"
best, error = np.diag(found.estimate.transport_tensor), np.diag(found.estimate.transport_error)
print(f"Through the thickness, B = {best[0]:.3f} ± {error[0]:.3f}.")
print(f"Bruggeman's rule, porosity^1.5, gives {found.bruggeman:.3f}.")

figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
place = np.arange(3)
axes.bar(place - 0.2, np.diag(found.transport_tensor), 0.4, color="0.7", label="The voxels' own")
axes.bar(place + 0.2, best, 0.4, yerr=error, capsize=4, label="Estimate")
axes.axhline(found.bruggeman, color="C1", linestyle="--", label="Bruggeman's rule")
axes.set_xticks(place, ["Through the thickness", "In the plane, y", "In the plane, z"])
axes.set_ylabel("Transport efficiency B")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("tensor.png")

# %% [markdown]
# ## Put it into a cell
#
# `with_microstructure` gives a cell's electrode the image's porosity, B, area and particles. It
# keeps the thickness and the chemistry, so the capacity changes with the amount of solid. We
# discharge that cell, and then the same one with Bruggeman's B, which `transport=None` gives.

# %% alt="A discharge with the image's B, and with Bruggeman's"
cell = fb.with_microstructure("lgm50", negative=found.estimated())
guess = replace(cell, negative=replace(cell.negative, transport=None))

figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
for label, each, line in ("B from the image", cell, "-"), ("Bruggeman's B", guess, "--"):
    run = fb.simulate(each, "Discharge at 2C")
    print(f"{label}: {run['Discharge energy [W.h]'][-1]:.2f} W h at 2C")
    axes.plot(run["Discharge capacity [A.h]"], run.voltage, line, label=label)
axes.set(xlabel="Capacity [A h]", ylabel="Voltage [V]")
axes.legend()
figure.savefig("discharge.png")

# %% [markdown]
# ## Where next
#
# - [Images](../images.md) covers other file formats, grey values, binder, masks and large images.
# - [Coming from TauFactor](../from-taufactor.md) lists the conventions that differ.
# - [Check the cell model](is-p2d-enough.md) against one that resolves every particle.
