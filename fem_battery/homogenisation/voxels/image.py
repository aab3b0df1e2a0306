"""The effective properties of a segmented image."""

import math
import typing
from collections.abc import Callable

from fem_battery.support.parallel import MPI, collectively, on_root, ranks_on_machine

import numpy as np

from fem_battery.geometry.images.clusters import through_axes
from fem_battery.geometry.images.image import Image, Source, open_image, whole_number
from fem_battery.geometry.images.slab import HALO, Slab, with_slab
from fem_battery.geometry.images.surface import measure_surface
from fem_battery.homogenisation.notes import blocked_notes, closed_notes
from fem_battery.homogenisation.properties import EffectiveProperties, SizeClass
from fem_battery.homogenisation.voxels.multigrid import LONG
from fem_battery.homogenisation.voxels.particles import size_classes
from fem_battery.homogenisation.voxels.phases import Phases, describe_phases, label_fractions
from fem_battery.homogenisation.voxels.problem import VoxelConduction, conduct
from fem_battery.homogenisation.voxels.stencil import VoxelStencil
from fem_battery.options.images import ImageOptions
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.memory import available_memory, require_memory
from fem_battery.text.reading import check_choice

# Peak memory, fitted to what benchmarks/images.py measures.
_BYTES_PER_VOXEL, _BYTES_PER_CORNER = 12, 50
_BYTES_PER_UNKNOWN, _COARSE_BYTES_PER_UNKNOWN = 60, 40
_MAX_UNKNOWNS = 2**31 - 1  # PETSc's indices may have 32 bits


class ImageWatcher(typing.Protocol):
    """What is shown each solution as it is found, and then the result, on every rank."""

    def observe(self, stencil: VoxelStencil, chi: Array, axis: int) -> None: ...

    def finish(
        self, phases: Phases, fractions: dict[int, float], properties: EffectiveProperties
    ) -> None: ...


def homogenise_image(
    source: Source,
    options: ImageOptions,
    *,
    bounds: bool,
    gap: float | None,
    watch: Callable[[Image, Slab], ImageWatcher] | None,
    comm: MPI.Intracomm,
) -> EffectiveProperties:
    """Solve the cell problem on an image: a file, a folder of slices or an array of labels.

    With ``gap``, voxels are subdivided until the bounds on each B_ii are within that share of it.
    Every rank calls this, and gets the same result.
    """
    with collectively(comm):
        phases = describe_phases(options)
        periodic = check_choice("boundary", options.boundary, ("mirror", "periodic")) == "periodic"
        image = open_image(source, options)
        axes = list(range(len(image.shape)))
        if options.axis is not None:
            axes = [whole_number("axis", options.axis, least=0, most=axes[-1])]
    bounds = bounds or gap is not None
    _check_size(image, phases, comm, bounds=bounds)

    def analyse(slab: Slab) -> EffectiveProperties:
        fractions = label_fractions(image.name, slab, phases)
        watcher = watch(image, slab) if watch else None
        observer = watcher.observe if watcher else None
        ionic = conduct(slab, phases.transport, axes, bounds=bounds, observer=observer)
        notes = _notes(image, phases, fractions, ionic)
        if gap is not None:
            ionic = _refine(image, slab, phases, axes, ionic, gap, notes)
        properties = _properties(image, slab, phases, axes, fractions, ionic, notes)
        if watcher:
            watcher.finish(phases, fractions, properties)
        return properties

    return with_slab(image, comm, analyse, periodic=periodic)


def _properties(
    image: Image,
    slab: Slab,
    phases: Phases,
    axes: list[int],
    fractions: dict[int, float],
    ionic: VoxelConduction,
    notes: list[str],
) -> EffectiveProperties:
    active = phases.active_among(slab.labels)
    active_fraction = sum((fractions[label] for label in active), 0.0)
    area, electronic = None, None
    particles: tuple[SizeClass, ...] = ()
    if image.voxel_size:
        liquid, unit = list(phases.porosity), min(image.voxel_size)
        # No current reaches a closed pore's surface. With no path at all, all of it is counted.
        reached = (
            through_axes(slab, slab.select(liquid)) > 0 if any(ionic.connected.values()) else None
        )
        surface = measure_surface(slab, active, liquid, reached)
        area = surface.area / unit
        particles = size_classes(surface, active_fraction, slab.dimension, unit)
    if phases.conductivity:
        electronic = conduct(slab, phases.conductivity, axes, label="solid network").tensor
        notes += blocked_notes(electronic, "image", electronic=True)
    return EffectiveProperties(
        porosity=_porosity(phases, fractions),
        connected_porosity=_porosity(phases, ionic.connected),
        surface_area=area,
        transport_tensor=ionic.tensor,
        active_fraction=active_fraction,
        particles=particles,
        lower_bound=ionic.lower_bound,
        upper_bound=ionic.upper_bound,
        notes=tuple(notes),
        electronic_conductivity=electronic,
    )


