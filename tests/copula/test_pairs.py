from pathlib import Path

import numpy as np
import pytest
import truths
from scipy import stats
from scipy.special import ndtr, ndtri

import copulorpe as cl
from copulorpe.copula.measures import kendall_tau
from copulorpe.copula.tensor.families import FAMILIES, FAMILY_NAMES
from copulorpe.copula.tensor.families.fitting import fit_families
from copulorpe.copula.tensor.lattice import stretched_lattice

RHO = np.array([[1, 0.7], [0.7, 1]])
POINTS = np.random.default_rng(1).random((200, 2))


@pytest.fixture(scope="module")
def gaussian():
    return cl.fit_copula(truths.ranks(truths.gaussian_draws(RHO, 20_000)))


def test_gaussian_density_cdf_and_conditionals(gaussian):
    u = truths.gaussian_draws(RHO, 2000, seed=1)
    assert truths.error_on_draws(gaussian.pdf(u), truths.gaussian_density(RHO, u)) < 0.015
    z = ndtri(POINTS)
    np.testing.assert_allclose(gaussian.cdf(POINTS), stats.multivariate_normal(cov=RHO).cdf(z), atol=2e-3)
    for given in (0, 1):
        level = gaussian.conditional_cdf(POINTS, given=given)
        np.testing.assert_allclose(level, ndtr((z[:, 1 - given] - 0.7 * z[:, given]) / 0.51**0.5), atol=0.01)
        with_level = np.where(np.arange(2) == given, POINTS, level[:, None])
        np.testing.assert_allclose(gaussian.conditional_ppf(with_level, given=given), POINTS[:, 1 - given], atol=1e-7)


def test_gaussian_measures(gaussian):
    assert gaussian.kendall_tau() == pytest.approx(2 / np.pi * np.arcsin(0.7), abs=0.008)
    assert gaussian.spearman_rho() == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=0.008)
    assert gaussian.mutual_information() == pytest.approx(-np.log(0.51) / 2, abs=0.01)


def test_tail_concentration_of_clayton():
    tails = cl.fit_copula(truths.clayton_draws(2, 20_000)).tail_concentration([0.01, 0.1])
    q = tails.level.values
    np.testing.assert_allclose(tails.sel(corner="lower"), (2 * q**-2 - 1) ** -0.5 / q, atol=0.015)
    np.testing.assert_allclose(tails.sel(corner="upper"), (2 * q - 1 + (2 * (1 - q) ** -2 - 1) ** -0.5) / q, atol=0.015)


@pytest.mark.parametrize(("flips", "name"), [((0, 0), "clayton"), ((1, 0), "clayton 90"), ((1, 1), "clayton 180")])
def test_rotations_are_found(flips, name):
    u, new = truths.clayton_draws(2, 4000), truths.clayton_draws(2, 2000, seed=1)
    fit = cl.fit_copula(np.abs(flips - u), start="clayton")
    assert fit.selection.attrs["start"] == name
    assert truths.error_on_draws(fit.pdf(np.abs(flips - new)), truths.clayton_density(2, new)) < 0.04


@pytest.mark.parametrize("family", FAMILY_NAMES[1:])
def test_each_family_is_a_copula_and_recovers_its_own_table(family):
    lattice = stretched_lattice(192, 2.2)
    seen = np.histogram2d(*truths.gaussian_draws(RHO, 3000).T, [lattice.edges] * 2)[0] / 3000
    table = max(fit_families(seen, 3000, lattice, [family]), key=lambda fit: fit.score).table()
    np.testing.assert_allclose((table @ lattice.widths)[30:-30], 1, atol=5e-3)
    again = max(fit_families(table * lattice.volumes(2), 1e5, lattice, [family]), key=lambda fit: fit.score).table()
    assert np.sum(np.abs(again - table) * lattice.volumes(2)) < 0.01


@pytest.mark.parametrize("start", ["auto", None, "gaussian", "independence"])
def test_a_shape_outside_the_families_is_found(start):
    def wave(u):
        return 1 + 0.8 * np.cos(2 * np.pi * (u[:, 0] - 2 * u[:, 1]))

    fit, new = (
        cl.fit_copula(truths.by_rejection(wave, 1.8, 2, 10_000), start=start),
        truths.by_rejection(wave, 1.8, 2, 2000, 1),
    )
    assert truths.error_on_draws(fit.pdf(new), wave(new)) < 0.09


@pytest.mark.parametrize("family", FAMILIES, ids=FAMILY_NAMES[1:])
def test_each_family_has_the_tau_and_the_symmetry_that_it_claims(family):
    lattice, cells = stretched_lattice(192, 2.2), np.arange(192)
    mass = np.exp(family.log_density(lattice, cells[:, None], cells, 0.5, *family.shape)) * lattice.volumes(2)
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    assert kendall_tau(mass) == pytest.approx(0.5, abs=0.04)
    assert family.has_tail == (np.abs(mass - mass[::-1, ::-1]).sum() > 1e-3)


def test_the_manual_names_every_family():
    page = (Path(__file__).parents[2] / "docs" / "options.md").read_text(encoding="utf-8")
    assert [name for name in FAMILY_NAMES if f'`"{name}"`' not in page] == []


