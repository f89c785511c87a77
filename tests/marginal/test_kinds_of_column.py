import datetime

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl

pytestmark = pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_thousand_categories_have_their_frequencies(rng):
    x = pd.Series([f"c{k}" for k in np.r_[np.arange(1000), rng.zipf(1.5, 9000) % 1000]])
    model, shares = cl.fit_marginal(x, kind="auto"), x.value_counts(normalize=True)
    np.testing.assert_allclose(model.pdf(shares.index), shares, rtol=1e-6)
    np.testing.assert_allclose(np.diff(model.axis.edges), shares, rtol=1e-6)
    assert list(model.atoms) == list(cl.fit_marginal(x[::-1].astype("category"), kind="auto").atoms)
    with pytest.raises(cl.InputError, match="more than 1,000 categories"):
        cl.fit_marginal([*x, "one more"], kind="auto")


def test_only_ordered_categories_have_a_cdf():
    sizes = pd.Categorical(list("SSSMLLLLLL"), list("SMLX"), ordered=True)
    ordered = cl.fit_marginal(sizes, kind="auto")
    np.testing.assert_allclose(ordered.cdf(list("SMLX")), [0.3, 0.4, 1, 1])
    assert list(ordered.ppf([0.3, 0.31, 0.9])) == list("SML")
    assert ordered.sample(5, rng=0).dtype == sizes.dtype
    unordered = cl.fit_marginal(sizes.as_unordered(), kind="auto")
    for question in (lambda: unordered.cdf("S"), unordered.median, unordered.mean, ordered.mean):
        with pytest.raises(cl.InputError, match="no meaning"):
            question()
    with pytest.raises(cl.InputError, match="'x0' has 'X', which the fit did not see"):
        unordered.pdf("X")


@pytest.mark.parametrize("truth", [stats.poisson(0.3), stats.poisson(40), stats.geom(0.02), stats.binom(60, 0.9)])
def test_integers_have_probabilities(rng, truth):
    model, k = cl.fit_marginal(truth.rvs(5000, random_state=rng).astype("u2"), kind="auto"), np.arange(-5, 5000)
    assert np.abs(model.pdf(k) - truth.pmf(k)).sum() < 0.05
    np.testing.assert_allclose(model.cdf(k) - model.cdf(-6), np.cumsum(model.pdf(k)), atol=1e-6)
    np.testing.assert_allclose(model.sf(k), 1 - model.cdf(k), atol=1e-9)
    likely = k[model.pdf(k) > 1e-4]
    np.testing.assert_array_equal(model.ppf(model.cdf(likely)), likely)
    assert model.pdf(1.5) == 0
    assert model.mean() == pytest.approx(truth.mean(), abs=0.05 * truth.std())
    assert model.sample(10, rng=0).dtype == "u2"


@pytest.mark.parametrize(
    "x", [np.repeat([False, True], [997, 3]), np.repeat([0, 1, 2, 7], [900, 90, 9, 1]), np.repeat([-5, 0, 40], 50)]
)
def test_flags_and_low_counts_are_discrete_unasked(x):
    model = cl.fit_marginal(x)
    assert (model.mean(), model.std()) == pytest.approx((x.mean(), x.std()), abs=1e-6)
    assert set(model.sample(20_000, rng=0)) == set(x)
    assert not cl.fit_marginal(x, kind="continuous", atoms=False).atoms


def test_a_rare_value_that_the_first_look_misses_keeps_its_share(rng):
    x = rng.permutation(np.repeat([0, 1, 2], [999_000, 2, 998]))
    np.testing.assert_allclose(cl.fit_marginal(x, kind="auto").pdf([0, 1, 2]), [0.999, 2e-6, 998e-6], rtol=0.2)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_samples_keep_decimals_and_heaps(rng, dtype):
    steps = rng.choice([0.01, 1, 10], 6000, p=[0.5, 0.3, 0.2])
    x = (np.round(rng.lognormal(3.5, 0.6, 6000) / steps) * steps).round(2).astype(dtype)
    drawn = cl.fit_marginal(x, kind="auto").sample(50_000, rng=0)
    assert drawn.dtype == dtype
    np.testing.assert_array_equal(drawn, drawn.astype(float).round(2).astype(dtype))
    for step in (1, 10):
        assert np.mean(drawn % step == 0) == pytest.approx(np.mean(x % step == 0), abs=0.015)
    assert np.isin(drawn[drawn % 1 != 0], x).mean() < 0.5


