"""A cell's values as tables, under the names that change them."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

from fem_battery.parameters.expression import Expression
from fem_battery.parameters.laws import Table, ThermalLaw
from fem_battery.support.markup import Html, for_notebook, table

_LAYERS = "negative", "separator", "positive"
_UNITS = {
    "m": "thickness radius length width sei_thickness",
    "m²": "area thermal.surface_area",
    "m³": "volume",
    "1/m": "surface_area",
    "A h": "capacity",
    "V": "min_voltage max_voltage ocp plateau potential lithiation delithiation",
    "V/K": "entropic_coefficient",
    "Ω m²": "resistance",
    "K": "temperature ambient_temperature reference_temperature",
    "mol/m³": "concentration max_concentration solvent_concentration",
    "m²/s": "diffusivity solvent_diffusivity",
    "m³/mol": "molar_volume partial_molar_volume",
    "m/s": "sei.rate_constant plating.rate_constant",
    "1/s": "decay_rate loss_rate",
    "1/m²": "cracks.density",
    "m/h": "cracks.rate_constant",
    "Pa": "youngs_modulus critical_stress",
    "Ω m": "resistivity",
    "S/m": "conductivity",
    "mol/(m² s)": "rate_constant",
    "A/m²": "exchange_current_density",
    "F/m²": "double_layer_capacitance",
    "J/mol": "diffusivity_activation_energy conductivity_activation_energy rate_activation_energy "
    "activation_energy",
    "kg/m³": "density",
    "J/(kg K)": "specific_heat",
    "W/(m K)": "thermal.conductivity",
    "W/(m² K)": "heat_transfer_coefficient",
}
_UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names.split()}


def cell_in_html(cell: Any) -> str:
    """The whole cell's values, and then its three layers side by side."""
    whole = [row for row in _values(cell) if row[0].partition(".")[0] not in (*_LAYERS, "name")]
    layers = [dict(_values(getattr(cell, name))) for name in _LAYERS]
    keys = dict.fromkeys(key for layer in reversed(layers) for key in layer)
    parts: list[Html] = [
        table((), whole),
        table(("", *_LAYERS), [(key, *(each.get(key, "") for each in layers)) for key in keys]),
    ]
    return for_notebook(cell.name or "Cell", parts)


def _values(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if dataclasses.is_dataclass(value) and not callable(value):
        for each in dataclasses.fields(value):
            if each.repr:
                yield from _values(getattr(value, each.name), f"{key}.{each.name}".lstrip("."))
    elif isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
        for i, item in enumerate(value):
            yield from _values(item, f"{key}[{i}]")
    elif value is None and key == "transport":
        yield key, "porosity^1.5"
    elif text := "" if value is None else _in_brief(value):
        unit = _UNIT_OF.get(".".join(key.split(".")[-2:])) or _UNIT_OF.get(key.rpartition(".")[2])
        yield f"{key} [{unit}]" if unit else key, text if len(text) < 200 else text[:197] + "..."


def _in_brief(value: Any) -> str:
    if isinstance(value, ThermalLaw):
        return _in_brief(value.law)
    if isinstance(value, Table):
        return f"a table of {len(value.x)} points, from x = {value.x[0]:g} to {value.x[-1]:g}"
    if isinstance(value, Expression):
        return value.text
    if isinstance(value, numbers.Real):
        return f"{value:.6g}"
    return f"the function {value.__name__}" if hasattr(value, "__name__") else str(value)
