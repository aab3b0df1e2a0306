"""Stack copies of a block across a layer of the cell, and number the nodes that they then have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_battery.geometry.meshing.cell_mesh import TOLERANCE, periodic_masters
from fem_battery.geometry.stacks.block import Block, Space
from fem_battery.geometry.stacks.share import HIGH, LOW, PORES, blocked, tied_faces
from fem_battery.support.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Stack:
    """``count`` copies of ``block``, ``scale`` times its size.

    ``numbers[name][copy, node]`` is where each of the block's nodes went, or -1 if it was dropped.
    The ``tied`` faces are the first and the last. ``live[copy, facet]`` is false where ions or
    electrons cannot reach the surface.
    """

    block: Block
    count: int
    scale: float
    numbers: Mapping[str, Indices]
    tied: Mapping[str, list[int]]
    live: NDArray[np.bool_]

    def points(self, name: str) -> Array:
        """Of the stack's nodes. Of periodic twins, the first is taken."""
        points, numbers = self.block.spaces[name].points, self.numbers[name].ravel()
        kept = np.flatnonzero(numbers >= 0)
        copy, node = np.divmod(kept[np.unique(numbers[kept], return_index=True)[1]], len(points))
        return self.placed(points[node], copy)

    def placed(self, points: Array, copy: NDArray) -> Array:
        """Where points of the block lie in those copies."""
        along = self.block.size * np.eye(self.block.size.size)[0]
        return self.scale * (points + copy[..., None] * along)


def stack(block: Block, count: int, scale: float, open_faces: Sequence[int]) -> Stack:
    """The pores on each of ``open_faces`` become one node, which the next layer shares.

    So does the conductor on the other face, which is the current collector. Pores and conductors
    with no path to those nodes are dropped.
    """
    tied, numbers = tied_faces(open_faces), {}
    live = np.ones((count, len(block.areas)), bool)
    for name, space in block.spaces.items():
        number = _joined(space.points / block.size, count, tied[name], name)
        numbers[name] = _reached(space, number, tied[name], name)[number] if tied[name] else number
        live &= (numbers[name][:, space.wall.nodes] >= 0).all(axis=2)
    return Stack(block, count, scale, numbers, tied, live)


def open_share(block: Block) -> float:
    """The share of the block's surface that does not face a closed pore."""
    pores = replace(block, spaces={PORES: block.spaces[PORES]})
    live = stack(pores, 3, 1.0, (LOW, HIGH)).live[1]  # no face cuts the middle copy's closed pores
    return float(block.areas[live].sum() / block.areas.sum())


def _joined(fractions: Array, count: int, tied: list[int], name: str) -> Indices:
    """Numbers for the nodes of all the copies, equal for those that are periodic twins or tied."""
    low, high = fractions[:, 0] < TOLERANCE, fractions[:, 0] > 1 - TOLERANCE
    labels = (np.arange(count)[:, None] + high) * len(fractions) + periodic_masters(fractions)
    for face in tied:
        nodes = low if face == LOW else high
        if not nodes.any():
            raise blocked(name)
        labels[face, nodes] = -1 if face == LOW else labels.max() + 1
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape)


def _reached(space: Space, numbers: Indices, tied: list[int], name: str) -> Indices:
    """New numbers for the nodes that have a path to the tied ones, and -1 for the rest."""
    nodes = numbers[:, space.nodes]
    ends = tuple(each.ravel() for each in np.broadcast_arrays(nodes[..., :1], nodes))
    links = sparse.coo_array((np.ones(nodes.size, bool), ends), shape=(numbers.max() + 1,) * 2)
    cluster = connected_components(links, directed=False)[1]
    if cluster[tied[0]] != cluster[tied[-1]]:
        raise blocked(name)
    kept = cluster == cluster[tied[0]]
    return np.where(kept, np.cumsum(kept) - 1, -1)
