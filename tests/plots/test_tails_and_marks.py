import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import StepPatch
from scipy import stats

import copulorpe as cl
from copulorpe import plots

X = np.random.default_rng(0).exponential(size=4000)


@pytest.fixture(scope="module")
def fit():
    return cl.fit_marginal(X, support=(0, None))


def dots(ax):
    return next(line for line in ax.lines if line.get_label() == "Data").get_data()


def windows(*rows):
    return pd.DataFrame(rows, columns=["columns", "low", "high", "sigma", "p"])


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_a_dot_is_the_share_of_all_rows_beyond_it(fit, side):
    many = np.random.default_rng(1).exponential(size=100_000)
    x, shares = dots(plots.tail(fit, da.from_array(many, 30_000), side=side))
    ranks = np.searchsorted(np.sort(many), x)
    np.testing.assert_allclose(shares, 1 - ranks / 1e5 if side == "upper" else (ranks + 1) / 1e5)
    assert shares.min() == pytest.approx(1e-5)


@pytest.mark.parametrize("seen", ["censored", "interval", "truncated", "binned"])
def test_rows_that_are_seen_in_part_follow_the_true_tail(fit, seen):
    limits = np.random.default_rng(1).uniform(0, 3, 4000)
    data, options = {
        "censored": (np.minimum(X, limits), {"censored": {"right": limits < X}}),
        "interval": (np.floor(X), {"censored": {"interval": np.floor(X) + 1}}),
        "truncated": (X[limits / 2 < X], {"truncated": {"left": limits[limits / 2 < X] / 2}}),
        "binned": (np.histogram(X, 10, (0.5, 3)), {}),
    }[seen]
    x, shares = dots(plots.tail(fit, data, **options))
    np.testing.assert_allclose(shares[x < 2.5], np.exp(-x[x < 2.5]), rtol=0.2)


def test_a_histogram_is_drawn_in_its_own_bins(fit):
    counts, edges = np.histogram(X, [0, 0.5, 1, 2, 4])
    (bars,) = (patch for patch in plots.marginal(fit, (counts, edges)).patches if isinstance(patch, StepPatch))
    np.testing.assert_array_equal(bars.get_data().edges, edges)
    np.testing.assert_allclose(bars.get_data().values, counts / np.diff(edges) / len(X), rtol=0.01)


def test_only_significant_windows_are_marked_and_the_axis_reaches_them(fit):
    found = windows((("x0",), (15.0,), (16.0,), 6.0, 1e-6), (("x0",), (1.0,), (2.0,), -3.0, 0.4))
    for ax in (plots.marginal(fit, departures=found), plots.two_step(fit, departures=found)[2]):
        assert [(patch.get_x(), patch.get_width()) for patch in ax.patches] == [(15, 1)]
        assert ax.get_xlim()[1] > 16
    with pytest.raises(cl.InputError, match="result of departures"):
        plots.tail(fit, departures=True)


def test_a_window_of_a_pair_is_boxed_in_its_panel():
    rows = pd.DataFrame(stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).rvs(500, 0), columns=["a", "b"])
    found = windows((("a", "b"), (1.0, -2.0), (2.0, -1.5), 6.0, 1e-6))
    (box,) = plots.corner(cl.fit(rows), columns=["b", "a"], departures=found)[1, 0].patches
    assert box.get_bbox().bounds == (-2, 1, 0.5, 1)
