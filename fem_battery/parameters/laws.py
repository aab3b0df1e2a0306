"""Material laws: a property as a function of one variable, in whatever form the user has it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_battery.parameters.constants import KELVIN
from fem_battery.parameters.expression import Expression
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_number, naming

# A number, a formula in x, a Table, or a function that takes and returns arrays.
type Law = float | str | Callable[[NDArray[np.float64]], ArrayLike]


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


def as_law(name: str, law: Law) -> Law:
    """``law`` as a float or a callable, or an error that names ``name``."""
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
