"""A cell from the [cell] table of a case file: changes to a base cell, or a whole one.

The keys are the fields of the descriptions in ``cell``, ``material`` and ``electrolyte``.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.cases.ageing_table import read_ageing, read_coating
from fem_battery.cases.electrolyte_table import starting_electrolyte
from fem_battery.cases.particle_table import read_model
from fem_battery.homogenisation.saved import is_saved, read_saved
from fem_battery.microstructure.changes import transport_figures
from fem_battery.microstructure.regions import transport_of
from fem_battery.parameters.bpx.reader import MAX_KINDS, read_law
from fem_battery.parameters.cell import (
    SHAPES,
    Cell,
    Electrode,
    LithiumMetal,
    Particles,
    Separator,
    Thermal,
    check_plausible,
)
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.grading import Graded, Layers, as_graded, corners, sample
from fem_battery.parameters.hysteresis import BRANCHES, Hysteresis
from fem_battery.parameters.laws import Table
from fem_battery.parameters.library.materials import MATERIALS, load_material
from fem_battery.parameters.material import Material
from fem_battery.parameters.ocp.table import read_ocp
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, naming

MAX_LAYERS = 1000

_LAWS = {"ocp", "diffusivity", "entropic_coefficient", *BRANCHES}
_LAWS |= {"conductivity", "transference_number", "thermodynamic_factor"}


def read_cell(
    fields: Fields, base: Cell | None, folder: Path, temperature: float | None = None
) -> Cell:
    """``base`` with the changes in ``fields``. With no base, nothing essential may be missing.

    ``temperature`` is the run's, if that replaces the cell's.
    """
    parts: dict[str, Any] = {}
    if "electrolyte" in fields:
        own = fields.number("temperature", base.temperature if base else Cell.temperature)
        table, usual = fields.table("electrolyte"), base.electrolyte if base else None
        parts["electrolyte"] = read_electrolyte(table, usual, temperature or own)
    if "thermal" in fields:
        parts["thermal"] = _describe(Thermal, fields.table("thermal"), base and base.thermal)
    for name in ("negative", "separator", "positive"):
        if name in fields:
            parts[name] = _region(name, fields.table(name), base and base.regions.get(name), folder)
    if "lithium_metal" in fields:
        if "negative" in parts:
            raise InputError(f"{fields.where} has both negative and lithium_metal; keep one.")
        parts["negative"] = _describe(LithiumMetal, fields.table("lithium_metal"), None)
        if base and "negative" in base.regions and "min_voltage" not in fields:
            warn(
                f"{fields.where}: the half cell keeps the full cell's cut-offs, "
                f"{base.min_voltage:g} and {base.max_voltage:g} V, unless others are given."
            )
    return _describe(Cell, fields, base, **parts)


def read_electrolyte(fields: Fields, base: Electrolyte | None, temperature: float) -> Electrolyte:
    return _describe(Electrolyte, fields, starting_electrolyte(fields, base, temperature))


def _describe[T](kind: Callable[..., T], fields: Fields, base: Any, **given: Any) -> T:
    """Read each field of a description that is not ``given``, keeping the base's by default."""
    missing = []
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        name = field.name
        if name in given:
            continue
        if name in fields:
            read = {"name": fields.text, "pairs": fields.integer}.get(name, fields.number)
            given[name] = read_law(fields, name) if name in _LAWS else read(name)
        elif base is not None:
            given[name] = getattr(base, name)
        elif field.default is field.default_factory is dataclasses.MISSING:
            missing.append(name)
    fields.finish()  # first, because a missing key is most often a misspelt one
    if missing:
        raise InputError(f"{fields.where}: with no base to start from, give {', '.join(missing)}.")
    with naming(fields.where):
        return kind(**given)


