"""Factors on the numbers and laws of a run, each named by its dotted key as in a sweep.

A key moves what a sweep over it moves. All that the case states stays fixed, and so do the SOC,
the stoichiometry limits and the nominal capacity. What the case leaves to a rule follows the rule:
Bruggeman's B, and an area that fills the solid, follow the porosity. A radius keeps the active
volume fraction, so the area goes as 1/R; an area or an active fraction keeps the radius.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fem_battery.options.runs import REGIONS, RESOLVED, SPATIAL
from fem_battery.parameters.ageing import SEI, SEI_LAW_KEYS, SEI_LAWS
from fem_battery.parameters.cell import Cell, Particles, Separator
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.grading import Layers, derived, quadrature, sample
from fem_battery.parameters.laws import Table, ThermalLaw
from fem_battery.parameters.material import Material
from fem_battery.parameters.scaling import AXES, scale_graded, scale_law, scaled_splines
from fem_battery.protocol.steps import Step
from fem_battery.studies.key_names import RUN_OPTIONS, KeyNames, Slot
from fem_battery.support.errors import InputError
from fem_battery.text.reading import as_list, check_kind, check_number, naming

MAX_KEYS = 200

type Path = tuple[str | int, ...]

_OF_A_CELL = Cell, Separator, Particles, Material, Electrolyte
# Tabulating a law takes longer than a short run. Each of these is kept unless its sources change.
_TABULATED = {
    Material: {
        "ocp_spline": {"ocp"},
        "entropic_spline": {"entropic_coefficient"},
        "kirchhoff_spline": {"diffusivity", "reference_temperature"}
        | {"min_stoichiometry", "max_stoichiometry"},
    },
    Electrolyte: {
        name: {"concentration", "reference_temperature", "diffusivity", "conductivity"}
        | {"transference_number", "thermodynamic_factor"}
        for name in ("splines", "family", "_validity")
    },
}


class Keys:
    """Some keys, ``names``, of a ``cell`` that is run with ``simulate``'s ``options``."""

    def __init__(self, cell: Cell, options: Mapping[str, Any], names: str | Iterable[str]) -> None:
        wanted = "a dotted name, such as 'cell.positive.particles.diffusivity'"
        self.names = tuple(check_kind("a key", each, str, wanted) for each in as_list(names))
        if len(self.names) > MAX_KEYS:
            raise InputError(f"there are more than the limit of {MAX_KEYS} keys.")
        self.cell, self.options, self._root = cell, options, {**options, "cell": cell}
        known = KeyNames(cell, options.get("model"))
        self.slots: dict[str, list[Slot]] = {}
        for name in self.names:
            if name in self.slots:
                raise InputError(f"the key {name} is given twice.")
            self.slots[name] = known.slots(name)
        apart = options.get("temperature") is None and cell.ambient != cell.temperature
        if apart and "temperature" in self.slots:  # the option would make the two equal
            both = "temperature", "ambient_temperature"
            self.slots["temperature"] = [Slot(("cell", each)) for each in both]

    def value(self, name: str) -> float | None:
        """None for a law, a tensor or a graded value, and if a blend's kinds differ in it."""
        found = set()
        for slot in self.slots[name]:
            value = self._present(slot.path)
            if "active_fraction" in name.split("."):
                electrode, kind = (_follow(self._root, slot.path[:end]) for end in (2, 4))
                fractions = electrode.active_fraction_at(kind, quadrature()[0])
                value = None if np.ptp(fractions) else fractions[0]
            elif isinstance(slot.part, int):
                value = value.values[slot.part]
            elif slot.part and not callable(value):
                value = _entry(value, slot.part)[0]
            found.add(float(value) if isinstance(value, int | float) else None)
        return found.pop() if len(found) == 1 else None

    def idle(self, steps: Sequence[Step] = ()) -> dict[str, str]:
        """The keys that can be seen to have no effect on these ``steps``, each with the reason."""
        found = {}
        for name, slots in self.slots.items():
            reasons = [self._why_idle(slot, steps) for slot in slots]
            if all(reasons):
                found[name] = reasons[0]
        return found

    def check(self, steps: Sequence[Step] = ()) -> None:
        for name, reason in self.idle(steps).items():
            raise InputError(f"{name} has no effect: {reason}.")

    def scaled(
        self, factors: Mapping[str, float], *, checked: bool = True
    ) -> tuple[Cell, Mapping[str, Any]]:
        """The cell and the options, with each of these keys multiplied by its factor.

        Whatever does not change is the same object as before. Factors on one value multiply.
        A factor just under 1 keeps a value in its range, so it need not be ``checked``.
        """
        values: dict[Path, Any] = {}
        moved = {name: factor for name, factor in factors.items() if factor != 1}
        for name, factor in moved.items():
            factor = float(check_number(f"the factor on {name}", factor, above=0))
            for path, part, graded in self.slots[name]:
                if (value := values[path] if path in values else self._present(path)) is not None:
                    scale = partial(scale_graded, part=part) if graded else scale_law
                    values[path] = scale(value, factor)
        for name, factor in moved.items():
            for slot in self.slots[name]:
                if slot.path[0] == "cell" and slot.path[-1] == "radius":
                    self._keep_active_volume(slot, float(factor), values)
        if not values:
            return self.cell, self.options
        with naming(", ".join(f"{name} × {factor:.6g}" for name, factor in moved.items())):
            options = _rebuilt(self._root, values, checked)
            cell = options.pop("cell")
            if starts := {path[0]: v for path, v in values.items() if path[0] in RUN_OPTIONS}:
                dataclasses.replace(cell, **starts)  # which checks them
        return cell, self.options if all(path[0] == "cell" for path in values) else options

    def stated(self) -> "Keys":
        """The same keys, with a value in place of any rule that gives one of them.

        A key that is fitted beside the porosity then no longer follows it, as in a sweep of both.
        """
        paths = {slot.path for slots in self.slots.values() for slot in slots}
        values = {
            path: self._present(path)
            for path in paths
            if path[0] == "cell" and _follow(self._root, path) is None
        }
        cell = _rebuilt(self._root, values)["cell"]
        return self if cell is self.cell else Keys(cell, self.options, self.names)

    def _keep_active_volume(self, radius: Slot, factor: float, values: dict[Path, Any]) -> None:
        path = *radius.path[:-1], "surface_area"
        if (area := values.get(path, _follow(self._root, path))) is None:
            return  # the particles fill the solid, whatever their size
        if radius.part is None:
            values[path] = scale_graded(area, 1 / factor)
            return
        layers = _follow(self._root, radius.path)
        ones = Layers([1.0] * len(layers.values), layers.thicknesses)
        ratio = scale_graded(ones, 1 / factor, radius.part)
        values[path] = derived(partial(_product, area, ratio), area, ratio)

    def _present(self, path: Path) -> Any:
        """The value at ``path``, or what the run takes in its absence. None if there is neither."""
        owner, name = _follow(self._root, path[:-1]), path[-1]
        if len(path) == 1:
            given = self.options.get(str(name))
            if isinstance(given, str):
                raise InputError(f"{name} is {given!r}, and must be a number to serve as a key.")
            return getattr(self.cell, str(name)) if given is None else given
        if (value := _follow(owner, (name,))) is not None:
            return value
        if isinstance(owner, Separator) and name == "transport":
            return derived(owner.transport_at, owner.porosity)
        if name == "surface_area" and "particles" in path:
            electrode = _follow(self._root, path[:2])
            area = partial(electrode.surface_area_at, owner)
            return derived(area, electrode.porosity, owner.radius)
        if isinstance(owner, SEI) and name in SEI_LAW_KEYS:
            return owner.of_law(str(name)) if name in SEI_LAWS[owner.law] else None
        if name == "ambient_temperature":
            return owner.ambient
        if name == "conductivity" and str(path[-2]).endswith("_collector"):
            from fem_battery.models.porous.meshed_domain import FOILS

            return FOILS[str(path[-2])]
        return None

    def _why_idle(self, slot: Slot, steps: Sequence[Step]) -> str:
        """Empty, unless the value cannot matter."""
        path, options, value = slot.path, self.options, self._present(slot.path)
        name, owner = str(path[-1]), _follow(self._root, path[:-1])
        model = getattr(options.get("model"), "name", options.get("model"))
        thermal = options.get("thermal") or "isothermal"
        if value is None:
            return "it is not given, so a factor on it changes nothing. Give it a value"
        if _is_zero(value, slot):
            return "it is zero, so a factor on it changes nothing. Give it a value to start from"
        if options.get("starting_solution") is not None and name == "soc":
            return "the run starts from starting_solution"
        option = name.removeprefix("ambient_")
        if owner is self.cell and option in RUN_OPTIONS and options.get(option) is not None:
            return f"the run's {option} replaces it. Use the key {option}"
        if path[0] == "cell" and self._is_set_by_geometry(path):
            return f"the geometry of the {path[1]} replaces it"
        if isinstance(slot.part, str) and slot.part != "xx" and model not in SPATIAL + RESOLVED:
            return "in P2D only the xx entry counts"
        potential = path[-2:] in (("material", "ocp"), ("material", "entropic_coefficient"))
        if potential and hasattr(_follow(self._root, path[:-2]).model, "plateau"):
            return "Cahn-Hilliard particles have a potential of their own"
        if thermal != "field" and (
            path[1:2] == ("heat",) or path[1:] == ("thermal", "conductivity")
        ):
            return "thermal is not 'field'"
        if thermal != "isothermal":
            return ""
        if path[1:2] == ("thermal",) or name == "ambient_temperature":
            return "the run is isothermal"
        if name.endswith("activation_energy") or name == "entropic_coefficient":
            reference = getattr(owner, "reference_temperature", 298.15)
            start = options.get("temperature") or self.cell.temperature
            if all(each == reference for each in (start, *(s.ambient or start for s in steps))):
                return f"the run stays at the reference temperature, {reference:g} K"
        return ""

    def _is_set_by_geometry(self, path: Path) -> bool:
        if path[1] not in REGIONS or (geometry := self.options.get(str(path[1]))) is None:
            return False
        model, name = self.options.get("model"), path[-1]
        if path[2] == "particles":  # a blend's areas still give each material its share
            alone = len(_follow(self._root, path[:3])) == 1
            return len(path) == 5 and (name == "radius" or (name == "surface_area" and alone))
        if path[2:] == ("thickness",) and getattr(model, "name", model) in RESOLVED:
            from fem_battery.models.resolved.specimens import is_voxels  # it is slow to load

            return any(map(is_voxels, as_list(geometry)))
        if path[2:] == ("conductivity",):
            return getattr(model, "conduction", None) == "resolved"
        return path[2:] in (("porosity",), ("transport",))


