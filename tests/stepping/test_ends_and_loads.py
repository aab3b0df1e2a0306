"""Every model meets each kind of end and holds each kind of load, to 1e-6."""

from pathlib import Path

import numpy as np
import pytest
from small_models import MODELS

import fem_battery as fb
from fem_battery.protocol.steps import Samples, Step

SAMPLES = Path(__file__).parents[1] / "data"
MET = 1e-6
CHARGE, ANODE = "Discharge capacity [A.h]", "Anode potential [V]"


pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


def during(solution, step, name):
    return solution[name][solution["Step"] == step]


def profile(time, values, unit="A", **settings):
    return Step("profile", unit, Samples(np.array(time, float), np.array(values)), **settings)


@pytest.mark.parametrize("model", MODELS)
def test_ends_on_soc_charge_and_temperature_under_a_resistor_and_a_voltage_profile(model):
    steps = [
        "Discharge at 0.5 Ohm until 49.5% SOC",
        "Charge at 1C until 5 mAh",
        "Rest at 60 oC until 26 oC",
        profile([0, 2, 4], [3.75, 3.8, 3.78], "V"),
    ]
    run = fb.simulate("lgm50", steps, soc=0.5, thermal="lumped", **MODELS[model])
    assert [step.ended_by for step in run.steps] == ["SOC", "charge", "temperature", "time"]
    ohms = during(run, 1, "Voltage [V]") / during(run, 1, "Current [A]")
    assert ohms == pytest.approx(0.5, rel=MET)
    assert during(run, 1, "SOC")[-1] == pytest.approx(0.495, abs=MET)
    assert run.steps[1].duration == pytest.approx(0.005 * 3600 / 5, rel=MET)  # at 5 A
    assert during(run, 4, "Temperature [K]")[0] == pytest.approx(299.15, abs=MET)
    wanted = np.interp(
        during(run, 4, "Time [s]") - run.steps[3].start, [0, 2, 4], [3.75, 3.8, 3.78]
    )
    assert during(run, 4, "Voltage [V]") == pytest.approx(wanted, abs=MET)


@pytest.mark.parametrize("model", MODELS)
def test_a_charge_ends_on_the_anode_potential_and_then_holds_it(model):
    steps = "Charge at 1C until anode potential < 0.03 V", "Hold anode potential at 0.03 V for 20 s"
    run = fb.simulate("lgm50", steps, soc=0.3, **MODELS[model])
    assert [step.ended_by for step in run.steps] == ["anode potential", "time"]
    assert during(run, 1, ANODE)[-1] == pytest.approx(0.03, abs=MET)
    assert during(run, 2, ANODE) == pytest.approx(0.03, abs=MET)
    held = during(run, 2, "Current [A]")
    assert held[0] == pytest.approx(-5, rel=1e-3) and held[0] < held[-1] < 0


@pytest.mark.parametrize("model", MODELS)
def test_a_load_that_holds_at_the_cut_off_never_passes_it_and_takes_up_again(model):
    demand = profile([0, 4, 8], [0.0, -15, 0], holds=True)
    run = fb.simulate("lgm50", demand, soc=0.5, max_voltage=3.9, **MODELS[model])
    wanted, held = np.interp(run.time, [0, 4, 8], [0, -15, 0]), run.voltage > 3.9 - MET
    assert run.time[-1] == 8 and held.any() and not held[-1]
    assert run.voltage.max() < 3.9 + MET
    # Letting go of the cut-off is a jump, which moves the voltage by the time steps' error.
    assert run.current[~held] == pytest.approx(wanted[~held], abs=15 * MET)
    assert (run.current - wanted).max() > 1


@pytest.mark.parametrize("model", MODELS)
def test_an_isothermal_cell_takes_a_steps_temperature_for_that_step_alone(model):
    steps = ["Discharge at 1C for 2 s at 0 oC", "Rest for 1 ms"]
    run = fb.simulate("lgm50", steps, soc=0.5, **MODELS[model])
    cold = fb.simulate("lgm50", steps[0][:-8], soc=0.5, temperature=273.15, **MODELS[model])
    assert during(run, 1, "Temperature [K]") == pytest.approx(273.15, abs=MET)
    assert during(run, 2, "Temperature [K]") == pytest.approx(298.15, abs=MET)
    assert during(run, 1, "Voltage [V]")[-1] == pytest.approx(cold.voltage[-1], abs=1e-5)


def test_a_lumped_cell_at_rest_warms_to_a_steps_temperature_by_newtons_law():
    cell, fine = fb.load_cell("lgm50"), fb.Resolution(tolerance=1e-8)
    run = fb.simulate(cell, "Rest at 45 oC until 40 oC", thermal="lumped", resolution=fine)
    capacity, cooling = cell.heat_balance()
    assert run.time[-1] == pytest.approx(capacity / cooling * np.log(20 / 5), rel=1e-5)


