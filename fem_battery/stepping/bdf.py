"""Backward differentiation formulas of order 1 to 5, with adaptive step and order.

At order k, a correction d to the predicted state adds gamma_k d / h to its rate, and d / (k + 1)
estimates the error. The history's polynomial also interpolates the output.

This control is written once. It is compiled for a DAE that is, and Python runs it for any other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.vectors import combine, copy
from fem_battery.stepping import history
from fem_battery.stepping.history import GAMMA, MAX_ORDER
from fem_battery.stepping.newton import Newton
from fem_battery.support.arrays import Array
from fem_battery.support.jit import formula, lean_kernel
from fem_battery.support.structs import record, with_methods

SAFETY, WORTH_GROWING = 0.8, 1.3
# By order. Faster growth would stretch the history's rounding errors more than the steps damp them.
MAX_GROWTH = np.array([0.0, 10.0, 10.0, 4.0, 2.5, 2.0])
SMALLEST_STEP = 1e-13  # s
# A backward Euler step this short leaves the concentrations alone, and solves for the rest.
INSTANT = 1e-14  # s

# What ``advance`` did. After a restart, which takes F to be constant in t, it has taken no step.
STEPPED, RESTARTED, ERROR_TOO_LARGE, NEWTON_FAILED = range(4)

VECTORS = MAX_ORDER + 4  # in its memory
_REMEMBERED = "t", "h", "order", "steps", "rejections", "wanted", "equal_steps"
_NEWTONS = "contraction", "iterations", "jacobians"


@record
class StepperState:
    t: float
    h: float
    wanted: float  # the step that the error asks for
    tolerance: float
    order: int  # of the next step
    degree: int  # the order of the last
    equal_steps: int
    failures: int  # since the last step
    steps: int
    rejections: int
    recalled: bool  # the model has yet to be given the Jacobian that was remembered


@with_methods
class BDF(NamedTuple):
    """Call ``start`` first, and again after any jump in F."""

    newton: Newton
    state: StepperState
    differences: Array
    u: Array  # the first of them
    differential: NDArray[np.bool_]
    work: Array

    @classmethod
    def of(cls, dae: Any, u: Array, tolerance: float) -> "BDF":
        differences, state = np.zeros((MAX_ORDER + 3, u.size)), StepperState()
        differences[0] = u
        state.h, state.wanted, state.order, state.tolerance = 1.0, 1.0, 2, tolerance
        work = np.zeros((MAX_ORDER + 1, MAX_ORDER + 1))
        return cls(
            Newton.of(dae, u.size), state, differences, differences[0], dae.differential, work
        )

    def start(self, t: float) -> bool:
        """Solve for the algebraic unknowns at ``t`` and forget the history.

        If that fails, it gives False, and the state and the history are as they were.
        """
        newton, state, differential = self.newton, self.state, self.differential
        u, rate, step = newton.predicted, newton.rate, newton.step
        self._weigh()
        copy(self.u, u)
        rate.fill(0.0)
        if not newton.solve(t, 1 / INSTANT, 60):
            return False
        add_where(differential, 0.0, 1.0, newton.correction, u)
        # That correction holds the rates too, but with the rounding of its early iterations.
        newton.find_step(t, u, rate)
        add_where(differential, 0.0, -1.0, step, u)
        add_where(differential, -1 / INSTANT, 0.0, step, rate)

        # A short probe along the rates gives the other unknowns' slopes, and the curvature.
        probe = max(0.01 / max(newton.norm(rate), 0.01), 1000 * INSTANT)
        combine(1.0, u, probe, rate, newton.trial)
        newton.find_step(t, newton.trial, rate)
        newton.trial.fill(0.0)
        add_where(differential, 1 / (probe * INSTANT), 0.0, step, newton.trial)
        curvature = newton.norm(newton.trial)
        if not curvature < math.inf:
            newton.state.shift = 0.0
            return False
        copy(u, self.u)
        add_where(differential, 0.0, -1 / probe, step, rate)
        # Those unknowns are an instant ahead of the rest, which a double layer's current can show.
        if INSTANT * newton.norm(rate) > 0.01:
            add_where(differential, 0.0, -INSTANT, rate, self.u)
        # Order 2, since it integrates a ramp in the current exactly.
        state.t, state.order, state.equal_steps = t, 2, 0
        state.h = state.wanted = min(min(math.sqrt(2 / (curvature + 1e-30)), 1000 * probe), 10.0)
        self.differences[1:].fill(0.0)
        combine(state.h, rate, 0.0, rate, self.differences[1])
        return True

    def advance(self, stop: float) -> int:
        """Take one step, which ends on ``stop`` or before it."""
        newton, state = self.newton, self.state
        self._weigh()
        while True:
            lands = self._aim(stop)
            t, shift = stop if lands else state.t + state.h, GAMMA[state.order] / state.h
            history.predict(self.differences, state.order, state.h, newton.predicted, newton.rate)
            error = math.inf
            if newton.solve(t, shift, 0) or newton.solve(t, shift, 6):
                error = newton.norm(newton.correction) / (state.order + 1)
            if error <= 1:
                break
            self._retreat(error)
            if state.wanted < max(SMALLEST_STEP, 1e-15 * state.t):
                state.failures = 0
                return ERROR_TOO_LARGE if error < math.inf else NEWTON_FAILED
            # An error left in the algebraic unknowns does not shrink with the step.
            if state.failures == 4 and self.restart():
                return RESTARTED
        history.accept(self.differences, state.order, newton.correction)
        state.t, state.degree, state.failures = t, state.order, 0
        state.steps += 1
        state.equal_steps += 1
        self._plan(error)
        return STEPPED

    def restart(self) -> bool:
        wanted = self.state.wanted
        started = self.start(self.state.t)
        self.state.wanted = min(wanted, self.state.wanted)
        return started

    def interpolate(self, t: float, out: Array) -> None:
        """The state at a time within the last step."""
        state = self.state
        history.interpolate(self.differences, state.degree, (t - state.t) / state.h, out)

    def bend(self, linear: Array, quadratic: Array, amount: float) -> None:
        """Add amount (linear s + quadratic s²/2) to the history, with s the time since now.

        Where F has a corner, this turns the history into the continuation of what follows, and the
        stepper goes on at its order and step instead of starting again.
        """
        if self.state.order < 2:
            self.state.order = 2
            self.differences[2].fill(0.0)
        history.add_parabola(self.differences, self.state.h, linear, quadratic, amount)

    def memory(self) -> tuple[dict[str, Any], list[Array]]:
        """All that decides the next steps, so that a resumed run takes the very same ones."""
        newton = self.newton
        numbers = {name: getattr(self.state, name) for name in _REMEMBERED}
        numbers |= {name: getattr(newton.state, name) for name in _NEWTONS}
        numbers["shift"] = newton.state.shift or None
        return numbers, [self.differences, newton.linearised_at]

    def recall(self, numbers: dict[str, Any], vectors: Array) -> None:
        """The inverse of ``memory``. Call ``wake`` once the model's load is as it was."""
        for state, names in ((self.state, _REMEMBERED), (self.newton.state, _NEWTONS)):
            for name in names:
                setattr(state, name, numbers[name])
        self.differences[:], self.newton.linearised_at[:] = vectors[:-1], vectors[-1]
        self.newton.state.shift = numbers["shift"] or 0.0
        self.state.recalled = bool(numbers["shift"])

    def wake(self) -> None:
        if self.state.recalled:
            self.state.recalled = False
            self.newton.dae.linearise(
                self.state.t, self.newton.linearised_at, self.newton.state.shift
            )

    def _weigh(self) -> None:
        weights = self.newton.weights
        self.newton.dae.weigh(self.u, weights)
        combine(1 / self.state.tolerance, weights, 0.0, weights, weights)

    def _aim(self, stop: float) -> bool:
        """Set the step so that equal steps reach a nearby ``stop``. True if this one does."""
        state = self.state
        remaining, h = stop - state.t, state.wanted
        if remaining < 8 * h:
            h = remaining / max(math.ceil(remaining / h - 0.05), 1)
        if abs(h - state.h) > 1e-11 * h:
            history.rescale(self.differences, state.order, h / state.h, self.work)
            state.h, state.equal_steps = h, 0
        return remaining < 1.5 * h

    def _retreat(self, error: float) -> None:
        state = self.state
        state.rejections += 1
        state.failures += 1
        state.wanted = state.h * min(max(_growth(error, state.order), 0.2), 0.8)
        if state.failures >= 2:
            state.order = max(state.order - 1, 2 if state.failures < 7 else 1)

    def _plan(self, error: float) -> None:
        """Choose the next order and step. Changes cost a Jacobian, so small gains are let go."""
        state, order = self.state, self.state.order
        growth = _growth(error, order)
        if state.equal_steps > order:
            lower = _growth(self.newton.norm(self.differences[order]) / order, order - 1)
            higher = _growth(self.newton.norm(self.differences[order + 2]) / (order + 2), order + 1)
            if (order < MAX_ORDER and higher > max(1.1 * growth, lower)) or order == 1:
                state.order, growth = order + 1, higher
            elif order > 2 and lower > growth:
                state.order, growth = order - 1, lower
        else:
            growth = min(growth, 1.0)
        if growth < 0.9:
            state.wanted = state.h * growth
        elif growth > WORTH_GROWING:
            state.wanted = state.h * min(growth, MAX_GROWTH[state.order])


@formula
def _growth(error: float, order: int) -> float:
    return SAFETY * (error + 1e-30) ** (-1 / (order + 1))


@lean_kernel
def add_where(differential: NDArray, if_so: float, if_not: float, x: Array, out: Array) -> None:
    for i in range(x.size):
        factor = if_so if differential[i] else if_not
        if factor:
            out[i] += factor * x[i]
