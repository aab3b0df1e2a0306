"""The size of a log's time and current, where its counter knows better than its labels do."""

from dataclasses import replace
from itertools import product

import numpy as np

from fem_battery.protocol.logs.columns import CyclerLog, LogColumn
from fem_battery.protocol.logs.counters import AGREEMENT, ChargeCounter
from fem_battery.protocol.logs.stages import Stages
from fem_battery.support.arrays import Array
from fem_battery.text.quantities import CURRENT, TIME

_SAME_UNIT = 1.35  # a ratio within which no other unit could be meant


def settle_units(
    log: CyclerLog, counter: ChargeCounter, time: LogColumn, current: LogColumn
) -> tuple[ChargeCounter | None, LogColumn, LogColumn]:
    """Choose the units that nobody gave, so that the current's integral is what was counted."""
    column = counter.column

    def options(times: bool, currents: bool) -> list[tuple[str, str, float]]:
        choices = product(
            ("s", "min", "h", "ms") if times else ("",),
            ("A", "mA", "µA") if currents else ("",),
            (1.0,) if column.has_unit else (1.0, 1e-3),
        )
        return [(t, i, q) for t, i, q in choices if is_near(t, i, q)]

    def is_near(of_time: str, of_current: str, of_charge: float) -> bool:
        factor = TIME.units.get(of_time, time.scale) / time.scale
        factor *= CURRENT.units.get(of_current, current.scale) / current.scale
        return 1 / _SAME_UNIT < counter.ratio * of_charge / factor < _SAME_UNIT

    # A counter with no unit is in A h or mA h, and so cannot tell amperes from milliamperes.
    found = options(False, False) or options(
        not time.source, not current.source and column.has_unit
    )
    if len(found) == 1 and (counter.is_precise or found[0][:2] == ("", "")):
        of_time, of_current, of_charge = found[0]
        if not time.source and counter.is_precise:
            time = time.in_unit(of_time or "s", TIME.units[of_time or "s"], column.title)
        if not current.source and counter.is_precise and column.has_unit:
            unit = of_current or "A"
            current = current.in_unit(unit, CURRENT.units[unit], column.title)
        column = column._replace(values=of_charge * column.values, digit=of_charge * column.digit)
        return replace(counter, column=column), time, current

    problem = (
        f"{column.title} counts {counter.ratio:.3g} times the charge that is read, with the time "
        f"from {time} and the current from {current}."
    )
    insisted = "step" in (time.source, current.source) and time.source and current.source
    doubted = not (time.source and current.source) or options(True, False) or options(False, True)
    if counter.is_precise and column.has_unit and doubted and not insisted:
        readings = found or options(True, False) + options(False, True) or [("min", "mA", 1)]
        phrases = (
            f"'with time in {t or time.unit} and current in {i or current.unit}'"
            for t, i, _ in readings
        )
        raise log.error(
            f"{problem} Give the units in the step, as in {' or '.join(phrases)}; or add "
            "'without charge'."
        )
    log.warn(problem)
    return None, time, current


def unrounded(log: CyclerLog, counter: ChargeCounter, current: LogColumn, stages: Stages) -> Array:
    """A factor for each row, where the current has so few digits that the counter knows it better.

    A coin cell's 0.176 mA may be written as 0.0002 A. No row moves by more than its rounding.
    """
    (advance, error), clean = counter.advance(), counter.clean
    counted = stages.totals(advance, clean)
    integral = stages.totals(stages.integrals(counter.flow(current.values)), clean)
    digit = current.scale * log.sheet.last_digit(current.index, current.values / current.scale)
    edges = np.diff(clean, prepend=False) | np.diff(clean, append=False) | stages.begins
    blur = stages.totals(error, clean & edges) / 2
    off, room = np.abs(counted - integral), stages.totals(stages.integrals(digit / 2), clean)
    whole = stages.totals(np.abs(stages.integrals(current.values)), clean)
    mended = (off > np.maximum(blur, AGREEMENT / 2 * whole)) & (off <= room) & (whole > 0)
    mended &= np.abs(integral) > 0.99 * whole  # it flows one way, and that way is counted
    factors = np.where(mended, counted / np.where(mended, integral, 1), 1)
    if mended.any():
        log.notes.append(
            f"{current.title} has too few digits, so within its rounding it is scaled to meet "
            f"{counter.column.title}, by up to {np.abs(factors - 1).max():.1%}."
        )
    return factors[np.append(0, stages.number)]
