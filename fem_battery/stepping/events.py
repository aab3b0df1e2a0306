"""One step of a protocol as the time loop sees it: the load's straight pieces, and its ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.protocol.steps import ANODE, Limit, LimitUnit, Samples, Step
from fem_battery.results.columns import ANODE_POTENTIAL
from fem_battery.stepping.history import value_of
from fem_battery.stepping.load import ANODE_VOLTS, UNITS, VOLTS, WATTS, Load, load_target
from fem_battery.stepping.log import CURRENT, VOLTAGE
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import table_type, with_methods

# A step with no duration ends here, after three years, if nothing else has ended it.
LONGEST_STEP = 1e8  # s
# Samples closer than this, or than the rounding of their times, make a jump and not a ramp.
SIMULTANEOUS = 1e-9  # s

# What a state may meet. A hold at a cut-off is RELEASED when the load asks for less than it draws.
NO_END, TIME, LOWER_CUT_OFF, UPPER_CUT_OFF, RELEASED = range(5)
FIRST_LIMIT = 100  # and so on, for each row of the limits
ENDS = {TIME: "time", LOWER_CUT_OFF: "lower cut-off", UPPER_CUT_OFF: "upper cut-off"}

CHARGE = "Discharge capacity [A.h]"
# By a limit's unit: what it is called as an end, and the output that it watches.
WATCHED: dict[LimitUnit, tuple[str, str]] = {
    "V": ("voltage", "Voltage [V]"),
    "A": ("current", "Current [A]"),
    "C": ("current", "Current [A]"),
    "SOC": ("SOC", "SOC"),
    "Ah": ("charge", CHARGE),
    "K": ("temperature", "Temperature [K]"),
    ANODE: ("anode potential", ANODE_POTENTIAL),
}

# ``turn`` is by how much the slope changes as the piece begins. The first follows the last.
PIECE = table_type(first=float, value=float, slope=float, turn=float, jumps=bool)
# A limit that is ``sized`` is on the output's distance from ``origin``. After a jump, one counts as
# met within the stepper's tolerance times ``leeway``.
LIMIT = table_type(column=int, value=float, direction=int, sized=bool, origin=float, leeway=float)


@dataclass(frozen=True)
class Ratings:
    """A cell's nominal capacity in A h, and its cut-offs in V."""

    capacity: float
    min_voltage: float
    max_voltage: float

    @classmethod
    def of(cls, cell: Any) -> "Ratings":
        return cls(cell.capacity, cell.min_voltage, cell.max_voltage)

    def factor(self, unit: str) -> float:
        """What turns a C-rate into amperes, and leaves any other load as it is."""
        return self.capacity if unit == "C" else 1.0


def limit_table(limits: Sequence[Limit], ratings: Ratings, outputs: Sequence[str]) -> NDArray:
    """The origin of a charge is NaN, until ``counting_from`` gives it."""
    rows = []
    for each in limits:
        value, unit = each.value * ratings.factor(each.unit), each.unit
        # A jump moves the voltage and the current. The others need only allow for rounding.
        leeway = abs(value) if unit in ("V", "A", "C") else 1e-6 * abs(value)
        size = unit in ("A", "C", "Ah"), math.nan if unit == "Ah" else 0.0
        rows.append((outputs.index(WATCHED[unit][1]), value, each.direction, *size, leeway))
    return np.array(rows, LIMIT)


def counting_from(limits: NDArray, charge: float) -> NDArray:
    """A copy, for a start at this discharge capacity."""
    limits = limits.copy()
    if limits.size:
        limits["origin"][np.isnan(limits["origin"])] = charge
    return limits


@lean_kernel
def orient(limits: NDArray, outputs: Array) -> None:
    """Give each limit that has no direction the one that it needs from these outputs."""
    for i in range(limits.size):
        limit = limits[i]
        if limit.direction == 0:
            start = outputs[limit.column]
            start = abs(start - limit.origin) if limit.sized else start
            limit.direction = 1 if start < limit.value else -1


