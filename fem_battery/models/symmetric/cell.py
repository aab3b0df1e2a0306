"""The description of a symmetric cell: lithium | electrolyte | lithium."""

import math
from dataclasses import dataclass

from scipy.constants import epsilon_0

from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT, KELVIN
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.laws import evaluate
from fem_battery.parameters.stefan_maxwell import check_salt_volume
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, check_number


@dataclass(frozen=True, kw_only=True)
class SymmetricCell:
    """An ``electrolyte`` between two flat electrodes, of which the one at x = 0 is grounded.

    They have this ``area`` (m²), lie ``length`` (m) apart, and are at ``temperature`` (K). Without
    an ``exchange_current_density`` (A/m²) they are reversible, and with zero they block. A step
    ends when the voltage's size reaches ``max_voltage``. The five-equation theory needs
    ``salt_molar_volume`` (m³/mol). Poisson-Nernst-Planck needs ``relative_permittivity``, and puts
    a layer with no charge, as thick as ``stern_length`` (m) of the electrolyte, on each electrode.
    """

    electrolyte: Electrolyte
    length: float
    area: float = 1.0
    temperature: float = 298.15
    max_voltage: float = 1.0
    exchange_current_density: float | None = None
    salt_molar_volume: float | None = None
    relative_permittivity: float | None = None
    stern_length: float = 0.0

    def __post_init__(self) -> None:
        check_kind("electrolyte", self.electrolyte, Electrolyte, "an Electrolyte")
        check_number("length (in metres)", self.length, least=1e-6, below=1)
        check_number("area", self.area, above=0)
        check_number("temperature (in kelvin)", self.temperature, **KELVIN)
        check_number("max_voltage", self.max_voltage, above=0, most=100)
        check_number("stern_length", self.stern_length, least=0, below=self.length)
        if self.exchange_current_density is not None:
            check_number("exchange_current_density", self.exchange_current_density, least=0)
        if self.salt_molar_volume is not None:
            check_salt_volume(self.salt_molar_volume, self.electrolyte.concentration)
        if self.relative_permittivity is not None:
            check_number("relative_permittivity", self.relative_permittivity, least=1)

    @property
    def thermal_voltage(self) -> float:
        return GAS_CONSTANT * self.temperature / FARADAY

    @property
    def debye_length(self) -> float:
        """sqrt(eps RT / 2F²c), at the initial concentration."""
        if self.relative_permittivity is None:
            raise InputError(
                "relative_permittivity is missing; the Poisson-Nernst-Planck theory needs it."
            )
        permittivity = epsilon_0 * self.relative_permittivity
        charge = 2 * FARADAY * self.electrolyte.concentration
        return math.sqrt(permittivity * self.thermal_voltage / charge)

    def initial_transport(self) -> tuple[float, float]:
        """D and t+ at the initial concentration."""
        each, c = self.electrolyte.at(self.temperature), self.electrolyte.concentration
        diffusivity = evaluate(each.diffusivity, c) * each.factors(self.temperature)[0]
        return float(diffusivity), float(evaluate(each.transference_number, c))
