# %% [markdown]
# # How fast can I charge, and what does it cost in life?
#
# Lithium can plate on graphite when the anode's potential falls below 0 V against lithium. That
# happens first beside the separator, and a cycler cannot see it. A model can, and so it can find
# the fastest charge that stays above zero.
#
# The answer depends on the anode's transport efficiency **B**, which says how well its pores
# conduct compared with free electrolyte. We compute B, see what guessing it would have cost, and
# then cycle the cell.

# %% [markdown]
# ## An anode of flakes
#
# These graphite flakes lie flat on the collector, in staggered layers. They replace the graphite of
# the LG M50, and we set the thickness so that the anode holds as much as before. The second cell is
# the same, but for B, which it takes from Bruggeman's rule, porosity^1.5.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import fem_battery as fb

centres = (0, 0, 0), (0, 12e-6, 12e-6), (3e-6, 0, 12e-6), (3e-6, 12e-6, 0)
flakes = [fb.Particle.ellipsoid(centre, (2e-6, 8e-6, 8e-6)) for centre in centres]
properties = fb.homogenise(fb.UnitCell((6e-6, 24e-6, 24e-6), flakes), degree=3)
print(f"Computed B: {properties.transport_tensor[0, 0]:.3f}")
print(f"Bruggeman's B: {properties.bruggeman:.3f}")

cell = fb.with_microstructure("lgm50", negative=properties)
thickness = cell.negative.thickness * 0.75 / properties.active_fraction  # the M50's is 75% graphite
cell = replace(cell, negative=replace(cell.negative, thickness=thickness))
guess = replace(cell, negative=replace(cell.negative, transport=None))

# %% [markdown]
# ## The fastest charge that does not plate
#
# At each instant, the current is the greatest that a 2C charger, the anode and the voltage limit
# allow. Three steps say that. We design the charge for each cell, and then give the real cell the
# current that was designed with the guess.

# %%
ANODE = "Anode potential [V]"
FASTEST = [
    "Charge at 2C until anode potential < 0 V",
    "Hold anode potential at 0 V until 4.2 V",
    "Hold at 4.2 V until C/20",
]
WINDOW = {"soc": 0.1, "termination": "80% SOC"}

computed, promised = (fb.simulate(each, FASTEST, **WINDOW) for each in (cell, guess))
replay = fb.follow((promised.time, promised.current), "holding at cut-offs")
actual = fb.simulate(cell, replay, **WINDOW)

plating = np.diff(actual.time)[actual[ANODE][1:] < 0].sum()
print(f"With the computed B, 10% to 80% takes {computed.time[-1] / 60:.1f} minutes.")
print(f"Bruggeman's B promises {promised.time[-1] / 60:.1f} minutes.")
print(f"That charge keeps the real anode below zero for {plating / 60:.0f} minutes,")
print(f"and reaches only {actual['SOC'][-1]:.0%}.")

# %% alt="The current and the anode potential of both charges"
figure, (current, anode) = plt.subplots(2, sharex=True, figsize=(7, 5.2), layout="constrained")
for run, label, style in (
    (computed, "Designed with the computed B", "C0"),
    (actual, "Designed with Bruggeman's B: what happens", "C3"),
    (promised, "Designed with Bruggeman's B: what it predicts", "k:"),
):
    current.plot(run.time / 60, -run.current / cell.capacity, style, label=label)
    anode.plot(run.time / 60, 1e3 * run[ANODE], style)
anode.set_ylim(1e3 * actual[ANODE].min() - 20, 100)
anode.axhspan(anode.get_ylim()[0], 0, color="C3", alpha=0.08, linewidth=0)
anode.text(0.98, 0.04, "Lithium can plate", ha="right", transform=anode.transAxes, color="C3")
current.set(ylabel="Charging rate [C]", ylim=(0, None))
anode.set(xlabel="Time [min]", ylabel="Anode potential [mV]")
current.legend(loc="lower left")
figure.savefig("fast_charge.png")

# %% [markdown]
# The warning above is the model's own: any run tells you if its anode falls below zero.
#
# ## What it costs in life
#
# Now let the graphite age. It grows a solid electrolyte interphase (SEI), and it plates lithium, of
# which a little dies in each cycle. **These rates are from the literature, and are not those of
# your cell.** Use them to compare protocols, and fit them before you predict a lifetime.
#
# Each protocol charges to the same state, and now and then a slow check-up measures the capacity.
# `skip_cycles` leaps over cycles that are like their neighbours, which saves most of the time.

# %% alt="Capacity and dead lithium against the cycle number, for three ways to charge"
sei = fb.SEI(law="solvent", solvent_diffusivity=2.5e-22)
graphite = replace(cell.negative.particles[0], sei=sei, plating=fb.Plating(decay_rate=1e-6))
ageing = replace(cell, negative=replace(cell.negative, particles=graphite))

END = "75% SOC"
CHARGES = {
    "2C, then 4.2 V": [f"Charge at 2C holding at cut-offs until {END}"],
    "Anode kept at 0 V": [f"{step} or {END}" for step in FASTEST],
    "C/2": [f"Charge at C/2 holding at cut-offs until {END}"],
}
CHECK_UP = ["Charge at C/3 holding at cut-offs until C/20", "Discharge at C/5"]
LIFE = {"repeat": 1000, "check_up": CHECK_UP, "check_up_every": 250, "skip_cycles": True, "soc": 0}

figure, (left, dead) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for name, charge in CHARGES.items():
    life = fb.simulate(ageing, [*charge, "Discharge at 1C", "Rest for 30 minutes"], **LIFE)
    table = life.cycle_table
    checks = table["Check-up"] > 0
    measured = table["Discharge capacity [A.h]"][checks]
    capacity = 100 * measured / measured[0]
    left.plot(table["Cycle"][checks], capacity, "o-", label=name)
    dead.plot(table["Cycle"], 1e3 * table["Dead lithium [A.h]"])
    print(
        f"{name}: {capacity[-1]:.2f}% is left after {life.time[-1] / 86400:.0f} days. "
        f"SEI took {1e3 * table['Lithium lost to SEI [A.h]'][-1]:.0f} mA h, "
        f"and plating {1e3 * table['Dead lithium [A.h]'][-1]:.0f} mA h."
    )
left.set(xlabel="Cycle", ylabel="Capacity at the check-up [%]")
dead.set(xlabel="Cycle", ylabel="Dead lithium [mA h]")
left.legend()
figure.savefig("life.png")

# %% [markdown]
# Holding the anode at 0 V kills less lithium than the plain fast charge does. Some still dies,
# because this plating law has no sharp threshold. The slow charge plates least, but its test lasts
# longest, and this SEI grows with time. So read the causes, and not only the capacity.
#
# ## Where next
#
# - [Grade the anode](graded-electrode.md), to make the safe charge shorter.
# - [Ageing](../ageing.md) has each mechanism's law, and [Long lives](../lives.md) the check-ups and
#   the skipping.
