"""Four theories of a 1:1 electrolyte, each as pointwise laws in one dimension.

They are those of Richardson et al. (2020), "Modelling the electrolyte".

A theory has scalars s, and a flux for each. Every pair obeys

    storage ds/dt + d(flux)/dx + source(s) = 0,
    resistance(s, fluxes) + d(drive(s))/dx = 0,

and has one condition at each electrode. The first scalar is u = c_n/c_0 and the last is a
potential. The first flux is q, F times the anions' flux, and the second is the current j; both are
in A/m². Lithium's flux is (q + j)/F. The laws also take complex arrays, which gives their slopes.
"""

import typing
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.symmetric.cell import SymmetricCell
from fem_battery.numerics.complex_step import held_positive, spline_at
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.electrolyte import DEPLETED
from fem_battery.parameters.stefan_maxwell import ion_diffusivities, true_potential
from fem_battery.physics.kinetics import metal_scale
from fem_battery.support.errors import InputError

type Values = Sequence[NDArray]

CONCENTRATION, POTENTIAL = "Electrolyte concentration [mol/m3]", "Electrolyte potential [V]"
TRUE_POTENTIAL = "True potential [V]"
# The direction into the electrolyte, at x = 0 and at x = L.
INWARD = np.array([1.0, -1.0])


class Theory(typing.Protocol):
    storage: tuple[float, ...]
    thinnest_layer: float  # that the mesh must resolve at the electrodes, in m

    def source(self, scalars: Values) -> Values: ...

    def drive(self, scalars: Values) -> Values: ...

    def resistance(self, scalars: Values, fluxes: Values) -> Values: ...

    def electrode(self, scalars: Values, fluxes: Values, metal: NDArray) -> Values:
        """What vanishes at the two electrodes, whose potentials are ``metal``."""

    def report(self, scalars: Values, fluxes: Values) -> dict[str, NDArray]:
        """The fields that a user sees."""


class _Neutral:
    """Two scalars, u and a potential, with no charge anywhere."""

    def __init__(self, cell: SymmetricCell) -> None:
        if cell.exchange_current_density == 0:
            raise InputError(
                "exchange_current_density is 0, but only the pnp theory has the double layers "
                "that blocking electrodes charge."
            )
        self.cell, self.charge = cell, FARADAY * cell.electrolyte.concentration
        self.storage: tuple[float, ...] = (self.charge, 0.0)
        # A hundredth of the diffusion layer at a hundred times the limiting current.
        self.thinnest_layer = 1e-4 * cell.length

    def source(self, scalars: Values) -> Values:
        return [0 * each for each in scalars]


class Dilute(_Neutral):
    """An ideal dilute solution, in the true potential phi, with constant D and t+:

    q = -F D dc/dx - (1 - t+) j,    j = -kappa(c) d(phi - (RT/F) (1 - 2 t+) log c)/dx.
    """

    def __init__(self, cell: SymmetricCell) -> None:
        super().__init__(cell)
        self.diffusivity, self.t_plus = cell.initial_transport()
        self.conductivity = self.charge * sum(_ions(cell)) / cell.thermal_voltage

    def drive(self, scalars: Values) -> Values:
        u, phi = scalars
        junction = self.cell.thermal_voltage * (1 - 2 * self.t_plus) * continued_log(u)
        return self.charge * self.diffusivity * u, phi - junction

    def resistance(self, scalars: Values, fluxes: Values) -> Values:
        q, j = fluxes
        kappa = self.conductivity * held_positive(scalars[0], DEPLETED)
        return q + (1 - self.t_plus) * j, j / kappa

    def electrode(self, scalars: Values, fluxes: Values, metal: NDArray) -> Values:
        (u, phi), (q, j) = scalars, fluxes
        return q, metal - self._against_lithium(u, phi) - overpotential(self.cell, u, j)

    def report(self, scalars: Values, fluxes: Values) -> dict[str, NDArray]:
        u, phi = scalars
        return {
            CONCENTRATION: salt_concentration(self.cell, scalars),
            POTENTIAL: self._against_lithium(u, phi),
            TRUE_POTENTIAL: phi,
        }

    def _against_lithium(self, u: NDArray, phi: NDArray) -> NDArray:
        """The electrolyte's potential against a lithium reference electrode."""
        return phi + self.cell.thermal_voltage * continued_log(u)


