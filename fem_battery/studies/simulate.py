"""Run a cell through a protocol."""

import contextlib
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, is_dataclass, replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.microstructure.regions import describe_changes
from fem_battery.models.choice import choose_model
from fem_battery.models.request import Model, Request
from fem_battery.numerics.resolution import Resolution
from fem_battery.options.runs import check_options
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.physics.kinetics import Kinetics
from fem_battery.protocol.phrases import parse_steps
from fem_battery.protocol.steps import Samples, Step
from fem_battery.stepping.driver import Driver
from fem_battery.stepping.events import Ratings
from fem_battery.stepping.recorder import MAX_ROWS
from fem_battery.studies.cautions import give_cautions
from fem_battery.studies.checkpoints import Checkpoints
from fem_battery.support.errors import InputError, SolverError
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import check_kind, check_number, check_whole

MAX_STEPS = 1_000_000


def simulate(
    cell: Cell | str | Path,
    steps: str | Step | Sequence[str | Step],
    *,
    repeat: int = 1,
    soc: float | None = None,
    temperature: float | None = None,
    period: float | None = None,
    min_voltage: float | None = None,
    max_voltage: float | None = None,
    kinetics: str = "standard",
    nernstian: bool = False,
    thermal: str = "isothermal",
    negative: Any = None,
    separator: Any = None,
    positive: Any = None,
    model: str | Model = "p2d",
    resolution: Resolution | None = None,
    profile_period: float | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float = 300.0,
    resume: bool = False,
    progress: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Solution:
    """Take ``cell`` (a Cell, a built-in name or a BPX file) through ``steps``, ``repeat`` times.

    ``soc``, ``temperature`` (initial and ambient, in K) and the cut-offs ``min_voltage`` and
    ``max_voltage`` replace the cell's own. ``negative``, ``separator`` and ``positive`` replace a
    region by a geometry, as in ``with_microstructure``. ``period`` and ``profile_period`` are the
    seconds between rows and between profiles, from the start of each step; neither changes the time
    steps. ``progress`` shows a bar. Every rank of ``comm`` makes this call.

    ``model`` is "p2d" (the Doyle-Fuller-Newman model, DFN), "p3d", "p4d", "resolved", "two-scale"
    or a description such as a ``P4D``, and ``resolution`` says how finely it is solved.
    ``kinetics`` is the "standard" Butler-Volmer relation, or one that is "bounded" at a full or
    empty surface. ``nernstian`` adds (RT/F) log(c/c_0) to the open-circuit potentials. ``thermal``
    is "isothermal", or "lumped" for one temperature that follows the cell's heat.

    With a ``checkpoint`` folder, the run is saved there every ``checkpoint_interval`` seconds of
    wall time, and on SIGTERM or SIGINT. ``resume`` goes on from it, on any number of ranks.

    Raises InputError for bad input, and SolverError, with the results so far, if a step fails.
    """
    # The model may also be a description, so choose_model checks it.
    options = check_options({name: value for name, value in locals().items() if name != "model"})
    started, protocol = time.perf_counter(), _protocol(steps, repeat)
    check_number("checkpoint_interval", checkpoint_interval, least=0)
    check_kind("resolution", resolution, Resolution | None, "a Resolution")
    check_kind("checkpoint", checkpoint, str | os.PathLike | None, "the path of a folder")
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint folder.")
    model = choose_model(model)
    lumped = options["thermal"] == "lumped"
    reaction = Kinetics(kinetics, bool(nernstian))
    resolution = resolution or getattr(model, "resolution", Resolution())

    given = starting_cell(load_cell(cell), options)
    if period and sum(_likely_duration(step, given) for step in protocol) > MAX_ROWS * period:
        raise InputError(
            f"period is {period:g} s, which would pass the limit of {MAX_ROWS:,} rows; use a "
            "longer period."
        )
    regions = {"negative": negative, "separator": separator, "positive": positive}
    built = model.build(
        Request(
            cell=given,
            geometries={name: each for name, each in regions.items() if each is not None},
            resolution=resolution,
            kinetics=reaction,
            lumped=lumped,
            comm=comm,
        )
    )
    cell = built.cell
    inputs: dict[str, Any] = {
        "cell": cell.name,
        "steps": [step.text for step in protocol[: len(protocol) // int(repeat)]],
        "repeat": int(repeat),
        "model": model.name,
        **{name: float(getattr(cell, name)) for name in ("soc", "temperature", "capacity")},
        **{name: float(getattr(cell, name)) for name in ("min_voltage", "max_voltage")},
        "kinetics": reaction.form,
        "nernstian": bool(nernstian),
        "thermal": options["thermal"],
        "period": period,
        "resolution": asdict(resolution),
    }

    def finished(solution: Solution) -> Solution:
        cautions = give_cautions(solution, cell, protocol)
        notes = (*describe_changes(given, cell), *solution.notes, *cautions)
        statistics = {**solution.statistics, "seconds": time.perf_counter() - started}
        return built.finish(replace(solution, notes=notes, inputs=inputs, statistics=statistics))

    with contextlib.ExitStack() as stack:
        show = progress and comm.rank == 0
        report = stack.enter_context(progress_bar("Simulating", len(protocol), show=show))
        driver = Driver(
            built.dae,
            Ratings(cell.capacity, cell.min_voltage, cell.max_voltage),
            tolerance=resolution.tolerance,
            period=period,
            profile_period=profile_period,
            progress=report,
        )
        if checkpoint is not None:
            case = {
                "cell": given,
                "geometry": {n: r for n, r in cell.regions.items() if r is not given.regions[n]},
                "steps": [replace(step, text="") for step in protocol[: len(inputs["steps"])]],
                "model": model if is_dataclass(model) else None,
                "options": {k: v for k, v in inputs.items() if k not in ("cell", "steps")},
            }
            keeper = Checkpoints(Path(checkpoint), checkpoint_interval, case, comm)
            keeper.open(driver, resume=resume)
            driver.after_time_step = keeper.consider
            stack.enter_context(keeper.catching_signals())
        try:
            return finished(driver.run(protocol))
        except SolverError as error:
            raise type(error)(str(error), finished(error.solution)) from None


def starting_cell(cell: Cell, options: Mapping[str, Any]) -> Cell:
    """The cell in the state, and with the cut-offs, that ``simulate``'s options give it."""
    names = "soc", "temperature", "min_voltage", "max_voltage"
    changes = {name: options[name] for name in names if options.get(name) is not None}
    if "temperature" in changes:
        changes["ambient_temperature"] = changes["temperature"]
    return replace(cell, **changes)


def _protocol(steps: str | Step | Sequence[str | Step], repeat: int) -> list[Step]:
    check_kind("steps", steps, Step | Iterable, "a phrase, or a list of phrases")
    listed = list(parse_steps(steps))
    return listed * check_whole("repeat", repeat, least=1, most=MAX_STEPS // len(listed))


def _likely_duration(step: Step, cell: Cell) -> float:
    """On the short side: no longer than the cell lasts, and zero if a limit may end the step."""
    if step.limits or step.duration is None:
        return 0.0
    if not isinstance(step.load, Samples) and step.unit != "V" and step.load:
        rate = abs(step.load) / (1 if step.unit == "C" else cell.capacity)
        return min(step.duration, 3600 / rate)
    return step.duration
