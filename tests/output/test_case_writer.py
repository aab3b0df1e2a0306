"""A case that is written is read as the same cell and model, or says what it could not hold."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.output.case_writer import write_case
from fem_battery.parameters.grading import sample
from fem_battery.parameters.laws import evaluate

DATA = Path(__file__).parent.parent / "data"
RICH = """
steps = ["Rest for 1 s"]
thermal = "lumped"
[resolution]
elements = [2, 1, 2]
[cell]
base = "lgm50"
name = 'a "quoted" \\ name'
[cell.electrolyte]
diffusivity = "1e-12 * T - 1e-14 * x"
[cell.lithium_metal]
exchange_current_density = 10
[cell.separator]
porosity = { x = [0, 1], y = [0.4, 0.5] }
[cell.positive]
porosity = { layers = [0.3, 0.33], thicknesses = [1, 2] }
transport = [[0.1, 0.01], [0.01, 0.2]]
[[cell.positive.particles]]
name = "small"
active_fraction = 0.3
double_layer_capacitance = 0.2
sei = { law = "solvent", solvent_diffusivity = 1e-20 }
hysteresis = { lithiation = "4.2 - x", delithiation = "4.21 - x", decay_constant = 10 }
[[cell.positive.particles]]
active_fraction = 0.3
model = { kind = "shrinking-core", poor = 0.1, rich = 0.9 }
"""

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


def unnamed(cell):
    """A case has one name for the particles and their material, and no range for a formula."""
    text = re.sub(r", span=\(.*?\), kelvin=\(.*?\)", "", repr(cell)).replace("Fit(", "Expression(")
    return re.sub(r"name='(?!small)[^']*'|(?<=\d)\.0\b", "", text)


def written(tmp_path, cell, options):
    notes = write_case(tmp_path / "out.toml", cell, options, ["Rest for 1 s"])
    return fb.read_case(tmp_path / "out.toml"), notes


@pytest.mark.parametrize("source", ["kokam", "lfp", "rich", DATA / "pouch_v1.toml"], ids=str)
def test_a_case_is_read_back_as_it_was(source, tmp_path):
    if source == "rich":
        (source := tmp_path / "rich.toml").write_text(RICH)
    case = fb.read_case(source)
    found, notes = written(tmp_path, case.cell, case.options)
    assert unnamed(found.cell) == unnamed(case.cell)
    assert found.options == case.options
    assert not notes


def test_functions_become_tables_with_a_note(tmp_path):
    cell = fb.load_cell("kokam")
    liquid = replace(cell.electrolyte, conductivity=lambda c: np.sqrt(c / 1000))
    separator = replace(cell.separator, porosity=lambda x: 0.5 + 0.1 * x**2)
    found, notes = written(tmp_path, replace(cell, electrolyte=liquid, separator=separator), {})
    assert evaluate(found.cell.electrolyte.conductivity, 250) == pytest.approx(0.5, rel=1e-4)
    assert sample(found.cell.separator.porosity, [0.503]) == pytest.approx(0.5253, rel=1e-5)
    assert [note.split()[2] for note in notes] == [
        "cell.separator.porosity",
        "cell.electrolyte.conductivity",
    ]
