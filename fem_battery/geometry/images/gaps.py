"""The area of a voxel surface, with normals that hold in narrow gaps too.

As in ``surface``, each face is divided by |n_0| + |n_1| + |n_2|. But the gradients on the two sides
of a narrow gap cancel in a mean, so here n is their main direction, the first eigenvector of the
structure tensor. What the voxels then lack of the area is of first order, in gaps as at creases.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import HALO, Slab

_OWN = (slice(HALO, -HALO),) * 3
_SAMPLES = 20_000  # voxels, whose normals give the mean area of a face to about 0.1%


def area_with_gaps(slab: Slab, solid: list[int], liquid: list[int]) -> float:
    """The area between those labels per volume, in units of the voxel's shortest side."""
    dry, wet = (slab.rimmed(slab.select(each, halo=True)) for each in (solid, liquid))
    faces = np.zeros(slab.own.shape, np.float32)  # half of each, for the voxels on both its sides
    for axis, shift in itertools.product(range(3), (-1, 1)):
        meet = dry & np.roll(wet, shift, axis) | wet & np.roll(dry, shift, axis)
        faces += meet[_OWN] * np.float32(0.5 / slab.spacing[axis])
    total = slab.comm.allreduce
    if not (staircase := total(faces.sum(dtype=float)) / slab.voxels):
        return 0.0
    picks = slab.sample(faces, _SAMPLES).T
    weights, excess = faces[*picks].astype(float), abs(_normals(dry, picks, slab.spacing)).sum(1)
    return staircase * total(weights @ (1 / excess)) / total(weights.sum())


def short_runs(slab: Slab, solid: list[int], liquid: list[int]) -> tuple[float, float]:
    """The runs of one voxel between two of the other kind, and of two: a face each, per volume."""
    dry, wet = (slab.rimmed(slab.select(each, halo=True)) for each in (solid, liquid))
    counts = np.zeros(2)
    for axis, (run, ends) in itertools.product(range(3), [(dry, wet), (wet, dry)]):
        starts = run & np.roll(ends, 1, axis)
        ones = starts & np.roll(ends, -1, axis)
        twos = starts & np.roll(run, -1, axis) & np.roll(ends, -2, axis)
        counts += np.array([slab.fraction(n[_OWN]) for n in (ones, twos)]) / slab.spacing[axis]
    return counts[0], counts[1]


def _normals(solid: NDArray, picks: NDArray, spacing: NDArray) -> NDArray:
    """At some of the voxels that lie inside a rim of four, which the filters use up."""
    level = _filtered(solid.astype(np.float32), [(1, 2, 1)] * 3)
    # Across a central difference, (1, 4, 1) smooths as much as it does itself, to favour no axis.
    slopes = [
        _filtered(level, [(-1 / h, 0, 1 / h) if d == axis else (1, 4, 1) for d in range(3)])
        for axis, h in enumerate(spacing.tolist())
    ]
    tensors = np.empty((picks.shape[1], 3, 3))
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        tensors[:, j, i] = _filtered(slopes[i] * slopes[j], [(1, 4, 6, 4, 1)] * 3)[*picks]
    return np.linalg.eigh(tensors)[1][..., -1]


def _filtered(values: NDArray, filters: list[tuple[float, ...]]) -> NDArray:
    """By a filter along each axis, without the rim that it cannot finish."""
    for axis, weights in enumerate(filters):
        windows = np.lib.stride_tricks.sliding_window_view(values, len(weights), axis)
        values = np.einsum("...i,i", windows, np.array(weights, np.float32))
    return values
