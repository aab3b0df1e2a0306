"""The area of the smooth surface that a voxel staircase stands for, and the particles behind it.

A patch of surface with unit normal n becomes a staircase of |n_0| + |n_1| + |n_2| times its area:
1.5 times, on average over a sphere. Dividing each face by that factor thus gives the true area.
The normal is the gradient of the smoothed solid. Creases and edges are rounded off over a voxel or
two, so the error is of first order in the voxel size where there are any.
"""

from dataclasses import dataclass

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.labels import MAX_LABELS
from fem_battery.geometry.images.slab import HALO, Slab
from fem_battery.support.jit import kernel

SAMPLES = 3000  # faces
_CONE = np.radians(35)
_STRIDE = 0.5  # of a ray, in voxels


@dataclass(frozen=True)
class VoxelSurface:
    """Lengths are in units of the voxel's shortest side.

    ``parts`` are the areas per volume against each kind of liquid. ``depths`` are the diameters of
    the particles behind a sample of the faces, and ``weights`` the areas that those stand for.
    """

    parts: NDArray[np.float64]
    depths: NDArray[np.float64]
    weights: NDArray[np.float64]

    @property
    def area(self) -> float:
        return float(self.parts.sum())


def measure_surface(
    slab: Slab, solid: list[int], liquid: list[int], kinds: NDArray | None = None
) -> VoxelSurface:
    """The surface between the labels in ``solid`` and those in ``liquid``.

    ``kinds`` numbers the slab's own voxels, up to MAX_LABELS. Liquid of kind 0 does not count.
    """
    is_solid, is_liquid = slab.select(solid, halo=True), slab.select(liquid, halo=True).view("u1")
    if kinds is not None:
        is_liquid[HALO:-HALO] *= kinds
        # A face looks only one voxel into the halo.
        slab.swap(is_liquid[HALO], is_liquid[-HALO - 1], is_liquid[HALO - 1], is_liquid[-HALO])
    rim = HALO if slab.dimension == 3 else 0
    sides = ((0, 0), (HALO, HALO), (rim, rim))
    inside, wet = (
        np.pad(chosen, sides, "wrap" if slab.periodic else "symmetric")
        for chosen in (is_solid, is_liquid)
    )
    del is_solid, is_liquid
    smooth = smoothed(inside)
    own = np.s_[HALO:-HALO, HALO:-HALO, rim : rim + slab.shape[2]]
    faces = sum(
        np.count_nonzero(inside[own] * np.roll(wet, shift, axis)[own])
        for axis in range(3)
        for shift in (-1, 1)
    )
    chance = SAMPLES / max(slab.comm.allreduce(faces), SAMPLES)
    parts = np.zeros(MAX_LABELS + 1)
    rays = _weigh_faces(inside, wet, smooth, slab.spacing, slab.start, chance, parts)
    rays = np.concatenate(slab.comm.allgather(rays))
    depths = _diameters(slab, inside[own], rays[:, :3], rays[:, 3:6])
    return VoxelSurface(slab.comm.allreduce(parts) / slab.voxels, depths, rays[:, 6])


def smoothed(inside: NDArray[np.bool_]) -> NDArray[np.uint16]:
    """Filter by (1, 4, 6, 4, 1) along each axis. The outermost two layers are left unfinished."""
    values = inside.astype(np.uint16)
    for axis in range(3):
        line = np.moveaxis(values, axis, 0)
        for _ in range(2):
            pairs = line[1:] + line[:-1]
            np.add(pairs[1:], pairs[:-1], out=line[1:-1])
    return values


