"""The law of a reacting surface: a sum of terms, each of which gives only values.

A term is a named tuple of its constants, with a method ``react(at, rates)``. From what it finds at
one ``Point``, it returns a ``Reaction``. It may declare ``states`` of its own, and then writes
their rates of change into ``rates``. Currents are in A/m², and positive when lithium enters the
electrolyte. The first term is the main reaction, and the only one to exchange lithium with the
solid behind the surface.

Slopes are derived by complex steps, so a term must branch only on real parts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from fem_battery.numerics.complex_step import STEP
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.pointers import Packed, address_table, call
from fem_battery.support.structs import with_methods

# The rows of what a surface is given. The states' own rows follow from STATES.
SALT, DROP, TEMPERATURE, STOICHIOMETRY, GRADIENT, DEPTH, STATES = range(7)
# The rows of what it gives: all terms' current; the main one's current and open-circuit potential;
# the sum of each current times its thermoneutral potential; and the main one's thermoneutral
# potential. The states' rates follow.
CURRENT, INTERCALATION, POTENTIAL, POWER, THERMONEUTRAL, RATES = range(6)


class Point(NamedTuple):
    """What a term finds at one point of a surface."""

    salt: Any  # c/c_0
    drop: Any  # phi_s - phi, in V
    temperature: float
    stoichiometry: Any  # c_s/c_max of the solid
    gradient: Any  # what a gradient energy in the solid adds to its open-circuit potential, in V
    depth: float  # the solid's volume over its area, in m
    states: NDArray  # the term's own


class Reaction(NamedTuple):
    current: Any
    potential: Any  # at which the current is zero, against lithium
    thermoneutral: Any  # U - T dU/dT; the reaction's heat is its current times (drop - this)


class State(NamedTuple):
    """An amount for each m² of surface, such as moles of a film."""

    name: str
    initial: float
    scale: float  # a typical size, against which its error is measured
    lithium: float = 0.0  # the moles of it that one unit holds
    volume: float = 0.0  # the m³ of pore that one unit fills


@with_methods
class SurfacePoints(NamedTuple):
    """A law at some points. Fill ``given[row, point]``, and then evaluate or differentiate it."""

    terms: Indices  # rows: the real and complex entries, the constants' address, the first state
    varied: Indices  # the rows of ``given`` in which slopes are taken
    given: Array
    values: Array  # [row, point]
    slopes: Array  # [row of values, row of given, point]
    nudged: NDArray[np.complexfloating]
    response: NDArray[np.complexfloating]

    @lean_kernel
    def evaluate(self) -> None:
        for k in range(len(self.terms)):
            term = self.terms[k]
            call(term[0], (term[2], k, term[3], self.given, self.values))

    @lean_kernel
    def differentiate(self) -> None:
        rows, points = self.given.shape
        for row in range(rows):
            for p in range(points):
                self.nudged[row, p] = self.given[row, p]
        for varied in self.varied:
            for p in range(points):
                self.nudged[varied, p] += 1j * STEP
            for k in range(len(self.terms)):
                term = self.terms[k]
                call(term[1], (term[2], k, term[3], self.nudged, self.response))
            for p in range(points):
                self.nudged[varied, p] = self.given[varied, p]
                for row in range(len(self.values)):
                    self.slopes[row, varied, p] = self.response[row, p].imag * (1 / STEP)


class SurfaceLaw:
    """The sum of ``terms``. ``sees_gradient`` is for a solid that has a gradient energy."""

    def __init__(self, terms: Sequence[Any], *, sees_gradient: bool = False) -> None:
        self.states: list[State] = []
        self.depth = 1.0  # of the points that are made, until a model writes their own
        packed, rows = [Packed([term]) for term in terms], []
        for each in packed:
            arrays = types.float64[:, ::1], types.complex128[:, ::1]
            entries = [each.entry(_add_term, types.intp, types.intp, a, a) for a in arrays]
            rows.append([*entries, each.address, len(self.states)])
            self.states += getattr(each[0], "states", ())
        self._terms = address_table(rows, packed)
        inputs = [SALT, DROP, STOICHIOMETRY, *([GRADIENT] if sees_gradient else [])]
        self._varied = np.array([*inputs, *range(STATES, STATES + len(self.states))])

    def at(self, points: int) -> SurfacePoints:
        given, values = (np.zeros((n + len(self.states), points)) for n in (STATES, RATES))
        slopes = np.zeros((len(values), *given.shape))
        given[DEPTH] = self.depth
        return SurfacePoints(
            self._terms, self._varied, given, values, slopes, given + 0j, values + 0j
        )

    def rest_potential(self, stoichiometry: float, temperature: float) -> float:
        """The main reaction's open-circuit potential: a guess at the drop with no current."""
        surface = self.at(1)
        surface.given[[SALT, TEMPERATURE, STOICHIOMETRY], 0] = 1, temperature, stoichiometry
        surface.evaluate()
        return surface.values.item(POTENTIAL)


def _add_term(term: Any, number: int, first_state: int, given: NDArray, out: NDArray) -> float:
    for p in range(given.shape[1]):
        point = Point(
            given[SALT, p],
            given[DROP, p],
            given[TEMPERATURE, p].real,
            given[STOICHIOMETRY, p],
            given[GRADIENT, p],
            given[DEPTH, p].real,
            given[STATES + first_state :, p],
        )
        reaction = term.react(point, out[RATES + first_state :, p])
        if number == 0:
            out[INTERCALATION, p], out[POTENTIAL, p] = reaction.current, reaction.potential
            out[THERMONEUTRAL, p] = reaction.thermoneutral
            out[CURRENT, p] = out[POWER, p] = 0
        out[CURRENT, p] += reaction.current
        out[POWER, p] += reaction.current * reaction.thermoneutral
    return 0.0
