"""Every dotted name of a run's numbers and laws, and where in its descriptions each one is.

The names are those of a case file, and are found from the descriptions' own fields.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

from fem_battery.parameters.cell import Cell, Electrode, LithiumMetal, Particles
from fem_battery.parameters.grading import Layers, sample
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.parameters.scaling import AXES
from fem_battery.support.errors import InputError, suggest

RUN_OPTIONS = "soc", "temperature", "min_voltage", "max_voltage"
# They describe a mesh, and not the cell.
_NUMERICAL = {"spacing", "mesh_resolution", "petsc_options", "image"}
_TENSORS = "transport", "conductivity"


class Slot(NamedTuple):
    """``path`` leads from ``{"cell": cell, **options}`` to a value, by field, index or name.

    ``part`` is the index of one of its layers, or an entry such as "xy". A ``graded`` value is a
    function of position, and not a law.
    """

    path: tuple[str | int, ...]
    part: str | int | None = None
    graded: bool = False


class KeyNames:
    """The keys of a ``cell``, and of the description of its ``model``."""

    def __init__(self, cell: Cell, model: Any) -> None:
        self._slots: dict[str, list[Slot]] = defaultdict(list)
        self._refusals: dict[str, str] = {}
        for name in RUN_OPTIONS:
            self._slots[name].append(Slot((name,)))
        self._describe(cell, ["cell"], ("cell",))
        for table in ("pouch", "wound", "zone", "heat", "resolved"):
            self._refusals[table] = f"has no effect: the run has no {table}"
        if hasattr(model, "zones"):
            if (table := type(model.geometry).__name__.lower()) in ("pouch", "wound"):
                self._describe(model.geometry, [table], ("model", "geometry"))
            self._visit(model.zones, ["zone"], ("model", "zones"))
            self._visit(model.heat, ["heat"], ("model", "heat"))
        elif dataclasses.is_dataclass(model):
            self._describe(model, ["resolved"], ("model",))

    def slots(self, key: str) -> list[Slot]:
        """One for each value that ``key`` moves. There are several only in a blend."""
        if key in self._slots:
            return self._slots[key]
        words = key.split(".")
        for count in range(len(words), -1, -1):
            start = "".join(f"{word}." for word in words[:count])
            below = [name[len(start) :] for name in self._slots if name.startswith(start)]
            if known := list(dict.fromkeys(name.split(".")[0] for name in below)):
                break
            if (refusal := self._refusals.get(start[:-1])) is not None:
                raise InputError(f"{key} {refusal}.")
        if count == len(words):
            raise InputError(f"{key} is a table. Add one of its keys: {', '.join(known)}.")
        if ends := [name for name in below if name.endswith(f".{'.'.join(words[count:])}")]:
            hint = f"Did you mean {start + min(ends, key=len)!r}?"
        else:
            hint = suggest(words[count], known)
        place = f"{start[:-1]} has no {words[count]!r}. " if start else ""
        raise InputError(f"{key!r} is not a key. {place}{hint}")

    def _describe(self, description: Any, names: Sequence[str], path: tuple) -> None:
        for field in dataclasses.fields(description):
            value, inner = getattr(description, field.name), (*path, field.name)
            word = "lithium_metal" if isinstance(value, LithiumMetal) else field.name
            keys, annotation = [f"{name}.{word}" for name in names], str(field.type)
            if isinstance(value, LithiumMetal):
                self._refusals["cell.negative"] = "has no effect: a half cell has lithium_metal"
            if word == "material":
                self._describe(value, names, inner)
            elif word == "particles" and isinstance(description, Electrode):
                self._blend(value, keys[0], inner)
            elif word in _NUMERICAL or isinstance(value, ReducedSolid):
                self._refuse(keys, "is not a physical parameter")
            elif "Graded" in annotation:
                self._graded(value, keys, inner)
            elif "Law" in annotation or annotation in ("<class 'float'>", "float | None"):
                self._add(keys, Slot(inner))
            else:
                self._visit(value, keys, inner)

    def _visit(self, value: Any, keys: Sequence[str], path: tuple) -> None:
        """A value of which the annotation does not say that it is a number."""
        word = keys[0].rpartition(".")[2]
        if dataclasses.is_dataclass(value):
            self._describe(value, keys, path)
        elif isinstance(value, Mapping):
            for name, each in value.items():
                self._visit(each, [f"{key}.{name}" for key in keys], (*path, name))
        elif isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
            for index, each in enumerate(value):
                numbered = [f"{key}.{index + 1}" for key in keys]
                self._describe(each, numbered + list(keys) * (len(value) == 1), (*path, index))
        elif isinstance(value, float) or _is_tensor(value):
            self._graded(value, keys, path)
        elif value is None or value == ():
            self._refuse(keys, f"has no effect: no {word} is given")
        else:
            self._refuse(keys, "is not a number that can change smoothly")

    def _blend(self, kinds: Sequence[Particles], key: str, path: tuple) -> None:
        for index, each in enumerate(kinds):
            labels = {str(index + 1), each.name, each.material.name} - {""}
            keys = [key, *(f"{key}.{label}" for label in sorted(labels))]
            self._describe(each, keys, (*path, index))
            fraction = [f"{name}.active_fraction" for name in keys]
            self._graded(each.surface_area, fraction, (*path, index, "surface_area"))

    def _graded(self, value: Any, keys: Sequence[str], path: tuple) -> None:
        self._add(keys, Slot(path, graded=True))
        for index in range(len(value.values)) if isinstance(value, Layers) else ():
            self._add([f"{key}.{index + 1}" for key in keys], Slot(path, index, True))
        if any(word in path for word in _TENSORS):
            shape = () if value is None else sample(value, [0.5]).shape[1:]
            for i, j in combinations_with_replacement(AXES[: shape[0]] if shape else AXES, 2):
                entries = [f"{key}.{entry}" for key in keys for entry in {i + j, j + i}]
                self._add(entries, Slot(path, i + j, True))

    def _add(self, keys: Sequence[str], slot: Slot) -> None:
        for key in keys:
            self._slots[key].append(slot)

    def _refuse(self, keys: Sequence[str], reason: str) -> None:
        self._refusals |= dict.fromkeys(keys, reason)


def _is_tensor(value: Any) -> bool:
    return isinstance(value, tuple) and bool(value) and isinstance(value[0], tuple)
