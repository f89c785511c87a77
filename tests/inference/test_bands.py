import numpy as np
import pytest
import truths
from scipy import stats

import copulorpe as cl


def test_marginal_band_is_as_wide_as_a_kernel_estimates_standard_error():
    x = np.random.default_rng(0).random(2000)
    band = cl.marginal_band(x, support=(0, 1), bandwidth=0.1, degree=0, kernel="uniform", rng=0).sel(x0=slice(0.2, 0.8))
    error = np.sqrt(0.2 * 0.8 / 2000) / 0.2
    assert float((band.upper - band.lower).mean()) / 2 == pytest.approx(stats.norm.ppf(0.95) * error, rel=0.15)


def test_marginal_and_comparison_bands_cover_the_truth():
    truth = stats.gumbel_r()
    x = truth.rvs(1000, random_state=1)
    band, start = cl.marginal_band(x, start="normal", replicates=20, rng=0), cl.fit_marginal(x, start="normal").start
    at = start.ppf(band.u.values)
    comparison = truth.pdf(at) / start.pdf(at)
    assert np.mean((band.comparison_lower <= comparison) & (comparison <= band.comparison_upper)) > 0.7
    covered = (band.lower <= truth.pdf(band.x0)) & (truth.pdf(band.x0) <= band.upper)
    assert np.average(covered, weights=truth.pdf(band.x0)) > 0.7
    assert float((band.upper - band.lower).max()) < 0.12


def test_copula_band_covers_the_truth():
    correlation = truths.chain_correlation(2, 0.5)
    band = cl.copula_band(truths.ranks(truths.gaussian_draws(correlation, 1000)), replicates=20, points=10, rng=0)
    truth = truths.gaussian_density(correlation, np.stack(np.meshgrid(band.x0, band.x1), axis=-1))
    assert np.mean((band.lower <= truth) & (truth <= band.upper)) > 0.7
    assert float((band.upper - band.lower).median()) < 0.3


def test_bad_level_is_refused():
    with pytest.raises(cl.InputError, match="between 0 and 1"):
        cl.marginal_band([1, 2, 3], level=90)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: cl.marginal_band(x.round(), kind="integer"), "of the kind 'integer'"),
        (lambda x: cl.copula_band(x.reshape(-1, 2), kinds="auto"), "an option of fit"),
        (lambda x: cl.smooth_test(x > 0), "only two values"),
        (lambda x: cl.smooth_test(x, missing="model"), "can model gaps"),
    ],
)
def test_bands_and_the_smooth_test_say_which_columns_they_cannot_take(call, cause):
    with pytest.raises(cl.InputError, match=cause):
        call(np.random.default_rng(0).normal(0, 3, 100))


def test_a_band_leaves_an_atom_its_share():
    x = np.r_[np.random.default_rng(0).random(3000), np.zeros(2000)]
    band = cl.marginal_band(x, support=(0, 1), atoms=[0], bandwidth=0.5, degree=0, replicates=5, rng=0)
    np.testing.assert_allclose([band.lower, band.density, band.upper], 0.6, atol=0.08)
    np.testing.assert_allclose(band.comparison, 1, atol=0.1)


def test_bands_are_as_wide_as_the_noise_of_signed_weights():
    """With a uniform kernel the density is a weighted share of the rows, and so is the survival function."""
    rng = np.random.default_rng(0)
    x = np.r_[rng.random(1000), rng.uniform(0.3, 0.7, 1000)]
    weights = np.r_[np.ones(1000), rng.choice([-1, 1], 1000)]
    options = {"support": (0, 1), "bandwidth": 0.1, "degree": 0, "kernel": "uniform"}
    band = cl.marginal_band(x, weights=weights, points=[0.5], replicates=60, rng=0, **options)

    def half_width(inside):
        return 1.645 * np.linalg.norm(weights * (inside - np.average(inside, weights=weights))) / weights.sum()

    assert (band.upper - band.lower).item() / 2 == pytest.approx(half_width(np.abs(x - 0.5) < 0.1) / 0.2, rel=0.3)
    tail = band.sel(threshold=0.8, method="nearest")
    assert (tail.survival_upper - tail.survival_lower).item() / 2 == pytest.approx(half_width(x > 0.8), rel=0.35)
