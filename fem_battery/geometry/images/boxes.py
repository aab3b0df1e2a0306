"""Cut a grid into a box for each rank, along any axes, with equal work in each."""

import math
from dataclasses import dataclass

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.arrays import Array, Indices

# What the messages across a cut cost, in layers of voxels.
_CUT_COST = 1.0


@dataclass(frozen=True, eq=False)
class Boxes:
    """Rank r has the voxels from ``low[r]`` up to ``high[r]``, which may be none.

    No box cuts a tile of ``tile`` voxels. ``ranks`` has each tile's owner.
    """

    shape: Indices
    tile: Indices
    low: Indices
    high: Indices
    ranks: NDArray[np.int32]

    @classmethod
    def balanced(cls, shape: Indices, tile: Indices, work: Array, count: int) -> "Boxes":
        """By recursive bisection of the ``work`` in each tile."""
        spans = _bisect(work, tile, np.zeros_like(tile), count)
        low, high = np.array(spans).swapaxes(0, 1)
        ranks = np.empty(work.shape, np.int32)
        for rank, span in enumerate(spans):
            ranks[*map(slice, *span)] = rank
        return cls(
            shape, tile, np.minimum(low * tile, shape), np.minimum(high * tile, shape), ranks
        )

    def owners(self, indices: tuple[Indices, ...]) -> NDArray[np.int32]:
        """Of voxels, or of their first corners. The grid's last corners go with its last voxels."""
        ends = zip(indices, self.shape, self.tile, strict=True)
        return self.ranks[*(np.minimum(each, side - 1) // tile for each, side, tile in ends)]

    def take(self, slab: NDArray, start: int, comm: MPI.Comm) -> NDArray:
        """Our box and one more layer all round, which is zero beyond the grid. Collective.

        Each rank gives some slices across axis 0, from number ``start`` on.
        """
        first = np.eye(slab.ndim, dtype=int)[0] * start
        sent: list = []
        for low, high in zip(self.low - 1, self.high + 1, strict=True):
            low, high = np.maximum(low, first), np.minimum(high, first + slab.shape)
            sent.append(
                (low, slab[*map(slice, low - first, high - first)]) if (low < high).all() else None
            )
        origin = self.low[comm.rank] - 1
        box = np.zeros(self.high[comm.rank] + 1 - origin, slab.dtype)
        for low, values in filter(None, comm.alltoall(sent)):
            box[*map(slice, low - origin, low - origin + values.shape)] = values
        return box


def tile_sums(slab: NDArray, start: int, shape: Indices, tile: Indices, comm: MPI.Comm) -> Array:
    """The sum in each tile of the values that the ranks hold in slabs. Collective."""
    sums = np.zeros(-(-shape // tile))
    for number, layer in enumerate(slab, start):
        for axis, side in enumerate(tile[1:]):
            layer = np.add.reduceat(layer, np.arange(0, layer.shape[axis], side), axis, float)
        sums[number // tile[0]] += layer
    comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


def _bisect(work: Array, tile: Indices, low: Indices, count: int) -> list[tuple[Indices, Indices]]:
    whole = low, low + work.shape
    if count == 1 or work.size == 1:
        return [whole, *[(low, low)] * (count - 1)]
    best = math.inf, 0, 0, 0
    for axis in np.flatnonzero(np.array(work.shape) > 1).tolist():
        along = np.cumsum(
            np.moveaxis(work + 1e-9, axis, 0).reshape(work.shape[axis], -1).sum(axis=1)
        )
        before = along[:-1] / along[-1]
        for ranks in {count // 2, (count + 1) // 2}:
            excess = count * np.maximum(before / ranks, (1 - before) / (count - ranks))
            cost = excess.min() + 2 * _CUT_COST / (work.shape[axis] * tile[axis])
            best = min(best, (cost, axis, int(excess.argmin()) + 1, ranks))
    _, axis, cut, ranks = best
    first, second = np.split(work, [cut], axis)
    beyond = low + cut * np.eye(low.size, dtype=int)[axis]
    return _bisect(first, tile, low, ranks) + _bisect(second, tile, beyond, count - ranks)
