import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import truths
from scipy import stats

import copulorpe as cl


@pytest.fixture(params=["memory", "dask"])
def fit(request):
    def lazily(data, **options):
        return cl.fit(dd.from_pandas(pd.DataFrame(data), npartitions=3, sort=False), **options)

    return lazily if request.param == "dask" else cl.fit


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def normal_pair(rng, n, rho=0.6):
    return rng.multivariate_normal([0, 0], truths.chain_correlation(2, rho), n).T


def test_ties_create_no_dependence_in_a_sorted_table(fit, rng):
    table = pd.DataFrame(rng.poisson(2, (4000, 3)), columns=list("abc")).sort_values(list("abc"))
    u = rng.random((500, 3))
    assert np.abs(fit(table).copula.pdf(u) - 1).mean() < 0.04


def test_rounding_keeps_dependence_and_gives_no_comb(fit, rng):
    a, b = normal_pair(rng, 20_000)
    model, new = fit({"a": np.round(a * 2) / 2, "b": np.round(b * 4) / 4}), normal_pair(rng, 2000).T
    assert truths.error_on_draws(model.pdf(new), stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).pdf(new)) < 0.04


@pytest.mark.parametrize("structure", ["tensor", "vine"])
def test_dependence_on_an_atom_is_kept(fit, structure):
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), truths.chain_correlation(3, 0.7), 8000)
    table = pd.DataFrame({"a": z[:, 0], "loss": np.where(z[:, 1] > 0.5, np.expm1(z[:, 1] - 0.5), 0), "c": z[:, 2]})
    model = fit(table, atoms={"loss": [0]}, structure=structure)
    rows, zero = model.sample(40_000, rng=0).to_dataframe(), table.loss == 0
    assert np.mean(rows.loss == 0) == pytest.approx(zero.mean(), abs=0.01)
    assert rows.a[rows.loss == 0].mean() == pytest.approx(table.a[zero].mean(), abs=0.04)
    np.testing.assert_allclose(rows.corr("spearman"), table.corr("spearman"), atol=0.035)
    assert model.conditional({"loss": 0}).marginals["a"].mean() == pytest.approx(table.a[zero].mean(), abs=0.04)
    assert model.conditional({"loss": 0}).sample(5000, rng=0).c.mean() == pytest.approx(table.c[zero].mean(), abs=0.05)
    chance = model.conditional({"a": 1.0}, columns=["loss"])
    assert [chance.pdf(0), chance.cdf(0)] == pytest.approx([stats.norm.cdf(-0.2 / 0.51**0.5)] * 2, abs=0.04)
    assert float(model.probability({"loss": (0, 0)})) == pytest.approx(zero.mean())


def test_outlier_barely_moves_the_bulk(fit, rng):
    a, b = normal_pair(rng, 2000)
    clean, new = fit({"a": a, "b": b}), normal_pair(rng, 2000).T
    assert truths.error_on_draws(fit({"a": np.append(a, 1e9), "b": np.append(b, -1e4)}).pdf(new), clean.pdf(new)) < 0.03


def test_far_points_outside_points_and_nan(fit, rng):
    a, b = normal_pair(rng, 1000)
    model = fit({"a": np.exp(a), "b": b}, support={"a": (0, None)})
    logs = model.logpdf([[1, 10], [1, 100], [1e6, -1e6], [1e50, -1e50]])
    assert np.isfinite(logs).all()
    assert (np.diff(logs) < 0).all()
    np.testing.assert_array_equal(model.pdf([[-1, 0], [1, np.inf], [np.nan, 0], [-1, np.nan]]), [0, 0, np.nan, np.nan])
    assert np.isnan(model.rosenblatt([np.nan, 0])).all()


def test_eleven_rows_on_their_bounds(fit, rng):
    model = fit({"a": np.linspace(0, 1, 11), "b": rng.permutation(11) / 10}, support={"a": (0, 1), "b": (0, 1)})
    assert np.isfinite(model.logpdf([[0, 0], [0, 1], [1, 1]])).all()


def test_more_columns_than_rows(fit, rng):
    model = fit({f"c{k}": rng.normal(size=15) for k in range(25)})
    assert model.copula.logpdf(rng.random((1000, 25))).mean() > -1
    assert np.isfinite(model.logpdf(100.0 * rng.choice([-1, 1], (20, 25)))).all()


def test_order_of_rows_and_columns_does_not_matter(fit):
    table = pd.DataFrame(truths.CLUSTERS.draw(1500).round(1), columns=list("abc"))
    shuffled = table[list("cab")].sort_values("b")
    np.testing.assert_allclose(fit(shuffled).logpdf(table), fit(table).logpdf(table), atol=2e-3)


