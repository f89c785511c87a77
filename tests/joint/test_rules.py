"""Derived columns and orders: they are found on evidence, and hold wherever rows are drawn."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl
from copulorpe.ingestion.table import open_table
from copulorpe.joint.rules.finding import find_rules

ROWS = 400


def fit(table, **options):
    return cl.fit(pd.DataFrame(table), kinds="auto", structure="vine", **options)


@pytest.fixture(scope="module")
def shop():
    """Given x, y is normal with the mean 0.8 x. The parts a and b are independent, with gamma distributions."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    town = rng.integers(0, 6, ROWS)
    a = rng.gamma(6, size=ROWS).round(2)
    b = rng.gamma(3, size=ROWS).round(2)
    columns = {"x": x, "size": np.exp(x), "y": 0.8 * x + 0.6 * rng.normal(size=ROWS), "total": a + b, "a": a, "b": b}
    labels = {"town": [f"t{k}" for k in town], "region": [f"r{k // 3}" for k in town], "country": "NL"}
    return pd.DataFrame(columns | labels | {"name": [f"person {k}" for k in range(ROWS)]})


@pytest.fixture(scope="module")
def model(shop, tmp_path_factory):
    path = tmp_path_factory.mktemp("rules") / "shop.nc"
    fit(shop, missing="model").save(path)
    return cl.load(path)


@pytest.fixture(scope="module")
def stays():
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 40, ROWS), "D")
    return fit({"start": start, "end": start + pd.to_timedelta(rng.geometric(0.3, ROWS), "D")})


