"""The far tails of a staged correction, on scores whose distribution is known."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from copulorpe.correction.staged import Grid, Scores, fit_comparison
from copulorpe.variables.known import Intervals, Points

N = 60_000
RNG = np.random.default_rng(0)
X = RNG.random(N)
NORMAL = RNG.normal(size=N)
FAR = RNG.normal(9, 2.5, N)
LEVELS = RNG.random(N)
OPEN = Intervals(np.full(N, -np.inf), np.full(N, np.inf))
# 1% of the rows are in a second tail, which the start puts at 1e-19.
MIXED = np.where(LEVELS < 0.01, FAR, NORMAL)
AT = np.array([3.0, 6.0, 9.0, 12.0])
BEYOND = 0.99 * stats.norm.sf(AT) + 0.01 * stats.norm.sf(AT, 9, 2.5)


def fitted(scores, limits=OPEN, weights=None, rows=slice(None)):
    weights = np.ones(N) if weights is None else weights
    sample = Scores([X[rows]], scores[rows], limits[rows], weights[rows])
    grid = Grid.of(sample, len(sample.weights))
    return fit_comparison(grid.count(sample), grid)


def at(comparison, x=0.5, count=AT.size):
    return comparison.at([np.full(count, x)])


def test_a_right_start_stands_in_its_tails():
    assert at(fitted(Points(NORMAL))).log_sf(AT) == pytest.approx(stats.norm.logsf(AT), abs=0.05)


def test_a_rare_second_tail_is_followed_on_either_side():
    assert np.exp(at(fitted(Points(MIXED))).log_sf(AT)) == pytest.approx(BEYOND, rel=0.2)
    assert np.exp(at(fitted(Points(-MIXED))).log_cdf(-AT)) == pytest.approx(BEYOND, rel=0.2)


def test_a_tail_that_is_lighter_than_the_starts():
    z = np.array([2.0, 2.5, 2.8])
    found = np.exp(at(fitted(Points(0.85 * NORMAL)), count=3).log_sf(z))
    assert found == pytest.approx(stats.norm.sf(z / 0.85), rel=0.3)


@pytest.mark.parametrize("kind", ["cut above", "cut below", "censored", "signed weights", "rounded"])
def test_rows_that_are_seen_in_part(kind):
    limit = np.where(np.arange(N) % 2, np.inf, 7.0)
    if kind == "cut above":
        comparison = fitted(Points(MIXED), Intervals(OPEN.low, limit), rows=limit > MIXED)
    elif kind == "cut below":
        least = np.where(np.arange(N) % 2, -np.inf, 1.8)
        comparison = fitted(Points(MIXED), Intervals(least, OPEN.high), rows=least < MIXED)
    elif kind == "censored":
        comparison = fitted(Intervals(np.minimum(MIXED, limit), np.where(limit < MIXED, np.inf, MIXED)))
    elif kind == "signed weights":
        comparison = fitted(Points(MIXED), weights=np.where(np.arange(N) % 8, 1e-7, -1e-7))
    else:
        comparison = fitted(Intervals(MIXED.round(1) - 0.05, MIXED.round(1) + 0.05))
    assert np.exp(at(comparison).log_sf(AT)) == pytest.approx(BEYOND, rel=0.3)


def test_a_second_tail_in_one_region_stays_there():
    comparison = fitted(Points(np.where((X > 0.75) & (LEVELS < 0.01), FAR, NORMAL)))
    assert np.exp(at(comparison, 0.9).log_sf(AT)) == pytest.approx(BEYOND, rel=0.35)
    assert np.all(np.exp(at(comparison, 0.3).log_sf(AT))[1:] < 0.05 * BEYOND[1:])


def test_the_density_the_tails_and_their_inverses_agree():
    z = np.linspace(-30, 30, 12_001)
    corrections = at(fitted(Points(np.where(X < LEVELS, MIXED, -MIXED))), 0.2, len(z))
    below = cumulative_trapezoid(np.exp(stats.norm.logpdf(z) + corrections.log_ratio(z)), z, initial=0)
    inner = np.abs(z) < 14
    assert np.exp(corrections.log_cdf(z))[inner] == pytest.approx(below[inner], rel=2e-3)
    assert np.exp(corrections.log_cdf(z)) + np.exp(corrections.log_sf(z)) == pytest.approx(1)
    assert corrections.score_at_sf(corrections.log_sf(z))[z > -8] == pytest.approx(z[z > -8], abs=1e-6)
    assert corrections.score_at_cdf(corrections.log_cdf(z))[z < 8] == pytest.approx(z[z < 8], abs=1e-6)
    ends = np.resize([-np.inf, np.inf], len(z))
    assert np.exp(corrections.log_sf(ends))[:2].tolist() == [1, 0]
