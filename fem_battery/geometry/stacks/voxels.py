"""An image's networks: the lowest-order elements with lumped mass, which are 7-point stencils.

The electrolyte and the electrons have a node at each voxel's centre, as in the image's cell
problem, so that they see exactly its B. Lithium in the solid has a node at each corner instead. Its
surface value drives the reaction, and half a voxel's depth would be a first-order error in that.
Where particles are told apart, a corner has a node for each that meets there.

A centre's key is 1 more than its voxel's number; the tied faces come before and after them all.
A corner node's key counts the corners, and within each the grains.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.stacks.share import (
    CONDUCTOR,
    HIGH,
    LOW,
    PORES,
    ActiveBody,
    Share,
    Surface,
    diffusion_factors,
    shell_numbers,
    tied_faces,
)
from fem_battery.geometry.stacks.voxel_box import OPEN, REACHED, Contents, VoxelBox
from fem_battery.numerics.exchange import Reader
from fem_battery.numerics.parts import Graph, NetworkPart, NodeLattice, Rows
from fem_battery.support.arrays import Array, Indices


def voxel_share(
    box: VoxelBox,
    contents: Contents,
    open_faces: Sequence[int],
    anisotropy: Sequence[float] | None = None,
) -> Share:
    """Collective. ``anisotropy`` scales diffusion along the image's axes."""
    comm, tied, size = box.comm, tied_faces(open_faces), box.spacing * box.shape
    factors = diffusion_factors(anisotropy, size.size)
    grains = [box.grains_of(labels) for labels in contents.materials]
    walls = [_wall(box, contents, each) for each in grains]
    all_area = comm.allreduce(sum(each.totals[0] for each in walls))
    pores = _centred(box, PORES, contents.porosity, contents.transport, tied[PORES], [])
    conductor = None
    if contents.conductivity:
        filled = dict.fromkeys(contents.conductivity, 1.0)
        wanted = [each.dry for each in walls]
        conductor = _centred(box, CONDUCTOR, filled, contents.conductivity, tied[CONDUCTOR], wanted)
    bodies = []
    for own, wall in zip(grains, walls, strict=True):
        solid, shells = _cornered(box, own, factors, contents.contact, wall.corners)
        assert solid.lattice
        indices = solid.lattice.indices(wall.corners)
        drawn = np.flatnonzero(indices[2] == box.shape[2] // 2 if size.size == 3 else wall.areas)
        surface = Surface(
            Reader(pores.graph.nodes(wall.wet)),
            Reader(solid.graph.nodes(wall.corners)),
            Reader(conductor.graph.nodes(wall.dry)) if conductor else None,
            wall.areas,
            box.spacing[0] * indices[0],
            wall.keys,
            drawn,
            box.spacing[:2] * np.column_stack([each[drawn] for each in indices[:2]]),
        )
        bodies.append(ActiveBody(solid, shells, surface, comm.allreduce(wall.totals[1])))
    live = comm.allreduce(sum(each.areas.sum() for each in walls))
    cut_off = float(1 - live / all_area) if all_area else 0.0
    voxels = VoxelSource(
        box.shape,
        box.spacing,
        box.origin + 1,
        [g[box.inner] for g in grains],
        np.subtract(box.codes.shape, 2),
    )
    return Share(size, 1, 1.0, pores, conductor, tuple(bodies), cut_off, voxels)


@dataclass(frozen=True, eq=False)
class VoxelSource:
    """What is kept of an image for its pictures: this rank's box, and each material's grains."""

    shape: tuple[int, ...]
    spacing: Array
    low: Indices
    grains: list[NDArray]
    sides: Indices

    def nodes(
        self, part: NetworkPart, material: int | None, plane: int | None
    ) -> tuple[tuple, NDArray]:
        """The voxels of the box that a network fills, and ``[voxel, a]`` of the nodes of each.

        ``material`` is that of a solid. With a ``plane``, only the voxels at that index along z.
        """
        assert part.lattice
        if material is None:
            indices = np.array(part.lattice.indices(part.graph.keys[: part.graph.owned]))
            nodes = (
                np.arange(part.graph.owned)
                if plane is None
                else np.flatnonzero(indices[2] == plane)
            )
            return tuple(indices[:, nodes] - self.low[:, None]), nodes[:, None]
        grains = self.grains[material]
        if plane is not None:
            grains = grains * (self.low[2] + np.arange(self.sides[2]) == plane)
        voxels = np.nonzero(grains)
        keys = _corner_keys(part.lattice, np.array(voxels) + self.low[:, None], grains[voxels])
        steps = _corner_keys(part.lattice, _offsets(grains.ndim).T, 1)
        return voxels, np.column_stack([part.graph.nodes(keys + step) for step in steps])


class _Wall(NamedTuple):
    """For each corner of each reacting face: the keys of its voxels and its corner, and its own.

    ``totals`` are the area of all the faces, live or not, and of those in OPEN pores.
    """

    wet: Indices
    dry: Indices
    corners: Indices
    keys: Indices
    areas: Array
    totals: Array


def _wall(box: VoxelBox, contents: Contents, grains: NDArray) -> _Wall:
    """The faces of this rank's wet voxels."""
    dim, offsets, lattice = grains.ndim, _offsets(grains.ndim), _corner_lattice(box)
    wet, found = (box.table(contents.porosity) > 0)[box.codes[box.inner]], []
    for axis, side in itertools.product(range(dim), (1, -1)):
        step = side * np.eye(dim, dtype=int)[axis]
        beyond = grains[*map(slice, 1 + step, np.add(grains.shape, step - 1))]
        ours = np.array(np.nonzero(wet & (beyond > 0))) + 1
        theirs = ours + step[:, None]
        live = box.flags[*ours] & (REACHED[PORES] | OPEN) | box.flags[*theirs] & REACHED[CONDUCTOR]
        voxel, dry = (_centre_keys(box, each) for each in (ours, theirs))
        area = np.full(voxel.size, _volume(box) / box.spacing[axis] / 2 ** (dim - 1))
        for number in np.flatnonzero(offsets[:, axis] == (side > 0)):
            corner = ours + (box.origin + offsets[number])[:, None]
            key = (voxel * len(offsets) + number) * lattice.multiple + grains[*theirs]
            found.append(
                (key, voxel, dry, _corner_keys(lattice, corner, grains[*theirs]), live, area)
            )
    keys, *columns, areas = map(np.concatenate, zip(*found, strict=True))
    # Faces of one wet voxel that meet at a corner react alike there, so they count as one.
    keys, kept, same = np.unique(keys, return_index=True, return_inverse=True)
    (voxel, dry, corners, flags), areas = (each[kept] for each in columns), np.bincount(same, areas)
    needed = REACHED[PORES] | (REACHED[CONDUCTOR] if contents.conductivity else 0)
    live, totals = flags & needed == needed, np.array([areas.sum(), areas[flags & OPEN > 0].sum()])
    return _Wall(
        voxel[live], dry[live], corners[live], keys[live], areas[live].astype(float), totals
    )


def _centred(
    box: VoxelBox,
    name: str,
    storage: Mapping[int, float],
    conductivity: Mapping[int, float],
    tied: Sequence[int],
    wanted: Sequence[Indices],
) -> NetworkPart:
    """A node at each reached voxel's centre. Those by a tied face are half a voxel from it."""
    shape, dim, last = box.shape, len(box.shape), math.prod(box.shape) + 1
    lattice = NodeLattice(shape, box.spacing, box.levels, offset=1)
    reached = box.flags & REACHED[name] > 0
    with np.errstate(divide="ignore"):
        resistivity = np.where(reached, (1 / box.table(conductivity))[box.codes], np.inf)
    for face, there in ((LOW, box.origin[0] < 0), (HIGH, box.origin[0] + len(reached) > shape[0])):
        if face in tied and there:
            resistivity[face] = 0
    at = _reds_first(np.array(np.nonzero(reached[box.inner])) + 1, box.origin)
    keys, own = _centre_keys(box, at), resistivity[*at]
    ends, weights = (
        np.empty((keys.size, 2 * dim), np.int64),
        np.empty((keys.size, 2 * dim), np.float32),
    )
    for k, (axis, side) in enumerate(itertools.product(range(dim), (-1, 1))):
        total = own + resistivity[*(at + side * np.eye(dim, dtype=int)[:, [axis]])]
        weights[:, k] = 2 * _volume(box) / box.spacing[axis] ** 2 / total
        # Every row has all its entries, so that no loop over them ends unexpectedly.
        ends[:, k] = np.clip(keys + side * math.prod(shape[axis + 1 :]) * (total < np.inf), 0, last)
    rows = Rows(2 * dim * np.arange(keys.size + 1), ends.ravel(), weights.reshape(1, -1))
    shared = np.array([0, last])[list(tied)]
    graph = Graph.of(
        keys, shared, rows, lambda some: box.boxes.owners(lattice.indices(some)), box.comm, wanted
    )
    x = np.clip((graph.keys - 1) // math.prod(shape[1:]) + 0.5, 0, shape[0]) * box.spacing[0]
    volumes = np.append(_volume(box) * box.table(storage)[box.codes[*at]], np.zeros(shared.size))
    return NetworkPart(graph, x, volumes, lattice)


def _cornered(
    box: VoxelBox, grains: NDArray, factors: Array, contact: float, wanted: Indices
) -> tuple[NetworkPart, NDArray]:
    """A solid's part, and the shell of each own node."""
    dim, offsets, lattice = grains.ndim, _offsets(grains.ndim), _corner_lattice(box)
    at, grain = _corner_nodes(box, grains)
    keys = _corner_keys(lattice, at + box.origin[:, None], grain)
    around = [grains[*(at - 1 + offset[:, None])] for offset in offsets]
    inside = np.array([each == grain for each in around], np.uint8)
    share, steps = _volume(box) / len(offsets), _corner_keys(lattice, np.eye(dim, dtype=int), 1)
    ends, weights = (
        np.empty((keys.size, 2 * dim), np.int64),
        np.empty((keys.size, 2 * dim), np.float32),
    )
    for k, (axis, end) in enumerate(itertools.product(range(dim), (0, 1))):
        voxels = inside[offsets[:, axis] == end].sum(axis=0)
        weights[:, k] = voxels * (2 * factors[axis] * share / box.spacing[axis] ** 2)
        ends[:, k] = keys + (2 * end - 1) * steps[axis] * (voxels > 0)
    rows = Rows(2 * dim * np.arange(keys.size + 1), ends.ravel(), weights.reshape(1, -1))
    if 0 < contact < math.inf:
        rows = _with_contacts(rows, keys, grain, around, 2 * share / box.spacing / contact)
    # The far corners of our last voxels are needed for their pictures.
    far = [
        keys[
            (inside[-1] > 0)
            & (at + offset[:, None] >= np.array(grains.shape)[:, None] - 1).any(axis=0)
        ]
        + steps @ offset
        for offset in offsets
    ]
    graph = Graph.of(
        keys,
        keys[:0],
        rows,
        lambda some: box.boxes.owners(lattice.indices(some)),
        box.comm,
        [wanted, *far],
    )
    depths = box.depths[*at]
    shells = shell_numbers(depths, box.comm.allreduce(depths.max(initial=0), MPI.MAX))
    x = box.spacing[0] * lattice.indices(graph.keys)[0]
    return NetworkPart(graph, x, share * inside.sum(axis=0, dtype=float), lattice), shells


def _corner_nodes(box: VoxelBox, grains: NDArray) -> tuple[Indices, Indices]:
    """This rank's, red ones first: the voxel whose first corner each is, and its grain."""
    sides = np.subtract(grains.shape, 2)
    counts = (sides + (box.origin + 1 + sides == box.shape)) * sides.all()
    around = [grains[*map(slice, offset, offset + counts)] for offset in _offsets(grains.ndim)]
    found = []
    for k, each in enumerate(around):
        new = each > 0
        for earlier in around[:k]:
            new &= each != earlier
        found.append(np.flatnonzero(new) * box.most_grains + (each[new] - 1))
    places, grain = np.divmod(np.sort(np.concatenate(found)), box.most_grains)
    at = np.array(np.unravel_index(places, np.maximum(counts, 1))) + 1
    both = _reds_first(np.vstack([at, grain + 1]), box.origin)
    return both[:-1], both[-1]


def _with_contacts(
    rows: Rows, keys: Indices, grain: Indices, around: list[NDArray], conductance: Array
) -> Rows:
    """An edge between the two nodes at each corner of a face between two grains."""
    first: list[NDArray] = [rows.first()]
    ends, weights, dim = [rows.ends], [rows.weights[0]], conductance.size
    for k, axis in itertools.product(range(len(around)), range(dim)):
        other = around[k ^ 1 << (dim - 1 - axis)]
        first.append(nodes := np.flatnonzero((around[k] == grain) & (other > 0) & (other != grain)))
        ends.append(keys[nodes] - grain[nodes] + other[nodes])
        weights.append(np.full(nodes.size, conductance[axis], np.float32))
    return Rows.listed(
        np.concatenate(first), np.concatenate(ends), np.concatenate(weights)[None], keys.size
    )


def _reds_first(columns: Indices, origin: Indices) -> Indices:
    """Order nodes for red-black sweeps. The first rows are their indices in the box."""
    black = (columns[: origin.size].sum(axis=0) + origin.sum()) % 2 == 1
    return np.hstack([columns[:, ~black], columns[:, black]])


def _volume(box: VoxelBox) -> float:
    """The volume of a voxel, per unit area of the cell."""
    return float(box.spacing[0] / math.prod(box.shape[1:]))


def _centre_keys(box: VoxelBox, at: Indices) -> Indices:
    return 1 + np.ravel_multi_index(tuple(at + box.origin[:, None]), box.shape)


def _corner_lattice(box: VoxelBox) -> NodeLattice:
    shape = tuple(side + 1 for side in box.shape)
    return NodeLattice(shape, box.spacing, box.levels, multiple=box.most_grains)


def _corner_keys(lattice: NodeLattice, indices: Indices, grain: NDArray | int) -> Indices:
    return np.ravel_multi_index(tuple(indices), lattice.shape) * lattice.multiple + grain - 1


def _offsets(dim: int) -> Indices:
    return np.array(list(itertools.product((0, 1), repeat=dim)))
