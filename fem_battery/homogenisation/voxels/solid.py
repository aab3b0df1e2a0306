"""Reduce an image's active material to a few unknowns, by two cell problems in the solid.

Under a steady current, the lithium in the solid settles to the shape -div grad W = 1. With G that
shape under fast kinetics (G = 0 on the reacting surface), and W that where kinetics and diffusion
resist alike (W + L dW/dn = 0, for L the solid's volume over its area), each point has

    a depth, G / W, which is 0 on the surface;
    an exposure, log(W - G), which is low in thin parts and high in thick or sheltered ones.

The stoichiometry is taken to be bilinear in these two between a few knots, and the diffusion
equation is projected on those functions, with a lumped mass. As in the resolved model, the
functions have their values at the voxels' corners.

Loose bodies, which do not cross the image, have knots of their own, and each has one exposure
throughout. So no lithium passes between them and the rest, or from one size to another.
"""

from dataclasses import replace

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.clusters import PATHS, SEEDED, cluster_means, through_axes
from fem_battery.geometry.images.slab import Slab
from fem_battery.homogenisation.voxels.corners import Corners
from fem_battery.homogenisation.voxels.multigrid import multigrid
from fem_battery.homogenisation.voxels.stencil import build_stencil
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.arrays import Array
from fem_battery.support.jit import kernel

DEPTHS, EXPOSURES = 8, 6  # knots
_TOLERANCE = 1e-6  # on the energy; any two smooth coordinates would give a valid projection
_CLOSEST = 0.1  # two knots of exposure differ by this at least
_SWEEPS = 4  # on the corners; more change the solid's uptake by under 0.2%
_SLIVER = 2e-4  # of the volume
_INNER = np.s_[1:-1, 1:-1, 1:-1]


def joined_share(slab: Slab, active: list[int]) -> float:
    """The share of the active material that is in bodies which cross the image."""
    solid = slab.select(active)
    return slab.fraction(through_axes(slab, solid) & PATHS) / slab.fraction(solid)


def reduce_solid(
    slab: Slab, active: list[int], wet: NDArray[np.bool_], length: float
) -> ReducedSolid:
    """``wet`` marks the electrolyte that reacts. ``length`` is L, in the voxel's shortest side."""
    solid = slab.select(active)
    beside = _beside(_rimmed(slab, wet))
    faces = np.sum(beside, axis=0, dtype=np.uint8)
    bits = through_axes(slab, solid, seeds=solid & (faces > 0))
    live = bits & SEEDED > 0
    loose = live & (bits & PATHS == 0)
    sizes = -np.log(cluster_means(slab, loose, faces[loose]))
    del bits, faces
    fields = _cell_problems(slab, active, live, beside, length)
    corners = Corners(slab, live, beside)
    depth, exposure = _coordinates(corners, *fields, length)
    del beside, fields

    deepest = _quantiles(slab.comm, depth, corners.volumes, np.array([0.995]))
    depths = deepest * np.linspace(0, 1, DEPTHS) ** 1.5  # gradients are steepest at the surface
    exposures = _families(corners, exposure, loose[live], sizes, length)
    own = corners.volumes, corners.areas
    sums = _project(np.pad(live, 1), *own, depth, exposure, depths, exposures, slab.spacing)
    volumes, areas, stiffness = (slab.comm.allreduce(each) for each in sums)
    _absorb_slivers(volumes, areas, stiffness)
    layers = np.arange(volumes.size) // exposures.size
    # Active material that no electrolyte touches is one more node, with no links.
    buried = slab.comm.allreduce(np.count_nonzero(solid & ~live))
    volumes, areas, layers = (
        np.append(volumes, buried),
        np.append(areas, 0),
        np.append(layers, DEPTHS),
    )
    stiffness = np.pad(stiffness, (0, 1)) * length**2 / volumes.sum()
    kept = np.flatnonzero(volumes)
    kept = kept[np.argsort(areas[kept] == 0, kind="stable")]
    return ReducedSolid(
        layers=tuple(np.where(areas > 0, 0, layers + 1)[kept].tolist()),
        volumes=tuple((volumes[kept] / volumes.sum()).tolist()),
        areas=tuple((areas[areas > 0] / areas.sum()).tolist()),
        stiffness=tuple(map(tuple, stiffness[np.ix_(kept, kept)].tolist())),
    )


