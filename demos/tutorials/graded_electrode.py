# %% [markdown]
# # Does a graded anode charge faster?
#
# All of the ionic current passes through the part of an electrode that is next to the separator,
# and almost none reaches the current collector. So it should pay to open the pores at the front,
# and to pack the back more densely. But the front then has less graphite to take up lithium, and
# that is where plating starts. Which effect wins?
#
# We follow the whole chain: from particles, to the pores' transport efficiency **B**, to a cell
# model, to a design. The aim is the shortest charge from 10% to 80% that keeps the anode above 0 V,
# **with the same thickness and the same capacity** as a uniform anode.

# %% [markdown]
# ## From particles to B
#
# Our graphite is a regular stack of flakes, which we press closer together to lower the porosity.
# For each porosity, `homogenise` solves the flow through the pores, and measures the surface that
# is left to react.

# %% alt="B and the reacting area against the porosity"
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize

import fem_battery as fb


def flakes(porosity):
    """The effective properties of a lattice of spheres that is flattened along x."""
    spheres = fb.Lattice("bcc", solid_fraction=1 - porosity, radius=5e-6)
    flatten = np.array([0.4, 1, 1]) / 0.4 ** (1 / 3)
    flat = [fb.Particle.ellipsoid(flatten * p.centre, flatten * 5e-6) for p in spheres.particles]
    return fb.homogenise(fb.UnitCell(flatten * spheres.size, flat), degree=3)


LEAST, MEAN, MOST = 0.15, 0.3, 0.45  # the porosities that we suppose can be made
porosities = np.linspace(LEAST, MOST, 5)
solved = [flakes(porosity) for porosity in porosities]
transport = PchipInterpolator(porosities, [each.transport_tensor[0, 0] for each in solved])
area = PchipInterpolator(porosities, [each.surface_area for each in solved])

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
fine = np.linspace(LEAST, MOST, 41)
left.plot(fine, transport(fine), "o-", markevery=10, label="Computed")
left.plot(fine, fine**1.5, "--", label="Bruggeman's rule")
left.set(xlabel="Porosity", ylabel="B through the thickness", ylim=(0, None))
left.legend()
right.plot(fine, area(fine) / 1e6, "o-", markevery=10)
right.set(xlabel="Porosity", ylabel="Reacting area [m²/cm³]", ylim=(0, 0.55))
figure.savefig("properties.png")

# %% [markdown]
# ## From B to a charging time
#
# The anode goes into the LG M50, with as much graphite as that cell had. It has three equal layers,
# listed from the collector to the separator. The model's particles are spheres with the flakes'
# volume and area. The charge is as fast as a 3C charger, the anode and the voltage limit allow.

# %%
m50 = fb.load_cell("lgm50")
thickness = m50.negative.thickness * 0.75 / (1 - MEAN)  # the M50's anode is 75% graphite
base = replace(m50, negative=replace(m50.negative, thickness=thickness))
FASTEST = [
    "Charge at 3C until anode potential < 0 V",
    "Hold anode potential at 0 V until 4.2 V",
    "Hold at 4.2 V until C/20",
]


def charge(cell, **options):
    return fb.simulate(cell, FASTEST, soc=0.1, termination="80% SOC", **options)


def layered(porosity):
    graphite = replace(
        base.negative.particles[0],
        radius=fb.Layers(3 * (1 - porosity) / area(porosity)),
        surface_area=fb.Layers(area(porosity)),
    )
    pores = {"porosity": fb.Layers(porosity), "transport": fb.Layers(transport(porosity))}
    return replace(base, negative=replace(base.negative, particles=graphite, **pores))


print(f"The uniform anode takes {charge(layered(np.full(3, MEAN))).time[-1] / 60:.2f} minutes.")

# %% [markdown]
# ## From a charging time to a design
#
# We choose the back and front layers, and the middle one keeps the mean porosity. A run takes a
# fraction of a second, so SciPy can simply search, and we can afford a map of all the designs too.
# A design is out if its middle layer cannot be made, if it plates, or if it stops short of 80%.


