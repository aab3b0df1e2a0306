"""The description of the fully resolved model."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.geometry.images.image import is_image
from fem_battery.geometry.images.labels import label_list
from fem_battery.geometry.stacks.elements import Meshing, check_anisotropy
from fem_battery.microstructure.regions import (
    check_takes_geometry,
    region_options,
    with_microstructure,
)
from fem_battery.models.particles.shaped import TrueShape
from fem_battery.models.porous.p2d import P2D
from fem_battery.models.request import Built, Request
from fem_battery.models.resolved.blends import by_material, labels_by_material
from fem_battery.models.resolved.fields import ResolvedFields
from fem_battery.models.resolved.films import check_mechanisms, unfilled_pores
from fem_battery.models.resolved.layers import FINER, OPEN, Layer, homogenised_layer, resolved_layer
from fem_battery.models.resolved.model import ResolvedModel
from fem_battery.models.resolved.specimens import (
    Placement,
    Shape,
    Specimen,
    Voxels,
    check_size,
    check_stack,
    is_voxels,
    packing_draft,
    read_shape,
    specimen,
)
from fem_battery.options.images import check_regions, of_region
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import SHAPES, Cell, Electrode, Particles
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.errors import InputError, suggest, warn
from fem_battery.text.reading import (
    as_list,
    check_choice,
    check_kind,
    check_number,
    check_whole,
    naming,
)

MAX_CELLS = 1000
_OWN_CONDUCTIVITY = (
    "The electronic conductivity is the cell's own. "
    'To take it from the geometry, use conduction = "resolved".'
)
_CONTACTS = {None: 0.0, "pass": 0.0, "block": math.inf}


@dataclass(frozen=True, kw_only=True)
class Resolved:
    """The microscopic model, in each region that is given a geometry.

    ``cells`` is how many periodic cells lie across a region, which are scaled to fill it; by
    default, the number that changes their size least. ``anisotropy`` multiplies the solid's
    diffusivity along each particle's own axes. Both may be dictionaries by region.
    ``mesh_resolution`` counts the elements round a particle, and ``degree`` and ``particle_degree``
    are theirs outside and inside it. ``conduction`` is "effective" or "resolved", and ``solver`` is
    "auto", "direct" or "multigrid". ``image`` holds the keywords of ``homogenise`` for an image,
    and under a region's name, those for its own image alone.

    In an image, ``contacts`` between particles with different labels "pass" lithium or "block" it,
    or resist as much as a length of the solid, in m; that may be a dictionary by region.
    ``materials`` gives the labels of each material of a blend, by its name.
    """

    name = "resolved"
    cells: int | Mapping[str, int] | None = None
    anisotropy: Sequence[float] | Mapping[str, Sequence[float]] | None = None
    mesh_resolution: float | None = None
    degree: int | None = None
    particle_degree: int | None = None
    conduction: str = "effective"
    solver: str = "auto"
    image: Mapping[str, Any] = field(default_factory=dict)
    contacts: str | float | Mapping[str, str | float] | None = None
    materials: Mapping[str, int | Sequence[int]] | None = None

    def __post_init__(self) -> None:
        checked = {
            "cells": _each("cells", self.cells, _count),
            "anisotropy": _each("anisotropy", self.anisotropy, check_anisotropy),
            "conduction": check_choice("conduction", self.conduction, ("effective", "resolved")),
            "solver": check_choice("solver", self.solver, ("auto", "direct", "multigrid")),
            "contacts": _each("contacts", self.contacts, _contact),
        }
        check_kind("materials", self.materials, Mapping | None, "a dictionary of labels by name")
        for name, labels in (self.materials or {}).items():
            label_list(f"materials.{name}", labels)
        check_kind("image", self.image, Mapping, "keywords of homogenise")
        meshing = self.meshing
        vars(self).update(checked, degree=meshing.degree, particle_degree=meshing.particle_degree)

    @property
    def meshing(self) -> Meshing:
        return Meshing(self.mesh_resolution, self.degree, self.particle_degree)

    def shapes(self, cell: Cell, geometries: Mapping[str, Any], comm: MPI.Comm) -> dict[str, Shape]:
        """Read each region's geometry, or an image's header, and check that all can be used."""
        if not geometries:
            raise InputError(
                f"the {self.name} model needs a geometry. Give one for the negative electrode, the "
                "separator or the positive electrode."
            )
        for name in geometries:
            check_takes_geometry(cell, name)
        if not isinstance(self, TwoScale):
            check_mechanisms(cell)
        single = {name: _single(name, each) for name, each in geometries.items()}
        self._check_use(single)
        labels_by_material(cell, self.materials or {}, single)
        read: dict[Any, Shape] = {}
        keys = {name: (_key(g), repr(of_region(self.image, name))) for name, g in single.items()}
        for name, geometry in single.items():
            with naming(name):
                if draft := packing_draft(geometry, comm):
                    self._check_shape(cell, name, draft, comm)
                if keys[name] not in read:
                    read[keys[name]] = read_shape(geometry, of_region(self.image, name), comm)
        return {name: read[key] for name, key in keys.items()}

    def specimens(
        self, cell: Cell, geometries: Mapping[str, Any], comm: MPI.Comm, *, classes: bool = False
    ) -> dict[str, Specimen]:
        """Homogenise each region's geometry, once all are known to be usable and to fit.

        With ``classes``, an image's own solid is not reduced.
        """
        shapes = self.shapes(cell, geometries, comm)
        for name, shape in shapes.items():
            with naming(name):
                self._check_shape(cell, name, shape, comm)
        single = {name: _single(name, each) for name, each in geometries.items()}
        materials = labels_by_material(cell, self.materials or {}, single)
        found: dict[Any, Specimen] = {}
        keys = {}
        for name, geometry in single.items():
            with naming(name):
                given = self.image if is_image(geometry) else {}
                options = region_options(name, geometry, given)
                if is_image(geometry) and (classes or self._contact(name) == math.inf):
                    options["particles"] = "classes"
                key = keys[name] = _key(geometry), repr([options, materials.get(name)])
                if key not in found:
                    found[key] = specimen(
                        geometry, shapes[name], options, comm, materials.get(name, {})
                    )
        return {name: found[key] for name, key in keys.items()}

    def fitted(self, cell: Cell, name: str, shape: Shape) -> tuple[int, float]:
        """How many blocks lie across a region, and by how much they are enlarged."""
        if isinstance(shape, Voxels):
            return 1, 1.0
        across = cell.regions[name].thickness / shape.size[0]
        count = for_region(self.cells, name) or max(round(across), 1)
        if count > MAX_CELLS:
            raise InputError(
                f"the geometry is {shape.size[0]:.3g} m long, so {count:.4g} copies would lie "
                f"across the region; the limit is {MAX_CELLS}. Lengths are in metres."
            )
        return count, across / count

    def homogenised(self, cell: Cell, specimens: Mapping[str, Specimen]) -> Cell:
        """The cell that the P2D model should be given, to stand for the same microstructure."""
        scales = {name: self.fitted(cell, name, each.shape)[1] for name, each in specimens.items()}
        properties: dict[str, Any] = {
            name: each.properties_at(scales[name]) for name, each in specimens.items()
        }
        for name, found in properties.items():
            if found.electronic_conductivity is not None:
                unused = self.conduction == "effective" and name in cell.electrodes
                notes = (*found.notes, _OWN_CONDUCTIVITY) if unused else found.notes
                properties[name] = replace(found, electronic_conductivity=None, notes=notes)
        given, cell = cell, with_microstructure(cell, **properties)
        for name, each in specimens.items():
            changes: dict[str, Any] = {}
            if isinstance(each.shape, Voxels):
                changes["thickness"] = float(each.shape.size[0])
            if each.materials:
                changes["particles"] = by_material(given, name, each)
            if self.conduction == "resolved" and name in cell.electrodes:
                changes["conductivity"] = _conductivity(name, each)
            cell = replace(cell, **{name: replace(cell.regions[name], **changes)})  # type: ignore[arg-type]
        return cell

    def with_true_shapes(self, cell: Cell, specimens: Mapping[str, Specimen]) -> Cell:
        """A homogenised cell, with each geometry's own solid in place of its size classes."""
        for name in specimens.keys() & cell.electrodes.keys():
            electrode, shape = cell.electrodes[name], specimens[name].shape
            with naming(name):
                if isinstance(shape, Voxels):
                    raise InputError("an image has no true-shape particles, only size classes.")
                anisotropy = for_region(self.anisotropy, name)
                model = TrueShape(shape, anisotropy, self.mesh_resolution, self.particle_degree)
            particles = replace(one_size(electrode), model=model)
            cell = replace(cell, **{name: replace(electrode, particles=[particles])})  # type: ignore[arg-type]
        return cell

    def build(self, request: Request) -> Built:
        specimens = self.specimens(request.cell, request.geometries, request.comm, classes=True)
        specimens = {n: s.to_resolve(electrode=n != "separator") for n, s in specimens.items()}
        cell = self.homogenised(request.cell, specimens)
        layers = self.layers(cell, specimens, request)
        flat = all(each.shape.size.size == 2 for each in specimens.values())
        preset = self.solver if self.solver != "auto" else "direct" if flat else "multigrid"
        dae = ResolvedModel(cell, layers, request, preset)

        def finish(solution: Solution) -> Solution:
            counts = {
                "linear_solves": dae.solver.solves,
                "krylov_iterations": dae.solver.iterations,
            }
            fields = ResolvedFields(dae.averages, dae.reel)
            unfilled = unfilled_pores(cell, solution.series)
            return replace(
                solution,
                fields=fields,
                figures=fields.figures(),
                notes=(*self._notes(layers), *unfilled, *solution.notes),
                inputs={**solution.inputs, "resolved": {**asdict(self), "solver": preset}},
                statistics={**solution.statistics, **counts},
            )

        return Built(dae, cell, finish)

    def layers(
        self, cell: Cell, specimens: Mapping[str, Specimen], request: Request
    ) -> list[Layer]:
        """Those of a homogenised cell, in the order of x."""
        return [self._layer(cell, name, specimens.get(name), request) for name in cell.regions]

    def _layer(self, cell: Cell, name: str, found: Specimen | None, request: Request) -> Layer:
        region, resolution, comm = cell.regions[name], request.resolution, request.comm
        with naming(name):
            kinds = region.particles if isinstance(region, Electrode) else ()
            if any(isinstance(each.model, ReducedSolid) for each in kinds):
                raise InputError(
                    "the resolved model cannot take an image's reduced solid. Give it the image, "
                    'or homogenise that with particles="classes".'
                )
            if any(each.model is not None for each in kinds):
                raise InputError("the resolved model has its own particles; give them no model.")
            if found is None:
                nodes = resolution.elements[list(OPEN).index(name)] * (resolution.degree + 1)
                radial = len(kinds) * resolution.radial_elements * resolution.radial_degree
                unknowns = FINER * nodes * (3 + radial) * (comm.rank == 0)
                check_size(None, "its line", unknowns, "Lower [resolution].", comm)
                return homogenised_layer(name, region, resolution, comm)
            layout = Placement(*self.fitted(cell, name, found.shape), OPEN[name], self.meshing)
            if kinds:
                layout = layout._replace(
                    anisotropy=for_region(self.anisotropy, name),
                    conducting=self.conduction == "resolved",
                    contact=self._contact(name),
                )
            share = found.share(layout, comm, reacting=bool(kinds))
            first = [next(p for p in kinds if p.name.startswith(f"{n}, ")) for n in found.materials]
            return resolved_layer(name, region, share, first or kinds[:1], resolution)

    def _contact(self, name: str) -> float:
        given = for_region(self.contacts, name)
        return _CONTACTS.get(given, given)

    def _check_shape(self, cell: Cell, name: str, shape: Shape, comm: MPI.Comm) -> None:
        """By a low estimate of its unknowns, since meshing or reading it is itself costly."""
        if isinstance(shape, Voxels):
            unknowns = math.prod(shape.image.shape) * (0.5 if name == "separator" else 1.0)
        else:
            unknowns = self.meshing.unknowns(shape)
        check_stack(shape, self.fitted(cell, name, shape)[0], unknowns, comm)

    def _notes(self, layers: Sequence[Layer]) -> Iterator[str]:
        for layer in layers:
            if not (share := layer.share):
                continue
            if share.pores.lattice:
                microns = 1e6 * share.thickness
                yield f"The {layer.name} takes the image's thickness, {microns:.4g} µm."
            else:
                cells = "1 cell" if share.count == 1 else f"{share.count} cells"
                yield f"The {layer.name} is resolved as {cells} deep, scaled by {share.scale:.4g}."
                comm, stack = share.pores.graph.halo.comm, share.source
                if start := comm.bcast(stack and stack.block.mesh.origin[0]):
                    yield f"Its first face lies at x = {start:.4g} m in the geometry."
            if not layer.actives:
                continue
            if share.cut_off > 1e-3:
                yield f"{share.cut_off:.1%} of its reacting area is cut off from ions or electrons."
            if len(layer.actives) > 1:
                yield "Its materials exchange lithium by the electrolyte, and not where they touch."
            if (contact := self._contact(layer.name)) == math.inf:
                yield "The contacts between its particles block lithium."
            elif contact:
                yield f"Its contacts resist lithium as {1e6 * contact:.3g} µm of the solid would."

    def _check_use(self, geometries: Mapping[str, Any]) -> None:
        """Refuse the settings that nothing would use."""
        meshed = [name for name, each in geometries.items() if not is_voxels(each)]
        electrodes = [name for name in geometries if name != "separator"]
        users = dict.fromkeys(("cells", "mesh_resolution", "degree", "particle_degree"), meshed)
        users |= {"anisotropy": electrodes, "contacts": [n for n in electrodes if n not in meshed]}
        kinds = {"anisotropy": "an electrode's geometry", "contacts": "an electrode's image"}
        for key, regions in users.items():
            value = getattr(self, key)
            named = set(value) if isinstance(value, Mapping) else set()
            if (value is not None and not regions) or named - set(regions):
                where = f" for the {min(named - set(regions))}" if named else ""
                kind = kinds.get(key, "a periodic cell")
                raise InputError(f"{key} is given{where}, but only {kind} can use it.")
        if self.image and len(meshed) == len(geometries):
            raise InputError(f"{', '.join(self.image)}: no geometry is an image.")
        check_regions(self.image, geometries.keys() - meshed)


