"""Coarsen a network on a grid, for multigrid.

An aggregate is a connected piece of a 2 × 2 × 2 block, so no coarse unknown joins two pores across
a solid. A position packs a node's three indices into POSITION_BITS bits apiece.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import kernel

POSITION_BITS = 21
# Piecewise constants overstate a smooth field's energy twofold, so each coarse operator is scaled.
# Any factor above 1/2 keeps the W-cycle positive definite.
COARSE_SCALE = 0.55
# A link weaker than this share of the diagonal on both its sides does not join an aggregate.
STRONG = 0.04
# A block is not doubled along a side that is this many times its shortest.
LONG = 2.5


def doublings(shape: Sequence[int], spacing: Array) -> Iterator[Indices]:
    """For each level, how often its blocks have doubled along each axis.

    They double along their shortest sides, so that those of long voxels soon become cubes.
    """
    bits, needed = np.zeros(len(shape), int), np.ceil(np.log2(shape))
    needed[0] = max(needed[0], 1)
    while (bits < needed).any():
        sides = np.where(bits < needed, spacing * 2.0**bits, np.inf)
        yield (bits := bits + (sides < LONG * sides.min()))


def packed(indices: Sequence[Any]) -> Any:
    """The position of these indices along the first axes."""
    return sum(each << (2 - axis) * POSITION_BITS for axis, each in enumerate(indices))


def block_mask(bits: Indices) -> int:
    """The bits of a position that name its block."""
    return ~packed([2 ** int(n) - 1 for n in bits])


@kernel
def aggregates(
    starts: NDArray,
    columns: NDArray,
    codes: NDArray,
    weight: Array,
    first: int,
    positions: NDArray,
    block: int,
) -> tuple[NDArray, NDArray]:
    """Each row's aggregate, and each aggregate's position, by union-find within the blocks.

    The graph is in compressed rows, or has six links a row if ``starts`` is empty.
    A piece remembers its largest diagonal. A poor conductor may thus join a good one, whose value
    it follows, but cannot then join that to a second good one.
    """
    rows = len(positions)
    parent, largest = np.empty(rows, np.uint32), np.empty(rows, np.float32)
    for row in range(rows):
        low, high = (starts[row], starts[row + 1]) if len(starts) else (6 * row, 6 * row + 6)
        linked = stored = 0.0  # a matrix stores its diagonal, here negated; the stencil does not
        for entry in range(low, high):
            linked += max(weight[codes[entry]], 0.0)
            stored = max(stored, -weight[codes[entry]])
        parent[row], largest[row], root = row, max(linked, stored), row
        for entry in range(low, high):
            other: Any = np.int64(columns[entry]) - first
            if not 0 <= other < row or (positions[row] ^ positions[other]) & block:
                continue
            while parent[other] != other:
                other = np.int64(parent[other])
            if weight[codes[entry]] >= STRONG * min(largest[root], largest[other]):
                root, other = min(root, other), max(root, other)
                parent[other], largest[root] = root, max(largest[root], largest[other])
    count = 0
    fewer = np.empty(rows, np.int64)
    for row in range(rows):  # a parent precedes its children, so it has its number already
        if parent[row] == row:
            parent[row], fewer[count] = count, positions[row]
            count += 1
        else:
            parent[row] = parent[parent[row]]
    return parent, fewer[:count]
