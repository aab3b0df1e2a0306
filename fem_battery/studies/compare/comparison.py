"""Run one microstructure resolved and homogenised, and measure how far the two differ."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.meshing.cell_mesh import CellMesh
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.models.porous.p2d import has_estimate
from fem_battery.models.request import Built, Request
from fem_battery.models.resolved.averages import Averages
from fem_battery.models.resolved.description import Resolved, for_region, one_size
from fem_battery.models.resolved.model import ResolvedModel
from fem_battery.models.resolved.specimens import Specimen, Voxels
from fem_battery.numerics.resolution import Resolution
from fem_battery.output.comparison import LABELS, Comparison
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell, Electrode
from fem_battery.parameters.grading import sample, through
from fem_battery.parameters.load import load_cell
from fem_battery.protocol.experiment import Steps
from fem_battery.results.differences import Spread, greatest_rate
from fem_battery.stepping.checkpoint import read_manifest
from fem_battery.studies import sameness
from fem_battery.studies.compare.cost import plan, spoken
from fem_battery.studies.compare.measures import causes, difference
from fem_battery.studies.compare.verdict import Remedy, verdict
from fem_battery.studies.compare.windows import narrowness
from fem_battery.studies.run import checked_experiment
from fem_battery.studies.runner import Runner
from fem_battery.studies.simulate import simulate, with_defaults
from fem_battery.support.errors import InputError, SolverError
from fem_battery.text.reading import check_kind, check_number

_PROFILES = 12
_COARSER = 1.5
_GATHERED = 8_000_000  # unknowns; the fields of a larger run stay on their ranks
_KEEPING = "checkpoint", "checkpoint_interval", "resume"
_MOST_SHAPES = 8  # true shapes cost as much as the resolved model in a cell with more particles
_ACCURACY = 1e-4  # V: that of the P2D runs, well below the differences that a verdict weighs


def compare(
    cell: Cell | str | Path,
    steps: Steps,
    *,
    negative: Any = None,
    separator: Any = None,
    positive: Any = None,
    model: Resolved | None = None,
    budget: float | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    **options: Any,
) -> Comparison:
    """Take a ``cell`` through ``steps``: resolved, as P2D (DFN) with its B, and with Bruggeman's.

    ``negative``, ``separator`` and ``positive`` are the regions' geometries, and ``model`` has the
    resolved run's settings. All the runs have the same active volume and reacting area. Where the
    particles have several sizes, one more run merges them, and where they are not round or not
    isotropic, one has their true shape. ``comm`` and the other ``options`` go to ``simulate``;
    an ``accuracy`` is for the P2D runs alone, and is 0.1 mV by default, and a ``checkpoint`` is for
    the resolved run. With a ``budget`` in seconds, images are cut to windows that should fit it.
    """
    check_kind("model", model, Resolved | None, "a Resolved, or None")
    if budget is not None:
        check_number("budget", budget, above=0)
    if options.get("sensitivities"):
        raise InputError("sensitivities are for simulate, and not for compare.")
    # A TwoScale has the same settings.
    model, cell = Resolved(**vars(model or Resolved())), load_cell(cell)
    regions = {"negative": negative, "separator": separator, "positive": positive}
    given = {name: each for name, each in regions.items() if each is not None}
    keeping = {name: options.pop(name) for name in _KEEPING if name in options}
    aim = options.pop("accuracy", None) or (None if options.get("resolution") else _ACCURACY)

    def say(words: str) -> None:
        if options.get("progress") and comm.rank == 0:
            print(words, file=sys.stderr, flush=True)

    checked_experiment(Runner(cell, with_defaults(options | given | {"comm": comm})), steps)
    folder = keeping.get("checkpoint") if keeping.get("resume") else None
    check_kind("checkpoint", folder, str | os.PathLike | None, "the path of a folder")
    stored = (folder and on_root(comm, lambda: read_manifest(Path(folder)))) or {"case": {}}
    first_ranks = _first_ranks(stored["case"], comm)
    windows: list[str] = []
    if budget or options.get("progress"):
        shapes = model.shapes(cell, given, comm)
        # So that a packing is not made again.
        given |= {name: each for name, each in shapes.items() if isinstance(each, UnitCell)}
        count = _time_steps(cell, steps, comm, options)
        model, windows, seconds = plan(model, cell, shapes, count, budget, comm, first_ranks)
        ranks = "1 rank" if comm.size == 1 else f"{comm.size} ranks"
        say("\n".join([*windows, f"This should take about {spoken(seconds)} on {ranks}."]))
    kept = _Kept(model, first_ranks if windows else None)
    if folder and stored["case"]:
        kept.check_same(Path(folder), stored["case"])
    specimens = model.specimens(cell, given, comm)
    computed = model.homogenised(cell, specimens)
    images = {
        n: e.shape
        for n, e in specimens.items()
        if n in cell.electrodes and isinstance(e.shape, Voxels)
    }
    narrow = list(filter(None, (narrowness(*each, comm) for each in images.items())))
    for sentence in narrow:
        say(sentence)

    def solve(cell: Cell, **more: Any) -> Solution:
        accuracy = aim if not more and has_estimate(cell) else None
        return simulate(cell, steps, comm=comm, accuracy=accuracy, **more, **options)

    trial = solve(computed)
    if not (trial.time[-1] > 0 and greatest_rate(trial) > 1e-9):
        raise InputError(
            f"no charge passes, so there is nothing to compare. {' '.join(trial.notes)}"
        )
    if options.get("profile_period") is None:
        options["profile_period"] = trial.time[-1] / (_PROFILES + 0.5)

    solutions: dict[str, Solution] = {}

    def run(name: str, cell: Cell, **more: Any) -> None:
        say(f"Running: {LABELS[name]}")
        solutions[name] = solve(cell, **more)

    if stored.get("finished"):  # this says so, or that the case has changed
        solve(cell, model=kept, **specimens, **keeping)
    # The cheap runs come first, so that little is repeated if the resolved one is resumed.
    run("computed", computed)
    run("bruggeman", with_bruggeman(computed, specimens))
    notes, remedies = [], {}

    @contextlib.contextmanager
    def optional(name: str) -> Iterator[None]:
        try:
            yield
        except (InputError, SolverError) as error:
            notes.append(f'The run "{LABELS[name]}" is left out: {error}')

    if merged := _merged(computed, specimens):
        with optional("one_size"):
            run("one_size", replace(computed, **merged))
            tables = "; and ".join(_as_table(*each) for each in merged.items())
            remedies["one_size"] = Remedy(
                "one particle size", f"in place of the geometry, {tables}"
            )
    if shaped := _not_radial(model, specimens, computed):
        with optional("true_shape"):
            run("true_shape", model.with_true_shapes(computed, shaped))
            remedies["true_shape"] = Remedy("true shapes", 'use model = "two-scale"')
    with optional("coarse"):
        coarser, thinned = _coarser(model, specimens)
        run("coarse", cell, model=coarser, **thinned)
    run("resolved", cell, model=kept, **specimens, **keeping)
    found = kept.spreads(solutions["resolved"])
    if comm.size > 1 and (whole := solutions["resolved"]).statistics["unknowns"] <= _GATHERED:
        solutions["resolved"] = replace(whole, fields=whole.fields.on_one_rank())

    solutions = {name: solutions[name] for name in LABELS if name in solutions}
    resolved = solutions["resolved"]
    errors = {k: difference(each, resolved) for k, each in solutions.items() if k != "resolved"}
    transport = {
        name: {"computed": each.transport_tensor[0, 0], "bruggeman": each.bruggeman}
        for name, each in ((name, each.properties) for name, each in specimens.items())
    }
    shares = {
        name: each.areal_capacity() * computed.total_area / computed.capacity
        for name, each in computed.electrodes.items()
        if name in specimens
    }
    rescaled, split = (
        [*windows, *_rescaled(model, cell, specimens)],
        causes(solutions["computed"], resolved),
    )
    words = verdict(
        resolved, errors, remedies, shares, _refinement(specimens), narrow, rescaled, split
    )
    return Comparison(solutions, errors, found, transport, (*resolved.notes, *notes), words, split)


def _first_ranks(case: Mapping[str, Any], comm: MPI.Intracomm) -> int:
    """The ranks that the windows were cut for: a checkpoint's, or else those of ``comm``."""
    return int(check_number("model.ranks", case.get("model.ranks", comm.size), least=1))


