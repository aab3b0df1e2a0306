"""The figures of the manual on the heats and the losses: how accurate they are, and their cost.

python benchmarks/outputs.py
"""

import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
from peer import DATA, ROOT

import fem_battery as fb
from fem_battery.models.porous.model import MacroModel
from fem_battery.results import columns
from fem_battery.stepping import sampling

warnings.simplefilter("ignore", fb.ModelWarning)
CELL = fb.load_cell(DATA / "bpx/nmc_pouch_v0.json")
CYCLE = ["Discharge at 1C", "Rest for 10 minutes", "Charge at 1C", "Hold at 4.2 V until C/20"]


def reference(name):
    return np.loadtxt(ROOT / f"tests/data/reference/{name}.csv", delimiter=",", skiprows=1).T


def against_pybamm():
    run = fb.simulate(CELL, "Discharge at 2C for 1740 s", soc=1, temperature=298.15, period=20)
    for name, heat in zip(columns.HEATS, reference("heat_sources")[3:], strict=False):
        print(f"{name}: {100 * np.abs(run[name] / heat - 1).max():.2f}% at worst")
    times, step, _, anode = reference("plating_none")
    steps = ["Charge at 2C for 600 s", "Rest for 3600 s"]
    run, worst = fb.simulate(CELL, steps, soc=0.1, temperature=273.15, period=10), 0.0
    for number in (1, 2):
        ours, theirs = run["Step"] == number, step == number
        found = np.interp(times[theirs], run.time[ours], run[columns.ANODE_POTENTIAL][ours])
        worst = max(worst, np.abs(found - anode[theirs]).max())
    print(f"Anode potential: {1e3 * worst:.2f} mV at worst")


def between_readings():
    steps = ["Discharge at 1C", "Rest for 30 minutes", "Charge at 2C"]
    for cell in ("kokam", "lgm50", "lfp"):
        usual = fb.simulate(cell, steps, period=2)
        with mock.patch.object(sampling, "COMPILED_DEGREE", 5):
            finer = fb.simulate(cell, steps, period=2)
        gap = max(np.abs(usual[name] - finer[name]).max() for name in columns.LOSSES)
        whole = usual[columns.OPEN_CIRCUIT_VOLTAGE] - usual.voltage
        left = np.abs(sum(usual[name] for name in columns.LOSSES) - whole).max()
        print(f"{cell}: losses within {1e3 * gap:.2f} mV of quintics; they add up to {left:.0e} V")


def cost(rounds=40):
    """The sides take turns at going first, and the median of their ratios is taken."""
    drive = f'Follow "{DATA / "measured/NMC_25degC_DriveCycle.csv"}" with discharge negative'
    runs = {"1C": CYCLE[0], "A cycle": CYCLE, "Ten minutes of driving": f"{drive} for 600 s"}
    sides = [(each, fb.Simulation(CELL)) for each in (MacroModel.reporting, property(lambda m: m))]
    for name, steps in runs.items():
        seconds = np.zeros((rounds, 2, 2))
        for turn, is_built, place in np.ndindex(seconds.shape):
            reporting, built = sides[side := (turn + place) % 2]
            run = built.run if is_built else partial(fb.simulate, CELL)
            with mock.patch.object(MacroModel, "reporting", reporting):
                started = time.process_time()
                run(steps)
                seconds[turn, is_built, side] = time.process_time() - started
        new, again = 100 * (np.median(seconds[..., 0] / seconds[..., 1], axis=0) - 1)
        print(f"{name}: {new:.0f}% longer than without, and {again:.0f}% on a built model")


if __name__ == "__main__":
    against_pybamm()
    between_readings()
    cost()
