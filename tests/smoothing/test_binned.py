"""The binned path against the exact formula, real refits and naive binning."""

import numpy as np
import pytest

import copulorpe as cl
from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.start import Counts, Search
from copulorpe.smoothing.binning import bin_rows
from copulorpe.smoothing.filters import cell_centres, degrees_of_freedom, smooth, smooth_at
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.known import Intervals, Points


def histogram_of(points, cells, weights=None):
    return bin_rows([Points(c) for c in list(points.T)], cells, weights).normalised()


def estimate_of(histogram, options, bandwidth, degree):
    return smooth(histogram.mass * histogram.mass.size, options, np.array([bandwidth]), np.array([degree]))[0][0, 0]


@pytest.mark.parametrize("kernel", ["epanechnikov", "quadweight", "gaussian"])
@pytest.mark.parametrize("boundary", ["truncate", "fold"])
@pytest.mark.parametrize(("bandwidth", "degree"), [(0.05, 0), (0.2, 2.5), (0.7, 8), (1.5, 20), (np.inf, 20)])
def test_binned_estimate_is_near_the_exact_one(kernel, boundary, bandwidth, degree):
    x, at = np.random.default_rng(0).beta(1, 2, (500, 1)), np.linspace(0, 1, 21)
    heights = histogram_of(x, [16384]).mass * 16384
    binned = smooth_at(heights, at, Smoothing(kernel=kernel, boundary=boundary), bandwidth, degree)
    exact = cl.lorpe(x[:, 0], at, bandwidth=bandwidth, degree=degree, kernel=kernel, boundary=boundary, support=(0, 1))
    np.testing.assert_allclose(binned, exact, atol=3e-3 * exact.max())


@pytest.mark.parametrize("kernel", ["uniform", "quadweight", "gaussian"])
@pytest.mark.parametrize("bandwidth", [1e-300, 1e-6, 0.01, 0.04, 0.3, 1e6, np.inf])
def test_degree_20_is_stable_at_every_bandwidth(kernel, bandwidth):
    """The filter must be the exact LOrPE of the histogram, here a fine quadrature of each cell."""
    heights = np.random.default_rng(1).random(32)
    estimate = smooth(heights, Smoothing(kernel=kernel), np.array([[bandwidth]]), np.array([[20]]))[0][0]
    if bandwidth < 1e-3:
        np.testing.assert_allclose(estimate[0], heights, atol=1e-9)
        return
    options = {"bandwidth": bandwidth, "degree": 20, "kernel": kernel, "support": (0, 1)}
    exact = cl.lorpe(cell_centres(32 * 800), cell_centres(32)[::3], weights=np.repeat(heights, 800), **options)
    np.testing.assert_allclose(estimate[0, ::3], exact * heights.mean(), atol=1e-3)


@pytest.mark.parametrize(("basis", "degree"), [("tensor", (1, 2.5, 0)), ("total", (2.5, 2.5, 2.5))])
def test_three_dimensions_match_the_exact_formula(basis, degree):
    cells, bandwidth, rng = [60, 50, 40], (0.7, 0.9, 0.5), np.random.default_rng(2)
    x, index = (rng.integers(cells, size=(200, 3)) + 0.5) / cells, rng.integers(cells, size=(30, 3))
    binned = estimate_of(histogram_of(x, cells), Smoothing(basis=basis), bandwidth, degree)
    exact = cl.lorpe(x, (index + 0.5) / cells, bandwidth=bandwidth, degree=degree, basis=basis, support=(0, 1))
    np.testing.assert_allclose(binned[tuple(index.T)], exact, atol=5e-3 * exact.max())


@pytest.mark.parametrize("basis", ["tensor", "total"])
def test_leave_one_out_values_equal_real_refits(basis):
    rng, options, cells = np.random.default_rng(3), Smoothing(basis=basis, select="lcv"), [40, 30]
    index = np.column_stack(np.unravel_index(rng.choice(1200, 25, replace=False), cells))
    x, weights = (index + 0.5) / cells, rng.uniform(0.5, 2, 25)
    histogram = histogram_of(x, cells, weights)
    left_out = fit_correction(Counts(histogram), None, Search([(0.4, 0.6)], [2], positive=False), options).left_out
    area = np.maximum(estimate_of(histogram, options, (0.4, 0.6), (2, 2)), 0).mean()
    assert np.count_nonzero(left_out[*index.T]) > 10
    for i, cell in enumerate(map(tuple, index)):
        others = histogram_of(np.delete(x, i, axis=0), cells, np.delete(weights, i))
        assert left_out[cell] * area == pytest.approx(max(estimate_of(others, options, (0.4, 0.6), (2, 2))[cell], 0))


