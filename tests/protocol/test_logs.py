"""A log is checked against its own clock, steps and counter, and the reading is told."""

import re
import runpy
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.cli.main import main

ROOT = Path(__file__).parents[2]
LOGS = ROOT / "tests/data/logs"
NEGATIVE = "with discharge negative"

pytestmark = pytest.mark.filterwarnings("error::fem_battery.ModelWarning")


def charge(samples):
    return np.trapezoid(samples.values, samples.time) / 3600


@pytest.fixture
def read(tmp_path):
    def read(text, words=""):
        (tmp_path / "log.csv").write_text(text, "utf-8")
        return fb.follow(tmp_path / "log.csv", words).load

    return read


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


A_MINUTE = """bdf_names.bdf.csv landt_snake_case.csv biologic_dates.txt biologic_two_times.txt
    maccor_unpadded.txt novonix_long_header.csv novonix_quoted_rows.csv gamry.dta
    neware_nested.csv voltage_dropped.csv"""


@pytest.mark.parametrize(
    ("name", "seconds", "amp_hours"),
    [
        *((name, 60, 0.0025) for name in A_MINUTE.split()),
        ("maccor_minutes.txt", 1800, 0.075),
        ("eclab_gap.mpt", 191, 0.15 * 10 / 3600),
        # The counter's total, and a ramp down over the last 0.1 s, of which it knows nothing.
        ("sparse_rest_pulse.csv", 1569, 0.002083 + 0.75 * 0.05 / 3600),
    ],
)
def test_each_layout_gives_its_duration_charge_and_voltage(name, seconds, amp_hours):
    samples = fb.parse_step(f"Follow {name} {NEGATIVE}", folder=LOGS).load
    assert samples.time[-1] == pytest.approx(seconds, rel=1e-5)  # hours have six figures
    assert charge(samples) == pytest.approx(amp_hours, rel=2e-4)  # a counter has four
    assert samples.voltage[0] in (4.11, 4.153)


def test_the_note_says_what_was_read_and_why():
    assert fb.follow(LOGS / "maccor_minutes.txt", NEGATIVE).load.notes == (
        "maccor_minutes.txt (31 rows) gives the time from 'TestTime' in min (as 'DPT Time' shows); "
        "the current from 'Current [A]' in A, with its direction from 'Md'; and the voltage from "
        "'Voltage [V]' in V. It lasts 1800 s, discharges 0.075 A h and charges 0 A h. The charge "
        "agrees with 'Cap. [Ah]' to 0.00%.",
    )


def test_the_command_prints_and_saves_the_note_and_compares_the_voltage(tmp_path, capsys):
    step = f'Follow "{LOGS / "voltage_dropped.csv"}" {NEGATIVE}'
    assert main(["simulate", "kokam", "--step", step, "-o", str(tmp_path)]) == 0
    saved = fb.load_solution(tmp_path)
    assert "the voltage from 'cell_voltage_V' in V" in saved.notes[0]
    assert saved.notes[0] in capsys.readouterr().out
    assert saved.measurements[0].measured.tolist() == [4.11, 4.10]


@pytest.mark.parametrize(
    ("words", "seconds", "reason"),
    [
        ("without charge", 1800, "in min (as 'DPT Time' shows)"),
        ("without clock", 1800, "in min (as 'Cap. [Ah]' shows)"),
        ("without clock and without charge", 30, "in s (assumed)"),
    ],
)
def test_either_the_clock_or_the_counter_settles_the_unit_of_time(words, seconds, reason):
    samples = fb.follow(LOGS / "maccor_minutes.txt", words).load
    assert samples.time[-1] == seconds and reason in samples.notes[0]


def test_a_pulse_after_a_gap_starts_when_its_counter_says():
    samples = fb.follow(LOGS / "sparse_rest_pulse.csv", NEGATIVE).load
    assert np.interp([958.99, 959.01], samples.time, samples.values).tolist() == [0, 0.75]


