"""The inside of a particle as nodes and links: along a radius, or an image's reduced solid."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.particles.radial_mesh import radial_mesh
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.arrays import Array
from fem_battery.support.structs import table_type

_LINK = table_type(node=np.uintp, mass=float, stiffness=float)


class Interior(NamedTuple):
    """The symmetric matrices M and K, with room for what elimination fills in.

    A matrix of this pattern is kept as its diagonal, and then for each link from a node k to an
    earlier node j, the entries (k, j) and (j, k).
    """

    masses: Array  # the diagonal of M
    stiffnesses: Array  # and of K
    links: NDArray  # each node's, to the earlier ones
    starts: NDArray  # of each node's links
    targets: NDArray  # the entries that elimination from the last node changes, in its order
    volumes: Array
    surface: int  # the first of the nodes on it
    areas: Array  # the share of each
    penalty: float  # how many times faster lithium moves outside the range [0, 1]
    floor: float  # of ``surface_weight``
    r: Array  # the radii of a profile
    edges: Array  # of the radial elements; none in a reduced solid
    layers: Array  # [radius, node]: what turns the nodes into that profile, if they are not it


@lru_cache(maxsize=64)
def radial_body(dimension: int, elements: int, degree: int, grading: float | None) -> Interior:
    mesh = radial_mesh(dimension, elements, degree, grading)
    nodes = degree * np.arange(elements)[:, None] + np.arange(degree + 1)
    matrices = np.zeros((2, mesh.r.size, mesh.r.size))
    for matrix, blocks in zip(matrices, (mesh.mass, mesh.stiffness), strict=True):
        np.add.at(matrix, (nodes[:, :, None], nodes[:, None]), blocks)
    profile = mesh.r, mesh.r[::degree].copy(), np.zeros((0, 0))
    return Interior(
        *_linked(*matrices), mesh.volumes, mesh.r.size - 1, np.ones(1), 1e6, 2e-5, *profile
    )


def reduced_body(solid: ReducedSolid) -> Interior:
    """All of the surface sees the same electrolyte, but its exposed parts fill first.

    Single nodes may pass 0 or 1 on their own, so the penalty is gentle and the floor wide. The
    profile is each layer's mean, at the radius that it would have in a sphere.
    """
    volumes, areas = np.array(solid.volumes), np.array(solid.areas)
    layers = (np.unique(solid.layers)[::-1, None] == solid.layers) * volumes
    shares = layers.sum(axis=1)
    r = np.append(np.cbrt(np.cumsum(shares) - shares / 2)[:-1], 1.0)
    layers[-1, : areas.size] = areas
    profile = r, np.zeros(0), layers / layers.sum(axis=1, keepdims=True)
    matrices = _linked(np.diag(volumes), np.array(solid.stiffness))
    return Interior(*matrices, volumes, 0, areas, 100.0, 1e-3, *profile)


def _linked(mass: Array, stiffness: Array) -> tuple[Any, Any, Any, Any, Any]:
    size, filled = len(mass), np.tril((mass != 0) | (stiffness != 0), -1)
    neighbours = []
    for k in reversed(range(size)):
        neighbours.append(earlier := np.flatnonzero(filled[k, :k]))
        filled[earlier[:, None], earlier] = True
    later, earlier = np.nonzero(np.tril(filled, -1))
    links, place = np.zeros(later.size, _LINK), np.diag(np.arange(size, dtype=np.uint32))
    links["node"], links["mass"] = earlier, mass[later, earlier]
    links["stiffness"] = stiffness[later, earlier]
    place[later, earlier] = size + 2 * np.arange(later.size)
    place[earlier, later] = place[later, earlier] + 1
    targets = np.concatenate([place[each[:, None], each].ravel() for each in neighbours])
    starts = np.searchsorted(later, np.arange(size + 1)).astype(np.uintp)
    # The diagonal is that of the links, so that a Newton step conserves as the residual does.
    ends = (np.bincount(each, links["stiffness"], size) for each in (later, earlier))
    return np.diag(mass).copy(), -np.add(*ends, dtype=float), links, starts, targets
