"""Each comparison estimator beside its textbook formula, summed over the unbinned sample."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import copulorpe as cl
from copulorpe import paper
from copulorpe.storage.model_file import read_model

ESTIMATORS = [paper.kde, paper.orthogonal_series, paper.local_likelihood, paper.beta_kernel]
X = np.random.default_rng(0).beta(1, 2, size=200)
AT = np.linspace(0, 1, 801)


def assert_same_density(fit, heights, at=AT, tolerance=1e-3):
    heights = np.maximum(heights, 0)
    heights = heights / np.trapezoid(heights, at)
    np.testing.assert_allclose(fit.pdf(at), heights, atol=tolerance * heights.max())


def test_kde_matches_scipy():
    at, weights = np.linspace(-1, 2, 1001), 1 + X
    theirs = stats.gaussian_kde(X, weights=weights)
    assert_same_density(paper.kde(X, bandwidth=theirs.covariance.item() ** 0.5, weights=weights), theirs(at), at)


@pytest.mark.parametrize(
    ("kernel", "order", "formula"),
    [
        ("gaussian", 4, lambda t: (3 - t**2) * stats.norm.pdf(t)),
        ("gaussian", 6, lambda t: (15 - 10 * t**2 + t**4) * stats.norm.pdf(t)),
        ("epanechnikov", 2, lambda t: np.maximum(1 - t**2, 0)),
        ("epanechnikov", 4, lambda t: (3 - 7 * t**2) * np.maximum(1 - t**2, 0)),
    ],
)
@pytest.mark.parametrize("mirror", [False, True])
def test_kde_matches_the_known_kernels(kernel, order, formula, mirror):
    images = np.concatenate([sign * X + shift for sign in (1, -1) for shift in range(-6, 7, 2)]) if mirror else X
    fit = paper.kde(X, support=(0, 1), bandwidth=0.3, kernel=kernel, order=order, mirror=mirror)
    assert_same_density(fit, formula((AT[:, None] - images) / 0.3).sum(axis=1))


def test_kde_mirrors_only_in_a_bound():
    at = np.linspace(0, 3, 2001)
    fit = paper.kde(X, support=(0, None), bandwidth=0.2, mirror=True)
    assert_same_density(fit, stats.norm.pdf(at[:, None], np.append(X, -X), 0.2).sum(axis=1), at)


def test_sheather_jones_matches_the_double_sums():
    x = np.append(X, 3 + X[:50] / 5)
    n, gaps = len(x), x[:, None] - x

    def functional(polynomial, pilot):
        return np.mean(np.polyval(polynomial, gaps / pilot) * stats.norm.pdf(gaps / pilot)) / pilot ** len(polynomial)

    psi8 = 105 / (32 * np.sqrt(np.pi) * x.std(ddof=1) ** 9)
    psi6 = functional([1, 0, -15, 0, 45, 0, -15], (30 / (np.sqrt(2 * np.pi) * psi8 * n)) ** (1 / 9))
    psi4 = functional([1, 0, -6, 0, 3], (-6 / (np.sqrt(2 * np.pi) * psi6 * n)) ** (1 / 7))
    expected = (2 * np.sqrt(np.pi) * psi4 * n) ** -0.2
    assert paper.sheather_jones(x) == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(paper.kde(x).pdf(AT), paper.kde(x, bandwidth=expected).pdf(AT), rtol=2e-3)
    # The canonical bandwidths of the Epanechnikov and Gaussian kernels stand in this ratio.
    converted = paper.kde(x, kernel="epanechnikov", bandwidth=(30 * np.sqrt(np.pi)) ** 0.2 * expected)
    np.testing.assert_allclose(paper.kde(x, kernel="epanechnikov").pdf(AT), converted.pdf(AT), atol=2e-3)


def test_series_is_lorpe_at_infinite_bandwidth():
    heights = cl.lorpe(X, AT, bandwidth=np.inf, degree=9, support=(0, 1))
    assert_same_density(paper.orthogonal_series(X, support=(0, 1), degree=9), heights)


def test_harts_rule_minimises_the_left_out_squared_error():
    x = np.random.default_rng(3).beta(3, 12, size=150)
    n, scores = len(x), []
    for degree in range(65):
        terms = np.polynomial.legendre.legvander(2 * x - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
        pairs = terms @ terms.T
        scores.append(pairs.mean() - 2 * (pairs.sum() - np.trace(pairs)) / (n * (n - 1)))
    assert np.argmin(scores) > 2
    assert paper.orthogonal_series(x, support=(0, 1)).description.endswith(f"degree {np.argmin(scores)}")


def test_series_closes_an_open_side_as_the_paper_does():
    flat = paper.orthogonal_series(X, degree=0)
    np.testing.assert_allclose(flat.cdf([X.min(), X.max()]), [1 / 400, 399 / 400])
    flat = paper.orthogonal_series(X, degree=0, support=(0, None))
    np.testing.assert_allclose(flat.cdf([0.5 * X.max(), X.max()]), [399 / 800, 399 / 400])


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_local_likelihood_matches_direct_maximisation(degree):
    def maximise(at):
        def loss(theta):
            fitted = stats.norm.pdf(AT, at, 0.15) * np.exp(np.polyval(theta, AT - at))
            return integrate.simpson(fitted, x=AT) - np.mean(weight * np.polyval(theta, X - at))

        weight = stats.norm.pdf(X, at, 0.15)
        return np.exp(optimize.minimize(loss, np.zeros(degree + 1), tol=1e-8).x[-1])

    at = np.array([0, 0.05, 0.4, 0.8, 1])
    ratio = paper.local_likelihood(X, support=(0, 1), bandwidth=0.15, degree=degree).pdf(at) / [*map(maximise, at)]
    np.testing.assert_allclose(ratio, ratio[2], rtol=3e-3)
    assert ratio[2] == pytest.approx(1, abs=0.05)


def test_wide_local_likelihood_is_the_parametric_fit():
    at = np.linspace(-1.5, 4, 2001)
    assert_same_density(paper.local_likelihood(X, bandwidth=10, degree=2), stats.norm.pdf(at, X.mean(), X.std()), at)
    at = at + 1.5
    fit = paper.local_likelihood(X, support=(0, None), bandwidth=30, degree=1)
    assert_same_density(fit, stats.expon.pdf(at, scale=X.mean()), at)


@pytest.mark.parametrize(("degree", "share", "std"), [(1, 0.5**0.5, 0.1 * 0.5**0.5), (2, 1, 0.01)])
def test_local_likelihood_round_a_lone_value(degree, share, std):
    """Degree 1 has a closed form there. Degree 2 would be infinite but for the least spread."""
    fit = paper.local_likelihood(np.append(5 + X, [0, 10]), support=(0, None), bandwidth=0.1, degree=degree)
    assert fit.sf(8) == pytest.approx(share / 202, rel=0.1)
    assert fit.sf(10 + std) / fit.sf(8) == pytest.approx(stats.norm.sf(1), rel=0.05)
    assert 0 < fit.cdf(2) < 2 / 202


def test_beta_kernel_matches_chens_formula():
    b = len(X) ** -0.4

    def rho(x):
        return 2 * b**2 + 2.5 - np.sqrt(4 * b**4 + 6 * b**2 + 2.25 - x**2 - x / b)

    def shapes(x):
        return (rho(x), (1 - x) / b) if x < 2 * b else (x / b, rho(1 - x)) if x > 1 - 2 * b else (x / b, (1 - x) / b)

    heights = stats.beta.pdf(X[:, None], *np.transpose([shapes(x) for x in AT])).mean(axis=0)
    assert_same_density(paper.beta_kernel(X, support=(0, 1)), heights)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_units_only_transform_the_fit(estimator):
    moved = estimator(pd.Series(1e9 - 1e3 * X, name="t"), support=(None, 1e9))
    np.testing.assert_allclose(1e3 * moved.pdf(1e9 - 1e3 * AT), estimator(X, support=(0, None)).pdf(AT), atol=2e-3)
    assert moved.name == "t"


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_dask_input_and_saving_change_nothing(estimator, tmp_path):
    estimator(da.from_array(X, chunks=70), support=(0, 1), weights=1 + X).save(tmp_path / "fit.nc")
    expected = estimator(X, support=(0, 1), weights=1 + X)
    np.testing.assert_allclose(read_model(tmp_path / "fit.nc").cdf(AT), expected.cdf(AT), atol=1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_weights_tilt_the_fit(estimator):
    x = np.random.default_rng(1).uniform(size=20_000)
    assert estimator(x, support=(0, 1), weights=x).mean() == pytest.approx(2 / 3, abs=0.02)


@pytest.mark.parametrize(
    ("estimator", "x", "options", "words"),
    [
        (paper.kde, X, {"order": 3}, "even number"),
        (paper.kde, X, {"kernel": "box"}, "unknown kernel"),
        (paper.kde, X, {"mirror": True}, "give a support"),
        (paper.kde, X, {"bandwidth": "silverman"}, "positive number"),
        (paper.kde, X, {"bandwidth": 1e9, "support": (0, 1)}, "smaller one"),
        (paper.kde, [*X, 1e9], {"bandwidth": 0.1}, "remove outliers"),
        (paper.kde, [1, 2, np.nan], {}, "missing"),
        (paper.local_likelihood, X, {"degree": 3}, "0, 1 or 2"),
        (paper.local_likelihood, X, {"bandwidth": 0}, "positive number"),
        (paper.orthogonal_series, X, {"degree": 2.5}, "whole number"),
        (paper.orthogonal_series, X, {"degree": 100}, "at most"),
        (paper.beta_kernel, X, {"bandwidth": 30}, "not in data units"),
        (paper.beta_kernel, X, {"support": (0.5, 1)}, "outside the support"),
        (paper.sheather_jones, [2, 2, 2], {}, "constant"),
    ],
)
def test_bad_input_is_refused(estimator, x, options, words):
    with pytest.raises(cl.InputError, match=words):
        estimator(x, **options)
