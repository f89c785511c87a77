"""Starts that have parameters: their formulas, their estimates, and their errors beside the scatter of fits."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import copulorpe as cl
from copulorpe.distributions.line_shapes import LineShape

LINE = (-np.inf, np.inf)
CRYSTAL_BALL = stats.crystalball(1.5, 4, loc=91, scale=2)
DOUBLE = {"mu": 91, "sigma": 2, "alpha_low": 1, "n_low": 5, "alpha_high": 1.5, "n_high": 4}
VOIGT = {"mu": 91, "sigma": 1.5, "gamma": 1.25}


def voigt(rng, n):
    return 91 + 1.5 * rng.normal(size=n) + 1.25 * rng.standard_cauchy(n)


def pulls(start, truth):
    return np.array([(start.parameters[name] - value) / start.errors[name] for name, value in truth.items()])


def test_a_crystal_ball_is_scipys():
    own = {"mu": 91, "sigma": 2, "alpha": 1.5, "n": 4}
    shape = LineShape("crystal ball", own, LINE)
    mirrored = LineShape("crystal ball", own | {"mu": -91, "alpha": -1.5}, LINE)
    x = np.array([-1e6, 50, 87.9, 88.1, 91, 95, 110])
    assert shape.logpdf(x) == pytest.approx(CRYSTAL_BALL.logpdf(x))
    assert shape.cdf(x) == pytest.approx(CRYSTAL_BALL.cdf(x), rel=1e-9, abs=0)
    assert mirrored.sf(-x) == pytest.approx(CRYSTAL_BALL.cdf(x), rel=1e-9, abs=0)
    assert shape.ppf([0, 1e-12, 0.3, 1]) == pytest.approx(CRYSTAL_BALL.ppf([0, 1e-12, 0.3, 1]))
    assert (shape.mean(), shape.std()) == pytest.approx((CRYSTAL_BALL.mean(), CRYSTAL_BALL.std()))


@pytest.mark.parametrize(
    ("family", "parameters"),
    [
        ("voigt", VOIGT),
        ("voigt", VOIGT | {"gamma": 1e-4}),
        ("voigt", VOIGT | {"sigma": 1e-3}),
        ("double crystal ball", DOUBLE | {"n_low": 1, "n_high": 0.5}),
    ],
)
def test_a_truncated_shapes_cdf_is_the_integral_of_its_density(family, parameters):
    shape, x = LineShape(family, parameters, (60, 130)), np.linspace(60, 130, 7001)
    assert shape.cdf(x) == pytest.approx(integrate.cumulative_simpson(shape.pdf(x), x=x, initial=0), abs=1e-7)
    assert shape.isf(shape.sf([70, 92, 120])) == pytest.approx([70, 92, 120])


def test_a_voigt_fit_is_that_of_the_unbinned_likelihood():
    x = voigt(np.random.default_rng(0), 3000)
    start = cl.fit_marginal(x, start="voigt").start
    naive = optimize.minimize(lambda p: -np.log(special.voigt_profile(x - p[0], p[1], p[2])).sum(), [91, 1.5, 1.25])
    assert np.abs(pulls(start, dict(zip(VOIGT, naive.x)))).max() < 0.2
    assert start.covariance.loc["sigma", "gamma"] == pytest.approx(naive.hess_inv[1, 2], rel=0.2)
    assert np.isnan(start.mean())


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (-1e-9, 0), (1, 1e9)])
def test_a_crystal_ball_in_any_units_and_beside_a_wild_value(factor, shift):
    x = np.append(CRYSTAL_BALL.rvs(5000, random_state=0), 1e6)
    start = cl.fit_marginal(factor * x + shift, start="crystal ball").start
    truth = {"mu": 91 * factor + shift, "sigma": 2 * abs(factor), "alpha": 1.5 * np.sign(factor), "n": 4}
    assert np.abs(pulls(start, truth)).max() < 3


def test_each_tail_of_a_double_crystal_ball_is_found():
    x = LineShape("double crystal ball", DOUBLE, LINE).sample(20_000, rng=0)
    assert np.abs(pulls(cl.fit_marginal(x, start="double crystal ball").start, DOUBLE)).max() < 3


@pytest.mark.parametrize("start", ["normal", stats.norm])
def test_the_errors_of_a_weighted_normal_have_a_closed_form(start):
    """The data are not normal, and the weights depend on them."""
    x = np.random.default_rng(0).logistic(size=3000)
    weights = 0.2 + np.abs(x)
    shares = weights / weights.sum()
    residuals = x - shares @ x
    variance = shares @ residuals**2
    influences = np.array([residuals, (residuals**2 - variance) / (2 * np.sqrt(variance))])
    found = cl.fit_marginal(x, weights=weights, start=start).start.covariance.to_numpy()[-2:, -2:]
    assert np.diag(found) == pytest.approx(influences**2 @ shares**2, rel=0.05)


def truncated_histogram(rng):
    edges = np.r_[70, 78, np.arange(82, 94.1, 1.0)]
    return cl.fit_marginal((rng.poisson(20_000 * np.diff(CRYSTAL_BALL.cdf(edges))), edges), start="crystal ball").start


def matched_quantiles(rng):
    return cl.fit_johnson(rng.normal(5, 2, 500), method="quantiles", family="normal")


def matched_moments(rng):
    return cl.fit_johnson(rng.lognormal(0, 0.2, 3000), method="moments", family="sl")


@pytest.mark.parametrize(
    ("fit", "truth"),
    [
        (truncated_histogram, {"mu": 91, "sigma": 2, "alpha": 1.5, "n": 4}),
        (matched_quantiles, {"xi": 5, "lambda": 2}),
        (matched_moments, {"xi": 0, "lambda": 1}),
    ],
)
def test_errors_match_the_scatter_of_repeated_fits(fit, truth):
    rng = np.random.default_rng(0)
    scatter = np.sqrt(np.mean([pulls(fit(rng), truth) ** 2 for _ in range(30)], axis=0))
    assert np.all((scatter > 0.65) & (scatter < 1.4))


def test_what_the_data_leave_free_has_an_infinite_error():
    x = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    assert np.isnan(list(cl.fit_marginal(x, start=stats.norm()).start.errors.values())).all()
    start = cl.fit_marginal(x, start="crystal ball").start
    assert (start.errors["n"], start.errors["mu"]) == pytest.approx((np.inf, 1000**-0.5), rel=0.05)
    assert "not determined" in repr(start)


@pytest.mark.parametrize("name", ["voigt", "su", stats.t])
def test_the_model_file_keeps_parameters_and_covariance(name, tmp_path):
    fit = cl.fit_marginal(voigt(np.random.default_rng(0), 500), start=name)
    fit.save(tmp_path / "fit.nc")
    start = cl.load(tmp_path / "fit.nc").start
    assert list(start.parameters.items()) == list(fit.start.parameters.items())
    assert start.covariance.equals(fit.start.covariance)
    assert np.all(np.linalg.eigvalsh(start.covariance) > 0)


def test_a_circular_start_is_taken_on_one_period():
    angles = np.random.default_rng(0).vonmises(0, 2, 1000)
    for start in (stats.vonmises, stats.vonmises(2)):
        assert cl.fit_marginal(angles, start=start).pdf(0) == pytest.approx(stats.vonmises.pdf(0, 2), rel=0.1)


def test_tab_completion_shows_what_the_reference_lists():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "marginal.rst").read_text(encoding="utf-8")
    fit = cl.fit_marginal(voigt(np.random.default_rng(0), 500), start="voigt")
    for model in (fit, cl.Johnson(), fit.start, fit.comparison):
        shown = {name for name in dir(model) if not name.startswith("_")}
        assert all(hasattr(model, name) for name in shown)
        assert not shown & {"log_density", "quantile", "encode", "knots", "stretch"}
        listed = re.search(rf"autoclass:: {type(model).__name__}\b.*\n +:members:([\w,\s]*)", page)
        assert set(re.findall(r"\w+", listed[1]) if listed else ["pdf"]) <= shown


def test_censored_and_truncated_rows_have_their_own_likelihood():
    rng = np.random.default_rng(0)
    x, floors, caps = rng.normal(size=3000), rng.uniform(-3, 0, 3000), rng.uniform(0.2, 2, 3000)
    x, floors, caps = x[x > floors], floors[x > floors], caps[x > floors]

    def loss(p):
        seen = np.where(x > caps, stats.norm.logsf(caps, *p), stats.norm.logpdf(x, *p))
        return np.sum(stats.norm.logsf(floors, *p) - seen)

    naive = optimize.minimize(loss, [0, 1], method="Nelder-Mead").x
    curvature = optimize.approx_fprime(naive, lambda p: optimize.approx_fprime(p, loss, 1e-4), 1e-4)
    options = {"censored": {"right": x > caps}, "truncated": {"left": floors}}
    for name, keys in ((stats.norm, ["loc", "scale"]), ("normal", ["xi", "lambda"])):
        start = cl.fit_marginal(np.minimum(x, caps), start=name, **options).start
        assert np.abs(pulls(start, dict(zip(keys, naive)))).max() < 0.25
        assert start.covariance.loc[keys, keys].to_numpy() == pytest.approx(np.linalg.inv(curvature), rel=0.1, abs=2e-5)


def test_a_shape_that_describes_the_background_is_warned_of():
    rng = np.random.default_rng(0)
    spectrum = np.histogram(np.r_[rng.normal(91, 1, 300), rng.uniform(60, 120, 20_000)], 60, (60, 120))
    with pytest.warns(cl.CopulorpeWarning, match="describe no peak"):
        cl.fit_marginal(spectrum, start="crystal ball")
