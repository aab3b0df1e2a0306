"""A log's time, checked against its clock: the column of dates that most cyclers also write."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_battery.protocol.logs.columns import CyclerLog, LogColumn
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.clocks import DATE, date_seconds
from fem_battery.text.quantities import TIME, label_and_unit

_CLOCK_LABELS = ("unixtime", "datetime", "timestamp", "datenum")  # of dates as numbers
_UNITS = ("s", "min", "h", "d", "ms")
_DRIFT = 0.02  # between a cycler's timer and its computer's clock
_SAMPLED_ROWS = 20
_DAY = 86400.0
_NEVER = 1e11  # seconds that no test has lasted, nor any clock counted
_SERIAL_DAYS = (36526, 73051), (730486, 767011)  # from 2000 to 2100, in a spreadsheet and in MATLAB


class _Clock(NamedTuple):
    """The seconds at some ``rows``, for each way to read the dates. They are good to a ``tick``."""

    column: int
    rows: slice
    readings: list[Array]
    tick: float


def read_time(log: CyclerLog) -> LogColumn:
    """The time since the first row."""
    index, sheet = log.find("time", TIME), log.sheet
    if index is None:
        raise log.missing("time")
    if date_seconds([sheet.first(index)]):
        time = _dates(log, index, sheet.texts(index))
    else:
        time = _times_of_day(log, index) or _numbers(log, index)
    clock = _find_clock(log, index)
    if clock or time.unit.startswith("dates"):
        log.unused.discard("an order of dates")
    if (back := np.flatnonzero(np.diff(time.values) < 0)).size:
        row, before, after = back[0] + 1, *time.values[back[0] : back[0] + 2]
        other = f" Or add 'with time \"{sheet.header[clock.column]}\"'." if clock else ""
        raise InputError(
            f"{sheet.place(row)}: the time goes back from {before:g} s to {after:g} s. It must be "
            f"the time since the start of the whole test.{other if sheet.header else ''}"
        )
    time.values[:] -= time.values[0]
    return _checked(log, time, clock) if clock else time


def check_assumed_seconds(log: CyclerLog, time: LogColumn) -> None:
    """Refuse a time in no known unit that looks like a date, counted in something else."""
    if time.source:
        return
    first = log.sheet.numbers(time.index)[0]
    if first > _NEVER:
        unit, what = "ms", "milliseconds, or less, since 1970"
    elif any(a < first < b for a, b in _SERIAL_DAYS) and np.median(np.diff(time.values)) < 0.05:
        unit, what = "d", "days, as a spreadsheet or MATLAB counts them"
    else:
        return
    raise log.error(
        f"{time.title} has no unit and starts at {first:.13g}, so it may be a date in {what}. "
        f"Give its unit, as in 'with time in {unit}' or 'with time in s'."
    )


def _times_of_day(log: CyclerLog, index: int) -> LogColumn | None:
    """With the dates of another column, if it says AM or PM or goes back as they change."""
    sheet = log.sheet
    if ":" not in sheet.first(index):
        return None
    for other in range(sheet.width):
        if DATE.fullmatch(f"{sheet.first(other)} {sheet.first(index)}"):
            days, steps = np.array(sheet.texts(other)), np.diff(sheet.seconds(index, 1.0))
            back = steps < 0
            if np.isnan(steps).all() or (back.any() and (days[1:] != days[:-1])[back].all()):
                dates = list(map(" ".join, zip(days.tolist(), sheet.texts(index), strict=True)))
                time = _dates(log, index, dates)
                return replace(time, title=f"{sheet.title(other)} and {time.title}")
    return None


def _numbers(log: CyclerLog, index: int) -> LogColumn:
    unit, scale, source = log.unit("time", index, TIME)
    if ":" in log.sheet.first(index):
        unit, source = "h:mm:ss", "header"
    values = log.sheet.seconds(index, scale)
    log.sheet.checked(index, values, expected="a number, h:mm:ss or a date with its time")
    return LogColumn(index, log.sheet.title(index), values, unit, scale, source)


def _dates(log: CyclerLog, index: int, texts: list[str]) -> LogColumn:
    """03/04 then 04/04 is a day later, or a month. A log's rows are less than a day apart."""
    readings, title = date_seconds(texts), log.sheet.title(index)
    order = log.options.date_order
    if order and order not in readings:
        raise log.error(f"the dates of {title} are not {order}.")
    if order:
        readings = {order: readings[order]}
    first = next(iter(readings.values()))
    log.sheet.checked(index, first, expected="a date such as 2024-03-25 14:30:00")
    if all(np.array_equal(first, each) for each in readings.values()):
        return LogColumn(index, title, first, "dates", 1.0, "header")
    likely = [name for name in readings if np.abs(np.diff(readings[name])).max() < _DAY]
    if not likely or not all(np.array_equal(readings[likely[0]], readings[a]) for a in likely):
        raise log.error(
            f"the dates of {title}, such as {texts[0]!r}, may be "
            f"{' or '.join(readings)}. Say which, as in 'with dates day first'."
        )
    return LogColumn(index, title, readings[likely[0]], f"dates, {likely[0]}", 1.0, "header")


