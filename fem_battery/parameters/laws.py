"""Material laws: a property as a function of one variable, in whatever form the user has it.

A law of transport may depend on the temperature as well.
"""

import contextlib
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_battery.parameters.constants import KELVIN
from fem_battery.parameters.expression import Expression
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_number, naming

# A number, a formula in x, a Table, or a function that takes and returns arrays. Where the
# temperature may enter, a formula in x and T, or a function of an array and one temperature in K.
type Law = float | str | Callable[..., ArrayLike]

_T = re.compile(r"\bT\b")


@dataclass(frozen=True)
class Fit(Expression):
    """A published formula, with the ranges of x and of temperature in which it holds."""

    # They decide only warnings, so they are no part of a case's identity.
    span: tuple[float, float] = field(compare=False)
    kelvin: tuple[float, float] = field(default=(KELVIN["least"], KELVIN["most"]), compare=False)


@dataclass(frozen=True)
class Table:
    """The points ``x``, ``y``, in any order, joined by lines and constant past the ends."""

    x: Sequence[float]
    y: Sequence[float]

    def __post_init__(self) -> None:
        try:
            x, y = np.array(self.x, dtype=float), np.array(self.y, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise InputError("the table's x and y must be lists of numbers.") from None
        if x.ndim != 1 or x.shape != y.shape or x.size < 2:
            raise InputError(
                f"the table has {x.size} x and {y.size} y values; expected two or more of each, "
                "and as many of one as of the other."
            )
        if not np.isfinite([x, y]).all():
            raise InputError("the table holds a value that is not a finite number.")
        x, y = np.unique([x, y], axis=1)
        if x.size < 2 or (np.diff(x) == 0).any():
            repeated = x[np.diff(x, append=x[-1]) == 0][0]
            raise InputError(f"the table repeats x = {repeated:g}; give one y for each x.")
        object.__setattr__(self, "x", tuple(x.tolist()))
        object.__setattr__(self, "y", tuple(y.tolist()))

    @property
    def span(self) -> tuple[float, float]:
        return self.x[0], self.x[-1]

    def __call__(self, x: ArrayLike) -> NDArray[np.float64]:
        return np.interp(np.asarray(x, dtype=float), self.x, self.y)

    def extrapolate(self, x: ArrayLike) -> NDArray[np.float64]:
        """The same, but with the first and last lines continued past the ends."""
        first = (self.y[1] - self.y[0]) / (self.x[1] - self.x[0])
        last = (self.y[-1] - self.y[-2]) / (self.x[-1] - self.x[-2])
        below, above = np.subtract(x, self.x[0]), np.subtract(x, self.x[-1])
        return self(x) + first * np.minimum(below, 0) + last * np.maximum(above, 0)


@dataclass(frozen=True)
class ThermalLaw:
    """A formula in x and T, or a function of both. It cannot be used until T is chosen."""

    name: str = field(compare=False)
    law: Any
    probes: tuple[float, ...] = ()  # some values, by which a checkpoint knows a function again

    @classmethod
    def of(cls, name: str, law: Any) -> "ThermalLaw":
        unprobed, probes = cls(name, law), []
        with naming(name):
            unprobed.at(298.15)
        for x in ([0.11, 0.47, 0.83], [310.0, 1100.0, 1900.0]) if callable(law) else ():
            for kelvin in (273.0, 298.0, 323.0):
                with contextlib.suppress(Exception):  # the user's function may refuse these
                    probes += np.nan_to_num(evaluate(unprobed.at(kelvin), x)).tolist()
        return cls(name, law, tuple(probes))

    def at(self, temperature: float) -> Law:
        if isinstance(self.law, str):
            return Expression(_T.sub(f"({float(temperature)!r})", self.law))
        return lambda x: self.law(x, temperature)

    def __call__(self, x: ArrayLike) -> NoReturn:
        raise InputError(
            f"{self.name} depends on the temperature, but a law of x alone is needed here. Only "
            "an electrolyte's laws and a material's diffusivity may have T, and not in a BPX file. "
            "Their at(temperature) gives them without it."
        )


def at_temperature(law: Law, temperature: float) -> Law:
    return law.at(temperature) if isinstance(law, ThermalLaw) else law


def check_one_temperature_law(name: str, law: Law, activation_energy: float) -> None:
    if isinstance(law, ThermalLaw) and activation_energy:
        raise InputError(
            f"{name} depends on the temperature, and {name}_activation_energy is "
            f"{activation_energy:g}, which would count that twice. Set it to 0."
        )


def _takes_temperature(law: Law) -> bool:
    """A function does if it needs two arguments."""
    if isinstance(law, str):
        return bool(_T.search(law))
    if not callable(law) or isinstance(law, Expression | Table | ThermalLaw | np.ufunc):
        return False
    try:
        parameters = inspect.signature(law).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def as_law(name: str, law: Law) -> Law:
    """``law`` as a float or a callable, or an error that names ``name``."""
    if _takes_temperature(law):
        return ThermalLaw.of(name, law)
    if isinstance(law, str):
        with naming(name):
            return Expression(law)
    return law if callable(law) else check_number(name, law)


def evaluate(law: Law, x: ArrayLike) -> NDArray[np.float64]:
    """The values of a law that has been through ``as_law``."""
    points = np.asarray(x, dtype=float)
    with np.errstate(all="ignore"):
        return np.asarray(law(points) if callable(law) else law, float) + np.zeros_like(points)


def knots(*laws: Law) -> list[float]:
    """Where the laws have corners."""
    return [x for law in laws if isinstance(law, Table) for x in law.x]


def check_law(name: str, law: Law, x: ArrayLike, **limits: float) -> None:
    """Refuse a law that is not finite and within ``limits`` at the points ``x``."""
    points = np.atleast_1d(x)
    values = evaluate(law, points)
    for worst in (np.argmin(values), np.argmax(values)):  # either finds a NaN
        where = f" at x = {points[worst]:g}" if callable(law) else ""
        check_number(name + where, float(values[worst]), **limits)


def sampled(name: str, law: Law, span: tuple[float, float], tolerance: float) -> Table:
    """Halve each interval until its midpoint lies on the line between its ends.

    That is to within ``tolerance``, or if that is zero, a ten-thousandth of the value.
    """
    x = np.linspace(*span, 65)
    while True:
        y, middle = evaluate(law, x), (x[:-1] + x[1:]) / 2
        if not np.isfinite(y).all():
            raise InputError(f"the {name} is not finite at x = {x[~np.isfinite(y)][0]:g}.")
        exact = evaluate(law, middle)
        coarse = np.abs((y[:-1] + y[1:]) / 2 - exact) > (tolerance or 1e-4 * np.abs(exact))
        coarse &= np.diff(x) > 1e-7 * span[1]
        if not coarse.any() or x.size > 20_000:
            return Table(x.tolist(), y.tolist())
        x = np.union1d(x, middle[coarse])
