"""The equations of a porous electrode in mixed form, for any dimension.

The scalars are the amount of salt n = eps c / (eps_0 c_0), and the potentials phi and phi_s. The
fluxes, all in A/m², are q (F times the anions' flux), j and j_s; the lithium flux is (q + j)/F.
S = a j_tr is the particles' reaction, and u = c/c_0. For all test functions w and v,

    salt       (F c_0 eps_0 dn/dt + div q, w) = 0
    charge     (div j - S, w) = 0
    electrons  (div j_s + S, w) = 0
    diffusion  (B^-1 (q + (1 - t+) j) / f_D, v) - (Theta(u), div v) = 0
    Ohm        (B^-1 j / kappa, v) - (phi - (2RT/F) psi(u), div v) = 0
    solid Ohm  (sigma^-1 j_s, v) - (phi_s, div v) + <phi_s, v . n> = 0

where Theta and psi are the integrals of ``physics.transport``, and f_D is diffusion's Arrhenius
factor. The first two lines add up to the balance of lithium, in every element and for any t+(c).
The model adds the boundary term, since it knows the terminals. With a double layer, S includes its
current, which the model adds to the salt's balance too: it then brings no lithium.

The T that multiplies psi is the cell's. Where a node is warmer by dT, Ohm's law gains
-(2R dT/F) grad psi, with the gradient taken from the diffusion law.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.porous.contact import Nodal
from fem_battery.models.porous.stencil import IONIC, SALT, SOLID, Slopes, Stencil
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.physics.transport import SaltTransport, junction_voltage
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import table_type, with_methods

# The laws at one node, with their slopes in the amount of salt.
_LAWS = ("theta", "psi", "rho", "t_minus")
_NODE = table_type(**dict.fromkeys([*_LAWS, *(f"d_{n}" for n in _LAWS), "slowness", "warm"], float))
_FLUX = table_type(q=float, j=float, j_s=float)


class MixedFields(NamedTuple):
    """The fields of a state; or of a residual, each field's own equation."""

    salt: Array
    phi: Array
    phi_s: Array
    q: Array
    j: Array
    j_s: Array


