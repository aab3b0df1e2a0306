"""Exact slopes of a function that gives only values, from f'(x) = Im f(x + ih) / h.

Nothing is subtracted, so h can be tiny and the slope is right to rounding. The function need only
work on complex numbers and branch on their real parts. NumPy's functions do; those here are the
quicker for being right only to first order in h.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.splines import Spline, look_up, lookup
from fem_battery.support.jit import formula

STEP = 1e-60


def jacobians(function: Callable[[NDArray], NDArray], x: NDArray) -> NDArray[np.float64]:
    """``[block, row, column]`` for a function that treats each ``x[..., block, :]`` on its own."""
    nudges = 1j * STEP * np.eye(x.shape[-1])[:, None, :]
    return np.moveaxis(function(x + nudges).imag / STEP, 0, -1)


@formula
def continued(value: Any, slope: Any, z: Any) -> Any:
    """A function at z, given its value and slope at the real part of z."""
    return value + slope * (z - z.real)


@formula
def exp(z: Any) -> Any:
    value = math.exp(z.real)
    return continued(value, value, z)


@formula
def log(z: Any) -> Any:
    return continued(math.log(z.real), 1 / z.real, z)


@formula
def value_at(spline: Spline, z: Any) -> Any:
    value, slope = lookup(spline, z.real)
    return continued(value, slope, z)


def spline_at(spline: Spline, z: NDArray) -> NDArray:
    """``value_at`` of an array."""
    value, slope = look_up(spline, z.real)
    return continued(value, slope, z)


@formula
def held_positive(z: Any, margin: float) -> Any:
    """z above the margin, margin/2 below zero, and a parabola between."""
    z = z * (z.real > 0)
    return z + (margin - z) * (margin - z) * ((z.real < margin) * 0.5 / margin)
