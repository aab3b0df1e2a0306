"""Run one microstructure resolved and homogenised, and measure how far the two differ."""

import contextlib
import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.geometry.meshing.cell_mesh import CellMesh
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.models.porous.p2d import has_estimate
from fem_battery.models.request import Built, Request
from fem_battery.models.resolved.description import Resolved, for_region, one_size
from fem_battery.models.resolved.model import ResolvedModel
from fem_battery.models.resolved.specimens import Specimen, Voxels
from fem_battery.output.comparison import LABELS, Comparison
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell, Electrode
from fem_battery.parameters.grading import sample, through
from fem_battery.parameters.load import load_cell
from fem_battery.protocol.experiment import Steps
from fem_battery.results.differences import Spread, greatest_rate
from fem_battery.studies.compare.measures import difference, spreads
from fem_battery.studies.compare.verdict import Remedy, verdict
from fem_battery.studies.simulate import simulate
from fem_battery.support.errors import InputError, SolverError
from fem_battery.text.reading import check_kind

_PROFILES = 12
_COARSER = 1.5
_PARTICLES_ACROSS = 3  # the width that is advised for a crop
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
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    **options: Any,
) -> Comparison:
    """Take a ``cell`` through ``steps``: resolved, as P2D (DFN) with its B, and with Bruggeman's.

    ``negative``, ``separator`` and ``positive`` are the regions' geometries, and ``model`` has the
    resolved run's settings. All the runs have the same active volume and reacting area. Where the
    particles have several sizes, one more run merges them, and where they are not round or not
    isotropic, one has their true shape. ``comm`` and the other ``options`` go to ``simulate``;
    an ``accuracy`` is for the P2D runs alone, and is 0.1 mV by default.
    """
    check_kind("model", model, Resolved | None, "a Resolved, or None")
    if options.get("checkpoint") is not None:
        raise InputError("compare makes several runs, and keeps no checkpoint.")
    # A TwoScale has the same settings.
    model, cell = Resolved(**vars(model or Resolved())), load_cell(cell)
    given = {"negative": negative, "separator": separator, "positive": positive}
    specimens = model.specimens(cell, {k: v for k, v in given.items() if v is not None}, comm)
    computed = model.homogenised(cell, specimens)
    aim = options.pop("accuracy", None) or (None if options.get("resolution") else _ACCURACY)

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
        if options.get("progress") and comm.rank == 0:
            print(f"Running: {LABELS[name]}", file=sys.stderr, flush=True)
        solutions[name] = solve(cell, **more)

    # The cheap runs that the verdict needs come first, and a later failure does not undo it.
    run("computed", computed)
    run("bruggeman", with_bruggeman(computed, specimens))
    run("resolved", cell, model=(kept := _Kept(model)), **specimens)
    found, notes, remedies = kept.spreads(comm), [*solutions["resolved"].notes], {}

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
    words = verdict(resolved, errors, remedies, shares, _refinement(specimens), _narrow(specimens))
    return Comparison(solutions, errors, found, transport, tuple(notes), words)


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
        if name in specimens and (len(electrode.particles) > 1 or electrode.particles[0].model)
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


def _narrow(specimens: Mapping[str, Specimen]) -> list[str]:
    """A sentence for each image that varies across a side shorter than its thickest particle."""
    from scipy.ndimage import distance_transform_edt

    sentences = []
    for name, each in specimens.items():
        if name == "separator" or not isinstance(shape := each.shape, Voxels):
            continue
        labels = shape.labels
        diameter = 2 * distance_transform_edt(np.isin(labels, shape.active), shape.spacing).max()
        # Slots and straight channels are the same at any width.
        sides = range(1, labels.ndim) if (labels != labels[:1]).any() else ()
        varying = [axis for axis in sides if np.diff(labels, axis=axis).any()]
        axis = min(varying, key=lambda axis: shape.size[axis], default=None)
        if axis is not None and shape.size[axis] < diameter:
            wanted = _PARTICLES_ACROSS * diameter
            sentences.append(
                f"The {name}'s crop is {1e6 * shape.size[axis]:.3g} µm wide, which is narrower "
                f"than a particle ({1e6 * diameter:.3g} µm), so this says little of the "
                f"microstructure. Take a width of at least {1e6 * wanted:.3g} µm, or "
                f"{math.ceil(wanted / shape.spacing[axis])} voxels."
            )
    return sentences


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


class _Kept:
    """The resolved model, keeping hold of its DAE, whose states the solution leaves out."""

    def __init__(self, model: Resolved) -> None:
        self.model, self.name = model, model.name

    def build(self, request: Request) -> Built:
        built = self.model.build(request)
        self._dae = built.dae
        return built

    def spreads(self, comm: MPI.Comm) -> dict[str, Spread]:
        dae = vars(self).pop("_dae")
        assert isinstance(dae, ResolvedModel)
        return comm.bcast(spreads(dae.averages, dae.states) if comm.rank == 0 else None)