def test_negative_weights_subtract_a_component(fit, rng):
    parts = [normal_pair(rng, 16_000), *(0.4 * normal_pair(rng, 4000, -0.5) + 0.5 for _ in range(2))]
    a, b = np.concatenate(parts, axis=1)
    model, new = (
        fit({"a": a, "b": b, "w": np.r_[np.ones(20_000), -np.ones(4000)]}, weights="w"),
        normal_pair(rng, 2000).T,
    )
    assert model.names == ("a", "b")
    assert truths.error_on_draws(model.pdf(new), stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).pdf(new)) < 0.06


def test_weights_scale_and_zero_weights_drop_rows(fit, rng):
    table = pd.DataFrame(truths.CLUSTERS.draw(1500), columns=list("abc")).assign(w=rng.integers(3, size=1500))
    expected = fit(table[table.w > 0], weights="w").logpdf(table)
    np.testing.assert_allclose(fit(table.assign(w=table.w * 1e-30), weights="w").logpdf(table), expected, atol=1e-4)


def test_constant_and_functional_columns_are_named(fit, rng):
    a, b = normal_pair(rng, 200)
    with pytest.raises(cl.InputError, match="'c' is constant"):
        fit({"a": a, "c": np.ones(200)})
    with pytest.raises(cl.InputError, match="'c' is a monotone function of 'a'"):
        fit({"a": a, "b": b, "c": np.exp(-a)})


def test_missing_values_are_counted_by_column(fit):
    table = pd.DataFrame(truths.CLUSTERS.draw(300), columns=list("abc"))
    table.loc[:1, "a"], table.loc[1:3, "c"] = np.nan, np.inf
    with pytest.raises(cl.InputError, match="2 in 'a', 3 in 'c'"):
        fit(table)
    with pytest.warns(cl.CopulorpeWarning, match="dropped 4 row"):
        assert fit(table, missing="drop").marginals["b"].size == 296


def test_text_and_dates_are_skipped_unless_asked_for(fit, rng):
    table = pd.DataFrame({"a": rng.normal(size=50), "who": "x", "when": pd.date_range("2020", periods=50)})
    with pytest.warns(cl.CopulorpeWarning, match="'who', 'when'"):
        assert fit(table).names == ("a",)
    for columns, message in ((["a", "when"], "'when' is not numeric"), (["b"], "unknown column 'b'")):
        with pytest.raises(cl.InputError, match=message):
            fit(table, columns=columns)
    with pytest.raises(cl.InputError, match="0 usable row"):
        fit(table[["a"]][:0])


def test_any_column_names_survive(fit, rng, tmp_path):
    names = ["sample", "density", "weights", "=é/$ x", "column"]
    model = fit(dict(zip(names, rng.normal(size=(5, 200)))))
    model.save(tmp_path / "model.nc")
    loaded = cl.load(tmp_path / "model.nc")
    rows = loaded.sample(3, rng=0)
    assert list(rows) == list(loaded.grid(2).dims) == names
    assert np.isfinite(loaded.logpdf(rows)).all()
    assert loaded.rosenblatt(rows).shape == (3, 5)


def test_callers_arrays_and_global_random_state_are_untouched(rng):
    x, weights = rng.normal(size=(500, 3)).round(1), rng.random(500)
    before = x.copy(), weights.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    model = cl.fit(x, weights=weights)
    model.sample(10), model.cdf(x[:3]), model.conditional({"x1": 0}).sample(10)
    for old, new in zip(before, (x, weights, np.random.get_state()[1])):  # noqa: NPY002
        np.testing.assert_array_equal(old, new)


@pytest.mark.filterwarnings("ignore::copulorpe.CopulorpeWarning")
@pytest.mark.parametrize(
    "name",
    [
        *("airquality_leeds", "danish_fire", "diamonds", "faithful", "loss_alae", "magic_gamma"),
        *("quakes", "stock_returns", "treatment_spells", "uranium"),
    ],
)
def test_samples_match_real_tables(shared, name):
    table = pd.read_csv(shared / "data" / f"{name}.csv").select_dtypes("number")
    table = table.iloc[:: 1 + len(table) // 4000]
    model = cl.fit(table)
    rows, slack = model.sample(30_000, rng=0).to_dataframe(), 0.01 + 1 / np.sqrt(len(table))
    assert np.isfinite(model.logpdf(table)).all()
    for column, marginal in model.marginals.items():
        for q in (0.05, 0.25, 0.5, 0.75, 0.95):
            low, high = table[column].quantile([max(q - slack, 0), min(q + slack, 1)])
            assert low - marginal.resolution <= rows[column].quantile(q) <= high + marginal.resolution, (column, q)
        if np.mean(table[column] == 0) > 0.03:
            assert np.mean(rows[column] == 0) == pytest.approx(np.mean(table[column] == 0), abs=0.01), column
    np.testing.assert_allclose(rows.corr("spearman"), table.corr("spearman"), atol=0.05 + 1.5 * slack)


def test_copies_of_rows_are_warned_of(fit, rng):
    a, b = np.repeat(normal_pair(rng, 200), 3, axis=1)
    with pytest.warns(cl.CopulorpeWarning, match="copies of others"):
        fit({"a": a, "b": b})