def _time_steps(cell: Cell, steps: Steps, comm: MPI.Intracomm, options: Mapping[str, Any]) -> int:
    """How many time steps P2D takes on the cell as given, before any geometry is solved."""
    quick = {**options, "progress": False, "resolution": options.get("resolution") or Resolution()}
    with warnings.catch_warnings(action="ignore"):
        try:
            return simulate(cell, steps, comm=comm, **quick).statistics["time_steps"]
        except SolverError as error:
            return error.solution.statistics["time_steps"]


def _rescaled(model: Resolved, cell: Cell, specimens: Mapping[str, Specimen]) -> Iterator[str]:
    """A sentence for each region or geometry that has not kept its size."""
    for name, each in specimens.items():
        own, (count, scale) = cell.regions[name].thickness, model.fitted(cell, name, each.shape)
        if isinstance(each.shape, Voxels) and abs(each.shape.size[0] / own - 1) > 1e-3:
            yield (
                f"The {name} is as thick as its image, {1e6 * each.shape.size[0]:.3g} µm, and not "
                f"the cell's {1e6 * own:.3g} µm."
            )
        elif abs(scale - 1) > 1e-3:
            cells = "one cell" if count == 1 else f"{count} cells"
            yield f"The {name}'s particles are scaled by {scale:.3g}, to fit {cells} across."


