"""Backward differentiation formulas of order 1 to 5, with adaptive step and order.

The history is one polynomial, held as its backward differences D[j] at the present step size h
(Shampine and Reichelt, SIAM J. Sci. Comput. 18, 1997). With gamma_j = 1 + 1/2 + ... + 1/j, order k
predicts u = sum D[j] and du/dt = sum gamma_j D[j] / h. A correction d to u adds gamma_k d / h to
the rate, and d / (k + 1) estimates the error. The same polynomial interpolates the output.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_battery.stepping.dae import DAE
from fem_battery.stepping.newton import Newton
from fem_battery.support.arrays import Array
from fem_battery.support.errors import SolverError
from fem_battery.support.jit import kernel

MAX_ORDER = 5
GAMMA = tuple(math.fsum(1 / i for i in range(1, j + 1)) for j in range(MAX_ORDER + 1))
SAFETY, WORTH_GROWING = 0.8, 1.3
# By order. Faster growth would stretch the history's rounding errors more than the steps damp them.
MAX_GROWTH = (0.0, 10.0, 10.0, 4.0, 2.5, 2.0)
SMALLEST_STEP = 1e-13  # s
# A backward Euler step this short leaves the concentrations alone, and solves for the rest.
INSTANT = 1e-14  # s

_REMEMBERED = {name: name for name in ("t", "h", "order", "steps", "rejections")}
_REMEMBERED |= {"wanted": "_wanted", "equal_steps": "_equal_steps"}
_NEWTONS = "contraction", "iterations", "jacobians"


class BDF:
    """Steps a DAE from the state ``u``. Call ``start`` first, and again after any jump in F."""

    def __init__(self, dae: DAE, u: Array, tolerance: float) -> None:
        self.dae, self.tolerance = dae, tolerance
        self.differences = np.zeros((MAX_ORDER + 3, u.size))
        self.u = self.differences[0]
        self.u[:] = u
        self.t, self.h, self.order = 0.0, 1.0, 2
        self.degree = 0  # the order of the last step, as ``order`` is that of the next
        self.steps = self.rejections = 0
        self._wanted, self._equal_steps = 1.0, 0
        self._weights, self._predicted, self._rate = np.zeros((3, u.size))
        self._errors = np.zeros(3)
        self.newton = Newton(dae, self._weights)
        # A start takes F to be constant in t. If ``advance`` makes one, this may ``bend`` it again.
        self.after_restart: Callable[[], None] = lambda: None

    def start(self, t: float) -> bool:
        """Solve for the algebraic unknowns at ``t`` and forget the history. False if that fails."""
        newton, differential = self.newton, self.dae.differential
        self._weigh()
        self._rate[:] = 0
        if not newton.solve(t, self.u, self._rate, 1 / INSTANT, exact=60):
            return False
        self.u += np.where(differential, 0, newton.correction)
        # That correction holds the rates too, but with the rounding of its early iterations.
        change = newton.step(t, self.u, self._rate)
        self.u += np.where(differential, 0, change)
        rate = np.where(differential, change / INSTANT, 0)

        # A short probe along the rates gives the other unknowns' slopes, and the curvature.
        probe = 0.01 / max(newton.norm(rate), 0.01)
        change = newton.step(t, self.u + probe * rate, rate) / probe
        curvature = newton.norm(np.where(differential, change / INSTANT, 0))
        if not math.isfinite(curvature):
            return False
        # Order 2, since it integrates a ramp in the current exactly.
        self.t, self.order, self._equal_steps = t, 2, 0
        self.h = self._wanted = min(math.sqrt(2 / (curvature + 1e-30)), 1000 * probe, 10.0)
        self.differences[1:] = 0
        self.differences[1] = self.h * np.where(differential, rate, change)
        return True

    def advance(self, stop: float) -> None:
        """Take one step, which ends on ``stop`` or before it."""
        self._weigh()
        failures = 0
        while True:
            lands = self._aim(stop)
            order, h = self.order, self.h
            t = stop if lands else self.t + h
            _predict(self.differences, order, h, self._predicted, self._rate)
            error = self._correct(t, GAMMA[order] / h) / (order + 1)
            if error <= 1:
                break
            failures += 1
            self._retreat(error, failures)
        _accept(self.differences, order, self.newton.correction, self._weights, self._errors)
        self.t = t
        self.steps += 1
        self._equal_steps += 1
        self._plan(error)

    def interpolate(self, t: float) -> Array:
        """The state at a time within the last step."""
        basis = np.array(backward_basis((t - self.t) / self.h))
        return basis[: self.degree + 1] @ self.differences[: self.degree + 1]

    def bend(self, linear: Array, quadratic: Array, amount: float) -> None:
        """Add amount (linear s + quadratic s²/2) to the history, with s the time since now.

        Where F has a corner, this turns the history into the continuation of what follows, and the
        stepper goes on at its order and step instead of starting again.
        """
        if self.order < 2:
            self.order, self.differences[2] = 2, 0
        _bend(self.differences, self.h, linear, quadratic, amount)

    def memory(self) -> tuple[dict[str, Any], Array]:
        """All that decides the next steps, so that a resumed run takes the very same ones."""
        newton = self.newton
        numbers = {name: getattr(self, attribute) for name, attribute in _REMEMBERED.items()}
        numbers |= {"shift": newton.shift if newton.shift > 0 else None}
        numbers |= {name: getattr(newton, name) for name in _NEWTONS}
        return numbers, np.vstack([self.differences, newton.linearised_at])

    def recall(self, numbers: dict[str, Any], vectors: Array) -> None:
        """The inverse of ``memory``. The model's load must already be as it was."""
        for name, attribute in _REMEMBERED.items():
            setattr(self, attribute, numbers[name])
        self.differences[:] = vectors[:-1]
        if numbers["shift"]:
            self.newton.linearise(self.t, vectors[-1].copy(), numbers["shift"])
        for name in _NEWTONS:
            setattr(self.newton, name, numbers[name])

    def _weigh(self) -> None:
        self.dae.weigh(self.u, self._weights)
        self._weights *= 1 / self.tolerance

    def _aim(self, stop: float) -> bool:
        """Set the step so that equal steps reach a nearby ``stop``. True if this one does."""
        remaining, h = stop - self.t, self._wanted
        if remaining < 8 * h:
            h = remaining / max(math.ceil(remaining / h - 0.05), 1)
        if abs(h - self.h) > 1e-11 * h:
            _rescale(self.differences, self.order, h / self.h)
            self.h, self._equal_steps = h, 0
        return remaining < 1.5 * h

    def _correct(self, t: float, shift: float) -> float:
        """The size of the correction to the prediction; infinite if Newton's method fails."""
        newton, problem = self.newton, (t, self._predicted, self._rate, shift)
        if newton.solve(*problem) or newton.solve(*problem, exact=6):
            return newton.norm(newton.correction)
        return math.inf

    def _retreat(self, error: float, failures: int) -> None:
        self.rejections += 1
        self._wanted = self.h * min(max(SAFETY * error ** (-1 / (self.order + 1)), 0.2), 0.8)
        if failures >= 2:
            self.order = max(self.order - 1, 2 if failures < 7 else 1)
        if failures == 4:
            # An error left in the algebraic unknowns does not shrink with the step.
            self._restart()
        if self._wanted < max(SMALLEST_STEP, 4 * math.ulp(self.t)):
            cause = "the error stayed too large" if error < math.inf else "Newton's method failed"
            raise SolverError(f"{cause} with a time step of {self.h:.1e} s")

    def _restart(self) -> None:
        wanted = self._wanted
        if self.start(self.t):
            self.after_restart()
        self._wanted = min(wanted, self._wanted)

    def _plan(self, error: float) -> None:
        """Choose the next order and step. Changes cost a Jacobian, so small gains are let go."""
        order = self.degree = self.order
        growth = _growth(error, order)
        if self._equal_steps > order:
            errors = self._errors
            if self.dae.comm.size > 1:
                errors = self.dae.comm.allreduce(errors)
            lower = _growth(math.sqrt(errors[0]) / order, order - 1)
            higher = _growth(math.sqrt(errors[2]) / (order + 2), order + 1)
            if (order < MAX_ORDER and higher > max(1.1 * growth, lower)) or order == 1:
                self.order, growth = order + 1, higher
            elif order > 2 and lower > growth:
                self.order, growth = order - 1, lower
        else:
            growth = min(growth, 1)
        if growth < 0.9:
            self._wanted = self.h * growth
        elif growth > WORTH_GROWING:
            self._wanted = self.h * min(growth, MAX_GROWTH[self.order])


