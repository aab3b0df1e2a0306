"""The time loop of one protocol step: its jumps, its corners, its time steps and its end.

Like the stepper, it is compiled for a DAE that is, and run by Python for any other.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_battery.numerics.vectors import combine, copy
from fem_battery.results.columns import SEI_THICKNESS
from fem_battery.stepping import bdf
from fem_battery.stepping.bdf import BDF
from fem_battery.stepping.compiled import CompiledFollower
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.events import (
    FIRST_LIMIT,
    LOWER_CUT_OFF,
    NO_END,
    RELEASED,
    TIME,
    UPPER_CUT_OFF,
    Plan,
    orient,
)
from fem_battery.stepping.history import GAMMA
from fem_battery.stepping.load import ANODE_VOLTS, OHMS, VOLTS, Load, load_equation, load_target
from fem_battery.stepping.log import CURRENT, VOLTAGE, Log
from fem_battery.stepping.newton import PlainLoop
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import record, with_methods

# Besides an end, what ``go_on`` can return. It is simply called again after the first four.
LOG_FULL, PAUSED, AT_HORIZON, SWITCHING = UNFINISHED = range(RELEASED + 1, RELEASED + 5)
NO_STATE, ERROR_TOO_LARGE, NEWTON_FAILED, STALLED = FAILED = range(SWITCHING + 1, SWITCHING + 5)
# What a follower is told of: a new start, a time step, a new response to a ramp, and a corner.
STARTED, STEPPED, RESPONDED, BENT = range(4)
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
    jumping: bool  # whether the load has changed, and the state has yet to follow
    held: int  # the cut-off that has taken the place of the demand, if one has
    switch: int  # what was met that begins or ends such a hold
    switched_at: float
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
    load: Load  # the model's
    demand: Load  # the protocol's, which is the same unless a cut-off is held
    load_row: int  # -1 on the ranks that do not own the load's equation
    state: MarchState
    spare: Array  # the state at the end that a time step has met, or else the last sound one
    linear: Array  # the response to a ramp
    quadratic: Array
    follower: Any  # it has ``follow(event, amount)``

    @classmethod
    def of(cls, model: CellModel, u: Array, tolerance: float, extra: int = 0) -> "March":
        """The log has so many ``extra`` columns, for a follower to fill."""
        stepper, row = BDF.of(model, u, tolerance), model.load_row
        frames = min(WORK // u.size + 1, 128) if isinstance(stepper.newton.loop, PlainLoop) else 1
        # Apart, since a run's final state stays in ``spare`` and should keep nothing else alive.
        spare, linear, quadratic = (np.zeros(u.size) for _ in range(3))
        state = MarchState()
        state.pause_at = np.inf
        loads = model.load, Load(), -1 if row is None else row
        log = Log.of(model, frames, extra)
        return cls(stepper, log, *loads, state, spare, linear, quadratic, CompiledFollower.idle())

    @property
    def compiled(self) -> bool:
        return isinstance(self.stepper.newton.loop, PlainLoop)

    def open_step(self, plan: Plan) -> None:
        state = self.state
        state.piece, state.horizon, state.switch = plan.opening, -1, NO_END
        state.begun = state.jumping = state.at_jump = False
        # The response may be that to a load in another unit.
        state.response_shift, state.switched_at = 0.0, -1.0
        self.stepper.state.t = state.last = plan.start_of(plan.opening)

    def go_on(self, plan: Plan, stride: int = 0) -> int:
        """``follow``, compiled if it can be. It pauses after ``stride`` time steps.

        By default that is one for Python's loop, and a fraction of a second's for the compiled one.
        """
        compiled = self.compiled
        if self.state.budget <= 0:
            self.state.budget = stride or (WORK // self.spare.size + 1 if compiled else 1)
        if self.state.switch:
            self._switch()
        outcome = _follow(self, plan) if compiled else self.follow(plan)
        if plan.holds and outcome in (LOWER_CUT_OFF, UPPER_CUT_OFF, RELEASED):
            self.state.switch = outcome  # once the recorder has had the last time step
            return SWITCHING
        return outcome

    def memory(self) -> tuple[dict[str, Any], Array]:
        """The place in the step, and all that decides the next time steps."""
        numbers, vectors = self.stepper.memory()
        position = {name: getattr(self.state, name) for name in _REMEMBERED} | {"stepper": numbers}
        return position, np.vstack([*vectors, self.linear, self.quadratic])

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
        measured = load.unit in (VOLTS, ANODE_VOLTS)
        current = self.measure().item(CURRENT) if measured else load_target(load, t)
        for electrode, giving in (("negative", current > 0), ("positive", current < 0)):
            if current and self._has_no_more(model, electrode, giving):
                self.stepper.u[:] = self.spare
                return electrode, "empty" if giving else "full"
        return None

    def drained(self, model: CellModel) -> str | None:
        """After a failure, the end that is met if a growing SEI has emptied its electrode."""
        for electrode in ("negative", "positive"):
            filmed = f"{electrode.capitalize()} {SEI_THICKNESS}" in model.outputs
            if filmed and self._has_no_more(model, electrode, giving=True):
                return f"{electrode} lithium used up"
        return None

    def _has_no_more(self, model: CellModel, electrode: str, giving: bool) -> bool:
        surfaces = [
            self.stepper.u[each.indices]
            for name, each in model.watched.items()
            if name.lower().startswith(electrode) and name.endswith("surface stoichiometry")
        ]
        left = max([0, *((each if giving else 1 - each).max(initial=0) for each in surfaces)])
        return bool(surfaces) and self.log.ranks.greatest(left) < _EXHAUSTED

    def measure(self) -> Array:
        """The outputs of the present state."""
        self.log.observe(self.stepper.differences, 0)
        return self.log.polynomials[self.log.state.spans, 0]

    def latest(self) -> Array:
        """The same just after a time step, whose polynomial has them unless it was collected."""
        count = self.log.state.spans
        return self.log.polynomials[count - 1, 0] if count else self.measure()

    def voltage_at_rest(self) -> float:
        """Bring the state to zero current, before there is anything to log. NaN if that fails."""
        log, plan, outcome = self.log.state, Plan.instant_rest(), PAUSED
        next_frame = log.next_frame
        self.open_step(plan)
        while outcome in UNFINISHED:
            outcome = self.go_on(plan)
            log.spans, log.frames, log.next_frame = 0, 0, next_frame
        return self.measure().item(VOLTAGE) if outcome == TIME else np.nan

    def follow(self, plan: Plan) -> int:
        """Go on until the step ends or fails, or Python is needed."""
        state, clock = self.state, self.stepper.state
        while state.begun or clock.t < plan.end:
            if state.piece == state.horizon and not state.begun:
                return AT_HORIZON
            last, turn, jumps = plan.describe(state.piece, self.demand)
            if jumps and not state.begun:
                state.held, state.switched_at = NO_END, -1.0
            _apply(self.demand, state.held, plan.low, plan.high, self.load)
            self.stepper.wake()
            if not state.begun:
                if self.log.is_full():
                    return LOG_FULL
                state.begun, state.milestone, state.slow_steps = True, clock.t, 0
                state.jumping = jumps
                if not jumps and not state.held:
                    self._bend(turn)
            while state.jumping or clock.t < last:
                if self.log.is_full():
                    return LOG_FULL
                outcome = self._jump(plan) if state.jumping else self._time_step(plan, last)
                if outcome:
                    return outcome
            state.piece += 1
            state.begun = False
        return TIME

    def _switch(self) -> None:
        """Begin or end a hold at a cut-off, from where the need for that was met."""
        state = self.state
        self.close_step()
        state.held, state.switch = NO_END if state.switch == RELEASED else state.switch, NO_END
        state.jumping, state.switched_at = True, self.stepper.state.t

    def _time_step(self, plan: Plan, stop: float) -> int:
        stepper, state, clock, log = self.stepper, self.state, self.stepper.state, self.log
        first = clock.t
        while True:
            outcome = stepper.advance(stop)
            if outcome != bdf.RESTARTED:
                break
            self.follower.follow(STARTED, 0.0)
            self._bend(self.load.slope)
        if outcome != bdf.STEPPED:
            return NEWTON_FAILED if outcome == bdf.NEWTON_FAILED else ERROR_TOO_LARGE
        log.observe(stepper.differences, clock.degree)
        end, last = self._first_end(plan, first)
        state.last = last
        self.follower.follow(STEPPED, 0.0)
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

    def _first_end(self, plan: Plan, first: float) -> tuple[int, float]:
        """What the time step from ``first`` has met, if anything, and when."""
        state, clock = self.state, self.stepper.state
        outputs = self.log.polynomials[self.log.state.spans]
        end, last = plan.first_end(self.demand, state.held, outputs, first, clock.t, clock.h)
        if NO_END < end < FIRST_LIMIT and first == state.switched_at:
            # Just after a switch both sides are right to rounding, and might take turns for ever.
            last = max(last, first + 0.1 * (clock.t - first))
        return end, last

    def _jump(self, plan: Plan) -> int:
        """Find the state just after a jump in the load, unless the jump itself ends the step.

        If Newton's method cannot get there at once, the load is approached from its present value.
        A load that the cell cannot bear then shows itself by passing a cut-off on the way.
        """
        stepper, load, log, state = self.stepper, self.load, self.log, self.state
        t, target, outputs = stepper.state.t, load.value, log.polynomials[log.state.spans]
        copy(stepper.u, self.spare)
        log.observe(stepper.differences, 0)
        current, voltage = outputs[0, CURRENT], outputs[0, VOLTAGE]
        present = target + load_equation(load, t, current, voltage, outputs[0, plan.anode])
        of_potential = load.unit in (VOLTS, ANODE_VOLTS)
        done, stride, end = 0.0, 1.0, NO_END
        while done < 1 and not end:
            trial = min(done + stride, 1.0)
            load.value = target + (1 - trial) * (present - target)
            if load.unit == OHMS:  # by its conductance, which is zero at rest
                load.value = target / (trial + (1 - trial) * max(target * current / voltage, 0.0))
            if not stepper.start(t):
                stride /= 4
                end = NO_STATE if stride < 1e-6 else NO_END
                continue
            done, stride = trial, 2 * stride
            log.observe(stepper.differences, 0)
            if done == 1:
                orient(plan.limits, outputs[0])
            if done == 1 or (not of_potential and load.value * target > 0):
                end = plan.reached(
                    self.demand, state.held, t, outputs, 0.0, stepper.state.tolerance
                )
                # A hold, or its release, is first given a time step.
                end = NO_END if end < FIRST_LIMIT and t == state.switched_at else end
        load.value, state.jumping, state.at_jump = target, False, end != NO_END
        if end:
            copy(self.spare, stepper.u)
        else:
            self.follower.follow(STARTED, 0.0)
            self._bend(load.slope)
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
            self.follower.follow(RESPONDED, shift)
        stepper.bend(self.linear, self.quadratic, turn)
        self.follower.follow(BENT, turn)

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
def _apply(demand: Load, held: int, low: float, high: float, load: Load) -> None:
    load.unit, load.value, load.slope = demand.unit, demand.value, demand.slope
    load.start, load.ambient = demand.start, demand.ambient
    if held:
        load.unit, load.value, load.slope = VOLTS, low if held == LOWER_CUT_OFF else high, 0.0
