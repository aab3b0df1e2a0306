"""B of the smooth shape behind the voxels, from the open share of each face between two of them.

The staircase shuts every face that has solid on either side, and so loses half a voxel along each
wall. Here a face's aperture is the mean over it of the trilinear interpolant of the voxels. That
keeps the pore volume, even of a gap so narrow that only some of its voxels show as pore. But it
lets a little through a solid wall that is under three voxels thick.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.clusters import PATHS, through_axes
from fem_battery.geometry.images.slab import Slab
from fem_battery.homogenisation.voxels.multigrid import multigrid
from fem_battery.homogenisation.voxels.stencil import VoxelStencil, build_stencil
from fem_battery.support.arrays import Array

_TOLERANCE = 1e-5
_LEVELS = 64  # of conductance: a byte has a set for each axis, and one for the mirror faces


def with_neighbours(slab: Slab, labels: Sequence[int]) -> NDArray[np.bool_]:
    """The voxels that have one of ``labels``, and those round them: all that an aperture joins."""
    from scipy.ndimage import maximum_filter

    return maximum_filter(slab.rimmed(slab.select(labels, halo=True), 1), 3)[1:-1, 1:-1, 1:-1]


def smooth_tensor(slab: Slab, conductivity: Mapping[int, float], axes: Sequence[int]) -> Array:
    """The smooth shape's B, in the form in which ``conduct`` gives the voxels' own."""
    tensor = np.full((slab.dimension,) * 2, np.nan)
    tensor[np.ix_(axes, axes)] = 0
    through = through_axes(slab, with_neighbours(slab, list(conductivity)))
    for group in [list(axes)] if slab.periodic else [[axis] for axis in axes]:
        chosen = through & (PATHS if slab.periodic else 1 << group[0]) > 0
        if not slab.fraction(chosen):
            continue
        stencil = _stencil(slab, conductivity, chosen, None if slab.periodic else group[0])
        with multigrid(stencil) as solver:
            chi = {axis: solver.solve(axis, _TOLERANCE, lambda _: None) for axis in group}
        for i, j in itertools.combinations_with_replacement(group, 2):
            total = slab.comm.allreduce(stencil.dissipation(chi[i], i, chi[j], j).sum())
            tensor[i, j] = tensor[j, i] = total / slab.voxels
    return tensor


def _stencil(
    slab: Slab, conductivity: Mapping[int, float], chosen: NDArray, mirror_axis: int | None
) -> VoxelStencil:
    """Faces of like conductance share a code, which stands for their mean."""
    stencil = build_stencil(slab, np.ones(len(slab.labels)), chosen, mirror_axis)
    values = np.array([conductivity.get(label, 0) for label in slab.labels], np.float32)
    voxels = values[slab.rimmed(slab.padded, 1)]
    least = min(conductivity.values()) / 128  # from one voxel, at the corner of a face's reach
    edges = np.geomspace(least / 2, 1.01 * max(conductivity.values()), _LEVELS)
    sums = np.zeros((2, 4 * _LEVELS))
    for axis in range(3):
        faces = _conductances(voxels, axis)
        for side, end in enumerate([slice(-1), slice(1, None)]):
            codes = stencil.codes[:, 2 * axis + side]
            beyond = codes % 3  # of one material: nothing, a neighbour or a mirror face
            own = faces[(slice(None),) * axis + (end,)][chosen] * (beyond > 0)
            own *= axis < slab.dimension
            codes[:] = np.where(beyond == 2, 3, axis) * _LEVELS + edges.searchsorted(own)
            sums += [np.bincount(codes, each, 4 * _LEVELS) for each in (own, None)]
    total, count = slab.comm.allreduce(sums)
    table = total / np.maximum(count, 1)
    scales = np.append(1 / slab.spacing**2, 2 / slab.spacing[mirror_axis or 0] ** 2)
    return replace(stencil, conductivity=table, weight=table * scales.repeat(_LEVELS))


def _conductances(voxels: NDArray, axis: int) -> NDArray:
    """Of the faces across ``axis``, from conductivities that have a rim of one voxel."""
    line = np.moveaxis(voxels, axis, 0)
    faces, product = (line[:-1] + line[1:]) / 2, line[:-1] * line[1:]
    np.divide(product, faces, out=faces, where=product > 0)  # two conductors are in series
    faces = (faces[:, :-2] + 6 * faces[:, 1:-1] + faces[:, 2:]) / 8
    faces = (faces[:, :, :-2] + 6 * faces[:, :, 1:-1] + faces[:, :, 2:]) / 8
    return np.moveaxis(faces, 0, axis)
