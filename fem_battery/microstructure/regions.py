"""Replace a cell's regions by homogenised microstructures."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.geometry.images.image import is_image
from fem_battery.homogenisation.properties import (
    ESTIMATED,
    OWN_SOLID,
    SEPARATOR_AT,
    EffectiveProperties,
    SizeClass,
    with_area,
)
from fem_battery.microstructure.homogenise import homogenise
from fem_battery.options.images import ImageOptions, check_regions, of_region
from fem_battery.parameters.cell import SHAPES, Cell, Electrode, Particles, Separator
from fem_battery.parameters.grading import Graded, Layers, quadrature
from fem_battery.parameters.load import load_cell
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import as_list, check_choice, check_flag, naming

_NO_SOLID = "the geometry has no active material, so it cannot be an electrode."
_NO_SIZE = (
    "the geometry has no size, so its reacting area is unknown. For an image, give the voxel size "
    "with --voxel-size (in Python, pass homogenise(image, voxel_size=...) as the geometry); or "
    "take B alone from it, with transport = { file = ... } in a case file."
)
_OWN_MODEL = "The material has a particle model of its own, so size classes replace the solid."
_UNUSED_ESTIMATE = (
    "The cell has the voxels' own B and area, and not their estimates. For those, give simulate "
    "--estimate, or pass result.estimated()."
)
_NEGLIGIBLE = 1e-3  # of the pore volume or the area
_BOTH_FACES = (
    "The result does not say which face each pore is open to, so those that open only on the "
    "current collector count too. Homogenise the image again to leave them out."
)


def with_microstructure(
    cell: Cell | str | Path,
    *,
    negative: Any = None,
    separator: Any = None,
    positive: Any = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Cell:
    """The ``cell`` with some regions' porosity, B, reacting area and particles from a geometry.

    ``negative``, ``separator`` and ``positive`` are each anything that ``homogenise`` takes or
    returns, or a list of such for equal layers along x. A geometry that has an electronic
    conductivity gives that too. Thickness, materials and stoichiometry limits stay as they were.
    Every rank of ``comm`` calls this.
    """
    cell = load_cell(cell)
    given = {"negative": negative, "separator": separator, "positive": positive}
    listed = {name: as_list(each) for name, each in given.items() if each is not None}
    check_geometries(cell, listed, {}, comm)
    regions: dict[str, Any] = {}
    for name, geometries in listed.items():
        with naming(name):
            layers = [
                homogenise(each, comm=comm, **region_options(name, each, {})) for each in geometries
            ]
            regions[name] = _rebuilt(cell.regions[name], _wetted(name, layers))
    return replace(cell, **regions)


def region_options(region: str, geometry: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """What ``homogenise`` needs for a region's geometry, if ``options`` apply to it."""
    if "electrode" in (options := of_region(options, region)):
        raise InputError("electrode is for homogenise alone: a cell knows which each image is.")
    for name in filter(options.get, ("sizes", "electrode_tortuosity")):
        raise InputError(f"{name} is for homogenise alone, since it does not enter a cell.")
    if region == "separator" and is_image(geometry):  # it has no use for a solid
        return {**options, "particles": "classes"}
    sided = region == "negative" and (is_image(geometry) or options.get("particles") == "solid")
    return {**options, "electrode": region} if sided else dict(options)


def check_geometries(
    cell: Cell, layers: Mapping[str, list], image_options: Mapping[str, Any], comm: MPI.Intracomm
) -> None:
    """Refuse, before any is solved, the images whose headers show that they make no region."""
    check_regions(
        image_options, [name for name, each in layers.items() if any(map(is_image, each))]
    )
    for name, geometries in layers.items():
        if axis := of_region(image_options, name).get("axis"):
            raise InputError(f"axis is {axis}, but a cell needs B along axis 0.")
        check_takes_geometry(cell, name)
        for each in filter(is_image, geometries):
            from fem_battery.homogenisation.voxels.image import prepare_image  # it is slow to load

            with naming(name), warnings.catch_warnings(action="ignore"):  # the solve gives them
                options = ImageOptions.among(region_options(name, each, image_options))
                image = prepare_image(each, options, comm)[0]
                _check_thick(image.shape)
                if name in cell.electrodes and not image.voxel_size:
                    empty = isinstance(each, np.ndarray) and not each.any()
                    raise InputError(_NO_SOLID if empty else _NO_SIZE)


