import numpy as np
from scipy import stats

from copulorpe.marginal.censoring import count_censored, self_consistent


def test_weighted_rows_give_the_kaplan_meier_estimate_of_repeated_rows():
    rng = np.random.default_rng(0)
    x, sides, weights = rng.exponential(size=60), rng.integers(2, size=60), rng.integers(1, 6, 60)
    exact = np.flatnonzero(sides == 0)[np.argsort(x[sides == 0])]
    shared = self_consistent(1.0 * weights[exact], *count_censored(x[exact], x, sides, 1.0 * weights))
    repeated = stats.CensoredData.right_censored(np.repeat(x, weights), np.repeat(sides == 1, weights))
    expected = stats.ecdf(repeated).cdf.evaluate(x[exact])
    np.testing.assert_allclose(np.cumsum(shared)[1:-1] / weights.sum(), expected, atol=1e-6)
