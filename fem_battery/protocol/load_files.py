"""A load that is given as a table, such as a cycler's log, checked against its other columns."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_battery.protocol.logs.balance import check_charge, counted_shares, with_restarts
from fem_battery.protocol.logs.columns import LOADS, CyclerLog, LogColumn, LogOptions
from fem_battery.protocol.logs.counters import Counted, counted_columns, find_counter
from fem_battery.protocol.logs.gaps import choose_shares, filled
from fem_battery.protocol.logs.scales import settle_units, unrounded
from fem_battery.protocol.logs.signs import check_one_way, read_signs
from fem_battery.protocol.logs.stages import find_stages
from fem_battery.protocol.logs.times import check_assumed_seconds, read_time
from fem_battery.protocol.samples import Samples, Unit
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn
from fem_battery.text.quantities import CURRENT, VOLTAGE
from fem_battery.text.reading import naming
from fem_battery.text.sheets import Sheet

_HIGHEST_VOLTAGE = 10.0
_FULL_CELL = 1.0  # V; a cell that is mostly above this is never at or below zero
_AMOUNTS = {"A": "A h", "C": "capacities", "W": "W h"}


def read_profile(sheet: Sheet, options: LogOptions) -> tuple[Unit, Samples]:
    """The table's load, with discharge positive and time from zero, and notes on the reading."""
    log = CyclerLog(sheet, options)
    time, (unit, index) = read_time(log), log.find_load()
    role, quantity = LOADS[unit]
    load = log.read(role, index, quantity, gaps=unit == "V")
    _samples(log, time.values, np.nan_to_num(load.values))  # too short a table is refused here
    if not sheet.header and sheet.width == 3 and sheet.delimiter and not options.columns:
        warn(f"{sheet.path} has no header, so its columns are taken as time, load and voltage.")

    if unit == "V":
        volts = _credible(log, load)
        known = np.isfinite(volts)
        if not known.all():
            log.notes.append(f"Rows with no voltage are left out: {np.count_nonzero(~known)}.")
        times = time.values[known]
        samples = _samples(log, times - times[:1].sum(), volts[known])
        read, amounts = f"the time from {time}, and the voltage to hold from {load}", ""
    else:
        voltage, counters = _voltage(log), list(counted_columns(log))
        signs, convention = read_signs(log, load, counters)
        load = replace(load, values=signs * load.values + 0.0)
        if voltage and "discharge" in convention and "shows" not in convention:
            check_one_way(log, load.values, voltage.values)
        time, load, samples = _profile(log, unit, time, load, voltage, counters)
        _check_sign(log, samples, convention)
        read = f"the time from {time}; the {role} from {load}, with {convention}; and "
        read += f"the voltage from {voltage}" if voltage else "no voltage"
        out, into = _amounts(samples)
        amounts = f", discharges {out:.6g} {_AMOUNTS[unit]} and charges {into:.6g} {_AMOUNTS[unit]}"
    check_assumed_seconds(log, time)
    log.finish()
    name, rows = sheet.path.removeprefix(f"{Path(sheet.path).parent}/"), len(sheet.rows)
    summary = f"{name} ({rows:,} rows) gives {read}. It lasts {samples.time[-1]:.8g} s{amounts}."
    return unit, replace(samples, notes=(" ".join([summary, *log.notes]),))


def rises_with_load(samples: Samples) -> bool:
    """A cell's voltage falls when its discharge current steps up, and as it gives up charge."""
    if samples.voltage is None:
        return False
    known = np.isfinite(samples.voltage)
    load, rise = samples.values[known], np.diff(samples.voltage[known])
    return bool((np.diff(load) + load[1:]) @ rise > 0)


