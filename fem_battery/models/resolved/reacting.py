"""The surface law's terms in the equations of ``terms``: on particles, or on a half cell's foil."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fem_battery.models.resolved.terms import junction_potential
from fem_battery.models.safeguards import surface_excess
from fem_battery.numerics.exchange import Exchange, Link, Reader
from fem_battery.numerics.fluxes import Piece
from fem_battery.numerics.slots import Field
from fem_battery.physics import surface as law
from fem_battery.physics.surface import SurfaceLaw, SurfacePoints
from fem_battery.physics.transport import SaltTransport
from fem_battery.support.arrays import Array

# The law needs 400 bytes of work space a point, so it is given this many at a time.
BATCH = 4096


class ReactingSurface:
    """``seen`` gives u, P and phi_s, and then any solid's y and each state, with their readers.

    ``fixed`` has the law's other rows, each as one value or as one for each point.
    """

    def __init__(
        self,
        seen: Sequence[tuple[Field, Reader]],
        areas: Array,
        terms: SurfaceLaw,
        electrolyte: SaltTransport,
        fixed: Mapping[int, Array | float],
    ) -> None:
        self.areas, self.electrolyte, self.law = areas, electrolyte, terms
        salt, ionic, self.conductor, *own = seen
        # The current enters the first three balances; the other unknowns have an equation each.
        carried = electrolyte.transference(1.0)[0] - 1
        feeds = [Link(0, *salt, carried), Link(0, *ionic, -1.0), Link(0, *self.conductor)]
        reads = [Link(0, *salt), Link(1, *ionic, -1.0), Link(1, *self.conductor)]
        self.exchange = Exchange(
            [*reads, *(Link(k, *each) for k, each in enumerate(own, 2))],
            [*feeds, *(Link(k, *each) for k, each in enumerate(own, 1))],
        )
        states = range(len(terms.states))
        solids = len(own) - len(states)  # a foil has none
        self._states = [field for field, _ in own[solids:]]
        self._given = [law.SALT, law.DROP, law.STOICHIOMETRY][: 2 + solids]
        self._given += [law.STATES + k for k in states]
        self._fed = [law.CURRENT, law.INTERCALATION][: 1 + solids] + [law.RATES + k for k in states]
        self._first = 1 + solids  # of the states' rows; each one's column is one further on
        self._fixed = {row: np.broadcast_to(each, areas.shape) for row, each in fixed.items()}
        sizes = {min(areas.size, BATCH), areas.size % BATCH}
        self._work = {size: terms.at(size) for size in sizes}
        # For the safeguards: y at the last residual, and dU/dy at the last Jacobian.
        self._y, self._steepness = np.zeros((2, areas.size))
        self.power = 0.0  # the integral of j (U - T dU/dT) at the last residual, in W/m²

    def evaluated(self, temperature: float, x: Array) -> Iterator[tuple[slice, SurfacePoints]]:
        """The law on each batch of the points. It lasts until the next."""
        for batch, surface, _ in self._surrounded(temperature, x):
            surface.evaluate()
            yield batch, surface

    def residual(self, t: float, temperature: float, x: Array, rates: Array, out: Array) -> None:
        amounts, fed, self.power = self.exchange.fed_values, slice(len(self._fed)), 0.0
        for batch, surface in self.evaluated(temperature, x):
            np.multiply(surface.values[self._fed], self.areas[batch], out=amounts[fed, batch])
            self._y[batch] = surface.given[law.STOICHIOMETRY]
            self.power += self.areas[batch] @ surface.values[law.POWER]
        rows = amounts[fed][self._first :]
        for own, field, state in zip(rows, self._states, self.law.states, strict=True):
            own -= self.areas * (rates if state.differential else x)[field.own]
        self.exchange.feed(amounts, out)

    def jacobian(self, temperature: float, x: Array, shift: float) -> list[Piece]:
        for batch, surface, d_psi in self._surrounded(temperature, x):
            surface.differentiate()
            slopes = surface.slopes[np.ix_(self._fed, self._given)]
            slopes[:, 0] -= slopes[:, 1] * d_psi
            for k, state in enumerate(self.law.states, self._first):
                slopes[k, k + 1] -= shift if state.differential else 1.0
            np.multiply(
                slopes, self.areas[batch], out=self.exchange.slopes[: len(slopes), :, batch]
            )
            self._steepness[batch] = surface.slopes[law.POTENTIAL, law.STOICHIOMETRY]
        return [self.exchange]

    def excess(self, step: Array) -> float:
        """By the rule of ``safeguards``, for the state of the last residual."""
        changes, worst = self.exchange.read(step, self.exchange.read_values), 1.0
        for batch, surface in self._batches():
            surface.given[law.STOICHIOMETRY] = self._y[batch]
            surface.slopes[law.POTENTIAL, law.STOICHIOMETRY] = self._steepness[batch]
            change = np.zeros_like(surface.given)
            change[self._given] = changes[:, batch]
            worst = max(worst, surface_excess(surface, change))
        return worst

    def solid_potential(self, x: Array) -> Array:
        (field, reader), values = self.conductor, np.zeros(self.areas.size)
        reader.add_values(x[field.slots], 1.0, values)
        return values

    def _batches(self) -> Iterator[tuple[slice, SurfacePoints]]:
        for first in range(0, self.areas.size, BATCH):
            yield slice(first, first + BATCH), self._work[min(BATCH, self.areas.size - first)]

    def _surrounded(
        self, temperature: float, x: Array
    ) -> Iterator[tuple[slice, SurfacePoints, Array]]:
        """With what the law is given, and the slope of phi in u at constant P."""
        values = self.exchange.read(x, self.exchange.read_values)
        for batch, surface in self._batches():
            given = surface.given
            given[self._given] = values[:, batch]
            psi, d_psi = junction_potential(self.electrolyte, temperature, given[law.SALT])
            given[law.DROP] -= psi
            given[law.TEMPERATURE] = temperature
            for row, each in self._fixed.items():
                given[row] = each[batch]
            yield batch, surface, d_psi
