"""The selector and its candidates: each takes every kind of column, or says why not."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import truths
from scipy import stats

import copulorpe as cl
from copulorpe.copula.candidate import Candidate, Fitted
from copulorpe.copula.candidates import CANDIDATES
from copulorpe.copula.cube.density import CubeDensity

STRUCTURES = ["tensor", "vine", "mixture"]


@dataclass(frozen=True, eq=False)
class Ripple(CubeDensity):
    """The density 1 + depth * prod_j cos(2 pi u_j), whose pairs and triples are all independent."""

    names: tuple[str, ...]
    depth: float
    structure = "ripple"

    def log_density(self, u):
        return np.log1p(self.depth * np.prod(np.cos(2 * np.pi * np.array(np.broadcast_arrays(*u))), axis=0))


def attempt_ripple(problem):
    waves = np.prod(np.cos(2 * np.pi * problem.sample.points), axis=1)
    depth = np.average(waves, weights=problem.sample.weights) * 2**problem.dimension
    return Fitted(problem, Ripple(problem.names, np.clip(depth, -0.99, 0.99)), optimism=1.0)


def test_a_toy_candidate_competes_and_gives_a_whole_copula(monkeypatch):
    monkeypatch.setattr("copulorpe.copula.fitting.CANDIDATES", [*CANDIDATES, Candidate("ripple", attempt_ripple)])
    truth = Ripple(tuple("abcde"), 0.95)
    u = truths.by_rejection(lambda u: np.exp(truth.log_density(u.T)), 2, 5, 6000)
    fit = cl.fit_copula(u)
    assert fit.shares["ripple"] > 0.9
    assert truths.error_on_draws(fit.pdf(u), np.exp(truth.log_density(u.T))) < 0.08
    corner = 0.25**5 + 0.95 / (2 * np.pi) ** 5
    assert float(fit.cdf([0.25] * 5)) == pytest.approx(corner, rel=0.05)
    assert np.prod(np.cos(2 * np.pi * fit.sample(20_000, rng=0)), axis=1).mean() == pytest.approx(0.95 / 32, abs=0.007)
    assert "ripple" not in cl.fit_copula(u, start="gaussian").shares
    gaussian = truths.gaussian_draws(truths.chain_correlation(3, 0.7), 500)
    assert "ripple" not in cl.fit_copula(gaussian).shares


def linear_pair(n, seed=0):
    """Given x, y is normal with mean 0.8 x and standard deviation 0.6."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 0.8 * x + 0.6 * rng.normal(size=n)}), rng


@pytest.mark.parametrize("structure", STRUCTURES)
def test_gaps_that_depend_on_another_column(structure):
    table, rng = linear_pair(2000)
    table.loc[rng.random(2000) < stats.norm.cdf(table.x - 0.3), "y"] = np.nan
    model = cl.fit(table, missing="model", structure=structure)
    assert model.conditional({"x": [-1.0, 1.0]}).mean() == pytest.approx([-0.8, 0.8], abs=0.12)
    assert model.marginals["y"].mean() == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_censoring_whose_limit_depends_on_a_label(structure):
    rng = np.random.default_rng(0)
    site = rng.random(3000) < 0.5
    y = rng.normal(np.where(site, -1, 1))
    limit = np.where(site & (rng.random(3000) < 0.7), 1, -9)
    table = {"site": site, "y": np.maximum(y, limit), "below": y < limit}
    model = cl.fit(table, kinds="auto", censored={"y": {"left": "below"}}, structure=structure)
    assert model.conditional({"site": True}).cdf([-1.0, 0.0]) == pytest.approx([0.5, 0.84], abs=0.07)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_labels_have_no_order(structure):
    rng = np.random.default_rng(0)
    means = rng.permutation(np.linspace(-3, 3, 12))
    label = rng.integers(12, size=2400)
    y = rng.normal(means[label])
    table = {"label": label, "y": y, "z": y + rng.normal(size=2400)}
    model = cl.fit(table, kinds={"label": "category"}, structure=structure)
    assert model.copula.structure == structure
    assert model.conditional({"label": np.arange(12)}, columns=["y"]).mean() == pytest.approx(means, abs=0.35)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_circle_has_no_seam(structure):
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 2000)
    table = {"angle": angle, "y": 2 * np.sin(angle) + rng.normal(size=2000)}
    model = cl.fit(table, periodic={"angle": (0, 2 * np.pi)}, structure=structure)
    after, before, top = model.conditional({"angle": [1e-4, 2 * np.pi - 1e-4, np.pi / 2]}).mean()
    assert after == pytest.approx(before, abs=0.01)
    assert (after, top) == pytest.approx((0, 2), abs=0.25)


@pytest.mark.parametrize("structure", ["tensor", "vine"])
def test_wide_ties_keep_their_dependence(structure):
    table = linear_pair(20_000)[0].clip(-2, 2).round()
    model = cl.fit(table, kinds="auto", structure=structure)
    assert float(model.pdf({"x": 1, "y": 1})) == pytest.approx(np.mean((table.x == 1) & (table.y == 1)), rel=0.03)


def test_a_structure_that_cannot_serve_says_why(monkeypatch):
    monkeypatch.setattr("copulorpe.copula.vine.candidate.MOST_LABELS", 3)
    table, rng = linear_pair(150)
    with pytest.warns(cl.CopulorpeWarning, match="the vine cannot serve here, because a column has 4 labels"):
        model = cl.fit(table.assign(label=rng.choice(list("abcd"), 150)), kinds="auto", structure="vine")
    assert model.copula.shares == {"mixture": 1}


