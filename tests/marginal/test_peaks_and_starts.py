import numpy as np
import pytest
from scipy import stats

import copulorpe as cl

pytestmark = pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")

PEAKS = {
    "thirty lines": [stats.norm(70 * k, 1 + k % 3) for k in range(30)],
    "lines on a background": [stats.norm(25 * k + 9, 0.3) for k in range(16)] + [stats.expon(0, 200)] * 8,
    "a billion apart": [stats.norm(), stats.norm(1e9)],
    "unlike and far apart": [stats.gamma(3, -1e7), stats.norm(0, 0.01), stats.logistic(1e10, 40)],
}


def mixture_draws(parts, n, seed):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(n, np.full(len(parts), 1 / len(parts)))
    return rng.permutation(np.concatenate([part.rvs(k, random_state=rng) for part, k in zip(parts, counts)]))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", PEAKS)
def test_narrow_peaks_are_resolved(name, weighted):
    parts = PEAKS[name]
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 6000) if weighted else None
    fit, new = cl.fit_marginal(mixture_draws(parts, 6000, 1), weights=weights), mixture_draws(parts, 4000, 2)
    assert np.mean(np.log(np.mean([part.pdf(new) for part in parts], axis=0)) - fit.logpdf(new)) < 0.04


@pytest.mark.parametrize(("count", "start"), [(600, "auto"), (40, "normal")])
def test_peaks_that_are_lost_are_warned_of(count, start):
    rng = np.random.default_rng(0)
    with pytest.warns(cl.CopulorpeWarning, match="'x0' misses detail"):
        cl.fit_marginal(1000 * rng.integers(0, count, 12_000) + rng.normal(size=12_000), start=start)


@pytest.mark.parametrize("n", [12, 100, 3000])
@pytest.mark.parametrize("truth", [stats.chi2(1.5), stats.cauchy(), stats.uniform()])
def test_a_smooth_column_is_not_cut_into_peaks(truth, n):
    for seed in range(4):
        assert "peaks" not in cl.fit_marginal(truth.rvs(n, random_state=seed)).settings["start"]


def test_a_preference_for_even_numbers_is_neither_peaks_nor_lost_detail():
    rng, grid = np.random.default_rng(0), np.linspace(40, 160, 5001)
    steps = rng.integers(1, 3, 100_000)
    fit = cl.fit_marginal(np.round(rng.normal(100, 15, 100_000) / steps) * steps)
    assert np.trapezoid(np.abs(fit.pdf(grid) - stats.norm.pdf(grid, 100, 15)), grid) < 0.03


@pytest.mark.filterwarnings("ignore:.*misses detail")
def test_the_heaps_that_ratios_of_small_numbers_make_are_not_peaks():
    rng, truth, grid = np.random.default_rng(0), stats.gamma(4), np.linspace(0, 15, 30_001)
    x, divisors = truth.rvs(15_000, random_state=rng), rng.integers(4, 200, 15_000)
    fit = cl.fit_marginal(np.round(x * divisors) / divisors)
    assert np.trapezoid(np.abs(fit.pdf(grid) - truth.pdf(grid)), grid) < 0.04


@pytest.mark.parametrize(
    "truth", [stats.truncnorm(-0.5, 2, 300, 40), stats.triang(0.2, -1e-6, 3e-6), stats.johnsonsu(1, 2, 1e6, 0.01)]
)
def test_a_scipy_family_fits_its_own_sample_in_any_units(truth):
    fit, levels = cl.fit_marginal(truth.rvs(1000, random_state=0), start=truth.dist), np.linspace(0.05, 0.95, 10)
    assert fit.start.cdf(truth.ppf(levels)) == pytest.approx(levels, abs=0.03)


def test_a_scipy_family_whose_fit_and_inverse_fail_still_starts():
    class Brittle(type(stats.logistic)):
        def fit(self, *args, **options):
            raise RuntimeError("no convergence")

        def _ppf(self, q):
            if np.min(q) < 0.01:
                raise ValueError("f(a) and f(b) must have different signs")
            return super()._ppf(q)

    family, truth = Brittle(name="brittle"), stats.logistic(5, 2)
    for start in (family, family(5, 2)):
        fit = cl.fit_marginal(truth.rvs(1000, random_state=0), start=start)
        assert fit.start.cdf([2, 5, 9]) == pytest.approx(truth.cdf([2, 5, 9]), abs=0.03)


def test_impossible_parameters_are_refused():
    with pytest.raises(cl.InputError, match="does not allow"):
        cl.fit_marginal(np.linspace(1, 2, 50), start=stats.gamma(-1))


@pytest.mark.parametrize(
    ("method", "truth"), [("moments", stats.johnsonsu(-1, 0.6)), ("quantiles", stats.truncexpon(1.5))]
)
def test_a_johnson_curve_that_excludes_its_own_rows_says_how_many(method, truth):
    x = truth.rvs(1000, random_state=1)
    x[0] = -abs(x[0]) - 0.5
    with pytest.warns(cl.CopulorpeWarning, match="of the rows have no density") as caught:
        fit = cl.fit_johnson(x, method=method)
    assert f"so {100 * np.mean(fit.pdf(x) == 0):.2g}% of" in str(caught[-1].message)
