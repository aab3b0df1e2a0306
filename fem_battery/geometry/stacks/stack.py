"""Stack copies of a block across a layer of the cell, and join them into one set of networks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_battery.geometry.meshing.cell_mesh import TOLERANCE, periodic_masters
from fem_battery.geometry.stacks.block import CONDUCTOR, PORES, SOLID, Block
from fem_battery.numerics.networks import Network
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

LOW, HIGH = 0, -1  # the faces across x; also the number of the node that a tied face becomes


@dataclass(frozen=True, eq=False)
class Stack:
    """``count`` copies of ``block``, ``scale`` times its size, per unit area of the layer.

    ``numbers[name][copy, node]`` is where each of the block's nodes went, or -1 if it was dropped.
    ``cut_off`` is the share of the surface that ions or electrons cannot reach.
    """

    block: Block
    count: int
    scale: float
    networks: Mapping[str, Network]
    numbers: Mapping[str, Indices]
    areas: Array
    wall_x: Array
    cut_off: float

    @property
    def thickness(self) -> float:
        return self.count * self.scale * self.block.size[0]


def stack(block: Block, count: int, scale: float, open_faces: Sequence[int]) -> Stack:
    """The pores on each of ``open_faces`` become one node, which the next layer shares.

    So does the conductor on the other face, which is the current collector. Pores and conductors
    with no path to those nodes are dropped.
    """
    tied = {PORES: open_faces, SOLID: (), CONDUCTOR: {LOW, HIGH} - set(open_faces)}
    section = block.size[1:].prod()
    networks, numbers = {}, {}
    for name, network in block.networks.items():
        copies = network.repeated(count, block.size[0])
        number = _joined(block, network, count, list(tied[name]), name)
        if tied[name]:
            number = _reached(copies.renumbered(number), list(tied[name]), name)[number]
        networks[name] = copies.renumbered(number).scaled(
            length=scale, stiffness=1 / (section * scale), mass=scale / section
        )
        numbers[name] = number.reshape(count, -1)

    areas = np.tile(block.areas / section, (count, 1))
    x = block.wall_points[..., 0] + block.size[0] * np.arange(count)[:, None, None]
    live = np.all([(each.wall.nodes >= 0).all(axis=1) for each in networks.values()], axis=0)
    networks = {name: replace(each, wall=each.wall.facets(live)) for name, each in networks.items()}
    cut_off = float(areas[~live].sum() / (areas.sum() or 1))
    wall_x = scale * np.concatenate(x)[live]
    return Stack(block, count, scale, networks, numbers, areas[live], wall_x, cut_off)


def open_share(block: Block) -> float:
    """The share of the block's surface that does not face a closed pore."""
    count = 3 if block.periodic else 1  # no closed pore of the middle copy is cut by a face
    pores = replace(block, networks={PORES: block.networks[PORES]})
    reached = stack(pores, count, 1.0, (LOW, HIGH)).numbers[PORES][count // 2] >= 0
    live = reached[block.networks[PORES].wall.nodes].all(axis=1)
    return float(block.areas[live].sum() / block.areas.sum())


def _joined(block: Block, network: Network, count: int, tied: list[int], name: str) -> Indices:
    """Numbers for the nodes of all the copies, equal for those that are periodic twins or tied."""
    fractions = network.points / block.size
    masters = periodic_masters(fractions) if block.periodic else np.arange(network.size)
    low, high = fractions[:, 0] < TOLERANCE, fractions[:, 0] > 1 - TOLERANCE
    labels = (np.arange(count)[:, None] + high) * network.size + masters
    for face in tied:
        nodes = low if face == LOW else high
        if not nodes.any():
            raise _blocked(name)
        labels[face, nodes] = -1 if face == LOW else labels.max() + 1
    return np.unique(labels.ravel(), return_inverse=True)[1]


def _reached(network: Network, tied: list[int], name: str) -> Indices:
    """New numbers for the nodes that have a path to the tied ones, and -1 for the rest."""
    cluster = connected_components(network.stiffness != 0, directed=False)[1]
    if cluster[tied[0]] != cluster[tied[-1]]:
        raise _blocked(name)
    # An image's empty nodes on a sealed face lead nowhere.
    kept = (cluster == cluster[tied[0]]) & (network.mass.diagonal() > 0)
    kept[tied] = True
    return np.where(kept, np.cumsum(kept) - 1, -1)


def _blocked(name: str) -> InputError:
    if name == PORES:
        return InputError("no path of pores leads into the geometry along x, so no ion can enter.")
    return InputError(
        "no conducting phase touches the current collector. Let one cross the geometry's face at "
        'x = 0, or use conduction = "effective".'
    )
