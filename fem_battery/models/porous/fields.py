"""The fields of a 2D or 3D run, held by the ranks that computed them, and their ParaView files."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from fem_battery.support.parallel import on_root

import basix
import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.layers.pouch import REGIONS
from fem_battery.models.porous.domain import Domain
from fem_battery.output import paraview
from fem_battery.output.folder import staged
from fem_battery.output.vtk import Grid, time_series
from fem_battery.output.vtu import lagrange_grid, write_pieces
from fem_battery.support.arguments import guarded
from fem_battery.support.arrays import Array
from fem_battery.support.errors import UnknownName, suggest

SOC, ANODE = "Electrode SOC", "Anode potential [V]"
IONIC_CURRENT, SOLID_CURRENT = "Ionic current [A/m2]", "Solid current [A/m2]"
SCALARS = (*paraview.FIELDS.values(), SOC, ANODE)
VECTORS = IONIC_CURRENT, SOLID_CURRENT


@guarded
class SpatialFields:
    """``fields[name]`` is ``[time, point]`` or ``[time, point, axis]``, on this rank's ``points``.

    Each element has points of its own, which include its corners. A field is NaN where the region
    has none. The anode potential is phi_s - phi, which is against lithium.
    """

    names: tuple[str, ...] = (*SCALARS, *VECTORS)

    def __init__(
        self, domain: Domain, time: Array, frames: Sequence[NDArray], others: Sequence[str] = ()
    ) -> None:
        """A frame is ``[row, cell, node]``: the scalars, the vectors' components, ``others``."""
        self.names = (*SCALARS, *VECTORS, *others)
        self.time, self.frames, self._domain = time, frames, domain
        self._mesh = domain.space.function_space.mesh
        self.comm, self._axes = self._mesh.comm, self._mesh.topology.dim

    def __getitem__(self, name: str) -> NDArray:
        return np.array([self.at(name, i) for i in range(self.time.size)])

    def at(self, name: str, index: int) -> NDArray:
        """One time's values."""
        if name not in self.names:
            raise UnknownName(f"no field {name!r}. {suggest(name, self.names)}")
        frame = self.frames[index]
        if name not in VECTORS:
            row = self.names.index(name) - (0 if name in SCALARS else len(self.names))
            return (frame[row] @ self._interpolation.T).ravel()
        first = len(SCALARS) + self._axes * VECTORS.index(name)
        values = frame[first : first + self._axes] @ self._interpolation.T
        return values.reshape(self._axes, -1).T

    @cached_property
    def points(self) -> Array:
        return (self._interpolation @ self._domain.space.points).reshape(-1, self._axes)

    def save(self, folder: str | Path) -> None:
        """Write ``fields.pvd``. Call it on every rank: each writes its own piece of each file."""
        grid = self._grid() if self.points.size else None
        with staged(Path(folder), self.comm, adding=True) as stage:
            series = stage / "fields.pvd", self.time, "fields/fields_{:04d}.vtu"
            for i, path in on_root(self.comm, lambda: time_series(*series)):
                values = {name: self.at(name, i).astype(np.float32) for name in self.names if grid}
                write_pieces(path, grid.piece(values) if grid else "", self.comm)

    @cached_property
    def _interpolation(self) -> Array:
        """From the Gauss points to equally spaced ones, which is exact."""
        reference, shape = self._domain.space.reference, self._mesh.basix_cell()
        degree = reference.element.embedded_superdegree - 1
        element = basix.create_element(
            basix.ElementFamily.P, shape, degree, basix.LagrangeVariant.equispaced
        )
        return np.linalg.inv(element.tabulate(0, reference.nodes)[0, ..., 0])

    def _grid(self) -> Grid:
        regions = np.argmax([self._domain.cells(name) for name in REGIONS], axis=0) + 1
        points = self.points.reshape(self._domain.space.points.shape)
        return lagrange_grid(self._mesh.basix_cell().name, points, {"Region": regions})
