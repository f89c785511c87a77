import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl

PAIR = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])


def bump(seed=0):
    rng = np.random.default_rng(seed)
    return np.r_[rng.exponential(size=5000), rng.normal(6, 0.1, 30)]


def test_a_window_holds_what_it_says_and_has_the_poisson_significance():
    x = bump()
    found = cl.departures(stats.expon(), x, rng=0)
    assert list(found) == ["columns", "low", "high", "observed", "expected", "sigma", "p"]
    assert found["p"].is_monotonic_increasing
    for _, (_, (low,), (high,), observed, expected, _, _) in found.iterrows():
        assert observed == np.count_nonzero((low <= x) & (x <= high))
        assert expected == pytest.approx(len(x) * (np.exp(-max(low, 0)) - np.exp(-high)))
    top = found.iloc[0]
    assert top["low"][0] < 6 < top["high"][0]
    assert top["sigma"] == pytest.approx(
        stats.norm.isf(stats.poisson.sf(top["observed"] - 1, top["expected"])), abs=0.2
    )
    assert stats.norm.sf(top["sigma"]) < top["p"] < 1e-6


def test_a_hole_and_rows_beyond_the_support_are_found():
    x = np.random.default_rng(0).random(2000)
    top = cl.departures(stats.uniform(), x[np.abs(x - 0.5) > 0.02], rng=0).iloc[0]
    assert top["sigma"] < -8 and top["low"][0] < 0.5 < top["high"][0]
    top = cl.departures(stats.uniform(), np.r_[x, -1], rng=0).iloc[0]
    assert (top["observed"], top["expected"]) == (1, 0) and top["p"] < 1e-20


def _signed(rng):
    return np.r_[rng.normal(size=600), rng.normal(1.5, 0.6, 600)], np.r_[np.ones(600), rng.choice([1, -1], 600)]


@pytest.mark.parametrize(
    ("law", "draw"),
    [
        (stats.norm(), lambda rng: (rng.normal(size=100), None)),
        (stats.norm(), lambda rng: (rng.normal(size=3000).round(1), None)),
        (stats.poisson(4), lambda rng: (rng.poisson(4, 500), None)),
        (stats.norm(), _signed),
    ],
)
def test_p_is_about_uniform_under_a_right_model(law, draw):
    rng = np.random.default_rng(0)
    samples = [draw(rng) for _ in range(15)]
    least = [cl.departures(law, x, weights=weights, rng=rng)["p"].min() for x, weights in samples]
    assert np.sort(least)[3] > 0.05 and 0.25 < np.median(least) < 0.8


def test_light_rows_show_a_departure_far_out_in_a_steep_spectrum():
    x = np.random.default_rng(0).uniform(0, 20, 5000)
    top = cl.departures(stats.truncexpon(20), x, weights=7 * np.exp(-x) * (1 + (np.abs(x - 16) < 1)), rng=0).iloc[0]
    assert 14 < top["low"][0] < top["high"][0] < 18 and top["p"] < 0.01
    assert top["observed"] / top["expected"] == pytest.approx(2, abs=0.3)


def test_dask_rows_give_the_same_windows():
    x = bump()
    weights = np.random.default_rng(1).uniform(1, 2, len(x))
    lazy = cl.departures(stats.expon(), da.from_array(x, 1300), weights=da.from_array(weights, 1300), rng=0)
    pd.testing.assert_frame_equal(lazy, cl.departures(stats.expon(), x, weights=weights, rng=0))


def test_a_histogram_is_compared_within_its_range():
    counts, edges = np.histogram(bump(), np.r_[1:5:0.5, 5:8.1:0.25])
    top = cl.departures(stats.expon(), (counts, edges), rng=0).iloc[0]
    (low,), (high,) = top["low"], top["high"]
    assert (low, high, top["observed"]) == (5.75, 6.25, counts[11:13].sum())
    assert top["expected"] == pytest.approx(counts.sum() * np.diff(np.exp([-high, -low])) / np.diff(np.exp([-8, -1])))


