"""Fits to data that the model itself made from known factors, with noise."""

import json
import os
import signal
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.output.files import write_csv
from fem_battery.studies.added_layer import with_double_layer
from fem_battery.studies.fitting import targets
from fem_battery.studies.keys import Keys
from fem_battery.support import workers

CELL = fb.load_cell("lgm50")
DIFFUSIVITY = "cell.positive.particles.diffusivity"
RATE = "cell.negative.particles.rate_constant"
TRUTH = {DIFFUSIVITY: 3.0, RATE: 0.4}
NOISE = 1e-3
SAMPLE = Path(__file__).parent.parent / "data" / "fit_v1"
CASE = f"""
cell = "lgm50"
[fit]
parameters = ["{DIFFUSIVITY}", "{RATE}"]
starts = 2
[fit.bounds]
{RATE} = [0.1, 10]
[[fit.test]]
steps = ["Follow warm.csv"]
[[fit.test]]
steps = ["Rest for 1 minute", "Follow cold.csv for 15 minutes"]
soc = 0.6
temperature = 283.15
[[fit.test]]
name = "<fast>"
steps = "Follow fast.csv"
keep_out = true
"""


def scaled(factors, cell=CELL):
    return Keys(cell, {}, list(factors)).scaled(factors)[0]


@cache
def log(step="Discharge at 1C for 20 minutes", **options):
    run = fb.simulate(scaled(TRUTH), step, period=10, accuracy=2e-5, **options)
    noise = np.random.default_rng(run.time.size).normal(0, NOISE, run.time.size)
    return run.time, run.current, run.voltage + noise


def quick_fit(parameters=tuple(TRUTH), cell=CELL, data=None, **settings):
    tests = [{"steps": fb.follow(data or log())}]
    return fb.fit(cell, parameters, tests, **{"starts": 1, "workers": 1} | settings)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    logs = {"warm": log(), "cold": log(soc=0.6, temperature=283.15)}
    for name, columns in (logs | {"fast": log("Discharge at 2C for 10 minutes")}).items():
        header = ["Time [s]", "Current [A]", "Voltage [V]"]
        write_csv(folder / f"{name}.csv", header, np.transpose(columns).tolist())
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


@pytest.fixture(scope="module")
def saved(case):
    folder = case.parent / "out"
    assert main(["fit", str(case), "--workers", "1", "-o", str(folder)]) == 0
    return folder, json.loads((folder / "summary.json").read_text())


def test_the_truth_is_found_and_predicts_a_test_that_was_kept_out(saved):
    _, summary = saved
    for key, factor in TRUTH.items():
        low, high = summary["intervals"][key]
        assert low < factor < high < 1.05 * low
    assert not summary["undetermined"]
    # The RMS of a hundred samples is good to 7%.
    assert summary["rms_error"] == pytest.approx(NOISE, rel=0.2)
    assert summary["kept_out_rms_error"] == pytest.approx(NOISE, rel=0.3)
    assert min(summary["initial_rms_error"], summary["initial_kept_out_rms_error"]) > 10 * NOISE
    assert [test["rows"] for test in summary["tests"]] == [121, 91, 61]


def test_the_fitted_case_and_bpx_give_the_fit_again(saved):
    folder, summary = saved
    for number, test in enumerate(summary["tests"], 1):
        run = fb.read_case(folder / "tests" / f"{number}.toml").run()
        assert run.measurements[0].rms_error == pytest.approx(test["rms_error"], rel=1e-3)
    for cell in (fb.read_case(folder / "fitted.toml").cell, folder / "fitted.bpx.json"):
        run = fb.simulate(cell, fb.follow(log()))
        assert run.measurements[0].rms_error == pytest.approx(
            summary["tests"][0]["rms_error"], 0.01
        )
    assert summary["bpx"]["rms_gap"] < 1e-4


