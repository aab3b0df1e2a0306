"""Lithium plating and stripping, after O'Kane et al. (J. Electrochem. Soc. 167, 090540, 2020).

With c_pl the plated lithium for each m³ of electrode, eta = phi_s - phi less any film's drop, and
f = F/RT,

    j = F k (c_pl exp((1 - alpha) f eta) - c exp(-alpha f eta)).

Nothing switches at eta = 0: a little plates above it too. Plated lithium dies at the rate
gamma_0 L_0 / L, where L is the SEI's thickness, or at gamma_0 with no SEI.

The deposit relaxes to its equilibrium at a rate that grows exponentially with eta. In an empty
anode, the least undershoot below zero would then draw a current that raises eta, and run away. So
``_LAG`` is added to the time of that relaxation, which leaves the equilibrium as it is.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from fem_battery.numerics.complex_step import exp
from fem_battery.parameters.constants import FARADAY
from fem_battery.physics.sei import Film
from fem_battery.physics.surface import Point, Reaction, State
from fem_battery.physics.thermal import thermal_voltage
from fem_battery.results import columns
from fem_battery.support.structs import with_methods

_SCALE = 1e-5  # mol/m², or 0.1 nm of metal. At 1e-4, stripping overshoots zero.
_LAG = 0.01  # s


@with_methods
class PlatedLithium(NamedTuple):
    exchange: float  # F k
    concentration: float  # c_0
    alpha: float
    decay: float  # gamma_0
    irreversible: bool
    film: Film
    volume: float  # of pore that a mole takes

    @property
    def states(self) -> list[State]:
        amounts = 0.0, _SCALE, 1.0, self.volume
        return [
            State("plated lithium", *amounts, column=columns.PLATED),
            State("dead lithium", *amounts, felt=False, column=columns.DEAD),
        ]

    def react(self, at: Point, rates: NDArray) -> Reaction:
        plated, f_eta = at.states[0], at.drop * (1 / thermal_voltage(at.temperature))
        current = -self.exchange * self.concentration * at.salt * exp(-self.alpha * f_eta)
        if self.irreversible:
            rates[0], rates[1] = 0.0, current * (-at.area() / FARADAY)
            return Reaction(current, 0.0, 0.0)
        stripping = self.exchange * at.density * exp((1 - self.alpha) * f_eta)
        current = (current + stripping * plated) / (1 + stripping * (_LAG / FARADAY))
        dying = self.decay * plated
        if self.film.grown >= 0:
            dying *= self.film.initial / self.film.thickness(at)
        rates[0], rates[1] = current * (-at.area() / FARADAY) - dying, dying
        return Reaction(current, 0.0, 0.0)
