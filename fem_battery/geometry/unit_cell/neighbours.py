"""Neighbour lists, whose cost grows only as the number of particles."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.memory import require_memory

_BYTES_PER_PAIR = 300  # with the matrices that a packing holds for it


def periodic_copies(
    centres: Array, reaches: Array, periods: Array, size: Array
) -> tuple[Indices, Array]:
    """The owner and the centre of each copy that is within its reach of the box from 0 to ``size``.

    ``reaches`` has a row for each centre, of one length or of one for each axis.
    """
    owners, reaches = np.arange(len(centres)), np.broadcast_to(reaches, centres.shape)
    for axis, period in enumerate(periods):
        at, reach = centres[:, axis], reaches[owners, axis]
        first = np.ceil((-reach - at) / period)
        counts = (np.floor((size[axis] + reach - at) / period) - first + 1).astype(int)
        rows = np.repeat(np.arange(len(at)), counts)
        owners, centres = owners[rows], centres[rows]
        centres[:, axis] += period * (first[rows] + np.arange(len(rows)) - rows.searchsorted(rows))
    return owners, centres


def points_within(centres: Array, distances: Array, points: Array) -> tuple[Indices, Indices]:
    """Indices into ``centres`` and ``points``, of each point within a centre's own distance."""
    tree = KDTree(points)
    counts = tree.query_ball_point(centres, distances, return_length=True)
    what = f"{counts.sum():,} pairs of neighbours"
    require_memory(what, _BYTES_PER_PAIR * counts.sum(), 1, "Use fewer or rounder particles.")
    found = itertools.chain.from_iterable(tree.query_ball_point(centres, distances))
    return np.repeat(np.arange(len(centres)), counts), np.fromiter(found, int)


def close_balls(
    centres: Array, radii: Array, periods: Array, gap: float = 0.0
) -> tuple[Indices, Indices, Array]:
    """Each pair of balls that are less than ``gap`` apart, and the second one's periodic shift."""
    margin = np.array(2 * radii.max() + gap)
    owners, copies = periodic_copies(centres, margin, periods, periods)
    wrapped = centres % periods
    # The larger of a pair finds it, so a few large balls do not widen the search for all.
    i, copy = points_within(wrapped, 2 * radii + gap, copies)
    j, joins = owners[copy], copies[copy] - wrapped[i]
    once = (radii[j] < radii[i]) | ((radii[j] == radii[i]) & (j < i))
    kept = once & (np.linalg.norm(joins, axis=1) < radii[i] + radii[j] + gap)
    i, j = i[kept], j[kept]
    return i, j, joins[kept] - (centres[j] - centres[i])