def _porosity(phases: Phases, fractions: dict[int, float]) -> float:
    return min(sum(own * fractions[label] for label, own in phases.porosity.items()), 1.0)


def _notes(
    image: Image, phases: Phases, fractions: dict[int, float], ionic: VoxelConduction
) -> list[str]:
    notes = blocked_notes(ionic.tensor, "image")
    notes += closed_notes(_porosity(phases, ionic.connected) / _porosity(phases, fractions))
    solids = phases.active_among(fractions)
    if phases.active is None and len(solids) > 1:
        notes.append(
            f"Labels {', '.join(map(str, solids))} are all taken as active material. If one is "
            "binder, name the others with --active."
        )
    if not image.voxel_size:
        notes.append("The voxel size is unknown: give --voxel-size for area and particle sizes.")
    elif image.voxel_size == image.stack.voxel_size:
        sides = " × ".join(f"{1e6 * side:.4g}" for side in image.voxel_size)
        notes.append(f"The voxel size is {sides} µm, as the file says. --voxel-size replaces it.")
    if ionic.lower_bound is not None:
        notes.append("The bounds hold for the voxels, not for the material that was imaged.")
    return notes


def _refine(
    image: Image,
    slab: Slab,
    phases: Phases,
    axes: list[int],
    ionic: VoxelConduction,
    gap: float,
    notes: list[str],
) -> VoxelConduction:
    """Subdivide the voxels until the bounds are within ``gap``, or memory would run out."""
    parts = 1
    while ionic.gap > gap:
        # At the staircase's edges chi varies as r^(2/3), so the gap falls as h^(4/3).
        finer = math.ceil(parts * min((ionic.gap / gap) ** 0.75, 4))
        try:
            _check_size(image, phases, slab.comm, bounds=True, parts=finer)
        except InputError as error:
            notes.append(f"The gap between the bounds stays at {ionic.gap:.2%}. {error}")
            break
        parts = finer
        ionic = conduct(slab.subdivided(parts), phases.transport, axes, bounds=True)
    if parts > 1:
        notes.append(f"For B and its bounds, each voxel was cut into {parts} along each axis.")
    return ionic


def _check_size(
    image: Image, phases: Phases, comm: MPI.Intracomm, *, bounds: bool, parts: int = 1
) -> None:
    """Refuse an image that is too large, judging its porosity from a few slices."""
    ranks = ranks_on_machine(comm)
    shape = [n * parts for n in image.shape]
    voxels = math.prod(shape)
    halos = 2 * HALO * ranks * voxels / shape[0]
    here = voxels * ranks / comm.size
    fixed = (here + halos) * _BYTES_PER_VOXEL + here * bounds * _BYTES_PER_CORNER * (4 - len(shape))
    sides = image.voxel_size or [1.0] * len(shape)
    uncoarsened = 3 - sum(side < LONG * min(sides) for side in sides)
    if_all_conduct = here * (_BYTES_PER_UNKNOWN + _COARSE_BYTES_PER_UNKNOWN * 2**uncoarsened)
    what = f"{image.name}: {' × '.join(map(str, shape))} voxels"
    remedy = "Take a part with --crop, or spread the ranks over more machines."

    def sample() -> float:
        picks = np.unique(np.linspace(0, image.shape[0] - 1, 7)[1:-1].astype(int)).tolist()
        values = image.read(picks)
        networks = (phases.transport, phases.conductivity)
        return max(np.isin(values, [k for k, v in net.items() if v]).mean() for net in networks)

    with collectively(comm):
        # Where even the labels do not fit, read nothing, and suppose that half of them conduct.
        if fixed > available_memory(ranks):
            require_memory(what, fixed + if_all_conduct / 2, ranks, remedy)
    share = on_root(comm, sample)
    with collectively(comm):
        require_memory(what, fixed + share * if_all_conduct, ranks, remedy)
        if share * voxels > _MAX_UNKNOWNS:
            raise InputError(
                f"{image.name}: about {share * voxels:.2g} voxels conduct; the limit is "
                f"{_MAX_UNKNOWNS:.2g}. Take a part with --crop."
            )
