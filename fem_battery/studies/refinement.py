"""Try a stretch of a protocol at several resolutions, and find one that is accurate enough.

A resolution's error is estimated by a finer trial: with the elements halved in x and in r, and a
tighter tolerance. Where that is too large, each source of error is tried alone. The worst are
refined and tried again, until their sum in squares will do. An electrode is refined where its
reaction is rough, which in a hard case is a thin layer by the separator.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fem_battery.models.particles.radial_mesh import GRADING
from fem_battery.models.porous.domain import on_positions, positions
from fem_battery.models.porous.p2d import Meshes
from fem_battery.numerics.resolution import MAX_ELEMENTS, REGIONS, Resolution
from fem_battery.stepping.events import Plan
from fem_battery.stepping.trial import Course, squared_gap, try_out
from fem_battery.support.arrays import Array

# The aim for each step's charge goes with that for the voltage. By default it is 0.1% of the
# greatest charge that a step of the stretch passes.
CHARGE_PER_VOLT = 4.0
# The finer trial is taken to have at most a third of the error.
GAIN, SAFETY = 3.0, 1.5
TIGHTER = 8.0
# A step that is over sooner than this, in s, answers for its error as if it had lasted so long.
_BRIEF = 1.0
# As multiples of what is allowed: an error so large that it may hide or swell the others, one too
# small to be tried again for that, and one small enough to be only foreseen.
_GROSS, _NEGLIGIBLE, _SAFE = 20.0, 0.15, 0.5
# A refinement has helped if it leaves under this share of the error. If one has not, the next is
# even; if three have not, there is no other.
_PROGRESS = 0.7
_TIME, _RADIUS = "time", "radius"


class Gap(NamedTuple):
    """Between two trials of a stretch. ``excess`` is the worst step's error over its limit."""

    excess: float
    integral: float  # of the squared error in the voltage
    duration: float
    steps: int  # that both finished
    age: float = math.inf  # how long after its step's start the worst error typically comes


@dataclass
class _Source:
    """What is known of one source of error."""

    gap: Gap
    at: Resolution | None  # where that was measured; None if it is only foreseen
    doubtful: bool = False  # it must be measured again before it is trusted
    spent: bool = False  # it can be refined no further, or to no gain
    earlier: list[float] = field(default_factory=list)  # the excess before each refinement