@kernel
def _weigh_faces(
    inside: NDArray,
    wet: NDArray,
    smooth: NDArray,
    spacing: NDArray,
    start: int,
    chance: float,
    parts: NDArray,
) -> NDArray:
    """Sampled faces, as rows of centre, normal and area. ``parts`` gains each kind's area.

    Areas are over one voxel's volume.
    """
    rays, count = np.empty((2 * SAMPLES, 7)), 0
    thick = int(inside.shape[2] > 1)  # a 2D image has no rim, and no neighbours, along axis 2
    strides, rim = (inside.shape[1] * inside.shape[2], inside.shape[2], thick), HALO * thick
    is_wet, level, normal = wet.ravel(), smooth.ravel(), np.empty(3)
    for i in range(HALO, inside.shape[0] - HALO):
        for j in range(HALO, inside.shape[1] - HALO):
            for k in range(rim, inside.shape[2] - rim):
                if not inside[i, j, k]:
                    continue
                here = i * strides[0] + j * strides[1] + k
                for face in range(6):
                    axis, sign = face // 2, face % 2 * 2 - 1
                    there = here + sign * strides[axis]
                    if not is_wet[there]:
                        continue
                    _inward_normal(level, here, there, axis, sign, strides, spacing, normal)
                    excess = abs(normal[0]) + abs(normal[1]) + abs(normal[2])
                    share = 1 / (spacing[axis] * excess)
                    parts[is_wet[there]] += share
                    if count < len(rays) and _lottery(i + start, j, k, face) < chance:
                        rays[count, 0] = i + start - HALO + 0.5
                        rays[count, 1], rays[count, 2] = j - HALO + 0.5, k - rim + 0.5
                        rays[count, axis] += sign / 2
                        for d in range(3):
                            rays[count, 3 + d] = normal[d]
                        rays[count, 6] = share
                        count += 1
    return rays[:count]


@kernel
def _inward_normal(
    level: NDArray,
    here: int,
    there: int,
    axis: int,
    sign: int,
    strides: tuple[int, int, int],
    spacing: NDArray,
    normal: NDArray,
) -> None:
    """The gradient at the face between two voxels, by differences that are centred on it."""
    size = 0.0
    for d in range(3):
        step = strides[d]
        if d == axis:
            rise = sign * (float(level[there]) - float(level[here]))
        else:
            ahead = float(level[here + step]) + float(level[there + step])
            rise = (ahead - float(level[here - step]) - float(level[there - step])) / 4
        normal[d] = rise / spacing[d]
        size += normal[d] ** 2
    if size == 0:  # features so fine that smoothing levels them: take the face as it is
        normal[axis], size = -sign, 1.0
    for d in range(3):
        normal[d] /= np.sqrt(size)


@kernel
def _lottery(i: int, j: int, k: int, face: int) -> float:
    """A number in [0, 1) that depends on the face alone, so any number of ranks draws the same."""
    state = face
    for index in (i, j, k, 0):
        state = (state + index + 1) * 1_664_525_013 & 0xFFFFFFFF
        state ^= state >> 15
    return state / 2**32


def _diameters(slab: Slab, inside: NDArray, origins: NDArray, normals: NDArray) -> NDArray:
    """Each particle's size, from a cone of chords; in a sphere, all are 2R cos(angle).

    A ray that passes through a contact into the next particle is far too long, so we take one of
    the shorter ones.
    """
    first = np.cross(normals, np.eye(3)[2 - np.abs(normals[:, ::-1]).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(normals, first) * (slab.dimension == 3)
    chords = []
    for turn in np.arange(6) * np.pi / 3:
        rays = normals + np.tan(_CONE) * (np.cos(turn) * first + np.sin(turn) * second)
        secant = np.linalg.norm(rays, axis=1)
        chords.append(secant * _trace(slab, inside, origins, rays / secant[:, None]))
    return np.sort(chords, axis=0)[1]


def _trace(slab: Slab, inside: NDArray, origins: NDArray, directions: NDArray) -> NDArray:
    """How far each ray runs in the solid. Every rank follows it through its own slices."""
    longest = float(np.linalg.norm(slab.shape * slab.spacing))
    headings = directions / slab.spacing
    stride = _STRIDE / np.linalg.norm(headings, axis=1)
    depths = np.full(len(origins), longest)
    running, steps = np.arange(len(origins)), np.arange(1, 33)
    while len(running):
        distances = stride[running, None] * (steps + 0.5)
        points = origins[running, None] + distances[..., None] * headings[running, None]
        i, j, k = (slab.fold(np.floor(points[..., d]).astype(int), d) for d in range(3))
        ours = (i >= slab.start) & (i < slab.stop)
        left = ours & ~inside[np.where(ours, i - slab.start, 0), j, k]
        exits = np.where(left, distances - stride[running, None] / 2, longest).min(axis=1)
        slab.comm.Allreduce(MPI.IN_PLACE, exits, MPI.MIN)
        depths[running] = exits
        running = running[(exits == longest) & (distances[:, -1] < longest)]
        steps += len(steps)
    return depths
