"""The first versions of the files that users write still mean what they meant."""

from pathlib import Path

import pytest
from scipy.constants import N_A, e

import fem_battery as fb
from fem_battery.cli.main import main

SAMPLES = Path(__file__).parents[1] / "data"


def test_a_geometry_file():
    """Layers conduct side by side along x, and one after the other along y."""
    result = fb.homogenise(SAMPLES / "geometry_v1.toml")
    assert result.porosity == pytest.approx(0.6 * 0.5)
    assert result.transport_tensor.diagonal() == pytest.approx([0.6 * 0.25, 0])
    assert result.electronic_conductivity.diagonal() == pytest.approx([64, 1 / 0.046])


def test_an_electrolyte_case(tmp_path):
    """In the steady state the anions rest, so the salt's slope is j / (2 F D+)."""
    assert main(["electrolyte", str(SAMPLES / "electrolyte_v1.toml"), "-o", str(tmp_path)]) == 0
    rise = fb.load_solution(tmp_path)["Concentration at x = L [mol/m3]"][-1] - 1000
    assert rise == pytest.approx(1e-4 * 10 / (2 * N_A * e * 1e-10), rel=1e-4)


def test_a_case_with_a_pouch():
    case = fb.read_case(SAMPLES / "pouch_v1.toml")
    model = case.options["model"]
    assert (model.solver, model.zones[0].transport) == ("direct", 0.1)
    assert model.geometry.negative_collector.tabs[0].edge == "bottom"
    share = 0.1 * 0.05 / case.cell.area
    assert case.run().current[-1] == pytest.approx(share * case.cell.capacity)
