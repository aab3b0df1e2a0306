"""Share a stack of meshed cells among the ranks.

gmsh is serial, so rank 0 has the cell's mesh and numbers the stack's nodes. It sends each rank the
elements round the nodes of one box, and each assembles its own.
"""

from typing import NamedTuple

from fem_battery.support.parallel import MPI, collectively

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_battery.geometry.images.boxes import Boxes
from fem_battery.geometry.stacks.block import MeshedMedium
from fem_battery.geometry.stacks.sections import section_plane
from fem_battery.geometry.stacks.share import (
    CONDUCTOR,
    PORES,
    SOLID,
    ActiveBody,
    Share,
    Surface,
    shell_numbers,
)
from fem_battery.geometry.stacks.stack import Stack
from fem_battery.numerics.exchange import Reader
from fem_battery.numerics.networks import Network, Trace
from fem_battery.numerics.parts import NetworkPart
from fem_battery.support.arrays import Array, Indices

_TILES = 2**15  # of which the boxes are made
_DRAWN_DEPTH = 0.04  # of the cell, on each side of a section


class _Piece(NamedTuple):
    """Elements of one network, with ``nodes[element, a]`` and their ``places[copy, node]``.

    A place is one among the ``keys``, or -1. So are the nodes of ``wall``, on the rank's facets.
    """

    medium: MeshedMedium | None
    nodes: Indices
    places: Indices
    keys: Indices
    owners: NDArray
    x: Array
    wall: Trace


def stack_share(stack: Stack | None, open_share: float, comm: MPI.Comm) -> Share:
    """Collective. Rank 0 gives the stack, and the share of its surface in no closed pore."""
    with collectively(comm):
        orders = _orders(stack, open_share, comm.size) if stack else None
    (size, count, scale, open_area, cut_off), pieces, shells, points = comm.scatter(orders)
    del orders
    parts, readers = {}, {}
    for name, piece in pieces.items():
        with collectively(comm):
            network = _assembled(piece, size, scale)
        part = parts[name] = NetworkPart.of(
            network, piece.keys, piece.owners, comm, piece.wall.nodes.ravel()
        )
        nodes = part.graph.nodes(piece.keys[piece.wall.nodes]).astype(np.int64)
        readers[name] = Reader.of(Trace(nodes, piece.wall.basis))
    bodies = []
    if SOLID in parts:
        surface = Surface(readers[PORES], readers[SOLID], readers.get(CONDUCTOR), *points)
        bodies.append(ActiveBody(parts[SOLID], shells, surface, open_area))
    return Share(
        scale * size,
        count,
        scale,
        parts[PORES],
        parts.get(CONDUCTOR),
        tuple(bodies),
        cut_off,
        stack,
    )


def _assembled(piece: _Piece, size: Array, scale: float) -> Network:
    count, section = piece.keys.size, size[1:].prod()
    matrices = [sparse.csr_array((count, count))] * 2
    own = piece.medium.matrices(piece.nodes) if piece.medium else []
    for places in piece.places:
        kept = np.flatnonzero(places >= 0)
        spread = sparse.csr_array((np.ones(kept.size), (kept, places[kept])), (places.size, count))
        matrices = [
            total + spread.T @ each @ spread for total, each in zip(matrices, own, strict=True)
        ]
    network = Network(piece.x[:, None], matrices[0], matrices[1], piece.wall)
    return network.scaled(stiffness=1 / (section * scale), mass=scale / section)


def _orders(stack: Stack, open_share: float, ranks: int) -> list[tuple]:
    block, section = stack.block, stack.block.size[1:].prod()
    points = {name: stack.points(name) for name in block.spaces}
    owners = _owners(stack, points, ranks)
    copies, facets = np.nonzero(stack.live)
    holders = copies  # with no solid, there are none
    shells = np.zeros(len(points.get(SOLID, ())), np.uint8)
    if copies.size:
        holders = owners[SOLID][
            stack.numbers[SOLID][copies, block.spaces[SOLID].wall.nodes[facets, 0]]
        ]
        shells[stack.numbers[SOLID]] = shell_numbers(block.depths, block.depths.max())
    every = stack.count * block.areas.sum()
    cut_off = float(1 - block.areas[facets].sum() / every) if every else 0.0
    whole = block.size, stack.count, stack.scale, open_share * every / section, cut_off
    orders, plane = [], section_plane(block)
    for rank in range(ranks):
        ours = np.flatnonzero(holders == rank)
        pieces = {
            name: _piece(
                stack, name, points[name][:, 0], owners[name], rank, copies[ours], facets[ours]
            )
            for name in block.spaces
        }
        at = stack.placed(block.wall_points[facets[ours]], copies[ours, None]).reshape(
            -1, block.size.size
        )
        away = abs(at[:, 2:] / (stack.scale * block.size[2:]) - plane).sum(axis=1)
        drawn, each = np.flatnonzero(away < _DRAWN_DEPTH), block.areas.shape[1]
        keys = (each * ours[:, None] + np.arange(each)).ravel()
        surface = block.areas[facets[ours]].ravel() / section, at[:, 0], keys, drawn, at[drawn, :2]
        orders.append((whole, pieces, shells[owners.get(SOLID, shells) == rank], surface))
    return orders


def _owners(stack: Stack, points: dict[str, Array], ranks: int) -> dict[str, NDArray]:
    """Of each network's nodes; -1 for a tied face."""
    size = stack.placed(stack.block.size, np.array(stack.count - 1))
    shape = np.ceil(size / (size.prod() / _TILES) ** (1 / size.size)).astype(int)
    tiles = {
        name: tuple(np.clip(each / size * shape, 0, shape - 1).astype(int).T)
        for name, each in points.items()
    }
    work = np.zeros(shape)
    for name, each in tiles.items():
        np.add.at(work, each, 2 if name == PORES else 1)
    boxes = Boxes.balanced(shape, np.ones_like(shape), work, ranks)
    owners = {name: boxes.owners(each) for name, each in tiles.items()}
    for name, tied in stack.tied.items():
        if name in owners:
            owners[name][tied] = -1
    return owners


def _piece(
    stack: Stack, name: str, x: Array, owners: NDArray, rank: int, copies: Indices, facets: Indices
) -> _Piece:
    """Rank 0 also takes the elements on the tied faces."""
    space, numbers = stack.block.spaces[name], stack.numbers[name]
    ours = np.append(np.maximum(owners, 0) == rank, False)
    touched = ours[numbers][:, space.nodes].any(axis=2)
    elements, used = np.flatnonzero(touched.any(axis=0)), np.flatnonzero(touched.any(axis=1))
    listed, nodes = np.unique(space.nodes[elements], return_inverse=True)
    taken = np.full((used.size, listed.size), -1)
    for row, copy in zip(taken, used, strict=True):
        these = nodes[touched[copy, elements]]
        row[these] = numbers[copy, listed[these]]
    wall = numbers[copies[:, None], space.wall.nodes[facets]]
    keys = np.unique(np.concatenate([taken[taken >= 0], wall.ravel(), np.flatnonzero(owners < 0)]))
    return _Piece(
        space.medium.subset(elements) if elements.size else None,
        nodes,
        np.where(taken < 0, -1, keys.searchsorted(taken)),
        keys,
        owners[keys],
        x[keys],
        Trace(keys.searchsorted(wall), space.wall.basis[facets]),
    )
