"""Steps end when and where they should, and profiles are followed exactly."""

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.protocol.steps import Limit, Samples, Step
from fem_battery.stepping.bdf import BDF, RESTARTED


def profile(time, values, *limits, unit="A"):
    return Step(
        "profile", unit, Samples(np.array(time, float), np.array(values, float)), None, limits
    )


def test_events_are_located_and_each_kind_of_load_is_held():
    steps = ["Discharge at 1 W until 3.7 V", "Charge at 1C until 4.1 V", "Hold at 4.1 V until C/10"]
    solution = fb.simulate("kokam", steps)
    assert [step.ended_by for step in solution.steps] == ["voltage", "voltage", "current"]
    power, charge, hold = (solution["Step"] == number for number in (1, 2, 3))
    # The product of two interpolants is as accurate as the time steps; the rest is linear.
    assert (solution.current * solution.voltage)[power] == pytest.approx(1, rel=2e-4)
    assert solution.current[charge] == pytest.approx(-0.15625, rel=1e-12)
    assert solution.voltage[hold] == pytest.approx(4.1, abs=1e-12)
    assert solution.voltage[power][-1] == pytest.approx(3.7, abs=1e-9)
    assert solution.current[-1] == pytest.approx(-0.015625, rel=1e-9)


def test_a_cut_off_ends_the_step_and_the_protocol_goes_on():
    solution = fb.simulate("kokam", ["Discharge at 2C for 5 hours", "Charge at 1C for 5 hours"])
    assert [step.ended_by for step in solution.steps] == ["lower cut-off", "upper cut-off"]


@pytest.mark.parametrize(
    "step",
    [
        "Discharge at 1C until 4.3 V",
        "Hold at 4.15 V until 1C",
        "Discharge at 500 W",
        "Hold at 4.4 V for 1 s",
    ],
)
def test_a_step_whose_end_already_holds_is_skipped_and_changes_nothing(step):
    solution = fb.simulate("kokam", [step, "Rest for 10 s"])
    assert (solution.steps[0].ended_by, solution.steps[0].duration) == ("skipped", 0)
    assert "skipped" in solution.notes[0]
    assert np.ptp(solution.voltage) < 1e-9


def test_the_period_sets_the_rows_and_not_the_time_steps():
    steps = ["Discharge at 1C for 95 s", "Rest for 30 s"]
    sparse, dense = (fb.simulate("kokam", steps, period=period) for period in (30, 0.5))
    assert sparse.time.tolist() == [0, 30, 60, 90, 95, 95, 125]
    assert sparse.statistics["time_steps"] == dense.statistics["time_steps"]
    assert sparse.voltage[:4].tolist() == dense.voltage[[0, 60, 120, 180]].tolist()


def test_default_rows_are_close_enough_to_join_with_lines():
    default, dense = (fb.simulate("kokam", "Discharge at 1C", period=p) for p in (None, 1))
    assert np.interp(dense.time, default.time, default.voltage) == pytest.approx(
        dense.voltage, abs=1e-4
    )


@pytest.mark.parametrize(
    "steps",
    [
        ["Rest for 100 hours", "Discharge at 0.5 A for 10 s", "Rest for 1 hour"],
        [profile([0, 36e4, 36e4, 360010, 360010, 37e4], [0, 0, 0.5, 0.5, 0, 0])],
        [profile([0, 36e4, 360000.001, 360010, 360010.001, 37e4], [0, 0, 0.5, 0.5, 0, 0])],
    ],
    ids=["steps", "jumps", "ramps"],
)
def test_a_pulse_after_a_long_rest_moves_exactly_its_charge(steps):
    solution = fb.simulate("kokam", steps)
    # Near 4e5 s, times are rounded to 6e-11 s, which is 6e-8 of a ramp.
    assert 3600 * solution["Discharge capacity [A.h]"][-1] == pytest.approx(5, rel=1e-6)
    assert solution.lithium_drift < 1e-10


def test_samples_a_millisecond_apart_do_not_stall_a_profile():
    random = np.random.default_rng(0)
    time = np.cumsum([0, *np.tile([1e-3, 1e-3, 1.0], 100)])
    current = random.uniform(-0.2, 0.4, time.size)
    solution = fb.simulate("kokam", profile(time, current), soc=0.6)
    # Rounding only, though it is stretched each time that the step grows from 1 ms to 1 s.
    assert 3600 * solution.steps[0].charge == pytest.approx(np.trapezoid(current, time), rel=1e-7)
    assert np.interp(time, solution.time, solution.current) == pytest.approx(current, abs=1e-9)
    assert solution.statistics["time_steps"] < 20 * time.size


