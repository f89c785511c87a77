"""What holds for every fit, over random data and options."""

import pickle

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import copulorpe as cl

pytestmark = pytest.mark.filterwarnings("ignore::copulorpe.CopulorpeWarning")

SHAPES = {
    "normal": lambda z: z,
    "skewed": np.exp,
    "heavy": lambda z: np.sinh(1.5 * z),
    "bounded": stats.norm.cdf,
    "two bumps": lambda z: z + 3 * np.tanh(4 * z - 1),
    "rounded": lambda z: np.round(3 * z),
    "zeros": lambda z: np.maximum(z, 0),
}


def seeded(examples):
    return settings(
        max_examples=examples,
        phases=[Phase.generate],
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def tables(draw, dimensions):
    dimension, rng = draw(st.sampled_from(dimensions)), np.random.default_rng(draw(st.integers(0, 2**16)))
    z = rng.normal(size=(draw(st.sampled_from([40, 300, 1500])), dimension))
    z[:, 1:] = 0.7 * z[:, 1:] + draw(st.sampled_from([0, 0.6])) * z[:, :-1] + 0.3 * (z[:, :1] ** 2 - 1)
    return np.column_stack([SHAPES[draw(st.sampled_from(list(SHAPES)))](column) for column in z.T])


def fit_joint(x, structure, start):
    return cl.fit(x, structure="auto" if structure == "tensor" and x.shape[1] > 3 else structure, start=start)


def assert_follows(cdf, x):
    levels = np.quantile(x, np.linspace(0.02, 0.98, 25), method="lower")
    assert np.abs(cdf(levels) - np.mean(x[:, None] <= levels, axis=0)).max() < 2.2 / np.sqrt(len(x))


def copies(model, folder):
    model.save(folder / "model.nc")
    return cl.load(folder / "model.nc"), pickle.loads(pickle.dumps(model))


@seeded(40)
@given(tables([1]), st.sampled_from(["auto", None, "su"]))
def test_marginal_is_a_distribution(tmp_path, x, start):
    model = cl.fit_marginal(x, start=start)
    q = np.linspace(0, 1, 2001)[1:-1]
    at = model.ppf(q)
    assert (np.diff(at) >= 0).all()
    assert (model.cdf(at) >= q - 1e-9).all()
    assert (model.cdf(np.nextafter(at, -np.inf)) <= q + 1e-9).all()
    np.testing.assert_allclose(model.cdf(at) + model.sf(at), 1)
    fine = np.setdiff1d(np.interp(np.arange(40 * len(at)) / 40, np.arange(len(at)), at), list(model.atoms))
    assert model.pdf(fine).min() >= 0
    assert np.trapezoid(model.pdf(fine), fine) + sum(model.atoms.values()) == pytest.approx(1, abs=0.004)
    assert_follows(model.cdf, model.sample(3000, rng=0))
    for copy in copies(model, tmp_path):
        np.testing.assert_array_equal(copy.logpdf(at), model.logpdf(at))
        assert repr(copy) == repr(model)


@seeded(12)
@given(tables([2, 3, 5]), st.sampled_from(["auto", "vine", "tensor"]), st.sampled_from(["auto", "auto", None]))
def test_joint_density_is_a_distribution(tmp_path, x, structure, start):
    model = fit_joint(x, structure, start)
    rows, copula = model.sample(4000, rng=0), model.copula
    for name, marginal in model.marginals.items():
        assert_follows(marginal.cdf, rows[name].values)
    drawn = rows.to_dataarray().values.T
    corners = np.quantile(drawn, [0.3, 0.6, 0.9], axis=0, method="lower")
    assert (np.diff(model.cdf(corners)) >= 0).all()
    np.testing.assert_allclose(model.cdf(corners), (drawn[:, None] <= corners).all(axis=2).mean(axis=0), atol=0.03)

    # Weighting a half-and-half mix of uniform points and the copula's own bounds the variance.
    u = np.concatenate([copula.sample(4000, rng=0), np.random.default_rng(0).random((4000, model.dimension))])
    density = copula.pdf(u)
    assert density.min() >= 0
    weights = 2 * density / (1 + density)
    np.testing.assert_allclose([weights.mean(), *(weights @ (u < 0.5) / 4000)], 1, atol=0.05)
    levels = np.random.default_rng(0).random((50, model.dimension))
    np.testing.assert_allclose(copula.rosenblatt(copula.inverse_rosenblatt(levels)), levels, atol=1e-6)
    for copy in copies(model, tmp_path):
        np.testing.assert_array_equal(copy.logpdf(drawn[:20]), model.logpdf(drawn[:20]))
        assert copy.sample(5, rng=1).identical(model.sample(5, rng=1))
        assert repr(copy) == repr(model)


@seeded(20)
@given(tables([2, 3, 5]), st.data())
def test_units_mirroring_and_order_only_transform_the_fit(x, data):
    dimension = x.shape[1]
    scales = np.array([data.draw(st.sampled_from([1e-9, -1.0, 7.3, -1e9])) for _ in range(dimension)])
    order = data.draw(st.permutations(range(dimension)))
    model, moved = cl.fit(x), cl.fit((x * scales)[::-1, order])
    on_atom = np.column_stack([np.isin(column, list(m.atoms)) for column, m in zip(x.T, model.marginals.values())])
    jacobian = ~on_atom[:40] @ np.log(np.abs(scales))
    assert np.abs(moved.logpdf((x * scales)[:40, order]) + jacobian - model.logpdf(x[:40])).mean() < 0.01
