"""The 2D and 3D demos answer their questions."""

import re
import runpy
from pathlib import Path

import pytest

import fem_battery as fb

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("wound_tabs", r"gain 1[23]\d mV"),  # 124 mV, if the current were even
        ("tilted_flakes", r"turned by (19|20|21) degrees.*\n.*turned by 0 degrees"),
        ("channels", r"Plain: lithium can plate from 4\d\d s.\nGrooved: safe"),
    ],
)
def test_each_demo_answers_its_question_with_a_picture(name, claim, capsys):
    runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
    assert re.search(claim, capsys.readouterr().out)
    assert Path(f"{name}.png").stat().st_size > 10_000


def test_the_example_case_starts():
    case = fb.read_case(ROOT / "demos" / "cases" / "pouch.toml")
    assert fb.simulate(case.cell, "Charge at 3C for 0.1 s", **case.options).current[-1] < 0