def test_rounded_floats_without_heaps_keep_a_density(rng):
    model = cl.fit_marginal(rng.normal(size=5000).round(1), kind="auto")
    assert not model.atoms
    np.testing.assert_allclose(model.pdf([0, 0.123, 1]), stats.norm.pdf([0, 0.123, 1]), rtol=0.05)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D"),
        lambda days: (pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D")).tz_localize("Europe/Paris"),
        lambda days: (pd.Timestamp("2021-01-01", tz="Asia/Tokyo") + pd.to_timedelta(days, "h")).as_unit("ns"),
        lambda days: pd.to_timedelta(days, "min").as_unit("s"),
        lambda days: pd.Index([datetime.date(2021, 1, 1) + datetime.timedelta(int(day)) for day in days]),
    ],
)
def test_times_are_fitted_as_their_counts_are(rng, convert):
    days, at = rng.poisson(90, 1000), np.array([80, 90, 100])
    model, counted = cl.fit_marginal(convert(days), kind="auto"), cl.fit_marginal(days, kind="auto")
    np.testing.assert_allclose(model.cdf(convert(at)), counted.cdf(at), atol=0.01)
    np.testing.assert_allclose(model.pdf(convert(at)), counted.pdf(at), rtol=0.05)
    drawn = pd.Index(model.sample(500, rng=0))
    assert drawn.dtype == convert(days).dtype
    assert drawn.isin(convert(np.arange(400))).all()
    assert model.median() == convert(np.array([int(counted.median())]))[0]


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("truth", [stats.expon(), stats.norm(), stats.lognorm(1)])
def test_censoring_recovers_the_truth(rng, truth, side):
    x, q = truth.rvs(3000, random_state=rng), np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    for limit in (truth.ppf(0.3 if side == "left" else 0.7), truth.rvs(3000, random_state=rng)):
        flags = x < limit if side == "left" else x > limit
        model = cl.fit_marginal(da.from_array(np.where(flags, limit, x), 1000), censored={side: flags})
        np.testing.assert_allclose(model.cdf(truth.ppf(q)), q, atol=0.035)


def test_censoring_on_both_sides(rng):
    x, low, high = rng.normal(size=4000), rng.uniform(-2, 0, 4000), rng.uniform(0, 2, 4000)
    model = cl.fit_marginal(x.clip(low, high), censored={"left": x < low, "right": x > high})
    np.testing.assert_allclose(model.cdf([-1.5, 0, 1.5]), stats.norm.cdf([-1.5, 0, 1.5]), atol=0.02)


@pytest.mark.parametrize(
    ("name", "column", "flag", "sign"),
    [("loss_alae", "loss", "censored", 1), ("groundwater", "TCEConc", "TCECen", -1)],
)
def test_real_censored_columns_follow_kaplan_meier(shared, name, column, flag, sign):
    table = pd.read_csv(shared / "data" / "mixed" / f"{name}_censored.csv.gz")[[column, flag]]
    model = cl.fit_marginal(table, kind="auto", censored={"right" if sign > 0 else "left": flag})
    values = np.unique(table[column])
    at = (values[1:] + values[:-1]) / 2
    expected = stats.ecdf(stats.CensoredData.right_censored(sign * table[column], table[flag] == 1)).sf
    np.testing.assert_allclose(model.sf(at) if sign > 0 else model.cdf(at), expected.evaluate(sign * at), atol=0.03)
    assert model.sample(2000, rng=0).min() >= 0


@pytest.mark.parametrize("step", [1e-9, 10])
def test_a_periodic_density_is_smooth_across_the_seam(rng, step):
    truth, at = stats.vonmises(2, 0.2), np.linspace(-180, 180, 73)
    x = np.round(np.degrees(truth.rvs(5000, random_state=rng)) % 360 / step) * step
    model = cl.fit_marginal(x, periodic=(0, 360))
    np.testing.assert_allclose(model.pdf(at), truth.pdf(np.radians(at)) * np.pi / 180, atol=5e-4)
    before, on, after = model.pdf([359.5, 0, 0.5])
    assert after - on == pytest.approx(on - before, rel=0.2)  # Both are slopes of a table.
    assert (model.pdf(360), model.cdf(0), model.cdf(360)) == (on, 0, 1)
    assert model.mean() == pytest.approx(np.degrees(0.2), abs=2)
    assert model.std() == pytest.approx(stats.circstd(x, 360), rel=0.03)


def test_hours_of_the_day_are_whole_and_periodic(rng):
    hours = np.round(rng.normal(23, 2, 3000)).astype(int) % 24
    model = cl.fit_marginal(np.where(hours == 0, rng.choice([0, 24], 3000), hours), periodic=(0, 24), kind="auto")
    np.testing.assert_allclose(model.pdf(np.arange(24)), np.bincount(hours) / 3000, atol=0.015)
    assert set(model.sample(5000, rng=0)) <= set(range(24))
    assert float(model.grid().sum()) == pytest.approx(1)


@pytest.mark.parametrize("rows", [2000, 300_000])
def test_counts_give_the_fit_of_the_rows(rng, rows):
    x = rng.gamma(3, size=rows).round(1)
    values, counts = np.unique(x, return_counts=True)
    model = cl.fit_marginal(values, counts=counts, weights=1 + values)
    expected = cl.fit_marginal(x, weights=1 + x)
    assert model.size == pytest.approx(expected.size)
    np.testing.assert_allclose(model.pdf([1, 3, 6]), expected.pdf([1, 3, 6]), rtol=0.015)


