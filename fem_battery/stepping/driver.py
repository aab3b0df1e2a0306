"""Take a cell model through a protocol."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_battery.output.solution import Solution
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.solution import Measurement, Profiles, StepResult
from fem_battery.stepping import march
from fem_battery.stepping.checkpoint import Checkpoint
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.events import ENDS, LIMIT, LONGEST_STEP, Plan, Ratings
from fem_battery.stepping.load import AMPERES, UNITS, VOLTS
from fem_battery.stepping.log import CURRENT, VOLTAGE
from fem_battery.stepping.march import March
from fem_battery.stepping.recorder import Recorder
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, Interrupted, SolverError

type Place = tuple[int, int]  # a step of the protocol and a piece of its load, each from 0

CHARGE = "Discharge capacity [A.h]"
FAILURES = {
    march.NO_STATE: "no state of the cell was found at {value:g} {unit}",
    march.ERROR_TOO_LARGE: "the error stayed too large with a time step of {h:.1e} s",
    march.NEWTON_FAILED: "Newton's method failed with a time step of {h:.1e} s",
    march.STALLED: "the time step stayed near {h:.1e} s",
}


class Driver:
    """Runs one protocol. ``progress`` is told how many steps are done, with fractions.

    ``on_pause`` is called between time steps, as ``March.go_on`` pauses with this ``stride``.
    ``look_ahead`` is called when the run comes to ``horizon``, and returns the next. Either may ask
    for a ``checkpoint``, and the second may ``move_to`` another mesh.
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
        state: Array | None = None,
    ) -> None:
        self.ratings, self.progress = ratings, progress
        self.on_pause: Callable[[Driver], None] = lambda driver: None
        self.look_ahead: Callable[[Driver], Place] | None = None
        self.horizon: Place = (0, 0)
        self.stride = 0
        self.recorder = Recorder(period, profile_period)
        self._attach(model, model.initial_state() if state is None else state, tolerance)
        self.results: list[StepResult] = []
        self.measurements: list[Measurement] = []
        self.notes: list[str] = []
        self._resumed: Checkpoint | None = None

    def run(self, steps: Sequence[Step]) -> Solution:
        """Raises SolverError, with the results so far, if a step cannot be finished."""
        try:
            for number in range(len(self.results), len(steps)):
                self._run_step(steps[number])
        finally:
            self.march.stepper.newton.loop.close()
        return self.solution()

    @property
    def time(self) -> float:
        return self.recorder.start + self.march.stepper.state.t

    @property
    def place(self) -> Place:
        return len(self.results), self.march.state.piece

    def pause(self) -> None:
        self.progress(len(self.results) + self._share_done())
        self.on_pause(self)

    def checkpoint(self) -> Checkpoint:
        solution, (position, vectors) = self.solution(), self.march.memory()
        position |= {"vectors": len(vectors), "outputs": self.march.measure().tolist()}
        position |= {"charge_before": self._charge_before, "limits": self.plan.limits.tolist()}
        return Checkpoint(position, vectors, self.recorder.probed, solution)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Make ``run`` go on from the checkpoint."""
        earlier, self._resumed = checkpoint.solution, checkpoint
        # The totals weigh every unknown by its volume, so they show a mesh that was made anew.
        self.march.stepper.u[:] = checkpoint.vectors[0]
        outputs = dict(zip(self.model.outputs, self.march.measure(), strict=True))
        names = [name for name in earlier.series if name not in ("Time [s]", "Step")]
        stored = checkpoint.position["outputs"]
        if len(stored) != len(names) or not all(
            np.isclose(outputs.get(name, value), value, rtol=1e-5, atol=1e-12)
            for name, value in zip(names, stored, strict=True)
        ):
            raise InputError("cannot resume: the checkpoint is of another mesh.")
        self.results, self.notes = list(earlier.steps), list(earlier.notes)
        if added := [name for name in self.recorder.names if name not in earlier.series]:
            self.notes.append(
                "The checkpoint is from a release without some of the columns, which are NaN up "
                f"to {checkpoint.solution.time.max(initial=0):.6g} s: {', '.join(added)}."
            )
        self.measurements = list(earlier.measurements)

    def move_to(
        self, model: CellModel, u: Array, tolerance: float, resample: Callable[[Profiles], Profiles]
    ) -> None:
        """Go on in the state ``u`` of another model, from the start of the present piece."""
        earlier, old, (_, piece) = self.solution(), self.march.stepper, self.place
        old.newton.loop.close()
        self._attach(model, u, tolerance)
        new = self.march.stepper
        new.state.steps, new.state.rejections = old.state.steps, old.state.rejections
        for name in ("iterations", "jacobians"):
            setattr(new.newton.state, name, getattr(old.newton.state, name))
        if earlier.profiles:
            self.recorder.continue_from(replace(earlier, profiles=resample(earlier.profiles)))
        self.plan.start_afresh(piece)
        self.march.open_step(self.plan, piece)
        self.recorder.skip_to(new.state.t)

    def solution(self) -> Solution:
        stepper = self.march.stepper
        return Solution(
            series=self.recorder.series(),
            steps=tuple(self.results),
            profiles=self.recorder.profiles(),
            ranges=self.recorder.ranges(),
            measurements=tuple(self.measurements),
            notes=tuple(self.notes),
            statistics={
                "unknowns": stepper.newton.ranks.total(stepper.u.size),
                "time_steps": stepper.state.steps,
                "rejected_steps": stepper.state.rejections,
                "newton_iterations": stepper.newton.state.iterations,
                "jacobians": stepper.newton.state.jacobians,
            },
        )

    def _attach(self, model: CellModel, u: Array, tolerance: float) -> None:
        self.model, self.march = model, March.of(model, u, tolerance)
        self._charge_column = list(model.outputs).index(CHARGE)
        self.recorder.attach(model, self.march)

    def _run_step(self, step: Step) -> None:
        recorder, number = self.recorder, len(self.results) + 1
        start = self.results[-1].start + self.results[-1].duration if self.results else 0.0
        samples = step.load if isinstance(step.load, Samples) else None
        measured = samples.voltage if samples else None
        recorder.begin(number, start, samples.time if samples and measured is not None else None)
        self.plan, self._charge_before = Plan.of(step, self.ratings), self._charge()
        self.march.open_step(self.plan, 0)
        if self._resumed:
            self._recall(self._resumed)

        try:
            ended_by, failure = self._name_end(step, self._follow()), None
        except Interrupted:
            raise
        except SolverError as error:
            ended_by, failure = "failure", error
        self.march.close_step()
        recorder.end()

        duration, charge = self.march.stepper.state.t, self._charge() - self._charge_before
        self.results.append(
            StepResult(
                text=step.text, start=start, duration=duration, ended_by=ended_by, charge=charge
            )
        )
        if samples and measured is not None and ended_by != "skipped":
            known = np.isfinite(recorder.probed)
            compared: dict[str, Any] = {
                "measured": measured[known],
                "simulated": recorder.probed[known],
            }
            if known.any():
                self.measurements.append(
                    Measurement(name=step.text, time=start + samples.time[known], **compared)
                )
        if failure:
            current, voltage = self.march.measure()[[CURRENT, VOLTAGE]]
            raise SolverError(
                f"The solver failed at {self.time:.6g} s, in step {number} ({step.text!r}), at "
                f"{voltage:.4f} V and {current:.4g} A: {failure}.",
                self.solution(),
            )
        self.progress(number)

    def _follow(self) -> int:
        """Apply the step's load until it ends or fails."""
        while True:
            if self.look_ahead:
                if self.place >= self.horizon and not self.march.state.begun:
                    self.horizon = self.look_ahead(self)
                step, piece = self.horizon
                self.march.state.horizon = piece if step == len(self.results) else -1
            outcome = self.march.go_on(self.plan, self.stride)
            self.recorder.collect()
            if outcome == march.PAUSED:
                self.pause()
            elif outcome not in (march.LOG_FULL, march.AT_HORIZON):
                return outcome

    def _share_done(self) -> float:
        """Without a duration, the time to empty the cell is the best guess."""
        expected, load = self.plan.pieces["last"].item(-1), self.march.load
        if expected == LONGEST_STEP and load.unit == AMPERES and load.value:
            expected = 3600 * self.ratings.capacity / abs(load.value)
        return min(self.march.stepper.state.t / expected, 1.0)

    def _name_end(self, step: Step, outcome: int) -> str:
        """What ended the step. Raises SolverError if that was a failure."""
        clock, load = self.march.stepper.state, self.march.load
        name = f"Step {self.recorder.step} ({step.text!r})"
        if outcome in FAILURES:
            if not (found := self.march.exhausted(self.model)):
                words = {"value": load.value, "unit": UNITS[load.unit], "h": clock.h}
                raise SolverError(FAILURES[outcome].format(**words))
            electrode, level = found
            self.notes.append(
                f"{name} ended before its cut-off, because the {electrode} electrode's particles "
                f"are {level} at their surfaces and can pass no more current."
            )
            return f"{electrode} electrode {level}"
        ended_by = str(ENDS[outcome])
        if self.march.state.at_jump and clock.t == 0:
            note = f"{name} was skipped: its end ({ended_by}) holds as soon as it starts."
            if load.unit == VOLTS and "cut" in ended_by:
                note += " To go past it, move the cut-off."
            self.notes.append(note)
            return "skipped"
        if clock.t == LONGEST_STEP:
            self.notes.append(f"{name} never reached its end.")
        return ended_by

    def _recall(self, checkpoint: Checkpoint) -> None:
        position, self._resumed = checkpoint.position, None
        if position["piece"] >= self.plan.pieces.size:
            raise InputError("cannot resume: the checkpoint is past the end of its step.")
        self.plan = self.plan._replace(limits=np.array(position["limits"], LIMIT))
        self.march.recall(position, checkpoint.vectors)
        self._charge_before = position["charge_before"]
        self.recorder.probed = checkpoint.probed
        self.recorder.continue_from(checkpoint.solution)
        self.recorder.skip_to(self.march.stepper.state.t)

    def _charge(self) -> float:
        return self.march.measure().item(self._charge_column)
