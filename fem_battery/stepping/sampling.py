"""Polynomials in time for the outputs that are not linear in the state.

Such an output is read at Lobatto points of a time step, from the state's own polynomial. It needs
no earlier step, so corners and jumps in the load do it no harm. The polynomial through the readings
is written as the history's are, in backward differences.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from fem_battery.stepping.compiled import CompiledMeter
from fem_battery.stepping.dae import CellModel, Meter
from fem_battery.stepping.history import MAX_ORDER, interpolate
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods

# A compiled step is so cheap that more readings would show in its time.
COMPILED_DEGREE = 2


def _lobatto(degree: int) -> Array:
    """In steps after the present time: from 0 back to -1."""
    inner = Legendre.basis(degree, domain=[-1, 0]).deriv().roots().real
    return np.array([0.0, *np.sort(inner)[::-1], -1.0])


def newton_basis(points: Array, degree: int) -> Array:
    """``[point, difference]``: what each backward difference adds to the value there."""
    factors = (points[:, None] + np.arange(degree)) / np.arange(1, degree + 1)
    return np.cumprod(np.column_stack([np.ones(points.size), factors]), axis=1)


# By degree: the points, and what turns the values there into differences.
_POINTS, _FITS = np.zeros((MAX_ORDER + 1,) * 2), np.zeros((MAX_ORDER + 1,) * 3)
for _n in range(1, MAX_ORDER + 1):
    _POINTS[_n, : _n + 1] = _lobatto(_n)
    _FITS[_n, : _n + 1, : _n + 1] = np.linalg.inv(newton_basis(_lobatto(_n), _n))


@with_methods
class Sampler(NamedTuple):
    meter: Meter
    degree: int  # of the polynomials
    columns: Indices  # of the outputs that the meter gives
    readings: Indices  # the place of each among the meter's
    values: Array  # [point, reading]
    state: Array

    @classmethod
    def of(cls, model: CellModel) -> "Sampler":
        read = [(i, e.reading) for i, e in enumerate(model.outputs.values()) if e.reading >= 0]
        columns, readings = np.array(read, np.int64).reshape(-1, 2).T.copy()
        compiled = getattr(model, "compiled", None)
        meter = model.meter if read else CompiledMeter.idle()  # type: ignore[attr-defined]
        degree = COMPILED_DEGREE if compiled else getattr(meter, "degree", MAX_ORDER)
        values = np.zeros((degree + 1, readings.max(initial=-1) + 1))
        return cls(meter, degree, columns, readings, values, np.zeros(model.differential.size))

    def observe(self, differences: Array, degree: int, out: Array) -> None:
        """Add to those columns of ``out``. A step begins in the state that was last observed."""
        if not self.columns.size:
            return
        values, count = self.values, self.degree if degree else 0
        if count:
            _move_back(values)
        for point in range(1, count):
            interpolate(differences, degree, _POINTS[count, point], self.state)
            self.meter.read(self.state, values[point])
        self.meter.read(differences[0], values[0])
        _fit(values, count, self.columns, self.readings, out)


@lean_kernel
def _move_back(values: Array) -> None:
    for k in range(values.shape[1]):
        values[-1, k] = values[0, k]


@lean_kernel
def _fit(values: Array, degree: int, columns: Indices, readings: Indices, out: Array) -> None:
    for k in range(columns.size):
        column, own = columns[k], values[:, readings[k]]
        out[0, column] += own[0]
        for j in range(1, degree + 1):
            difference = 0.0
            for point in range(1, degree + 1):
                difference += _FITS[degree, j, point] * (own[point] - own[0])
            out[j, column] += difference
