"""The surface law at the nodes of a porous electrode, for one kind of particle.

Arrays over the surface are flat, in the order ``[point, particle]``, and the surface's states are
``[state, point, particle]``. Each state obeys ds/dt = rate, with the rate from the law, or else
is algebraic, and equals it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.physics.surface import (
    ACTIVE,
    CURRENT,
    DROP,
    EXPOSED,
    GRADIENT,
    INTERCALATION,
    MEAN,
    POWER,
    RATES,
    SALT,
    STATES,
    STOICHIOMETRY,
    TEMPERATURE,
    SurfacePoints,
)
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods


class Nodal(NamedTuple):
    """What the fields and the particles tell each other at each node.

    While a Newton step is solved, ``salt``, ``drop`` and ``reaction`` hold changes. The change in
    the salt, and the slope in it, are those of its amount.
    """

    salt: Array  # c/c_0
    drop: Array  # phi_s - phi
    temperature: Array
    open_share: Array  # of the initial pores, what films have left
    hindrance: Array  # B_0/B
    exposed: Array  # the reacting area, over what it is with no coating
    reaction: Array  # a j, in A/m³
    power: Array  # a j (U - T dU/dT)
    by_salt: Array  # the reaction's slopes, with the particles and the states eliminated
    by_drop: Array


@with_methods
class Contact(NamedTuple):
    nodes: Indices  # of each point
    areas: Array  # of each point, per volume of electrode
    filling: Array  # [state, point]: the share of the pores that a unit of the state fills
    differential: NDArray[np.bool_]  # of each state
    felt: NDArray[np.bool_]
    lost: int  # the state that is the lost share of the particles; -1 if there is none
    charging: int  # the state that is the double layer's current, or -1
    volumes: Array  # of a particle's unknowns, if the law sees their mean; or else empty
    surface: SurfacePoints
    change: Array  # in what the surface is given
    flux: Array  # the change in the intercalation current that the solid does not cause

    @lean_kernel
    def fill_pores(self, states: Array, nodal: Nodal) -> None:
        for k in range(len(self.filling)):
            for p in range(self.nodes.size):
                filled = self.filling[k, p] * states[k * self.nodes.size + p]
                nodal.open_share[self.nodes[p]] -= filled

    @lean_kernel
    def surround(self, nodal: Nodal, states: Array, given: Array) -> None:
        """Write all that the law needs but the solid's part."""
        for p in range(self.nodes.size):
            node = self.nodes[p]
            given[SALT, p], given[DROP, p] = nodal.salt[node], nodal.drop[node]
            given[TEMPERATURE, p] = nodal.temperature[node]
        for k in range(len(self.filling)):
            for p in range(self.nodes.size):
                given[STATES + k, p] = states[k * self.nodes.size + p]
        for p in range(self.nodes.size if len(self.filling) else 0):
            given[EXPOSED, p] = nodal.exposed[self.nodes[p]]
            given[ACTIVE, p] = 1 - given[STATES + self.lost, p] if self.lost >= 0 else 1.0

    @lean_kernel
    def read_mean(self, y: Array, given: Array) -> None:
        given[MEAN].fill(0.0)
        for k in range(self.volumes.size):
            for p in range(y.shape[1]):
                given[MEAN, p] += self.volumes[k] * y[k, p]

    @lean_kernel
    def react(self, nodal: Nodal, rates: Array, out: Array) -> None:
        """Add the reaction to the nodes, and write the states' equations."""
        values, points = self.surface.values, self.nodes.size
        self.surface.evaluate()
        for p in range(points):
            nodal.reaction[self.nodes[p]] += self.areas[p] * values[CURRENT, p]
            nodal.power[self.nodes[p]] += self.areas[p] * values[POWER, p]
        for k in range(len(self.filling)):
            own = rates[k * points :] if self.differential[k] else self.surface.given[STATES + k]
            for p in range(points):
                out[k * points + p] = own[p] - values[RATES + k, p]

    @lean_kernel
    def add_charging(self, states: Array, factor: float, volumes: Array, out: Array) -> None:
        """Add ``factor`` times the current into any double layer, at nodes of these ``volumes``."""
        for p in range(self.nodes.size if self.charging >= 0 else 0):
            node, current = self.nodes[p], states[self.charging * self.nodes.size + p]
            out[node] += factor * volumes[node] * self.areas[p] * current

    @lean_kernel
    def linearise(self, shift: float) -> None:
        """Take the law's slopes, and solve each state's equation for that state, by Gauss-Jordan.

        Afterwards a state's column stands for its right-hand side, and its row for its own change.
        """
        slopes = self.surface.slopes
        self.surface.differentiate()
        for k in range(len(self.filling)):
            row, column, lead = RATES + k, STATES + k, shift if self.differential[k] else 1.0
            if not self.felt[k]:  # no other row has its column, so ``settle`` can finish it
                slopes[row, column].fill(1 / lead)
                continue
            for p in range(self.nodes.size):
                inverse = 1 / (lead - slopes[row, column, p])
                slopes[row, column, p] = 1.0
                for j in self.surface.varied:
                    slopes[row, j, p] *= inverse
                for i in range(len(slopes)):
                    if i != row and slopes[i, column, p]:
                        felt, slopes[i, column, p] = slopes[i, column, p], 0.0
                        for j in self.surface.varied:
                            slopes[i, j, p] += felt * slopes[row, j, p]

    @lean_kernel
    def disturb(self, nodal: Nodal, amount: float, drop: float, rhs: Array) -> None:
        """Find ``flux``, given changes in the salt and the drop, and the states' right sides."""
        change, points = self.change, self.nodes.size
        for p in range(points):
            change[SALT, p], change[DROP, p] = amount / nodal.open_share[self.nodes[p]], drop
            change[STOICHIOMETRY, p] = change[GRADIENT, p] = change[MEAN, p] = 0.0
            for k in range(len(self.filling)):
                change[STATES + k, p] = rhs[k * points + p]
            self.flux[p] = self._answer(INTERCALATION, p)

    @lean_kernel
    def settle(self, states: Array, reaction: Array) -> None:
        """Once the solid's change is known too, write the states' and add up the reaction's."""
        for p in range(self.nodes.size):
            reaction[self.nodes[p]] += self.areas[p] * self._answer(CURRENT, p)
        slopes, change, points = self.surface.slopes, self.change, self.nodes.size
        for k in range(len(self.filling)):
            own, row = states[k * points :][:points], RATES + k
            if self.felt[k]:
                own.fill(0.0)
            for j in self.surface.varied:
                for p in range(points):
                    own[p] += slopes[row, j, p] * change[j, p]
            for p in range(0 if self.felt[k] else points):
                own[p] *= slopes[row, STATES + k, p]

    def _answer(self, row: int, p: int) -> float:
        total = 0.0
        for j in self.surface.varied:
            total += self.surface.slopes[row, j, p] * self.change[j, p]
        return total