@pytest.mark.parametrize(("since", "start"), [([0, 600, 2, 7, 12], 958), (None, 960)])
def test_with_no_counter_the_step_time_or_the_pace_of_rows_places_a_jump(since, start, read):
    columns = [0, 600, 960, 965, 970], [0, 0, 1, 1, 1], [1, 1, 2, 2, 2]
    if since:
        samples = read(table("Test time,I,Step,Step time", *columns, since))
    else:
        with pytest.warns(fb.ModelWarning, match="nothing shows .* the 360 s before line 4"):
            samples = read(table("Test time,I,Step", *columns))
    assert 3600 * charge(samples) == pytest.approx(970 - start)


def test_a_counter_that_starts_again_shows_a_step_that_no_column_does(read):
    time, current = [0, 10, 20, 120, 220], [9, 9, 9, 0.5, 0.5]
    samples = read(
        table("t [s],I [A],Q [Ah]", time, current, np.divide([0, 90, 180, 50, 100], 3600))
    )
    assert 3600 * charge(samples) == pytest.approx(280)


def test_a_leap_between_a_logs_rows_that_nothing_places_gets_a_warning(read):
    current = [0] * 15 + [1] * 10
    with pytest.warns(fb.ModelWarning, match="10 s before line 17, .* 5% of the charge in doubt"):
        read(table("t,I,U", range(0, 250, 10), current, 4 - np.cumsum(current) / 100))


def test_a_drawn_profile_keeps_its_long_ramps(read):
    samples = read("Time [s],Current [A]\n0,0\n1,0\n1000,2\n1001,2")
    assert samples.time.tolist() == [0, 1, 1000, 1001]
    assert read("t,I,U\n0,0,4\n10,1,3.9").time.tolist() == [0, 10]  # and gets no warning


def test_charge_that_the_rows_miss_gets_a_warning(read):
    counted = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11]) / 360
    with pytest.warns(fb.ModelWarning, match="differs by 9.1% from 'Q .Ah.', .* before line 6"):
        read(table("t [s],I [A],Q [Ah]", range(0, 110, 10), ["1.000"] * 11, counted))


PAIR = "Current [A],Charge capacity [Ah],Discharge capacity [Ah]"


@pytest.mark.parametrize("last", [0, 1e-7, ""])
def test_a_counter_of_zeros_does_not_blur_the_other_of_its_pair(last, read):
    time = np.arange(2002)
    amperes = ["-0.100"] * 2001 + ["0.100"]
    columns = amperes, [0] * 2001 + [last], [f"{t / 36000:.7f}" for t in time]
    assert read(table(f"Time,{PAIR}", time / 60, *columns)).time[-1] == pytest.approx(2001)
    with pytest.warns(fb.ModelWarning, match="differs by 20.0%"):
        read(table(f"Time [s],{PAIR}", 0.8 * time, *columns))


def test_a_log_that_only_charges_shows_its_sign_by_its_pair_of_counters(read):
    text = table(f"Time [s],{PAIR}", [0, 36, 72], [0.1] * 3, [0, 0.001, 0.002], [0] * 3)
    assert charge(read(text)) == pytest.approx(-0.002)


# A rest, a charge, a rest and a discharge, in which only the current's size was recorded.
SIZES = [0, 10, 10, 46, 46, 56, 56, 128], [0, 0, 1, 1, 0, 0, 1, 1]
SWINGING = [3.7, 3.7, 3.75, 3.8, 3.76, 3.75, 3.7, 3.6]


@pytest.mark.parametrize(
    "words",
    [
        "État Repos Charge Décharge",
        "Status Pause Laden Entladen",
        "Estado Reposo Carga Descarga",
        "Режим Пауза Заряд Разряд",
        "工步状态 搁置 恒流充电 恒流放电",
        "상태 휴지 충전 방전",
        "Mode REST CHRG DSCHRG",
    ],
)
def test_directions_are_read_in_other_languages(words, read):
    label, rest, into, out = words.split()
    states = np.repeat([rest, into, rest, out], 2)
    samples = read(table(f"t [s],I [A],U [V],{label}", *SIZES, SWINGING, states))
    assert charge(samples) == pytest.approx((72 - 36) / 3600)


