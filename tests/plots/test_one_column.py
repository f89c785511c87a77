import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import copulorpe as cl
from copulorpe import plots

NORMAL = cl.Johnson()


def normals(n=4000):
    return np.random.default_rng(0).normal(size=n)


def bars(ax):
    return ax.patches[0].get_data()[:2]


def test_the_curve_and_bars_are_the_density_on_the_callers_axes():
    ax = Figure().subplots()
    assert plots.marginal(NORMAL, normals(), ax=ax) is ax
    assert not pyplot.get_fignums()
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, stats.norm.pdf(x), atol=1e-4)
    heights, edges = bars(ax)
    np.testing.assert_allclose(heights, np.histogram(normals(), edges, density=True)[0], atol=1e-3)


def test_a_long_tail_gets_a_log_scale_on_which_area_is_probability():
    x = 10 ** normals()
    ax = plots.marginal(cl.fit_johnson(x, family="sl"), x)
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "Density per decade")
    at, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, stats.norm.pdf(np.log10(at)), atol=0.02)
    heights, edges = bars(ax)
    assert heights @ np.diff(np.log10(edges)) == pytest.approx(1, abs=0.002)


def test_heavy_tails_on_both_sides_do_not_split_the_peak():
    ax = plots.marginal(cl.Johnson(tail=2.0), stats.cauchy.rvs(size=4000, random_state=0))
    heights, edges = bars(ax)
    assert ax.get_xscale() == "asinh"
    assert abs(edges[np.argmax(heights)]) < 0.8


@pytest.mark.parametrize("rows", [30, 4000])
def test_an_outlier_is_counted_and_not_shown(rows):
    ax = plots.marginal(NORMAL, np.append(normals(rows - 1), 1e9))
    assert ax.get_xscale() == "linear" and 1 < ax.get_xlim()[1] < 5
    assert ax.get_legend().get_texts()[-1].get_text().startswith(f"{100 / rows:.2g}% of rows")


@pytest.mark.parametrize("step", [0.07, 0.1, 0.5, 1])
def test_rounded_values_make_no_comb(step):
    x = stats.norm.ppf(np.arange(1, 20_000) / 20_000)
    heights, edges = bars(plots.marginal(NORMAL, step * np.round(x / step)))
    np.testing.assert_allclose(heights, np.diff(stats.norm.cdf(edges)) / np.diff(edges), atol=0.003)


def test_signed_weights_are_in_the_bars():
    x = np.random.default_rng(0).uniform(-3, 3, 50_000)
    weights = stats.norm.pdf(x) * np.where(np.arange(len(x)) % 5, 1, -1)
    heights, edges = bars(plots.marginal(NORMAL, pd.DataFrame({"x": x, "w": weights}), weights="w"))
    assert np.abs(heights - np.diff(stats.norm.cdf(edges)) / np.diff(edges)) @ np.diff(edges) < 0.08


@pytest.mark.parametrize(("place", "label"), [(0, "30%"), (-999, "30% at\n-999")])
def test_an_atom_is_labelled_and_left_out_of_the_bars(place, label):
    x = np.where(np.arange(4000) % 10 < 3, place, 3 + normals())
    ax = plots.marginal(cl.fit_marginal(x, atoms=[place], start="normal"), x)
    heights, edges = bars(ax)
    assert [text.get_text() for text in ax.texts] == [label]
    assert heights @ np.diff(edges) == pytest.approx(0.7, abs=0.002)
    assert np.trapezoid(*ax.lines[0].get_data()[::-1]) == pytest.approx(0.7, abs=0.005)


def test_the_two_steps_multiply_to_the_result_and_carry_their_bands():
    x = pd.Series(normals(1500) + 2.5 * (np.arange(1500) % 3 == 0), name="lower")
    fit, band = cl.fit_marginal(x, start="normal"), cl.marginal_band(x, start="normal", replicates=20, rng=0)
    axes = plots.two_step(fit, x, band=band)
    (at, start), (u, comparison), (_, result) = (ax.lines[0].get_data() for ax in axes)
    np.testing.assert_allclose(
        start * np.interp(stats.norm.cdf(at, x.mean(), x.std()), u, comparison), result, atol=0.005
    )
    assert np.ptp(comparison) > 0.3
    for ax, name in zip(axes[1:], ("comparison_upper", "upper")):
        assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(float(band[name].max()))


@pytest.mark.parametrize("select", ["lscv", "rlcv", "average"])
def test_the_selections_star_is_on_the_choice_and_the_best_cell(select):
    fit = cl.fit_marginal(np.random.default_rng(0).beta(2, 4, 500), support=(0, 1), start=None, select=select)
    ax = plots.selection(fit)
    column, row = ax.lines[0].get_xydata()[0].astype(int)
    distances = ax.images[0].get_array()
    assert distances[row, column] == distances.min() == 0 < distances.max()
    assert fit.selection["degree"][row] == fit.degree
    assert fit.selection["bandwidth"][column] == pytest.approx(fit.bandwidth)


def test_effective_kernels_integrate_to_one_and_have_their_order():
    ax = plots.effective_kernels([0, 0.2, 1], bandwidth=1, degree=2)
    for at, line in zip([0, 0.2, 1], ax.get_legend_handles_labels()[0], strict=True):
        x, y = line.get_data()
        np.testing.assert_allclose([np.trapezoid(y * (x - at) ** k, x) for k in range(3)], [1, 0, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: plots.marginal(normals()), "not for a ndarray"),
        (lambda: plots.marginal(NORMAL, scale="logit"), "unknown scale"),
        (lambda: plots.marginal(NORMAL, scale="log", limits=(0, 1)), "log scale"),
        (lambda: plots.marginal(NORMAL, limits=(50, None)), "both ends"),
        (lambda: plots.marginal(NORMAL, band=normals()), "marginal_band"),
        (lambda: plots.calibration(NORMAL, None), "needs data"),
        (lambda: plots.two_step(NORMAL), "fit_marginal"),
        (lambda: plots.selection(cl.fit_marginal(normals(), bandwidth=1, degree=2)), "only one"),
        (lambda: plots.selection(cl.fit_marginal(normals(), start=None, select="plugin")), "only one"),
        (lambda: plots.effective_kernels([-1], bandwidth=1, degree=2), "inside the support"),
    ],
)
def test_bad_requests_are_refused_and_leave_no_figure(draw, cause):
    with pytest.raises(cl.InputError, match=cause):
        draw()
    assert not pyplot.get_fignums()
