"""Expectations, derived distributions and highest-density levels, against closed forms and exact integrals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl


@pytest.fixture(scope="module")
def model():
    """A standard normal pair with a correlation of 0.6."""
    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 5000)
    return cl.fit(pd.DataFrame(rows, columns=["a", "b"]), structure="tensor")


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    label = rng.choice(["low", "high"], 600)
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, 600), "D")
    table = {"label": label, "count": rng.poisson(np.where(label == "high", 6, 2)), "day": day}
    return cl.fit(pd.DataFrame(table), kinds="auto", structure="vine")


def test_a_joint_tail_that_plain_draws_would_miss_is_within_its_error(model):
    exact = model.probability({"a": (None, -3.5), "b": (None, -3.5)}).value
    value, error = model.expect(lambda rows: (rows["a"] < -3.5) & (rows["b"] < -3.5))
    assert exact < 5e-5
    assert abs(value - exact) < 4 * error < 0.4 * exact


def test_a_derived_column_has_its_own_marginal_far_into_both_tails(model):
    own = model.marginals["a"]
    derived = model.derive(lambda rows: 2 * rows["a"])
    levels = np.array([0.3, 1e-2, 1e-4, 1e-6])
    np.testing.assert_allclose(derived.sf(2 * own.isf(levels)), levels, rtol=0.08)
    np.testing.assert_allclose(derived.cdf(2 * own.ppf(levels)), levels, rtol=0.08)
    np.testing.assert_allclose(derived.pdf([-2, 0, 3]), own.pdf([-1, 0, 1.5]) / 2, rtol=0.08)


def test_values_over_hundreds_of_decades_leave_the_bulk_of_a_derived_distribution_alone(model):
    derived = model.derive(lambda rows: np.exp(20 * rows["a"]))
    np.testing.assert_allclose(np.log(derived.ppf([0.1, 0.9])) / 20, model.marginals["a"].ppf([0.1, 0.9]), atol=0.03)


def test_a_derived_layer_has_atoms_at_its_ends_and_can_be_saved(model, tmp_path):
    model.derive(lambda rows: rows["a"].clip(0, 3)).save(tmp_path / "layer.nc")
    layer = cl.load(tmp_path / "layer.nc")
    own = model.marginals["a"]
    assert layer.atoms == pytest.approx({0: own.cdf(0), 3: own.sf(3)}, rel=0.03)
    assert layer.pdf(-0.5) < 1e-9


def test_functions_see_and_may_give_every_kind_of_column(mixed):
    chance = mixed.probability({"label": "high", "count": (5, None)}).value
    value, error = mixed.expect(lambda rows: (rows["label"] == "high") & (rows["count"] >= 5))
    assert abs(value - chance) < 4 * error
    assert mixed.derive(lambda rows: rows["label"]).pdf("low") == pytest.approx(
        mixed.marginals["label"].pdf("low"), abs=0.01
    )
    given = mixed.conditional({"label": "high"}, columns=["count"])
    assert given.derive(lambda rows: rows["count"] + 1).pdf(7) == pytest.approx(given.pdf(6), abs=0.003)
    days = mixed.conditional({"label": "low"}, columns=["day"])
    assert days.derive(lambda rows: rows["day"]).cdf("2024-06-01") == pytest.approx(days.cdf("2024-06-01"), abs=0.003)


def test_conditional_expectations_see_the_given_values_of_each_row(model):
    given = model.conditional({"a": [-1.0, 2.0, np.nan]})
    value, error = given.expect(lambda rows: rows["a"] * rows["b"])
    np.testing.assert_allclose(value, given.mean() * [-1, 2, np.nan], rtol=1e-3)
    assert error[0] < 1e-4


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda rows: rows["a"].mean(), "one value for each row"),
        (lambda rows: rows["b"].where(rows["b"] > 0), "NaN or infinite in"),
        (lambda rows: np.where(rows["b"] > 0, "up", "down"), "no mean"),
        ("b", "give a function"),
    ],
)
def test_a_function_without_a_number_for_each_row_is_refused(model, f, message):
    with pytest.raises(cl.InputError, match=message):
        model.conditional({"a": 0.0}).expect(f)


def test_an_expectation_that_only_the_farthest_tail_decides_is_warned_of(model):
    given = model.conditional({"a": 0.0})
    level = given.isf(1e-8)
    with pytest.warns(cl.CopulorpeWarning, match="extrapolation of the tails"):
        given.expect(lambda rows: rows["b"] > level)


def test_a_function_that_outgrows_the_extrapolated_tails_keeps_the_mean_that_the_data_support(model):
    with cl.errors.quietly():
        value = model.expect(lambda rows: np.exp(rows["a"])).value
    assert value == pytest.approx(np.exp(0.5), rel=0.04)


def test_a_column_given_an_interval_of_itself_is_its_truncated_marginal(model):
    own = model.marginals["a"]
    given = model.conditional({"a": slice(1, 3)}, columns=["a"])
    mass = own.cdf(3) - own.cdf(1)
    np.testing.assert_allclose(given.cdf([0, 2, 4]), [0, (own.cdf(2) - own.cdf(1)) / mass, 1], atol=1e-9)
    np.testing.assert_allclose(given.pdf([0, 2, 4]), [0, own.pdf(2) / mass, 0], atol=1e-9)
    np.testing.assert_allclose(given.ppf([0, 1]), [1, 3])
    assert given.mean() == pytest.approx(own.expect(lb=1, ub=3, conditional=True), rel=1e-4)


def test_an_interval_of_itself_combines_with_other_conditions(model):
    whole = model.conditional({"b": 1.0})
    part = model.conditional({"b": 1.0, "a": slice(1, None)}, columns=["a"])
    assert part.sf(2.0) == pytest.approx(whole.sf(2.0) / whole.sf(1.0), rel=1e-3)
    both = model.conditional({"a": slice(None, -2)}, columns=["a", "b"])
    inside = model.pdf([-2.5, -1]) / model.marginals["a"].cdf(-2)
    np.testing.assert_allclose(both.pdf([[-2.5, -1], [0, 0]]), [inside, 0])
    value, error = both.expect(lambda rows: rows["b"])
    assert abs(value - both.marginals["b"].mean()) < 4 * error


def test_a_count_given_a_set_of_itself(mixed):
    given = mixed.conditional({"count": {2, 5}}, columns=["count"])
    chances = mixed.marginals["count"].pdf([2, 5])
    np.testing.assert_allclose(given.pdf([2, 5, 3]), [*(chances / chances.sum()), 0], atol=1e-6)
    np.testing.assert_array_equal(given.ppf([0, 0.1, 0.99]), [2, 2, 5])


def test_isf_inverts_sf_far_into_the_tail(model):
    given = model.conditional({"a": 1.0})
    levels = np.array([0.2, 1e-5, 1e-10])
    np.testing.assert_allclose(given.sf(given.isf(levels)), levels, rtol=1e-3)


def test_highest_density_levels_of_a_normal_pair_are_chi_squared(model):
    levels = model.hdr_level({"a": [0.5, 1, 2, np.nan], "b": [0.3, 0.6, 1.2, 0]})
    np.testing.assert_allclose(levels, [*stats.chi2(2).cdf([0.25, 1, 4]), np.nan], atol=0.03)


def test_a_highest_density_region_includes_the_discrete_row_on_its_edge():
    model = cl.fit({"label": ["a", "b", "c"]}, kinds="auto", counts=[60, 30, 10])
    np.testing.assert_allclose(model.hdr_level({"label": ["a", "b", "c"]}), [0.6, 0.9, 1], atol=0.002)


@pytest.mark.parametrize(
    ("kind", "members"),
    [
        (
            cl.JointDensity,
            "names dimension units marginals copula derived settings pdf logpdf cdf probability sample conditional "
            "impute subset grid rosenblatt inverse_rosenblatt order save expect derive hdr_level",
        ),
        (
            cl.Conditional,
            "model names given marginals pdf logpdf cdf sf ppf isf median mean std sample grid expect derive",
        ),
    ],
)
def test_public_classes_show_only_the_members_of_the_manual(kind, members):
    assert {name for name in dir(kind) if not name.startswith("_")} == set(members.split())
