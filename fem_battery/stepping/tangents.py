"""Take the state's derivatives in some parameters through the time steps of a ``March``.

For a parameter p, s = p du/dp obeys the linear equation G = dF/du s + dF/d(rate) ds/dt + p dF/dp
= 0. No model has code for G. With F_d the model whose parameter is (1 + d) p,

    G = (F_d(t, u + d s, rate + d ds/dt) - F(t, u, rate)) / d.

Once a time step has converged, the same formula advances each s, and the factors of that step's
Jacobian solve for it, which is known as a staggered corrector. Starts and corners are
differentiated likewise. Time is the protocol step's own.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.vectors import combine, copy
from fem_battery.stepping import history
from fem_battery.stepping.bdf import INSTANT, add_where
from fem_battery.stepping.compiled import CompiledFollower
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.events import UPPER_CUT_OFF
from fem_battery.stepping.history import GAMMA, MAX_ORDER
from fem_battery.stepping.load import Load
from fem_battery.stepping.march import RESPONDED, STARTED, STEPPED, March
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.pointers import Packed
from fem_battery.support.structs import record, with_methods

# The iteration stops when the error left in s, relative to s, is this multiple of the tolerance.
ACCURACY = 0.2
_TIGHTEST = 1e-5  # but it is never asked to be less than this
# What the difference leaves in s, relative to the state. Near a full surface it can be more, so
# each iteration allows twice as much as the last.
_ROUNDING = 1e-7
# The greatest relative change in the state for a difference; and that near a corner of a law.
_LINEAR, _SHORT = 1e-4, 1e-9
_NEAR = 10.0  # a Jacobian from within so many tolerances of the state is as good as new
_ITERATIONS, _SLOW = 14, 0.2


class NudgedDAE(NamedTuple):
    dae: Any
    load: Load


class Scratch(NamedTuple):
    residual: Array  # F in the state that is in hand
    u: Array  # that state, unless it is the stepper's
    rate: Array
    s: Array
    s_rate: Array
    correction: Array
    step: Array
    nudged: Array
    nudged_rate: Array
    unmoved: Array


@record
class TangentState:
    t: float  # as of the histories
    h: float
    degree: int
    contraction: float
    renewed: bool  # whether the Jacobian is that of this time step's converged state
    voltage_rate: float  # where the last time step ended, or met an end
    solves: int


@with_methods
class Tangents(NamedTuple):
    """A ``March``'s follower. The log's last columns get each s of the voltage, and then dV/dt."""

    nudged: Sequence[NudgedDAE]  # first, since the search for a tuple's type starts again there
    march: March
    nudges: Array  # each d
    load_factors: Array  # [parameter, what is held]: the nudged load over the run's
    lost: NDArray[np.bool_]  # for which no s was found
    differences: Array  # [parameter, difference, unknown]
    responses: Array  # [parameter, linear and quadratic, unknown]: the derivatives of the March's
    voltage: int  # among the unknowns; -1 on the ranks that do not report it
    readings: Array  # [difference, column]
    renews: bool  # whether a Jacobian is cheaper than the iterations that it saves
    scratch: Scratch
    state: TangentState

    @classmethod
    def of(
        cls, march: March, models: Sequence[CellModel], nudges: Array, s: Array, voltage: int
    ) -> "Tangents":
        count, size = s.shape
        differences, state = np.zeros((count, MAX_ORDER + 2, size)), TangentState()
        differences[:, 0], state.t, state.h = s, march.stepper.state.t, 1.0
        state.contraction = 1.0
        nudged = [NudgedDAE(getattr(e, "compiled", None) or e, e.load) for e in models]
        return cls(
            Packed(nudged) if march.compiled else nudged,
            march,
            nudges,
            np.ones((count, UPPER_CUT_OFF + 1)),
            np.zeros(count, bool),
            differences,
            np.zeros((count, 2, size)),
            voltage,
            np.zeros((MAX_ORDER + 1, count + 1)),
            march.compiled,
            Scratch(*np.zeros((len(Scratch._fields), size))),
            state,
        )

    def followed(self) -> March:
        """The same march, which now takes these along."""
        march = self.march
        return march._replace(follower=CompiledFollower.of(self) if march.compiled else self)

    def follow(self, event: int, amount: float) -> None:
        if event == RESPONDED:
            self._respond_to_ramp(amount)
            return
        clock, state = self.march.stepper.state, self.state
        if event == STEPPED:
            self._step()
        elif event == STARTED:
            self.go_back(clock.t)
            self._start()
        else:
            for k in range(self.nudges.size):
                linear, quadratic = self.responses[k, 0], self.responses[k, 1]
                history.add_parabola(self.differences[k], clock.h, linear, quadratic, amount)
        state.t, state.h = clock.t, clock.h
        state.degree = clock.degree if event == STEPPED else clock.order
        self._observe(self.march.state.last if event == STEPPED else clock.t)

    def go_back(self, t: float) -> None:
        """To a time within the last step, from which there must be a new start."""
        state, s = self.state, self.scratch.s
        for k in range(self.nudges.size if t < state.t else 0):
            history.interpolate(self.differences[k], state.degree, (t - state.t) / state.h, s)
            copy(s, self.differences[k, 0])
        state.t = t

    def _step(self) -> None:
        stepper, state, work = self.march.stepper, self.state, self.scratch
        newton, clock, order = stepper.newton, stepper.state, stepper.state.degree
        shift = GAMMA[order] / clock.h
        combine(1.0, newton.rate, shift, newton.correction, work.rate)
        newton.dae.residual(clock.t, stepper.u, work.rate, work.residual)
        combine(1.0, stepper.u, -1.0, newton.linearised_at, work.step)
        state.renewed = self.renews and newton.norm(work.step) > _NEAR
        if state.renewed:
            newton.linearise(clock.t, stepper.u, shift)
        # Unmeasured, the iteration is assumed to have slowed since the last step.
        state.contraction = min(max(2 * state.contraction, 1e-3), 1.0) if self.renews else 1.0
        for k in range(self.nudges.size):
            if self.lost[k]:
                continue
            differences = self.differences[k]
            if clock.h != state.h:
                history.rescale(differences, order, clock.h / state.h, stepper.work)
            history.predict(differences, order, clock.h, work.s, work.s_rate)
            self.lost[k] = not self._correct(k, shift)
            history.move_on(differences, order, work.correction)

    def _correct(self, k: int, shift: float) -> bool:
        """One parameter's measure of how fast the iteration converges serves for the others."""
        stepper, state, work = self.march.stepper, self.state, self.scratch
        newton, tolerance = stepper.newton, stepper.state.tolerance
        relative, noise = max(ACCURACY * tolerance, _TIGHTEST), _ROUNDING / tolerance
        scale, size, reach = newton.norm(work.s), math.inf, _LINEAR
        work.correction.fill(0.0)
        for count in range(_ITERATIONS):
            self._equation(k, stepper.u, work.s, scale / reach, work.step)
            previous, size = size, self._solve(work.step)
            if not size < math.inf:
                return False
            if previous < math.inf:
                state.contraction = size / previous
            ratio = min(state.contraction, 0.5)
            if size < noise * 2**count or size * ratio / (1 - ratio) < relative * max(scale, size):
                combine(1.0, work.correction, -1.0, work.step, work.correction)
                return True
            _take(work.step, shift, work.s, work.s_rate, work.correction)
            if previous < math.inf and ratio > _SLOW and reach > _SHORT:
                if state.renewed:  # so the difference has passed a corner of some law
                    reach = _SHORT
                else:
                    newton.linearise(stepper.state.t, stepper.u, shift)
                _take(work.correction, shift, work.s, work.s_rate, work.correction)  # undo it
                state.contraction, state.renewed, size = 1.0, True, math.inf
        return False

    def _start(self) -> None:
        """As ``BDF.start`` does, whose Jacobian the model still holds."""
        stepper, work = self.march.stepper, self.scratch
        newton, t, h = stepper.newton, stepper.state.t, stepper.state.h
        combine(1 / h, stepper.differences[1], 0.0, stepper.differences[1], work.rate)
        newton.dae.residual(t, stepper.u, work.rate, work.residual)
        for k in range(self.nudges.size):
            self.lost[k] = self.lost[k] or not self._make_consistent(k)
        probe = 0.01 * h
        combine(1.0, stepper.u, probe, work.rate, work.u)
        newton.dae.residual(t, work.u, work.rate, work.residual)
        for k in range(self.nudges.size):
            if self.lost[k]:
                continue
            s, slope = self.differences[k, 0], self.differences[k, 1]
            copy(slope, work.s_rate)
            combine(1.0, s, probe, slope, work.s)
            self._equation(k, work.u, work.s, newton.norm(s) / _LINEAR, work.step)
            self.lost[k] = not self._solve(work.step) < math.inf
            add_where(stepper.differential, 0.0, -1 / probe, work.step, slope)
            combine(h, slope, 0.0, slope, slope)
            self.differences[k, 2:].fill(0.0)

    def _make_consistent(self, k: int) -> bool:
        """Find the algebraic part of s, and leave the other part's rate in the next difference."""
        stepper, work, s = self.march.stepper, self.scratch, self.differences[k, 0]
        work.s_rate.fill(0.0)
        for count in range(_ITERATIONS):
            scale = stepper.newton.norm(s)
            self._equation(k, stepper.u, s, scale / _LINEAR, work.step)
            size = self._solve(work.step)
            if not size < math.inf:
                return False
            add_where(stepper.differential, 0.0, -1.0, work.step, s)
            add_where(stepper.differential, -1 / INSTANT, 0.0, work.step, work.s_rate)
            if count and size < 1e-4 * scale + _ROUNDING * 2**count / stepper.state.tolerance:
                copy(work.s_rate, self.differences[k, 1])
                return True
        return False

    def _respond_to_ramp(self, shift: float) -> None:
        """Differentiate the March's gain and lag, which with M = dF/d(rate) and K = dF/du obey

        (K + shift M) gain = e and (K + shift M) lag = shift M gain. The derivatives of K and M
        along a vector are differences of G.
        """
        march, work, newton = self.march, self.scratch, self.march.stepper.newton
        t, u, tolerance = march.stepper.state.t, march.stepper.u, march.stepper.state.tolerance
        gain = work.correction
        combine(1.0, march.linear, 1 / shift, march.quadratic, gain)
        small = _LINEAR / (tolerance * newton.norm(gain))
        for stage in range(3):  # at the state itself, along the gain, and along the lag
            along = gain if stage < 2 else march.quadratic
            combine(1.0, u, (0.0, small, -small / shift)[stage], along, work.u)
            along = gain if stage < 2 else march.linear
            combine(small * shift if stage else 0.0, along, 0.0, along, work.rate)
            newton.dae.residual(t, work.u, work.rate, work.residual)
            for k in range(self.nudges.size):
                if not self.lost[k]:
                    self._respond(k, stage, small, shift)

    def _respond(self, k: int, stage: int, small: float, shift: float) -> None:
        march, work, s = self.march, self.scratch, self.differences[k, 0]
        linear, quadratic, step = self.responses[k, 0], self.responses[k, 1], work.step
        work.s_rate.fill(0.0)
        if stage == 2:
            combine(small * shift, linear, 0.0, linear, work.s_rate)
        length = march.stepper.newton.norm(s) / _LINEAR
        self._equation(k, work.u, s, length, step if stage else quadratic)
        if stage == 0:
            return
        combine(1 / small, step, -1 / small, quadratic, step)
        self.lost[k] = not self._solve(step) < math.inf
        if stage == 1:
            combine(-1.0, step, 0.0, step, linear)
            return
        # A load that is given as a C-rate turns by more in a cell of more capacity.
        more = (self.load_factors[k, 0] - 1) / self.nudges[k]
        combine(1.0, linear, -1.0, step, linear)
        combine(1.0, linear, more, march.linear, linear)
        combine(shift, step, more, march.quadratic, quadratic)

    def _equation(self, k: int, u: Array, s: Array, length: float, out: Array) -> None:
        """Write G, for the scratch's rates and residual.

        ``length`` is the norm of s, over the relative change in the state that is allowed. Where
        even d s would be more, as on a steep fall, the state and the parameter are moved apart.
        """
        march, work, nudged, d = self.march, self.scratch, self.nudged[k], self.nudges[k]
        t, most = march.stepper.state.t, 1 / (length * march.stepper.state.tolerance + 1e-30)
        _scale_load(march.load, self.load_factors[k, march.state.held], nudged.load)
        reach = d if abs(d) < most else most
        combine(1.0, u, reach, s, work.nudged)
        combine(1.0, work.rate, reach, work.s_rate, work.nudged_rate)
        nudged.dae.residual(t, work.nudged, work.nudged_rate, out)
        if reach != d:
            nudged.dae.residual(t, u, work.rate, work.unmoved)
            combine(d / reach, out, 1 - d / reach, work.unmoved, out)
        _difference(out, work.residual, 1 / d)

    def _solve(self, rhs: Array) -> float:
        """It gives the solution's norm."""
        newton = self.march.stepper.newton
        newton.dae.solve(rhs)
        self.state.solves += 1
        return newton.norm(rhs)

    def _observe(self, last: float) -> None:
        stepper, log, state = self.march.stepper, self.march.log, self.state
        given = self.differences, stepper.differences, self.voltage, state.degree, state.h
        _read(*given, self.lost, self.readings)
        log.ranks.add_up(self.readings)
        _append(self.readings, log.polynomials[log.state.spans])
        steps = (last - state.t) / state.h
        state.voltage_rate = history.value_of(self.readings, self.nudges.size, steps)


