"""A load that is given by samples."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.errors import InputError

# "C" is a current in multiples of the cell's nominal capacity per hour.
type Unit = Literal["A", "C", "V", "W"]


@dataclass(frozen=True, eq=False)
class Samples:
    """A load that is linear between samples, and the voltage measured with it, if any.

    ``time`` starts at zero and never decreases. Two samples at one time make a jump. ``notes``
    say how a file was read, and go into the run's notes.
    """

    time: NDArray[np.float64]
    values: NDArray[np.float64]
    voltage: NDArray[np.float64] | None = None
    notes: tuple[str, ...] = field(default=(), compare=False)  # so checkpoints pass over them

    def __post_init__(self) -> None:
        if len(self.time) != len(self.values) or len(self.time) < 2:
            raise InputError("a profile needs two or more samples, each with a time and a value.")
        if not np.isfinite([self.time, self.values]).all():
            raise InputError("a profile's times and values must be finite numbers.")
        if self.time[0] != 0 or self.time[-1] <= 0 or (np.diff(self.time) < 0).any():
            raise InputError("a profile's times must start at zero and increase.")

    @property
    def outline(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The times and values between which the load is straight."""
        return self.time, self.values
