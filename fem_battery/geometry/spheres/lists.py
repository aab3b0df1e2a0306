"""Read a list of spheres, with what a geometry file's [spheres] table adds to it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.geometry.spheres.bed import Bed
from fem_battery.geometry.spheres.checks import check_crowding, empty_share, overlap_note
from fem_battery.geometry.spheres.columns import Spheres, read_spheres
from fem_battery.geometry.spheres.dumps import Listing, is_dump, read_dump
from fem_battery.geometry.unit_cell.cell import UnitCell, check_count
from fem_battery.geometry.unit_cell.phases import ACTIVE, PORE, Phase, built_in, with_defaults
from fem_battery.geometry.unit_cell.shapes import MAX_LENGTH, Particle, check_extent
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, as_list, check_choice, check_kind, naming
from fem_battery.text.tables import read_table

AXES = ("x", "y", "z")
_TABLES = (".csv", ".tsv", ".txt", ".dat")
_LARGEST_IN_METRES = 1e-4  # a median radius; one of 1 µm is this in cm, and more in other units
_MOST_EMPTY = 0.01
X_IS_THROUGH = "Axis 0, which runs through the electrode, is the list's x."
_WHERE = "under [spheres] in a geometry .toml"


def is_sphere_list(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() in _TABLES or is_dump(path))


def read_list(path: Path, fields: Fields, phases: Sequence[Phase] = (), matrix: str = PORE) -> Bed:
    """``fields`` is the [spheres] table, which is empty for a list that is given directly."""
    timestep = fields.integer("timestep", None, least=0)
    radius = fields.number("radius", None, above=0, most=MAX_LENGTH)
    names = fields.get("columns", None)
    names = names if names is None else list(map(str, as_list(names)))
    unit = fields.number("unit", None, least=1e-12, most=1)
    through = AXES.index(fields.choice("through", AXES, "x"))
    fields.given(("box", "periodic", "window", "types"))
    fields.finish()

    listing = _open(path, timestep)
    own = listing  # scaled coordinates are shares of the file's own box
    if "box" in fields:
        listing = replace(listing, box=_corners(fields.table("box"), listing.box))
    spheres = read_spheres(listing if own.box is None else own, names, radius)
    notes = [*_frame_notes(listing), *spheres.notes]
    with naming(path):
        unit = _unit(spheres, unit, notes)
        kinds = _phases(spheres.types, fields.table("types", {}), phases, notes)
        box, periodic = _box(listing, spheres.centres, fields, notes)
        window = _corners(fields.table("window", {}), box)
        if (window[0] < box[0]).any() or (window[1] > box[1]).any():
            raise InputError(f"the window is {_spans(window)}, outside the box, {_spans(box)}.")
        kept, centres, periods = _cut(spheres, box, periodic, window, notes)
        radii, size = spheres.radii[kept], window[1] - window[0]
        check_crowding(centres, radii, size + 4 * radii.max() * (periods != size))
        if (empty := empty_share(centres, radii, periods, size)) > _MOST_EMPTY:
            _tell_empty(empty, spheres, window, notes, meant="window" in fields or all(periodic))
        notes += [overlap_note(centres, radii, periods), *_axis_notes(periodic, through, fields)]

        order = sorted(range(3), key=lambda axis: axis != through)
        check_extent("the largest radius", unit * radii.max())
        particles = [
            Particle(unit * centre, np.full(3, unit * r), np.eye(3), phase=kinds[i])
            for centre, r, i in zip(centres[:, order], radii, kept, strict=True)
        ]
        absent = set(kinds) - {particle.phase for particle in particles}  # from the window
        phases = [phase for phase in phases if phase.name not in absent]
        cell = UnitCell(list(unit * periods[order]), particles, phases=phases, matrix=matrix)
    record = {
        "file": str(path),
        "timestep": listing.timestep,
        "count": len(kinds),
        "unit": unit,
        "box": dict(zip(AXES, box.T.tolist(), strict=True)),
        "periodic": [axis for axis, wraps in zip(AXES, periodic, strict=True) if wraps],
        "window": dict(zip(AXES, window.T.tolist(), strict=True)),
        "through": AXES[through],
    } | fields.given(("columns", "radius", "types"))
    return Bed(cell, unit * size[order], notes=tuple(notes), record=record)


def _open(path: Path, timestep: int | None) -> Listing:
    if is_dump(path):
        return read_dump(path, timestep)
    listing = Listing(read_table(path))
    if timestep is not None:
        raise InputError(f"{path}: timestep is for a dump, and this is a table of one frame.")
    return listing


def _frame_notes(listing: Listing) -> list[str]:
    note = f"{Path(listing.sheet.path).name} lists {len(listing.sheet.rows):,} spheres"
    if listing.timestep is not None:
        note += f" at timestep {listing.timestep}"
    if listing.frames > 1:
        note += f", one of {listing.frames} frames. The last is read unless timestep is given"
    return [f"{note}."]


def _caution(notes: list[str], text: str) -> None:
    notes.append(text)
    warn(text)


def _unit(spheres: Spheres, given: float | None, notes: list[str]) -> float:
    unit, median = given or spheres.unit or 1.0, np.median(spheres.radii)
    if not (given or spheres.unit) and median >= _LARGEST_IN_METRES:
        raise InputError(
            f"it does not give its unit of length, and a median radius of {median:g} is not likely "
            f"in metres. Give unit {_WHERE}, as 1e-6 for µm; or in a table's header, as x [um]."
        )
    why = "as the file says" if spheres.unit else "which is assumed, since the file gives none"
    if given:
        why = f"as given, where the file has {spheres.unit:g} m" if spheres.unit else "as given"
    notes.append(
        f"The unit of length is {unit:g} m, {why}. So the median radius is "
        f"{1e6 * unit * median:.4g} µm."
    )
    return unit


def _phases(
    types: list[str], table: Fields, phases: Sequence[Phase], notes: list[str]
) -> list[str]:
    """Each sphere's phase: from the table of types, or else a type that is a phase's name."""
    counts, known = Counter(types), with_defaults(phases)
    if not list(table):
        named = {name: name if name in known else built_in(name) for name in counts}
        if not set(named.values()) <= set(known):
            if len(counts) > 1:
                notes.append(
                    f"All {len(counts)} types are taken as active material. If one is binder, give "
                    f"types {_WHERE}."
                )
            return [ACTIVE] * len(types)
    elif set(table) != set(counts):
        found = ", ".join(sorted(counts)[:20]) or "none"
        raise InputError(f"types names {', '.join(table)}, and the file's types are {found}.")
    else:
        named = {name: table.choice(name, list(known)) for name in counts}
    parts = (f"{name} as {named[name]} ({counts[name]:,})" for name in sorted(counts))
    notes.append(f"Types were taken as follows: {', '.join(parts)}.")
    return [named[name] for name in types]


def _corners(table: Fields, whole: Array | None) -> Array:
    """The low and the high corner. Along an axis that the table lacks, they are ``whole``'s."""
    ends = [
        table.numbers(axis, 2) if axis in table or whole is None else whole[:, i]
        for i, axis in enumerate(AXES)
    ]
    table.finish()
    corners = np.transpose(ends)
    if not ((corners[0] < corners[1]).all() and abs(corners).max() < MAX_LENGTH):
        raise InputError(f"{table.where} is {_spans(corners)}; expected each from low to high.")
    return corners


