"""The lithium foil of a half cell, as a boundary of the electrolyte at x = 0.

The foil is the grounded terminal. It passes the ionic current that its surface law gives, and no
anions. Its unknown at each point is the concentration u there, the multiplier of that condition.
It does not age.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_battery.models.porous.layout import Layout
from fem_battery.physics.surface import CURRENT, DROP, SALT, TEMPERATURE, SurfaceLaw, SurfacePoints
from fem_battery.physics.transport import SaltTransport, junction_voltage
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods


@with_methods
class Foil(NamedTuple):
    unknowns: Indices  # [q, j or u; point]; a full cell has no points
    outflow: Array  # the integral of each point's flux function over the foil
    areas: Array  # that each stands for, in the mesh's measure
    surface: SurfacePoints
    electrolyte: SaltTransport
    scales: Array  # of each one's current

    @classmethod
    def of(cls, layout: Layout, law: SurfaceLaw, electrolyte: SaltTransport) -> "Foil":
        """The foil lies across x, on boxes. Each flux unknown there is the value at a point."""
        space, fluxes = layout.space, layout.foil[0] - layout.scalars.size
        outflow, faces = (
            space.outflow(np.arange(len(space.dofs)))[fluxes],
            np.zeros(space.flux_size),
        )
        if fluxes.size:
            faces[space.dofs.T] = space.weights.sum(axis=1) / np.ptp(space.corners[..., 0], axis=1)
        areas = faces[fluxes] * abs(outflow)
        return cls(layout.foil, outflow, areas, law.at(fluxes.size), electrolyte, areas.copy())

    @lean_kernel
    def residual(self, x: Array, temperature: float, out: Array) -> None:
        """Add the boundary terms of the two flux laws."""
        self._find_drops(x, temperature)
        for p in range(self.areas.size):
            q, j, u = self.unknowns[0, p], self.unknowns[1, p], self.unknowns[2, p]
            phi, psi = -self.surface.given[DROP, p], self.electrolyte.psi(x[u])[0]
            out[u] = x[q]
            out[q] += self.outflow[p] * self.electrolyte.theta(x[u])[0]
            out[j] += self.outflow[p] * (phi - junction_voltage(temperature) * psi)

    @lean_kernel
    def linearise(self, x: Array, temperature: float, entries: Array) -> None:
        """Write the entries (u, q), (q, u), (j, u) and (j, j) of each point in turn."""
        self._find_drops(x, temperature)
        slopes, volts = self.surface.slopes, junction_voltage(temperature)
        for p in range(self.areas.size):
            u, outflow = x[self.unknowns[2, p]], self.outflow[p]
            by_salt, by_drop = slopes[CURRENT, SALT, p], slopes[CURRENT, DROP, p]
            entries[4 * p], entries[4 * p + 1] = 1.0, outflow * self.electrolyte.theta(u)[1]
            entries[4 * p + 2] = outflow * (by_salt / by_drop - volts * self.electrolyte.psi(u)[1])
            entries[4 * p + 3] = outflow * outflow / (self.areas[p] * by_drop)

    @lean_kernel
    def evaluate(self, x: Array, temperature: float) -> None:
        """Find the surface law's values, and no more."""
        self._find_drops(x, temperature)

    def _find_drops(self, x: Array, temperature: float) -> None:
        """Invert the law by Newton's method, on a scale that makes Butler-Volmer's a line."""
        surface, given = self.surface, self.surface.given
        for p in range(self.areas.size):
            given[SALT, p], given[TEMPERATURE, p] = x[self.unknowns[2, p]], temperature
            given[DROP, p] = 0.0
        for iteration in range(30):
            surface.evaluate()
            surface.differentiate()
            moving = False
            for p in range(self.areas.size):
                found, slope = surface.values[CURRENT, p], surface.slopes[CURRENT, DROP, p]
                if iteration == 0:
                    self.scales[p] = slope * junction_voltage(temperature)
                scale = self.scales[p]
                current = -self.outflow[p] / self.areas[p] * x[self.unknowns[1, p]]
                miss = math.asinh(current / scale) - math.asinh(found / scale)
                step = miss * math.hypot(found, scale) / slope
                given[DROP, p] += step
                moving = moving or abs(step) > 1e-9
            if not moving:
                break
