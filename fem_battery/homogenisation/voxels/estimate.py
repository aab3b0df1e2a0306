"""B and the area of the smooth shape behind the voxels, with error bars.

The staircase's error is of first order in the voxel's size. So with X_n the value from every nth
voxel, 2 X_1 - X_2 is free of it. What is left is judged from how far 2 X_2 - X_4 differs: three
times as much, if it is of second order.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import Slab, with_slab
from fem_battery.geometry.images.surface import measure_surface
from fem_battery.homogenisation.properties import EffectiveProperties, Estimate
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.homogenisation.voxels.problem import conduct
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.progress import progress_bar

LEAST_SIDE = 16  # voxels
# Student's t for 95% confidence in the mean of the 4 or 8 windows of a 2D or a 3D image.
_STUDENT = {2: 3.182, 3: 2.365}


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
    *,
    whole: bool,
) -> Estimate:
    """``voxels`` has their own values. A ``whole`` periodic cell has no error of sampling."""
    dimension, comm = slab.dimension, slab.comm
    measure = partial(_measure, image, phases, axes, comm)
    halves = [(slice(n // 2), slice(n // 2, None)) for n in image.shape]
    parts = [(2, _thinned(2, dimension)), (4, _thinned(4, dimension))]
    parts += [] if whole else [(1, list(itertools.product(*halves)))]
    found = []
    with progress_bar("estimate", len(parts), show=comm.rank == 0) as report:
        for stride, windows in parts:
            wrap = slab.periodic and stride > 1
            found.append(np.array([measure(each, stride, wrap, whole) for each in windows]))
            report(len(found))

    area = _area(image, phases, comm, whole, inert=True)
    first = np.append(voxels.transport_tensor, area)
    second, fourth = found[0].mean(axis=0), found[1].mean(axis=0)
    best = 2 * first - second
    # The two extrapolations may agree by chance, so a quarter of the correction is doubted too.
    error = np.hypot((best - (2 * second - fourth)) / 2, (best - first) / 4)
    if not whole:
        scatter = found[2].std(axis=0, ddof=1) / np.sqrt(len(found[2]))
        scatter[-1] *= area / (found[2][:, -1].mean() or 1)  # it is the active surface's
        error = np.hypot(error, _STUDENT[dimension] * scatter)
    # The areas above are of all the surface, since thinning closes pores and strips thin binder.
    reacting = (voxels.surface_area or 0.0) / (area or 1)
    sized = voxels.surface_area is not None
    return Estimate(
        transport_tensor=_possible(best[:-1].reshape(dimension, -1), voxels),
        transport_error=error[:-1].reshape(dimension, -1),
        surface_area=float(reacting * max(best[-1], 0)) if sized else None,
        surface_area_error=float(reacting * error[-1]) if sized else None,
    )


def _thinned(stride: int, dimension: int) -> list[tuple[slice, ...]]:
    """Windows on every ``stride``th voxel, which start equally often from each slice of an axis."""
    starts = [(i, j, (i + j) % stride) for i, j in itertools.product(range(stride), repeat=2)]
    return [tuple(slice(at, None, stride) for at in each[:dimension]) for each in starts]


def _measure(
    image: Image,
    phases: Phases,
    axes: Sequence[int],
    comm: MPI.Intracomm,
    window: Sequence[slice],
    stride: int,
    periodic: bool,
    matching: bool,
) -> Array:
    """B's entries and then the area. Faces that are not ``matching`` are no surface."""
    part = image.cropped(window)

    def solve(slab: Slab) -> Array | None:
        return conduct(slab, phases.transport, axes, label=None).tensor if slab.inside else None

    tensor = with_slab(part, comm, solve, periodic=periodic)
    if tensor is None:
        raise InputError(
            f"{image.name}: the part {part.crop} is all masked, so the scatter cannot be "
            "estimated. Centre the sample with --crop."
        )
    return np.append(tensor, _area(part, phases, comm, matching, inert=stride > 1) / stride)


def _area(
    image: Image, phases: Phases, comm: MPI.Intracomm, periodic: bool, *, inert: bool
) -> float:
    """Between the electrolyte and the active material; with ``inert``, every solid."""

    def measure(slab: Slab) -> float:
        solids = (replace(phases, active=None) if inert else phases).active_among(slab.labels)
        return measure_surface(slab, solids, list(phases.porosity)).area

    return with_slab(image, comm, measure, periodic=periodic) if image.voxel_size else 0.0


def _possible(tensor: Array, voxels: EffectiveProperties) -> Array:
    """An extrapolation may leave the range that a B can have. A blocked axis stays so."""
    own = np.diag(voxels.transport_tensor)
    tensor = np.where(np.outer(own, own) == 0, 0 * tensor, tensor)
    most = max(voxels.porosity, np.nanmax(own))
    if np.isnan(tensor).any():
        return tensor.clip(0, most)
    values, vectors = np.linalg.eigh(tensor)
    within = values[0] >= 0 and values[-1] <= most
    return tensor if within else vectors * values.clip(0, most) @ vectors.T
