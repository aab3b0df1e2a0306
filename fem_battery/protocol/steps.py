"""What is done to a cell, one step at a time. Discharge current and power are positive."""

from dataclasses import dataclass
from typing import Final, Literal

from fem_battery.protocol.samples import Samples, Unit
from fem_battery.text.reading import check_number

MAX_DURATION = 1e10  # s, or three centuries

ANODE: Final = "V at the anode"
type LoadUnit = Unit | Literal["Ohm", "V at the anode"]
type LimitUnit = LoadUnit | Literal["SOC", "Ah", "K"]


@dataclass(frozen=True)
class Limit:
    """Ends a step when the quantity that has this ``unit`` reaches ``value``.

    For the current it is the size that counts, as it is for the charge since the step began.
    ``direction`` is +1 for "at or above" and -1 for "at or below". With 0, the limit is met from
    whichever side the step starts on.
    """

    value: float
    unit: LimitUnit
    direction: int = 0


@dataclass(frozen=True)
class Step:
    """Apply ``load``, in ``unit``, until the duration, a limit or a cut-off ends it.

    ``ambient`` (K) and ``period`` (s) replace the run's for this step. If it ``repeats``, a profile
    starts again whenever it ends. If it ``holds``, a cut-off does not end it: the voltage is held
    there, for as long as the load would take it past.
    """

    text: str
    unit: LoadUnit
    load: float | Samples
    duration: float | None = None
    limits: tuple[Limit, ...] = ()
    ambient: float | None = None
    period: float | None = None
    repeats: bool = False
    holds: bool = False

    def __post_init__(self) -> None:
        if self.duration is not None:
            check_number("the duration in seconds", self.duration, above=0, most=MAX_DURATION)
