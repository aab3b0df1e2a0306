# %% [markdown]
# # What does a first discharge look like?
#
# In this tutorial you discharge a commercial cell, look inside it, and change its design. The model
# is the pseudo-two-dimensional one, **P2D**, which is also called the Doyle–Fuller–Newman model, or
# **DFN**. It follows the salt and the potentials through the cell's thickness, and at each depth it
# follows the lithium inside a typical particle.

# %% [markdown]
# ## Run a cell
#
# `lgm50` is the LG M50, a cylindrical cell of graphite and NMC that comes with the package. For
# your own cell, give the path of its BPX file instead. Write the steps as you would for a cycler:
# 1C is the current that would empty the cell in an hour.
#
# The very first run compiles the solver, which takes about a minute. That is done only once.

# %% alt="The voltage and the current of a discharge and a rest"
from dataclasses import replace

import matplotlib.pyplot as plt

import fem_battery as fb

solution = fb.simulate("lgm50", ["Discharge at 1C until 2.5 V", "Rest for 30 minutes"])

print(f"Capacity: {solution['Discharge capacity [A.h]'][-1]:.3f} A h")
print(f"Voltage after 10 minutes: {solution['Voltage [V]'](t=600):.3f} V")
print(f"Estimated numerical error: {1e3 * solution.voltage_error:.2f} mV")
solution.plot(["Voltage [V]", "Current [A]"], "voltage.png")

# %% [markdown]
# You did not choose a mesh or a time step. The solver chose them, and `voltage_error` says how much
# error they leave. It says nothing about how well the parameters describe a real cell.
#
# ## Look inside
#
# Every result has a name, and `solution.names` lists them. Below, x runs from the negative current
# collector to the positive one. The stoichiometry is how full a particle is, from 0 to 1.

# %% alt="The salt across the cell, and the lithium in a positive particle, at several times"
inside = ["Electrolyte concentration [mol/m3]", "Positive particle stoichiometry"]
solution.plot(inside, "inside.png")

# %% [markdown]
# On discharge, salt builds up in the negative electrode and runs low in the positive one. The
# positive particles fill from the outside in. Both gradients cost voltage, and the next picture
# shows how much each cause takes.

# %% alt="The loss of voltage, stacked by its causes"
solution.plot_voltage_components("losses.png")

# %% [markdown]
# ## Change the design
#
# Ions move more slowly through an electrode than through free electrolyte, because the pores take
# up only part of the volume and wind round the particles. The **transport efficiency, B**, is the
# share of the free electrolyte's conductivity and diffusivity that is left. It equals the porosity
# divided by the tortuosity factor.
#
# Most parameter sets guess B by Bruggeman's rule, porosity^1.5, and so does this one. The pores of
# real graphite may conduct only half as well. Does that matter? A cell cannot be changed in place,
# so `replace` makes a copy with the new value.

# %% alt="Discharge curves at three rates, with Bruggeman's B and with half of it"
cell = fb.load_cell("lgm50")
halved = replace(cell.negative, transport=cell.negative.porosity**1.5 / 2)
tortuous = replace(cell, negative=halved)

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for rate, colour in ("0.5C", "C0"), ("1C", "C1"), ("2C", "C2"):
    before, after = (fb.simulate(each, f"Discharge at {rate}") for each in (cell, tortuous))
    axes.plot(before["Discharge capacity [A.h]"], before.voltage, colour, label=rate)
    axes.plot(after["Discharge capacity [A.h]"], after.voltage, colour, linestyle="--")
    energy = [each["Discharge energy [W.h]"][-1] for each in (before, after)]
    print(f"At {rate}, the energy falls from {energy[0]:.2f} to {energy[1]:.2f} W h.")
axes.set(xlabel="Capacity [A h]", ylabel="Voltage [V]", title="Dashed: with half the anode's B")
axes.legend()
figure.savefig("rates.png")

# %% [markdown]
# It matters more, the harder the cell works. That is the reason to compute B, and not to guess it.
#
# ## Keep the results
#
# `save` writes a folder with the results as CSV, and a `report.html` to open in a browser.
# `to_dataframe` gives them to pandas.

# %%
solution.save("out-first")
table = solution.to_dataframe()
print(table[["Time [s]", "Current [A]", "Voltage [V]"]].tail(3).round(3).to_string(index=False))

# %% [markdown]
# ## Where next
#
# - [Compute B from an image](image-to-tensor.md) of your electrode.
# - [Cells](../cells.md) describes BPX files, case files and sweeps, and
#   [Protocols](../protocols.md) lists every kind of step.
