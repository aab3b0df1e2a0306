"""What each label of an image is made of."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from fem_battery.geometry.images.labels import label_list, listed, whole_number
from fem_battery.geometry.images.slab import Slab
from fem_battery.homogenisation.voxels.stencil import MAX_CONDUCTIVITIES
from fem_battery.options.images import ImageOptions
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import check_kind, check_number

MAX_CONTRAST = 1e8


class MissingLabel(InputError):
    """No voxel has a ``label`` that the options name."""

    label: int


@dataclass(frozen=True)
class Phases:
    """Each mapping is by label.

    ``porosity`` and ``transport`` cover the phases that hold electrolyte: both are 1 in open pores.
    ``conductivity`` is electronic, in S/m. ``active`` is None if every other phase is active.
    Labels in ``outside`` are no part of the sample.
    """

    porosity: Mapping[int, float]
    transport: Mapping[int, float]
    conductivity: Mapping[int, float]
    active: tuple[int, ...] | None
    outside: tuple[int, ...] = ()

    @property
    def named(self) -> tuple[int, ...]:
        """The labels that are not solid."""
        return (*self.porosity, *self.outside)

    def active_among(self, labels: Iterable[int]) -> list[int]:
        return list(self.active or (label for label in labels if label not in self.named))

    def role(self, label: int) -> str:
        if label in self.outside:
            return "outside"
        if label in self.porosity:
            return "pore" if self.porosity[label] == self.transport[label] == 1 else "porous"
        return "active" if label in self.active_among([label]) else "inert"


def describe_phases(options: ImageOptions) -> Phases:
    porosity = dict.fromkeys(label_list("pore", 0 if options.pore is None else options.pore), 1.0)
    transport = dict(porosity)
    for label, pair in _by_label("porous", options.porous).items():
        if label in porosity:
            raise InputError(f"Label {label} is given as both pore and porous. Choose one.")
        if len(listed(pair)) != 2:
            raise InputError(f"porous label {label} is {pair!r}; expected (porosity, transport).")
        name = f"porous label {label}"
        porosity[label] = check_number(f"{name}: porosity", pair[0], above=0, most=1)
        transport[label] = check_number(f"{name}: transport", pair[1], above=0, most=1)
        if transport[label] > porosity[label]:
            warn(
                f"{name}: transport is {transport[label]:g}, more than straight pores would give "
                f"at its porosity of {porosity[label]:g}. Are the two swapped?"
            )
    electronic = {
        label: check_number(f"conductivity of label {label}", value, least=0)
        for label, value in _by_label("conductivity", options.conductivity).items()
    }
    reacting = None if options.active is None else label_list("active", options.active)
    for label in set(reacting or ()) & set(porosity):
        raise InputError(f"Label {label} is given as active, but it holds electrolyte. Choose one.")
    outside = () if options.mask is None else label_list("mask", options.mask)
    for label in set(outside) & {*porosity, *electronic, *(reacting or ())}:
        raise InputError(
            f"Label {label} is given as the mask, but is also a phase of the sample. Choose one; "
            "pore is label 0 unless --pore names another."
        )
    _check_contrast("transport", transport)
    _check_contrast("conductivity", electronic)
    return Phases(porosity, transport, electronic, reacting, outside)


def label_fractions(name: str, slab: Slab, phases: Phases) -> dict[int, float]:
    """The volume fraction of each label. A label that was named must be there."""
    present = [label for label in slab.labels if label not in phases.outside]
    if not present:
        raise InputError(f"{name}: every voxel is masked, so there is no sample.")
    fractions = {label: slab.fraction(slab.select([label])) for label in present}
    options = {
        "--pore or --porous": phases.porosity,
        "--active": phases.active or (),
        "--conductivity": phases.conductivity,
        "--mask": phases.outside,
    }
    for option, labels in options.items():
        for label in set(labels) - set(slab.labels):
            found = ", ".join(f"{other} ({share:.1%})" for other, share in fractions.items())
            error = MissingLabel(
                f"{name}: no voxel has label {label}. Found {found}. Give one of these to {option}."
            )
            error.label = label
            raise error
    return fractions


def _by_label(name: str, table: Any) -> dict[int, Any]:
    check_kind(name, table, Mapping | None, "a dictionary whose keys are labels")
    return {whole_number(f"{name} label", label): value for label, value in (table or {}).items()}


def _check_contrast(name: str, table: Mapping[int, float]) -> None:
    values = set(table.values()) - {0}
    if len(values) > MAX_CONDUCTIVITIES:
        raise InputError(
            f"{name} takes {len(values)} different values; the limit is {MAX_CONDUCTIVITIES}."
        )
    if values and max(values) > MAX_CONTRAST * min(values):
        raise InputError(
            f"{name} ranges from {min(values):g} to {max(values):g}; the limit is a factor of "
            f"{MAX_CONTRAST:g}. Leave out the poorest conductor."
        )
