"""VTK's XML files, as ParaView reads them. Every model's meshes and fields are written here.

A .vtu file is ``HEAD``, one or more pieces, and ``TAIL``; so each rank can make a piece of its own.
"""

import base64
import zlib
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

# Version 2.2 fixes the order of a Lagrange hexahedron's nodes.
HEAD = (
    '<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor"><UnstructuredGrid>\n'
)
TAIL = "</UnstructuredGrid></VTKFile>\n"
CHI = "<!-- chi solves the cell problem: the flux along direction j is k grad(x_j - chi_j). -->\n"
LINE, QUADRILATERAL = 3, 9
LAGRANGE = {"triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}


class Grid:
    """Cells of one ``kind``, each a row of point numbers. It is encoded once, for every time."""

    def __init__(
        self, points: NDArray, cells: NDArray, kind: int, labels: Mapping[str, NDArray] = {}
    ) -> None:
        count, nodes = cells.shape
        self._opening = (
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
            f"<Points>{_array('points', points)}</Points><Cells>\n"
            + _array("connectivity", cells.ravel().astype(np.int32))
            + _array("offsets", nodes * np.arange(1, count + 1, dtype=np.int32))
            + _array("types", np.full(count, kind, np.uint8))
            + f"</Cells><CellData>{_arrays(labels)}</CellData>\n"
        )

    def piece(self, fields: Mapping[str, NDArray]) -> str:
        """With fields at the points, as ``[point]`` or ``[point, axis]``."""
        return f"{self._opening}<PointData>\n{_arrays(fields)}</PointData></Piece>\n"

    def write(self, path: Path, fields: Mapping[str, NDArray], comment: str = "") -> None:
        path.write_text(comment + HEAD + self.piece(fields) + TAIL, encoding="utf-8")


def time_series(
    path: Path, time: NDArray, pattern: str, kept: Iterable[int] | None = None
) -> list[tuple[int, Path]]:
    """Write a .pvd file, which names a file for each time, or for those whose index is ``kept``.

    Returns each index with its file, which is still to be written. ``pattern`` formats the index.
    """
    names = {i: pattern.format(i) for i in (range(time.size) if kept is None else kept)}
    entries = "".join(f'<DataSet timestep="{time.item(i)!r}" file="{names[i]}"/>\n' for i in names)
    (path.parent / pattern).parent.mkdir(parents=True, exist_ok=True)
    text = f'<VTKFile type="Collection"><Collection>\n{entries}</Collection></VTKFile>\n'
    path.write_text(text, encoding="utf-8")
    return [(i, path.parent / name) for i, name in names.items()]


def attributes(name: str, dtype: np.dtype, components: int) -> str:
    """Those that describe an array, in any of VTK's formats."""
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[dtype.kind]
    return (
        f'Name="{escape(name)}" type="{kind}{8 * dtype.itemsize}" NumberOfComponents="{components}"'
    )


def _arrays(named: Mapping[str, NDArray]) -> str:
    return "".join(_array(name, values) for name, values in named.items())


def _array(name: str, values: NDArray) -> str:
    if values.ndim == 2:  # VTK's points and vectors have three components
        values = np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
    packed = zlib.compress(values.astype(values.dtype.newbyteorder("<")).tobytes(), level=1)
    header = np.array([1, values.nbytes, values.nbytes, len(packed)], "<u8")  # of one block
    text = (base64.b64encode(header.tobytes()) + base64.b64encode(packed)).decode()
    described = attributes(name, values.dtype, 3 if values.ndim == 2 else 1)
    return f'<DataArray {described} format="binary">{text}</DataArray>\n'
