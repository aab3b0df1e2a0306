"""Local thickness: the diameter of the largest ball inside a phase that covers a voxel.

Each voxel is the centre of a ball that reaches the nearest voxel of another phase. The image's
faces and a mask do not bound a ball, since what lies beyond them is unknown.
"""

import itertools

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import Slab
from fem_battery.support.arrays import Array

_SAMPLES = 20_000  # voxels, which give each share of the volume to about 0.4%
_STEP = 1.01  # the ratio between the diameters that are told apart


def local_thickness(slab: Slab, labels: list[int]) -> Array:
    """At a sample of the voxels that have ``labels``, in units of the voxel's shortest side.

    The image must have another phase too.
    """
    from scipy.spatial import KDTree

    comm, inside, first = slab.comm, slab.select(labels), np.array([slab.start, 0, 0])
    squares = squared_distances(slab, inside | slab.select(slab.outside))[inside]
    steps = np.round(np.log(squares) / (2 * np.log(_STEP))).astype(np.int16)
    places = np.flatnonzero(inside)
    points = np.concatenate(comm.allgather(slab.sample(inside, _SAMPLES) + first))
    points = np.pad(points * slab.spacing, [(0, 0), (0, 1)])
    box = np.append(slab.shape * slab.spacing, 0) if slab.periodic else None
    found = np.zeros(len(points))
    for step in np.unique(np.concatenate(comm.allgather(np.unique(steps))))[::-1]:
        ours, waiting = np.flatnonzero(steps == step), np.flatnonzero(found == 0)
        if ours.size and waiting.size:
            # A fourth coordinate makes up each ball's radius to a common one, for a single search.
            centres = np.transpose(np.unravel_index(places[ours], inside.shape)) + first
            own = squares[ours].astype(float)
            lifted = np.column_stack([centres * slab.spacing, np.sqrt(own.max() - own)])
            tree = KDTree(lifted, balanced_tree=False, boxsize=box)
            reach = np.sqrt(own.max()) * (1 - 1e-6)  # short of the voxel that bounds the ball
            covered = tree.query(points[waiting], distance_upper_bound=reach)[0] < np.inf
            found[waiting[covered]] = 2 * _STEP ** int(step)
        comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return found


def squared_distances(slab: Slab, inside: NDArray[np.bool_]) -> NDArray[np.float32]:
    """To the nearest voxel that is not ``inside``: within each slice, and then across them."""
    from scipy.ndimage import distance_transform_edt

    rims = [(n // 2 * slab.periodic,) * 2 for n in inside.shape[1:]]
    own = tuple(slice(rim, rim + n) for (rim, _), n in zip(rims, inside.shape[1:], strict=True))
    squares = np.full(inside.shape, np.inf, np.float32)
    for i in np.flatnonzero(~inside.all(axis=(1, 2))):
        wrapped = np.pad(inside[i], rims, "wrap")
        squares[i] = distance_transform_edt(wrapped, slab.spacing[1:])[own] ** 2
    # These hold the slices that lie ``shift`` before and after each of ours.
    before, after = squares.copy(), squares.copy()
    for shift in itertools.count(1):
        rise = np.float32(shift * slab.spacing[0]) ** 2
        if rise >= slab.comm.allreduce(squares.max(), MPI.MAX):
            break
        beyond = np.full((2, 1, *inside.shape[1:]), np.inf, np.float32)
        slab.swap(after[0], before[-1], *beyond)
        before = np.concatenate([beyond[0], before[:-1]])
        after = np.concatenate([after[1:], beyond[1]])
        np.minimum(squares, np.minimum(before, after) + rise, out=squares)
    return squares