def test_uneven_whole_weights_point_to_counts(rng):
    with pytest.warns(cl.CopulorpeWarning, match="effective rows of 200.*counts="):
        cl.fit_marginal(rng.normal(size=200), weights=np.r_[[100] * 5, [1] * 195])


@pytest.mark.parametrize("sign", [1, -1])
def test_ties_over_many_decades_keep_their_ranks(rng, sign):
    x = np.repeat(sign * 10 ** rng.uniform(-12, 8, 80), rng.choice([1, 2, 6], 80))
    assert stats.kstest(x, cl.fit_marginal(x).cdf).statistic < 0.15


def test_single_precision_values_may_lie_on_a_bound(rng):
    x = rng.uniform(0.7, 1.1, 500).astype("f4")
    x[:2] = 0.7, 1.1
    assert np.isfinite(cl.fit_marginal(x, support=(0.7, 1.1)).logpdf(x)).all()
    with pytest.raises(cl.InputError, match="outside the support"):
        cl.fit_marginal(np.append(x, 1.100001), support=(0.7, 1.1))


@pytest.mark.parametrize("kind", ["continuous", "zeros", "integer", "category", "periodic"])
def test_reshaping_composes_the_cdf(rng, kind):
    x = rng.gamma(3, size=1000)
    x, options = {
        "continuous": (x, {}),
        "zeros": (x * (x > 2), {"atoms": [0]}),
        "integer": (np.where(x > 5, 50, 10 * x).round(), {"kind": "integer"}),
        "category": (pd.cut(x, [0, 1, 3, 5, 99]), {"kind": "category"}),
        "periodic": (x % 6, {"periodic": (0, 6)}),
    }[kind]
    model, old, new = cl.fit_marginal(x, **options), [0, 0.1, 0.5, 0.8, 1], [0, 0.3, 0.4, 0.9, 1]
    moved = model.reshaped(old, new)
    np.testing.assert_allclose(moved.cdf(x), np.interp(model.cdf(x), old, new), atol=1e-7)
    assert np.mean(moved.cdf(moved.sample(20_000, rng=0)) <= moved.cdf(x[0])) == pytest.approx(
        moved.cdf(x[0]), abs=0.015
    )


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1.0, 2, 3], {"censored": {"right": [1, 1, 1]}}, "censored in every row"),
        ([np.nan] * 3, {"missing": "model"}, "gap"),
        ([1, 2, np.inf], {"missing": "model"}, "infinite"),
        ([1.0, 2, 3], {"censored": {"rihgt": [0, 0, 1]}}, "did you mean 'right'"),
        ([1.0, 2, 3], {"censored": {"right": [0, 0, 2]}}, "True or False"),
        ([1.0, 2, 3], {"censored": {"right": [0, 0, 1]}, "support": (0, 3)}, "censored at the bound 3"),
        ([1.0, 2, 3], {"censored": {"right": [0, 0, 1]}, "periodic": (0, 6)}, "no ends"),
        ([1.0, 2, 3], {"periodic": (0, None)}, "both its ends"),
        ([1.0, 2, 3], {"counts": [1, 2, 0.5]}, "whole numbers"),
        ([1.0, 2, 3.5], {"kind": "integer"}, "such as 3.5"),
        ([1.0, 2, 3], {"kind": "time"}, "needs times"),
        (["a", "b"], {"kind": "integer"}, "not numeric"),
        (["a", "b"], {"kind": "auto", "support": (0, 1)}, "has categories"),
        (["a", "b"], {}, "kinds='auto'"),
    ],
)
def test_meaningless_requests_are_refused(x, options, message):
    with pytest.raises(cl.InputError, match=message):
        cl.fit_marginal(x, **options)


@pytest.mark.parametrize("seed", [4, 6, 7])
def test_the_top_of_a_narrow_bell_is_no_heap(seed):
    days = np.datetime64("2024-02-25") + np.arange(12)
    fit = cl.fit_marginal(days[0] + np.random.default_rng(seed).poisson(4, 500), kind="time")
    assert not fit.atoms
    np.testing.assert_allclose(fit.pdf(days), stats.poisson.pmf(np.arange(12), 4), atol=0.025)
    assert fit.pdf(days[0]) > 0.005


def test_a_lone_value_beyond_many_censored_rows_is_no_peak(shared):
    losses = pd.read_csv(shared / "data/mixed/loss_alae_censored.csv.gz")
    fit = cl.fit_marginal(losses["loss"], censored={"right": losses["censored"]}, support=(0, None))
    expected = stats.ecdf(stats.CensoredData.right_censored(losses["loss"], losses["censored"] > 0)).sf
    assert fit.sf(1e6) == pytest.approx(expected.evaluate(1e6), abs=0.004)
    assert fit.sf(2.1e6) - fit.sf(2.25e6) < 0.002
