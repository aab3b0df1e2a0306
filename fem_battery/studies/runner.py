"""From a cell and ``simulate``'s options to a solution: the model, its resolution, and the run."""

import contextlib
import math
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import is_dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import on_root

from fem_battery.microstructure.regions import describe_changes, with_microstructure
from fem_battery.models.choice import choose_model
from fem_battery.models.porous.p2d import P2D, Meshes, has_estimate
from fem_battery.models.request import Built, Request
from fem_battery.numerics.resolution import Resolution
from fem_battery.options.runs import REGIONS, check_options
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.physics.kinetics import Kinetics
from fem_battery.protocol.phrases import parse_steps
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.differences import rms_gap, voltage_gap
from fem_battery.results.estimate import ErrorEstimate, Finding
from fem_battery.stepping import snes
from fem_battery.stepping.driver import Driver
from fem_battery.stepping.events import Ratings
from fem_battery.stepping.recorder import MAX_ROWS
from fem_battery.studies.accuracy import DEFAULT_ACCURACY, ErrorControl
from fem_battery.studies.cautions import give_cautions
from fem_battery.studies.checkpoints import Checkpoints, stored_resolution
from fem_battery.studies.refinement import SAFETY
from fem_battery.studies.stored_regions import MARK, unmarked_case, with_stored_regions
from fem_battery.support.errors import InputError, SolverError, warn
from fem_battery.support.jit import announcing
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import check_kind, check_number, check_whole

MAX_STEPS = 1_000_000
# Of the particles' unknowns: how many the default accuracy may refine to, and how many a given
# resolution may have for its error to be estimated, since the finer trial has four times as many.
MOST_UNKNOWNS, _TRIABLE = 30_000, 250_000
_STEPS = Step | Iterable
_COMPILING = "Compiling the model's kernels. This takes about a minute, and is done only once."
# The options that a built model does not depend on.
_FREE = {"repeat", "soc", "min_voltage", "max_voltage", "period", "profile_period", "accuracy"}
_FREE |= {"resolution", "checkpoint", "checkpoint_interval", "resume", "progress"}


class Runner:
    """``options`` has every keyword of ``simulate``."""

    def __init__(self, cell: Cell | str | Path, options: dict[str, Any]) -> None:
        # The model may also be a description, so choose_model checks it.
        self.options = options | check_options({n: v for n, v in options.items() if n != "model"})
        folder = options["checkpoint"]
        check_number("checkpoint_interval", options["checkpoint_interval"], least=0)
        check_kind("resolution", options["resolution"], Resolution | None, "a Resolution")
        check_kind("checkpoint", folder, str | os.PathLike | None, "the path of a folder")
        if options["resume"] and folder is None:
            raise InputError("resume needs the checkpoint folder.")
        self.model: Any = choose_model(options["model"])
        self.comm, self.loaded = options["comm"], load_cell(cell)
        self.given = starting_cell(self.loaded, options)
        self.aim = self.options["accuracy"] or DEFAULT_ACCURACY
        if getattr(options["resolution"], "spacing", None) and not hasattr(
            self.model, "through_thickness"
        ):
            raise InputError(f"spacing is for p2d, p3d and p4d, and not for {self.model.name}.")
        finer = getattr(self.model, "finer_in_plane", None) if options["in_plane_error"] else None
        if options["in_plane_error"] and not finer:
            raise InputError(f"in_plane_error is for p3d and p4d, and not for {self.model.name}.")
        self.finer_in_plane: Any = finer() if finer else None

    def changed(self, cell: Any, options: dict[str, Any], names: Iterable[str]) -> "Runner":
        """With another cell or other options. It shares the built models, if they still hold."""
        other = Runner(self.loaded if cell is None else cell, options)
        if cell is None and _FREE.issuperset(names) and isinstance(self.model, P2D):
            regions: dict[str, Any] = self.request.cell.regions
            other.request = replace(self.request, cell=replace(other.given, **regions))
            other.meshes = self.meshes and self.meshes.starting_from(other.request.cell)
        return other

    @cached_property
    def unmarked(self) -> Mapping[str, Any]:
        """The case of the checkpoint to resume, if its regions are to be taken as stored."""
        folder = self.options["resume"] and self.options["checkpoint"]
        return on_root(self.comm, lambda: unmarked_case(Path(folder))) if folder else {}

    @cached_property
    def request(self) -> Request:
        """With the geometries solved, unless the model meshes them itself."""
        options, cell = self.options, self.given
        geometries = {name: options[name] for name in REGIONS if options[name] is not None}
        if geometries and hasattr(self.model, "through_thickness"):
            cell = with_microstructure(cell, **geometries, comm=self.comm)
            cell, geometries = with_stored_regions(cell, geometries, self.unmarked), {}
        return Request(
            cell=cell,
            geometries=geometries,
            resolution=getattr(self.model, "resolution", Resolution()),
            kinetics=Kinetics(options["kinetics"], options["nernstian"]),
            lumped=options["thermal"] == "lumped",
            comm=self.comm,
            compiled=options["time_loop"] == "compiled" and not snes.has_options(),
        )

    @cached_property
    def meshes(self) -> Meshes | None:
        """The P2D models that estimate this model's error, if they can."""
        cell = getattr(self.model, "through_thickness", lambda cell: None)(self.request.cell)
        if cell is None or not has_estimate(cell):
            return None
        return Meshes(replace(self.request, cell=cell))

    def run(self, steps: Any) -> Solution:
        started, period = time.perf_counter(), self.options["period"]
        check_kind("steps", steps, _STEPS, "a phrase, or a list of phrases")
        cycle = parse_steps(steps)
        repeat = check_whole(
            "repeat", self.options["repeat"], least=1, most=MAX_STEPS // len(cycle)
        )
        if (
            period
            and repeat * sum(_likely_duration(s, self.given) for s in cycle) > MAX_ROWS * period
        ):
            raise InputError(
                f"period is {period:g} s, which would pass the limit of {MAX_ROWS:,} rows; use a "
                "longer period."
            )
        quiet = self.comm.rank or "meshes" in vars(self)  # as after an earlier run
        with contextlib.nullcontext() if quiet else announcing(_COMPILING):
            return _Run(self, cycle, repeat, started).solve()


