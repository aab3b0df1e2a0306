"""A measured load without its noise, for the many trials of a fit.

Each corner of a load costs a time step, and a cycler's constant current has one in every row. The
outline keeps only the corners that stand out, and the charge between them.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solveh_banded

from fem_battery.protocol.samples import Samples
from fem_battery.support.arrays import Array, Indices

TOLERANCE = 3e-3  # of the load's RMS


@dataclass(frozen=True, eq=False)
class Outlined(Samples):
    """Samples that lie on straight lines between those at the ``corners``."""

    corners: Indices = field(kw_only=True)

    @property
    def outline(self) -> tuple[Array, Array]:
        return self.time[self.corners], self.values[self.corners]


def outlined(samples: Samples) -> Samples:
    time, values = samples.time, samples.values
    size = np.sqrt(np.trapezoid(values**2, time) / time[-1])
    corners = _corners(time, values, TOLERANCE * size)
    if corners.size > time.size / 2:
        return samples
    left = np.minimum(corners.searchsorted(np.arange(time.size), "right") - 1, corners.size - 2)
    first, last = corners[left], corners[left + 1]
    span = time[last] - time[first]
    share = np.divide(time - time[first], span, out=np.zeros_like(span), where=span > 0)
    share[-1] = 1
    lines = (1 - share) * values[first] + share * values[last]
    at_corners = values[corners] + _projection(time, values - lines, left, share, corners)
    lines = (1 - share) * at_corners[left] + share * at_corners[left + 1]
    return Outlined(time, lines, samples.voltage, samples.notes, corners=corners)


def _corners(time: Array, values: Array, tolerance: float) -> Indices:
    """Douglas and Peucker's splitting, of all the lines at once. Both sides of a jump are kept."""
    kept = np.zeros(time.size, bool)
    jumps = np.flatnonzero(np.diff(time) == 0)
    kept[[0, -1]] = kept[jumps] = kept[jumps + 1] = True
    for _ in range(60):
        corners = np.flatnonzero(kept)
        error = abs(values - np.interp(time, time[corners], values[corners])) * ~kept
        if error.max() <= tolerance or corners.size > time.size / 2:
            return corners
        line = np.cumsum(kept) - 1
        worst = (error == np.maximum.reduceat(error, corners)[line]) & (error > tolerance)
        candidates = np.flatnonzero(worst)
        kept[candidates[np.unique(line[candidates], return_index=True)[1]]] = True
    return np.flatnonzero(kept | (error > tolerance))


def _projection(time: Array, rest: Array, left: Indices, share: Array, corners: Indices) -> Array:
    """The broken line that is nearest to ``rest`` in L2, and so has the same integral."""
    line, step = left[:-1], np.diff(time)
    start, end = share[:-1], np.where(left[1:] > line, 1.0, share[1:])
    weights = step * (2 * rest[:-1] + rest[1:]) / 6, step * (rest[:-1] + 2 * rest[1:]) / 6
    right = weights[0] * start + weights[1] * end
    moments = np.bincount(line, sum(weights) - right, corners.size)
    moments += np.bincount(line + 1, right, corners.size)
    lengths = np.diff(time[corners])
    diagonal = (np.append(lengths, 0) + np.append(0, lengths)) / 3
    return solveh_banded([np.append(0, lengths / 6), np.where(diagonal, diagonal, 1)], moments)
