"""The domain of a wound cell.

A section has no top edge for a tabless foil's current to leave by. That foil is then held at one
potential, and its resistance along the height H is put in series with the cell. Fed evenly by its
two coatings, a foil of thickness t adds 2 H²/(3 σ t) to a unit area of one pair, or a quarter of
that if both of its edges are terminals.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.geometry.layers.spiral import SpiralGrid
from fem_battery.geometry.layers.wound import Winding, Wound
from fem_battery.models.porous.domain import Domain, region_bounds, vertices
from fem_battery.models.porous.meshed_domain import FOILS, meshed_domain
from fem_battery.models.porous.zones import Zone
from fem_battery.numerics.resolution import Resolution
from fem_battery.parameters.cell import Cell
from fem_battery.support.errors import InputError

# Along the winding, a foil that is held at one potential keeps this share of that resistance.
_LEFT_OVER = 1e-2


def winding_of(roll: Wound, cell: Cell) -> Winding:
    return roll.winding(sum(each.thickness for each in cell.regions.values()), cell.total_area)


def pair_area(roll: Wound, cell: Cell) -> float:
    """The roll is the whole cell, so its positive coatings' area is shared among the ``pairs``."""
    return 2 * roll.height * winding_of(roll, cell).coated / cell.pairs


def spiral_grid(roll: Wound, cell: Cell, resolution: Resolution, axes: int) -> SpiralGrid:
    x = vertices(cell, resolution)
    return SpiralGrid(roll, winding_of(roll, cell), x, region_bounds(cell), axes)


def wound_domain(
    grid: SpiralGrid, degree: int, zones: Sequence[Zone], comm: MPI.Comm
) -> tuple[Domain, float, list[str]]:
    """The domain, the resistance in Ω m² that it leaves out, and notes on what was assumed."""
    roll, winding = grid.roll, grid.winding
    foils = {
        (name := f"{side}_collector"): each.conductivity or FOILS[name]
        for side, each in roll.collectors.items()
    }
    domain = meshed_domain(grid.part(comm), degree, comm, zones=zones, foils=foils)
    turns = winding.end / math.tau
    outside = roll.inner_radius + roll.negative_collector.thickness + (turns + 1) * winding.pitch
    notes = [
        f"The roll has {turns:.4g} turns, an outer radius of {1e3 * outside:.4g} mm, and "
        f"{winding.coated:.4g} m of positive foil."
    ]
    variations, resistance = [], 0.0
    for side, foil in roll.collectors.items():
        if grid.is_tabless_section(side):
            name, length = f"{side}_collector", grid.foil_length(side)
            if any(zone.region == name and "conductivity" in zone.properties for zone in zones):
                raise InputError(f"a zone in the tabless {name} needs the p4d model.")
            path = roll.height / len({tab.edge for tab in foil.tabs})
            own = 2 * path**2 / (3 * foils[name] * foil.thickness) * winding.coated / length
            along = np.diag([1, (length / path) ** 2 / _LEFT_OVER]) * foils[name]
            nodes = domain.nodes(name)
            variations.append(("conductivity", nodes, np.broadcast_to(along, (nodes.size, 2, 2))))
            resistance += (1 - _LEFT_OVER) * own
            notes.append(
                f"In a section the tabless {side} foil is at one potential. Its resistance along "
                f"the height, {own:.3g} Ω m², is added to the cell's."
            )
        elif grid.axes == 2 and any(tab.width for tab in foil.tabs):
            notes.append(f"In a section, the {side} tabs are as high as the roll.")
    extent = roll.height if grid.axes == 2 else 1.0
    domain = replace(domain, extent=extent, variations=(*variations, *domain.variations))
    return domain, resistance, notes
