"""Splines of laws that depend on the temperature too.

Each law is tabulated on the same pieces at many temperatures, which are evenly spaced in 1/T. A
kernel then reads an ordinary spline, which is rewritten in place when the temperature has moved,
as the cubic through the four nearest tables. For an activation energy of 50 kJ/mol, that is within
3e-5 of the law.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_battery.numerics import splines
from fem_battery.numerics.splines import DEGREE, Function, Spline
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods

_SPACING = 3e-5  # 1/K; 2.7 K at room temperature
# A fit may have a pole far outside its data. It is cut off at this multiple of its usual size.
_CEILING = 1e9


class Tabulation(NamedTuple):
    """A function to tabulate between ``low`` and ``high``, or else to integrate from ``low``."""

    function: Function
    low: float
    high: float
    knots: Sequence[float] = ()
    integrated: bool = False
    scale: float = 0.0  # as for ``tabulate``

    @np.errstate(invalid="ignore")  # past a fit's pole
    def spline(self) -> Spline:
        if self.integrated:
            return splines.integrate(*self[:3], knots=self.knots)
        return splines.tabulate(*self[:3], knots=self.knots, scale=self.scale)


@with_methods
class Blend(NamedTuple):
    """The memory of some splines, and the tables that it is written from."""

    tables: Array  # [temperature, entry], from the warmest
    entries: Array
    warmest: float
    temperature: Array  # the one that the entries are for

    @classmethod
    def none(cls) -> "Blend":
        """For laws that need none."""
        return _NONE

    @lean_kernel
    def follow(self, temperature: float) -> None:
        """Beyond the tables, the nearest is kept."""
        if not self.entries.size or temperature == self.temperature[0]:
            return
        self.temperature[0], last = temperature, len(self.tables) - 1
        place = (1 / temperature - 1 / self.warmest) / _SPACING
        place = min(place, last) if place > 0 else 0.0
        k = min(max(int(place), 1), last - 2)
        s, here = place - k, self.tables[k]
        before, after, beyond = self.tables[k - 1], self.tables[k + 1], self.tables[k + 2]
        a, b, c = -s * (s - 1) * (s - 2) / 6, -(s + 1) * s * (s - 2) / 2, (s + 1) * s * (s - 1) / 6
        # As differences, so that the pieces' ends, which all the tables share, are not rounded.
        for i in range(here.size):
            own = here[i]
            rise = a * (before[i] - own) + b * (after[i] - own) + c * (beyond[i] - own)
            self.entries[i] = own + rise


_NONE = Blend(np.zeros((0, 0)), np.zeros(0), 0.0, np.zeros(1))


class SplineFamily:
    """The ``curves`` at each temperature within ``limits`` that is reached from ``reference``.

    ``curves`` raises an error where the laws have no meaning, and ``kelvin`` ends before that.
    """

    def __init__(
        self,
        curves: Callable[[float], Sequence[Tabulation]],
        reference: float,
        limits: Sequence[float],
    ) -> None:
        own = curves(reference)
        frames = [_frame(curve) for curve in own]
        self._starts = np.cumsum([len(frame) for frame in frames])[:-1]

        def table(curves: Sequence[Tabulation]) -> Array:
            rows = np.vstack([_fitted(*each) for each in zip(curves, frames, strict=True)])
            if not np.isfinite(rows).all():
                raise InputError("a law of temperature is not a finite number everywhere.")
            return rows

        found = {reference: table(own)}
        for limit in limits:
            steps = (1 / limit - 1 / reference) / _SPACING
            for k in np.sign(steps) * np.arange(1, math.ceil(abs(steps)) + 1):
                temperature = float(1 / (1 / reference + k * _SPACING))
                try:
                    found[temperature] = table(curves(temperature))
                except (ArithmeticError, ValueError):  # which an InputError is too
                    break
        self.kelvin = min(found), max(found)
        if len(found) < 4:
            raise InputError(
                f"a law of temperature is usable only from {min(found):.0f} to {max(found):.0f} K."
            )
        self._tables = np.array([found[each] for each in sorted(found, reverse=True)])

    def at(self, temperature: float) -> tuple[Blend, list[Spline]]:
        """Splines of their own, one for each curve, and what moves them to another temperature."""
        rows, tables = np.empty_like(self._tables[0]), self._tables
        blend = Blend(tables.reshape(len(tables), -1), rows.ravel(), self.kelvin[1], np.zeros(1))
        blend.follow(float(temperature))
        return blend, np.split(rows, self._starts)


def _bounded(curve: Tabulation) -> Function:
    size = abs(curve.function(np.array([min(1.0, (curve.low + curve.high) / 2)]))[0]) + curve.scale
    return lambda x: np.minimum(curve.function(x), _CEILING * size)


def _frame(curve: Tabulation) -> Spline:
    """A spline whose pieces follow the curve's logarithm to about 1e-6, and so suit its kin."""
    function, span = _bounded(curve), (curve.low, curve.high)
    gauge = splines.tabulate(
        lambda x: np.log(np.abs(function(x)) + curve.scale), *span, knots=curve.knots, scale=1e3
    )
    return splines.tabulate(lambda x: x, *span, knots=[*gauge[:, 0], *curve.knots], scale=math.inf)


def _fitted(curve: Tabulation, frame: Spline) -> Spline:
    """The curve's spline on the frame's pieces, laid out as ``splines`` describes."""
    spline, powers = frame.copy(), np.arange(DEGREE + 1)
    left, width, coefficients = frame[1:-1, :1], np.diff(frame[1:, :1], axis=0), spline[:, 1:-1]
    points = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1 - curve.integrated))) / 2
    x = left + width * points
    values = _bounded(curve)(x.ravel()).reshape(x.shape)
    pieces = (values - values[:, :1]) @ np.linalg.inv(np.vander(points, increasing=True)).T
    pieces[:, 0] = values[:, 0]
    if curve.integrated:
        pieces = width * pieces / powers[1:]
        gains = pieces.sum(axis=1)
        pieces = np.column_stack([np.append(0, np.cumsum(gains)[:-1]), pieces])
    coefficients[1:-1], coefficients[[0, -1]] = pieces / width**powers, 0
    coefficients[[0, -1], 0] = pieces[0, 0], pieces[-1].sum()
    if curve.integrated:
        coefficients[[0, -1], 1] = values[0, 0], values[-1, -1]
    return spline
