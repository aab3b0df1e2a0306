"""The conditions that end a step, and where in a time step the first of them comes true."""

from collections.abc import Callable
from dataclasses import dataclass

from fem_battery.protocol.steps import Step
from fem_battery.stepping.load import VOLTS, Load, load_target


@dataclass(frozen=True)
class Ratings:
    """A cell's nominal capacity in A h, and its cut-offs in V."""

    capacity: float
    min_voltage: float
    max_voltage: float

    def absolute(self, unit: str) -> tuple[str, float]:
        """The unit with C-rates turned into amperes, and the factor that does so."""
        return ("A", self.capacity) if unit == "C" else (unit, 1.0)


class Ends:
    """A step's own limits, and the cut-offs: the lower on discharge, the upper on charge."""

    def __init__(self, step: Step, ratings: Ratings, load: Load) -> None:
        self._ratings, self._load = ratings, load
        self.limits = [
            (limit.unit == "V", limit.value * ratings.absolute(limit.unit)[1], limit.direction)
            for limit in step.limits
        ]

    def orient(self, current: float, voltage: float) -> None:
        """Give each limit that has no direction the one that it needs from this start."""
        for i, (on_voltage, value, direction) in enumerate(self.limits):
            start = voltage if on_voltage else abs(current)
            self.limits[i] = on_voltage, value, direction or (1 if start < value else -1)

    def reached(
        self, t: float, current: float, voltage: float, slack: float = 0.0, earlier: float = 0.0
    ) -> str | None:
        """What ends the step in this state, if anything. ``slack`` is relative.

        ``earlier`` is the current a time step ago. If the sign has changed since, the size has
        passed through zero, and so has fallen to any limit.
        """
        for on_voltage, value, direction in self.limits:
            size = 0.0 if direction < 0 and earlier * current < 0 else abs(current)
            beyond = direction * ((voltage if on_voltage else size) - value)
            if direction and beyond >= -slack * abs(value):
                return "voltage" if on_voltage else "current"
        # The prescribed value decides, since the computed one carries rounding.
        target = load_target(self._load, t)
        if self._load.unit == VOLTS:
            voltage, slack = target, -1e-12  # a hold at a cut-off is allowed
        else:
            current = target
        low, high = self._ratings.min_voltage, self._ratings.max_voltage
        if current > 1e-12 and voltage - low <= slack * abs(low):
            return "lower cut-off"
        if current < -1e-12 and high - voltage <= slack * abs(high):
            return "upper cut-off"
        return None


def locate(reached: Callable[[float], str | None], first: float, last: float) -> float:
    """The time at which ``reached`` turns true, given that it is so at ``last``.

    Bisection, since a cut-off can start to hold without being crossed, when a current changes sign.
    """
    for _ in range(36):
        middle = (first + last) / 2
        first, last = (first, middle) if reached(middle) else (middle, last)
    return last
