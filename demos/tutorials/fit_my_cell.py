# %% [markdown]
# # How do I fit the model to my cell?
#
# A published parameter set is rarely right for the cell on your bench. `fit` adjusts the parameters
# that you name, until the model (P2D, also called DFN) meets your cycler's logs and your impedance
# spectra. It also says how well the data determine each one.

# %% [markdown]
# ## Some measurements
#
# **If you have your own files, use them in place of the three that we write here.** Ours come from
# a "real" cell that differs from the built-in LG M50 in four values, with noise added. So at the
# end, we can see whether the fit has found the truth.
#
# The arcs in a spectrum come from the double layer on the particles. The built-in cells have none,
# so we give both electrodes a typical one, in F/m².

# %%
from dataclasses import replace

import numpy as np

import fem_battery as fb


def adjusted(electrode, diffusivity=1, rate=1):
    (particles,) = electrode.particles
    old = particles.material
    new = replace(old, diffusivity=diffusivity * old.diffusivity)
    new = replace(new, rate_constant=rate * old.rate_constant)
    return replace(electrode, particles=replace(particles, material=new, **DOUBLE_LAYER))


DOUBLE_LAYER = {"double_layer_capacitance": 0.2}
m50 = fb.load_cell("lgm50")
cell = replace(m50, negative=adjusted(m50.negative), positive=adjusted(m50.positive))
anode = replace(adjusted(m50.negative, rate=2), transport=0.7 * m50.negative.porosity**1.5)
real = replace(m50, negative=anode, positive=adjusted(m50.positive, diffusivity=3, rate=0.5))

noise = np.random.default_rng(0)
DISCHARGE = ["Discharge at 1C for 50 minutes", "Rest for 20 minutes"]
PULSES = ["Discharge at 2C for 3 minutes", "Rest for 5 minutes"] * 5
for name, steps in ("discharge.csv", DISCHARGE), ("pulses.csv", PULSES):
    run = fb.simulate(real, steps, soc=0.95, period=10, accuracy=2e-5)
    rows = np.c_[run.time, run.current, noise.normal(run.voltage, 1e-3)]
    np.savetxt(name, rows, delimiter=",", header="Time [s],Current [A],Voltage [V]", comments="")

hertz = np.geomspace(0.01, 1000, 31)
z = fb.impedance(real, hertz, soc=0.5).z * (1 + noise.normal(0, 0.003, (31, 2)) @ [1, 1j])
header = "Frequency [Hz],Re Z [Ohm],Im Z [Ohm]"
np.savetxt("spectrum.csv", np.c_[hertz, z.real, z.imag], delimiter=",", header=header, comments="")

# %% [markdown]
# ## Which parameters can a test see?
#
# A parameter is named by its key. Its **sensitivity** is how far the voltage moves when it changes,
# and one run gives that for several keys. `transport` is the transport efficiency B of the pores.
#
# The step `Follow` applies the current in a log. Most cyclers record discharge as negative; for
# theirs, write `Follow discharge.csv with discharge negative`.

# %% alt="The sensitivity of the voltage to five parameters, through a discharge and a rest"
KEYS = [
    "cell.positive.particles.diffusivity",
    "cell.positive.particles.rate_constant",
    "cell.negative.particles.rate_constant",
    "cell.negative.transport",
]
candidates = [*KEYS, "cell.negative.conductivity"]
run = fb.simulate(cell, "Follow discharge.csv", soc=0.95, sensitivities=candidates)
for key, volts in run.sensitivities.ranking(run.time).items():
    print(f"1% more of {key:38} moves the voltage by {10 * volts:.4f} mV RMS")
run.plot_sensitivities("sensitivities.png")

# %% [markdown]
# The voltage hardly feels the anode's electronic conductivity, so no fit to this test could find
# it. We leave it out. The two rate constants have curves of much the same shape, so a discharge
# alone is poor at telling them apart.
#
# ## What a spectrum adds
#
# In a spectrum, each electrode's reaction makes an arc at its own frequency. Here is the model
# before the fit, with each electrode's part, and the measurement laid over it.

# %% alt="Nyquist and Bode plots of the model before the fit, and the measured spectrum"
fb.impedance(cell, soc=0.5, measured="spectrum.csv").plot("spectrum.png")

# %% [markdown]
# ## Fit
#
# Each test has its own state of charge, and could have its own temperature. We keep the pulses out
# of the fit. A model can always be bent to the data that it has seen, so the test that it has not
# seen is the one to believe.

# %%
tests = [
    {"steps": "Follow discharge.csv", "soc": 0.95},
    {"spectrum": "spectrum.csv", "soc": 0.5},
    {"steps": "Follow pulses.csv", "soc": 0.95, "keep_out": True},
]
result = fb.fit(cell, KEYS, tests)
print(result)

# %% alt="Each measurement beside the model before and after the fit, and the errors"
result.plot("fit.png")

# %% [markdown]
# A factor is the fitted value over the one that you started with. Compare them with those that we
# gave the "real" cell in the first step. The errors that are left should be about the noise.
#
# A real cell will not be met so closely, since no model has all of its physics. A fitted value then
# takes up some of what is missing, and its interval cannot show that. Watch the test that you kept
# out, and fit as few parameters as will do.
#
# ## Use the fitted cell
#
# `result.cell` runs like any other. `save` writes it as a case file and as BPX, with a report.

# %%
result.save("out-fit")
for name, each in {"Before": cell, "Fitted": result.cell, "Real": real}.items():
    energy = fb.simulate(each, "Discharge at 1.5C")["Discharge energy [W.h]"][-1]
    print(f"{name:7}{energy:6.2f} W h at 1.5C")

# %% [markdown]
# ## Where next
#
# - [Fitting](../fitting.md) covers bounds, weights, case files and what the data leave open.
# - [Logs](../logs.md) and [Impedance](../impedance.md) list the files that are read.
