"""One search for the least squares, by Levenberg and Marquardt's method between bounds.

A voltage is nearer to linear in a resistance than in its logarithm, so the valley along which two
losses trade is curved in the logarithms, and straight steps creep along it. Each step is therefore
linear in a power of each factor: about -1 for a conductivity, 1 for a resistance, and 0 (the
logarithm) for a rate constant in Tafel's regime. The powers are learnt from how the slopes change.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import boxcox, inv_boxcox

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
_FIRST_RADIUS, _LEAST_RADIUS, _GREATEST_RADIUS = 1.0, 1e-4, 3.0  # of a step, in the logarithms
_MEMORY = 0.1  # a key's step of this size counts as much for its power as all the earlier ones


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
    best, radius, powers = Descent(start), _FIRST_RADIUS, np.zeros(start.size)

    def tried(x: Array, known: Linear | None = None) -> tuple[Linear, float]:
        nonlocal best
        found = known or problem.linearise(x)
        if (cost := float(found.residuals @ found.residuals)) < best.cost:
            best = best._replace(x=x, cost=cost)
        tell(best := best._replace(trials=best.trials + 1, failed=best.failed + (not found.whole)))
        return found, cost

    with contextlib.suppress(Stop):
        x, (here, cost), at_cliff = start, tried(start, first), False
        while not is_negligible(gain(problem, x, here), cost):
            if best.trials >= MOST_TRIALS:
                return best
            bounds = problem.low - x, problem.high - x
            step, hoped = _step(here, x - start, powers, bounds, radius)
            if radius < _LEAST_RADIUS or is_negligible(10 * hoped, cost):
                return best._replace(converged=not at_cliff)
            there, new_cost = tried(x + step)
            if here.whole and there.whole:
                powers = _learnt(powers, step, here.slopes, there.slopes)
            length, share = float(np.linalg.norm(step)), (cost - new_cost) / hoped
            if share < 0.25:
                at_cliff = not there.whole  # and not at the floor of the run's own errors
                radius = length / (2 if share > -1 else 4)
            elif share > 0.7:
                radius = min(max(radius, 2 * length), _GREATEST_RADIUS)
            if share > 0:
                x, here, cost = x + step, there, new_cost
        best = best._replace(converged=True)
    return best


def _step(
    here: Linear, moved: Array, powers: Array, bounds: tuple[Array, Array], radius: float
) -> tuple[Array, float]:
    """The least damped step that is no longer than ``radius``, and the gain that it should make.

    The residuals are taken as linear in (factor ** power - 1) / power, which is Box and Cox's map.
    """
    triangle = np.linalg.qr(np.column_stack([here.slopes, here.residuals]), mode="r")
    slopes, residuals, unit = triangle[:, :-1], triangle[:, -1], np.eye(moved.size)
    low, high = (boxcox(np.exp(each.clip(-2 * radius, 2 * radius)), powers) for each in bounds)
    size = np.linalg.norm(residuals) + _VOLTS  # since the solver's tolerance is absolute

    def damped(damping: float) -> tuple[Array, float]:
        matrix = np.vstack([slopes, _ANCHOR * unit, damping * unit]) / size
        wanted = -np.concatenate([residuals, _ANCHOR * moved, 0 * moved]) / size
        mapped = np.linalg.lstsq(matrix, wanted)[0]
        if (mapped < low).any() or (mapped > high).any():
            mapped = lsq_linear(matrix, wanted, (low, high), "bvls").x
        hoped = residuals @ residuals - np.sum((residuals + slopes @ mapped) ** 2)
        return np.log(inv_boxcox(mapped, powers)).clip(*bounds), float(hoped)

    if np.linalg.norm((found := damped(0))[0]) <= radius:
        return found
    weak, strong = _ANCHOR, 2 * math.sqrt(size * np.linalg.norm(slopes) * (1 + 1 / radius))
    found = damped(strong)
    while strong > 1.2 * weak:
        if np.linalg.norm((middle := damped(damping := math.sqrt(weak * strong)))[0]) <= radius:
            strong, found = damping, middle
        else:
            weak = damping
    return found


def _learnt(powers: Array, step: Array, old: Array, new: Array) -> Array:
    """If the residuals are linear in factor ** power, so is the size of that key's slopes."""
    before, after = np.linalg.norm(old, axis=0), np.linalg.norm(new, axis=0)
    growth = np.log((after + _VOLTS) / (before + _VOLTS))
    return ((_MEMORY**2 * powers + step * growth) / (_MEMORY**2 + step**2)).clip(-1, 1)