def with_bruggeman(cell: Cell, specimens: Mapping[str, Specimen]) -> Cell:
    regions: dict[str, Any] = {
        name: replace(cell.regions[name], transport=each.properties.bruggeman)
        for name, each in specimens.items()
    }
    return replace(cell, **regions)


def _merged(cell: Cell, specimens: Mapping[str, Specimen]) -> dict[str, Any]:
    """The electrodes that have several size classes or an image's solid, with one size instead.

    Classes exchange no lithium, so the small ones fill early. Where the solid is one connected
    body, as in most images, its thin parts do not, and a single size is the nearer.
    """
    return {
        name: replace(electrode, particles=[one_size(electrode)])
        for name, electrode in cell.electrodes.items()
        if name in specimens
        and not specimens[name].materials
        and (len(electrode.particles) > 1 or electrode.particles[0].model)
    }


def _as_table(name: str, electrode: Electrode) -> str:
    """The keys of a case file that give a uniform electrode of one size."""
    particles, middle = electrode.particles[0], np.array([0.5])
    values = {
        "porosity": sample(electrode.porosity, middle),
        "transport": through(electrode.transport_at, middle),
        "particles.radius": sample(particles.radius, middle),
        "particles.active_fraction": electrode.active_fraction_at(particles, middle),
    }
    keys = [f"{key} = {value.item():.4g}" for key, value in values.items()]
    if particles.shape != "sphere":
        keys.append(f'particles.shape = "{particles.shape}"')
    return f"give [cell.{name}] {', '.join(keys)}"


def _refinement(specimens: Mapping[str, Specimen]) -> str:
    ways = {Voxels: "use an image with smaller voxels", CellMesh: "use a finer mesh"}
    each = (ways.get(type(each.shape), "raise mesh_resolution") for each in specimens.values())
    return ", and ".join(dict.fromkeys(each))


def _not_radial(model: Resolved, specimens: Mapping[str, Specimen], cell: Cell) -> dict:
    """The electrodes whose few particles a radial one does not describe."""
    found = {}
    for name, each in specimens.items():
        if name in cell.electrodes and isinstance(shape := each.shape, UnitCell):
            active = {phase.name for phase in shape.phases if phase.active}
            particles = [p for p in shape.particles if p.phase in active]
            radial = all(p.is_sphere for p in particles) and not for_region(model.anisotropy, name)
            if not radial and len(particles) <= _MOST_SHAPES:
                found[name] = each
    return found


def _coarser(model: Resolved, specimens: Mapping[str, Specimen]) -> tuple[Resolved, dict]:
    """Larger elements, or every second voxel; where the elements are fixed, a lower degree."""
    thinned = {name: each.coarsened() for name, each in specimens.items()}
    meshed = [each.shape for each in specimens.values() if not isinstance(each.shape, Voxels)]
    if not meshed:
        return model, thinned
    resolution, _, particle_degree = min(map(model.meshing.settled, meshed))
    if all(isinstance(each, UnitCell) for each in meshed) and resolution >= 6 * _COARSER:
        coarser = resolution / _COARSER
        return replace(model, mesh_resolution=coarser, particle_degree=particle_degree), thinned
    if particle_degree == 1:
        raise InputError("the mesh is already as coarse as it can be.")
    return replace(model, particle_degree=particle_degree - 1), thinned


@dataclass
class _Kept:
    """The resolved model, keeping hold of its DAE, which measures the spreads as it goes.

    Its windows were cut for so many ``ranks``, which a checkpoint thus remembers.
    """

    model: Resolved
    ranks: int | None = None
    name = Resolved.name

    def check_same(self, folder: Path, case: Mapping[str, Any]) -> None:
        """Refuse other settings or windows than a checkpoint's, before any time is spent."""
        stored = {name: value for name, value in case.items() if name.startswith("model.")}
        change = sameness.difference(stored, dict(sameness.flattened(self, "model")))
        if change and ".crop " in change and (self.ranks or stored.get("model.ranks")):
            change += ", since the windows follow from the budget"
        sameness.refuse_change(folder, change)

    def build(self, request: Request) -> Built:
        built = self.model.build(request)
        assert isinstance(built.dae, ResolvedModel)
        self._averages: Averages = built.dae.averages
        self._averages.with_bands = True
        return built

    def spreads(self, solution: Solution) -> dict[str, Spread]:
        """What the averages hide. From before a checkpoint, only the saved fields tell that."""
        averages, fields = self._averages, solution.fields
        taken = dict(averages.taken)
        for frame, time in enumerate(fields.time.tolist()):
            taken[time] = taken.get(time) or averages.snapshot(fields.slots(frame))
        assert solution.profiles
        return averages.spreads([taken.get(time) for time in solution.profiles.time.tolist()])