def test_a_cluster_that_the_margins_hide_is_found_in_rows_and_in_bins():
    rng = np.random.default_rng(0)
    rows = np.r_[PAIR.rvs(1000, rng), rng.normal([1.5, -1.5], 0.1, (12, 2))]
    for data in (rows, np.histogramdd(rows, 16, [(-3, 3), (-3, 3)])):
        top = cl.departures(PAIR, data, rng=0).iloc[0]
        assert top["columns"] == ("x0", "x1") and top["p"] < 1e-3
        assert top["low"][0] < 1.5 <= top["high"][0] and top["low"][1] <= -1.5 <= top["high"][1]


def test_labels_are_searched_one_by_one_with_a_cell_for_new_ones():
    fit = cl.fit_marginal(["a", "b", "c"], kind="category", counts=[5000, 3000, 2000])
    found = cl.departures(fit, ["a"] * 500 + ["b"] * 300 + ["c"] * 120 + ["d"] * 80, rng=0)
    assert found["low"][:2].tolist() == found["high"][:2].tolist() == [("(new label)",), ("c",)]
    assert found["expected"][1] == pytest.approx(200, rel=0.01)


def test_the_rules_and_new_names_of_a_real_table_are_no_departure():
    rng = np.random.default_rng(0)
    names = [f"n{k}" for k in rng.integers(0, 3000, 500)]
    table = pd.DataFrame({"name": names, "x": rng.normal(size=500), "site": 3})
    with warnings.catch_warnings(action="ignore", category=cl.CopulorpeWarning):
        model = cl.fit(table[:400], kinds="auto")
    assert cl.departures(model, table[400:], rng=0)["p"].min() > 0.05
    assert cl.departures(model, table[400:].assign(site=4), rng=0)["p"].min() < 1e-6


def test_gaps_that_depend_on_another_column_are_no_departure():
    rows = pd.DataFrame(PAIR.rvs(6000, 0), columns=["a", "b"])
    model = cl.fit(rows[:5000], missing="model")
    test = rows[5000:].assign(b=rows["b"].where(rows["a"] < 0))
    assert cl.departures(model, test, rng=0)["p"].min() > 0.05
    with pytest.warns(cl.CopulorpeWarning, match="have gaps"):
        assert cl.departures(PAIR, test, rng=0)["p"].min() < 1e-6


def test_a_model_of_a_target_is_searched_along_its_level():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 1000)
    table = pd.DataFrame({"x": x, "y": x + rng.normal(size=1000)})
    model = cl.fit_conditional(table[:500], "y")
    test = table[500:]
    assert cl.departures(model, test, rng=0)["p"].min() > 0.01
    top = cl.departures(model, test.assign(y=test["y"] + 3 * test["x"].between(4, 5)), rng=0).iloc[0]
    assert top["columns"] == ("x", "level of y") and top["p"] < 1e-6
    assert top["low"][0] < 4.5 < top["high"][0] and top["low"][1] > 0.8


@pytest.mark.parametrize(
    ("model", "data", "options", "cause"),
    [
        (stats.norm, [1.0, 2.0], {}, "frozen with its parameters"),
        (stats.norm(0, -1), [1.0, 2.0], {}, "invalid"),
        (stats.norm(), np.zeros((5, 2)), {}, "1 column"),
        (stats.norm(), [], {}, "no row"),
        (stats.norm(), [1.0, 2.0], {"weights": [1, np.nan]}, "weights are missing"),
        (stats.norm(), [1.0, 2.0], {"weights": [1, -2]}, "positive sum"),
        (stats.norm(), np.histogram([1, 2, 3]), {"weights": [1]}, "no rows"),
    ],
)
def test_bad_input_is_refused(model, data, options, cause):
    with pytest.raises(cl.InputError, match=cause):
        cl.departures(model, data, **options)
