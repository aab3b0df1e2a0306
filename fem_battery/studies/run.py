"""One run of a protocol: the choice of its resolution, its driver, and its finished solution."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import on_root

from fem_battery.microstructure.changes import describe_changes
from fem_battery.models.porous.p2d import P2D, Meshes
from fem_battery.models.request import Built, Request
from fem_battery.numerics.resolution import Resolution
from fem_battery.options.runs import LIFE, REGIONS
from fem_battery.output.solution import Solution
from fem_battery.output.state import FinalState
from fem_battery.protocol.experiment import Experiment, Life, wordless
from fem_battery.protocol.steps import Step
from fem_battery.results.columns import MIXING_HEAT
from fem_battery.results.differences import rms_gap, voltage_gap
from fem_battery.results.estimate import ErrorEstimate, Finding
from fem_battery.stepping.driver import Driver
from fem_battery.stepping.events import Ratings
from fem_battery.studies import continuing
from fem_battery.studies.accuracy import DEFAULT_ACCURACY, ErrorControl, first_state
from fem_battery.studies.cautions import give_cautions
from fem_battery.studies.checkpoints import Checkpoints, stored_resolution
from fem_battery.studies.output_size import check_output_size
from fem_battery.studies.refinement import SAFETY
from fem_battery.studies.remarks import notes_of_files, notes_of_life, steps_behind, warn_of_ends
from fem_battery.studies.runner import Runner
from fem_battery.studies.sameness import ON_MESH
from fem_battery.studies.sensitivities import notes_of_sensitivities, tracker_for
from fem_battery.studies.stored_regions import MARK, with_stored_regions
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, SolverError, warn
from fem_battery.support.progress import progress_bar

# Of the particles' unknowns: how many the default accuracy may refine to, and how many a given
# resolution may have for its error to be estimated, since the finer trial has four times as many.
MOST_UNKNOWNS, _TRIABLE = 30_000, 250_000


def run_steps(runner: Runner, steps: Any) -> Solution:
    started = time.perf_counter()
    with runner.announcing():
        run = Run(runner, experiment := checked_experiment(runner, steps), started)
        if any(runner.options[name] is not None for name in REGIONS):
            check_output_size(runner, experiment, run_steps, run.cell)
        return run.solve()


def checked_experiment(runner: Runner, steps: Any) -> Experiment:
    """With every check that needs no geometry to be solved."""
    options = runner.options
    life = Life.of(options)
    if life.skip_tolerance and options["in_plane_error"]:
        raise InputError("in_plane_error compares two runs step by step, so it cannot skip cycles.")
    experiment = Experiment.of(steps, options["repeat"], options["termination"] or (), life)
    check_output_size(runner, experiment, run_steps)
    return experiment


class Run:
    """P2D is refined as it goes. Any other model has one resolution, which P2D may choose first.

    So has P2D itself if the ``experiment`` is only a ``sample`` of loads that are not yet known.
    """

    def __init__(
        self, runner: Runner, experiment: Experiment, started: float, *, sample: bool = False
    ) -> None:
        self.earlier, given = runner.earlier, runner
        runner, self.notes = runner.at_rest(experiment.listed[0])
        self.tracker = tracker_for(given, runner, experiment)
        self.runner, self.options, self.meshes = runner, runner.options, runner.meshes
        self.experiment, self.started = experiment, started
        self.is_p2d = self.meshes is not None and isinstance(runner.model, P2D)
        self.origin = self._origin() if self.is_p2d else None
        self.resolution, control = self._choose(sample)
        self.control = None if sample else control
        self.adapting = self.control if self.is_p2d else None
        self.built = None if self.is_p2d else runner.model.build(self._request())
        self.cell = self.built.cell if self.built else runner.request.cell
        outputs = self.built.dae.outputs if self.built else [MIXING_HEAT]
        if self.options["heat_of_mixing"] and MIXING_HEAT not in outputs:
            raise InputError(f"heat_of_mixing: the {runner.model.name} model does not give it.")
        if self.earlier:
            self._note_changes(self.earlier)

    def solve(self) -> Solution:
        options, adapting, horizon = self.options, self.adapting, (0, 0)
        keeper = None if options["checkpoint"] is None else self._checkpoints()
        if adapting and keeper:
            keeper.remembered = adapting.memory
            if stored := keeper.control():
                horizon, self.resolution = adapting.recall(stored), adapting.resolution
        show = options["progress"] and self.runner.comm.rank == 0
        with progress_bar("Simulating", len(self.experiment.steps), show=show) as report:
            driver = self.driver(report)
            driver.look_ahead, driver.horizon = adapting, horizon
            with keeper.keeping(driver) if keeper else contextlib.nullcontext():
                try:
                    solution = driver.run(self.experiment)
                except SolverError as error:
                    raise type(error)(str(error), self.finished(error.solution)) from None
        # The time loop has no more use for its spare vector, so the state takes no new memory.
        return self.finished(solution, self.final_state(driver, out=driver.march.spare))

    def driver(self, progress: Callable[[float], None] = lambda done: None) -> Driver:
        earlier, resolution = self.earlier, self.resolution
        if self.built:
            cell, model = self.built.cell, self.built.dae
            state = continuing.last_state(earlier, model) if earlier else None
        else:
            assert self.meshes is not None
            cell, model = self.meshes.start, self.meshes.running(resolution)
            state = first_state(self.meshes, self.origin, resolution)
            if earlier and earlier.profiles and self.origin and self.origin[1] != resolution:
                profiles = self.meshes.transfer(self.origin[1], resolution).profiles
                earlier = replace(earlier, profiles=profiles(earlier.profiles))
        if self.tracker:
            self.tracker.resolution = resolution
        return Driver(
            model,
            Ratings.of(cell),
            tolerance=resolution.tolerance,
            period=self.options["period"],
            profile_period=self.options["profile_period"],
            progress=progress,
            state=state,
            earlier=earlier,
            tracker=self.tracker,
        )

    def final_state(self, driver: Driver, out: Array | None = None) -> FinalState:
        return continuing.final_state(driver.model, driver.march.stepper.u, self.runner.comm, out)

    def finished(self, solution: Solution, state: FinalState | None = None) -> Solution:
        """With all that the driver does not know. A run that did not finish has no ``state``."""
        if self.adapting:
            self.resolution = self.adapting.resolution
        tracked = self.tracker.gathered(solution) if self.tracker else {}
        work = {**solution.statistics, **(self.tracker.statistics if self.tracker else {})}
        experiment, before = self.experiment, self.earlier.steps if self.earlier else ()
        results, lumped = solution.steps[len(before) :], self.options["thermal"] != "isothermal"
        notes = [*describe_changes(self.runner.given, self.cell), *self.notes, *solution.notes]
        notes += [*notes_of_files(experiment, results), *notes_of_life(experiment.life, results)]
        notes += warn_of_ends(experiment, solution, len(before), self.cell, lumped=lumped)
        unknown = [Step(each.text, "A", 0.0) for each in before]
        notes += give_cautions(solution, self.cell, [*unknown, *steps_behind(experiment, results)])
        notes += notes_of_sensitivities(tracked["sensitivities"], solution.time) if tracked else []
        estimate = self._estimate(solution, whole=state is not None)
        # For a given resolution it takes further solves, which wait until it is asked for.
        wanted = self.control or self.options["accuracy"] or self.options["in_plane_error"]
        if wanted and (caution := estimate.finding[1]):
            notes.append(caution)
        if self.earlier:
            ends = self.earlier.time.item(-1), solution.time.item(-1)
            estimate = self.earlier.estimate.followed_by(estimate, *ends)
        solution = replace(
            solution,
            notes=tuple(notes),
            inputs=self._inputs() | {"resolution": dict(vars(self.resolution))},
            statistics={**work, "seconds": time.perf_counter() - self.started},
            estimate=estimate,
            state=state,
            **tracked,
        )
        solution = self.built.finish(solution) if self.built else solution
        notes = list(solution.notes)
        if self.earlier and solution.fields:
            notes.append("The 2D or 3D fields begin where starting_solution ended.")
        once = tuple(dict.fromkeys(notes))
        return solution if once == solution.notes else replace(solution, notes=once)

    def _inputs(self) -> dict[str, Any]:
        numbers = "soc", "temperature", "capacity", "min_voltage", "max_voltage"
        chosen = "kinetics", "nernstian", "thermal", "heat_of_mixing"
        inputs: dict[str, Any] = {
            "cell": self.cell.name,
            "steps": [step.text for step in self.experiment.listed],
            "repeat": self.experiment.repeat,
            "model": self.runner.model.name,
            **{name: float(getattr(self.cell, name)) for name in numbers},
            **{name: self.options[name] for name in (*chosen, "period", "accuracy")},
            "termination": self.options["termination"],
        }
        life = self.experiment.life
        inputs |= {name: self.options[name] for name in LIFE if self.options[name]}
        if life.check_up:
            inputs["check_up"] = [step.text for step in life.check_up]
        if life.skip_tolerance:
            inputs["skip_tolerance"] = life.skip_tolerance
        if self.earlier:
            inputs["soc"] = self.earlier.inputs.get("soc")
            inputs["starting_solution"] = continuing.fingerprint(self.earlier)
        return inputs

    def _origin(self) -> tuple[Array, Resolution] | None:
        """The state in which P2D's earlier run ended, and its resolution."""
        if not self.earlier or not self.meshes:
            return None
        resolution = continuing.last_resolution(self.earlier, self.runner.model.name)
        return continuing.last_state(self.earlier, self.meshes.model(resolution)), resolution

    def _note_changes(self, earlier: Solution) -> None:
        """An option that was left out gets a warning, since that may have been an oversight."""
        changes = continuing.changes_since(earlier, self._inputs())
        if self.options["soc"] is not None:
            self.notes.append("The run goes on from starting_solution, so soc is not used.")
        self.notes += changes.values()
        for name, words in changes.items():
            if self.options.get(name, "") in (None, False, "standard", "isothermal"):
                warn(f"{words} Options are not taken from starting_solution.")

    def _choose(self, sample: bool) -> tuple[Resolution, ErrorControl | None]:
        """The resolution to begin with, and the control that chose it, if one did."""
        runner, options, meshes = self.runner, self.options, self.meshes
        given = options["resolution"]
        if given is None and options["resume"]:
            given = on_root(runner.comm, lambda: stored_resolution(Path(options["checkpoint"])))
        if meshes is None and options["accuracy"]:
            raise InputError(
                "accuracy needs an estimate of the error, which there is for P2D, P3D and P4D with "
                "radial particles or an image's solid, on meshes of their own. "
                "Give a resolution instead."
            )
        if self.earlier and not self.is_p2d:
            return self._kept_resolution(self.earlier, given), None
        if given or meshes is None:
            return given or runner.request.resolution, None
        # A field's heat is a small difference of potentials, and its balance needs shorter steps.
        per_volt = 0.04 if runner.request.heat_field else 2
        first = replace(runner.model.coarsest, tolerance=min(per_volt * runner.aim, 2e-3))
        if self.origin:
            last = self.origin[1]
            first = replace(last, tolerance=min(first.tolerance, last.tolerance))
        if self.is_p2d:
            most = MOST_UNKNOWNS * min(math.sqrt(DEFAULT_ACCURACY / runner.aim), 10)
        else:
            # A mesh in 2D or 3D has many such columns, so each is kept near the usual one.
            most = (8 if options["accuracy"] else 2) * meshes.size(runner.request.resolution)
        control = ErrorControl(meshes, self.experiment, self.origin, first, runner.aim, round(most))
        if self.is_p2d and not sample:
            return first, control
        return runner.comm.bcast(control.rehearse().resolution), control

    def _kept_resolution(self, earlier: Solution, given: Resolution | None) -> Resolution:
        """Only P2D's state can be moved to another mesh."""
        last = continuing.last_resolution(earlier, self.runner.model.name)
        if given and replace(given, tolerance=last.tolerance) != last:
            raise InputError(
                f"starting_solution had another resolution, {last}. This model goes on with that "
                "mesh; only the tolerance may change."
            )
        if self.meshes:
            self.notes.append("The run keeps starting_solution's mesh, with no estimate of error.")
        return given or last

    def _request(self) -> Request:
        return replace(self.runner.request, resolution=self.resolution)

    def _estimate(self, solution: Solution, *, whole: bool) -> ErrorEstimate:
        """What is put off keeps no model, since each mesh holds some of MPI's few communicators."""
        meshes, in_plane = self.meshes, 0.0
        if whole and self.runner.finer_in_plane:
            in_plane = self._in_plane_error(solution)
        if self.control:
            return ErrorEstimate(_finding(self.control, in_plane))
        if not whole or meshes is None or meshes.size(self.resolution) > _TRIABLE:
            return ErrorEstimate()
        if self.earlier and not self.origin:
            return ErrorEstimate()
        request, start = meshes.request, meshes.start
        plan = self.experiment, self.origin, self.resolution, self.runner.aim

        def find() -> Finding:
            control = ErrorControl(Meshes(request).starting_from(start), *plan, most=0)
            return _finding(control.rehearse(), in_plane)

        return ErrorEstimate(find)

    def _in_plane_error(self, solution: Solution) -> float:
        try:
            built: Built = self.runner.finer_in_plane.build(self._request())
            settings = {"tolerance": self.resolution.tolerance, "period": self.options["period"]}
            finer = Driver(built.dae, Ratings.of(built.cell), **settings)
            _, durations, gap = voltage_gap(solution, finer.run(self.experiment))
        except (InputError, SolverError) as error:
            warn(f"The error in the plane is not known, since the finer run failed: {error}")
            return math.nan
        return SAFETY * rms_gap(durations, gap)

    def _checkpoints(self) -> Checkpoints:
        options, given, model = self.options, self.runner.given, self.runner.model
        worded = "cell", "steps", "check_up"
        deciding = {name: value for name, value in self._inputs().items() if name not in worded}
        solved = [name for name, r in self.cell.regions.items() if r is not given.regions[name]]
        regions = with_stored_regions(self.cell, solved, self.runner.unmarked).regions
        cycles = self.experiment.cycles
        case = {
            MARK: None if self.runner.unmarked else False,
            "cell": given,
            "geometry": {name: regions[name] for name in solved},
            "steps": wordless(cycles if len(cycles) > 1 else cycles[0]),
            "check_up": wordless(self.experiment.life.check_up),
            "model": model if is_dataclass(model) else None,
            "options": deciding | {"resolution": None if self.adapting else self.resolution},
            ON_MESH: self.built.marks() if self.built else None,
        }
        folder, interval = Path(options["checkpoint"]), options["checkpoint_interval"]
        keeper = Checkpoints(folder, interval, case, self.runner.comm)
        keeper.open(resume=options["resume"])
        return keeper


def _finding(control: ErrorControl, in_plane: float) -> Finding:
    error = math.hypot(control.voltage_error, in_plane)
    if caution := control.missed(error):
        warn(caution)
    return error, caution
