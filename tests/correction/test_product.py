import numpy as np
import pytest
from scipy import stats

from copulorpe.correction.cloud import Cloud
from copulorpe.correction.partition import Partition
from copulorpe.correction.product import Factor, Product
from copulorpe.correction.product_fit import Observed, fit_factors
from copulorpe.correction.raking import Raking, Target, raked
from copulorpe.variables.axes import Line

NO_TIES = np.zeros((0, 2))


def cloud(u):
    return Cloud(list(u), np.ones(len(u[0])))


def uniform_raking(draws, fixed=(), pairs=()):
    margins = [Target.uniform(k, Partition.of(Line(), NO_TIES, 96, 1.5)) for k in range(len(draws.u))]
    return Raking(draws, fixed, margins, pairs, {k: np.ones(96) for k in range(len(draws.u))}, 0.0015)


def test_a_lopsided_start_and_an_unnormalised_factor_end_as_the_uniform_density():
    """The start's density is 2 / 3 * (1 + u) along the first column, so the product must be its reciprocal."""
    rng = np.random.default_rng(0)
    draws = cloud([np.sqrt(1 + 3 * rng.random(130_000)) - 1, rng.random(130_000)])
    product = raked(uniform_raking(draws, [Factor((1,), (np.array([0.0, 1]),), np.array([2.0, 3]))]))
    u = rng.random((2, 5000))
    density = 2 / 3 * (1 + u[0]) * product.at(list(u))
    assert density.mean() == pytest.approx(1, abs=0.005)
    assert np.abs(density - 1).mean() < 0.03


def test_raking_meets_a_corner_and_keeps_the_margins():
    rng = np.random.default_rng(0)
    cells = Partition.of(Line(), NO_TIES, 10, 1)
    masses = np.full((10, 10), np.nan)
    masses[0, 0] = 0.025
    product = raked(uniform_raking(cloud(rng.random((2, 100_000))), pairs=[Target({0: cells, 1: cells}, masses)]))
    u = rng.random((2, 200_000))
    kept = u[:, rng.random(200_000) * product.ceiling < product.at(list(u))]
    assert np.mean((kept < 0.1).all(axis=0)) == pytest.approx(0.025, rel=0.08)
    assert max(stats.kstest(column, "uniform").statistic for column in kept) < 0.01


@pytest.mark.parametrize(("columns", "dimension"), [((0, 2), 4), ((0, 1, 3), 4), ((3, 11), 16)])
def test_factors_find_a_wave_on_a_uniform_start(columns, dimension):
    """Among 16 columns, there are more pairs than are ranked, so the screen must find the right one."""

    def truth(u):
        return 1 + 0.8 * np.prod([np.cos(2 * np.pi * u[k]) for k in columns], axis=0)

    rng = np.random.default_rng(0)
    count = 36_000 if dimension == 4 else 1500
    u = rng.random((dimension, count))
    u = u[:, 1.8 * rng.random(count) < truth(u)]
    rows = Observed(cloud(u), [Line()] * dimension, [NO_TIES] * dimension, range(dimension))
    product = Product(fit_factors(rows, cloud(rng.random((dimension, 11 * count)))).factors)
    fresh = list(rng.random((dimension, 50_000)))
    assert max(product.factors, key=lambda factor: factor.gain).columns == columns
    if dimension == 4:
        assert len(product.factors) == 1
        assert np.abs(product.at(fresh) - truth(fresh)).mean() < 0.04 * len(columns)
        assert product.gain == pytest.approx(np.mean(truth(fresh) * np.log(product.at(fresh))), abs=0.008)
