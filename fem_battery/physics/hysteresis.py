"""Intercalation with one-state hysteresis (Axén et al., doi:10.1016/j.est.2022.103985).

The reaction is driven from a potential between two branches, which the state h chooses:

    U = (1 + h)/2 U_delithiation(y) + (1 - h)/2 U_lithiation(y) + (T - T_ref) dU/dT(y),
    dh/dt = (Gamma/2) (s - |s| h),    s = j / (F c_max depth).

So s is how fast the local current empties the solid behind it, whose volume over its area is the
depth. No energy is stored in h. The potentials that the term reports are therefore those of
equilibrium, and j (U - U_eq) is a part of the reaction's loss and of its heat.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from fem_battery.numerics.complex_step import value_at
from fem_battery.numerics.splines import Spline
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.material import Material
from fem_battery.physics.surface import Point, Reaction, State
from fem_battery.support.structs import with_methods

STATE = "hysteresis state"


@with_methods
class HystereticIntercalation(NamedTuple):
    equilibrium: Any  # the Intercalation that it would be without hysteresis
    lithiation: Spline
    delithiation: Spline
    decay: float  # Gamma / (2 F c_max)
    initial: float

    @classmethod
    def of(cls, equilibrium: Any, material: Material) -> "HystereticIntercalation":
        given, (lithiation, delithiation) = material.hysteresis, material.branches
        assert given is not None
        decay = given.decay_constant / (2 * FARADAY * material.max_concentration)
        splines = lithiation.ocp_spline, delithiation.ocp_spline
        return cls(equilibrium, *splines, float(decay), float(given.initial_state))

    @property
    def states(self) -> list[State]:
        return [State(STATE, self.initial, scale=1.0, column=STATE)]

    def react(self, at: Point, rates: NDArray) -> Reaction:
        equilibrium, h = self.equilibrium, at.states[0]
        y = equilibrium.within_range(at.stoichiometry)
        potential, thermoneutral = equilibrium.potentials(y, at.temperature)
        between = (1 + h) * value_at(self.delithiation, y) + (1 - h) * value_at(self.lithiation, y)
        gap = 0.5 * between - value_at(equilibrium.ocp, y)
        current = equilibrium.kinetics.current(at, potential + gap)
        rates[0] = (
            self.decay * at.exposed / at.depth * current * (1 - h if current.real > 0 else 1 + h)
        )
        return Reaction(current, potential, thermoneutral)