def _follow(node: Any, path: Path) -> Any:
    for step in path:
        node = getattr(node, str(step)) if dataclasses.is_dataclass(node) else node[step]
    return node


def _rebuilt(node: Any, values: Mapping[Path, Any], checked: bool = True) -> Any:
    """``node`` with these values at these paths. Each description on the way checks itself once."""
    changes: dict[Any, Any] = {}
    for step in dict.fromkeys(path[0] for path in values):
        inner = {path[1:]: value for path, value in values.items() if path[0] == step}
        changes[step] = (
            inner[()] if () in inner else _rebuilt(_follow(node, (step,)), inner, checked)
        )
    if isinstance(node, Mapping):
        return {**node, **changes}
    if isinstance(node, tuple):
        return tuple(changes.get(index, each) for index, each in enumerate(node))
    plain = isinstance(node, Cell | Material | Electrolyte) or all(len(path) > 1 for path in values)
    if checked or not plain or not isinstance(node, _OF_A_CELL):
        changed = dataclasses.replace(node, **changes)
    else:
        changed = object.__new__(type(node))
        vars(changed).update({f.name: getattr(node, f.name) for f in dataclasses.fields(node)})
        vars(changed).update(changes)
    for name, sources in _TABULATED.get(type(node), {}).items():
        if sources.isdisjoint(changes) and (name in vars(node) or not _has_temperature(node)):
            vars(changed)[name] = getattr(node, name)
    if isinstance(node, Material | Electrolyte) and not _has_temperature(node):
        vars(changed).update(scaled_splines(node, changed, changes))
    return changed


def _has_temperature(description: Any) -> bool:
    """Its laws are then tabulated only when a run asks, since they need a temperature."""
    return any(isinstance(each, ThermalLaw) for each in vars(description).values())


def _product(first: Any, second: Any, position: Any) -> Any:
    return sample(first, position) * sample(second, position)


def _entry(value: Any, entry: str) -> Any:
    """One entry of a graded tensor, at points across the region."""
    values, (i, j) = sample(value, quadrature(value)[0]), map(AXES.index, entry)
    return values[:, i, j] if values.ndim == 3 else values * (i == j)


def _is_zero(value: Any, slot: Slot) -> bool:
    if isinstance(slot.part, int):
        value = value.values[slot.part]
    elif slot.part:
        return not _entry(value, slot.part).any()
    if isinstance(value, Table):
        value = value.y
    return not callable(value) and not np.any(value)
