"""An image's networks: the lowest-order elements with lumped mass, which are 7-point stencils.

The electrolyte and the electrons have a node at each voxel's centre, as in the image's cell
problem, so that they see exactly its B. Lithium in the solid has a node at each corner instead. Its
surface value drives the reaction, and half a voxel's depth would be a first-order error in that.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_battery.geometry.stacks.block import (
    CONDUCTOR,
    PORES,
    SOLID,
    Block,
    ElementNodes,
    diffusion_factors,
)
from fem_battery.numerics.networks import Network, Trace
from fem_battery.support.arrays import Array, Indices


def voxel_block(
    labels: NDArray,
    spacing: Array,
    *,
    porosity: Mapping[int, float],
    transport: Mapping[int, float],
    active: Sequence[int],
    conductivity: Mapping[int, float],
    anisotropy: Sequence[float] | None = None,
) -> Block:
    """The mappings are by label. ``anisotropy`` scales diffusion along the image's axes."""

    def by_voxel(table: Mapping[int, float]) -> Array:
        return sum(
            (value * (labels == key) for key, value in table.items()), np.zeros(labels.shape)
        )

    storage, solid = by_voxel(porosity), np.isin(labels, active)
    wet, dry, corner, areas = _wall(storage > 0, solid, spacing)
    made = {PORES: _centred(storage, by_voxel(transport), spacing, wet)}
    if solid.any():
        made[SOLID] = _cornered(solid, diffusion_factors(anisotropy, labels.ndim), spacing, corner)
    if conductivity:
        conducting = by_voxel(conductivity)
        made[CONDUCTOR] = _centred((conducting > 0).astype(float), conducting, spacing, dry)
    networks = {name: network for name, (network, _) in made.items()}
    layouts = {name: layout for name, (_, layout) in made.items()}
    points = spacing * np.stack(np.unravel_index(corner[:, None], np.add(labels.shape, 1)), axis=-1)
    return Block(spacing * labels.shape, networks, layouts, areas[:, None], points, labels)


def _wall(wet: NDArray, solid: NDArray, spacing: Array) -> tuple[Indices, Indices, Indices, Array]:
    """For each corner of each reacting face: the two voxels, the corner, and its share of area."""
    dim, voxels = wet.ndim, np.arange(wet.size).reshape(wet.shape)
    found, areas = [], []
    for axis in range(dim):
        low, high = (_along(voxels, axis, part).ravel() for part in (slice(-1), slice(1, None)))
        for ours, theirs in ((low, high), (high, low)):
            faces = wet.flat[ours] & solid.flat[theirs]
            corners = _corners(high[faces], wet.shape)[:, _offsets(dim)[:, axis] == 0]
            columns = np.broadcast_arrays(ours[faces, None], theirs[faces, None], corners)
            found.append(np.reshape(columns, (3, -1)))
            areas.append(np.full(corners.size, spacing.prod() / spacing[axis] / 2 ** (dim - 1)))
    first, second, corner = np.hstack(found)
    # Faces of one wet voxel that meet at a corner react alike there, so they count as one.
    _, kept, same = np.unique(
        first * 2**dim * wet.size + corner, return_index=True, return_inverse=True
    )
    return first[kept], second[kept], corner[kept], np.bincount(same, np.concatenate(areas))


def _centred(
    storage: Array, conductivity: Array, spacing: Array, wall: Indices
) -> tuple[Network, ElementNodes]:
    """Nodes at the voxels' centres, and empty ones on the two faces across x."""
    ends = [(1, 1)] + [(0, 0)] * (storage.ndim - 1)
    inside = np.pad(storage > 0, ends, "edge")
    numbers = np.cumsum(inside).reshape(inside.shape) - 1
    with np.errstate(divide="ignore"):
        resistivity = np.pad(1 / conductivity, ends)
    edges = []
    for axis in range(storage.ndim):
        lower, upper = (slice(-1), slice(1, None))
        total = _along(resistivity, axis, lower) + _along(resistivity, axis, upper)
        linked = np.isfinite(total) & (total > 0)
        first, second = (_along(numbers, axis, part)[linked] for part in (lower, upper))
        edges.append((first, second, 2 * spacing.prod() / spacing[axis] ** 2 / total[linked]))

    points = np.argwhere(inside) + 0.5
    points[:, 0] = np.clip(points[:, 0] - 1, 0, len(storage))
    volumes = spacing.prod() * np.pad(storage, ends)[inside]
    nodes, voxels = numbers[1:-1].ravel(), np.flatnonzero(storage)
    network = _network(spacing * points, volumes, edges, nodes[wall])
    return network, ElementNodes(voxels, nodes[voxels, None], 0)


def _cornered(
    solid: NDArray, factors: Array, spacing: Array, wall: Indices
) -> tuple[Network, ElementNodes]:
    voxels, offsets = np.flatnonzero(solid), _offsets(solid.ndim)
    used, nodes = np.unique(_corners(voxels, solid.shape), return_inverse=True)
    share = spacing.prod() / len(offsets)
    edges = []
    for axis, factor in enumerate(factors):
        first, second = (nodes[:, offsets[:, axis] == end].ravel() for end in (0, 1))
        edges.append((first, second, np.full(first.size, 2 * factor * share / spacing[axis] ** 2)))
    points = spacing * np.column_stack(np.unravel_index(used, np.add(solid.shape, 1)))
    network = _network(points, share * np.bincount(nodes.ravel()), edges, used.searchsorted(wall))
    return network, ElementNodes(voxels, nodes, 1)


def _network(points: Array, volumes: Array, edges: list[tuple], wall: Indices) -> Network:
    first, second, conductance = map(np.concatenate, zip(*edges, strict=True))
    links = sparse.csr_array((conductance, (first, second)), shape=(len(points),) * 2)
    links = links + links.T
    stiffness = (sparse.diags_array(links.sum(axis=1)) - links).tocsr()
    trace = Trace(wall[:, None], np.ones((wall.size, 1, 1)))
    return Network(points, stiffness, sparse.diags_array(volumes).tocsr(), trace)


def _along(array: NDArray, axis: int, part: slice) -> NDArray:
    return array[(slice(None),) * axis + (part,)]


def _offsets(dim: int) -> Indices:
    return np.array(list(itertools.product((0, 1), repeat=dim)))


def _corners(voxels: Indices, shape: tuple[int, ...]) -> Indices:
    """The numbers of each voxel's corners, in a grid that is one larger each way."""
    grid = tuple(n + 1 for n in shape)
    lowest = np.ravel_multi_index(np.unravel_index(voxels, shape), grid)
    return lowest[:, None] + np.ravel_multi_index(tuple(_offsets(len(shape)).T), grid)
