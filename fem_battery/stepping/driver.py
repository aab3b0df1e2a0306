"""Take a cell model through a protocol."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fem_battery.output.solution import Solution
from fem_battery.protocol.experiment import Experiment, Termination
from fem_battery.protocol.steps import Limit, Samples, Step
from fem_battery.results.columns import ENERGY
from fem_battery.results.solution import Measurement, Profiles, Results, StepResult, net_energy
from fem_battery.stepping import march
from fem_battery.stepping.checkpoint import Checkpoint
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.events import (
    CHARGE,
    ENDS,
    FIRST_LIMIT,
    LONGEST_STEP,
    TIME,
    UPPER_CUT_OFF,
    WATCHED,
    Plan,
    Ratings,
    counting_from,
)
from fem_battery.stepping.load import AMPERES, UNITS, VOLTS
from fem_battery.stepping.log import CURRENT, VOLTAGE
from fem_battery.stepping.march import March
from fem_battery.stepping.recorder import Recorder
from fem_battery.stepping.skipping import SHORTEST, Leaper, Pace
from fem_battery.stepping.terminations import Terminations
from fem_battery.stepping.tracker import Tracker
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, Interrupted, SolverError, warn

type Place = tuple[int, int]  # a step of the protocol and a piece of its load, each from 0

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

    The results follow on from the ``earlier`` ones, which ended in this ``state``. A ``tracker``
    takes sensitivities along.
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
        earlier: Results | None = None,
        tracker: Tracker | None = None,
    ) -> None:
        self.ratings, self.progress, self.tracker = ratings, progress, tracker
        self.on_pause: Callable[[Driver], None] = lambda driver: None
        self.look_ahead: Callable[[Driver], Place] | None = None
        self.horizon: Place = (0, 0)
        self.stride = 0
        self.recorder = Recorder(period, profile_period, tracker.columns if tracker else ())
        self._attach(model, model.initial_state() if state is None else state, tolerance)
        self.results: list[StepResult] = []
        self.measurements: list[Measurement] = []
        self.notes: list[str] = []
        self.terminated, self._pace = False, Pace()
        self._resumed: Checkpoint | None = None
        if earlier:
            self._take_over(earlier)
            self.recorder.continue_from(earlier)
        self._steps_before = len(self.results)
        self._cycles_before = self.results[-1].cycle if self.results else 0
        outputs = dict(zip(model.outputs, self.march.measure().tolist(), strict=False))
        self._start = ratings, outputs, self.next_start()
        self._terminations = Terminations((), *self._start)

    def run(self, experiment: Experiment) -> Solution:
        """Raises SolverError, with the results so far, if a step cannot be finished."""
        steps, cycles, before = experiment.steps, experiment.numbers, self._steps_before
        try:
            self.check_outputs(experiment)
            self._terminations = Terminations(experiment.terminations, *self._start)
            if not self._pace.steps:  # the first checkpoints did not say which cycle a step was in
                done = zip(self.results[before:], cycles, strict=False)
                self.results[before:] = [replace(r, cycle=self._cycles_before + n) for r, n in done]
            while (i := self.place[0]) < len(steps) and not self.terminated:
                self._run_step(steps[i], cycles[i], experiment.is_check_up(cycles[i]))
                if i + 1 < len(steps) and cycles[i + 1] > cycles[i] and not self.terminated:
                    self._between_cycles(experiment, cycles[i])
                self.progress(self.place[0])
        finally:
            self.march.stepper.newton.loop.close()
        return self.solution()

    @property
    def time(self) -> float:
        return self.recorder.start + self.march.stepper.state.t

    @property
    def place(self) -> Place:
        return len(self.results) - self._steps_before + self._pace.steps, self.march.state.piece

    def next_start(self) -> float:
        end = self.results[-1].start + self.results[-1].duration if self.results else 0.0
        return max(end, self._pace.until)

    def pause(self) -> None:
        self.progress(self.place[0] + self._share_done())
        self.on_pause(self)

    def check_outputs(self, experiment: Experiment) -> None:
        """Refuse a step that holds, or ends on, what the model does not give."""
        needs = [
            (f"step {step.text!r}", unit)
            for step in experiment.distinct
            for unit in (step.unit, *(limit.unit for limit in step.limits))
        ]
        needs += [
            (f"termination {each.text!r}", each.limit.unit)
            for each in experiment.terminations
            if each.limit
        ]
        for where, unit in needs:
            if unit in WATCHED and WATCHED[unit][1] not in self.model.outputs:
                raise InputError(f"{where}: this model does not give {WATCHED[unit][1]!r}.")

    def plan_for(self, step: Step) -> Plan:
        return self._terminations.added_to(Plan.of(step, self.ratings, self._outputs))

    def open_step(self, step: Step) -> None:
        start = self.next_start()
        self.recorder.begin(len(self.results) + 1, start, self.probes(step, start), step.period)
        resumed, self._resumed = self._resumed, None
        self._charge_before = resumed.position["charge_before"] if resumed else self._charge()
        plan = self.plan_for(step)
        self.plan = plan._replace(
            limits=counting_from(plan.limits, self._charge_before),
            end=min(plan.end, self._terminations.latest - start),
        )
        self.march.open_step(self.plan)
        if resumed:
            self._recall(resumed)

    def close_step(
        self, step: Step, outcome: int | SolverError, cycle: int = 1, check_up: bool = False
    ) -> None:
        """Record how the step ended. Raises SolverError if that was a failure."""
        recorder, failure = self.recorder, outcome if isinstance(outcome, SolverError) else None
        try:
            ended_by = self._name_end(step, outcome) if isinstance(outcome, int) else "failure"
        except SolverError as error:
            ended_by, failure = "failure", error
        ending = self._track_to_end(self.tracker, step, outcome) if self.tracker else None
        self.march.close_step()
        recorder.end()
        if ending is not None:
            recorder.amend(ending)
        self.results.append(
            StepResult(
                text=step.text,
                start=recorder.start,
                duration=self.march.stepper.state.t,
                ended_by=ended_by,
                charge=self._charge() - self._charge_before,
                cycle=self._cycles_before + cycle,
                check_up=check_up,
            )
        )
        self.keep_probed(step)
        if failure:
            current, voltage = self.march.measure()[[CURRENT, VOLTAGE]]
            raise SolverError(
                f"The solver failed at {self.time:.6g} s, in step {recorder.step} ({step.text!r}), "
                f"at {voltage:.4f} V and {current:.4g} A: {failure}.",
                self.solution(),
            )

    def probes(self, step: Step, start: float) -> Array | None:
        """When to find the voltage in a step that has this ``start``, in seconds after it."""
        measured = isinstance(step.load, Samples) and step.load.voltage is not None
        return step.load.time if measured else None  # type: ignore[union-attr]

    def keep_probed(self, step: Step) -> None:
        """Set the voltages of the step that has just ended beside the measured ones."""
        recorder, samples, known = self.recorder, step.load, np.isfinite(self.recorder.probed)
        if isinstance(samples, Samples) and samples.voltage is not None and known.any():
            compared: dict[str, Any] = {
                "time": recorder.start + samples.time[known],
                "measured": samples.voltage[known],
                "simulated": recorder.probed[known],
            }
            if self.results[-1].ended_by != "skipped":
                self.measurements.append(Measurement(name=step.text, **compared))

    def checkpoint(self) -> Checkpoint:
        """Of the limits, only the directions are read. After them comes any cut-off being held."""
        solution, (position, vectors) = self.solution(), self.march.memory()
        position |= {"vectors": len(vectors), "outputs": self.march.measure().tolist()}
        rows = self.plan.limits[["column", "value", "direction"]].tolist()
        limits = [(column == VOLTAGE, value, direction) for column, value, direction in rows]
        if held := self.march.state.held:
            limits.append((True, self.march.load.value, held))
        position |= {"charge_before": self._charge_before, "limits": limits}
        position["pace"] = asdict(self._pace)
        return Checkpoint(position, vectors, self.recorder.probed, solution)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Make ``run`` go on from the checkpoint."""
        earlier, self._resumed = checkpoint.solution, checkpoint
        # The totals weigh every unknown by its volume, so they show a mesh that was made anew.
        self.march.stepper.u[:] = checkpoint.vectors[0]
        outputs = dict(zip(self.model.outputs, self.march.measure(), strict=True))
        names = [name for name in earlier.series if name not in ("Time [s]", "Step")]
        stored = checkpoint.position["outputs"]
        then = dict(zip(names, stored, strict=False))
        linear = [n for n, each in self.model.outputs.items() if each.reading < 0 and n != ENERGY]
        if len(stored) != len(names) or not all(
            np.isclose(outputs[name], then[name], rtol=1e-5, atol=1e-12)
            for name in then.keys() & linear
        ):
            raise InputError("cannot resume: the checkpoint is of another mesh.")
        self._take_over(earlier)
        self._pace = Pace(**checkpoint.position.get("pace", {}))
        so_far = self.march.log.tally.so_far
        since = then[CHARGE] - earlier[CHARGE][-1] if earlier.time.size else 0.0  # the last row
        so_far.energy = then.get(ENERGY, so_far.energy + since * then["Voltage [V]"])

    def move_to(
        self, model: CellModel, u: Array, tolerance: float, resample: Callable[[Profiles], Profiles]
    ) -> None:
        """Go on in the state ``u`` of another model, from the start of the present piece."""
        earlier, old, (_, piece) = self.solution(), self.march.stepper, self.place
        old.newton.loop.close()
        energy = self.march.log.tally.so_far.energy
        self._attach(model, u, tolerance)
        new, self.march.log.tally.so_far.energy = self.march.stepper, energy
        new.state.steps, new.state.rejections = old.state.steps, old.state.rejections
        for name in ("iterations", "jacobians"):
            setattr(new.newton.state, name, getattr(old.newton.state, name))
        if earlier.profiles:
            earlier = replace(earlier, profiles=resample(earlier.profiles))
        self.recorder.continue_from(earlier)
        self.plan = self.plan._replace(opening=piece)
        self.march.open_step(self.plan)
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
            min_anode_potential=self.recorder.min_anode_potential(),
            statistics={
                "unknowns": stepper.newton.ranks.total(stepper.u.size),
                "time_steps": stepper.state.steps,
                "rejected_steps": stepper.state.rejections,
                "newton_iterations": stepper.newton.state.iterations,
                "jacobians": stepper.newton.state.jacobians,
            },
        )

    def _attach(self, model: CellModel, u: Array, tolerance: float) -> None:
        self.model, self.march = model, March.of(model, u, tolerance, len(self.recorder.extra))
        self._outputs = list(model.outputs)
        self.recorder.attach(model, self.march)

    def _take_over(self, earlier: Results) -> None:
        self.results, self.notes = list(earlier.steps), list(earlier.notes)
        self.measurements = list(earlier.measurements)
        self.march.log.tally.so_far.energy = net_energy(earlier.series)
        if added := [name for name in self.recorder.names if name not in earlier.series]:
            self.notes.append(
                f"The results up to {earlier.time.max(initial=0):.6g} s were made without some "
                f"columns, which are NaN up to there: {', '.join(added)}."
            )
        if ENERGY in added:
            self.notes.append("The energy up to there is estimated from their rows.")

    def _run_step(self, step: Step, cycle: int, check_up: bool) -> None:
        self.open_step(step)
        try:
            outcome: int | SolverError = self._follow(step)
        except Interrupted:
            raise
        except SolverError as error:
            outcome = error
        self.close_step(step, outcome, cycle, check_up)

    def _between_cycles(self, experiment: Experiment, cycle: int) -> None:
        """End the run if this cycle has faded too far. Otherwise thin it, and skip what can be."""
        life, steps = experiment.life, experiment.schedule[cycle - 1]
        end = len(self.results) + 1
        last, check_up, nearness = range(end - len(steps), end), experiment.is_check_up(cycle), 0.0
        if check_up or not life.check_up:
            so_far = self._recorded_cycles(check_up)
            nearness, termination = self._terminations.fading(self.recorder, so_far, last, steps)
            if (caution := self._terminations.caution) and caution not in self.notes:
                self.notes.append(caution)
                warn(caution)
            if termination and nearness > 1:
                self._terminate(termination)
                return
        if cycle > 1 and not check_up:
            now, previous = (self.results[last.start - k].cycle for k in (1, 2))
            if now // life.keep_every == previous // life.keep_every:
                self.recorder.thin_last(last)
        # The first of its kind may have begun far from where the others do.
        if life.skip_tolerance and cycle >= max(self._pace.not_before, 2):
            alike = min(experiment.alike_after(cycle), experiment.alike_after(cycle - 1) - 1)
            self._skip(steps, cycle, alike - 1, nearness, life.skip_tolerance)

    def _recorded_cycles(self, check_up: bool) -> Iterator[range]:
        """The numbers of the steps in each of this run's check-ups, or in each of its others."""
        results = self.results
        numbers = range(self._steps_before + 1, len(results) + 1)
        for _, own in itertools.groupby(numbers, lambda number: results[number - 1].cycle):
            steps = list(own)
            if results[steps[0] - 1].check_up == check_up:
                yield range(steps[0], steps[-1] + 1)

    def _skip(
        self, steps: Sequence[Step], cycle: int, most: int, least_share: float, tolerance: float
    ) -> None:
        if most <= SHORTEST + 1:
            return
        stepper, pace, now = self.march.stepper, self._pace, self.next_start()
        given = list(map(self.plan_for, steps)), len(self._terminations.of_limits)
        leaper = Leaper(
            self.model, *given, stepper.state.tolerance, tolerance, self.ratings.capacity
        )
        seconds = self._terminations.latest - now
        found = leaper.leap(stepper.u, pace, most=most, seconds=seconds, least_share=least_share)
        # Its cycles have replaced the Jacobian that the model held.
        stepper.state.recalled = bool(stepper.newton.state.shift)
        if not found:
            pace.not_before = cycle + max(SHORTEST, min(cycle // 4, 10 * SHORTEST))
            return
        count, passage = found
        stepper.u[:] = passage.u
        pace.steps, pace.until = pace.steps + count * len(steps), now + passage.duration
        self.march.log.tally.so_far.energy += passage.energy

    def _follow(self, step: Step) -> int:
        """Apply the step's load until it ends or fails."""
        while True:
            if self.look_ahead:
                if self.place >= self.horizon and not self.march.state.begun:
                    self.horizon = self.look_ahead(self)
                number, piece = self.horizon
                self.march.state.horizon = piece if number == self.place[0] else -1
            if self.tracker:
                self.march = self.tracker.join(self.model, self.ratings, self.march, step)
            outcome = self.march.go_on(self.plan, self.stride)
            self.recorder.collect()
            if outcome == march.PAUSED:
                self.pause()
            elif outcome == march.SWITCHING:
                note = f"{step.text!r} was held at a cut-off, and drew less there than it asks for."
                if note not in self.notes:
                    self.notes.append(note)
            elif outcome not in march.UNFINISHED:
                return outcome

    def _share_done(self) -> float:
        """Without a duration, the time to empty the cell is the best guess."""
        expected, load = self.plan.end, self.march.load
        if expected == LONGEST_STEP and load.unit == AMPERES and load.value:
            expected = 3600 * self.ratings.capacity / abs(load.value)
        return min(self.march.stepper.state.t / expected, 1.0)

    def _name_end(self, step: Step, outcome: int) -> str:
        """What ended the step. Raises SolverError if that was a failure."""
        clock, load = self.march.stepper.state, self.march.load
        name = f"Step {self.recorder.step} ({step.text!r})"
        if outcome in FAILURES:
            worn_out = getattr(self.model, "worn_out", None)
            end = worn_out and worn_out(self.march.stepper.u)
            found = None if end else self.march.exhausted(self.model)
            if not found and (end := end or self.march.drained(self.model)):
                self.terminated = True
                self.notes.append(f"{name} ended the run, as the cell has worn out: {end}.")
                return end
            if not found:
                words = {"value": load.value, "unit": UNITS[load.unit], "h": clock.h}
                raise SolverError(FAILURES[outcome].format(**words))
            electrode, level = found
            self.notes.append(
                f"{name} ended before its cut-off, because the {electrode} electrode's particles "
                f"are {level} at their surfaces and can pass no more current."
            )
            return f"{electrode} electrode {level}"
        if termination := self._terminations.met(outcome, self.time):
            self._terminate(termination)
            return "termination"
        if outcome >= FIRST_LIMIT:
            ended_by = WATCHED[self._limit(step, outcome).unit][0]
        else:
            ended_by = ENDS[outcome]
        if self.march.state.at_jump and clock.t == 0:
            note = f"{name} was skipped: its end ({ended_by}) holds as soon as it starts."
            if load.unit == VOLTS and "cut" in ended_by:
                note += " To go past it, move the cut-off."
            self.notes.append(note)
            return "skipped"
        return ended_by

    def _limit(self, step: Step, outcome: int) -> Limit:
        of_run = [each.limit for each in self._terminations.of_limits if each.limit]
        return [*of_run, *step.limits][outcome - FIRST_LIMIT]

    def _track_to_end(self, tracker: Tracker, step: Step, outcome: int | SolverError) -> Array:
        if isinstance(outcome, SolverError) or outcome in FAILURES:
            return tracker.give_up()
        if outcome >= FIRST_LIMIT:
            row = outcome - FIRST_LIMIT
            of_run = row < len(self._terminations.of_limits)
            origin = self.plan.limits["origin"][row]
            return tracker.end_at_limit(self._limit(step, outcome), origin, of_run=of_run)
        if outcome != TIME:
            return tracker.end_at_cut_off(upper=outcome == UPPER_CUT_OFF)
        return tracker.end_in_time(of_run=bool(self._terminations.met(outcome, self.time)))

    def _terminate(self, termination: Termination) -> None:
        self.terminated = True
        self.notes.append(
            f"The run met its termination, {termination.text!r}, in step {self.recorder.step}."
        )

    def _recall(self, checkpoint: Checkpoint) -> None:
        position, plan = checkpoint.position, self.plan
        directions = [direction for *_, direction in position["limits"]]
        if len(directions) not in (plan.limits.size, plan.limits.size + plan.holds):
            raise InputError("cannot resume: the checkpoint's step has other limits.")
        if plan.start_of(position["piece"]) >= plan.end:
            raise InputError("cannot resume: the checkpoint is past the end of its step.")
        plan.limits["direction"] = directions[: plan.limits.size]
        self.march.recall(position, checkpoint.vectors)
        self.march.state.held = sum(directions[plan.limits.size :])
        self.recorder.probed = checkpoint.probed
        self.recorder.continue_from(checkpoint.solution)
        self.recorder.skip_to(self.march.stepper.state.t)

    def _charge(self) -> float:
        return self.march.measure().item(self._outputs.index(CHARGE))
