"""Cycles are counted and tabulated, and a termination ends the whole run."""

import csv

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.cli.main import main

CYCLE = ["Discharge at 0.2 A for 360 s", "Charge at 0.1 A for 360 s"]


def read_table(path):
    with open(path, newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def test_nested_lists_are_cycles_and_each_has_its_part_of_the_results(tmp_path):
    run = fb.simulate("kokam", ["Rest for 10 s", CYCLE, tuple(CYCLE)])
    assert [step.cycle for step in run.steps] == [1, 2, 2, 3, 3]
    assert [each.time[[0, -1]].tolist() for each in run.cycles] == [[0, 10], [10, 730], [730, 1450]]
    assert np.concatenate([each.voltage for each in run.cycles]).tolist() == run.voltage.tolist()
    assert set(run.cycles[1].profiles.step) == {2, 3}

    run.save(tmp_path, report=False)
    table = read_table(tmp_path / "cycles.csv")
    assert table["Cycle"].tolist() == [1, 2, 3] and table["End time [s]"][-1] == 1450
    assert table["Discharge capacity [A.h]"] == pytest.approx([0, 0.02, 0.02], abs=1e-12)
    assert table["Charge capacity [A.h]"] == pytest.approx([0, 0.01, 0.01], abs=1e-12)
    assert [len(each.steps) for each in fb.load_solution(tmp_path).cycles] == [1, 2, 2]


def test_a_cycle_describes_its_own_steps_and_energy():
    cycle = fb.simulate("kokam", CYCLE, repeat=2).cycles[1]
    lines = str(cycle).splitlines()
    assert [line.split()[0] for line in lines[1:3]] == ["3", "4"] and "nan" not in str(cycle)
    (energy,) = (float(line.split()[-3]) for line in lines if "energy" in line)
    by_rows = np.trapezoid(cycle["Power [W]"], cycle.time) / 3600
    assert energy == pytest.approx(by_rows, rel=1e-4)  # the trapezium rule's error
    with pytest.raises(fb.InputError, match=r"\['Step'\] == n"):
        cycle.steps[0]["Voltage [V]"]


def test_a_flat_list_is_one_cycle_for_each_repeat(tmp_path):
    assert [len(each.steps) for each in fb.simulate("kokam", CYCLE, repeat=3).cycles] == [2, 2, 2]
    fb.simulate("kokam", CYCLE).save(tmp_path, report=False)
    assert not (tmp_path / "cycles.csv").exists()


def test_a_case_file_has_cycles_a_termination_a_rest_voltage_and_the_name_dfn(tmp_path):
    (tmp_path / "case.toml").write_text(
        f'cell = "kokam"\nmodel = "DFN"\nsoc = "4 V"\ntermination = "30 minutes"\n'
        f'steps = ["Rest for 10 s", {{ repeat = 5, steps = {CYCLE} }}]'
    )
    assert main(["simulate", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out")]) == 0
    assert read_table(tmp_path / "out/cycles.csv")["End time [s]"].tolist() == [10, 730, 1450, 1800]
    saved = fb.load_solution(tmp_path / "out")
    assert saved.voltage[0] == pytest.approx(4, abs=1e-6) and saved.inputs["model"] == "p2d"


@pytest.mark.parametrize(
    ("termination", "column", "value"),
    [
        ("3.7 V", "Voltage [V]", 3.7),
        ("70% SOC", "SOC", 0.7),
        ("0.045 Ah", "Discharge capacity [A.h]", 0.045),
        ("1 hour", "Time [s]", 3600),
        (["20 hours", "anode potential > 0.19 V"], "Anode potential [V]", 0.19),
    ],
)
def test_a_termination_ends_the_whole_run_where_it_is_met(termination, column, value):
    run = fb.simulate("kokam", CYCLE, repeat=100, termination=termination)
    assert run[column][-1] == pytest.approx(value, rel=1e-6)
    assert [step.ended_by for step in run.steps][-2:] == ["time", "termination"]
    assert "met its termination" in run.notes[-1]


def test_a_termination_wins_over_the_same_limit_in_a_step():
    run = fb.simulate("kokam", ["Discharge at 1C until 3.8 V", "Rest for 1 s"], termination="3.8 V")
    assert [step.ended_by for step in run.steps] == ["termination"]


def test_a_run_ends_after_the_first_cycle_that_has_lost_its_capacity():
    cycles = [[f"Discharge at 1C for {t} s", "Charge at 1C for 50 s"] for t in (100, 81, 79, 100)]
    assert len(fb.simulate("kokam", cycles, termination="80% capacity").cycles) == 3


def test_a_cycle_that_only_rests_or_charges_neither_sets_the_capacity_nor_ends_the_run():
    first, weak, last = ([f"Discharge at 1C for {t} s"] for t in (100, 79, 100))
    cycles = ["Rest for 1 s", first, "Charge at 1C for 50 s", "Rest for 1 s", weak, last]
    assert len(fb.simulate("kokam", cycles, termination="80% capacity").cycles) == 5
    dead = ["Discharge at 1C until < 4.5 V"]
    assert len(fb.simulate("kokam", [first, dead, last], termination="80% capacity").cycles) == 2
    with pytest.warns(fb.ModelWarning, match="Begin with a full cycle"):
        fb.simulate("kokam", [weak, first, last], termination="80% capacity")


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        ([CYCLE, []], {}, "a cycle in steps is empty"),
        ([[CYCLE]], {}, "a list inside a cycle"),
        ([CYCLE, [3]], {}, "a step"),
        (set(CYCLE), {}, "has no order"),
        ({"Time [s]": [0, 1], "Current [A]": [1, 1]}, {}, r"follow\(table\)"),
        (np.ones((3, 2)), {}, r"follow\(table\)"),
        (CYCLE, {"termination": "4 Ah capacity"}, "a share of the first cycle's"),
        (CYCLE, {"period": "10 seconds"}, "a finite number, without quotes or a unit"),
        (CYCLE, {"termination": 2.5}, "text such as '2.5 V'"),
        (CYCLE, {"termination": "120% capacity"}, "the percentage"),
        (CYCLE, {"termination": "soon"}, "termination 'soon'"),
        ("Rest for 1 hour (1e-6 second period)", {}, "use a longer period"),
    ],
)
def test_a_bad_protocol_is_refused_with_its_cause(steps, options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate("kokam", steps, **options)
