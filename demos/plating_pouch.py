"""Where does a pouch plate lithium in a cold, fast charge: at its tabs, and at its edges?

Current crowds towards the tabs, over centimetres. An edge is felt over a fraction of a millimetre,
so it has a section of its own: once with the anode beyond the cathode, and once short of it.
"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import fem_battery as fb

PLATED = "Plated lithium [mol/m3]"
CHARGE = {"steps": "Charge at 2C for 5 minutes", "soc": 0.3, "temperature": 278.15}

kokam = fb.load_cell("kokam")
graphite = replace(kokam.negative.particles[0], plating=fb.Plating())
cell = replace(kokam, negative=replace(kokam.negative, particles=graphite))
coarse = fb.Resolution(elements=(2, 1, 2), degree=1, radial_elements=4)


def at_the_separator(model):
    """The points of the anode's face, in mm and with no x, and the lithium that plated there."""
    fields = fb.simulate(cell, **CHARGE, model=model, resolution=coarse).fields
    plated, x = fields.at(PLATED, -1), fields.points[:, 0]
    face = np.isfinite(plated) & (x > x[np.isfinite(plated)].max() - 1e-9)
    points, which = np.unique((1e3 * fields.points[face, 1:]).round(6), axis=0, return_inverse=True)
    return points, np.bincount(which, plated[face]) / np.bincount(which)


pouch = fb.Pouch(
    height=0.3,
    width=0.2,
    negative_collector=fb.Collector(thickness=4e-6, tabs=fb.Tab(centre=0.05, width=0.04)),
    positive_collector=fb.Collector(thickness=6e-6, tabs=fb.Tab(centre=0.15, width=0.04)),
    elements=5,
)
points, plated = at_the_separator(fb.P4D(pouch))
print(f"The tabs' end has {plated.max() / plated.min():.2f} times the plating of the far end.")

figure = Figure(figsize=(9, 4.4), layout="constrained")
face, edge = figure.subplots(1, 2, width_ratios=(1, 1.4))
colours = face.tripcolor(points[:, 1], points[:, 0], plated, shading="gouraud", cmap="magma")
figure.colorbar(colours, label="Plated lithium at the separator [mol/m³]")
for centre, sign in ((50, "−"), (150, "+")):
    face.plot([centre - 20, centre + 20], [304, 304], color="0.3", lw=5, solid_capstyle="butt")
    face.text(centre, 310, sign, ha="center")
face.set(xlabel="z [mm]", ylabel="y [mm]", ylim=(0, 325), aspect="equal", title="Tabs")

# Each has the cathode's edge at y = 1.5 mm. A groove right through the anode cuts it short.
gap = fb.Channels(electrode="negative", pitch=3e-3, width=0.4e-3)
edges = {
    "Anode 0.2 mm beyond the cathode": fb.Pouch(height=1.5e-3, overhang=0.2e-3, elements=40),
    "Anode 0.2 mm short of it": fb.Pouch(channels=gap, elements=40),
}
for name, section in edges.items():
    y, plated = at_the_separator(fb.P3D(section))
    inner = y[:, 0] >= 0.75
    distance, share = y[inner, 0] - 1.5, plated[inner] / np.interp(0.75, y[:, 0], plated)
    # The anode's corner is singular, so the greatest value there depends on the mesh.
    near = np.interp(-0.25, distance, share)
    print(f"{name}: 0.25 mm inside the cathode's edge, {near:.1f} times the plating within.")
    edge.plot(distance, share, label=name)
edge.axvline(0, color="0.5", linewidth=0.8)
edge.set(xlabel="Beyond the cathode's edge [mm]", ylabel="Plated lithium, over that within")
edge.set(title="Edges", ylim=(0, 5.2))
edge.legend(loc="upper left")
figure.savefig("plating_pouch.png", dpi=100)
