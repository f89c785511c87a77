"""Pieces of a copula's fit whose errors a whole fit would hide, against closed forms, quadrature and SciPy."""

import numpy as np
import pytest
import truths
from scipy import optimize, stats
from scipy.special import softmax

import copulorpe as cl
from copulorpe.copula.cube.average import Average
from copulorpe.copula.stacking import stack
from copulorpe.copula.tensor.screening import CELLS, screen
from copulorpe.smoothing.binning import Histogram


def test_stacking_reaches_the_greatest_likelihood():
    rng = np.random.default_rng(0)
    x, mass = rng.normal(rng.choice([-1, 1, 1], 400)), rng.dirichlet(np.full(400, 5))
    densities = stats.norm.pdf(x, [[-1], [1], [4]])
    best = optimize.minimize(lambda odds: -1e5 * mass @ np.log(softmax(odds) @ densities), np.zeros(3))
    shares, likelihood = stack(densities, 1e5 * mass)
    np.testing.assert_allclose(shares, softmax(best.x), atol=1e-3)
    assert likelihood == pytest.approx(-best.fun, rel=1e-4)


@pytest.mark.parametrize("rho", [0, 0.3, -0.7])
def test_screening_measures_the_mutual_information_of_a_gaussian_pair(rho):
    u = truths.gaussian_draws(truths.chain_correlation(2, rho), 100_000)
    counts = np.histogram2d(*u.T, CELLS, [(0, 1)] * 2)[0]
    found = screen(Histogram(counts, counts))
    assert found.information == pytest.approx(-np.log(1 - rho**2) / 2, rel=0.06, abs=1e-4)
    assert (found.evidence > 3) == (rho != 0)


def test_a_blends_chain_has_the_conditionals_of_its_density():
    tensor, vine = (
        cl.fit_copula(truths.gaussian_draws(truths.chain_correlation(3, rho), 1000), structure=name, start="gaussian")
        for rho, name in ((0.5, "tensor"), (-0.5, "vine"))
    )
    chain = Average((tensor._density, vine._density), np.array([0.7, 0.3])).chain([0, 0, 0])
    along = (np.arange(2000) + 0.5) / 2000
    points = np.empty((2000, 3))
    for column, value in zip(chain.order, (0.2, 0.7, along)):
        points[:, column] = value
    for column in chain.order[:2]:
        chain.fix(points[:, column].copy())
    density = 0.7 * tensor.pdf(points) + 0.3 * vine.pdf(points)
    np.testing.assert_allclose(chain.cdf(along)[0], np.cumsum(density) / density.sum(), atol=0.005)
