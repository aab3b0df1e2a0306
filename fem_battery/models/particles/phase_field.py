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

from fem_battery.models.particles.interface import Anatomy, Site
from fem_battery.models.particles.radial_mesh import radial_mesh
from fem_battery.models.safeguards import surface_weight
from fem_battery.numerics.banded import BandedSolver
from fem_battery.numerics.spline_families import Blend, SplineFamily, Tabulation
from fem_battery.numerics.splines import Spline, lookup
from fem_battery.parameters.cell import SHAPES
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.material import Material
from fem_battery.physics.kinetics import ButlerVolmer
from fem_battery.physics.regular_solution import (
    BARRIER,
    TANGENT,
    RegularIntercalation,
    chemical_potential,
)
from fem_battery.physics.surface import GRADIENT, STOICHIOMETRY
from fem_battery.physics.thermal import Arrhenius
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods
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
        return CahnHilliardParticles.of(self, site, max(math.ceil(radius / spacing), 8))


@with_methods
class CahnHilliardParticles(NamedTuple):
    r: Array
    volumes: Array
    links: Array  # [particle, element]: the stiffness between neighbours, in 1/m²
    interaction: float  # W T
    tension: float  # K T
    diffusion: Arrhenius
    mobility: Spline
    blend: Blend  # which moves that with the temperature, if the diffusivity has T
    pull: Array  # the OCP falls by this much for each unit that y rises over the last element
    outflow: Array
    mu: Array  # of the particle in hand
    d_mu: Array  # of each node's, in y at the node before, there, and after
    energy: Array  # the upper band of the matrix that ``_is_stable`` describes
    entries: Array  # ``entries[particle, i, 2 + j - i]`` is A_ij
    solver: BandedSolver
    spoilt: Array  # NaN if the time step is too long, or else zero

    @classmethod
    def of(cls, model: CahnHilliard, site: Site, elements: int) -> "CahnHilliardParticles":
        mesh, material = radial_mesh(SHAPES[site.shape], elements, 1, grading=0), site.material
        links = np.outer(site.radius**-2, mesh.stiffness[:, 0, 0])
        reference = material.reference_temperature
        volts = model.gradient_energy / (FARADAY * material.max_concentration)
        nodes = np.arange(mesh.r.size * len(links)).reshape(mesh.r.size, len(links)).T
        near = np.clip(np.arange(mesh.r.size)[:, None] + np.arange(-2, 3), 0, elements)
        solver = BandedSolver.of(
            nodes.repeat(5), nodes[:, near].ravel(), nodes.flatten(), nodes.size
        )
        interaction, tension = model.in_thermal_units(material, 1.0)
        return cls(
            mesh.r,
            mesh.volumes,
            links,
            interaction,
            tension,
            Arrhenius.of(material.diffusivity_activation_energy, reference),
            *_mobility(material),
            pull=volts * links[:, -1] / mesh.volumes[-1],
            outflow=site.outflow,
            mu=np.zeros(mesh.r.size),
            d_mu=np.zeros((mesh.r.size, 3)),
            energy=np.zeros((elements + 2, 3)),
            entries=np.zeros((*nodes.shape, 5)),
            solver=solver,
            spoilt=np.zeros(1),
        )

    def anatomy(self) -> Anatomy:
        return Anatomy.radial(self.volumes)

    def at_rest(self, stoichiometry: float) -> tuple[Array, float]:
        if not BARRIER <= stoichiometry <= 1 - BARRIER:
            raise InputError(
                f"Cahn-Hilliard particles would start at stoichiometry {stoichiometry:g}, where "
                f"their potential has no bound. Start between {BARRIER:g} and {1 - BARRIER:g}, by "
                "the soc or by min_stoichiometry and max_stoichiometry."
            )
        ripple = self.r**2 - self.volumes @ self.r**2
        return stoichiometry * (1 + _SEED * (1 - stoichiometry) * ripple), stoichiometry

    def profile(self, y: Array) -> tuple[Array, Array]:
        return self.r, y.mT

    @lean_kernel
    def read_surface(self, y: Array, given: Array) -> None:
        for p in range(y.shape[1]):
            given[STOICHIOMETRY, p] = y[-1, p]
            given[GRADIENT, p] = self.pull[p] * (y[-2, p] - y[-1, p])

    @lean_kernel
    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        for p in range(y.shape[1]):
            self._find_potential(y, p, temperature[p])
            speed, inward = self.diffusion.factor(temperature[p]), 0.0
            for e in range(len(y) - 1):
                mobility, _ = lookup(self.mobility, (y[e, p] + y[e + 1, p]) / 2)
                outward = speed * self.links[p, e] * mobility * (self.mu[e] - self.mu[e + 1])
                out[e, p], inward = self.volumes[e] * rate[e, p] + (outward - inward), outward
            out[-1, p] = self.volumes[-1] * rate[-1, p] + self.outflow[p] * flux[p] - inward

    @lean_kernel
    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        mu, d_mu, volumes, size = self.mu, self.d_mu, self.volumes, len(y)
        self.entries.fill(0.0)
        self.spoilt[0] = 0.0
        for p in range(y.shape[1]):
            self._find_potential(y, p, temperature[p])
            rows, speed = self.entries[p], self.diffusion.factor(temperature[p])
            for i in range(size):
                rows[i, 2] = shift * volumes[i]
            for e in range(size - 1):
                # The slopes of mu[e] - mu[e + 1], in y[e - 1] to y[e + 2].
                here, there = d_mu[e], d_mu[e + 1]
                d_fall = here[0], here[1] - there[0], here[2] - there[1], -there[2]
                mobility, d_mobility = lookup(self.mobility, (y[e, p] + y[e + 1, p]) / 2)
                link = speed * self.links[p, e]
                for k in range(4):
                    d_outward = link * mobility * d_fall[k]
                    if 1 <= k <= 2:
                        d_outward += link * d_mobility / 2 * (mu[e] - mu[e + 1])
                    rows[e, k + 1] += d_outward
                    rows[e + 1, k] -= d_outward
                self.energy[e].fill(0.0)
                self.energy[e, 0] = shift / (link * mobility)
                for k in range(min(3, size - 1 - e)):
                    self.energy[e, k] += d_fall[k + 1] / volumes[e + k]
                    if k < 2:
                        self.energy[e, k] -= d_fall[k + 2] / volumes[e + k + 1]
            by_inner = self.pull[p] * slopes[GRADIENT, p]
            rows[-1, 1] += self.outflow[p] * by_inner
            rows[-1, 2] += self.outflow[p] * (slopes[STOICHIOMETRY, p] - by_inner)
            if not self._is_stable():
                self.spoilt[0] = np.nan
        self.solver.factor(self.entries.reshape(self.entries.size))

    @lean_kernel
    def solve(self, rhs: Array, flux: Array) -> None:
        for p in range(rhs.shape[1]):
            rhs[-1, p] -= self.outflow[p] * flux[p]
        self.solver.solve(rhs.reshape(rhs.size))
        for p in range(rhs.shape[1]):  # the surface does not feel this, so the fields see no NaN
            rhs[0, p] += self.spoilt[0]

    @lean_kernel
    def weigh(self, y: Array, out: Array) -> None:
        """As mu goes as the logarithm of y or 1 - y, the errors count relatively near the ends."""
        for i in range(len(y)):
            for p in range(y.shape[1]):
                out[i, p] = (0.5 + surface_weight(y[i, p], 2e-5)) / math.sqrt(len(y))

    def _find_potential(self, y: Array, p: int, temperature: float) -> None:
        mu, d_mu, volumes = self.mu, self.d_mu, self.volumes
        self.blend.follow(temperature)
        for i in range(len(y)):
            mu[i], d_mu[i, 1] = chemical_potential(y[i, p], self.interaction / temperature)
        for e in range(len(y) - 1):
            tension = self.tension / temperature * self.links[p, e]
            for i, j in ((e, e + 1), (e + 1, e)):
                mu[i] += tension / volumes[i] * (y[i, p] - y[j, p])
                d_mu[i, 1] += tension / volumes[i]
                d_mu[i, 1 + j - i] = -tension / volumes[i]

    def _is_stable(self) -> bool:
        """Whether no mode outgrows the time step.

        A longer implicit step would damp it, and follow the uniform state through the spinodal with
        no sign of error. So shift/conductance, plus the free energy's Hessian in the amounts moved
        across each element, must be positive definite.
        """
        band = self.energy
        for e in range(len(band) - 2):
            if not band[e, 0] > 0:
                return False
            band[e + 1, 0] -= band[e, 1] ** 2 / band[e, 0]
            band[e + 1, 1] -= band[e, 1] * band[e, 2] / band[e, 0]
            band[e + 2, 0] -= band[e, 2] ** 2 / band[e, 0]
        return True


def _mobility(material: Material) -> tuple[Spline, Blend]:
    """D y (1 - y), without Arrhenius's factor."""

    def curves(temperature: float) -> list[Tabulation]:
        law, _, _, knots, *_ = material.kirchhoff_curve(temperature)
        return [Tabulation(lambda y: law(y) * y * (1 - y), TANGENT, 1 - TANGENT, knots)]

    reference = material.reference_temperature
    if not material.family:
        return curves(reference)[0].spline(), Blend.none()
    blend, (spline,) = SplineFamily(curves, reference, material.family.kelvin).at(reference)
    return spline, blend
