"""How far two solutions lie apart, and how much a resolved one varies within each slab."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_battery.models.resolved.averages import Averages, SurfaceState, slab_shares
from fem_battery.results.solution import Solution
from fem_battery.support.arrays import Array

_SAMPLES = 1000
_BAND = 0.05, 0.95


@dataclass(frozen=True)
class Difference:
    """The voltage errors are in volts. ``capacity_error`` is relative, in the charge passed."""

    voltage_rms_error: float
    voltage_max_error: float
    capacity_error: float


@dataclass(frozen=True, eq=False)
class Spread:
    """The 5th and 95th percentiles by area on the wall in the slab at each ``x``.

    Both are [time, slab, 2], at the times of the profiles. ``current`` is j in A/m², and
    ``mean_current`` the mean of |j| over the electrode at each time. ``area`` is each slab's b_et.
    """

    x: Array
    stoichiometry: Array
    current: Array
    mean_current: Array
    area: Array

    def summary(self) -> dict[str, float]:
        """The band's width in a typical slab at its widest; j's, under load, over its mean."""
        y, j = (
            np.nanmean(np.diff(band), axis=(1, 2)) for band in (self.stoichiometry, self.current)
        )
        loaded = self.mean_current >= 0.2 * self.mean_current.max()
        relative = j[loaded] / np.maximum(self.mean_current[loaded], 1e-9)
        return {"surface_stoichiometry": float(y.max()), "current": float(relative.max())}


def voltage_gap(solution: Solution, reference: Solution) -> tuple[Array, Array, Array]:
    """The reference's times, the durations that they stand for, and the voltage less its voltage.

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
            gap = _voltage(solution, number, time) - _voltage(reference, number, time)
            parts.append(np.array([theirs.start + time, np.full(count, duration / count), gap]))
    time, durations, gap = np.hstack(parts)
    return time, durations, gap


def difference(solution: Solution, reference: Solution) -> Difference:
    _, durations, gap = voltage_gap(solution, reference)
    ours, theirs = (sum(abs(step.charge) for step in each.steps) for each in (solution, reference))
    rms = float(np.sqrt(durations @ gap**2 / durations.sum())) if gap.size else 0.0
    # Below a billionth of the capacity the protocol is a rest, and the charge is rounding.
    floor = 1e-9 * reference.inputs["capacity"]
    capacity = (ours - theirs) / max(theirs, floor) if max(ours, theirs) > floor else 0.0
    return Difference(rms, float(abs(gap).max(initial=0)), capacity)


def spreads(averages: Averages, states: Sequence[Array]) -> dict[str, Spread]:
    found = {}
    for placed in averages.numbering.placed:
        for wall in averages.walls(placed, states) if placed.layer.stack else ():
            found[placed.layer.name] = _spread(placed.start + placed.layer.slabs, wall)
    return found


def _voltage(solution: Solution, step: int, time: Array) -> Array:
    rows = slice(*np.searchsorted(solution["Step"], [step, step + 1]))
    start = solution.steps[step - 1].start
    return np.interp(start + time, solution.time[rows], solution.voltage[rows])


def _spread(slabs: Array, wall: SurfaceState) -> Spread:
    bands = np.full((2, len(wall.current), slabs.size - 1, 2), np.nan)
    shares = slab_shares(slabs, wall.x)
    for slab, inside in enumerate(np.split(shares.indices, shares.indptr[1:-1])):
        for band, values in zip(bands, (wall.stoichiometry, wall.current), strict=True):
            if inside.size:
                weights = abs(wall.area[inside])
                band[:, slab] = np.quantile(
                    values[:, inside], _BAND, axis=1, weights=weights, method="inverted_cdf"
                ).T
    mean = abs(wall.current) @ wall.area / wall.area.sum()
    area = shares @ wall.area / np.diff(slabs)
    return Spread((slabs[1:] + slabs[:-1]) / 2, bands[0], bands[1], mean, area)
