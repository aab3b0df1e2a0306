"""The charge between each two rows of a log, as its counter has it and as it is read."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_battery.protocol.logs.columns import CyclerLog
from fem_battery.protocol.logs.counters import AGREEMENT, ChargeCounter, drops
from fem_battery.protocol.logs.stages import RESTING, Flags, Stages
from fem_battery.support.arrays import Array

_UNSTEADY = 0.2  # how far a current may stray from the rows on either side of a gap


class Shares(NamedTuple):
    """For each interval, the ``share`` of it that the later row's current must fill, or NaN.

    ``blur`` is the share's error, and ``runs_on`` marks where the counter did not start again.
    """

    share: Array
    blur: Array
    runs_on: Flags


def with_restarts(counter: ChargeCounter, current: Array, stages: Stages) -> Stages:
    """A stage also begins wherever the counter starts again, though no other column may say so."""
    if (restarts := drops(counter.column) & ~stages.begins).any():
        restarts &= ~counted_shares(counter, current, stages).runs_on
    return replace(stages, begins=stages.begins | restarts)


def counted_shares(counter: ChargeCounter, current: Array, stages: Stages) -> Shares:
    """Solve  counted = length * ((1 - share) * before + share * after)  in each interval."""
    flow, (advance, error) = counter.flow(current), counter.advance()
    before, after = stages.length * flow[:-1], stages.length * flow[1:]
    slack = error + RESTING * np.maximum(np.abs(before), np.abs(after))

    def between(amount: Array, one: Array | float, other: Array) -> Flags:
        low, high = np.minimum(one, other), np.maximum(one, other)
        low, high = low - _UNSTEADY * np.abs(low), high + _UNSTEADY * np.abs(high)
        return (low - slack <= amount) & (amount <= high + slack)

    values = counter.sign * counter.column.values
    from_zero = np.abs(values[:-1]) <= error
    runs_on = between(advance, before, after)
    restarts = between(values[1:], 0.0, after) & ~from_zero & stages.begins
    # Where either could be, the counter is taken to do what it always does elsewhere.
    # One that keeps its value through a rest may yet start again with the next load.
    telling = stages.begins & ~from_zero & (np.abs(after) > slack)
    ever_restarts = (restarts & ~runs_on).any()
    ever_runs_on = (runs_on & ~restarts & telling).any()
    either = runs_on & restarts
    runs_on &= ~either | (ever_runs_on and not ever_restarts)
    restarts &= ~either | (ever_restarts and not ever_runs_on)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(runs_on, (advance - before) / (after - before), values[1:] / after)
        blur = error / np.abs(np.where(runs_on, after - before, after))
    known = (runs_on | restarts) & (blur < 0.25)
    if counter.flow is not np.positive:  # its integral has a corner where the current turns
        known &= stages.begins | (current[1:] * current[:-1] >= 0)
    unexplained = ~restarts & ~either & ~counter.column.falls & np.isfinite(advance)
    inside = ~stages.begins & ~drops(counter.column) & np.isfinite(advance)
    return Shares(
        np.where(known, np.clip(share, 0, 1), np.nan), blur, runs_on | unexplained | inside
    )


def check_charge(
    log: CyclerLog,
    counter: ChargeCounter,
    current: Array,
    stages: Stages,
    shares: Array,
    runs_on: Flags,
) -> None:
    """Hold each stage's charge, with the ``shares`` that were used, against the counter's."""
    flow, (advance, error) = counter.flow(current), counter.advance()
    if counter.flow is not np.positive:
        runs_on = runs_on & ((shares != 0.5) | (current[1:] * current[:-1] >= 0))
    read = stages.length * ((1 - shares) * flow[:-1] + shares * flow[1:])
    off = np.abs(stages.totals(read - advance, runs_on))
    if not (total := max(np.abs(read[runs_on]).sum(), np.abs(advance[runs_on]).sum())):
        return
    rounding = np.zeros(off.size)
    np.fmax.at(rounding, stages.number, error)
    apart, title = off.sum() / total, counter.column.title
    if np.maximum(off - rounding, 0).sum() > AGREEMENT * total:
        row = int(np.abs(np.where(runs_on, read - advance, 0)).argmax()) + 1
        log.warn(
            f"the charge that is read differs by {apart:.1%} from {title}, most of all just before "
            f"{log.sheet.place(row).rpartition(', ')[2]}. Rows may be missing, or too far apart."
        )
    else:
        within = ", which is within its rounding" if apart > AGREEMENT else ""
        log.notes.append(f"The charge agrees with {title} to {apart:.2%}{within}.")
