"""The fields of a 2D or 3D run, held by the ranks that computed them, and their ParaView files."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from fem_battery.support.parallel import on_root

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.layers.pouch import REGIONS
from fem_battery.models.porous.domain import Domain
from fem_battery.numerics.functions import as_function, broken_space
from fem_battery.numerics.spaces import in_mesh
from fem_battery.output import paraview
from fem_battery.output.folder import staged
from fem_battery.output.vtk import Grid, time_series
from fem_battery.output.vtu import lagrange_grid, write_pieces
from fem_battery.results.columns import TEMPERATURE
from fem_battery.support.arguments import guarded
from fem_battery.support.arrays import Array
from fem_battery.support.errors import UnknownIndex, UnknownName, suggest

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
        self,
        domain: Domain,
        time: Array,
        frames: Sequence[NDArray],
        others: Sequence[str] = (),
        heated: dolfinx.fem.FunctionSpace | None = None,
    ) -> None:
        """A frame is ``[row, cell, node]``: the scalars, the vectors' components, ``others``.

        Last come each cell's unknowns of the temperature, ``packed``, if it has a space ``heated``.
        """
        self.names = (*SCALARS, *VECTORS, *others, *([TEMPERATURE] if heated else []))
        self._heated, self._spaces = heated, dict[bool, dolfinx.fem.FunctionSpace]()
        self.time, self.frames, self._domain = time, frames, domain
        self._mesh = domain.space.function_space.mesh
        self.comm, self._axes = self._mesh.comm, self._mesh.topology.dim

    def __getitem__(self, name: str) -> NDArray:
        return np.array([self.at(name, i) for i in range(self.time.size)])

    def at(self, name: str, index: int) -> NDArray:
        """The values of the field ``name`` at the time of that ``index``."""
        rows = self._rows(name, index)
        if name == TEMPERATURE:
            element = self._heated.element.basix_element  # type: ignore[union-attr]
            table = element.tabulate(0, self._interpolation @ self._domain.space.reference.nodes)
            return (_unpacked(rows, element.dim) @ table[0, ..., 0].T).ravel()
        if name not in VECTORS:
            return (rows[0] @ self._interpolation.T).ravel()
        return (rows[: self._axes] @ self._interpolation.T).reshape(self._axes, -1).T

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self._mesh

    @cached_property
    def regions(self) -> dolfinx.mesh.MeshTags:
        """Of this rank's own cells, from 1 in the order of ``REGIONS``."""
        cells = np.arange(self._regions.size, dtype=np.int32)
        return dolfinx.mesh.meshtags(self._mesh, self._axes, cells, self._regions.astype(np.int32))

    def function(self, name: str, index: int = -1) -> dolfinx.fem.Function:
        """The field ``name`` at the time of that ``index``. Call it on every rank.

        The temperature is continuous, and the others are not. So that it can be integrated over
        the whole mesh, a field is zero where the region has none.
        """
        if name == TEMPERATURE and self._heated:
            space = self._heated
            values = _unpacked(self._rows(name, index), space.element.basix_element.dim)
        else:
            values, space = np.nan_to_num(self.at(name, index)), self._space(name in VECTORS)
        return as_function(space, values, name)

    def _space(self, of_vectors: bool) -> dolfinx.fem.FunctionSpace:
        if of_vectors not in self._spaces:
            degree = self._domain.space.reference.element.embedded_superdegree - 1
            shape = (self._axes,) if of_vectors else None
            self._spaces[of_vectors] = broken_space(self._mesh, degree, shape)
        return self._spaces[of_vectors]

    def _rows(self, name: str, index: int) -> NDArray:
        """A frame, from the first of this field's rows."""
        if name not in self.names:
            raise UnknownName(f"no field {name!r}. {suggest(name, self.names)}")
        if not -self.time.size <= index < self.time.size:
            raise UnknownIndex(f"index is {index}, but the fields have {self.time.size} times.")
        before = self.names[: self.names.index(name)]
        return self.frames[index][sum(self._axes if each in VECTORS else 1 for each in before) :]

    @cached_property
    def _regions(self) -> NDArray:
        return np.argmax([self._domain.cells(name) for name in REGIONS], axis=0) + 1

    @cached_property
    def points(self) -> Array:
        return in_mesh(self._mesh, self._element.points).reshape(-1, self._axes)

    @cached_property
    def unrolled(self) -> Array:
        """The ``points`` with a roll laid flat, or a stack's pairs as one, as zones take them."""
        return (self._interpolation @ self._domain.space.points).reshape(-1, self._axes)

    def save(self, folder: str | Path) -> None:
        """Write ``fields.pvd`` in ``folder``. Call it on every rank: each writes its own pieces."""
        grid = self._grid() if self.points.size else None
        with staged(Path(folder), self.comm, adding=True) as stage:
            series = stage / "fields.pvd", self.time, "fields/fields_{:04d}.vtu"
            for i, path in on_root(self.comm, lambda: time_series(*series)):
                values = {name: self._in_file(self.at(name, i)) for name in self.names if grid}
                write_pieces(path, grid.piece(values) if grid else "", self.comm)

    @cached_property
    def _interpolation(self) -> Array:
        """From the Gauss points to equally spaced ones, which is exact."""
        nodes = self._domain.space.reference.nodes
        return np.linalg.inv(self._element.tabulate(0, nodes)[0, ..., 0])

    @cached_property
    def _element(self) -> basix.finite_element.FiniteElement:
        degree = self._domain.space.reference.element.embedded_superdegree - 1
        return basix.create_element(
            basix.ElementFamily.P, self._mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced
        )

    def _grid(self) -> Grid:
        points = in_mesh(self._mesh, self._file_nodes)
        return lagrange_grid(self._mesh.basix_cell().name, points, {"Region": self._regions})

    @cached_property
    def _file_nodes(self) -> Array:
        """VTK has one degree for fields and shapes, so curved cells may need more nodes."""
        degree = max(self._element.degree, self._mesh.geometry.cmaps[0].degree)
        even = basix.LagrangeVariant.equispaced
        return basix.create_element(
            basix.ElementFamily.P, self._mesh.basix_cell(), degree, even
        ).points

    def _in_file(self, values: NDArray) -> NDArray:
        if len(self._file_nodes) > self._element.dim:
            table = self._element.tabulate(0, self._file_nodes)[0, ..., 0]
            by_cell = values.reshape(self._regions.size, self._element.dim, -1)
            values = (table @ by_cell).reshape(-1, *values.shape[1:])
        return values.astype(np.float32)


def packed(values: Array, nodes: int) -> Array:
    """``[cell, unknown]`` as rows of a frame, ``[row, cell × node]``, with zeros to fill them."""
    rows = -(-values.shape[1] // nodes)
    padded = np.pad(values, [(0, 0), (0, rows * nodes - values.shape[1])])
    return padded.reshape(-1, rows, nodes).swapaxes(0, 1).reshape(rows, len(values) * nodes)


def _unpacked(rows: NDArray, count: int) -> NDArray:
    return np.hstack(list(rows))[:, :count]
