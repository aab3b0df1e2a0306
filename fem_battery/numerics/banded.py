"""The direct solver of the P2D model: its field equations are banded when ordered along x."""

import copy

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel


class BandedSolver:
    """LAPACK's LU of the entries at ``rows`` and ``columns``; repeated ones add up.

    ``order`` lists the unknowns to solve for, along the band. The others' changes are zero.
    """

    def __init__(self, rows: Indices, columns: Indices, order: Indices, size: int) -> None:
        place = np.full(size, -1)
        place[order] = np.arange(order.size)
        self._kept = np.flatnonzero((place[rows] >= 0) & (place[columns] >= 0))
        self._rows, columns = place[rows[self._kept]], place[columns[self._kept]]
        self._lower = int((self._rows - columns).max(initial=0))
        self._upper = int((columns - self._rows).max(initial=0))
        height = 2 * self._lower + self._upper + 1  # with room for the fill from pivoting
        self._slots = columns * height + self._lower + self._upper + self._rows - columns
        self._order, self._height = order, height
        self._allocate()

    def twin(self) -> "BandedSolver":
        """Another solver of the same pattern, which saves working the pattern out again."""
        other = copy.copy(self)
        other._allocate()
        return other

    def factor(self, entries: Array) -> None:
        _assemble(entries, self._kept, self._rows, self._slots, self._scales, self._storage)
        if self._order.size:
            _, self._pivots, _ = dgbtrf(self._band, self._lower, self._upper, overwrite_ab=1)

    def solve(self, rhs: Array) -> None:
        _gather(rhs, self._order, self._scales, self._x)
        if self._order.size:
            dgbtrs(self._band, self._lower, self._upper, self._x, self._pivots, overwrite_b=1)
        rhs[self._order] = self._x

    def _allocate(self) -> None:
        self._storage = np.zeros(self._height * self._order.size)
        self._band = self._storage.reshape(self._order.size, self._height).T
        self._scales, self._x = np.zeros((2, self._order.size))


@lean_kernel
def _assemble(
    entries: Array, kept: Indices, rows: Indices, slots: Indices, scales: Array, band: Array
) -> None:
    """Rows are scaled to a largest entry of 1, or their units would choose the pivots."""
    scales.fill(0.0)
    for k in range(kept.size):
        scales[rows[k]] = max(scales[rows[k]], abs(entries[kept[k]]))
    for row in range(scales.size):
        scales[row] = 1 / scales[row]
    band.fill(0.0)
    for k in range(kept.size):
        band[slots[k]] += scales[rows[k]] * entries[kept[k]]


@lean_kernel
def _gather(rhs: Array, order: Indices, scales: Array, x: Array) -> None:
    for i in range(order.size):
        x[i] = scales[i] * rhs[order[i]]
    rhs.fill(0.0)
