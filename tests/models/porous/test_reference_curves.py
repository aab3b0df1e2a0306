"""At default settings, the P2D model meets converged curves from another code."""

from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb

REFERENCE = Path(__file__).parents[2] / "data" / "reference"

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


def compare(cell, name, rate, **options):
    """Check the voltage against the product's stated accuracy, and return both sides."""
    reference = np.loadtxt(REFERENCE / f"{name}.csv", delimiter=",", skiprows=1).T
    step = f"Discharge at {rate} for {reference[0, -1]} s"
    solution = fb.simulate(cell, step, min_voltage=1, **options)
    error = np.interp(reference[0], solution.time, solution.voltage) - reference[1]
    assert np.sqrt(np.mean(error**2)) < 0.25e-3
    assert np.abs(error).max() < 2e-3
    assert solution.lithium_drift < 1e-10
    return solution, reference


@pytest.mark.parametrize(("name", "rate"), [("kokam_slow", "0.13 A"), ("kokam_fast", "1.3 A")])
def test_kokam_curves_are_met(name, rate):
    compare("kokam", name, rate)


@pytest.mark.parametrize(
    ("file", "name", "rate", "cut_off_time"),
    [
        ("nmc_pouch_v0", "nmc_pouch_1C", "1C", 3735),
        ("lfp_18650", "lfp_18650_1C", "1C", 3579),
        ("chen2020", "chen2020_0.5C", "0.5C", 7299),
    ],
)
def test_bpx_curves_and_cut_off_times_are_met(data, file, name, rate, cut_off_time):
    cell = fb.load_cell(data / "bpx" / f"{file}.json")
    compare(cell, name, rate)
    # The reference times are given to the second.
    assert fb.simulate(cell, f"Discharge at {rate}").time[-1] == pytest.approx(cut_off_time, abs=1)


def test_lumped_thermal_curve_is_met(data):
    cell = data / "bpx" / "nmc_pouch_v1.json"
    solution, (time, _, temperature) = compare(cell, "nmc_pouch_2C_lumped", "2C", thermal="lumped")
    assert np.interp(time, solution.time, solution["Temperature [K]"]) == pytest.approx(
        temperature, abs=0.05
    )


def test_the_heat_of_each_source_is_met(data):
    time, _, _, *heats = np.loadtxt(REFERENCE / "heat_sources.csv", delimiter=",", skiprows=1).T
    cell, step = data / "bpx" / "nmc_pouch_v0.json", "Discharge at 2C for 1740 s"
    solution = fb.simulate(cell, step, soc=1, temperature=298.15, period=20)
    assert solution.time == pytest.approx(time)
    for name, heat in zip(("Ohmic", "Reaction", "Entropic"), heats, strict=True):
        assert solution[f"{name} heat [W]"] == pytest.approx(heat, rel=2e-3)
    assert solution["Total heating [W]"] == pytest.approx(sum(heats), rel=2e-3)


def test_the_anode_potential_of_a_cold_charge_is_met(data):
    time, step, _, anode = np.loadtxt(REFERENCE / "plating_none.csv", delimiter=",", skiprows=1).T
    cell, steps = data / "bpx" / "nmc_pouch_v0.json", ["Charge at 2C for 600 s", "Rest for 1 hour"]
    solution = fb.simulate(cell, steps, soc=0.1, temperature=273.15, period=10)
    for number in (1, 2):
        ours, theirs = solution["Step"] == number, step == number
        found = np.interp(time[theirs], solution.time[ours], solution["Anode potential [V]"][ours])
        assert found == pytest.approx(anode[theirs], abs=0.5e-3)


@pytest.mark.parametrize(
    ("current", "seconds", "last_voltage", "recharge"),
    [(0.13, 4000, 3.4569, 3506.4), (1.3, 400, 2.381, 119.8)],
)
def test_the_papers_two_runs_reach_their_converged_figures(
    current, seconds, last_voltage, recharge
):
    """The slow recharge is PyBaMM's without its safeguards at y = 1; see docs/validation.md."""
    steps = [f"Discharge at {current} A for {seconds} s", f"Charge at {current} A until 4.2 V"]
    solution = fb.simulate("kokam", steps, min_voltage=1)
    assert solution.voltage[solution["Step"] == 1][-1] == pytest.approx(last_voltage, abs=5e-3)
    assert solution.steps[1].duration == pytest.approx(recharge, abs=1)
    assert solution.ranges["Negative surface stoichiometry"][1] > 0.999
    assert solution.lithium_drift < 1e-10


@pytest.mark.parametrize(
    ("name", "pybamms_error"),
    [("Co20", 16.1), ("Co2", 12.3), ("1C", 13.3), ("2C", 24.6), ("DriveCycle", 19.1)],
)
def test_errors_against_measurements_are_pybamms(data, name, pybamms_error):
    step = f'Follow "{data / "measured" / f"NMC_25degC_{name}.csv"}" with discharge negative'
    coarse = fb.Resolution(elements=(2, 1, 2), radial_elements=4)
    solution = fb.simulate(data / "bpx/nmc_pouch_v0.json", step, max_voltage=5, resolution=coarse)
    assert 1e3 * solution.measurements[0].rms_error == pytest.approx(pybamms_error, abs=1)


def test_a_real_cell_runs_with_an_electrode_from_a_lattice(data, cli, tmp_path):
    cell, step = data / "bpx/nmc_pouch_v0.json", "Discharge at 1C until 2.7 V"
    done = cli("simulate", cell, "--positive", "meshes/fcc.toml", "--step", step, "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "capacity [A.h]" in done.stdout
    solution = fb.load_solution(tmp_path)
    assert solution.voltage[-1] == pytest.approx(2.7, abs=1e-9)
    assert solution.lithium_drift < 1e-10
