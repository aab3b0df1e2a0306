"""The lithium foil of a half cell, as a boundary of the electrolyte at x = 0.

The foil is the grounded terminal. It passes the ionic current that its surface law gives, and no
anions. Its one unknown is the concentration u at its surface, the multiplier of that condition.
It does not age.
"""

import math
from typing import NamedTuple

from fem_battery.physics.surface import CURRENT, DROP, SALT, TEMPERATURE, SurfacePoints
from fem_battery.physics.transport import SaltTransport, junction_voltage
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods


@with_methods
class Foil(NamedTuple):
    unknowns: Indices  # the numbers of q, j and u at the foil; none in a full cell
    surface: SurfacePoints
    electrolyte: SaltTransport

    @lean_kernel
    def residual(self, x: Array, temperature: float, out: Array) -> None:
        """Add the boundary terms of the two flux laws; the outward normal is -x."""
        q, j, u = self.unknowns[0], self.unknowns[1], self.unknowns[2]
        phi = -self._drop(x[u], x[j], temperature)
        out[u] = x[q]
        out[q] -= self.electrolyte.theta(x[u])[0]
        out[j] -= phi - junction_voltage(temperature) * self.electrolyte.psi(x[u])[0]

    @lean_kernel
    def linearise(self, x: Array, temperature: float, entries: Array) -> None:
        """Write the entries (u, q), (q, u), (j, u) and (j, j)."""
        j, u = x[self.unknowns[1]], x[self.unknowns[2]]
        self._drop(u, j, temperature)
        by_salt, by_drop = (
            self.surface.slopes[CURRENT, SALT, 0],
            self.surface.slopes[CURRENT, DROP, 0],
        )
        entries[0], entries[1] = 1.0, -self.electrolyte.theta(u)[1]
        entries[2] = junction_voltage(temperature) * self.electrolyte.psi(u)[1] - by_salt / by_drop
        entries[3] = 1 / by_drop

    @lean_kernel
    def evaluate(self, x: Array, temperature: float) -> None:
        """Find the surface law's values, and no more."""
        self._drop(x[self.unknowns[2]], x[self.unknowns[1]], temperature)

    def _drop(self, salt: float, current: float, temperature: float) -> float:
        """Invert the law by Newton's method, on a scale that makes Butler-Volmer's a line."""
        surface, scale = self.surface, 1.0
        given = surface.given
        given[SALT, 0], given[TEMPERATURE, 0], given[DROP, 0] = salt, temperature, 0.0
        for iteration in range(30):
            surface.evaluate()
            surface.differentiate()
            found, slope = surface.values[CURRENT, 0], surface.slopes[CURRENT, DROP, 0]
            if iteration == 0:
                scale = slope * junction_voltage(temperature)
            miss = math.asinh(current / scale) - math.asinh(found / scale)
            step = miss * math.hypot(found, scale) / slope
            given[DROP, 0] += step
            if not abs(step) > 1e-9:
                break
        return given[DROP, 0]