class TwoScale(Resolved):
    """P2D (DFN) with each geometry's B and true shape. It has the arguments of ``Resolved``."""

    name = "two-scale"

    def fitted(self, cell: Cell, name: str, shape: Shape) -> tuple[int, float]:
        """There is no stack, so ``cells`` only sets the particles' size."""
        return 1, super().fitted(cell, name, shape)[1] if for_region(self.cells, name) else 1.0

    def build(self, request: Request) -> Built:
        if self.degree is not None or self.solver != "auto":
            warn("degree and solver are the resolved model's, and have no effect on two-scale.")
        specimens = self.specimens(request.cell, request.geometries, request.comm)
        cell = self.with_true_shapes(self.homogenised(request.cell, specimens), specimens)
        return P2D().build(replace(request, cell=cell, geometries={}))


def one_size(electrode: Electrode) -> Particles:
    """The particles that have the volume and area of a uniform electrode's size classes."""
    kinds = electrode.particles
    area = sum(electrode.surface_area_at(each, [0.5]).item() for each in kinds)
    active = sum(electrode.active_fraction_at(each, [0.5]).item() for each in kinds)
    radius = SHAPES[kinds[0].shape] * active / area
    return replace(kinds[0], radius=radius, surface_area=area, model=None, name="")


def for_region(value: Any, name: str) -> Any:
    return value.get(name) if isinstance(value, Mapping) else value


