"""The models of a cell with each key nudged, from which a run finds its sensitivities."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.models.choice import choose_model
from fem_battery.models.porous.p2d import COARSEST, P2D, Meshes
from fem_battery.numerics.resolution import Resolution
from fem_battery.options.runs import REGIONS
from fem_battery.parameters.cell import Cell
from fem_battery.protocol.experiment import Experiment
from fem_battery.protocol.steps import Step
from fem_battery.results.sensitivities import Sensitivities
from fem_battery.results.solution import StepResult
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.driver import Driver
from fem_battery.stepping.events import Ratings
from fem_battery.stepping.tracker import Neighbour, Tracker
from fem_battery.studies.at_rest import rest_voltage
from fem_battery.studies.keys import Keys
from fem_battery.studies.runner import Runner, starting_cell
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, SolverError, warn

# Rounding and the second derivative each leave about a millionth or less. It is downwards, since a
# value such as an SOC may be at the top of its range.
NUDGE = -1e-6
_SINGLE_NUDGE = -1e-4  # for the resolved model, which holds its conductances in single precision
_NOTHING = 1e-10  # in V, s or A h: rounding
_REFUSED = {
    "checkpoint": "a checkpoint does not hold them",
    "starting_solution": "its state does not hold them. Run its steps again, before these",
    "skip_cycles": "they are not extrapolated over cycles",
    "skip_tolerance": "they are not extrapolated over cycles",
}


def tracker_for(given: Runner, runner: Runner, experiment: Experiment) -> Tracker | None:
    """``runner`` is the one that was ``given``, with a number for its SOC."""
    if not given.options["sensitivities"]:
        return None
    for name, reason in _REFUSED.items():
        if given.options[name]:
            raise InputError(f"sensitivities cannot be found with {name}, since {reason}.")
    nudged = given.nudged if given is runner and given.nudged else NudgedCases(given, runner)
    nudged.check(experiment.distinct)
    given.nudged = nudged
    return Tracker(nudged.keys.names, nudged.neighbours)


def notes_of_sensitivities(found: Sensitivities, time: Array) -> list[str]:
    """Of the keys that did nothing, and of those that were lost, which is also a warning."""
    since: dict[float, list[str]] = {}
    idle = []
    for key, values in found.voltage.items():
        greatest = abs(values).max(initial=0)
        if math.isnan(greatest):
            since.setdefault(float(time[np.isnan(values)][0]), []).append(key)
        elif greatest < _NOTHING and not any(
            abs(each[key]).max(initial=0) > _NOTHING for each in (found.duration, found.charge)
        ):
            idle.append(key)
    notes = [
        f"From {t:.6g} s the sensitivities to {', '.join(keys)} are NaN. No derivative was found "
        "there, as when an electrode or the salt has run out."
        for t, keys in since.items()
    ]
    for note in notes:
        warn(note)
    if idle:
        notes.append(
            f"The sensitivities to {', '.join(idle)} are zero: these steps do not depend on them, "
            "or a geometry or a zone replaces them."
        )
    return notes


class _Case(NamedTuple):
    key: str
    model: Any
    meshes: Meshes  # whose request any model is given


class NudgedCases:
    """A key acts on the cell as any geometries have left it."""

    def __init__(self, given: Runner, runner: Runner) -> None:
        request, self._is_p2d = runner.request, isinstance(runner.model, P2D)
        options = given.options | {n: None for n in REGIONS if n not in request.geometries}
        self.keys = Keys(request.cell, options, given.options["sensitivities"])
        self._request, self._model = request, runner.model
        self._by_voltage = given is not runner and 0 < request.cell.soc < 1
        self._meshes = (self._is_p2d and runner.meshes) or Meshes(request)
        self._change = _SINGLE_NUDGE if runner.model.name == "resolved" else NUDGE
        self._cases: list[_Case] = []
        self._neighbours: dict[Resolution, list[Neighbour]] = {}  # of P2D, whose models are kept
        self._checked: set | None = None

    def check(self, steps: Sequence[Step]) -> None:
        """Refuse a key with no effect. Of the steps, only their temperatures decide that."""
        if (ambients := {step.ambient for step in steps}) != self._checked:
            self.keys.check(steps)
            self._checked = ambients

    def neighbours(self, model: CellModel, resolution: Resolution) -> list[Neighbour]:
        self._cases = self._cases or self._nudge(resolution)
        found = self._neighbours.get(resolution) or [
            self._neighbour(case, model, resolution) for case in self._cases
        ]
        if self._is_p2d:
            self._neighbours[resolution] = found
        return found

    def _nudge(self, resolution: Resolution) -> list[_Case]:
        cases = []
        for key in self.keys.names:
            cell, options = self.keys.scaled({key: 1 + self._change}, checked=False)
            model = self._model
            if options is not self.keys.options:
                cell, model = starting_cell(cell, options), choose_model(options["model"])
            cases.append(_Case(key, model, Meshes(replace(self._request, cell=cell), self._meshes)))
        if self._by_voltage:
            cases = self._at_same_voltage(cases, resolution if self._is_p2d else COARSEST)
        return cases

    def _at_same_voltage(self, cases: list[_Case], resolution: Resolution) -> list[_Case]:
        """Move each one's SOC, so that it rests at the voltage that gave the run's."""
        cell, moved = self._request.cell, []
        model = self._meshes.model(resolution)
        voltage, step = rest_voltage(model, cell), NUDGE if cell.soc > 0.5 else -NUDGE
        slope = (rest_voltage(model, replace(cell, soc=cell.soc + step)) - voltage) / step
        for case in cases:
            start = case.meshes.start
            (nudged := case.meshes.model(resolution)).describe()
            excess = rest_voltage(nudged, start) - voltage
            start = replace(start, soc=min(max(start.soc - excess / slope, 0.0), 1.0))
            moved.append(case._replace(meshes=case.meshes.starting_from(start)))
        return moved

    def _neighbour(self, case: _Case, model: CellModel, resolution: Resolution) -> Neighbour:
        meshes, cell = case.meshes, case.meshes.start
        nudged: CellModel
        if self._is_p2d:
            nudged = meshes.model(resolution, self._request.compiled)
            start = meshes.initial_state(resolution)
            alike = start.size == model.differential.size
        else:
            built = case.model.build(replace(meshes.request, cell=cell, resolution=resolution))
            nudged, cell = built.dae, built.cell  # whose capacity follows a geometry's area
            start, alike = nudged.initial_state(), _alike(model, nudged)
        if not alike:
            raise InputError(
                f"the sensitivity to {case.key} cannot be found in this model, since a change in "
                "it gives another mesh. A sweep over it shows its effect."
            )
        return Neighbour(nudged, Ratings.of(cell), self._change, start)


def _alike(model: Any, other: Any) -> bool:
    """Whether each unknown has the same meaning in both, on every rank."""
    if not model.comm.allreduce(np.array_equal(model.differential, other.differential), MPI.LAND):
        return False
    names = zip(model.identity(), other.identity(), strict=True)
    return model.comm.allreduce(all(np.array_equal(*pair) for pair in names), MPI.LAND)


class Traced(NamedTuple):
    """The voltage and ``slopes[time, key]``, p dV/dp. Both are NaN where the run did not get to."""

    time: Array
    voltage: Array
    slopes: Array
    steps: tuple[StepResult, ...]
    failure: str | None


def trace(
    cell: Cell,
    options: dict[str, Any],
    experiment: Experiment,
    keys: Sequence[str],
    resolution: Resolution,
    times: Array | None = None,
) -> Traced:
    """Run at this ``resolution``, for nothing but the voltage and its sensitivities.

    ``times`` are from the run's start. Without them, they are those of each followed file that has
    a voltage; such a time moves with its step's start. A key need not have any effect.
    """
    given = Runner(cell, options | {"sensitivities": list(keys)})
    runner, _ = given.at_rest(experiment.listed[0])
    request, tracker = replace(runner.request, resolution=resolution), None
    if isinstance(runner.model, P2D):
        meshes = runner.meshes or Meshes(request)
        model: CellModel = meshes.model(resolution, request.compiled)
        start, cell = meshes.initial_state(resolution), request.cell
    else:
        built = runner.model.build(request)
        model, start, cell = built.dae, built.dae.initial_state(), built.cell
    if keys:
        nudged = NudgedCases(given, runner)
        tracker = Tracker(nudged.keys.names, nudged.neighbours)
        tracker.resolution = resolution
    settings: dict[str, Any] = {"tolerance": resolution.tolerance, "period": 1e30, "state": start}
    return _Tracer(model, Ratings.of(cell), tracker=tracker, **settings).trace(experiment, times)


class _Tracer(Driver):
    def trace(self, experiment: Experiment, times: Array | None) -> Traced:
        self._times, failure = times if times is None else np.asarray(times, float), None
        self._found: list[Array] = []  # for each step: the time, the voltage and the slopes
        self.march.log.state.next_frame = np.inf
        try:
            self.run(experiment)
        except SolverError as error:
            failure = str(error)
        rows = 2 + len(self.tracker.keys) if self.tracker else 2
        if times is None:
            end, rest = self.next_start(), experiment.steps[len(self.results) :]
            for probes in (self.probes(step, end) for step in rest):
                if probes is not None:
                    unknown = np.full((rows - 1, probes.size), np.nan)
                    self._found.append(np.vstack([end + probes, unknown]))
            table = np.hstack([np.zeros((rows, 0)), *self._found])
        else:
            table = np.full((rows, len(times)), np.nan)
            for each in self._found:
                np.copyto(table, each, where=np.isfinite(each[1]))
            table[0] = times
        return Traced(table[0], table[1], table[2:].T, tuple(self.results), failure)

    def probes(self, step: Step, start: float) -> Array | None:
        self._lateness = self.tracker.lateness if self.tracker else np.zeros(0)
        self._probes = super().probes(step, start) if self._times is None else self._times - start
        return self._probes

    def keep_probed(self, step: Step) -> None:
        if self._probes is None:
            return
        recorder, slopes = self.recorder, self.recorder.probed_extra[:-1]
        if self._times is not None and self._lateness.any():
            slopes = slopes - np.outer(self._lateness, recorder.probed_extra[-1])
        self._found.append(np.vstack([recorder.start + self._probes, recorder.probed, slopes]))

    def solution(self) -> Any:
        return None
