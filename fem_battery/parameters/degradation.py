"""A cell that has lost lithium and active material, and the window that is left to it.

The lithium N of the new cell at SOC 1 becomes (1 - LLI) N, and each kind of particle keeps 1 - LAM
of its volume and its area. SOC 0 and 1 are then where that lithium, shared between the electrodes
at equilibrium, gives the two cut-offs. This is how About:Energy reads BPX's ``Degradation``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fem_battery.parameters.cell import Cell, Electrode, Particles
from fem_battery.parameters.grading import derived
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn

_EDGE = 1e-7  # of the stoichiometry
_SAMPLES = 401


def lithium_at(cell: Cell, soc: float) -> float:
    """What the particles hold, in mol per m² of electrode."""
    start = replace(cell, soc=soc)
    return sum(
        electrode.sites(each) * start.initial_stoichiometry(name, each.material)
        for name, electrode in cell.electrodes.items()
        for each in electrode.particles
    )


def degraded(cell: Cell, lithium: float, material: Mapping[str, Sequence[float]]) -> Cell:
    """Without the share ``lithium``, and each electrode's shares of its kinds of ``material``."""
    left = (1 - lithium) * lithium_at(cell, 1.0)
    smaller: dict[str, Any] = {
        name: replace(each, particles=list(map(partial(_less, each), each.particles, lost)))
        for name, each in cell.electrodes.items()
        for lost in [material[name]]
    }
    return _between_cut_offs(replace(cell, **smaller), left)


def _less(electrode: Electrode, particles: Particles, lost: float) -> Particles:
    def area(position: Any) -> Array:
        return (1 - lost) * electrode.surface_area_at(particles, position)

    given = particles.surface_area
    sources = (particles.radius, electrode.porosity) if given is None else (given,)
    return replace(particles, surface_area=derived(area, *sources))


class _Equilibrium:
    """An electrode whose kinds of particle are all at one potential."""

    def __init__(self, electrode: Electrode) -> None:
        self.materials = [each.material for each in electrode.particles]
        self.sites = np.array([electrode.sites(each) for each in electrode.particles])
        self.capacity = self.sites.sum()
        if len(self.materials) > 1:
            y = _EDGE + (1 - 2 * _EDGE) * np.sin(np.linspace(np.pi / 2, 0, 20_001)) ** 2
            curves = [np.maximum.accumulate(m.open_circuit_potential(y)) for m in self.materials]
            volts = np.unique(curves)[::-1]
            self._volts, self._y = volts, np.array([np.interp(volts, each, y) for each in curves])

    def stoichiometries(self, lithium: float) -> list[float]:
        if len(self.materials) == 1:
            return [float(lithium / self.capacity)]
        return [float(np.interp(lithium, self.sites @ self._y, each)) for each in self._y]

    def potential(self, lithium: Any) -> Array:
        if len(self.materials) == 1:
            return self.materials[0].open_circuit_potential(lithium / self.capacity)
        return np.interp(lithium, self.sites @ self._y, self._volts)


def _between_cut_offs(cell: Cell, lithium: float) -> Cell:
    """With the stoichiometry limits at which this much lithium, in mol/m², gives the cut-offs."""
    from scipy.optimize import brentq

    negative, positive = sides = [_Equilibrium(each) for each in cell.electrodes.values()]
    least = max(_EDGE * negative.capacity, lithium - (1 - _EDGE) * positive.capacity)
    most = min((1 - _EDGE) * negative.capacity, lithium - _EDGE * positive.capacity)
    if least >= most:
        raise InputError("the active material that is left cannot hold the lithium that is left.")

    def excess(in_negative: Any, volts: float) -> Array:
        return positive.potential(lithium - in_negative) - negative.potential(in_negative) - volts

    # A fitted potential may turn back outside its window, so look outwards from the middle.
    amounts, ends = np.linspace(least, most, _SAMPLES), []
    middle = (cell.min_voltage + cell.max_voltage) / 2
    inside = np.flatnonzero(abs(excess(amounts, middle)) < cell.max_voltage - middle)
    if not inside.size:
        raise InputError("with these losses, the cell never rests between its cut-offs.")
    for volts, way in ((cell.min_voltage, -1), (cell.max_voltage, 1)):
        outwards = amounts[inside[inside.size // 2] :: way]
        if (past := np.flatnonzero(way * excess(outwards, volts) >= 0)).size:
            ends.append(brentq(excess, *outwards[past[0] - 1 : past[0] + 1], (volts,), 1e-14))
        else:
            ends.append(outwards[-1])
            warn(
                f"The degraded cell cannot rest at its cut-off of {volts:g} V, since an electrode "
                f"is full or empty at {excess(ends[-1], 0):.4g} V. Its window ends there."
            )

    changed: dict[str, Any] = {}
    windows = ends, [lithium - each for each in reversed(ends)]
    for (name, electrode), side, window in zip(
        cell.electrodes.items(), sides, windows, strict=True
    ):
        particles = [
            replace(p, material=replace(p.material, min_stoichiometry=low, max_stoichiometry=high))
            for p, low, high in zip(
                electrode.particles, *map(side.stoichiometries, window), strict=True
            )
        ]
        changed[name] = replace(electrode, particles=particles)
    return replace(cell, **changed)
