"""B and the area of the smooth shape behind the voxels, with error bars.

Each is found from all the voxels and from every second one, and is extrapolated. B is solved with
an aperture on each face, whose error is of second order. The area that creases and contacts hide is
of first order: a face for each run of one voxel that they show. A gap that is narrower than a voxel
but never closes may hide only half as much. The voxels do not tell the two apart, so the estimate
lies midway.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.clusters import SEEDED, through_axes
from fem_battery.geometry.images.gaps import area_with_gaps, short_runs
from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import HALO, Slab, with_slab
from fem_battery.geometry.images.surface import measure_surface
from fem_battery.homogenisation.properties import EffectiveProperties, Estimate
from fem_battery.homogenisation.voxels.apertures import smooth_tensor, with_neighbours
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.homogenisation.voxels.problem import conduct
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.progress import progress_bar

LEAST_SIDE = 16  # voxels
# Student's t for 95% confidence in the mean of the 4 or 8 windows of a 2D or a 3D image.
_STUDENT = {2: 3.182, 3: 2.365}
_FACE = {2: np.pi / 4, 3: 2 / 3}  # the area that a face stands for, averaged over all normals


def check_estimable(image: Image) -> None:
    if min(image.shape) < LEAST_SIDE:
        raise InputError(
            f"{image.name} has shape {image.shape}; an estimate needs at least {LEAST_SIDE} "
            "voxels along each axis."
        )


def estimate_shape(
    image: Image,
    slab: Slab,
    phases: Phases,
    axes: Sequence[int],
    voxels: EffectiveProperties,
    connected: NDArray,
    *,
    periodic: bool,
) -> Estimate:
    """``voxels`` has their own values, and ``connected`` marks the pores that those count.

    B is for ``periodic`` boundaries or mirrors. ``slab`` is periodic only if its faces match too,
    and is then the whole medium, with no error of sampling.
    """
    dimension, liquid = slab.dimension, list(phases.porosity)
    solids = replace(phases, active=None).active_among(slab.labels)
    active, unit = phases.active_among(slab.labels), min(image.voxel_size or [0])
    # The areas are of every solid and pore, since thinning closes pores and strips thin binder.
    area = partial(area_with_gaps, solid=solids, liquid=liquid)
    tensor = partial(smooth_tensor, conductivity=phases.transport, axes=axes)
    all_of_it, seconds = [(slice(None),) * dimension], _every_second(dimension)
    halves = list(itertools.product(*((slice(n // 2), slice(n // 2, None)) for n in image.shape)))

    def of(windows: list, measure: Callable[[Slab], Any], wrap: bool = slab.periodic) -> Array:
        return np.array([_measure(image.cropped(each), slab, measure, wrap) for each in windows])

    def staircase(part: Slab) -> Array:
        return conduct(part, phases.transport, axes, label=None).tensor

    def scatter(values: Array) -> Array:
        return _STUDENT[dimension] * values.std(axis=0, ddof=1) / np.sqrt(len(values))

    with progress_bar("estimate", 3, show=slab.comm.rank == 0) as report:
        (best,) = of(all_of_it, tensor, periodic)
        report(1)
        change = best - of(seconds, tensor, periodic).mean(axis=0)
        # Two conductors still meet in a staircase, whose error is of first order.
        several = len(set(phases.transport.values())) > 1
        best += change if several else change / 3
        # The staircase extrapolates low in narrow gaps, and the apertures high where solids are
        # thin. The levels may all agree by chance, so a part of the correction is doubted too.
        own = voxels.transport_tensor
        stepped = 2 * own - of(seconds, staircase, periodic).mean(axis=0)
        error = np.linalg.norm([change / 2, best - stepped, (best - own) / 8], axis=0)
        if several and (np.diag(change) < 0).any():
            best = stepped  # every second voxel has lost a thin coat, and so says nothing
        report(2)
        if not slab.periodic:
            error = np.hypot(error, scatter(of(halves, staircase)))
    found = Estimate(
        transport_tensor=_possible(best, voxels),
        transport_error=error,
        surface_area=voxels.surface_area,
        surface_area_error=voxels.surface_area,
    )
    if not voxels.surface_area:
        return found

    first = area(slab)
    hidden = first - of(seconds, area).mean() / 2
    ones, twos = short_runs(slab, solids, liquid)
    gaps = _FACE[dimension] * ones / 2  # by which gaps may hide less than contacts
    # A wedge shows as many runs of one voxel as of two, unless all lie alike on the grid.
    doubt = math.hypot(hidden / 4, gaps, ones - twos)
    wet = _wet(slab, liquid, connected) if voxels.connected_porosity else None
    reacting = measure_surface(slab, active, liquid, wet).area
    share = reacting / measure_surface(slab, solids, liquid).area
    if not slab.periodic:
        parts = of(halves, lambda part: measure_surface(part, active, liquid).area)
        doubt = math.hypot(doubt, first * float(scatter(parts)) / (parts.mean() or 1))
    return replace(
        found,
        surface_area=float(share * max(first + hidden - gaps / 2, 0) / unit),
        surface_area_error=float(share * doubt / unit),
    )


def _every_second(dimension: int) -> list[tuple[slice, ...]]:
    """Four windows on every second voxel, which start equally often from each slice of an axis."""
    starts = (0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)
    return [tuple(slice(at, None, 2) for at in each[:dimension]) for each in starts]


def _measure(part: Image, whole: Slab, measure: Callable[[Slab], Any], periodic: bool) -> Any:
    def checked(slab: Slab) -> Any:
        if not slab.inside:
            raise InputError(
                f"{part.name}: the part {part.crop} is all masked, so the scatter cannot be "
                "estimated. Centre the sample with --crop."
            )
        return measure(slab)

    return with_slab(part, whole.comm, checked, periodic=periodic)


def _wet(slab: Slab, liquid: list[int], connected: NDArray) -> NDArray[np.bool_]:
    """The connected pores, with the lone pore voxels near them, which are narrow gaps."""
    pores = slab.rimmed(slab.select(liquid, halo=True))
    thin = np.zeros_like(pores)
    for axis in range(slab.dimension):
        thin |= pores & ~np.roll(pores, 1, axis) & ~np.roll(pores, -1, axis)
    near = through_axes(slab, with_neighbours(slab, liquid), connected) & SEEDED > 0
    return connected | (near & thin[(slice(HALO, -HALO),) * 3])


def _possible(tensor: Array, voxels: EffectiveProperties) -> Array:
    """Clip an extrapolated B to the range that is possible. A blocked axis stays blocked."""
    own = np.diag(voxels.transport_tensor)
    tensor = np.where(np.outer(own, own) == 0, 0 * tensor + 0.0, tensor)
    most = max(voxels.porosity, np.nanmax(own))
    if np.isnan(tensor).any():
        return tensor.clip(0, most)
    values, vectors = np.linalg.eigh(tensor)
    within = values[0] >= 0 and values[-1] <= most
    return tensor if within else vectors * values.clip(0, most) @ vectors.T
