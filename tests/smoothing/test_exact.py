"""The exact formula against NPStat and against what the paper proves."""

import npstat_numbers
import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import integrate, special

import copulorpe as cl
from copulorpe.smoothing.kernels import BETA_POWERS, KERNELS, profile
from copulorpe.smoothing.polynomials import gauss_rule, stieltjes

KERNEL_OF_POWER = {-1: "gaussian"} | {power: name for name, power in BETA_POWERS.items()}


def gauss(low, high, count=200):
    nodes, weights = legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def test_one_dimension_matches_npstat():
    npstat = npstat_numbers.read("lorpe1d")
    for case in npstat["cases"]:
        ours = cl.lorpe(
            npstat["sample"],
            npstat["x"],
            bandwidth=case["bandwidth"],
            degree=case["degree"],
            kernel=KERNEL_OF_POWER[case["power"]],
            support=npstat["support"],
            boundary=case["boundary"].removeprefix("BM_").lower(),
        )
        np.testing.assert_allclose(ours, case["raw"], rtol=0, atol=2e-4 * case["peak"])


def test_two_dimensions_match_npstat():
    npstat = npstat_numbers.read("lorpe2d")
    at = np.stack(np.meshgrid(npstat["x"], npstat["x"], indexing="ij"), axis=-1)
    for case in npstat["cases"]:
        ours = cl.lorpe(
            npstat["sample"],
            at,
            bandwidth=case["bandwidth"],
            degree=case["degree"],
            kernel=KERNEL_OF_POWER[case["power"]],
            support=[(0, 1), (0, 1)],
            basis={"total": "total", "seq": "tensor"}[case["kind"]],
        )
        np.testing.assert_allclose(ours, case["raw"], rtol=0, atol=1e-2 * case["peak"])


@pytest.mark.parametrize("table", ["optimal", "fixed_degree"])
def test_plugin_rule_matches_npstat(table):
    for case in npstat_numbers.read("plugin")[table]:
        degree = case["degree"] if table == "fixed_degree" else None
        ours = cl.plugin_rule(case["n"], kernel=KERNEL_OF_POWER[case["power"]], degree=degree)
        assert ours.degree == case["degree"]
        assert (ours.bandwidth, ours.amise) == pytest.approx((case["bandwidth"], case["amise"]), rel=1e-6)


