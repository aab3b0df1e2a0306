"""The tables of a case file that describe its model: [resolved], or those of a 2D or 3D cell."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_battery.geometry.layers.pouch import Channels, Collector, Pouch, Tab
from fem_battery.geometry.layers.wound import Wound
from fem_battery.models.choice import choose_model
from fem_battery.models.request import Model
from fem_battery.options.runs import RESOLVED, SPATIAL
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, naming

_SPATIAL_TABLES = "pouch", "wound", "mesh", "zone", "solver", "heat"
MAX_ZONES = 1000


def read_model_tables(fields: Fields, folder: Path, name: str | None) -> Model | str | None:
    """The model of that name with its tables' settings. They make the default resolved, or p4d."""
    model: Any = name
    if "resolved" in fields:
        name = _fitting(fields, "resolved", name or "resolved", RESOLVED)
        model = fields.table("resolved").build(type(choose_model(name)), image={})
    if given := fields.given(_SPATIAL_TABLES):
        name = _fitting(fields, next(iter(given)), name or "p4d", SPATIAL)
        model = _spatial(fields, folder, type(choose_model(name)))
    return model


def _fitting(fields: Fields, table: str, name: str, names: Sequence[str]) -> str:
    if name not in names:
        wanted = " or ".join(names)
        raise InputError(f"{fields.name(table)} is for {wanted}, but model is {name!r}.")
    return name


def _spatial(fields: Fields, folder: Path, kind: Callable[..., Model]) -> Model:
    from fem_battery.geometry.layers.mesh_file import MeshFile
    from fem_battery.models.porous.zones import Zone

    if len(given := list(fields.given(("pouch", "wound", "mesh")))) > 1:
        raise InputError(f"{fields.where} has both {given[0]} and {given[1]}; keep one.")
    geometry: Any = _pouch(fields.table("pouch")) if "pouch" in fields else None
    if "wound" in fields:
        roll = fields.table("wound")
        geometry = roll.build(Wound, **_collectors(roll))
    if "mesh" in fields:
        mesh = fields.table("mesh")
        geometry = mesh.build(
            MeshFile, file=folder / mesh.text("file"), patch=mesh.flag("patch", False)
        )
    if len(tables := _tables(fields, "zone")) > MAX_ZONES:
        raise InputError(f"{fields.name('zone')} is past the limit of {MAX_ZONES} zones.")
    zones = [each.build(Zone) for each in tables]
    solver = fields.table("solver", {})
    preset = solver.choice("preset", ("auto", "direct", "columns", "multigrid"), "auto")
    options = _petsc_options(solver.table("petsc_options", {}))
    solver.finish()
    heat = _heat(fields.table("heat"), folder) if "heat" in fields else None
    with naming(fields.where):
        return kind(geometry, zones, preset, options, heat)


def _heat(fields: Fields, folder: Path) -> Any:
    from fem_battery.models.porous.heat import Cooling, Heat

    cooling = [each.build(Cooling) for each in _tables(fields, "cooling")]
    given: dict[str, Any] = {"cooling": cooling if "cooling" in fields else None, "source": None}
    if isinstance(fields.get("conductivity", None), dict):
        table = fields.table("conductivity")
        given["conductivity"] = {name: _conductivity(table, name, folder) for name in table}
    return fields.build(Heat, **given)


def _conductivity(table: Fields, region: str, folder: Path) -> Any:
    """A value as it is; or a table of a geometry and its phases, which is solved now."""
    from fem_battery.microstructure.conductivity import thermal_conductivity

    if not isinstance(value := table.get(region), dict):
        return value
    fields = table.table(region)
    geometry, phases = folder / fields.text("geometry"), fields.get("phases")
    options = fields.given(("degree", "resolution", "pore", "voxel_size", "through", "boundary"))
    fields.finish()
    with naming(fields.where):
        return thermal_conductivity(geometry, phases, **options).tolist()


def overridden(options: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A case's options with the flags'. The tables' settings stay, if the new model takes them."""
    merged, described = {**options, **flags}, options.get("model")
    for family in (SPATIAL, RESOLVED) if "model" in flags else ():
        if getattr(described, "name", None) in family:
            if flags["model"] in family:
                merged["model"] = type(choose_model(flags["model"]))(**vars(described))
            elif family is SPATIAL:
                lost = "pouch, roll, mesh, zones and solver"
                warn(f"--model {flags['model']} leaves out the case's {lost}.")
    return merged


def _petsc_options(fields: Fields) -> dict[str, Any]:
    """Some options make PETSc import Python code or write to a file, which a case must not do."""
    options = fields.given(fields)
    for name, value in options.items():
        plain = not isinstance(value, str) or re.fullmatch(r"[\w.,+-]{0,100}", value, re.ASCII)
        if "python" in f"{name} {value}".lower() or not plain:
            raise InputError(
                f"{fields.name(name)} is {value!r:.60}. In a case file it must be a number or a "
                "word, and not name code or a file. Use the PETSC_OPTIONS variable for those."
            )
    return options


def _pouch(fields: Fields) -> Pouch:
    parts: dict[str, Any] = {
        "channels": [each.build(Channels) for each in _tables(fields, "channels")],
        "patch": fields.flag("patch", False),
    }
    return fields.build(Pouch, **parts, **_collectors(fields))


def _collectors(fields: Fields) -> dict[str, Collector]:
    parts = {}
    for name in ("negative_collector", "positive_collector"):
        if name in fields:
            foil = fields.table(name)
            tabs = [each.build(Tab) for each in _tables(foil, "tabs")]
            parts[name] = foil.build(Collector, tabs=tabs if "tabs" in foil else [Tab()])
    return parts


def _tables(fields: Fields, key: str) -> list[Fields]:
    """A list of tables, or a single one."""
    return [fields.table(key)] if isinstance(fields.get(key, []), dict) else fields.tables(key)
