"""A load that is given as a table: current or power against time, and perhaps the voltage."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_battery.protocol.samples import Samples, Unit
from fem_battery.support.errors import InputError, warn
from fem_battery.text.quantities import (
    C_RATE,
    CURRENT,
    POWER,
    TIME,
    VOLTAGE,
    Quantity,
    label_and_unit,
)
from fem_battery.text.reading import naming
from fem_battery.text.tables import Sheet, read_table

_LOADS: dict[Unit, Quantity] = {"A": CURRENT, "C": C_RATE, "W": POWER, "V": VOLTAGE}
_KINDS: dict[str | None, tuple[Unit, ...]] = {
    None: ("A", "C", "W"),
    "current": ("A", "C"),
    "power": ("W",),
    "voltage": ("V",),
}
_HIGHEST_VOLTAGE = 10.0
_RESTING = 1e-3  # of the greatest load; below it, the direction does not matter
_DIRECTION_LABELS = ("state", "md", "status", "mode", "steptype", "command")
_DISCHARGING = re.compile(r"^d$|dis[-_ ]?ch|d_?chg|(?<![a-z])d_?ch", re.IGNORECASE)
_CHARGING = re.compile(r"^c$|charg|chg|^cha$", re.IGNORECASE)


def read_load(path: Path, *, kind: str | None, discharge_negative: bool) -> tuple[Unit, Samples]:
    """The file's load, with discharge positive and time from zero.

    ``kind`` is "current", "power" or "voltage", or None if the user did not say. Without a header,
    the columns are time, load and voltage, in SI units.
    """
    sheet = read_table(path)
    unit, (time_column, load_column, voltage_column) = _columns(sheet, kind)
    if unit == "V":
        time, volts = _times(sheet, time_column), sheet.column(load_column, VOLTAGE)
        _voltages(sheet, load_column)
        with naming(path):
            return unit, Samples(time, volts)
    time, load = _times(sheet, time_column), sheet.column(load_column, _LOADS[unit])
    sign = _signs(sheet, load, -1 if discharge_negative else 1)
    voltage = None if voltage_column is None else _voltages(sheet, voltage_column)
    with naming(path):
        samples = Samples(time, sign * load + 0.0, voltage)
    if rises_with_load(samples):
        other, verb = ("positive", "remove") if discharge_negative else ("negative", "add")
        warn(
            f"In {path.name} the voltage rises with the load, so discharge seems to be {other} "
            f"there. If so, {verb} 'with discharge negative'."
        )
    return unit, samples


def rises_with_load(samples: Samples) -> bool:
    """A cell's voltage falls when its discharge current steps up, and as it gives up charge."""
    if samples.voltage is None:
        return False
    known = np.isfinite(samples.voltage)
    load, rise = samples.values[known], np.diff(samples.voltage[known])
    return bool((np.diff(load) + load[1:]) @ rise > 0)


def _columns(sheet: Sheet, kind: str | None) -> tuple[Unit, tuple[int, int, int | None]]:
    units, example = _KINDS[kind], "such as 'Time [s],Current [A],Voltage [V]'"
    if not sheet.header:
        if sheet.width > 3:
            raise InputError(f"{sheet.path} has {sheet.width} columns; add a header {example}.")
        if sheet.width == 3:
            warn(f"{sheet.path} has no header, so its columns are taken as time, load and voltage.")
        if kind == "voltage":
            return "V", (0, sheet.width - 1, None)
        return units[0], (0, 1, 2 if sheet.width == 3 else None)
    time = sheet.find(TIME)
    for unit in units:
        if time is not None and (load := sheet.find(_LOADS[unit])) is not None:
            return unit, (time, load, sheet.find(VOLTAGE))
    missing = "time" if time is None else kind or "current or power"
    raise InputError(
        f"{sheet.path}: no column holds the {missing}. The header is "
        f"{', '.join(sheet.header)[:200]!r}; expected labels {example}."
    )


def _times(sheet: Sheet, column: int) -> NDArray:
    time = sheet.column(column, TIME)
    if (backwards := np.flatnonzero(time[1:] < time[:-1])).size:
        i = backwards[0]
        raise InputError(
            f"{sheet.path}, line {sheet.rows[i + 1][0]}: the time goes back from {time[i]:g} s to "
            f"{time[i + 1]:g} s. It must be the time since the start of the whole test."
        )
    return time - time[0]


def _voltages(sheet: Sheet, column: int) -> NDArray | None:
    voltage = sheet.column(column, VOLTAGE, gaps=True)
    if (np.abs(voltage) > _HIGHEST_VOLTAGE).any():
        raise InputError(
            f"{sheet.path}: the voltage reaches {np.nanmax(np.abs(voltage)):g} V, which no single "
            "cell does. Give its unit in the header, as in 'Voltage [mV]'."
        )
    return None if np.isnan(voltage).all() else voltage


def _signs(sheet: Sheet, load: NDArray, usual: int) -> NDArray:
    """What makes each row's discharge positive. ``usual`` is the sign that the user gave.

    Some cyclers, such as Maccor's, record only the current's size, and its direction in words.
    """
    stated = np.zeros(load.size, int)
    for column, title in enumerate(sheet.header if load.min() >= 0 else ()):
        if label_and_unit(title)[0] in _DIRECTION_LABELS:
            words = sheet.texts(column)
            meanings = {word: _direction(word) for word in {*words}}
            here = np.array([meanings[word] for word in words])
            _refuse_rows(sheet, here * stated < 0, "one column says charge, and another discharge")
            stated = np.where(here, here, stated)
    flowing = load > _RESTING * load.max()
    if (stated[flowing] == -usual).any():  # the numbers have no sign of their own
        _refuse_rows(sheet, flowing & (stated == 0), "it says neither charge nor discharge")
    return np.where(stated, stated, usual)


def _direction(word: str) -> int:
    return 1 if _DISCHARGING.search(word) else -bool(_CHARGING.search(word))


def _refuse_rows(sheet: Sheet, wrong: NDArray, reason: str) -> None:
    if wrong.any():
        line, _ = sheet.rows[int(wrong.argmax())]
        raise InputError(
            f"{sheet.path}, line {line}: the load has no negative values, "
            f"so its direction is taken from the words in the row, but {reason}. Give the load "
            "its sign, and remove those words."
        )
