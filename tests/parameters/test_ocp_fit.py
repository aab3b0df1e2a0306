"""Fits of the paper's form to open-circuit potentials."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT

THERMAL = GAS_CONSTANT * 298.15 / FARADAY
EVERYWHERE = np.linspace(0, 1, 100_003)[1:-1]
TABLES = [f"{name}_ocp_Ecker2015" for name in ("graphite", "nco")]
TABLES += [f"{name}_LGM50_ocp_Chen2020" for name in ("graphite", "nmc")]


def known(y):
    steps = 0.2 / (1 + np.exp(30 * (y - 0.3))) + 0.08 / (1 + np.exp(18 * (y - 0.7)))
    return THERMAL * np.log((1 - y) / y) + 3.9 - 0.3 * y + steps


@pytest.mark.parametrize("name", TABLES)
def test_measured_tables_are_fitted_to_3_mv_with_no_wiggle(data, name):
    path = data / "measured" / f"{name}.csv"
    fit, (y, volts) = fb.fit_ocp(path), np.loadtxt(path, delimiter=",").T
    inside = (y >= 0.05) & (y <= 0.95)
    errors = fit(y[inside]) - volts[inside]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(fit.rms_error)
    print(f"\n{name}: {1e3 * fit.rms_error:.2f} mV RMS")
    assert fit.rms_error < 3e-3
    assert (np.diff(fit(EVERYWHERE)) < 0).all()
    # Between two points it keeps to a shape-preserving curve as well as it does at the points,
    # give or take 1 mV and a twentieth of the fall between them.
    between = np.linspace(y[inside][0], y[inside][-1], 5000)[1:]
    fall = np.abs(np.diff(volts))[np.searchsorted(y, between) - 1]
    strays = np.abs(fit(between) - PchipInterpolator(y, volts)(between))
    assert (strays < fit.max_error + 1e-3 + fall / 20).all()


def test_a_curve_of_the_same_form_is_recovered_with_its_logarithmic_ends():
    y = np.linspace(0.01, 0.99, 120)
    fit = fb.fit_ocp(fb.Table(y, known(y)), tolerance=1e-4)
    assert fit.sigmoids <= 3
    ends = np.array([1e-9, 1e-4, 0.5, 1 - 1e-4, 1 - 1e-9])
    assert fit(ends) == pytest.approx(known(ends), abs=5e-4)  # a few times the tolerance
    assert (
        fb.fit_ocp(fb.Table(y[::-1], known(y[::-1])), tolerance=1e-4).expression == fit.expression
    )


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@settings(max_examples=6)
@given(st.integers(5, 700), st.sampled_from([0, 1e-3, 0.03]), st.integers(0, 2**32))
def test_any_falling_table_gives_a_falling_fit(count, noise, seed):
    random = np.random.default_rng(seed)
    y = np.sort(random.uniform(*np.sort(random.uniform(0, 1, 2) * [0.4, -0.4] + [0, 1]), count))
    volts = 4 - np.cumsum(random.exponential(size=count) ** 3) / (6 * count) - 0.2 * y
    fit = fb.fit_ocp(fb.Table(y, volts + noise * random.standard_normal(count)))
    assert (np.diff(fit(EVERYWHERE)) < 0).all()
    assert fit.rms_error < np.std(volts)


def test_a_fit_runs_in_a_cell_with_either_kinetics():
    kokam = fb.load_cell("kokam")
    (particles,) = kokam.negative.particles
    y = np.linspace(0.002, 0.998, 150)
    fit = fb.fit_ocp(fb.Table(y, particles.material.open_circuit_potential(y)))
    fitted = replace(particles, material=replace(particles.material, ocp=fit.expression))
    cell = replace(kokam, negative=replace(kokam.negative, particles=[fitted]))
    step = "Discharge at 1C for 50 minutes"
    usual = fb.simulate(kokam, step, period=60).voltage
    for kinetics in ("standard", "bounded"):
        solution = fb.simulate(cell, [step, "Discharge at 1C"], period=60, kinetics=kinetics)
        assert solution.voltage[: usual.size] == pytest.approx(usual, abs=fit.max_error)
        assert solution.steps[-1].ended_by == "lower cut-off"


def test_command_prints_a_formula_for_a_case_file_and_draws_it(cli, tmp_path):
    y = np.linspace(0.98, 0.02, 40)
    rows = [f"{a:.5f};{1e3 * b:.2f}".replace(".", ",") for a, b in zip(y, known(y), strict=True)]
    (table := tmp_path / "ocp.csv").write_text("\r\n".join(["x;U [mV]", *rows]), encoding="utf-16")
    result = json.loads(cli("fit-ocp", table, "--json", "--plot", tmp_path / "fit.png").stdout)
    assert result["rms_error"] < 1e-3
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert tomllib.loads(cli("fit-ocp", table).stdout) == {"ocp": result["expression"]}


def test_labelled_columns_are_found_among_others(tmp_path):
    rows = [f"{i},{4 - i / 10},{10 * i}" for i in range(1, 10)]
    (tmp_path / "ocp.csv").write_text("\n".join(["Point,OCP [V],Stoichiometry [%]", *rows]))
    assert fb.fit_ocp(tmp_path / "ocp.csv")(0.45) == pytest.approx(3.55, abs=2e-3)  # two tolerances


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,4\n0.5,3.8\n0.5,3.7\n1,3", "a fit needs 5"),
        ("\n".join(f"{i / 10},{3 + i / 10}" for i in range(11)), "use 1 minus it"),
        ("\n".join(f"{10 * i},{4 - i / 10}" for i in range(11)), r"stoichiometry \(0 to 1\)"),
    ],
)
def test_tables_that_cannot_be_fitted_are_explained(tmp_path, text, message):
    (tmp_path / "ocp.csv").write_text(text)
    with pytest.raises(fb.InputError, match=message):
        fb.fit_ocp(tmp_path / "ocp.csv")
