import dask.array as da
import numpy as np
import pytest
from scipy import stats
from truths import integrated_error

import copulorpe as cl

pytestmark = pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")


@pytest.fixture(params=["memory", "dask"])
def fit(request):
    def lazily(x, **options):
        if "weights" in options:
            options["weights"] = da.from_array(options["weights"], chunks=len(x) // 3 + 1)
        return cl.fit_marginal(da.from_array(np.asanyarray(x), chunks=len(x) // 3 + 1), **options)

    return lazily if request.param == "dask" else cl.fit_marginal


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_most_values_equal(fit):
    model = fit([3, 3, 3, 3, 3, 3, 4])
    assert 2.5 < model.median() < 3.5
    assert 0.2 < model.pdf(3) < 2
    assert model.pdf(3) > model.pdf(4) > 0.01


@pytest.mark.parametrize(("n", "step"), [(500, 0.5), (20_000, 0.5), (200_000, 0.1)])
def test_rounded_values_give_no_comb(fit, rng, n, step):
    model = fit(np.round(rng.normal(size=n) / step) * step)
    assert integrated_error(model.pdf, stats.norm()) < 2.5 / np.sqrt(n) + 0.003
    assert model.resolution == pytest.approx(step)
    assert not model.atoms


@pytest.mark.parametrize(("step", "decimals"), [(5 / 9, 1), (1.8, 0), (2.54, 0), (-0.4536, 1)])
def test_values_converted_from_other_units_give_no_comb(fit, rng, step, decimals):
    model = fit(np.round(np.round(rng.normal(100, 12, 50_000) / step) * step, decimals))
    assert integrated_error(model.pdf, stats.norm(100, 12)) < 0.02
    assert model.resolution == pytest.approx(abs(step), rel=0.01)


def test_rounding_is_smooth_for_plain_lorpe_too(fit, rng):
    model = fit(np.round(3 * rng.normal(size=20_000)), start=None)
    assert integrated_error(model.pdf, stats.norm(0, 3)) < 0.04


def test_atom_is_found_with_a_warning_or_declared(fit, rng):
    x = rng.lognormal(size=4000) * (rng.random(4000) < 0.3)
    with pytest.warns(cl.CopulorpeWarning, match="point mass at 0"):
        found = fit(x)
    for model in (found, fit(x, atoms=[0], support=(0, None))):
        share = np.mean(x == 0)
        assert model.atoms == {0: pytest.approx(share)}
        assert model.cdf(0) - model.cdf(-1e-12) == pytest.approx(share) == model.pdf(0)
        assert np.mean(model.sample(20_000, rng=0) == 0) == pytest.approx(share, abs=0.01)
        assert model.sample(20_000, rng=0).min() == 0
        assert np.isfinite(model.logpdf(-1)) == (model is found)
        assert integrated_error(lambda x, m=model, s=share: m.pdf(x) / (1 - s), stats.lognorm(1)) < 0.07


@pytest.mark.parametrize("distance", [1e4, -1e9])
@pytest.mark.parametrize("n", [200, 10_000])
def test_outlier_barely_moves_the_bulk(fit, rng, distance, n):
    x = rng.normal(size=n)
    assert integrated_error(fit(np.append(x, distance)).pdf, fit(x)) < 0.01 + 8 / n


@pytest.mark.parametrize("truth", [stats.norm(), stats.expon(), stats.uniform()])
def test_far_points_have_a_finite_falling_logpdf(fit, truth):
    model = fit(truth.rvs(1000, random_state=0), support=(-9, None))
    logs = model.logpdf([10, 20, 100, 1e4, 1e9, 1e100])
    assert np.isfinite(logs).all()
    assert (np.diff(logs) < 0).all()
    assert (model.pdf(-10), model.logpdf(-10), model.cdf(-10), model.cdf(np.inf)) == (0, -np.inf, 0, 1)


@pytest.mark.parametrize("truth", [stats.expon(), stats.uniform()])
def test_undeclared_edge_is_found(fit, truth):
    x = truth.rvs(3000, random_state=0)
    found, declared = fit(x), fit(x, support=truth.support())
    assert found.edges[0] == pytest.approx(0, abs=0.005)
    assert "sharp edge" in repr(found)
    assert integrated_error(found.pdf, truth) < integrated_error(declared.pdf, truth) + 0.01


def test_data_on_the_bounds_and_eleven_rows(fit):
    model = fit(np.linspace(0, 1, 11), support=(0, 1))
    assert np.all(np.abs(model.pdf([0.1, 0.5, 0.9]) - 1) < 0.4)
    assert np.isfinite(model.logpdf([0, 1])).all()


def test_data_beyond_a_bound_are_counted(fit):
    with pytest.raises(cl.InputError, match="2 values lie outside"):
        fit([-2, -1, 0, 1, 2, 3], support=(0, None))


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9), (-1, 0)])
@pytest.mark.parametrize("start", ["auto", None])
def test_units_and_mirroring_only_transform_the_fit(fit, rng, scale, shift, start):
    x, at = rng.gamma(4, size=1000), np.linspace(1, 10, 19)
    moved = fit(scale * x + shift, start=start).pdf(scale * at + shift) * abs(scale)
    np.testing.assert_allclose(moved, fit(x, start=start).pdf(at), rtol=2e-3)


