"""Rounded values that arithmetic has moved in their last digits are still ties."""

import numpy as np
import pytest
from scipy import stats

import copulorpe as cl
from copulorpe.marginal.rounding import find_rounding

pytestmark = pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")


@pytest.mark.parametrize(
    ("dtype", "origin", "decimals", "factor"),
    [("f8", 18, 3, 1), ("f4", 18, 2, 1), ("f8", 1e9, 2, 1), ("f8", 18, 1, np.pi)],
)
def test_a_difference_of_rounded_columns_is_fitted_without_a_warning(dtype, origin, decimals, factor):
    rng = np.random.default_rng(0)
    first, difference = rng.normal(origin, 1, 3000), rng.normal(0.4, 0.3, 3000)
    x = (first.round(decimals).astype(dtype) - (first - difference).round(decimals).astype(dtype)) * factor
    model = cl.fit_marginal(x)
    truth = stats.norm(0.4 * factor, 0.3 * factor)
    new = truth.rvs(5000, random_state=0)
    assert np.mean(truth.logpdf(new) - model.logpdf(new)) < 0.005
    assert model.resolution == pytest.approx(factor * 10.0**-decimals, rel=0.01)


def test_narrow_peaks_are_not_taken_for_noise():
    values = np.sort(np.repeat(np.arange(20.0), 20) + np.random.default_rng(0).normal(0, 1e-5, 400))
    assert find_rounding(values, np.ones(400, int), (-np.inf, np.inf)) is None
