"""Cahn-Hilliard particles of a regular solution.

With y = c_s/c_max, n sites in a unit volume, and energies in units of kT, the free energy of a
site is the particle's mean of

    g = y log y + (1 - y) log(1 - y) + W y (1 - y) + K |grad y|²/2,

where W = Omega/kT and K = kappa/(n kT). Lithium moves down the gradient of its derivative:

    mu = log(y/(1 - y)) + W (1 - 2y) - K laplacian(y),    dy/dt = div(D y (1 - y) grad mu).

At the surface dy/dr = 0, and the reaction sees the potential U = plateau - (kT/e) mu.

The elements are linear, with lumped mass. The discrete mu is then exactly the gradient of the
discrete energy, and the fluxes run between neighbours, so lithium is conserved and a closed
particle's energy can only fall.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import N_A
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf

from fem_battery.models.particles.interface import Anatomy, Site
from fem_battery.models.particles.radial_mesh import radial_mesh
from fem_battery.models.safeguards import surface_weight
from fem_battery.numerics.splines import Spline, look_up, lookup, tabulate
from fem_battery.parameters.cell import SHAPES
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.laws import knots
from fem_battery.parameters.material import Material
from fem_battery.physics.kinetics import ButlerVolmer
from fem_battery.physics.regular_solution import (
    BARRIER,
    TANGENT,
    RegularIntercalation,
    chemical_potential,
)
from fem_battery.physics.surface import GRADIENT, STOICHIOMETRY
from fem_battery.physics.transport import SolidTransport
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.jit import kernel
from fem_battery.text.reading import check_length, check_number

MAX_ELEMENTS = 2000
# A start is this far from uniform, or a particle could rest for ever on top of the energy barrier.
_SEED = 1e-6


@dataclass(frozen=True, kw_only=True)
class CahnHilliard:
    """Particles that separate into two phases by themselves. It replaces the material's OCP.

    ``plateau`` is the potential at which the phases coexist, in V. ``interaction_energy`` is Omega
    in J per site; they separate if it exceeds 2kT. ``gradient_energy`` is kappa in J/m. The
    material's diffusivity is that of the dilute limit. ``spacing`` is the radial elements' size in
    m, by default a sixth of sqrt(kappa / n kT).
    """

    plateau: float
    interaction_energy: float
    gradient_energy: float
    spacing: float | None = None

    def __post_init__(self) -> None:
        check_number("plateau", self.plateau, least=-6, most=6)
        energy = "interaction_energy (in joules per site)"
        check_number(energy, self.interaction_energy, least=-1e-19, most=1e-19)
        check_number("gradient_energy", self.gradient_energy, above=0)
        if self.spacing is not None:
            check_length("spacing", self.spacing)

    def in_thermal_units(self, material: Material, temperature: Any) -> tuple[Any, Any]:
        """W, and K in m²."""
        molar = GAS_CONSTANT * temperature
        return (
            self.interaction_energy * N_A / molar,
            self.gradient_energy / (material.max_concentration * molar),
        )

    def intercalation(self, kinetics: ButlerVolmer) -> RegularIntercalation:
        interaction = self.interaction_energy * N_A / FARADAY
        return RegularIntercalation(kinetics, float(self.plateau), interaction)

    def discretise(self, site: Site) -> "CahnHilliardParticles":
        _, square = self.in_thermal_units(site.material, site.material.reference_temperature)
        spacing, radius = self.spacing or math.sqrt(square) / 6, site.radius.max(initial=0)
        if radius > MAX_ELEMENTS * spacing:
            raise InputError(
                f"radius is {radius:g} m, but Cahn-Hilliard particles resolve their phase boundary "
                f"with elements of {spacing:.2g} m, and the limit is {MAX_ELEMENTS} of those. Use "
                "smaller particles, or the shrinking-core model."
            )
        return CahnHilliardParticles(self, site, max(math.ceil(radius / spacing), 8))


class _Medium(NamedTuple):
    """The particles at their temperatures. ``tension`` and ``links`` are [particle, element]."""

    volumes: Array
    interaction: Array  # W
    tension: Array  # K times the stiffness between neighbours
    links: Array  # that stiffness times the diffusivity's factor, in 1/m²
    mobility: Spline


class CahnHilliardParticles:
    """Its kernels take the unknowns as ``[particle, node]``, in which order A is banded."""

    def __init__(self, model: CahnHilliard, site: Site, elements: int) -> None:
        self.mesh = radial_mesh(SHAPES[site.shape], elements, 1, grading=0)
        self.model, self.material, self.outflow = model, site.material, site.outflow
        self._links = np.outer(site.radius**-2, self.mesh.stiffness[:, 0, 0])
        theta, self._diffusion, _ = SolidTransport.of(site.material)
        corners = knots(site.material.diffusivity)
        self._mobility = tabulate(
            lambda y: look_up(theta, y)[1] * y * (1 - y), TANGENT, 1 - TANGENT, knots=corners
        )
        # The OCP falls by this much for each unit that y rises over the last element.
        volts = model.gradient_energy / (FARADAY * site.material.max_concentration)
        self._pull = volts * self._links[:, -1] / self.mesh.volumes[-1]
        self._temperature = b"none yet"

    def anatomy(self) -> Anatomy:
        return Anatomy.radial(self.mesh.volumes)

    def at_rest(self, stoichiometry: float) -> tuple[Array, float]:
        if not BARRIER <= stoichiometry <= 1 - BARRIER:
            raise InputError(
                f"Cahn-Hilliard particles would start at stoichiometry {stoichiometry:g}, where "
                f"their potential has no bound. Start between {BARRIER:g} and {1 - BARRIER:g}, by "
                "the soc or by min_stoichiometry and max_stoichiometry."
            )
        ripple = self.mesh.r**2 - self.mesh.volumes @ self.mesh.r**2
        return stoichiometry * (1 + _SEED * (1 - stoichiometry) * ripple), stoichiometry

    def read_surface(self, y: Array, given: Array) -> None:
        given[STOICHIOMETRY], given[GRADIENT] = y[-1], self._pull * (y[-2] - y[-1])

    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        _residual(self._medium_at(temperature), y.T, rate.T, out.T)
        out[-1] += self.outflow * flux

    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        band, energy = np.zeros((*y.T.shape, 7)), np.zeros((*y.T.shape, 3))
        _jacobian(self._medium_at(temperature), y.T, shift, band, energy)
        by_inner = self._pull * slopes[GRADIENT]
        band[:, -2, _DIAGONAL + 1] += self.outflow * by_inner
        band[:, -1, _DIAGONAL] += self.outflow * (slopes[STOICHIOMETRY] - by_inner)
        self._factors, self._pivots, _ = dgbtrf(band.reshape(-1, 7).T, 2, 2, overwrite_ab=True)
        # An implicit step that is longer than an instability's growth time damps it, and would
        # follow the uniform state through the spinodal with no sign of error. Such a step fails.
        self._too_long = dpbtrf(energy.reshape(-1, 3).T, lower=True, overwrite_ab=True)[1] != 0

    def solve(self, rhs: Array, flux: Array) -> None:
        rhs[-1] -= self.outflow * flux
        if rhs.size:  # a rank may have no particles, and LAPACK refuses that
            change = dgbtrs(self._factors, 2, 2, rhs.T.ravel(), self._pivots)[0]
            rhs.T[:] = change.reshape(rhs.T.shape)
        if self._too_long:  # the surface does not feel the centre, so the fields see no NaN
            rhs[0] = np.nan

    def weigh(self, y: Array, out: Array) -> None:
        """As mu goes as the logarithm of y or 1 - y, the errors count relatively near the ends."""
        out[:] = (0.5 + surface_weight(y, 2e-5)) / math.sqrt(len(y))

    def profile(self, y: Array) -> tuple[Array, Array]:
        return self.mesh.r, y.mT

    def _medium_at(self, temperature: Array) -> _Medium:
        if (key := temperature.tobytes()) != self._temperature:
            interaction, square = self.model.in_thermal_units(self.material, temperature)
            tension = square[:, None] * self._links
            links = self._diffusion.factor(temperature)[:, None] * self._links
            self._medium = _Medium(self.mesh.volumes, interaction, tension, links, self._mobility)
            self._temperature = key
        return self._medium


# ``band[particle, j, _DIAGONAL + i - j]`` is A_ij, as LAPACK wants it.
_DIAGONAL = 4


@kernel
def _potential(medium: _Medium, y: Array) -> tuple[Array, Array]:
    """mu, and the slope of its part that has no gradient."""
    mu, slope = np.empty(y.shape), np.empty(y.shape)
    for p in range(y.shape[0]):
        for i in range(y.shape[1]):
            mu[p, i], slope[p, i] = chemical_potential(y[p, i], medium.interaction[p])
        for e in range(y.shape[1] - 1):
            pull = medium.tension[p, e] * (y[p, e + 1] - y[p, e])
            mu[p, e] -= pull / medium.volumes[e]
            mu[p, e + 1] += pull / medium.volumes[e + 1]
    return mu, slope


@kernel
def _residual(medium: _Medium, y: Array, rate: Array, out: Array) -> None:
    """Write the balances of closed particles."""
    mu, _ = _potential(medium, y)
    for p in range(y.shape[0]):
        for i in range(y.shape[1]):
            out[p, i] = medium.volumes[i] * rate[p, i]
        for e in range(y.shape[1] - 1):
            mobility, _ = lookup(medium.mobility, (y[p, e] + y[p, e + 1]) / 2)
            outward = medium.links[p, e] * mobility * (mu[p, e] - mu[p, e + 1])
            out[p, e] += outward
            out[p, e + 1] -= outward


@kernel
def _jacobian(medium: _Medium, y: Array, shift: float, band: Array, energy: Array) -> None:
    """Write A for closed particles.

    ``energy`` gets the lower band of shift/conductance plus the free energy's Hessian in the
    amounts moved across each element. It is positive definite unless a mode outgrows shift.
    """
    volumes, _, tension, links, mobility = medium
    mu, slope = _potential(medium, y)
    count, depth = y.shape
    d_mu = np.zeros((depth, 3))  # of each node's mu, in y at the node before, there, and after
    d_fall = np.empty(4)
    for p in range(count):
        for i in range(depth):
            d_mu[i, 0] = -tension[p, i - 1] / volumes[i] if i > 0 else 0.0
            d_mu[i, 2] = -tension[p, i] / volumes[i] if i < depth - 1 else 0.0
            d_mu[i, 1] = slope[p, i] - d_mu[i, 0] - d_mu[i, 2]
            band[p, i, _DIAGONAL] = shift * volumes[i]
            energy[p, i, 0] = 1.0
        for e in range(depth - 1):
            # The slopes of mu[e] - mu[e + 1], in y[e - 1] to y[e + 2].
            d_fall[0], d_fall[1] = d_mu[e, 0], d_mu[e, 1] - d_mu[e + 1, 0]
            d_fall[2], d_fall[3] = d_mu[e, 2] - d_mu[e + 1, 1], -d_mu[e + 1, 2]
            m, d_m = lookup(mobility, (y[p, e] + y[p, e + 1]) / 2)
            for j in range(max(e - 1, 0), min(e + 3, depth)):
                d_outward = m * d_fall[j - e + 1]
                if e <= j <= e + 1:
                    d_outward += d_m / 2 * (mu[p, e] - mu[p, e + 1])
                band[p, j, _DIAGONAL + e - j] += links[p, e] * d_outward
                band[p, j, _DIAGONAL + e + 1 - j] -= links[p, e] * d_outward
            energy[p, e, 0] = shift / (links[p, e] * m)
            for k in range(min(3, depth - 1 - e)):
                energy[p, e, k] += d_fall[k + 1] / volumes[e + k]
                if k < 2:
                    energy[p, e, k] -= d_fall[k + 2] / volumes[e + k + 1]
