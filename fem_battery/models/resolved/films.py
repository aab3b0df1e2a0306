"""What the resolved model makes of SEI and plating: its pores stay open, and the films are shown.

Its particles have no radius, so it has no stress. Hysteresis takes a material's whole volume over
its area as the depth, and plating the whole layer's area.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fem_battery.parameters.cell import Cell, Particles
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.grading import quadrature, sample
from fem_battery.results import columns
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn

# Films that take this share of the pores lower B by about 1.5 times as much.
_NOTICEABLE = 0.01


def check_mechanisms(cell: Cell) -> None:
    for name, electrode in cell.electrodes.items():
        if any(each.mechanics for each in electrode.particles):
            raise InputError(
                f"{name}: the resolved model cannot take mechanics, which is for radial particles. "
                "Set mechanics to false (None in Python), or use the P2D model."
            )


def with_open_pores(particles: Particles) -> Particles:
    films = {name: getattr(particles, name) for name in ("sei", "plating")}
    changed = {name: replace(each, fills_pores=False) for name, each in films.items() if each}
    return replace(particles, **changed) if changed else particles


def unfilled_pores(cell: Cell, series: Mapping[str, Array]) -> Iterator[str]:
    """A note of how much of the pores the films would have taken, with a warning if it matters."""
    for name, electrode in cell.electrodes.items():
        seis = [p.sei for p in electrode.particles if p.sei and p.sei.fills_pores]
        metals = [p.plating for p in electrode.particles if p.plating and p.plating.fills_pores]
        if not (seis or metals):
            continue
        # For each mole of lithium. In a blend the bulkiest film stands for all.
        sei = max((each.molar_volume / each.lithium_per_molecule for each in seis), default=0)
        metal = max((each.molar_volume for each in metals), default=0)
        volumes = {columns.LOST_TO_SEI: sei, columns.PLATED: metal, columns.DEAD: metal}
        filled = sum(volume * series[column] for column, volume in volumes.items() if volume)
        position, weights = quadrature()
        pores = weights @ sample(electrode.porosity, position) * electrode.thickness
        share = np.max(filled, initial=0) * 3600 / FARADAY / (pores * cell.total_area)
        note = (
            f"The resolved model's pores do not fill. The films would have taken up to "
            f"{100 * share:.2g}% of the {name} electrode's. To compare with another model, set "
            "fills_pores to false."
        )
        if share > _NOTICEABLE:
            warn(note)
        yield note
