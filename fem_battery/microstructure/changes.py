"""Tell the user how geometries have changed a cell's regions."""

from typing import Any

from fem_battery.parameters.cell import Cell, Electrode, Separator
from fem_battery.parameters.grading import Layers, quadrature, sample, through


def describe_changes(before: Cell, after: Cell) -> list[str]:
    """One sentence for each region that differs, with averages through its thickness.

    The regions' own notes follow.
    """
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
    sentences += [f"{name.capitalize()}: {n}" for name, r in after.regions.items() for n in r.notes]
    return sentences


def transport_figures(region: Separator) -> dict[str, float]:
    """The porosity, B_00 and tortuosity of the region as a whole."""
    position, weights = quadrature(Layers([0] * 60))
    porosity = float(weights @ sample(region.porosity, position))
    transport = float(1 / (weights @ (1 / through(region.transport_at, position))))
    return {"porosity": porosity, "B_00": transport, "tortuosity": porosity / transport}


def _figures(region: Separator, cell: Cell) -> dict[str, float]:
    position, weights = quadrature(Layers([0] * 60))
    figures: dict[str, Any] = transport_figures(region)
    if isinstance(region, Electrode):
        area = sum(weights @ region.surface_area_at(p, position) for p in region.particles)
        active = sum(weights @ region.active_fraction_at(p, position) for p in region.particles)
        figures["reacting area [1/m]"], figures["active fraction"] = area, active
        figures["conductivity [S/m]"] = 1 / (weights @ (1 / through(region.conductivity, position)))
        figures["capacity [A.h]"] = region.areal_capacity() * cell.total_area
    return figures
