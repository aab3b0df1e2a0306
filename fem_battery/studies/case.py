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
        every, asked = [g for each in layers.values() for g in each], self.image_options
        check_geometries(self.cell, layers, asked, MPI.COMM_WORLD)
        # Particles may be voxelised. But beside an image, the options describe that image.
        of_particles = {n: asked[n] for n in asked if n in CHOICES or not any(map(is_image, every))}

        def solved(region: str, geometry: Any) -> EffectiveProperties:
            if isinstance(geometry, EffectiveProperties):
                return geometry
            if _is_result(geometry):
                return _remembered(known, geometry, {}, [])
            options = asked if is_image(geometry) else of_particles
            options = region_options(region, geometry, options)
            return _remembered(known, geometry, options, [n for n in asked if n not in options])

        found = {name: [solved(name, g) for g in each] for name, each in layers.items()}
        of_voxels = [p for each in found.values() for p in each if "labels" in p.provenance]
        # A result takes no option but a choice among what it holds.
        if asked and all(map(_is_result, every)) and (asked.keys() - CHOICES or not of_voxels):
            raise InputError(f"{', '.join(asked)}: no geometry is an image.")
        return {
            name: [as_chosen(p, asked, name) if p in of_voxels else p for p in each]
            for name, each in found.items()
        }


def _remembered(
    known: dict[Any, EffectiveProperties], geometry: Any, options: dict, withheld: list[str]
) -> EffectiveProperties:
    """Homogenise it once. If it is particles that are voxelised, a note names what was withheld."""
    key = str(geometry) if isinstance(geometry, str | Path) else id(geometry), repr(options)
    if key not in known:
        known[key] = found = homogenise(geometry, **options)
        if withheld and "voxels_per_radius" in found.provenance:
            note = f"Only the run's images take {', '.join(withheld)}. Particles take their file's."
            known[key] = replace(found, notes=(*found.notes, note))
    return known[key]


def _is_result(geometry: Any) -> bool:
    if isinstance(geometry, str | Path):
        return is_saved(Path(geometry)) and not is_image(geometry)
    return isinstance(geometry, EffectiveProperties)