@with_methods
class Plan(NamedTuple):
    """The cut-offs hold as well as the limits: the lower on discharge, and the upper on charge.

    The pieces start again after each ``lap`` seconds, and are numbered on through the laps.
    """

    unit: int
    ambient: float
    pieces: NDArray
    lap: float
    opening: int  # the piece to begin with, by a jump, which needs no history
    end: float  # s
    limits: NDArray
    low: float
    high: float
    holds: bool  # whether a cut-off is held, and so is no end
    anode: int  # the anode potential's place among the outputs, if it is held

    @classmethod
    def of(cls, step: Step, ratings: Ratings, outputs: Sequence[str]) -> "Plan":
        end = lap = LONGEST_STEP if step.duration is None else float(step.duration)
        factor = ratings.factor(step.unit)
        if isinstance(step.load, Samples):
            lap = float(step.load.time[-1])
            end = end if step.repeats else min(end, lap)
            time, values = step.load.outline
            pieces = _pieces(time, factor * values, end)
        else:
            pieces = np.array([(0.0, factor * step.load, 0.0, 0.0, True)], PIECE)
        return cls(
            unit=UNITS.index("A" if step.unit == "C" else step.unit),
            ambient=float(step.ambient or 0),
            pieces=pieces,
            lap=lap,
            opening=0,
            end=end,
            limits=limit_table(step.limits, ratings, outputs),
            low=float(ratings.min_voltage),
            high=float(ratings.max_voltage),
            holds=bool(step.holds),
            anode=outputs.index(WATCHED[ANODE][1]) if step.unit == ANODE else VOLTAGE,
        )

    @classmethod
    def instant_rest(cls) -> "Plan":
        """It is over before any concentration has changed."""
        return cls.of(Step("", "A", 0.0, SIMULTANEOUS), Ratings(1.0, -math.inf, math.inf), ())

    def start_of(self, piece: int) -> float:
        """When that piece begins; or the end, if it never does."""
        laps, place = divmod(piece, self.pieces.size)
        start = laps * self.lap + self.pieces[place]["first"]
        # The laps' rounding must not leave a sliver.
        return start if start < self.end * (1 - 1e-14) else self.end

    def pieces_before(self, t: float) -> int:
        laps, rest = divmod(t, self.lap)
        return int(laps * self.pieces.size + np.searchsorted(self.pieces["first"], rest))

    @lean_kernel
    def describe(self, number: int, demand: Load) -> tuple[float, float, bool]:
        """Write that piece's load. It gives the piece's end, its turn, and whether it jumps."""
        piece = self.pieces[number % self.pieces.size]
        demand.unit, demand.ambient, demand.start = self.unit, self.ambient, self.start_of(number)
        demand.value, demand.slope = piece.value, piece.slope
        return self.start_of(number + 1), piece.turn, piece.jumps or number == self.opening

    @lean_kernel
    def reached(
        self, demand: Load, held: int, t: float, outputs: Array, steps: float, slack: float
    ) -> int:
        """What the state at ``t`` has met, if anything. ``slack`` is relative.

        That is ``steps`` after the present in the history of the ``outputs``. ``held`` is the
        cut-off that has taken the place of the ``demand``, if one has.
        """
        current, voltage = value_of(outputs, CURRENT, steps), value_of(outputs, VOLTAGE, steps)
        # A current whose sign has changed in this time step has fallen to any limit on its size.
        reversed_ = current * (outputs[0, CURRENT] - outputs[1, CURRENT]) < 0
        for i in range(self.limits.size):
            limit = self.limits[i]
            value = value_of(outputs, limit.column, steps)
            if limit.sized:
                value = 0.0 if limit.direction < 0 and reversed_ else abs(value - limit.origin)
            if limit.direction and limit.direction * (value - limit.value) >= -slack * limit.leeway:
                return FIRST_LIMIT + i
        if held:
            spare = load_target(demand, t) - (current * voltage if self.unit == WATTS else current)
            return RELEASED if (spare > 0) == (held == UPPER_CUT_OFF) else NO_END
        # The prescribed value decides, since the computed one carries rounding.
        if self.unit == VOLTS:
            voltage, slack = load_target(demand, t), -1e-12  # a hold at a cut-off is allowed
        elif self.unit != ANODE_VOLTS:
            current = load_target(demand, t)  # or a power or a resistance, which has its sign
        if self.holds:
            slack = 0.0
        if current > 1e-12 and voltage - self.low <= slack * abs(self.low):
            return LOWER_CUT_OFF
        if current < -1e-12 and self.high - voltage <= slack * abs(self.high):
            return UPPER_CUT_OFF
        return NO_END

    @lean_kernel
    def first_end(
        self, demand: Load, held: int, outputs: Array, first: float, t: float, h: float
    ) -> tuple[int, float]:
        """What a time step from ``first`` to ``t`` has met, if anything, and when.

        The time is found by bisection, since a cut-off can start to hold without being crossed,
        when a current changes sign.
        """
        end, last = NO_END, t
        for halving in range(37):
            middle = (first + last) / 2 if halving else t
            found = self.reached(demand, held, middle, outputs, (middle - t) / h, 0.0)
            if found:
                end, last = found, middle
            elif halving:
                first = middle
            else:
                break
        return end, last


def _pieces(time: Array, values: Array, end: float) -> NDArray:
    laps = end > time[-1]
    apart = np.diff(time) > SIMULTANEOUS + 1e-12 * (end if laps else time[1:])
    starts = np.flatnonzero((apart if apart.any() else np.diff(time) > 0) & (time[:-1] < end))
    slopes = (values[starts + 1] - values[starts]) / (time[starts + 1] - time[starts])
    jumps = values[starts] != values[np.roll(starts, 1) + 1]
    corners = jumps | np.append(True, slopes[1:] != slopes[:-1])
    pieces = np.zeros(np.count_nonzero(corners), PIECE)
    pieces["first"][1:] = time[starts[corners]][1:]
    pieces["value"], pieces["jumps"] = values[starts[corners]], jumps[corners]
    pieces["slope"] = slope = slopes[corners]
    pieces["turn"] = slope - np.roll(slope, 1)
    return pieces