@with_methods
class WeakForm(NamedTuple):
    """Under MPI each rank adds up its own cells, and leaves the shared fluxes' rows incomplete."""

    flux_size: int
    dofs: Indices  # [cell, flux]
    links: NDArray
    products: NDArray
    divergence: Array  # [cell, link]
    pore_masses: Array  # [cell, product], with B^-1
    solid_masses: Array  # with sigma^-1
    volumes: Array  # of each node
    storage: Array  # F c_0 eps_0 times that
    electrolyte: SaltTransport
    laws: NDArray  # at the nodes of the cell in hand
    fluxes: NDArray  # of that cell

    @classmethod
    def of(
        cls, stencil: Stencil, porosity: Array, metrics: Array, electrolyte: Electrolyte
    ) -> "WeakForm":
        """``metrics`` are those of B^-1 and of sigma^-1."""
        space = stencil.space
        transport = SaltTransport.of(electrolyte, electrolyte.reference_temperature)
        return cls(
            int(space.flux_size),
            space.dofs,
            stencil.links,
            stencil.products,
            stencil.divergence,
            stencil.masses(metrics[0]),
            stencil.masses(metrics[1]),
            space.weights.ravel(),
            (transport.charge * porosity * space.weights).ravel(),
            transport,
            np.zeros(space.weights.shape[1], _NODE),
            np.zeros(space.dofs.shape[1], _FLUX),
        )

    @lean_kernel
    def warm_to(self, temperature: float) -> None:
        self.electrolyte.follow(temperature)

    def fields(self, x: Array) -> MixedFields:
        n, m = self.volumes.size, self.flux_size
        q = x[3 * n :]
        return MixedFields(
            x[:n], x[n : 2 * n], x[2 * n : 3 * n], q[:m], q[m : 2 * m], q[2 * m : 3 * m]
        )

    @lean_kernel
    def residual(self, nodal: Nodal, temperature: float, x: Array, rate: Array, out: Array) -> None:
        _, phi, phi_s, q, j, j_s = self.fields(x)
        salt, charge, electrons, diffusion, ohm, solid_ohm = self.fields(out)
        out[3 * salt.size : 3 * (salt.size + q.size)].fill(0.0)
        for n in range(salt.size):
            salt[n] = self.storage[n] * rate[n]
            electrons[n] = self.volumes[n] * nodal.reaction[n]
            charge[n] = -electrons[n]
        for cell in range(len(self.dofs)):
            first, dofs = self._find_laws(cell, nodal, temperature), self.dofs[cell]
            pores, solid = self.pore_masses[cell], self.solid_masses[cell]
            for k in range(dofs.size):
                flux, v = self.fluxes[k], np.uintp(dofs[k])
                flux.q, flux.j, flux.j_s = q[v], j[v], j_s[v]
            for k in range(self.links.size):
                link, div = self.links[k], self.divergence[cell, k]
                n, v = first + link.node, np.uintp(dofs[link.flux])
                at, test = self.laws[link.node], self.fluxes[link.flux]
                q_v = j_v = j_s_v = 0.0  # this node's part of (B^-1 q, v), and so on
                for m in range(link.first, link.end):
                    trial = self.fluxes[self.products[m].trial]
                    q_v, j_v, j_s_v = (
                        q_v + pores[m] * trial.q,
                        j_v + pores[m] * trial.j,
                        j_s_v + solid[m] * trial.j_s,
                    )
                fall_of_theta = at.slowness * (q_v + at.t_minus * j_v)
                salt[n] += div * test.q
                charge[n] += div * test.j
                electrons[n] += div * test.j_s
                diffusion[v] += fall_of_theta - div * at.theta
                ohm[v] += at.rho * j_v + at.warm * fall_of_theta - div * (phi[n] - at.psi)
                solid_ohm[v] += j_s_v - div * phi_s[n]

    @lean_kernel
    def linearise(
        self, nodal: Nodal, temperature: float, x: Array, shift: float, slopes: Slopes
    ) -> None:
        """The slopes of a warm node's extra term are as small as dT/T, and are left out."""
        j = self.fields(x).j
        for n in range(self.volumes.size):
            slopes.storage[n] = shift * self.storage[n]
            by_salt = self.volumes[n] * nodal.by_salt[n]
            by_drop = self.volumes[n] * nodal.by_drop[n]
            for scalar, slope in ((SALT, by_salt), (IONIC, -by_drop), (SOLID, by_drop)):
                slopes.charge_by[scalar, n], slopes.electrons_by[scalar, n] = -slope, slope
        for block in (slopes.diffusion_by_q, slopes.diffusion_by_j, slopes.ohm_by_j):
            block.fill(0.0)
        for cell in range(len(self.dofs)):
            self._find_laws(cell, nodal, temperature)
            pores, dofs = self.pore_masses[cell], self.dofs[cell]
            for k in range(self.links.size):
                link, div = self.links[k], self.divergence[cell, k]
                at, j_v = self.laws[link.node], 0.0
                slowness, t_minus, rho = at.slowness, at.t_minus, at.rho
                for m in range(link.first, link.end):
                    pair, pore = self.products[m].pair, pores[m]
                    j_v += pore * j[np.uintp(dofs[self.products[m].trial])]
                    slopes.diffusion_by_q[cell, pair] += pore * slowness
                    slopes.diffusion_by_j[cell, pair] += pore * slowness * t_minus
                    slopes.ohm_by_j[cell, pair] += pore * rho
                slopes.diffusion_by_salt[cell, k] = slowness * at.d_t_minus * j_v - div * at.d_theta
                slopes.ohm_by_salt[cell, k] = at.d_rho * j_v + div * at.d_psi

    def _find_laws(self, cell: int, nodal: Nodal, temperature: float) -> np.uintp:
        """Fill ``laws``, with psi in volts, and return the number of the cell's first node."""
        electrolyte, first = self.electrolyte, cell * self.laws.size
        volts, last, colder, slowness = junction_voltage(temperature), 0.0, 1.0, 1.0
        for n in range(self.laws.size):
            at, u, here = self.laws[n], nodal.salt[first + n], nodal.temperature[first + n]
            theta, d_theta = electrolyte.theta(u)
            psi, d_psi = electrolyte.psi(u)
            rho, d_rho = electrolyte.resistivity(u)
            t_plus, d_t_plus = electrolyte.transference(u)
            if here != last:
                last, slowness = here, 1 / electrolyte.diffusion.factor(here)
                colder = 1 / electrolyte.conduction.factor(here)
            du, hindrance = 1 / nodal.open_share[first + n], nodal.hindrance[first + n]
            at.theta, at.d_theta = theta, d_theta * du
            at.psi, at.d_psi = volts * psi, volts * d_psi * du
            at.rho, at.d_rho = hindrance * colder * rho, hindrance * colder * d_rho * du
            at.t_minus, at.d_t_minus = 1 - t_plus, -d_t_plus * du
            at.slowness = hindrance * slowness
            at.warm = junction_voltage(here - temperature) * d_psi / d_theta
        return np.uintp(first)
