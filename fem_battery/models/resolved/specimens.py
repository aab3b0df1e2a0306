"""A geometry as the resolved model needs it: its effective properties, and its networks."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from fem_battery.support.parallel import MPI, collectively, on_root

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.files import read_draft, read_geometry
from fem_battery.geometry.images.image import Image, is_image, open_image
from fem_battery.geometry.images.labels import MAX_LABELS
from fem_battery.geometry.images.slab import with_slab
from fem_battery.geometry.meshing.cell_mesh import CellMesh
from fem_battery.geometry.stacks.elements import Meshing, meshed_block
from fem_battery.geometry.stacks.pieces import stack_share
from fem_battery.geometry.stacks.share import LOW, PORES, Share
from fem_battery.geometry.stacks.stack import open_share, stack
from fem_battery.geometry.stacks.voxel_box import Contents, read_box
from fem_battery.geometry.stacks.voxels import voxel_share
from fem_battery.geometry.unit_cell.cell import MAX_MESHED, UnitCell
from fem_battery.homogenisation.notes import NO_PORE, TRY_ESTIMATE
from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.homogenisation.saved import is_saved
from fem_battery.homogenisation.voxels.phases import Phases, describe_phases
from fem_battery.microstructure.homogenise import homogenise
from fem_battery.microstructure.regions import with_classes
from fem_battery.models.size import check_memory
from fem_battery.numerics.parts import MAX_ENTRIES
from fem_battery.options.images import ImageOptions
from fem_battery.support.errors import InputError

# By the kind of geometry: the peak bytes that benchmarks/resolved_image.py and resolved.py measure
# for each unknown, and the most edges that a node has.
_IMAGE, _MESH = (600, 7), (3000, 150)
CROP = 'Take a part of it, as with crop = ":,0:64,0:64" in [image], or use more machines.'
_LEAST_TRANSPORT = 1e-8  # a cell cannot have none
_BLIND = (
    f"No pore crosses the image along x, so its B is 0, which is given as {_LEAST_TRANSPORT:g}. "
    "The pores that open on the separator react, and P2D cannot describe that."
)


@dataclass(frozen=True, eq=False)
class Voxels:
    """An image that is yet to be read. Once it is homogenised, its ``active`` labels are known."""

    image: Image
    phases: Phases
    active: tuple[int, ...] = ()

    @property
    def spacing(self) -> NDArray[np.float64]:
        return np.array(self.image.voxel_size)

    @property
    def size(self) -> NDArray[np.float64]:
        return self.spacing * self.image.shape


type Shape = UnitCell | CellMesh | Voxels


class Placement(NamedTuple):
    """How a specimen fills a layer: its ``copies``, ``scale`` times its size, and settings."""

    copies: int
    scale: float
    open_faces: Sequence[int]
    meshing: Meshing
    anisotropy: Sequence[float] | None = None
    conducting: bool = False
    contact: float = 0.0


@dataclass(frozen=True, eq=False)
class Specimen:
    """An image of a blend has ``materials``: by name, each one's labels and its own properties."""

    shape: Shape
    properties: EffectiveProperties
    materials: Mapping[str, tuple[Sequence[int], EffectiveProperties]] = field(default_factory=dict)

    def share(self, layout: Placement, comm: MPI.Comm, *, reacting: bool) -> Share:
        """This rank's, with the active volumes and the reacting areas of the properties."""
        if layout.conducting:
            _check_conductors(self.shape)
        if isinstance(self.shape, Voxels):
            share = self._voxels(self.shape, layout, comm, reacting)
        else:
            share = self._meshed(self.shape, layout, comm)
        if not reacting:
            return replace(share, bodies=())
        if not share.bodies:
            raise InputError("no active material meets the electrolyte.")
        wanted = [each for _, each in self.materials.values()] or [self.properties]
        bodies = [
            body.holding(
                share.thickness * each.active_fraction,
                share.thickness * _open_area(each, layout.open_faces) / layout.scale,
            )
            for body, each in zip(share.bodies, wanted, strict=True)
        ]
        return replace(share, bodies=tuple(bodies))

    def to_resolve(self, *, electrode: bool) -> "Specimen":
        """Without a reduced solid, and with a B even if an electrode's pores all end blind.

        The resolved model has the solid and the pores themselves, and so uses neither.
        """

        def plain(found: EffectiveProperties) -> EffectiveProperties:
            found = with_classes(found)
            if not (electrode and is_voxels(self)) or found.transport_tensor[0, 0] > 0:
                return found
            return replace(
                found,
                transport_tensor=_LEAST_TRANSPORT * np.eye(self.shape.size.size),
                connected_porosity=found.connected_porosity or found.porosity,
                notes=(*(each for each in found.notes if not each.startswith(NO_PORE)), _BLIND),
                provenance={k: v for k, v in found.provenance.items() if k != "boundary"},
            )

        materials = {name: (labels, plain(own)) for name, (labels, own) in self.materials.items()}
        return Specimen(self.shape, plain(self.properties), materials)

    def coarsened(self) -> "Specimen":
        """An image with every second voxel, in the same box and with the same properties."""
        if not isinstance(shape := self.shape, Voxels):
            return self
        image = shape.image.cropped([slice(None, None, 2)] * shape.size.size)
        image = replace(image, voxel_size=tuple((shape.size / image.shape).tolist()))
        return replace(self, shape=replace(shape, image=image))

    def _voxels(self, shape: Voxels, layout: Placement, comm: MPI.Comm, reacting: bool) -> Share:
        phases, materials = shape.phases, [each for each, _ in self.materials.values()]
        contents = Contents(
            phases.porosity,
            phases.transport,
            phases.conductivity if layout.conducting else {},
            (materials or [shape.active]) if reacting else [],
            layout.contact,
        )
        box = read_box(shape.image, contents, layout.open_faces, comm)
        check_size(shape, "the image", box.unknowns(contents), CROP, comm)
        return voxel_share(box, contents, layout.open_faces, layout.anisotropy)

    def _meshed(self, shape: UnitCell | CellMesh, layout: Placement, comm: MPI.Comm) -> Share:
        block, properties = None, self.properties
        with collectively(comm):
            if comm.rank == 0:
                block = meshed_block(shape, layout.meshing, layout.anisotropy, layout.conducting)
        spaces = [block.spaces[PORES], *block.spaces.values()] if block else []
        check_stack(shape, layout.copies, comm.allreduce(sum(len(e.points) for e in spaces)), comm)
        # The reacting area leaves out closed pores' surfaces, which the block still has.
        closed = 0 < properties.connected_porosity < properties.porosity * (1 - 1e-9)
        with collectively(comm):
            stacked = (
                stack(block, layout.copies, layout.scale, layout.open_faces) if block else None
            )
            share = open_share(block) if block and closed and block.areas.size else 1.0
        return stack_share(stacked, share, comm)

    def properties_at(self, scale: float) -> EffectiveProperties:
        """Those of the geometry, enlarged ``scale`` times."""
        properties = self.properties
        return replace(
            properties,
            surface_area=properties.surface_area and properties.surface_area / scale,
            particles=tuple(replace(p, radius=scale * p.radius) for p in properties.particles),
        )


