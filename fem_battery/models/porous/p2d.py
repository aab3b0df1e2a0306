"""The description of the P2D (DFN) model, and its models of one cell on any mesh."""

import copy
import math
from dataclasses import replace

import numpy as np

from fem_battery.microstructure.regions import with_microstructure
from fem_battery.models.porous.domain import stretched, through_thickness
from fem_battery.models.porous.model import MacroModel
from fem_battery.models.porous.transfer import Transfer
from fem_battery.models.request import Built, Request
from fem_battery.models.size import check_unknowns
from fem_battery.numerics.resolution import REGIONS, Resolution
from fem_battery.numerics.splines import look_up
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.grading import sample
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.arrays import Array

MAX_UNKNOWNS = 10_000_000  # about 4 GB
# Where the choice of a resolution starts.
COARSEST = Resolution(elements=(1, 1, 1), degree=4, radial_elements=2)


class P2D:
    """It is too small to gain from MPI, so each rank solves all of it."""

    name = "p2d"
    coarsest = COARSEST

    def through_thickness(self, cell: Cell) -> Cell:
        return cell

    def build(self, request: Request) -> Built:
        cell = with_microstructure(request.cell, **request.geometries, comm=request.comm)
        return Built(Meshes(replace(request, cell=cell)).running(request.resolution), cell)


def has_estimate(cell: Cell) -> bool:
    """Whether its particles can be moved to another mesh, and so the error be estimated."""
    kinds = (each for electrode in cell.electrodes.values() for each in electrode.particles)
    return all(isinstance(each.model, ReducedSolid | None) for each in kinds)


class Meshes:
    """The P2D models of a request's cell, each built when it is first wanted.

    ``start`` is that cell in the state from which a run begins. If they are ``like`` those of
    a cell that differs only in its values, each model is like that cell's, as ``MacroModel`` says.
    """

    def __init__(self, request: Request, like: "Meshes | None" = None) -> None:
        self.request, self.start, self._like = request, request.cell, like
        regions = request.cell.regions
        self._least = [
            len(regions[name].corners()) + 1 if name in regions else 1 for name in REGIONS
        ]
        kinds = [(name, p) for name, e in request.cell.electrodes.items() for p in e.particles]
        self.radial = [each for _, each in kinds if not each.model]
        # Each kind's region, and its unknowns unless the resolution decides those.
        self._kinds = [(REGIONS.index(n), len(getattr(p.model, "volumes", ()))) for n, p in kinds]
        self._models: dict[tuple, MacroModel] = {}
        self._transfers: dict[tuple, Transfer] = {}
        self._states: dict[tuple, Array] = {}

    def starting_from(self, start: Cell) -> "Meshes":
        """The same models, for the cell at another SOC or with other cut-offs."""
        other = copy.copy(self)
        other.start, other._states = start, {}
        return other

    def model(self, resolution: Resolution, compiled: bool = True) -> MacroModel:
        if (key := (*_mesh(resolution), compiled)) not in self._models:
            request, remedy = (
                self.request,
                "Lower the resolution, or use fewer layers or particles.",
            )
            # Not against the free memory, on which the ranks could disagree without knowing it.
            check_unknowns(
                "the P2D model", self.size(resolution), remedy, request.comm, limit=MAX_UNKNOWNS
            )
            like = self._like.model(resolution, compiled) if self._like else None
            domain = like and stretched(like.domain, like.cell, request.cell)
            physics = request.kinetics, request.lumped
            self._models[key] = MacroModel(
                request.cell,
                domain or through_thickness(request.cell, resolution),
                resolution,
                *physics,
                compile=compiled,
                heat_of_mixing=request.heat_of_mixing,
                like=like if domain else None,
            )
        return self._models[key]

    def running(self, resolution: Resolution) -> MacroModel:
        """The one that the run itself steps."""
        return self.model(resolution, self.request.compiled).reporting

    def initial_state(self, resolution: Resolution) -> Array:
        if (key := _mesh(resolution)) not in self._states:
            self._states[key] = self.model(resolution).initial_state(self.start)
        return self._states[key]

    def transfer(self, old: Resolution, new: Resolution) -> Transfer:
        if (key := (_mesh(old), _mesh(new))) not in self._transfers:
            self._transfers[key] = Transfer(self.model(old), self.model(new))
        return self._transfers[key]

    def moved(self, u: Array, old: Resolution, new: Resolution) -> Array:
        return u.copy() if _mesh(old) == _mesh(new) else self.transfer(old, new).state(u)

    def elements(self, resolution: Resolution) -> list[int]:
        """About those in each region; at least one between each two corners or cuts."""
        parts = [len(cuts) + 1 for cuts in resolution.spacing or [()] * 3]
        return list(map(max, resolution.elements, self._least, parts))

    def diffusion_depth(self, seconds: float) -> float:
        """How far lithium gets into the slowest particles in this time, over their radius."""
        cell, depths, y = self.start, [], np.linspace(0.05, 0.95, 7)
        for each in self.radial:
            material, radius = each.material.at(cell.temperature), sample(each.radius, [0.5])[0]
            diffusivity = np.median(look_up(material.kirchhoff_spline, y)[1])
            diffusivity *= material.diffusivity_factor(cell.temperature)
            depths.append(math.sqrt(diffusivity * seconds) / radius)
        return min(depths)

    def size(self, resolution: Resolution) -> int:
        """About the number of the particles' unknowns."""
        counts, radial = (
            self.elements(resolution),
            resolution.radial_elements * resolution.radial_degree + 1,
        )
        return (resolution.degree + 1) * sum(counts[i] * (own or radial) for i, own in self._kinds)


def _mesh(resolution: Resolution) -> tuple:
    return tuple(value for name, value in vars(resolution).items() if name != "tolerance")
