"""A factor on a law or a graded value. The result has the form of the original."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_battery.numerics import splines
from fem_battery.parameters.electrolyte import Electrolyte, ElectrolyteSplines
from fem_battery.parameters.expression import Expression
from fem_battery.parameters.grading import Graded, Layers, derived, sample
from fem_battery.parameters.laws import Table, ThermalLaw, evaluate
from fem_battery.parameters.material import Material

AXES = "xyz"


@dataclass(frozen=True)
class _ScaledFunction:
    law: Any
    factor: float

    def __call__(self, x: ArrayLike, *temperature: float) -> NDArray[np.float64]:
        return self.factor * np.asarray(self.law(x, *temperature), dtype=float)


def scale_law(law: Any, factor: float) -> Any:
    """A number, a formula, a table or a function, times ``factor``."""
    if isinstance(law, ThermalLaw):
        probes = tuple(factor * each for each in law.probes)
        return replace(law, law=scale_law(law.law, factor), probes=probes)
    if isinstance(law, str):
        return f"{factor!r} * ({law})"
    if isinstance(law, Expression):
        return replace(law, text=scale_law(law.text, factor))
    if isinstance(law, Table):
        return Table(law.x, [factor * y for y in law.y])
    return _ScaledFunction(law, factor) if callable(law) else factor * law


def scaled_splines(
    old: Material | Electrolyte, new: Material | Electrolyte, changed: Collection[str]
) -> dict[str, Any]:
    """Those of ``new`` that are multiples of the old, by the name of their cached property.

    It is ``old`` with a factor on each ``changed`` value, and has no law in T.
    """

    def ratio(name: str, x: float) -> float:
        before, after = getattr(old, name), getattr(new, name)
        return float(evaluate(after, x) / evaluate(before, x)) if name in changed else 1.0

    if isinstance(old, Material):
        if "diffusivity" not in changed or {"min_stoichiometry", "max_stoichiometry"} & {*changed}:
            return {}
        factor = ratio("diffusivity", (old.min_stoichiometry + old.max_stoichiometry) / 2)
        return {"kirchhoff_spline": splines.scaled(old.kirchhoff_spline, factor)}
    assert isinstance(new, Electrolyte)
    c_0, number = old.concentration, old.transference_number
    if "splines" in vars(new) or "concentration" in changed:
        return {}
    anions = cations = 1.0
    if "transference_number" in changed:
        if callable(number) or number in (0, 1):
            return {}
        cations = ratio("transference_number", c_0)
        anions = (1 - cations * float(number)) / (1 - float(number))
    factors = (
        ratio("diffusivity", c_0),
        anions * ratio("thermodynamic_factor", c_0),
        1 / ratio("conductivity", c_0),
        cations,
    )
    pairs = zip(old.splines, factors, strict=True)
    scaled = (each if factor == 1 else splines.scaled(each, factor) for each, factor in pairs)
    return {"splines": ElectrolyteSplines(*scaled)}


def scale_graded(value: Graded, factor: float, part: str | int | None = None) -> Graded:
    """All of a graded value times ``factor``, or only a ``part`` of it.

    That is the index of a layer, or a tensor's entry such as "xy", which moves with its mirror
    image. A number is then taken as an isotropic tensor.
    """
    if isinstance(value, Layers):
        entry = part if isinstance(part, str) else None
        size = max(len(each) if isinstance(each, tuple) else 0 for each in value.values)
        layers = [
            each
            if isinstance(part, int) and part != index
            else _times(each, factor, entry, size or len(AXES)).tolist()
            for index, each in enumerate(value.values)
        ]
        return Layers(layers, value.thicknesses)
    entry = part if isinstance(part, str) else None
    if isinstance(value, Expression | Table) and entry is None:
        return scale_law(value, factor)
    return derived(partial(_sampled_times, value, factor, entry), value)


def _sampled_times(value: Graded, factor: float, entry: str | None, position: ArrayLike) -> NDArray:
    values = sample(value, position)
    if entry and values.ndim == np.ndim(position):
        values = np.multiply.outer(values, np.eye(len(AXES)))
    return _times(values, factor, entry, len(AXES))


def _times(value: ArrayLike, factor: float, entry: str | None, size: int) -> NDArray[np.float64]:
    values = np.array(value, dtype=float)
    if entry is None:
        return factor * values
    if values.ndim == 0:
        values = values * np.eye(size)
    i, j = map(AXES.index, entry)
    for row, column in {(i, j), (j, i)}:
        values[..., row, column] *= factor
    return values
