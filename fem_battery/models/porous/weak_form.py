"""The homogenised equations (``presi``, ``dent``, ``ford``) in mixed form, for any dimension.

The scalars are u = c/c_0, phi and phi_s. The fluxes, all in A/m², are q (F times the anions' flux),
j and j_s; the lithium flux is (q + j)/F. S = b_et j_tr is the particles' reaction current. For
every scalar test function w and flux test function v,

    salt       (F c_0 eps du/dt + div q, w) = 0
    charge     (div j - S, w) = 0
    electrons  (div j_s + S, w) = 0
    diffusion  (B^-1 (q + (1 - t+) j), v) - (F c_0 Theta(u), div v) = 0
    Ohm        (B^-1 j / kappa, v) - (phi - (2RT/F) psi(u), div v) = 0
    solid Ohm  (sigma^-1 j_s, v) - (phi_s, div v) + <phi_s, v . n> = 0

where Theta and psi are the electrolyte's two integrals (``ElectrolyteSplines``). The first two
lines add up to the lithium balance of ``presi``, in every element and for any t+(c). The model adds
the boundary term, since it knows the terminals.
"""

from typing import NamedTuple

import numpy as np

from fem_battery.models.particles.interface import BY_CONCENTRATION, BY_DROP, REACTION
from fem_battery.numerics.spaces import MixedSpace
from fem_battery.numerics.splines import lookup
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.electrolyte import Electrolyte, kirchhoff_with_barrier
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel

# Each scalar, and the flux whose divergence stands in its balance.
SALT, IONIC, SOLID = range(3)

# The blocks of the Jacobian that are not zero, as (equation, unknown).
FLUX_BY_FLUX = (SALT, SALT), (SALT, IONIC), (IONIC, IONIC), (SOLID, SOLID)
FLUX_BY_SCALAR = (SALT, SALT), (IONIC, SALT), (IONIC, IONIC), (SOLID, SOLID)
SCALAR_BY_FLUX = (SALT, SALT), (IONIC, IONIC), (SOLID, SOLID)
SCALAR_BY_SCALAR = ((SALT, SALT), *((row, column) for row in (IONIC, SOLID) for column in range(3)))


class Medium(NamedTuple):
    """The porous medium, as ``[cell, node]`` and ``[cell, node, axis, axis]``; zero if absent."""

    porosity: Array
    inverse_transport: Array  # B^-1
    inverse_conductivity: Array  # of the solid


class Stencil:
    """Which unknowns meet in an element. Without ``skew``, fluxes along different axes do not."""

    def __init__(self, space: MixedSpace, skew: bool) -> None:
        reference, self.space = space.reference, space
        self.chosen = np.flatnonzero(skew | (reference.terms[3] == reference.terms[4]))
        node, test, trial = reference.terms[:3, self.chosen]
        self.pairs, pair = np.unique([test, trial], axis=1, return_inverse=True)
        self.links = reference.links.copy()
        link = np.zeros(reference.divergence.shape, dtype=np.int64)
        link[*self.links] = np.arange(self.links.shape[1])
        # The lumping reaches from a node to the fluxes on its line, all of which it is linked to.
        self.terms = np.array([node, test, trial, pair.ravel(), link[node, test]])
        self.divergence = reference.divergence[*self.links] * space.signs.take(self.links[1], 1)
        cells, nodes = space.weights.shape
        self._shapes = (
            (len(FLUX_BY_FLUX), cells, self.pairs.shape[1]),
            (len(FLUX_BY_SCALAR), cells, self.links.shape[1]),
            (len(SCALAR_BY_FLUX), cells, self.links.shape[1]),
            (len(SCALAR_BY_SCALAR), cells, nodes),
        )
        self._ends = np.cumsum([0, *map(np.prod, self._shapes)]).tolist()
        self.size = self._ends[-1]

    def masses(self, metric: Array) -> Array:
        """Each term's share of (K v, v'), as ``[cell, term]``, from ``metric`` of K."""
        reference, signs = self.space.reference, self.space.signs
        node, test, trial, r, s = reference.terms[:, self.chosen]
        lumping = self.space.lumped[:, r] * reference.lumping[self.chosen]
        masses = metric[:, node, r, s] * (reference.products[self.chosen] + lumping)
        return np.ascontiguousarray(masses * signs[:, test] * signs[:, trial])

    def pattern(self, scalars: Indices, fluxes: Indices) -> Indices:
        """The row and column of each of the Jacobian's entries, given each unknown's number."""
        node = scalars.reshape(3, *self.space.weights.shape)
        flux = fluxes[:, self.space.dofs]
        (test, trial), (linked_node, linked_flux) = self.pairs, self.links
        blocks = [(flux[i][:, test], flux[j][:, trial]) for i, j in FLUX_BY_FLUX]
        blocks += [(flux[i][:, linked_flux], node[j][:, linked_node]) for i, j in FLUX_BY_SCALAR]
        blocks += [(node[i][:, linked_node], flux[j][:, linked_flux]) for i, j in SCALAR_BY_FLUX]
        blocks += [(node[i], node[j]) for i, j in SCALAR_BY_SCALAR]
        return np.hstack([np.reshape(block, (2, -1)) for block in blocks])

    def blocks(self, entries: Array) -> tuple[Array, ...]:
        """The start of ``entries``, as views in the shapes that the Jacobian's kernel fills."""
        parts = zip(self._ends, self._ends[1:], self._shapes, strict=False)
        return tuple(entries[start:end].reshape(shape) for start, end, shape in parts)