def is_voxels(geometry: Any) -> bool:
    if isinstance(geometry, Specimen):
        return isinstance(geometry.shape, Voxels)
    return is_image(geometry)


def packing_draft(geometry: Any, comm: MPI.Comm) -> UnitCell | None:
    """If the geometry is a packing's file: its particles, which are yet to be placed."""
    if not isinstance(geometry, str | os.PathLike):
        return None
    draft = on_root(comm, lambda: read_draft(Path(geometry)))
    return draft.bed.cell if draft and draft.particles <= MAX_MESHED else None


def read_shape(geometry: Any, image: Mapping[str, Any], comm: MPI.Comm) -> Shape:
    """``image`` describes the geometry if it is an image."""
    if isinstance(geometry, Specimen):
        return geometry.shape
    if is_voxels(geometry):
        with collectively(comm):
            return _read_voxels(geometry, ImageOptions.among(image))
    if isinstance(geometry, str | os.PathLike) and not is_saved(Path(geometry)):
        return on_root(comm, lambda: read_geometry(Path(geometry)))
    if not isinstance(geometry, UnitCell):
        raise InputError(
            "only a geometry .toml, a gmsh .msh or an image can be resolved. A saved result holds "
            "the effective properties alone: give the file that it was made from."
        )
    return geometry


