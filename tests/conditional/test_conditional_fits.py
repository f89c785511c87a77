"""One column given others, against the distributions that the rows were drawn from."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import softmax

import copulorpe as cl
from copulorpe.conditional import fitting, sample
from copulorpe.conditional.settings import SETTINGS, Settings
from copulorpe.sklearn import DensityRegressor


@pytest.fixture(scope="module", autouse=True)
def short_training():
    """These truths are simple, and a fifth of the usual steps finds them."""
    usual = Settings.training
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Settings, "training", lambda *arguments: replace(usual(*arguments), steps=150, checks=6))
        yield


def curved(rows, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(-1, 1, (rows, 3)), columns=["a", "b", "useless"])
    law = stats.norm(2 * table.a * table.b, 0.3 + 0.15 * table.a)
    return table.assign(twice=2 * table.a, constant=1.0, y=law.rvs(random_state=rng)), law


@pytest.fixture(scope="module")
def fit():
    return cl.fit_conditional(curved(1000, 0)[0], "y")


def test_the_fit_is_near_the_truth_whatever_else_the_table_holds(fit):
    rows, law = curved(2000, 1)
    given = fit.conditional(rows)
    assert np.mean(law.logpdf(rows.y) - fit.logpdf(rows)) < 0.06
    assert np.mean(np.abs(given.mean() - law.mean())) < 0.06
    assert np.median(given.std() / law.std()) == pytest.approx(1, abs=0.12)


def test_all_answers_describe_one_distribution(fit):
    given = fit.conditional({"a": 0.5, "b": -0.5, "useless": 0, "twice": 1, "constant": 1})
    y = np.linspace(-5, 5, 4001)
    masses = given.pdf(y) * (y[1] - y[0])
    np.testing.assert_allclose(np.cumsum(masses) - masses / 2, given.cdf(y), atol=1e-3)
    assert given.mean() == pytest.approx(masses @ y, abs=2e-3)
    assert given.std() ** 2 == pytest.approx(masses @ (y - masses @ y) ** 2, rel=0.02)
    assert given.expect(lambda rows: rows.y**2).value == pytest.approx(masses @ y**2, rel=0.01)
    levels = np.array([1e-7, 1e-3, 0.3, 0.9])
    np.testing.assert_allclose(given.cdf(given.ppf(levels)), levels, rtol=1e-5)
    np.testing.assert_allclose(given.sf(given.isf(levels)), levels, rtol=1e-5)
    assert stats.kstest(given.sample(2000, rng=0).y, given.cdf).pvalue > 0.01
    assert float(given.grid(400).integrate("y")) == pytest.approx(1, abs=0.01)
    assert given.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    assert -np.inf < given.logpdf(1e6) < given.logpdf(1e3) < given.logpdf(3)


def test_the_order_of_rows_and_columns_changes_nothing(fit):
    rows = curved(1000, 0)[0]
    again = cl.fit_conditional(rows.iloc[::-1, ::-1], "y")
    np.testing.assert_allclose(again.logpdf(rows), fit.logpdf(rows), atol=0.02)


def test_files_containers_and_gaps(fit, tmp_path):
    rows = curved(1000, 0)[0][:50]
    expected = fit.logpdf(rows)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(cl.load(tmp_path / "fit.nc").logpdf(rows), expected)
    np.testing.assert_allclose(fit.logpdf(rows.to_numpy()), expected)
    np.testing.assert_allclose(fit.logpdf(dd.from_pandas(rows, 2)).compute(), expected)
    axes = {"a": xr.DataArray([0.0, 0.1], dims="a"), "b": xr.DataArray([0.0, 0.1, 0.2], dims="b")}
    assert fit.conditional({**axes, "useless": 0, "twice": 0.1, "constant": 1}).mean().sizes == {"a": 2, "b": 3}
    assert np.isnan(fit.logpdf(rows.assign(b=np.nan))).all()


def test_far_conditions_are_flagged(fit):
    usual = {"a": 0.5, "b": 0, "useless": 0, "twice": 1, "constant": 1}
    with pytest.warns(cl.CopulorpeWarning, match="'b' lies outside the data"):
        fit.conditional(usual | {"b": 3})
    with pytest.warns(cl.CopulorpeWarning, match="never show together"):
        fit.conditional(usual | {"twice": -1})
    with pytest.raises(cl.InputError, match="slice"):
        fit.conditional(usual | {"b": slice(0, 1)})
    with pytest.raises(cl.InputError, match="missing='model'"):
        fit.conditional(usual | {"b": np.nan})


def test_a_claim_that_is_often_zero():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    y = np.where(rng.normal(size=1500) < x, np.exp(0.3 * x + 0.5 * rng.normal(size=1500)), 0)
    fit = cl.fit_conditional({"x": x, "y": y}, "y", atoms={"y": [0]}, support={"y": (0, None)})
    at = np.array([-1, 0, 1])
    given = fit.conditional({"x": at})
    np.testing.assert_allclose(given.pdf(0), stats.norm.sf(at), atol=0.05)
    np.testing.assert_allclose(given.mean(), stats.norm.cdf(at) * np.exp(0.3 * at + 0.125), rtol=0.2)
    assert (given.pdf(-1) == 0).all()


def test_counts_have_probabilities():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    given = cl.fit_conditional({"x": x, "y": rng.poisson(np.exp(x / 2))}, "y", kinds="auto").conditional({"x": 1})
    np.testing.assert_allclose(given.pdf(np.arange(40)), stats.poisson(np.exp(0.5)).pmf(np.arange(40)), atol=0.05)
    assert given.pdf(np.arange(40)).sum() == pytest.approx(1, abs=1e-4)


def test_labels_given_labels_and_gaps():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    town = rng.choice(["Ayr", "Ely", "Rye"], 1500)
    y = np.array(["bus", "car", "foot"])[np.argmax(np.c_[x, -x, 2 * (town == "Ely")] + rng.gumbel(size=(1500, 3)), 1)]
    table = pd.DataFrame({"x": np.where(rng.random(1500) < 0.2, np.nan, x), "town": town, "y": y})
    given = cl.fit_conditional(table, "y", kinds="auto", missing="model").conditional({"x": [1, np.nan], "town": "Ely"})
    chances = np.array([given.pdf(label) for label in ("bus", "car", "foot")]).T
    truth = [softmax([1, -1, 2]), softmax(np.c_[x, -x, 0 * x + 2], axis=1).mean(axis=0)]
    np.testing.assert_allclose(chances, truth, atol=0.08)


def test_deductibles_and_limits_are_undone():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 2500)
    y = np.exp(x + 0.5 * rng.normal(size=2500))
    deductible = rng.exponential(0.7, 2500)
    limit = deductible + rng.exponential(2, 2500)
    table = pd.DataFrame({"x": x, "y": np.minimum(y, limit), "capped": y > limit, "deductible": deductible})
    options = {"censored": {"y": {"right": "capped"}}, "truncated": {"y": {"left": "deductible"}}}
    fit = cl.fit_conditional(table[y > deductible], "y", support={"y": (0, None)}, **options)
    assert fit.given == ("x",)
    at = np.array([-0.6, 0.6])
    scores = np.array([[-1], [0], [1]])
    np.testing.assert_allclose(
        np.log(fit.conditional({"x": at}).ppf(stats.norm.cdf(scores))), at + scores / 2, atol=0.12
    )


def test_one_predictor_is_found_among_more_than_there_are_rows():
    x, new = np.random.default_rng(0).normal(size=(2, 40, 60))
    fit = cl.fit_conditional(np.c_[x[:, 1:], x[:, 7] + 0.2 * x[:, 0]], "x59")
    with pytest.warns(cl.CopulorpeWarning, match="extrapolation"):
        assert np.median(np.abs(fit.conditional(new[:, 1:]).median() - new[:, 7])) < 0.15


def test_copies_of_a_row_share_a_fold_unless_they_are_equal_by_chance():
    rng = np.random.default_rng(0)
    x = np.tile(np.r_[rng.normal(size=200), np.zeros(200)], 2)
    lots = sample._lots([x, x * x]).reshape(2, 400)
    np.testing.assert_array_equal(lots[0, :200], lots[1, :200])
    assert stats.kstest(lots[:, 200:].ravel(), "uniform").pvalue > 0.01


def test_a_sorted_dask_table_teaches_more_than_its_sample(monkeypatch):
    monkeypatch.setattr(fitting, "SETTINGS", replace(SETTINGS, search_rows=150))
    monkeypatch.setattr(sample, "_BUCKET_VALUES", 20_000)
    rows, law = curved(2000, 1)
    fit = cl.fit_conditional(dd.from_pandas(curved(8000, 0)[0].sort_values("y", ignore_index=True), 4), "y")
    assert np.mean(law.logpdf(rows.y) - fit.logpdf(rows)) < 0.06


def test_bad_requests_are_refused():
    rows = curved(50, 0)[0]
    with pytest.raises(cl.InputError, match="at most 500"):
        cl.fit_conditional(np.random.default_rng(0).normal(size=(5, 502)), "x0")
    with pytest.raises(cl.InputError, match="no predictor"):
        cl.fit_conditional(rows[["y"]], "y")
    with pytest.raises(cl.InputError, match="only the target can be censored"):
        cl.fit_conditional(rows, "y", censored={"a": {"right": rows.b > 0}})


def test_the_regressor_is_the_library_fit(fit):
    rows = curved(1000, 0)[0]
    X = rows.drop(columns="y")
    regressor = DensityRegressor().fit(X, rows.y[::-1])
    assert regressor.score(X, rows.y) == pytest.approx(fit.logpdf(rows).mean())
    given = fit.conditional(rows[:5])
    np.testing.assert_allclose(regressor.predict(X[:5]), given.mean())
    np.testing.assert_allclose(regressor.predict_quantiles(X[:5], [0.1, 0.5])[:, 1], given.median())
    with pytest.raises(ValueError, match="feature names"):
        regressor.predict(dd.from_pandas(X.iloc[:, ::-1], 2))
