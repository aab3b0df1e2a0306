"""The time loop of one protocol step: its jumps, its corners, its time steps and its end.

Like the stepper, it is compiled for a DAE that is, and run by Python for any other.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_battery.numerics.vectors import combine, copy
from fem_battery.stepping import bdf
from fem_battery.stepping.bdf import BDF
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.events import ENDS, NO_END, TIME, Plan
from fem_battery.stepping.history import GAMMA
from fem_battery.stepping.load import VOLTS, Load, load_equation, load_target
from fem_battery.stepping.log import CURRENT, VOLTAGE, Log
from fem_battery.stepping.newton import PlainLoop
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import record, with_methods

# Besides an end, what ``follow`` can return. It is simply called again after the first three.
LOG_FULL, PAUSED, AT_HORIZON, NO_STATE, ERROR_TOO_LARGE, NEWTON_FAILED, STALLED = range(
    len(ENDS), len(ENDS) + 7
)
# A step has stalled when this many time steps in a row move it on by less than a millisecond.
_STALLED = 20_000
# A time step under this share of the time so far, or of a second, is on a vertical fall.
_COLLAPSED = 1e-9
_EXHAUSTED = 1e-4  # of a surface's lithium or vacancies
# The compiled loop pauses, for progress and for signals, after this many unknowns times steps.
WORK = 1_000_000
_REMEMBERED = "piece", "begun", "response_shift", "response_uses"


@record
class MarchState:
    piece: int
    begun: bool  # whether the piece's jump or corner has been taken
    horizon: int  # the piece to stop before
    budget: int  # the time steps until the next pause
    pause_at: float  # or the time to pause after
    last: float  # where the last time step ended, or met an end
    at_jump: bool  # whether it was a jump that met the end
    milestone: float
    slow_steps: int  # since the milestone
    response_shift: float  # zero if there is no response to a ramp
    response_uses: int


@with_methods
class March(NamedTuple):
    stepper: BDF
    log: Log
    load: Load
    load_row: int  # -1 on the ranks that do not own the load's equation
    state: MarchState
    spare: Array  # the state at the end that a time step has met, or else the last sound one
    linear: Array  # the response to a ramp
    quadratic: Array

    @classmethod
    def of(cls, model: CellModel, u: Array, tolerance: float) -> "March":
        stepper, row = BDF.of(model, u, tolerance), model.load_row
        frames = min(WORK // u.size + 1, 128) if isinstance(stepper.newton.loop, PlainLoop) else 1
        state, work = MarchState(), np.zeros((3, u.size))
        state.pause_at = np.inf
        return cls(
            stepper, Log.of(model, frames), model.load, -1 if row is None else row, state, *work
        )

    @property
    def compiled(self) -> bool:
        return isinstance(self.stepper.newton.loop, PlainLoop)

    def open_step(self, plan: Plan, piece: int) -> None:
        state = self.state
        state.piece, state.horizon, state.begun, state.at_jump = (
            piece,
            plan.pieces.size,
            False,
            False,
        )
        # The response may be that to a load in another unit.
        state.response_shift = 0.0
        self.stepper.state.t = state.last = plan.pieces["first"].item(piece)

    def go_on(self, plan: Plan, stride: int = 0) -> int:
        """``follow``, compiled if it can be. It pauses after ``stride`` time steps.

        By default that is one for Python's loop, and a fraction of a second's for the compiled one.
        """
        compiled = self.compiled
        if self.state.budget <= 0:
            self.state.budget = stride or (WORK // self.spare.size + 1 if compiled else 1)
        return _follow(self, plan) if compiled else self.follow(plan)

    def memory(self) -> tuple[dict[str, Any], Array]:
        """The place in the step, and all that decides the next time steps."""
        numbers, vectors = self.stepper.memory()
        position = {name: getattr(self.state, name) for name in _REMEMBERED} | {"stepper": numbers}
        return position, np.vstack([vectors, self.linear, self.quadratic])

    def recall(self, position: dict[str, Any], vectors: Array) -> None:
        """The inverse of ``memory``. Without the last two vectors, they are found again."""
        self.stepper.recall(position["stepper"], vectors[: bdf.VECTORS])
        for name in _REMEMBERED:
            setattr(self.state, name, position[name])
        self.state.last, self.spare[:] = self.stepper.state.t, self.stepper.u
        if len(vectors) > bdf.VECTORS:
            self.linear[:], self.quadratic[:] = vectors[bdf.VECTORS :]
        else:
            self.state.response_shift = 0.0

    def close_step(self) -> None:
        """Go back to where the last time step met an end."""
        if self.state.last < self.stepper.state.t:
            self.stepper.state.t, self.stepper.u[:] = self.state.last, self.spare

    def exhausted(self, model: CellModel) -> tuple[str, str] | None:
        """After a failure, the electrode that is "empty" or "full" if that was the cause.

        The state is then put back some microseconds, to where rounding had not yet taken over the
        surfaces, so that the next step can start from it.
        """
        load, t = self.load, self.stepper.state.t
        current = self.measure().item(CURRENT) if load.unit == VOLTS else load_target(load, t)
        for electrode, giving in (("negative", current > 0), ("positive", current < 0)):
            surfaces = [
                self.stepper.u[each.indices]
                for name, each in model.watched.items()
                if name.lower().startswith(electrode) and name.endswith("surface stoichiometry")
            ]
            left = max([0, *((each if giving else 1 - each).max(initial=0) for each in surfaces)])
            if surfaces and current and self.log.ranks.greatest(left) < _EXHAUSTED:
                self.stepper.u[:] = self.spare
                return electrode, "empty" if giving else "full"
        return None

    def measure(self) -> Array:
        """The outputs of the present state."""
        self.log.observe(self.stepper.differences, 0)
        return self.log.polynomials[self.log.state.spans, 0]

    def follow(self, plan: Plan) -> int:
        """Go on until the step ends or fails, or Python is needed."""
        state, clock = self.state, self.stepper.state
        while state.piece < plan.pieces.size:
            if state.piece == state.horizon and not state.begun:
                return AT_HORIZON
            last, turn, jumps = _set_load(plan, state.piece, self.load)
            self.stepper.wake()
            if not state.begun:
                if self.log.is_full():
                    return LOG_FULL
                state.begun, state.milestone, state.slow_steps = True, clock.t, 0
                outcome = self._jump(plan) if jumps else NO_END
                if outcome:
                    state.at_jump = True
                    return outcome
                self._bend(turn)
            while clock.t < last:
                if self.log.is_full():
                    return LOG_FULL
                outcome = self._time_step(plan, last)
                if outcome:
                    return outcome
            state.piece += 1
            state.begun = False
        return TIME

    def _time_step(self, plan: Plan, stop: float) -> int:
        stepper, state, clock, log = self.stepper, self.state, self.stepper.state, self.log
        first = clock.t
        while True:
            outcome = stepper.advance(stop)
            if outcome != bdf.RESTARTED:
                break
            self._bend(self.load.slope)
        if outcome != bdf.STEPPED:
            return NEWTON_FAILED if outcome == bdf.NEWTON_FAILED else ERROR_TOO_LARGE
        log.observe(stepper.differences, clock.degree)
        end, last = plan.first_end(
            self.load, log.polynomials[log.state.spans], first, clock.t, clock.h
        )
        state.last = last
        if end:
            stepper.interpolate(last, self.spare)
        log.keep(first, last, clock.t, clock.h, self.spare if end else stepper.u)
        if end:
            return end
        if clock.h > _COLLAPSED * max(clock.t, 1.0):
            copy(stepper.u, self.spare)
        state.budget -= 1
        state.slow_steps += 1
        if clock.t > state.milestone + 1e-3:
            state.milestone, state.slow_steps = clock.t, 0
        if state.slow_steps > _STALLED:
            return STALLED
        return PAUSED if state.budget <= 0 or clock.t >= state.pause_at else NO_END

    def _jump(self, plan: Plan) -> int:
        """Find the state just after a jump in the load, unless the jump itself ends the step.

        If Newton's method cannot get there at once, the load is approached from its present value.
        A load that the cell cannot bear then shows itself by passing a cut-off on the way.
        """
        stepper, load, log = self.stepper, self.load, self.log
        t, target, outputs = load.start, load.value, log.polynomials[log.state.spans, 0]
        copy(stepper.u, self.spare)
        log.observe(stepper.differences, 0)
        present = target + load_equation(load, t, outputs[CURRENT], outputs[VOLTAGE])
        done, stride, end = 0.0, 1.0, NO_END
        while done < 1 and not end:
            trial = min(done + stride, 1.0)
            load.value = target + (1 - trial) * (present - target)
            if not stepper.start(t):
                stride /= 4
                end = NO_STATE if stride < 1e-6 else NO_END
                continue
            done, stride = trial, 2 * stride
            log.observe(stepper.differences, 0)
            current, voltage = outputs[CURRENT], outputs[VOLTAGE]
            if done == 1:
                plan.orient(current, voltage)
            if done == 1 or (load.unit != VOLTS and load.value * target > 0):
                end = plan.reached(load, t, current, voltage, stepper.state.tolerance, 0.0)
        load.value = target
        if end:
            copy(self.spare, stepper.u)
        else:
            log.keep(t, t, t, 1.0, stepper.u)
        return end

    def _bend(self, turn: float) -> None:
        """Tell the stepper that the load's slope has changed by this much.

        The state answers a unit ramp in the load with A s + B s²/2, where A and B match the model's
        transfer function G = A + B/shift, and its slope, at the stepper's own time scale. That is
        exact for the charge and for every conserved amount, however old the Jacobian, so a pair is
        kept for as long as it predicts well.
        """
        if turn == 0:
            return
        stepper, state = self.stepper, self.state
        shift = GAMMA[stepper.state.order] / stepper.state.h
        state.response_uses += 1
        if (
            not 0.4 * state.response_shift < shift < 2.5 * state.response_shift
            or state.response_uses >= 16
        ):
            self._respond_to_ramp(shift)
            state.response_shift, state.response_uses = shift, 0
        stepper.bend(self.linear, self.quadratic, turn)

    def _respond_to_ramp(self, shift: float) -> None:
        newton, t, u = self.stepper.newton, self.stepper.state.t, self.stepper.u
        gain, lag, resting, rate = self.linear, self.quadratic, newton.trial, newton.trial_rate
        if newton.state.shift != shift:
            newton.linearise(t, u, shift)
        gain.fill(0.0)
        newton.dae.residual(t, u, gain, resting)
        if self.load_row >= 0:
            gain[self.load_row] = 1.0
        newton.dae.solve(gain)
        combine(shift, gain, 0.0, gain, rate)
        newton.dae.residual(t, u, rate, lag)
        combine(1.0, lag, -1.0, resting, lag)
        newton.dae.solve(lag)
        combine(1.0, gain, -1.0, lag, gain)
        combine(shift, lag, 0.0, lag, lag)


_follow = lean_kernel(March.follow)


@lean_kernel
def _set_load(plan: Plan, number: int, load: Load) -> tuple[float, float, bool]:
    piece = plan.pieces[number]
    load.unit, load.start, load.value, load.slope = plan.unit, piece.first, piece.value, piece.slope
    return piece.last, piece.turn, piece.jumps
