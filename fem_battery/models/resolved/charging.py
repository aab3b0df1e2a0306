"""A resolved surface with a double layer, whose two states are eliminated before GMRES.

The layer joins the potentials by about C times the shift. That shows in a field's own block of the
Jacobian, on which the preconditioner lives, only once the states are gone. GMRES keeps their
places, with nothing to solve there.
"""

from typing import Any

import numpy as np

from fem_battery.models.resolved.reacting import ReactingSurface
from fem_battery.numerics.exchange import Exchange, Link
from fem_battery.numerics.fluxes import Piece
from fem_battery.numerics.slots import Slots
from fem_battery.physics.double_layer import LAYER_CURRENT, LAYER_VOLTAGE
from fem_battery.physics.surface import SurfaceLaw
from fem_battery.support.arrays import Array

# In series with the layer, in Ω m²; it is that of 0.1 µm of electrolyte. With much less, the two
# potentials would be so tightly joined in a short time step that GMRES could not tell them apart.
RESISTANCE = 1e-7
# Errors in which both move together hardly show in its residual. So it must reduce that to this,
# in S/m², over the layer's admittance.
_HIDDEN = 100.0


class ChargingSurface(ReactingSurface):
    """Its last row takes the layer's current out of the lithium's balance, unless it is a foil."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        reads, feeds = self.exchange.reads, self.exchange.feeds
        back = Link(len(self._fed), feeds[0].field, feeds[0].reader, float(self._first > 1))
        self.exchange = Exchange(reads, [*feeds, back])
        numbers = [self.law.number(name) for name in (LAYER_VOLTAGE, LAYER_CURRENT)]
        self._voltage, self._current = (self._states[k] for k in numbers)
        self._rows = [self._first + k for k in numbers]

    def residual(self, t: float, temperature: float, x: Array, rates: Array, out: Array) -> None:
        self.exchange.fed_values[-1] = self.areas * x[self._current.own]
        super().residual(t, temperature, x, rates, out)

    def jacobian(self, temperature: float, x: Array, shift: float) -> list[Piece]:
        """A state's column is one past its row, and the first two are the salt and the drop."""
        pieces, slopes, (v, i) = (
            super().jacobian(temperature, x, shift),
            self.exchange.slopes,
            self._rows,
        )
        self._by_voltage, self._by_current = slopes[v, [v + 1, i + 1]]
        self._ratio = slopes[i, v + 1] / self._by_voltage
        self._pivot = slopes[i, i + 1] - self._ratio * self._by_current
        self._response = -slopes[i, :2] / self._pivot
        slopes[-1, :2] = self.areas * self._response
        slopes[0, :2] += slopes[-1, :2]
        slopes[0, i + 1] = slopes[[v, i]] = 0.0
        slopes[v, v + 1] = slopes[i, i + 1] = -self.areas
        return pieces

    def eliminate(self, rhs: Array, slots: Slots, sums: Array) -> None:
        """Take the states' rows out of ``rhs``, and add to ``sums`` what the fields' rows gain."""
        voltage, current = (rhs[slots.spans[each]] for each in (self._voltage, self._current))
        self._kept = voltage.copy(), (current - self._ratio * voltage) / self._pivot
        voltage[:] = current[:] = 0.0
        amounts = self.exchange.fed_values
        amounts.fill(0.0)
        amounts[[0, -1]] = -self.areas * self._kept[1]
        self.exchange.feed(amounts, sums)

    def substitute(self, x: Array, slots: Slots, out: Array) -> None:
        """Write the states' changes in ``out``, given the fields' on the slots."""
        changes = self.exchange.read(x, self.exchange.read_values)[:2]
        current = self._kept[1] + np.einsum("kp,kp->p", self._response, changes)
        out[slots.spans[self._current]] = current
        out[slots.spans[self._voltage]] = (
            self._kept[0] - self._by_current * current
        ) / self._by_voltage


def tolerance_for(capacitance: float, shift: float) -> float:
    """The loosest that GMRES may have, beside a layer of this many F/m²."""
    return _HIDDEN * (RESISTANCE + 1 / (capacitance * shift)) if capacitance else 1.0


def surface_for(law: SurfaceLaw) -> type[ReactingSurface]:
    return ChargingSurface if law.number(LAYER_CURRENT) >= 0 else ReactingSurface
