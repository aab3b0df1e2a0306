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

import numpy as np

from fem_battery.microstructure.regions import describe_changes, with_microstructure
from fem_battery.models.choice import choose_model
from fem_battery.models.porous.p2d import P2D, Meshes
from fem_battery.models.request import Built, Request
from fem_battery.numerics.resolution import Resolution
from fem_battery.options.runs import REGIONS, check_options
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.physics.kinetics import Kinetics
from fem_battery.protocol.phrases import parse_steps
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.differences import voltage_gap
from fem_battery.results.deferred import Estimate
from fem_battery.stepping import snes
from fem_battery.stepping.driver import Driver
from fem_battery.stepping.events import Ratings
from fem_battery.stepping.recorder import MAX_ROWS
from fem_battery.studies.accuracy import DEFAULT_ACCURACY, SAFETY, ErrorControl
from fem_battery.studies.cautions import give_cautions
from fem_battery.studies.checkpoints import Checkpoints, stored_resolution
from fem_battery.support.errors import InputError, SolverError, warn
from fem_battery.support.jit import announcing
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import check_kind, check_number, check_whole

MAX_STEPS = 1_000_000
_COMPILING = "Compiling the model's kernels. This takes about a minute, and is done only once."
# The options that a built model does not depend on.
_FREE = {"repeat", "soc", "min_voltage", "max_voltage", "period", "profile_period", "accuracy"}
_FREE |= {"resolution", "checkpoint", "checkpoint_interval", "resume", "progress"}


