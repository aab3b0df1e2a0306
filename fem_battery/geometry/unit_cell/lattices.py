"""Equal spheres, or circles, on the five regular lattices."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.geometry.unit_cell.phases import PORE, Phase
from fem_battery.geometry.unit_cell.shapes import Particle, check_extent
from fem_battery.support.arrays import Array
from fem_battery.text.reading import check_choice, check_number

# The cell's sides in units of the first, and the sites as fractions of the sides.
LATTICES: dict[str, tuple[list[float], list[list[float]]]] = {
    "sc": ([1, 1, 1], [[0.5, 0.5, 0.5]]),
    "bcc": ([1, 1, 1], [[0, 0, 0], [0.5, 0.5, 0.5]]),
    "fcc": ([1, 1, 1], [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]),
    "square": ([1, 1], [[0.5, 0.5]]),
    "hexagonal": ([1, math.sqrt(3)], [[0, 0], [0.5, 0.5]]),
}

# Up to here no point of any lattice lies in three particles, which `_filled` relies on.
MAX_SOLID_FRACTION = 0.96


class Lattice(UnitCell):
    """Particles of one ``radius`` (m) on a ``lattice``: sc, bcc, fcc; in 2D, square or hexagonal.

    The cell's size follows from ``solid_fraction``. Past contact the particles overlap, and the
    solid fraction is that of their union. Other arguments are those of ``UnitCell``.
    """

    def __init__(
        self,
        lattice: str,
        *,
        solid_fraction: float,
        radius: float,
        phases: Iterable[Phase] = (),
        matrix: str = PORE,
    ) -> None:
        sides, fractions = map(np.array, LATTICES[check_choice("lattice", lattice, list(LATTICES))])
        target = check_number("solid_fraction", solid_fraction, least=1e-6, most=MAX_SOLID_FRACTION)
        radius = check_extent("radius", radius)
        sites = fractions * sides
        shifts = np.array(list(itertools.product((-1, 0, 1), repeat=len(sides)))) * sides
        distances = np.sort(np.linalg.norm(sites[:, None] + shifts - sites[0], axis=-1), None)[1:]

        low, high = 0.0, 0.72 * distances[0]
        for _ in range(60):
            r = (low + high) / 2
            filled = len(sites) * _filled(r, distances, len(sides)) / sides.prod()
            low, high = (r, high) if filled < target else (low, r)
        side = radius / r
        particles = [Particle.sphere(side * site, radius) for site in sites]
        super().__init__(side * sides, particles, phases=phases, matrix=matrix)


def _filled(r: float, distances: Array, dim: int) -> float:
    """A ball's volume, less the caps that lie nearer to neighbours at the given distances."""
    d = distances[distances < 2 * r] / 2
    if dim == 2:
        return math.pi * r**2 - np.sum(r**2 * np.arccos(d / r) - d * np.sqrt(r**2 - d**2))
    return math.pi / 3 * (4 * r**3 - np.sum((r - d) ** 2 * (2 * r + d)))