def _box(listing: Listing, centres: Array, fields: Fields, notes: list[str]) -> tuple[Array, Any]:
    """Its corners, and whether the spheres repeat along each axis."""
    box, periodic = listing.box, listing.periodic
    if "periodic" in fields:
        given = fields.get("periodic")
        if not isinstance(given, bool):
            check_kind("periodic", given, list, 'true, false or axes, such as ["x", "y"]')
            given = [check_choice("periodic", axis, AXES) for axis in given]
        periodic = [given if isinstance(given, bool) else axis in given for axis in AXES]
    if abs(centres).max() > MAX_LENGTH:
        raise InputError(f"a centre is at {abs(centres).max():g}, far outside any box.")
    if (np.ptp(centres[:, 2]) == 0 and len(centres) > 4) or (box is None and len(centres) < 4):
        raise InputError("the centres lie in one plane; expected a list of spheres in 3D.")
    if box is None:
        if periodic and any(periodic):
            raise InputError(f"periodic spheres need their box: give box {_WHERE}.")
        _caution(notes, f"No box is given, so it is the span of the centres. Give box {_WHERE}.")
        box, periodic = np.array([centres.min(axis=0), centres.max(axis=0)]), [False] * 3
    if periodic is None:
        raise InputError(f"it does not say which axes are periodic: give periodic {_WHERE}.")
    axes = ", ".join(axis for axis, wraps in zip(AXES, periodic, strict=True) if wraps)
    notes.append(f"The box is {_spans(box)}, and is periodic along {axes or 'no axis'}.")
    return _corners(Fields({}, "the box"), box), periodic