@pytest.mark.parametrize("criterion", ["lscv", "lcv", "rlcv"])
def test_criteria_match_the_papers_formulas(criterion):
    x = (np.random.default_rng(4).binomial(511, np.linspace(0.02, 0.6, 40)) + 0.5) / 512
    settings = {"bandwidth": 0.25, "degree": 2, "support": (0, 1)}
    full = cl.lorpe(x, cell_centres(512), **settings)
    left_out = np.array([cl.lorpe(np.delete(x, i), x[i], **settings) for i in range(40)])
    own = np.array([cl.lorpe([v], v, **settings) for v in x]) / 40
    area = np.maximum(full, 0).mean()
    expected = {
        "lscv": np.mean(full**2) - 2 * left_out.mean(),
        "lcv": np.log(left_out / area).sum(),
        "rlcv": np.log(np.maximum(left_out, own / 40**0.1) / area).sum(),
    }
    options = Smoothing(select=criterion, alpha=0.1)
    scan = fit_correction(
        Counts(histogram_of(x[:, None], [512])), None, Search([0.25], [2], positive=False), options
    ).scan
    assert scan.score.item() == pytest.approx(expected[criterion], rel=2e-3)


@pytest.mark.parametrize("degree", [0, 1, 2.5, 7.2])
def test_degrees_of_freedom_equal_the_degree_at_infinite_bandwidth(degree):
    assert degrees_of_freedom(Smoothing(), [np.inf], [degree], [512]) == pytest.approx(degree, abs=5e-3)


@pytest.mark.parametrize(("basis", "monomials"), [("tensor", 9), ("total", 6)])
def test_degrees_of_freedom_count_monomials_in_two_dimensions(basis, monomials):
    freedom = degrees_of_freedom(Smoothing(basis=basis), [np.inf] * 2, [2, 2], [128, 128])
    assert freedom == pytest.approx(monomials - 1, abs=0.01)


def test_boxes_are_shared_among_cells_by_overlap():
    rng = np.random.default_rng(5)
    low = rng.random((2, 40))
    high, point, weights = low + (1 - low) * rng.random((2, 40)) ** 4, rng.random(40), rng.normal(size=40)
    edges = [np.linspace(0, 1, 8), np.array([0, 0.1, 0.5, 0.55, 1]), np.linspace(0, 1, 4)]
    ours = bin_rows([Intervals(low[0], high[0]), Intervals(low[1], high[1]), Points(point)], [7, edges[1], 3], weights)
    shares = [np.diff(np.clip((e - a[:, None]) / (b - a)[:, None], 0, 1)) for e, a, b in zip(edges, low, high)]
    shares.append(np.diff(1.0 * (edges[2] > point[:, None])))
    np.testing.assert_allclose(ours.mass, np.einsum("r,ri,rj,rk->ijk", weights, *shares), atol=1e-9)
    np.testing.assert_allclose(ours.square, np.einsum("r,ri,rj,rk->ijk", weights**2, *shares), atol=1e-9)


def test_narrow_intervals_stay_sharp_beside_a_vast_cell():
    edges = np.array([0, 1e-3, 3e-3, 4e-3, 1e12, 1e12 + 1])
    ours = bin_rows(
        [Intervals(np.array([5e-4, 0, 1e12]), np.array([3.5e-3, 4e-3, 1e12 + 1]))], [edges], np.array([0.3, 0.8, 2])
    )
    np.testing.assert_allclose(ours.mass, [0.25, 0.6, 0.25, 0, 2])
    np.testing.assert_allclose(ours.square, [0.175, 0.38, 0.175, 0, 4])


def test_negative_cells_are_cancelled_locally():
    rng = np.random.default_rng(6)
    x = np.concatenate([rng.random(6000), rng.random(1500) / 2])
    signed = bin_rows([Points(x)], [4096], np.repeat([1.0, -1.0], [6000, 1500]))
    proper = signed.normalised()
    assert signed.mass.min() < 0 <= proper.mass.min()
    assert np.abs(np.cumsum(proper.mass - signed.mass / 4500)).max() < 0.003
    assert proper.size == pytest.approx(4500**2 / 7500)


def test_the_plugin_selector_is_silvermans_rule_on_each_axis():
    x = np.random.default_rng(0).beta([2, 9], [12, 3], (500, 2))
    options = Smoothing(select="plugin", kernel="gaussian", degree=(0, 0))
    bandwidths, _ = fit_correction(
        Counts(histogram_of(x, [128, 128])), None, Search([0.1], [0], positive=False), options
    ).scan.best
    np.testing.assert_allclose(bandwidths, (4 / 3 / 500) ** 0.2 * x.std(axis=0), rtol=0.005)
