"""The tables of a case file that describe a 2D or 3D cell: [pouch], [mesh], [[zone]], [solver]."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, naming

TABLES = "pouch", "mesh", "zone", "solver"
MAX_ZONES = 1000


def read_spatial_model(fields: Fields, folder: Path, model: Any) -> Any:
    """``model`` with the tables' settings, if there are any. With them, the default is p4d."""
    if not (given := [name for name in TABLES if name in fields]):
        return model
    from fem_battery.geometry.layers.mesh_file import MeshFile
    from fem_battery.models.porous.spatial import P3D, P4D
    from fem_battery.models.porous.zones import Zone

    if model not in (None, "p3d", "p4d"):
        name = getattr(model, "name", model)
        raise InputError(f"{fields.name(given[0])} is for p3d or p4d, but model is {name!r}.")
    if "pouch" in given and "mesh" in given:
        raise InputError(f"{fields.where} has both pouch and mesh; keep one.")
    geometry: Any = _pouch(fields.table("pouch")) if "pouch" in given else None
    if "mesh" in given:
        mesh = fields.table("mesh")
        geometry = _describe(
            MeshFile, mesh, file=folder / mesh.text("file"), patch=mesh.flag("patch", False)
        )
    if len(tables := _tables(fields, "zone")) > MAX_ZONES:
        raise InputError(f"{fields.name('zone')} is past the limit of {MAX_ZONES} zones.")
    zones = [_describe(Zone, each) for each in tables]
    solver = fields.table("solver", {})
    preset = solver.choice("preset", ("auto", "direct", "columns"), "auto")
    options = _petsc_options(solver.table("petsc_options", {}))
    solver.finish()
    with naming(fields.where):
        return (P3D if model == "p3d" else P4D)(geometry, zones, preset, options)


def overridden(options: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A case's options with the flags'. From p3d to p4d or back, the tables' settings stay."""
    merged, described = {**options, **flags}, options.get("model")
    if "model" in flags and hasattr(described, "zones"):
        from fem_battery.models.porous.spatial import P3D, P4D

        if kind := {"p3d": P3D, "p4d": P4D}.get(flags["model"]):
            merged["model"] = kind(**vars(described))
        else:
            warn(f"--model {flags['model']} leaves out the case's pouch, mesh, zones and solver.")
    return merged


def _petsc_options(fields: Fields) -> dict[str, Any]:
    """Some options make PETSc import Python code or write to a file, which a case must not do."""
    options = {name: fields.get(name) for name in fields}
    for name, value in options.items():
        plain = not isinstance(value, str) or re.fullmatch(r"[\w.,+-]{0,100}", value, re.ASCII)
        if "python" in f"{name} {value}".lower() or not plain:
            raise InputError(
                f"{fields.name(name)} is {value!r:.60}. In a case file it must be a number or a "
                "word, and not name code or a file. Use the PETSC_OPTIONS variable for those."
            )
    return options


def _pouch(fields: Fields) -> Any:
    from fem_battery.geometry.layers.pouch import Channels, Collector, Pouch, Tab

    parts: dict[str, Any] = {
        "channels": [_describe(Channels, each) for each in _tables(fields, "channels")],
        "patch": fields.flag("patch", False),
    }
    for name in ("negative_collector", "positive_collector"):
        if name in fields:
            foil = fields.table(name)
            tabs = [_describe(Tab, each) for each in _tables(foil, "tabs")]
            parts[name] = _describe(Collector, foil, tabs=tabs if "tabs" in foil else [Tab()])
    return _describe(Pouch, fields, **parts)


def _tables(fields: Fields, key: str) -> list[Fields]:
    """A list of tables, or a single one."""
    return [fields.table(key)] if isinstance(fields.get(key, []), dict) else fields.tables(key)


def _describe[T](kind: Callable[..., T], fields: Fields, **given: Any) -> T:
    """The description whose other fields are the table's keys. It checks their values itself."""
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        required = field.default is dataclasses.MISSING
        if field.name not in given and (required or field.name in fields):
            given[field.name] = fields.get(field.name)
    fields.finish()
    with naming(fields.where):
        return kind(**given)
