"""Read one frame of a LAMMPS or LIGGGHTS text dump.

A frame is a run of sections, each under a line that starts with "ITEM:": perhaps UNITS and TIME,
then TIMESTEP, NUMBER OF ATOMS, BOX BOUNDS, and ATOMS with the names of its columns.
"""

import codecs
import gzip
import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.tables import MAX_CELLS, MAX_LINE, MAX_ROWS, Sheet

# Metres in the length of each style of units. That of "lj" is arbitrary.
_STYLES = {"si": 1.0, "cgs": 1e-2, "micro": 1e-6, "nano": 1e-9, "real": 1e-10, "metal": 1e-10}
_SECTIONS = {"UNITS": 1, "TIMESTEP": 1, "TIME": 1, "NUMBER OF ATOMS": 1, "BOX BOUNDS": 3}  # lines

type Lines = Iterator[tuple[int, str]]


@dataclass(frozen=True)
class Listing:
    """A table of spheres, and what its file says besides.

    ``box`` has the low and the high corner as rows, in a ``unit`` of so many metres. The table is
    that of ``timestep``, in a file of so many ``frames``.
    """

    sheet: Sheet
    unit: float | None = None
    box: Array | None = None
    periodic: list[bool] | None = None
    timestep: int | None = None
    frames: int = 1


def is_dump(path: Path) -> bool:
    """By its first line, since a dump may have any name."""
    try:
        return next(_lines(path), (0, ""))[1].startswith("ITEM:")
    except InputError:
        return False


def read_dump(path: Path, timestep: int | None) -> Listing:
    """The frame of ``timestep``, or else the last. Only one frame is held at a time."""
    lines, steps, chosen = _lines(path), [], None
    header: dict[str, list[str]] = {}  # UNITS is in the first frame only, so none is forgotten
    for number, line in lines:
        item = line.removeprefix("ITEM:").strip()
        if name := next((each for each in _SECTIONS if item.startswith(each)), None):
            header[name] = [item, *(text for _, text in itertools.islice(lines, _SECTIONS[name]))]
            continue
        if not item.startswith("ATOMS"):
            raise InputError(
                f"{path}, line {number}: found {line[:40]!r}; expected the next ITEM of a dump of "
                "atoms, as dump custom writes it."
            )
        step, count = (_whole(path, number, header, key) for key in ("TIMESTEP", "NUMBER OF ATOMS"))
        columns = tuple(item.split()[1:])
        if count > MAX_ROWS or count * len(columns) > MAX_CELLS:
            raise InputError(
                f"{path}: timestep {step} has {count} spheres in {len(columns)} columns; the limit "
                f"is {MAX_ROWS} rows or {MAX_CELLS} cells."
            )
        rows = list(itertools.islice(lines, count))
        if timestep in (None, step):
            chosen = step, count, columns, rows, dict(header)
        steps.append(step)
    if chosen is None:
        found = f"Its {len(steps)} run from {steps[0]} to {steps[-1]}." if steps else ""
        wanted = "spheres" if timestep is None else f"timestep {timestep}"
        raise InputError(f"{path}: no frame has {wanted}. {found}".strip())

    step, count, columns, rows, header = chosen
    cells = [(number, line.split()) for number, line in rows]
    whole = sum(len(values) == len(columns) for _, values in cells)
    if not columns or not 0 < whole == count:
        raise InputError(
            f"{path}: timestep {step} should list {count} spheres in {len(columns)} named columns, "
            f"and has {whole}. If it is empty or cut short, give another timestep under [spheres]."
        )
    unit = _STYLES.get(header.get("UNITS", [""])[-1])
    box, periodic = _box(path, header.get("BOX BOUNDS", [""]))
    sheet = Sheet(str(path), columns, cells, len(columns), " ")
    return Listing(sheet, unit, box, periodic, step, len(steps))


def _lines(path: Path) -> Lines:
    """Those that are not blank, with their numbers."""
    try:
        with open(path, "rb") as raw:
            mark = raw.read(2)
        encoding = "utf-16" if mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        opener = gzip.open if mark == b"\x1f\x8b" else open
        with opener(path, "rt", encoding=encoding, errors="replace") as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
                if text := line.strip():
                    yield number, text
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None


def _whole(path: Path, line: int, header: dict[str, list[str]], name: str) -> int:
    text = header.get(name, [""])[-1]
    if not (text.isdecimal() and len(text) < 20):
        raise InputError(
            f"{path}: ITEM: {name} before line {line} is {text[:40]!r}; expected a whole number."
        )
    return int(text)


def _box(path: Path, section: list[str]) -> tuple[Array, list[bool] | None]:
    """The corners, and which axes are periodic. Old dumps do not say that."""
    words = section[0].split()[2:]
    width = 4 if "abc" in words else 3 if "xy" in words else 2
    try:
        rows = np.array([line.split() for line in section[1:]], float).reshape(3, width)
    except ValueError:
        raise InputError(f"{path}: ITEM: BOX BOUNDS needs 3 lines of {width} numbers.") from None
    corners, tilts = rows[:, :2].T, rows[:, 2:]
    if width == 4:  # each line has an edge, and then one coordinate of the origin
        corners = np.array([rows[:, 3], rows[:, 3] + np.diag(rows)])
        tilts = rows[:, :3] - np.diag(np.diag(rows))
    if abs(tilts).max(initial=0) > 1e-9 * np.ptp(corners, axis=0).max():
        raise InputError(
            f"{path}: the box is triclinic, with a tilt of {abs(tilts).max():g}; a cell must be "
            "rectangular. Dump a frame with no tilt, or save a part of the spheres as CSV."
        )
    flags = [word for word in words if len(word) == 2 and set(word) <= set("pfsm")]
    return corners, [flag == "pp" for flag in flags] if len(flags) == 3 else None