class Concentrated(_Neutral):
    """A moderately concentrated solution, in the potential against lithium:

    q = -F D(c) dc/dx - (1 - t+) j,    j = -kappa(c) d(phi - (2RT/F) psi(c))/dx.
    """

    def __init__(self, cell: SymmetricCell) -> None:
        super().__init__(cell)
        self.electrolyte = cell.electrolyte.at(cell.temperature)
        self.laws = self.electrolyte.splines
        self.diffusion_factor, self.conduction_factor = cell.electrolyte.factors(cell.temperature)

    def drive(self, scalars: Values) -> Values:
        u, phi = scalars
        theta = self.charge * self.diffusion_factor * spline_at(self.laws.kirchhoff, u)
        return theta, phi - 2 * self.cell.thermal_voltage * spline_at(self.laws.junction, u)

    def resistance(self, scalars: Values, fluxes: Values) -> Values:
        u, (q, j) = scalars[0], fluxes
        resistivity = spline_at(self.laws.resistivity, u) / self.conduction_factor
        return q + (1 - spline_at(self.laws.transference, u)) * j, resistivity * j

    def electrode(self, scalars: Values, fluxes: Values, metal: NDArray) -> Values:
        (u, phi), (q, j) = scalars, fluxes
        return q, metal - phi - overpotential(self.cell, u, j)

    def report(self, scalars: Values, fluxes: Values) -> dict[str, NDArray]:
        cell, c, phi = self.cell, salt_concentration(self.cell, scalars), scalars[1]
        true = true_potential(self.electrolyte, c, phi, cell.temperature)
        return {CONCENTRATION: c, POTENTIAL: phi, TRUE_POTENTIAL: true}


class FiveEquation(Concentrated):
    """The same laws, relative to a solvent that moves.

    The liquid is incompressible, so the flux of volume is the same at every x. Only lithium
    crosses an electrode, so in the electrodes' frame the solvent makes way for the salt alone:

        (1 - H_c c) v_0 = -H_c q/F.

    That gives v_0 and c_0 exactly, and leaves two of the five equations to discretise.
    """

    def __init__(self, cell: SymmetricCell) -> None:
        super().__init__(cell)
        if cell.salt_molar_volume is None:
            raise InputError("salt_molar_volume is missing; the five-equation theory needs it.")
        self.salt_fraction = cell.salt_molar_volume * cell.electrolyte.concentration

    def solvent_velocity(self, u: NDArray, q: NDArray) -> NDArray:
        return -self.salt_fraction * q / (self.charge * (1 - self.salt_fraction * u))

    def resistance(self, scalars: Values, fluxes: Values) -> Values:
        u, (q, j) = scalars[0], fluxes
        return super().resistance(scalars, (q - self.charge * u * self.solvent_velocity(u, q), j))

    def report(self, scalars: Values, fluxes: Values) -> dict[str, NDArray]:
        velocity = self.solvent_velocity(scalars[0], fluxes[0])
        return super().report(scalars, fluxes) | {"Solvent velocity [m/s]": velocity}


