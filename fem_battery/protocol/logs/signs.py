"""Which way a log's load flows. The sign is what the step or the log says, and never a guess."""

import re

import numpy as np

from fem_battery.protocol.logs.columns import CyclerLog, LogColumn
from fem_battery.protocol.logs.counters import CHARGING, DISCHARGING, Counted
from fem_battery.protocol.logs.stages import DIRECTION_LABELS, Flags, direction
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

_BDF_TIME = re.compile(r"test_time_(milli)?second|Test Time / m?s")
_BDF_CURRENT = ("current_ampere", "Current / A")
_ONE_WAY = re.compile(r"(?P<out>dis|d)?(charg(e|ing)|chg)(current|power)")
_CLEAR = 0.8  # the majority that evidence must have, as a share of all of it
_PLAIN_VOLTS = 0.02  # a change that is neither noise nor drift


def read_signs(
    log: CyclerLog, column: LogColumn, counters: list[Counted]
) -> tuple[Array | int, str]:
    """What makes each row's discharge positive, and the reason in words."""
    load = column.values
    flow, given = direction(load), log.options.sign
    stated, title = _words(log, unsigned=bool(load.min() >= 0))
    said = stated != 0
    if load.min() >= 0 and (stated[flow != 0] == -(given or 1)).any():
        # Some cyclers, such as Maccor's, record only the current's size.
        _refuse_rows(log, (flow != 0) & ~said, "it says neither charge nor discharge")
        return np.where(said, stated, given or 1), f"its direction from {title}"
    shown, source = _majority((stated * load)[said]), f"as {title} shows"
    if not shown:
        shown, source = _by_counters(log, flow, counters)
    if not shown and log.labels and (named := _ONE_WAY.fullmatch(log.labels[column.index])):
        # Such a column may be written with either sign; if it has both, it names the positive.
        shown = (1 if named["out"] else -1) * (1 if flow.max() > 0 else -1)
        source = "as its title says"
    if not shown and _is_bdf(log):
        shown, source = -1, "as in the Battery Data Format"
    if given and shown == -given:
        log.warn(
            f"the step says that discharge is {_name(given)}, but it is {_name(shown)}, {source}."
        )
    if given or not shown:
        return given or 1, f"discharge {_name(given or 1)}"
    return shown, f"discharge {_name(shown)} ({source})"


def check_one_way(log: CyclerLog, load: Array, voltage: Array) -> None:
    """Warn if a load of one sign seems to flow both ways, as when only its size was recorded.

    A charge ends above the voltages of the rests on both its sides, and a discharge below them.
    """
    rows = np.flatnonzero(np.isfinite(voltage))
    flow, volts = direction(load)[rows], voltage[rows]
    if flow.min() < 0 < flow.max():
        return
    edges = np.flatnonzero(np.diff(flow != 0, prepend=False, append=False))
    first, last = edges[::2], edges[1::2] - 1
    # The rests' last rows; NaN where the log begins or ends under load.
    rests = np.append(volts, np.nan)[np.append(first, volts.size) - 1]
    rests[-1] = np.nan if flow[-1] else rests[-1]
    before, after = volts[last] - rests[:-1], volts[last] - rests[1:]
    ways = np.where(before * after < 0, 0, np.where(np.isnan(before), after, before))
    if (ways > _PLAIN_VOLTS).any() and (ways < -_PLAIN_VOLTS).any():
        up, down = (rows[last[np.nanargmax(sign * ways)]] for sign in (1, -1))
        log.warn(
            f"the load has one sign throughout, but by the voltage it charges the cell at "
            f"{log.sheet.line(up)} and discharges it at {log.sheet.line(down)}. Give the load its "
            "sign, or add a column 'State' that says charge or discharge."
        )


def _name(sign: int) -> str:
    return "positive" if sign > 0 else "negative"


def _majority(votes: Array) -> int:
    total = votes.sum()
    return int(np.sign(total)) if abs(total) > _CLEAR * np.abs(votes).sum() else 0


def _words(log: CyclerLog, *, unsigned: bool) -> tuple[Array, str]:
    """1 in the rows that say discharge and -1 in those that say charge; and the column's title."""
    stated, title = np.zeros(len(log.sheet.rows)), ""
    for index in log.labelled(DIRECTION_LABELS):
        words = log.sheet.texts(index)
        meanings = {word: _meaning(word) for word in {*words}}
        if any(meanings.values()):
            here = np.fromiter(map(meanings.__getitem__, words), float)
            if unsigned:
                _refuse_rows(
                    log, here * stated < 0, "one column says charge, and another discharge"
                )
            stated, title = np.where(here, here, stated), title or log.sheet.title(index)
    return stated, title


def _meaning(word: str) -> int:
    if word.upper() == "D" or DISCHARGING.search(word):
        return 1
    return -1 if word.upper() in ("C", "CHA") or CHARGING.search(word) else 0


def _by_counters(log: CyclerLog, flow: Array, counters: list[Counted]) -> tuple[int, str]:
    """The sign of the load while a counter of the discharge rises, or else the other of its pair.

    Alone, a "charge capacity" may count either way.
    """
    signs, steady = {}, flow[1:] * (flow[1:] == flow[:-1])
    for column in counters:
        if column.way and np.nanmin(column.values) >= 0:
            rise = np.fmax(np.diff(column.values), 0)
            signs[column.way] = _majority(rise * steady), column.title
    (sign, title), (other, its_title) = signs.get(1, (0, "")), signs.get(-1, (0, ""))
    if sign * other > 0:
        raise log.error(
            f"the load has one sign both while {title} rises and while {its_title} does, so its "
            "direction is lost. Give the load its sign, or add 'without charge'."
        )
    if title and not sign:
        return -other, f"as {its_title} shows"
    return sign, f"as {title} shows"


def _is_bdf(log: CyclerLog) -> bool:
    header = log.sheet.header
    return any(map(_BDF_TIME.fullmatch, header)) and any(a in header for a in _BDF_CURRENT)


def _refuse_rows(log: CyclerLog, wrong: Flags, reason: str) -> None:
    if wrong.any():
        raise InputError(
            f"{log.sheet.place(int(wrong.argmax()))}: the load has no negative values, "
            f"so its direction is taken from the words in the row, but {reason}. Give the load "
            "its sign, and remove those words."
        )
