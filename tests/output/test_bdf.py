"""A run is written in the Battery Data Format, and can be followed again."""

from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.cli.main import main

DATA = Path(__file__).parents[1] / "data"


def test_an_exported_run_has_the_formats_labels_and_signs_and_is_followed_again(tmp_path):
    log, steps = tmp_path / "run.bdf.csv", ["Discharge at 0.3 A for 60 s", "Rest for 30 s"]
    flags = [f"--step={step}" for step in steps]
    assert main(["simulate", "kokam", *flags, f"--export-bdf={log}", f"-o{tmp_path / 'a'}"]) == 0
    header, *_, last = log.read_text().splitlines()
    assert header == (
        "Test Time / s,Voltage / V,Current / A,Step Count / 1,Net Capacity / Ah,"
        "Surface Temperature / degC"
    )
    run = fb.load_solution(tmp_path / "a")
    celsius = run["Temperature [K]"][-1] - 273.15
    assert [*map(float, last.split(","))] == pytest.approx(
        [90, run.voltage[-1], 0, 2, -0.005, celsius]
    )

    read = fb.follow(log).load
    np.testing.assert_array_equal(
        [read.time, read.values, read.voltage], [run.time, run.current, run.voltage]
    )


def test_a_stored_run_is_written_as_it_was_in_the_first_release(tmp_path):
    fb.write_bdf(fb.load_solution(DATA / "solution_v1"), tmp_path / "new" / "run.bdf.csv")
    assert (tmp_path / "new/run.bdf.csv").read_text() == (DATA / "run_v1.bdf.csv").read_text()


def test_a_name_of_another_form_is_refused_before_the_run(tmp_path, capsys):
    flags = [f"--export-bdf={tmp_path / 'run.parquet'}", f"-o{tmp_path / 'out'}"]
    assert main(["simulate", "kokam", *flags]) == 2
    assert "ends in .bdf.csv" in capsys.readouterr().err and not any(tmp_path.iterdir())
    with pytest.raises(fb.InputError, match="solution is 'kokam'"):
        fb.write_bdf("kokam", tmp_path / "run.csv")