def test_stepping_through_corners_agrees_with_starting_again_at_each():
    time, current = np.arange(0, 60.0, 5), 0.6 * np.sin(np.arange(12) ** 2)
    whole = fb.simulate("kokam", profile(time, current), soc=0.6, period=5)
    pieces = [profile([0, 5], current[i : i + 2]) for i in range(11)]
    fine = fb.Resolution(tolerance=1e-7)
    apart = fb.simulate("kokam", pieces, soc=0.6, period=5, resolution=fine)
    assert whole.voltage[1:] == pytest.approx(apart.voltage[1::2], abs=2e-4)  # twice the tolerance


@pytest.mark.parametrize(("mean", "limit"), [(0.2, 3.6), (-0.1, 4.05)])
def test_a_voltage_limit_stops_a_profile_whose_current_changes_sign(mean, limit):
    time = np.arange(0, 4000.0, 20)
    current = mean + 0.3 * np.sin(time / 30)
    solution = fb.simulate("kokam", profile(time, current, Limit(limit, "V")), soc=0.6)
    assert solution.current.min() < 0 < solution.current.max()
    assert solution.steps[0].ended_by == "voltage"
    assert solution.voltage[-1] == pytest.approx(limit, abs=1e-9)
    assert (np.sign(mean) * (solution.voltage[:-1] - limit) > 0).all()


def test_the_upper_cut_off_waits_for_a_charging_current():
    solution = fb.simulate("kokam", profile([0, 10, 20], [0.01, 0.01, -0.01]), max_voltage=4.0)
    assert solution.steps[0].ended_by == "upper cut-off"
    assert solution.time[-1] == pytest.approx(15, abs=1e-6)


def test_profiles_are_few_and_keep_each_steps_end():
    solution = fb.simulate("kokam", ["Discharge at 5C for 100 s", "Rest for 2 hours"], repeat=3)
    assert len(solution.profiles.time) <= 48
    assert {step.start + step.duration for step in solution.steps} <= set(solution.profiles.time)


def test_a_current_that_changes_sign_within_a_time_step_has_met_its_limit():
    steps = ["Discharge at 5C for 300 s", "Hold at 3.8 V until C/5000"]
    default, fine = (
        fb.simulate("kokam", steps, resolution=fb.Resolution(tolerance=each))
        for each in (1e-4, 1e-7)
    )
    assert (default.current[default["Step"] == 2] < 0).all()
    assert default.steps[1].duration < 100  # the current's second fall takes hours
    assert default.steps[1].duration == pytest.approx(fine.steps[1].duration, rel=0.01)


@pytest.mark.parametrize(("at", "after"), [(0.3, 0.1 + 0.2), (1000, 1000 + 1e-10), (0, 1e-300)])
def test_samples_that_only_rounding_parts_make_a_jump(at, after):
    near, exact = (
        fb.simulate("kokam", profile([0, at, t, at + 10], [0.1, 0.1, -0.2, -0.2]), soc=0.6)
        for t in (after, at)
    )
    assert near.voltage[-1] == pytest.approx(exact.voltage[-1], abs=1e-4)  # the tolerance
    assert near.steps[0].charge == pytest.approx(exact.steps[0].charge, rel=1e-9)


def test_a_period_too_short_to_count_is_refused():
    with pytest.raises(fb.InputError, match="period is"):
        fb.simulate("kokam", "Rest for 1 s", period=1e-320)


def test_a_step_far_shorter_than_the_period_still_has_a_row_at_its_end():
    solution = fb.simulate("kokam", "Discharge at 1C for 1 ms", period=1e7)
    assert solution.time.tolist() == [0, 1e-3]


def test_a_ramp_keeps_its_charge_when_the_stepper_has_to_start_again(monkeypatch):
    advance, restarts = BDF.advance, []

    def troubled(stepper, stop):
        if stepper.state.steps == 10 and not restarts:
            restarts.append(stepper.restart())
            return RESTARTED
        return advance(stepper, stop)

    monkeypatch.setattr(BDF, "advance", troubled)
    solution = fb.simulate("kokam", profile([0, 1000], [0, 0.2]), time_loop="snes")
    assert restarts == [True]
    assert 3600 * solution.steps[0].charge == pytest.approx(100, rel=1e-10)  # rounding
