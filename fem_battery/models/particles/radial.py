"""Nonlinear diffusion in spheres, cylinders or slabs.

With y = c_s/c_max, r in units of R, and Theta the integral of D_s dy, the weak form in a particle
of dimension m is

    M dy/dt + K Theta(y) / R² + (m / (R F c_max)) j e_surface = 0.

The columns of K sum to zero, so the particle loses exactly the lithium that j carries away. All the
particles of a kind share M and K. The innermost loop of each kernel runs over them, and the
compiler vectorises it.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_battery.models.particles.interface import Anatomy, Site
from fem_battery.models.particles.radial_mesh import RadialMesh, radial_mesh
from fem_battery.models.safeguards import surface_weight
from fem_battery.numerics.splines import lookup
from fem_battery.parameters.cell import SHAPES
from fem_battery.physics.surface import STOICHIOMETRY
from fem_battery.physics.transport import SolidTransport
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods

_SLACK, _PENALTY = 1e-7, 1e6


@with_methods
class RadialParticles(NamedTuple):
    mesh: RadialMesh
    solid: SolidTransport
    radius: Array
    outflow: Array
    theta: Array  # over R², as [node, particle]
    diffusivity: Array  # its slope
    band: Array  # ``band[i, degree + j - i]`` is A_ij, and then its factors

    @classmethod
    def of(cls, site: Site) -> "RadialParticles":
        mesh = radial_mesh(SHAPES[site.shape], site.radial_elements, site.radial_degree)
        theta, diffusivity = np.zeros((2, mesh.r.size, site.radius.size))
        band = np.zeros((mesh.r.size, 2 * site.radial_degree + 1, site.radius.size))
        solid = SolidTransport.of(site.material)
        return cls(mesh, solid, site.radius, site.outflow, theta, diffusivity, band)

    def anatomy(self) -> Anatomy:
        return Anatomy.radial(self.mesh.volumes)

    def at_rest(self, stoichiometry: float) -> tuple[Array, float]:
        return np.full(self.mesh.r.size, stoichiometry), stoichiometry

    def profile(self, y: Array) -> tuple[Array, Array]:
        return self.mesh.r, y.mT

    @lean_kernel
    def read_surface(self, y: Array, given: Array) -> None:
        for p in range(y.shape[1]):
            given[STOICHIOMETRY, p] = y[-1, p]

    @lean_kernel
    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        mass, stiffness, theta = self.mesh.mass, self.mesh.stiffness, self.theta
        count, degree = y.shape[1], mass.shape[1] - 1
        self._diffuse(y, temperature)
        out.fill(0.0)
        for e in range(len(mass)):
            first = e * degree
            for a in range(degree + 1):
                for b in range(degree + 1):
                    m, k = mass[e, a, b], stiffness[e, a, b]
                    # Differences keep the rounding, and so the drift, as small as the gradient.
                    row, change = out[first + a], rate[first + b]
                    there, base = theta[first + b], theta[first]
                    for p in range(count):
                        row[p] += m * change[p] + k * (there[p] - base[p])
        for p in range(count):
            out[-1, p] += self.outflow[p] * flux[p]

    @lean_kernel
    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        mass, stiffness, band = self.mesh.mass, self.mesh.stiffness, self.band
        count, degree = y.shape[1], mass.shape[1] - 1
        self._diffuse(y, temperature)
        band.fill(0.0)
        for e in range(len(mass)):
            first = e * degree
            for a in range(degree + 1):
                for b in range(degree + 1):
                    m, k = shift * mass[e, a, b], stiffness[e, a, b]
                    entry, diffusivity = (
                        band[first + a, degree + b - a],
                        self.diffusivity[first + b],
                    )
                    for p in range(count):
                        entry[p] += m + k * diffusivity[p]
        for p in range(count):
            band[-1, degree, p] += self.outflow[p] * slopes[STOICHIOMETRY, p]
        self._factor()

    @lean_kernel
    def solve(self, rhs: Array, flux: Array) -> None:
        band, (depth, count) = self.band, rhs.shape
        degree = band.shape[1] // 2
        for p in range(count):
            rhs[-1, p] -= self.outflow[p] * flux[p]
        for i in range(depth - 1):
            for a in range(1, degree - i % degree + 1):
                later, lower, this = rhs[i + a], band[i + a, degree - a], rhs[i]
                for p in range(count):
                    later[p] -= lower[p] * this[p]
        for i in range(depth - 1, -1, -1):
            for b in range(1, min(degree - i % degree, depth - 1 - i) + 1):
                this, upper, later = rhs[i], band[i, degree + b], rhs[i + b]
                for p in range(count):
                    this[p] -= upper[p] * later[p]
            for p in range(count):
                rhs[i, p] *= band[i, degree, p]

    @lean_kernel
    def weigh(self, y: Array, out: Array) -> None:
        out.fill(1 / math.sqrt(len(y)))
        for p in range(y.shape[1]):
            out[-1, p] = surface_weight(y[-1, p], 2e-5)

    def _diffuse(self, y: Array, temperature: Array) -> None:
        """Find Theta and D_s, with D_s raised steeply just outside [0, 1].

        The true solution never goes there, but a polynomial overshoots beside a steep front. This
        sends the excess back by diffusion, and so conserves it. The kinetics guards the surface.
        """
        depth, count = y.shape
        for p in range(count):
            factor = self.solid.diffusion.factor(temperature[p]) / self.radius[p] ** 2
            for i in range(depth):
                theta, slope = lookup(self.solid.kirchhoff, y[i, p])
                beyond = y[i, p] - min(max(y[i, p], -_SLACK), 1 + _SLACK)
                if beyond != 0 and i < depth - 1:
                    theta, slope = theta + _PENALTY * slope * beyond, (1 + _PENALTY) * slope
                self.theta[i, p], self.diffusivity[i, p] = factor * theta, factor * slope

    def _factor(self) -> None:
        """LU in place, with the pivots inverted. Fill stays within each element.

        A is a positive definite matrix times a positive diagonal one, so it needs no pivoting.
        """
        band = self.band
        depth, degree, count = len(band), band.shape[1] // 2, band.shape[2]
        for i in range(depth):
            for p in range(count):
                band[i, degree, p] = 1 / band[i, degree, p]
            reach = min(degree - i % degree, depth - 1 - i)
            for a in range(1, reach + 1):
                lower = band[i + a, degree - a]
                for p in range(count):
                    lower[p] *= band[i, degree, p]
                for b in range(1, reach + 1):
                    entry, upper = band[i + a, degree + b - a], band[i, degree + b]
                    for p in range(count):
                        entry[p] -= lower[p] * upper[p]
