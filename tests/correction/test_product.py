import numpy as np
import pytest

from copulorpe.correction.product import Factor
from copulorpe.correction.product_fit import Observed, fit_product
from copulorpe.variables.axes import Line


def test_a_lopsided_start_and_an_unnormalised_factor_end_as_the_uniform_density():
    """The start's density is 2 / 3 * (1 + u) along the first column, so the product must be its reciprocal."""
    rng = np.random.default_rng(0)
    rows = Observed(list(rng.random((2, 1000))), np.ones(1000), [Line()] * 2, [np.zeros((0, 2))] * 2, range(2))
    known = Factor((1,), (np.array([0.0, 1]),), np.array([2.0, 3]))
    product = fit_product(lambda count: [np.sqrt(1 + 3 * rng.random(count)) - 1, rng.random(count)], rows, [known])
    u = rng.random((2, 5000))
    density = 2 / 3 * (1 + u[0]) * product.at(list(u))
    assert density.mean() == pytest.approx(1, abs=0.005)
    assert np.abs(density - 1).mean() < 0.03
