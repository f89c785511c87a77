import argparse
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import copulorpe as cl
from copulorpe import paper
from copulorpe.cli import paper as command
from copulorpe.numerics.arrays import midpoints
from copulorpe.paper import oracle, published, report, study
from copulorpe.paper.methods import cross_validated
from copulorpe.paper.truths import TRUTHS

SMALL = oracle.Search(cells=128, per_octave=5, trials=100, replicates=3000, max_degree=10)


@pytest.mark.parametrize("name", TRUTHS)
def test_samples_follow_the_truth(name):
    truth = TRUTHS[name]
    counts = np.histogram(truth.draw(20_000, np.random.default_rng(0)), 400, truth.window)[0]
    assert counts.sum() == 20_000
    assert np.abs(np.cumsum(counts / 20_000 - truth.shares(400))).max() < 0.013


def test_squared_error_between_two_normals():
    expected = (1 - math.exp(-1 / 4)) / math.sqrt(math.pi)
    assert TRUTHS["normal"].squared_error(stats.norm(1)) == pytest.approx(expected, rel=1e-4)


def test_linear_error_is_the_exact_mise_of_a_gaussian_kernel():
    """Marron and Wand's closed form for a normal truth."""
    truth, h, n = TRUTHS["normal"], 0.5, 50
    x = midpoints(np.linspace(*truth.window, 1025))
    matrix = stats.norm.pdf(x[:, None], x, h) * truth.length / 1024
    exact = (1 / (n * h) + (1 - 1 / n) / math.hypot(1, h) - 2**1.5 / math.sqrt(2 + h * h) + 1) / math.sqrt(4 * math.pi)
    error = oracle.linear_error(matrix[None], truth.shares(1024)[None], np.array([n])).item()
    assert error * 1024 / truth.length == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("kind", "mirror"), [("KDE", False), ("mirrored KDE", True)])
def test_the_oracles_kde_is_the_public_one(kind, mirror):
    x = TRUTHS["normal > 0"].draw(200, np.random.default_rng(0))
    heights, edges = np.histogram(x, 512, (0, 8), density=True)
    estimate = np.maximum(oracle.filters(kind, 2 / 8, [2], 512)[0] @ heights, 0)
    fit = paper.kde(x, support=(0, None), bandwidth=2, order=4, kernel="quadweight", mirror=mirror)
    np.testing.assert_allclose(estimate / estimate.mean() / 8, fit.pdf(midpoints(edges)), atol=3e-3)


@pytest.mark.parametrize("name", ["normal", "normal > 0", "normal > -1", "exponential"])
def test_lorpe_has_the_published_error_at_the_published_choice(name):
    truth, search = TRUTHS[name], replace(SMALL, cells=256, replicates=8000)
    for n, (expected, degree, bandwidth) in zip(published.SIZES, published.ORACLE["LOrPE"][name]):
        errors = oracle.score("LOrPE", truth, n, bandwidth / truth.length, degree, search, 0).errors
        assert math.log10(errors.mean()) == pytest.approx(expected, abs=0.05)


def test_search_meets_the_published_values():
    cases = [("normal", 100), ("normal > 0", 100), ("normal > -1", 1000), ("exponential", 100)]
    found = oracle.find_optima("LOrPE", [(TRUTHS[name], n) for name, n in cases], [0.7, 15], SMALL, 0)
    for (name, n), (narrow, best) in zip(cases, found):
        expected = published.ORACLE["LOrPE"][name][published.SIZES.index(n)][0]
        assert math.log10(best.errors.mean()) == pytest.approx(expected, abs=0.05)
        assert narrow.bandwidth <= 0.7 < best.bandwidth
        assert narrow.errors.mean() > 1.1 * best.errors.mean()


def test_a_kernel_as_narrow_as_the_cells_is_not_flattered():
    """At a unit step, the squared bias of an unmirrored kernel is h times a constant."""
    t = np.linspace(0, 1, 2001)
    kernel = stats.beta(5, 5, -1, 2)
    bias, roughness = np.trapezoid(kernel.sf(t) ** 2, t), 2 * np.trapezoid(kernel.pdf(t) ** 2, t)
    least = optimize.minimize_scalar(lambda h: bias * h + roughness / (1000 * h), bounds=(0.01, 1)).fun
    ((found,),) = oracle.find_optima("KDE", [(TRUTHS["exponential"], 1000)], [15], replace(SMALL, cells=256), 0)
    assert found.errors.mean() == pytest.approx(least, rel=0.1)


def test_cross_validation_on_cells_stands_for_whole_fits():
    truth, rng = TRUTHS["normal > 0"], np.random.default_rng(0)
    samples = [truth.draw(1000, rng) for _ in range(4)]
    fits = [cl.fit_marginal(x, support=truth.window, start=None, select="lscv") for x in samples]
    expected = [truth.squared_error(fit) for fit in fits]
    np.testing.assert_allclose(cross_validated(samples, truth, select="lscv"), expected, rtol=0.1)


def test_a_value_differs_only_beyond_both_the_tolerance_and_the_noise():
    rows = {"log10_mise": [-2.04, -2.1, -2.1, -2.1], "standard_error": [0.001, 0.001, 0.1, 0.001]}
    assert report.differs(pd.DataFrame(rows).assign(published=[-2, -2, -2, np.nan])).tolist() == [0, 1, 0, 0]


def run_command(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    command.run(parser.parse_args(words))


def test_command_prints_and_writes_every_table(monkeypatch, capsys, tmp_path):
    tiny = study.Effort(oracle.Search(64, 1, 5, 100, 2), (100,), study.QUICK.replicates, (0.5,))
    monkeypatch.setattr(study, "QUICK", tiny)
    run_command("--quick", "--replicates", "2", "-o", str(tmp_path / "study.csv"))
    text, results = capsys.readouterr().out, pd.read_csv(tmp_path / "study.csv")
    assert results.groupby("table").size().to_dict() == {"oracle": 63, "non-oracle": 40, "cv": 28, "alpha": 7}
    assert results["log10_mise"].between(-5, 0).all()
    for row in results.itertuples():
        assert f"{row.log10_mise:.{3 if row.table == 'oracle' else 2}f}" in text
    assert "-2.441 (19, 11.4)" in text and "[-2.14]" in text

    alone = paper.run_study("alpha", quick=True, replicates=2)
    np.testing.assert_allclose(alone["log10_mise"], results.query("table == 'alpha'")["log10_mise"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["oracel"], "unknown table"),
        (["--replicates", "1"], "2 or more"),
        (["--seed", "-1"], "the seed"),
        (["-o", "no/such/folder.csv"], "does not exist"),
    ],
)
def test_command_refuses_before_it_works(words, message):
    with pytest.raises(cl.InputError, match=message):
        run_command(*words)


def test_command_loads_nothing_heavy_for_help():
    subprocess.run(
        [sys.executable, "-c", "import sys, copulorpe.cli.paper; assert 'numpy' not in sys.modules"], check=True
    )
