"""Values that are known only to lie in an interval: censored ones, and rounded ones on a circle."""

import numpy as np
import pytest

import copulorpe as cl
from copulorpe.joint.likelihood import censored_logpdf
from copulorpe.joint.unit_map import UnitMap
from copulorpe.marginal.rounding import Rounding


@pytest.mark.parametrize(("side", "beyond"), [("left", [0, 1]), ("right", [3, 4])])
def test_a_censored_count_has_the_likelihood_of_the_counts_strictly_beyond_it(side, beyond):
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    model = cl.fit({"x": x, "count": rng.binomial(4, 0.2 + 0.6 * x)}, structure="tensor")
    rows = {"x": np.array([0.3, 0.3]), "count": np.array([2, 2])}
    found = censored_logpdf(model, rows, {"count": {side: np.array([True, False])}})
    each = model.pdf({"x": 0.3, "count": np.arange(5)})
    np.testing.assert_allclose(np.exp(found), [each[beyond].sum(), each[2]], rtol=1e-3)


def test_rows_rounded_across_the_seam_are_shared_between_its_sides():
    """An interval from -0.5 to 1.5 hours has a quarter of its length before midnight."""
    hours = cl.fit_marginal(np.random.default_rng(0).uniform(0, 24, 500), periodic=(0, 24))
    rounding = Rounding(np.array([0.5]), np.array([2.0]), 2.0, (-np.inf, np.inf), 2.0)
    span = UnitMap(hours, rounding, None)(np.full(100, 0.5))
    ends, counts = np.unique(np.column_stack([span.low, span.high]), axis=0, return_counts=True)
    np.testing.assert_allclose(ends, hours.cdf([[0, 1.5], [23.5, 24]]), atol=1e-9)
    assert counts.tolist() == [75, 25]
