"""The descriptions of the cell model in two and three dimensions."""

import math
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial

from fem_battery.support.parallel import MPI

from fem_battery.geometry.layers.grid import PouchGrid
from fem_battery.geometry.layers.mesh_file import MeshFile
from fem_battery.geometry.layers.parts import Part
from fem_battery.geometry.layers.pouch import Pouch, several
from fem_battery.geometry.layers.tagged import TaggedMesh
from fem_battery.geometry.layers.wound import Wound
from fem_battery.microstructure.regions import with_microstructure
from fem_battery.models.porous.distributed import DistributedModel
from fem_battery.models.porous.domain import Domain, region_bounds, vertices
from fem_battery.models.porous.heat import Heat
from fem_battery.models.porous.heated import HeatedModel
from fem_battery.models.porous.maps import map_figures
from fem_battery.models.porous.marks import Marker
from fem_battery.models.porous.meshed_domain import FOILS, check_zone_volumes, meshed_domain
from fem_battery.models.porous.p2d import COARSEST
from fem_battery.models.porous.petsc_solver import PRESETS, PetscSolver
from fem_battery.models.porous.thermal_medium import check_tabs, energy_equation, notes_of_copies
from fem_battery.models.porous.wound_domain import pair_area, spiral_grid, wound_domain
from fem_battery.models.porous.wound_maps import wound_figures
from fem_battery.models.porous.zones import Zone
from fem_battery.models.request import Built, Request
from fem_battery.models.size import check_unknowns
from fem_battery.numerics.resolution import Resolution
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import check_choice, check_kind

MAX_UNKNOWNS_PER_RANK = 40_000_000  # about 30 GB
_BYTES = 400  # at least, for each unknown


