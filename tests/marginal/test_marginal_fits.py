import numpy as np
import pytest
from scipy import stats
from truths import integrated_error

import copulorpe as cl


def draws(truth, n, seed=0):
    return truth.rvs(n, random_state=np.random.default_rng(seed))


@pytest.mark.parametrize(
    "truth", [stats.norm(), stats.t(2), stats.expon(), stats.beta(0.7, 2), stats.lomax(1.5), stats.truncnorm(-1, 2)]
)
def test_default_is_near_the_truth(truth):
    fit = cl.fit_marginal(draws(truth, 5000), support=truth.support())
    assert integrated_error(fit.pdf, truth) < 0.045


def test_default_finds_a_narrow_peak():
    rng = np.random.default_rng(0)
    fit = cl.fit_marginal(np.r_[rng.normal(size=4000), rng.normal(1, 0.05, 1000)])
    x = np.linspace(-4, 4, 4001)
    assert np.trapezoid(np.abs(fit.pdf(x) - 0.8 * stats.norm.pdf(x) - 0.2 * stats.norm.pdf(x, 1, 0.05)), x) < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 1.0, "degree": 2.5},
        {"bandwidth": 0.3, "degree": 1, "kernel": "gaussian", "boundary": "fold"},
        {"bandwidth": np.inf, "degree": 6},
        {"bandwidth": 2.0, "taper": [1, 1, 0.5, 0.25], "kernel": "epanechnikov"},
    ],
)
@pytest.mark.parametrize("n", [300, 20_000])
def test_plain_fit_is_the_exact_formula_clipped_and_normalised(options, n):
    x, at = draws(stats.truncexpon(4), n), np.linspace(0, 4, 401)
    exact = np.maximum(cl.lorpe(x, at, support=(0, 4), **options), 0)
    fit = cl.fit_marginal(x, support=(0, 4), **options)
    np.testing.assert_allclose(fit.pdf(at), exact / np.trapezoid(exact, at), atol=3e-3)
    assert fit.bandwidth == pytest.approx(options["bandwidth"])


@pytest.mark.parametrize("select", ["plugin", "lscv", "lcv", "rlcv"])
def test_each_selector_gives_a_good_plain_fit_and_keeps_its_criterion(select):
    truth = stats.truncnorm(0, 3)
    fit = cl.fit_marginal(draws(truth, 3000), support=(0, 3), start=None, select=select)
    assert integrated_error(fit.pdf, truth) < 0.06
    score = fit.selection.score
    best = score.isel(score.argmin(...) if select in ("lscv", "plugin") else score.argmax(...))
    assert (float(best.bandwidth), float(best.degree)) == pytest.approx((fit.bandwidth, fit.degree))
    assert fit.selection.attrs["criterion"] == select


@pytest.mark.parametrize(
    "start", ["johnson", "normal", "su", stats.norm(0, 2), stats.logistic, stats.Normal(mu=0, sigma=2)]
)
def test_any_start_is_corrected_toward_the_truth(start):
    truth = stats.dweibull(2)
    fit = cl.fit_marginal(draws(truth, 20_000), start=start)
    assert integrated_error(fit.pdf, truth) < 0.07 < integrated_error(fit.start.pdf, truth)


def test_fit_is_start_times_comparison_density():
    fit = cl.fit_marginal(draws(stats.gumbel_r(), 3000), start="normal")
    x = np.linspace(-1.5, 4, 50)
    np.testing.assert_allclose(fit.pdf(x), fit.start.pdf(x) * fit.comparison.pdf(fit.start.cdf(x)), rtol=3e-3)
    assert isinstance(fit.start, cl.Johnson)
    assert fit.comparison.grid(50).dims == ("u",)


def test_iterating_improves_an_oversmoothed_fit():
    truth = stats.laplace()
    x = draws(truth, 10_000)
    first = cl.fit_marginal(x, bandwidth=3.0, degree=0)
    assert integrated_error(cl.fit_marginal(x, start=first).pdf, truth) < integrated_error(first.pdf, truth) / 3


def test_scipy_family_is_fitted_under_truncation():
    fit = cl.fit_marginal(draws(stats.truncnorm(-0.5, 9), 5000), start=stats.norm, support=(-0.5, None))
    assert integrated_error(fit.start.pdf, stats.truncnorm(-0.5, 9)) < 0.03


def test_sf_is_accurate_where_cdf_rounds_to_one():
    fit = cl.fit_marginal(draws(stats.norm(), 2000))
    x = np.geomspace(100, 1e4, 2000)
    assert 0 < fit.sf(100.0) == pytest.approx(np.trapezoid(fit.pdf(x), x), rel=0.01)


def test_degrees_of_freedom_of_a_global_polynomial_are_its_degree():
    fit = cl.fit_marginal(draws(stats.uniform(), 500), support=(0, 1), bandwidth=np.inf, degree=3)
    assert fit.degrees_of_freedom == pytest.approx(3, abs=0.01)


def test_repr_is_short_and_names_the_choice():
    text = repr(cl.fit_marginal(draws(stats.norm(), 500), bandwidth=2.0, degree=2))
    assert len(text.splitlines()) <= 4
    assert "plain LOrPE" in text
    assert "bandwidth 2, degree 2" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "gauss"}, "unknown start"),
        ({"start": stats.poisson(3)}, "cannot start"),
        ({"start": stats.expon()}, "outside its start's range"),
        ({"kernel": "box"}, "unknown kernel"),
        ({"degree": 100}, "from 0 to 42"),
        ({"bandwidth": 0}, "positive"),
        ({"support": (1, 0)}, "lower bound"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(cl.InputError, match=message):
        cl.fit_marginal(draws(stats.norm(), 100), **options)


@pytest.mark.parametrize("family", [stats.expon, stats.gamma, stats.pareto])
@pytest.mark.parametrize("n", [100, 20_000])
def test_a_bounded_scipy_family_starts_at_the_data(family, n):
    x = draws(stats.expon(), n)
    fit = cl.fit_marginal(x, start=family)
    assert integrated_error(fit.pdf, stats.expon()) < 3 / np.sqrt(n)
    assert fit.logpdf(x).min() > -20


def test_a_fitted_bounded_start_leaves_room_for_an_outlier():
    x = draws(stats.uniform(), 1000)
    fit = cl.fit_marginal(np.append(x, 1e4), start="johnson")
    assert integrated_error(fit.pdf, cl.fit_marginal(x, start="johnson")) < 0.02
    assert np.isfinite(fit.logpdf([-1, 1e4])).all()


def test_small_samples_have_usable_moments():
    truth = stats.lognorm(1)
    ratios = [cl.fit_marginal(draws(truth, 60, seed), support=(0, None)).std() / truth.std() for seed in range(10)]
    assert 0.7 < np.median(ratios) < 1.7
    assert max(ratios) < 5
