"""Transport of salt and current in the electrolyte, and of lithium in a solid.

Each nonlinear law is the gradient of an integral, with u = c/c_0 and y = c_s/c_max:

    F D grad c                       = grad Theta(u),
    (1 - t+) (c a'/a) grad log c     = grad psi(u),
    D_s grad y                       = grad Theta_s(y).

The ionic current is then -kappa (grad phi - (2RT/F) grad psi). Every value comes with its slope.
"""

from typing import Any, NamedTuple

from fem_battery.numerics.spline_families import Blend
from fem_battery.numerics.splines import Spline, lookup
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.electrolyte import DEPLETED, Electrolyte, ElectrolyteSplines
from fem_battery.parameters.material import Material
from fem_battery.physics.thermal import Arrhenius, thermal_voltage
from fem_battery.support.errors import InputError
from fem_battery.support.jit import formula
from fem_battery.support.structs import with_methods

# Below this multiple of the initial concentration, the salt's diffusivity is raised.
BARRIER = 1e-4


@with_methods
class SaltTransport(NamedTuple):
    """The laws are at the reference temperature; ``diffusion`` and ``conduction`` move them.

    One that has T of its own is at the temperature that ``follow`` was last given.
    """

    laws: ElectrolyteSplines
    charge: float  # F c_0, in C/m³
    dilute_diffusivity: float
    diffusion: Arrhenius
    conduction: Arrhenius
    blend: Blend

    @classmethod
    def of(cls, electrolyte: Electrolyte, temperature: float | None = None) -> "SaltTransport":
        """A model that calls ``follow`` gives the ``temperature`` to begin at."""
        if electrolyte.family and temperature is None:
            raise InputError(
                "this model cannot take an electrolyte whose laws have T in them. "
                "electrolyte.at(temperature) gives them without it."
            )
        reference = electrolyte.reference_temperature
        blend, laws = electrolyte.splines_at(temperature or reference)
        return cls(
            laws,
            FARADAY * electrolyte.concentration,
            lookup(laws.kirchhoff, 0.0)[1],
            Arrhenius.of(electrolyte.diffusivity_activation_energy, reference),
            Arrhenius.of(electrolyte.conductivity_activation_energy, reference),
            blend,
        )

    def follow(self, temperature: float) -> None:
        """Rewrite ``laws`` in place. It costs nothing unless one has T, and that has moved."""
        self.blend.follow(temperature)

    def theta(self, u: float) -> tuple[float, float]:
        """In A/m, with D(0) (BARRIER/u)^3 added to the diffusivity.

        High-order elements undershoot beside a front. Where the salt runs out, this draws in just
        enough to keep every node positive, and it is a flux, so it conserves. It moves O(BARRIER)
        of the salt in a depleted cell, and changes D by a millionth at u = 0.01.
        """
        theta, slope = lookup(self.laws.kirchhoff, u)
        held = max(u, DEPLETED)
        extra = self.dilute_diffusivity * (BARRIER / held) ** 3
        return self.charge * (theta + extra * (u - 1.5 * held)), self.charge * (slope + extra)

    def psi(self, u: float) -> tuple[float, float]:
        return lookup(self.laws.junction, u)

    def resistivity(self, u: float) -> tuple[float, float]:
        return lookup(self.laws.resistivity, u)

    def transference(self, u: float) -> tuple[float, float]:
        return lookup(self.laws.transference, u)


@formula
def junction_voltage(temperature: Any) -> Any:
    """2RT/F, the factor of psi."""
    return 2 * thermal_voltage(temperature)


class SolidTransport(NamedTuple):
    """As for the salt, ``blend`` must follow the temperature."""

    kirchhoff: Spline  # Theta_s, in m²/s, without Arrhenius's factor
    diffusion: Arrhenius
    constant: float  # D_s, if it does not depend on y; or else zero
    blend: Blend

    @classmethod
    def of(cls, material: Material) -> "SolidTransport":
        energy = material.diffusivity_activation_energy
        diffusion, law = Arrhenius.of(energy, material.reference_temperature), material.diffusivity
        if material.family:
            blend, (theta,) = material.family.at(material.reference_temperature)
            return cls(theta, diffusion, 0.0, blend)
        constant = 0.0 if callable(law) else float(law)
        return cls(material.kirchhoff_spline, diffusion, constant, Blend.none())
