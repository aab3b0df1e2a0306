"""Properties that vary in space, in 2D and 3D."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fem_battery.support.parallel import collectively

import numpy as np
import ufl
from numpy.typing import NDArray

from fem_battery.geometry.layers.pouch import REGIONS
from fem_battery.numerics.forms import evaluate
from fem_battery.numerics.spaces import MixedSpace
from fem_battery.parameters.grading import as_graded
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_choice, check_number

_LIMITS: dict[str, dict[str, Any]] = {
    "porosity": {"least": 1e-6, "most": 1},
    "transport": {"least": 1e-9, "most": 1 + 1e-9},
    "conductivity": {"least": 1e-6, "most": 1e12},
}


@dataclass(frozen=True, kw_only=True)
class Zone:
    """Other properties for the elements of a ``region`` whose centres lie in a box.

    ``x``, ``y`` and ``z`` are the box's ends in metres, and by default it has none. ``porosity``,
    ``transport`` (B) and ``conductivity`` replace the region's; the particles stay as they are.
    Each is a number, a tensor, or a function that takes points ``[n, axis]`` and gives n of either.
    On a ``TaggedMesh`` it may be a DOLFINx ``Function`` or a UFL expression too.
    """

    region: str
    x: Sequence[float] | None = None
    y: Sequence[float] | None = None
    z: Sequence[float] | None = None
    porosity: Any = None
    transport: Any = None
    conductivity: Any = None

    def __post_init__(self) -> None:
        region = vars(self)["region"] = check_choice("region", self.region, REGIONS)
        for axis, ends in zip("xyz", self.box, strict=True):
            if ends is not None:
                if not isinstance(ends, list | tuple) or len(ends) != 2:
                    raise InputError(f"{axis} is {ends!r:.60}; expected its first and last value.")
                first = check_number(axis, ends[0])
                vars(self)[axis] = first, check_number(f"the last {axis}", ends[1], above=first)
        if not self.properties:
            raise InputError(f"a zone needs one of {', '.join(_LIMITS)}.")
        for name in self.properties:
            solid = name == "conductivity"
            if region in ("separator", "electrolyte") if solid else "collector" in region:
                raise InputError(f"the {region} has no {name}.")
            if isinstance(value := getattr(self, name), str):
                raise InputError(f"{name} is {value!r}; expected a number or a tensor.")
            if not callable(value):
                vars(self)[name] = as_graded(
                    name, value, tensor=name != "porosity", **_LIMITS[name]
                )

    @property
    def box(self) -> tuple[Sequence[float] | None, ...]:
        return self.x, self.y, self.z

    @property
    def properties(self) -> list[str]:
        return [name for name in _LIMITS if getattr(self, name) is not None]

    def holds(self, centres: Array) -> NDArray[np.bool_]:
        if self.z is not None and centres.shape[1] < 3:
            raise InputError("a zone with z needs the p4d model.")
        inside = np.ones(len(centres), dtype=bool)
        for values, ends in zip(centres.T, self.box, strict=False):
            if ends is not None:
                inside &= (ends[0] <= values) & (values <= ends[1])
        return inside

    def values(self, name: str, space: MixedSpace, cells: NDArray[np.bool_]) -> Array:
        label, value = f"a zone of the {self.region}: {name}", getattr(self, name)
        return at_nodes(label, value, space, cells, name != "porosity", _LIMITS[name])


def at_nodes(
    label: str, value: Any, space: MixedSpace, cells: NDArray[np.bool_], tensor: bool, limits: dict
) -> Array:
    """A property at each node of these cells, as numbers or as tensors. Collective."""
    mesh, points = space.function_space.mesh, space.points[cells].reshape(-1, space.points.shape[2])
    if isinstance(value, ufl.core.expr.Expr):
        value = evaluate(label, value, mesh, space.reference.nodes, np.flatnonzero(cells))
    with collectively(mesh.comm):
        values = _checked(label, value, points, tensor, limits) if points.size else np.zeros(0)
    return values


def _checked(label: str, value: Any, points: Array, tensor: bool, limits: dict) -> Array:
    values = np.asarray(value(points) if callable(value) else value, dtype=float)
    each = values.shape[-2:] if values.ndim > 1 else ()
    shapes = [(), (2, 2), (3, 3)] if tensor else [()]
    if each not in shapes or values.shape not in (each, (len(points), *each)):
        raise InputError(f"{label} has the shape {values.shape}, for {len(points)} points.")
    if not np.isfinite(values).all():
        raise InputError(f"{label} is not a finite number everywhere.")
    along_x = values[..., 0, 0] if each else values
    for extreme in (along_x.min(), along_x.max()):
        check_number(label, extreme, **limits)
    return np.broadcast_to(values, (len(points), *each))
