"""The direct solver of the P2D model: its field equations are banded when ordered along x.

It is Gaussian elimination with partial pivoting. Only the rows at an element's ends reach into the
next element, so most of the band is empty, and each row is followed only as far as it goes.
"""

from typing import NamedTuple

import numpy as np

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods


class Band(NamedTuple):
    """Row i of the matrix has column j at ``i * stride + j + offset`` of one flat array."""

    order: Indices  # the unknowns to solve for, along the band
    kept: Indices  # the entries among those
    rows: Indices  # of each kept entry
    slots: Indices  # its place in the flat array
    right: Indices  # one past each row's last column
    below: Indices  # one past each column's last row, with the fill
    stride: int
    offset: int


@with_methods
class BandedSolver(NamedTuple):
    band: Band
    matrix: Array  # then U, with its pivots inverted
    multipliers: Array  # [column, row below it]
    pivots: Indices
    right: Indices
    scales: Array
    x: Array

    @classmethod
    def of(cls, rows: Indices, columns: Indices, order: Indices, size: int) -> "BandedSolver":
        """For entries at ``rows`` and ``columns``; repeated ones add up.

        The changes of the unknowns that are not in ``order`` are zero.
        """
        place = np.full(size, -1)
        place[order] = every = np.arange(order.size)
        kept = np.flatnonzero((place[rows] >= 0) & (place[columns] >= 0))
        rows, columns = place[rows[kept]], place[columns[kept]]
        right, below = every + 1, every + 1
        np.maximum.at(right, rows, columns + 1)
        np.maximum.at(below, columns, rows + 1)
        lower, upper = (int((each - every).max(initial=1)) - 1 for each in (below, right))
        stride = 2 * lower + upper  # with room for the fill from pivoting
        slots = rows * stride + columns + lower
        below = np.maximum.accumulate(below)
        return cls._on(Band(order, kept, rows, slots, right, below, stride, lower))

    def twin(self) -> "BandedSolver":
        """Another solver of the same pattern, which saves working the pattern out again."""
        return self._on(self.band)

    @classmethod
    def _on(cls, band: Band) -> "BandedSolver":
        n = band.order.size
        matrix, multipliers = np.zeros(n * (band.stride + 1)), np.zeros((n, band.offset))
        return cls(band, matrix, multipliers, *np.zeros((2, n), np.int64), *np.zeros((2, n)))

    @lean_kernel
    def factor(self, entries: Array) -> None:
        band, a, right = self.band, self.matrix, self.right
        self._assemble(entries)
        for k in range(self.x.size):
            right[k] = band.right[k]
        for k in range(self.x.size):
            column, count = a[k * band.stride + k + band.offset :], band.below[k] - k
            best = 0
            for i in range(1, count):
                if abs(column[i * band.stride]) > abs(column[best * band.stride]):
                    best = i
            self.pivots[k] = k + best
            other = column[best * band.stride :]
            for j in range(max(right[k], right[k + best]) - k if best else 0):
                column[j], other[j] = other[j], column[j]
            right[k], right[k + best] = right[k + best], right[k]
            column[0] = 1 / column[0]
            for i in range(1, count):
                row = column[i * band.stride :]
                factor = self.multipliers[k, i - 1] = row[0] * column[0]
                if factor != 0:
                    right[k + i] = max(right[k + i], right[k])
                    for j in range(1, right[k] - k):
                        row[j] -= factor * column[j]

    @lean_kernel
    def solve(self, rhs: Array) -> None:
        band, x = self.band, self.x
        for k in range(x.size):
            x[k] = self.scales[k] * rhs[band.order[k]]
        rhs.fill(0.0)
        for k in range(x.size):
            pivot = x[self.pivots[k]]
            x[self.pivots[k]], x[k] = x[k], pivot
            later, multipliers = x[k + 1 : band.below[k]], self.multipliers[k]
            for i in range(later.size):
                later[i] -= multipliers[i] * pivot
        for k in range(x.size - 1, -1, -1):
            row, later = self.matrix[k * band.stride + k + band.offset :], x[k : self.right[k]]
            total = later[0]
            for j in range(1, later.size):
                total -= row[j] * later[j]
            x[k] = rhs[band.order[k]] = total * row[0]

    def _assemble(self, entries: Array) -> None:
        """Rows are scaled to a largest entry of 1, or their units would choose the pivots."""
        band, scales = self.band, self.scales
        scales.fill(0.0)
        for k in range(band.kept.size):
            scales[band.rows[k]] = max(scales[band.rows[k]], abs(entries[band.kept[k]]))
        for row in range(scales.size):
            scales[row] = 1 / scales[row]
        self.matrix.fill(0.0)
        for k in range(band.kept.size):
            self.matrix[band.slots[k]] += scales[band.rows[k]] * entries[band.kept[k]]