class _Run:
    """P2D is refined as it goes. Any other model has one resolution, which P2D may choose first."""

    def __init__(self, runner: Runner, cycle: Sequence[Step], repeat: int, started: float) -> None:
        self.runner, self.options, self.meshes = runner, runner.options, runner.meshes
        self.cycle, self.protocol, self.started = cycle, list(cycle) * repeat, started
        is_p2d = self.meshes is not None and isinstance(runner.model, P2D)
        self.resolution, self.control = self._choose(is_p2d)
        self.adapting = self.control if is_p2d else None
        self.built = None if is_p2d else runner.model.build(self._request())
        self.cell = self.built.cell if self.built else runner.request.cell
        numbers = "soc", "temperature", "capacity", "min_voltage", "max_voltage"
        chosen = "kinetics", "nernstian", "thermal", "period", "accuracy"
        self.inputs: dict[str, Any] = {
            "cell": self.cell.name,
            "steps": [step.text for step in cycle],
            "repeat": repeat,
            "model": runner.model.name,
            **{name: float(getattr(self.cell, name)) for name in numbers},
            **{name: self.options[name] for name in chosen},
        }

    def solve(self) -> Solution:
        options, adapting, horizon = self.options, self.adapting, (0, 0)
        keeper = None if options["checkpoint"] is None else self._checkpoints()
        if adapting and keeper:
            keeper.remembered = adapting.memory
            if stored := keeper.control():
                horizon, self.resolution = adapting.recall(stored), adapting.resolution
        show = options["progress"] and self.runner.comm.rank == 0
        with progress_bar("Simulating", len(self.protocol), show=show) as report:
            periods = {name: options[name] for name in ("period", "profile_period")}
            driver = self._driver(self.built, self.resolution, progress=report, **periods)
            driver.look_ahead, driver.horizon = adapting, horizon
            with keeper.keeping(driver) if keeper else contextlib.nullcontext():
                try:
                    solution = driver.run(self.protocol)
                except SolverError as error:
                    raise type(error)(str(error), self._finished(error.solution)) from None
        return self._finished(solution)

    def _choose(self, is_p2d: bool) -> tuple[Resolution, ErrorControl | None]:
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
        if given or meshes is None:
            return given or runner.request.resolution, None
        first = replace(runner.model.coarsest, tolerance=min(2 * runner.aim, 2e-3))
        if is_p2d:
            most = MOST_UNKNOWNS * min(math.sqrt(DEFAULT_ACCURACY / runner.aim), 10)
            return first, self._control(first, most)
        # A mesh in 2D or 3D has many such columns, so each is kept within reach of the usual one.
        most = (8 if options["accuracy"] else 2) * meshes.size(runner.request.resolution)
        control = self._control(first, most).rehearse()
        return runner.comm.bcast(control.resolution), control

    def _control(self, resolution: Resolution, most: float) -> ErrorControl:
        assert self.meshes is not None
        plan = self.protocol, len(self.cycle)
        return ErrorControl(self.meshes, *plan, resolution, self.runner.aim, round(most))

    def _request(self) -> Request:
        return replace(self.runner.request, resolution=self.resolution)

    def _driver(self, built: Built | None, resolution: Resolution, **more: Any) -> Driver:
        """Of the model that was built, or else of P2D."""
        if built:
            cell, model, state = built.cell, built.dae, None
        else:
            assert self.meshes is not None
            cell, model = self.meshes.start, self.meshes.running(resolution)
            state = self.meshes.initial_state(resolution)
        return Driver(model, Ratings.of(cell), tolerance=resolution.tolerance, state=state, **more)

    def _finished(self, solution: Solution) -> Solution:
        if self.adapting:
            self.resolution = self.adapting.resolution
        notes = [*describe_changes(self.runner.given, self.cell), *solution.notes]
        notes += give_cautions(solution, self.cell, self.protocol)
        estimate = self._estimate(solution)
        # For a given resolution it takes further solves, which wait until it is asked for.
        wanted = self.control or self.options["accuracy"] or self.options["in_plane_error"]
        if wanted and (caution := estimate.finding[1]):
            notes.append(caution)
        solution = replace(
            solution,
            notes=tuple(notes),
            inputs=self.inputs | {"resolution": dict(vars(self.resolution))},
            statistics={**solution.statistics, "seconds": time.perf_counter() - self.started},
            estimate=estimate,
        )
        return self.built.finish(solution) if self.built else solution

    def _estimate(self, solution: Solution) -> ErrorEstimate:
        """What is put off keeps no model, since each mesh holds some of MPI's few communicators."""
        steps, meshes, in_plane = solution.steps, self.meshes, 0.0
        whole = len(steps) == len(self.protocol) and steps[-1].ended_by != "failure"
        if whole and self.runner.finer_in_plane:
            in_plane = self._in_plane_error(solution)
        if self.control:
            return ErrorEstimate(_finding(self.control, in_plane))
        if not whole or meshes is None or meshes.size(self.resolution) > _TRIABLE:
            return ErrorEstimate()
        request, start = meshes.request, meshes.start
        plan = self.protocol, len(self.cycle), self.resolution, self.runner.aim

        def find() -> Finding:
            control = ErrorControl(Meshes(request).starting_from(start), *plan, most=0)
            return _finding(control.rehearse(), in_plane)

        return ErrorEstimate(find)

    def _in_plane_error(self, solution: Solution) -> float:
        try:
            built = self.runner.finer_in_plane.build(self._request())
            finer = self._driver(built, self.resolution, period=self.options["period"])
            _, durations, gap = voltage_gap(solution, finer.run(self.protocol))
        except (InputError, SolverError) as error:
            warn(f"The error in the plane is not known, since the finer run failed: {error}")
            return math.nan
        return SAFETY * rms_gap(durations, gap)

    def _checkpoints(self) -> Checkpoints:
        options, given, model = self.options, self.runner.given, self.runner.model
        deciding = {name: v for name, v in self.inputs.items() if name not in ("cell", "steps")}
        solved = [name for name, r in self.cell.regions.items() if r is not given.regions[name]]
        regions = with_stored_regions(self.cell, solved, self.runner.unmarked).regions
        case = {
            MARK: None if self.runner.unmarked else False,
            "cell": given,
            "geometry": {name: regions[name] for name in solved},
            "steps": [replace(step, text="") for step in self.cycle],
            "model": model if is_dataclass(model) else None,
            "options": deciding | {"resolution": None if self.adapting else self.resolution},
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


def starting_cell(cell: Cell, options: Mapping[str, Any]) -> Cell:
    """The cell in the state, and with the cut-offs, that ``simulate``'s options give it."""
    names = "soc", "temperature", "min_voltage", "max_voltage"
    changes = {name: options[name] for name in names if options.get(name) is not None}
    if "temperature" in changes:
        changes["ambient_temperature"] = changes["temperature"]
    return replace(cell, **changes) if changes else cell


def _likely_duration(step: Step, cell: Cell) -> float:
    """On the short side: no longer than the cell lasts, and zero if a limit may end the step."""
    if step.limits or step.duration is None:
        return 0.0
    if not isinstance(step.load, Samples) and step.unit != "V" and step.load:
        rate = abs(step.load) / (1 if step.unit == "C" else cell.capacity)
        return min(step.duration, 3600 / rate)
    return step.duration
