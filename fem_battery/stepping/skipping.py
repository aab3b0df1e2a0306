"""Skip cycles, by treating what one cycle does to the state as its rate of change.

With d(u) the change over a cycle that starts in u, a leap over n cycles is a step of Heun's method:

    predict    u + n d(u);
    settle     run one cycle there, in which all that is fast forgets the extrapolation;
    measure    d over the next cycle;
    correct    add up the n changes, taken as linear in the cycle's number; and settle again;
    check      run the measured cycle once more, from there.

The correction is the prediction's error, so it decides whether the leap is taken and how long the
next one is. So does the difference between the two runs of that cycle. It shows what takes a few
cycles to settle, such as the temperature under short pulses, which a long leap would amplify.

The new state is a linear combination of solved ones, and so keeps all the lithium.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_battery.results.columns import ENERGY, LAM, LITHIUM_LOSSES
from fem_battery.stepping import march
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.events import CHARGE, FIRST_LIMIT, Plan, counting_from
from fem_battery.stepping.march import March
from fem_battery.support.arrays import Array
from fem_battery.support.errors import SolverError

# A leap costs five cycles, so to extrapolate over fewer than this is not worth trying.
SHORTEST = 5
_RUN = 2  # of a leap's cycles, those that follow the extrapolation
# In tolerances: how much a leap may mispredict each loss, as a share of itself and of their sum;
# and how much it may change the capacity, so that the curve of capacity keeps its shape.
_OF_A_LOSS, _OF_ALL_LOSSES, _CAPACITY_CHANGE = 25.0, 2.5, 20.0
_NO_LOSS = 1e-4  # in tolerances of the whole, a misprediction that never counts
_VOLTS, _KELVINS = 1.0, 50.0  # what stands for the whole of a voltage, and of a temperature
_GROWTH = 4.0


class Passage(NamedTuple):
    """Some cycles: the state after them, and what they took and gave, in s, W h and A h."""

    u: Array
    duration: float
    energy: float
    # Known only for a single cycle: each step's charge, and its last voltage and temperature.
    steps: Array = np.zeros((0, 3))

    @property
    def discharged(self) -> float:
        return float(np.maximum(self.steps[:, 0], 0).sum())


@dataclass
class Pace:
    """All that skipping carries from one leap to the next, which a checkpoint keeps."""

    length: int = SHORTEST  # of the next leap to try
    not_before: int = 0  # the cycle after which to try it
    steps: int = 0  # that have been skipped
    until: float = 0.0  # the time at which the last leap ended


@dataclass
class Leaper:
    """For cycles of these ``plans``, in a cell of this nominal ``capacity``.

    The first ``terminations`` limits of each plan end the whole run, so no leap may pass one.
    """

    model: CellModel
    plans: Sequence[Plan]
    terminations: int
    time_tolerance: float
    tolerance: float
    capacity: float

    def leap(
        self, u: Array, pace: Pace, *, most: int, seconds: float, least_share: float
    ) -> tuple[int, Passage] | None:
        """Skip as many cycles as is accurate, from the state ``u``; None if that is too few.

        They are at most ``most``, last less than ``seconds``, and stop while a cycle still gives
        ``least_share`` of what it gives now. ``pace.length`` is left ready for the next leap.
        """
        self._march = March.of(self.model, u, self.time_tolerance)
        with closing(self._march.stepper.newton.loop):
            if not (first := self._cycle(u)) or not first.duration:
                return None
            n = int(min(pace.length, most - _RUN, 0.9 * seconds / first.duration - _RUN - 1))
            while n >= SHORTEST:
                found, excess, share = self._try(u, first, n)
                wanted = n * min(max(0.9 / math.sqrt(excess + 1e-9), 0.2), _GROWTH)
                if found and excess <= 1 and share >= least_share:
                    # One that was cut short by the end of its stretch says little against more.
                    kept = pace.length if n < pace.length and wanted > n else 0
                    pace.length = max(int(wanted), kept, SHORTEST)
                    return n + _RUN, found
                if share < least_share:
                    wanted = min(wanted, 0.9 * n * (1 - least_share) / (1 - share))
                n = min(int(wanted), n - 1)
                pace.length = max(n, SHORTEST)
        return None

    def _try(self, u: Array, first: Passage, n: int) -> tuple[Passage | None, float, float]:
        """The passage; its error over what is allowed; and the share of capacity after it."""
        differential = self.model.differential
        near = differential * (first.u - u)
        predicted = u + n * near
        settled = self._cycle(predicted)
        if not settled or not (last := self._cycle(settled.u)):
            return None, math.inf, 1.0
        weight = n * (n - 1) / (2 * (n + 1))  # of the change in d, which took n + 1 cycles
        corrected = predicted + weight * (differential * (last.u - settled.u) - near)
        share = last.discharged / first.discharged if first.discharged else 1.0
        excess = self._excess(predicted, corrected)
        excess = max(excess, ((1 - share) / (_CAPACITY_CHANGE * self.tolerance)) ** 2)
        if excess > 1:
            return None, excess, share
        resettled = self._cycle(np.where(differential, corrected, last.u))
        if not resettled or not (again := self._cycle(resettled.u)):
            return None, math.inf, share
        wholes = max(abs(again.steps[:, 0]).max(), 1e-3 * self.capacity), _VOLTS, _KELVINS
        excess = max(excess, (abs(again.steps - last.steps) / wholes).max() / self.tolerance)
        shares, cycles = (n - weight, weight, 1, 1), (first, last, resettled, again)
        duration, energy = np.dot(shares, [(each.duration, each.energy) for each in cycles])
        return Passage(again.u, float(duration), float(energy)), excess, share

    def _excess(self, predicted: Array, corrected: Array) -> float:
        before, after = self._outputs(predicted), self._outputs(corrected)
        excess, lost = 0.0, sum(abs(after.get(name, 0.0)) for name in LITHIUM_LOSSES)
        for name, value in after.items():
            if name.endswith("SOC"):
                whole = 1.0
            elif name in LITHIUM_LOSSES:
                own = _OF_A_LOSS * abs(value) + _OF_ALL_LOSSES * lost
                whole = min(self.capacity, own + _NO_LOSS * self.capacity)
            elif name.endswith(LAM):
                whole = min(100, _OF_A_LOSS * abs(value) + _NO_LOSS * 100)
            else:
                continue
            excess = max(excess, abs(value - before[name]) / (self.tolerance * whole))
        return excess

    def _outputs(self, u: Array) -> dict[str, float]:
        self._march.stepper.u[:] = u
        return self._measured()

    def _measured(self) -> dict[str, float]:
        return dict(zip(self.model.outputs, self._march.measure().tolist(), strict=True))

    def _cycle(self, u: Array) -> Passage | None:
        """Run one with no record. None if it fails, or if it would end the run."""
        loop, log, duration, steps = self._march, self._march.log.state, 0.0, []
        start = now = self._outputs(u)
        for plan in self.plans:
            plan = plan._replace(limits=counting_from(plan.limits, now[CHARGE]))
            loop.open_step(plan)
            outcome, log.next_frame = march.PAUSED, math.inf
            try:
                while outcome in march.UNFINISHED:
                    outcome = loop.go_on(plan)
                    log.spans = log.frames = 0
            except SolverError:
                return None
            if outcome in march.FAILED and not loop.exhausted(self.model):
                return None
            if 0 <= outcome - FIRST_LIMIT < self.terminations:
                return None
            loop.close_step()
            before, now = now, self._measured()
            duration += loop.stepper.state.t
            ends = now["Voltage [V]"], now.get("Temperature [K]", 0.0)
            steps.append((now[CHARGE] - before[CHARGE], *ends))
        energy = now.get(ENERGY, 0.0) - start.get(ENERGY, 0.0)
        return Passage(loop.stepper.u.copy(), duration, energy, np.array(steps))
