"""The cell that an ageing run has left, as plain parameters that BPX can hold."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.output.solution import Solution, load_solution
from fem_battery.parameters.cell import Cell, Electrode, Particles
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.degradation import degraded, lithium_at
from fem_battery.parameters.grading import derived, quadrature, sample, through
from fem_battery.parameters.load import load_cell
from fem_battery.results import columns
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind


def aged_cell(cell: Cell | str | Path, solution: Solution | str | Path) -> Cell:
    """The ``cell`` as it is at the end of its ``solution``, or of the one saved in that folder.

    It has the lithium, the active material and the pores that are left, each spread evenly through
    an electrode, and its SEI's resistance is added to its own. It is at rest at its own ``soc``,
    and ages no further.
    """
    check_kind("solution", solution, Solution | str | Path, "a Solution, or its folder")
    solution = solution if isinstance(solution, Solution) else load_solution(solution)
    cell = load_cell(cell)
    if "negative" not in cell.electrodes:
        raise InputError("aged_cell is for a full cell; a half cell's foil has lithium to spare.")
    if columns.IN_PARTICLES not in solution.series:
        raise InputError("the solution is of a cell that does not age.")
    _check_mechanisms(cell, solution)
    first, last = ({name: v.item(row) for name, v in solution.series.items()} for row in (0, -1))
    moles = 3600 / FARADAY / cell.total_area  # in each m², for one A h
    expected = lithium_at(cell, solution.inputs.get("soc", cell.soc)) / moles
    if not np.isclose(first[columns.IN_PARTICLES], expected, rtol=1e-3):
        raise InputError(
            f"the solution began with {first[columns.IN_PARTICLES]:.5g} A h in its particles, but "
            f"this cell has {expected:.5g}. Give the cell that was run, with any microstructure."
        )
    # What is plated but not dead comes back on discharge.
    lithium = moles * (last[columns.IN_PARTICLES] + last.get(columns.PLATED, 0.0))
    lost = 1 - lithium / lithium_at(cell, 1.0)
    shares = {name: _material_lost(name, each, last) for name, each in cell.electrodes.items()}
    aged, changes = degraded(cell, lost, shares), dict[str, Any]()

    resistance = cell.resistance
    for name, electrode in aged.electrodes.items():
        porosity = _column(name, columns.POROSITY)
        left = last[porosity] / first[porosity] if porosity in last else 1.0
        film = _film_resistance(electrode, last.get(_column(name, columns.SEI_THICKNESS), 0.0))
        film /= _coated(electrode, "surface_area", left)
        resistance += film
        note = (
            f"Aged for {last['Time [s]'] / 86400:.4g} days: the cell has lost {lost:.2%} of its "
            f"particles' lithium, and this electrode {max(shares[name]):.2%} of its material and "
            f"{1 - left:.2%} of its pores. Its SEI adds {film:.3g} Ohm m2. It ages no further."
        )
        changes[name] = replace(_narrowed(electrode, left), notes=(*electrode.notes, note))
    aged = replace(aged, **changes, resistance=resistance)
    return _concentrated(aged, _pore_volume(cell) / _pore_volume(aged))


def _check_mechanisms(cell: Cell, solution: Solution) -> None:
    """The film's resistivity, and which kinds lose material, are known only from the cell."""
    for name, electrode in cell.electrodes.items():
        for words, column, ours in (
            ("SEI", columns.SEI_THICKNESS, any(each.sei for each in electrode.particles)),
            ("loss of material", columns.LAM, any(map(_loses_material, electrode.particles))),
        ):
            if ours != (_column(name, column) in solution.series):
                has, lacks = ("this cell", "the solution")[:: 1 if ours else -1]
                raise InputError(
                    f"{name}: {has} has {words}, and {lacks} has none. Give the cell that was run."
                )


def _loses_material(particles: Particles) -> bool:
    return bool(particles.mechanics and particles.mechanics.loss_rate)


def _column(electrode: str, name: str) -> str:
    return f"{electrode.capitalize()} {name}"


def _mean(values: Any) -> float:
    position, weights = quadrature(values)
    return float(weights @ sample(values, position))


def _material_lost(name: str, electrode: Electrode, last: Mapping[str, float]) -> list[float]:
    """The column is of the whole electrode. The kinds that can lose any are taken to lose alike."""
    kinds = electrode.particles
    volumes = np.array([electrode.sites(p) / p.material.max_concentration for p in kinds])
    losing = np.array(list(map(_loses_material, kinds)))
    share = last.get(_column(name, columns.LAM), 0.0) / 100
    return (losing * share * volumes.sum() / (volumes @ losing or 1.0)).tolist()


def _film_resistance(electrode: Electrode, thickness: float) -> float:
    """In Ω m² of electrode, for a current that is spread evenly over the particles."""
    areas = [_mean(each.surface_area) for each in electrode.particles]  # ``degraded`` gives them
    films = [each.sei.resistivity * thickness if each.sei else 0.0 for each in electrode.particles]
    return float(np.dot(areas, films) / sum(areas) ** 2 / electrode.thickness)


def _narrowed(electrode: Electrode, left: float) -> Electrode:
    """With this share of its pores, and B lowered by the law that the run had.

    BPX ties the area to the particles' volume, so the area that a coating hides slows the reaction.
    """
    if left == 1:
        return replace(electrode, coating=None)

    def porosity(position: Any) -> Array:
        return left * sample(electrode.porosity, position)

    def transport(position: Any) -> Array:
        new = electrode.transport_at(position)
        if electrode.coating:
            return new * _coated(electrode, "transport", left)
        along_x = through(electrode.transport_at, position)
        return (new.T * left ** (np.log(along_x) / np.log(sample(electrode.porosity, position)))).T

    sources = electrode.porosity, electrode.transport
    values = derived(porosity, sources[0]), derived(transport, *sources)
    kinds = [_faster(p, _coated(electrode, "surface_area", left)) for p in electrode.particles]
    return replace(
        electrode, porosity=values[0], transport=values[1], particles=kinds, coating=None
    )


def _coated(electrode: Electrode, column: str, left: float) -> float:
    """What the electrode's coating, if any, leaves of that column with this share of the pores."""
    if not (table := electrode.coating):
        return 1.0
    shares, ratios = (
        np.log(np.divide(c, c[0]))[::-1] for c in (table.porosity, vars(table)[column])
    )
    return float(np.exp(np.interp(np.log(left), shares, ratios)))


def _faster(particles: Particles, factor: float) -> Particles:
    material = particles.material
    material = replace(material, rate_constant=factor * material.rate_constant)
    return replace(particles, material=material)


def _pore_volume(cell: Cell) -> float:
    return sum(each.thickness * _mean(each.porosity) for each in cell.regions.values())


def _concentrated(cell: Cell, factor: float) -> Cell:
    """With that much more salt in each m³, and with no mechanisms of ageing.

    A rate constant is for the initial concentration, so it changes to keep the same kinetics.
    """

    def plain(particles: Particles) -> Particles:
        faster = _faster(particles, factor**particles.material.alpha_anodic)
        return replace(faster, sei=None, plating=None, mechanics=None)

    changes: dict[str, Any] = {
        name: replace(each, particles=list(map(plain, each.particles)))
        for name, each in cell.electrodes.items()
    }
    liquid = replace(cell.electrolyte, concentration=factor * cell.electrolyte.concentration)
    return replace(cell, **changes, electrolyte=liquid)
