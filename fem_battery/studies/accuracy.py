"""Estimate a P2D run's discretisation error, and choose its resolution for an aim.

The protocol is taken in stretches. Before the run enters one, that stretch is tried twice from the
run's own state: as it is resolved now, and with every element halved in x and in r and a tighter
tolerance. Their difference is the estimate. Where it is too large, each source of error is tried
alone and the worst are refined, until their sum in squares will do. The run's state is then moved
to the new mesh.

A stretch is not tried again while it starts from nearly the same state, as a repeated cycle does.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from fem_battery.models.particles.radial_mesh import GRADING
from fem_battery.models.porous.p2d import Meshes
from fem_battery.numerics.resolution import Resolution
from fem_battery.protocol.steps import Step
from fem_battery.stepping.driver import Driver, Place
from fem_battery.stepping.events import Plan, Ratings
from fem_battery.stepping.trial import Course, squared_gap, try_out
from fem_battery.support.arrays import Array
from fem_battery.support.errors import SolverError
from fem_battery.text.reading import Fields

DEFAULT_ACCURACY = 0.25e-3  # V RMS
# The aim for each step's charge goes with that for the voltage. By default it is 0.1% of the
# greatest charge that a step of the stretch passes.
CHARGE_PER_VOLT = 4.0
# The finer trial is taken to have at most a third of the error.
SAFETY = 1.5
TIGHTER = 8.0
# The most steps, and the most pieces of a profile, in one stretch.
STEPS, PIECES = 12, 2000
# A step that is over sooner than this, in s, answers for its error as if it had lasted so long.
_BRIEF = 1.0
# States are alike within this much stoichiometry, relative concentration, or 50 K.
_ALIKE = 0.02
# A source of error that is this share of what is allowed is not tried again at each refinement.
_NEGLIGIBLE = 0.15
_SOURCES = _TIME, _RADIUS, _NEGATIVE, _POSITIVE = range(4)


class Gap(NamedTuple):
    """Between two trials of a stretch. ``excess`` is the worst step's error over its limit."""

    excess: float
    integral: float  # of the squared error in the voltage
    duration: float
    steps: int  # that both finished


