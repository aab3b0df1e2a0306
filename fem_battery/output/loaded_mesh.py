"""Join the elements of a saved file into a DOLFINx mesh. The first rank reads for them all."""

from pathlib import Path

from fem_battery.support.parallel import MPI, collectively, on_root

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fem_battery.geometry.meshing.cell_mesh import components
from fem_battery.numerics.functions import as_function, broken_space
from fem_battery.output.vtk_reader import Elements, read_elements, read_series
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

_EVEN = basix.LagrangeVariant.equispaced


class LoadedMesh:
    def __init__(self, path: Path, comm: MPI.Intracomm | None) -> None:
        self._comm = comm = MPI.COMM_SELF if comm is None else comm
        self.time, self._files = on_root(comm, lambda: read_series(path))
        with collectively(comm):
            found = described = None
            if comm.rank == 0:
                self._read = self._files[-1], (found := _in_basix_order(self._files[-1]))
                self._size, axes = found.points.shape[:2], _axes(found.shape)
                points, cells = _joined(found.points[..., :axes])
                _check_cells(self._files[-1], cells, found.shape)
                labelled, degree = found.labels is not None, _degree(found.shape, self._size[1])
                described = found.shape, degree, tuple(found.fields), labelled, found.voxels
        shape, degree, self.names, labelled, voxels = comm.bcast(described)
        element = basix.ufl.element("P", shape, degree, _EVEN, shape=(_axes(shape),))
        if not found:
            points, cells = np.zeros((0, _axes(shape))), np.zeros((0, element.dim // _axes(shape)))
        self.mesh = dolfinx.mesh.create_mesh(
            comm, cells.astype(np.int64), ufl.Mesh(element), points
        )
        topology, self._degree = self.mesh.topology, 0 if voxels else degree
        count = topology.index_map(topology.dim).size_local
        self._cells = comm.gather(np.array(topology.original_cell_index[:count]))
        self._spaces: dict[tuple, dolfinx.fem.FunctionSpace] = {}
        self.regions = None
        if labelled:
            labels = self._shared(found and found.labels).astype(np.int32)
            cells = np.arange(count, dtype=np.int32)
            self.regions = dolfinx.mesh.meshtags(self.mesh, topology.dim, cells, labels)

    def function(self, name: str, index: int) -> dolfinx.fem.Function:
        with collectively(self._comm):
            whole = self._values(name, self._files[index]) if self._comm.rank == 0 else None
        values = self._shared(whole)
        if (shape := values.shape[2:]) not in self._spaces:
            self._spaces[shape] = broken_space(self.mesh, self._degree, shape or None)
        return as_function(self._spaces[shape], np.nan_to_num(values), name)

    def _values(self, name: str, file: Path) -> NDArray:
        if self._read[0] != file:
            self._read = file, _in_basix_order(file)
        found = self._read[1]
        if name not in found.fields or found.points.shape[:2] != self._size:
            raise InputError(f"{file} does not match the other files of its series.")
        values = found.fields[name]
        return values[..., : self.mesh.topology.dim] if values.ndim == 3 else values

    def _shared(self, whole: NDArray | None) -> NDArray:
        return self._comm.scatter(self._cells and [whole[each] for each in self._cells])  # type: ignore[index]


def _axes(shape: str) -> int:
    return basix.geometry(basix.CellType[shape]).shape[1]


def _degree(shape: str, nodes: int) -> int:
    for degree in range(1, 11):
        if (
            basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, _EVEN).dim
            == nodes
        ):
            return degree
    raise InputError(f"no {shape} of ours has {nodes} nodes.")


def _in_basix_order(file: Path) -> Elements:
    found = read_elements(file)
    if found.voxels:
        return found
    _degree(found.shape, nodes := found.points.shape[1])
    order = cell_perm_vtk(dolfinx.mesh.CellType[found.shape], nodes)
    fields = {name: values[:, order] for name, values in found.fields.items()}
    return found._replace(points=found.points[:, order], fields=fields)


def _check_cells(file: Path, cells: Indices, shape: str) -> None:
    """DOLFINx would corrupt its memory over these."""
    corners = np.sort(cells[:, : len(basix.geometry(basix.CellType[shape]))], axis=1)
    if not np.diff(corners, axis=1).all() or len(np.unique(corners, axis=0)) < len(corners):
        raise InputError(f"{file} is damaged: some of its elements are flat, or are repeated.")


def _joined(points: Array) -> tuple[Array, Indices]:
    """Each element has nodes of its own. Those that differ only by rounding become one."""
    single = np.array_equal(points, points.astype(np.float32))
    distinct, numbers = np.unique(points.reshape(-1, points.shape[2]), axis=0, return_inverse=True)
    near = (2e-7 if single else 1e-12) * np.abs(distinct).max()
    pairs = KDTree(distinct).query_pairs(near, output_type="ndarray")
    labels = components(len(distinct), *pairs.T)
    first = np.unique(labels, return_index=True)[1]
    return distinct[first], labels[numbers].reshape(points.shape[:2])
