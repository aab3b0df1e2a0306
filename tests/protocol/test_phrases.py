import math
import warnings
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_battery import InputError, ModelWarning, parse_step
from fem_battery.protocol.steps import ANODE, Limit

SAMPLES = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("text", "unit", "load", "duration", "limits"),
    [
        ("Discharge at 1C until 2.5 V", "C", 1, None, [(2.5, "V", -1)]),
        ("Charge at 1.3 A for 400 seconds or until 4.2 V", "A", -1.3, 400, [(4.2, "V", 1)]),
        ("Discharge at 5 W for 1 hour", "W", 5, 3600, []),
        ("Hold at 4.2 V until C/50", "V", 4.2, None, [(0.02, "C", -1)]),
        ("Rest for 10 minutes", "A", 0, 600, []),
        ("Rest for 2 h or until 3.5 V", "A", 0, 7200, [(3.5, "V", 0)]),
        ("Discharge at C/20", "C", 0.05, None, []),
        ("  charge  AT 250mA until < 3V.", "A", -0.25, None, [(3, "V", -1)]),
        (
            "Discharge at 500 mW until 3 V or 2 A or 1 day",
            "W",
            0.5,
            86400,
            [(3, "V", -1), (2, "A", 0)],
        ),
        ("Hold at 3 V until > 1 A, or for 90 s", "V", 3, 90, [(1, "A", 1)]),
        ("Charge at 4.1 V until 500 mA", "V", 4.1, None, [(0.5, "A", -1)]),
        ("Charge at 1C until 80% SOC", "C", -1, None, [(0.8, "SOC", 1)]),
        ("Discharge at 20 Ohm until SOC < 0.25", "Ohm", 20, None, [(0.25, "SOC", -1)]),
        ("Discharge at 500 mΩ until 500 mAh", "Ohm", 0.5, None, [(0.5, "Ah", 1)]),
        ("Charge at 1 A until 0.5 Ah or 40 oC", "A", -1, None, [(0.5, "Ah", 1), (313.15, "K", 1)]),
        ("Rest until 300 K", "A", 0, None, [(300, "K", 0)]),
        ("Charge at 3C until anode potential < 0 V", "C", -3, None, [(0, ANODE, -1)]),
        ("Charge at 3C until anode potential 20 mV", "C", -3, None, [(0.02, ANODE, -1)]),
        ("Hold anode potential at 0.02 V until C/5", ANODE, 0.02, None, [(0.2, "C", -1)]),
        ("Charge at 1C holding at cut-offs until C/20", "C", -1, None, [(0.05, "C", -1)]),
    ],
)
def test_phrases_mean_what_they_say(text, unit, load, duration, limits):
    step = parse_step(text)
    assert (step.unit, step.load, step.duration) == (unit, load, duration)
    assert step.limits == tuple(Limit(*each) for each in limits)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Dischrage at 1C", "Did you mean 'Discharge'"),
        ("Rest", "never end"),
        ("Hold at 4.2 V", "never end"),
        ("Discharge at 0 A", "never end"),
        ("Discharge at -1 A", "negative"),
        ("Discharge at 1,5 A", "decimals with a point"),
        ("Discharge at C/0", "cannot read"),
        ("Discharge at 1e999 A", "cannot read"),
        ("Discharge at 1 MW", "the units are"),
        ("Discharge at 2 MOhm for 1 hour", "the units are"),
        ("Charge at 2 Ohm", "can only discharge"),
        ("Discharge at 0 Ohm", "resistance is zero"),
        ("Discharge at 1C until 80%", "say of what"),
        ("Discharge at 1C until 80 SOC", "from 0 to 1"),
        ("Discharge at 1C until 5 W", "a limit is"),
        ("Discharge at 1C until 5 Wh", "the units are .*SOC, Ah"),
        ("Discharge at 1C until -1 Ah", "it is positive"),
        ("Discharge at 1C until anode potential < 1 A", "not a value of the anode potential"),
        ("Discharge at 1C at 35 K", "in kelvin"),
        ("Discharge at 1C at 35 oC at 20 oC", "keep one"),
        ("Discharge at 1C repeatedly", "use repeat"),
        ("Rest until 50% SOC", "no charge passes"),
        ("Hold anode potential at 0 V", "never end"),
        ("Hold anode potential at 0 V until anode potential > 0.1 V", "holds fixed"),
        ("Hold at 4 V for 1 s holding at cut-offs", "for a current or a power"),
        ("Charge at 1C holding at cut-offs", "never end"),
        ("Follow drive.csv repeatedly", "never end"),
        ("Discharge at 1C for 10 minuts", "Did you mean 'minutes'"),
        ("Discharge at 1C for 0 s", "must be positive"),
        ("Discharge at 1C until 1 A", "holds fixed"),
        ("Hold at 1 A for 1 hour", "takes a voltage"),
        ("Follow nowhere.csv", "nowhere.csv: cannot be read"),
        ("Follow drive.csv backwards", "cannot read 'backwards'"),
        ("Rest for " + "1" * 3000, "longer than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_phrase_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_step(text)


@pytest.mark.parametrize(
    "text",
    [
        "Discharge at 1C at 35 oC for 1 hour (30 second period)",
        "Discharge at 1C for 1 hour at 35°C (0.5 minute period).",
        "Discharge at 308.15 K at 1C (30 s period) for 1 hour",
    ],
)
def test_a_steps_temperature_and_period_may_stand_anywhere(text):
    step = parse_step(text)
    assert (step.load, step.duration, step.ambient, step.period) == (1, 3600, 308.15, 30)


def test_degrees_that_are_written_as_a_c_rate_get_a_warning():
    with pytest.warns(ModelWarning, match="read as a C-rate.*'45 oC'"):
        parse_step("Discharge at 5 W until 45 C")
    with warnings.catch_warnings(action="error"):
        parse_step("Discharge at 5 W until current > 45 C or 2C")


def test_follow_reads_the_load_and_the_measured_voltage():
    step = parse_step("Follow pulses.csv for 10 minutes or until < 3 V", folder=SAMPLES)
    assert (step.unit, step.duration, step.limits) == ("A", 600, (Limit(3, "V", -1),))
    assert (step.load.time[2], step.load.values[2], step.load.voltage[2]) == (600.5, 0.25, 3.912)


def test_follow_takes_power_a_sign_and_a_name_with_spaces(tmp_path):
    (tmp_path / "run for 1 h.csv").write_text("t [min],I [A],P [mW]\n5,-1,-4000\n6,1,2000\n")
    step = parse_step("Follow run for 1 h.csv as power with discharge negative", folder=tmp_path)
    assert (step.unit, step.load.time.tolist(), step.load.values.tolist()) == (
        "W",
        [0, 60],
        [4, -2],
    )


def test_a_sign_that_contradicts_the_voltage_is_warned_of_but_never_guessed(tmp_path):
    (tmp_path / "cycler.csv").write_text("Time,Current,Voltage\n0,0,4.2\n1,-1,4.1\n60,-1,4.0\n")
    with pytest.warns(ModelWarning, match="with discharge negative"):
        assert parse_step("Follow cycler.csv", folder=tmp_path).load.values[1] == -1
    with warnings.catch_warnings(action="error"):
        parse_step("Follow cycler.csv with discharge negative", folder=tmp_path)
        parse_step("Follow pulses.csv", folder=SAMPLES)


def test_time_that_restarts_is_refused_at_its_line(tmp_path):
    (tmp_path / "steps.csv").write_text("Time,Current\n0,1\n10,1\n0,2\n10,2\n")
    with pytest.raises(InputError, match="line 4: the time goes back"):
        parse_step("Follow steps.csv", folder=tmp_path)


@given(
    verb=st.sampled_from([("Discharge", 1), ("Charge", -1)]),
    unit=st.sampled_from([("A", "A", 1), ("mA", "A", 1e-3), ("C", "C", 1), ("mW", "W", 1e-3)]),
    time=st.sampled_from([("s", 1), ("minutes", 60), ("hour", 3600)]),
    numbers=st.tuples(*[st.floats(1e-6, 1e6)] * 3),
    gap=st.sampled_from(["", " "]),
)
def test_any_well_formed_phrase_keeps_its_numbers(verb, unit, time, numbers, gap):
    size, length, volts = numbers
    step = parse_step(
        f"{verb[0]} at {size}{gap}{unit[0]} for {length}{gap}{time[0]} or until {volts}{gap}V"
    )
    assert (step.unit, step.load, step.duration) == (
        unit[1],
        verb[1] * size * unit[2],
        length * time[1],
    )
    assert step.limits == (Limit(volts, "V", -verb[1]),)


WORDS = ["at", "for", "until", "or", "1", "0", "-2.5", "1e400", "C", "C/", "/", "V", "A", "W", "h"]
WORDS += ["<", ",", "(", "period)", '"', "\0", "\n", "é", "at 1C", "for 1 s", "until 3 V"]
WORDS += ["%", "SOC", "Ah", "oC", "K", "Ohm", "anode potential", "holding at cut-offs"]


@given(
    st.sampled_from(["Charge", "Discharge", "Hold", "Rest", "Follow", ""]),
    st.lists(st.sampled_from(WORDS), max_size=6),
)
@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
def test_any_text_is_a_finite_step_or_is_refused(verb, words):
    try:
        step = parse_step(" ".join([verb, *words]))
    except InputError as error:
        assert str(error).startswith("step ")
    else:
        assert math.isfinite(step.load)
        assert step.duration is None or 0 < step.duration < math.inf
