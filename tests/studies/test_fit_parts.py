"""A fit's intervals, on linear problems whose answer is known, and the outline of a load."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from fem_battery.protocol.samples import Samples
from fem_battery.studies.fitting.intervals import Series, intervals
from fem_battery.studies.fitting.outline import outlined
from fem_battery.studies.fitting.search import descend
from fem_battery.studies.fitting.targets import Linear

ROWS = 400
TIME = np.linspace(0, 1, ROWS)
SLOPES = np.column_stack([np.ones(ROWS), TIME, np.sin(9 * TIME)])
WHOLE = [Series(slice(0, ROWS), 0.0)]


def least_squares(slopes, data):
    x = np.linalg.lstsq(slopes, data)[0]
    return x, slopes @ x - data


def test_white_noise_gives_the_textbooks_intervals_and_correlations():
    random, ratios = np.random.default_rng(0), []
    inverse = np.linalg.inv(SLOPES.T @ SLOPES)
    deviations = np.sqrt(np.diag(inverse))
    for _ in range(21):
        _, residuals = least_squares(SLOPES, random.normal(size=ROWS))
        found = intervals(residuals, SLOPES, WHOLE)
        sigma = np.sqrt(residuals @ residuals / (ROWS - 3))
        ratios.append(found.width / (stats.t.ppf(0.975, ROWS - 3) * sigma * deviations))
    np.testing.assert_allclose(np.median(ratios, 0), 1, rtol=1e-9)
    np.testing.assert_allclose(found.correlations, inverse / np.outer(deviations, deviations))


def test_intervals_hold_the_truth_when_the_noise_is_correlated():
    """The textbook's would hold it in a third of the trials."""
    random, held = np.random.default_rng(0), []
    for _ in range(200):
        x, residuals = least_squares(SLOPES, lfilter([1], [1, -0.9], random.normal(size=ROWS)))
        held.append(abs(x) < intervals(residuals, SLOPES, WHOLE).width)
    assert 0.9 < np.mean(held) < 0.99


def test_an_interval_covers_the_worst_that_discretisation_can_do():
    gain = np.linalg.pinv(SLOPES)[1]
    x, residuals = least_squares(SLOPES, 1e-4 * gain / np.sqrt(np.mean(gain**2)))
    found = intervals(residuals, SLOPES, [Series(slice(0, ROWS), 1e-4)])
    assert found.width[1] == pytest.approx(x[1])


def test_twins_have_no_interval_and_do_not_spoil_the_others():
    random = np.random.default_rng(0)
    twin = -3 * SLOPES[:, 2] + 1e-6 * TIME**2  # as the rounding of slopes would leave it
    _, residuals = least_squares(SLOPES, random.normal(size=ROWS))
    found = intervals(residuals, np.column_stack([SLOPES, twin]), WHOLE)
    np.testing.assert_allclose(found.width[:2], intervals(residuals, SLOPES, WHOLE).width[:2], 1e-3)
    assert np.isinf(found.width[2:]).all()
    assert found.partners[2:] == [[3], [2]]
    assert found.correlations[2, 3] > 0.99


def test_a_search_follows_a_valley_that_is_curved_in_the_logarithms():
    """Two conductances and a resistance, of nearly one effect. Straight steps take 64 trials."""
    effects, powers = 0.02 * (1 + 0.02 * SLOPES * [0, 1, 1]) / ROWS**0.5, np.array([-1, -1, 1])
    truth = np.log([5, 0.2, 4])

    def linearise(x):
        terms = np.exp(powers * (x - truth))
        return Linear(effects @ (terms - 1), effects * powers * terms, True)

    problem = SimpleNamespace(low=np.full(3, -4.6), high=np.full(3, 4.6), linearise=linearise)
    found = descend(problem, np.zeros(3))
    np.testing.assert_allclose(found.x, truth, atol=5e-3)  # it ends within 2 µV
    assert found.converged
    assert found.trials <= 8


def test_an_outline_drops_noise_and_keeps_jumps_and_charge():
    random = np.random.default_rng(0)
    time = np.sort(np.append(random.uniform(0, 1000, 2000), [0, 400, 400, 1000]))
    clean = np.where(np.arange(time.size) <= time.searchsorted(400), 2.0, -np.exp(-time / 300))
    values = clean + random.normal(0, 5e-4, time.size)
    rough = outlined(Samples(time, values))
    corners, at_corners = rough.outline
    assert corners.size < 30
    assert np.count_nonzero(corners == 400) == 2
    assert np.trapezoid(at_corners, corners) == pytest.approx(np.trapezoid(values, time), rel=1e-12)
    assert abs(rough.values - clean).max() < 5e-3  # 0.3% of the RMS, and the noise
