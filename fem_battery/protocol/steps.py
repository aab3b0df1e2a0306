"""What is done to a cell, one step at a time. Discharge current and power are positive."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_number

MAX_DURATION = 1e10  # s, or three centuries

# "C" is a current in multiples of the cell's nominal capacity per hour.
type Unit = Literal["A", "C", "V", "W"]


@dataclass(frozen=True)
class Limit:
    """Ends a step when the voltage, or the size of the current, reaches ``value``.

    ``direction`` is +1 for "at or above" and -1 for "at or below". With 0, the limit is met from
    whichever side the step starts on.
    """

    value: float
    unit: Unit
    direction: int = 0


@dataclass(frozen=True, eq=False)
class Samples:
    """A load that is linear between samples, and the voltage measured with it, if any.

    ``time`` starts at zero and never decreases. Two samples at one time make a jump.
    """

    time: NDArray[np.float64]
    values: NDArray[np.float64]
    voltage: NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        if len(self.time) != len(self.values) or len(self.time) < 2:
            raise InputError("a profile needs two or more samples, each with a time and a value.")
        if not np.isfinite([self.time, self.values]).all():
            raise InputError("a profile's times and values must be finite numbers.")
        if self.time[0] != 0 or self.time[-1] <= 0 or (np.diff(self.time) < 0).any():
            raise InputError("a profile's times must start at zero and increase.")


@dataclass(frozen=True)
class Step:
    """Apply ``load``, in ``unit``, until the duration, a limit or a cut-off ends it."""

    text: str
    unit: Unit
    load: float | Samples
    duration: float | None = None
    limits: tuple[Limit, ...] = ()

    def __post_init__(self) -> None:
        if self.duration is not None:
            check_number("the duration in seconds", self.duration, above=0, most=MAX_DURATION)
