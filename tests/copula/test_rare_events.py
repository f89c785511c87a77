"""Joint tails, shared atoms and rare labels, which a mean log-likelihood hardly sees."""

import numpy as np
import pandas as pd
import pytest
import truths
from scipy import stats

import copulorpe as cl


def test_a_joint_tail_survives_clusters_in_other_columns():
    rng = np.random.default_rng(0)
    pair = stats.norm.ppf(truths.clayton_draws(2, 3000))
    clusters = 4 * rng.normal(size=(4, 2))[rng.integers(4, size=3000)] + rng.normal(size=(3000, 2))
    model = cl.fit(np.hstack([pair, clusters]), structure="mixture")
    both = model.copula.probability({"x0": (0, 0.002), "x1": (0, 0.002)})
    assert float(both) == pytest.approx((2 * 0.002**-2 - 1) ** -0.5, rel=0.25)
    # The median of Clayton's conditional distribution, far in its tail.
    level = ((0.5 ** (-2 / 3) - 1) * 0.002**-2 + 1) ** -0.5
    given = model.conditional({"x0": model.marginals["x0"].ppf(0.002)}, columns=["x1"])
    assert float(given.median()) == pytest.approx(model.marginals["x1"].ppf(level), abs=0.2)


def with_holidays(dimension, shut, together, alone):
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(np.zeros(dimension), 0.5 + 0.5 * np.eye(dimension), 3000)
    x[rng.random(x.shape) < alone] = 0
    x[rng.random(3000) < together, :shut] = 0
    table = pd.DataFrame(x).add_prefix("x")
    return table, cl.fit(table, atoms={name: [0] for name in table})


@pytest.mark.parametrize(("dimension", "together", "alone"), [(2, 0.03, 0.02), (2, 0.006, 0.002), (6, 0.03, 0.0)])
def test_atoms_that_occur_together_stay_together(dimension, together, alone):
    table, model = with_holidays(dimension, dimension, together, alone)
    assert float(model.pdf(dict.fromkeys(table, 0.0))) == pytest.approx((table == 0).all(axis=1).mean(), rel=0.06)


def test_a_model_with_shared_atoms_agrees_with_its_own_samples(tmp_path):
    table, model = with_holidays(3, 2, 0.03, 0.02)
    drawn = model.sample(100_000, rng=0).to_dataframe()
    assert "atoms of x0, x1 together" in repr(model)
    assert np.mean(drawn.x0 == 0) == pytest.approx(model.marginals["x0"].pdf(0.0), rel=0.05)
    inside = np.mean(drawn.x0.between(-0.5, 0.5) & drawn.x1.between(0, 1))
    assert float(model.probability({"x0": (-0.5, 0.5), "x1": (0, 1)})) == pytest.approx(inside, abs=0.004)
    given = model.conditional({"x0": 0.0}, columns=["x1"])
    both = np.mean(table.x1[table.x0 == 0] == 0)
    assert (float(given.pdf(0.0)), np.mean(drawn.x1[drawn.x0 == 0] == 0)) == pytest.approx((both, both), abs=0.03)
    assert float((given.sample(3000, rng=0).x1 == 0).mean()) == pytest.approx(both, abs=0.04)
    assert float(model.conditional({"x2": 1.0}, columns=["x0"]).mean()) == pytest.approx(0.5 * 0.93, abs=0.07)
    model.save(tmp_path / "model.nc")
    np.testing.assert_array_equal(cl.load(tmp_path / "model.nc").logpdf(table[:99]), model.logpdf(table[:99]))


def test_a_named_vine_warns_that_it_cannot_hold_shared_atoms():
    with pytest.warns(cl.CopulorpeWarning, match="occur together"):
        cl.fit(with_holidays(2, 2, 0.03, 0.02)[0], atoms={"x0": [0], "x1": [0]}, structure="vine")


def test_shared_atoms_beside_gaps():
    table = with_holidays(3, 2, 0.03, 0.02)[0]
    table.loc[::10, "x2"] = np.nan
    model = cl.fit(table, atoms={"x0": [0], "x1": [0]}, missing="model", structure="mixture")
    both = np.mean((table.x0 == 0) & (table.x1 == 0))
    assert float(model.probability({"x0": (0, 0), "x1": (0, 0)})) == pytest.approx(both, rel=0.1)


def test_atoms_that_dependence_brings_together_are_not_counted_apart():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 3000).clip(-1.5)
    model = cl.fit(x, atoms={"x0": [-1.5], "x1": [-1.5]}, support={"x0": (-1.5, None), "x1": (-1.5, None)})
    assert "shared_atoms" not in model.copula.settings
    assert float(model.pdf([-1.5, -1.5])) == pytest.approx((x == -1.5).all(axis=1).mean(), rel=0.15)


@pytest.mark.parametrize("others", [0, 2])
def test_a_rare_label_keeps_its_own_values(others):
    rng = np.random.default_rng(1)
    label = np.r_[["rare"] * 8, rng.choice(["a", "b", "c"], 1492)]
    table = {"label": label, "y": rng.normal(size=1500) - 7 * (label == "rare")}
    model = cl.fit(table | {f"z{k}": rng.normal(size=1500) for k in range(others)}, kinds="auto")
    assert float(model.conditional({"label": "rare"}, columns=["y"]).median()) == pytest.approx(-7, abs=1.5)


def test_hundreds_of_small_groups_do_as_well_as_their_best_linear_predictor():
    rng = np.random.default_rng(0)
    means, group = rng.normal(0, 2, 200), np.repeat(np.arange(200), 6)
    y = rng.normal(means[group])
    model = cl.fit({"group": group, "y": y}, kinds={"group": "category"})
    predictor = y.reshape(200, 6).mean(axis=1) * 4 / (4 + 1 / 6)
    assert np.std(model.conditional({"group": np.arange(200)}).mean() - means) < 1.15 * np.std(predictor - means)