def test_a_load_that_has_lost_its_sign_is_shown_by_the_voltage(read):
    with pytest.warns(fb.ModelWarning, match="charges the cell at line 5 and discharges.*line 9"):
        read(table("t [s],I [A],U [V]", *SIZES, SWINGING))
    # A cell that recovers from a hard discharge stays higher in a gentle one than it was.
    read(table("t [s],I [A],U [V]", *SIZES, [2.8, 3.0, 2.98, 3.1, 3.15, 3.2, 3.1, 3.0]))


@pytest.mark.parametrize(
    ("first", "unit", "seconds"),
    [(45355.5, "d", 86400), (739315.5, "d", 86400), (1.7e12, "ms", 1e-3)],
)
def test_a_date_that_is_a_number_is_not_taken_for_seconds(first, unit, seconds, read):
    text = table("Time,Current [A]", first + np.array([0, 60, 120]) / seconds, [1] * 3)
    with pytest.raises(fb.InputError, match=f"may be a date.*'with time in {unit}'"):
        read(text)
    assert read(text, f"with time in {unit}").time[-1] == pytest.approx(120)
    assert read(table("Time,Current [A]", [45355, 45356], [1, 1])).time[-1] == 1


@pytest.mark.parametrize("times", [("23:59:00", "00:01:00"), ("11:59:00 PM", "12:01:00 AM")])
def test_a_date_and_its_time_of_day_may_have_a_column_each(times, read):
    header, days = "Date,Time,Current [A]", ["04.03.2024", "05.03.2024"]
    assert read(table(header, days, times, [1, 1])).time[-1] == 120
    # This is the test's own time, and the next is a step's.
    assert read(table(header, days, ["00:01:00", "00:04:00"], [1, 1])).time[-1] == 180
    with pytest.raises(fb.InputError, match="goes back"):
        read(table(header, days[:1] * 2, ["00:04:00", "00:01:00"], [1, 1]))


@pytest.mark.parametrize(
    ("title", "written", "expected"),
    [
        ("Charge current [A]", [1, 2], [-1, -2]),
        ("Charging power [W]", [-1, -2], [-1, -2]),
        ("Charge current [A]", [1, -2], [-1, 2]),
        ("Discharge current [A]", [-1, -2], [1, 2]),
        ("Charge/discharge current [A]", [1, 2], [1, 2]),
    ],
)
def test_a_loads_title_may_give_its_direction(title, written, expected, read):
    assert read(table(f"Time [s],{title}", [0, 10], written)).values.tolist() == expected


def test_a_counter_may_be_in_amp_hours(read):
    samples = read(table("Time [s],Current [A],Amp-Hours", [0, 3600], [1, 1], ["0.000", "1.000"]))
    assert "agrees with 'Amp-Hours'" in samples.notes[0]


def test_a_current_with_too_few_digits_is_scaled_to_its_counter(read):
    hours = np.arange(11)
    samples = read(table("t [h],I [A],Q [mAh]", hours, ["0.0002"] * 11, np.round(0.176 * hours, 3)))
    assert samples.values == pytest.approx(0.176e-3) and "too few digits" in samples.notes[0]


def test_the_voltages_of_impedance_rows_are_left_out_with_a_note():
    samples = fb.follow(LOGS / "negative_voltage_rows.csv", NEGATIVE).load
    np.testing.assert_array_equal(samples.voltage, [4.153, 4.153, np.nan, np.nan, 4.153])
    assert "impedance rows, which have a 'Frequency_Hz', are left out: 2" in samples.notes[0]


def test_a_spreadsheets_row_of_totals_is_left_out_with_a_warning(read):
    with pytest.warns(fb.ModelWarning, match="'Total' at its end is left out"):
        assert read("Row,Time,Current\n1,0,1\n2,5,1\n3,9,1\nTotal,14,3").time[-1] == 9