@pytest.mark.parametrize(("kernel", "power"), BETA_POWERS.items())
def test_proposition_1_beta_kernels_give_gegenbauer_polynomials(kernel, power):
    nodes, widths = gauss_rule(np.array([[-1.0, 1.0]]), 40)
    weights = widths * profile(kernel, nodes)
    for k, ours in enumerate(stieltjes(nodes, weights, 20).polynomials(nodes)):
        gegenbauer = special.eval_gegenbauer(k, power + 0.5, nodes)
        np.testing.assert_allclose(ours, gegenbauer / np.sqrt((weights * gegenbauer**2).sum()), atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("degree", range(7))
def test_theorem_1_order_of_the_effective_kernel(kernel, degree):
    x, widths = gauss(*((-12, 12) if kernel == "gaussian" else (-1, 1)))
    effective = cl.effective_kernel(x, 0.0, bandwidth=1, degree=degree, kernel=kernel)
    order = degree + 1 if degree % 2 else degree + 2
    moments = [widths @ (x**k * effective) for k in range(order + 1)]
    np.testing.assert_allclose(effective, effective[::-1], atol=1e-10)
    np.testing.assert_allclose(moments[:-1], np.eye(order)[0], atol=1e-9)
    assert abs(moments[-1]) > 1e-4


@pytest.mark.parametrize("bandwidth", [1e5, np.inf])
@pytest.mark.parametrize("kernel", ["quadweight", "gaussian"])
def test_theorem_2_legendre_limit(bandwidth, kernel):
    x, at = np.random.default_rng(0).uniform(2, 5, 50), np.linspace(2, 5, 21)
    basis_x, basis_at = (legendre.legvander((2 * v - 7) / 3, 20) for v in (x, at))
    series = basis_at @ (basis_x.mean(axis=0) * (2 * np.arange(21) + 1) / 3)
    ours = cl.lorpe(x, at, bandwidth=bandwidth, degree=20, kernel=kernel, support=(2, 5))
    np.testing.assert_allclose(ours, series, atol=1e-6)


@pytest.mark.parametrize(("kernel", "boundary"), [("quadweight", "truncate"), ("gaussian", "fold")])
@pytest.mark.parametrize("basis", ["tensor", "total"])
def test_polynomial_densities_are_reproduced_at_edges_and_corners(kernel, boundary, basis):
    def density(p):
        return (1 + p[:, 0] * p[:, 1] + 3 * p[:, 0] ** 2) / 5

    (x, wx), (y, wy) = gauss(0, 1, 120), gauss(0, 2, 120)
    nodes = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    at = np.array([[0, 0], [1, 2], [0, 2], [0.5, 0], [1, 0.7], [0.4, 1.1]])
    options = {"kernel": kernel, "boundary": boundary, "basis": basis, "support": [(0, 1), (0, 2)]}
    options["weights"] = np.outer(wx, wy).ravel() * density(nodes)
    ours = cl.lorpe(nodes, at, bandwidth=(0.4, 0.7), degree=2, **options)
    np.testing.assert_allclose(ours, density(at), rtol=1e-5)
    assert np.abs(cl.lorpe(nodes, at, bandwidth=(0.4, 0.7), degree=1, **options) - density(at)).max() > 0.005


@pytest.mark.parametrize("bandwidth", [0.3, 2.7])
@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_folded_degree_zero_is_the_mirrored_kernel_estimate(bandwidth, kernel):
    x, at = np.random.default_rng(1).random(30), np.linspace(0, 1, 11)
    images = np.concatenate([sign * x + 2 * k for sign in (1, -1) for k in range(-20, 21)])
    area = integrate.quad(lambda t: profile(kernel, np.array(t)), -12, 12, points=[-1, 1])[0]
    mirrored = profile(kernel, (at[:, None] - images) / bandwidth).sum(axis=1) / (30 * bandwidth * area)
    ours = cl.lorpe(x, at, bandwidth=bandwidth, degree=0, kernel=kernel, support=(0, 1), boundary="fold")
    np.testing.assert_allclose(ours, mirrored, rtol=1e-8)


def test_a_taper_scales_each_degree_and_weights_count_as_rows():
    x, at = np.random.default_rng(2).random(20), np.linspace(0, 1, 7)
    f0, f1, f2 = (cl.lorpe(x, at, bandwidth=0.6, degree=m, support=(0, 1)) for m in range(3))
    tapered = cl.lorpe(x, at, bandwidth=0.6, taper=[1, 0.7, 0.2], support=(0, 1))
    np.testing.assert_allclose(tapered, f0 + 0.7 * (f1 - f0) + 0.2 * (f2 - f1))
    np.testing.assert_allclose(cl.lorpe(x, at, bandwidth=0.6, degree=1.25, support=(0, 1)), (f1 + f2) / 2)
    counts = np.arange(20) % 3
    weighted = cl.lorpe(x, at, bandwidth=0.6, degree=2, weights=counts)
    np.testing.assert_allclose(weighted, cl.lorpe(np.repeat(x, counts), at, bandwidth=0.6, degree=2))


def test_points_outside_give_zero_and_nan_gives_nan():
    ours = cl.lorpe([0.1, 0.5], [-0.1, np.nan, np.inf], bandwidth=1, degree=1, support=(0, None))
    np.testing.assert_array_equal(ours, [0, np.nan, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": np.inf}, "two bounds"),
        ({"bandwidth": (1, 2)}, "2 values for 1 axes"),
        ({"degree": 43}, "0 to 42"),
        ({"degree": None}, "both a bandwidth and a degree"),
        ({"kernel": "box"}, "unknown kernel"),
        ({"support": (0.3, 1)}, "1 value lies outside"),
        ({"weights": [1, -1]}, "positive sum"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(cl.InputError, match=message):
        cl.lorpe([0.1, 0.5], [0.2], **{"bandwidth": 1, "degree": 1, **options})
