"""Dependence that a table on a lattice cannot hold, each against the truth that made the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import copulorpe as cl


def normals(n, d, rho, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(d), (1 - rho) * np.eye(d) + rho, n)


def drawn(model, n=20_000):
    return model.sample(n, rng=0).to_dataframe()


def test_tight_clusters_in_three_columns():
    rng = np.random.default_rng(1)
    centres = rng.uniform(0, 50, (30, 3))
    rows = drawn(cl.fit(centres[rng.integers(30, size=4000)] + 0.2 * rng.normal(size=(4000, 3))), 5000).to_numpy()
    distances = np.linalg.norm(rows[:, None] - centres, axis=2).min(axis=1)
    assert np.median(distances) == pytest.approx(0.2 * stats.chi(3).median(), rel=0.15)
    assert np.mean(distances > 1.2) < 0.02


@pytest.mark.parametrize("duration", [10.0, 0.1])
def test_a_thin_ridge_has_its_width(duration):
    rng = np.random.default_rng(0)
    start = rng.gamma(3, 300, 4000)
    given = cl.fit({"start": start, "end": start + rng.normal(0, duration, 4000)}).conditional({"start": [200.0, 1500]})
    np.testing.assert_allclose(given.mean(), [200, 1500], atol=0.3 * duration)
    np.testing.assert_allclose(given.std(), duration, rtol=0.3)


@pytest.mark.parametrize(("spread", "noise"), [(1.0, 0.17), (1.5, 1.0), (2.0, 0.6)])
def test_the_conditional_moments_of_a_skewed_column(spread, noise):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, spread, 5000)
    model = cl.fit({"x": x, "y": x * rng.lognormal(0, noise, 5000)}, support={"x": (0, None), "y": (0, None)})
    given, truth = model.conditional({"x": np.exp(-spread)}), stats.lognorm(noise, scale=np.exp(-spread))
    assert float(given.mean()) == pytest.approx(truth.mean(), rel=0.1)
    assert float(given.std()) == pytest.approx(truth.std(), rel=0.3)


@pytest.mark.parametrize("d", [2, 6])
def test_a_rare_shock_to_every_column(d):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(15_000, d)) + (rng.random((15_000, 1)) < 0.01) * rng.gamma(4, 1.5, (15_000, 1))
    chance = cl.fit(x).probability({f"x{k}": (3, None) for k in range(d)})
    assert float(chance) == pytest.approx((x > 3).all(axis=1).mean(), rel=0.25)


def test_negative_weights_take_a_cluster_away():
    rng = np.random.default_rng(0)
    sides = np.array([[-2, -2, 2], [2, 2, 2], [2, -2, -2]])[np.repeat([0, 1, 2, 2], 1500)]
    weights = np.repeat([1, 1, 1, -0.5], 1500)
    rows = drawn(cl.fit(sides + 0.5 * rng.normal(size=(6000, 3)), weights=weights, structure="mixture"))
    assert np.mean((rows.x0 > 0) & (rows.x1 < 0) & (rows.x2 < 0)) == pytest.approx(0.2, abs=0.015)


def test_a_category_has_its_effect_whatever_its_label():
    rng = np.random.default_rng(0)
    level, effects = rng.integers(40, size=4000), rng.normal(0, 3, 40)
    y, means = effects[level] + rng.normal(size=4000), []
    for labels in (np.array([f"a{k}" for k in range(40)]), rng.permutation([f"b{k}" for k in range(40)])):
        means.append(cl.fit({"level": labels[level], "y": y}, kinds="auto").conditional({"level": labels}).mean())
        assert np.sqrt(np.mean((means[-1] - effects) ** 2)) < 0.25
    # A level's own mean has a standard error of 0.1, and the two fits differ only in their random starts.
    assert np.sqrt(np.mean((means[0] - means[1]) ** 2)) < 0.13


def test_one_hot_columns_stay_one_hot():
    rng = np.random.default_rng(0)
    level = rng.choice(5, 3000, p=[0.4, 0.3, 0.15, 0.1, 0.05])
    table = pd.get_dummies(level, dtype=int).assign(y=level + rng.normal(size=3000)).rename(columns=str)
    rows = drawn(cl.fit(table, kinds="auto"))
    assert np.mean(rows.drop(columns="y").sum(axis=1) == 1) > 0.995


def test_many_coarse_columns_keep_their_correlation():
    x = np.digitize(normals(3000, 6, 0.7), [-0.3, 0.5, 1.2, 1.8])
    found, seen = (np.corrcoef(rows.T)[np.triu_indices(6, 1)].mean() for rows in (drawn(cl.fit(x)).to_numpy(), x))
    assert found == pytest.approx(seen, abs=0.025)


def test_values_missing_at_random_given_another_column():
    rng, (x, y, z) = np.random.default_rng(1), normals(6000, 3, 0.8).T
    lost = rng.random((2, 6000)) < expit(2 * x)
    table = pd.DataFrame(
        {"x": x, "y": np.where(lost[0], np.nan, y), "high": pd.Series(z > 0).map({True: "a", False: "b"})}
    )
    table.loc[lost[1], "high"] = None
    model = cl.fit(table, kinds="auto", missing="model")
    # The values that are seen have a mean of -0.5, and 30% of them are high.
    assert (model.marginals["y"].mean(), model.marginals["y"].std()) == pytest.approx((0, 1), abs=0.07)
    assert model.marginals["high"].pdf("a") == pytest.approx(0.5, abs=0.035)
    assert np.corrcoef(drawn(model)[["x", "y"]].T)[0, 1] == pytest.approx(0.8, abs=0.04)
    assert float(model.conditional({"x": 1.0}, columns=["y"]).mean()) == pytest.approx(0.8, abs=0.1)


def test_censoring_does_not_weaken_dependence():
    rng, (x, y) = np.random.default_rng(1), normals(4000, 2, 0.8).T
    limit = rng.normal(0.3, 1.2, 4000)
    rows = drawn(cl.fit({"x": x, "y": np.minimum(y, limit)}, censored={"y": {"right": y > limit}}))
    assert stats.kendalltau(rows.x, rows.y).statistic == pytest.approx(2 / np.pi * np.arcsin(0.8), abs=0.025)


def test_a_joint_density_has_no_seam():
    rng = np.random.default_rng(0)
    angle = np.degrees(rng.vonmises(0.5, 1, 5000)) % 360
    model = cl.fit({"wd": angle, "y": 2 * np.sin(np.radians(angle)) + rng.normal(size=5000)}, periodic={"wd": (0, 360)})
    before, after = (model.pdf({"wd": wd, "y": np.linspace(-2, 2, 5)}) for wd in (359.99, 0.01))
    np.testing.assert_allclose(before, after, rtol=0.01)
    at = np.array([5.0, 90, 200, 355])
    np.testing.assert_allclose(model.conditional({"wd": at}).mean(), 2 * np.sin(np.radians(at)), atol=0.25)


def test_copies_of_rows_do_not_roughen_a_mixture():
    x, new = normals(400, 3, 0.6), normals(3000, 3, 0.6, seed=1)
    with pytest.warns(cl.CopulorpeWarning, match="copies"):
        twice = cl.fit(np.repeat(x, 2, axis=0), structure="mixture")
    levels = stats.norm.cdf(new)
    once = cl.fit(x, structure="mixture")
    assert twice.copula.logpdf(levels).mean() == pytest.approx(once.copula.logpdf(levels).mean(), abs=0.05)
