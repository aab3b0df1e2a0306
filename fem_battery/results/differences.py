"""How far a run lies from a resolved one, and what the resolved one's averages hide."""

from dataclasses import dataclass

import numpy as np

from fem_battery.results.solution import Results
from fem_battery.support.arrays import Array

_SAMPLES = 1000


@dataclass(frozen=True)
class Difference:
    """The voltage errors are in volts. ``capacity_error`` is relative, in the charge passed."""

    voltage_rms_error: float
    voltage_max_error: float
    capacity_error: float


@dataclass(frozen=True)
class Cause:
    """One part of a difference in voltage: its own RMS in V, and its share of the whole."""

    voltage_rms_error: float
    share: float


@dataclass(frozen=True, eq=False)
class Spread:
    """The 5th and 95th percentiles by area on the particle surface, in the slab at each ``x``.

    Both are [time, slab, 2], at the times of the profiles. ``current`` is j in A/m², and
    ``mean_current`` the mean of |j| over the electrode at each time. ``area`` is each slab's b_et.
    Most times before the checkpoint from which a run resumed have NaN.
    """

    x: Array
    stoichiometry: Array
    current: Array
    mean_current: Array
    area: Array

    def summary(self) -> dict[str, float]:
        """The band's width in a typical slab at its widest; j's, under load, over its mean."""
        known = np.isfinite(self.mean_current)
        y, j = (
            np.nanmean(np.diff(band[known]), axis=(1, 2))
            for band in (self.stoichiometry, self.current)
        )
        mean = self.mean_current[known]
        loaded = mean >= 0.2 * mean.max()
        relative = j[loaded] / np.maximum(mean[loaded], 1e-9)
        return {"surface_stoichiometry": float(y.max()), "current": float(relative.max())}


def voltage_gap(
    solution: Results, reference: Results, column: str = "Voltage [V]"
) -> tuple[Array, Array, Array]:
    """The reference's times, the durations that they stand for, and the voltage minus its own.

    Each step is compared from its own start, for as long as both runs are in it, at the middles of
    equal intervals. How much longer one of them lasts is the capacity error.
    """
    pairs = list(zip(solution.steps, reference.steps, strict=False))
    total = sum(min(a.duration, b.duration) for a, b in pairs)
    parts = [np.zeros((3, 0))]
    for number, (ours, theirs) in enumerate(pairs, 1):
        if (duration := min(ours.duration, theirs.duration)) > 0:
            count = max(round(_SAMPLES * duration / total), 20)
            time = duration * (np.arange(count) + 0.5) / count
            gap = _within(solution, column, number, time) - _within(reference, column, number, time)
            parts.append(np.array([theirs.start + time, np.full(count, duration / count), gap]))
    time, durations, gap = np.hstack(parts)
    return time, durations, gap


def rms_gap(durations: Array, gap: Array) -> float:
    """Of what ``voltage_gap`` gives; zero if the runs have no time in common."""
    return float(np.sqrt(durations @ gap**2 / durations.sum())) if gap.size else 0.0


def _within(solution: Results, column: str, step: int, time: Array) -> Array:
    rows = slice(*np.searchsorted(solution["Step"], [step, step + 1]))
    start = solution.steps[step - 1].start
    return np.interp(start + time, solution.time[rows], solution[column][rows])


def tests_capacity(resolved: Results, error: Difference) -> bool:
    """Steps that all end on time pass the same charge in any model, unless they set the voltage."""
    return abs(error.capacity_error) > 5e-5 or any(s.ended_by != "time" for s in resolved.steps)


def greatest_rate(solution: Results) -> float:
    """The greatest current, as a C-rate."""
    return float(abs(solution.current).max() / solution.inputs["capacity"])
