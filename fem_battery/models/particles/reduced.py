"""Particles that are an image's reduced solid, whose equation ``ReducedSolid`` gives.

All of the surface sees the same electrolyte and potential drop, but its exposed parts fill first,
and pass lithium on to the sheltered ones.
"""

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.particles.interface import Anatomy, ParticleModel, Population, Site
from fem_battery.models.safeguards import node_weights
from fem_battery.numerics.splines import Spline, lookup
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.physics.surface import STOICHIOMETRY
from fem_battery.physics.transport import SolidTransport
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel

_SLACK, _PENALTY = 1e-7, 100.0  # a steeper penalty costs Newton iterations


def populate(model: ParticleModel | ReducedSolid, site: Site) -> Population:
    """The population of what ``Particles.model`` holds. A reduced solid is only data."""
    return (
        ReducedParticles(model, site) if isinstance(model, ReducedSolid) else model.discretise(site)
    )


class ReducedParticles:
    """They share one pattern of links, so the innermost loop of each kernel runs over them."""

    def __init__(self, solid: ReducedSolid, site: Site) -> None:
        self._volumes, self._areas = np.array(solid.volumes), np.array(solid.areas)
        self._stiffness, self._layers = np.array(solid.stiffness), np.array(solid.layers)
        self._transport, self._depth = SolidTransport.of(site.material), site.depth
        self._outflow = np.outer(self._areas, site.outflow)
        self._surface = np.arange(self._areas.size)
        size, count = self._volumes.size, site.radius.size
        self._theta, self._diffusivity = np.zeros((2, size, count))
        self._factors = np.zeros((size, size, count))
        self._filled = (self._stiffness != 0) | (self._stiffness.T != 0) | np.eye(size, dtype=bool)
        for k in reversed(range(size)):
            self._filled[:k, :k] |= np.outer(self._filled[:k, k], self._filled[k, :k])

    def anatomy(self) -> Anatomy:
        return Anatomy.radial(self._volumes)._replace(surface=self._surface, areas=self._areas)

    def at_rest(self, stoichiometry: float) -> tuple[Array, float]:
        return np.full(self._volumes.size, stoichiometry), stoichiometry

    def read_surface(self, y: Array, given: Array) -> None:
        given[STOICHIOMETRY] = y[: self._areas.size].ravel()

    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        self._diffuse(y, temperature)
        _balance(self._volumes, self._stiffness, self._outflow, self._theta, rate, flux, out)

    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        self._diffuse(y, temperature)
        matrices = shift * self._volumes, self._stiffness, self._outflow
        _factor(*matrices, self._diffusivity, slopes[STOICHIOMETRY], self._filled, self._factors)

    def solve(self, rhs: Array, flux: Array) -> None:
        _solve(self._factors, self._filled, self._outflow, flux, rhs)

    def weigh(self, y: Array, out: Array) -> None:
        surface = slice(self._areas.size)
        out[:] = len(y) ** -0.5
        out[surface] += np.sqrt(self._areas)[:, None] * node_weights(y[surface])

    def profile(self, y: Array) -> tuple[Array, Array]:
        """Each layer's mean, at the radius that it would have in a sphere."""
        weights = (np.unique(self._layers)[::-1, None] == self._layers) * self._volumes
        shares = weights.sum(axis=1)
        radii = np.append(np.cbrt(np.cumsum(shares) - shares / 2)[:-1], 1.0)
        weights[-1, self._surface] = self._areas
        return radii, y.mT @ (weights / weights.sum(axis=1, keepdims=True)).T

    def _diffuse(self, y: Array, temperature: Array) -> None:
        speed = self._transport.diffusion.factor(temperature) / self._depth**2
        laws = self._theta, self._diffusivity
        _diffuse(self._transport.kirchhoff, speed, self._areas.size, y, *laws)


@lean_kernel
def _diffuse(
    kirchhoff: Spline, speed: Array, surface: int, y: Array, theta: Array, diffusivity: Array
) -> None:
    """Theta and D_s over L², with D_s raised steeply just outside [0, 1].

    An inner node overshoots beside a steep front. This sends the excess back by diffusion, and so
    conserves it. The kinetics guards the surface.
    """
    for i in range(len(y)):
        for p in range(len(speed)):
            value, slope = lookup(kirchhoff, y[i, p])
            beyond = y[i, p] - min(max(y[i, p], -_SLACK), 1 + _SLACK)
            if beyond != 0 and i >= surface:
                value, slope = value + _PENALTY * slope * beyond, (1 + _PENALTY) * slope
            theta[i, p], diffusivity[i, p] = speed[p] * value, speed[p] * slope


@lean_kernel
def _balance(
    volumes: Array,
    stiffness: Array,
    outflow: Array,
    theta: Array,
    rate: Array,
    flux: Array,
    out: Array,
) -> None:
    size, count = theta.shape
    for i in range(size):
        for p in range(count):
            out[i, p] = volumes[i] * rate[i, p]
            if i < len(outflow):
                out[i, p] += outflow[i, p] * flux[i * count + p]
        for j in range(size):
            # Differences keep the rounding, and so the drift, as small as the gradient.
            for p in range(count if stiffness[i, j] else 0):
                out[i, p] += stiffness[i, j] * (theta[j, p] - theta[i, p])


@lean_kernel
def _factor(
    mass: Array,
    stiffness: Array,
    outflow: Array,
    diffusivity: Array,
    slopes: Array,
    filled: NDArray,
    lu: Array,
) -> None:
    """Eliminate from the last node to the first, and invert the pivots.

    A is a positive definite matrix times a positive diagonal one, so it needs no pivoting.
    """
    size, count = diffusivity.shape
    for i in range(size):
        for j in range(size):
            for p in range(count if filled[i, j] else 0):
                lu[i, j, p] = stiffness[i, j] * diffusivity[j, p]
        for p in range(count):
            lu[i, i, p] += mass[i]
            if i < len(outflow):
                lu[i, i, p] += outflow[i, p] * slopes[i * count + p]
    for k in range(size - 1, -1, -1):
        for p in range(count):
            lu[k, k, p] = 1 / lu[k, k, p]
        for i in range(k):
            if not filled[i, k]:
                continue
            ratio = lu[i, k]
            for p in range(count):
                ratio[p] *= lu[k, k, p]
            for j in range(k):
                entry, pivotal = lu[i, j], lu[k, j]
                for p in range(count if filled[k, j] else 0):
                    entry[p] -= ratio[p] * pivotal[p]


@lean_kernel
def _solve(lu: Array, filled: NDArray, outflow: Array, flux: Array, rhs: Array) -> None:
    size, count = rhs.shape
    for i in range(len(outflow)):
        for p in range(count):
            rhs[i, p] -= outflow[i, p] * flux[i * count + p]
    for i in range(size - 2, -1, -1):
        for k in range(i + 1, size):
            for p in range(count if filled[i, k] else 0):
                rhs[i, p] -= lu[i, k, p] * rhs[k, p]
    for k in range(size):
        for j in range(k):
            for p in range(count if filled[k, j] else 0):
                rhs[k, p] -= lu[k, j, p] * rhs[j, p]
        for p in range(count):
            rhs[k, p] *= lu[k, k, p]
