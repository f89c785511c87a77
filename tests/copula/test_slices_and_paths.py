"""Exact slices against quadrature, and simulated paths against closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from copulorpe.copula.cube.simulation import draw_by_rejection, mean_weights
from copulorpe.copula.tensor.tables import ConditionalTable


def test_a_blend_of_slices_with_unequal_areas_has_its_own_cdf_and_quantiles():
    nodes, fine = np.array([0, 0.2, 0.7, 1]), np.linspace(0, 1, 10_001)
    table = np.random.default_rng(0).uniform(0.1, 1, (4, 4)) * [[1], [5], [0.3], [2]]
    density = np.interp(fine, nodes, 0.6 * table[1] + 0.4 * table[2])
    below, slices = cumulative_trapezoid(density, fine, initial=0), ConditionalTable.of([nodes, nodes], table)
    np.testing.assert_allclose(slices.cdf([np.array(0.4)], fine), [below, density] / below[-1], atol=1e-9)
    np.testing.assert_allclose(slices.ppf([np.array(0.4)], below / below[-1]), fine, atol=1e-9)


def test_the_mean_weight_is_unbiased_and_its_error_is_the_spread_of_its_estimates():
    """Weights that are independent noise have a known mean and standard error."""
    rng = np.random.default_rng(0)
    noise = np.log(rng.exponential(size=(4000, 32)))
    logs, errors = mean_weights(lambda rows, _: (None, noise[rows]), np.arange(4000), 1, [32], 0.01)
    np.testing.assert_allclose(np.exp(logs), np.exp(noise).mean(axis=1))
    assert np.sqrt(np.mean((errors * np.exp(logs)) ** 2)) == pytest.approx(32**-0.5, rel=0.03)


def test_rejection_gives_each_owner_draws_from_its_own_weights():
    def paths(rows, uniforms):
        return uniforms[None, ..., 0], (1 + 2 * rows[:, None]) * np.log(uniforms[..., 0])

    owners = np.tile([1, 0], 4000)
    (u,) = draw_by_rejection(paths, owners, (1, 3), np.random.default_rng(0))
    for row in (0, 1):
        assert stats.kstest(u[owners == row], stats.beta(2 + 2 * row, 1).cdf).pvalue > 0.01
