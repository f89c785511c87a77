"""Truncated and interval-censored rows, against the laws that made them and against closed forms."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl
from copulorpe.marginal.column import summarise
from copulorpe.marginal.fitting import one_column, request

LAW = stats.weibull_min(2, scale=10)
LEVELS = np.array([0.05, 0.3, 0.5, 0.7, 0.95])
ROWS = 4000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_follows(fit, tolerance=0.025):
    np.testing.assert_allclose(fit.cdf(LAW.ppf(LEVELS)), LEVELS, atol=tolerance)


@pytest.mark.parametrize("sides", [["left"], ["right"], ["left", "right"]])
def test_each_row_has_its_own_limits(rng, sides):
    x, first = LAW.rvs(3 * ROWS, rng), rng.uniform(-12, 30, 3 * ROWS)
    limits = {side: {"left": first, "right": first + 14}[side] for side in sides}
    seen = (x > limits.get("left", -np.inf)) & (x < limits.get("right", np.inf))
    truncated = {side: limit[seen] for side, limit in limits.items()}
    assert_follows(cl.fit_marginal(x[seen], support=(0, None), truncated=truncated))


def test_late_entry_with_censoring_agrees_with_the_product_limit(rng):
    x, entry = LAW.rvs(ROWS, rng), rng.choice([0.0, 4, 8], ROWS)
    end = entry + rng.exponential(8, ROWS)
    table = pd.DataFrame({"age": np.minimum(x, end), "entry": entry, "alive": x > end})[x > entry]
    fit = cl.fit_marginal(table, support=(0, None), truncated={"left": "entry"}, censored={"right": "alive"})
    deaths = np.sort(table.age[~table.alive])
    at_risk = np.searchsorted(np.sort(table.entry), deaths) - np.searchsorted(np.sort(table.age), deaths)
    np.testing.assert_allclose(fit.sf(deaths[:-5]), np.cumprod(1 - 1 / at_risk)[:-5], atol=0.025)


def test_what_no_row_could_show_is_left_out_with_a_warning(rng):
    x = LAW.rvs(ROWS, rng)
    with pytest.warns(cl.CopulorpeWarning, match="below the lowest left limit"):
        fit = cl.fit_marginal(x[x > 6], support=(0, None), truncated={"left": 6.0})
    assert fit.sf([6, 12]) == pytest.approx([1, LAW.sf(12) / LAW.sf(6)], abs=0.02)


@pytest.mark.parametrize("admits", [np.greater, np.greater_equal])
def test_truncated_counts(rng, admits):
    k, limit = rng.poisson(3, ROWS), rng.choice([-1, 1, 3], ROWS)
    seen = admits(k, limit)
    fit = cl.fit_marginal(k[seen], truncated={"left": limit[seen]}, kind="integer")
    np.testing.assert_allclose(fit.pdf(np.arange(7)), stats.poisson(3).pmf(np.arange(7)), atol=0.025)


@pytest.mark.parametrize("exact_share", [0, 0.3])
@pytest.mark.parametrize("is_common", [False, True])
def test_values_between_two_visits(rng, exact_share, is_common):
    x, step = LAW.rvs(ROWS, rng), 5.0 if is_common else rng.uniform(3, 9, ROWS)
    visits, is_exact = np.minimum(np.floor(x / step), 3), rng.random(ROWS) < exact_share
    before = step * visits
    tops = np.where(is_exact, x, np.where(visits == 3, np.inf, before + step))
    fit = cl.fit_marginal(np.where(is_exact, x, before), support=(0, None), censored={"interval": tops})
    assert_follows(fit)
    np.testing.assert_allclose(fit.pdf([4.9, 5.1, 12]), LAW.pdf([4.9, 5.1, 12]), rtol=0.12)


@pytest.mark.parametrize("seed", range(3))
def test_narrow_intervals_are_as_good_as_exact_values(seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 1, 1500)
    x, at = entry + rng.exponential(size=1500), np.array([1.5, 3])
    options = {"support": (0, None), "truncated": {"left": entry}}
    exact = cl.fit_marginal(x, **options)
    blurred = cl.fit_marginal(x, censored={"interval": x + 0.01 * (rng.random(1500) < 0.3)}, **options)
    assert blurred.sf(at) / blurred.sf(0.5) == pytest.approx(exact.sf(at) / exact.sf(0.5), rel=0.07)


def test_one_inspection_of_each_row(rng):
    x, visit = LAW.rvs(ROWS, rng), rng.uniform(0, 25, ROWS)
    tops = np.where(x > visit, np.inf, visit)
    assert_follows(cl.fit_marginal(np.where(x > visit, visit, 0), support=(0, None), censored={"interval": tops}), 0.04)


def test_intervals_do_not_hide_two_peaks(rng):
    x, offset = rng.normal(rng.choice([0, 5], ROWS)), rng.uniform(0, 3, ROWS)
    low = offset + 3 * np.floor((x - offset) / 3)
    first, valley, second = cl.fit_marginal(low, censored={"interval": low + 3}).pdf([0, 2.5, 5])
    assert (first, valley, second) == pytest.approx((0.2, 0.018, 0.2), abs=0.025)


def test_intervals_of_whole_numbers_include_both_ends(rng):
    k = rng.poisson(30, ROWS) // 5 * 5
    assert cl.fit_marginal(k, censored={"interval": k + 4}, kind="integer").mean() == pytest.approx(30, abs=0.25)


def test_counts_weights_and_chunks_change_nothing():
    low, tops, counts = np.array([0.0, 5, 10, 15, 3]), np.array([5, 10, 15, np.inf, 12]), np.array([22, 41, 26, 11, 9])
    left, at = np.array([0.0, 0, 4, 4, 0]), [3, 8, 14]

    def fitted(repeat, **options):
        limits = {"censored": {"interval": repeat(tops)}, "truncated": {"left": repeat(left)}}
        return cl.fit_marginal(repeat(low), support=(0, None), **limits, **options).cdf(at)

    plain = fitted(lambda x: np.repeat(x, counts))
    np.testing.assert_allclose(fitted(lambda x: x, counts=counts), plain, atol=1e-6)
    np.testing.assert_allclose(fitted(lambda x: x, counts=counts, weights=np.full(5, 7.0)), plain, atol=1e-6)
    np.testing.assert_allclose(fitted(lambda x: da.from_array(np.repeat(x, counts), 40)), plain, atol=1e-6)


def test_tops_that_equal_their_values_are_exact_rows(rng):
    x = LAW.rvs(300, rng)
    np.testing.assert_allclose(cl.fit_marginal(x, censored={"interval": x}).pdf(x), cl.fit_marginal(x).pdf(x))


@pytest.mark.parametrize("is_truncated", [False, True])
def test_the_true_likelihood_peaks_at_the_closed_form(rng, is_truncated):
    """The mean of an exponential is the time at risk over the deaths."""
    entry = rng.uniform(0, 2, 2000) * (rng.random(2000) < 0.7) * is_truncated
    x, end = entry + rng.exponential(2, 2000), entry + rng.uniform(0, 5, 2000)
    truncated = {None: {"left": entry}} if is_truncated else None
    table = one_column(np.minimum(x, end), None, "raise", censored={None: {"right": x > end}}, truncated=truncated)
    seen = summarise(table, [request(table, 0, (0, None), None)])[0].summary.seen
    means = np.linspace(1.5, 2.5, 101)
    best = means[np.argmax([seen.log_likelihood(stats.expon(0, mean).cdf) for mean in means])]
    assert best == pytest.approx(np.sum(np.minimum(x, end) - entry) / np.sum(x < end), rel=0.01)


def test_limits_that_contradict_their_values_are_counted():
    x = np.arange(10.0)
    with pytest.raises(ValueError, match="3 row"):
        cl.fit_marginal(x, truncated={"left": np.full(10, 2.5)})
    with pytest.raises(ValueError, match="periodic"):
        cl.fit_marginal(x, periodic=(0, 12), truncated={"left": -1.0})
