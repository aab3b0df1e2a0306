"""When and where does lithium begin to plate on a random anode, and what does P2D predict?"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import fem_battery as fb

ANODE, PLATED = "Anode potential [V]", "Plated lithium [A.h]"
CHARGE = {"steps": "Charge at 1C for 15 minutes", "soc": 0.1, "period": 2}

lgm50 = fb.load_cell("lgm50")
packing = fb.Packing(16, porosity=0.45, radius=8e-6, spread=0.3, dimension=2, seed=1)
# The resolved model's pores do not fill, so P2D's should not either.
graphite = replace(lgm50.negative.particles[0], plating=fb.Plating(fills_pores=False))
anode = replace(lgm50.negative, particles=graphite, thickness=packing.size[0])
cell = replace(lgm50, negative=anode)
homogenised = fb.with_microstructure(cell, negative=fb.homogenise(packing, resolution=20))
model = fb.Resolved(mesh_resolution=10, particle_degree=3)
runs = {
    "Resolved": fb.simulate(cell, **CHARGE, negative=packing, model=model),
    "P2D": fb.simulate(homogenised, **CHARGE, resolution=fb.Resolution(elements=(4, 2, 4))),
}

figure = Figure(figsize=(9, 6.8), layout="constrained")
(potential, amount), (section, profile) = figure.subplots(2, 2)
for (name, run), style in zip(runs.items(), ("-", "--"), strict=True):
    onset = run.time[np.argmax(run[ANODE] < 0)]
    print(f"{name}: below 0 V from {onset:.0f} s, and {1e3 * run[PLATED][-1]:.1f} mA h plates.")
    potential.plot(run.time, 1e3 * run[ANODE], style, label=name)
    amount.plot(run.time, 1e3 * run[PLATED], style, label=name)
potential.axhline(0, color="0.5", linewidth=0.8)
potential.set(xlabel="Time [s]", ylabel="Anode potential at the separator [mV]", ylim=(None, 60))
amount.set(xlabel="Time [s]", ylabel="Plated lithium [mA h]")
potential.legend()

surface, label = runs["Resolved"].fields.surface(), "Plated at the end [mmol/m²]"
x, y = 1e6 * surface["x [m]"], 1e6 * surface["y [m]"]
plated = 1e3 * surface["Plated lithium [mol/m2]"]
figure.colorbar(section.scatter(x, y, 5, plated, cmap="plasma"), label=label)
section.set(xlabel="x [µm], towards the separator", ylabel="y [µm]", aspect="equal")
area = sum(each.surface_area for each in homogenised.negative.particles)
across = np.linspace(0, anode.thickness, 50)[1:-1]
line = runs["P2D"]["Plated lithium [mol/m3]"](t=runs["P2D"].time[-1], x=across) / area
profile.plot(x, plated, ".", markersize=2, label="Resolved: points of the surfaces")
profile.plot(1e6 * across, 1e3 * line, "--", label="P2D")
profile.set(xlabel="x [µm]", ylabel=label)
profile.legend()
figure.savefig("plating_resolved.png", dpi=100)
