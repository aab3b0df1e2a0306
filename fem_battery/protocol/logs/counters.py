"""A cycler's own count of the charge, which it keeps far more often than it writes a row.

Counters differ in their sign, in whether they count one direction or both, and in when they start
again from zero. Labels seldom say, so each way is tried against the current.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_battery.protocol.logs.columns import CyclerLog
from fem_battery.protocol.logs.stages import Flags, Stages
from fem_battery.support.arrays import Array
from fem_battery.text.quantities import CHARGE, label_and_unit

# In most languages the word for discharge holds that for charge, so it is looked for first.
DISCHARGING = re.compile(
    r"d(is|[eé]s?)[-_ ]?(ch|carg)|d_?chg|(?<![a-z])ds?_?ch|entlad|rozład|разряд|放[电電]|방전",
    re.IGNORECASE,
)
CHARGING = re.compile(r"ch?arg|chr?g|lad(en|ung)|ładow|заряд|充[电電]|충전", re.IGNORECASE)
_BARE_LABEL = re.compile(r"((dis)?charg(e|ing))?cap(acity|\.)?")  # of a counter with no unit
_ONE_WAY = re.compile(r"(q|step|cycle)?(dis|d)?(charg(e|ing)|chg\.?)(cap(acity|\.)?)?|[充放].*")
_MOST_COLUMNS = 8
# What a counter may integrate, given the current.
_FLOWS: tuple[Callable[[Array], Array], ...] = (
    np.positive,
    np.abs,
    lambda current: np.maximum(current, 0),
    lambda current: np.minimum(current, 0),
)
_PARALLEL = 0.98  # the least cosine between the stages' counted and integrated charges
AGREEMENT = 0.01


class Counted(NamedTuple):
    """A column of charge in A s, with the worth of each row's last ``digit``.

    ``way`` is 1 if its label says discharge, -1 if it says charge, and else 0. ``falls`` marks the
    intervals in which it may have started again.
    """

    title: str
    values: Array
    digit: Array
    falls: Flags
    way: int
    has_unit: bool


@dataclass(frozen=True, eq=False)
class ChargeCounter:
    """``column`` advances by ``ratio`` times the integral of ``sign * flow(current)``.

    That was found on the intervals that are ``clean``. ``misfit`` is the share of the charge that
    it counts otherwise, or not at all. It ``is_precise`` if it has the digits to settle a unit.
    """

    column: Counted
    flow: Callable[[Array], Array]
    sign: float
    clean: Flags
    ratio: float
    misfit: float
    is_precise: bool

    def advance(self) -> tuple[Array, Array]:
        """In each interval, the integral of the flow, and the error that rounding may give it."""
        digit = self.column.digit
        return self.sign * np.diff(self.column.values), (digit[1:] + digit[:-1]) / 2


def counted_columns(log: CyclerLog) -> Iterator[Counted]:
    sheet, named = log.sheet, log.named("charge")
    units = [label_and_unit(title)[1] for title in sheet.header] or [""] * sheet.width
    found = [i for i, unit in enumerate(units) if CHARGE.scale(unit)]
    found = found or [
        i for i, a in enumerate(log.labels) if _BARE_LABEL.fullmatch(a) and not units[i]
    ]
    if "charge" in log.options.without:
        return
    for index in found[:_MOST_COLUMNS] if named is None else [named]:
        _, scale, source = log.unit("charge", index, CHARGE)
        numbers, label = sheet.numbers(index), log.labels[index] if log.labels else ""
        if not np.isfinite(numbers).any() or np.isinf(numbers).any():
            continue
        values, digit = scale * numbers, scale * sheet.last_digit(index, numbers)
        # One that stays at zero does not blur the other of its pair.
        digit *= np.nan_to_num(numbers).any()
        falls = np.abs(values[1:]) < np.abs(values[:-1])
        if label == "dq":  # EC-Lab's charge since the row before
            values, falls = np.cumsum(np.nan_to_num(values)), np.zeros_like(falls)
        way = 0
        if _ONE_WAY.fullmatch(label) and label != "charge":
            way = 1 if DISCHARGING.search(label) else -1
        yield Counted(sheet.title(index), values, digit, falls, way, bool(source))


def find_counter(
    log: CyclerLog, columns: list[Counted], current: Array, stages: Stages
) -> ChargeCounter | None:
    """The column, or the pair for discharge and charge, that follows the current best."""
    outs, ins = ([each for each in columns if each.way == way] for way in (1, -1))
    pairs = [_difference(out, into) for out, into in zip(outs, ins, strict=False)]
    moving = [each for each in pairs + columns if np.nanmax(each.values) > np.nanmin(each.values)]
    fits = [fit for column in moving for fit in _fits(column, current, stages)]
    if not fits:
        if columns and current.any():
            tell = log.warn if moving and log.sheet.header else log.notes.append
            title = (moving or columns)[0].title
            tell(f"{title} does not follow the current, so the charge could not be checked.")
        return None
    fits = [fit for fit in fits if abs(fit.ratio - 1) < 0.05] or fits
    best = min(fit.misfit for fit in fits)
    # A counter that never starts again also tells what passed at the very end of each stage.
    return min(
        (fit for fit in fits if fit.misfit < best + AGREEMENT / 2),
        key=lambda fit: (
            (drops(fit.column) & stages.begins).sum(),
            round(fit.misfit - best, 4),
            fit.flow is not np.positive,
        ),
    )


def _difference(out: Counted, into: Counted) -> Counted:
    return Counted(
        f"{out.title} less {into.title}",
        np.abs(out.values) - np.abs(into.values),
        np.maximum(out.digit, into.digit),
        out.falls | into.falls,
        0,
        out.has_unit,
    )


def drops(column: Counted) -> Flags:
    """The intervals in which it loses over half of its size."""
    size = np.abs(column.values)
    return column.falls & (size[1:] < size[:-1] / 2)


def _fits(column: Counted, current: Array, stages: Stages) -> Iterator[ChargeCounter]:
    """The ways in which the column may be counting this current."""
    advance = np.diff(column.values)
    inside = ~stages.begins & ~drops(column) & np.isfinite(advance)
    passed = stages.integrals(np.abs(current))
    whole = passed[inside].sum()
    # The current is best known where it is steady, so the ratio is found there if it can be.
    steady = inside & (np.abs(np.diff(current)) <= 0.1 * np.abs(current[1:]))
    clean = steady if passed[steady].sum() > 0.2 * whole else inside
    # Charge and discharge are summed apart, since a stage may hold both, and they would cancel.
    parts = 2 * stages.number + (current[1:] > 0)

    bins = np.where(inside, 2 * parts + clean + 2, 0)

    def sums(amounts: Array) -> tuple[Array, Array]:
        """For each part, over its clean intervals and over all that are inside it."""
        totals = np.bincount(bins, amounts, 2 * parts.max() + 4).reshape(-1, 2)[1:]
        return totals[:, 1], totals.sum(axis=1)

    counted, all_counted = sums(advance)
    rounding = np.nan_to_num(column.digit[np.diff(clean, prepend=False, append=False)])
    is_precise = bool(np.abs(counted).sum() > 4 * np.linalg.norm(rounding))
    for flow in _FLOWS:
        read, all_read = sums(stages.integrals(flow(current)))
        if abs(counted @ read) > _PARALLEL * np.linalg.norm(counted) * np.linalg.norm(read):
            slope = float((counted @ read) / (read @ read))
            explained = np.abs(all_read).sum() - np.abs(all_counted / slope - all_read).sum()
            misfit = 1 - explained / whole
            yield ChargeCounter(column, flow, np.sign(slope), clean, abs(slope), misfit, is_precise)
