"""Properties that vary through a region's thickness.

Position runs from 0 to 1 across the region, in the direction of x: from the negative collector
towards the positive one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_battery.parameters.laws import as_law, check_law, knots
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_number

# A number, a formula in the position x, a function of position, a Table or Layers. For B and the
# conductivity, a tensor may stand for any of the numbers.
type Graded = ArrayLike | Callable[[NDArray[np.float64]], ArrayLike]

_CHECKED = (np.arange(200) + 0.5) / 200

_GAUSS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class Layers:
    """``values`` has one for each layer. ``thicknesses`` are relative, and equal if not given."""

    values: Sequence[Any]
    thicknesses: Sequence[float] | None = None

    def __post_init__(self) -> None:
        given = [1.0] * len(self.values) if self.thicknesses is None else self.thicknesses
        if len(given) != len(self.values) or len(given) == 0:
            raise InputError(
                f"the layers have {len(self.values)} values and {len(given)} thicknesses; "
                "expected one or more of each, and as many of one as of the other."
            )
        thicknesses = tuple(check_number("a layer's thickness", t, above=0) for t in given)
        object.__setattr__(self, "thicknesses", thicknesses)
        object.__setattr__(self, "values", tuple(_frozen("a layer", v) for v in self.values))
        if len({len(v) for v in self.values if isinstance(v, tuple)}) > 1:
            raise InputError("the layers mix 2×2 and 3×3 tensors; they must be of one size.")

    @property
    def interfaces(self) -> NDArray[np.float64]:
        ends = np.cumsum(np.asarray(self.thicknesses))
        return ends[:-1] / ends[-1]

    def __call__(self, position: ArrayLike) -> NDArray[np.float64]:
        size = max(len(v) if isinstance(v, tuple) else 0 for v in self.values)
        values = [v * np.eye(size) if size and np.ndim(v) == 0 else v for v in self.values]
        return np.array(values)[np.searchsorted(self.interfaces, np.asarray(position))]


class _Derived:
    def __init__(self, function: Callable, corners: Sequence[float]) -> None:
        self.function, self.corners = function, corners

    def __call__(self, position: ArrayLike) -> NDArray[np.float64]:
        return self.function(position)


def derived(function: Callable[[Any], NDArray[np.float64]], *sources: Graded | None) -> Graded:
    """A function of position that is made from these, with their corners; a value if they are."""
    if any(map(callable, sources)):
        return _Derived(function, corners(*sources))
    return function([0.5]).tolist()[0]


def mirrored(value: Any) -> Any:
    """A graded value, or None, as a region has it that is reflected in a plane across x."""
    if value is None or isinstance(value, float):
        return value

    def reflected(position: Any) -> NDArray[np.float64]:
        values = sample(value, 1 - np.asarray(position))
        if values.ndim == np.ndim(position):
            return values
        signs = np.array([-1, 1, 1])[: values.shape[-1]]
        return values * np.outer(signs, signs)

    if callable(value):
        return _Derived(reflected, [1 - x for x in corners(value)])
    return reflected([0.5]).tolist()[0]


def as_graded(name: str, value: Graded, *, tensor: bool = False, **limits: float) -> Graded:
    """``value`` in immutable form, checked against ``limits`` (for a tensor, its xx entry)."""
    value = (
        as_law(name, value) if isinstance(value, str) or callable(value) else _frozen(name, value)
    )
    values = sample(value, _CHECKED)
    if values.ndim > 1 and not tensor:
        raise InputError(f"{name} is a tensor; expected a number.")
    check_law(
        name,
        (lambda x: through(value, x)) if callable(value) else values.flat[0],
        _CHECKED,
        **limits,
    )
    return value


def sample(value: Graded, position: ArrayLike) -> NDArray[np.float64]:
    """The value at each position: an array of numbers, or of tensors."""
    if isinstance(value, float):
        return np.full(np.shape(position), value)
    points = np.asarray(position, dtype=float)
    values = np.asarray(value(points) if callable(value) else value, dtype=float)
    return np.broadcast_to(values, points.shape + (values.shape[-2:] if values.ndim > 1 else ()))


def through(value: Graded, position: ArrayLike) -> NDArray[np.float64]:
    """The same, but of a tensor only its xx entry."""
    values = sample(value, position)
    return values[:, 0, 0] if values.ndim == 3 else values


def corners(*values: Graded | None) -> list[float]:
    """The positions strictly inside the region where any of the values jumps or bends."""
    found = [x for value in values if isinstance(value, Layers) for x in value.interfaces]
    found += [x for value in values if isinstance(value, _Derived) for x in value.corners]
    found += knots(*(value for value in values if callable(value)))
    return sorted({round(x, 12) for x in found if 1e-9 < x < 1 - 1e-9})


def quadrature(*values: Graded | None) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Positions and weights that average products of these values over the region."""
    edges = np.union1d(np.linspace(0, 1, 9), corners(*values))
    points, weights = _GAUSS
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()


def _frozen(name: str, value: Any) -> float | tuple:
    if not isinstance(value, list | tuple | np.ndarray):
        return check_number(name, value)
    try:
        tensor = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        tensor = np.zeros(0)
    if tensor.shape not in ((2, 2), (3, 3)):
        raise InputError(f"{name} must be a number, or a 2×2 or 3×3 tensor as nested lists.")
    if not np.isfinite(tensor).all():
        raise InputError(f"{name} holds a value that is not a finite number.")
    return tuple(map(tuple, tensor.tolist()))
