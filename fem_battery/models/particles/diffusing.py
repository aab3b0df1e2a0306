"""Nonlinear diffusion in particles: spheres, cylinders, slabs, or an image's reduced solid.

With y = c_s/c_max, lengths in units of L, and Theta the integral of D_s dy, the nodes follow

    M dy/dt + K Theta(y) / L² + (areas / (F c_max depth)) j = 0,

where the depth is the volume over the area. K passes lithium along links between the nodes, so a
particle loses exactly what j carries away. All the particles of a kind share M and K, and the
kernels take several of them at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_battery.models.particles.bodies import Interior, radial_body, reduced_body
from fem_battery.models.particles.interface import Anatomy, ParticleModel, Population, Site
from fem_battery.models.safeguards import surface_weight
from fem_battery.numerics.lanes import LANES, get, in_lanes, load, put, store
from fem_battery.numerics.splines import lookup
from fem_battery.parameters.cell import SHAPES
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.physics.surface import STOICHIOMETRY
from fem_battery.physics.transport import SolidTransport
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods

_SLACK = 1e-7


def populate(model: ParticleModel | ReducedSolid | None, site: Site) -> Population:
    """The population of what ``Particles.model`` holds. A reduced solid is only data."""
    if isinstance(model, ReducedSolid):
        return DiffusingParticles.of(reduced_body(model), site, site.depth)
    if model:
        return model.discretise(site)
    mesh = SHAPES[site.shape], site.radial_elements, site.radial_degree, site.radial_grading
    return DiffusingParticles.of(radial_body(*mesh), site, site.radius)


@with_methods
class DiffusingParticles(NamedTuple):
    body: Interior
    solid: SolidTransport
    length: Array  # L
    outflow: Array
    speed: Array  # the diffusivity's factor over L²
    theta: Array  # [node, particle]
    diffusivity: Array  # its slope
    factors: Array  # [group, entry, lane]: A, in the order of ``Interior``, and then its factors
    work: Array  # [node, lane]

    @classmethod
    def of(cls, body: Interior, site: Site, length: Array) -> "DiffusingParticles":
        size, count = body.volumes.size, length.size
        return cls(
            body,
            SolidTransport.of(site.material),
            np.array(length, float),
            site.outflow,
            np.zeros(count),
            np.zeros((size, count)),
            np.zeros((size, count)),
            in_lanes(math.ceil(count / LANES), size + 2 * body.links.size),
            in_lanes(size),
        )

    def anatomy(self) -> Anatomy:
        surface = self.body.surface + np.arange(self.body.areas.size)
        return Anatomy.radial(self.body.volumes)._replace(surface=surface, areas=self.body.areas)

    def at_rest(self, stoichiometry: float) -> tuple[Array, float]:
        return np.full(self.body.volumes.size, stoichiometry), stoichiometry

    def profile(self, y: Array) -> tuple[Array, Array]:
        return self.body.r, y.mT @ self.body.layers.T if self.body.layers.size else y.mT

    @lean_kernel
    def read_surface(self, y: Array, given: Array) -> None:
        surface, out = y[self.body.surface :].flat, given[STOICHIOMETRY]
        for p in range(out.size):
            out[p] = surface[p]

    @lean_kernel
    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        body, theta, balances = self.body, self.theta, self.work
        self._diffuse(y, temperature)
        for p in range(0, y.shape[1], LANES):
            speed = load(self.speed, p)
            for k in range(np.uintp(len(y))):
                own_rate, own_theta = load(rate[k], p), load(theta[k], p)
                balance = body.masses[k] * own_rate
                for e in range(body.starts[k], body.starts[k + np.uintp(1)]):
                    link, j = body.links[e], body.links[e].node
                    flow = speed * link.stiffness * (load(theta[j], p) - own_theta)
                    balance += link.mass * load(rate[j], p) + flow
                    put(get(balances, j) + (link.mass * own_rate - flow), balances, j)
                put(balance, balances, k)
            self._add_outflow(1.0, flux, p)
            for k in range(len(y)):
                store(out[k], p, get(balances, k))

    @lean_kernel
    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        body, lu, size, diffusivity = self.body, self.factors, len(y), self.work
        self._diffuse(y, temperature)
        for p in range(0, y.shape[1], LANES):
            g, speed = p // LANES, load(self.speed, p)
            for k in range(size):
                own = speed * load(self.diffusivity[k], p)
                put(own, diffusivity, k)
                put(shift * body.masses[k] + body.stiffnesses[k] * own, lu, g, k)
                for e in range(np.intp(body.starts[k]), np.intp(body.starts[k + 1])):
                    link, mass = body.links[e], shift * body.links[e].mass
                    put(mass + link.stiffness * get(diffusivity, link.node), lu, g, size + 2 * e)
                    put(mass + link.stiffness * own, lu, g, size + 2 * e + 1)
            for i in range(body.areas.size):
                slope = load(slopes[STOICHIOMETRY][i * y.shape[1] :], p)
                reacting = body.areas[i] * load(self.outflow, p) * slope
                put(get(lu, g, body.surface + i) + reacting, lu, g, body.surface + i)
            self._factor(g)

    @lean_kernel
    def solve(self, rhs: Array, flux: Array) -> None:
        body, lu, x, size = self.body, self.factors, self.work, len(rhs)
        for p in range(0, rhs.shape[1], LANES):
            g = p // LANES
            for k in range(size):
                put(load(rhs[k], p), x, k)
            self._add_outflow(-1.0, flux, p)
            for k in range(size - 1, 0, -1):
                value = get(x, k)
                for e in range(body.starts[k], body.starts[k + 1]):
                    j = body.links[e].node
                    put(get(x, j) - get(lu, g, size + 2 * np.intp(e) + 1) * value, x, j)
            for k in range(size):
                value = get(x, k)
                for e in range(body.starts[k], body.starts[k + 1]):
                    value -= get(lu, g, size + 2 * np.intp(e)) * get(x, body.links[e].node)
                value = value * get(lu, g, k)
                put(value, x, k)
                store(rhs[k], p, value)

    @lean_kernel
    def weigh(self, y: Array, out: Array) -> None:
        body = self.body
        out.fill(1 / math.sqrt(len(y)))
        for i in range(body.areas.size):
            k, share = body.surface + i, math.sqrt(body.areas[i])
            for p in range(y.shape[1]):
                out[k, p] = share * surface_weight(y[k, p], body.floor)

    def _add_outflow(self, sign: float, flux: Array, p: int) -> None:
        body, outflow = self.body, sign * load(self.outflow, p)
        for i in range(body.areas.size):
            leaving = body.areas[i] * outflow * load(flux[i * self.outflow.size :], p)
            put(get(self.work, body.surface + i) + leaving, self.work, body.surface + i)

    def _factor(self, g: int) -> None:
        """Eliminate from the last node to the first, and invert the pivots.

        A is a positive definite matrix times a positive diagonal one, so it needs no pivoting.
        """
        body, lu, size, done = self.body, self.factors, len(self.work), np.uintp(0)
        for k in range(size - 1, -1, -1):
            inverse, first = 1.0 / get(lu, g, k), size + 2 * np.intp(body.starts[k])
            put(inverse, lu, g, k)
            end = size + 2 * np.intp(body.starts[k + 1])
            for above in range(first + 1, end, 2):
                ratio = get(lu, g, above) * inverse
                put(ratio, lu, g, above)
                for beside in range(first, end, 2):
                    target = body.targets[done]
                    put(get(lu, g, target) - ratio * get(lu, g, beside), lu, g, target)
                    done += np.uintp(1)

    def _diffuse(self, y: Array, temperature: Array) -> None:
        """Find Theta and D_s, with D_s raised steeply just outside [0, 1].

        The true solution never goes there, but an inner node overshoots beside a steep front. This
        sends the excess back by diffusion, and so conserves it. The kinetics guards the surface.
        """
        body, count, constant = self.body, y.shape[1], self.solid.constant
        last, factor = 0.0, 1.0
        for p in range(count):
            if temperature[p] != last:
                last, factor = temperature[p], self.solid.diffusion.factor(temperature[p])
                self.solid.blend.follow(last)
            self.speed[p] = factor / self.length[p] ** 2
        nodes, theta, diffusivity, outside = y.flat, self.theta.flat, self.diffusivity.flat, 0
        if constant:
            for i in range(y.size):
                theta[i], diffusivity[i] = constant * nodes[i], constant
        else:
            for i in range(y.size):
                theta[i], diffusivity[i] = lookup(self.solid.kirchhoff, nodes[i])
        for i in range(y.size):
            outside += 1 if abs(nodes[i] - 0.5) > 0.5 + _SLACK else 0
        for i in range(y.size if outside else 0):
            beyond = nodes[i] - min(max(nodes[i], -_SLACK), 1 + _SLACK)
            if beyond and not 0 <= i - body.surface * count < body.areas.size * count:
                theta[i] += body.penalty * diffusivity[i] * beyond
                diffusivity[i] *= 1 + body.penalty
