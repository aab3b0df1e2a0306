"""The lithium foil of a half cell, as a boundary of the electrolyte at x = 0.

The foil is the grounded terminal. It passes the ionic current that its surface law gives, and no
anions. Its unknown at each point is the concentration u there, the multiplier of that condition.
It does not age.

With a double layer, each point also has that layer's voltage v, which is eliminated from a Newton
step as a particle's states are. The layer's current needs no unknown: the law gives it.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_battery.models.porous.layout import Layout
from fem_battery.numerics.vectors import dot
from fem_battery.physics.surface import (
    CURRENT,
    DROP,
    POWER,
    RATES,
    SALT,
    STATES,
    TEMPERATURE,
    SurfaceLaw,
    SurfacePoints,
)
from fem_battery.physics.transport import SaltTransport, junction_voltage
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods

_V, _I = range(2)  # the layer's states, which are the law's only ones
# How the drop answers the current, the salt and the right side of v's row; how v answers the last,
# and the drop.
_BY_CURRENT, _BY_SALT, _BY_ROW, _V_BY_ROW, _V_BY_DROP = range(5)


@with_methods
class Foil(NamedTuple):
    unknowns: Indices  # [q, j or u; point]; a full cell has no points
    outflow: Array  # the integral of each point's flux function over the foil
    areas: Array  # that each stands for, in the mesh's measure
    surface: SurfacePoints
    electrolyte: SaltTransport
    scales: Array  # of each one's current
    voltages: Indices  # the unknown v of each point; none if there is no layer
    answers: Array  # [answer, point], with the layer

    @classmethod
    def of(
        cls, layout: Layout, law: SurfaceLaw, electrolyte: SaltTransport, voltages: Indices
    ) -> "Foil":
        """The foil lies across x, on boxes. Each flux unknown there is the value at a point."""
        space, fluxes = layout.space, layout.foil[0] - layout.scalars.size
        outflow, faces = (
            space.outflow(np.arange(len(space.dofs)))[fluxes],
            np.zeros(space.flux_size),
        )
        if fluxes.size:
            faces[space.dofs.T] = space.weights.sum(axis=1) / np.ptp(space.corners[..., 0], axis=1)
        areas = faces[fluxes] * abs(outflow)
        work = areas.copy(), voltages, np.zeros((_V_BY_DROP + 1, voltages.size))
        return cls(layout.foil, outflow, areas, law.at(fluxes.size), electrolyte, *work)

    @lean_kernel
    def residual(self, x: Array, rate: Array, temperature: float, out: Array) -> None:
        """Add the boundary terms of the two flux laws."""
        self._find_drops(x, temperature)
        for p in range(self.areas.size):
            q, j, u = self.unknowns[0, p], self.unknowns[1, p], self.unknowns[2, p]
            phi, psi = -self.surface.given[DROP, p], self.electrolyte.psi(x[u])[0]
            out[u] = x[q]
            out[q] += self.outflow[p] * self.electrolyte.theta(x[u])[0]
            out[j] += self.outflow[p] * (phi - junction_voltage(temperature) * psi)
        for p, v in enumerate(self.voltages):
            out[v] = rate[v] - self.surface.values[RATES + _V, p]

    @lean_kernel
    def linearise(self, x: Array, temperature: float, shift: float, entries: Array) -> None:
        """Write the entries (u, q), (q, u), (j, u) and (j, j) of each point in turn."""
        self._find_drops(x, temperature)
        slopes, volts = self.surface.slopes, junction_voltage(temperature)
        for p in range(self.areas.size):
            u, outflow = x[self.unknowns[2, p]], self.outflow[p]
            by_salt, by_drop = slopes[CURRENT, SALT, p], slopes[CURRENT, DROP, p]
            if self.voltages.size:
                by_drop = self._with_layer(p, shift, by_salt, by_drop)
            entries[4 * p], entries[4 * p + 1] = 1.0, outflow * self.electrolyte.theta(u)[1]
            entries[4 * p + 2] = outflow * (by_salt / by_drop - volts * self.electrolyte.psi(u)[1])
            entries[4 * p + 3] = outflow * outflow / (self.areas[p] * by_drop)

    @lean_kernel
    def eliminate(self, rhs: Array) -> None:
        """Move the layer's right-hand side to Ohm's law."""
        for p, v in enumerate(self.voltages):
            rhs[self.unknowns[1, p]] += self.outflow[p] * self.answers[_BY_ROW, p] * rhs[v]

    @lean_kernel
    def substitute(self, rhs: Array) -> None:
        """Find the change in the layer's voltage, once the fields' are in ``rhs``."""
        for p, v in enumerate(self.voltages):
            by = self.answers[:, p]
            drop = by[_BY_CURRENT] * self._current(rhs, p) + by[_BY_ROW] * rhs[v]
            drop += by[_BY_SALT] * rhs[self.unknowns[2, p]]
            rhs[v] = by[_V_BY_ROW] * rhs[v] + by[_V_BY_DROP] * drop

    @lean_kernel
    def evaluate(self, x: Array, temperature: float) -> None:
        """Find the surface law's values, and no more."""
        self._find_drops(x, temperature)

    @lean_kernel
    def stored_power(self) -> float:
        """What the layer takes in at the last residual, for a unit of the mesh's extent."""
        return dot(self.areas, self.surface.values[POWER])

    def _current(self, x: Array, p: int) -> float:
        """Out of the foil, in A/m²."""
        return -self.outflow[p] / self.areas[p] * x[self.unknowns[1, p]]

    def _with_layer(self, p: int, shift: float, by_salt: float, by_drop: float) -> float:
        """Write a point's ``answers``, and return the whole current's slope in the drop."""
        slopes, by = self.surface.slopes, self.answers[:, p]
        conductance = slopes[RATES + _I, DROP, p]
        speed = conductance * slopes[RATES + _V, STATES + _I, p]
        by[_V_BY_ROW], by[_V_BY_DROP] = 1 / (shift + speed), speed / (shift + speed)
        whole = by_drop + conductance * shift * by[_V_BY_ROW]
        by[_BY_CURRENT], by[_BY_SALT] = 1 / whole, -by_salt / whole
        by[_BY_ROW] = conductance * by[_V_BY_ROW] / whole
        return whole

    def _find_drops(self, x: Array, temperature: float) -> None:
        """Invert the law by Newton's method, on a scale that makes Butler-Volmer's a line."""
        surface, given = self.surface, self.surface.given
        for p in range(self.areas.size):
            given[SALT, p], given[TEMPERATURE, p] = x[self.unknowns[2, p]], temperature
            given[DROP, p] = 0.0
        if self.voltages.size:
            self._find_drops_by_layer(x)
            return
        for iteration in range(30):
            surface.evaluate()
            surface.differentiate()
            moving = False
            for p in range(self.areas.size):
                found, slope = surface.values[CURRENT, p], surface.slopes[CURRENT, DROP, p]
                if iteration == 0:
                    self.scales[p] = slope * junction_voltage(temperature)
                scale, current = self.scales[p], self._current(x, p)
                miss = math.asinh(current / scale) - math.asinh(found / scale)
                step = miss * math.hypot(found, scale) / slope
                given[DROP, p] += step
                moving = moving or abs(step) > 1e-9
            if not moving:
                break

    def _find_drops_by_layer(self, x: Array) -> None:
        """The layer holds the drop so near to v that the law is all but a line."""
        surface, given, values = self.surface, self.surface.given, self.surface.values
        for p, v in enumerate(self.voltages):
            given[DROP, p] = given[STATES + _V, p] = x[v]
            given[STATES + _I, p] = 0.0
        for _ in range(30):
            surface.evaluate()
            surface.differentiate()
            moving = False
            for p in range(self.areas.size):
                conductance = surface.slopes[RATES + _I, DROP, p]
                miss = self._current(x, p) - values[CURRENT, p]
                step = miss / (surface.slopes[CURRENT, DROP, p] + conductance)
                given[DROP, p] += step
                given[STATES + _I, p] += conductance * step
                moving = moving or abs(step) > 1e-9
            if not moving:
                break
        surface.evaluate()
