import numpy as np
import pytest
from scipy import stats

import copulorpe as cl


@pytest.mark.parametrize(
    ("truth", "start", "support"),
    [
        (stats.norm(), stats.norm(), None),
        (stats.truncnorm(-1, 20), "normal", (-1, None)),
        (stats.johnsonsu(1, 1.5), "su", None),
        (stats.gumbel_r(), stats.gumbel_r, None),
    ],
)
def test_pvalues_are_uniform_when_the_start_is_right(truth, start, support):
    samples = truth.rvs((100, 400), random_state=0)
    pvalues = [cl.smooth_test(x, start, support=support).pvalue for x in samples]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_statistic_for_a_given_start_is_neymans():
    x = np.random.default_rng(0).normal(0.1, 1.05, 4000)
    terms = np.polynomial.legendre.legvander(2 * stats.norm.cdf(x) - 1, 4)[:, 1:] * np.sqrt([3, 5, 7, 9])
    assert cl.smooth_test(x, stats.norm()).statistic == pytest.approx(
        len(x) * np.sum(terms.mean(axis=0) ** 2), rel=0.03
    )


def test_a_second_bump_is_detected():
    rng = np.random.default_rng(0)
    assert cl.smooth_test(np.r_[rng.normal(size=1800), rng.normal(1.5, 0.2, 200)]).pvalue < 1e-4


def test_a_curve_fitted_beforehand_is_allowed_for():
    x = stats.johnsonsu(1, 1.5).rvs(2000, random_state=0)
    earlier = cl.smooth_test(x, cl.fit_johnson(x, family="su"), fitted=True)
    assert earlier.statistic == pytest.approx(cl.smooth_test(x, "su").statistic, abs=0.1)


def test_automatic_start_is_refused():
    with pytest.raises(cl.InputError, match="one named start"):
        cl.smooth_test(np.arange(50.0), "auto")


def test_declared_atoms_are_left_out_without_a_warning(recwarn):
    x = np.random.default_rng(0).normal(size=1000)
    with_zeros = cl.smooth_test(np.r_[x, np.zeros(100)], "normal", atoms=[0])
    assert with_zeros.statistic == pytest.approx(cl.smooth_test(x, "normal").statistic, rel=1e-3)
    assert not recwarn.list


def test_a_frozen_start_may_have_its_parameters_by_place_or_by_name():
    x = stats.beta(2, 3, 0, 5).rvs(500, random_state=0)
    starts = [stats.beta(2, 3, 0, 5), stats.beta(2, 3, scale=5), stats.beta(scale=5, b=3, a=2)]
    assert len({cl.smooth_test(x, start, fitted=True).statistic for start in starts}) == 1
