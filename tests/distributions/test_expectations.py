import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import copulorpe as cl

RNG = np.random.default_rng(0)
NORMAL = cl.Johnson()


@pytest.fixture(scope="module")
def claims():
    """Exponential amounts, and 30% of zeros."""
    rng = np.random.default_rng(0)
    return cl.fit_marginal(rng.exponential(size=5000) * (rng.random(5000) < 0.7), support=(0, None), atoms=[0])


def test_isf_is_exact_where_ppf_has_lost_its_digits(claims):
    p = np.array([0.9, 0.3, 1e-3, 1e-5, 1e-20, 1e-200])
    assert NORMAL.isf(p) == pytest.approx(stats.norm.isf(p), rel=1e-9)
    assert claims.sf(claims.isf(p[1:-1])) == pytest.approx(p[1:-1], rel=1e-6, abs=0)
    np.testing.assert_equal(claims.isf([1, 0.9, 0, 2, np.nan]), [0, 0, np.inf, np.nan, np.nan])
    assert NORMAL.isf(xr.DataArray(p, dims="level")).dims == ("level",)


@pytest.mark.parametrize("bound", [-2.0, 1.0, 9.0, 30.0])
def test_shortfalls_at_any_depth(bound):
    shortfall = stats.norm.pdf(bound) / stats.norm.sf(bound)
    assert NORMAL.expect(lb=bound, conditional=True) == pytest.approx(shortfall, rel=1e-7)
    assert NORMAL.expect(ub=-bound) == pytest.approx(-stats.norm.pdf(bound), rel=1e-7, abs=0)


def test_functions_with_jumps_kinks_and_single_arguments():
    assert NORMAL.expect(lambda x: x > 6.1) == pytest.approx(stats.norm.sf(6.1), rel=1e-7, abs=0)
    assert NORMAL.expect(lambda x: max(x, 0)) == pytest.approx(stats.norm.pdf(0), rel=1e-7)
    assert NORMAL.expect(math.exp) == pytest.approx(math.exp(0.5), rel=1e-7)


def test_an_atom_on_a_bound_counts(claims):
    assert claims.expect(np.ones_like, lb=0, ub=0) == pytest.approx(claims.atoms[0])
    assert claims.expect(lb=0) == pytest.approx(claims.mean(), rel=1e-4)
    assert claims.expect(np.log, lb=1e-300, conditional=True) == pytest.approx(-np.euler_gamma, abs=0.05)
    with pytest.raises(cl.InputError, match="not finite near"):
        claims.expect(np.log)


@pytest.mark.parametrize("mean", [3, 300])
def test_counts_are_summed(mean):
    fit = cl.fit_marginal(np.random.default_rng(0).poisson(mean, 2000), kind="integer")
    k = np.arange(mean, mean + 6.0)
    assert fit.expect(np.square, lb=mean, ub=mean + 5.5) == pytest.approx(fit.pdf(k) @ k**2, rel=1e-7)
    assert fit.isf(fit.sf(k)).tolist() == k.tolist()


def test_labels_and_times():
    weather = cl.fit_marginal(["rain", "sun"], kind="category", counts=[30, 10])
    assert weather.expect(lambda label: {"rain": 2, "sun": 10}[label]) == pytest.approx(4, rel=1e-7)
    with pytest.raises(cl.InputError, match="unordered"):
        weather.expect(len, lb="rain")
    days = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, 300, 2000), "D"))
    fit = cl.fit_marginal(days, kind="time")
    late = fit.expect(lb="2024-06-01", conditional=True)
    assert abs(late - days[days >= "2024-06-01"].mean()) < pd.Timedelta(4, "D")
    assert fit.isf(0.2) == fit.ppf(0.8)
    with pytest.raises(cl.InputError, match="conditional=True"):
        fit.expect(lb="2024-06-01")


def test_what_rests_on_extrapolation_is_warned_of():
    fit = cl.fit_marginal(np.random.default_rng(0).normal(size=5000))
    with pytest.warns(cl.CopulorpeWarning, match="grows faster"):
        assert fit.expect(np.exp) == pytest.approx(math.exp(0.5), rel=0.05)
    with pytest.warns(cl.CopulorpeWarning, match="extrapolation"):
        assert fit.expect(lb=6, conditional=True) > 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": 2}, "give a function"),
        ({"lb": 2, "ub": 1}, "lower first"),
        ({"lb": [1, 2]}, "single values"),
        ({"lb": 1, "ub": 1, "conditional": True}, "no probability"),
        ({"f": lambda x: [x, x]}, "one real number"),
    ],
)
def test_unsound_questions_are_refused(arguments, message):
    with pytest.raises(cl.InputError, match=message):
        NORMAL.expect(**arguments)