@dataclass(frozen=True)
class P3D:
    """The cell's section in x and y, with a particle at each node.

    ``geometry`` is a ``Pouch``, a ``Wound``, a ``MeshFile`` or a ``TaggedMesh``. With none it is
    a uniform patch of an endless layer, and so the same as P2D (DFN). Later ``zones`` override
    earlier ones. ``solver`` is "auto", "direct", "columns" or "multigrid", and ``petsc_options``
    change that preset. ``heat`` describes the temperature field, if there is one.
    """

    name = "p3d"
    axes = 2
    geometry: Pouch | Wound | MeshFile | TaggedMesh | None = None
    zones: Sequence[Zone] = ()
    solver: str = "auto"
    petsc_options: Mapping[str, str | float | bool] = field(default_factory=dict)
    heat: Heat | None = None

    def __post_init__(self) -> None:
        kinds = Pouch | Wound | MeshFile | TaggedMesh | None
        check_kind("geometry", self.geometry, kinds, "a Pouch, a Wound, a MeshFile or a TaggedMesh")
        check_kind("heat", self.heat, Heat | None, "a Heat")
        options = self.petsc_options
        if not isinstance(options, Mapping) or not all(
            isinstance(value, str | float | int) for value in options.values()
        ):
            raise InputError("petsc_options must give each name a number, a word, true or false.")
        vars(self).update(
            zones=several("zones", self.zones, Zone),
            solver=check_choice("solver", self.solver, ("auto", *PRESETS)),
            petsc_options={str(name).lstrip("-"): value for name, value in options.items()},
        )
        for name in self.petsc_options:
            if not re.fullmatch(r"[a-zA-Z]\w{0,99}", name, re.ASCII):
                raise InputError(f"petsc_options: {name!r:.60} is not the name of an option.")
        if self.zones and self.geometry is None:
            raise InputError("zones need a geometry: a pouch, or a mesh.")

    @property
    def resolution(self) -> Resolution:
        """The default for whatever is not chosen for an accuracy.

        An element's cost goes as (degree + 1) to the power of the dimension.
        """
        if self.geometry is None:
            return Resolution()
        return Resolution(degree=2) if self.axes == 2 else Resolution(degree=1, elements=(6, 2, 6))

    @property
    def coarsest(self) -> Resolution:
        degree = self.resolution.degree
        if self.geometry is None:
            return COARSEST
        return replace(COARSEST, degree=degree, elements=(2, 1, 2) if self.axes == 2 else (3, 1, 3))

    def through_thickness(self, cell: Cell) -> Cell | None:
        """The same layers over the same area; or None, if the mesh in x is the user's own."""
        self._check_half_cell(cell)
        if isinstance(self.geometry, Wound):
            return _resized(cell, pair_area(self.geometry, cell))
        if not isinstance(pouch := self.geometry, Pouch):
            return None if pouch else cell
        return cell if pouch.patch else _resized(cell, math.prod(pouch.size(cell.area)))

    def finer_in_plane(self) -> "P3D":
        if not isinstance(self.geometry, Pouch | Wound):
            raise InputError("in_plane_error needs a pouch or a roll, whose elements it doubles.")
        counts = [2 * n for n in typing.cast(Sequence[int], self.geometry.elements)]
        return replace(self, geometry=replace(self.geometry, elements=counts))

    def _check_half_cell(self, cell: Cell) -> None:
        if "negative" in cell.regions or (pouch := self.geometry) is None:
            return
        if not isinstance(pouch, Pouch):
            raise InputError(f"a half cell needs a Pouch, and not a {type(pouch).__name__}.")
        if pouch.negative_collector or any(c.electrode == "negative" for c in pouch.channels):
            raise InputError(
                "a half cell's lithium is its negative terminal, so its pouch can have no "
                "negative_collector, and no channels in the negative electrode."
            )

    def build(self, request: Request) -> Built:
        comm, resolution = request.comm, request.resolution
        self._check_half_cell(request.cell)
        cell = with_microstructure(request.cell, **request.geometries, comm=comm)
        draw: Callable = map_figures
        heat = self.heat if request.heat_field else None
        if isinstance(self.geometry, Wound):
            grid = spiral_grid(self.geometry, cell, resolution, self.axes)
            self._check_size(grid.count, cell, resolution, comm)
            if heat:
                check_tabs(heat, grid)
            domain, foils, notes = wound_domain(grid, resolution.degree, self.zones, comm)
            area, draw = pair_area(self.geometry, cell), partial(wound_figures, grid)
            cell = replace(cell, resistance=cell.resistance + foils)
        elif isinstance(self.geometry, MeshFile | TaggedMesh):
            domain, area, notes = self._from_file(self.geometry, cell, resolution, comm)
        else:
            domain, area, notes = self._from_pouch(cell, resolution, comm)
        if not math.isclose(area, cell.area, rel_tol=1e-6):
            notes.append(
                f"The geometry's area is {area:.4g} m², and the cell's {cell.area:.4g} m². The "
                f"nominal capacity follows it, to {cell.capacity * area / cell.area:.4g} A h."
            )
            cell = _resized(cell, area)
        if heat and not isinstance(self.geometry, Wound):
            notes += notes_of_copies(heat, cell, getattr(self.geometry, "pairs", None) or 1)
        check_zone_volumes(domain, cell, comm)
        dae = self._maker(request, cell, domain)(
            cell,
            domain,
            resolution,
            request.kinetics,
            request.lumped,
            solver=lambda layout: PetscSolver(layout, self.solver, self.petsc_options, comm),
            heat_of_mixing=request.heat_of_mixing,
        ).reporting
        solver = typing.cast(PetscSolver, dae.solver)

        def finish(solution: Solution) -> Solution:
            particles = dae.kinds[-1].at.stop - dae.layout.size
            counts = {
                "unknowns": comm.allreduce(solver.owned.size + particles),
                "linear_solves": solver.solves,
                "krylov_iterations": solver.iterations,
            }
            if isinstance(dae, HeatedModel):
                counts["unknowns"] += comm.allreduce(dae.heat_solver.owned)
                counts["heat_iterations"] = dae.heat_solver.iterations
            described = {**_described(self), "solver": solver.preset, "ranks": comm.size}
            return replace(
                solution,
                notes=(*notes, *solution.notes),
                inputs={**solution.inputs, self.name: described},
                statistics={**solution.statistics, **counts},
                figures=draw(domain, dae.fields),
                fields=dae.fields,
            )

        return Built(dae, cell, finish, partial(self._marks, dae))

    def _marks(self, dae: DistributedModel) -> Mapping[str, Mapping]:
        marker = Marker(dae.domain)
        marks = {"zones": marker.of_zones(self.zones)}
        if isinstance(self.geometry, TaggedMesh):
            marks["geometry"] = marker.of_regions()
        if self.heat and isinstance(dae, HeatedModel):
            marks["heat"] = marker.of_heat(self.heat, dae.energy)
        return marks

    def _maker(self, request: Request, cell: Cell, domain: Domain) -> typing.Any:
        """What makes the model, with a temperature field or without."""
        if not request.heat_field:
            if self.heat:
                warn("The model's heat is not used, since thermal is not 'field'.")
            return DistributedModel
        patch = self.geometry is None or getattr(self.geometry, "patch", False)
        energy = energy_equation(self.heat or Heat(), cell, domain, patch=patch)
        return lambda *more, **options: HeatedModel(energy, request.comm, *more, **options)

    def _from_pouch(
        self, cell: Cell, resolution: Resolution, comm: MPI.Comm
    ) -> tuple[Domain, float, list[str]]:
        """The domain, the area of one pair, and notes on what was assumed."""
        pouch = self.geometry if isinstance(self.geometry, Pouch) else Pouch(elements=1)
        height, width = pouch.size(cell.area)
        if (pairs := pouch.pairs or 1) > cell.pairs:
            raise InputError(
                f"the pouch has {pairs} pairs, but the cell has {cell.pairs}. Raise the cell's "
                "pairs, and its capacity with them."
            )
        cuts = [[s for zone in self.zones for s in zone.box[axis] or ()] for axis in range(3)]
        size = (height, width)[: self.axes - 1]
        grid = PouchGrid(pouch, vertices(cell, resolution), region_bounds(cell), size, cuts)
        self._check_size(math.prod(grid.counts), cell, resolution, comm)
        given = {f"{side}_collector": c.conductivity for side, c in pouch.collectors.items()}
        foils = {name: given.get(name) or usual for name, usual in FOILS.items()}
        domain = self._domain(grid.part(comm), resolution, comm, foils)

        notes = []
        for each in pouch.channels:
            kept = _volume(domain, each.electrode, comm) / (pairs * math.prod(size))
            rim = 2 * pouch.overhang * (each.electrode == "negative")
            whole = cell.regions[each.electrode].thickness * math.prod(1 + rim / s for s in size)
            notes.append(
                f"The {each.shape} take {1 - kept / whole:.1%} of the {each.electrode} electrode. "
                "The nominal capacity is not changed for that."
            )
        if self.axes == 2 and any(t.width for c in pouch.collectors.values() for t in c.tabs):
            notes.append("In a section, each tab is as wide as the pouch. p4d uses their widths.")
        area = cell.area if pouch.patch else height * width
        return replace(domain, extent=cell.pairs / pairs * area / math.prod(size)), area, notes

    def _from_file(
        self, file: MeshFile | TaggedMesh, cell: Cell, resolution: Resolution, comm: MPI.Comm
    ) -> tuple[Domain, float, list[str]]:
        """A mesh's area is its positive electrode's volume over the cell's thickness of it."""
        if file.width and self.axes == 3:
            raise InputError(f"{file}: width is for a 2D mesh, with the p3d model.")
        if resolution.spacing:
            raise InputError(f"{file} is the mesh, so the resolution can have no spacing.")
        part = file.part(self.axes, comm)
        self._check_size(comm.allreduce(len(part.cells)), cell, resolution, comm)
        domain = self._domain(part, resolution, comm, FOILS)
        if isinstance(file, TaggedMesh):
            domain = replace(domain, facet_tags=file.tags_by_cell())
        meshed = _volume(domain, "positive", comm) / cell.positive.thickness
        patch = file.patch or (self.axes == 2 and not file.width)
        area = cell.area if patch else meshed * (file.width or 1.0)
        return replace(domain, extent=cell.pairs * area / meshed), area, []

    def _domain(self, part: Part, resolution: Resolution, comm: MPI.Comm, foils: Mapping) -> Domain:
        endless = self.geometry is None
        return meshed_domain(
            part, resolution.degree, comm, zones=self.zones, foils=foils, endless=endless
        )

    def _check_size(self, cells: int, cell: Cell, resolution: Resolution, comm: MPI.Comm) -> None:
        nodes = cells * (resolution.degree + 1) ** self.axes
        kinds = max(len(each.particles) for each in cell.electrodes.values())
        radial = kinds * resolution.radial_elements * resolution.radial_degree
        what = f"{cells:,} elements of degree {resolution.degree}"
        unknowns, limit = nodes * (3 * (1 + self.axes) + radial), MAX_UNKNOWNS_PER_RANK * comm.size
        remedy = "Use fewer, or more ranks on more machines."
        check_unknowns(what, unknowns, remedy, comm, limit=limit, bytes_each=_BYTES)


class P4D(P3D):
    """The cell in x, y and z, with a particle at each node. Its arguments are those of ``P3D``."""

    name = "p4d"
    axes = 3


def _described(value: typing.Any) -> typing.Any:
    """As ``asdict``, but it copies nothing, since DOLFINx's objects cannot be."""
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value) if each.compare}
    if isinstance(value, Mapping):
        return {name: _described(each) for name, each in value.items()}
    if isinstance(value, tuple | list):
        return tuple(map(_described, value))
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else value


def _volume(domain: Domain, region: str, comm: MPI.Comm) -> float:
    return comm.allreduce(float(domain.space.weights[domain.cells(region)].sum()))


def _resized(cell: Cell, area: float) -> Cell:
    """The same layers over another area. Whatever goes as the area follows it."""
    ratio, thermal = area / cell.area, cell.thermal
    thermal = replace(
        thermal,
        volume=thermal.volume and ratio * thermal.volume,
        surface_area=thermal.surface_area and ratio * thermal.surface_area,
    )
    return replace(cell, area=area, capacity=ratio * cell.capacity, thermal=thermal)
