"""Read back the files that ``vtk`` and ``image_fields`` write. They are the only ones it knows."""

import base64
import contextlib
import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import basix
import numpy as np
from numpy.typing import NDArray

from fem_battery.output.vtk import LAGRANGE
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

MAX_VOXELS, _MAX_BYTES = 2**24, 2**32
_HEADER = 44  # characters of base64, for the four numbers before an array


class Elements(NamedTuple):
    """Fields are ``[cell, node]``, or with a last axis of 3, at the equally spaced nodes."""

    shape: str
    points: Array  # [cell, node, 3], in VTK's order for elements and in Basix's for voxels
    fields: dict[str, NDArray]
    labels: Indices | None
    voxels: bool = False


def read_series(path: Path) -> tuple[Array, list[Path]]:
    """The times and files of a .pvd; or another file alone, at time 0."""
    if path.suffix != ".pvd":
        return np.zeros(1), [path]
    with _reading(path):
        entries = [each.attrib for each in ElementTree.parse(path).iter("DataSet")]
        files = [path.parent / each["file"] for each in entries]
        if not files or any(path.parent.resolve() not in each.resolve().parents for each in files):
            raise ValueError("it must list files in its own folder")
        return np.array([float(each["timestep"]) for each in entries]), files


def read_elements(path: Path) -> Elements:
    with _reading(path):
        root = ElementTree.parse(path).getroot()
        return _voxels(path, root) if root.get("type") == "PImageData" else _elements(root)


def check_voxels(name: str | Path, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{name} has {math.prod(shape):,} voxels; the limit is {MAX_VOXELS:,}.")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    damage = OSError, LookupError, TypeError, ValueError, SyntaxError, zlib.error
    try:
        yield
    except InputError:
        raise
    except damage as error:
        raise InputError(
            f"{path} is not a whole file of 2D or 3D fields of ours: {error}"
        ) from None


def _elements(root: ElementTree.Element) -> Elements:
    points, labels, fields, shapes = [], [], {}, set()  # type: ignore[var-annotated]
    for piece in root.iter("Piece"):
        parts = {part.tag: {each.get("Name"): _array(each) for each in part} for part in piece}
        cells = parts["Cells"]["connectivity"].reshape(parts["Cells"]["types"].size, -1)
        shapes |= set(parts["Cells"]["types"].tolist())
        points.append(parts["Points"]["points"][cells])
        labels += list(parts["CellData"].values())[:1]
        for name, values in parts["PointData"].items():
            fields.setdefault(name, []).append(values[cells])
    names = [name for name, kind in LAGRANGE.items() if shapes == {kind}]
    if not names:
        raise ValueError("it has no Lagrange elements")
    joined = {name: np.concatenate(each) for name, each in fields.items()}
    whole = np.concatenate(points).astype(float)
    if not np.isfinite(whole).all() or any(len(each) != len(whole) for each in joined.values()):
        raise ValueError("its points and fields do not match")
    return Elements(names[0], whole, joined, np.concatenate(labels) if labels else None)


def _array(element: ElementTree.Element) -> NDArray:
    text = element.text or ""
    size = int(np.frombuffer(base64.b64decode(text[:_HEADER]), "<u8")[1])
    if not 0 < size <= _MAX_BYTES:
        raise ValueError(f"an array has {size} bytes")
    return _typed(element, zlib.decompressobj().decompress(base64.b64decode(text[_HEADER:]), size))


def _typed(element: ElementTree.Element, data: bytes) -> NDArray:
    values = np.frombuffer(data, np.dtype(element.attrib["type"].lower()).newbyteorder("<"))
    components = int(element.attrib["NumberOfComponents"])
    return values.reshape(-1, components) if components > 1 else values


def _voxels(path: Path, root: ElementTree.Element) -> Elements:
    """Each voxel in which some field has a value is a hexahedron."""
    grid = root[0].attrib
    shape = [int(each) for each in grid["WholeExtent"].split()[1::2]]
    check_voxels(path, shape)
    fields: dict[str, NDArray] = {}
    for piece in root.iter("Piece"):
        head, _, data = path.with_name(piece.attrib["Source"]).read_bytes().partition(b"<Appended")
        data = data.partition(b"_")[2]
        low, high = np.array(piece.attrib["Extent"].split(), int).reshape(3, 2).T
        for each in ElementTree.fromstring(head + b"</VTKFile>").iter("DataArray"):
            start = int(each.attrib["offset"]) + 8
            values = _typed(each, data[start:][: int.from_bytes(data[start - 8 : start], "little")])
            more = values.shape[1:]
            if (name := each.attrib["Name"]) not in fields:
                fields[name] = np.full((*shape, *more), np.nan, np.float32)
            box = values.reshape(*(high - low)[::-1], *more).swapaxes(0, 2)
            fields[name][*map(slice, low, high)] = box
    known = [np.isfinite(each).reshape(*shape, -1).any(axis=-1) for each in fields.values()]
    places = np.argwhere(np.any(known, axis=0))
    origin, spacing = (np.array(grid[key].split(), float) for key in ("Origin", "Spacing"))
    points = origin + spacing * (places[:, None] + basix.geometry(basix.CellType.hexahedron))
    fields = {name: each[*places.T][:, None] for name, each in fields.items()}
    return Elements("hexahedron", points, fields, None, voxels=True)
