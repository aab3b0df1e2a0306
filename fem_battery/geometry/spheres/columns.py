"""Which of a table's columns hold the spheres' centres, sizes and types."""

import re
from dataclasses import dataclass, replace

import numpy as np

from fem_battery.geometry.images.stack import metres
from fem_battery.geometry.spheres.dumps import Listing
from fem_battery.geometry.unit_cell.shapes import MAX_LENGTH
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.quantities import label_and_unit
from fem_battery.text.tables import Sheet

# For each column, patterns of its label, best first. LAMMPS adds u for unwrapped and s for scaled;
# ParaView writes "Points:0", and OVITO "Position.X".
_POINT = "(?:pos|position|cent(?:re|er|roid)|coord(?:inate)?s?|points?)"
_LABELS = {
    axis: (f"{_POINT}?{axis}|{axis}{_POINT}|points{i}", f"{axis}u", f"{axis}su?")
    for i, axis in enumerate("xyz")
} | {
    "size": ("radius|radii|rad", "diameter|diam|dia", "r", "d"),
    "type": ("type|phase|material",),
    "id": ("id|identifier",),
}


@dataclass(frozen=True)
class Spheres:
    """Lengths are in one ``unit``, of so many metres if the file says. ``notes`` are for users."""

    centres: Array
    radii: Array
    types: list[str]
    unit: float | None
    notes: list[str]


def read_spheres(listing: Listing, names: list[str] | None, radius: float | None) -> Spheres:
    """``names`` replace the table's header, and ``radius`` stands for a column of radii."""
    sheet = _named(listing.sheet, names)
    found = _find(sheet)
    if (radius is None) != ("size" in found):
        raise InputError(
            f"{sheet.path}: the columns are {_listed(sheet.header)}. Give the spheres' size once: "
            "as a column of radius or diameter, or as radius under [spheres] in a geometry .toml."
        )
    lengths = [found[key] for key in ("x", "y", "z", "size") if key in found]
    unit, scales = _units(sheet, lengths)
    values = scales * np.transpose([sheet.column(index) for index in lengths])
    for axis, index in enumerate(lengths[:3]):
        if re.fullmatch(".su?", _label(sheet.header[index])):
            if listing.box is None:
                raise InputError(f"{sheet.path}: {sheet.header[index]!r} is scaled: give the box.")
            low, high = listing.box[:, axis]
            values[:, axis] = low + values[:, axis] * (high - low)
    radii = values[:, 3] if radius is None else np.full(len(values), radius)
    if (wrong := np.flatnonzero((radii <= 0) | (radii > MAX_LENGTH))).size:
        raise InputError(
            f"{sheet.place(wrong[0])}: {sheet.title(found['size'])} is {radii[wrong[0]]:g}; "
            f"expected over 0, and at most {MAX_LENGTH:g}."
        )
    is_diameter = "size" in found and _label(sheet.header[found["size"]]).startswith("d")
    if "id" in found:
        ids = sheet.texts(found["id"])
        # Read as numbers, they also show up a last row of totals or means.
        if len(set(sheet.column(found["id"]) if ids[0].isdecimal() else ids)) < len(ids):
            raise InputError(f"{sheet.path}: some ids repeat. If it has several frames, keep one.")

    used = [sheet.header[index] for index in lengths]
    size = "" if radius else f", and {used[3]} as the {'diameter' if is_diameter else 'radius'}"
    notes = [f"Columns {_listed(used[:3])} were taken as the centre{size}."]
    taken = {"", *(sheet.header[index] for index in found.values())}
    if unused := [name for name in sheet.header if name not in taken]:
        notes[0] += f" These are not used: {_listed(unused)}."
    # A spreadsheet may write type 2 as 2.0.
    types = sheet.texts(found["type"]) if "type" in found else [""] * len(radii)
    types = [re.sub(r"(?<=\d)[.,]0+$", "", text) for text in types]
    return Spheres(values[:, :3], radii / (1 + is_diameter), types, unit or listing.unit, notes)


def _named(sheet: Sheet, names: list[str] | None) -> Sheet:
    if names is None and not sheet.header:
        raise InputError(
            f"{sheet.path}: the columns have no names, so a radius cannot be told from a diameter. "
            "Add a first line such as x,y,z,radius, or give columns under [spheres] in a .toml."
        )
    if names is not None and len(names) != sheet.width:
        raise InputError(f"columns has {len(names)} names, but {sheet.path} has {sheet.width}.")
    return sheet if names is None else replace(sheet, header=tuple(names))


def _find(sheet: Sheet) -> dict[str, int]:
    labels, found = list(map(_label, sheet.header)), {}
    if "shapex" in labels:
        raise InputError(f"{sheet.path}: it has a column shapex, so its particles are not spheres.")
    for key, patterns in _LABELS.items():
        matches = ([i for i, a in enumerate(labels) if re.fullmatch(p, a)] for p in patterns)
        columns = next(filter(None, matches), [])
        # LIGGGHTS's examples dump the type twice.
        if len({tuple(sheet.texts(index)) for index in columns}) > 1:
            names = " and ".join(repr(sheet.header[index]) for index in columns[:2])
            raise InputError(f"{sheet.path}: cannot choose between {names}; rename or remove one.")
        if columns:
            found[key] = columns[0]
        elif key in "xyz":
            raise InputError(
                f"{sheet.path}: a list of spheres needs a column {key}, and this has "
                f"{_listed(sheet.header)}. Rename it, or give columns under [spheres] in a .toml."
            )
    return found


def _units(sheet: Sheet, columns: list[int]) -> tuple[float | None, Array]:
    """The first column's unit in metres if the header has units, and each column's in that one."""
    units = [label_and_unit(sheet.header[index])[1] for index in columns]
    if not any(units):
        return None, np.ones(len(units))
    for index, unit in zip(columns, units, strict=True):
        if not metres(unit):
            raise InputError(
                f"{sheet.path}: the column {sheet.header[index]!r} has no unit of length that is "
                "known. Give every length one of m, cm, mm, µm and nm, or give none a unit."
            )
    return metres(units[0]), np.array(list(map(metres, units))) / metres(units[0])


def _label(text: str) -> str:
    return re.sub(r"^particles?|\W", "", label_and_unit(text)[0])


def _listed(names: list[str] | tuple[str, ...]) -> str:
    return ", ".join(name[:30] for name in names[:30]) + (", ..." if len(names) > 30 else "")
