"""The law of a reacting surface: a sum of terms, each of which gives only values.

A term is a named tuple of its constants, with a method ``react(at, rates)``. From what it finds at
one ``Point``, it returns a ``Reaction``. It may declare ``states`` of its own, and then writes
their rates of change into ``rates``. Currents are in A/m², and positive when lithium enters the
electrolyte. The first term is the main reaction, and the only one to exchange lithium with the
solid behind the surface.

A term's current is for each m² of the area that now reacts. The law's sums, and the states that are
amounts, are for each m² of the area at the start.

Slopes are derived by complex steps, so a term must branch only on real parts.
"""

import math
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
SALT, DROP, TEMPERATURE, STOICHIOMETRY, GRADIENT, DEPTH = range(6)
MEAN, ACTIVE, EXPOSED, DENSITY, FRACTION, STATES = range(6, 12)  # only ageing needs these five
# The rows of what it gives: all terms' current; the main one's current and open-circuit potential;
# the sum of each current times its thermoneutral potential; and the main one's thermoneutral
# potential. The states' rates follow.
CURRENT, INTERCALATION, POTENTIAL, POWER, THERMONEUTRAL, RATES = range(6)
# The names of the states that the law or a model acts on.
FILM_DROP, LOST_SHARE, PORE_SALT = "the film's drop", "lost material", "the salt in the pores"


@with_methods
class Point(NamedTuple):
    """What a term finds at one point of a surface."""

    salt: Any  # c/c_0
    drop: Any  # phi_s - phi, less the film's drop, in V
    temperature: float
    stoichiometry: Any  # c_s/c_max of the solid
    gradient: Any  # what a gradient energy in the solid adds to its open-circuit potential, in V
    depth: float  # the solid's volume over its area, in m
    states: NDArray  # the term's own
    every: NDArray  # all the law's states
    film_drop: Any
    intercalation: Any  # the main reaction's current, for each m² of the solid; not known to itself
    current: Any  # that of all the earlier terms
    mean: Any  # the particle's stoichiometry
    active: float  # the share of the particles that is not lost
    exposed: float  # their area, over what it is with no coating
    density: float  # the area that plates, at the start, for each m³ of electrode
    fraction: float  # the electrode's volume fraction of such particles, at the start

    def area(self) -> float:
        """That which reacts, over what it was at the start."""
        return self.active * self.exposed


class Reaction(NamedTuple):
    current: Any
    potential: Any  # at which the current is zero, against lithium
    thermoneutral: Any  # U - T dU/dT; the reaction's heat is its current times (drop - this)


class State(NamedTuple):
    """An unknown at each point of a surface, such as the moles of a film for each m²."""

    name: str
    initial: float
    scale: float  # a typical size, against which its error is measured
    lithium: float = 0.0  # the moles of it that one unit holds
    volume: float = 0.0  # the m³ of pore that one unit fills
    differential: bool = True  # if not, it equals what its term writes in the place of a rate
    felt: bool = True  # if not, the slopes in it are left out: it is slow, or no term reads it
    column: str = ""  # of the results
    limit: float = math.inf  # past which its term gives NaN, and the run is over
    end: str = ""  # the name of that end

    @classmethod
    def reported(cls, name: str, initial: float, scale: float, column: str = "") -> "State":
        """A value that is kept only for the results."""
        return cls(name, initial, scale, differential=False, felt=False, column=column)


@with_methods
class SurfacePoints(NamedTuple):
    """A law at some points. Fill ``given[row, point]``, and then evaluate or differentiate it."""

    terms: Indices  # rows: the two entries, the constants' address, the first state, the film's row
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
            call(term[0], (term[2], k, term[3], term[4], self.given, self.values))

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
                call(term[1], (term[2], k, term[3], term[4], self.nudged, self.response))
            for p in range(points):
                self.nudged[varied, p] = self.given[varied, p]
                for row in range(len(self.values)):
                    self.slopes[row, varied, p] = self.response[row, p].imag * (1 / STEP)


class SurfaceLaw:
    """The sum of ``terms``, which may see a solid's gradient energy, or its mean stoichiometry."""

    def __init__(
        self, terms: Sequence[Any], *, sees_gradient: bool = False, sees_mean: bool = False
    ) -> None:
        self.states, self.sees_mean = states_of(terms), sees_mean
        # Of the points that are made, until a model writes their own.
        self.depth, self.density = 1.0, math.nan
        packed, rows = [Packed([term]) for term in terms], []
        film = STATES + self.number(FILM_DROP) if self.number(FILM_DROP) >= 0 else 0
        for k, each in enumerate(packed):
            arrays = types.float64[:, ::1], types.complex128[:, ::1]
            entries = [each.entry(_add_term, *[types.intp] * 3, a, a) for a in arrays]
            rows.append([*entries, each.address, len(states_of(terms[:k])), film])
        self._terms = address_table(rows, packed)
        inputs = [SALT, DROP, STOICHIOMETRY, *([GRADIENT] if sees_gradient else [])]
        inputs += [MEAN] if sees_mean else []
        felt = [STATES + k for k, state in enumerate(self.states) if state.felt]
        self._varied = np.array([*inputs, *felt])

    def number(self, name: str) -> int:
        """That of the state of this name; -1 if there is none."""
        return next((k for k, state in enumerate(self.states) if state.name == name), -1)

    def at(self, points: int) -> SurfacePoints:
        given, values = (np.zeros((n + len(self.states), points)) for n in (STATES, RATES))
        slopes = np.zeros((len(values), *given.shape))
        given[DEPTH], given[DENSITY], given[[ACTIVE, EXPOSED]] = self.depth, self.density, 1.0
        return SurfacePoints(
            self._terms, self._varied, given, values, slopes, given + 0j, values + 0j
        )

    def rest_potential(self, stoichiometry: float, temperature: float) -> float:
        """The main reaction's open-circuit potential: a guess at the drop with no current."""
        surface = self.at(1)
        surface.given[[SALT, TEMPERATURE, STOICHIOMETRY], 0] = 1, temperature, stoichiometry
        surface.evaluate()
        return surface.values.item(POTENTIAL)


def states_of(terms: Sequence[Any]) -> list[State]:
    return [state for term in terms for state in getattr(term, "states", ())]


def _add_term(
    term: Any, number: int, first_state: int, film: int, given: NDArray, out: NDArray
) -> float:
    for p in range(given.shape[1]):
        film_drop = given[film, p] if film else 0.0
        point = Point(
            given[SALT, p],
            given[DROP, p] - film_drop,
            given[TEMPERATURE, p].real,
            given[STOICHIOMETRY, p],
            given[GRADIENT, p],
            given[DEPTH, p].real,
            given[STATES + first_state :, p],
            given[STATES:, p],
            film_drop,
            out[INTERCALATION, p],
            out[CURRENT, p],
            given[MEAN, p],
            given[ACTIVE, p].real,
            given[EXPOSED, p].real,
            given[DENSITY, p].real,
            given[FRACTION, p].real,
        )
        reaction = term.react(point, out[RATES + first_state :, p])
        if number == 0:
            out[INTERCALATION, p] = point.exposed * reaction.current
            out[POTENTIAL, p], out[THERMONEUTRAL, p] = reaction.potential, reaction.thermoneutral
            out[CURRENT, p] = out[POWER, p] = 0
        current = point.area() * reaction.current
        out[CURRENT, p] += current
        out[POWER, p] += current * reaction.thermoneutral
    return 0.0
