"""Write a cell and a run's options as a case file that needs no base."""

import dataclasses
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.options.runs import OPTIONS, REGIONS
from fem_battery.parameters.cell import Cell, LithiumMetal, Particles
from fem_battery.parameters.expression import Expression
from fem_battery.parameters.grading import Layers, corners, sample
from fem_battery.parameters.laws import Table, ThermalLaw, at_temperature, sampled

_PARTICLE_MODELS = {"CahnHilliard": "cahn-hilliard", "ShrinkingCore": "shrinking-core"}
_GEOMETRIES = {"Pouch": "pouch", "Wound": "wound", "MeshFile": "mesh"}
_POINTS = 201  # of a function of position


class _Inline(dict):
    """A table that is written on its key's line."""


def write_case(path: Path, cell: Cell, options: Mapping[str, Any], steps: Sequence) -> list[str]:
    """``steps`` are phrases. It returns a note on each thing that a case cannot hold exactly."""
    tables = _CaseTables(cell)
    document = {"format_version": 1, "steps": list(steps) or None, **tables.options(options)}
    document["cell"] = tables.described(cell, "cell")
    path.write_text("\n".join(_lines(document, "")) + "\n", encoding="utf-8", errors="replace")
    return [f"Case file: {note}" for note in tables.notes]


class _CaseTables:
    def __init__(self, cell: Cell) -> None:
        self._cell, self.notes = cell, list[str]()

    def options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        table = {name: options.get(name) for name in OPTIONS}
        if not isinstance(model := table["model"], str | None):
            table |= {"model": model.name, **self._model(model)}
        if resolution := options.get("resolution"):
            table["resolution"] = self.described(resolution, "resolution")
        for name in REGIONS:
            if isinstance(given := options.get(name), str | os.PathLike):
                given = [given]
            if isinstance(given, list) and all(isinstance(e, str | os.PathLike) for e in given):
                table[name] = [Path(each) for each in given]
            elif given is not None:
                self.notes.append(f"the geometry of the {name} is not a file, so it is left out.")
        return table

    def described(self, description: Any, where: str) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for field in dataclasses.fields(description):
            name, value = field.name, getattr(description, field.name)
            if name == "notes" or value is None or (name == "name" and not value):
                continue
            if name == "material":
                table |= self.described(value, where)
            elif name == "model" and isinstance(description, Particles):
                table[name] = self._particle_model(value, where)
            else:
                name = "lithium_metal" if isinstance(value, LithiumMetal) else name
                table[name] = self._value(value, f"{where}.{name}", str(field.type))
        if isinstance(description, Particles) and hasattr(description.model, "plateau"):
            table |= {"ocp": 0.0, "entropic_coefficient": 0.0}  # a case may give them no others
        return table

    def _model(self, model: Any) -> dict[str, Any]:
        if not dataclasses.is_dataclass(model):
            return {}
        if not hasattr(model, "zones"):
            table = self.described(model, "resolved")
            return {"image": table.pop("image", None) or None, "resolved": table}
        spatial: Any = model
        tables = {
            "zone": self._value(spatial.zones, "zone") or None,
            "heat": self._value(spatial.heat, "heat"),
            "solver": {"preset": spatial.solver, "petsc_options": dict(spatial.petsc_options)},
        }
        if name := _GEOMETRIES.get(type(spatial.geometry).__name__):
            tables[name] = self.described(spatial.geometry, name)
        elif spatial.geometry is not None:
            self.notes.append("the model's mesh is not a file, so it is left out.")
        return tables

    def _particle_model(self, model: Any, where: str) -> dict[str, Any] | None:
        if kind := _PARTICLE_MODELS.get(type(model).__name__):
            return {"kind": kind, **self.described(model, f"{where}.model")}
        self.notes.append(f"{where} have a {type(model).__name__}, and become radial particles.")
        return None

    def _value(self, value: Any, where: str, annotation: str = "") -> Any:
        if isinstance(value, Expression):
            return value.text
        if isinstance(value, ThermalLaw) and isinstance(value.law, str):
            return value.law
        if isinstance(value, Table):
            return _Inline(x=value.x, y=value.y)
        if isinstance(value, Layers):
            return _Inline(layers=value.values, thicknesses=value.thicknesses)
        if callable(value):
            return self._function(value, where, annotation)
        if dataclasses.is_dataclass(value):
            return self.described(value, where)
        if isinstance(value, Mapping):
            return {name: self._value(each, f"{where}.{name}") for name, each in value.items()}
        if isinstance(value, list | tuple):
            return [self._value(each, where) for each in value]
        return value

    def _function(self, function: Any, where: str, annotation: str) -> Any:
        if "Graded" in annotation:
            return self._graded(function, where)
        if "Law" not in annotation:
            self.notes.append(f"{where} is a function, so it is left out.")
            return None
        liquid, kelvin = self._cell.electrolyte, self._cell.temperature
        span = 1e-7, 1 - 1e-7
        if ".electrolyte." in where:
            span = 1e-3 * liquid.concentration, 5 * liquid.concentration
        word = where.rpartition(".")[2]
        volts = {"entropic_coefficient": 2e-7}.get(
            word, 2e-5 * word.endswith(("ocp", "lithiation"))
        )
        held = f", at {kelvin:g} K alone" if isinstance(function, ThermalLaw) else ""
        self.notes.append(f"{where} is a function, so it is written as a table{held}.")
        return self._value(sampled(where, at_temperature(function, kelvin), span, volts), where)

    def _graded(self, function: Any, where: str) -> Any:
        """Layers, if it is constant between its corners or is a tensor; or else a table."""
        edges = np.array([0, *corners(function), 1])
        inside = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0.01, 0.99, 9)
        values = sample(function, inside.ravel())
        values = values.reshape(*inside.shape, *values.shape[1:])
        if not np.ptp(values, axis=1).any():
            return _Inline(layers=values[:, 0].tolist(), thicknesses=np.diff(edges).tolist())
        self.notes.append(f"{where} is a function, so it is written at {_POINTS} points.")
        x = np.linspace(0, 1, _POINTS)
        if values.ndim > 2:
            return _Inline(layers=sample(function, (np.arange(_POINTS) + 0.5) / _POINTS).tolist())
        return _Inline(x=x.tolist(), y=sample(function, x).tolist())


def _lines(table: Mapping[str, Any], prefix: str) -> Iterator[str]:
    """TOML, with a table's own values before the tables in it."""
    inner = {}
    for name, value in table.items():
        entries = value if isinstance(value, list) else [value]
        if entries and all(type(each) is dict for each in entries):
            inner[name] = entries
        elif value is not None:
            yield f"{_key(name)} = {_text(value)}"
    for name, entries in inner.items():
        title = prefix + _key(name)
        listed = isinstance(table[name], list) and (name != "particles" or len(entries) > 1)
        for each in entries:
            yield f"\n[[{title}]]" if listed else f"\n[{title}]"
            yield from _lines(each, f"{title}.")


def _key(name: Any) -> str:
    return str(name) if re.fullmatch(r"[\w-]+", str(name), re.ASCII) else _text(str(name))


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        pairs = (f"{_key(k)} = {_text(each)}" for k, each in value.items() if each is not None)
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, os.PathLike):
        value = os.path.abspath(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
