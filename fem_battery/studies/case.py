"""A whole run, described but not yet solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.geometry.images.image import is_image
from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.homogenisation.saved import is_saved
from fem_battery.microstructure.homogenise import homogenise
from fem_battery.microstructure.regions import (
    as_chosen,
    check_geometries,
    region_options,
    with_microstructure,
)
from fem_battery.models.choice import choose_model
from fem_battery.options.images import CHOICES
from fem_battery.options.runs import REGIONS, RESOLVED
from fem_battery.output.solution import Solution, load_solution
from fem_battery.parameters.bpx.reader import Curve
from fem_battery.parameters.cell import Cell
from fem_battery.protocol.experiment import Experiment, Parsed
from fem_battery.results.columns import IN_PARTICLES
from fem_battery.studies.aged import aged_cell
from fem_battery.studies.run import checked_experiment
from fem_battery.studies.runner import Runner, starting_cell
from fem_battery.studies.simulate import simulate, with_defaults
from fem_battery.studies.validation_curves import follow_curves
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import as_list

DEFAULT_STEP = "Discharge at 1C"

type Point = Mapping[str, Any]  # the values that a sweep gives to one of its members


@dataclass(frozen=True, kw_only=True)
class Case:
    """``options`` are keywords of ``simulate``, and ``image_options`` of ``homogenise``.

    With no steps, the case follows ``curves``, its BPX file's validation experiments; with none of
    those either, it is a 1C discharge. ``members`` are the runs of its sweep, if it has one.
    """

    cell: Cell
    steps: Parsed = ()
    curves: tuple[Curve, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    image_options: Mapping[str, Any] = field(default_factory=dict)
    members: tuple[tuple[Point, "Case"], ...] = ()

    @property
    def model(self) -> str:
        model = self.options.get("model", "p2d")
        return str(getattr(model, "name", model)).strip().lower().replace("dfn", "p2d")

    def run(self, *, progress: bool = False) -> Solution:
        """Solve it. ``progress`` shows a bar."""
        if self.members:
            warn("This runs the first member of the [sweep]; `fem-battery simulate` runs them all.")
        options = {**self.homogenised({}).options, "progress": progress}
        if self.curves and not self.steps:
            return follow_curves(self.cell, self.curves, options)
        return simulate(self.cell, self.steps or DEFAULT_STEP, **options)

    def homogenised(self, known: dict[Any, EffectiveProperties]) -> "Case":
        """The case with its geometries solved, on all ranks. ``known`` remembers those of files."""
        starting_cell(self.cell, self.options)  # a bad option should not wait for the geometries
        if self.options.keys() & REGIONS and (self.steps or not self.curves):
            runner = Runner(self.cell, with_defaults(dict(self.options)))
            checked_experiment(runner, self.steps or DEFAULT_STEP)
        if self.model in RESOLVED:  # they mesh the geometries themselves
            model: Any = choose_model(self.options["model"])
            model = replace(model, image={**model.image, **self.image_options})
            return replace(self, options={**self.options, "model": model}, image_options={})
        return replace(self, options={**self.options, **self._properties(known)}, image_options={})

    def simulated_cell(self) -> Cell:
        """The starting cell, with the regions that geometries replace, and aged by any past run."""
        cell = starting_cell(self.cell, self.options)
        if "starting_solution" in self.options:
            earlier = self.options["starting_solution"]
            earlier = earlier if isinstance(earlier, Solution) else load_solution(earlier)
            if IN_PARTICLES not in earlier.series:
                raise InputError("a cell at rest cannot stand for starting_solution's last state.")
            return aged_cell(with_microstructure(cell, **self._properties({})), earlier)
        if isinstance(self.options.get("soc"), str):
            names = self.options.keys() & {"soc", "kinetics", "nernstian"}
            runner = Runner(cell, with_defaults({name: self.options[name] for name in names}))
            cell = runner.at_rest(Experiment.of(self.steps or DEFAULT_STEP).listed[0])[0].given
        return with_microstructure(cell, **self._properties({}))

    def _properties(self, known: dict[Any, EffectiveProperties]) -> dict[str, Any]:
        given = {name: self.options.get(name) for name in REGIONS}
        layers = {name: as_list(value) for name, value in given.items() if value is not None}
        every = [g for each in layers.values() for g in each]
        unused = self.image_options.keys() - (CHOICES if layers else ())
        refusal = InputError(f"{', '.join(self.image_options)}: no geometry is an image.")
        if unused and all(map(_is_result, every)):
            raise refusal
        check_geometries(self.cell, layers, self.image_options, MPI.COMM_WORLD)
        # Particles may be voxelised. Beside an image, the options that describe it are its own.
        shared = CHOICES if any(map(is_image, every)) else self.image_options
        solved = {
            name: [self._solved(name, g, known, shared) for g in each]
            for name, each in layers.items()
        }
        of_images = [p for each in solved.values() for p in each if "labels" in p.provenance]
        if self.image_options and not of_images and all(map(_is_result, every)):
            raise refusal
        return {
            name: [as_chosen(p, self.image_options, name) if p in of_images else p for p in each]
            for name, each in solved.items()
        }

    def _solved(
        self, region: str, geometry: Any, known: dict[Any, EffectiveProperties], shared: Any
    ) -> EffectiveProperties:
        if isinstance(geometry, EffectiveProperties):
            return geometry
        wanted = self.image_options if is_image(geometry) else shared
        options = {name: value for name, value in self.image_options.items() if name in wanted}
        options = {} if _is_result(geometry) else region_options(region, geometry, options)
        key = str(geometry) if isinstance(geometry, str | Path) else id(geometry), repr(options)
        if key not in known:
            known[key] = found = homogenise(geometry, **options)
            left = [name for name in self.image_options if name not in options]
            if left and "voxels_per_radius" in found.provenance and not _is_result(geometry):
                note = f"Only the run's images take {', '.join(left)}. Particles take their file's."
                known[key] = replace(found, notes=(*found.notes, note))
        return known[key]


def _is_result(geometry: Any) -> bool:
    if isinstance(geometry, str | Path):
        return is_saved(Path(geometry)) and not is_image(geometry)
    return isinstance(geometry, EffectiveProperties)
