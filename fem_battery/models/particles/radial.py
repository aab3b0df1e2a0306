"""Nonlinear diffusion in spheres, cylinders or slabs (``pstd-6`` to ``pstd-8``).

With y = c_s/c_max, r in units of R, and Theta the integral of D_s dy, the weak form in a particle
of dimension m is

    M dy/dt + K Theta(y) / R² + (m / (R F c_max)) j e_surface = 0.

The columns of K sum to zero, so the particle loses exactly the lithium that j carries away. All the
particles of a kind share M and K. They are stored ``[radius, particle]``, so that the innermost
loop of each kernel runs over particles, and the compiler vectorises it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.particles.interface import (
    BY_CONCENTRATION,
    BY_DROP,
    CONCENTRATION,
    DROP,
    POWER,
    REACTION,
    Site,
)
from fem_battery.models.particles.radial_mesh import radial_mesh
from fem_battery.numerics.splines import lookup
from fem_battery.parameters.cell import SHAPES
from fem_battery.parameters.constants import FARADAY
from fem_battery.physics.kinetics import transfer_current
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel

# Rows of the constants of each particle: 1/R², m/(R F c_max) and b_et.
_DIFFUSION, _OUTFLOW, _AREA = range(3)
# Rows of what the linearisation keeps: b_et dj/dy, dj/dc and dj/d(drop).
_BY_Y, _BY_C, _BY_DROP = range(3)
_SLACK, _PENALTY = 1e-7, 1e6


class RadialParticles:
    def __init__(self, site: Site) -> None:
        self.site, material = site, site.material
        dimension, count = SHAPES[site.shape], site.nodes.size
        self.mesh = radial_mesh(dimension, site.radial_elements, site.radial_degree)
        depth = self.mesh.r.size
        self.size = depth * count
        self.differential = np.ones(self.size, dtype=bool)
        self.owner = np.tile(site.nodes, depth)
        full = material.max_concentration * site.surface_area * site.radius / dimension
        self.lithium = np.outer(self.mesh.volumes, full).ravel()
        self.stoichiometries = np.arange(self.size)
        self.surface = self.stoichiometries[self.size - count :]

        outflow = dimension / (site.radius * FARADAY * material.max_concentration)
        self._constants = np.array([site.radius**-2, outflow, site.surface_area])
        self._laws = material.kirchhoff_spline, material.ocp_spline, material.entropic_spline
        self._temperature = math.nan
        self._work = np.zeros((depth, count))
        self._factors = np.zeros((depth, 2 * site.radial_degree + 1, count))
        self._response = np.zeros((depth, count))
        self._slopes = np.zeros((3, count))

    def initial_state(self, stoichiometry: float) -> Array:
        return np.full(self.size, stoichiometry)

    def rest_potential(self, stoichiometry: float, temperature: float) -> float:
        margin = self.site.kinetics.margin / 2
        inside = min(max(stoichiometry, margin), 1 - margin)
        return lookup(self.site.material.ocp_spline, inside)[0]

    def residual(self, y: Array, rate: Array, local: Array, temperature: float, out: Array) -> None:
        if temperature != self._temperature:
            self._warm_to(temperature)
        _residual(*self._model, y, local, rate, self._work, out)

    def linearise(self, y: Array, local: Array, temperature: float, shift: float) -> None:
        if temperature != self._temperature:
            self._warm_to(temperature)
        _linearise(
            *self._model, y, local, shift, self._work, self._factors, self._response, self._slopes
        )

    def eliminate(self, rhs: Array, local: Array) -> None:
        _eliminate(self.site.nodes, self._factors, self._slopes, rhs, local)

    def substitute(self, rhs: Array, local: Array) -> None:
        _substitute(self.site.nodes, self._response, self._slopes, local, self._work, rhs)

    def weigh(self, y: Array, out: Array) -> None:
        _weigh(y, self.site.nodes.size, out)

    def profile(self, y: Array) -> tuple[Array, Array]:
        return self.mesh.r, y.reshape(self._work.shape).T

    def _warm_to(self, temperature: float) -> None:
        site, mesh = self.site, self.mesh
        self._temperature = temperature
        stiffness = site.material.diffusivity_factor(temperature) * mesh.stiffness
        reaction = site.kinetics.constants(site.material, temperature)
        self._model = site.nodes, self._constants, mesh.mass, stiffness, reaction, *self._laws


@lean_kernel
def _kirchhoff_within_range(kirchhoff: Array, y: float, interior: bool) -> tuple[float, float]:
    """Theta and D_s, with D_s raised steeply just outside [0, 1].

    The true solution never goes there, but a polynomial overshoots beside a steep front. This sends
    the excess back by diffusion, and so conserves it. The kinetics looks after the surface.
    """
    theta, slope = lookup(kirchhoff, y)
    beyond = y - min(max(y, -_SLACK), 1 + _SLACK)
    if interior and beyond != 0:
        return theta + _PENALTY * slope * beyond, (1 + _PENALTY) * slope
    return theta, slope


@lean_kernel
def _residual(
    nodes: NDArray,
    constants: Array,
    mass: Array,
    stiffness: Array,
    reaction: Array,
    kirchhoff: Array,
    ocp: Array,
    entropic: Array,
    y: Array,
    local: Array,
    rate: Array,
    theta: Array,
    out: Array,
) -> None:
    depth, count = theta.shape
    elements, degree = mass.shape[0], mass.shape[1] - 1
    y, rate, out = y.reshape(depth, count), rate.reshape(depth, count), out.reshape(depth, count)
    for i in range(depth):
        for p in range(count):
            value, _ = _kirchhoff_within_range(kirchhoff, y[i, p], i < depth - 1)
            theta[i, p] = constants[_DIFFUSION, p] * value
            out[i, p] = 0.0
    for e in range(elements):
        first = e * degree
        for a in range(degree + 1):
            for b in range(degree + 1):
                m, k = mass[e, a, b], stiffness[e, a, b]
                # Differences keep the rounding, and so the drift, in proportion to the gradient.
                row, change = out[first + a], rate[first + b]
                level, base = theta[first + b], theta[first]
                for p in range(count):
                    row[p] += m * change[p] + k * (level[p] - base[p])
    for p, node in enumerate(nodes):
        j, _, _, _, thermoneutral = transfer_current(
            reaction, ocp, entropic, y[-1, p], local[CONCENTRATION, node], local[DROP, node]
        )
        out[-1, p] += constants[_OUTFLOW, p] * j
        local[REACTION, node] += constants[_AREA, p] * j
        local[POWER, node] += constants[_AREA, p] * j * thermoneutral


@lean_kernel
def _linearise(
    nodes: NDArray,
    constants: Array,
    mass: Array,
    stiffness: Array,
    reaction: Array,
    kirchhoff: Array,
    ocp: Array,
    entropic: Array,
    y: Array,
    local: Array,
    shift: float,
    diffusivity: Array,
    band: Array,
    response: Array,
    slopes: Array,
) -> None:
    """``band[i, degree + j - i]`` is A_ij, and ``response`` becomes A^-1 dF/dj."""
    depth, count = diffusivity.shape
    elements, degree = mass.shape[0], mass.shape[1] - 1
    y = y.reshape(depth, count)
    for i in range(depth):
        for p in range(count):
            _, slope = _kirchhoff_within_range(kirchhoff, y[i, p], i < depth - 1)
            diffusivity[i, p] = constants[_DIFFUSION, p] * slope
    band.fill(0.0)
    for e in range(elements):
        first = e * degree
        for a in range(degree + 1):
            for b in range(degree + 1):
                m, k = shift * mass[e, a, b], stiffness[e, a, b]
                for p in range(count):
                    band[first + a, degree + b - a, p] += m + k * diffusivity[first + b, p]
    response.fill(0.0)
    for p, node in enumerate(nodes):
        _, by_y, by_c, by_drop, _ = transfer_current(
            reaction, ocp, entropic, y[-1, p], local[CONCENTRATION, node], local[DROP, node]
        )
        slopes[_BY_Y, p] = constants[_AREA, p] * by_y
        slopes[_BY_C, p], slopes[_BY_DROP, p] = by_c, by_drop
        band[-1, degree, p] += constants[_OUTFLOW, p] * by_y
        response[-1, p] = constants[_OUTFLOW, p]
    _factor(band)
    _solve(band, response)
    for p, node in enumerate(nodes):
        area = constants[_AREA, p] - slopes[_BY_Y, p] * response[-1, p]
        local[BY_CONCENTRATION, node] += area * slopes[_BY_C, p]
        local[BY_DROP, node] += area * slopes[_BY_DROP, p]


@lean_kernel
def _eliminate(nodes: NDArray, factors: Array, slopes: Array, rhs: Array, local: Array) -> None:
    dy = rhs.reshape(factors.shape[0], nodes.size)
    _solve(factors, dy)
    for p, node in enumerate(nodes):
        local[REACTION, node] += slopes[_BY_Y, p] * dy[-1, p]


@lean_kernel
def _substitute(
    nodes: NDArray, response: Array, slopes: Array, local: Array, work: Array, rhs: Array
) -> None:
    dy, dj = rhs.reshape(response.shape), work[0]
    for p, node in enumerate(nodes):
        dj[p] = slopes[_BY_C, p] * local[CONCENTRATION, node]
        dj[p] += slopes[_BY_DROP, p] * local[DROP, node]
    for i in range(response.shape[0]):
        for p in range(nodes.size):
            dy[i, p] -= response[i, p] * dj[p]


@lean_kernel
def _factor(band: Array) -> None:
    """LU in place, with the pivots inverted. Fill stays within each element.

    A is a positive definite matrix times a positive diagonal one, so it needs no pivoting.
    """
    depth, width, count = band.shape
    degree = width // 2
    for i in range(depth):
        for p in range(count):
            band[i, degree, p] = 1 / band[i, degree, p]
        reach = min(degree - i % degree, depth - 1 - i)
        for a in range(1, reach + 1):
            for p in range(count):
                band[i + a, degree - a, p] *= band[i, degree, p]
            for b in range(1, reach + 1):
                for p in range(count):
                    below = band[i + a, degree - a, p]
                    band[i + a, degree + b - a, p] -= below * band[i, degree + b, p]


@lean_kernel
def _solve(band: Array, x: Array) -> None:
    depth, width, count = band.shape
    degree = width // 2
    for i in range(depth - 1):
        for a in range(1, degree - i % degree + 1):
            for p in range(count):
                x[i + a, p] -= band[i + a, degree - a, p] * x[i, p]
    for i in range(depth - 1, -1, -1):
        for b in range(1, min(degree - i % degree, depth - 1 - i) + 1):
            for p in range(count):
                x[i, p] -= band[i, degree + b, p] * x[i + b, p]
        for p in range(count):
            x[i, p] *= band[i, degree, p]


@lean_kernel
def _weigh(y: Array, count: int, out: Array) -> None:
    """Near an empty or full surface the kinetics depends on the relative error of y or 1 - y."""
    inside = y.size - count
    for i in range(inside):
        out[i] = math.sqrt(count / y.size)
    for i in range(inside, y.size):
        out[i] = 0.5 + 0.02 / (abs(min(y[i], 1 - y[i])) + 2e-5)
