"""Particles as an image, each slice of which is made only when it is read."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.stack import ImageStack
from fem_battery.geometry.spheres.bed import Bed
from fem_battery.geometry.unit_cell.neighbours import periodic_copies
from fem_battery.geometry.unit_cell.shapes import Particle, check_extent
from fem_battery.support.arrays import Array
from fem_battery.support.jit import kernel

PER_RADIUS = 8  # voxels, by default
_LEAST_SIDE = 128  # a small cell costs little, so it gets finer voxels


def mean_radius(particles: Sequence[Particle]) -> float:
    """Weighted by area, so Sauter's for spheres. Other shapes count by their least half-width."""
    radii = np.array([particle.half_widths.min() for particle in particles])
    return float(np.average(radii, weights=radii ** (len(particles[0].centre) - 1)))


def voxel_counts(bed: Bed, voxel_size: float | None, *, even: bool = False) -> tuple[int, ...]:
    """Whole numbers of voxels, which fill the bed exactly."""
    if voxel_size is not None:
        side = check_extent("voxel size", voxel_size)
        step = 2 if even else 1
        return tuple(step * max(round(length / side / step), 1) for length in bed.size)
    side = bed.size.prod() ** (1 / len(bed.size)) / _LEAST_SIDE
    side = min(side, mean_radius(bed.cell.particles) / PER_RADIUS)
    # An estimate takes every second voxel, and the multigrid pairs those. Both must wrap too.
    return tuple(4 * int(np.ceil(length / side / 4 - 1e-9)) for length in bed.size)


def phase_labels(bed: Bed) -> dict[str, int]:
    """The matrix is 0, and where particles overlap the higher label wins."""
    return {phase.name: label for label, phase in enumerate(reversed(bed.cell.phases))}


def voxelise(bed: Bed, shape: tuple[int, ...]) -> ImageStack:
    """Each voxel has the label of the phase at its centre."""
    cell, step, labels = bed.cell, bed.size / shape, phase_labels(bed)
    reaches = np.array([particle.reach() for particle in cell.particles])
    owners, centres = periodic_copies(
        np.array([particle.centre for particle in cell.particles]),
        np.where(np.isinf(reaches), cell.size, reaches),
        cell.size,
        bed.size,
    )
    # From here lengths are in voxels, whose centres are the whole numbers.
    centres, reaches = centres / step - 0.5, reaches[owners] / step
    starts = np.ceil(centres - reaches).clip(0, shape).astype(int)
    stops = np.ceil(centres + reaches).clip(0, shape).astype(int)
    frames = np.array([step[:, None] * p.axes / p.half_widths for p in cell.particles])[owners]
    kinds = np.array([(labels[p.phase], p.flat_ended) for p in cell.particles])[owners]
    if cell.dim == 2:  # one voxel deep, along an axis in which the particles do not change
        centres, starts = (np.pad(each, [(0, 0), (0, 1)]) for each in (centres, starts))
        stops = np.pad(stops, [(0, 0), (0, 1)], constant_values=1)
        frames = np.pad(frames, [(0, 0), (0, 1), (1, 0)])

    def slices(indices: Sequence[int]) -> Iterator[NDArray]:
        for i in indices:
            layer = np.zeros((*shape, 1)[1:3], np.uint8)
            cut = np.flatnonzero((starts[:, 0] <= i) & (i < stops[:, 0]))
            _paint(layer, i, centres[cut], frames[cut], starts[cut], stops[cut], kinds[cut])
            yield layer.reshape(shape[1:])

    return ImageStack(shape, slices)


@kernel
def _paint(
    layer: NDArray,
    i: int,
    centres: Array,
    frames: Array,
    starts: NDArray,
    stops: NDArray,
    kinds: NDArray,
) -> None:
    """Label the voxels of slice ``i`` where a particle's ``gauge`` is under 1."""
    for n in range(len(centres)):
        frame, label, flat_ended = frames[n], kinds[n, 0], kinds[n, 1]
        for j in range(starts[n, 1], stops[n, 1]):
            for k in range(starts[n, 2], stops[n, 2]):
                x, y, z = i - centres[n, 0], j - centres[n, 1], k - centres[n, 2]
                u = x * frame[0, 0] + y * frame[1, 0] + z * frame[2, 0]
                v = x * frame[0, 1] + y * frame[1, 1] + z * frame[2, 1]
                w = x * frame[0, 2] + y * frame[1, 2] + z * frame[2, 2]
                gauge = max(u * u + v * v, w * w) if flat_ended else u * u + v * v + w * w
                if gauge < 1 and label > layer[j, k]:
                    layer[j, k] = label
