import numpy as np
import pytest
import truths
from scipy import stats
from scipy.special import ndtri

import copulorpe as cl

FULL = 0.6 * truths.chain_correlation(5, 0.7) + 0.4 * np.array(
    [[1, 0, 0.8, 0, 0.5], [0, 1, 0, 0.8, 0], [0.8, 0, 1, 0, 0.4], [0, 0.8, 0, 1, 0], [0.5, 0, 0.4, 0, 1]]
)


@pytest.fixture(scope="module")
def vine():
    return cl.fit_copula(truths.gaussian_draws(FULL, 20_000))


@pytest.mark.parametrize("dimension", [2, 3, 4, 5])
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.7, "degree": 2}], ids=["two-step", "plain"])
def test_tensor_is_a_copula_near_the_truth(dimension, options):
    correlation = truths.chain_correlation(dimension, 0.4)
    fit = cl.fit_copula(truths.gaussian_draws(correlation, 10_000), structure="tensor", **options)
    new = truths.gaussian_draws(correlation, 2000, seed=1)
    error = truths.error_on_draws(fit.pdf(new), truths.gaussian_density(correlation, new))
    assert error < (0.1 * dimension if options else 0.02 * dimension)
    assert fit.table.min() >= 0
    for axis in range(dimension):
        margin = np.moveaxis(fit.table, axis, 0)
        while margin.ndim > 1:
            margin = np.trapezoid(margin, fit.nodes)
        np.testing.assert_allclose(margin, 1, atol=1e-9)


@pytest.mark.parametrize("dimension", [3, 4])
def test_auto_finds_an_interaction_that_a_vine_cannot_see(dimension):
    u, new = (truths.by_rejection(truths.interaction, 1.9, dimension, 10_000, seed) for seed in (0, 1))
    auto, vine = (
        truths.error_on_draws(cl.fit_copula(u, structure=s).pdf(new), truths.interaction(new)) for s in ("auto", "vine")
    )
    assert auto < 0.6 * vine


def test_vine_density(vine):
    new = truths.gaussian_draws(FULL, 2000, seed=1)
    assert vine.structure == "vine"
    assert truths.error_on_draws(vine.pdf(new), truths.gaussian_density(FULL, new)) < 0.05


def test_vine_samples_and_rosenblatt(vine):
    np.testing.assert_allclose(np.corrcoef(ndtri(vine.sample(40_000, rng=0)).T), FULL, atol=0.025)
    levels = vine.rosenblatt(truths.gaussian_draws(FULL, 20_000, seed=1))
    np.testing.assert_allclose(np.cov(ndtri(levels).T), np.eye(5), atol=0.05)


def test_vine_probability_states_its_error(vine):
    box = {"x0": (0.2, 0.9), "x1": (None, 0.6), "x3": (0.1, 0.5), "x4": (0.3, None)}
    value, error = vine.probability(box)
    u = vine.sample(400_000, rng=0)
    inside = np.mean((u >= [0.2, 0, 0, 0.1, 0.3]).all(axis=1) & (u <= [0.9, 0.6, 1, 0.5, 1]).all(axis=1))
    assert 0 < error < 1e-3 * value
    assert value == pytest.approx(inside, abs=0.002)
    points = truths.gaussian_draws(FULL, 5, seed=2)
    np.testing.assert_allclose(vine.cdf(points), stats.multivariate_normal(cov=FULL).cdf(ndtri(points)), atol=0.004)


@pytest.mark.parametrize("kept", [[0, 2], [4, 1], [3, 0, 4], [1, 3], [0, 1, 2, 3]])
def test_subset_of_a_vine(vine, kept):
    subset, correlation = vine.subset(kept), FULL[np.ix_(kept, kept)]
    new = truths.gaussian_draws(correlation, 100, seed=1)
    assert subset.names == tuple(f"x{k}" for k in kept)
    assert truths.error_on_draws(subset.pdf(new), truths.gaussian_density(correlation, new)) < 0.04
    np.testing.assert_allclose(subset.inverse_rosenblatt(subset.rosenblatt(new[:3])), new[:3], atol=0.01)
    if len(kept) == 2:
        assert subset.kendall_tau() == pytest.approx(2 / np.pi * np.arcsin(correlation[0, 1]), abs=0.015)


def test_markov_chain_is_found_and_truncated():
    order = np.random.default_rng(0).permutation(8)
    fit = cl.fit_copula(truths.gaussian_draws(truths.chain_correlation(8, 0.7), 3000)[:, order])
    first = fit.pairs.query("tree == 1")
    assert all(abs(order[int(a[1:])] - order[int(b[1:])]) == 1 for a, b in zip(first["first"], first["second"]))
    assert (fit.pairs.query("tree > 1").start != "independence").sum() <= 3
    assert fit.trees < 7
    assert fit.selection.sizes["pair"] == (fit.pairs.start != "independence").sum()
    assert "pairs dependent" in repr(fit)


def test_trees_see_dependence_that_is_not_monotone():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 4))
    x[:, 1] = x[:, 0] ** 2 + 0.3 * x[:, 1]
    x[:, 2] += 0.3 * x[:, 0] + 0.2 * x[:, 1]
    pairs = cl.fit_copula(truths.ranks(x), structure="vine", truncation=1).pairs
    assert set(pairs.tree) == {1}
    assert tuple(pairs.loc[pairs.gain.idxmax(), ["first", "second"]]) == ("x0", "x1")


def test_an_earlier_vine_keeps_its_trees(vine):
    again = cl.fit_copula(truths.gaussian_draws(FULL, 3000, seed=3), start=vine)
    columns = ["first", "second", "given"]
    assert again.pairs[columns][:7].equals(vine.pairs[columns][:7])
    assert again.pairs.start[0] == "an earlier fit"


def test_more_columns_than_rows_shrink_toward_independence():
    rng = np.random.default_rng(0)
    fit = cl.fit_copula(truths.ranks(rng.normal(size=(15, 25))))
    assert fit.logpdf(rng.random((2000, 25))).mean() > -1
    assert np.isfinite(fit.logpdf(rng.integers(2, size=(50, 25)))).all()


def test_independent_columns_need_no_pairs():
    fit = cl.fit_copula(np.random.default_rng(0).random((500, 6)), truncation=0)
    assert fit.pdf(np.full((3, 6), 0.2)).tolist() == [1, 1, 1]
    assert fit.cdf(np.full(6, 0.5)) == pytest.approx(0.5**6)
    assert fit.pairs.empty
    assert fit.selection.attrs["trees"] == 0


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (6, {"structure": "tensor"}, "use structure='vine'"),
        (201, {}, "limit of 200"),
        (3, {"structure": "tensor", "start": "clayton"}, "is for pairs"),
        (3, {"structure": "tree"}, "unknown structure"),
        (3, {"bandwidth": (1, 2)}, "2 values for 3 axes"),
    ],
)
def test_limits_are_refused_clearly(columns, options, message):
    with pytest.raises(cl.InputError, match=message):
        cl.fit_copula(np.random.default_rng(0).random((50, columns)), **options)
