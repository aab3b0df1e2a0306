"""Match the materials of a blended electrode to the labels of its image."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fem_battery.geometry.images.labels import label_list
from fem_battery.microstructure.regions import with_microstructure
from fem_battery.models.resolved.specimens import Specimen, is_voxels
from fem_battery.parameters.cell import Cell, Electrode, Particles
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.errors import InputError
from fem_battery.text.reading import naming


def labels_by_material(
    cell: Cell, given: Mapping[str, Any], geometries: Mapping[str, Any]
) -> dict[str, dict[str, Sequence[int]]]:
    """For each blend that has a geometry, its materials' labels. All those ``given`` are used."""
    found = {}
    for region in (name for name in cell.electrodes if name in geometries):
        electrode = cell.electrodes[region]
        with naming(region):
            if any(not isinstance(each.model, ReducedSolid | None) for each in electrode.particles):
                raise InputError(
                    "a geometry's solid holds diffusion alone; remove the particle model."
                )
            if len(names := materials_of(electrode)) > 1:
                found[region] = _labels(list(names), given, geometries[region])
    for name in given.keys() - {name for each in found.values() for name in each}:
        raise InputError(f"materials has {name!r}, but no blend with an image has such particles.")
    return found


def materials_of(electrode: Electrode) -> dict[str, Particles]:
    """The first particles of each material, by their name, the material's, or their number.

    Particles that age differently, or whose double layers differ, count as different materials.
    """
    first: dict[Any, tuple[str, Particles]] = {}
    for number, each in enumerate(electrode.particles, 1):
        name = each.name or each.material.name or str(number)
        name = str(number) if name in dict(first.values()) else name
        surface = each.sei, each.plating, each.double_layer_capacitance
        first.setdefault((replace(each.material, name=""), *surface), (name, each))
    return dict(first.values())


def by_material(cell: Cell, region: str, found: Specimen) -> list[Particles]:
    """Each material with the volume, the area and the sizes of its own labels."""
    electrode, particles = cell.electrodes[region], []
    for name, each in materials_of(electrode).items():
        alone: dict[str, Any] = {region: replace(electrode, particles=[each])}
        properties: dict[str, Any] = {
            region: replace(found.materials[name][1], electronic_conductivity=None)
        }
        sized = with_microstructure(replace(cell, **alone), **properties).electrodes[region]
        particles += [replace(own, name=f"{name}, {own.name}") for own in sized.particles]
    return particles


def _labels(names: list[str], given: Mapping[str, Any], geometry: Any) -> dict[str, Sequence[int]]:
    if not is_voxels(geometry):
        raise InputError("a periodic cell's solid is of one active material, but this is a blend.")
    if names != [name for name in names if name in given]:
        example = ", ".join(f'"{name}" = {number}' for number, name in enumerate(names, 1))
        raise InputError(
            f"this is a blend, so give each material's labels, as in materials = {{ {example} }}."
        )
    labels: dict[str, Sequence[int]] = {n: label_list(f"materials.{n}", given[n]) for n in names}
    if len(every := [n for each in labels.values() for n in each]) > len(set(every)):
        raise InputError("materials gives one label to two materials.")
    return labels
