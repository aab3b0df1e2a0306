"""Estimate a P2D run's discretisation error, and choose its resolution for an aim.

The protocol is taken in stretches. Before the run enters one, that stretch is tried from the run's
own state, as ``refinement`` describes. If it needs a finer mesh, the state is then moved to that.

A stretch is not tried again while it starts from nearly the same state, as a repeated cycle does.
A cycle that goes far and comes back has passed through the states near its start, so its start may
drift further: the more so, the more room its error leaves.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from fem_battery.models.porous.model import MacroModel
from fem_battery.models.porous.p2d import Meshes
from fem_battery.numerics.resolution import Resolution
from fem_battery.protocol.experiment import Experiment
from fem_battery.protocol.steps import Step
from fem_battery.stepping.driver import Driver, Place
from fem_battery.stepping.events import Plan, Ratings
from fem_battery.studies.refinement import Gap, Trials
from fem_battery.support.arrays import Array
from fem_battery.support.errors import SolverError
from fem_battery.text.reading import Fields

DEFAULT_ACCURACY = 0.25e-3  # V RMS
# A derivative is less accurate than its function, and its own error is not controlled.
WITH_SENSITIVITIES = 0.1e-3
# The most steps, and the most pieces of a profile, in one stretch.
STEPS, PIECES = 12, 2000
# States are alike within this much stoichiometry, relative concentration, or 50 K.
_ALIKE = 0.02
# To that, a cycle with no error adds this much of the capacity that it passes in each direction.
_OF_THE_SWING = 0.12
_PORES = 0.4  # what stands for a change in the logarithm of the porosity
_MOST_KNOWN, _MOST_STORED = 64, 200_000  # stretches; and numbers of them in a checkpoint


class _Tried(NamedTuple):
    """A stretch, by its place in the protocol and the number of results before it."""

    step: int
    piece: int
    before: int
    start: Array
    gap: Gap


class ErrorControl:
    """A driver's ``look_ahead``. It refines only as far as ``most`` unknowns, which may be none.

    ``origin`` is the first state and its resolution, if that is not the cell's state at rest.
    """

    def __init__(
        self,
        meshes: Meshes,
        experiment: Experiment,
        origin: tuple[Array, Resolution] | None,
        resolution: Resolution,
        aim: float,
        most: int,
    ) -> None:
        self.meshes, self.experiment, self.origin = meshes, experiment, origin
        self.resolution, self.aim, self.most = resolution, aim, most
        self._length = min(max(map(len, experiment.cycles)), STEPS)
        self._integral = self._duration = 0.0
        self._known: dict[tuple, _Tried] = {}
        self._worst, self._unchecked = 0.0, False  # the greatest excess; whether a trial failed

    @property
    def voltage_error(self) -> float:
        """RMS, over the steps that could be compared."""
        if not self._duration:
            return math.nan if self._unchecked else 0.0
        return math.sqrt(self._integral / self._duration)

    def rehearse(self) -> "ErrorControl":
        """Take P2D through the protocol, only to judge it."""
        meshes, first = self.meshes, self.resolution
        state = first_state(meshes, self.origin, first)
        given: dict[str, Any] = {"tolerance": first.tolerance, "state": state}
        driver = Driver(meshes.running(first), Ratings.of(meshes.start), period=1e30, **given)
        driver.look_ahead = self
        try:
            driver.run(self.experiment)
        except SolverError:
            self._unchecked = True
        return self

    def missed(self, error: float) -> str | None:
        """A caution, if the run with this error in all, or any step of it, misses the aim."""
        aim = f"the aim of {1e3 * self.aim:.2g} mV"
        if error > self.aim:
            words = (
                f"The voltage's estimated error is {1e3 * error:.2g} mV RMS, which misses {aim}."
            )
        elif self._worst > 1:
            words = (
                f"A step's estimated error, in its voltage or its charge, is {self._worst:.2g} "
                f"times what {aim} allows. Over the whole run it is {1e3 * error:.2g} mV RMS."
            )
        elif self._unchecked:
            return "The estimated error leaves out some steps, in which a trial failed."
        else:
            return None
        return f"{words} A finer resolution would lower it."

    def __call__(self, driver: Driver) -> Place:
        (step, piece), model = driver.place, self.meshes.model(self.resolution)
        steps, key = self._stretch(step, piece)
        start, known = _signature(model, driver.march.stepper.u), self._known.get(key)
        if known and _still_holds(known, start, driver, len(steps)):
            gap = known.gap
        else:
            gap = self._settle(driver, _plans(driver, steps))
            self._known[key] = _Tried(step, piece, len(driver.results), start, gap)
            self._known = dict(list(self._known.items())[-_MOST_KNOWN:])
            if self.meshes.model(self.resolution) is not model:
                self._known.clear()
        self._worst = max(self._worst, gap.excess)
        self._integral += gap.integral
        self._duration += gap.duration
        more = driver.plan.start_of(piece + PIECES) < driver.plan.end
        return (step, piece + PIECES) if more else (step + len(steps), 0)

    def memory(self, driver: Driver) -> dict[str, Any]:
        sums = {"integral": self._integral, "duration": self._duration, "worst": self._worst}
        more: dict[str, Any] = {"unchecked": self._unchecked, "horizon": driver.horizon}
        more["tried"] = [
            each._asdict() | {"start": each.start.tolist(), "gap": each.gap[:-1]}
            for age, each in enumerate(reversed(self._known.values()), 1)
            if age * each.start.size <= _MOST_STORED and np.isfinite(each.gap[:-1]).all()
        ][::-1]
        return {"resolution": asdict(self.resolution), **sums, **more}

    def recall(self, fields: Fields) -> Place:
        """The inverse of ``memory``. It gives the driver's horizon."""
        table = fields.table("resolution")
        self.resolution = table.build(Resolution, **table.given(vars(self.resolution)))
        sums = (fields.number(name, least=0) for name in ("integral", "duration", "worst"))
        self._integral, self._duration, self._worst = sums
        self._unchecked = fields.flag("unchecked", False)
        for each in fields.tables("tried"):
            step = each.integer("step", least=0, most=len(self.experiment.steps) - 1)
            piece, before = (each.integer(name, least=0) for name in ("piece", "before"))
            excess, integral, lasted, finished = each.numbers("gap", 4, least=0)
            found = np.array(each.numbers("start")), Gap(excess, integral, lasted, int(finished))
            self._known[self._stretch(step, piece)[1]] = _Tried(step, piece, before, *found)
        step, piece = fields.numbers("horizon", 2, least=0)
        return int(step), int(piece)

    def _stretch(self, step: int, piece: int) -> tuple[Sequence[Step], tuple]:
        """Its steps, and a name for it. A long profile is left to stretches of its own."""
        end, numbers = step + self._length - step % self._length, self.experiment.numbers
        if self.experiment.check_ups:  # which would otherwise shift each cycle's place in a stretch
            end = min(bisect.bisect(numbers, numbers[step]), step + STEPS)
        steps = self.experiment.steps[step:end]
        longs = [each.repeats or len(getattr(each.load, "time", ())) > PIECES for each in steps]
        count = longs.index(True) if any(longs) else len(steps)
        steps = steps[: max(count, 1)]
        return steps, (piece, *steps)

    def _settle(self, driver: Driver, plans: list[Plan]) -> Gap:
        """Refine until the stretch is accurate enough, or that stops helping or is too dear."""
        first, u = self.resolution, driver.march.stepper.u
        fresh = driver.place == (0, 0)

        def state(resolution: Resolution) -> Array:
            return first_state(self.meshes, self.origin if fresh else (u, first), resolution)

        given = driver.pause, driver.ratings.capacity, self.aim, self.most
        now, found = Trials(self.meshes, plans, state, *given).settle(first)
        self._unchecked |= found.steps < len(plans)
        # The trials have replaced the Jacobian that the stepper's model held.
        stepper = driver.march.stepper
        stepper.state.recalled = bool(stepper.newton.state.shift)
        if now != first:
            resample = self.meshes.transfer(first, now).profiles
            if driver.tracker:
                driver.tracker.move_to(now, lambda u: self.meshes.moved(u, first, now))
            driver.move_to(self.meshes.running(now), state(now), now.tolerance, resample)
            self.resolution = now
        return found