def test_digatrons_picture_of_seconds_is_a_unit(read):
    rows = "Step Time,Prog Time,Current\n[ss.xxx],[ss.xxx],[A]\n0.013,0.11,1\n120.032,120.129,1"
    assert read(rows).time.tolist() == [0, pytest.approx(120.019)]


def test_a_quoted_cell_may_hold_a_line_break(read):
    rows = '"Time\n[min]",Current [A],Remark\n0,1,"put in\nthe oven, at 25"\n1,2,\n2,3,'
    samples = read(rows)
    assert (samples.time.tolist(), samples.values.tolist()) == ([0, 60, 120], [1, 2, 3])
    with pytest.raises(fb.InputError, match=r"line 6: 'Current .A.' is 'x'"):
        read(rows.replace("2,3", "2,x"))


@pytest.mark.parametrize(
    "text",
    [
        "Test Time / s,Current / A\n0,-1\n9,-1",
        "t,I,State\n0,-1,D\n9,-1,D",
        "t,I,Discharge capacity [Ah]\n0,-1,0\n9,-1,0.0025",
    ],
)
def test_a_log_that_shows_its_sign_needs_no_phrase_and_disputes_a_wrong_one(text, read):
    assert read(text).values.tolist() == [1, 1]
    with pytest.warns(fb.ModelWarning, match="says that discharge is positive, but it is negative"):
        assert read(text, "with discharge positive").values.tolist() == [-1, -1]


CLOCKED = "Time [s],I [A],Date\n0,1,2025-03-17 09:00:00\n2,1,2025-03-17 09:02:00"
UNSAID = table("t,I,Q [Ah]", [0, 60, 120], ["1.00"] * 3, [0, 1.6667e-5, 3.3333e-5])


@pytest.mark.parametrize(
    ("text", "message", "words", "seconds", "amperes"),
    [
        (CLOCKED, "by 'Date' it is in min", "with time in min", 120, 1),
        (CLOCKED, "or add 'without clock'", "without clock", 2, 1),
        (UNSAID, "time in s and current in mA' or", "with time in s and current in mA", 120, 1e-3),
        (UNSAID, "or 'with time in ms and", "with time in ms and current in A", 0.12, 1),
        ("t,Set [A],Got [A]\n0,1,2\n5,1,2", "cannot choose", 'with current "Got"', 5, 2),
        (
            "a,b\n0,7\n5,7",
            "no column holds",
            "with time 'a' in h and current 'b' in mA",
            18e3,
            7e-3,
        ),
        ("1,0,3,4\n1,5,3,4", "4 columns", "with time column 2 and current column 3", 5, 3),
        ("t,I\n3/5/24 9:00,1\n3/7/24 9:00,1", "day first or", "with dates month first", 172800, 1),
        ("Time [jiffy],I\n0,1\n5,1", "is in 'jiffy'", "with time in ms", 5e-3, 1),
    ],
)
def test_what_is_ambiguous_is_refused_until_the_step_says(
    text, message, words, seconds, amperes, read
):
    with pytest.raises(fb.InputError, match=re.escape(message)):
        read(text)
    samples = read(text, words)
    assert (samples.time[-1], samples.values[-1]) == pytest.approx((seconds, amperes))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ('with current "Curent"', "Did you mean"),
        ("with current column 3", "there is no column 3"),
        ("with time in V", "'V' is not a unit of time"),
        ("with voltage in mV", "the step gives a unit for the voltage, but"),
        ("with charge in mAh", "the step gives a unit for the charge, but"),
        ("with time in s and time in h", "says 'h' and also 's'"),
        ("without voltage as voltage", "no column holds the voltage"),
        ('with sheet "Data"', "not a workbook"),
        ("with encoding klingon", "encoding 'klingon'"),
        ("with dates day first", "the step gives an order of dates, but"),
    ],
)
def test_words_that_do_not_fit_the_log_are_refused(words, message, read):
    with pytest.raises(fb.InputError, match=message):
        read("Time,Current\n0,1\n5,1", words)