def as_chosen(
    properties: EffectiveProperties, options: Mapping[str, Any], region: str = ""
) -> EffectiveProperties:
    """With the estimate and the particles that the image options ask a cell to be built from."""
    options = of_region(options, region)
    if check_flag("estimate", options.get("estimate", False)):
        properties = properties.estimated()
    if options.get("particles") is None or region == "separator":
        return properties
    if check_choice("particles", options["particles"], ("solid", "classes")) == "classes":
        return with_classes(properties)
    if properties.solid is None and properties.particles:
        raise InputError("the result has no solid. Homogenise the image with --particles solid.")
    return properties


def with_classes(properties: EffectiveProperties) -> EffectiveProperties:
    notes = tuple(note for note in properties.notes if not note.startswith(OWN_SOLID))
    return replace(properties, solid=None, notes=notes)


def check_takes_geometry(cell: Cell, region: str) -> None:
    if region not in cell.regions:
        raise InputError(f"{region}: a half cell has a lithium foil there, with no geometry.")


def transport_of(geometry: EffectiveProperties) -> Graded:
    """B in full; or B_00 alone, where the other directions were not solved."""
    tensor = geometry.transport_tensor
    _check_thick(geometry.provenance.get("shape"))
    if not tensor[0, 0] > 1e-9:
        raise InputError(
            f"B_00 is {tensor[0, 0]:.3g}: the geometry is blocked along x, or that axis was not "
            "solved, so no current could cross the cell. In an image, x is axis 0, and a narrow "
            "crop may cut every path."
        )
    return tensor if np.isfinite(tensor).all() else float(tensor[0, 0])


def _check_thick(shape: Any) -> None:
    if isinstance(shape, list | tuple) and len(shape) == 3 and shape[0] == 1:
        raise InputError(
            "the image is one voxel thick along x, so every pore runs straight through. Give a "
            "3D image, or the section as a 2D one."
        )


def _wetted(region: str, layers: list[EffectiveProperties]) -> list[EffectiveProperties]:
    """Each layer with only the pores that ions reach. A current collector seals its face."""
    faces = ["either"] * len(layers)
    if layers and region in SEPARATOR_AT:
        faces[0 if region == "negative" else -1] = SEPARATOR_AT[region]
    # Layers that are alike stay one object, and so share their particles.
    pairs = list(zip(layers, faces, strict=True))
    found = {pair: _open_part(*pair) for pair in pairs}
    return [found[pair] for pair in pairs]


def _open_part(layer: EffectiveProperties, face: str) -> EffectiveProperties:
    """Without the pores that ions cannot reach from that face across x."""
    if (share := layer.open_to.get(face)) is None:
        if layer.provenance.get("boundary") == "mirror" and face != "either":
            return replace(layer, notes=(*layer.notes, _BOTH_FACES))
        return layer
    notes, reacting = list(layer.notes), 1 if share.area is None else share.area
    if min(share.porosity, reacting) < 1 - _NEGLIGIBLE:
        lost = f", with {1 - reacting:.1%} of the area," if layer.particles else ""
        where = "either" if face == "either" else f"the {face}"
        notes.append(
            f"{1 - share.porosity:.1%} of the connected pore volume{lost} is left out: it is not "
            f"open to {where} slice, where ions enter."
        )
    made_for = "negative" if layer.provenance.get("electrode") == "negative" else "positive"
    if layer.solid and face != (own := SEPARATOR_AT[made_for]):
        areas = [layer.open_to[each].area or 0 for each in ("either", own, face)]
        if (differs := 2 * areas[0] - areas[1] - areas[2]) > _NEGLIGIBLE:
            remedy = "" if face == "either" else " Homogenise the image with the other --electrode."
            notes.append(
                f"The solid was found for a {made_for} electrode, and {differs:.1%} of its surface "
                f"reacts only there or only here.{remedy}"
            )
            if differs > 10 * _NEGLIGIBLE:
                warn(notes[-1])
    area = layer.surface_area and reacting * layer.surface_area
    part = with_area(layer, area) if reacting else replace(layer, particles=(), solid=None)
    porosity = share.porosity * layer.connected_porosity
    return replace(part, connected_porosity=porosity, notes=tuple(notes))


