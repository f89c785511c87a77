import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl
from copulorpe.johnson.fitting import fit_sample
from copulorpe.johnson.sample import tidy_sample

TRUTHS = {
    "normal": stats.norm(3, 2),
    "sl": stats.lognorm(0.6, 1, 2),
    "su": stats.johnsonsu(-0.7, 1.5, 2, 3),
    "sb": stats.johnsonsb(0.5, 0.9, -1, 4),
}
METHODS = ["mle", "moments", "quantiles"]
LEVELS = np.linspace(0.01, 0.99, 50)


def draw(family, n=3000):
    return TRUTHS[family].rvs(n, random_state=np.random.default_rng(1))


def distance(curve, truth):
    return np.abs(curve.cdf(truth.ppf(LEVELS)) - LEVELS).max()


@pytest.mark.parametrize("family", TRUTHS)
def test_likelihood_finds_the_family_and_scipys_maximum(family):
    x, truth = draw(family), TRUTHS[family]
    curve = cl.fit_johnson(x)
    assert curve.family == family
    guess = {"loc": truth.args[-2], "scale": truth.args[-1]}
    theirs = truth.dist(*truth.dist.fit(x, *truth.args[:-2], **guess))
    assert curve.logpdf(x).sum() == pytest.approx(theirs.logpdf(x).sum(), abs=0.1)


@pytest.mark.parametrize("family", ["su", "sb"])
@pytest.mark.parametrize("support", [None, (0, None)])
@pytest.mark.filterwarnings("ignore:.*rows have no density")
def test_moments_and_quantiles_are_matched(family, support):
    x = draw(family)
    x = x if support is None else x[x > 0]
    moments = (x.mean(), x.std(), stats.skew(x), stats.kurtosis(x, fisher=False))
    assert cl.fit_johnson(x, method="moments", support=support).moments() == pytest.approx(moments, rel=1e-5)
    levels = stats.norm.cdf(0.524 * np.array([-3, -1, 1, 3]))
    curve = cl.fit_johnson(x, method="quantiles", support=support)
    np.testing.assert_allclose(curve.ppf(levels), np.quantile(x, levels, method="hazen"), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", TRUTHS)
@pytest.mark.filterwarnings("ignore:.*rows have no density")
def test_a_named_family_is_kept(method, family):
    curve = cl.fit_johnson(draw(family), method=method, family=family)
    assert curve.family == family
    assert distance(curve, TRUTHS[family]) < 0.03


def test_truncation_recovers_the_hidden_part():
    x = draw("normal", 40_000)
    curve = cl.fit_johnson(x[x > 3], support=(3, None))
    assert (curve.family, curve.support) == ("normal", (3, np.inf))
    assert (curve.location, curve.scale) == pytest.approx((3, 2), abs=0.15)


@pytest.mark.parametrize(
    ("truth", "support", "limit"),
    [
        (stats.expon(), (0, None), 0.025),
        (stats.uniform(), (0, 1), 0.025),
        (stats.uniform(), None, 0.04),
        (stats.beta(0.5, 0.5), (0, 1), 0.05),
        (stats.gamma(0.5), (0, None), 0.05),
        (stats.gamma(0.2), (0, None), 0.12),
        (stats.lognorm(4), (0, None), 0.025),
        (stats.cauchy(), None, 0.05),
        (stats.lognorm(2.5), None, 0.025),
    ],
)
def test_hard_shapes_outside_the_system(truth, support, limit):
    x = truth.rvs(3000, random_state=np.random.default_rng(2))
    curve = fit_sample(tidy_sample(x, None, len(x)), "mle", "auto", cl.Johnson(truncation=support).support)
    assert distance(curve, truth) < limit
    assert np.isfinite(curve.logpdf(x)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("factor", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e9), (-1, 0)])
@pytest.mark.parametrize("family", ["su", "sb"])
def test_units_only_transform_the_fit(method, factor, origin, family):
    x = draw(family, 500)
    plain, moved = cl.fit_johnson(x, method=method), cl.fit_johnson(factor * x + origin, method=method)
    at = plain.ppf(LEVELS)
    np.testing.assert_allclose(moved.pdf(factor * at + origin) * abs(factor), plain.pdf(at), rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("far", [1e4, -1e9])
def test_a_far_outlier_leaves_the_bulk_alone(method, far):
    x = draw("su", 500)
    with pytest.warns(cl.CopulorpeWarning, match="isolated"):
        curve = cl.fit_johnson(np.r_[x, far * x.std()], method=method)
    assert distance(curve, cl.fit_johnson(x, method=method)) < 1e-3


def test_ties():
    curve = cl.fit_johnson([3, 3, 3, 3, 3, 3, 4])
    assert 0.1 < curve.std() < 1
    assert np.isfinite(curve.logpdf([3, 4])).all()
    rounded = cl.fit_johnson(2 * np.round(draw("normal", 10_000) / 2))
    assert distance(rounded, TRUTHS["normal"]) < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_negative_weights_subtract_a_background(method):
    rng = np.random.default_rng(3)
    x = np.r_[draw("su", 8000), rng.normal(6, 1, 4000)]
    weights = np.r_[np.ones(10_000), -np.ones(2000)]
    assert distance(cl.fit_johnson(x, weights=weights, method=method), TRUTHS["su"]) < 0.025


def test_scaled_and_zero_weights_change_nothing():
    x = draw("su", 400)
    weighted = cl.fit_johnson(np.r_[x, 50, np.nan], weights=np.r_[np.full(400, 1e7), 0, 0])
    assert distance(weighted, cl.fit_johnson(x)) < 1e-6


def test_binned_dask_input_agrees_with_every_row():
    x = np.sort(draw("su", 30_000))
    lazy = cl.fit_johnson(da.from_array(x, chunks=7000))
    assert distance(lazy, cl.fit_johnson(x)) < 1e-6
    assert distance(lazy, fit_sample(tidy_sample(x, None, len(x)), "mle", "su", (-np.inf, np.inf))) < 1e-3


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1.0, 2, 3], {"method": "best"}, "unknown method"),
        ([1.0, 2, 3], {"family": "gamma"}, "unknown family"),
        (pd.Series([1.0, 2, -3], name="mass"), {"support": (0, None)}, "'mass': 1 value lies outside"),
        ([1.0, 2, np.nan], {}, "missing='drop'"),
        ([2.0, 2, 2], {}, "constant"),
        (np.eye(3), {}, "one column"),
        ([3, 3, 3, 4], {"method": "moments"}, "two distinct values"),
        (np.arange(50.0), {"method": "moments", "family": "su"}, "belong to family 'sb'"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(cl.InputError, match=message):
        cl.fit_johnson(x, **options)
