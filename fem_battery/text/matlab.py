"""Check a MATLAB file of version 5 to 7 before SciPy reads it, since SciPy trusts its types.

After a header of 128 bytes, each variable is an element, perhaps compressed: a type, a length, and
then elements of its own for its flags, its shape, its name and its values.
"""

import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

_COMPRESSED, _COMPLEX = 15, 0x800
_NUMERIC_CLASSES, _NUMERIC_TYPES = range(6, 16), {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}


def check_variable(file: BinaryIO, name: str, reach: int = 2**16) -> None:
    """Raises ValueError unless it holds numbers. A type that is unknown would crash the process.

    Only its first ``reach`` bytes are read. In a complex array, they must span the real part.
    """
    header = file.read(128)
    if 0 in header[:4]:  # version 4, which SciPy reads in Python
        return
    order = "<" if header.endswith(b"IM") else ">"
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}2I", tag)
        end, opening = file.tell() + length, file.read(min(length, reach))
        if kind == _COMPRESSED:
            opening = zlib.decompressobj().decompress(opening, reach)[8:]
        parts = list(itertools.islice(_elements(opening, order), 5))
        if len(parts) > 2 and parts[2][1].decode("latin1") == name:
            (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
            count = 2 if flags & _COMPLEX else 1
            numeric = [kind in _NUMERIC_TYPES for kind, _ in parts[3 : 3 + count]]
            if flags & 0xFF in _NUMERIC_CLASSES and sum(numeric) == count:
                return
            break
        file.seek(end)
    raise ValueError(f"{name!r} is not an array of numbers that can be used")


def _elements(raw: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """Each one's type and content. One of up to 4 bytes has its length and content in its tag."""
    yield 0, raw[8:16]  # the flags, whose tag SciPy does not read
    at = 16
    while at + 8 <= len(raw):
        kind, length = struct.unpack_from(f"{order}2I", raw, at)
        if small := kind >> 16:
            yield kind & 0xFFFF, raw[at + 4 : at + 4 + small]
        else:
            yield kind, raw[at + 8 : at + 8 + length]
        at += 8 if small else 8 + length + -length % 8
