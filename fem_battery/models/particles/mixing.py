"""The heat of mixing: what lithium gives off as it diffuses down its gradient in a particle.

    Q = -F c_max integral of grad U . D_s grad y dV

(Richardson and Korotkin, Electrochim. Acta 392, 2021). By parts, that is the sum over a particle's
nodes of U times the current that diffusion brings to each, which its own balances give.
"""

from typing import NamedTuple

import numpy as np

from fem_battery.models.particles.interface import Population
from fem_battery.numerics.splines import Spline, lookup
from fem_battery.parameters.material import Material
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods


@with_methods
class Mixing(NamedTuple):
    """For particles whose unknowns are all stoichiometries, at the material's own potential."""

    ocp: Spline
    entropic: Spline
    reference: float
    amperes: Array  # that a unit of each particle's balances stands for
    still: Array  # no rate
    closed: Array  # no flux
    balances: Array

    @classmethod
    def of(cls, particles: Population, material: Material, areas: Array) -> "Mixing":
        """``areas`` are the reacting m² that each particle stands for."""
        anatomy, reference = particles.anatomy(), float(material.reference_temperature)
        still, balances = np.zeros((2, anatomy.volumes.size, areas.size))
        closed = np.zeros(anatomy.areas.size * areas.size)
        # The balances of a uniform particle hold only what leaves it.
        particles.residual(still + 0.5, still, np.full(areas.size, reference), closed + 1, balances)
        laws = material.ocp_spline, material.entropic_spline
        return cls(*laws, reference, areas / balances.sum(axis=0), still, closed, balances)

    @classmethod
    def none(cls) -> "Mixing":
        return _NONE

    @lean_kernel
    def heat(self, y: Array, temperature: Array, active: Array) -> float:
        """In W, once ``balances`` are those of ``y`` with no rate and no flux.

        ``active`` is the share of each particle's kind that is not lost.
        """
        heat = 0.0
        for p in range(y.shape[1]):
            heat += active[p] * self.heat_of(p, y, temperature[p])
        return heat

    def heat_of(self, p: int, y: Array, temperature: float) -> float:
        heat, warmer = 0.0, temperature - self.reference
        for k in range(len(y)):
            ocp = lookup(self.ocp, y[k, p])[0] + warmer * lookup(self.entropic, y[k, p])[0]
            heat -= self.amperes[p] * ocp * self.balances[k, p]
        return heat


_MATRIX, _VECTOR = np.zeros((0, 0)), np.zeros(0)
_NONE = Mixing(_MATRIX, _MATRIX, 0.0, _VECTOR, _MATRIX, _VECTOR, _MATRIX)
