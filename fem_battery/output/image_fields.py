"""Fields on voxels for ParaView, in VTK's parallel image format: each rank writes its own piece."""

import math
import sys
from collections.abc import Mapping
from pathlib import Path

from fem_battery.support.parallel import MPI, collectively

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.slab import Slab
from fem_battery.geometry.stacks.stack import Stack
from fem_battery.output.vtk import attributes


def write_fields(
    path: Path, slab: Slab, unit: float, fields: Mapping[str, NDArray], comment: str = ""
) -> None:
    """Write ``path``, a .pvti file, and its pieces. ``unit`` is the voxel's shortest side."""
    comm = slab.comm
    across = " ".join(f"0 {n}" for n in slab.shape[1:])
    extents = comm.allgather(f"{slab.start} {slab.stop} {across}")
    pieces = [f"{path.stem}_piece{rank}.vti" for rank in range(comm.size)]
    grid = f'Origin="0 0 0" Spacing="{" ".join(map(str, slab.spacing * unit))}"'
    arrays = [attributes(name, v.dtype, math.prod(v.shape[3:])) for name, v in fields.items()]
    offsets = np.cumsum([0, *(8 + values.nbytes for values in fields.values())])
    extent = extents[comm.rank]
    piece = [
        comment + _opening("ImageData"),
        f'<ImageData WholeExtent="{extent}" {grid}><Piece Extent="{extent}"><CellData>',
        *(
            f'<DataArray {array} format="appended" offset="{offset}"/>'
            for array, offset in zip(arrays, offsets, strict=False)
        ),
        '</CellData></Piece></ImageData>\n<AppendedData encoding="raw">_',
    ]
    index = [
        comment + _opening("PImageData"),
        f'<PImageData WholeExtent="0 {slab.shape[0]} {across}" GhostLevel="0" {grid}><PCellData>',
        *(f"<PDataArray {array}/>" for array in arrays),
        "</PCellData>",
        *(f'<Piece Extent="{e}" Source="{p}"/>' for e, p in zip(extents, pieces, strict=True)),
        "</PImageData></VTKFile>\n",
    ]
    with collectively(comm):
        with open(path.with_name(pieces[comm.rank]), "wb") as file:
            file.write("\n".join(piece).encode())
            for values in fields.values():
                file.write(np.uint64(values.nbytes).tobytes())
                for layer in values.swapaxes(0, 2):  # in VTK, x varies fastest
                    file.write(layer.tobytes())
            file.write(b"\n</AppendedData></VTKFile>\n")
        if comm.rank == 0:
            path.write_text("\n".join(index))


def _opening(kind: str) -> str:
    order = f"{sys.byteorder.title()}Endian"
    return f'<VTKFile type="{kind}" version="1.0" byte_order="{order}" header_type="UInt64">'


def write_stacked_voxels(path: Path, start: float, stack: Stack, name: str, fields: dict) -> None:
    """One network of a resolved image, as each voxel's mean. x is from its own first face."""
    labels, size = stack.block.source, stack.block.size
    assert isinstance(labels, np.ndarray)
    shape = (*labels.shape, 1)[:3]
    spacing = np.append(size / labels.shape, size[0] / len(labels))[:3]
    grids = {label: np.full(shape, np.nan, np.float32) for label in fields}
    for label, values in fields.items():
        grids[label].flat[stack.block.layouts[name].elements] = values[0].mean(axis=1)
    whole = Slab(MPI.COMM_SELF, labels.ndim, shape, spacing, False, 0, shape[0], (), labels)
    write_fields(path, whole, 1.0, grids)
