# %% [markdown]
# # Is P2D good enough for my electrode?
#
# The **P2D** model, also called **DFN**, does not know where any particle is. It treats an
# electrode as a smooth mixture, with a transport efficiency **B** for the pores and with spheres
# for the solid. That makes it fast, but is it right for your microstructure, at your current?
#
# To find out, `compare` also runs the **resolved model**. That solves for the electrolyte in every
# pore and the lithium in every particle, with the same materials, and needs no B. Whatever differs
# between the two comes from the smoothing. Our electrodes here are two-dimensional, to be quick.

# %% [markdown]
# ## Round particles
#
# We give the built-in Kokam cell a positive electrode of random discs, and a hard pulse. A coarse
# mesh is a good start, because `compare` checks the mesh too.

# %%
import textwrap

import matplotlib.pyplot as plt

import fem_battery as fb

PULSE = "Discharge at 3C for 5 minutes"

discs = fb.Packing(16, porosity=0.5, radius=5e-6, spread=0.3, dimension=2, seed=1)
model = fb.Resolved(mesh_resolution=12, particle_degree=3)
of_discs = fb.compare("kokam", PULSE, positive=discs, model=model)
print(textwrap.fill(of_discs.verdict, 90, break_on_hyphens=False))

# %% [markdown]
# The resolved run shows what P2D averages away. The salt has to find its way round the discs, and
# small ones fill sooner than large ones. The anode and the separator, on the left, stay smooth.

# %% alt="Sections of the salt, the potential and the lithium in the resolved electrode"
draw_sections, *_ = of_discs.solutions["resolved"].figures.values()
draw_sections()

# %% [markdown]
# ## Flat particles
#
# Now for a harder case. These graphite flakes lie across the ions' path, and lithium diffuses ten
# times more slowly through a flake than along it. Four copies of the periodic cell fill the anode.

# %%
centres = (4.625e-6, 9.25e-6), (13.875e-6, 27.75e-6)
flakes = [fb.Particle.ellipsoid(centre, (2.9e-6, 14.4e-6)) for centre in centres]
model = fb.Resolved(cells=4, anisotropy=[0.1, 1], mesh_resolution=16, particle_degree=3)
of_flakes = fb.compare("kokam", PULSE, negative=fb.UnitCell((18.5e-6, 37e-6), flakes), model=model)
print(textwrap.fill(of_flakes.verdict, 90, break_on_hyphens=False))

# %% [markdown]
# ## Which simplification costs most?
#
# `compare` made several cheap runs beside the resolved one. Here is how far each lies from it. The
# coarser resolved run is the yardstick: a difference smaller than that one means nothing.

# %% alt="Each model's voltage minus the resolved model's, for discs and for flakes"
RUNS = {
    "bruggeman": ("P2D, Bruggeman's B", "C1"),
    "computed": ("P2D, computed B", "C0"),
    "true_shape": ("Computed B and true shapes", "C2"),
    "coarse": ("Resolved, coarser mesh", "0.6"),
}
figure, panels = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
for axes, title, comparison in zip(panels, ("Discs", "Flakes"), (of_discs, of_flakes), strict=True):
    resolved = comparison.solutions["resolved"]
    for key, (label, colour) in RUNS.items():
        if key in comparison.solutions:
            gap = comparison.solutions[key]["Voltage [V]"](t=resolved.time) - resolved.voltage
            axes.plot(resolved.time, 1e3 * gap, colour, label=label)
            rms = comparison.errors[key].voltage_rms_error
            print(f"{title:8}{label:27}{1e3 * rms:6.2f} mV RMS")
    axes.set(title=title, xlabel="Time [s]", ylabel="Model minus resolved [mV]")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
figure.savefig("differences.png")

# %% [markdown]
# Round particles suit P2D well. For flakes, the computed B mends the electrolyte, but a sphere
# is still a poor stand-in for the solid. The "true shapes" run mends that too: it is P2D with a
# copy of the real particle at each depth, and `simulate` runs it as `model="two-scale"`.
#
# ## Your own electrode
#
# Give `compare` your BPX file, your hardest load, and your image, as in `positive="nmc.tif"`. The
# model then describes the image: `fb.Resolved(image={"voxel_size": 0.4e-6, "crop": ":,:48,:48"})`.
# The result's `save` writes a report with all of these pictures.
#
# A 3D image takes minutes or more, so begin with a narrow crop through the whole thickness. A
# verdict holds only for the load that you tried. [The resolved model](../resolved.md) has the
# settings, the costs, and the results for a real tomogram.
