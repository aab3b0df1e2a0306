"""A direct solver for field equations that are banded when ordered along x.

It is Gaussian elimination with partial pivoting. Only the rows at an element's ends reach into the
next element, so most of the band is empty, and each row is followed only as far as it goes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.lanes import LANES, load, store, total, zeros
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods


class Band(NamedTuple):
    """Row i of the matrix has column j at ``i * stride + j + offset`` of one flat array."""

    order: Indices  # the unknowns to solve for, along the band
    entries: NDArray  # the numbers of those among them, row after row
    starts: Indices  # of each row's
    slots: NDArray  # each one's place in the flat array
    right: Indices  # one past each row's last column
    below: Indices  # one past each column's last row, with the fill
    stride: int
    offset: int


@with_methods
class BandedSolver(NamedTuple):
    band: Band
    matrix: Array  # then U, with its pivots inverted
    multipliers: Array  # those that are not zero, column after column
    targets: NDArray  # the row of each
    ends: Indices  # of each column's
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
        by_row = np.argsort(rows, kind="stable")
        entries, slots = (
            each[by_row].astype(np.uintp) for each in (kept, rows * stride + columns + lower)
        )
        starts, below = (
            np.searchsorted(rows[by_row], np.arange(order.size + 1)),
            np.maximum.accumulate(below),
        )
        band = Band(order, entries, starts, slots, right, below, stride, lower)
        n = order.size
        most = int((band.below - np.arange(n)).sum())
        pivots, ends, right = np.zeros((3, n), np.int64)
        matrix, targets = np.zeros(n * (stride + 1)), np.zeros(most, np.uint32)
        scales, x = np.zeros((2, n))
        return cls(band, matrix, np.zeros(most), targets, ends, pivots, right, scales, x)

    @lean_kernel
    def factor(self, entries: Array) -> None:
        band, right, stride, used = self.band, self.right, np.uintp(self.band.stride), np.uintp(0)
        self._assemble(entries)
        for k in range(self.x.size):
            corner = self.matrix[k * (band.stride + 1) + band.offset :]
            # List the rows that have this column, and choose the pivot among them.
            first, greatest = used, abs(corner[0])
            best: Any = np.uintp(0)
            for i in range(np.uintp(1), np.uintp(band.below[k] - k)):
                size, self.targets[used] = abs(corner[i * stride]), i
                used += np.uintp(size != 0)
                best, greatest = (i, size) if size > greatest else (best, greatest)
            other = self.pivots[k] = k + np.intp(best)
            if best:
                row, below = corner[: max(right[k], right[other]) - k], corner[best * stride :]
                for j in range(0, row.size, LANES):
                    ours, theirs = load(row, j), load(below[: row.size], j)
                    store(row, j, theirs)
                    store(below[: row.size], j, ours)
                right[k], right[other] = right[other], right[k]
            inverse = corner[0] = 1 / corner[0]
            pivot_row = corner[: right[k] - k]
            for m in range(first, used):
                i = self.targets[m]
                row = corner[i * stride :][: pivot_row.size]
                factor = self.multipliers[m] = row[0] * inverse
                right[k + np.intp(i)] = max(right[k + np.intp(i)], right[k])
                for j in range(1, pivot_row.size, LANES):
                    store(row, j, load(row, j) - factor * load(pivot_row, j))
            self.ends[k] = used

    @lean_kernel
    def solve(self, rhs: Array) -> None:
        band, x, used = self.band, self.x, np.uintp(0)
        for k in range(x.size):
            x[k] = self.scales[k] * rhs[band.order[k]]
        rhs.fill(0.0)
        for k in range(x.size):
            pivot, later = x[self.pivots[k]], x[k:]
            x[self.pivots[k]], x[k] = x[k], pivot
            for m in range(used, np.uintp(self.ends[k])):
                later[self.targets[m]] -= self.multipliers[m] * pivot
            used = np.uintp(self.ends[k])
        for k in range(x.size - 1, -1, -1):
            later = x[k : self.right[k]]
            row, known = self.matrix[k * (band.stride + 1) + band.offset :][: later.size], zeros()
            for j in range(1, later.size, LANES):
                known += load(row, j) * load(later, j)
            x[k] = rhs[band.order[k]] = (x[k] - total(known)) * row[0]

    def _assemble(self, entries: Array) -> None:
        """Rows are scaled to a largest entry of 1, or their units would choose the pivots."""
        band = self.band
        self.matrix.fill(0.0)
        for row in range(self.x.size):
            own, greatest = range(np.uintp(band.starts[row]), np.uintp(band.starts[row + 1])), 0.0
            for k in own:
                size = abs(entries[band.entries[k]])
                greatest = size if size > greatest else greatest
            scale = self.scales[row] = 1 / greatest
            for k in own:
                self.matrix[band.slots[k]] += scale * entries[band.entries[k]]
            self.right[row] = band.right[row]
