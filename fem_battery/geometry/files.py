"""Read a geometry file: particles, a lattice, a packing, spheres or a mesh, and their phases."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fem_battery.geometry.meshing.cell_mesh import CellMesh
from fem_battery.geometry.meshing.msh import read_msh
from fem_battery.geometry.spheres.bed import Bed
from fem_battery.geometry.spheres.lists import is_sphere_list, read_list
from fem_battery.geometry.unit_cell.binder import with_bridges, with_coating
from fem_battery.geometry.unit_cell.cell import (
    MAX_MESHED,
    MAX_PARTICLES,
    UnitCell,
    check_count,
    check_meshable,
)
from fem_battery.geometry.unit_cell.lattices import Lattice
from fem_battery.geometry.unit_cell.packing import Packing, Unpacked
from fem_battery.geometry.unit_cell.phases import ACTIVE, BINDER, PORE, Phase, read_phases
from fem_battery.geometry.unit_cell.shapes import Particle, check_extent
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, ModelWarning, warn
from fem_battery.text.reading import Fields, check_whole, naming, read_toml

FORMAT_VERSION = 1
_SLOW = 100  # particles; fewer are packed within a second

# For each shape: its maker, its dimensions, its required keys and its optional ones.
_SHAPES: dict[str, tuple[Any, tuple[int, ...], tuple[str, ...], tuple[str, ...]]] = {
    "sphere": (Particle.sphere, (3,), ("radius",), ()),
    "circle": (Particle.sphere, (2,), ("radius",), ()),
    "ellipsoid": (Particle.ellipsoid, (2, 3), ("semi_axes",), ("rotation",)),
    "ellipse": (Particle.ellipsoid, (2,), ("semi_axes",), ("rotation",)),
    "cylinder": (Particle.cylinder, (3,), ("radius",), ("axis", "length")),
    "flake": (Particle.flake, (3,), ("radius", "thickness"), ("normal",)),
    "slab": (Particle.slab, (2, 3), ("thickness",), ("normal",)),
}
_PACKING = ("spread", "aspect_ratio", "alignment", "axis", "seed", "dimension")


class Draft(NamedTuple):
    """A packing that is yet to be made, which takes seconds or minutes. Its limits come first.

    ``bed`` has its particles, unplaced, and just over ``MAX_MESHED`` of them at most. The rest are
    low estimates: of all its ``particles``, with any binder's; of the cell's ``size``, in m; and of
    the share of the volume that is ``open``.
    """

    bed: Bed
    particles: int
    size: Array
    open: float


def read_draft(path: Path) -> Draft | None:
    """None, unless the file has a packing that is worth the trouble. Its faults are told later."""
    if path.suffix.lower() != ".toml":
        return None
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        fields = read_toml(path)
        if "packing" in fields:
            packing, coated, bridged = (
                fields.table("packing"),
                "coating" in fields,
                "bridges" in fields,
            )
            count = check_whole("count", packing.get("count"), least=_SLOW, most=MAX_PARTICLES)
            bed = _from_toml(path, most=MAX_MESHED + 1)
            assert isinstance(bed, Bed)
            size = 0.95 * bed.size * (count / len(bed.cell.particles)) ** (1 / bed.cell.dim)
            porosity = 0 if coated or bridged else packing.number("porosity")
            return Draft(bed, count * (1 + coated) + bridged, size, min(porosity, 1 - porosity))
    return None


def read_geometry(
    path: Path, check: Callable[[UnitCell], Any] = lambda draft: None
) -> UnitCell | CellMesh:
    """The geometry in a file, for a mesh to be made of it. A list's notes become a warning.

    ``check`` may refuse the draft of a packing, which saves making it.
    """
    if draft := read_draft(path):
        with naming(path):
            check_meshable(draft.particles, at_least=True)
        check(draft.bed.cell)
    found = read_bed_or_mesh(path)
    if isinstance(found, CellMesh):
        return found
    with naming(path):
        if not found.periodic:
            raise InputError(
                "only a whole box that is periodic along x, y and z can be meshed. homogenise, and "
                "P2D to P4D, voxelise any other."
            )
        check_meshable(len(found.cell.particles))
    if found.notes:
        warn(" ".join(found.notes))
    return found.cell


def read_bed_or_mesh(path: Path) -> Bed | CellMesh:
    """The geometry in a ``.toml``, a ``.msh`` or a list of spheres."""
    if path.suffix.lower() == ".msh":
        return read_msh(path)
    if path.suffix.lower() != ".toml":
        if not is_sphere_list(path):
            raise InputError(
                f"{path}: expected a geometry .toml, a gmsh .msh or a list of spheres."
            )
        return read_list(path, Fields({}, str(path)))
    # If one length is in the wrong unit, so are the hundred others.
    try:
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
            return _from_toml(path)
    finally:  # the warning may explain an error
        for first in caught[:1]:
            warn(f"{path}: {str(first.message).removeprefix(f'{path}: ')}")


def _from_toml(path: Path, most: int | None = None) -> Bed | CellMesh:
    """A packing is left unplaced and without its binder, if it is to have so many at ``most``."""
    fields = read_toml(path)
    fields.check_version(FORMAT_VERSION, default=1)
    kinds = [key for key in ("mesh", "lattice", "packing", "spheres", "size") if key in fields]
    if len(kinds) > 1 and kinds != ["mesh", "size"]:
        raise InputError(f"{path}: {kinds[0]} and {kinds[1]} both describe the cell. Keep one.")
    if kinds and kinds != ["size"] and "particle" in list(fields):
        raise InputError(f"{path}: {kinds[0]} and [[particle]] both describe the cell. Keep one.")
    phases = read_phases(fields.table("phase", {}))
    if "mesh" in kinds:
        return _mesh(path, fields, phases)

    matrix, voxel_size = fields.text("matrix", PORE), fields.length("voxel_size", None)
    # Binder that is added afterwards brings its own phase into use.
    additions = [
        _addition(fields.table(key), add, length)
        for key, add, length in (
            ("coating", with_coating, "thickness"),
            ("bridges", with_bridges, "radius"),
        )
        if key in fields
    ]
    listed = fields.tables("particle") if "size" in kinds else []
    in_use = {matrix, ACTIVE, *(table.text("phase", ACTIVE) for table in listed)}
    if "spheres" in kinds:
        types = fields.table("spheres").table("types", {})
        in_use |= set(map(types.text, types))
    later = [phase for phase in phases if phase.name in {name for *_, name in additions} - in_use]
    common: dict[str, Any] = {
        "phases": [phase for phase in phases if phase not in later],
        "matrix": matrix,
    }
    if "spheres" in kinds:
        table = fields.table("spheres")
        fields.finish()
        bed = read_list(path.parent / table.text("file"), table, **common)
    else:
        bed = Bed(whole := _cell(fields, common, most), whole.size)
    cell = bed.cell
    for add, length, name in () if most else additions:
        with naming(fields.where):
            cell = add(cell, length, next((p for p in later if p.name == name), name))
    return replace(bed, cell=cell, voxel_size=voxel_size)


def _cell(fields: Fields, common: dict[str, Any], most: int | None) -> UnitCell:
    if "lattice" in fields:
        given = _take(fields, ("lattice", "solid_fraction", "radius"))
        return fields.build(partial(Lattice, **given, **common))
    if "packing" in fields:
        given = _take(table := fields.table("packing"), ("count", "porosity", "radius"), _PACKING)
        table.finish()
        if most:
            given["count"] = min(given["count"], most)
        return fields.build(partial(Unpacked if most else Packing, **given, **common))
    if "size" not in fields:
        fields.given(("particle", "solid_fraction", "radius"))
        fields.finish()
        raise InputError(f"{fields.where}: give size, lattice, [packing], [spheres] or mesh.")
    size = fields.numbers("size")
    if len(size) not in (2, 3):
        raise InputError(f"{fields.name('size')} has {len(size)} numbers; expected 2 or 3.")
    tables = fields.tables("particle")
    with naming(fields.where):
        check_count(len(tables), MAX_MESHED, "Give more as a list, under [spheres].")
    particles = [_particle(table, len(size)) for table in tables]
    return fields.build(partial(UnitCell, size, particles, **common))


def _particle(fields: Fields, dim: int) -> Particle:
    shape = fields.choice("shape", list(_SHAPES))
    make, dimensions, required, optional = _SHAPES[shape]
    if dim not in dimensions:
        fitting = ", ".join(name for name, entry in _SHAPES.items() if dim in entry[1])
        raise InputError(f"{fields.name('shape')} is {shape!r}; a {dim}D cell takes {fitting}.")
    given = {"centre": fields.numbers("centre", dim), **_take(fields, required, optional)}
    return fields.build(make, **given, phase=fields.text("phase", ACTIVE))


def _mesh(path: Path, fields: Fields, phases: list[Phase]) -> CellMesh:
    file = path.parent / fields.text("mesh")
    unit = fields.number("unit", 1.0, least=1e-12, most=1)
    size = fields.numbers("size", default=None, above=0)
    fields.finish()
    return read_msh(file, phases=phases, unit=unit, size=size and list(size))


def _addition(fields: Fields, add: Any, length: str) -> tuple[Any, float, str]:
    extent = check_extent(fields.name(length), fields.get(length))
    addition = add, extent, fields.text("phase", BINDER)
    fields.finish()
    return addition


def _take(fields: Fields, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict:
    """Raw values, which the classes that take them check."""
    return {key: fields.get(key) for key in required} | fields.given(optional)
