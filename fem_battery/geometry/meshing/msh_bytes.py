"""Hand a user's ``.msh`` file to gmsh, which trusts what it is given."""

import re
import resource
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path

import gmsh
import numpy as np

from fem_battery.geometry.meshing.isolation import MeshingError, gmsh_model, isolated
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.reading import naming, read_bytes, read_text

MAX_BYTES = 2**30
_HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+) ([01]) ")
_MEMORY_PER_BYTE, _SPARE_MEMORY = 50, 2**30  # far more than a sound file needs


def read_mesh[T](path: Path, parse: Callable[[int], T], max_elements: int) -> tuple[T, bytes]:
    """What ``parse``, given the dimension, takes from gmsh's model of the file; and its bytes.

    It runs in a child process. ``max_elements`` counts those of every dimension.
    """
    raw = _checked_bytes(path, max_elements)
    with naming(path):
        try:
            return isolated(_parsed, raw, parse, seconds=60 + len(raw) / 2e5), raw
        except MeshingError as error:
            raise InputError(f"cannot be used as a mesh: {error}.") from None


def in_own_axes(points: Array, dim: int) -> Array:
    """gmsh's points, without the z of a 2D mesh."""
    if not (abs(points) < 1e30).all():
        raise InputError("some coordinates are huge, or are not finite numbers.")
    if dim == 2 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points):
        raise InputError(
            "the mesh has only surfaces, and they are not in the x-y plane. Mesh the volumes too, "
            "and put each in a physical volume."
        )
    return points[:, :dim]


def _checked_bytes(path: Path, max_elements: int) -> bytes:
    """The file as gmsh can read it."""
    raw = read_bytes(path, MAX_BYTES)
    header = _HEADER.match(raw)
    if not header or (header[2] == b"0" and (b"\r" in raw or not raw.isascii())):
        # An editor has changed the encoding or the line ends.
        raw = read_text(path, len(raw)).lstrip().encode()
        header = _HEADER.match(raw)
    if not header:  # gmsh would run it as a script
        raise InputError(
            f"{path}: this is not a gmsh mesh, which starts with $MeshFormat. Save it as MSH 4.1 "
            "or 2.2."
        )
    if raw.rfind(b"$EndElements") < 0:
        raise InputError(f"{path}: the file is cut short, or holds no elements.")
    nodes, elements = (_declared(raw, header, section) for section in (b"Nodes", b"Elements"))
    if max(nodes, elements) > len(raw):
        raise InputError(
            f"{path}: the file is damaged: {len(raw):,} bytes cannot hold the {nodes:,} nodes and "
            f"{elements:,} elements that it declares."
        )
    if elements > max_elements:
        raise InputError(
            f"{path}: it has {elements:,} elements, with those on boundaries; the limit is "
            f"{max_elements:,}."
        )
    return raw


def _parsed[T](raw: bytes, parse: Callable[[int], T]) -> T:
    """It caps the process's memory, so use ``isolated``."""
    most = _SPARE_MEMORY + _MEMORY_PER_BYTE * len(raw)
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY or soft > most:
        resource.setrlimit(resource.RLIMIT_DATA, (most, hard))
    # A copy, because gmsh also runs any option script that lies beside the file.
    with gmsh_model(), tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "cell.msh")
        copy.write_bytes(raw)
        try:
            gmsh.merge(str(copy))
        except Exception as error:
            reason = "" if folder in str(error) else str(error)
            raise MeshingError(f"it is damaged{reason and f' ({reason})'}") from None
        try:
            return parse(3 if len(gmsh.model.mesh.getElementTypes(3)) else 2)
        except UnicodeDecodeError:
            raise MeshingError("the name of a physical group is not in UTF-8") from None


def _declared(raw: bytes, header: re.Match, section: bytes) -> int:
    """The count at the head of a section, or 0 if there is none to read."""
    start = raw.find(b"\n$" + section)
    line = raw[start + 1 : start + 200].partition(b"\n")[2] if start >= 0 else b""
    has_blocks = header[1].startswith(b"4")  # their number comes first
    try:
        if has_blocks and header[2] == b"1":
            # The header goes on with a 1, which shows the order of the bytes.
            order = "<" if b"\n\1\0\0\0" in raw[: header.end() + 10] else ">"
            return struct.unpack_from(f"{order}2Q", line)[1]
        return int(line.split()[has_blocks])
    except (ValueError, IndexError, struct.error):
        return 0
