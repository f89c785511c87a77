"""Local corrections find what the rows show at any depth, and nothing else."""

import numpy as np
import pytest
from scipy import stats

from copulorpe.correction.local import SCORE_EDGES, fit_local_correction, normal_scores, score_probabilities
from copulorpe.correction.start import Counts
from copulorpe.smoothing.binning import Histogram

ROWS = 100_000
START = ROWS * score_probabilities(SCORE_EDGES)


def corrected(truth, seed=0):
    rows = np.random.default_rng(seed).poisson(truth).astype(float)
    return fit_local_correction(Counts(Histogram(rows, rows), START))


def between(low, high):
    return (low <= SCORE_EDGES[:-1]) & (SCORE_EDGES[1:] <= high)


def test_a_right_start_stands():
    assert sum(bool(corrected(START, seed).windows) for seed in range(100)) <= 3


@pytest.mark.parametrize("place", [-9, -3.8, 4.5, 20])
def test_a_bump_is_resolved_at_any_depth(place):
    truth = START + 80 * np.diff(stats.norm(place, 0.03 * abs(place)).cdf(SCORE_EDGES))
    fit, near = corrected(truth), between(place - 0.1 * abs(place), place + 0.1 * abs(place))
    assert (fit.values * START)[near].sum() == pytest.approx(truth[near].sum(), rel=0.3)
    assert np.all(fit.values[between(-2, 2)] == 1)


def test_a_second_tail_is_followed_down_to_a_few_rows():
    truth = START + 400 * np.diff(stats.norm(0, 5).cdf(SCORE_EDGES))
    fitted = corrected(truth).values * START
    for low, high in [(4, 6), (6, 9), (9, np.inf), (-np.inf, -9), (-9, -5)]:
        assert fitted[between(low, high)].sum() == pytest.approx(truth[between(low, high)].sum(), rel=0.4)


def test_a_tail_that_ends_early_is_lowered():
    fitted = corrected(START * between(-np.inf, 3)).values * START
    assert fitted[between(3.2, np.inf)].sum() < 0.1 * START[between(3.2, np.inf)].sum()


def test_a_lone_outlier_is_no_structure():
    rows = START.round()
    rows[-20] = 1
    assert not fit_local_correction(Counts(Histogram(rows, rows), START)).windows


def test_light_rows_count_by_their_number():
    """Rows that are even in the score and weighted to a normal of width 0.9 show it down to 1e-12."""
    z = np.random.default_rng(0).uniform(-7, 7, ROWS)
    weights = stats.norm(0, 0.9).pdf(z) * 14
    mass, square = (np.histogram(z, SCORE_EDGES, weights=w)[0] for w in (weights, weights**2))
    # A histogram of running sums has no digits left in the upper tail, so the lower one is looked at.
    inside = between(-7, 0)
    fit = fit_local_correction(Counts(Histogram(mass * inside, square * inside), START * inside))
    truth = ROWS * score_probabilities(SCORE_EDGES / 0.9)
    deep = between(-6.5, -5.5)
    assert (fit.values * START)[deep].sum() == pytest.approx(truth[deep].sum(), rel=0.15)


def test_uneven_weights_alone_are_no_structure():
    found = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        z, weights = rng.normal(size=5000), rng.lognormal(0, 1.5, 5000)
        mass, square = (np.histogram(z, SCORE_EDGES, weights=w)[0] for w in (weights, weights**2))
        found += bool(fit_local_correction(Counts(Histogram(mass, square), START * mass.sum() / ROWS)).windows)
    assert found <= 2


def test_scores_keep_their_digits_in_both_tails():
    z = np.array([-30, -1, 0.5, 30])
    np.testing.assert_allclose(normal_scores(stats.norm.cdf(z), stats.norm.sf(z)), z)