def metric(space: MixedSpace, tensor: Array) -> Array:
    """A tensor K as the reference element sees it: J^T K J / |det J|."""
    return space.piola.mT @ tensor @ space.jacobians


def is_skew(metrics: Array) -> bool:
    """Whether any of these couples two axes by more than rounding."""
    scales = np.sqrt(np.abs(np.diagonal(metrics, axis1=-1, axis2=-2)))
    coupling = np.abs(np.triu(metrics, 1))
    return bool((coupling > 1e-9 * scales[..., None] * scales[..., None, :]).any())


class WeakForm:
    """A state starts with the scalars, ``[field, node]``, and the fluxes, ``[field, unknown]``.

    Under MPI each rank adds up its own cells, and leaves the shared fluxes' rows incomplete.
    """

    def __init__(
        self, stencil: Stencil, porosity: Array, metrics: Array, electrolyte: Electrolyte
    ) -> None:
        """``metrics`` are those of B^-1 and of sigma^-1."""
        space, self.electrolyte = stencil.space, electrolyte
        self._elements = (
            space.flux_size,
            space.dofs,
            stencil.links,
            stencil.terms,
            stencil.divergence,
            np.array([stencil.masses(each) for each in metrics]),
            np.array(
                [space.weights, FARADAY * electrolyte.concentration * porosity * space.weights]
            ),
            np.zeros((4, space.weights.shape[1])),
        )
        self._temperature = np.nan
        self._arguments: tuple = ()

    def constants(self, temperature: float) -> tuple[float, float, float]:
        """The factors of Theta, of the resistivity and of psi."""
        diffusivity, conductivity = self.electrolyte.factors(temperature)
        return (
            FARADAY * self.electrolyte.concentration * diffusivity,
            1 / conductivity,
            2 * GAS_CONSTANT * temperature / FARADAY,
        )

    def residual(self, temperature: float, u: Array, rate: Array, local: Array, out: Array) -> None:
        if temperature != self._temperature:
            self._warm_to(temperature)
        _residual(*self._arguments, u, local, rate, out)

    def jacobian(
        self, temperature: float, u: Array, shift: float, local: Array, blocks: tuple[Array, ...]
    ) -> None:
        if temperature != self._temperature:
            self._warm_to(temperature)
        _jacobian(*self._arguments, u, local, shift, *blocks)

    def _warm_to(self, temperature: float) -> None:
        self._temperature = temperature
        constants = np.array(self.constants(temperature))
        self._arguments = *self._elements, constants, *self.electrolyte.splines


