"""A uniform patch ages as P2D does, with every mechanism on."""

import json
from pathlib import Path

import pytest

SCRIPT = """
import json, sys
from dataclasses import replace

import numpy as np

import fem_battery as fb
from fem_battery.support.parallel import MPI

sys.path.insert(0, sys.argv[1])
from ageing_cases import EVERYTHING, NMC, aged

cell = aged(aged("lgm50", **EVERYTHING), "positive", mechanics=replace(NMC, loss_rate=1e-5))
material = cell.negative.particles[0].material
ocp = material.open_circuit_potential
branches = {"lithiation": lambda y: ocp(y) - 0.02, "delithiation": lambda y: ocp(y) + 0.02}
hysteresis = fb.Hysteresis(**branches, decay_constant=50)
cell = aged(cell, material=replace(material, hysteresis=hysteresis))
steps = ["Discharge at 2C for 20 s", "Charge at 1C for 80 s"]  # each electrode is under tension
resolution = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=2, tolerance=1e-3)
patch, line = (
    fb.simulate(cell, steps, model=model, resolution=resolution, period=10, soc=0.7)
    for model in (fb.P4D(fb.Pouch(elements=(2, 1))), "p2d")
)
aged = [name for name in line.series if "ithium" in name or "LAM" in name or "SEI" in name]
plated = np.nanmax(patch.fields.at("Plated lithium [mol/m3]", -1), initial=0)
most = np.nanmax(line["Plated lithium [mol/m3]"].values[-1])
found = {
    "voltage": abs(patch.voltage - line.voltage).max(),
    "losses": {name: patch[name][-1] / line[name][-1] for name in aged},
    "drift": patch.lithium_drift,
    "plated": MPI.COMM_WORLD.allreduce(plated, MPI.MAX) / most,
}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_uniform_patch_ages_as_p2d_does(python, ranks):
    done = python("-c", SCRIPT, Path(__file__).parents[2], ranks=ranks)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["voltage"] < 0.02e-3 and found["drift"] < 1e-10
    assert len(found["losses"]) > 9
    assert found["losses"] == pytest.approx(dict.fromkeys(found["losses"], 1), rel=1e-3)
    assert 1 <= found["plated"] < 1.2  # its points reach the separator's face, and P2D's do not
