"""The description of a temperature field: what conducts and stores heat, and where it leaves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from fem_battery.geometry.layers.pouch import EDGES, REGIONS, several
from fem_battery.options.runs import check_kelvin
from fem_battery.parameters.grading import as_graded
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_choice, check_number, check_whole

SURFACES = (
    *("all", "faces", "front", "back", "inner", "outer", "edges", *EDGES),
    *("tabs", "negative_tab", "positive_tab"),
)
LIMITS: dict[str, dict[str, Any]] = {
    "conductivity": {"least": 1e-4, "most": 1e6},
    "heat_capacity": {"least": 1e2, "most": 1e12},
}
UNITS = {"conductivity": "W/(m K)", "heat_capacity": "J/(m³ K)"}
_UFL = ufl.Form, ufl.core.expr.Expr


@dataclass(frozen=True, kw_only=True)
class Cooling:
    """Heat leaves part of the outer surface, for surroundings at ``temperature`` (K).

    That is by default the ambient temperature. ``coefficient`` is in W/(m² K); without one, the
    surface is held at the temperature. ``on`` is "all", "faces", "front", "back", "edges", "top",
    "bottom", "left", "right", "tabs", "negative_tab" or "positive_tab"; a roll's "inner" or
    "outer"; a value of a ``TaggedMesh``'s facet tags; or a function that takes the facets'
    centres, ``[n, axis]``, and says which are meant.
    """

    on: str | int | Callable = "all"
    coefficient: float | None = None
    temperature: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.on, str):
            vars(self)["on"] = check_choice("on", self.on, SURFACES)
        elif not callable(self.on):
            vars(self)["on"] = check_whole("on (a surface's name, or a facet tag)", self.on)
        if self.coefficient is not None:
            check_number("coefficient", self.coefficient, least=0, most=1e12)
        if self.temperature is not None:
            check_kelvin("temperature", self.temperature)
        elif self.coefficient is None:
            raise InputError("cooling needs a coefficient, or a temperature to hold, or both.")


@dataclass(frozen=True, kw_only=True)
class Heat:
    """The temperature field of a ``P3D`` or ``P4D``, for ``thermal="field"``.

    ``conductivity`` is in W/(m K), and may be a tensor. ``heat_capacity`` is per volume, in
    J/(m³ K). Each is a value, a function of the points as in a ``Zone``, a DOLFINx ``Function`` or
    a UFL expression; or a table of those by region. Later ``cooling`` overrides earlier. Whatever
    is not given is the cell's, spread so that a good conductor follows the lumped model.

    ``source`` is a function of the temperature T, the test function v and the time t, which gives
    a UFL form for more heat that the mesh gains, in W. ``degree`` is that of T's elements.
    """

    conductivity: Any = None
    heat_capacity: Any = None
    cooling: Sequence[Cooling] | None = None
    source: Callable | None = None
    degree: int = 2

    def __post_init__(self) -> None:
        for name in LIMITS:
            given = getattr(self, name)
            if isinstance(given, Mapping):
                regions = (check_choice(f"{name}: a region", each, REGIONS) for each in given)
                vars(self)[name] = {
                    region: _checked(name, f"{name} of the {region}", value)
                    for region, value in zip(regions, given.values(), strict=True)
                }
            elif given is not None:
                vars(self)[name] = _checked(name, name, given)
        if self.cooling is not None:
            vars(self)["cooling"] = several("cooling", self.cooling, Cooling)
        if self.source is not None and (not callable(self.source) or isinstance(self.source, _UFL)):
            raise InputError(
                "source must be a Python function of T, v and t that gives a UFL form, such as "
                "lambda T, v, t: -10 * (T - 300) * v * ufl.ds."
            )
        check_whole("degree", self.degree, least=1, most=3)

    def given(self, name: str, region: str) -> Any:
        """A property of one region; None if it is left to the cell."""
        value = getattr(self, name)
        return value.get(region) if isinstance(value, Mapping) else value


def _checked(name: str, label: str, value: Any) -> Any:
    label = f"{label}, in {UNITS[name]},"
    if isinstance(value, str):
        raise InputError(f"{label} is {value!r:.60}; expected a number.")
    if callable(value):
        return value
    return as_graded(label, value, tensor=name == "conductivity", **LIMITS[name])
