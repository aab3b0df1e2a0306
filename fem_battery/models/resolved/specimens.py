"""A geometry as the resolved model needs it: its effective properties, and its networks."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, collectively, on_root

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.files import read_geometry
from fem_battery.geometry.images.image import is_image, open_image
from fem_battery.geometry.images.labels import merged_particles
from fem_battery.geometry.meshing.cell_mesh import CellMesh
from fem_battery.geometry.stacks.block import Block
from fem_battery.geometry.stacks.elements import Meshing, meshed_block
from fem_battery.geometry.stacks.stack import open_share
from fem_battery.geometry.stacks.voxels import voxel_block
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.homogenisation.saved import is_saved
from fem_battery.homogenisation.voxels.phases import Phases, describe_phases
from fem_battery.microstructure.homogenise import homogenise
from fem_battery.options.images import ImageOptions
from fem_battery.support.errors import InputError

MAX_VOXELS = 160**3


@dataclass(frozen=True, eq=False)
class Voxels:
    labels: NDArray
    spacing: NDArray[np.float64]
    phases: Phases

    @property
    def size(self) -> NDArray[np.float64]:
        return self.spacing * self.labels.shape

    @property
    def active(self) -> Sequence[int]:
        return self.phases.active_among(np.unique(self.labels).tolist())


type Shape = UnitCell | CellMesh | Voxels


@dataclass(frozen=True, eq=False)
class Specimen:
    shape: Shape
    properties: EffectiveProperties

    def block(
        self,
        meshing: Meshing,
        anisotropy: Sequence[float] | None,
        *,
        conducting: bool,
        comm: MPI.Comm,
    ) -> Block:
        """The networks, with the active volume and the reacting area of ``properties``."""
        shape, properties = self.shape, self.properties
        if conducting:
            _check_conductors(shape)
        if isinstance(shape, Voxels):
            phases = shape.phases
            block = voxel_block(
                shape.labels,
                shape.spacing,
                porosity=phases.porosity,
                transport=phases.transport,
                active=shape.active,
                conductivity=phases.conductivity if conducting else {},
                anisotropy=anisotropy,
            )
        else:
            block = on_root(comm, lambda: meshed_block(shape, meshing, anisotropy, conducting))
        if not properties.surface_area:
            return block
        if not block.areas.size:
            raise InputError("no active material meets the electrolyte.")
        # The reacting area leaves out closed pores' surfaces, which the block still has.
        closed = 0 < properties.connected_porosity < properties.porosity * (1 - 1e-9)
        area = properties.surface_area / (open_share(block) if closed else 1)
        return block.holding(properties.active_fraction, area)

    def coarsened(self) -> "Specimen":
        """An image with every second voxel, in the same box and with the same properties."""
        if not isinstance(self.shape, Voxels):
            return self
        labels = self.shape.labels[(slice(None, None, 2),) * self.shape.labels.ndim]
        spacing = self.shape.size / labels.shape
        return replace(self, shape=replace(self.shape, labels=labels, spacing=spacing))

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


def specimen(geometry: Any, shape: Shape, image: Mapping[str, Any], comm: Any) -> Specimen:
    """Solve the cell problems of a geometry that has been read as ``shape``."""
    if isinstance(geometry, Specimen):
        return geometry
    options = {**image, "axis": 0} if isinstance(shape, Voxels) else {}
    source = shape if isinstance(shape, UnitCell) else geometry
    properties = homogenise(source, comm=comm, **options)
    if isinstance(shape, Voxels) and "particle_labels" in properties.provenance:
        shape = replace(shape, labels=merged_particles(shape.labels, shape.phases.named))
    return Specimen(shape, properties)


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
    if math.prod(image.shape) > MAX_VOXELS:
        raise InputError(
            f"{image.name} has {math.prod(image.shape):,} voxels; the resolved model takes up to "
            f'{MAX_VOXELS:,}. Take a part, as with crop = ":,0:64,0:64" in [image].'
        )
    if image.voxel_size is None:
        raise InputError(
            f"{image.name}: the voxel size is unknown. Give voxel_size in [image], in metres."
        )
    return Voxels(image.read(), np.array(image.voxel_size), describe_phases(options))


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