def backward_basis(s: Any) -> list:
    """The polynomials that multiply D[0], D[1], ... at ``s`` steps after the present time."""
    basis = [1 + 0 * s]
    for j in range(MAX_ORDER):
        basis.append(basis[-1] * (s + j) / (j + 1))
    return basis


def _growth(error: float, order: int) -> float:
    return SAFETY * (error + 1e-30) ** (-1 / (order + 1))


@kernel
def _predict(differences: Array, order: int, h: float, u: Array, rate: Array) -> None:
    for i in range(u.size):
        u[i], rate[i] = 0.0, 0.0
    for j in range(order, -1, -1):
        factor = GAMMA[j] / h
        for i in range(u.size):
            u[i] += differences[j, i]
            rate[i] += factor * differences[j, i]


@kernel
def _accept(differences: Array, order: int, d: Array, weights: Array, squares: Array) -> None:
    """Move the history on, and measure the differences that give the errors of nearby orders."""
    for i in range(d.size):
        differences[order + 2, i] = d[i] - differences[order + 1, i]
        differences[order + 1, i] = d[i]
    for j in range(order, -1, -1):
        lower, higher = differences[j], differences[j + 1]
        for i in range(d.size):
            lower[i] += higher[i]
    for j in range(3):
        total = 0.0
        for i in range(d.size):
            total += (weights[i] * differences[order + j, i]) ** 2
        squares[j] = total


@kernel
def _rescale(differences: Array, order: int, ratio: float) -> None:
    """The same polynomial's differences, at ``ratio`` times the step."""
    change = np.ones((order + 1, order + 1))  # [point, basis polynomial], then differenced
    for point in range(order + 1):
        for j in range(order):
            change[point, j + 1] = change[point, j] * (j - point * ratio) / (j + 1)
    for level in range(1, order + 1):
        for point in range(order, level - 1, -1):
            for j in range(order + 1):
                change[point, j] = change[point - 1, j] - change[point, j]
    for new in range(1, order + 1):
        row, factor = differences[new], ratio**new
        for i in range(row.size):
            row[i] *= factor
        for old in range(new + 1, order + 1):
            other, factor = differences[old], change[new, old]
            for i in range(row.size):
                row[i] += factor * other[i]


@kernel
def _bend(differences: Array, h: float, linear: Array, quadratic: Array, amount: float) -> None:
    for i in range(linear.size):
        differences[1, i] += amount * h * (linear[i] - quadratic[i] * h / 2)
        differences[2, i] += amount * h * h * quadratic[i]
