"""The corrected mixture as a whole model: against the truth that made the data, and against its own samples."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import copulorpe as cl
from copulorpe.copula.cube.average import Average

SIGNS = np.array([1, -1, 1, 1, -1])


def two_clusters(n, seed):
    """The last column follows the product of the first two, which no simplified vine can hold."""
    rng = np.random.default_rng(seed)
    x = rng.choice([-1, 1], (n, 1)) * SIGNS + 0.5 * rng.normal(size=(n, 5))
    x = np.column_stack([x, x[:, 0] * x[:, 1] + 0.3 * rng.normal(size=n)])
    clusters = np.logaddexp(*(stats.norm.logpdf(x[:, :5], side * SIGNS, 0.5).sum(axis=1) for side in (-1, 1)))
    return x, clusters - np.log(2) + stats.norm.logpdf(x[:, 5], x[:, 0] * x[:, 1], 0.3)


@pytest.fixture(scope="module")
def model():
    return cl.fit(two_clusters(5000, 0)[0])


@pytest.fixture(scope="module")
def drawn(model):
    return model.sample(200_000, rng=0).to_dataframe()


def test_the_default_nears_the_truth_and_keeps_the_vines_members(model):
    x, truth = two_clusters(5000, 1)
    assert 0 < np.mean(truth - model.logpdf(x)) < 0.15
    assert model.copula.mixture_share > 0.9
    assert "mixture" in repr(model)
    assert (model.copula.trees, model.copula.tensor_share) == (model.copula.pairs.tree.max(), 0)
    assert float(model.copula.selection.member_share.sum()) == pytest.approx(1)


def test_samples_follow_the_marginals(model, drawn):
    assert max(stats.kstest(drawn[name], m.cdf).statistic for name, m in model.marginals.items()) < 0.008


def test_the_density_integrates_to_one_and_samples_follow_it(model, drawn):
    x, truth = two_clusters(30_000, 2)
    ratios = np.exp(model.logpdf(x) - truth)
    # Draws of the truth seldom reach the model's heavier tails, so a little of the integral goes unseen.
    assert 0.96 < ratios.mean() < 1.01
    assert np.average(x[:, 5] > -1, weights=ratios) == pytest.approx(np.mean(drawn.x5 > -1), abs=0.01)


def test_boxes_and_subsets_agree_with_samples(model, drawn):
    value, error = model.probability({"x0": (0.5, None), "x1": (None, -0.8), "x5": (-2, -1)})
    assert value == pytest.approx(np.mean((drawn.x0 > 0.5) & (drawn.x1 < -0.8) & drawn.x5.between(-2, -1)), abs=0.003)
    assert 0 < error < 0.001
    axes = {"x0": np.linspace(0, 1, 11), "x5": np.linspace(-1, 0, 11)}
    inside = np.mean(drawn.x0.between(0, 1) & drawn.x5.between(-1, 0))
    assert float(model.subset(["x0", "x5"]).grid(axes).integrate(["x0", "x5"])) == pytest.approx(inside, rel=0.03)


def test_rosenblatt_gives_independent_uniforms_and_inverts(model, drawn):
    levels = model.rosenblatt(drawn[:600])
    assert min(stats.kstest(column, "uniform").pvalue for column in levels.T) > 0.001
    assert np.abs(np.corrcoef(levels.T) - np.eye(6)).max() < 0.13
    np.testing.assert_allclose(model.inverse_rosenblatt(levels[:40]), drawn[:40], atol=1e-6)


def test_one_column_given_the_rest_and_given_some(model):
    x = two_clusters(200, 3)[0]
    given = model.conditional({f"x{k}": x[:, k] for k in range(5)})
    assert np.mean(np.abs(given.mean() - x[:, 0] * x[:, 1])) < 0.07
    assert np.median(given.std()) == pytest.approx(0.3, abs=0.03)
    some = model.conditional({"x0": 1.0, "x1": -1.5}, columns=["x5"])
    assert (float(some.mean()), float(some.std())) == pytest.approx((-1.5, 0.3), abs=0.08)
    assert float(some.grid({"x5": np.linspace(-5, 2, 700)}).integrate("x5")) == pytest.approx(1, abs=0.003)
    assert stats.kstest(some.sample(5000, rng=0).x5, some.cdf).statistic < 0.03


def test_it_is_saved_whole_and_can_be_corrected_again(model, tmp_path):
    model.save(tmp_path / "model.nc")
    x = two_clusters(2000, 4)[0]
    np.testing.assert_array_equal(cl.load(tmp_path / "model.nc").logpdf(x), model.logpdf(x))
    assert cl.fit(x, start=model).logpdf(x).mean() == pytest.approx(model.logpdf(x).mean(), abs=0.05)


def test_a_vine_in_the_start_is_integrated_with_the_mixtures():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 4)).cumsum(axis=1)
    whole, vine = (cl.fit(x, structure=structure) for structure in ("mixture", "vine"))
    start = Average((whole.copula._density.start, vine.copula._density), np.array([0.4, 0.6]))
    copula = cl.Copula(replace(whole.copula._density, start=start))
    u = copula.sample(100_000, rng=0)
    inside = (u[:, 0] < 0.3) & (u[:, 3] > 0.4)
    assert float(copula.probability({"x0": (None, 0.3), "x3": (0.4, None)})) == pytest.approx(inside.mean(), abs=0.004)
    given = cl.JointDensity(tuple(whole.marginals.values()), copula).conditional({"x0": 0.5, "x3": 2.0})
    np.testing.assert_allclose(copula.inverse_rosenblatt(copula.rosenblatt(u[:20])), u[:20], atol=1e-6)
    assert copula.order == vine.order
    # A Brownian bridge.
    assert (given.marginals["x1"].mean(), given.marginals["x1"].std()) == pytest.approx((1, 0.816), abs=0.08)
    assert float(given.sample(4000, rng=0).x2.mean()) == pytest.approx(1.5, abs=0.08)


def test_simple_data_get_no_mixture():
    x = np.random.default_rng(0).normal(size=(2000, 5)).cumsum(axis=1)
    assert cl.fit(x).copula.structure == "vine"
    assert cl.fit(x[:, :2]).copula.structure == "tensor"
