"""A DAE's small changes about one state: (G + s M) x = b, with G = dF/du and M = dF/d(rate).

A model's own ``solve`` serves Newton's method, so it may stop early, and its Jacobian may leave out
weak slopes. Here each answer is corrected against differences of the residual itself, unless the
model is seen to need no correction.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fem_battery.stepping.bdf import INSTANT
from fem_battery.stepping.dae import Output
from fem_battery.stepping.load import AMPERES
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import SolverError
from fem_battery.support.jit import lean_kernel
from fem_battery.support.ranks import Ranks, ranks_of
from fem_battery.support.structs import with_methods

# F is linear in the rate. Beside so great a rate, the rest of F is lost in rounding.
HUGE = 2.0**300
# The relative size of a central difference, whose error is then about 1e-9.
_NUDGE = 1e-6
_MOST_CORRECTIONS, _REMEMBERED = 25, 5
_SETTLED = 1e-8


@with_methods
class LinearReader(NamedTuple):
    indices: Indices
    weights: Array
    ends: Indices  # of each output's terms
    ranks: Ranks

    def read(self, x: Array, out: Array) -> None:
        _add_up(self.indices, self.weights, self.ends, x, out)
        self.ranks.add_up(out)


@lean_kernel
def _add_up(indices: Indices, weights: Array, ends: Indices, x: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] = 0.0
        for i in range(ends[k], ends[k + 1]):
            out[k] += weights[i] * x[indices[i]]


@dataclass(frozen=True)
class _MeterReader:
    """For outputs that are not linear in the state."""

    system: "Linearised"
    linear: LinearReader
    readings: Indices

    def read(self, x: Array, out: Array) -> None:
        self.linear.read(x, out)
        out += self.system.slope(self._metered, x)

    def _metered(self, u: Array) -> Array:
        model = self.system.model
        values = np.zeros(2 + max(each.reading for each in model.outputs.values()))
        model.meter.read(u, values[:-1])  # the last stays zero, for an output with no reading
        return values[self.readings]


class Linearised:
    """A ``CellModel`` that passes ``current`` in the state ``u``, which is made consistent.

    Solves are corrected to the relative ``tolerance``; with None, they are taken as they come.
    ``left`` is the greatest relative error that any has been seen to keep.
    """

    def __init__(self, model: Any, u: Array, current: float, tolerance: float | None) -> None:
        load = model.load
        load.unit, load.value, load.slope, load.ambient = AMPERES, current, 0.0, 0.0
        self.model, self.u, self.ranks = model, u, ranks_of(model.comm)
        self.tolerance, self.exact, self.left, self.shift = tolerance, True, 0.0, math.nan
        self.weights, self._still = np.empty(u.size), np.zeros(u.size)
        self._checked = False
        self._settle()

    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        self.model.residual(t, u, rate, out)

    def linearise(self, t: float, u: Array, shift: float) -> None:
        """The next solve shows whether the model's own are exact."""
        self.model.linearise(t, u, shift)
        self.shift, self._checked = shift, self.tolerance is None

    def solve(self, rhs: Array) -> None:
        given = None if self.exact and self._checked else rhs.copy()
        self.model.solve(rhs)
        if given is not None:
            rhs[:] = self._corrected(given, rhs)

    def drift(self, output: Output, seconds: float) -> float:
        """About how far an output would move by itself in this time, by backward Euler."""
        self.model.linearise(0.0, self.u, 1 / seconds)
        self.model.residual(0.0, self.u, self._still, step := np.empty(self.u.size))
        self.model.solve(step)
        self.reader([output]).read(step, change := np.zeros(1))
        return -change.item()

    def reader(self, outputs: Sequence[Output]) -> "LinearReader | _MeterReader":
        """Its ``read`` gives the changes in these outputs, for a small change in the state."""
        every = sum(outputs, Output())
        ends = np.cumsum([0, *(np.size(each.indices) for each in outputs)])
        linear = LinearReader(every.indices, every.weights, ends, self.ranks)
        readings = np.array([each.reading for each in outputs])
        return linear if readings.max() < 0 else _MeterReader(self, linear, readings)

    def _settle(self) -> None:
        """Solve for the algebraic unknowns, as the stepper does after a jump in the load."""
        model, u, step = self.model, self.u, np.empty(self.u.size)
        model.weigh(u, self.weights)
        last = math.inf
        for _ in range(60):
            model.linearise(0.0, u, 1 / INSTANT)
            model.residual(0.0, u, self._still, step)
            model.solve(step)
            if not (size := self._norm(step)) < math.inf:
                break
            u -= model.damping(u, step) * np.where(model.differential, 0.0, step)
            if size < _SETTLED or last < size < 1e3 * _SETTLED:  # or else it is down to rounding
                return
            last = size
        raise SolverError("the potentials could not be found in the state that was asked for.")

    def _norm(self, x: Array) -> float:
        weighted = self.weights * x
        return math.sqrt(self.ranks.total(float(weighted @ weighted)))

    def slope(self, function: Callable[[Array], Array], x: Array) -> Array:
        """That of a function of the state, along x."""
        step = _NUDGE / (self._norm(x) or 1.0)
        return (function(self.u + step * x) - function(self.u - step * x)) / (2 * step)

    def _product(self, x: Array) -> Array:
        def residual(u: Array) -> Array:
            self.model.residual(0.0, u, self._still, out := np.empty(u.size))
            return out

        self.model.residual(0.0, self.u, HUGE * x, mass := np.empty(x.size))
        return self.slope(residual, x) + self.shift / HUGE * mass

    def _corrected(self, rhs: Array, x: Array) -> Array:
        """By Anderson's acceleration, which converges even where the missing slopes are strong.

        At a high shift the stored amounts hardly change, so they are weighed on their own too.
        """
        assert self.tolerance is not None
        stored = self.model.differential
        if not 0 < (whole := self._norm(x)) < math.inf:
            return x
        own = 1 / (self._norm(stored * x) or whole)
        weights = self.weights * np.where(stored, own, 1 / whole)
        results, misses, best, least, stalled = list[Array](), list[Array](), x, math.inf, 0
        for count in range(_MOST_CORRECTIONS):
            self.model.solve(step := rhs - self._product(x))
            miss = weights * step
            size = math.sqrt(self.ranks.total(float(miss @ miss)))
            if size < self.tolerance:
                self._checked = True
                return x if self.exact and not count else x + step
            self.exact, stalled = False, 0 if size < 0.8 * least else stalled + 1
            if size < least:
                best, least = x, size
            if stalled == 3 or not size < math.inf:
                break
            results, misses = [*results[-_REMEMBERED:], x + step], [*misses[-_REMEMBERED:], miss]
            x = results[-1]
            if count:
                changes = np.array([miss - each for each in misses[:-1]])
                gram = self.ranks.total(np.vstack([changes @ changes.T, changes @ miss]))
                scale = 1 / np.sqrt(np.diag(gram) + 1e-300)
                shares = np.linalg.lstsq(np.outer(scale, scale) * gram[:-1], scale * gram[-1])[0]
                for share, earlier in zip(scale * shares, results, strict=False):
                    x = x - share * (results[-1] - earlier)
        self.left = max(self.left, least)
        return best