def test_an_asymmetric_pair_is_tawns():
    """By Khoudraji's device, from Gumbel's copula, whose frailty at theta = 2 has Levy's distribution."""
    rng = np.random.default_rng(0)
    gumbel = np.exp(-np.sqrt(rng.exponential(size=(5000, 2)) / stats.levy(scale=0.5).rvs((5000, 1), rng)))
    u = np.column_stack([np.maximum(gumbel[:, 0] ** 2, rng.random(5000) ** 2), gumbel[:, 1]])
    fit, (x, y) = cl.fit_copula(u, structure="tensor"), -np.log(POINTS.T)
    assert fit.selection.start_share.idxmax() == "tawn"
    np.testing.assert_allclose(fit.cdf(POINTS), np.exp(-x / 2 - np.hypot(x / 2, y)), atol=0.004)


@pytest.mark.parametrize("given", [0.05, 1, 20])
def test_the_reserve_does_not_rule_a_conditional_spread(given):
    rng = np.random.default_rng(3)
    x = rng.lognormal(0, 1.4, 2000)
    model = cl.fit(
        {"x": x, "y": x * rng.lognormal(0, 0.25, 2000)}, support={"x": (0, None), "y": (0, None)}, structure="tensor"
    )
    assert float(model.conditional({"x": given}).std()) == pytest.approx(given * stats.lognorm(0.25).std(), rel=0.3)


def test_swapping_or_mirroring_columns_transforms_the_fit():
    u = truths.ranks(truths.CLUSTERS.draw(2000)[:, :2])
    expected = cl.fit_copula(u).pdf(POINTS)
    np.testing.assert_allclose(cl.fit_copula(u[:, ::-1]).pdf(POINTS[:, ::-1]), expected, atol=1e-3)
    np.testing.assert_allclose(cl.fit_copula(np.abs([1, 0] - u)).pdf(np.abs([1, 0] - POINTS)), expected, atol=1e-3)


@pytest.mark.parametrize("basis", ["tensor", "total"])
def test_plain_fit_is_the_exact_formula(basis):
    u = truths.ranks(truths.gaussian_draws(truths.chain_correlation(2, 0.3), 20_000))
    options = {"bandwidth": (0.5, 0.8), "degree": 2, "basis": basis}
    grid = cl.fit_copula(u, **options).grid(20).compute()
    points = np.stack(np.meshgrid(grid.x0, grid.x1, indexing="ij"), axis=-1).reshape(-1, 2)
    # Making the margins uniform scales rows and columns, and nothing else.
    ratio = np.log(grid.values / cl.lorpe(u, points, support=[(0, 1)] * 2, **options).reshape(20, 20))
    np.testing.assert_allclose(ratio - ratio.mean(axis=0) - ratio.mean(axis=1)[:, None] + ratio.mean(), 0, atol=6e-3)
    np.testing.assert_allclose(ratio, 0, atol=0.05)


def test_iterating_improves_an_oversmoothed_fit():
    u, new = truths.clayton_draws(2, 5000), truths.clayton_draws(2, 2000, seed=1)
    first = cl.fit_copula(u, bandwidth=0.6, degree=0)
    before, after = (
        truths.error_on_draws(fit.pdf(new), truths.clayton_density(2, new))
        for fit in (first, cl.fit_copula(u, start=first))
    )
    assert after < before / 2


def test_near_functional_dependence_fits():
    rho = np.sin(0.99 * np.pi / 2)
    fit = cl.fit_copula(truths.ranks(truths.gaussian_draws(truths.chain_correlation(2, rho), 2000)), structure="tensor")
    assert fit.kendall_tau() > 0.975
    assert np.isfinite(fit.logpdf([[0, 1], [0, 0], [0.5, 0.5]])).all()


@pytest.mark.parametrize("method", ["average", "max"])
def test_tied_ranks_create_no_dependence(method):
    counts = np.random.default_rng(0).poisson(1.0, (5000, 2))
    counts = counts[np.lexsort(counts.T)]
    fit = cl.fit_copula(stats.rankdata(counts, method, axis=0) / 5001)
    assert np.abs(fit.pdf(POINTS) - 1).mean() < 0.03


def test_outside_the_cube_and_nan(gaussian):
    np.testing.assert_array_equal(gaussian.logpdf([[-0.1, 0.5], [0.5, np.nan]]), [-np.inf, np.nan])
    np.testing.assert_allclose(gaussian.cdf([[2, 0.3], [-1, 0.5], [2, 2], [np.nan, 1]]), [0.3, 0, 1, np.nan])
    assert gaussian.pdf(np.empty((0, 2))).shape == gaussian.cdf(np.empty((0, 2))).shape == (0,)


def test_selection_holds_everything_tried(gaussian):
    assert gaussian.selection.score.dims == ("bandwidth", "degree", "window")
    assert float(gaussian.selection.share.sum()) == pytest.approx(1)
    assert gaussian.selection.start_share.idxmax() == "gaussian"


def test_input_that_is_not_on_the_cube_is_refused_or_warned_of():
    with pytest.raises(cl.InputError, match="outside the support"):
        cl.fit_copula(2 * POINTS)
    with pytest.warns(cl.CopulorpeWarning, match="far from uniform"):
        cl.fit_copula(POINTS**4, structure="tensor")
    with pytest.raises(cl.InputError, match="at least 2 columns"):
        cl.fit_copula(POINTS[:, 0])
