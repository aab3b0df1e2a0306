"""What the cell is held to: ``value + slope (t - start)``, in the load's ``unit``.

    AMPERES, VOLTS, WATTS    I, V or I V is that target;
    OHMS                     V - R I = 0, with R the target;
    ANODE_VOLTS              the anode potential is the target, in a model that has that output.

The driver changes a load as the protocol goes on, and its equation is one of the model's rows.
The last two units take no slope.

``ambient`` is the step's own ambient temperature in K, or zero for the cell's own. A lumped cell
exchanges heat with it. An isothermal cell takes it at once, since its temperature is an algebraic
unknown. So the driver only sets it: before the step's first jump, and when it resumes a step.
"""

import math

from fem_battery.support.jit import formula
from fem_battery.support.structs import record

UNITS = "A", "V", "W", "Ohm", "V at the anode"
AMPERES, VOLTS, WATTS, OHMS, ANODE_VOLTS = range(5)


@record
class Load:
    unit: int
    value: float
    slope: float
    start: float
    ambient: float


@formula
def load_target(load: Load, t: float) -> float:
    return load.value + load.slope * (t - load.start)


@formula
def load_equation(
    load: Load, t: float, current: float, voltage: float, anode: float = math.nan
) -> float:
    target = load_target(load, t)
    if load.unit == AMPERES:
        return current - target
    if load.unit == OHMS:
        return voltage - target * current
    if load.unit == ANODE_VOLTS:
        return anode - target
    return (voltage if load.unit == VOLTS else current * voltage) - target


@formula
def load_slopes(load: Load, current: float, voltage: float) -> tuple[float, float]:
    """Of the equation, in the current and in the voltage.

    A hold of the anode has neither. It gets those of a given current, and the model then finds the
    current that meets it.
    """
    if load.unit == VOLTS:
        return 0.0, 1.0
    if load.unit == OHMS:
        return -load.value, 1.0
    return (voltage, current) if load.unit == WATTS else (1.0, 0.0)