def specimen(
    geometry: Any,
    shape: Shape,
    image: Mapping[str, Any],
    comm: Any,
    materials: Mapping[str, Sequence[int]] = {},
) -> Specimen:
    """Solve the cell problems of a geometry that has been read as ``shape``."""
    if isinstance(geometry, Specimen):
        return geometry
    if not isinstance(shape, Voxels):
        return Specimen(
            shape, homogenise(shape if isinstance(shape, UnitCell) else geometry, comm=comm)
        )
    options: dict[str, Any] = {**image, "axis": 0}
    if materials:
        named = shape.phases.named
        if with_slab(shape.image, comm, lambda slab: slab.particles, periodic=False, named=named):
            raise InputError(
                f"materials needs an image with at most {MAX_LABELS} labels, but this has one for "
                "each particle. Give each material one label."
            )
        options["active"] = every = [label for each in materials.values() for label in each]
        if set(active := shape.phases.active or every) != set(every):
            raise InputError(f"materials has the labels {every}, but active has {list(active)}.")
    properties = homogenise(geometry, comm=comm, **options)
    notes = tuple(note.removesuffix(TRY_ESTIMATE) for note in properties.notes)  # it takes none
    properties = replace(properties, notes=notes)
    roles = properties.provenance["labels"]
    shape = replace(shape, active=tuple(int(n) for n, role in roles.items() if role == "active"))
    if "particle_labels" in properties.provenance:
        shape = replace(shape, image=replace(shape.image, kept=shape.phases.named))
    own = {}
    for name, labels in materials.items():
        options["active"] = labels
        own[name] = labels, homogenise(geometry, comm=comm, **options)
        if not own[name][1].surface_area:
            raise InputError(
                f"{name} meets no open pore, and materials exchange no lithium where they touch."
            )
    return Specimen(shape, properties, own)


def check_stack(shape: Shape, count: int, unknowns: float, comm: MPI.Comm) -> None:
    """Refuse ``count`` copies of so many unknowns, if they would not fit when evenly shared."""
    if isinstance(shape, Voxels):
        what, remedy = "the image", CROP
    else:
        what = "1 cell" if count == 1 else f"{count} cells"
        remedy = "Lower cells, mesh_resolution or the degrees, or use fewer particles."
    check_size(shape, what, count * unknowns / comm.size, remedy, comm)


def check_size(shape: Shape | None, what: str, own: float, remedy: str, comm: MPI.Comm) -> None:
    """Collective. Each rank gives its ``own`` unknowns."""
    bytes_each, edges = _IMAGE if isinstance(shape, Voxels) else _MESH
    check_memory(what, own, bytes_each, remedy, comm)
    if (most := comm.allreduce(own, MPI.MAX)) > (limit := MAX_ENTRIES // edges):
        raise InputError(
            f"{what} would have about {most:.2g} unknowns on one rank; the limit is {limit:,}. "
            "Use more ranks."
        )


def check_together(shares: Sequence[tuple[Share, int]], comm: MPI.Comm) -> None:
    """Collective. Each share comes with the number of states on its surface.

    It has been checked alone and without those, but the solver's memory is yet to be spent.
    """
    own = needed = 0.0
    for share, count in shares:
        parts = share.pores, share.pores, share.conductor, *(each.solid for each in share.bodies)
        count += sum(each.graph.owned for each in parts if each)
        own += count
        needed += count * (_IMAGE if share.pores.lattice else _MESH)[0]
    bytes_each = comm.allreduce(needed) / max(comm.allreduce(own), 1)
    remedy = "Take smaller crops or coarser meshes, or use more machines."
    check_memory("the whole cell", own, bytes_each, remedy, comm)


def _open_area(properties: EffectiveProperties, open_faces: Sequence[int]) -> float:
    """As in the P2D model: an image's is that of the pores that open on the separator."""
    share = properties.open_to.get("first" if LOW in open_faces else "last")
    return (properties.surface_area or 0) * (share.area or 0 if share else 1)


def _read_voxels(source: Any, options: ImageOptions) -> Voxels:
    if options.boundary != "mirror" or options.axis not in (None, 0):
        raise InputError(
            "a resolved image has sealed sides, and its axis 0 runs across the cell. Leave out "
            "boundary and axis."
        )
    if options.estimate:
        raise InputError("the resolved model solves the voxels as they are. Leave out estimate.")
    if options.mask is not None:
        raise InputError("a resolved image cannot be masked. Crop a box inside the sample.")
    image = open_image(source, options)
    if image.voxel_size is None:
        raise InputError(
            f"{image.name}: the voxel size is unknown. Give voxel_size in [image], in metres."
        )
    return Voxels(image, describe_phases(options))


def _check_conductors(shape: Shape) -> None:
    if isinstance(shape, Voxels):
        lacking = [f"label {n}" for n in shape.active if not shape.phases.conductivity.get(n)]
    else:
        lacking = [f"phase {p.name!r}" for p in shape.phases if p.active and not p.conductivity]
    if lacking:
        raise InputError(
            f'conduction is "resolved", but the active {lacking[0]} has no conductivity. Give it '
            "one, in S/m."
        )
