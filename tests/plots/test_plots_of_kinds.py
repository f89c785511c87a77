"""Plots of categories, whole numbers, times, circles, censored values and gaps."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from scipy import stats

import copulorpe as cl
from copulorpe import plots
from copulorpe.plots.pairs import Cells, pair_tables

MEANS = {"north": -2, "south": 0, "east": 3}


def sites(n, seed):
    """A value whose mean depends on the site, and that is missing more often where `wet` is set."""
    rng = np.random.default_rng(seed)
    site = pd.Series(rng.choice(list(MEANS), n, p=[0.5, 0.3, 0.2]))
    wet = rng.random(n) < np.where(site == "east", 0.9, 0.2)
    x = rng.normal(site.map(MEANS))
    return pd.DataFrame({"site": site, "wet": wet, "x": np.where(rng.random(n) < 0.5 * wet, np.nan, x)})


@pytest.fixture(scope="module")
def model():
    return cl.fit(sites(2000, 0), kinds="auto", missing="model")


def ticks(ax):
    return {label.get_text(): place for label, place in zip(ax.get_xticklabels(), ax.get_xticks())}


def departures(ax):
    return np.array([np.abs(line.get_ydata()).max() for line in ax.lines[1:]]) / (ax.patches[0].get_height() / 2)


def test_a_corner_has_bars_squares_and_strips_and_keeps_rows_with_gaps(model):
    data = sites(2000, 0)
    axes, shares = plots.corner(model, data, levels=[0.8]), data["site"].value_counts(normalize=True)
    assert list(ticks(axes[2, 0])) == list(MEANS)
    np.testing.assert_allclose([bar.get_height() for bar in axes[0, 0].patches], shares)
    np.testing.assert_allclose([line[0, 1] for line in axes[0, 0].collections[0].get_segments()], shares, atol=0.01)
    expected = pd.crosstab(data["site"], data["wet"], normalize=True).loc[list(MEANS)].to_numpy().ravel()
    for squares in axes[1, 0].collections:
        areas = np.array([np.ptp(path.vertices, axis=0).prod() for path in squares.get_paths()])
        np.testing.assert_allclose(areas / areas.sum(), expected, atol=0.015)
    dots, *strips = axes[2, 0].collections
    assert len(dots.get_offsets()) == data["x"].count()
    for strip, mean in zip(strips, MEANS.values(), strict=True):
        np.testing.assert_allclose(strip.get_segments()[0][:, 1], stats.norm.interval(0.8, mean), atol=0.3)


def test_calibration_allows_for_categories_and_gaps_and_sees_wrong_dependence(model):
    new = sites(400, 1)
    assert departures(plots.calibration(model, new)).max() < 1.3
    assert departures(plots.calibration(model, new.assign(x=-new["x"]))).max() > 2


def test_rare_labels_share_a_bar():
    labels = pd.Series(np.random.default_rng(0).geometric(0.05, 3000)).map("$k{}$".format)
    ax = plots.marginal(cl.fit_marginal(labels, kind="category"), labels)
    assert list(ticks(ax))[-1] == f"{labels.nunique() - 29} others" and next(iter(ticks(ax))).startswith(r"\$")
    rest = labels.value_counts(normalize=True).iloc[29:].sum()
    assert ax.patches[-1].get_height() == pytest.approx(rest)
    assert ax.collections[0].get_segments()[-1][0, 1] == pytest.approx(rest, abs=0.01)


def test_low_counts_are_drawn_as_probabilities():
    ax = plots.marginal(cl.fit_marginal(np.random.default_rng(0).poisson(2, 4000), kind="integer"))
    k, heights = np.array([line.mean(axis=0) for line in ax.collections[0].get_segments()]).T
    assert ax.get_ylabel() == "Probability"
    np.testing.assert_allclose(heights, stats.poisson.pmf(k.round(), 2), atol=0.02)


def test_heaps_are_drawn_in_the_histograms_bins():
    x = np.random.default_rng(0).gamma(9, 20, 4000)
    x = np.where(np.arange(4000) % 2, x.round(), 50 * (x / 50).round())
    data, fit = (patch.get_data() for patch in plots.marginal(cl.fit_marginal(x, kind="integer"), x).patches)
    assert np.abs(data.values - fit.values) @ np.diff(data.edges) < 0.1


def test_dates_have_their_ticks_and_limits_and_a_density_per_day():
    seconds = np.random.default_rng(0).uniform(0, 100 * 86_400, 2000)
    times = pd.Series(pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(seconds, "s"))
    ax = plots.marginal(cl.fit_marginal(times, kind="time"), times, limits=("2024-01-20", "2024-04-05"))
    assert ticks(ax)["Mar"] == pd.Timestamp("2024-03-01", tz="Asia/Tokyo").timestamp()
    assert ax.get_ylabel() == "Density per day"
    assert np.median(ax.lines[0].get_ydata()) == pytest.approx(0.01, rel=0.1)


def test_angles_are_wrapped_onto_their_period():
    x = np.degrees(np.random.default_rng(0).vonmises(0, 2, 3000))
    ax = plots.marginal(cl.fit_marginal(x, periodic=(0, 360)), x)
    heights, edges, _ = ax.patches[0].get_data()
    assert ax.get_xlim() == (0, 360) and list(ticks(ax)) == ["0", "90", "180", "270", "360"]
    assert heights @ np.diff(edges) == pytest.approx(1) and heights[-1] > 10 * heights[len(heights) // 2]


def test_the_histogram_of_censored_values_is_kaplan_and_meiers():
    life, end = np.random.default_rng(0).weibull(2, size=(2, 2000))
    x, censored = np.minimum(life, end), {"right": life > end}
    fit = cl.fit_marginal(x, censored=censored, support=(0, None))
    heights, edges, _ = plots.marginal(fit, x, censored=censored).patches[0].get_data()
    expected = stats.ecdf(stats.CensoredData.right_censored(x, life > end)).cdf.evaluate(edges[1:])
    np.testing.assert_allclose(np.cumsum(heights * np.diff(edges)), expected, atol=0.002)
    assert departures(plots.calibration(fit, x, censored=censored)) < 1 < departures(plots.calibration(fit, x))


def test_smoothing_the_draws_removes_their_noise_and_keeps_sharp_detail():
    class Chessboard:
        structure = "mixture"

        def sample(self, count, rng):
            u, v = np.random.default_rng(rng).random((2, count))
            return np.c_[u, (v + (np.floor(8 * u) + np.floor(8 * v)) % 2 / 8) % 1]

    cells = Cells(np.linspace(0, 1, 161))
    density = pair_tables(Chessboard(), {0: cells, 1: cells})[0, 1][1:-1, 1:-1] * 160**2
    truth = 2 * (np.add.outer(np.arange(160) // 20, np.arange(160) // 20) % 2 == 0)
    error, inner = np.abs(density - truth), np.abs(np.arange(160) % 20 - 9.5) < 9
    # The raw counts are off by 0.18 on average, and a blur of just one cell leaves 0.6 beside each edge.
    assert error[np.ix_(inner, inner)].mean() < 0.1 and error[~inner].mean() < 0.5


def test_a_mixtures_contours_hold_their_share_of_its_rows():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 2000)
    ring = np.column_stack([np.cos(angle), np.sin(angle)]) + rng.normal(0, 0.04, (2000, 2))
    ax = plots.corner(cl.fit(ring, structure="mixture"), levels=[0.9])[1, 0]
    (contour,) = (drawn for drawn in ax.collections if isinstance(drawn, ContourSet) and not drawn.filled)
    off = np.abs(np.hypot(*contour.get_paths()[0].vertices.T) - 1)
    assert np.median(off) == pytest.approx(0.04 * stats.norm.ppf(0.95), rel=0.25)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda model: plots.copula(model, columns=["site", "x"]), "unordered categories"),
        (lambda model: plots.two_step(model.marginals["site"]), "nothing was smoothed"),
        (lambda model: plots.selection(model.marginals["site"]), "nothing was smoothed"),
        (lambda model: plots.corner(model, scales={"site": "log"}), "no log scale"),
        (lambda model: plots.corner(model, limits={"site": (0, 1)}), "no limits"),
        (lambda model: plots.corner(model, sites(9, 0).assign(site="west")), "did not see"),
    ],
)
def test_what_has_no_meaning_is_refused(model, draw, cause):
    with pytest.raises(cl.InputError, match=cause):
        draw(model)
