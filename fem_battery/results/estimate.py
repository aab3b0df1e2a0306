"""An estimate of error that may be put off until it is asked for, since it takes further solves."""

import math
from collections.abc import Callable

type Finding = tuple[float, str | None]  # volts, or NaN if not known; and any caution about them


class ErrorEstimate:
    """A copy, or a pickle, holds the finding alone."""

    def __init__(self, source: Finding | Callable[[], Finding] = (math.nan, None)) -> None:
        self._source = source

    @property
    def finding(self) -> Finding:
        if callable(self._source):
            self._source = self._source()
        return self._source

    def __reduce__(self) -> tuple:
        return ErrorEstimate, (self.finding,)
