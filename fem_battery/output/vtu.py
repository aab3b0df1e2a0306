"""Fields on a mesh for ParaView, as VTK's Lagrange elements.

Elements share no nodes, so that a field may jump between them.
"""

from collections.abc import Mapping
from pathlib import Path

import fem_battery.support.parallel  # noqa: F401

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from fem_battery.geometry.meshing.cell_mesh import SIMPLEX, CellMesh, lagrange
from fem_battery.output.vtk import LAGRANGE, Grid


def lagrange_grid(shape: str, points: NDArray, labels: Mapping[str, NDArray]) -> Grid:
    """``points`` is [element, node, axis], at equally spaced nodes in Basix's order."""
    count, nodes, axes = points.shape
    order = np.argsort(cell_perm_vtk(getattr(CellType, shape), nodes))
    cells = nodes * np.arange(count)[:, None] + order
    whole = {name: values.astype(np.int32) for name, values in labels.items()}
    return Grid(points.reshape(-1, axes), cells, LAGRANGE[shape], whole)


def write_vtu(path: Path, mesh: CellMesh, degree: int, fields: Mapping[str, NDArray]) -> None:
    """``fields`` are [element, node] or [element, node, i], at the nodes of the given degree."""
    points = mesh.at(lagrange(mesh.dim, degree).points).astype(np.float32)
    grid = lagrange_grid(SIMPLEX[mesh.dim].name, points, {"phase": mesh.labels + 1})
    flat = {name: v.reshape(-1, *v.shape[2:]).astype(np.float32) for name, v in fields.items()}
    grid.write(path, flat)