def test_type_and_order_of_values_do_not_matter(fit, rng):
    x, at = rng.poisson(30, 2000), np.linspace(15, 45, 13)
    expected = fit(x.astype(float)).pdf(at)
    for variant in (x, x.astype(np.float32), x.astype(np.uint8), np.sort(x)):
        np.testing.assert_allclose(fit(variant).pdf(at), expected, rtol=1e-5)


def test_missing_values_are_refused_or_dropped(fit, rng):
    x = rng.normal(size=300)
    holed = np.ma.masked_array(np.r_[x, np.nan, np.inf, 5.0], mask=[False] * 302 + [True])
    with pytest.raises(cl.InputError, match="3 in 'x0'"):
        fit(holed)
    with pytest.warns(cl.CopulorpeWarning, match="dropped 3"):
        model = fit(holed, missing="drop")
    assert model.pdf(0.3) == pytest.approx(fit(x).pdf(0.3))
    assert np.isnan([model.pdf(np.nan), model.cdf(np.nan), model.sf(np.nan), model.ppf(np.nan), model.ppf(2)]).all()


def test_weights_scale_and_zero_weights_drop_rows(fit, rng):
    x, weights, at = rng.normal(size=1000), rng.random(1000) * (rng.random(1000) < 0.7), np.linspace(-2, 2, 9)
    model = fit(x[weights > 0], weights=weights[weights > 0])
    np.testing.assert_allclose(fit(x, weights=weights * 1e200).pdf(at), model.pdf(at), rtol=1e-5)
    assert model.size == pytest.approx(weights.sum() ** 2 / np.sum(weights**2))


def test_weights_reshape_the_density(fit, rng):
    x = rng.normal(0, 2, 20_000)
    truth = stats.gumbel_l(0.5, 0.6)
    assert integrated_error(fit(x, weights=truth.pdf(x) / stats.norm.pdf(x, 0, 2)).pdf, truth) < 0.035


def test_smoothing_follows_the_effective_sample_size(fit, rng):
    x = stats.dweibull(2).rvs(20_000, random_state=rng)
    few = np.where(np.arange(len(x)) < 200, 1, 1e-6)
    with pytest.warns(cl.CopulorpeWarning, match="200 effective rows of 20,000"):
        bandwidths = [fit(x, weights=w, start=None, degree=0).bandwidth for w in (np.ones(len(x)), few)]
    assert bandwidths[1] > 1.5 * bandwidths[0]


@pytest.mark.parametrize("start", ["auto", None, "johnson"])
def test_negative_weights_subtract_a_component(fit, rng, start):
    x = np.r_[rng.normal(size=16_000), rng.normal(1, 0.4, 4000), rng.normal(1, 0.4, 4000)]
    model = fit(x, weights=np.r_[np.ones(20_000), -np.ones(4000)], start=start)
    assert integrated_error(model.pdf, stats.norm()) < 0.04


@pytest.mark.parametrize(
    ("x", "message"), [([1.0], "1 usable row"), ([2, 2, 2], "'x0' is constant"), (["a", "b"], "not numeric")]
)
def test_unusable_columns_are_refused(fit, x, message):
    with pytest.raises(cl.InputError, match=message):
        fit(x)


@pytest.mark.parametrize("atoms", [[-2, -1], [1, 2, 3, 4, 5]])
def test_many_or_neighbouring_atoms_are_found_among_untied_values(fit, rng, atoms):
    with pytest.warns(cl.CopulorpeWarning, match="point mass"):
        model = fit(np.r_[rng.exponential(size=1000), np.repeat(atoms, 200)])
    assert list(model.atoms) == atoms


def test_declared_atoms_in_single_precision_and_on_a_flag(fit, rng):
    x = np.r_[rng.exponential(size=900), [0.1] * 100].astype(np.float32)
    assert fit(x, atoms=[0.1]).pdf(x[-1]) == pytest.approx(0.1)
    flags = fit(np.repeat([0, 1], [70, 30]), atoms=[0, 1])
    assert set(flags.sample(500, rng=0)) == {0, 1}
    assert flags.cdf(0.5) == pytest.approx(0.7)
    with pytest.warns(cl.CopulorpeWarning, match="no weight at 7"):
        fit(x[:900], atoms=[7])


@pytest.mark.parametrize("options", [{}, {"select": "plugin"}, {"bandwidth": 2.5, "degree": 2}])
@pytest.mark.parametrize(("extra", "support"), [([1e4], None), ([-1e9, 1e9], None), ([], (-1e9, 1e9))])
def test_plain_lorpe_copes_with_outliers_and_vast_supports(fit, rng, options, extra, support):
    model = fit(np.r_[rng.normal(size=2000), extra], start=None, support=support, **options)
    assert integrated_error(model.pdf, stats.norm()) < 0.06
    assert model.bandwidth == pytest.approx(options.get("bandwidth", 5), rel=1e-6 if "degree" in options else 2)


def test_favoured_round_numbers_give_no_spikes(fit, rng):
    x, steps = rng.normal(size=3000), rng.choice([1e-6, 0.05, 0.25], 3000, p=[0.5, 0.25, 0.25])
    assert integrated_error(fit(np.round(np.round(x / steps) * steps, 6)).pdf, stats.norm()) < 0.05
