"""Cahn-Hilliard particles of a regular solution (the paper's section ``cahn``).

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

import numpy as np
from scipy.constants import N_A
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf

from fem_battery.models.particles.condensed import CondensedParticles
from fem_battery.models.particles.interface import Site
from fem_battery.models.particles.radial_mesh import radial_mesh
from fem_battery.numerics import splines
from fem_battery.numerics.complex_step import slope_at
from fem_battery.numerics.splines import lookup
from fem_battery.parameters.cell import SHAPES
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.laws import knots
from fem_battery.parameters.material import Material
from fem_battery.physics.kinetics import butler_volmer
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.jit import kernel
from fem_battery.text.reading import check_length, check_number

MAX_ELEMENTS = 2000
# The logarithm alone would meet a cut-off at y = 1e-12, so -(BARRIER/y)² is added to it, and the
# same at y = 1. That is 3 µV at y = 0.01. Below _TANGENT, mu goes on as a straight line.
BARRIER, _TANGENT = 1e-4, 2e-6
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

    def in_thermal_units(self, material: Material, temperature: float) -> tuple[float, float]:
        """W, and K in m²."""
        molar = GAS_CONSTANT * temperature
        return (
            self.interaction_energy * N_A / molar,
            self.gradient_energy / (material.max_concentration * molar),
        )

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


class CahnHilliardParticles(CondensedParticles):
    def __init__(self, model: CahnHilliard, site: Site, elements: int) -> None:
        self.mesh = radial_mesh(SHAPES[site.shape], elements, 1, graded=False)
        super().__init__(site, self.mesh.volumes)
        self.model = model
        self.differential = np.ones(self.size, dtype=bool)
        self.stoichiometries = np.arange(self.size)
        # [particle, element]: the stiffness between neighbours, in 1/m².
        self._links = np.outer(site.radius**-2, self.mesh.stiffness[:, 0, 0])
        theta, corners = site.material.kirchhoff_spline, knots(site.material.diffusivity)
        self._mobility = splines.tabulate(
            lambda y: slope_at(theta, y) * y * (1 - y), _TANGENT, 1 - _TANGENT, knots=corners
        )
        self._temperature = math.nan

    def initial_state(self, stoichiometry: float) -> Array:
        ripple = self.mesh.r**2 - self.mesh.volumes @ self.mesh.r**2
        y = stoichiometry * (1 + _SEED * (1 - stoichiometry) * ripple)
        return np.tile(y, self.shape[0])

    def rest_potential(self, stoichiometry: float, temperature: float) -> float:
        if not BARRIER <= stoichiometry <= 1 - BARRIER:
            raise InputError(
                f"Cahn-Hilliard particles would start at stoichiometry {stoichiometry:g}, where "
                f"their potential has no bound. Start between {BARRIER:g} and {1 - BARRIER:g}, by "
                "the soc or by min_stoichiometry and max_stoichiometry."
            )
        interaction, _ = self.model.in_thermal_units(self.site.material, temperature)
        mu = _entropic(stoichiometry)[0] + interaction * (1 - 2 * stoichiometry)
        return self.model.plateau - GAS_CONSTANT * temperature / FARADAY * mu

    def residual(self, y: Array, rate: Array, local: Array, temperature: float, out: Array) -> None:
        self._warm_to(temperature)
        y, rate = y.reshape(self.shape), rate.reshape(self.shape)
        mu = _residual(*self._transport, y, rate, out.reshape(self.shape))
        j, _, _, _, thermoneutral = self._reaction(y, mu, local)
        self._react(j, thermoneutral, local, out)

    def linearise(self, y: Array, local: Array, temperature: float, shift: float) -> None:
        self._warm_to(temperature)
        y = y.reshape(self.shape)
        band, energy = np.zeros((*self.shape, 7)), np.zeros((*self.shape, 3))
        mu, surface_slopes = _jacobian(*self._transport, y, shift, band, energy)
        _, by_y, by_c, by_drop, _ = self._reaction(y, mu, local)
        by_last = self._thermal * by_drop[:, None] * surface_slopes
        by_last[:, 1] += by_y
        band[:, -2, _DIAGONAL + 1] += self.outflow * by_last[:, 0]
        band[:, -1, _DIAGONAL] += self.outflow * by_last[:, 1]
        *self._factors, _ = dgbtrf(band.reshape(-1, 7).T, 2, 2, overwrite_ab=True)
        # An implicit step that is longer than an instability's growth time damps it, and would
        # follow the uniform state through the spinodal with no sign of error. Such a step fails.
        self._too_long = dpbtrf(energy.reshape(-1, 3).T, lower=True, overwrite_ab=True)[1] != 0
        self._condense(by_last, by_c, by_drop, local)

    def eliminate(self, rhs: Array, local: Array) -> None:
        super().eliminate(rhs, local)
        if self._too_long:  # only the particles' own step fails: the fields' solver sees no NaN
            rhs[:] = np.nan

    def weigh(self, y: Array, out: Array) -> None:
        """As mu goes as the logarithm of y or 1 - y, the errors count relatively near the ends."""
        room = np.abs(np.minimum(y, 1 - y))
        out[:] = (1 + 0.02 / (room + 2e-5)) / math.sqrt(self.shape[1])

    def profile(self, y: Array) -> tuple[Array, Array]:
        return self.mesh.r, y.reshape(self.shape)

    def _solve(self, rhs: Array) -> None:
        factors, pivots = self._factors
        if rhs.size:  # a rank may have no particles, and LAPACK refuses that
            rhs[:] = dgbtrs(factors, 2, 2, rhs, pivots)[0]

    def _warm_to(self, temperature: float) -> None:
        if temperature == self._temperature:
            return
        material, self._temperature = self.site.material, temperature
        interaction, square = self.model.in_thermal_units(material, temperature)
        self._thermal = GAS_CONSTANT * temperature / FARADAY
        self._kinetics = self.site.kinetics.constants(material, temperature)
        self._transport: tuple = (
            self.mesh.volumes,
            interaction,
            square * self._links,
            material.diffusivity_factor(temperature) * self._links,
            self._mobility,
        )

    def _reaction(self, y: Array, mu: Array, local: Array) -> Array:
        """j; its slopes in y at fixed mu, in c and in the drop; and U - T dU/dT."""
        concentration, drop = self._surroundings(local)
        potential = self.model.plateau - self._thermal * mu[:, -1]
        return _reaction(
            self._kinetics, y[:, -1].copy(), concentration, drop, potential, self._thermal
        )


# ``band[particle, j, _DIAGONAL + i - j]`` is A_ij, as LAPACK wants it.
_DIAGONAL = 4


@kernel
def _entropic(y: float) -> tuple[float, float]:
    """log(y/(1 - y)) with its barriers, and the slope."""
    held = min(max(y, _TANGENT), 1 - _TANGENT)
    empty, full = (BARRIER / held) ** 2, (BARRIER / (1 - held)) ** 2
    slope = (1 + 2 * empty) / held + (1 + 2 * full) / (1 - held)
    return math.log(held / (1 - held)) - empty + full + slope * (y - held), slope


@kernel
def _potential(volumes: Array, interaction: float, tension: Array, y: Array) -> tuple[Array, Array]:
    """mu, and the slope of its part that has no gradient."""
    mu, slope = np.empty_like(y), np.empty_like(y)
    for p in range(y.shape[0]):
        for i in range(y.shape[1]):
            entropic, d_entropic = _entropic(y[p, i])
            mu[p, i] = entropic + interaction * (1 - 2 * y[p, i])
            slope[p, i] = d_entropic - 2 * interaction
        for e in range(y.shape[1] - 1):
            pull = tension[p, e] * (y[p, e + 1] - y[p, e])
            mu[p, e] -= pull / volumes[e]
            mu[p, e + 1] += pull / volumes[e + 1]
    return mu, slope


@kernel
def _residual(
    volumes: Array,
    interaction: float,
    tension: Array,
    links: Array,
    mobility: Array,
    y: Array,
    rate: Array,
    out: Array,
) -> Array:
    """Write the balances of closed particles, and return mu."""
    mu, _ = _potential(volumes, interaction, tension, y)
    for p in range(y.shape[0]):
        for i in range(y.shape[1]):
            out[p, i] = volumes[i] * rate[p, i]
        for e in range(y.shape[1] - 1):
            conductance = links[p, e] * lookup(mobility, (y[p, e] + y[p, e + 1]) / 2)[0]
            outward = conductance * (mu[p, e] - mu[p, e + 1])
            out[p, e] += outward
            out[p, e + 1] -= outward
    return mu


@kernel
def _jacobian(
    volumes: Array,
    interaction: float,
    tension: Array,
    links: Array,
    mobility: Array,
    y: Array,
    shift: float,
    band: Array,
    energy: Array,
) -> tuple[Array, Array]:
    """Write A for closed particles. Return mu, and its surface value's slopes in the last two y.

    ``energy`` gets the lower band of shift/conductance plus the free energy's Hessian in the
    amounts moved across each element. It is positive definite unless a mode outgrows shift.
    """
    mu, slope = _potential(volumes, interaction, tension, y)
    count, depth = y.shape
    d_mu = np.zeros((depth, 3))  # of each node's mu, in y at the node before, there, and after
    surface_slopes, d_fall = np.empty((count, 2)), np.empty(4)
    for p in range(count):
        for i in range(depth):
            d_mu[i, 0] = -tension[p, i - 1] / volumes[i] if i > 0 else 0.0
            d_mu[i, 2] = -tension[p, i] / volumes[i] if i < depth - 1 else 0.0
            d_mu[i, 1] = slope[p, i] - d_mu[i, 0] - d_mu[i, 2]
            band[p, i, _DIAGONAL] = shift * volumes[i]
            energy[p, i, 0] = 1.0
        surface_slopes[p, 0], surface_slopes[p, 1] = d_mu[-1, 0], d_mu[-1, 1]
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
    return mu, surface_slopes


@kernel
def _reaction(
    constants: Array, y: Array, u: Array, drop: Array, potential: Array, thermal: float
) -> Array:
    out = np.empty((5, y.size))
    for p in range(y.size):
        out[0, p], out[1, p], out[2, p], out[3, p] = butler_volmer(
            constants, y[p], u[p], drop[p] - potential[p]
        )
        # Only the entropy of mixing goes with the temperature.
        out[4, p] = potential[p] + thermal * _entropic(y[p])[0]
    return out
