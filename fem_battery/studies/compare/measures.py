"""How far two solutions lie apart, and how much a resolved one varies within each slab."""

from collections.abc import Sequence

import numpy as np

from fem_battery.models.resolved.averages import Averages, SurfaceState, slab_shares
from fem_battery.output.solution import Solution
from fem_battery.results.differences import Difference, Spread, rms_gap, voltage_gap
from fem_battery.support.arrays import Array

_BAND = 0.05, 0.95


def difference(solution: Solution, reference: Solution) -> Difference:
    _, durations, gap = voltage_gap(solution, reference)
    ours, theirs = (sum(abs(step.charge) for step in each.steps) for each in (solution, reference))
    # Below a billionth of the capacity the protocol is a rest, and the charge is rounding.
    floor = 1e-9 * reference.inputs["capacity"]
    capacity = (ours - theirs) / max(theirs, floor) if max(ours, theirs) > floor else 0.0
    return Difference(rms_gap(durations, gap), float(abs(gap).max(initial=0)), capacity)


def spreads(averages: Averages, states: Sequence[Array]) -> dict[str, Spread]:
    found = {}
    for placed in averages.numbering.placed:
        for wall in averages.walls(placed, states) if placed.layer.stack else ():
            found[placed.layer.name] = _spread(placed.start + placed.layer.slabs, wall)
    return found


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
