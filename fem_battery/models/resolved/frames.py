"""Keep a few whole states of a run whose length is not known, at nearly even intervals."""

import numpy as np
from numpy.typing import NDArray

FRAMES = 7


class Reel:
    """This rank's ``states``, in single precision. The first and the latest are always kept."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.states: list[NDArray[np.float32]] = []

    def offer(self, time: float, u: NDArray) -> None:
        """A state replaces any that is not earlier."""
        while self.times and self.times[-1] >= time:
            del self.times[-1], self.states[-1]
        self.times.append(time)
        if len(self.times) > FRAMES:
            # Dropping this one leaves the smallest gap.
            dropped = 1 + int(np.argmin(np.subtract(self.times[2:], self.times[:-2])))
            del self.times[dropped], self.states[dropped]
        self.states.append(u.astype(np.float32))