def _region(name: str, fields: Fields, base: Any, folder: Path) -> Separator:
    given: dict[str, Any] = {"notes": base.notes if base else ()}
    if "tortuosity" in list(fields):
        raise InputError(f"{fields.name('tortuosity')}: give transport, porosity / tortuosity.")
    if "porosity" in fields:
        given["porosity"] = _graded(fields, "porosity")
    value = fields.get("transport", None)
    from_file = isinstance(value, Mapping) and "file" in value
    if from_file:
        given["transport"] = base and base.transport
    elif "transport" in fields:
        given["transport"] = _transport(fields)
    elif "porosity" in fields and base and base.transport is not None:
        warn(
            f"{fields.name('porosity')} changes, but the base cell's transport (B) is kept. Give "
            'transport too; transport = "bruggeman" makes it porosity^1.5.'
        )
    if name != "separator" and "conductivity" in fields:
        given["conductivity"] = _graded(fields, "conductivity")
    if name != "separator" and "particles" in fields:
        given["particles"] = _blend(fields, base.particles if base else (), folder)
    if name != "separator" and "coating" in fields:
        given["coating"] = read_coating(fields, folder)
    region = _describe(Separator if name == "separator" else Electrode, fields, base, **given)
    if from_file:
        region = _with_saved_transport(region, base, fields.table("transport"), folder)
    check_plausible(region, fields.where)
    return region


def _transport(fields: Fields) -> Graded | None:
    """B as a graded value. None stands for Bruggeman's."""
    value = fields.get("transport")
    if isinstance(value, str) and value.strip().isalpha() and value.strip() != "x":
        fields.choice("transport", ["bruggeman"])
        return None
    return _graded(fields, "transport")


def _with_saved_transport(
    region: Separator, base: Separator | None, table: Fields, folder: Path
) -> Separator:
    """At another porosity than its own, a ``homogenise`` result keeps its B or its tortuosity."""
    path, keep = folder / table.text("file"), table.choice("keep", ("B", "tortuosity"), None)
    estimate = table.flag("estimate", False)
    table.finish()
    with naming(table.where):
        if not is_saved(path):
            raise InputError(f"{path} is not a result of `fem-battery homogenise ... -o FOLDER`.")
        saved = read_saved(path).estimated() if estimate else read_saved(path)
        transport = transport_of(saved)
        if keep == "tortuosity":
            each = np.asarray(transport) / saved.porosity
            transport = _combined(
                lambda porosity: np.multiply.outer(porosity, each), region.porosity
            )
        region = dataclasses.replace(region, transport=transport)
    new, own = transport_figures(region), float(saved.tortuosity[0])
    old = {key: f"{v:.4g} → " for key, v in transport_figures(base).items()} if base else {}
    changes = ", ".join(f"{key} {old.get(key, '')}{new[key]:.4g}" for key in ("B_00", "tortuosity"))
    note = (
        f"Transport is from {path.name}: {changes}. That geometry has porosity "
        f"{saved.porosity:.4g}, B_00 {saved.transport_tensor[0, 0]:.4g} and tortuosity {own:.4g}."
    )
    if keep is None and abs(new["tortuosity"] / own - 1) > 0.01:
        warn(
            f"{table.where}: B is from a geometry of porosity {saved.porosity:.3g}, but the "
            f"region's is {new['porosity']:.3g}, so the tortuosity changes from {own:.3g} to "
            f'{new["tortuosity"]:.3g}. Add keep = "tortuosity" to scale B, or keep = "B".'
        )
    return dataclasses.replace(region, notes=(*region.notes, note, *saved.notes))


def _blend(electrode: Fields, base: tuple[Particles, ...], folder: Path) -> list[Particles]:
    """One table changes every kind of particle; a list of tables replaces the list of kinds."""
    if not isinstance(electrode.get("particles"), list):
        return [_particles(electrode.table("particles"), each, folder) for each in base or [None]]
    tables = electrode.tables("particles")
    if len(tables) > MAX_KINDS:
        raise InputError(f"{electrode.name('particles')} is past the limit of {MAX_KINDS} kinds.")
    if len(base) not in (0, 1, len(tables)):
        raise InputError(
            f"{electrode.name('particles')} has {len(tables)} entries for the base cell's blend of "
            f"{len(base)}; give one for each, in the same order."
        )
    for table in tables if len(tables) > max(len(base), 1) else ():
        if "active_fraction" not in table and "surface_area" not in table:
            raise InputError(f"{table.where}: in a blend, give active_fraction or surface_area.")
    bases = base if len(base) == len(tables) else (base or (None,)) * len(tables)
    return [_particles(table, each, folder) for table, each in zip(tables, bases, strict=True)]


