"""How fast can an anode of flakes be charged without plating, and what does guessing B cost?

At each instant the current is the greatest that the charger, the anode and the cut-off allow. The
charge that is designed with Bruggeman's B is then given to the cell that has the computed one.
"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import fem_battery as fb

ANODE = "Anode potential [V]"
FASTEST = [
    "Charge at 2C until anode potential < 0 V",
    "Hold anode potential at 0 V until 4.2 V",
    "Hold at 4.2 V until C/20",
]
WINDOW = {"soc": 0.1, "termination": "80% SOC"}

# Graphite flakes, 16 µm wide and 4 µm thick, lying on the collector in staggered layers.
centres = (0, 0, 0), (0, 12e-6, 12e-6), (3e-6, 0, 12e-6), (3e-6, 12e-6, 0)
flakes = [fb.Particle.ellipsoid(centre, (2e-6, 8e-6, 8e-6)) for centre in centres]
properties = fb.homogenise(fb.UnitCell((6e-6, 24e-6, 24e-6), flakes), degree=3)
# They replace the LG M50's graphite, which fills 75% of its anode, at the same loading.
cell = fb.with_microstructure("lgm50", negative=properties)
thickness = cell.negative.thickness * 0.75 / properties.active_fraction
cell = replace(cell, negative=replace(cell.negative, thickness=thickness))
guess = replace(cell, negative=replace(cell.negative, transport=None))

computed, promised = (fb.simulate(each, FASTEST, **WINDOW) for each in (cell, guess))
replay = fb.follow((promised.time, promised.current), "holding at cut-offs")
actual = fb.simulate(cell, replay, **WINDOW)

plating = np.diff(actual.time)[actual[ANODE][1:] < 0].sum()
print(f"Computed B = {properties.transport_tensor[0, 0]:.3f}: {computed.time[-1]:.0f} s to 80%.")
print(f"Bruggeman's B = {properties.bruggeman:.3f} promises {promised.time[-1]:.0f} s.")
print(
    f"That charge takes the real anode down to {1e3 * actual[ANODE].min():.0f} mV, "
    f"keeps it below zero for {plating:.0f} s, and reaches only {actual['SOC'][-1]:.0%}."
)

figure = Figure(figsize=(7, 5.5), layout="constrained")
current, anode = figure.subplots(2, sharex=True)
for run, label, style in (
    (computed, "Designed with the computed B", {"color": "#1f5fa8"}),
    (actual, "Designed with Bruggeman's B: what happens", {"color": "#c8452c"}),
    (promised, "Designed with Bruggeman's B: what it predicts", {"color": "0.2", "ls": ":"}),
):
    current.plot(run.time / 60, -run.current / cell.capacity, label=label, **style)
    anode.plot(run.time / 60, 1e3 * run[ANODE], **style)
anode.set_ylim(1e3 * actual[ANODE].min() - 15, 100)
anode.axhspan(anode.get_ylim()[0], 0, color="#c8452c", alpha=0.08, lw=0)
anode.text(0.98, 0.04, "Lithium can plate", ha="right", transform=anode.transAxes, color="#c8452c")
current.set(ylabel="Charging rate [C]", ylim=(0, None), title="The fastest charge from 10% to 80%")
anode.set(xlabel="Time [min]", ylabel="Anode potential [mV]")
current.legend(loc="lower left")
figure.savefig("fast_charge.png", dpi=110)
