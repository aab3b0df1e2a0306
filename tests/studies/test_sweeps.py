import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery import InputError, ModelWarning
from fem_battery.cli.main import main
from fem_battery.output.sweep import Member, Sweep
from fem_battery.studies import sweeps

ROOT = Path(__file__).parents[2]


def rows(folder):
    with open(folder / "sweep.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_each_member_is_the_run_with_its_values():
    vary = {"temperature": [280, 300], "cell.resistance": [0, 1e-3]}
    result = fb.sweep("kokam", "Discharge at 0.5 A for 60 s", vary, options={"soc": 0.5})
    assert [tuple(each.values.values()) for each in result.members][1:3] == [(280, 1e-3), (300, 0)]
    alone = fb.simulate("kokam", "Discharge at 0.5 A for 60 s", soc=0.5, temperature=300)
    *_, plain, resistive = (row["Final voltage [V]"] for row in result.table())
    assert plain == alone.voltage[-1]
    # Ohm's law; the two runs may take different time steps.
    assert plain - resistive == pytest.approx(1e-3 * 0.5 / 8.585e-3, abs=2e-5)


def test_failed_members_do_not_lose_the_others(tmp_path):
    vary = {
        "steps": ["Discharge at 1e9 W for 1 s", "Rest for 1 s"],
        "thermal": ["lumped", "isothermal"],
    }
    result = fb.sweep("kokam", [], vary, options={"min_voltage": -1000})
    result.save(tmp_path)
    assert [row["Ended by"] for row in rows(tmp_path)] == ["failure"] * 3 + ["time"]
    assert "lumped thermal model needs" in result.members[0].error
    assert "solver failed" in result.members[1].error
    assert fb.load_solution(tmp_path / "members" / "4").time[-1] == 1


def test_an_interrupted_sweep_keeps_the_members_that_finished(tmp_path, monkeypatch):
    def attempt(case, *more, run=sweeps._attempt):
        if case.options["soc"] == 0.3:
            raise KeyboardInterrupt
        return run(case, *more)

    monkeypatch.setattr(sweeps, "_attempt", attempt)
    text = 'cell = "kokam"\nsteps = "Rest for 1 s"\nsweep.soc = [0.1, 0.2, 0.3]'
    (tmp_path / "case.toml").write_text(text)
    command = ["simulate", str(tmp_path / "case.toml"), "-o", str(tmp_path), "--workers", "1"]
    assert main(command) == 130
    assert [row["Ended by"] for row in rows(tmp_path)] == ["time", "time", "not run"]
    assert fb.load_solution(tmp_path / "members" / "2").inputs["soc"] == 0.2
    assert "1 of the 3 members have not run" in (tmp_path / "report.html").read_text("utf-8")

    monkeypatch.undo()
    first = (tmp_path / "members/1/summary.json").read_bytes()  # it has the seconds taken
    assert main([*command, "--resume"]) == 0
    assert [row["Ended by"] for row in rows(tmp_path)] == ["time"] * 3
    assert (tmp_path / "members/1/summary.json").read_bytes() == first
    listed = json.loads((tmp_path / "summary.json").read_text())["files"]
    found = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()}
    assert found == {*listed, "summary.json", "case.toml"}


def rests(folder, vary=None, steps="Rest for 1 s", cell="kokam", resume=True, **options):
    vary = vary or {"soc": [0.2, 0.4]}
    return fb.sweep(cell, steps, vary, options=options, folder=folder, resume=resume, workers=1)


def test_resuming_gives_back_the_solutions_failures_and_warnings(tmp_path, monkeypatch):
    vary = {"thermal": ["lumped", "isothermal"], "soc": [0.0, 0.5]}
    (tmp_path / "load.csv").write_text("Time [s],Current [A],Voltage [V]\n0,0.1,3.7\n9,0.1,3.6\n")
    steps = [f'Follow "{tmp_path / "load.csv"}" until 3.5 V', "Rest for 1 s"]  # skipped if empty
    with pytest.warns(ModelWarning) as before:
        first = rests(tmp_path, vary, steps)
    monkeypatch.setattr(sweeps, "_attempt", lambda *_: pytest.fail("a member was run again"))
    with pytest.warns(ModelWarning) as after:
        again = rests(tmp_path, vary, steps)
    assert "no sweep in" in str(before.pop().message)
    assert [str(each.message) for each in after] == [str(each.message) for each in before]
    assert [each.error for each in again.members] == [each.error for each in first.members]
    assert again.table()[3] == first.table()[3]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"vary": {"soc": [0.2, 0.5]}}, "soc had the value 0.4 where it now has 0.5"),
        ({"vary": {"soc": [0.2, 0.4, 0.6]}}, "soc had 2 values, and now has 3"),
        ({"vary": {"temperature": [280, 300]}}, "varied soc, and now varies temperature"),
        ({"steps": "Rest for 2 s"}, r"steps\.1\.duration was 1.0, and is now 2.0"),
        ({"temperature": 280}, "temperature was 298.15, and is now 280"),
        ({"kinetics": "bounded"}, "options.kinetics .* is now 'bounded'"),
        ({"model": "p3d"}, "model.name was 'p2d'"),
    ],
)
def test_resuming_refuses_a_changed_case_and_names_the_change(tmp_path, change, words):
    rests(tmp_path, resume=False)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=words):
        rests(tmp_path, **change)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_member_whose_files_are_lost_is_run_again(tmp_path):
    first = rests(tmp_path, resume=False)
    (tmp_path / "members/2/timeseries.csv").unlink()
    with pytest.warns(ModelWarning, match="Member 2 is run again"):
        assert rests(tmp_path, kinetics="standard").table() == first.table()
    assert fb.load_solution(tmp_path / "members/2").inputs["soc"] == 0.4


