"""A cell and ``simulate``'s options, checked, with the models that are built from them."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import on_root

from fem_battery.microstructure.regions import with_microstructure
from fem_battery.models.choice import choose_model
from fem_battery.models.porous.p2d import P2D, Meshes, has_estimate
from fem_battery.models.request import Request
from fem_battery.numerics.resolution import Resolution
from fem_battery.options.runs import LIFE, REGIONS, check_options
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.physics.kinetics import Kinetics
from fem_battery.protocol.steps import Step
from fem_battery.stepping import snes
from fem_battery.studies.accuracy import DEFAULT_ACCURACY, WITH_SENSITIVITIES
from fem_battery.studies.at_rest import read_start, soc_at_rest
from fem_battery.studies.continuing import open_solution
from fem_battery.studies.stored_regions import unmarked_case, with_stored_regions
from fem_battery.support.errors import InputError
from fem_battery.support.jit import announcing
from fem_battery.text.reading import check_kind, check_number

_COMPILING = "Compiling the model's kernels. This takes about a minute, and is done only once."
# The options that a built model does not depend on.
_FREE = {"repeat", "soc", "min_voltage", "max_voltage", "period", "profile_period", "accuracy"}
_FREE |= {"resolution", "checkpoint", "checkpoint_interval", "resume", "progress"}
_FREE |= {"termination", "starting_solution", "sensitivities", *LIFE}


class Runner:
    """``options`` has every keyword of ``simulate``."""

    def __init__(self, cell: Cell | str | Path, options: dict[str, Any]) -> None:
        # The model may also be a description, so choose_model checks it.
        self.options = options | check_options({n: v for n, v in options.items() if n != "model"})
        if isinstance(options["soc"], str):
            self.options["soc"] = read_start(options["soc"])
        folder = options["checkpoint"]
        check_number("checkpoint_interval", options["checkpoint_interval"], least=0)
        check_kind("resolution", options["resolution"], Resolution | None, "a Resolution")
        check_kind("checkpoint", folder, str | os.PathLike | None, "the path of a folder")
        if options["resume"] and folder is None:
            raise InputError("resume needs the checkpoint folder.")
        self.model: Any = choose_model(options["model"])
        self.comm, self.loaded = options["comm"], load_cell(cell)
        self.given = starting_cell(self.loaded, options)
        usual = WITH_SENSITIVITIES if self.options["sensitivities"] else DEFAULT_ACCURACY
        self.aim = self.options["accuracy"] or usual
        if getattr(options["resolution"], "spacing", None) and not hasattr(
            self.model, "through_thickness"
        ):
            raise InputError(f"spacing is for p2d, p3d and p4d, and not for {self.model.name}.")
        if self.options["thermal"] == "field" and not hasattr(self.model, "heat"):
            raise InputError(
                f"thermal is 'field', which is for p3d and p4d, and not for {self.model.name}. "
                "Choose one of those models, or 'lumped'."
            )
        finer = getattr(self.model, "finer_in_plane", None) if options["in_plane_error"] else None
        if options["in_plane_error"] and not finer:
            raise InputError(f"in_plane_error is for p3d and p4d, and not for {self.model.name}.")
        if finer and options["starting_solution"] is not None:
            raise InputError("in_plane_error needs a finer mesh than starting_solution has.")
        self.finer_in_plane: Any = finer() if finer else None
        self.nudged: Any = None  # the models that an earlier run built for its sensitivities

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
        return self._request(cell, geometries)

    @cached_property
    def meshes(self) -> Meshes | None:
        """The P2D models that estimate this model's error, if they can."""
        cell = getattr(self.model, "through_thickness", lambda cell: None)(self.request.cell)
        if cell is None or not has_estimate(cell):
            return None
        return Meshes(replace(self.request, cell=cell))

    @cached_property
    def earlier(self) -> Solution | None:
        """The solution to go on from."""
        given = self.options["starting_solution"]
        return None if given is None else open_solution(given, self.comm)

    def at_rest(self, first: Step | None) -> tuple["Runner", list[str]]:
        """With a number for an SOC that was given by a voltage, and notes on that."""
        words = self.options["soc"]
        if not isinstance(words, str) or self.earlier:
            return self, []
        # A geometry changes no material, so it need not be solved for this.
        shared = isinstance(self.model, P2D) and self.meshes
        soc, notes = soc_at_rest(shared or Meshes(self._request(self.given, {})), words, first)
        return self.changed(None, self.options | {"soc": soc}, ["soc"]), notes

    def announcing(self) -> contextlib.AbstractContextManager:
        """Say so, if the block has to compile kernels."""
        quiet = self.comm.rank or "meshes" in vars(self)  # as after an earlier run
        return contextlib.nullcontext() if quiet else announcing(_COMPILING)

    def _request(self, cell: Cell, geometries: Mapping[str, Any]) -> Request:
        options = self.options
        return Request(
            cell=cell,
            geometries=geometries,
            resolution=getattr(self.model, "resolution", Resolution()),
            kinetics=Kinetics(options["kinetics"], options["nernstian"]),
            lumped=options["thermal"] == "lumped",
            comm=self.comm,
            compiled=options["time_loop"] == "compiled" and not snes.has_options(),
            heat_of_mixing=options["heat_of_mixing"],
            heat_field=options["thermal"] == "field",
        )


def starting_cell(cell: Cell, options: Mapping[str, Any]) -> Cell:
    """The cell in the state, and with the cut-offs, that ``simulate``'s options give it.

    An SOC that is given by a voltage is left for ``Runner.at_rest``.
    """
    names = "soc", "temperature", "min_voltage", "max_voltage"
    changes = {name: options[name] for name in names if options.get(name) is not None}
    if isinstance(changes.get("soc"), str):
        soc = read_start(changes.pop("soc"))
        changes |= {} if isinstance(soc, str) else {"soc": soc}
    if "temperature" in changes:
        changes["ambient_temperature"] = changes["temperature"]
    return replace(cell, **changes) if changes else cell