def _profile(
    log: CyclerLog,
    unit: Unit,
    time: LogColumn,
    load: LogColumn,
    voltage: LogColumn | None,
    counters: list[Counted],
) -> tuple[LogColumn, LogColumn, Samples]:
    """The time and the load in their settled units, and the samples with their gaps filled."""
    current = load if unit == "A" else _current_beside(log, load)
    stages = find_stages(log, time, load.values)
    counter = find_counter(log, counters, current.values, stages) if current else None
    if counter and current:
        scale = time.scale
        counter, time, current = settle_units(log, counter, time, current)
        load = current if unit == "A" else load
        stages = stages if time.scale == scale else find_stages(log, time, load.values)
    values, counted = load.values, None
    if counter and current:
        amperes = current.values
        if unit == "A":
            values = amperes = amperes * unrounded(log, counter, current, stages)
        stages = with_restarts(counter, amperes, stages)
        counted = counted_shares(counter, amperes, stages)
    shares = choose_shares(log, values, stages, counted, measured=voltage is not None)
    if counter and counted:
        check_charge(log, counter, amperes, stages, shares, counted.runs_on)
    volts = voltage.values if voltage else None
    return time, load, _samples(log, *filled(time.values, values, volts, stages, shares))


def _samples(log: CyclerLog, time: Array, load: Array, voltage: Array | None = None) -> Samples:
    with naming(log.sheet.path):
        return Samples(time, load, voltage)


def _current_beside(log: CyclerLog, load: LogColumn) -> LogColumn | None:
    """With a power, the current still ties the time to the counter. It is only evidence."""
    with contextlib.suppress(InputError):
        if (index := log.find("current", CURRENT)) not in (None, load.index) and index is not None:
            current = log.read("current", index, CURRENT)
            return replace(current, values=np.copysign(current.values, load.values))
    return None


def _voltage(log: CyclerLog) -> LogColumn | None:
    if (index := log.find("voltage", VOLTAGE)) is None:
        return None
    column = log.read("voltage", index, VOLTAGE, gaps=True)
    values = _credible(log, column)
    return replace(column, values=values) if np.isfinite(values).any() else None


def _credible(log: CyclerLog, voltage: LogColumn) -> Array:
    """The voltages, with NaN in the rows that do not hold the cell's own."""
    values = voltage.values.copy()
    for index in log.labelled(("frequency", "frequencyhz", "freq", "freqhz")):
        if (swept := log.sheet.numbers(index) > 0).any() and not swept.all():
            values[swept] = np.nan
            log.notes.append(
                f"The voltages of impedance rows, which have a {log.sheet.title(index)}, are left "
                f"out: {np.count_nonzero(swept)}."
            )
    if (np.abs(values) > _HIGHEST_VOLTAGE).any():
        row = int(np.nanargmax(np.abs(values)))
        raise InputError(
            f"{log.sheet.place(row)}: the voltage reaches {values[row]:g} V, which no single cell "
            "does. Give its unit in the header, as in 'Voltage [mV]', or add 'with voltage in mV'."
        )
    if (lost := values <= 0).any() and np.nanmedian(values) > _FULL_CELL:
        values[lost] = np.nan
        log.notes.append(f"Voltages of zero or less are left out: {np.count_nonzero(lost)}.")
    return values


def _check_sign(log: CyclerLog, samples: Samples, convention: str) -> None:
    # What the log itself says of its sign outweighs this, unless it only follows a standard.
    if "shows" in convention or not rises_with_load(samples):
        return
    other = "positive" if "discharge negative" in convention else "negative"
    remedy = f"add 'with discharge {other}'"
    if log.options.sign == -1 and other == "positive":
        remedy = "remove 'with discharge negative'"
    warn(
        f"In {Path(log.sheet.path).name} the voltage rises with the load, so discharge seems to be "
        f"{other} there. If so, {remedy}."
    )


def _amounts(samples: Samples) -> tuple[float, float]:
    """The integrals over hours of the positive and negative parts of a load that is linear."""
    before, after, hours = samples.values[:-1], samples.values[1:], np.diff(samples.time) / 3600
    span = np.abs(before) + np.abs(after)
    parts = (np.maximum(sign * before, 0) + np.maximum(sign * after, 0) for sign in (1, -1))
    out, into = (hours @ (part * (part / np.where(span, span, 1))) / 2 for part in parts)
    return float(out), float(into)
