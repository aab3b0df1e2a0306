"""Solve particles as an image, when there are too many to mesh or they are not periodic."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.geometry.files import Draft
from fem_battery.geometry.images.labels import listed
from fem_battery.geometry.spheres.bed import Bed
from fem_battery.geometry.spheres.lists import X_IS_THROUGH
from fem_battery.geometry.spheres.voxels import mean_radius, phase_labels, voxel_counts, voxelise
from fem_battery.homogenisation.meshes.size_classes import size_classes
from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.homogenisation.voxels.image import ImageWatcher, homogenise_image
from fem_battery.homogenisation.voxels.memory import check_grid_size
from fem_battery.homogenisation.voxels.phases import MissingLabel
from fem_battery.options.images import ImageOptions
from fem_battery.support.errors import InputError, TooLarge, warn

_COARSE = 4  # voxels a radius, under which even the estimate fails
_CLASSES = (
    "The particles are size classes from their true radii, as for a mesh, so no lithium crosses a "
    "contact: voxels would widen each one into a neck. For fused particles, give --particles solid."
)


def homogenise_voxels(
    bed: Bed,
    name: str,
    reason: str,
    given: Mapping[str, Any],
    *,
    watch: Callable[..., ImageWatcher] | None,
    **settings: Any,
) -> EffectiveProperties:
    """``given`` are options of images, and ``reason`` says why the bed is not meshed."""
    labelled, size = _label_options(bed, name), _voxel_size(bed, given)
    if bed.record.get("through", "x") != "x" and "through" in given:
        raise InputError(f"{name} has through already. Leave out the option.")
    shape = voxel_counts(bed, size, even=bed.periodic and bool(given.get("estimate")))
    sides = bed.size / shape
    whole = "crop" not in given
    wraps = bed.periodic and whole and not given.get("electrode_tortuosity")
    usual = {"boundary": "periodic" if wraps else "mirror", "particles": "classes"}
    options = ImageOptions(**{**usual, **given, **labelled, "voxel_size": sides.tolist()})

    inside, labels = bed.inside(), phase_labels(bed)
    per_radius = mean_radius(inside) / sides.max()
    key = ", ".join(f"{label} for {phase}" for phase, label in labels.items())
    notes = [
        *(n for n in bed.notes if not ("through" in given and n.startswith(X_IS_THROUGH))),
        f"The particles are voxelised, as {reason}: {' × '.join(map(str, shape))} voxels of "
        f"{1e6 * sides.max():.4g} µm, or {per_radius:.3g} to the mean radius. --voxel-size changes "
        f"that. The labels are {key}.",
    ]
    if not wraps and "boundary" not in given:
        why = ", as a crop or the electrode tortuosity needs" if bed.periodic else ""
        notes.append(f"Every face is a mirror{why}, so B is diagonal.")
    if not whole:
        notes.append("With a crop, the size classes are measured from the voxels, not the radii.")
    if fine := sum(particle.half_widths.min() < sides.max() for particle in inside):
        notes.append(f"The voxels are wider than the radius of {fine:,} of the particles.")
    if per_radius < _COARSE:
        notes.append(f"With under {_COARSE} voxels to a radius, B and the area are far out.")
        warn(notes[-1])
    elif size is None and not options.estimate:  # the user may not know that there are voxels
        warn(
            f"{name} is voxelised, as {reason}. The voxels' own B is low, by up to a quarter in a "
            "dense packing: give --estimate to correct it."
        )
    active = {phase.name for phase in bed.cell.phases if phase.active}
    made = {"particle_count": len(inside), "voxels_per_radius": per_radius, "phases": labels}

    def amend(found: EffectiveProperties) -> EffectiveProperties:
        if whole and found.particles:
            particles = [particle for particle in inside if particle.phase in active]
            area = found.surface_area or 0.0
            classes = size_classes(particles, len(shape), found.active_fraction, area)
            said = found.notes if found.solid else (*found.notes, _CLASSES)
            found = replace(found, particles=classes, notes=said)
        record = {**found.provenance, **made} | ({"spheres": bed.record} if bed.record else {})
        return replace(found, notes=(*notes, *found.notes), provenance=record)

    def amending(*opened: Any) -> Any:
        return watch and _Amending(watch(*opened), amend)

    try:
        with _advising_larger_voxels(sides.max()):
            source = name, voxelise(bed, shape)
            return amend(homogenise_image(source, options, watch=amending, **settings))
    except MissingLabel as error:
        lost = next(phase for phase, label in labels.items() if label == error.label)
        raise InputError(
            f"{name}: no voxel's centre lies in the phase {lost!r}. Give a --voxel-size under "
            f"{sides.max():.3g}."
        ) from None


def check_draft(
    draft: Draft, name: str, given: Mapping[str, Any], comm: MPI.Intracomm, *, bounds: bool
) -> None:
    """Refuse a packing whose voxels would not fit in memory. Collective."""
    if "crop" not in given:
        shape = voxel_counts(replace(draft.bed, size=draft.size), _voxel_size(draft.bed, given))
        sides = draft.size / shape
        with _advising_larger_voxels(sides.max()):
            check_grid_size(name, shape, sides.tolist(), lambda: draft.open, comm, bounds=bounds)


@contextlib.contextmanager
def _advising_larger_voxels(side: float) -> Iterator[None]:
    try:
        yield
    except TooLarge as error:
        raise TooLarge(f"{error} Or give a --voxel-size above {side:.3g}.") from None


def _voxel_size(bed: Bed, given: Mapping[str, Any]) -> float | None:
    sizes = listed(given.get("voxel_size", bed.voxel_size))
    if len(sizes) != 1:
        raise InputError(f"voxel size has {len(sizes)} numbers; particles are voxelised with one.")
    return sizes[0]


def _label_options(bed: Bed, name: str) -> dict[str, Any]:
    """The phases, as the options that would describe the image."""
    labels = phase_labels(bed)
    phases = {labels[phase.name]: phase for phase in bed.cell.phases}
    pore = [n for n, phase in phases.items() if phase.porosity == phase.transport == 1]
    active = [n for n, phase in phases.items() if phase.active]
    if not (pore and active and bed.cell.particles):
        raise InputError(
            f"{name}: to be voxelised, a cell needs particles, open pores and active material. "
            f"Its phases are {', '.join(labels)}."
        )
    wet = {n: (p.porosity, p.transport) for n, p in phases.items() if p.porosity and n not in pore}
    conductivity = {n: phase.conductivity for n, phase in phases.items() if phase.conductivity}
    return {"pore": pore, "active": active, "porous": wet, "conductivity": conductivity}


@dataclass(frozen=True)
class _Amending:
    """Shows a report the result as it will be returned."""

    report: ImageWatcher
    amend: Callable[[EffectiveProperties], EffectiveProperties]

    def observe(self, *solution: Any) -> None:
        self.report.observe(*solution)

    def finish(self, phases: Any, fractions: Any, properties: EffectiveProperties) -> None:
        self.report.finish(phases, fractions, self.amend(properties))
