"""How temperature enters the laws."""

from typing import Any, NamedTuple

import numpy as np

from fem_battery.parameters import constants
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.support.jit import formula
from fem_battery.support.structs import with_methods

_exponent = formula(constants.arrhenius_exponent)


@formula
def thermal_voltage(temperature: Any) -> Any:
    """RT/F, in volts."""
    return GAS_CONSTANT / FARADAY * temperature


@with_methods
class Arrhenius(NamedTuple):
    """An activation energy in J/mol, and the temperature at which a law holds as it is given."""

    energy: float
    reference: float

    def exponent(self, temperature: Any) -> Any:
        return _exponent(self.energy, self.reference, temperature)

    def factor(self, temperature: Any) -> Any:
        return np.exp(self.exponent(temperature))

    @classmethod
    def of(cls, energy: float, reference: float) -> "Arrhenius":
        """With floats, since whole numbers would be another type to compile for."""
        return cls(float(energy), float(reference))
