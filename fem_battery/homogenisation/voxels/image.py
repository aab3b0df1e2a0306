"""The effective properties of a segmented image."""

import math
import typing
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fem_battery.support.parallel import MPI, collectively

import numpy as np

from fem_battery.geometry.images.clusters import openings, through_axes
from fem_battery.geometry.images.image import Image, Source, open_image
from fem_battery.geometry.images.labels import whole_number
from fem_battery.geometry.images.slab import Slab, with_slab
from fem_battery.homogenisation.notes import TRY_ESTIMATE, blocked_notes
from fem_battery.homogenisation.properties import SEPARATOR_AT, VOXELS_OWN, EffectiveProperties
from fem_battery.homogenisation.voxels.blocking import electrode_tortuosity
from fem_battery.homogenisation.voxels.estimate import check_estimable, estimate_shape
from fem_battery.homogenisation.voxels.measures import measure_image, pore_kinds
from fem_battery.homogenisation.voxels.memory import check_image_size
from fem_battery.homogenisation.voxels.phases import Phases, describe_phases, label_fractions
from fem_battery.homogenisation.voxels.problem import VoxelConduction, conduct
from fem_battery.homogenisation.voxels.sample import (
    label_notes,
    reading_notes,
    sample_axes,
    sample_cautions,
    unmatched_axes,
)
from fem_battery.homogenisation.voxels.sizes import with_sizes
from fem_battery.homogenisation.voxels.stencil import VoxelStencil
from fem_battery.options.images import ImageOptions
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.version import VERSION
from fem_battery.text.reading import check_choice, check_flag, naming

_ODD_SIDE = (
    "A side has an odd number of voxels, so every second one does not wrap. That may move the "
    "estimate of the area by most of its error bar."
)
_FROM_SLICE = "The electrode tortuosity is {1:.4g}, with the separator at the {0} slice."
_NO_MOUTH = "No active surface is open to the {} slice, so there is no electrode tortuosity."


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
    opened, phases, wanted, periodic = prepare_image(source, options, comm)
    bounds = bounds or gap is not None
    if options.estimate and gap is not None:
        raise InputError("gap refines the staircase, and estimate removes it. Choose one.")
    model = options.particles
    solid = bool(opened.voxel_size) and model != "classes"
    check_image_size(opened, phases, comm, bounds=bounds, solid=solid, estimate=options.estimate)
    face = SEPARATOR_AT[options.electrode or "positive"]

    def analyse(slab: Slab) -> EffectiveProperties:
        image = replace(opened, kept=phases.named) if slab.particles else opened
        fractions = label_fractions(image.name, slab, phases)
        notes = [*label_notes(slab, phases, fractions), *reading_notes(image)]
        axes, unmatched = sample_axes(image.name, slab, wanted, notes), unmatched_axes(slab)
        if options.electrode_tortuosity:
            with naming("the electrode tortuosity is along axis 0; see --through"):
                sample_axes(image.name, slab, [0], [])
        if options.estimate and periodic and any(side % 2 for side in image.shape):
            notes.append(_ODD_SIDE)
        notes += sample_cautions(image, slab, options.pore, fractions, unmatched)
        watcher = watch(image, slab) if watch else None
        observer = watcher.observe if watcher else None
        ionic = conduct(slab, phases.transport, axes, bounds=bounds, observer=observer)
        notes += blocked_notes(ionic.tensor, "image")
        remedy = " The estimate is for that shape." if options.estimate else TRY_ESTIMATE
        notes.append(f"{VOXELS_OWN}, and are usually low for the smooth shape behind.{remedy}")
        if periodic and options.electrode:
            notes.append(
                "With periodic boundaries no face meets a separator, so either electrode is alike."
            )
        if bounds:
            notes.append("The bounds hold for the voxels, not for the material that was imaged.")
        if gap is not None:
            refined = _refine(image, slab, phases, axes, ionic, gap, notes)
            ionic = replace(refined, openings=ionic.openings)
        electronic = None
        if phases.conductivity:
            electronic = conduct(slab, phases.conductivity, axes, label="solid network").tensor
            notes += blocked_notes(electronic, "image", electronic=True)

        def measure(cut: Slab) -> EffectiveProperties:
            leads = ionic.openings
            if unmatched:
                leads = openings(through_axes(cut, cut.select(phases.porosity)))
            kinds = pore_kinds(cut, leads, ends=not periodic)
            unit = min(image.voxel_size) if image.voxel_size else None
            found = measure_image(
                cut,
                phases,
                fractions,
                ionic,
                kinds,
                unit=unit,
                model=model,
                face=None if periodic else face,
            )
            if options.sizes:
                found = with_sizes(
                    found, image, replace(cut, particles=slab.particles), phases, fractions
                )
            if options.estimate:
                best = estimate_shape(image, cut, phases, axes, found, kinds > 0, periodic=periodic)
                found = replace(found, estimate=best)
            return replace(found, notes=(*notes, *found.notes))

        # Where the faces do not match, wrapping would cut pores and particles.
        properties = replace(
            with_slab(image, slab.comm, measure, periodic=False) if unmatched else measure(slab),
            electronic_conductivity=electronic,
            provenance=_provenance(source, image, slab, phases, options, gap),
        )
        if options.electrode_tortuosity:
            factor = electrode_tortuosity(slab, phases, properties.porosity, face)
            said = (*properties.notes, (_FROM_SLICE if factor else _NO_MOUTH).format(face, factor))
            properties = replace(properties, electrode_tortuosity=factor, notes=said)
        if watcher:
            watcher.finish(phases, fractions, properties)
        return properties

    return with_slab(opened, comm, analyse, periodic=periodic, named=phases.named)


