"""The energy and the least anode potential, which are gathered from time steps and not from rows.

The energy is the integral of I V. Gauss's rule gives it from their own polynomials, and its own
within a time step is the integral of the quartic through the power at Gauss's points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fem_battery.results.columns import ANODE_POTENTIAL, ENERGY
from fem_battery.stepping.history import MAX_ORDER, value_of
from fem_battery.stepping.sampling import newton_basis
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import record, with_methods

# In steps after the present time, so from -1 to 0.
_GAUSS = (legendre.leggauss(MAX_ORDER)[0] - 1) / 2


def _integration() -> Array:
    """``[difference, point]``: what a unit of power there adds to the integral from -1."""
    places, powers = np.linspace(-1, 0, MAX_ORDER + 1), np.arange(1, MAX_ORDER + 1)
    integrals = (places[:, None] ** powers - (-1.0) ** powers) / powers
    by_point = integrals @ np.linalg.inv(np.vander(_GAUSS, increasing=True))
    return np.linalg.solve(newton_basis(places, MAX_ORDER), by_point)


_INTEGRATION = _integration()


@record
class Gathered:
    energy: float  # in W h
    least_anode: float  # infinite until there is one


@with_methods
class Tally(NamedTuple):
    """The numbers of four outputs. The last two are -1 for a model that lacks them."""

    current: int
    voltage: int
    energy: int
    anode: int
    so_far: Gathered

    @classmethod
    def of(cls, outputs: Sequence[str]) -> "Tally":
        names, so_far = ("Current [A]", "Voltage [V]", ENERGY, ANODE_POTENTIAL), Gathered()
        current, voltage, energy, anode = (outputs.index(n) if n in outputs else -1 for n in names)
        so_far.least_anode = math.inf
        return cls(current, voltage, energy, anode, so_far)

    def observe(self, outputs: Array) -> None:
        if self.energy >= 0:
            outputs[0, self.energy] = self.so_far.energy

    @lean_kernel
    def keep(self, outputs: Array, h: float, end: float) -> None:
        """Take in a time step of ``h`` s, or of none, up to ``end`` steps after the present."""
        so_far, energy = self.so_far, self.energy
        if self.anode >= 0:
            so_far.least_anode = min(so_far.least_anode, value_of(outputs, self.anode, end))
        if energy < 0 or not h:
            return
        for point, s in enumerate(_GAUSS):
            power = value_of(outputs, self.current, s) * value_of(outputs, self.voltage, s)
            for j in range(MAX_ORDER + 1):
                outputs[j, energy] += _INTEGRATION[j, point] * power * (h / 3600)
        so_far.energy = value_of(outputs, energy, end)