def _particles(fields: Fields, base: Particles | None, folder: Path) -> Particles:
    """The material's keys sit beside the particles' own. A new size keeps the active volume."""
    shape = fields.choice("shape", list(SHAPES), base.shape if base else "sphere")
    radius = base.radius if base and "radius" not in fields else _graded(fields, "radius", above=0)
    area = base.surface_area if base else None
    if "surface_area" in fields and "active_fraction" in fields:
        raise InputError(f"{fields.where} has both surface_area and active_fraction; keep one.")
    if "surface_area" in fields:
        area = _graded(fields, "surface_area", least=0)
    elif "active_fraction" in fields:
        active = _graded(fields, "active_fraction", least=0, most=1)
        area = _combined(lambda a, r: SHAPES[shape] * a / r, active, radius)
    elif base and area is not None and ("radius" in fields or "shape" in fields):
        ratio = SHAPES[shape] / SHAPES[base.shape]
        area = _combined(lambda b, old, new: ratio * b * old / new, area, base.radius, radius)

    laws = _potentials_in_files(fields, ["ocp"], folder)
    name = fields.text("name", base.name if base else "")
    listed = fields.choice("material", list(MATERIALS), None)
    start = load_material(listed) if listed else base and base.material
    if "hysteresis" in fields:
        laws["hysteresis"] = _hysteresis(fields, start.hysteresis if start else None, folder)
    fields.get("model", None)  # it is read below, once the material is known
    ageing = read_ageing(fields, base)
    capacitance = fields.number(
        "double_layer_capacitance", base.double_layer_capacitance if base else 0.0
    )
    material = _describe(Material, fields, start, **laws)
    model = read_model(fields, listed, base.model if base else None)
    with naming(fields.where):
        return Particles(
            material=material,
            radius=radius,
            surface_area=area,
            shape=shape,
            model=model,
            name=name,
            double_layer_capacitance=capacitance,
            **ageing,
        )


def _hysteresis(particles: Fields, base: Hysteresis | None, folder: Path) -> Hysteresis | None:
    """``hysteresis = false`` takes the base's away."""
    if particles.get("hysteresis") is False:
        return None
    fields = particles.table("hysteresis")
    return _describe(Hysteresis, fields, base, **_potentials_in_files(fields, BRANCHES, folder))


def _potentials_in_files(fields: Fields, keys: Sequence[str], folder: Path) -> dict[str, Any]:
    laws = {}
    for key in keys:
        if path := _file(fields, key, folder):
            x, y = read_ocp(path)
            with naming(path):
                laws[key] = Table(x.tolist(), y.tolist())
    return laws


def _graded(fields: Fields, key: str, **limits: Any) -> Graded:
    """A number, a tensor, a formula, a table {x, y}, a list of equal layers, or {layers, ...}."""
    value = fields.get(key)
    thicknesses = None
    if isinstance(value, Mapping) and "layers" in value:
        table = fields.table(key)
        value, thicknesses = table.get("layers"), table.numbers("thicknesses", default=None)
        table.finish()
        if not isinstance(value, list):
            raise InputError(f"{table.name('layers')} must be a list of values.")
        layered = True
    elif isinstance(value, Mapping):
        value, layered = read_law(fields, key), False
    else:
        layered = isinstance(value, list) and not any(isinstance(row, list) for row in value)
    with naming(fields.name(key)):
        if len(value if layered else getattr(value, "x", ())) > MAX_LAYERS:
            raise InputError(f"there are more than the limit of {MAX_LAYERS} layers or points.")
        if isinstance(value, Table) and not 0 <= value.x[0] < value.x[-1] <= 1:
            raise InputError("x is the position across the region, from 0 to 1.")
        value = Layers(value, thicknesses) if layered else value
    return as_graded(fields.name(key), value, tensor=key in ("transport", "conductivity"), **limits)


def _combined(formula: Callable[..., Any], *values: Graded) -> Graded:
    """A formula of graded values, which is still a number or Layers if they all are."""

    def at(position: Any) -> Any:
        return formula(*(sample(value, position) for value in values))

    if any(callable(value) and not isinstance(value, Layers) for value in values):
        return at
    edges = np.array([0, *corners(*values), 1])
    layers = at((edges[:-1] + edges[1:]) / 2).tolist()
    return layers[0] if len(layers) == 1 else Layers(layers, np.diff(edges).tolist())


def _file(fields: Fields, key: str, folder: Path) -> Path | None:
    """The path in ``key = { file = "..." }``, if the key has that form."""
    if not isinstance(value := fields.get(key, None), Mapping) or "file" not in value:
        return None
    table = fields.table(key)
    path = folder / table.text("file")
    table.finish()
    return path
