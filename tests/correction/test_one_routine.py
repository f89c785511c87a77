import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from copulorpe.copula.tensor.correction import TableStart
from copulorpe.copula.tensor.lattice import stretched_lattice
from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.start import Counts, Search
from copulorpe.numerics.interpolation import interpolate, locate
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.filters import cell_centres
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.known import Intervals


def correct(counts, search, expected=None):
    return fit_correction(Counts(Histogram(counts, counts), expected), None, search, Smoothing())


def test_the_gain_is_that_of_really_leaving_each_row_out():
    counts = np.random.default_rng(0).poisson(np.linspace(10, 40, 12)).astype(float)
    search = Search([0.4], [1])
    fit = correct(counts, search)
    without = [correct(rest, search).values for rest in counts - np.eye(12)]
    assert fit.gain == pytest.approx(counts @ np.log(np.diagonal(without)), abs=0.3)


def test_observed_over_expected_recovers_the_factor():
    u, v = np.meshgrid(cell_centres(10), cell_centres(14), indexing="ij")
    expected, factor = np.full(u.shape, 4000.0), 2 + u - u * v
    observed = np.random.default_rng(0).poisson(expected * factor).astype(float)
    fit = correct(observed, Search([0.5, np.inf], [0, 1]), expected)
    assert fit.values == pytest.approx(factor, rel=0.01)


def test_the_way_to_the_cube_and_back_matches_boxes_binned_one_by_one():
    rng = np.random.default_rng(0)
    counts, boxes = rng.poisson(1.0, (6, 6, 6)).astype(float), []
    start = TableStart(Histogram(counts, 2 * counts), stretched_lattice(6, 1.5), {}, rng.random((6, 6, 6)) ** 3, 0)
    for axis in range(3):
        margin = start.probability.sum(axis=tuple(range(axis + 1, 3)), keepdims=True)
        high, total = margin.cumsum(axis), margin.sum(axis, keepdims=True)
        boxes.append(Intervals(*(np.broadcast_to(end / total, (6, 6, 6)).ravel() for end in (high - margin, high))))
    moved, naive = start.counts(5).observed, bin_rows(boxes, [5] * 3, counts.ravel())
    assert moved.mass == pytest.approx(naive.mass, abs=1e-7)
    assert moved.square == pytest.approx(2 * naive.mass, abs=1e-7)
    fit = fit_correction(start, 5, Search([0.6], [0]), Smoothing())
    read = interpolate(cell_centres(5), fit.values, [box.middle for box in boxes])
    assert (fit.density[0] / start.table).ravel() == pytest.approx(read / (start.probability.ravel() @ read))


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


def test_each_parameter_of_a_start_costs_its_left_out_rows_a_nat():
    counts = np.random.default_rng(0).poisson(20.0, (6, 6)).astype(float)

    def left_out_likelihood(parameters):
        start = TableStart(Histogram(counts, counts), stretched_lattice(6, 1.5), {}, np.ones((6, 6)), parameters)
        return np.sum(counts * np.log(fit_correction(start, 8, Search([0.5], [0]), Smoothing()).density[1]))

    assert left_out_likelihood(0) - left_out_likelihood(5) == pytest.approx(5)
