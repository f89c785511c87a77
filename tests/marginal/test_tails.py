"""The far ends of one column: power tails, bumps, light rows, limits of censoring and counts that were not seen."""

import numpy as np
import pytest
from scipy import stats

import copulorpe as cl


def draws(law, n, seed=0):
    return law.rvs(n, random_state=seed)


def log_error(found, truth):
    return np.abs(np.log(found / truth))


def test_a_right_family_keeps_its_lead():
    law = stats.gamma(3)
    fit = cl.fit_marginal(draws(law, 20_000), support=(0, None))
    assert log_error(fit.sf(law.isf(1e-5)), 1e-5) < 0.3


@pytest.mark.parametrize("side", [1, -1])
def test_a_power_tail_under_a_light_bulk_is_carried_on(side):
    """Normal mixtures follow these rows, but fall far too fast beyond them."""
    x = np.r_[draws(stats.norm(-3, 0.7), 18_000), draws(stats.t(3), 12_000, 1)]
    fit, far = cl.fit_marginal(side * x), 3 * x.max()
    found = fit.sf(far) if side > 0 else fit.cdf(-far)
    assert log_error(found, 0.4 * stats.t(3).sf(far)) < 1.2


def test_a_power_tail_stays_one_far_beyond_the_data():
    x = draws(stats.lomax(1.5), 10_000)
    fit, far = cl.fit_marginal(x, support=(0, None)), x.max() * np.array([10, 100])
    assert np.log10(fit.sf(far[0]) / fit.sf(far[1])) == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("law", [stats.lomax(2), stats.burr12(3, 0.7), stats.lognorm(1)])
@pytest.mark.parametrize("side", [1, -1])
def test_a_tail_survives_a_limit(law, side):
    x, limit = draws(law, 10_000), law.isf(0.05)
    support, flags = ((0, None), "right") if side > 0 else ((None, 0), "left")
    fit = cl.fit_marginal(side * np.minimum(x, limit), support=support, censored={flags: x > limit})
    beyond = fit.sf if side > 0 else lambda at: fit.cdf(-at)
    assert beyond(limit) == pytest.approx(np.mean(x > limit), rel=0.01)
    assert log_error(beyond(3 * limit), law.sf(3 * limit)) < np.log(2)


def test_moments_warn_only_if_they_rest_on_extrapolation():
    heavy = cl.fit_marginal(draws(stats.lomax(0.9), 3000), support=(0, None))
    with pytest.warns(cl.CopulorpeWarning, match="mean of .* rests on extrapolation"):
        heavy.mean()
    x = draws(stats.lomax(1.8), 3000)
    with pytest.warns(cl.CopulorpeWarning, match="standard deviation of .* rests on extrapolation"):
        cl.fit_marginal(x, support=(0, None)).std()
    for law, n in [(stats.norm(), 15), (stats.gamma(2), 100), (stats.lognorm(0.7), 3000)]:
        x = draws(law, n)
        fit = cl.fit_marginal(x)
        assert (fit.mean(), fit.std()) == pytest.approx((x.mean(), x.std()), abs=0.15 * x.std())


@pytest.mark.parametrize("start", [stats.norm(), "normal", "auto"])
def test_a_small_bump_far_out_is_resolved(start):
    x = np.r_[draws(stats.norm(), 60_000), draws(stats.norm(-3.7, 0.05), 60, 1)]
    fit, window = cl.fit_marginal(x, start=start), [-3.8, -3.6]
    assert len(x) * np.diff(fit.cdf(window))[0] == pytest.approx(np.sum(np.abs(x + 3.7) < 0.1), rel=0.3)
    assert fit.sf(3.0) == pytest.approx(stats.norm.sf(3), rel=0.15)


@pytest.mark.parametrize("support", [(1, 100), (1, None), None])
@pytest.mark.parametrize("negative", [0, 0.15])
def test_light_rows_keep_their_tail(support, negative):
    """Rows that are even in log x, weighted to a spectrum that falls by a factor of 1e10."""
    rng = np.random.default_rng(0)
    x, fine = np.exp(rng.uniform(0, np.log(100), 40_000)), np.geomspace(1, 100, 100_001)
    weights = x**-3 * np.exp(-x / 10) * rng.choice([1, -1], len(x), p=[1 - negative, negative])
    spectrum, at = fine**-3 * np.exp(-fine / 10), np.array([5, 20, 50, 80])
    truth = np.array([spectrum[fine > cut].sum() for cut in at]) / spectrum.sum()
    with pytest.warns(cl.CopulorpeWarning) if negative else np.errstate():
        fit = cl.fit_marginal(x, weights=weights, support=support)
    assert fit.sf(at) / truth == pytest.approx(1, abs=0.15)