def test_a_folder_that_cannot_be_resumed_is_left_alone(tmp_path):
    shutil.copytree(ROOT / "tests/data/sweep_v1", tmp_path, dirs_exist_ok=True)
    with pytest.raises(InputError, match=r"has no resume\.json"):
        rests(tmp_path)
    (tmp_path / "resume.json").write_text('{"format_version": 1}')
    with pytest.raises(InputError, match="is damaged"):
        rests(tmp_path)
    assert rows(tmp_path) == rows(ROOT / "tests/data/sweep_v1")
    with pytest.raises(InputError, match="needs the sweep's folder"):
        rests(None)


def test_a_stored_sweep_resumes(tmp_path):
    shutil.copytree(ROOT / "tests/data/sweep_resume_v1", tmp_path, dirs_exist_ok=True)
    stored = fb.load_solution(tmp_path / "members/1")
    coarse = fb.Resolution(elements=(1, 1, 1), degree=1, radial_elements=1, radial_degree=1)
    result = rests(tmp_path, resolution=coarse)
    assert result.members[0].solution.statistics == stored.statistics
    assert [row["Ended by"] for row in rows(tmp_path)] == ["time", "time"]


def test_a_misspelt_parameter_is_refused_before_any_run():
    with pytest.raises(InputError, match="Did you mean 'temperature'"):
        fb.sweep("kokam", "Rest for 1 s", {"temprature": [300]})


def test_the_stored_format_is_kept_and_text_is_not_a_formula(tmp_path):
    solution = fb.load_solution(ROOT / "tests" / "data" / "solution_v1")
    Sweep((Member({"cell.name": "old"}, solution, None),) * 3).save(tmp_path)
    with pytest.warns(ModelWarning, match="earlier run"):
        Sweep((Member({"cell.name": "=1+$\\x{$"}, solution, None),)).save(tmp_path)
    assert [path.name for path in (tmp_path / "members").iterdir()] == ["1"]
    (row,), (stored,) = rows(tmp_path), rows(ROOT / "tests" / "data" / "sweep_v1")
    assert row["cell.name"].startswith("'=")
    assert list(row) == list(stored)
    summaries = (folder / "summary.json" for folder in (tmp_path, ROOT / "tests/data/sweep_v1"))
    new, old = (json.loads(path.read_text()) for path in summaries)
    assert set(new) >= set(old)


def test_two_ranks_resume_and_share_a_sweep_and_agree_with_one(cli, tmp_path, monkeypatch):
    def attempt(*arguments, run=sweeps._attempt, left=iter([1])):  # noqa: B008
        if not next(left, 0):
            raise KeyboardInterrupt
        return run(*arguments)

    case = ROOT / "demos" / "cases" / "rates.toml"
    monkeypatch.setattr(sweeps, "_attempt", attempt)
    assert main(["simulate", str(case), "-o", str(tmp_path), "--workers", "1"]) == 130
    first = (tmp_path / "members/1/summary.json").read_bytes()
    done = cli("simulate", case, "-o", tmp_path, "--resume", ranks=2)
    assert (tmp_path / "members/1/summary.json").read_bytes() == first
    assert (done.returncode, done.stdout.count("Results:")) == (0, 1), done.stderr
    for row, (_, member) in zip(rows(tmp_path), fb.read_case(case).members, strict=True):
        assert float(row["Duration [s]"]) == member.run().time[-1]


def test_the_graded_example_favours_open_pores_at_the_separator():
    members = fb.read_case(ROOT / "demos" / "cases" / "graded.toml").members
    closed, uniform, opened = (case.run().steps[0].charge for _, case in members)
    assert closed < uniform < opened


def test_a_sweep_of_an_images_solid_is_not_resumed_with_size_classes(tmp_path):
    labels = np.ones((8, 8, 8), np.uint8)
    labels[:, 1:4, 1:6] = 0
    found = fb.homogenise(labels, voxel_size=1e-6)

    def run(positive, **more):
        given = {"options": {"positive": positive}, "folder": tmp_path / "out", **more}
        return fb.sweep("kokam", "Rest for 1 s", {"soc": [0.5]}, **given)

    run(found)
    assert run(found, resume=True).members[0].solution
    with pytest.raises(fb.InputError, match="solid"):
        run(replace(found, solid=None), resume=True)