def _absorb_slivers(volumes: Array, areas: Array, stiffness: Array) -> None:
    """Join each inner node that barely meets the solid to the node that it is most tied to.

    Such a node's value would be a far extrapolation, and no stoichiometry that occurs.
    """
    while True:
        inner = np.where((areas == 0) & (volumes > 0), volumes, np.inf)
        node = inner.argmin()
        links = np.where(np.isfinite(inner), stiffness[node], 0)
        if inner[node] > _SLIVER * volumes.sum() or links.min() >= 0:
            return
        for sums in (volumes, stiffness, stiffness.T):
            sums[links.argmin()] += sums[node]
            sums[node] = 0


def _rimmed(slab: Slab, values: NDArray) -> NDArray:
    """With one more voxel all round: another rank's, the opposite face's, or zero."""
    padded = np.pad(values, 1, "wrap" if slab.periodic else "constant")
    slab.swap(padded[1], padded[-2], padded[0], padded[-1])
    return padded


def _beside(rimmed: NDArray) -> list[NDArray]:
    """Each voxel's six neighbours, in the order of a stencil's links."""
    ends = slice(None, -2), slice(2, None)
    return [rimmed[(*_INNER[:axis], end, *_INNER[axis + 1 :])] for axis in range(3) for end in ends]


def _cell_problems(
    slab: Slab, active: list[int], live: NDArray, wet_beside: list[NDArray], length: float
) -> tuple[NDArray, NDArray]:
    """G and W - G in each ``live`` voxel. The second is solved for itself, as it may be small."""
    stencil = build_stencil(slab, np.isin(slab.labels, active).astype(float), live, None)
    # With one material, an axis has three codes: no neighbour, a neighbour, and a fixed zero.
    for link, wet in enumerate(wet_beside):
        stencil.codes[:, link] += 2 * wet[live].view(np.uint8)
    fast, slow = stencil.weight, stencil.weight.copy()
    slow[2::3] = 1 / (slab.spacing * (slab.spacing / 2 + length))
    fast[2::3] = 2 / slab.spacing**2

    def solve(weight: Array, load: Array) -> NDArray:
        with multigrid(replace(stencil, weight=weight)) as solver:
            return solver.solve_for(load, _TOLERANCE)[stencil.own].astype(np.float32)

    first = solve(fast, np.ones(len(stencil.codes)))
    return first, solve(slow, first * sum((fast - slow)[codes] for codes in stencil.codes.T))


def _coordinates(
    corners: Corners, first: NDArray, excess: NDArray, length: float
) -> tuple[NDArray, NDArray]:
    """The depth and the exposure at the corners, where G and W differ in the finest detail."""
    fast = corners.mean(first)
    corners.relax(fast, 0, _SWEEPS)
    slow = fast + corners.mean(excess)
    corners.relax(slow, length, _SWEEPS)
    excess = np.maximum(slow - fast, np.float32(1e-3 * length))
    return fast / (abs(fast) + excess), np.log(excess)


def _families(
    corners: Corners, exposure: NDArray, loose: NDArray, sizes: NDArray, length: float
) -> Array:
    """The knots of exposure: those of the joined solid, and above them those of loose bodies.

    ``exposure`` is changed to lie within its own family's. In a loose body it becomes the logarithm
    of that body's volume over its area, which ``sizes`` gives for each of the ``loose`` voxels.
    """
    comm, values = corners.slab.comm, np.zeros(loose.size, np.float32)
    values[loose] = sizes
    apart = corners.mean(loose) == 1
    exposure[apart] = corners.mean(values)[apart]
    # Thin parts matter by their area, and thick ones by their volume.
    weights = corners.volumes + np.float32(length) * corners.areas
    total, knots = comm.allreduce(float(weights.sum())), np.zeros(0, np.float32)
    for family in (~apart, apart):
        if share := comm.allreduce(float(weights[family].sum())) / total:
            count = min(max(round(EXPOSURES * share + 0.25), 2), EXPOSURES)
            levels = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
            own = _apart(_quantiles(comm, exposure[family], weights[family], levels))
            shift = knots.max(initial=0) + 1 - own[0]
            own = (own + shift).astype(np.float32)
            exposure[family] = np.clip(exposure[family] + np.float32(shift), own[0], own[-1])
            knots = np.append(knots, own)
    return knots.astype(float)