def test_very_light_rows_far_out_leave_the_bulk_alone():
    """Half of the rows are drawn from a wide Cauchy law, and all are weighted to a normal with a faint power tail."""
    x = np.r_[draws(stats.norm(), 20_000), draws(stats.cauchy(0, 5), 20_000, 1)]
    weights = (stats.norm.pdf(x) + 1e-6 * stats.t.pdf(x, 4)) / (stats.norm.pdf(x) + stats.cauchy.pdf(x, 0, 5))
    fit, at = cl.fit_marginal(x, weights=weights), np.array([0, 2, 4, 10, 30])
    assert fit.sf(at) / (stats.norm.sf(at) + 1e-6 * stats.t.sf(at, 4)) == pytest.approx(1, abs=0.25)


def test_a_pile_close_to_a_bound_stays_small():
    x = 1000 + np.r_[draws(stats.expon(), 20_000), draws(stats.lognorm(3, scale=1e-8), 60, 1)]
    fit = cl.fit_marginal(x, start=stats.expon(1000), support=(1000, None))
    assert fit.cdf([1000.001, 1001]) == pytest.approx([np.mean(x < 1000.001), np.mean(x < 1001)], rel=0.3)


@pytest.mark.parametrize("law", [stats.poisson(1.2), stats.poisson(4), stats.nbinom(2, 0.5)])
def test_the_next_count_gets_about_its_probability(law, tmp_path):
    k = draws(law, 500)
    cl.fit_marginal(k, kind="auto").save(tmp_path / "counts.nc")
    fit, new = cl.load(tmp_path / "counts.nc"), k.max() + 1
    assert log_error(fit.pdf(new), law.pmf(new)) < np.log(10)
    assert fit.pdf(np.arange(2000)).sum() == pytest.approx(1, abs=1e-6)
    assert fit.isf(fit.sf(new) * 1.001) == fit.ppf(fit.cdf(new) - 1e-9) == new
    assert fit.sample(5000, rng=0).max() < new


def test_a_count_in_a_gap_follows_its_neighbours():
    fit = cl.fit_marginal(np.repeat([0, 1, 2, 3, 4, 6, 7], [200, 100, 40, 12, 4, 2, 1]), kind="auto")
    assert 0.1 < fit.pdf(5) / fit.pdf(6) < 2


def test_a_few_wide_cells_have_no_tail_of_their_own():
    fit = cl.fit_marginal([0, 1, 2], counts=[50, 100, 50], kind="integer")
    np.testing.assert_allclose(fit.pdf([0, 1, 2]), [0.25, 0.5, 0.25], atol=0.005)


@pytest.mark.parametrize(
    ("x", "new"),
    [
        (np.repeat(np.arange(2, 10) / 2, [180, 20, 500, 40, 100, 20, 12, 2]), 5.0),
        (np.r_[np.zeros(300), draws(stats.expon(0, 20), 300).round()], -1.0),
        (np.r_[draws(stats.uniform(0, 90), 400).round(1), [95.0] * 12], 100.0),
        (draws(stats.poisson(30), 300).astype(float), 30.5),
    ],
)
def test_a_value_just_past_an_inferred_end_is_rare_but_not_absurd(x, new):
    assert -25 < cl.fit_marginal(x, kind="auto").logpdf(new) < -4


def test_rare_labels_keep_their_shares():
    counts = np.r_[100_000, np.ones(300, int), 5]
    fit = cl.fit_marginal([f"g{k}" for k in range(302)], kind="category", counts=counts)
    np.testing.assert_allclose(fit.pdf(["g1", "g301"]), counts[[1, -1]] / counts.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "options", "unused"),
    [
        (["a", "b", "a"], {"kind": "category", "bandwidth": 1.0}, "'bandwidth'"),
        (["a", "b", "a"], {"kind": "category", "start": "normal"}, "'start'"),
        ([0, 1, 1, 0], {"atoms": [0, 1], "kernel": "gaussian"}, "'kernel'"),
        (np.linspace(0, 1, 50) ** 2, {"alpha": 1.0}, "'alpha'"),
        (np.linspace(0, 1, 50) ** 2, {"bandwidth": 0.3, "degree": 2, "select": "lscv"}, "'select'"),
    ],
)
def test_an_option_that_cannot_act_is_warned_of(x, options, unused):
    with pytest.warns(cl.CopulorpeWarning, match=f"does not use {unused}"):
        cl.fit_marginal(x, **options)
