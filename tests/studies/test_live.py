"""A cell that a controller advances a step at a time does what a protocol would make it do."""

import numpy as np
import pytest
from small_models import MODELS

import fem_battery as fb
from fem_battery.protocol.steps import Samples, Step

SAME = 0.01e-3  # V


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@pytest.mark.parametrize("model", MODELS)
def test_each_step_ends_where_the_protocols_does(model):
    built = fb.Simulation("lgm50", soc=0.6, **MODELS[model])
    live = built.start()
    ends = [live.step(2, current=5)["Voltage [V]"], live.step(1, resistance=2)["Voltage [V]"]]
    run = built.run(["Discharge at 5 A for 2 s", "Discharge at 2 Ohm for 1 s"])
    assert ends == pytest.approx([run.voltage[run["Step"] == n][-1] for n in (1, 2)], abs=SAME)


@pytest.mark.parametrize("ramp", [False, True])
def test_a_changing_current_is_a_profile_of_jumps_or_of_ramps(ramp):
    built = fb.Simulation("kokam", soc=0.6, period=1, **MODELS["p2d"])
    live, currents = built.start(), np.random.default_rng(0).uniform(-0.3, 0.5, 200)
    assert live.outputs["Time [s]"] == 0 and abs(live.outputs["Current [A]"]) < 1e-12
    volts = [live.step(1, current=each, ramp=ramp)["Voltage [V]"] for each in currents]
    if ramp:
        samples = Samples(np.arange(201.0), np.append(0, currents))
    else:
        samples = Samples(np.repeat(np.arange(201.0), 2)[1:-1], np.repeat(currents, 2))
    run, kept = built.run(Step("profile", "A", samples)), live.solution()
    assert volts == pytest.approx(run.voltage[run.time.searchsorted(np.arange(1, 201))], abs=SAME)
    assert kept.time.tolist() == run.time.tolist()
    assert kept.voltage == pytest.approx(run.voltage, abs=SAME)
    charge = np.trapezoid(samples.values, samples.time) / 3600
    assert live.outputs["Discharge capacity [A.h]"] == pytest.approx(charge, rel=1e-8)


def test_each_load_is_held_and_the_results_can_be_had_at_any_time_and_gone_on_from():
    built = fb.Simulation("kokam", soc=0.5)
    live = built.start(like="Charge at 3C")
    assert live.step(5, voltage=3.9)["Voltage [V]"] == pytest.approx(3.9, abs=1e-6)
    assert live.step(5, anode_potential=0.05)["Anode potential [V]"] == pytest.approx(
        0.05, abs=1e-6
    )
    early = live.solution()
    now = live.step(5, power=1, ambient=310)
    assert now["Current [A]"] * now["Voltage [V]"] == pytest.approx(1, rel=2e-4)  # the tolerance
    assert (now["Temperature [K]"], now["Time [s]"]) == pytest.approx((310, 15))
    assert 0 < live.solution().voltage_error < 1e-3

    other = built.start(starting_solution=early)
    assert other.outputs["Time [s]"] == 10
    assert other.step(5, power=1, ambient=310) == pytest.approx(now, rel=1e-3)


def test_a_cut_off_ends_a_step_early_with_one_warning_and_the_cell_goes_on():
    live = fb.Simulation("kokam", soc=0.1).start()
    with pytest.warns(fb.ModelWarning, match="ended early") as warned:
        assert live.step(3600, current=0.3)["Voltage [V]"] == pytest.approx(2.5, abs=1e-6)
        assert live.ended_by == "lower cut-off"
        stopped = live.step(1, current=0.4)["Time [s]"]
    assert len(warned) == 1 and live.ended_by == "skipped"
    assert live.step(10, current=-0.1)["Time [s]"] == pytest.approx(stopped + 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duration": 1}, "it has 0"),
        ({"duration": 1, "current": 1, "power": 1}, "it has 2"),
        ({"duration": 0, "current": 1}, "duration"),
        ({"duration": 1, "current": np.nan}, "current"),
        ({"duration": 1, "current": 1, "ambient": 25}, "kelvin"),
        ({"duration": 1, "resistance": 1, "ramp": True}, "ramp is for"),
    ],
)
def test_a_bad_step_is_refused_and_changes_nothing(arguments, message):
    live = fb.Simulation("kokam", **MODELS["p2d"]).start()
    with pytest.raises(fb.InputError, match=message):
        live.step(**arguments)
    assert live.step(1, current=0.1)["Time [s]"] == 1
