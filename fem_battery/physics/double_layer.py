"""The double layer: a capacitance C for each m² of a surface, beside its reactions.

It lies across phi_s - phi, and so outside any film, and passes the current C d(phi_s - phi)/dt.
That current makes no heat. On particles it brings no lithium either: a model takes its charge from
the anions. At a lithium foil, which no anion crosses, lithium ions carry it.

A model's rates belong to single unknowns, and the drop is a difference of two, which all the kinds
of particle at a point share. So the layer has a voltage v and a current i of its own, with

    C dv/dt = i,      r i = phi_s - phi - v.

The tiny resistance r keeps the equations' index at 1. It makes the layer lag by r C.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.physics import surface
from fem_battery.physics.surface import Point, Reaction, State, SurfaceLaw
from fem_battery.support.structs import with_methods

# In s. An electrolyte takes about this long to relax, so no faster layer would mean anything.
LAG = 1e-9
LAYER_VOLTAGE, LAYER_CURRENT = "the double layer's voltage", "the double layer's current"


@with_methods
class DoubleLayer(NamedTuple):
    """It comes after a film's resistance. Its current's state is for each m² at the start."""

    capacitance: float  # F/m²
    conductance: float  # 1/r, in S/m²

    @classmethod
    def of(cls, capacitance: float, least_resistance: float = 0.0) -> "DoubleLayer":
        """It lags by LAG, unless a model's solver needs a greater r, in Ω m²."""
        return cls(float(capacitance), 1 / max(LAG / capacitance, least_resistance))

    @property
    def states(self) -> list[State]:
        """A model starts the voltage at ``starting_drop``. It is weighed as a potential is.

        The current follows from it, and has next to no weight.
        """
        return [
            State(LAYER_VOLTAGE, 0.0, scale=10.0),
            State(LAYER_CURRENT, 0.0, scale=1e12, differential=False),
        ]

    def react(self, at: Point, rates: NDArray) -> Reaction:
        drop, current = at.drop + at.film_drop, at.states[1] * (1 / at.area())
        rates[0] = current * (1 / self.capacitance)
        rates[1] = (drop - at.states[0]) * (at.area() * self.conductance)
        return Reaction(current, drop, drop)


def initial_states(law: SurfaceLaw, drop: float) -> list[float]:
    """Those of a law whose double layer, if it has one, is charged to this voltage."""
    return [drop if state.name == LAYER_VOLTAGE else state.initial for state in law.states]


def starting_drop(kinds: Sequence[tuple[SurfaceLaw, float, float]], temperature: float) -> float:
    """The drop at which an electrode's main reactions add up to nothing.

    Each kind of particle has its law, its area and its stoichiometry. For one kind, this is U.
    With no double layer to charge, a guess is enough.
    """
    if all(law.number(LAYER_VOLTAGE) < 0 for law, _, _ in kinds):
        return kinds[-1][0].rest_potential(kinds[-1][2], temperature)
    surfaces = []
    for law, area, stoichiometry in kinds:
        point = law.at(1)
        rows = [surface.SALT, surface.TEMPERATURE, surface.STOICHIOMETRY, surface.MEAN]
        point.given[rows, 0] = 1, temperature, stoichiometry, stoichiometry
        point.given[surface.STATES :, 0] = initial_states(law, 0.0)
        surfaces.append((area, point))

    def current(drop: float) -> float:
        for _, point in surfaces:
            point.given[surface.DROP] = drop
            point.evaluate()
        return sum(area * point.values.item(surface.INTERCALATION) for area, point in surfaces)

    current(0.0)
    potentials = [point.values.item(surface.POTENTIAL) for _, point in surfaces]
    # A surface that is all but empty or full rests some way from its U.
    low, high = min(potentials) - 1, max(potentials) + 1
    if not current(low) < 0 < current(high):  # nothing reacts
        return float(np.mean(potentials))
    for _ in range(52):
        middle = (low + high) / 2
        low, high = (middle, high) if current(middle) < 0 else (low, middle)
    return (low + high) / 2
