"""How well the data determine each parameter, from the residuals and slopes at the best fit.

A model's misfit to a real cell is smooth, so a thousand rows may hold no more than a few
independent errors. Each series therefore counts with its variance at the lowest frequencies, from
its cosine transform (as in Müller, Econometrica 82, 1749, 2014), and with the degrees of freedom
that this estimate has. For white noise, that is the textbook's interval.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import chdtri, stdtrit

from fem_battery.support.arrays import Array

CONFIDENCE = 0.95
# A key is not determined if its interval reaches further than this either way, in the logarithm.
WIDE = math.log(2)
# The slopes are not known well enough to tell a key from others that mimic it this closely.
_BLIND = 3e-4
_FEWEST = 4.0  # degrees of freedom, of a variance
_PARTNER = 0.2  # of a key's effect, which another must cancel to be named with it


class Series(NamedTuple):
    """Consecutive ``rows`` of the residuals, whose RMS discretisation ``error`` is known."""

    rows: slice
    error: float


class Intervals(NamedTuple):
    """Half-widths in the logarithm: in all, with the other keys held, and from discretisation.

    ``partners`` are the keys that can best make up for each. ``variance`` is the greatest of any
    series: a sum of squares that is less than about four times this above the least is as good.
    """

    width: Array
    alone: Array
    numerical: Array
    correlations: Array
    partners: list[list[int]]
    variance: float


def intervals(residuals: Array, slopes: Array, series: Sequence[Series]) -> Intervals:
    norms = np.maximum(np.linalg.norm(slopes, axis=0), 1e-30)
    unit = slopes / norms
    own, partners = zip(*(_own_effect(unit, j) for j in range(norms.size)), strict=True)
    distinct = np.linalg.norm(own, axis=1)
    blind = distinct < _BLIND
    # To first order, an error e in the data moves the keys by gains @ e.
    gains = np.array(own) / (np.maximum(distinct, _BLIND) ** 2 * norms)[:, None]
    basis, values, _ = np.linalg.svd(unit, full_matrices=False)
    basis = basis[:, values > _BLIND]
    noise = np.array([_noise(residuals[each.rows], basis[each.rows]) for each in series])

    width, numerical = _widths(gains, series, noise)
    alone = _widths(unit.T / norms[:, None], series, noise)[0]
    width[blind], alone[~unit.any(axis=0)] = math.inf, math.inf
    variances = np.repeat(noise[:, 0], [each.rows.stop - each.rows.start for each in series])
    with np.errstate(invalid="ignore"):  # a series may be too short to have a variance
        covariance = (gains * variances) @ gains.T
    limit = np.linalg.inv(unit.T @ unit + (0.1 * _BLIND) ** 2 * np.eye(norms.size))
    correlations = np.where(blind | blind[:, None], _normalised(limit), _normalised(covariance))
    return Intervals(width, alone, numerical, correlations, list(partners), noise[:, 0].max())


def _own_effect(unit: Array, key: int) -> tuple[Array, list[int]]:
    """The part of a key's effect that no other key has, and those that have most of the rest."""
    others = np.delete(np.arange(unit.shape[1]), key)
    shares = np.linalg.lstsq(unit[:, others], unit[:, key], rcond=_BLIND / 2)[0]
    order = np.argsort(-abs(shares))
    named = order[abs(shares[order]) > _PARTNER * abs(shares).max(initial=0)]
    return unit[:, key] - unit[:, others] @ shares, others[named[:3]].tolist()


def _noise(residuals: Array, basis: Array) -> tuple[float, float]:
    """The variance at low frequencies, and its degrees of freedom.

    The band of frequencies is doubled for as long as the spectrum looks flat. The fit has taken
    from each frequency the share that lies in the ``basis`` of its slopes.
    """
    power = np.cumsum(dct(residuals, norm="ortho") ** 2)
    freedom = np.cumsum(1 - (dct(basis, axis=0, norm="ortho") ** 2).sum(axis=1))
    if freedom[-1] < 0.5:
        return math.inf, 1.0
    wanted = _FEWEST * 2.0 ** np.arange(math.ceil(math.log2(max(freedom[-1] / _FEWEST, 1))) + 1)
    ends = np.minimum(freedom.searchsorted(wanted), freedom.size - 1)
    means, counts = power[ends] / freedom[ends], freedom[ends]
    highest = np.maximum.accumulate(means * counts / chdtri(counts, 0.02))
    falls = np.flatnonzero(highest[:-1] > means[1:])
    # By the time that a fall is certain, the bands just before it are already too low.
    band = max(falls[0] - 3, 0) if falls.size else -1
    return max(float(means[band]), 1e-40), float(counts[band])


def _widths(gains: Array, series: Sequence[Series], noise: Array) -> tuple[Array, Array]:
    """With Welch and Satterthwaite's degrees of freedom. Discretisation counts at its worst."""
    if not np.isfinite(noise).all():
        return np.full(len(gains), math.inf), np.zeros(len(gains))
    squares = np.array([(gains[:, each.rows] ** 2).sum(axis=1) for each in series])
    parts = noise[:, :1] * squares + 1e-100
    variance = parts.sum(axis=0)
    freedom = 1 / ((parts / variance) ** 2 / noise[:, 1:]).sum(axis=0)
    errors = np.array([each.error**2 * (each.rows.stop - each.rows.start) for each in series])
    numerical = np.sqrt(errors @ squares)
    return np.hypot(stdtrit(freedom, (1 + CONFIDENCE) / 2) * variance**0.5, numerical), numerical


def _normalised(covariance: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        deviations = np.sqrt(np.diag(covariance))
        return (covariance / np.outer(deviations, deviations)).clip(-1, 1)
