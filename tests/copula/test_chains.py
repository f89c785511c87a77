"""A chain of regressions, against enumeration and against quadrature of its own density."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

import copulorpe as cl
from copulorpe.copula.autoregressive.candidate import _fit
from copulorpe.copula.rows import cube_rows
from copulorpe.execution.rows import Block
from copulorpe.variables.axes import Line
from copulorpe.variables.known import Intervals, Points


def flags(rows, seed):
    """Each of 14 flags leans on the two before it. With them comes each row's true log-probability."""
    rng = np.random.default_rng(seed)
    x = np.zeros((rows, 16))
    truth = np.zeros(rows)
    for j in range(2, 16):
        chance = expit(2.5 * x[:, j - 1] - 2 * x[:, j - 2] - 0.3)
        x[:, j] = rng.random(rows) < chance
        truth += np.log(np.where(x[:, j], chance, 1 - chance))
    return pd.DataFrame(x[:, 2:].astype(bool)).add_prefix("f"), truth


@pytest.fixture(scope="module")
def of_flags():
    return cl.fit(flags(1000, 0)[0], kinds="auto")


def test_flags_get_sparse_regressions_that_survive_a_file(of_flags, tmp_path):
    rows, truth = flags(2000, 1)
    assert of_flags.copula.shares["chain"] > 0.5
    assert np.mean(truth - of_flags.logpdf(rows)) < 0.12
    of_flags.save(tmp_path / "chain.nc")
    np.testing.assert_array_equal(cl.load(tmp_path / "chain.nc").logpdf(rows), of_flags.logpdf(rows))


def test_samples_subsets_and_conditionals_agree_with_enumeration(of_flags):
    every = pd.DataFrame(itertools.product([False, True], repeat=14)).add_prefix("f")
    chances = of_flags.pdf(every)
    assert chances.sum() == pytest.approx(1, abs=0.01)
    both = chances[every.f3 & every.f5].sum()
    drawn = of_flags.sample(10_000, rng=0)
    assert float((drawn.f3 & drawn.f5).mean()) == pytest.approx(both, abs=0.015)
    assert of_flags.subset(["f3", "f5"]).pdf({"f3": True, "f5": True}) == pytest.approx(both, rel=0.04)
    given = of_flags.conditional({"f3": True, "f5": True}, columns=["f4"])
    assert given.pdf(True) == pytest.approx(chances[every.f3 & every.f4 & every.f5].sum() / both, abs=0.025)


@pytest.fixture(scope="module")
def smooth():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 2000))
    x = [a, b, a + 0.5 * b**2 + 0.3 * noise]
    u = Block([Points((np.argsort(np.argsort(column)) + 0.5) / len(a)) for column in x])
    return _fit(cube_rows(("a", "b", "c"), [Line()] * 3, Block(x), u, u), 0, by_rank=True, is_glance=True)


@pytest.mark.parametrize("point", range(3))
def test_paths_agree_with_quadrature_wherever_the_known_column_comes(smooth, point):
    edges = ndtr(np.linspace(-5, 5, 201))
    nodes = (edges[1:] + edges[:-1]) / 2
    interval, free = (k for k in range(3) if k != point)
    u = {point: np.array(0.7), interval: nodes[100:, None], free: nodes}
    expected = np.diff(edges)[100:] @ np.exp(smooth.log_density([u[k] for k in range(3)])) @ np.diff(edges) / 0.5
    region = {point: Points(np.array([0.7])), interval: Intervals(np.array([0.5]), np.ones(1))}
    log_mean, error = smooth.log_mean([region.get(k) for k in range(3)], 0.001)
    assert error < 0.02
    assert np.exp(log_mean) == pytest.approx(expected, rel=0.01 + 4 * error[0])
