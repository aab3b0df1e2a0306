"""Join one kind of particle to the cell's fields, through the surface law.

The particles' unknowns and the surface's states are eliminated from each Newton step, so that the
cell's matrix holds only fields. With A their Jacobian, and B its slopes in the salt and the drop,

    linearise    finds -A^-1 B, and what that adds to the reaction's slopes;
    eliminate    replaces their right-hand side by A^-1 times it, and tells the fields;
    substitute   adds -A^-1 B times the fields' changes.

Each method takes this kind's own part of a state: the particles' unknowns, and then the states.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.particles.compiled import CompiledParticles
from fem_battery.models.particles.interface import Population
from fem_battery.models.particles.mixing import Mixing
from fem_battery.models.porous.contact import Contact, Nodal
from fem_battery.models.safeguards import solid_excess, surface_excess
from fem_battery.numerics.lanes import LANES, load, store
from fem_battery.numerics.vectors import as_matrix
from fem_battery.physics.double_layer import LAYER_CURRENT
from fem_battery.physics.surface import (
    ACTIVE,
    DROP,
    INTERCALATION,
    LOST_SHARE,
    SALT,
    TEMPERATURE,
    SurfaceLaw,
)
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.pointers import pin
from fem_battery.support.structs import with_methods


@with_methods
class Coupling(NamedTuple):
    particles: Population
    contact: Contact
    shape: tuple[int, int]  # of the particles' unknowns
    ranged: tuple[int, int]  # where the stoichiometries begin and end
    responses: Array  # -A^-1 B, for the salt and for the drop
    state_shares: Array  # of the surface, in the error
    state_scales: Array
    mixing: Mixing

    @classmethod
    def of(
        cls, particles: Population, law: SurfaceLaw, nodes: Indices, area: Array, porosity: Array
    ) -> "Coupling":
        """``area`` and ``porosity`` are those at the particles' ``nodes``."""
        anatomy, count = particles.anatomy(), nodes.size
        areas = np.outer(anatomy.areas, area)
        filling = np.outer([state.volume for state in law.states], areas / porosity)
        surface = law.at(areas.size)
        work = np.zeros_like(surface.given), np.zeros(areas.size)
        contact = Contact(
            np.tile(nodes, len(areas)),
            areas.ravel(),
            filling,
            np.array([state.differential for state in law.states], bool),
            np.array([state.felt for state in law.states], bool),
            law.number(LOST_SHARE),
            law.number(LAYER_CURRENT),
            np.array(anatomy.volumes if law.sees_mean else [], float),
            surface,
            *work,
        )
        shares = np.tile(np.sqrt(areas / area).ravel(), len(law.states))
        scales = np.repeat(np.array([state.scale for state in law.states], float), areas.size)
        ranged = count * anatomy.stoichiometries.start, count * anatomy.stoichiometries.stop
        responses = np.zeros((2, anatomy.volumes.size * count + filling.size))
        shape = anatomy.volumes.size, count
        return cls(particles, contact, shape, ranged, responses, shares, scales, Mixing.none())

    def compiled(self) -> "Coupling | None":
        """The same for kernels, if its particles are fit to be compiled."""
        fit = isinstance(self.particles, tuple)
        return self._replace(particles=CompiledParticles.of(self.particles)) if fit else None  # type: ignore[arg-type]

    def pinned(self) -> "Coupling":
        """The same for Python, with all that can be compiled."""
        compiled = self.compiled()
        return pin(compiled) if compiled else self._replace(contact=pin(self.contact))

    def split(self, own: NDArray) -> tuple[NDArray, NDArray]:
        """The particles' unknowns, and the states."""
        return as_matrix(own, self.shape), own[self.shape[0] * self.shape[1] :]

    def fill_pores(self, nodal: Nodal, own: Array) -> None:
        self.contact.fill_pores(self.split(own)[1], nodal)

    def residual(self, nodal: Nodal, own: Array, rate: Array, out: Array) -> None:
        (y, states), surface = self.split(own), self.contact.surface
        (dy_dt, state_rates), (balances, state_rows) = self.split(rate), self.split(out)
        self._observe(nodal, y, states, surface.given)
        self.contact.react(nodal, state_rates, state_rows)
        temperature, flux = surface.given[TEMPERATURE][: y.shape[1]], surface.values[INTERCALATION]
        self.particles.residual(y, dy_dt, temperature, flux, balances)

    def add_charging(self, own: Array, factor: float, volumes: Array, out: Array) -> None:
        self.contact.add_charging(self.split(own)[1], factor, volumes, out)

    def linearise_charging(self, volumes: Array, by_phi: Array, by_phi_s: Array) -> None:
        """Add that current's slopes, after ``linearise``."""
        self.add_charging(self.responses[1], -1.0, volumes, by_phi)
        self.add_charging(self.responses[1], 1.0, volumes, by_phi_s)

    def evaluate(self, nodal: Nodal, own: Array) -> None:
        """Find the surface law's values, and no more."""
        y, states = self.split(own)
        self._observe(nodal, y, states, self.contact.surface.given)
        self.contact.surface.evaluate()

    def heat_of_mixing(self, own: Array) -> float:
        """In W, at the temperatures that the surface was last given."""
        y, mixing = self.split(own)[0], self.mixing
        temperature = self.contact.surface.given[TEMPERATURE][: y.shape[1]]
        self.particles.residual(y, mixing.still, temperature, mixing.closed, mixing.balances)
        return mixing.heat(y, temperature, self.contact.surface.given[ACTIVE])

    def linearise(self, nodal: Nodal, own: Array, shift: float) -> None:
        (y, states), surface = self.split(own), self.contact.surface
        self._observe(nodal, y, states, surface.given)
        self.contact.linearise(shift)
        temperature = surface.given[TEMPERATURE][: y.shape[1]]
        self.particles.linearise(y, temperature, shift, surface.slopes[INTERCALATION])
        self.responses.fill(0.0)
        self._respond(nodal, 1.0, 0.0, self.responses[0], nodal.by_salt)
        self._respond(nodal, 0.0, 1.0, self.responses[1], nodal.by_drop)

    def eliminate(self, nodal: Nodal, rhs: Array) -> None:
        self._respond(nodal, 0.0, 0.0, rhs, nodal.reaction)

    def substitute(self, nodal: Nodal, rhs: Array) -> None:
        self.contact.surround(nodal, self.split(rhs)[1], self.contact.change)
        _add_responses(self.responses, self.contact.change, self.shape[1], rhs)

    def excess(self, nodal: Nodal, own: Array, step: Array) -> float:
        """By the rules of ``safeguards``, for the state of the last residual."""
        (first, last), (solid, states) = self.ranged, self.split(step)
        self._observe(nodal, solid, states, self.contact.change)
        inside = solid_excess(own[first:last], step[first:last])
        return max(inside, surface_excess(self.contact.surface, self.contact.change))

    def weigh(self, own: Array, out: Array) -> None:
        (y, states), (solid, weights) = self.split(own), self.split(out)
        self.particles.weigh(y, solid)
        _weigh_states(self.state_shares, self.state_scales, states, weights)

    def _observe(self, nodal: Nodal, solid: Array, states: Array, given: Array) -> None:
        self.contact.surround(nodal, states, given)
        self._read(solid, given)

    def _read(self, solid: Array, given: Array) -> None:
        self.particles.read_surface(solid, given)
        if self.contact.volumes.size:
            self.contact.read_mean(solid, given)

    def _respond(self, nodal: Nodal, salt: float, drop: float, rhs: Array, reaction: Array) -> None:
        """Solve for the own unknowns in place, at these changes in the surroundings."""
        contact, (solid, states) = self.contact, self.split(rhs)
        contact.disturb(nodal, salt, drop, states)
        self.particles.solve(solid, contact.flux)
        self._read(solid, contact.change)
        contact.settle(states, reaction)


@lean_kernel
def _weigh_states(shares: Array, scales: Array, states: Array, out: Array) -> None:
    """The error of a state that has grown past its scale counts relatively."""
    for i in range(states.size):
        out[i] = shares[i] / max(scales[i], abs(states[i]))


@lean_kernel
def _add_responses(responses: Array, change: Array, count: int, rhs: Array) -> None:
    salt, drop = change[SALT], change[DROP]
    for first in range(0, rhs.size, max(count, 1)):
        row, by_salt, by_drop = rhs[first:][:count], responses[0][first:], responses[1][first:]
        for p in range(0, count, LANES):
            felt = load(by_salt, p) * load(salt, p) + load(by_drop, p) * load(drop, p)
            store(row, p, load(row, p) + felt)
