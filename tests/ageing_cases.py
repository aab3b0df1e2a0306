"""The runs behind the ageing references, and how far a result is from one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import fem_battery as fb

REFERENCES = Path(__file__).parent / "data" / "reference"
CYCLE = (
    "Discharge at 1C until 2.7 V",
    "Rest for 600 s",
    "Charge at 1C until 4.2 V",
    "Hold at 4.2 V until C/20",
    "Rest for 600 s",
)
GRAPHITE = fb.Mechanics(
    youngs_modulus=15e9, poisson_ratio=0.3, partial_molar_volume=3.1e-6, critical_stress=60e6
)
NMC = fb.Mechanics(
    youngs_modulus=375e9, poisson_ratio=0.2, partial_molar_volume=1.25e-5, critical_stress=375e6
)
EVERYTHING = {
    "sei": fb.SEI(law="solvent", solvent_diffusivity=2.5e-20),
    "plating": fb.Plating(decay_rate=1e-4),
    "mechanics": replace(
        GRAPHITE, assists_diffusion=True, loss_rate=2.7778e-4, cracks=fb.Cracks(rate_constant=1e-16)
    ),
}
_CALENDAR = ["Rest for 180 days", "Discharge at 1C for 2400 s"], {"soc": 0.9, "temperature": 318.15}
_COLD = ["Charge at 2C for 600 s", "Rest for 3600 s"], {"soc": 0.1, "temperature": 273.15}
_PULSES = ["Discharge at 2C for 1200 s", "Rest for 300 s", "Charge at 1C for 1200 s"], {"soc": 0.9}


def _ec(rate, diffusivity, **more):
    return {"sei": fb.SEI(law="ec", rate_constant=rate, solvent_diffusivity=diffusivity, **more)}


# The steps, the run's options, and the mechanisms of the negative and of the positive.
CASES = {
    "sei_calendar_reaction": (
        *_CALENDAR,
        {"sei": fb.SEI(law="reaction", exchange_current_density=1e-8)},
        {},
    ),
    "sei_calendar_solvent": (
        *_CALENDAR,
        {"sei": fb.SEI(law="solvent", solvent_diffusivity=2.5e-22)},
        {},
    ),
    "sei_calendar_ec": (*_CALENDAR, _ec(1e-16, 1e-21, lithium_per_molecule=2), {}),
    "sei_cycling": (CYCLE, {"repeat": 30}, _ec(5e-15, 1e-19), {}),
    "plating_reversible": (*_COLD, {"plating": fb.Plating(fills_pores=False)}, {}),
    "plating_irreversible": (
        *_COLD,
        {"plating": fb.Plating(rate_constant=1e-10, irreversible=True)},
        {},
    ),
    "plating_partial": (*_COLD, {"plating": fb.Plating(decay_rate=1e-4)}, {}),
    "stress_2C": (
        *_PULSES,
        {"mechanics": replace(GRAPHITE, assists_diffusion=True)},
        {"mechanics": NMC},
    ),
    "lam_cycling": (
        CYCLE,
        {"repeat": 10},
        {"mechanics": replace(GRAPHITE, loss_rate=2.7778e-4)},
        {"mechanics": replace(NMC, loss_rate=2.7778e-7)},
    ),
    "coupled_cycling": (CYCLE, {"repeat": 10}, EVERYTHING, {}),
}
# Our column for each of a reference's that has another name, and what turns it into that.
_OURS = {
    "Anode potential at separator [V]": ("Anode potential [V]", 1),
    "Mean SEI thickness [nm]": ("Negative SEI thickness [m]", 1e9),
    "Mean crack length [nm]": ("Negative crack length [m]", 1e9),
    "Mean negative porosity": ("Negative porosity", 1),
    "Mean negative surface hoop stress [MPa]": ("Negative surface hoop stress [Pa]", 1e-6),
    "Mean positive surface hoop stress [MPa]": ("Positive surface hoop stress [Pa]", 1e-6),
}
_CHARGES = {
    "Discharge capacity [A.h]": (0, 1),
    "CC charge [A.h]": (2, -1),
    "CV charge [A.h]": (3, -1),
}
# These are judged by how much they have changed since the start.
_CHANGES = "thickness", "length", "porosity", "in particles"


def aged(cell, electrode="negative", **mechanisms):
    layer = getattr(cell := fb.load_cell(cell), electrode)
    particles = [replace(each, **mechanisms) for each in layer.particles]
    return replace(cell, **{electrode: replace(layer, particles=particles)})


def run(name, data, **more):
    steps, options, negative, positive = CASES[name]
    cell = aged(aged(data / "bpx" / "nmc_pouch_v0.json", **negative), "positive", **positive)
    return fb.simulate(cell, list(steps), **{"soc": 1.0} | options | more)


def errors(name, solution):
    """By column, the error and what is allowed.

    Potentials are in V RMS. Charges passed are relative to the cycle's capacity. A cycle's losses
    are each relative to itself, and those of a timed run to the greatest in their column.
    """
    lines = (REFERENCES / f"{name}.csv").read_text().splitlines()
    table = dict(zip(lines[0].split(","), np.loadtxt(lines[1:], delimiter=",").T, strict=True))
    cycles, found = table.pop("Cycle", None), {}
    if cycles is None:
        steps, times = table.pop("Step"), table.pop("Time [s]")
    else:
        steps, times = len(CYCLE) * cycles, table.pop("End time [s]") + np.inf
    rows = [solution["Step"] == step for step in steps]
    for column, theirs in table.items():
        if column in _CHARGES:
            step, sign = _CHARGES[column]
            ours = sign * np.array([each.charge for each in solution.steps[step :: len(CYCLE)]])
            found[column] = abs((ours - theirs) / table["Discharge capacity [A.h]"]).max(), 5e-4
            continue
        own, factor = _OURS.get(column, (column, 1))
        series = factor * solution[own]
        ours = [
            np.interp(t, solution.time[at], series[at]) for t, at in zip(times, rows, strict=True)
        ]
        if column.endswith("[V]"):
            found[column] = np.sqrt(np.mean((ours - theirs) ** 2)), 0.25e-3
            continue
        size = abs(theirs - series[0] * any(word in column for word in _CHANGES))
        found[column] = (abs(ours - theirs) / (size.max() if cycles is None else size)).max(), 5e-3
    return found