def _cut(
    spheres: Spheres, box: Array, periodic: list[bool], window: Array, notes: list[str]
) -> tuple[np.ndarray, Array, Array]:
    """The spheres near the window, their centres from its corner, and the cell that holds them."""
    size, sides = window[1] - window[0], box[1] - box[0]
    margin = 2 * spheres.radii.max()  # which keeps the neighbours that binder may join
    centres = spheres.centres - window[0]
    start = np.where(size < sides, -margin, 0)
    centres = np.where(periodic, (centres - start) % sides + start, centres)
    kept = np.flatnonzero(((centres > -margin) & (centres < size + margin)).all(axis=1))
    if not len(kept):
        raise InputError(f"no sphere is in {_spans(window)}. Give lengths in the file's own unit.")
    check_count(len(kept), remedy=f"Take a part, with window {_WHERE}.")
    periods = np.where(periodic, sides, size + 4 * margin)
    within = np.count_nonzero((centres[kept] % periods <= size).all(axis=1))
    if (window != box).any() or within < len(centres):
        notes.append(f"The part that is solved, {_spans(window)}, holds {within:,} of the centres.")
    ends = [AXES[i] for i in range(3) if not periodic[i] and (window == box)[:, i].any()]
    if ends:
        notes.append(
            f"The sample reaches the end of the spheres along {', '.join(ends)}. They lie more "
            f"loosely at a wall or a free surface; to leave that out, give window {_WHERE}."
        )
    return kept, centres[kept], periods


def _tell_empty(
    share: float, spheres: Spheres, window: Array, notes: list[str], *, meant: bool
) -> None:
    extent = np.quantile(spheres.centres, [0.01, 0.99], axis=0)
    text = (
        f"about {share:.0%} of {_spans(window)} is far from any sphere, as above a bed or outside "
        f"a round vessel, and counts as pore. Most centres are in {_spans(extent)}. Give the part "
        f"to solve as window {_WHERE}."
    )
    if not meant:
        raise InputError(text)
    _caution(notes, f"A{text[1:]}")


def _axis_notes(periodic: list[bool], through: int, fields: Fields) -> list[str]:
    notes: list[str] = []
    if through:
        axes = ", ".join(sorted(AXES, key=lambda axis: axis != AXES[through]))
        notes.append(f"The results are in the cell's axes, which are the list's {axes}.")
    elif "through" not in fields and periodic[0] and not all(periodic):
        notes.append(
            f"{X_IS_THROUGH} If it is "
            f"{AXES[periodic.index(False)]}, where the spheres end, give through {_WHERE}."
        )
    return notes


def _spans(corners: Array) -> str:
    return ", ".join(
        f"{a} {low:.5g} to {high:.5g}" for a, low, high in zip(AXES, *corners, strict=True)
    )
