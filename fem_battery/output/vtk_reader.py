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
from fem_battery.support.memory import require_memory
from fem_battery.text.archives import DAMAGE

MAX_VOXELS, _MAX_BYTES = 2**24, 2**32
_COPIES = 3  # of a file's bytes, at least, that are held as it is read
_FARTHEST = 1e30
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
    if path.suffix.lower() != ".pvd":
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
        if root.get("type") == "PImageData":
            found = _voxels(path, root)
        else:
            _check_fits(path, sum(map(_declared_bytes, root.iter("DataArray"))))
            found = _elements(root)
        sizes = {len(each) for each in (found.points, *found.fields.values())}
        sizes |= set() if found.labels is None else {len(found.labels)}
        if len(sizes) > 1 or 0 in sizes or found.points.shape[2:] != (3,):
            raise ValueError("its points and fields do not match")
        if not (abs(found.points) < _FARTHEST).all():
            raise ValueError("its points are not finite")
        return found


def check_voxels(name: str | Path, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{name} has {math.prod(shape):,} voxels; the limit is {MAX_VOXELS:,}.")


def _check_fits(path: Path, size: int) -> None:
    require_memory(f"{path}: its fields", _COPIES * size, 1, "Open it in ParaView.")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        _check_fits(path, path.stat().st_size)
        yield
    except InputError:
        raise
    except (*DAMAGE, OverflowError, SyntaxError, zlib.error) as error:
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
    return Elements(names[0], whole, joined, np.concatenate(labels) if labels else None)


def _declared_bytes(element: ElementTree.Element) -> int:
    size = int(np.frombuffer(base64.b64decode((element.text or "")[:_HEADER]), "<u8")[1])
    if not 0 < size <= _MAX_BYTES:
        raise ValueError(f"an array has {size} bytes")
    return size


def _array(element: ElementTree.Element) -> NDArray:
    size, stream = _declared_bytes(element), zlib.decompressobj()
    data = stream.decompress(base64.b64decode((element.text or "")[_HEADER:]), size + 1)
    if len(data) != size or not stream.eof:  # the checksum is at the end
        raise ValueError(f"an array does not have the {size} bytes that it declares")
    return _typed(element, data)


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
        source = path.with_name(piece.attrib["Source"])
        _check_fits(source, source.stat().st_size)
        head, _, data = source.read_bytes().partition(b"<Appended")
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