@lean_kernel
def _residual(
    size: int,
    dofs: Indices,
    links: Indices,
    terms: Indices,
    divergence: Array,
    masses: Array,
    measures: Array,
    work: Array,
    constants: Array,
    kirchhoff: Array,
    junction: Array,
    resistivity: Array,
    transference: Array,
    state: Array,
    local: Array,
    rate: Array,
    out: Array,
) -> None:
    _, cells, nodes = measures.shape
    split, end = 3 * cells * nodes, 3 * cells * nodes + 3 * size
    scalars, fluxes = state[:split].reshape(3, cells * nodes), state[split:end].reshape(3, size)
    balances, laws = out[:split].reshape(scalars.shape), out[split:end].reshape(fluxes.shape)
    theta, drive, rho, t_minus = work[0], work[1], work[2], work[3]
    laws.fill(0.0)
    for cell in range(cells):
        first = cell * nodes
        for n in range(nodes):
            u = scalars[SALT, first + n]
            theta[n] = constants[0] * kirchhoff_with_barrier(kirchhoff, u)[0]
            drive[n] = scalars[IONIC, first + n] - constants[2] * lookup(junction, u)[0]
            rho[n] = constants[1] * lookup(resistivity, u)[0]
            t_minus[n] = 1 - lookup(transference, u)[0]
            reaction = measures[0, cell, n] * local[REACTION, first + n]
            balances[SALT, first + n] = measures[1, cell, n] * rate[first + n]
            balances[IONIC, first + n], balances[SOLID, first + n] = -reaction, reaction
        for link in range(links.shape[1]):
            n, dof, div = links[0, link], dofs[cell, links[1, link]], divergence[cell, link]
            for field in range(3):
                balances[field, first + n] += div * fluxes[field, dof]
            laws[SALT, dof] -= div * theta[n]
            laws[IONIC, dof] -= div * drive[n]
            laws[SOLID, dof] -= div * scalars[SOLID, first + n]
        for term in range(terms.shape[1]):
            n, test, trial = terms[0, term], dofs[cell, terms[1, term]], dofs[cell, terms[2, term]]
            pore, j = masses[0, cell, term], fluxes[IONIC, trial]
            laws[SALT, test] += pore * (fluxes[SALT, trial] + t_minus[n] * j)
            laws[IONIC, test] += pore * rho[n] * j
            laws[SOLID, test] += masses[1, cell, term] * fluxes[SOLID, trial]


@lean_kernel
def _jacobian(
    size: int,
    dofs: Indices,
    links: Indices,
    terms: Indices,
    divergence: Array,
    masses: Array,
    measures: Array,
    work: Array,
    constants: Array,
    kirchhoff: Array,
    junction: Array,
    resistivity: Array,
    transference: Array,
    state: Array,
    local: Array,
    shift: float,
    flux_by_flux: Array,
    flux_by_scalar: Array,
    scalar_by_flux: Array,
    scalar_by_scalar: Array,
) -> None:
    """The blocks, in the order of the tables at the top of this file."""
    _, cells, nodes = measures.shape
    current = state[3 * cells * nodes + IONIC * size :]
    flux_by_flux.fill(0.0)
    for cell in range(cells):
        first = cell * nodes
        d_theta, d_psi = work[0], work[1]
        for n in range(nodes):
            d_theta[n] = constants[0] * kirchhoff_with_barrier(kirchhoff, state[first + n])[1]
            d_psi[n] = constants[2] * lookup(junction, state[first + n])[1]
            by_u = measures[0, cell, n] * local[BY_CONCENTRATION, first + n]
            by_drop = measures[0, cell, n] * local[BY_DROP, first + n]
            scalar_by_scalar[0, cell, n] = shift * measures[1, cell, n]
            for column, slope in enumerate((by_u, -by_drop, by_drop)):
                scalar_by_scalar[1 + column, cell, n] = -slope
                scalar_by_scalar[4 + column, cell, n] = slope
        for link in range(links.shape[1]):
            n, div = links[0, link], divergence[cell, link]
            flux_by_scalar[0, cell, link] = -div * d_theta[n]
            flux_by_scalar[1, cell, link] = div * d_psi[n]
            flux_by_scalar[2, cell, link] = flux_by_scalar[3, cell, link] = -div
            for field in range(3):
                scalar_by_flux[field, cell, link] = div

        rho, d_rho, t_plus, d_t_plus = work[0], work[1], work[2], work[3]
        for n in range(nodes):
            rho[n], d_rho[n] = lookup(resistivity, state[first + n])
            t_plus[n], d_t_plus[n] = lookup(transference, state[first + n])
        for term in range(terms.shape[1]):
            n, pair, link = terms[0, term], terms[3, term], terms[4, term]
            pore, j = masses[0, cell, term], current[dofs[cell, terms[2, term]]]
            flux_by_flux[0, cell, pair] += pore
            flux_by_flux[1, cell, pair] += pore * (1 - t_plus[n])
            flux_by_flux[2, cell, pair] += pore * constants[1] * rho[n]
            flux_by_flux[3, cell, pair] += masses[1, cell, term]
            flux_by_scalar[0, cell, link] -= pore * d_t_plus[n] * j
            flux_by_scalar[1, cell, link] += pore * constants[1] * d_rho[n] * j
