"""Whether a case is the one that a checkpoint or a sweep was stored with."""

import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.support.errors import InputError

# What comes from a geometry is solved again on resuming, and differs a little between rank counts.
_HOMOGENISED, _ITS_TOLERANCE = "geometry", 1e-4
# Sums of a model's functions over its mesh. A user's own solve may have given those functions.
ON_MESH, _MESH_TOLERANCE = "on_mesh", 1e-9
# A Python function is known by its values here, which span positions, stoichiometries and mol/m³.
_PROBES = np.array([0.013, 0.11, 0.29, 0.47, 0.61, 0.83, 0.97, 310.0, 1100.0, 1900.0])
_PLACES = np.outer(_PROBES[:7], [1.5e-4, 0.05, 0.1])  # m, for a function of a point in a pouch


class Unseen(str):
    """The name of a function whose values could not be had, so that a change would not show."""


def refuse_change(folder: Path, change: str | None) -> None:
    if change:
        raise InputError(
            f"cannot resume from {folder}, because the case has changed: {change}. "
            "Undo the change, or start afresh."
        )


def flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Every number and word in a description, by its dotted name."""
    if dataclasses.is_dataclass(value):
        deciding = [each.name for each in dataclasses.fields(value) if each.init and each.compare]
        # A DOLFINx mesh is known by a few figures, which are the same on any number of ranks.
        deciding += ["fingerprint"] if "fingerprint" in getattr(value, "__dict__", ()) else []
        value = {each: getattr(value, each) for each in deciding}
    elif callable(value):
        value = _probed(value, in_space=".zones." in name or ".heat." in name)
    if isinstance(value, Path | str) and name.startswith("model") and Path(value).is_file():
        with open(value, "rb") as file:
            value = hashlib.file_digest(file, "sha256").hexdigest()
    if isinstance(value, np.ndarray | np.generic):
        big = value.size > 100
        value = hashlib.sha256(value.tobytes()).hexdigest() if big else value.tolist()
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from flattened(each, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list | tuple):
        for i, each in enumerate(value, 1):
            yield from flattened(each, f"{name}.{i}")
    elif isinstance(value, int | float):
        yield name, float(value) if math.isfinite(value) else str(value)
    elif value is not None:
        yield name, value if isinstance(value, Unseen) else str(value)


def _probed(function: Any, *, in_space: bool) -> Any:
    """A function's values at fixed points; or its name, if it takes none of them."""
    points = [_PLACES, _PLACES[:, :2]] if in_space else [_PROBES, _PROBES[_PROBES < 1]]
    for each in points:
        # It is the user's function, and may refuse these points in any way.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            return np.asarray(function(each), dtype=float)
    return Unseen(getattr(function, "__qualname__", type(function).__name__))


def difference(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """A name that only ``now`` has is no change if it is false, as a later release's default is."""
    for name in {**saved, **now}:
        old, new = saved.get(name), now.get(name)
        if name.endswith(".name") and not name.startswith("model"):
            continue
        if name.endswith("thermal.conductivity") and name not in saved:
            continue  # earlier releases did not read it
        if name.startswith(ON_MESH) and not any(each.startswith(ON_MESH) for each in saved):
            continue  # earlier releases had none
        if isinstance(old, float) and isinstance(new, float):
            loose = name.startswith(_HOMOGENISED)
            tolerance = _ITS_TOLERANCE if loose else 1e-12
            tolerance = _MESH_TOLERANCE if name.startswith(ON_MESH) else tolerance
            floor = _ITS_TOLERANCE if loose and ".transport" in name else 0.0
            if math.isclose(old, new, rel_tol=tolerance, abs_tol=floor):
                continue
        if old != new and (old or new):
            if name.startswith(ON_MESH):
                return f"model.{'.'.join(name.split('.')[1:-1])} is not the same on the mesh"
            if isinstance(now.get(whole := name.rpartition(".")[0]), str) and new is None:
                return f"{whole} has more values"  # so many that only their digest is kept
            return f"{name} was {old!r}, and is now {new!r}"
    return None
