"""Take a cell model through a protocol."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fem_battery.output.solution import Solution
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.solution import Measurement, StepResult
from fem_battery.stepping.bdf import BDF, GAMMA, backward_basis
from fem_battery.stepping.checkpoint import Checkpoint
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.events import Ends, Ratings, locate
from fem_battery.stepping.load import UNITS, VOLTS, load_equation
from fem_battery.stepping.recorder import Recorder
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, Interrupted, SolverError

# A step with no duration ends here, after three years, if nothing else has ended it.
LONGEST_STEP = 1e8  # s
# A step has stalled when this many time steps in a row move it on by less than a millisecond.
STALLED = 20_000
# Samples closer than this, or than the rounding of their times, make a jump and not a ramp.
SIMULTANEOUS = 1e-9  # s


class Driver:
    """Runs one protocol. ``progress`` is told how many steps are done, with fractions.

    ``after_time_step`` is called between time steps, which is when ``checkpoint`` may be.
    """

    def __init__(
        self,
        model: CellModel,
        ratings: Ratings,
        *,
        tolerance: float,
        period: float | None = None,
        profile_period: float | None = None,
        progress: Callable[[float], None] = lambda done: None,
    ) -> None:
        self.model, self.ratings, self.progress = model, ratings, progress
        self.after_time_step: Callable[[Driver], None] = lambda driver: None
        self.stepper = BDF(model, model.initial_state(), tolerance)
        self.recorder = Recorder(model, period, profile_period)
        self.results: list[StepResult] = []
        self.measurements: list[Measurement] = []
        self.notes: list[str] = []
        self._resumed: Checkpoint | None = None
        self._response: tuple[Array, Array] | None = None
        self._response_shift, self._response_uses = math.nan, 0

    def run(self, steps: Sequence[Step]) -> Solution:
        """Raises SolverError, with the results so far, if a step cannot be finished."""
        self.stepper.after_restart = lambda: self._bend(self.model.load.slope)
        try:
            for step in steps[len(self.results) :]:
                self._run_step(step)
        finally:
            self.stepper.newton.close()
            self.stepper.after_restart = lambda: None  # a cycle would keep the model in memory
        return self._solution()

    @property
    def time(self) -> float:
        return self.recorder.start + self.stepper.t

    def checkpoint(self) -> Checkpoint:
        solution, (numbers, vectors) = self._solution(), self.stepper.memory()
        position = {"stepper": numbers, "vectors": len(vectors), "piece": self._piece}
        position |= {"charge_before": self._charge_before, "limits": self._ends.limits}
        position["outputs"] = self.recorder.measure(self.stepper.u).tolist()
        return Checkpoint(position, vectors, self.recorder.probed, solution)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Make ``run`` go on from the checkpoint."""
        earlier, self._resumed = checkpoint.solution, checkpoint
        # The totals weigh every unknown by its volume, so they show a mesh that was made anew.
        outputs = self.recorder.measure(checkpoint.vectors[0].copy())
        stored = checkpoint.position["outputs"]
        if len(stored) != outputs.size or not np.allclose(outputs, stored, rtol=1e-5, atol=1e-12):
            raise InputError("cannot resume: the checkpoint is of another mesh.")
        self.results, self.notes = list(earlier.steps), list(earlier.notes)
        self.measurements = list(earlier.measurements)

    def _run_step(self, step: Step) -> None:
        stepper, recorder = self.stepper, self.recorder
        number = len(self.results) + 1
        start = self.results[-1].start + self.results[-1].duration if self.results else 0.0
        samples = step.load if isinstance(step.load, Samples) else None
        measured = samples.voltage if samples else None
        recorder.begin(number, start, samples.time if samples and measured is not None else None)
        self._charge_before = self._charge()

        stepper.t, failure = 0.0, None
        try:
            ended_by = self._follow(step)
        except Interrupted:
            raise
        except SolverError as error:
            ended_by, failure = "failure", error
        recorder.end(stepper.t, stepper.u)

        charge = self._charge() - self._charge_before
        self.results.append(
            StepResult(
                text=step.text, start=start, duration=stepper.t, ended_by=ended_by, charge=charge
            )
        )
        known = np.isfinite(recorder.probed) & (ended_by != "skipped")
        if samples and measured is not None and known.any():
            self.measurements.append(
                Measurement(
                    name=step.text,
                    time=start + samples.time[known],
                    measured=measured[known],
                    simulated=recorder.probed[known],
                )
            )
        if failure:
            current, voltage = self._terminals()
            raise SolverError(
                f"The solver failed at {start + stepper.t:.6g} s, in step {number} "
                f"({step.text!r}), at {voltage:.4f} V and {current:.4g} A: {failure}."
                + self._exhausted(),
                self._solution(),
            )
        self.progress(number)

    def _follow(self, step: Step) -> str:
        """Apply one step's load, and say what ended it. Its time starts at zero."""
        load = self.model.load
        unit, factor = self.ratings.absolute(step.unit)
        ends = self._ends = Ends(step, self.ratings, load)
        pieces, self._response = list(_pieces(step)), None  # it may be of a load in another unit
        # Without a duration, the time to empty the cell is the best guess for the progress bar.
        expected = pieces[-1][1]
        if expected == LONGEST_STEP and unit == "A" and pieces[0][2]:
            expected = 3600 * self.ratings.capacity / abs(factor * pieces[0][2])

        begin = self._resumed.position["piece"] if self._resumed else 0
        for self._piece in range(begin, len(pieces)):
            first, last, value, slope, jumps = pieces[self._piece]
            turn = factor * slope - (0 if jumps else load.slope)
            load.unit, load.start = UNITS.index(unit), first
            load.value, load.slope = factor * value, factor * slope
            if self._resumed:
                self._recall(self._resumed)
                jumps, turn = False, 0
            if jumps and (ended_by := self._jump(first, ends)):
                if first > 0:
                    return ended_by
                advice = " To go past it, move the cut-off." * (unit == "V" and "cut" in ended_by)
                self.notes.append(
                    f"Step {self.recorder.step} ({step.text!r}) was skipped: its end "
                    f"({ended_by}) holds as soon as it starts.{advice}"
                )
                return "skipped"
            self._bend(turn)
            if ended_by := self._march(last, ends, expected):
                return ended_by
        if self.stepper.t == LONGEST_STEP:
            self.notes.append(f"Step {self.recorder.step} ({step.text!r}) never reached its end.")
        return "time"

    def _recall(self, checkpoint: Checkpoint) -> None:
        position, self._resumed = checkpoint.position, None
        self.stepper.recall(position["stepper"], checkpoint.vectors)
        self._charge_before, self._ends.limits = position["charge_before"], position["limits"]
        self.recorder.probed = checkpoint.probed
        self.recorder.continue_from(checkpoint.solution, self.stepper.t, self.stepper.u)

    def _jump(self, t: float, ends: Ends) -> str | None:
        """Find the state just after a jump in the load, unless the jump itself ends the step.

        If Newton's method cannot get there at once, the load is approached from its present value.
        A load that the cell cannot bear then shows itself by passing a cut-off on the way.
        """
        stepper, load = self.stepper, self.model.load
        before, target = stepper.u.copy(), load.value
        present = target + load_equation(load, t, *self._terminals())
        done, stride, ended_by = 0.0, 1.0, None
        while done < 1 and not ended_by:
            trial = min(done + stride, 1.0)
            load.value = target + (1 - trial) * (present - target)
            if not stepper.start(t):
                stride /= 4
                if stride < 1e-6:
                    stepper.u[:] = before
                    raise SolverError(
                        f"no state of the cell was found at {target:g} {UNITS[load.unit]}"
                    )
                continue
            done, stride = trial, 2 * stride
            if done == 1:
                ends.orient(*self._terminals())
            if done == 1 or (load.unit != VOLTS and load.value * target > 0):
                ended_by = ends.reached(t, *self._terminals(), slack=stepper.tolerance)
        if ended_by:
            stepper.u[:] = before
        else:
            self.recorder.add_state(t, stepper.u)
        return ended_by

    def _march(self, stop: float, ends: Ends, expected: float) -> str | None:
        """Step on to ``stop``, or to an earlier end of the step, and name that end."""
        stepper, recorder = self.stepper, self.recorder
        current, voltage = recorder.current, recorder.voltage
        milestone, count = stepper.t, 0
        while stepper.t < stop:
            first = stepper.t
            stepper.advance(stop)
            polynomial = recorder.polynomial(stepper)
            now = polynomial.item(current)
            earlier = now - polynomial.item(1, current)
            if ends.reached(stepper.t, now, polynomial.item(voltage), 0.0, earlier):
                return self._stop_within(first, polynomial[:, [current, voltage]], ends)
            recorder.add_span(stepper, first, stepper.t, stepper.u)
            self.progress(recorder.step - 1 + min(stepper.t / expected, 1.0))
            self.after_time_step(self)

            milestone, count = (
                (stepper.t, 0) if stepper.t > milestone + 1e-3 else (milestone, count + 1)
            )
            if count > STALLED:
                raise SolverError(f"the time step stayed near {stepper.h:.1e} s")
        return None

    def _stop_within(self, first: float, terminals: Array, ends: Ends) -> str | None:
        """Go back to where the last time step met an end."""
        stepper, earlier = self.stepper, terminals.item(0, 0) - terminals.item(1, 0)

        def reached(t: float) -> str | None:
            basis = backward_basis((t - stepper.t) / stepper.h)
            current, voltage = np.dot(basis, terminals).tolist()
            return ends.reached(t, current, voltage, earlier=earlier)

        t = locate(reached, first, stepper.t)
        ended_by, u = reached(t), stepper.interpolate(t)
        self.recorder.add_span(stepper, first, t, u)
        stepper.t, stepper.u[:] = t, u
        return ended_by

    def _bend(self, turn: float) -> None:
        """Tell the stepper that the load's slope has changed by this much."""
        if turn:
            self.stepper.bend(*self._ramp_response(), turn)

    def _ramp_response(self) -> tuple[Array, Array]:
        """A and B such that the state answers a unit ramp in the load with A s + B s²/2.

        They match the model's transfer function G = A + B/shift, and its slope, at the stepper's
        own time scale. That is exact for the charge and for every conserved amount, however old the
        Jacobian, so a pair is kept for as long as it predicts well.
        """
        stepper, model = self.stepper, self.model
        shift = GAMMA[stepper.order] / stepper.h
        self._response_uses += 1
        if self._response and 0.4 < shift / self._response_shift < 2.5 and self._response_uses < 16:
            return self._response
        if stepper.newton.shift != shift:
            stepper.newton.linearise(stepper.t, stepper.u, shift)
        gain, lag, resting = np.zeros((3, stepper.u.size))
        if model.load_row is not None:
            gain[model.load_row] = 1
        model.solve(gain)
        model.residual(stepper.t, stepper.u, np.zeros_like(gain), resting)
        model.residual(stepper.t, stepper.u, shift * gain, lag)
        lag -= resting
        model.solve(lag)
        self._response = gain - lag, shift * lag
        self._response_shift, self._response_uses = shift, 0
        return self._response

    def _exhausted(self) -> str:
        """Words for a surface that is empty or full throughout, which no time step can cure."""
        u, words = self.stepper.u, ""
        for name, each in self.model.watched.items():
            if name.endswith("surface stoichiometry"):
                own = each.scale * u[each.indices]
                ends = own.min(initial=1.0), own.max(initial=0.0)
                least, most = zip(*self.model.comm.allgather(ends), strict=True)
                if max(most) < 1e-4 or min(least) > 1 - 1e-4:
                    words += f" {name} is {min(least) > 0.5:d} throughout."
        return words and f"{words} An earlier end or cut-off may avoid this."

    def _terminals(self) -> tuple[float, float]:
        values = self.recorder.measure(self.stepper.u)
        return values.item(self.recorder.current), values.item(self.recorder.voltage)

    def _charge(self) -> float:
        column = self.recorder.names.index("Discharge capacity [A.h]")
        return self.recorder.measure(self.stepper.u).item(column)

    def _solution(self) -> Solution:
        stepper = self.stepper
        return Solution(
            series=self.recorder.series(),
            steps=tuple(self.results),
            profiles=self.recorder.profiles(),
            ranges=self.recorder.ranges(),
            measurements=tuple(self.measurements),
            notes=tuple(self.notes),
            statistics={
                "unknowns": self.model.comm.allreduce(stepper.u.size),
                "time_steps": stepper.steps,
                "rejected_steps": stepper.rejections,
                "newton_iterations": stepper.newton.iterations,
                "jacobians": stepper.newton.jacobians,
            },
        )


def _pieces(step: Step) -> Iterator[tuple[float, float, float, float, bool]]:
    """The load's straight pieces: first and last time, first value, slope, and whether it jumps."""
    duration = LONGEST_STEP if step.duration is None else step.duration
    if not isinstance(step.load, Samples):
        yield 0.0, duration, step.load, 0.0, True
        return
    time, values = step.load.time, step.load.values
    apart = np.diff(time) > SIMULTANEOUS + 1e-12 * time[1:]
    starts = np.flatnonzero((apart if apart.any() else np.diff(time) > 0) & (time[:-1] < duration))
    slopes = (values[starts + 1] - values[starts]) / (time[starts + 1] - time[starts])
    jumps = np.append(True, values[starts[1:]] != values[starts[:-1] + 1])
    corners = jumps | np.append(True, slopes[1:] != slopes[:-1])
    firsts = time[starts[corners]]
    firsts[0] = 0.0
    lasts = np.append(firsts[1:], min(time[-1], duration))
    columns = firsts, lasts, values[starts[corners]], slopes[corners], jumps[corners]
    yield from zip(*(column.tolist() for column in columns), strict=True)