def test_an_unrelated_label_forces_nothing():
    table, rng = linear_pair(1000)
    model = cl.fit(table.assign(day=rng.choice(list("MTWRF"), 1000)), kinds="auto")
    assert model.copula.structure == "vine"


@pytest.fixture(scope="module")
def clusters():
    u = truths.ranks(truths.CLUSTERS.draw(600))
    return pd.DataFrame(u, columns=list("abc")), cl.fit_copula(dict(zip("abc", u.T)), structure="mixture")


@pytest.mark.parametrize("columns", [list("cab"), list("ca")])
def test_an_earlier_mixture_is_matched_by_name(clusters, columns):
    table, earlier = clusters
    again = cl.fit_copula(table[columns], start=earlier)
    assert again.names == tuple(columns)
    assert again.logpdf(table).mean() == pytest.approx(earlier.subset(columns).logpdf(table).mean(), abs=0.05)


def test_an_earlier_fit_with_other_shares_of_its_labels():
    def table(shares, seed):
        rng = np.random.default_rng(seed)
        k = rng.choice(3, 800, p=shares)
        return {"label": np.array(list("abc"))[k], "y": rng.normal(3 * k)}

    for structure in ("tensor", "mixture"):
        earlier = cl.fit(table([0.6, 0.3, 0.1], 0), kinds="auto", structure=structure)
        model = cl.fit(table([0.1, 0.3, 0.6], 1), kinds="auto", start=earlier)
        assert model.conditional({"label": list("abc")}).mean() == pytest.approx([0, 3, 6], abs=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "earlier", "bandwidth": 0.05}, "bandwidth is ignored"),
        ({"structure": "tensor", "truncation": 1}, "truncation is ignored"),
        ({"structure": "vine", "alpha": 1.0}, "alpha is ignored"),
    ],
)
def test_no_option_is_ignored_in_silence(clusters, options, message):
    table, earlier = clusters
    with pytest.warns(cl.CopulorpeWarning, match=message):
        cl.fit_copula(table, **{name: earlier if value == "earlier" else value for name, value in options.items()})


def test_a_copula_shows_only_what_the_manual_lists(clusters):
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "copula.rst").read_text(encoding="utf-8")
    assert [name for name in dir(clusters[1]) if not name.startswith("_") and name not in manual] == []


def test_measures_are_matrices_beyond_two_columns():
    correlation = truths.chain_correlation(3, 0.7)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.multivariate_normal(np.zeros(3), correlation, 4000), columns=list("abc"))
    copula = cl.fit(table.assign(day=rng.choice(list("MTW"), 4000)), kinds="auto", structure="vine").copula
    tau, rho, information = copula.kendall_tau(), copula.spearman_rho(), copula.mutual_information()
    np.testing.assert_allclose(tau[:3, :3], 2 / np.pi * np.arcsin(correlation), atol=0.02)
    np.testing.assert_allclose(rho[:3, :3], 6 / np.pi * np.arcsin(correlation / 2), atol=0.02)
    assert float(information.sel(first="a", second="c")) == pytest.approx(-np.log(1 - 0.49**2) / 2, abs=0.02)
    assert tau.sel(first="day").isnull().all()
    assert float(information.sel(first="day", second="a")) == pytest.approx(0, abs=1e-3)
    assert 0 < float(tau.error.sel(first="a", second="c")) < 0.003
    both_low = stats.multivariate_normal(cov=[[1, 0.49], [0.49, 1]]).cdf(stats.norm.ppf([0.1, 0.1]))
    tails = copula.tail_concentration(0.1)
    assert float(tails.sel(first="c", second="a", corner="lower")) == pytest.approx(both_low / 0.1, abs=0.02)


def test_an_earlier_vine_of_independent_columns_gains_trees():
    earlier = cl.fit_copula(np.random.default_rng(0).random((300, 3)), truncation=0)
    fit = cl.fit_copula(truths.gaussian_draws(np.full((3, 3), 0.6) + 0.4 * np.eye(3), 1000), start=earlier)
    assert fit.spearman_rho().values[np.triu_indices(3, 1)] == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.05)


def test_an_earlier_tensor_gives_way_where_its_step_has_moved():
    def table(share):
        rng = np.random.default_rng(0)
        flag = 1 * (rng.random(1500) < share)
        return {"flag": flag, "x": rng.normal(3 * flag)}

    earlier = cl.fit(table(0.2), kinds="auto", structure="tensor")
    given = cl.fit(table(0.7), kinds="auto", start=earlier).conditional({"flag": [0, 1]})
    assert given.mean() == pytest.approx([0, 3], abs=0.2)


def test_a_family_cannot_start_a_pair_that_has_a_label():
    table, rng = linear_pair(100)
    table["x"] = rng.choice(list("abc"), 100)
    with pytest.warns(cl.CopulorpeWarning, match="'clayton' is ignored"):
        cl.fit(table, kinds="auto", copula_options={"start": "clayton"})


def test_a_coarse_histogram_keeps_its_dependence():
    table = linear_pair(100_000)[0]
    model = cl.fit(np.histogram2d(table.x, table.y, 6, [(-5, 5)] * 2), structure="tensor")
    assert model.copula.kendall_tau() == pytest.approx(2 / np.pi * np.arcsin(0.8), abs=0.02)