def _find_clock(log: CyclerLog, time: int) -> _Clock | None:
    sheet, named = log.sheet, log.named("clock")
    if "clock" in log.options.without:
        return None
    rows = slice(None, None, 1 + len(sheet.rows) // _SAMPLED_ROWS)
    for index in [*sheet.dated(), *log.labelled(_CLOCK_LABELS)] if named is None else [named]:
        if index == time:
            continue
        if date := DATE.fullmatch(sheet.first(index)):
            readings = list(date_seconds(sheet.texts(index, rows.step)).values())
            tick = 1.0 if date["seconds"] else 60.0
        else:
            own = label_and_unit(sheet.header[index])[1] if sheet.header else ""
            scale = TIME.scale(log.options.units.get("clock", own)) or np.nan
            log.unused.discard("a unit for the clock")
            numbers = sheet.numbers(index)
            readings = [scale * numbers[rows]]
            tick = max(scale * sheet.last_digit(index, numbers).max(), 1.0)
        # The date on which the test began, repeated in each row, is no clock.
        if readings := [a for a in readings if np.isfinite(a).all() and a[-1] > a[0]]:
            return _Clock(index, rows, readings, tick)
    if named is not None:
        raise log.error(f"{sheet.title(named)} holds no dates, nor times in a known unit.")
    return None


def _checked(log: CyclerLog, time: LogColumn, clock: _Clock) -> LogColumn:
    """The clock settles a unit that is not given, and may refute one that is."""
    title, numbers = log.sheet.title(clock.column), time.values[clock.rows] / time.scale

    def fits(scale: float, whole: bool) -> bool:
        for reading in clock.readings:
            ours, its = (np.ptp(a) if whole else np.diff(a) for a in (scale * numbers, reading))
            near = np.abs(ours - its) <= clock.tick + _DRIFT * its
            if np.mean(near & (whole or its > 2 * clock.tick)) > 0.5:
                return True
        return False

    # If the test was paused, the clock ran on; then most of its parts agree, but not the whole.
    for whole in (True, False):
        units = [unit for unit in _UNITS if fits(TIME.units[unit], whole)]
        if not (fits(time.scale, whole) or units):
            continue
        if not time.source and len(units) == 1:
            time = time.in_unit(units[0], TIME.units[units[0]], title)
        if fits(time.scale, whole):
            if not whole:
                log.notes.append(f"{title} shows pauses that the time leaves out, as does the run.")
            return time
        if time.source != "step":
            raise log.error(
                f"the time is read from {time}, but by {title} it is in {' or '.join(units)}. "
                f"Say which holds, as in 'with time in {units[0]}', or add 'without clock'."
            )
        break
    spans = time.values[clock.rows][-1], min(np.ptp(reading) for reading in clock.readings)
    log.warn(f"where {time} advances by {spans[0]:.6g} s, {title} advances by {spans[1]:.6g} s.")
    return time