class ErrorControl:
    """A driver's ``look_ahead``. It refines only as far as ``most`` unknowns, which may be none."""

    def __init__(
        self,
        meshes: Meshes,
        protocol: Sequence[Step],
        cycle: int,
        resolution: Resolution,
        aim: float,
        most: int,
    ) -> None:
        self.meshes, self.protocol, self.resolution = meshes, protocol, resolution
        self.aim, self.most, self._length = aim, most, min(cycle, STEPS)
        self._integral = self._duration = 0.0
        self._known: dict[tuple, tuple[Array, Gap]] = {}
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
        given: dict[str, Any] = {"tolerance": first.tolerance, "state": meshes.initial_state(first)}
        driver = Driver(meshes.running(first), Ratings.of(meshes.start), period=1e30, **given)
        driver.look_ahead = self
        try:
            driver.run(self.protocol)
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
        scales = model.differential.astype(float)
        scales[[model.layout.charge, model.layout.temperature]] = 0, 1 / 50
        start = scales * driver.march.stepper.u
        known = self._known.get(key)
        if known and abs(known[0] - start).max() < _ALIKE:
            gap = known[1]
        else:
            gap = self._settle(driver, _plans(driver, steps))
            self._known[key] = start, gap
            self._known = dict(list(self._known.items())[-64:])
            if self.meshes.model(self.resolution) is not model:
                self._known.clear()
        self._worst = max(self._worst, gap.excess)
        self._integral += gap.integral
        self._duration += gap.duration
        more = piece + PIECES < driver.plan.pieces.size
        return (step, piece + PIECES) if more else (step + len(steps), 0)

    def memory(self, driver: Driver) -> dict[str, Any]:
        sums = {"integral": self._integral, "duration": self._duration, "worst": self._worst}
        sums["unchecked"] = self._unchecked
        return {"resolution": asdict(self.resolution), "horizon": driver.horizon, **sums}

    def recall(self, fields: Fields) -> Place:
        """The inverse of ``memory``. It gives the driver's horizon."""
        table = fields.table("resolution")
        self.resolution = table.build(Resolution, **table.given(vars(self.resolution)))
        sums = (fields.number(name, least=0) for name in ("integral", "duration", "worst"))
        self._integral, self._duration, self._worst = sums
        self._unchecked = fields.flag("unchecked", False)
        step, piece = fields.numbers("horizon", 2, least=0)
        return int(step), int(piece)

    def _stretch(self, step: int, piece: int) -> tuple[Sequence[Step], tuple]:
        """Its steps, and a name for it. A long profile is left to stretches of its own."""
        steps = list(self.protocol[step : step + self._length - step % self._length])
        longs = [getattr(each.load, "time", ()) for each in steps]
        count = next((i for i, time in enumerate(longs) if len(time) > PIECES), len(steps))
        steps = steps[: max(count, 1)]
        return steps, (piece, *steps)

    def _settle(self, driver: Driver, plans: list[Plan]) -> Gap:
        """Refine until the stretch is accurate enough, or that stops helping or is too dear."""
        first, u = self.resolution, driver.march.stepper.u
        fresh = driver.place == (0, 0)
        trials: dict[Resolution, list[Course]] = {}

        def state(resolution: Resolution) -> Array:
            return (
                self.meshes.initial_state(resolution)
                if fresh
                else self.meshes.moved(u, first, resolution)
            )

        def tried(each: Resolution) -> list[Course]:
            if each not in trials:
                model = self.meshes.model(each)
                trials[each] = try_out(model, state(each), each.tolerance, plans, driver.pause)
            return trials[each]

        def gap(coarse: Resolution, sources: Sequence[int]) -> Gap:
            """A trial that is itself too coarse to finish gives way to a finer one still."""
            fine = functools.reduce(self._finer, sources, coarse)
            if len(tried(coarse)) > len(tried(fine)):
                further = functools.reduce(self._finer, sources, fine)
                fine = further if self.meshes.size(further) <= self.most else fine
            return self._gap(tried(coarse), tried(fine), driver.ratings.capacity)

        now, found = first, gap(first, _SOURCES)
        parts, excesses = dict.fromkeys(_SOURCES, found), [math.inf] * 3
        while found.excess > 1 and self.most:
            for source, part in parts.items():
                if part.excess > _NEGLIGIBLE:
                    parts[source] = gap(now, [source])
            if now != first:
                squares = sum(part.excess**2 for part in parts.values())
                integral = sum(part.integral for part in parts.values())
                duration = max(part.duration for part in parts.values())
                found = Gap(
                    math.sqrt(squares), integral, duration, min(p.steps for p in parts.values())
                )
            excesses.append(found.excess)
            if found.excess <= 1 or found.excess > 0.7 * excesses[-4]:
                break
            better = self._improved(now, parts, _briefest(plans, trials[now]))
            if better == now:
                break
            now = better
        self._unchecked |= found.steps < len(plans)
        # The trials have replaced the Jacobian that the stepper's model held.
        stepper = driver.march.stepper
        stepper.state.recalled = bool(stepper.newton.state.shift)
        if now != first:
            resample = self.meshes.transfer(first, now).profiles
            driver.move_to(self.meshes.running(now), state(now), now.tolerance, resample)
            self.resolution = now
        return found

    def _improved(
        self, resolution: Resolution, parts: dict[int, Gap], seconds: float
    ) -> Resolution:
        """Finer where the error is, by one level or two, and as far as is allowed."""
        worst = max(part.excess for part in parts.values())
        for source in sorted(parts, key=lambda source: -parts[source].excess):
            if (excess := parts[source].excess) < min(0.5, worst):
                break
            # A load that acts only on a thin skin of the particles needs their elements there.
            grading = min(round(1 - math.log(self.meshes.diffusion_depth(seconds))), 12)
            regraded = source == _RADIUS and grading > (resolution.radial_grading or GRADING)
            if regraded:
                resolution = replace(resolution, radial_grading=grading)
            for _ in range(2 if excess > 20 and not regraded else 1):
                finer = self._finer(resolution, source)
                resolution = finer if self.meshes.size(finer) <= self.most else resolution
        return resolution

    def _finer(self, resolution: Resolution, source: int) -> Resolution:
        if source == _TIME:
            return replace(resolution, tolerance=max(resolution.tolerance / TIGHTER, 1e-10))
        if source == _RADIUS:
            return replace(resolution, radial_elements=min(2 * resolution.radial_elements, 200))
        factors = (2, 2, 1) if source == _NEGATIVE else (1, 1, 2)
        counts = zip(factors, self.meshes.elements(resolution), resolution.elements, strict=True)
        return replace(
            resolution, elements=[min(2 * n, 2000) if f > 1 else old for f, n, old in counts]
        )

    def _gap(self, coarse: list[Course], fine: list[Course], capacity: float) -> Gap:
        pairs = list(zip(coarse, fine, strict=False))
        # A failure that only the coarser has is its error. If the finer fails, refining would
        # only lead the run into that failure.
        excess, total, lasted = 1e6 if len(coarse) < len(fine) else 0.0, 0.0, 0.0
        charge = max([1e-4 * capacity, *(abs(each.charge) for each in fine)])
        for ours, theirs in pairs:
            integral, duration = squared_gap(ours, theirs)
            voltage = math.sqrt(integral / max(duration, _BRIEF))
            passed = abs(ours.charge - theirs.charge) / (CHARGE_PER_VOLT * charge)
            excess = max(excess, SAFETY * max(voltage, passed) / self.aim)
            total, lasted = total + SAFETY**2 * integral, lasted + duration
        return Gap(excess, total, lasted, len(pairs))


def _briefest(plans: list[Plan], courses: list[Course]) -> float:
    """How long the load of any step typically stays on one straight piece, at the least."""
    times = [
        np.ptp(course.spans["last"])
        / np.searchsorted(plan.pieces["first"], course.spans["last"][-1])
        for plan, course in zip(plans, courses, strict=False)
        if course.spans.size > 1
    ]
    return max(min(times, default=0.0), _BRIEF)


def _plans(driver: Driver, steps: Sequence[Step]) -> list[Plan]:
    """The first begins where the driver is, and needs none of its history."""
    piece = driver.place[1]
    first = driver.plan._replace(pieces=driver.plan.pieces[piece : piece + PIECES].copy())
    first.start_afresh(0)
    return [first, *(Plan.of(step, driver.ratings) for step in steps[1:])]