def _rebuilt(region: Separator, layers: list[EffectiveProperties]) -> Separator:
    if not layers:
        raise InputError("the list of geometries is empty.")
    transport = _layered([transport_of(layer) for layer in layers])
    # Closed pores hold salt that nothing can reach.
    porosity = _layered([layer.connected_porosity for layer in layers])
    kinds = region.particles if isinstance(region, Electrode) else ()
    # The solid holds diffusion alone, so a material with a model of its own takes the classes.
    own_model = any(not isinstance(each.model, ReducedSolid | None) for each in kinds)
    said = [_OWN_MODEL] if own_model and any(layer.solid for layer in layers) else []
    if any(layer.estimate and ESTIMATED not in layer.notes for layer in layers):
        said.append(_UNUSED_ESTIMATE)
    if not kinds or own_model:
        layers = list(map(with_classes, layers))
    notes = [
        f"layer {i}: {note}" if len(layers) > 1 else note
        for i, layer in enumerate(layers, 1)
        for note in layer.notes
    ]
    changes: dict[str, Any] = {"porosity": porosity, "transport": transport}
    if isinstance(region, Electrode):
        changes["particles"] = _particles(region, layers)
        changes["conductivity"] = _conductivity(region, layers, notes)
    return replace(region, **changes, notes=[*notes, *said])


def _conductivity(
    electrode: Electrode, layers: list[EffectiveProperties], notes: list[str]
) -> Graded:
    """The geometries', if each has a path of conductors along x; otherwise the electrode's own."""
    tensors = [t for layer in layers if (t := layer.electronic_conductivity) is not None]
    if len(tensors) == len(layers) and all(each[0, 0] > 0 for each in tensors):
        return _layered([t if np.isfinite(t).all() else float(t[0, 0]) for t in tensors])
    if tensors:
        notes.append(
            "The cell's own electronic conductivity is kept, since a geometry has no path of "
            "conductors along x. Give each conducting phase its conductivity."
        )
        warn(notes[-1])
    return electrode.conductivity


def _particles(electrode: Electrode, layers: list[EffectiveProperties]) -> list[Particles]:
    """Each of the electrode's materials, in its old share of the volume, in each particle."""
    position, weights = quadrature()
    volumes = [
        weights @ electrode.active_fraction_at(each, position) for each in electrode.particles
    ]
    shares = np.divide(volumes, sum(volumes))
    if any(not layer.active_fraction > 0 for layer in layers):
        raise InputError(_NO_SOLID)
    if any(not layer.particles for layer in layers):
        known = all(layer.surface_area is not None for layer in layers)
        raise InputError("no active material meets the electrolyte." if known else _NO_SIZE)
    # Populations of one material differ only in size, and the geometry now gives the sizes.
    by_material: dict[Any, tuple[Particles, float]] = {}
    for each, share in zip(electrode.particles, shares, strict=True):
        each = replace(each, model=None) if isinstance(each.model, ReducedSolid) else each
        surface = each.sei, each.plating, each.mechanics, each.double_layer_capacitance
        key = replace(each.material, name=""), *surface
        first, total = by_material.get(key, (each, 0.0))
        by_material[key] = first, total + share

    particles = []
    for layer in dict.fromkeys(each for each in layers if each.solid):
        area = sum(SHAPES[c.shape] * c.volume_fraction / c.radius for c in layer.particles)
        radius = 3 * sum(c.volume_fraction for c in layer.particles) / area
        label = f"solid {layers.index(layer) + 1}" if len(layers) > 1 else "solid"
        particles += [
            replace(
                each,
                shape="sphere",
                radius=radius,
                surface_area=_layered([share * area * (other is layer) for other in layers]),
                model=layer.solid,
                name=f"{each.name}, {label}" if len(by_material) > 1 else label,
            )
            for each, share in by_material.values()
        ]
    sized = [() if layer.solid else layer.particles for layer in layers]
    for shape in SHAPES:
        classes = [[c for c in each if c.shape == shape] for each in sized]
        for i in range(max(map(len, classes))):
            absent = SizeClass(shape, next(c[i].radius for c in classes if i < len(c)), 0.0)
            sizes = [c[i] if i < len(c) else absent for c in classes]
            areas = [SHAPES[shape] * size.volume_fraction / size.radius for size in sizes]
            for each, share in by_material.values():
                label = f"{1e6 * absent.radius:.3g} µm"
                particles.append(
                    replace(
                        each,
                        shape=shape,
                        radius=_layered([size.radius for size in sizes]),
                        surface_area=_layered([share * area for area in areas]),
                        name=f"{each.name}, {label}" if len(by_material) > 1 else label,
                    )
                )
    return particles


def _layered(values: list) -> Graded:
    return values[0] if len(values) == 1 else Layers(values)
