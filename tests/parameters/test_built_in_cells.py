"""Under PyBaMM's name, a built-in cell is the cell that PyBaMM has."""

import json
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb

STORED = Path(__file__).parents[1] / "data" / "reference" / "built_in_cells.json"
RUNS = json.loads(STORED.read_text())["runs"]


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run['cell']}: {run['step']}")
def test_pybamms_curves_are_met(run):
    """From each set's own start and from a given SOC, warm and cold, to the default accuracy."""
    period = fb.parse_step(run["step"]).duration / (len(run["voltage"]) - 1)
    solution = fb.simulate(run["cell"], run["step"], period=period, accuracy=2e-5, **run["options"])
    error = solution.voltage - run["voltage"]
    assert np.sqrt(np.mean(error**2)) < 0.25e-3
    # A thousandth of the rise in the lumped run.
    assert solution["Temperature [K]"] == pytest.approx(run["temperature"], abs=0.04)


@pytest.mark.parametrize(("ours", "pybamms"), [("lgm50", "Chen2020"), ("lfp", "Prada2013")])
def test_both_names_give_one_cell_whose_ends_are_its_cut_offs(ours, pybamms):
    cell = fb.load_cell(ours)
    assert cell == fb.load_cell(pybamms)
    n, p = (each.particles[0].material for each in cell.electrodes.values())
    positive = p.open_circuit_potential([p.max_stoichiometry, p.min_stoichiometry])
    negative = n.open_circuit_potential([n.min_stoichiometry, n.max_stoichiometry])
    # The limits are interpolated between 20,000 points.
    assert positive - negative == pytest.approx([cell.min_voltage, cell.max_voltage], abs=1e-5)
