import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

from copulorpe.correction.fitting import Search, fit_correction
from copulorpe.correction.start import counts_under
from copulorpe.numerics.interpolation import interpolate, locate
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.filters import cell_centres
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.known import Intervals


def test_the_gain_is_that_of_really_leaving_each_row_out():
    counts = np.random.default_rng(0).poisson(np.linspace(10, 40, 12)).astype(float)
    search = Search([0.4], [1])
    fit = fit_correction(Histogram(counts, counts), Smoothing(), search)
    without = [fit_correction(Histogram(rest, rest), Smoothing(), search).values for rest in counts - np.eye(12)]
    assert fit.gain == pytest.approx(counts @ np.log(np.diagonal(without)), abs=0.3)


def test_observed_over_expected_recovers_the_factor():
    u, v = np.meshgrid(cell_centres(10), cell_centres(14), indexing="ij")
    expected, factor = np.full(u.shape, 4000.0), 2 + u - u * v
    observed = np.random.default_rng(0).poisson(expected * factor).astype(float)
    fit = fit_correction(Histogram(observed, observed), Smoothing(), Search([0.5, np.inf], [0, 1]), expected)
    assert fit.values == pytest.approx(factor, rel=0.01)
    assert fit.at([np.array([0.3]), np.array([0.6])]) == pytest.approx(2.12, rel=0.01)


def test_counts_are_uniform_under_the_true_start():
    levels = stats.beta(2, 3).cdf(np.linspace(0, 1, 21))

    class Beta:
        shapes = (("beta", 1.0),)

        def transform(self, cells):
            return [Intervals(levels[cells[0]], levels[cells[0] + 1])]

    assert counts_under(Beta(), Histogram(np.diff(levels), np.diff(levels)), 8).mass == pytest.approx(1 / 8)


def test_interpolation_with_other_nodes_on_each_axis_matches_scipy():
    rng = np.random.default_rng(0)
    nodes = [np.sort(rng.normal(size=count)) for count in (4, 7, 3)]
    table, points = rng.random((4, 7, 3)), rng.normal(size=(3, 200))
    inside = np.transpose([np.clip(u, axis[0], axis[-1]) for u, axis in zip(points, nodes)])
    expected = RegularGridInterpolator(nodes, table)(inside)
    assert interpolate(nodes, table, list(points)) == pytest.approx(expected)
    assert locate(nodes, list(points), 200).matrix() @ table.ravel() == pytest.approx(expected)
    grid = np.ix_(*inside[:5].T)
    assert interpolate(nodes, table, grid) == pytest.approx(RegularGridInterpolator(nodes, table)(grid))
    assert np.isnan(locate(nodes[:1], [np.array([np.nan])], 1).read(table[:, 0, 0]))
