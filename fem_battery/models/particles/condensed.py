"""The elimination that ``interface`` asks for, for particles written in NumPy.

The unknowns are stored ``[particle, unknown]``. The transfer current j depends on a particle's last
few unknowns, and enters only its last equation, as ``outflow * j``.
"""

from abc import ABC, abstractmethod

import numpy as np

from fem_battery.models.particles.interface import (
    BY_CONCENTRATION,
    BY_DROP,
    CONCENTRATION,
    DROP,
    POWER,
    REACTION,
    Site,
)
from fem_battery.parameters.cell import SHAPES
from fem_battery.parameters.constants import FARADAY
from fem_battery.support.arrays import Array


class CondensedParticles(ABC):
    """``shares`` is the mean stoichiometry that a unit of each unknown stands for."""

    def __init__(self, site: Site, shares: Array) -> None:
        self.site, self.dimension = site, SHAPES[site.shape]
        self.shape = site.nodes.size, shares.size
        self.size = site.nodes.size * shares.size
        self.owner = np.repeat(site.nodes, shares.size)
        sites = site.material.max_concentration * site.radius / self.dimension  # in mol/m²
        self.lithium = np.outer(sites * site.surface_area, shares).ravel()
        self.surface = np.arange(shares.size - 1, self.size, shares.size)
        self.outflow = 1 / (FARADAY * sites)

    def eliminate(self, rhs: Array, local: Array) -> None:
        self._solve(rhs)
        local[REACTION, self.site.nodes] += self.site.surface_area * self._felt(rhs)

    def substitute(self, rhs: Array, local: Array) -> None:
        nodes = self.site.nodes
        dj = self._by_c * local[CONCENTRATION, nodes] + self._by_drop * local[DROP, nodes]
        rhs -= (self._response.reshape(self.shape) * dj[:, None]).ravel()

    @abstractmethod
    def _solve(self, rhs: Array) -> None:
        """Replace the flat ``rhs`` by A^-1 rhs."""

    def _surroundings(self, local: Array) -> tuple[Array, Array]:
        return local[CONCENTRATION, self.site.nodes], local[DROP, self.site.nodes]

    def _react(self, j: Array, thermoneutral: Array, local: Array, out: Array) -> None:
        out[self.surface] += self.outflow * j
        local[REACTION, self.site.nodes] += self.site.surface_area * j
        local[POWER, self.site.nodes] += self.site.surface_area * j * thermoneutral

    def _condense(self, by_last: Array, by_c: Array, by_drop: Array, local: Array) -> None:
        """Once A is factored, keep j's slopes; ``by_last`` is ``[particle, last few unknowns]``."""
        self._by_last, self._by_c, self._by_drop = by_last, by_c, by_drop
        self._response = np.zeros(self.size)
        self._response[self.surface] = self.outflow
        self._solve(self._response)
        area = self.site.surface_area * (1 - self._felt(self._response))
        local[BY_CONCENTRATION, self.site.nodes] += area * by_c
        local[BY_DROP, self.site.nodes] += area * by_drop

    def _felt(self, change: Array) -> Array:
        """The change in j that a change in the unknowns makes."""
        return np.vecdot(self._by_last, change.reshape(self.shape)[:, -self._by_last.shape[1] :])
