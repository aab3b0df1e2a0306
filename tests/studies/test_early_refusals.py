"""What would pass a limit is refused before the costly work, which these tests make impossible."""

from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.geometry.files import read_draft
from fem_battery.stepping.recorder import Recorder
from fem_battery.studies import output_size

CYCLE = ["Discharge at 1C until 3 V", "Charge at 1C until 4.1 V"]


def forbid(monkeypatch, name):
    monkeypatch.setattr(name, lambda *_, **__: pytest.fail(f"{name} was reached"))


def write_packing(count, more=""):
    Path("bed.toml").write_text(
        f"[packing]\ncount = {count}\nporosity = 0.3\nradius = 5e-6\n{more}"
    )


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("count", "more", "command", "message"),
    [
        (1000, "", "homogenise bed.toml --degree 4", "the limit at degree 4"),
        (1000, "", "homogenise bed.toml --voxel-size 5e-9", "give a --voxel-size above"),
        (100_000, "", "homogenise bed.toml --resolution 12", "as there are over 1000"),
        (1000, "", "mesh bed.toml -o a.msh --resolution 40", "the limit at degree 2"),
        (100_000, "", "mesh bed.toml -o a.msh", "100000 particles; the limit is 1000"),
        (1000, "[bridges]\nradius = 1e-6", "mesh bed.toml -o a.msh", "the limit is 1000"),
        (600, "[coating]\nthickness = 1e-7", "compare case.toml -o out", "1200 particles"),
        (1000, "", "compare case.toml -o out --cells 1000", "unknowns"),
        (1000, "", "simulate case.toml -o out --model resolved", "unknowns"),
        (1000, "", "simulate kokam -o out --positive bed.toml --voxel-size 5e-9", "of memory"),
        (1000, "", "simulate kokam -o out --positive bed.toml --period 1e-6", "a longer period"),
    ],
)
def test_a_packing_is_refused_before_it_is_made(count, more, command, message, monkeypatch, capsys):
    forbid(monkeypatch, "fem_battery.geometry.unit_cell.packing._pack")
    write_packing(count, more)
    case = 'cell = "kokam"\npositive = "bed.toml"\nmodel = "resolved"\n[resolved]\ncells = 900\n'
    Path("case.toml").write_text(case)
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


def test_a_draft_is_a_little_smaller_than_its_packing():
    Path("bed.toml").write_text("[packing]\ncount = 100\nporosity = 0.15\nradius = 5e-6\n")
    share = read_draft(Path("bed.toml")).size / fb.Packing(100, porosity=0.15, radius=5e-6).size
    assert (share > 0.9).all() and (share < 1).all()  # the densest shrinks the most


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (CYCLE[0], {"period": 1e-4}, "a longer period"),
        (f"{CYCLE[0]} (1e-4 second period)", {"model": "p4d"}, "a longer period"),
        ("Hold at 3.9 V until C/20", {"period": 1e-5, "termination": "2.5 V"}, "a longer period"),
        (CYCLE, {"period": 0.1, "repeat": 1000}, "a longer period"),
        (CYCLE, {"profile_period": 60, "repeat": 1000}, "profile_period is 60 s"),
    ],
)
def test_too_many_rows_are_refused_before_any_is_made(steps, options, message, monkeypatch):
    begin = Recorder.begin

    def only_trials(recorder, *arguments):
        begin(recorder, *arguments)
        assert recorder.period > 1e9

    monkeypatch.setattr(Recorder, "begin", only_trials)
    with pytest.raises(fb.InputError, match=message):
        fb.simulate("kokam", steps, **options)


def test_compare_refuses_a_period_before_it_solves_a_geometry(monkeypatch):
    forbid(monkeypatch, "fem_battery.models.resolved.specimens.homogenise")
    model = fb.Resolved(image={"voxel_size": 1e-6})
    with pytest.raises(fb.InputError, match="a longer period"):
        fb.compare("kokam", CYCLE, positive=np.eye(8, dtype=int), model=model, period=1e-6)


@pytest.mark.parametrize(
    ("steps", "options"),
    [
        ("Discharge at 1C for 10 minutes or until 3 V", {"repeat": 50}),  # it soon runs empty
        (CYCLE[0], {"repeat": 50}),
        (CYCLE, {"repeat": 50, "termination": "1 hour"}),
        (CYCLE[0], {"soc": 0.05, "period": 1}),
    ],
)
def test_a_run_that_would_fit_is_not_refused(steps, options, monkeypatch):
    monkeypatch.setattr(output_size, "MAX_ROWS", 500)
    solution = fb.simulate("kokam", steps, resolution=fb.Resolution(), **{"period": 10} | options)
    assert 50 < solution.time.size <= 500