def first_state(
    meshes: Meshes, origin: tuple[Array, Resolution] | None, resolution: Resolution
) -> Array:
    """The ``origin`` on this mesh; without one, the cell at rest."""
    return meshes.moved(*origin, resolution) if origin else meshes.initial_state(resolution)


def _signature(model: MacroModel, u: Array) -> Array:
    """The state, scaled so that ``_ALIKE`` means as much in each entry."""
    scales = model.differential.astype(float)
    scales[[model.layout.charge, model.layout.temperature]] = 0, 1 / 50
    if not model.equations.fills_pores:
        return scales * u
    model.equations.find_open_pores(u)
    pores = np.log(np.maximum(model.equations.layers.nodal.open_share, 1e-9))
    return np.append(scales * u, _PORES * pores)


def _still_holds(tried: _Tried, start: Array, driver: Driver, steps: int) -> bool:
    """Whether the trial of a stretch of so many ``steps`` can stand for one from this ``start``."""
    charges = [each.charge for each in driver.results[tried.before : tried.before + steps]]
    swing = (sum(map(abs, charges)) - abs(sum(charges))) / (2 * driver.ratings.capacity)
    reach = _ALIKE + _OF_THE_SWING * min(swing, 1) * max(1 - tried.gap.excess, 0)
    return start.shape == tried.start.shape and bool(abs(tried.start - start).max() < reach)


def _plans(driver: Driver, steps: Sequence[Step]) -> list[Plan]:
    """The first begins where the driver is, and needs none of its history."""
    piece, plan = driver.place[1], driver.plan
    first = plan._replace(opening=piece, end=plan.start_of(piece + PIECES))
    return [first, *map(driver.plan_for, steps[1:])]
