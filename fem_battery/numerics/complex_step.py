"""Exact Jacobians of small NumPy functions, from f'(x) = Im f(x + ih) / h.

Nothing is subtracted, so h can be tiny and the slope is right to rounding. A function need only
work on complex arrays and branch on real parts. The shared laws are given that form here.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.splines import Spline, lookup
from fem_battery.physics.kinetics import held_positive
from fem_battery.support.jit import kernel

_STEP = 1e-60


def jacobians(function: Callable[[NDArray], NDArray], x: NDArray) -> NDArray[np.float64]:
    """``[block, row, column]`` for a function that treats each ``x[..., block, :]`` on its own."""
    nudges = 1j * _STEP * np.eye(x.shape[-1])[:, None, :]
    return np.moveaxis(function(x + nudges).imag / _STEP, 0, -1)


def spline_at(spline: Spline, z: NDArray) -> NDArray:
    return _continued(_lookup_all(spline, z.real.flatten()), z)


def slope_at(spline: Spline, x: NDArray) -> NDArray:
    return _lookup_all(spline, x.flatten())[1].reshape(x.shape)


def positive_at(z: NDArray, margin: float) -> NDArray:
    """``held_positive`` of an array."""
    return _continued(_hold_all(z.real.flatten(), margin), z)


def _continued(value_and_slope: tuple[NDArray, NDArray], z: NDArray) -> NDArray:
    value, slope = value_and_slope
    if np.iscomplexobj(z):
        value = value + 1j * slope * z.imag.ravel()
    return value.reshape(z.shape)


@kernel
def _lookup_all(spline: Spline, x: NDArray) -> tuple[NDArray, NDArray]:
    value, slope = np.empty_like(x), np.empty_like(x)
    for i in range(x.size):
        value[i], slope[i] = lookup(spline, x[i])
    return value, slope


@kernel
def _hold_all(x: NDArray, margin: float) -> tuple[NDArray, NDArray]:
    value, slope = np.empty_like(x), np.empty_like(x)
    for i in range(x.size):
        value[i], slope[i] = held_positive(x[i], margin)
    return value, slope
