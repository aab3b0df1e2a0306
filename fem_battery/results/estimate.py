"""An estimate of error that may be put off until it is asked for, since it takes further solves."""

import math
from collections.abc import Callable

type Finding = tuple[float, str | None]  # volts, or NaN if not known; and any caution about them


class ErrorEstimate:
    """A copy, or a pickle, holds the finding alone."""

    def __init__(self, source: Finding | Callable[[], Finding] = (math.nan, None)) -> None:
        self._source = source
        self._parts: tuple[tuple[float, ErrorEstimate], ...] = ()

    @property
    def finding(self) -> Finding:
        if callable(self._source):
            self._source = self._source()
        return self._source

    def followed_by(self, later: "ErrorEstimate", split: float, end: float) -> "ErrorEstimate":
        """The RMS over this run, up to the time ``split``, and the later one; with its caution.

        The parts are kept in a list, and not nested, since a run may be continued many times.
        """
        parts = (*(self._parts or [(split, self)]), (end - split, later))

        def find() -> Finding:
            squares = sum(duration * each.finding[0] ** 2 for duration, each in parts if duration)
            return math.sqrt(squares / end) if end else 0.0, later.finding[1]

        joined = ErrorEstimate(find)
        joined._parts = parts
        return joined

    def __reduce__(self) -> tuple:
        return ErrorEstimate, (self.finding,)
