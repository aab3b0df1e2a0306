"""Fields on a mesh for ParaView, as VTK's Lagrange elements.

Elements share no nodes, so that a field may jump between them.
"""

import contextlib
import errno
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from fem_battery.support.parallel import MPI, collectively, on_root

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from fem_battery.geometry.meshing.cell_mesh import SIMPLEX, CellMesh, lagrange
from fem_battery.geometry.stacks.stack import Stack
from fem_battery.output.vtk import HEAD, LAGRANGE, TAIL, Grid


def lagrange_grid(shape: str, points: NDArray, labels: Mapping[str, NDArray]) -> Grid:
    """``points`` is [element, node, axis], at equally spaced nodes in Basix's order."""
    count, nodes, axes = points.shape
    order = np.argsort(cell_perm_vtk(getattr(CellType, shape), nodes))
    cells = nodes * np.arange(count)[:, None] + order
    whole = {name: values.astype(np.int32) for name, values in labels.items()}
    return Grid(points.reshape(-1, axes), cells, LAGRANGE[shape], whole)


def write_vtu(
    path: Path, mesh: CellMesh, degree: int, fields: Mapping[str, NDArray], comment: str = ""
) -> None:
    """``fields`` are [element, node] or [element, node, i], at the nodes of the given degree."""
    points = mesh.at(lagrange(mesh.dim, degree).points).astype(np.float32)
    grid = lagrange_grid(SIMPLEX[mesh.dim].name, points, {"phase": mesh.labels + 1})
    flat = {name: v.reshape(-1, *v.shape[2:]).astype(np.float32) for name, v in fields.items()}
    grid.write(path, flat, comment)


def write_pieces(path: Path, piece: str, comm: MPI.Intracomm) -> None:
    """One .vtu file of every rank's piece, which may be empty."""
    head, tail = HEAD if comm.rank == 0 else "", TAIL if comm.rank == comm.size - 1 else ""
    text = (head + piece + tail).encode()
    on_root(comm, lambda: path.write_bytes(text if comm.size == 1 else b""))
    if comm.size == 1:
        return
    start = comm.exscan(len(text)) or 0
    with collectively(comm):
        path.stat()  # a rank that cannot see it would leave the others waiting
    # MPI-IO, since only it makes several machines' writes to one file agree on every file system.
    # It would take what comes before a colon in the path for the file system's name.
    with collectively(comm), contextlib.chdir(path.parent):
        try:
            file = MPI.File.Open(comm, path.name, MPI.MODE_WRONLY)
            try:
                file.Write_at_all(start, text)
            finally:
                file.Close()
        except MPI.Exception as error:
            raise OSError(errno.EIO, str(error), str(path)) from None


def write_stacked_mesh(path: Path, start: float, stack: Stack, name: str, fields: dict) -> None:
    """One network of a resolved layer that begins at x = ``start``, with all its copies."""
    medium = stack.block.spaces[name].medium
    mesh, copies = medium.mesh, np.arange(stack.count)[:, None, None]
    along = np.eye(mesh.dim)[0]
    points = stack.scale * (mesh.points - mesh.origin + copies * mesh.size[0] * along)
    stacked = replace(
        mesh,
        points=np.concatenate(points) + start * along,
        elements=np.concatenate(mesh.elements + copies * len(mesh.points)),
        labels=np.tile(mesh.labels, stack.count),
    )
    write_vtu(path, stacked, medium.degree, {k: np.concatenate(v) for k, v in fields.items()})