def test_random_logs_are_never_wrong_in_silence(tmp_path):
    trial = runpy.run_path(str(ROOT / "benchmarks/random_logs.py"))["trial"]
    outcomes = Counter(trial(seed, tmp_path)[0] for seed in range(150))
    # A reader that refused or warned of everything would also pass, but for the second count.
    assert outcomes["wrong, in silence"] == 0 and outcomes["right, in silence"] > 135


def steps_of(path, column, skip=0):
    """How far a counter moves from each row to the next, read with no help from the package."""
    header, *rows = (line.split(",") for line in path.read_text("utf-8-sig").splitlines()[skip:])
    at = header.index(column)
    return np.diff([float(row[at]) for row in rows if row[at:] and row[at][-1:].isdigit()])


def both_ways(samples):
    fine = np.union1d(samples.time, np.linspace(0, samples.time[-1], 10**5))
    passed = np.diff(fine) * np.interp((fine[1:] + fine[:-1]) / 2, samples.time, samples.values)
    return passed[passed > 0].sum() / 3600, -passed[passed < 0].sum() / 3600


def counted(path):
    """The charge out and in, in A h, by the log's own counters."""
    if path.name == "neware_nested.csv":  # the rows that sum up each cycle
        cycles = re.findall(r"^\d+,([\d.]+),([\d.]+),", path.read_text("latin-1"), re.MULTILINE)
        return np.sum(np.array(cycles, float), axis=0)[::-1]
    if path.name == "landt.bdf.csv":
        columns = "discharging_capacity_ah", "charging_capacity_ah"
        return [np.maximum(steps_of(path, each), 0).sum() for each in columns]
    if path.name == "arbin.csv":  # both counters rise in a resistance test that has no rows
        net = steps_of(path, "Charge Capacity (Ah)") - steps_of(path, "Discharge Capacity (Ah)")
        return 0, net.sum()
    if path.name == "p492_sparse.csv":
        net = steps_of(path, "Charge_Throughput_Ah")
    else:
        net = steps_of(path, "AhAccu", path.read_text().partition("Step,Status")[0].count("\n"))
        net = net[np.abs(net) < 0.05]  # rows are closer than this; the rest set it back to zero
    return -net[net < 0].sum(), net[net > 0].sum()


def real(path):
    with warnings.catch_warnings(action="ignore"):
        return fb.follow(path, NEGATIVE).load


def test_each_real_log_meets_its_own_counter(data):
    names = "arbin.csv", "landt.bdf.csv", "neware_nested.csv", "p492_sparse.csv"
    paths = [data / "cyclers" / name for name in names]
    paths += data.glob("measured/lgm50/Cell*.csv")
    assert len(paths) == 11
    for path in paths:
        assert both_ways(real(path)) == pytest.approx(counted(path), rel=0.01, abs=1e-9), path.name
    # This counter has two figures, so it is met to its rounding.
    assert charge(real(data / "cyclers/maccor.csv")) == pytest.approx(-0.024, abs=5e-4)


def test_each_other_real_log_is_read_to_its_end(data):
    assert real(data / "cyclers/maccor_minutes.txt").time[-1] == 212 * 60
    assert real(data / "cyclers/gamry.dta").time[-1] == pytest.approx(270, abs=1e-3)
    for path in data.glob("measured/*_25degC_*.csv"):
        time, current, voltage = np.loadtxt(path, delimiter=",", skiprows=1).T
        samples = real(path)
        np.testing.assert_array_equal(
            [samples.time, samples.values, samples.voltage], [time, -current, voltage]
        )
    assert fb.follow(data / "measured/US06.csv").duration == 600
    for path in data.glob("measured/Ecker_?C.csv"):
        volts = np.loadtxt(path, delimiter=",")[:, 1]
        np.testing.assert_array_equal(fb.follow(path, "as voltage").load.values, volts)
    pytest.importorskip("pyarrow")
    assert real(data / "cyclers/legacy.bdf.parquet").time.size == 5000
