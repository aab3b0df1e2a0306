"""From the way that papers give a cell's values to ours."""

import math
from dataclasses import replace

import numpy as np

from fem_battery.parameters.cell import Cell, Electrode
from fem_battery.parameters.constants import FARADAY


def rate_constant(prefactor: float, max_concentration: float, salt: float = 1000) -> float:
    """Our k, from the m of i0 = m sqrt(c c_s (c_max - c_s)), for an initial c of ``salt``."""
    return prefactor * max_concentration * math.sqrt(salt) / FARADAY


def started_at(cell: Cell, y_negative: float, y_positive: float) -> Cell:
    """Start from these stoichiometries, with SOC 0 and 1 where that lithium meets the cut-offs."""
    negative, positive = cell.electrodes.values()
    (anode,), (cathode,) = negative.particles, positive.particles
    y_n = np.linspace(0, 1, 20001)
    y_p = y_positive + negative.sites(anode) / positive.sites(cathode) * (y_negative - y_n)
    u_n = anode.material.open_circuit_potential(y_n)
    voltage = cathode.material.open_circuit_potential(y_p) - u_n
    limits = [np.interp([cell.min_voltage, cell.max_voltage], voltage, y) for y in (y_n, y_p)]

    def within(electrode: Electrode, ends: np.ndarray) -> Electrode:
        (particles,) = electrode.particles
        low, high = sorted(ends.tolist())
        material = replace(particles.material, min_stoichiometry=low, max_stoichiometry=high)
        return replace(electrode, particles=[replace(particles, material=material)])

    empty, full = limits[0].tolist()
    return replace(
        cell,
        negative=within(negative, limits[0]),
        positive=within(positive, limits[1]),
        soc=(y_negative - empty) / (full - empty),
    )
