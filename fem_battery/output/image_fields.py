"""Fields on voxels for ParaView, in VTK's parallel image format: each rank writes its own piece."""

import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, collectively

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import Slab
from fem_battery.output.vtk import attributes

type Box = tuple[NDArray, Mapping[str, NDArray]]  # its first voxel's indices, and its fields


def write_fields(
    path: Path, slab: Slab, unit: float, fields: Mapping[str, NDArray], comment: str = ""
) -> None:
    """Write ``path``, a .pvti file, and its pieces. ``unit`` is the voxel's shortest side."""
    box = np.array([slab.start, 0, 0]), fields
    write_boxes(path, slab.shape, slab.spacing * unit, [box], slab.comm, comment)


def write_boxes(
    path: Path,
    shape: Sequence[int],
    spacing: NDArray,
    boxes: Sequence[Box],
    comm: MPI.Intracomm,
    comment: str = "",
    start: float = 0,
) -> None:
    """The same, for the ``boxes`` that each rank has of a grid that begins at x = ``start``."""
    ours = [_extent(low, next(iter(fields.values())).shape) for low, fields in boxes]
    arrays = [
        [attributes(name, v.dtype, math.prod(v.shape[3:])) for name, v in fields.items()]
        for _, fields in boxes
    ]
    extents, first = comm.allreduce(ours), comm.scan(len(ours)) - len(ours)
    pieces = [f"{path.stem}_piece{number}.vti" for number in range(len(extents))]
    grid = f'Origin="{start} 0 0" Spacing="{" ".join(map(str, spacing))}"'
    with collectively(comm):
        for i, (_, fields) in enumerate(boxes):
            head = f'<ImageData WholeExtent="{ours[i]}" {grid}><Piece Extent="{ours[i]}"><CellData>'
            opening = comment + _opening("ImageData"), head
            _write_piece(path.with_name(pieces[first + i]), opening, arrays[i], fields)
        if comm.rank == 0:
            whole = _extent((0, 0, 0), shape)
            index = [
                comment + _opening("PImageData"),
                f'<PImageData WholeExtent="{whole}" GhostLevel="0" {grid}><PCellData>',
                *(f"<PDataArray {array}/>" for array in arrays[0]),
                "</PCellData>",
                *(
                    f'<Piece Extent="{e}" Source="{p}"/>'
                    for e, p in zip(extents, pieces, strict=True)
                ),
                "</PImageData></VTKFile>\n",
            ]
            path.write_text("\n".join(index))


def _write_piece(
    path: Path, opening: Sequence[str], arrays: Sequence[str], fields: Mapping[str, NDArray]
) -> None:
    offsets = np.cumsum([0, *(8 + values.nbytes for values in fields.values())])
    lines = [
        *opening,
        *(
            f'<DataArray {array} format="appended" offset="{offset}"/>'
            for array, offset in zip(arrays, offsets, strict=False)
        ),
        '</CellData></Piece></ImageData>\n<AppendedData encoding="raw">_',
    ]
    with open(path, "wb") as file:
        file.write("\n".join(lines).encode())
        for values in fields.values():
            file.write(np.uint64(values.nbytes).tobytes())
            for layer in values.swapaxes(0, 2):  # in VTK, x varies fastest
                file.write(layer.tobytes())
        file.write(b"\n</AppendedData></VTKFile>\n")


def _extent(low: Any, sides: Sequence[int]) -> str:
    return " ".join(f"{first} {first + side}" for first, side in zip(low, sides, strict=False))


def _opening(kind: str) -> str:
    order = f"{sys.byteorder.title()}Endian"
    return f'<VTKFile type="{kind}" version="1.0" byte_order="{order}" header_type="UInt64">'
