"""Solve one implicit step by Newton's method.

The unknown is the correction d to a prediction: F(t, u + d, rate + shift d) = 0. The Jacobian is
kept across steps. The size of each Newton step, which is the error left in d, decides convergence
in the same norm as the time-step control.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fem_battery.numerics.vectors import combine, copy, weighted_square
from fem_battery.stepping.dae import DAE
from fem_battery.stepping.snes import CONVERGED, DIVERGED, ITERATING, Snes
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.ranks import Ranks, ranks_of
from fem_battery.support.structs import record, with_methods

# The iteration stops when the error left is this fraction of what a time step may commit.
ACCURACY = 0.2
# An old Jacobian is renewed once each iteration gains less than this factor.
SLOW_CONTRACTION = 0.15


@record
class NewtonState:
    shift: float  # of the Jacobian that the model holds; zero if that is no use
    contraction: float
    iterations: int
    jacobians: int
    # Of the solve in hand: the iterations so far, the last one's size, and its ``exact``.
    count: int
    size: float
    exact: int


@with_methods
class PlainLoop(NamedTuple):
    """What takes the place of SNES in a compiled loop."""

    size: int = 1

    def iterate(self, newton: Any, t: float, shift: float) -> int:
        while True:
            verdict = newton.take_step(t, shift, newton.correction)
            if verdict != ITERATING:
                return verdict
            combine(1.0, newton.correction, -1.0, newton.step, newton.correction)

    def close(self) -> None:
        pass


@with_methods
class Newton(NamedTuple):
    """The caller writes the error ``weights``, the ``predicted`` state and its ``rate``."""

    dae: DAE
    ranks: Ranks
    loop: PlainLoop | Snes
    state: NewtonState
    weights: Array
    predicted: Array
    rate: Array
    correction: Array
    step: Array
    trial: Array
    trial_rate: Array
    linearised_at: Array

    @classmethod
    def of(cls, dae: Any, size: int) -> "Newton":
        """It can be compiled if the DAE has a ``compiled`` form."""
        weights, predicted, rate, correction, step, *work = np.zeros((8, size))
        compiled = getattr(dae, "compiled", None)
        loop = PlainLoop() if compiled else Snes(correction, step, dae.comm)
        state, ranks = NewtonState(), ranks_of(dae.comm)
        state.contraction = 1.0
        return cls(
            compiled or dae, ranks, loop, state, weights, predicted, rate, correction, step, *work
        )

    def solve(self, t: float, shift: float, exact: int) -> bool:
        """Find ``correction``, and say whether that succeeded.

        With ``exact``, take up to that many iterations, and renew the Jacobian for each.
        """
        state = self.state
        state.exact, state.count, state.size = exact, 0, math.inf
        self.correction.fill(0.0)
        if self.loop.iterate(self, t, shift) != CONVERGED:
            state.shift = 0.0
            return False
        combine(1.0, self.correction, -1.0, self.step, self.correction)
        if state.contraction > SLOW_CONTRACTION and state.count > 1:
            state.shift = 0.0
        return True

    def linearise(self, t: float, u: Array, shift: float) -> None:
        self.dae.linearise(t, u, shift)
        self.state.shift, self.state.contraction = shift, 0.1
        self.state.jacobians += 1
        copy(u, self.linearised_at)

    def find_step(self, t: float, u: Array, rate: Array) -> None:
        """Write in ``step`` what to subtract from u, with the Jacobian that the model holds."""
        self.dae.residual(t, u, rate, self.step)
        self.dae.solve(self.step)
        self.state.iterations += 1

    def norm(self, vector: Array) -> float:
        return math.sqrt(self.ranks.total(weighted_square(self.weights, vector)))

    def take_step(self, t: float, shift: float, correction: Array) -> int:
        """Find a damped ``step`` from this correction, and judge the iteration."""
        state, u, rate = self.state, self.predicted, self.rate
        if state.count:
            _correct(u, rate, shift, correction, self.trial, self.trial_rate)
            u, rate = self.trial, self.trial_rate
        # A Jacobian for another shift would still converge, but would not conserve lithium.
        if shift != state.shift or state.exact:
            self.linearise(t, u, shift)
        self.find_step(t, u, rate)
        state.count += 1
        previous, state.size = state.size, self.norm(self.step)
        if not state.size < math.inf:
            return DIVERGED
        damping = self.dae.damping(u, self.step)
        if damping < 1:
            combine(damping, self.step, 0.0, self.step, self.step)
        if state.exact:
            if state.size < ACCURACY and damping == 1:
                return CONVERGED
            return DIVERGED if state.count >= state.exact else ITERATING
        if state.count == 1:
            # Unmeasured, the Jacobian is assumed to have aged since the last step.
            state.contraction = min(max(1.5 * state.contraction, 0.01), 0.9)
        else:
            state.contraction = state.size / previous
        left = state.size * min(state.contraction / abs(1 - state.contraction + 1e-9), 10.0)
        if left < ACCURACY and damping == 1:
            return CONVERGED
        return DIVERGED if state.count >= 4 or state.contraction > 0.9 else ITERATING


@lean_kernel
def _correct(u: Array, rate: Array, shift: float, d: Array, new_u: Array, new_rate: Array) -> None:
    for i in range(d.size):
        new_u[i] = u[i] + d[i]
        new_rate[i] = rate[i] + shift * d[i]