@lean_kernel
def _take(step: Array, shift: float, s: Array, rate: Array, correction: Array) -> None:
    for i in range(step.size):
        s[i] -= step[i]
        rate[i] -= shift * step[i]
        correction[i] -= step[i]


@lean_kernel
def _difference(nudged: Array, ours: Array, factor: float) -> None:
    """It subtracts first, so that a key with no effect leaves no rounding."""
    for i in range(nudged.size):
        nudged[i] = (nudged[i] - ours[i]) * factor


@lean_kernel
def _scale_load(load: Load, factor: float, out: Load) -> None:
    out.unit, out.value, out.slope = load.unit, factor * load.value, factor * load.slope
    out.start, out.ambient = load.start, load.ambient


@lean_kernel
def _read(
    tangents: Array, state: Array, unknown: int, degree: int, h: float, lost: NDArray, out: Array
) -> None:
    """One unknown's differences in each tangent, and then those of its rate in the state."""
    out.fill(0.0)
    for j in range(degree + 1 if unknown >= 0 else 0):
        for k in range(lost.size):
            out[j, k] = math.nan if lost[k] else tangents[k, j, unknown]
        for m in range(1, degree + 1 - j):
            out[j, lost.size] += state[j + m, unknown] / (m * h)


@lean_kernel
def _append(columns: Array, out: Array) -> None:
    first = out.shape[1] - columns.shape[1]
    for j in range(len(columns)):
        for k in range(columns.shape[1]):
            out[j, first + k] = columns[j, k]
