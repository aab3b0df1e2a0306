"""One search for the least squares, by SciPy's trust-region method with reflection at bounds."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from fem_battery.studies.fitting.problem import FitProblem
from fem_battery.studies.fitting.targets import Linear
from fem_battery.support.arrays import Array

MOST_TRIALS = 100
# A search ends when a step could gain less than this share of the mean square, or this many volts.
# With a thousand rows, that share is a third of a standard deviation in the keys.
_GAIN, _VOLTS = 1e-4, 2e-6
# A pull on each key towards where it began, in V. It is too weak to move one that has any effect,
# and keeps a step from running along a combination that has none.
_ANCHOR = 2e-6


class Descent(NamedTuple):
    """The best point so far, and its sum of squares. ``failed`` trials did not reach the end."""

    x: Array
    cost: float = math.inf
    trials: int = 0
    failed: int = 0
    converged: bool = False


class Stop(Exception):
    """Ends a search, which then gives its best point."""


def gain(problem: FitProblem, x: Array, found: Linear) -> float:
    """By how much the best step within the bounds would lower the sum of squares, if linear."""
    triangle = np.linalg.qr(np.column_stack([found.slopes, found.residuals]), mode="r")
    slopes, residuals = triangle[:, :-1], triangle[:, -1]
    bounds = np.maximum(problem.low - x, -1), np.minimum(problem.high - x, 1)
    # The solver's tolerance is absolute.
    size = np.linalg.norm(residuals) + _VOLTS
    step = lsq_linear(slopes / size, -residuals / size, bounds, "bvls").x
    return float(residuals @ residuals - np.sum((residuals + slopes @ step) ** 2))


def is_negligible(gained: float, cost: float) -> bool:
    return gained <= _GAIN * cost + _VOLTS**2


def descend(
    problem: FitProblem,
    start: Array,
    tell: Callable[[Descent], None] = lambda best: None,
    first: Linear | None = None,
) -> Descent:
    """``tell`` hears of the best point after each trial, and may raise Stop. ``first`` is the
    problem at the ``start``, if that is known."""
    inset = 1e-4 * (problem.high - problem.low)  # from a bound, SciPy's first step would be tiny
    origin, pull = start.clip(problem.low + inset, problem.high - inset), np.eye(start.size)
    best, last = Descent(start), first if (origin == start).all() else None

    def residuals(step: Array) -> Array:
        nonlocal best, last
        last = problem.linearise(origin + step) if best.trials or last is None else last
        if (cost := float(last.residuals @ last.residuals)) < best.cost:
            best = best._replace(x=origin + step, cost=cost)
        tell(best := best._replace(trials=best.trials + 1, failed=best.failed + (not last.whole)))
        return np.append(last.residuals, _ANCHOR * step)

    def slopes(step: Array) -> Array:
        """SciPy asks only at a point that it has just tried, and accepted."""
        nonlocal best
        assert last is not None
        if is_negligible(gain(problem, origin + step, last), best.cost):
            best = best._replace(converged=True)
            raise Stop
        return np.vstack([last.slopes, _ANCHOR * pull])

    with contextlib.suppress(Stop):
        bounds = problem.low - origin, problem.high - origin
        limits = {"ftol": _GAIN, "xtol": 1e-4, "gtol": None, "max_nfev": MOST_TRIALS}
        ended = least_squares(residuals, 0 * origin, slopes, bounds, **limits)
        best = best._replace(converged=ended.status > 0)
    return best