def test_a_hot_cell_skips_a_load_that_is_to_stop_at_a_lower_temperature():
    run = fb.simulate("lgm50", "Discharge at 2C until 40 oC", thermal="lumped", temperature=320)
    assert run.steps[0].ended_by == "skipped"


def test_a_limit_on_an_isothermal_cells_temperature_gets_a_warning():
    with pytest.warns(fb.ModelWarning, match="Set thermal to 'lumped'"):
        fb.simulate("kokam", "Discharge at 1C for 1 s or until 40 oC")


def test_a_step_that_never_meets_its_end_gets_a_warning():
    with pytest.warns(fb.ModelWarning, match="Step 2 .* never reached its end"):
        run = fb.simulate("kokam", ["Rest for 1 s", "Hold at 3.7 V until 90% SOC"], soc=0.5)
    assert run.steps[1].duration == 1e8 and "never reached" in run.notes[0]


def test_holding_at_the_cut_off_is_a_constant_current_and_then_a_constant_voltage():
    options = {"soc": 0.3, "resolution": fb.Resolution(tolerance=1e-6)}
    one = fb.simulate("kokam", "Charge at 2C holding at cut-offs until C/20", **options)
    two = fb.simulate("kokam", ["Charge at 2C", "Hold at 4.2 V until C/20"], **options)
    assert one.time[-1] == pytest.approx(two.time[-1], rel=1e-4)  # of other time steps
    assert one[CHARGE][-1] == pytest.approx(two[CHARGE][-1], rel=1e-5)


def test_a_file_that_is_too_short_names_repeatedly_which_fills_the_time():
    with pytest.warns(fb.ModelWarning, match="stops after 60 s.*'repeatedly'"):
        once = fb.simulate("kokam", f"Follow {SAMPLES / 'short_cycle.csv'} for 30 minutes")
    assert once.time[-1] == 60 and "'repeatedly'" in once.notes[1]
    run = fb.simulate("kokam", f"Follow {SAMPLES / 'short_cycle.csv'} repeatedly for 30 minutes")
    assert run.time[-1] == 1800
    assert run.current == pytest.approx(0.3 - abs(run.time % 60 - 30) / 150, abs=1e-9)
    assert run[CHARGE][-1] == pytest.approx(0.1, rel=1e-9)


def test_a_profile_whose_ends_differ_jumps_at_each_of_thousands_of_laps():
    saw = profile([0, 0.1, 0.3], [0.0, 0.2, 0.1], repeats=True, duration=330.0)
    run = fb.simulate("kokam", saw, period=100)
    assert 3600 * run[CHARGE][-1] == pytest.approx(1100 * (0.01 + 0.03), rel=1e-8)


def test_a_file_that_meets_a_cut_off_can_hold_there_and_go_on():
    step = f"Follow {SAMPLES / 'over_cutoff.csv'}"
    ended = fb.simulate("kokam", step, soc=0.8)
    assert ended.time[-1] == pytest.approx(927, abs=1) and "holding at cut-offs" in ended.notes[1]
    run = fb.simulate("kokam", f"{step} holding at cut-offs", soc=0.8)
    assert (run.time[-1], run.steps[0].ended_by) == (7200, "time")
    assert run.voltage[(run.time > 928) & (run.time < 3600)] == pytest.approx(4.2, abs=MET)
    assert run.current[run.time > 3600] == pytest.approx(0.1, rel=MET)


def test_a_charge_that_has_to_discharge_the_cell_to_hold_its_cut_off_gets_a_warning():
    with pytest.warns(fb.ModelWarning, match="discharged the cell to hold it at the upper"):
        fb.simulate("kokam", "Charge at 1C for 10 s holding at cut-offs", max_voltage=4.1)


def test_a_steps_own_period_is_for_that_step_alone():
    steps = ["Discharge at 1C for 10 s (4 second period)", "Rest for 10 s"]
    assert fb.simulate("kokam", steps, period=5).time.tolist() == [0, 4, 8, 10, 10, 15, 20]


@pytest.mark.parametrize("step", ["Discharge at 1C until 2 V", "Hold at 4.4 V for 1 s"])
def test_a_cut_off_that_overrides_a_steps_voltage_gets_a_warning(step):
    with pytest.warns(fb.ModelWarning, match="cut-off of .* short of its .* set m.._voltage"):
        assert "short of its" in fb.simulate("kokam", step).notes[-1]


@pytest.mark.filterwarnings("error")
def test_a_step_that_ends_at_the_cut_off_itself_gets_no_warning():
    assert not fb.simulate("kokam", ["Discharge at 1C until 2.5 V", "Charge at C/10"]).notes
    fb.simulate("kokam", ["Charge at C/10 for 9 h holding at cut-offs", "Discharge at 1C"])
