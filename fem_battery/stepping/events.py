"""One step of a protocol as the time loop sees it: the load's straight pieces, and its ends."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.protocol.steps import Samples, Step
from fem_battery.stepping.history import value_of
from fem_battery.stepping.load import UNITS, VOLTS, Load, load_target
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import table_type, with_methods

# A step with no duration ends here, after three years, if nothing else has ended it.
LONGEST_STEP = 1e8  # s
# Samples closer than this, or than the rounding of their times, make a jump and not a ramp.
SIMULTANEOUS = 1e-9  # s

NO_END, TIME, VOLTAGE, CURRENT, LOWER_CUT_OFF, UPPER_CUT_OFF = range(6)
ENDS = None, "time", "voltage", "current", "lower cut-off", "upper cut-off"

# ``turn`` is by how much the slope changes as the piece begins.
PIECE = table_type(first=float, last=float, value=float, slope=float, turn=float, jumps=bool)
LIMIT = table_type(on_voltage=bool, value=float, direction=int)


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


@with_methods
class Plan(NamedTuple):
    """The cut-offs hold as well as the limits: the lower on discharge, and the upper on charge."""

    unit: int
    pieces: NDArray
    limits: NDArray
    low: float
    high: float

    @classmethod
    def of(cls, step: Step, ratings: Ratings) -> "Plan":
        limits = [
            (e.unit == "V", e.value * ratings.factor(e.unit), e.direction) for e in step.limits
        ]
        return cls(
            UNITS.index("A" if step.unit == "C" else step.unit),
            _pieces(step, ratings.factor(step.unit)),
            np.array(limits, LIMIT),
            float(ratings.min_voltage),
            float(ratings.max_voltage),
        )

    def start_afresh(self, piece: int) -> None:
        """Make this piece begin with a jump, which needs no history."""
        self.pieces["jumps"][piece], self.pieces["turn"][piece] = True, self.pieces["slope"][piece]

    @lean_kernel
    def orient(self, current: float, voltage: float) -> None:
        """Give each limit that has no direction the one that it needs from this start."""
        for i in range(self.limits.size):
            limit = self.limits[i]
            if limit.direction == 0:
                start = voltage if limit.on_voltage else abs(current)
                limit.direction = 1 if start < limit.value else -1

    @lean_kernel
    def reached(
        self, load: Load, t: float, current: float, voltage: float, slack: float, earlier: float
    ) -> int:
        """What ends the step in this state, if anything. ``slack`` is relative.

        ``earlier`` is the current a time step ago. If the sign has changed since, the size has
        passed through zero, and so has fallen to any limit.
        """
        for i in range(self.limits.size):
            limit = self.limits[i]
            size = 0.0 if limit.direction < 0 and earlier * current < 0 else abs(current)
            beyond = limit.direction * ((voltage if limit.on_voltage else size) - limit.value)
            if limit.direction and beyond >= -slack * abs(limit.value):
                return VOLTAGE if limit.on_voltage else CURRENT
        # The prescribed value decides, since the computed one carries rounding.
        if load.unit == VOLTS:
            voltage, slack = load_target(load, t), -1e-12  # a hold at a cut-off is allowed
        else:
            current = load_target(load, t)
        if current > 1e-12 and voltage - self.low <= slack * abs(self.low):
            return LOWER_CUT_OFF
        if current < -1e-12 and self.high - voltage <= slack * abs(self.high):
            return UPPER_CUT_OFF
        return NO_END

    @lean_kernel
    def first_end(
        self, load: Load, outputs: Array, first: float, t: float, h: float
    ) -> tuple[int, float]:
        """The end that a time step from ``first`` to ``t`` has met, if any, and when.

        ``outputs`` is the history of the current and the voltage. The time is found by bisection,
        since a cut-off can start to hold without being crossed, when a current changes sign.
        """
        end, last, earlier = NO_END, t, outputs[0, 0] - outputs[1, 0]
        for halving in range(37):
            middle = (first + last) / 2 if halving else t
            current, voltage = (
                value_of(outputs, 0, (middle - t) / h),
                value_of(outputs, 1, (middle - t) / h),
            )
            found = self.reached(load, middle, current, voltage, 0.0, earlier)
            if found:
                end, last = found, middle
            elif halving:
                first = middle
            else:
                break
        return end, last


def _pieces(step: Step, factor: float) -> NDArray:
    duration = LONGEST_STEP if step.duration is None else step.duration
    if not isinstance(step.load, Samples):
        return np.array([(0.0, duration, factor * step.load, 0.0, 0.0, True)], PIECE)
    time, values = step.load.time, factor * step.load.values
    apart = np.diff(time) > SIMULTANEOUS + 1e-12 * time[1:]
    starts = np.flatnonzero((apart if apart.any() else np.diff(time) > 0) & (time[:-1] < duration))
    slopes = (values[starts + 1] - values[starts]) / (time[starts + 1] - time[starts])
    jumps = np.append(True, values[starts[1:]] != values[starts[:-1] + 1])
    corners = jumps | np.append(True, slopes[1:] != slopes[:-1])
    pieces = np.zeros(np.count_nonzero(corners), PIECE)
    pieces["first"][1:] = pieces["last"][:-1] = time[starts[corners]][1:]
    pieces["last"][-1] = min(time[-1], duration)
    pieces["value"], pieces["jumps"] = values[starts[corners]], jumps[corners]
    pieces["slope"] = slope = slopes[corners]
    pieces["turn"] = np.where(jumps[corners], slope, np.diff(slope, prepend=0))
    return pieces
