"""The pieces of an automatic start, against numerical derivatives and integrals."""

import numpy as np
import pytest
from scipy import stats

from copulorpe.marginal.candidates import fit_families, fit_mixtures
from copulorpe.marginal.families import FAMILIES
from copulorpe.marginal.grouped import Cells, misfit
from copulorpe.marginal.scales import Scale

X, STEP = np.linspace(0.05, 0.95, 10), 1e-6


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_each_familys_density_is_the_slope_of_its_survival_function(family):
    z = X if family.scale in ("unit", "distance") else 4 * X - 2
    parameters = np.add(family.initial, np.random.default_rng(0).uniform(-0.3, 0.3, len(family.initial)))
    slope = (family.sf(z - STEP, *parameters) - family.sf(z + STEP, *parameters)) / (2 * STEP)
    assert slope.max() > 0.1
    np.testing.assert_allclose(family.pdf(z, *parameters), slope, atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_each_familys_survival_function_holds_to_the_ends_of_its_scale(family):
    ends = {"unit": [0, 1], "distance": [0, 1e30]} | {name: [-1e30, 1e30] for name in ("linear", "log", "logit")}
    with np.errstate(all="ignore"):
        first, last = family.sf(np.array(ends[family.scale], float), *family.initial)
    # A family is truncated to the support, so it need not begin at 1.
    assert 0 <= last < 1e-6 < first <= 1


@pytest.mark.parametrize("link", ["linear", "log", "logit", "asinh"])
def test_each_scale_knows_its_slope(link):
    scale = Scale(link, -0.2, 1.5, centre=0.3, spread=1.7)
    np.testing.assert_allclose(scale.slope(X), (scale(X + STEP) - scale(X - STEP)) / (2 * STEP), rtol=1e-6)


def test_candidates_are_densities_on_a_support_that_cuts_them():
    truth, edges, x = stats.truncnorm(-1, 1.5), np.linspace(-1, 1.5, 41), np.linspace(-1, 1.5, 2001)
    cells = Cells(edges, np.diff(truth.cdf(edges)), 5000)
    scales = {link: Scale(link, -1, 1.5) for link in ("linear", "asinh")}
    families, mixtures = fit_families(cells, scales, lambda _: 0), fit_mixtures(cells, scales, -np.inf)
    assert mixtures
    for candidate in families + mixtures:
        assert np.trapezoid(candidate.pdf(x), x) == pytest.approx(1, abs=1e-4), candidate.name
    np.testing.assert_allclose(max(families, key=lambda fit: fit.score).pdf(x), truth.pdf(x), rtol=0.02)


@pytest.mark.parametrize("size", [200, 5000])
def test_misfit_is_small_by_chance_and_finds_a_smooth_or_a_narrow_departure(size):
    shares, rng = np.full(40, 1 / 40), np.random.default_rng(0)

    def misfit_of(mass):
        return misfit(Cells(np.linspace(0, 1, 41), mass / mass.sum(), size), shares, 0)

    assert np.median([misfit_of(rng.multinomial(size, shares)) for _ in range(50)]) < 3
    wave = np.cos(3 * np.pi * (np.arange(40) + 0.5) / 40) * np.sqrt(50 / size)
    spike = (np.arange(40) == 17) * np.sqrt(1500 / size)
    for departure in (wave, spike):
        mass = (1 + departure) / (1 + departure).sum()
        assert misfit_of(mass) == pytest.approx(size * stats.entropy(mass, shares), rel=0.3)


def test_mixtures_grow_no_further_than_the_misfit_could_pay_for():
    edges = np.concatenate([[-np.inf], np.linspace(-6, 6, 49), [np.inf]])
    mass = sum(np.diff(stats.norm.cdf(edges, centre, 0.6)) for centre in (-3, 0, 3)) / 3
    cells, scales = Cells(edges, mass, 2000), {link: Scale(link, -3, 3) for link in ("linear", "asinh")}
    sizes = [{fit.parameters for fit in fit_mixtures(cells, scales, -np.inf, nats)} for nats in (1, 5, 500)]
    assert sizes[:2] == [set(), {5}]
    assert 8 in sizes[2]