def test_the_report_stands_alone_and_the_summary_keeps_its_first_version(saved):
    folder, summary = saved
    page = (folder / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 2
    assert "&lt;fast&gt;" in page
    sample = json.loads((SAMPLE / "summary.json").read_text())
    assert sample["format_version"] == summary["format_version"]
    assert sample.keys() <= summary.keys()
    for name in ("parameters", "tests", "starts"):
        assert sample[name][0].keys() <= summary[name][0].keys()
    assert sample["factors"] == pytest.approx(summary["factors"], rel=0.01)
    fitted = Keys(fb.read_case(SAMPLE / "fitted.toml").cell, {}, RATE).value(RATE)
    assert fitted == pytest.approx(sample["parameters"][1]["value"])


def test_ranks_share_the_starts_and_find_the_same(saved, case, cli):
    done = cli("fit", case, "--json", "-o", case.parent / "ranks", ranks=2)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["starts"] == saved[1]["starts"]


def test_workers_find_the_same(monkeypatch):
    alone = quick_fit(starts=2)
    monkeypatch.setattr(workers._Pace, "seconds_each", lambda self: 1e3)
    monkeypatch.setattr(workers.Workers, "take", lambda self: time.sleep(0.05))
    assert quick_fit(starts=2, workers=2).starts == alone.starts


def test_two_keys_that_cannot_be_told_apart_are_named():
    energy = "cell.negative.particles.rate_activation_energy"
    given = {"options": {"temperature": 283.15, "soc": 0.6}}
    result = quick_fit([*TRUTH, energy], data=log(soc=0.6, temperature=283.15), **given)
    assert result.undetermined.keys() == {RATE, energy}
    assert f"cannot be told apart from {energy}" in result.undetermined[RATE]
    assert result.intervals[RATE] == pytest.approx((0.01, 100))
    assert result.factors[DIFFUSIVITY] == pytest.approx(3, rel=0.05)


def test_a_key_on_its_bound_or_with_little_effect_is_named():
    weak = "cell.negative.conductivity"
    result = quick_fit([*TRUTH, weak], bounds={DIFFUSIVITY: (0.5, 2.8), weak: (0.5, 2)})
    assert result.factors[DIFFUSIVITY] == pytest.approx(2.8, rel=2e-3)
    assert all(each.bounds[0] <= each.factor <= each.bounds[1] for each in result.parameters)
    assert result.factors[DIFFUSIVITY] <= 2.8
    assert "upper bound" in result.undetermined[DIFFUSIVITY]
    assert "too small" in result.undetermined[weak]


def test_a_radius_beside_an_area_gives_each_its_own_factor():
    keys = [f"cell.positive.particles.{name}" for name in ("radius", "surface_area")]
    result = quick_fit(keys, scaled(TRUTH | {keys[0]: 1.3}))
    assert list(result.factors.values()) == pytest.approx([1 / 1.3, 1.3], rel=0.03)
    kind = result.cell.positive.particles[0]
    assert [kind.radius, kind.surface_area] == pytest.approx([p.value for p in result.parameters])


@pytest.mark.parametrize(
    ("key", "factor", "step"),
    [
        (DIFFUSIVITY, 0.03, "Discharge at 1C until 2.5 V"),
        ("cell.electrolyte.diffusivity", 0.25, "Discharge at 2C for 10 minutes"),
    ],
)
def test_a_start_that_reaches_its_cut_off_long_before_the_data_end_is_fitted(key, factor, step):
    result = quick_fit([key, RATE], scaled(TRUTH | {key: TRUTH.get(key, 1) * factor}), log(step))
    assert result.tests[0].reached[0] < 0.6
    assert result.tests[0].reached[1] == 1
    assert result.factors == pytest.approx({key: 1 / factor, RATE: 1}, rel=0.05)
    assert result.starts[0].trials < 20


def test_a_kept_out_test_that_stops_early_is_a_failure_and_not_a_small_error():
    """The fitted cell meets its first rows, and then cannot give the current that it asks."""
    time, current, voltage = log()
    beyond = {"steps": fb.follow((time, np.where(time > 30, 1e3, current), voltage))}
    tests = [{"steps": fb.follow(log())}, beyond | {"keep_out": True, "name": "hard"}]
    with pytest.warns(fb.ModelWarning, match="hard: the fitted cell fails, after 3.3% of the rows"):
        result = fb.fit(CELL, list(TRUTH), tests, starts=1)
    assert result.kept_out_rms_error > 0.45
    assert [each["failed"] for each in result.summary()["tests"]] == [False, True]
    assert "failed after 3.3% of the rows" in str(result)
    assert "FAILS hard" in str(result)


def test_a_last_row_that_is_logged_twice_is_not_a_row_that_was_missed():
    result = quick_fit(data=tuple(np.append(column, column[-1]) for column in log()))
    assert result.tests[0].reached == (1, 1)
    assert result.intervals[RATE][1] < 1.1 * result.intervals[RATE][0]


def test_trials_that_fail_do_not_end_the_fit_and_never_win(monkeypatch):
    """Those that pass a factor of 2 meet the data exactly for three rows, and then fail."""
    trace, measured = targets.trace, log()[2]

    def failing(cell, *others):
        found = trace(cell, *others)
        if Keys(cell, {}, DIFFUSIVITY).value(DIFFUSIVITY) > 2 * 4e-15:
            found.voltage[:3], found.voltage[3:], found.slopes[3:] = measured[:3], np.nan, np.nan
        return found

    monkeypatch.setattr(targets, "trace", failing)
    with pytest.warns(fb.ModelWarning, match="any further step stops a run short"):
        result = quick_fit([DIFFUSIVITY], scaled({RATE: 0.4}))
    assert result.starts[0].failed
    assert 1.9 < result.factors[DIFFUSIVITY] <= 2


def test_a_spectrum_and_a_log_are_fitted_together():
    layer = "cell.negative.particles.double_layer_capacitance"
    cell, truth = with_double_layer(CELL, 0.2), TRUTH | {layer: 2.0}
    frequency = np.geomspace(0.1, 1e3, 13)
    z = fb.impedance(scaled(truth, cell), frequency, soc=0.5).z
    cables = np.append(frequency, 1e4), np.append(z, z[-1].real + 1e-3j)
    tests = [{"spectrum": cables, "soc": 0.5}, {"steps": fb.follow(log()), "cell": CELL}]
    result = fb.fit(cell, list(truth), tests, starts=1)
    assert result.factors == pytest.approx(truth, rel=0.03)
    assert result.tests[0].relative_errors[1] < 3e-3
    assert any("1 points from 1e+04 Hz up are left out" in note for note in result.notes)


def test_a_signal_keeps_the_best_so_far(case, monkeypatch, tmp_path, capsys):
    trace, calls = targets.trace, iter(range(1000))

    def interrupting(*given):
        if next(calls) == 6:
            os.kill(os.getpid(), signal.SIGTERM)
        return trace(*given)

    monkeypatch.setattr(targets, "trace", interrupting)
    monkeypatch.setattr("fem_battery.output.reports.fit.parts", lambda *_: ())  # it is slow
    assert main(["fit", str(case), "--json", "--workers", "1", "-o", str(tmp_path)]) == 130
    summary = json.loads(capsys.readouterr().out)
    assert summary["statistics"]["interrupted"]
    assert [each["trials"] for each in summary["starts"]] == [3]
    assert summary["rms_error"] < summary["initial_rms_error"] / 2
    assert (tmp_path / "fitted.toml").is_file()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (f'"{DIFFUSIVITY}"', '"cell.positive.particles.difusivity"', "Did you mean 'diffusivity'"),
        (f'"{DIFFUSIVITY}"', '"cell.resistance"', "cell.resistance has no effect"),
        (f'"{DIFFUSIVITY}"', '"cell.thermal.density"', "cell.thermal.density has no effect"),
        ('"Follow warm.csv"', '"Discharge at 1C"', "Test 1: there is no measured voltage"),
        ("warm.csv", "warm.csv without voltage", "warm.csv): there is no measured voltage"),
        ("[0.1, 10]", "[1e-6, 1e-4]", "factors on the initial value"),
        (f"{RATE} =", "cell.area =", "cell.area is not a parameter"),
        ("keep_out", "kept_out", "test 3: unknown key 'kept_out'. Did you mean 'keep_out'"),
        ("soc =", "sock =", "test 2: unknown key 'sock'"),
        ("soc = 0.6", "termination = '3 V'", "a fit cannot take termination"),
        ("[fit", "[fitt", "Did you mean 'fit'"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_run(case, old, new, words, monkeypatch, capsys):
    for name in ("simulate", "trace"):
        monkeypatch.setattr(targets, name, None)
    (bad := case.with_name("bad.toml")).write_text(CASE.replace(old, new))
    assert main(["fit", str(bad), "-o", str(case.parent / "bad")]) == 2
    assert words in capsys.readouterr().err


def test_a_key_that_only_a_run_shows_to_be_idle_is_refused():
    with pytest.raises(fb.InputError, match=r"cell\.capacity has no effect on the voltage"):
        quick_fit(["cell.capacity"])


def test_what_bpx_cannot_hold_is_said_and_measured(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_battery.output.reports.fit.parts", lambda *_: ())
    porosity = fb.Layers([0.12, 0.25])
    result = quick_fit([RATE], replace(CELL, negative=replace(CELL.negative, porosity=porosity)))
    with pytest.warns(fb.ModelWarning) as said:
        result.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "graded, so averages" in str(said[0].message)
    assert summary["bpx"]["rms_gap"] > 1e-3
    assert fb.read_case(tmp_path / "fitted.toml").cell.negative.porosity == porosity
