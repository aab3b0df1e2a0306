"""The choice of model: a small description that turns a cell into a DAE."""

import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.models.porous.domain import through_thickness
from fem_battery.models.porous.model import MacroModel
from fem_battery.numerics.resolution import Resolution
from fem_battery.parameters.cell import Cell
from fem_battery.physics.kinetics import Kinetics
from fem_battery.results.solution import Solution
from fem_battery.stepping.dae import CellModel
from fem_battery.studies.microstructure import with_microstructure
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_choice

MAX_P2D_UNKNOWNS = 10_000_000  # about 4 GB

# The description that each name stands for, with its defaults. They are imported when chosen.
MODELS = {
    "p2d": ("models.choice", "P2D"),
    "p3d": ("models.porous.spatial", "P3D"),
    "p4d": ("models.porous.spatial", "P4D"),
    "resolved": ("models.resolved.description", "Resolved"),
    "two-scale": ("models.resolved.description", "TwoScale"),
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for. ``geometries`` holds the regions that were given one."""

    cell: Cell
    geometries: Mapping[str, Any]
    resolution: Resolution
    kinetics: Kinetics
    lumped: bool
    comm: MPI.Intracomm


@dataclass(frozen=True)
class Built:
    """The DAE, and the cell that it stands for. ``finish`` adds the model's own results."""

    dae: CellModel
    cell: Cell
    finish: Callable[[Solution], Solution] = lambda solution: solution


class Model(typing.Protocol):
    name: str

    def build(self, request: Request) -> Built: ...


class P2D:
    """It is too small to gain from MPI, so each rank solves all of it."""

    name = "p2d"

    def build(self, request: Request) -> Built:
        cell = with_microstructure(request.cell, **request.geometries, comm=request.comm)
        # Not against the free memory, on which the ranks could disagree without knowing it.
        if (unknowns := _particle_unknowns(cell, request.resolution)) > MAX_P2D_UNKNOWNS:
            raise InputError(
                f"the P2D model would have about {unknowns:.2g} unknowns; the limit is "
                f"{MAX_P2D_UNKNOWNS:,}. Lower the resolution, or use fewer layers or particles."
            )
        domain = through_thickness(cell, request.resolution)
        dae = MacroModel(cell, domain, request.resolution, request.kinetics, request.lumped)
        return Built(dae, cell)


def _particle_unknowns(cell: Cell, resolution: Resolution) -> int:
    counts = {"negative": resolution.elements[0], "positive": resolution.elements[2]}
    elements = sum(
        max(counts[name], len(each.corners()) + 1) * len(each.particles)
        for name, each in cell.electrodes.items()
    )
    radial = resolution.radial_elements * resolution.radial_degree + 1
    return elements * (resolution.degree + 1) * radial


def choose_model(model: str | Model) -> Model:
    if isinstance(model, type):
        raise InputError(f"model is the class {model.__name__}; write {model.__name__}().")
    if hasattr(model, "build"):
        return typing.cast(Model, model)
    module, name = MODELS[check_choice("model", model, list(MODELS))]
    return getattr(import_module(f"fem_battery.{module}"), name)()
