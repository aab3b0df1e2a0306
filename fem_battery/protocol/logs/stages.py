"""Where a cycler's own steps begin. Here they are "stages", unlike a protocol's steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_battery.protocol.logs.columns import CyclerLog, LogColumn
from fem_battery.support.arrays import Array, Indices
from fem_battery.text.quantities import TIME, label_and_unit

RESTING = 1e-3  # of the greatest load; below it, the direction does not matter
DIRECTION_LABELS = (
    *("state", "md", "status", "mode", "steptype", "stepname", "command"),
    *("zustand", "modus", "état", "etat", "estado", "tryb", "режим", "상태"),
    *("状态", "狀態", "状態", "工步状态", "工步类型"),
)
_STEP_LABELS = ("stepcount", "step", "stepindex", "stepnumber", "stepno", "stepid", "ns")
_STEP_TIME_LABELS = ("steptime", "tstep", "step", "relativetime", "time")

type Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Stages:
    """Each array has an entry for each interval between two rows.

    ``begins`` marks those in which a stage begins. If the log does not say, then ``stated`` is
    false, and a stage is a run of rest, charge or discharge. ``elapsed`` is how long the stage has
    lasted at the interval's end, or NaN.
    """

    length: Array
    begins: Flags
    stated: bool
    elapsed: Array

    @cached_property
    def number(self) -> Indices:
        """The number of the stage in which each interval ends."""
        return np.cumsum(self.begins)

    def totals(self, amounts: Array, where: Flags) -> Array:
        """For each stage, the sum over those of its intervals."""
        return np.bincount(self.number, np.where(where, amounts, 0))

    def integrals(self, flow: Array) -> Array:
        """Over each interval, of what is linear between its values at the rows."""
        return self.length * (flow[1:] + flow[:-1]) / 2

    def sides(self, of_stages: Array) -> tuple[Array, Array]:
        """For each interval, the values of the stages in which it starts and ends."""
        return of_stages[self.number - self.begins], of_stages[self.number]


def direction(load: Array) -> Array:
    return np.sign(load) * (np.abs(load) > RESTING * np.abs(load).max())


def find_stages(log: CyclerLog, time: LogColumn, load: Array) -> Stages:
    length = np.diff(time.values)
    begins, elapsed = np.zeros(length.size, bool), np.full(length.size, np.nan)
    if "step" not in log.options.without:
        begins = _changes(log, length.size)
        if (since := _step_time(log, time)) is not None:
            elapsed = since[1:]
            begins |= (np.diff(since) < 0.95 * length) & (elapsed <= 1.01 * length)
            begins |= np.diff(since) < 0
    if begins.any():
        return Stages(length, begins, True, elapsed)
    return Stages(length, np.diff(direction(load)) != 0, False, np.full(length.size, np.nan))


def _changes(log: CyclerLog, size: int) -> Flags:
    named = log.named("step")
    for index in log.labelled(_STEP_LABELS + DIRECTION_LABELS) if named is None else [named]:
        if named is None and TIME.scale(label_and_unit(log.sheet.header[index])[1]):
            continue
        texts = np.array(log.sheet.texts(index), object)
        changes = texts[1:] != texts[:-1]
        if named is not None or changes.mean() <= 0.9:  # or else it counts the rows
            return changes
    return np.zeros(size, bool)


def _step_time(log: CyclerLog, time: LogColumn) -> Array | None:
    """The time since the stage began, from a column that keeps pace with the time."""
    length = np.diff(time.values)
    for index in log.labelled(_STEP_TIME_LABELS):
        scale = TIME.scale(label_and_unit(log.sheet.header[index])[1])
        if index == time.index or (log.labels[index] == "step" and not scale):
            continue
        since = log.sheet.seconds(index, scale or time.scale)
        rising = (np.diff(since) > 0) & (length > 0)
        if rising.any() and np.median(np.abs(np.diff(since)[rising] / length[rising] - 1)) < 0.05:
            return since
    return None
