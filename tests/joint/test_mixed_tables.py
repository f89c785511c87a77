"""Tables of several kinds of column. The properties hold for any structure of the copula."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import copulorpe as cl

pytestmark = pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")

DAY = pd.Timestamp("2022-06-01")
# Each makes a column, and the options of the fit, from normal scores.
MAKERS = {
    "text": lambda z: (np.array(["low", "mid", "top"])[np.digitize(z, [0, 1])], {}),
    "flag": lambda z: (z > 0.5, {}),
    "grade": lambda z: (pd.cut(z, [-9, -1, 0.5, 9], labels=["C", "B", "A"]), {}),
    "count": lambda z: (stats.poisson(20).ppf(stats.norm.cdf(z)).astype("int32"), {}),
    "price": lambda z: (np.where(z > 1, 5 * np.round(z), np.exp(z).round(2)), {}),
    "day": lambda z: ((DAY + pd.to_timedelta(np.round(9 * z), "D")).tz_localize("America/Lima"), {}),
    "wait": lambda z: (pd.to_timedelta(np.round(60 * np.exp(z)), "s"), {}),
    "angle": lambda z: (40 * z % 360, {"periodic": {"angle": (0, 360)}}),
    "loss": lambda z: (np.minimum(z, 1), {"censored": {"loss": {"right": z > 1}}}),
}


def normal_pair(n, rho=0.7, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], n).T


@pytest.fixture(scope="module", params=range(6))
def case(request):
    """Three kinds with gaps; in turn with weights, counts or neither, and in memory or on dask."""
    rng, n = np.random.default_rng(request.param), 600
    names = np.random.default_rng(request.param // 3).permutation(list(MAKERS))[request.param % 3 :: 3].tolist()
    scores, table, options = 0.7 * (rng.normal(size=n) + rng.normal(size=(3, n))), pd.DataFrame(), {}
    for name, z in zip(names, scores):
        table[name], own = MAKERS[name](z)
        options |= own
    holed = table.assign(**{k: table[k].mask(rng.random(n) < 0.1) for k in names if k not in ("flag", "count")})
    options |= [{}, {"weights": rng.uniform(0.5, 1, n)}, {"counts": rng.integers(1, 3, n)}][request.param % 3]
    data = dd.from_pandas(holed, npartitions=2) if request.param % 2 else holed
    structure = "auto" if "angle" in names else "vine"
    return cl.fit(data, kinds="auto", missing="model", structure=structure, **options), table, holed


def test_samples_have_the_tables_dtypes_and_a_density(case):
    model, table, _ = case
    rows = model.sample(200, rng=0).to_dataframe()
    assert rows.dtypes.to_dict() == table.dtypes.to_dict()
    assert np.isfinite(model.logpdf(rows)).all()
    lazy = model.sample(200, rng=0, chunks=120)
    np.testing.assert_allclose(model.logpdf(lazy), model.logpdf(lazy.compute().to_dataframe()), atol=0.05)


def test_a_gap_is_integrated_out(case):
    model, table, _ = case
    first, *others = model.names
    rows = table[:20]
    np.testing.assert_allclose(model.logpdf(rows.assign(**{first: None})), model.subset(others).logpdf(rows), atol=0.05)
    assert model.logpdf(dict.fromkeys(model.names, np.nan)) == 0
    given = model.conditional(rows[others].assign(**{others[0]: np.nan}))
    expected = model.conditional(rows[others[1:]], columns=[first]).logpdf(rows)
    np.testing.assert_allclose(given.logpdf(rows), expected, atol=0.05)


def test_a_saved_model_gives_the_same(case, tmp_path):
    model, _, holed = case
    model.save(tmp_path / "model.nc")
    loaded = cl.load(tmp_path / "model.nc")
    np.testing.assert_array_equal(loaded.logpdf(holed[:30]), model.logpdf(holed[:30]))
    pd.testing.assert_frame_equal(*(m.sample(30, rng=0).to_dataframe() for m in (loaded, model)))


def test_imputing_fills_the_gaps_and_nothing_else(case):
    model, table, holed = case
    holed = holed[:100].assign(note="kept").set_axis(range(500, 600))
    filled = model.impute(holed, rng=0).to_dataframe().rename_axis(None)
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.mask(holed.isna()), holed, check_index_type=False)
    lazy = model.impute(dd.from_pandas(holed, npartitions=2), rng=0)
    assert lazy.chunks
    assert np.isfinite(model.logpdf(lazy)).all()
    assert filled[list(table)].dtypes.to_dict() == table.dtypes.to_dict()


def test_a_grid_has_the_columns_own_values(case):
    pair = case[0].subset(case[0].names[:2])
    grid = pair.grid(5)
    corner = {name: grid.indexes[name][1] for name in pair.names}
    assert float(grid.sel(corner)) == pytest.approx(pair.pdf(corner), rel=0.05, abs=0)


@pytest.fixture(scope="module")
def tagged():
    a, b = normal_pair(6000)
    table = pd.DataFrame({"x": a, "tag": np.array(["u", "v", "w"])[np.digitize(b, [0.3, 1.2])]})
    return cl.fit(table, kinds={"tag": "category"}), table


@pytest.mark.parametrize("tags", ["v", {"u", "w"}])
def test_conditions_on_categories(tagged, tags):
    model, table = tagged
    given, rows = model.conditional({"tag": tags}), table.x[table.tag.isin(list(tags))]
    assert (given.mean(), given.std()) == pytest.approx((rows.mean(), rows.std()), abs=0.06)
    np.testing.assert_allclose(given.cdf(given.ppf([0.1, 0.6])), [0.1, 0.6], atol=1e-6)
    assert stats.kstest(given.sample(3000, rng=0).x, given.cdf).pvalue > 0.001
    x = np.linspace(-6, 0.5, 400)
    assert np.trapezoid(given.pdf(x), x) == pytest.approx(given.cdf(0.5), abs=0.005)
    box = model.probability({"tag": list(tags), "x": (None, 0.5)})
    assert float(box) == pytest.approx(given.cdf(0.5) * len(rows) / len(table), abs=0.005)


def test_conditions_on_intervals(tagged):
    model, table = tagged
    given, shares = model.conditional({"x": slice(0.5, None)}), table.tag[table.x >= 0.5].value_counts(normalize=True)
    np.testing.assert_allclose(given.pdf(shares.index), shares, atol=0.03)
    assert float(given.grid().sel(tag="w")) == pytest.approx(given.pdf("w"))
    assert model.pdf([0.2, "u"]) == model.pdf({"tag": "u", "x": 0.2})
    assert np.isnan(model.pdf({"x": 0.2, "tag": None}))


def test_meaningless_questions_are_refused(tagged):
    model = tagged[0]
    for question, message in [
        (lambda: model.conditional({"tag": "z"}), "'tag' has 'z', which the fit did not see"),
        (lambda: model.conditional({"tag": slice("u", "v")}), "unordered"),
        (lambda: model.conditional({"x": {1.0, 2.0}}), "give a slice"),
        (lambda: model.conditional({"x": slice(2, 1)}), "no probability"),
        (lambda: model.conditional({"x": np.nan}), "missing='model'"),
        (lambda: model.conditional({"x": 0}).mean(), "no meaning"),
        (lambda: model.cdf([0, "u"]), "unordered"),
    ]:
        with pytest.raises(cl.InputError, match=message):
            question()


def test_extrapolation_is_warned_of(tagged):
    for given in (9.0, [0, -9.0], slice(9, None)):
        with pytest.warns(cl.CopulorpeWarning, match="'x' lies outside the data"):
            tagged[0].conditional({"x": given})


def test_the_far_tail_of_a_conditional_keeps_its_digits(tagged):
    given = tagged[0].conditional({"tag": "u"})
    x = np.geomspace(1.5e4, 1e9, 4000)
    assert given.sf(x[0]) == pytest.approx(np.trapezoid(given.pdf(x), x), rel=0.05, abs=0)
    assert 0 < given.sf(x[0]) < 1e-16
    assert given.sf(0.3) == pytest.approx(1 - given.cdf(0.3))


def test_an_arc_may_cross_the_seam():
    a, b = normal_pair(5000)
    angle = 40 * a % 360
    model = cl.fit({"angle": angle, "y": b}, periodic={"angle": (0, 360)})
    inside = (angle > 340) | (angle < 50)
    for arc in ((340, 50), (-20, 50)):
        assert float(model.probability({"angle": arc})) == pytest.approx(inside.mean(), abs=0.015)
        assert model.conditional({"angle": slice(*arc)}).mean() == pytest.approx(b[inside].mean(), abs=0.05)
    assert model.conditional({"y": -0.5}).mean() == pytest.approx(360 - 40 * 0.35, abs=4)


def test_imputed_values_follow_their_rows():
    a, b = normal_pair(4000)
    table = pd.DataFrame({"a": a, "b": np.where(np.arange(4000) % 4, b, np.nan)})
    filled = cl.fit({"a": a, "b": b}).impute(table, rng=0).to_dataframe()[::4]
    assert stats.kstest((filled.b - 0.7 * filled.a) / 0.51**0.5, "norm").pvalue > 0.001


def test_counts_give_the_fit_of_the_rows():
    table = pd.DataFrame(normal_pair(3000).T.round(1), columns=["a", "b"])
    model = cl.fit(table.value_counts().reset_index(), counts="count")
    np.testing.assert_allclose(model.logpdf(table[:50]), cl.fit(table).logpdf(table[:50]), atol=0.1)


@pytest.mark.parametrize("structure", ["tensor", "vine"])
def test_counts_of_more_rows_than_are_held_at_once(structure):
    """This correlation is too faint to show unless counts add to the sample size."""
    a, b = normal_pair(200_000, 0.02)
    table = pd.DataFrame({"a": a.round(1), "b": b.round(1)})
    model = cl.fit(table.value_counts().reset_index(), counts="count", structure=structure)
    assert model.marginals["a"].size == 200_000
    assert model.copula.spearman_rho() == pytest.approx(table.corr("spearman").a.b, abs=0.005)


def test_conditions_on_two_dimensions_keep_them():
    a, b = normal_pair(500)
    model = cl.fit({1: a, 2: b, 3: a + b + np.random.default_rng(1).normal(size=500)}, structure="vine")
    given = model.conditional({1: xr.DataArray([-1.0, 1], dims="p"), 2: xr.DataArray([-1.0, 0, 1], dims="q")})
    drawn = given.marginals[3].sample(400, rng=0)["3"]
    xr.testing.assert_allclose(drawn.mean("sample"), given.mean(), atol=0.25)


def test_sums_and_shares_are_named_but_outliers_are_not():
    a, b, other = np.random.default_rng(0).lognormal(size=(3, 300))
    quick = {"copula_options": {"truncation": 0}}
    with pytest.warns(cl.CopulorpeWarning, match="columns 'a', 'b', 'total' is"):
        cl.fit({"a": a, "other": other, "b": b, "total": a + 1e-3 * b + 7}, **quick)
    with pytest.warns(cl.CopulorpeWarning, match="columns 'x0', 'x1', 'x2' is"):
        cl.fit((np.array([a, b, other]) / (a + b + other)).T.round(4), **quick)
    cl.fit(np.vstack([np.array([a, b, other]).T, [1e9, 1e9, 1e9]]), **quick)


def test_skipped_text_points_to_kinds():
    with pytest.warns(cl.CopulorpeWarning, match='kinds="auto"'):
        assert cl.fit({"a": [1.0, 2.5, 4, 7], "b": list("wxyz")}).names == ("a",)