# %% alt="A map of the charging time against the porosities at the back and the front"
def design(ends):
    return np.array([ends[0], 3 * MEAN - sum(ends), ends[1]])


def minutes(ends):
    if not LEAST - 1e-9 <= design(ends)[1] <= MOST + 1e-9:
        return np.inf
    with warnings.catch_warnings(action="ignore", category=fb.ModelWarning):
        run = charge(layered(design(ends)))
    safe = run.min_anode_potential > -0.25e-3  # zero, to the default accuracy
    return run.time[-1] / 60 if safe and run["SOC"][-1] > 0.7999 else np.inf


search = {"method": "Nelder-Mead", "options": {"xatol": 2e-3, "fatol": 5e-3}}
best = design(minimize(minutes, [MEAN, MEAN], bounds=[(LEAST, MOST)] * 2, **search).x)
print(f"The best porosities, from the collector to the separator: {best.round(3)}")

grid = np.linspace(LEAST, MOST, 9)
times = np.array([[minutes((back, front)) for back in grid] for front in grid])
figure, axes = plt.subplots(figsize=(6, 4.4), layout="constrained")
levels = np.floor(times.min()) + np.arange(0, 10.5, 0.5)
filled = axes.contourf(grid, grid, times, levels, cmap="viridis_r", extend="max")
figure.colorbar(filled, label="Time from 10% to 80% [min]")
axes.plot(MEAN, MEAN, "wo", markeredgecolor="k", markersize=8, label="Uniform")
axes.plot(best[0], best[2], "r*", markeredgecolor="k", markersize=14, label="Best")
axes.set(xlabel="Porosity at the collector", ylabel="Porosity at the separator")
axes.legend(loc="lower left")
figure.savefig("designs.png")

# %% [markdown]
# ## Check the design
#
# An optimiser will exploit any error, so we check its answer without the interpolation. We solve
# each layer's own geometry, and run at a tighter accuracy. A slow discharge measures the capacity.
# The charge controls the anode's potential only at the separator, so we look at every depth too.

# %%
cells = {
    "Uniform": fb.with_microstructure(base, negative=flakes(MEAN)),
    "Graded": fb.with_microstructure(base, negative=[flakes(porosity) for porosity in best]),
}
runs, capacities, least = {}, {}, {}
for name, cell in cells.items():
    run = runs[name] = charge(cell, accuracy=2e-5, profile_period=10)
    capacities[name] = fb.simulate(cell, "Discharge at C/20", soc=1).steps[0].charge
    depths = np.linspace(0, thickness, 200, endpoint=False)
    potential = run["Solid potential [V]"](x=depths) - run["Electrolyte potential [V]"](x=depths)
    least[name] = min(potential.min(), run.min_anode_potential)
    print(
        f"{name:8} {run.time[-1] / 60:.2f} minutes for {-run['Discharge capacity [A.h]'][-1]:.3f} "
        f"A h. Capacity {capacities[name]:.3f} A h. Least potential {1e3 * least[name]:+.2f} mV."
    )
gain = 1 - runs["Graded"].time[-1] / runs["Uniform"].time[-1]
print(f"Grading shortens the charge by {gain:.1%}.")

# %% alt="The charging current, and how full each anode is at the end"
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for name, run in runs.items():
    left.plot(run.time / 60, -run.current / base.capacity, label=name)
    filled = run["Negative particle surface stoichiometry"](t=run.time[-1], x=depths)
    right.plot(1e6 * depths, filled)
left.set(xlabel="Time [min]", ylabel="Charging rate [C]", ylim=(0, None))
left.legend()
right.set(xlabel="Distance from the collector [µm]", ylabel="Surface stoichiometry at the end")
figure.savefig("graded.png")

# %% [markdown]
# The graded anode takes more current early in the charge, when transport in the pores is the limit.
# The gain is modest, and the map shows that it is easily lost by grading too far or the wrong way.
#
# It holds for this cell, at 25 °C, with these flakes, in the P2D (DFN) model. Put in your own cell
# and geometry before you coat anything, and [check P2D](is-p2d-enough.md) for the winner.
# [Cells](../cells.md) describes smooth gradings too, and sweeps over any value.
