"""Physical constants, exact in the 2019 SI."""

import math
from typing import Any

FARADAY = 96485.33212331001  # C/mol
GAS_CONSTANT = 8.31446261815324  # J/(mol K)
# The limits on any temperature. They are wide, but catch one that is given in Celsius.
KELVIN = {"least": 150.0, "most": 600.0}


def arrhenius_exponent(energy: float, reference: float, temperature: Any) -> Any:
    """E/R (1/T_ref - 1/T), with the activation energy E in J/mol."""
    return energy / GAS_CONSTANT * (1 / reference - 1 / temperature)


def arrhenius(energy: float, reference: float, temperature: float) -> float:
    """How many times faster a process is at this temperature than at the reference one."""
    return math.exp(arrhenius_exponent(energy, reference, temperature))
