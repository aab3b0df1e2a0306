"""What ends a whole run: a limit, a time, or a cycle that has lost too much of its capacity."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fem_battery.protocol.experiment import Termination
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.cycles import discharged
from fem_battery.stepping.events import (
    CHARGE,
    FIRST_LIMIT,
    TIME,
    Plan,
    Ratings,
    counting_from,
    limit_table,
    orient,
)
from fem_battery.stepping.recorder import Recorder

_NOTHING = 1e-6  # of the nominal capacity
# A cycle that discharges this many times as much shows that the first was not a full one.
_FULLER = 1.05


class Terminations:
    """Of a run that starts at this ``time`` with these ``outputs``.

    A limit with no direction is met from the side on which the run starts.
    """

    def __init__(
        self,
        given: Sequence[Termination],
        ratings: Ratings,
        outputs: Mapping[str, float],
        time: float,
    ) -> None:
        self.of_limits = [each for each in given if each.limit]
        self._of_times = [(time + each.duration, each) for each in given if each.duration]
        self._of_capacities = [(each.capacity, each) for each in given if each.capacity]
        self._nothing = _NOTHING * ratings.capacity
        self.caution = ""
        self.latest = min((end for end, _ in self._of_times), default=math.inf)
        if limits := [each.limit for each in given if each.limit]:
            table = limit_table(limits, ratings, list(outputs))
            self._limits = counting_from(table, outputs[CHARGE])
            orient(self._limits, np.array(list(outputs.values())))

    def added_to(self, plan: Plan) -> Plan:
        """These limits come first, so that they end the run even where the step's are the same."""
        if not self.of_limits:
            return plan
        limits = np.concatenate([self._limits, plan.limits]).astype(plan.limits.dtype)
        return plan._replace(limits=limits)

    def met(self, outcome: int, time: float) -> Termination | None:
        """By a step with this outcome, at this time."""
        if 0 <= outcome - FIRST_LIMIT < len(self.of_limits):
            return self.of_limits[outcome - FIRST_LIMIT]
        ended = (each for end, each in self._of_times if time >= end * (1 - 1e-12))
        return next(ended, None) if outcome == TIME else None

    def fading(
        self, recorder: Recorder, cycles: Iterable[range], last: range, steps: Sequence[Step]
    ) -> tuple[float, Termination | None]:
        """The nearest end by capacity, as a multiple of the last cycle's; so over 1 if it is met.

        The ``cycles`` so far, and the ``last``, which had these ``steps``, are each given by the
        numbers of their steps. One that only rests or charges does not count, even as the first.
        """
        if not self._of_capacities:
            return 0.0, None
        share, nearest = max(self._of_capacities, key=lambda each: each[0])
        now = discharged(recorder.column(CHARGE, last))
        if now < self._nothing and not any(map(_asks_for_discharge, steps)):
            return 0.0, None
        capacities = (discharged(recorder.column(CHARGE, each)) for each in cycles)
        new = next((each for each in capacities if each >= self._nothing), 0.0)
        if now > _FULLER * new >= self._nothing:
            self.caution = (
                f"The termination {nearest.text!r} counts from the first cycle's {new:.4g} A h, "
                "but a later cycle discharged more. Begin with a full cycle, or give a check_up."
            )
        return share * new / max(now, 1e-300), nearest


def _asks_for_discharge(step: Step) -> bool:
    return step.unit in ("A", "C", "W", "Ohm") and (isinstance(step.load, Samples) or step.load > 0)
