"""Replace a cell's regions by homogenised microstructures."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.homogenisation.properties import EffectiveProperties, SizeClass
from fem_battery.microstructure.homogenise import homogenise
from fem_battery.parameters.cell import SHAPES, Cell, Electrode, Particles, Separator
from fem_battery.parameters.grading import Graded, Layers, quadrature, sample, through
from fem_battery.parameters.load import load_cell
from fem_battery.support.errors import InputError
from fem_battery.text.reading import as_list, naming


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
    returns, or a list of such for equal layers along x. Thickness, materials and stoichiometry
    limits stay as they were. Every rank of ``comm`` calls this.
    """
    cell = load_cell(cell)
    given = {"negative": negative, "separator": separator, "positive": positive}
    regions: dict[str, Any] = {}
    for name, geometry in given.items():
        if geometry is None:
            continue
        check_takes_geometry(cell, name)
        with naming(name):
            layers = [homogenise(each, comm=comm) for each in as_list(geometry)]
            regions[name] = _rebuilt(cell.regions[name], layers)
    return replace(cell, **regions)


def check_takes_geometry(cell: Cell, region: str) -> None:
    if region not in cell.regions:
        raise InputError(f"{region}: a half cell has a lithium foil there, with no geometry.")


def describe_changes(before: Cell, after: Cell) -> list[str]:
    """One sentence for each region that differs, with averages through its thickness."""
    sentences = []
    for name, region in after.regions.items():
        if region is not before.regions[name]:
            old, new = _figures(before.regions[name], before), _figures(region, after)
            changes = ", ".join(f"{key} {old[key]:.4g} → {new[key]:.4g}" for key in new)
            sentences.append(f"From the {name} geometry: {changes}.")
    if any(region is not before.regions[name] for name, region in after.electrodes.items()):
        sentences.append(
            f"1C is still the nominal {after.capacity:g} A, and each electrode keeps its "
            "stoichiometry limits."
        )
    return sentences


def transport_of(geometry: EffectiveProperties) -> Graded:
    """B in full; or B_00 alone, where the other directions were not solved."""
    tensor = geometry.transport_tensor
    if not tensor[0, 0] > 1e-9:
        raise InputError(
            f"B_00 is {tensor[0, 0]:.3g}: the geometry is blocked along x, or that axis was not "
            "solved, so no current could cross the cell. In an image, x is axis 0, and a narrow "
            "crop may cut every path."
        )
    return tensor if np.isfinite(tensor).all() else float(tensor[0, 0])


def _rebuilt(region: Separator, layers: list[EffectiveProperties]) -> Separator:
    if not layers:
        raise InputError("the list of geometries is empty.")
    transport = _layered([transport_of(layer) for layer in layers])
    # Closed pores hold salt that nothing can reach.
    porosity = _layered([layer.connected_porosity for layer in layers])
    if not isinstance(region, Electrode):
        return replace(region, porosity=porosity, transport=transport)
    particles = _particles(region, layers)
    return replace(region, porosity=porosity, transport=transport, particles=particles)


def _particles(electrode: Electrode, layers: list[EffectiveProperties]) -> list[Particles]:
    """Each of the electrode's materials, in its old share of the volume, in each size class."""
    position, weights = quadrature()
    volumes = [
        weights @ electrode.active_fraction_at(each, position) for each in electrode.particles
    ]
    shares = np.divide(volumes, sum(volumes))
    if any(not layer.active_fraction > 0 for layer in layers):
        raise InputError("the geometry has no active material, so it cannot be an electrode.")
    if any(not layer.particles for layer in layers):
        raise InputError(
            "the geometry has no size, so its reacting area is unknown. For an image, give the "
            "voxel size (in Python, pass homogenise(image, voxel_size=...) as the geometry); or "
            "take B alone from it, with transport = { file = ... } in a case file."
        )
    # Populations of one material differ only in size, and the geometry now gives the sizes.
    by_material: dict[Any, tuple[Particles, float]] = {}
    for each, share in zip(electrode.particles, shares, strict=True):
        first, total = by_material.get(key := replace(each.material, name=""), (each, 0.0))
        by_material[key] = first, total + share

    particles = []
    for shape in SHAPES:
        classes = [[c for c in layer.particles if c.shape == shape] for layer in layers]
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


def _figures(region: Separator, cell: Cell) -> dict[str, float]:
    position, weights = quadrature(Layers([0] * 60))
    figures: dict[str, Any] = {
        "porosity": weights @ sample(region.porosity, position),
        "B_00": 1 / (weights @ (1 / through(region.transport_at, position))),
    }
    if isinstance(region, Electrode):
        area = sum(weights @ region.surface_area_at(p, position) for p in region.particles)
        active = sum(weights @ region.active_fraction_at(p, position) for p in region.particles)
        figures["b_et [1/m]"], figures["active fraction"] = area, active
        figures["capacity [A.h]"] = region.areal_capacity() * cell.total_area
    return figures
