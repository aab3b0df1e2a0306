import csv
import json
from pathlib import Path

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
    def attempt(case, comm, run=sweeps._attempt):
        if case.options["soc"] == 0.3:
            raise KeyboardInterrupt
        return run(case, comm)

    monkeypatch.setattr(sweeps, "_attempt", attempt)
    monkeypatch.setattr(sweeps, "ROUND", -1)
    text = 'cell = "kokam"\nsteps = "Rest for 1 s"\nsweep.soc = [0.1, 0.2, 0.3]'
    (tmp_path / "case.toml").write_text(text)
    assert main(["simulate", str(tmp_path / "case.toml"), "-o", str(tmp_path)]) == 130
    assert [row["Ended by"] for row in rows(tmp_path)] == ["time", "time", "not run"]
    assert fb.load_solution(tmp_path / "members" / "2").inputs["soc"] == 0.2
    assert "1 of the 3 members have not run" in (tmp_path / "report.html").read_text("utf-8")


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


def test_two_ranks_share_a_sweep_and_agree_with_one(cli, tmp_path):
    case = ROOT / "demos" / "cases" / "rates.toml"
    done = cli("simulate", case, "-o", tmp_path, ranks=2)
    assert (done.returncode, done.stdout.count("Results:")) == (0, 1), done.stderr
    for row, (_, member) in zip(rows(tmp_path), fb.read_case(case).members, strict=True):
        assert float(row["Duration [s]"]) == member.run().time[-1]


def test_the_graded_example_favours_open_pores_at_the_separator():
    members = fb.read_case(ROOT / "demos" / "cases" / "graded.toml").members
    closed, uniform, opened = (case.run().steps[0].charge for _, case in members)
    assert closed < uniform < opened
