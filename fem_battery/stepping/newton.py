"""Solve one implicit step with PETSc's SNES.

The unknown is the correction d to a prediction: F(t, u + d, rate + shift d) = 0. Newton's method
with a Jacobian that is kept across steps is Richardson's iteration on G(d) = J^-1 F, and SNES is
given it in that form. Each iteration then costs one call back into Python, and the size of G, which
is the error left in d, decides convergence in the same norm as the time-step control.
"""

import math

from fem_battery.support.parallel import PETSc

import numpy as np

from fem_battery.stepping.dae import DAE
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel

_CONVERGED = PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE
_DIVERGED = PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT

# The iteration stops when the error left is this fraction of what a time step may commit.
ACCURACY = 0.2
# An old Jacobian is renewed once each iteration gains less than this factor.
SLOW_CONTRACTION = 0.15


class Newton:
    """``weights`` is the caller's array of error weights; it is read at each iteration."""

    def __init__(self, dae: DAE, weights: Array) -> None:
        self.dae, self.weights = dae, weights
        self.correction, self._step = np.zeros_like(weights), np.zeros_like(weights)
        self._u, self._rate = np.zeros_like(weights), np.zeros_like(weights)
        self.shift = math.nan  # of the Jacobian that the model holds; NaN if that is no use
        self.linearised_at = np.zeros_like(weights)
        self.iterations = self.jacobians = 0
        self.contraction = 1.0
        self._raised: BaseException | None = None
        self._parallel = dae.comm.size > 1

        sizes = (weights.size, None)
        self._x = PETSc.Vec().createWithArray(self.correction, size=sizes, comm=dae.comm)
        self._g = PETSc.Vec().createWithArray(self._step, size=sizes, comm=dae.comm)
        self._snes = PETSc.SNES().create(dae.comm)
        self._snes.setOptionsPrefix("fem_battery_")
        self._snes.setType("nrichardson")
        self._snes.getLineSearch().setType("none")
        self._snes.setTolerances(max_it=1000)
        self._snes.setFunction(self._function, self._g)
        self._snes.setConvergenceTest(self._verdict)
        if PETSc.Options("fem_battery_").getAll():  # it costs as much as ten Newton steps
            self._snes.setFromOptions()

    def close(self) -> None:
        """SNES holds our methods, a cycle that Python's collector is slow to find."""
        for handle in (self._snes, self._x, self._g):
            handle.destroy()

    def solve(self, t: float, u: Array, rate: Array, shift: float, *, exact: int = 0) -> bool:
        """Find ``correction``, and say whether that succeeded.

        With ``exact``, take up to that many iterations, and renew the Jacobian for each.
        """
        self._problem = t, u, rate, shift
        self._exact, self._count, self._size = exact, 0, math.inf
        self.correction.fill(0)
        self._x.stateIncrease()  # PETSc caches norms, and cannot see NumPy write
        self._snes.solve(None, self._x)
        if self._raised:
            raised, self._raised = self._raised, None
            raise raised
        if self._reason != _CONVERGED:
            self.shift = math.nan
            return False
        self.correction -= self._step
        if self.contraction > SLOW_CONTRACTION and self._count > 1:
            self.shift = math.nan
        return True

    def linearise(self, t: float, u: Array, shift: float) -> None:
        self.dae.linearise(t, u, shift)
        self.shift, self.contraction = shift, 0.1
        self.linearised_at[:] = u
        self.jacobians += 1

    def step(self, t: float, u: Array, rate: Array) -> Array:
        """One Newton correction, with the Jacobian that the model holds."""
        step = np.empty_like(u)
        self.dae.residual(t, u, rate, step)
        self.dae.solve(step)
        self.iterations += 1
        return -step

    def norm(self, vector: Array) -> float:
        total = _weighted_square(self.weights, vector)
        return math.sqrt(self.dae.comm.allreduce(total) if self._parallel else total)

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, g: PETSc.Vec) -> None:
        try:
            self._reason = self._newton_step(x)
        except BaseException as error:  # PETSc would replace it by an error code
            self._raised, self._reason = error, _DIVERGED
        if self._reason == _DIVERGED:
            self._step.fill(0)  # SNES has its own response to a NaN
        g.stateIncrease()

    def _newton_step(self, x: PETSc.Vec) -> int:
        t, predicted, predicted_rate, shift = self._problem
        dae, u, step = self.dae, self._u, self._step
        if self._count == 0:
            u, rate = predicted, predicted_rate
        else:
            rate = self._rate
            _correct(predicted, predicted_rate, shift, x.array_r, u, rate)
        # A Jacobian for another shift would still converge, but would not conserve lithium.
        if shift != self.shift or self._exact:
            self.linearise(t, u, shift)
        dae.residual(t, u, rate, step)
        dae.solve(step)
        self._count += 1
        self.iterations += 1

        previous, self._size = self._size, self.norm(step)
        if not math.isfinite(self._size):
            return _DIVERGED
        damping = dae.damping(u, step)
        if damping < 1:
            step *= damping
        return self._judge(self._size, previous, damped=damping < 1)

    def _judge(self, size: float, previous: float, *, damped: bool) -> int:
        if self._exact:
            if size < ACCURACY and not damped:
                return _CONVERGED
            return _DIVERGED if self._count >= self._exact else 0
        if self._count == 1:
            # Unmeasured, the Jacobian is assumed to have aged since the last step.
            self.contraction = min(max(1.5 * self.contraction, 0.01), 0.9)
        else:
            self.contraction = size / previous
        left = size * min(self.contraction / abs(1 - self.contraction + 1e-9), 10)
        if left < ACCURACY and not damped:
            return _CONVERGED
        return _DIVERGED if self._count >= 4 or self.contraction > 0.9 else 0

    def _verdict(self, *_: object) -> int:
        return self._reason


@lean_kernel
def _weighted_square(weights: Array, vector: Array) -> float:
    total = 0.0
    for i in range(vector.size):
        total += (weights[i] * vector[i]) ** 2
    return total


@lean_kernel
def _correct(u: Array, rate: Array, shift: float, d: Array, new_u: Array, new_rate: Array) -> None:
    for i in range(d.size):
        new_u[i] = u[i] + d[i]
        new_rate[i] = rate[i] + shift * d[i]