class PoissonNernstPlanck:
    """Poisson's equation and each ion's Nernst-Planck flux, with the double layers resolved.

    The scalars are u, rho = (c_p - c_n)/c_0 and the true potential; the third flux is the field E.
    The charge is an unknown of its own because it is far below the rounding of c_p - c_n.

    A lithium electrode reads phi + (RT/F) log(c_p/c_0), and sqrt(c_p c_n) is the salt's activity.
    Neither changes across a layer at equilibrium, so kinetics written in them has the neutral
    theories' kinetics as its limit. With no charge on it, an electrode is at rest.
    """

    def __init__(self, cell: SymmetricCell) -> None:
        self.cell, self.charge = cell, FARADAY * cell.electrolyte.concentration
        self.storage: tuple[float, ...] = (self.charge, self.charge, 0.0)
        self.cation, self.anion = _ions(cell)
        # A layer that holds 0.3 V is a hundred times thinner than the Debye length.
        self.thinnest_layer = min(cell.debye_length / 300, 1e-3 * cell.length)

    def source(self, scalars: Values) -> Values:
        rho = scalars[1]
        return 0 * rho, 0 * rho, -self.cell.thermal_voltage * rho / (2 * self.cell.debye_length**2)

    def drive(self, scalars: Values) -> Values:
        return scalars

    def resistance(self, scalars: Values, fluxes: Values) -> Values:
        (u, rho, _), (q, j, field) = scalars, fluxes
        pull = field / self.cell.thermal_voltage
        anions = q / (self.charge * self.anion) + u * pull
        cations = (q + j) / (self.charge * self.cation) - (u + rho) * pull
        return anions, cations - anions, field

    def electrode(self, scalars: Values, fluxes: Values, metal: NDArray) -> Values:
        cell, (u, rho, phi), (q, j, field) = self.cell, scalars, fluxes
        stern = metal - phi - cell.stern_length * INWARD * field
        if cell.exchange_current_density == 0:
            return q, j, stern
        salt = _mean_activity(u, rho)
        nernst = (metal - phi - overpotential(cell, salt, j)) / cell.thermal_voltage
        return q, u + rho - np.exp(nernst), stern

    def report(self, scalars: Values, fluxes: Values) -> dict[str, NDArray]:
        (u, rho, phi), cell = scalars, self.cell
        return {
            CONCENTRATION: salt_concentration(cell, scalars),
            POTENTIAL: phi + cell.thermal_voltage * continued_log(u + rho),
            TRUE_POTENTIAL: phi,
            "Anion concentration [mol/m3]": cell.electrolyte.concentration * u,
            "Charge density [C/m3]": self.charge * rho,
        }


THEORIES: dict[str, Callable[[SymmetricCell], Theory]] = {
    "pnp": PoissonNernstPlanck,
    "dilute": Dilute,
    "concentrated": Concentrated,
    "five-equation": FiveEquation,
}


def overpotential(cell: SymmetricCell, u: NDArray, j: NDArray) -> NDArray:
    """At each electrode, the eta at which its current is 2 i0 sqrt(u) sinh(F eta / 2RT)."""
    if cell.exchange_current_density is None:
        return 0 * j
    scale = metal_scale(cell.exchange_current_density, held_positive(u, DEPLETED))
    return 2 * cell.thermal_voltage * np.arcsinh(INWARD * j / scale)


def continued_log(u: NDArray) -> NDArray:
    """log(u), and its tangent below DEPLETED, as in the electrolyte's splines."""
    held = np.where(u.real > DEPLETED, u, DEPLETED)
    return np.log(held) + (u - held) / DEPLETED


def salt_concentration(cell: SymmetricCell, scalars: Values) -> NDArray:
    """sqrt(c_p c_n) in mol/m³. Below DEPLETED, u stands for the c that has its logarithm."""
    u = _mean_activity(*scalars[:2]) if len(scalars) > 2 else scalars[0]
    return cell.electrolyte.concentration * np.exp(np.maximum(continued_log(u), -700))


def _mean_activity(u: NDArray, rho: NDArray) -> NDArray:
    return np.sqrt(held_positive(u * (u + rho), DEPLETED**2))


def _ions(cell: SymmetricCell) -> tuple[float, float]:
    """The D_p and D_n that give the electrolyte's initial D and t+."""
    diffusivity, t_plus = cell.initial_transport()
    if not 0 < t_plus < 1:
        raise InputError(
            f"transference_number is {t_plus:g}; the dilute theories need it between 0 and 1."
        )
    cation, anion = ion_diffusivities(diffusivity, t_plus)
    return float(cation), float(anion)
