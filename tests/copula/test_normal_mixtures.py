import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

from copulorpe.copula.tensor.normals import Normals, Prior, em_steps

OLD = Normals(np.array([0.3, 0.7]), np.array([[-1.0, 0], [1, 0.5]]), np.array([[[1, 0.5], [0.5, 1]], np.eye(2) / 2]))


def test_a_step_of_em_is_the_textbook_one():
    rng = np.random.default_rng(1)
    x, shares = rng.normal(size=(50, 2)), rng.dirichlet(np.ones(50))
    prior = Prior(np.array([[2, 0.5], [0.5, 1]]), 0.1)
    joint = np.array([weight * stats.multivariate_normal(mean, cov).pdf(x) for weight, mean, cov in zip(*OLD)])
    new, likelihood = em_steps(OLD, x.T, shares, prior, 1)
    assert likelihood - np.log(2 * np.pi) == pytest.approx(shares @ np.log(joint.sum(axis=0)))
    for own, weight, mean, covariance in zip(shares * joint / joint.sum(axis=0), *new):
        scatter = own.sum() * np.cov(x.T, aweights=own, bias=True)
        assert weight == pytest.approx(own.sum())
        np.testing.assert_allclose(mean, np.average(x, 0, own))
        np.testing.assert_allclose(covariance, (scatter + 0.1 * prior.covariance) / (own.sum() + 0.1))


def test_quantiles_invert_the_margins():
    levels = np.array([1e-6, 0.2, 0.5, 0.999])
    for axis, x in enumerate(OLD.quantiles(logit([levels, levels]))):
        margins = stats.norm(OLD.means[:, axis], np.sqrt(OLD.covariances[:, axis, axis]))
        np.testing.assert_allclose(logit(margins.cdf(x[:, None]) @ OLD.weights), logit(levels), atol=0.01)
