"""Read a saved ``homogenise`` result."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.homogenisation.properties import (
    FORMAT_VERSION,
    PERCENTILES,
    EffectiveProperties,
    Estimate,
    OpenShare,
    SizeClass,
)
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, check_kind, check_number, read_json

FILE_NAME = "properties.json"
_ROUNDING = 1e-2  # of figures that were typed


def is_saved(path: Path) -> bool:
    return path.suffix.lower() == ".json" or (path / FILE_NAME).is_file()


def read_saved(path: Path) -> EffectiveProperties:
    """The result in a JSON file, or in the folder that holds it."""
    path = path / FILE_NAME if path.is_dir() else path
    fields = Fields(read_json(path, limit=2**20), str(path))
    if "transport_tensor" not in fields:
        raise InputError(
            f"{path}: transport_tensor is missing, so this is no result of homogenise."
        )
    fields.check_version(FORMAT_VERSION, default=1)

    porosity = fields.number("porosity", least=0, most=1)
    tensor = _tensor(fields, "transport_tensor")
    if tensor is None:
        raise InputError(f"{path}: transport_tensor is null; expected a matrix.")
    notes = fields.get("notes", [])
    if not isinstance(notes, list) or not all(isinstance(note, str) for note in notes):
        raise InputError(f"{fields.name('notes')} must be a list of texts.")
    has_area = fields.get("surface_area", None) is not None
    pairs, sizes = fields.table("interface_areas", {}), fields.table("sizes", {})
    properties = EffectiveProperties(
        porosity=porosity,
        connected_porosity=fields.number("connected_porosity", porosity, least=0, most=1),
        surface_area=fields.number("surface_area", least=0) if has_area else None,
        transport_tensor=tensor,
        active_fraction=fields.number("active_fraction", 1 - porosity, least=0, most=1),
        particles=tuple(map(_size_class, fields.tables("particles"))),
        lower_bound=_tensor(fields, "lower_bound", len(tensor)),
        upper_bound=_tensor(fields, "upper_bound", len(tensor)),
        electronic_conductivity=_tensor(fields, "electronic_conductivity", len(tensor)),
        notes=tuple(notes),
        estimate=_estimate(fields, len(tensor)),
        electrode_tortuosity=fields.number("electrode_tortuosity", None, above=0),
        open_to=_open_to(fields),
        interface_areas={pair: pairs.number(pair, least=0) for pair in pairs},
        sizes={name: _diameters(sizes.table(name)) for name in sizes},
        solid=_solid(fields),
        provenance=check_kind(
            fields.name("provenance"), fields.get("provenance", {}), dict, "a table"
        ),
    )
    stated = fields.get("tortuosity", None)
    fields.finish()
    _check_agreement(path, properties, stated)
    return properties


def _check_agreement(path: Path, saved: EffectiveProperties, tortuosity: Any) -> None:
    """The file may have been edited. Its ``tortuosity`` is only for people to read."""
    if saved.porosity + saved.active_fraction > 1 + _ROUNDING:
        raise InputError(
            f"{path}: porosity is {saved.porosity:g} and active_fraction is "
            f"{saved.active_fraction:g}; together they must be at most 1."
        )
    try:
        stated = saved.tortuosity if tortuosity is None else np.array(tortuosity, float)
        agrees = np.allclose(stated, saved.tortuosity, rtol=_ROUNDING, equal_nan=True)
    except (TypeError, ValueError, OverflowError):
        agrees = False
    if not agrees:
        warn(
            f"{path}: tortuosity is ignored. It follows from porosity and transport_tensor, which "
            f"give {saved.tortuosity.round(4).tolist()}."
        )


def _estimate(saved: Fields, dim: int) -> Estimate | None:
    if saved.get("estimate", None) is None:
        return None
    fields = saved.table("estimate")
    values: dict[str, Any] = {}
    for key in ("transport_tensor", "transport_error"):
        check_kind(fields.name(key), fields.get(key), list, "a matrix")
        values[key] = _tensor(fields, key, dim)
    for key in ("surface_area", "surface_area_error"):
        values[key] = None if fields.get(key) is None else fields.number(key, least=0)
    return fields.build(Estimate, **values)


def _open_to(saved: Fields) -> dict[str, OpenShare]:
    if not saved.get("open_to", None):
        return {}
    faces, shares = saved.table("open_to"), {}
    for face in ("first", "last", "either"):
        fields = faces.table(face)
        porosity = fields.number("porosity", least=0, most=1)
        area = None if fields.get("area") is None else fields.number("area", least=0, most=1)
        shares[face] = fields.build(OpenShare, porosity=porosity, area=area)
    faces.finish()
    return shares


def _diameters(fields: Fields) -> dict[str, float]:
    return fields.build(dict, **{f"D{n}": fields.number(f"D{n}", above=0) for n in PERCENTILES})


def _solid(saved: Fields) -> ReducedSolid | None:
    if saved.get("solid", None) is None:
        return None
    fields = saved.table("solid")
    rows = check_kind(fields.name("stiffness"), fields.get("stiffness"), list, "a matrix")
    tables = (Fields({"stiffness": row}, fields.where) for row in rows)
    return fields.build(
        ReducedSolid,
        layers=tuple(map(int, fields.numbers("layers", least=0, most=1000))),
        volumes=fields.numbers("volumes"),
        areas=fields.numbers("areas"),
        stiffness=tuple(row.numbers("stiffness", least=-1e15, most=1e15) for row in tables),
    )


def _size_class(fields: Fields) -> SizeClass:
    shape, radius = fields.choice("shape", ("sphere", "cylinder", "slab")), fields.length("radius")
    fraction = fields.number("volume_fraction", above=0, most=1)
    return fields.build(SizeClass, shape=shape, radius=radius, volume_fraction=fraction)


def _tensor(fields: Fields, key: str, dim: int | None = None) -> NDArray[np.float64] | None:
    rows, name = fields.get(key, None), fields.name(key)
    if rows is None:
        return None
    sizes = (2, 3) if dim is None else (dim,)
    square = isinstance(rows, list) and all(
        isinstance(r, list) and len(r) == len(rows) for r in rows
    )
    if not square or len(rows) not in sizes:
        wanted = " or ".join(f"{n} rows of {n}" for n in sizes)
        raise InputError(f"{name} is {rows!r:.60}; expected {wanted} numbers.")
    limits = {"least": -1e15, "most": 1e15}
    tensor = np.array(
        [[np.nan if x is None else check_number(name, x, **limits) for x in row] for row in rows]
    )
    if (np.diag(tensor) < 0).any() or np.isnan(np.diag(tensor)).all():
        raise InputError(f"{name} has the diagonal {np.diag(tensor)}; expected numbers from 0 up.")
    if not np.isnan(tensor).any() and key not in ("lower_bound", "transport_error"):
        slack = 1e-6 * tensor.max()
        if abs(tensor - tensor.T).max() > slack or np.linalg.eigvalsh(tensor)[0] < -slack:
            raise InputError(f"{name} must be symmetric, with no negative principal value.")
    return tensor