class Runner:
    """``options`` has every keyword of ``simulate``."""

    def __init__(self, cell: Cell | str | Path, options: dict[str, Any]) -> None:
        # The model may also be a description, so choose_model checks it.
        self.options = options | check_options({n: v for n, v in options.items() if n != "model"})
        check_number("checkpoint_interval", options["checkpoint_interval"], least=0)
        check_kind("resolution", options["resolution"], Resolution | None, "a Resolution")
        check_kind(
            "checkpoint", options["checkpoint"], str | os.PathLike | None, "the path of a folder"
        )
        if options["resume"] and options["checkpoint"] is None:
            raise InputError("resume needs the checkpoint folder.")
        self.model, self.comm = choose_model(options["model"]), options["comm"]
        self.loaded = load_cell(cell)
        self.given = starting_cell(self.loaded, options)
        self.aim = self.options["accuracy"] or DEFAULT_ACCURACY
        if options["in_plane_error"] and not hasattr(self.model, "finer_in_plane"):
            raise InputError(f"in_plane_error is for p3d and p4d, and not for {self.model.name}.")

    def changed(self, cell: Any, options: dict[str, Any], names: Iterable[str]) -> "Runner":
        other = Runner(self.loaded if cell is None else cell, options)
        if cell is None and _FREE.issuperset(names) and isinstance(self.model, P2D):
            other.request = replace(
                self.request, cell=replace(other.given, **self.request.cell.regions)
            )
            other.meshes = self.meshes
        return other

    @cached_property
    def request(self) -> Request:
        """With the geometries solved, unless the model meshes them itself."""
        options, cell = self.options, self.given
        geometries = {name: options[name] for name in REGIONS if options[name] is not None}
        if geometries and hasattr(self.model, "through_thickness"):
            cell, geometries = with_microstructure(cell, **geometries, comm=self.comm), {}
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
        through = getattr(self.model, "through_thickness", lambda cell: None)(self.request.cell)
        if through is None or any(
            p.model for e in through.electrodes.values() for p in e.particles
        ):
            return None
        return Meshes(replace(self.request, cell=through))

    def run(self, steps: Any) -> Solution:
        started, options = time.perf_counter(), self.options
        check_kind("steps", steps, Step | Iterable, "a phrase, or a list of phrases")
        cycle = parse_steps(steps)
        repeat = check_whole("repeat", options["repeat"], least=1, most=MAX_STEPS // len(cycle))
        period = options["period"]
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
            return self._run(cycle, repeat, started)

    def _run(self, cycle: Sequence[Step], repeat: int, started: float) -> Solution:
        options, protocol, meshes = self.options, list(cycle) * repeat, self.meshes
        in_place = meshes is not None and isinstance(self.model, P2D)
        resolution, control = self._choose(protocol, len(cycle))
        adapting = control if in_place and resolution is None else None
        built = None if in_place else self.model.build(replace(self.request, resolution=resolution))
        cell = built.cell if built else self.request.cell
        inputs = self._inputs(cell, cycle, repeat)
        keeper = self._keeper(cell, cycle, inputs, resolution)
        horizon = (0, 0)
        if adapting and keeper:
            keeper.remembered = adapting.memory
            horizon = adapting.recall(stored) if (stored := keeper.control()) else horizon

        def finished(solution: Solution) -> Solution:
            used = adapting.resolution if adapting else resolution
            estimate, misses = self._estimate(solution, control, used, protocol, len(cycle))
            cautions = give_cautions(solution, cell, protocol)
            solution = Solution(  # as ``replace`` would, without making the profiles
                **vars(solution)
                | {
                    "notes": (
                        *describe_changes(self.given, cell),
                        *solution.notes,
                        *cautions,
                        *misses,
                    ),
                    "inputs": inputs | {"resolution": dict(vars(used))},
                    "statistics": {**solution.statistics, "seconds": time.perf_counter() - started},
                    "estimate": estimate,
                }
            )
            return built.finish(solution) if built else solution

        show = options["progress"] and self.comm.rank == 0
        with progress_bar("Simulating", len(protocol), show=show) as report:
            periods = {name: options[name] for name in ("period", "profile_period")}
            first = adapting.resolution if adapting else resolution
            driver = self._driver(built, first, progress=report, **periods)
            driver.look_ahead, driver.horizon = adapting, horizon
            with keeper.keeping(driver) if keeper else contextlib.nullcontext():
                try:
                    solution = driver.run(protocol)
                except SolverError as error:
                    raise type(error)(str(error), finished(error.solution)) from None
        return finished(solution)

    def _choose(self, protocol: list[Step], cycle: int) -> tuple[Any, ErrorControl | None]:
        """The run's one resolution, or None if it is to be refined as it goes; and what chose it."""
        options, resolution = self.options, self.options["resolution"]
        if resolution is None and options["resume"]:
            resolution = on_root(self.comm, lambda: stored_resolution(Path(options["checkpoint"])))
        if self.meshes is None and options["accuracy"]:
            raise InputError(
                "accuracy needs an estimate of the error, which there is for P2D, P3D and P4D with "
                "radial particles on meshes of their own. Give a resolution instead."
            )
        if resolution is not None or self.meshes is None:
            return resolution or self.request.resolution, None
        first = replace(self.model.coarsest, tolerance=min(2 * self.aim, 2e-3))  # type: ignore[attr-defined]
        if isinstance(self.model, P2D):
            most = round(30_000 * math.sqrt(DEFAULT_ACCURACY / self.aim))
            return None, ErrorControl(
                self.meshes, protocol, cycle, first, self.aim, min(most, 300_000)
            )
        # A mesh in 2D or 3D has many such columns, so each is kept within reach of the usual one.
        most = (8 if options["accuracy"] else 2) * self.meshes.size(self.request.resolution)
        control = self._rehearse(ErrorControl(self.meshes, protocol, cycle, first, self.aim, most))
        return self.comm.bcast(control.resolution), control

    def _rehearse(self, control: ErrorControl) -> ErrorControl:
        """Take P2D through the protocol, only for the control to judge it."""
        driver = self._driver(None, control.resolution, period=1e30)
        driver.look_ahead = control
        with contextlib.suppress(SolverError):
            driver.run(control.protocol)
        return control

    def _driver(self, built: Built | None, resolution: Resolution, **more: Any) -> Driver:
        """Of the model that was built, or else of P2D."""
        if built:
            cell, model, state = built.cell, built.dae, None
        else:
            assert self.meshes is not None
            cell = self.meshes.start = self.model.through_thickness(self.request.cell)  # type: ignore[attr-defined]
            model, state = self.meshes.running(resolution), self.meshes.initial_state(resolution)
        ratings = Ratings(cell.capacity, cell.min_voltage, cell.max_voltage)
        return Driver(model, ratings, tolerance=resolution.tolerance, state=state, **more)

    def _estimate(
        self, solution: Solution, control: Any, used: Resolution, protocol: list[Step], cycle: int
    ) -> tuple[Estimate, list[str]]:
        """And a caution, if it misses the aim. For a given resolution, it is put off if it can be."""
        options, meshes, misses = self.options, self.meshes, []
        whole = len(solution.steps) == len(protocol) and solution.steps[-1].ended_by != "failure"

        def find() -> float:
            judge = control
            if judge is None and meshes is not None and whole and meshes.size(used) <= 250_000:
                judge = self._rehearse(ErrorControl(meshes, protocol, cycle, used, self.aim, 0))
            error = judge.voltage_error if judge else math.nan
            if options["in_plane_error"] and whole:
                error = math.hypot(error, self._in_plane_error(solution, used, protocol))
            if miss := (judge and judge.missed(error)):
                warn(miss)
                misses.append(miss)
            return error

        now = control or options["accuracy"] or options["in_plane_error"]
        return Estimate(find() if now else find), misses

    def _in_plane_error(self, solution: Solution, used: Resolution, protocol: list[Step]) -> float:
        built = self.model.finer_in_plane().build(replace(self.request, resolution=used))  # type: ignore[attr-defined]
        finer = self._driver(built, used, period=self.options["period"]).run(protocol)
        _, durations, gap = voltage_gap(solution, finer)
        return SAFETY * math.sqrt(np.average(gap**2, weights=durations)) if gap.size else 0.0

    def _inputs(self, cell: Cell, cycle: Sequence[Step], repeat: int) -> dict[str, Any]:
        numbers = "soc", "temperature", "capacity", "min_voltage", "max_voltage"
        inputs = {"cell": cell.name, "steps": [step.text for step in cycle], "repeat": repeat}
        inputs |= {"model": self.model.name} | {
            name: float(getattr(cell, name)) for name in numbers
        }
        chosen = "kinetics", "nernstian", "thermal", "period", "accuracy"
        return inputs | {name: self.options[name] for name in chosen}

    def _keeper(
        self, cell: Cell, cycle: Sequence[Step], inputs: dict, resolution: Resolution | None
    ) -> Checkpoints | None:
        options, given = self.options, self.given
        if options["checkpoint"] is None:
            return None
        deciding = {name: value for name, value in inputs.items() if name not in ("cell", "steps")}
        case = {
            "cell": given,
            "geometry": {n: r for n, r in cell.regions.items() if r is not given.regions[n]},
            "steps": [replace(step, text="") for step in cycle],
            "model": self.model if is_dataclass(self.model) else None,
            "options": deciding | {"resolution": resolution},
        }
        keeper = Checkpoints(
            Path(options["checkpoint"]), options["checkpoint_interval"], case, self.comm
        )
        keeper.open(resume=options["resume"])
        return keeper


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