def _quantiles(comm: MPI.Intracomm, values: NDArray, weights: NDArray, shares: Array) -> Array:
    values, weights = values[weights > 0], weights[weights > 0].astype(float)
    low = comm.allreduce(float(values.min(initial=np.inf)), MPI.MIN)
    high = comm.allreduce(float(values.max(initial=-np.inf)), MPI.MAX)
    counts, edges = np.histogram(values, 512, (low, high + 1e-3), weights=weights)
    below = np.cumsum(np.append(0, comm.allreduce(counts)))
    return np.interp(shares * below[-1], below, edges)


def _apart(knots: Array) -> Array:
    """Drop the knots that lie too close together, but keep at least two."""
    kept = [knots[0]]
    for knot in knots[1:]:
        if knot > kept[-1] + _CLOSEST:
            kept.append(knot)
    return np.array(kept if len(kept) > 1 else [kept[0], kept[0] + _CLOSEST])


@kernel
def _project(
    solid: NDArray,
    volume: NDArray,
    area: NDArray,
    depth: NDArray,
    exposure: NDArray,
    depths: Array,
    exposures: Array,
    h: Array,
) -> tuple[Array, Array, Array]:
    """The nodes' volumes, areas and stiffness from this rank's voxels, over a voxel's volume.

    ``solid`` has an empty rim, so corner (i, j, k) lies among its voxels from there on.
    """
    n0, n1, n2 = volume.shape
    row, size = len(exposures), len(depths) * len(exposures)
    volumes, areas, stiffness = np.zeros(size), np.zeros(size), np.zeros((size, size))
    # For the corners in the latest two planes: the first of their four nodes, and their weights.
    firsts, weights = np.zeros((2, n1, n2), np.int64), np.zeros((2, n1, n2, 4))
    offsets, behind = (0, 1, row, row + 1), np.zeros(3)
    nodes, falls = np.empty(8, np.int64), np.empty(8)
    for i, j, k in np.ndindex(n0, n1, n2):
        if not volume[i, j, k]:
            continue
        behind[:] = 0  # the voxels round each edge that leads back from this corner
        for a in range(2):
            for b in range(2):
                behind[0] += solid[i, j + a, k + b]
                behind[1] += solid[i + a, j, k + b]
                behind[2] += solid[i + a, j + b, k]
        level, f = _between(depths, depth[i, j, k])
        column, g = _between(exposures, exposure[i, j, k])
        first = firsts[i % 2, j, k] = level * row + column
        for m in range(4):
            weight = weights[i % 2, j, k, m] = (f if m > 1 else 1 - f) * (g if m % 2 else 1 - g)
            volumes[first + offsets[m]] += weight * volume[i, j, k]
            areas[first + offsets[m]] += weight * area[i, j, k]
        for axis in range(3):
            if not behind[axis]:
                continue
            a, b, c = (i - (axis == 0)) % 2, j - (axis == 1), k - (axis == 2)
            other = firsts[a, b, c]
            for m in range(4):
                nodes[m], falls[m] = first + offsets[m], weights[i % 2, j, k, m]
                nodes[m + 4], falls[m + 4] = other + offsets[m], -weights[a, b, c, m]
                if other == first:
                    falls[m] += falls[m + 4]
            conductance, used = behind[axis] / (4 * h[axis] ** 2), 4 if other == first else 8
            for m in range(used):
                for n in range(used):
                    stiffness[nodes[m], nodes[n]] += conductance * falls[m] * falls[n]
    return volumes, areas, stiffness


@kernel
def _between(knots: Array, value: float) -> tuple[int, float]:
    """The interval of the knots that holds a value, and how far along it that lies."""
    at = 0
    while at < len(knots) - 2 and value >= knots[at + 1]:
        at += 1
    return at, min(max((value - knots[at]) / (knots[at + 1] - knots[at]), 0.0), 1.0)
