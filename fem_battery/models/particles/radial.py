"""Nonlinear diffusion in spheres, cylinders or slabs.

With y = c_s/c_max, r in units of R, and Theta the integral of D_s dy, the weak form in a particle
of dimension m is

    M dy/dt + K Theta(y) / R² + (m / (R F c_max)) j e_surface = 0.

The columns of K sum to zero, so the particle loses exactly the lithium that j carries away. All the
particles of a kind share M and K. The kernels take several of them at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_battery.models.particles.interface import Anatomy, Site
from fem_battery.models.particles.radial_mesh import RadialMesh, radial_mesh
from fem_battery.models.safeguards import surface_weight
from fem_battery.numerics.lanes import LANES, load, store, zeros
from fem_battery.numerics.splines import lookup
from fem_battery.parameters.cell import SHAPES
from fem_battery.physics.surface import STOICHIOMETRY
from fem_battery.physics.transport import SolidTransport
from fem_battery.support.arrays import Array
from fem_battery.support.jit import formula, lean_kernel
from fem_battery.support.structs import with_methods

_SLACK, _PENALTY = 1e-7, 1e6


@with_methods
class RadialParticles(NamedTuple):
    mesh: RadialMesh
    solid: SolidTransport
    radius: Array
    outflow: Array
    speed: Array  # the diffusivity's factor over R²
    theta: Array  # [node, particle]
    diffusivity: Array  # its slope
    band: Array  # ``band[group, i, degree + j - i]`` is A_ij of some particles, then its factors
    work: Array  # [node, lane]

    @classmethod
    def of(cls, site: Site) -> "RadialParticles":
        mesh = radial_mesh(
            SHAPES[site.shape], site.radial_elements, site.radial_degree, site.radial_grading
        )
        depth, count = mesh.r.size, site.radius.size
        band = np.zeros((math.ceil(count / LANES), depth, 2 * site.radial_degree + 1, LANES))
        laws = np.zeros(count), np.zeros((depth, count)), np.zeros((depth, count))
        solid = SolidTransport.of(site.material)
        return cls(
            mesh,
            solid,
            np.array(site.radius, float),
            site.outflow,
            *laws,
            band,
            np.zeros((depth, LANES)),
        )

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
        degree = mass.shape[1] - 1
        self._diffuse(y, temperature)
        for p in range(0, y.shape[1], LANES):
            speed, balance = load(self.speed, p), zeros()
            for e in range(len(mass)):
                first = e * degree
                # Differences keep the rounding, and so the drift, as small as the gradient.
                base = load(theta[first], p)
                for a in range(degree + 1):
                    stored, diffused = zeros() if a else balance, zeros()
                    for b in range(degree + 1):
                        stored += mass[e, a, b] * load(rate[first + b], p)
                        diffused += stiffness[e, a, b] * (load(theta[first + b], p) - base)
                    balance = stored + speed * diffused
                    store(out[first + a], p, balance)
            store(out[-1], p, balance + load(self.outflow, p) * load(flux, p))

    @lean_kernel
    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        mass, stiffness = self.mesh.mass, self.mesh.stiffness
        degree = mass.shape[1] - 1
        self._diffuse(y, temperature)
        for p in range(0, y.shape[1], LANES):
            band, speed, entry = self.band[p // LANES], load(self.speed, p), zeros()
            for e in range(len(mass)):
                first = e * degree
                for b in range(degree + 1):
                    diffusivity = speed * load(self.diffusivity[first + b], p)
                    for a in range(degree + 1):
                        # Two elements share only the entry of the node between them.
                        entry = zeros() if a or b else entry
                        entry += shift * mass[e, a, b] + stiffness[e, a, b] * diffusivity
                        store(band[first + a, degree + b - a], 0, entry)
            reacting = load(self.outflow, p) * load(slopes[STOICHIOMETRY], p)
            store(band[-1, degree], 0, entry + reacting)
            _factor(band, degree)

    @lean_kernel
    def solve(self, rhs: Array, flux: Array) -> None:
        x, degree = self.work, self.band.shape[2] // 2
        for p in range(0, rhs.shape[1], LANES):
            band = self.band[p // LANES]
            store(x[0], 0, load(rhs[0], p))
            for first in range(0, len(x) - 1, degree):
                for i in range(first + 1, first + degree + 1):
                    value = load(rhs[i], p)
                    for j in range(first, i):
                        value -= load(band[i, degree + j - i], 0) * load(x[j], 0)
                    store(x[i], 0, value)
            value = load(x[-1], 0) - load(self.outflow, p) * load(flux, p)
            store(x[-1], 0, value * load(band[-1, degree], 0))
            for last in range(len(x) - 1, 0, -degree):
                for i in range(last - 1, last - degree - 1, -1):
                    value = load(x[i], 0)
                    for j in range(last, i, -1):
                        value -= load(band[i, degree + j - i], 0) * load(x[j], 0)
                    store(x[i], 0, value * load(band[i, degree], 0))
            for i in range(len(x)):
                store(rhs[i], p, load(x[i], 0))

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
        for p in range(y.shape[1]):
            self.speed[p] = self.solid.diffusion.factor(temperature[p]) / self.radius[p] ** 2
        nodes, theta, diffusivity, constant = (
            y.flat,
            self.theta.flat,
            self.diffusivity.flat,
            self.solid.constant,
        )
        if constant:
            for i in range(y.size):
                theta[i], diffusivity[i] = constant * nodes[i], constant
        else:
            for i in range(y.size):
                theta[i], diffusivity[i] = lookup(self.solid.kirchhoff, nodes[i])
        for i in range(y.size - y.shape[1]):
            if abs(nodes[i] - 0.5) > 0.5 + _SLACK:
                beyond = nodes[i] - min(max(nodes[i], -_SLACK), 1 + _SLACK)
                theta[i] += _PENALTY * diffusivity[i] * beyond
                diffusivity[i] *= 1 + _PENALTY


@formula
def _factor(band: Array, degree: int) -> None:
    """LU in place, with the pivots inverted. Fill stays within each element.

    A is a positive definite matrix times a positive diagonal one, so it needs no pivoting.
    """
    for last in range(degree, len(band), degree):
        for k in range(last - degree, last):
            inverse = 1.0 / load(band[k, degree], 0)
            store(band[k, degree], 0, inverse)
            for i in range(k + 1, last + 1):
                lower = load(band[i, degree + k - i], 0) * inverse
                store(band[i, degree + k - i], 0, lower)
                for j in range(k + 1, last + 1):
                    entry = band[i, degree + j - i]
                    store(entry, 0, load(entry, 0) - lower * load(band[k, degree + j - k], 0))
    store(band[-1, degree], 0, 1.0 / load(band[-1, degree], 0))
