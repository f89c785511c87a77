import numpy as np

from copulorpe.regression.basis import column_basis
from copulorpe.regression.families import fit_log_mean


def test_gamma_regression_finds_the_log_of_the_mean_and_not_the_mean_of_the_logs():
    """For exponential values these differ by Euler's constant, 0.58."""
    rng = np.random.default_rng(0)
    x, at = rng.uniform(0, 3, 10_000), np.linspace(0.3, 2.7, 9)
    fit = fit_log_mean([column_basis(x, len(x))], [x], rng.exponential(np.exp(np.sin(2 * x))))
    np.testing.assert_allclose(fit([at]).ravel(), np.sin(2 * at), atol=0.1)