def _contact(name: str, value: Any) -> str | float:
    if isinstance(value, str):
        return check_choice(name, value, ("pass", "block"))
    return check_number(f"{name}, as a length of the solid in m,", value, least=1e-9, most=1)


def _count(name: str, value: Any) -> int:
    return check_whole(name, value, least=1, most=MAX_CELLS)


def _each(name: str, value: Any, check: Any) -> Any:
    if not isinstance(value, Mapping):
        return None if value is None else check(name, value)
    for region in value.keys() - OPEN.keys():
        raise InputError(f"{name}: unknown region {region!r}. {suggest(region, OPEN)}")
    return {region: check(f"{name}.{region}", each) for region, each in value.items()}


def _single(name: str, geometry: Any) -> Any:
    if len(listed := as_list(geometry)) != 1:
        raise InputError(f"{name}: found {len(listed)} geometries; the resolved model takes one.")
    return listed[0]


def _key(geometry: Any) -> Any:
    return os.fspath(geometry) if isinstance(geometry, str | os.PathLike) else id(geometry)


def _conductivity(name: str, found: Specimen) -> float:
    tensor = found.properties.electronic_conductivity
    if tensor is None or not tensor[0, 0] > 0:
        raise InputError(
            f'{name}: conduction is "resolved", but no path of conductors crosses the geometry '
            'along x. Give its solids a conductivity, or use conduction = "effective".'
        )
    return float(tensor[0, 0])
