"""What the terminals are held to: ``value + slope (t - start)`` amperes, volts or watts.

The driver changes a load as the protocol goes on, and its equation is one of the model's rows.
"""

from fem_battery.support.jit import formula
from fem_battery.support.structs import record

UNITS = "A", "V", "W"
AMPERES, VOLTS, WATTS = range(3)


@record
class Load:
    unit: int
    value: float
    slope: float
    start: float


@formula
def load_target(load: Load, t: float) -> float:
    return load.value + load.slope * (t - load.start)


@formula
def load_equation(load: Load, t: float, current: float, voltage: float) -> float:
    if load.unit == AMPERES:
        return current - load_target(load, t)
    return (voltage if load.unit == VOLTS else current * voltage) - load_target(load, t)


@formula
def load_slopes(load: Load, current: float, voltage: float) -> tuple[float, float]:
    """Of the equation, in the current and in the voltage."""
    if load.unit == AMPERES:
        return 1.0, 0.0
    return (0.0, 1.0) if load.unit == VOLTS else (voltage, current)
