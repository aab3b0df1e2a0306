"""One result, as values that can also be called for their value at any time and place."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_battery.support.arguments import guarded
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn

# The share of a variable's range by which a line between saved times may err without a warning.
_ROWS_MAY_ERR, _PROFILES_MAY_ERR = 1e-3, 1e-2


@guarded
class Column(np.ndarray):
    """A column of the time series. Whatever is computed or sliced from it is a plain array."""

    _name, _spaced = "", False
    _time: Array | None = None

    @classmethod
    def of(cls, name: str, time: Array, values: Array, *, spaced: bool) -> "Column":
        """``spaced`` rows were set by a period, and not to be joined by lines."""
        column = np.asarray(values).view(cls)
        column._name, column._time, column._spaced = name, time, spaced
        return column

    @property
    def entries(self) -> Array:
        """The plain array, under PyBaMM's name for it."""
        return self.view(np.ndarray)

    data = entries  # type: ignore[assignment]

    def __call__(self, t: ArrayLike) -> Any:
        """The values at the times ``t``, in s. At a jump, the value before it."""
        if self._time is None:
            raise InputError("a copy of a column has no times. Call solution[name](t) itself.")
        values, times = self.entries, _within("t", t, self._time, " s")
        if values.dtype.kind in "iu":  # a count
            return values[self._time.searchsorted(times)]
        if self._spaced:
            _check_spacing(self._name, self._time, values, times, _ROWS_MAY_ERR, "period")
        return _between(self._time, values, times)[()]

    def __getitem__(self, key: Any) -> Any:
        return self.entries[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.entries.__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(self.entries)


@guarded
@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """A result through the cell, called ``name``: ``values[time, x]``, or ``values[time, x, r]``.

    ``time`` is in s, ``x`` in m from the negative collector, and ``r`` is a fraction of the radius.
    ``layers`` are the ranges of x that it fills. It may bend or jump between them.
    """

    name: str
    values: Array
    time: Array
    x: Array
    layers: Sequence[tuple[float, float]]
    r: Array | None = None

    def __call__(
        self, t: ArrayLike | None = None, x: ArrayLike | None = None, r: ArrayLike | None = None
    ) -> Any:
        """The values at ``t``, ``x`` and ``r``, with an axis for each that is not one number.

        One that is not given stands for all the saved points.
        """
        if r is not None and self.r is None:
            raise InputError(f"{self.name} does not vary with r; give t and x.")
        values = self.values
        if r is not None and self.r is not None:
            shares = _within("r", r, np.array([0, 1]), " of the radius")
            if 0 < shares.max(initial=0) < 1e-3:
                warn(f"r is a share of the radius, not metres: {shares.max():g} is at the centre.")
            values = _curve(self.r, values, shares, 2)
        if x is not None:
            values = self._across(values, _within("x", x, np.sort(self.layers, axis=None), " m"))
        if t is not None:
            times = _within("t", t, self.time, " s")
            _check_spacing(self.name, self.time, values, times, _PROFILES_MAY_ERR, "profile_period")
            values = _between(self.time, values, times)
        return values[()]

    def _across(self, values: Array, x: Array) -> Array:
        """The saved points lie inside elements, so each layer's curve goes on to its faces."""
        found = np.full((len(values), x.size, *values.shape[2:]), np.nan)
        for low, high in self.layers:
            own, wanted = ((low <= each) & (each <= high) for each in (self.x, x.ravel()))
            if own.any() and wanted.any():
                new = _curve(self.x[own], values[:, own], x.ravel()[wanted], axis=1)
                found[:, wanted] = np.where(np.isnan(found[:, wanted]), new, found[:, wanted])
        return found.reshape(len(values), *x.shape, *values.shape[2:])

    @property
    def entries(self) -> Array:
        # PyBaMM's are [x, time], at the times of the series: its indices would pick wrong values.
        raise AttributeError(
            f"{self.name} has times of its own. Call it, as in profile(t=600) or profile(t=600, "
            "x=2e-5), or use its values[time, x] with its time and x."
        )

    data = entries

    def __repr__(self) -> str:
        axes = zip(("times", "x", "r"), self.values.shape, strict=False)
        return f"<Profile: {self.name}, at {' × '.join(f'{n} {name}' for name, n in axes)}>"


def _within(name: str, given: ArrayLike, grid: Array, unit: str) -> Array:
    try:
        points = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {given!r:.60}; expected one or more numbers.") from None
    if not grid.size:
        raise InputError("the run has no results.")
    low, high = grid[[0, -1]]
    rounding = 1e-12 * max(abs(low), abs(high))
    if (outside := points[~((low - rounding <= points) & (points <= high + rounding))]).size:
        raise InputError(
            f"{name} is {outside[0]:.10g}, but the results run from {low:.10g} to "
            f"{high:.10g}{unit}."
        )
    return points.clip(low, high)


def _curve(grid: Array, values: Array, points: Array, axis: int) -> Array:
    """Piecewise cubic along an axis, with no overshoot at a front. A NaN spoils its whole curve."""
    from scipy.interpolate import PchipInterpolator

    grid, first = np.unique(grid, return_index=True)
    values = values.take(first, axis)
    nearest = np.zeros(points.shape, int)
    if grid.size == 1:
        return values.take(nearest, axis)
    gaps = np.isnan(values).any(axis, keepdims=True).take(nearest, axis)
    return np.where(gaps, np.nan, PchipInterpolator(grid, np.nan_to_num(values), axis)(points))


def _between(grid: Array, values: Array, points: Array) -> Array:
    """Linear along the first axis. At a point that the grid repeats, it has the first value."""
    after = grid.searchsorted(points)
    before = np.where(grid[after] == points, after, after - 1)
    share = (points - grid[before]) / np.where(before < after, grid[after] - grid[before], 1)
    first, last = values[before], values[after]
    return first + share.reshape(share.shape + (1,) * (values.ndim - 1)) * (last - first)


def _check_spacing(
    name: str, time: Array, values: Array, at: Array, allowed: float, option: str
) -> None:
    """Warn if the lines between saved times may err by more than that share of the range."""
    at, table = np.setdiff1d(at, time), np.nan_to_num(values.reshape(time.size, -1))
    if not (at.size and table.size):
        return
    errors = _line_errors(time, table, at)
    if errors.max() > max(allowed * np.ptp(table), 1e-12):
        warn(
            f"{name} at {at[errors.argmax()]:g} s lies on a line between two saved times, and may "
            f"be off by about {errors.max():.1g}. Run with a shorter {option}."
        )


def _line_errors(time: Array, table: Array, at: Array) -> Array:
    """In any column of ``table[time, column]``, from how the slope turns at each end of a line."""
    widths = np.diff(time)
    slopes = np.diff(table, axis=0) / np.where(widths > 0, widths, np.nan)[:, None]
    # NaN at the run's ends and beside a jump.
    turns = np.pad(abs(np.diff(slopes, axis=0)).max(axis=1), 1, constant_values=np.nan)
    bends = turns / np.pad(widths[:-1] + widths[1:], 1, constant_values=np.nan)
    line = time.searchsorted(at) - 1
    gone, left = at - time[line], time[line + 1] - at
    parabola = np.fmax(bends[line], bends[line + 1]) * gone * left
    # A transient after a jump may be over at once: then the next line holds back to the start.
    transient = np.where(np.isnan(turns[line + 1]), abs(slopes[line]).max(axis=1), turns[line + 1])
    return np.where(np.isnan(turns[line]), transient * left, parabola)