def prepare_image(
    source: Source, options: ImageOptions, comm: MPI.Intracomm
) -> tuple[Image, Phases, list[int], bool]:
    """Check the options against the header. Gives also the axes to solve, and whether to wrap."""
    with collectively(comm):
        phases = describe_phases(options)
        periodic = check_choice("boundary", options.boundary, ("mirror", "periodic")) == "periodic"
        if periodic and phases.outside:
            raise InputError("a masked sample cannot be wrapped. Leave out boundary, or the mask.")
        image = open_image(source, options)
        if check_flag("estimate", options.estimate):
            check_estimable(image)
        if check_flag("electrode_tortuosity", options.electrode_tortuosity) and periodic:
            raise InputError("the electrode tortuosity needs a separator, so mirror boundaries.")
        if check_flag("sizes", options.sizes) and not image.voxel_size:
            raise InputError(f"{image.name}: sizes need the voxel's. Give --voxel-size.")
        if options.electrode is not None:
            check_choice("electrode", options.electrode, tuple(SEPARATOR_AT))
        if options.particles is not None:
            check_choice("particles", options.particles, ("solid", "classes"))
        if options.particles == "solid" and not image.voxel_size:
            raise InputError(f"{image.name}: the solid needs a size. Give --voxel-size.")
        axes = list(range(len(image.shape)))
        if options.axis is not None:
            axes = [whole_number("axis", options.axis, least=0, most=axes[-1])]
    return image, phases, axes, periodic


def _provenance(
    source: Source,
    image: Image,
    slab: Slab,
    phases: Phases,
    options: ImageOptions,
    gap: float | None,
) -> dict[str, Any]:
    """In the types that JSON has. ``shape`` and ``voxel_size`` are in the cell's axes."""
    porous = [label for label in phases.porosity if phases.role(label) == "porous"]
    record = {
        "source": "an array" if isinstance(source, np.ndarray) else image.name,
        "version": VERSION,
        "dataset": options.dataset,
        "dtype": options.dtype and str(options.dtype),
        "file_shape": options.shape and list(map(int, options.shape)),
        "crop": image.crop,
        "through": image.order[0],
        "flip": image.window[0].step < 0,
        "shape": list(image.shape),
        "voxel_size": image.voxel_size and list(image.voxel_size),
        "threshold": list(image.thresholds) or None,
        "labels": {str(label): phases.role(label) for label in slab.labels},
        "particle_labels": slab.particles or None,
        "porous": [[n, phases.porosity[n], phases.transport[n]] for n in porous] or None,
        "conductivity": list(map(list, phases.conductivity.items())) or None,
        "boundary": "periodic" if slab.periodic else "mirror",
        "electrode": options.electrode,
        "gap": gap,
    }
    return {key: value for key, value in record.items() if value is not None or key == "voxel_size"}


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
            check_image_size(image, phases, slab.comm, bounds=True, parts=finer)
        except InputError as error:
            notes.append(f"The gap between the bounds stays at {ionic.gap:.2%}. {error}")
            break
        parts = finer
        ionic = conduct(slab.subdivided(parts), phases.transport, axes, bounds=True)
    if parts > 1:
        notes.append(f"For B and its bounds, each voxel was cut into {parts} along each axis.")
    return ionic
