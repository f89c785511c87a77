"""Pointwise formulas give the same bits in NumPy and compiled, and compiled code is never stale."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from copulorpe.copula.tensor.tables import ConditionalTable
from copulorpe.distributions.curve import Curve
from copulorpe.mixtures.forms import student_kernel
from copulorpe.numerics import interpolation, pointwise
from copulorpe.numerics.arrays import find_cells, read_only
from copulorpe.numerics.compiling import fingerprint

AWKWARD = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 2.0, 1e-320, 1e308, -1e308]


@pytest.mark.parametrize("count", [10, 5000, 70_000])
@pytest.mark.parametrize("power", [1, 30])
def test_cells_are_those_of_searchsorted(count, power):
    rng = np.random.default_rng(count)
    edges = np.sort(np.r_[0, 0.5, 0.5, rng.random(300) ** power, 1])
    x = rng.permutation(np.r_[rng.random(count) ** power, edges, np.nextafter(edges, -1), AWKWARD])
    expected = np.searchsorted(edges, x, "right").clip(1, len(edges) - 1) - 1
    np.testing.assert_array_equal(find_cells(edges, x), expected)
    np.testing.assert_array_equal(find_cells(edges, np.full(count, 0.5)), np.sum(edges <= 0.5) - 1)


def test_every_formula_gives_the_same_bits_both_ways(monkeypatch):
    rng = np.random.default_rng(0)
    nodes = np.r_[0, np.sort(rng.random(20)), 1]
    table = rng.random((22, 22)) * (rng.random((22, 22)) < 0.7) * (np.arange(22) > 2)[:, None]
    u, v = (read_only(rng.permutation(np.r_[rng.random(20_000), nodes, AWKWARD])) for _ in range(2))
    curve, slices = Curve.through(nodes, table[5]), ConditionalTable.of([nodes, nodes], table)

    def results(switch):
        monkeypatch.setattr(pointwise, "SWITCH", switch)
        found = [*curve.density_and_level(u), curve.quantile(u), *slices.cdf([u], v)]
        found += [slices.ppf([u], v.clip(0, 1)), interpolation.interpolate(nodes, table, [u, v])]
        found += [student_kernel(u, 0.1, exponent) for exponent in (17, 22)]
        return [*found, interpolation.interpolate(nodes, table[5], [u])]

    np.testing.assert_array_equal(results(pointwise.Switch(np.inf, np.inf)), results(pointwise.Switch(is_on=True)))


def test_a_change_to_a_callee_or_a_constant_changes_the_name_on_disk():
    def name(constant, operator):
        scope = {}
        exec(f"C = {constant}\ndef callee(x): return x {operator} C\ndef formula(i, x): return callee(x[i])", scope)
        return repr(fingerprint(scope["formula"], {}))

    assert name(2, "*") == name(2, "*")
    assert len({name(2, "*"), name(3, "*"), name(2, "+")}) == 3


def test_a_formula_runs_with_nowhere_to_cache(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    twice = pointwise.pointwise(float)(lambda i, x: 2 * x[i])
    np.testing.assert_array_equal(twice.compiled(3, np.arange(6.0)[::2])[0], [0, 4, 8])


def test_a_formula_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(interpolation._across)) is interpolation._across


def test_small_fits_do_not_import_numba():
    code = """if True:
        import sys, numpy, copulorpe.numerics.pointwise
        copulorpe.numerics.pointwise.SWITCH.patience = 1000
        copulorpe.fit(numpy.random.default_rng(0).normal(size=(1000, 2)).cumsum(axis=1)).sample(10)
        sys.exit("numba" in sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