def assert_keeps_the_rules(rows):
    np.testing.assert_allclose(rows["size"], np.exp(rows["x"]))
    np.testing.assert_allclose(rows["total"], rows["a"] + rows["b"])
    assert (rows["region"] == "r" + (rows["town"].str[1].astype(int) // 3).astype(str)).all()
    assert (rows["country"] == "NL").all()


def test_each_kind_of_derived_column_is_found_and_printed(model, shop):
    assert model.derived == {"country": (), "region": ("town",), "total": ("a", "b"), "size": ("x",)}
    assert model.names == tuple(model.marginals) == tuple(shop)
    assert "total = a + b" in str(model)


def test_samples_and_imputations_keep_the_rules(model, shop):
    assert_keeps_the_rules(model.sample(500, rng=0).to_dataframe())
    holed = shop[:80].mask(np.random.default_rng(0).random((80, shop.shape[1])) < 0.4)
    filled = model.impute(holed, rng=0).to_dataframe()
    assert_keeps_the_rules(filled)
    assert (filled.to_numpy() == holed.to_numpy())[holed.notna()].all()


def test_the_density_is_that_of_the_other_columns_and_a_broken_rule_costs_log_n(model, shop):
    rows = shop[:5]
    free = model.subset(["x", "y", "a", "b", "town", "name"])
    np.testing.assert_allclose(model.logpdf(rows), free.logpdf(rows), atol=0.02)
    for broken in (rows.assign(size=40.0), rows.assign(total=rows["total"] + 0.01)):
        np.testing.assert_allclose(model.logpdf(broken), model.logpdf(rows) - np.log(ROWS), atol=0.01)


def test_a_monotone_function_is_as_good_a_condition_as_its_source(model):
    for source, function in ((1.0, np.e), (slice(0, 1), slice(1, np.e))):
        expected = model.conditional({"x": source}, columns=["y"]).mean()
        assert model.conditional({"size": function}, columns=["y"]).mean() == pytest.approx(expected)


def test_a_wanted_monotone_function_has_the_quantiles_of_its_source(model):
    source, function = model.conditional({"y": 1.0}, columns=["x", "size"]).marginals.values()
    np.testing.assert_allclose(function.ppf([0.1, 0.5, 0.9]), np.exp(source.ppf([0.1, 0.5, 0.9])), rtol=0.03)


def test_a_column_that_follows_from_the_conditions_is_a_point_mass(model):
    np.testing.assert_allclose(model.conditional({"a": [1.0, 2.0], "b": 2.0}, columns=["total"]).ppf(0.3), [3, 4])
    part = model.conditional({"a": 5.0, "total": 7.5}, columns=["b"])
    assert (part.mean(), part.std(), part.cdf(2.4), part.pdf(2.5)) == pytest.approx((2.5, 0, 0, 1))


def test_a_region_leaves_only_its_own_towns(model):
    towns = model.conditional({"region": ["r0", "r1"]}, columns=["town"])
    chances = np.array([towns.pdf(f"t{k}") for k in range(6)])
    np.testing.assert_allclose([chances[:3].sum(axis=0), chances[3:].sum(axis=0)], np.eye(2), atol=0.003)


def test_a_part_given_the_total_is_a_beta_share_of_it(model):
    truth = stats.beta(6, 3, scale=12)
    given = model.conditional({"total": 12.0}, columns=["a", "b"])
    rows = given.sample(500, rng=0).to_dataframe()
    np.testing.assert_allclose(rows["a"] + rows["b"], 12)
    assert (rows["a"].mean(), rows["a"].std()) == pytest.approx((truth.mean(), truth.std()), abs=0.4)
    assert given.marginals["a"].mean() == pytest.approx(truth.mean(), abs=0.4)


def test_conditions_that_break_a_rule_are_warned_of(model):
    with pytest.warns(cl.CopulorpeWarning, match=r"total = a \+ b"):
        model.conditional({"a": 5.0, "b": 2.0, "total": 9.0}, columns=["y"]).mean()


def test_the_other_methods_take_every_column(model, shop):
    row = shop[:1]
    again = pd.DataFrame(model.inverse_rosenblatt(model.rosenblatt(row)), columns=model.names)
    np.testing.assert_allclose(again[["size", "total"]].astype(float), row[["size", "total"]], rtol=1e-4)
    assert model.subset(["a", "b", "total"]).grid(3).compute().shape == (3, 3, 3)
    tau = stats.kendalltau(shop["total"], shop["a"]).statistic
    assert model.subset(["total", "a"]).copula.kendall_tau() == pytest.approx(tau, abs=0.05)


def test_an_order_holds_in_samples_conditionals_and_boxes(stays):
    rows = stays.sample(2000, rng=0).to_dataframe()
    assert (rows["end"] > rows["start"]).all()
    end = stays.conditional({"start": "2015-01-21"})
    assert end.ppf(0) == np.datetime64("2015-01-22")
    assert stays.probability({"start": ("2015-01-21", None), "end": (None, "2015-01-21")}).value == 0
    assert -np.inf < end.logpdf("2015-01-19") < end.logpdf("2015-01-23") - np.log(ROWS)


def test_the_rows_that_break_an_order_share_a_chance_of_one_in_n(stays):
    days = pd.date_range("2014-12-25", "2015-03-15").to_numpy()
    chances = stays.pdf({"start": days[:, None], "end": days})
    assert chances.sum() == pytest.approx(1, abs=0.03)
    assert np.tril(chances).sum() == pytest.approx(1 / ROWS, rel=0.3)


def test_shares_add_up_to_one_and_stay_positive():
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 200)
    rows = fit(pd.DataFrame(shares, columns=list("abc"))).sample(2000, rng=0).to_dataframe()
    np.testing.assert_allclose(rows.sum(axis=1), 1)
    assert (rows < 0).any(axis=1).mean() < 0.02


@pytest.mark.parametrize("gaps", [0, 5], ids=["count is the source", "logarithm is the source"])
def test_a_count_beside_its_logarithm_in_single_precision_is_drawn_without_a_break(gaps):
    count = np.random.default_rng(0).lognormal(5, 1, 100).round()
    table = {"log": np.log(count).astype("f4"), "count": np.r_[[np.nan] * gaps, count[gaps:]]}
    model = cl.fit(table, kinds="auto", missing="model")
    rows = model.sample(300, rng=0).to_dataframe()
    assert "redrawn" not in str(model)
    np.testing.assert_allclose(np.exp(rows["log"]), rows["count"], rtol=1e-5, atol=0.5 if gaps else 0)


def test_a_few_whole_numbers_serve_as_labels_for_a_look_up():
    code, y = np.random.default_rng(0).integers(0, 5, (2, 200))
    assert fit({"code": code, "price": np.array([1.5, 9, 3, 4, 2.25])[code], "y": y}).derived == {"price": ("code",)}


def rules_of(table, pilot_rows=None):
    """The rules in words. Plain marginals serve, since the search reads only their kinds and steps."""
    table = pd.DataFrame(table)
    opened = open_table(table, kinds="auto", missing="model", allow_gaps=True, pilot_rows=pilot_rows)
    plain = {"bandwidth": np.inf, "degree": 0}
    with cl.errors.quietly():
        marginals = {name: cl.fit_marginal(table[name], kind="auto", missing="model", **plain) for name in table}
    return find_rules(opened, marginals).describe(marginals)


X, Y, Z = np.random.default_rng(1).normal(size=(3, 300))
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta((100 * X).round(), "D")
NIGHTS = (5 * Y).round().astype(int)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({"x": X, "y": Y, "z": Z, "s": 3 - 2 * X + Y / 4}, ["s = 3 - 2 x + 0.25 y"]),
        ({"x": X.round(2), "y": Y.round(2), "s": (X + Y).round(2)}, ["s = x + y"]),
        ({"x": X, "y": np.where(Z > 1, np.nan, Y), "s": (X + Y).astype("float32")}, ["s = x + y"]),
        ({"x": X**2, "y": Y**2, "mean": (X**2 + Y**2) / 2}, ["mean = 0.5 x + 0.5 y"]),
        ({"x": X, "y": Y, "s": X + Y + 0.01 * Z}, []),
        ({"in": DAYS, "n": NIGHTS, "out": DAYS + pd.to_timedelta(NIGHTS, "D")}, ["in + 86400 n"]),
        ({"cube": -(X**3) - X, "x": X}, ["cube is a falling function of x"]),
        ({"x": X, "is_large": X > 1}, ["is_large is a rising function of x"]),
        ({"x": X, "y": X + Y**2, "z": X + Y**2 + Z**2}, ["x <= y", "y <= z"]),
        ({"x": X, "y": Y + 100}, []),
        ({"x": X[:8], "y": X[:8] + Y[:8] ** 2, "e": np.exp(X[:8]), "g": list("aabbccdd"), "k": [0] * 4 + [1] * 4}, []),
    ],
    ids=["weighted", "rounded", "gaps", "mean", "noisy", "dates", "falling", "flag", "chain", "apart", "small"],
)
def test_a_rule_needs_evidence(table, expected):
    found = rules_of(table)
    assert len(found) == len(expected)
    assert all(words in line for words, line in zip(expected, found))


def test_a_rule_must_hold_beyond_the_pilot():
    total = X + Y
    assert rules_of({"x": X, "y": Y, "s": total}, pilot_rows=40) == ["s = x + y"]
    total[1] += 1
    assert rules_of({"x": X, "y": Y, "s": total}, pilot_rows=40) == []


def test_without_the_option_one_error_names_every_redundant_column():
    with pytest.raises(cl.InputError, match=r"'c' is constant.*'e' is a monotone.*'d' is a monotone.*kinds=\"auto\""):
        cl.fit({"x": X, "y": Y, "c": np.ones(300), "e": np.exp(X), "d": 2 * Y})