@dataclass
class Trials:
    """``state`` gives the stretch's first state on any mesh. No mesh has over ``most`` unknowns."""

    meshes: Meshes
    plans: Sequence[Plan]
    state: Callable[[Resolution], Array]
    pause: Callable[[], None]
    capacity: float
    aim: float
    most: int
    _made: dict[Resolution, tuple[list[Course], Array]] = field(default_factory=dict)

    def settle(self, now: Resolution) -> tuple[Resolution, Gap]:
        """Refine until the stretch is accurate enough, or that stops helping or is too dear."""
        names = [_TIME, *([_RADIUS] if self.meshes.radial else []), "negative", "positive"]
        finer = self._finer(now, *names)
        found = self._gap(now, *names)
        if found.excess <= 1 or not self.most:
            return now, found
        if len(self._courses(now)) < len(self._courses(finer)) and self._allowed(finer):
            return self.settle(finer)
        sources = {name: _Source(self._gap(now, name), now) for name in names}
        while True:
            worst = _worst(sources)
            unsure = [name for name in worst if not sources[name].at]
            unsure += [name for name in worst or sources if sources[name].doubtful]
            if unsure:
                source = sources[unsure[0]]
                source.gap, source.at, source.doubtful = self._gap(now, unsure[0]), now, False
            elif worst:
                gross = sources[worst[0]].gap.excess > _GROSS
                for each in sources.values():
                    each.doubtful |= gross and each.gap.excess > _NEGLIGIBLE
                for name in worst:
                    now = self._refine(now, name, sources[name])
            else:
                break
        parts = [source.gap for source in sources.values()]
        return now, Gap(
            math.hypot(*(part.excess for part in parts)),
            sum(part.integral for part in parts),
            max(part.duration for part in parts),
            min(part.steps for part in parts),
        )

    def _refine(self, now: Resolution, name: str, source: _Source) -> Resolution:
        gap, earlier = source.gap, [math.inf] * 3 + source.earlier
        choices = [finer := self._finer(now, name)]
        if name in self.meshes.start.electrodes and gap.excess < _PROGRESS * earlier[-1]:
            choices.insert(0, self._where_rough(now, name, source))
        elif name == _RADIUS:
            regraded = self._regraded(finer, gap)
            twice = gap.excess > _GROSS and regraded == finer
            choices.insert(0, self._finer(finer, name) if twice else regraded)
        better = next(filter(self._allowed, choices), now)
        source.spent = better == now or gap.excess > _PROGRESS * earlier[-3]
        if source.spent:
            return now
        source.earlier.append(gap.excess)
        source.gap = gap._replace(excess=gap.excess / GAIN, integral=gap.integral / GAIN**2)
        source.at, source.doubtful = None, better != finer or source.gap.excess > _SAFE
        return better

    def _allowed(self, resolution: Resolution) -> bool:
        return self.meshes.size(resolution) <= self.most

    def _finer(self, resolution: Resolution, *names: str) -> Resolution:
        """The separator goes with the negative electrode."""
        cell, counts = self.meshes.start, list(resolution.elements)
        halved = [name for name in cell.regions if name.replace("separator", "negative") in names]
        for name in halved:
            place = REGIONS.index(name)
            if cell.regions[name].corners() or (resolution.spacing and resolution.spacing[place]):
                # Twice the count might leave a thin layer with the one element that it had.
                resolution = on_positions(resolution, name, positions(cell, resolution)[name], 2)
                counts[place] = resolution.elements[place]
            else:
                counts[place] = min(2 * counts[place], MAX_ELEMENTS)
        return replace(
            resolution,
            elements=counts,
            radial_elements=min(resolution.radial_elements * (2 if _RADIUS in names else 1), 200),
            tolerance=max(resolution.tolerance / (TIGHTER if _TIME in names else 1), 1e-10),
        )

    def _regraded(self, resolution: Resolution, gap: Gap) -> Resolution:
        """A load that acts only on a thin skin of the particles needs their elements there.

        So does an error that comes early. Grading for its own age would starve the later depths.
        """
        seconds, old = max(min(self._briefest(), 30 * gap.age), 1e-6), resolution.radial_grading
        grading = round(1 - math.log(self.meshes.diffusion_depth(seconds)))
        if grading <= (old or GRADING):
            return resolution
        return replace(resolution, radial_grading=min(grading, round(old or GRADING) + 3, 12))

    def _briefest(self) -> float:
        """How long the load of any step typically stays on one straight piece, at the least."""
        times = [
            np.ptp(course.spans["last"])
            / max(plan.pieces_before(course.spans["last"][-1]) - plan.opening, 1)
            for plan, course in zip(self.plans, [*self._made.values()][-1][0], strict=False)
            if course.spans.size > 1
        ]
        return max(min(times, default=0.0), _BRIEF)

    def _where_rough(self, resolution: Resolution, name: str, source: _Source) -> Resolution:
        """Halve the roughest elements of an electrode, or all if that is nearly the same.

        An element's share of the error goes about as the square of its roughness, so those left
        alone each hold a few per cent of what is allowed. Where the error is gross, the very
        roughest are halved twice. No element is left far longer than its neighbour.
        """
        edges = positions(self.meshes.start, resolution)[name]
        roughness, excess = self._made[source.at or resolution][1], source.gap.excess
        roughness = (
            roughness[: edges.size - 1] if name == "negative" else roughness[1 - edges.size :]
        )
        marked = roughness >= roughness.max() / (6 + 6 * math.sqrt(excess))
        if excess > _GROSS:
            twice = roughness >= roughness.max() / 5
            edges = np.union1d(edges, (edges[1:] + edges[:-1])[marked] / 2)
            marked = np.repeat(twice, 1 + marked)
        elif marked.mean() > 0.7:
            return self._finer(resolution, name)
        while marked.any():
            edges = np.union1d(edges, (edges[1:] + edges[:-1])[marked] / 2)
            widths = np.pad(np.diff(edges), 1, mode="edge")
            marked = widths[1:-1] > np.maximum(5 * np.minimum(widths[2:], widths[:-2]), 1e-3)
        return on_positions(resolution, name, edges)

    def _courses(self, resolution: Resolution) -> list[Course]:
        if resolution not in self._made:
            model = self.meshes.model(resolution)
            roughness = np.zeros(len(model.domain.position))

            def look(states: Array) -> None:
                np.maximum(roughness, model.observer.roughness(states), out=roughness)
                self.pause()

            courses = try_out(model, self.state(resolution), resolution.tolerance, self.plans, look)
            self._made[resolution] = courses, roughness
        return self._made[resolution][0]

    def _gap(self, resolution: Resolution, *names: str) -> Gap:
        """A trial that is itself too coarse to finish gives way to a finer one still."""
        finer = self._finer(resolution, *names)
        coarse, further = self._courses(resolution), self._finer(finer, *names)
        failed = len(coarse) > len(self._courses(finer))
        fine = self._courses(further if failed and self._allowed(further) else finer)
        # A failure that only the coarser has is its error. If the finer fails, refining would
        # only lead the run into that failure.
        excess, total, lasted, age = 1e6 if len(coarse) < len(fine) else 0.0, 0.0, 0.0, math.inf
        charge = max([1e-4 * self.capacity, *(abs(each.charge) for each in fine)])
        for ours, theirs in zip(coarse, fine, strict=False):
            integral, duration, when = squared_gap(ours, theirs)
            voltage = math.sqrt(integral / max(duration, _BRIEF))
            passed = abs(ours.charge - theirs.charge) / (CHARGE_PER_VOLT * charge)
            if (own := SAFETY * max(voltage, passed) / self.aim) > excess:
                excess, age = own, when if voltage > passed else math.inf
            total, lasted = total + SAFETY**2 * integral, lasted + duration
        return Gap(excess, total, lasted, min(len(coarse), len(fine)), age)


def _worst(sources: dict[str, _Source]) -> list[str]:
    """Those to refine, if the sum is too large; the worst first.

    An error far below the worst may be only its echo. But time's is noise in every other trial.
    """
    excess = {name: each.gap.excess for name, each in sources.items() if not each.spent}
    if math.hypot(*(each.gap.excess for each in sources.values())) <= 1 or not excess:
        return []
    least = max(min(0.5, max(excess.values())), 1 / GAIN)
    echo = {name: 0 if name == _TIME else max(excess.values()) / 10 for name in excess}
    chosen = [name for name in excess if excess[name] >= max(least, echo[name])]
    return sorted(chosen, key=lambda name: -excess[name])
