import pickle
from dataclasses import replace

import npstat_numbers
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import copulorpe as cl
from copulorpe.johnson.shape import Shape
from copulorpe.storage.model_file import read_model

SHAPES = [(0, 0), (0.4, 0), (-0.4, 0), (0.3, 0.5), (-0.6, 0.05), (0.3, -0.5), (-0.8, -0.1)]
LEVELS = np.array([1e-6, 0.01, 0.2, 0.5, 0.7, 0.999])


def test_from_moments_matches_npstat():
    reference = npstat_numbers.read("johnson")
    families = {"GAUSSIAN": "normal", "LOGNORMAL": "sl", "SU": "su", "SB": "sb"}
    for case in reference["cases"]:
        curve = cl.Johnson.from_moments(0, 1, case["skewness"], case["kurtosis"])
        assert curve.family == families[case["type"]]
        np.testing.assert_allclose(curve.pdf(reference["x"]), case["pdf"], rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(curve.cdf(reference["x"]), case["cdf"], rtol=1e-6, atol=1e-9)
        if "gamma" in case:
            assert curve.parameters == pytest.approx({name: case[name] for name in curve.parameters}, rel=1e-6)


@pytest.mark.parametrize("moments", [(0, 3.001), (0.5, 5), (-3, 200), (1, 3), (-2, 5.5), (0, 1.1), (1e-5, 3)])
def test_scipy_finds_the_moments_that_were_asked_for(moments):
    frozen = cl.Johnson.from_moments(2, 3, *moments).to_scipy()
    z = np.linspace(-8, 8, 20_001)
    x, weights = np.where(z < 0, frozen.ppf(stats.norm.cdf(z)), frozen.isf(stats.norm.sf(z))), stats.norm.pdf(z)
    found = [np.average(((x - 2) / 3) ** k, weights=weights) for k in (1, 2, 3, 4)]
    assert found == pytest.approx([0, 1, *moments], rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("offset", [1e-3, 1e-6, 1e-9, 1e-13])
@pytest.mark.parametrize("side", [-1, 1])
def test_the_lognormal_line_is_crossed_smoothly(offset, side):
    lognormal = stats.lognorm(0.4)
    mean, variance, skewness, excess = map(float, lognormal.stats("mvsk"))
    curve = cl.Johnson.from_moments(mean, variance**0.5, skewness, excess + 3 + side * offset)
    x = np.linspace(0.1, 5, 50)
    assert np.abs(curve.pdf(x) - lognormal.pdf(x)).max() < offset + 1e-10


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        ((0, 1, 0, 0), "add 3 to an excess"),
        ((0, 1, 2, 5), "must exceed"),
        ((0, 1, 0, 1 + 1e-9), "too extreme"),
        ((0, 0, 0, 3), "standard deviation"),
        ((np.nan, 1, 0, 3), "mean"),
    ],
)
def test_impossible_moments_are_refused(moments, message):
    with pytest.raises(cl.InputError, match=message):
        cl.Johnson.from_moments(*moments)


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != (-0.4, 0)])
def test_curves_agree_with_scipy_whole_and_truncated(shape):
    curve = cl.Johnson(1, 2, *shape)
    frozen = curve.to_scipy()
    assert frozen.dist.name in ("norm", "lognorm", "johnsonsu", "johnsonsb")
    x = frozen.ppf(LEVELS)
    np.testing.assert_allclose(curve.ppf(LEVELS), x, rtol=1e-9)
    for method in ("logpdf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(curve, method)(x), getattr(frozen, method)(x), rtol=1e-8)
    cut, mass = replace(curve, truncation=(0, 2.5)), frozen.cdf(2.5) - frozen.cdf(0)
    x = np.linspace(0, 2.5, 7)
    np.testing.assert_allclose(cut.pdf(x), frozen.pdf(x) / mass)
    np.testing.assert_allclose(cut.cdf(x), (frozen.cdf(x) - frozen.cdf(0)) / mass, atol=1e-14)
    assert cut.mean() == pytest.approx(frozen.expect(lb=0, ub=2.5, conditional=True))
    assert cut.pdf([-0.1, 2.6]).tolist() == [0, 0]
    assert cut.to_scipy().support() == (0, 2.5)


def test_the_mirrored_lognormal():
    frozen, lognormal = cl.Johnson(-1, 0.5, -0.5, 0).to_scipy(), stats.lognorm(0.5)
    x = np.array([-3, -1, -0.2, 1])
    np.testing.assert_allclose(frozen.pdf(x), lognormal.pdf(-x))
    np.testing.assert_allclose(frozen.cdf(x), lognormal.sf(-x))
    np.testing.assert_allclose(frozen.ppf(LEVELS), -lognormal.isf(LEVELS))


def test_truncation_deep_in_a_tail():
    curve, truth = cl.Johnson(truncation=(50, None)), stats.truncnorm(50, np.inf)
    np.testing.assert_allclose(curve.ppf(LEVELS), truth.ppf(LEVELS))
    np.testing.assert_allclose(curve.logpdf([50, 50.1]), truth.logpdf([50, 50.1]))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_of_the_normal_score_matches_differences(shape):
    curve, h = cl.Johnson(1, 2, *shape), 1e-6
    x = curve.ppf(LEVELS[1:])
    gradient = Shape(*shape).score_and_gradient((x - 1) / 2)[1][: {"normal": 2, "sl": 3}.get(curve.family, 4)]
    for row, field, unit in zip(gradient, ("location", "scale", "skew", "tail"), (2, 2, 1, 1)):
        up, down = (replace(curve, **{field: getattr(curve, field) + s * unit}).cdf(x) for s in (h, -h))
        np.testing.assert_allclose(row * stats.norm.pdf(stats.norm.ppf(LEVELS[1:])), (up - down) / (2 * h), atol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.floats(-1.5, 1.5), st.floats(-1, 3), st.sampled_from([None, (-0.3, None), (None, 0.2), (-1, 0.4)]))
def test_any_curve_is_a_distribution(skew, tail, truncation):
    curve = cl.Johnson(0, 1, skew, tail, truncation)
    np.testing.assert_allclose(curve.cdf(curve.ppf(LEVELS)), LEVELS, rtol=1e-6)
    x = curve.ppf(stats.norm.cdf(np.linspace(-5, 5, 4001)))
    assert np.trapezoid(curve.pdf(x), x) == pytest.approx(1, abs=1e-4)
    assert curve.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    assert curve.pdf([-np.inf, -1e300, 1e300, np.inf]).tolist() == [0] * 4
    assert np.isnan(curve.cdf(np.nan))


def test_saving_and_pickling_change_nothing(tmp_path):
    curve = cl.Johnson(1, 2, 0.3, -0.2, (0, None), "p/T", "GeV")
    curve.save(tmp_path / "curve.nc")
    for copy in (read_model(tmp_path / "curve.nc"), pickle.loads(pickle.dumps(curve))):
        assert copy == curve
        assert copy.support == curve.support
