"""Fit an open-circuit potential to a table.

The form is that of Richardson et al. (2020), "Practical methods of fitting data":

    U(y) = (RT/F) log((1 - y)/y) + a_0 + b y + sum of a_i / (1 + exp(alpha_i (y - beta_i)))

The logarithm alone falls faster than a plateau does, so some a_i must be negative, and no rule on
their signs can make U monotone. Its slope is constrained on a grid instead. Sigmoids are added one
at a time, from a few promising starts, and all are refined each time. Nothing is random.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression, least_squares, nnls
from scipy.special import expit, logit

from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT, KELVIN
from fem_battery.parameters.expression import Expression
from fem_battery.parameters.laws import Table
from fem_battery.parameters.ocp.table import read_ocp
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import check_kind, check_number

WINDOW = 0.05, 0.95  # where cells work, and where the error is judged
MIN_POINTS, MAX_SIGMOIDS = 5, 14
# Longer tables are averaged down to this many points. Wider gaps than this get guide points.
_MOST_POINTS, _WIDEST_GAP = 300, 0.01
# The limits of alpha; exp(alpha (y - beta)) stays finite.
_STEEPNESS = 3.0, 500.0
# The fit falls at least this fast, in V per unit stoichiometry.
_LEAST_SLOPE = 1e-3
# An amplitude of 1 V costs as much as an RMS error of this, so that huge terms do not cancel.
_RIDGE = 1e-4
_PLACES_TRIED = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class OcpFit:
    """The fit, and the table that it came from. ``expression`` is an ``ocp`` for a Material.

    ``rms_error`` and ``max_error`` are in volts, over the points between stoichiometries 0.05 and
    0.95, or over all of them if fewer than five lie there.
    """

    expression: str
    sigmoids: int
    stoichiometry: Array
    measured: Array

    def __call__(self, stoichiometry: ArrayLike) -> Array:
        return Expression(self.expression)(stoichiometry)

    @property
    def errors(self) -> Array:
        """Fitted minus measured, at every point."""
        return self(self.stoichiometry) - self.measured

    @property
    def judged(self) -> NDArray[np.bool_]:
        return _judged(self.stoichiometry)

    @property
    def rms_error(self) -> float:
        return float(np.sqrt(np.mean(self.errors[self.judged] ** 2)))

    @property
    def max_error(self) -> float:
        return float(np.abs(self.errors[self.judged]).max())


def fit_ocp(
    table: str | Path | Table, *, temperature: float = 298.15, tolerance: float = 1e-3
) -> OcpFit:
    """A strictly falling fit to a ``table`` of volts against stoichiometry: a Table or a file.

    Sigmoids are added until the RMS error is ``tolerance``, in volts, or more of them stop helping.
    The ends are logarithms, whose RT/F is at ``temperature`` (K), so x = 0 and 1 are left out.
    """
    check_number("tolerance (in volts)", tolerance, above=0, most=0.1)
    kelvin = check_number("temperature (in kelvin)", temperature, **KELVIN)
    y, volts = _points(table)
    problem = _Problem(*_targets(y, volts), GAS_CONSTANT * kelvin / FARADAY, np.unique(y))

    # What Akaike's information criterion asks of three more parameters.
    count = min(y.size, _MOST_POINTS)
    worthwhile = min(max(math.exp(-3 / count), 0.9), 0.98)
    shapes = best = np.zeros((2, 0))
    least, misses = problem.error(best), 0
    while least > tolerance and misses < 4 and shapes.shape[1] < min(MAX_SIGMOIDS, y.size // 2):
        shapes = min(map(problem.refine, problem.extensions(shapes)), key=problem.error)
        misses += 1
        if (error := problem.error(shapes)) < worthwhile**misses * least:
            best, least, misses = shapes, error, 0

    expression = _formula(problem.thermal, problem.amplitudes(best, _grid(20_000)), best)
    fit = OcpFit(expression=expression, sigmoids=best.shape[1], stoichiometry=y, measured=volts)
    if fit.rms_error > max(0.01, 2 * tolerance):
        warn(
            f"The fit is {1e3 * fit.rms_error:.0f} mV RMS from the table. It can only fall, "
            "so it cannot follow noise, or a charge and a discharge in one table."
        )
    return fit


class _Problem(NamedTuple):
    """Weighted least squares. ``shapes`` has the rows log(alpha) and beta."""

    y: Array
    volts: Array
    weights: Array
    thermal: float
    measured_at: Array

    @property
    def target(self) -> Array:
        """What is left for the bounded terms."""
        return self.weights * (self.volts + self.thermal * logit(self.y))

    def error(self, shapes: Array) -> float:
        fitted = _terms(self.y, shapes)[0] @ self.amplitudes(shapes, _grid(400))
        return float(np.linalg.norm(self.weights * fitted - self.target))

    def amplitudes(self, shapes: Array, grid: Array) -> Array:
        """The best ones that make U fall on the grid.

        This is least squares with inequalities, by way of its non-negative dual (Lawson and Hanson,
        Solving Least Squares Problems, chapter 23).
        """
        q, r = np.linalg.qr(self._design(shapes))
        free = q[: self.y.size].T @ self.target
        slopes = np.linalg.solve(r.T, _terms(grid, shapes)[1].T)
        dual = np.vstack([-slopes, free @ slopes - self._steepest_rise(grid)])
        dual /= np.linalg.norm(dual, axis=0)
        last = np.eye(len(dual))[-1]
        left = dual @ nnls(dual, last, maxiter=30 * grid.size)[0] - last
        return np.linalg.solve(r, free - left[:-1] / left[-1])

    def extensions(self, shapes: Array) -> Iterator[Array]:
        """With one more sigmoid, at each of the few places where it would help most."""
        alphas, betas = np.meshgrid(np.geomspace(5, 320, 7), np.linspace(-0.02, 1.02, 105))
        candidates = np.array([np.log(alphas).ravel(), betas.ravel()])
        candidates = candidates[:, candidates[0] < self._sharpest(candidates[1])]
        q = np.linalg.qr(self._design(shapes))[0][: self.y.size]
        columns = self.weights[:, None] * _terms(self.y, candidates)[0][:, 2:]
        columns -= q @ (q.T @ columns)
        gains = (self.target @ columns) ** 2 / ((columns**2).sum(axis=0) + _RIDGE**2)
        for _ in range(_PLACES_TRIED):
            best = candidates[:, gains.argmax()]
            yield np.column_stack([shapes, best])
            gains[np.abs(candidates[1] - best[1]) < 0.06] = 0

    def refine(self, shapes: Array) -> Array:
        """Move shapes and amplitudes together, with a penalty on any rise."""
        count, grid = shapes.shape[1], _grid(200)
        rise, ridge = self._steepest_rise(grid), _ridge(count)

        def system(x: Array) -> tuple[Array, Array]:
            trial, amplitudes = x[: 2 * count].reshape(2, -1), x[2 * count :]
            values, slopes = _terms(self.y, trial)[0], _terms(grid, trial)[1]
            excess = slopes @ amplitudes - rise
            penalty = 0.01 * (excess > 0)
            by_shape = _by_shapes(self.y, trial, amplitudes)[0]
            slopes_by_shape = _by_shapes(grid, trial, amplitudes)[1]
            misfit = self.weights * (values @ amplitudes) - self.target
            return np.concatenate([misfit, penalty * excess, ridge @ amplitudes]), np.vstack(
                [
                    self.weights[:, None] * np.hstack([by_shape, values]),
                    penalty[:, None] * np.hstack([slopes_by_shape, slopes]),
                    np.hstack([np.zeros((count, 2 * count)), ridge]),
                ]
            )

        limits = np.array([np.log(_STEEPNESS), (-0.2, 1.2), (-np.inf, np.inf)])
        bounds = np.repeat(limits, [count, count, count + 2], axis=0).T
        bounds[1, :count] = self._sharpest(shapes[1])
        found = least_squares(
            lambda x: system(x)[0],
            np.append(shapes, self.amplitudes(shapes, grid)).clip(*bounds),
            lambda x: system(x)[1],
            bounds=bounds,
            x_scale="jac",
            ftol=1e-3,
            max_nfev=60,
        )
        return found.x[: 2 * count].reshape(2, -1)

    def _sharpest(self, beta: Array) -> Array:
        """The largest log(alpha) at which a sigmoid there still spans three points or so."""
        spacing = np.interp(beta, self.measured_at, np.gradient(self.measured_at))
        # The logarithm is sharp near 0 and 1, and so must be whatever offsets it.
        spacing = np.minimum(spacing, np.minimum(beta, 1 - beta).clip(1e-3))
        return np.log(np.clip(1.3 / spacing, 50, _STEEPNESS[1]))

    def _design(self, shapes: Array) -> Array:
        weighted = self.weights[:, None] * _terms(self.y, shapes)[0]
        return np.vstack([weighted, _ridge(shapes.shape[1])])

    def _steepest_rise(self, grid: Array) -> Array:
        """The greatest slope of the bounded terms at which U still falls."""
        return self.thermal / (grid * (1 - grid)) - _LEAST_SLOPE


def _terms(y: Array, shapes: Array) -> tuple[Array, Array]:
    """1, y and each sigmoid as columns; and their slopes."""
    alpha = np.exp(shapes[0])
    step, ones = expit(alpha * (shapes[1] - y[:, None])), np.ones_like(y)
    slopes = np.column_stack([0 * ones, ones, -alpha * step * (1 - step)])
    return np.column_stack([ones, y, step]), slopes


def _by_shapes(y: Array, shapes: Array, amplitudes: Array) -> tuple[Array, Array]:
    """The derivatives of U, and of its slope, in each log(alpha) and beta."""
    alpha, offset = np.exp(shapes[0]), y[:, None] - shapes[1]
    step = expit(-alpha * offset)
    slope = -amplitudes[2:] * alpha * step * (1 - step)
    bend = -alpha * (1 - 2 * step) * slope
    return np.hstack([offset * slope, -slope]), np.hstack([slope + offset * bend, -bend])


def _ridge(count: int) -> Array:
    return _RIDGE * np.eye(count, count + 2, 2)


def _grid(points: int) -> Array:
    return np.linspace(0, 1, points + 2)[1:-1]


def _judged(y: Array) -> NDArray[np.bool_]:
    inside = (WINDOW[0] <= y) & (y <= WINDOW[1])
    return inside | (inside.sum() < MIN_POINTS)


def _points(table: str | Path | Table) -> tuple[Array, Array]:
    """The usable points, in order."""
    check_kind("table", table, str | Path | Table, "a path, or Table(stoichiometry, volts)")
    name = "the table" if isinstance(table, Table) else str(table)
    y, volts = map(np.array, (table.x, table.y) if isinstance(table, Table) else read_ocp(table))
    if y.min() < 0 or y.max() > 1 or np.abs(volts).max() > 10:
        raise InputError(f"{name}: expected stoichiometries from 0 to 1, and volts.")
    order = np.lexsort([volts, y])
    order = order[(y[order] > 0) & (y[order] < 1)]
    y, volts = y[order], volts[order]
    if (count := np.unique(y.round(6)).size) < MIN_POINTS:
        raise InputError(
            f"{name}: there are {count} stoichiometries between 0 and 1; a fit needs {MIN_POINTS}."
        )
    if np.cov(y, volts)[0, 1] > 1e-9:
        raise InputError(
            f"{name}: the potential rises with stoichiometry, but an OCP falls as lithium enters. "
            "If the first column is a positive electrode's state of charge, use 1 minus it."
        )
    return y, volts


def _targets(y: Array, volts: Array) -> tuple[Array, Array, Array]:
    """The points to fit, and weights that make the norm of the misfit an RMS error."""
    bins = y.round(6) if y.size <= _MOST_POINTS else np.floor(_MOST_POINTS * (y - y[0]) / np.ptp(y))
    _, member, counts = np.unique(bins, return_inverse=True, return_counts=True)
    y, volts = np.bincount(member, y) / counts, np.bincount(member, volts) / counts

    # Guide points on a monotone curve through the data leave the fit no room to wiggle in a gap.
    curve = PchipInterpolator(y, isotonic_regression(volts, increasing=False).x)
    pieces = np.ceil(np.diff(y) / _WIDEST_GAP).astype(int)
    guides = np.concatenate(
        [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(y, y[1:], pieces, strict=False)]
    )
    weights = np.concatenate([np.ones_like(y), np.full_like(guides, 0.5)])
    judged = _judged(y)
    y, volts = np.append(y, guides), np.append(volts, curve(guides))

    # On the steep ends, a small error in the stoichiometry is a large one in volts.
    outside = (y < y[: judged.size][judged][0]) | (y > y[: judged.size][judged][-1])
    weights /= np.hypot(1, outside * curve(y, 1))
    return y, volts, weights / np.linalg.norm(weights)


def _formula(thermal: float, amplitudes: Array, shapes: Array) -> str:
    def signed(value: float) -> str:
        return f"{'-' if value < 0 else '+'} {abs(value):.10g}"

    terms = [f"{thermal:.10g} * log((1 - x) / x)", signed(amplitudes[0])]
    terms.append(f"{signed(amplitudes[1])} * x")
    for beta, log_alpha, amplitude in sorted(zip(*shapes[::-1], amplitudes[2:], strict=True)):
        terms.append(
            f"{signed(amplitude)} / (1 + exp({math.exp(log_alpha):.10g} * (x {signed(-beta)})))"
        )
    return " ".join(terms)
