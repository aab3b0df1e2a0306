"""What lies outside the electrodes: the load, the count of charge, and the cell's temperature.

Every cell model has four unknowns for these, in this order: the current I, positive on discharge,
the voltage V, the charge Q in A h, and T. The equation of I is the model's own: it joins the model
to the terminals, of which the negative is grounded and the positive is at V + R I. The others are

    load(t, I, V) = 0,
    dQ/dt = I / 3600,
    C dT/dt = -I V - integral of a j (U - T dU/dT) - h A (T - T_ambient).

In the last, the first two terms are the ohmic, reaction and entropic heats, integrated by parts.
An isothermal cell has T = T_ambient in its place, and T is then an algebraic unknown.
"""

from typing import NamedTuple

from fem_battery.parameters.cell import Cell
from fem_battery.stepping.load import Load, load_equation, load_slopes
from fem_battery.support.arrays import Array
from fem_battery.support.jit import formula, lean_kernel
from fem_battery.support.structs import with_methods

CURRENT, VOLTAGE, CHARGE, TEMPERATURE = range(4)
# The row and column of each entry that ``linearise`` writes.
PATTERN = (
    (VOLTAGE, CURRENT),
    (VOLTAGE, VOLTAGE),
    (CHARGE, CURRENT),
    (CHARGE, CHARGE),
    (TEMPERATURE, TEMPERATURE),
)


@with_methods
class Circuit(NamedTuple):
    load: Load
    resistance: float  # R, in Ω
    warming: float  # 1/C, in K/J; zero keeps the cell isothermal
    cooling: float  # h A / C, in 1/s
    ambient: float  # unless the load has its own; for an isothermal cell, its temperature
    share: float  # of the terms that belong to no element: 1 on the first rank, and 0 on the others

    @classmethod
    def of(cls, cell: Cell, *, lumped: bool, rank: int) -> "Circuit":
        capacity, cooling = cell.heat_balance() if lumped else (float("inf"), 0.0)
        return cls(
            Load(),
            resistance=cell.resistance / cell.total_area,
            warming=1 / capacity,
            cooling=cooling / capacity,
            ambient=float(cell.ambient if lumped else cell.temperature),
            share=float(rank == 0),
        )

    def terminal_potential(self, values: Array) -> float:
        return values[VOLTAGE] + self.resistance * values[CURRENT]

    @lean_kernel
    def residual(self, t: float, values: Array, rates: Array, heat: float, out: Array) -> None:
        """Write the last three rows. ``heat`` is this rank's share of the first two terms, in W."""
        excess = values[TEMPERATURE] - (self.load.ambient if self.load.ambient else self.ambient)
        balance = rates[TEMPERATURE] + self.cooling * excess if self.warming else excess
        out[VOLTAGE] = self.share * load_equation(self.load, t, values[CURRENT], values[VOLTAGE])
        out[CHARGE] = self.share * (rates[CHARGE] - values[CURRENT] / 3600)
        out[TEMPERATURE] = self.share * balance - self.warming * heat

    @lean_kernel
    def linearise(self, values: Array, shift: float, entries: Array) -> None:
        """The heat's own slopes are weak, and are left out."""
        by_current, by_voltage = load_slopes(self.load, values[CURRENT], values[VOLTAGE])
        by_temperature = shift + self.cooling if self.warming else 1.0
        for i, slope in enumerate((by_current, by_voltage, -1 / 3600, shift, by_temperature)):
            entries[i] = self.share * slope


def error_shares(cell: Cell) -> list[float]:
    """The weights of the four unknowns' errors. The charge's follows from the current's."""
    return [0.1 / cell.capacity, 1.0, 0.0, 0.03]


@formula
def surge_weight(share: float, current: float) -> float:
    """The current's weight beside a double layer: above 1C, its error counts relatively.

    A jump in the voltage then draws hundreds of C for nanoseconds.
    """
    return share / max(1.0, 10 * share * abs(current))
