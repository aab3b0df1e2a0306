"""How an image's properties vary: from slice to slice, and with the size of the sample."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import Slab, with_slab
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.homogenisation.voxels.problem import conduct
from fem_battery.homogenisation.voxels.stencil import VoxelStencil
from fem_battery.support.arrays import Array
from fem_battery.support.progress import progress_bar


@dataclass(frozen=True)
class Subvolume:
    """``side`` is the window's share of each of the image's sides; ``transport`` is B_ii."""

    side: float
    crop: str
    porosity: float
    transport: Array


def slice_means(slab: Slab, values: NDArray, axis: int) -> Array:
    """The mean of a field over each slice across ``axis``, on every rank."""
    sums = np.zeros(slab.shape[axis])
    part = sums[slab.start : slab.stop] if axis == 0 else sums
    part[:] = values.sum(axis=tuple({0, 1, 2} - {axis}), dtype=float)
    slab.comm.Allreduce(MPI.IN_PLACE, sums)
    return sums * len(sums) / slab.voxels


def slice_porosity(slab: Slab, phases: Phases, axis: int) -> Array:
    shares = phases.porosity.items()
    return np.sum([e * slice_means(slab, slab.select([name]), axis) for name, e in shares], axis=0)


def slice_transport(stencil: VoxelStencil, chi: Array, axis: int) -> Array:
    """B of each slice, as one of a series of resistors: the harmonic mean is the image's B_ii.

    The same current, B_ii for a unit gradient, crosses every slice. One that dissipates a power q
    per volume thus has a conductivity B_ii^2 / q, which is positive however the pores wind.
    """
    dissipation = stencil.on_grid(stencil.dissipation(chi, axis, chi, axis))
    power = slice_means(stencil.slab, dissipation, axis)
    return power.mean() ** 2 / power


def study_subvolumes(
    image: Image, phases: Phases, axes: Sequence[int], comm: MPI.Intracomm
) -> list[Subvolume]:
    """Solve windows of several sizes. They have mirror boundaries, since none is periodic."""

    def solve(slab: Slab) -> tuple[float, Array] | None:
        if slab.inside < 0.5:  # it lies mostly outside a masked sample
            return None
        tensor = conduct(slab, phases.transport, axes, label=None).tensor
        return float(slice_porosity(slab, phases, 0).mean()), np.diag(tensor)

    windows = list(_windows(image.shape))
    results, work = [], np.cumsum([side ** len(image.shape) for side, _ in windows])
    with progress_bar("sub-volumes", work[-1], show=comm.rank == 0) as report:
        for (side, spans), done in zip(windows, work, strict=True):
            part = image.cropped(spans)
            if found := with_slab(part, comm, solve, periodic=False):
                results.append(Subvolume(side, part.crop, *found))
            report(done)
    return results


def _windows(shape: tuple[int, ...]) -> Iterator[tuple[float, list[slice]]]:
    """Windows that do not overlap, in each half of each axis, and then a large central one."""
    for side in (1 / 8, 1 / 4, 1 / 2, 3 / 4):
        centres = (1 / 4, 3 / 4) if side <= 1 / 2 else (1 / 2,)
        for centre in itertools.product(centres, repeat=len(shape)):
            starts = [int(n * (at - side / 2)) for n, at in zip(shape, centre, strict=True)]
            yield (
                side,
                [
                    slice(start, start + max(1, int(n * side)))
                    for start, n in zip(starts, shape, strict=True)
                ],
            )
