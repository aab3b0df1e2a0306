"""Ordinary mistakes lose nothing, pass for no good result, and get a message that helps."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fem_battery as fb
from fem_battery.cli.main import main

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_export_over_the_cases_own_base_keeps_the_base():
    base = Path(shutil.copy(ROOT / "tests" / "data" / "kokam.bpx.json", "base.json"))
    before = base.read_bytes()
    Path("case.toml").write_text('[cell]\nbase = "base.json"\ncapacity = 1\n')
    assert main(["simulate", "case.toml", "--export-bpx", "base.json"]) == 0
    assert Path("base.old.json").read_bytes() == before
    assert fb.load_cell(base).capacity == 1


def test_a_measurement_that_is_skipped_has_no_error_to_its_name():
    Path("test.csv").write_text("t,I,U\n0,-0.01,4.15\n10,1,4\n")
    with pytest.warns(fb.ModelWarning, match="none of the measurement was followed"):
        solution = fb.simulate("kokam", "Follow test.csv", max_voltage=4.1)
    assert solution.steps[0].ended_by == "skipped" and not solution.measurements


def test_a_result_that_was_saved_among_its_slices_is_pointed_out():
    Path("slices").mkdir()
    for number in range(3):
        Image.fromarray(255 * np.eye(4, dtype=np.uint8)).save(f"slices/{number}.png")
    fb.homogenise("slices", pore=255, output="slices")
    with pytest.warns(fb.ModelWarning, match="slices/properties.json"):
        fb.homogenise("slices")


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ('[cell]\nbase = "kokam"\npositive.tortuosity = 3', "give transport"),
        ('[cell]\nbase = "kokam"\nrepeat = 3', "before the first [table]"),
        ('lattice = "sc"', "is a geometry"),
    ],
)
def test_a_key_in_the_wrong_place_is_sent_to_the_right_one(text, hint, capsys):
    Path("case.toml").write_text(text)
    assert main(["simulate", "case.toml", "-o", "out"]) == 2
    assert hint in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: fb.fit_ocp(np.ones((9, 2))), "expected a path, or Table"),
        (lambda: fb.simulate("kokam", "Rest for 1 s", model=fb.P3D), r"write P3D\(\)"),
        (lambda: fb.simulate("kokam", "Rest for 1 s").plot("a.xyz"), "png"),
        (lambda: fb.with_microstructure("kokam", positive=np.eye(4) < 0), "no active material"),
    ],
)
def test_a_slip_in_python_is_an_input_error(call, hint):
    with pytest.raises(fb.InputError, match=hint):
        call()
