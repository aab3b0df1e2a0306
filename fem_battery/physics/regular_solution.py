"""A solid whose lithium is a regular solution, and so may separate into two phases.

With W the interaction energy of a site in units of kT, the chemical potential in those units is

    mu = log(y/(1 - y)) + W (1 - 2y),

and what a gradient energy adds. The open-circuit potential is U = plateau - (RT/F) mu.
"""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from fem_battery.numerics.complex_step import continued
from fem_battery.physics.kinetics import ButlerVolmer
from fem_battery.physics.surface import Point, Reaction
from fem_battery.physics.thermal import thermal_voltage
from fem_battery.support.jit import formula
from fem_battery.support.structs import with_methods

# The logarithm alone would meet a cut-off at y = 1e-12, so -(BARRIER/y)² is added to it, and the
# same at y = 1. That is 3 µV at y = 0.01. Below TANGENT, mu goes on as a straight line.
BARRIER, TANGENT = 1e-4, 2e-6


@formula
def chemical_potential(y: float, interaction: float) -> tuple[float, float]:
    """mu of a uniform solid, and its slope."""
    held = min(max(y, TANGENT), 1 - TANGENT)
    empty, full = (BARRIER / held) ** 2, (BARRIER / (1 - held)) ** 2
    slope = (1 + 2 * empty) / held + (1 + 2 * full) / (1 - held)
    mixing = math.log(held / (1 - held)) - empty + full + slope * (y - held)
    return mixing + interaction * (1 - 2 * y), slope - 2 * interaction


@with_methods
class RegularIntercalation(NamedTuple):
    kinetics: ButlerVolmer
    plateau: float
    interaction: float  # W RT/F, in V

    def react(self, at: Point, rates: NDArray) -> Reaction:
        y = at.stoichiometry
        # Only the entropy of mixing goes with the temperature.
        thermoneutral = self.plateau - self.interaction * (1 - 2 * y) + at.gradient
        mixing, slope = chemical_potential(y.real, 0.0)
        potential = thermoneutral - thermal_voltage(at.temperature) * continued(mixing, slope, y)
        return Reaction(self.kinetics.current(at, potential), potential, thermoneutral)
