"""Diffusion in a solid of any shape, for the resolved model and the true-shape particles.

With Theta the integral of D_s dy, A the anisotropy, and <.,.> the integral over the reacting
surface, the balance for each test function w is, in amperes,

    F c_max [ (dy/dt, w) + (A grad Theta(y), grad w) ] + <j, w> = 0.
"""

from typing import Any

import numpy as np

from fem_battery.numerics.networks import Edges, Trace
from fem_battery.numerics.splines import look_up
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.material import Material
from fem_battery.physics.transport import SolidTransport
from fem_battery.support.arrays import Array


class SolidDiffusion:
    """The first two terms of the balance. A ``temperature`` is one number, or one for each edge."""

    def __init__(self, edges: Edges, material: Material) -> None:
        self.edges, self.solid = edges, SolidTransport.of(material)
        self._charge = FARADAY * material.max_concentration

    def residual(self, temperature: Any, y: Array, rate: Array) -> Array:
        theta = self._theta(temperature, y)[0]
        flux = self._conductance(temperature) * self.edges.fall(theta)
        return self._charge * self.edges.balance(flux, rate)

    def slopes(self, temperature: Any, y: Array, shift: float) -> Array:
        edges, conductance = self.edges, self._conductance(temperature)
        slope = self._theta(temperature, y)[1]
        by_first, by_second = conductance * slope[edges.first], -conductance * slope[edges.second]
        return self._charge * edges.slopes(by_first, by_second, shift)

    def _theta(self, temperature: Any, y: Array) -> Array:
        if self.solid.blend.entries.size and y.size:
            self.solid.blend.follow(float(np.max(temperature, initial=0)))
        return look_up(self.solid.kirchhoff, y)

    def _conductance(self, temperature: Any) -> Array:
        return self.solid.diffusion.factor(temperature) * self.edges.conductance


def surface_shares(surface: Trace, areas: Array, size: int) -> Array:
    """A positive share of the surface for each of ``size`` nodes. They add up to 1."""
    shares = Trace(surface.nodes, surface.basis**2).tested(areas, size)
    return shares / shares.sum()
