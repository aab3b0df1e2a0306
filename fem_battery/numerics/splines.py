"""Piecewise polynomials that stand in for the material laws inside compiled kernels.

A formula, a table or a Python function is tabulated once, to about nine digits. The kernels then
get a value and its exact slope in a few nanoseconds, and a new cell never compiles anything. It
also removes the rounding noise of fits that subtract large terms.

A spline is one array with a row for each piece: its left end, the coefficients of the powers of
(x - left), and a column that speeds up the search. The first and last rows extend it outwards.
A constant has only one row.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.jit import lean_kernel

type Spline = NDArray[np.float64]
type Function = Callable[[NDArray[np.float64]], NDArray[np.float64]]

DEGREE = 5
TOLERANCE = 1e-9
_LEFT, _VALUE, _SLOPE, _SEARCH = 0, 1, 2, DEGREE + 2
_FIRST_PIECES = 128
_MAX_PIECES = 50_000


def tabulate(
    function: Function, low: float, high: float, *, knots: Sequence[float] = (), scale: float = 0
) -> Spline:
    """``function`` on [low, high], and constant outside.

    The error is under TOLERANCE (|value| + scale). Corners at ``knots`` are kept exactly.
    """
    edges, coefficients = _fit(function, low, high, knots, scale, DEGREE)
    return _pack(edges, coefficients, extend_linearly=False)


def integrate(
    function: Function, low: float, high: float, *, knots: Sequence[float] = ()
) -> Spline:
    """The integral of ``function`` from ``low``, continued linearly outside [low, high]."""
    edges, coefficients = _fit(function, low, high, knots, 0, DEGREE - 1)
    powers = np.arange(1, DEGREE + 1)
    coefficients = coefficients / powers
    gains = (coefficients * np.diff(edges)[:, None] ** powers).sum(axis=1)
    starts = np.concatenate([[0], np.cumsum(gains)[:-1]])
    return _pack(edges, np.column_stack([starts, coefficients]), extend_linearly=True)


def scaled(spline: Spline, factor: float) -> Spline:
    """That of the same function times ``factor``."""
    product = spline.copy()
    product[:, _VALUE:_SEARCH] *= factor
    return product


@lean_kernel
def lookup(spline: Spline, x: float) -> tuple[float, float]:
    """The value and the slope at ``x``."""
    if len(spline) == 1:
        return spline[0, _VALUE], 0.0
    last = np.uintp(len(spline) - 1)  # unsigned, so that no index is tested for a negative value
    low, high, one = spline[0, _LEFT], spline[last, _LEFT], np.uintp(1)
    row = last if x >= high else np.uintp(0)
    if low <= x < high:
        bucket = min(np.uintp(int((x - low) * (last / (high - low)))), last - one)
        row = np.uintp(int(spline[bucket, _SEARCH]))
        upper = np.uintp(int(spline[bucket + one, _SEARCH]))
        while row < upper:
            middle = (row + upper + one) >> one
            if spline[middle, _LEFT] <= x:
                row = middle
            else:
                upper = middle - one
    offset = x - spline[row, _LEFT]
    value, slope = spline[row, _VALUE + DEGREE], 0.0
    for power in range(DEGREE - 1, -1, -1):
        slope = slope * offset + value
        value = value * offset + spline[row, _VALUE + power]
    return value, slope


def look_up(spline: Spline, x: NDArray) -> NDArray:
    """An array's values and slopes, stacked."""
    out = np.empty((2, x.size))
    _look_up(spline, x.flatten(), out)
    return out.reshape(2, *x.shape)


@lean_kernel
def _look_up(spline: Spline, x: NDArray, out: NDArray) -> None:
    for i in range(x.size):
        out[0, i], out[1, i] = lookup(spline, x[i])


def _fit(
    function: Function, low: float, high: float, knots: Sequence[float], scale: float, degree: int
) -> tuple[NDArray, NDArray]:
    """Interpolate at Chebyshev points, halving each piece until it also fits between them."""
    points = (1 - np.cos(np.linspace(0, np.pi, 2 * degree + 1))) / 2
    to_coefficients = np.linalg.inv(np.vander(points[::2], increasing=True)).T
    to_checks = np.vander(points[1::2], degree + 1, increasing=True).T
    edges = np.union1d(np.linspace(low, high, _FIRST_PIECES + 1), np.clip(knots, low, high))
    # A sliver between two edges that differ by rounding would have a meaningless slope.
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-12 * (high - low)]
    left, width = edges[:-1], np.diff(edges)
    lefts, pieces = [], []
    while left.size:
        x = left[:, None] + width[:, None] * points
        values = function(x.ravel()).reshape(x.shape)
        rise = values - values[:, :1]
        coefficients = rise[:, ::2] @ to_coefficients
        error = np.abs(coefficients @ to_checks - rise[:, 1::2]).max(axis=1)
        coefficients[:, 0] = values[:, 0]
        halve = error > TOLERANCE * (np.abs(values).min(axis=1) + scale)
        halve &= (width > 1e-11 * (high - low)) & (left.size < _MAX_PIECES)
        lefts.append(left[~halve])
        pieces.append(coefficients[~halve] / width[~halve, None] ** np.arange(degree + 1))
        left, width = left[halve], width[halve] / 2
        left, width = np.concatenate([left, left + width]), np.tile(width, 2)
    left = np.concatenate(lefts)
    order = np.argsort(left)
    return np.append(left[order], high), np.concatenate(pieces)[order]


def _pack(edges: NDArray, coefficients: NDArray, *, extend_linearly: bool) -> Spline:
    if not coefficients[:, 1:].any() and not np.ptp(coefficients[:, 0]):
        return np.append(edges[0], np.pad(coefficients[0], (0, 1)))[None]
    spline = np.zeros((len(edges) + 1, DEGREE + 3))
    spline[0, _LEFT], spline[1:, _LEFT] = edges[0], edges
    spline[1:-1, _VALUE:_SEARCH] = coefficients
    powers, width = np.arange(DEGREE + 1), edges[-1] - edges[-2]
    spline[0, _VALUE], spline[-1, _VALUE] = coefficients[0, 0], coefficients[-1] @ width**powers
    if extend_linearly:
        spline[0, _SLOPE] = coefficients[0, 1]
        spline[-1, _SLOPE] = (coefficients[-1] * powers)[1:] @ width ** powers[:-1]
    buckets = np.linspace(edges[0], edges[-1], len(spline))
    spline[:, _SEARCH] = np.searchsorted(edges, buckets, side="right")
    return spline
