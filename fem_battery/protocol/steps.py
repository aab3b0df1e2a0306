"""What is done to a cell, one step at a time. Discharge current and power are positive."""

from dataclasses import dataclass

from fem_battery.protocol.samples import Samples, Unit
from fem_battery.text.reading import check_number

MAX_DURATION = 1e10  # s, or three centuries


@dataclass(frozen=True)
class Limit:
    """Ends a step when the voltage, or the size of the current, reaches ``value``.

    ``direction`` is +1 for "at or above" and -1 for "at or below". With 0, the limit is met from
    whichever side the step starts on.
    """

    value: float
    unit: Unit
    direction: int = 0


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
