"""Mixtures against SciPy and against the parameters that made the data."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from copulorpe.mixtures.boxes import UNBOUNDED, Boxes
from copulorpe.mixtures.cells import TableCells
from copulorpe.mixtures.em import improve
from copulorpe.mixtures.expectation import Expectation
from copulorpe.mixtures.model import Mixture
from copulorpe.mixtures.sample import Sample
from copulorpe.mixtures.shortlist import Shortlist
from copulorpe.mixtures.start import k_means_start
from copulorpe.mixtures.truncated import truncated_student
from copulorpe.numerics.random import sobol_points
from copulorpe.variables.axes import Categories, Circle

FREE = (-UNBOUNDED, UNBOUNDED)
EDGES = np.array([0, 0.5, 0.8, 1])


def random_mixture(df, count=37, dimension=4, axes=()):
    rng = np.random.default_rng(df)
    roots = rng.normal(size=(count, dimension, dimension))
    heights = [rng.dirichlet(np.ones(3), count).T / np.diff(EDGES)[:, None] for _ in axes]
    return Mixture(
        rng.dirichlet(np.ones(count)),
        rng.normal(size=(count, dimension)),
        roots @ roots.mT / 4 + 0.05 * np.eye(dimension),
        df,
        axes,
        np.vstack([np.zeros((0, count)), *heights]),
    )


def components(mixture, columns):
    places = np.ix_(columns, columns)
    return [stats.multivariate_t(m[columns], c[places], mixture.df) for m, c in zip(mixture.means, mixture.covariances)]


def box(*sides):
    low, high = np.array([side if isinstance(side, tuple) else (side, side) for side in sides], float).T
    return Boxes(low[None], high[None])


def posterior(mixture, boxes, last=None):
    return next(mixture.given(boxes, last))[1]


@pytest.mark.parametrize("df", [12, 13, 120])
def test_densities_with_any_pattern_of_gaps(df):
    mixture, rng = random_mixture(df), np.random.default_rng(0)
    x, gaps = 2 * rng.normal(size=(30, 4)), rng.random((30, 4)) < [0, 0.4, 0.4, 0.4]
    x[:2] *= 1000
    found = mixture.log_density(Boxes(np.where(gaps, -UNBOUNDED, x), np.where(gaps, UNBOUNDED, x)))
    for row, gap, ours in zip(x, gaps, found):
        each = [part.logpdf(row[~gap]) for part in components(mixture, np.flatnonzero(~gap))]
        assert ours == pytest.approx(logsumexp(each, b=mixture.weights), abs=1e-9)


def test_a_category_multiplies_each_component_by_its_height():
    mixture = random_mixture(12, dimension=2, axes=(Categories(EDGES),))
    each = mixture.weights * [part.pdf([0.3, -1]) for part in components(mixture, [0, 1])]
    assert mixture.log_density(box(0.3, -1, (0.5, 0.8)))[0] == pytest.approx(np.log(each @ mixture.heights[1]))
    both = (0.3 * mixture.heights[1] + 0.2 * mixture.heights[2]) / 0.5
    assert mixture.log_density(box(0.3, -1, (0.5, 1)))[0] == pytest.approx(np.log(each @ both))


def test_paths_weigh_a_box_and_fill_it_as_the_mixture_does():
    mixture, rng = random_mixture(12, count=3), np.random.default_rng(0)
    counts = rng.multinomial(400_000, mixture.weights)
    x = np.vstack([part.rvs(n, rng) for part, n in zip(components(mixture, [0, 1, 2, 3]), counts)])
    inside = x[(x[:, 0] > 0.5) & (np.abs(x[:, 2]) < 0.7)]
    given = posterior(mixture, box((0.5, UNBOUNDED), FREE, (-0.7, 0.7), FREE))
    (points,), (weights,) = given.draw(sobol_points(6, 1 << 14, 1)[None])
    assert weights.mean() == pytest.approx(len(inside) / len(x), rel=0.015)
    np.testing.assert_allclose(np.average(points, 0, weights), inside.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.cov(points.T, aweights=weights), np.cov(inside.T), atol=0.05)


@pytest.mark.parametrize("third", [0.4, (0.3, 0.5)])
def test_one_coordinate_given_others(third):
    mixture, z = random_mixture(12, count=5), np.linspace(-2, 2, 9)
    given = posterior(mixture, box(1.0, FREE, third, FREE), last=1)
    found = np.exp(given.log_density) * given.along(1, sobol_points(6, 4096, 1)[None]).density(z[None])[0]
    across = np.min(third) + np.ptp(third) * (np.arange(20) + 0.5) / 20
    points = np.stack(np.broadcast_arrays(1.0, z[:, None], across), axis=-1)
    exact = mixture.weights @ [part.pdf(points).mean(axis=1) for part in components(mixture, [0, 1, 2])]
    np.testing.assert_allclose(found, exact * (np.ptp(third) or 1), rtol=0.01 if np.ptp(third) else 1e-5)


@pytest.mark.parametrize("hidden", ["nothing", "gaps", "censoring"])
def test_em_recovers_two_clusters(hidden):
    rng = np.random.default_rng(0)
    means, covariance, which = np.array([[-4.0, 0], [4, 1]]), np.array([[1, 0.8], [0.8, 1]]), rng.random(8000) < 0.3
    x = means[which.astype(int)] + stats.multivariate_t(shape=covariance, df=12).rvs(8000, rng)
    low, high, start = x.copy(), x.copy(), x.copy()
    if hidden == "gaps":
        lost = x[:, 0] - means[which.astype(int), 0] > 0.5
        low[lost, 1], high[lost, 1], start[lost, 1] = -UNBOUNDED, UNBOUNDED, 0
    if hidden == "censoring":
        lost = x[:, 1] > 1
        low[lost, 1], high[lost, 1], start[lost, 1] = 1, UNBOUNDED, 1.1
    sample = Sample(Boxes(low, high), start, np.ones(len(x)))
    fit = improve(k_means_start(sample, 2, 12, rng), sample, 1.0, 60, rng)
    order = np.argsort(fit.means[:, 0])
    np.testing.assert_allclose(fit.weights[order], [0.7, 0.3], atol=0.015)
    np.testing.assert_allclose(fit.means[order], means, atol=0.08)
    np.testing.assert_allclose(fit.covariances, [covariance] * 2, atol=0.1)


def test_em_weighs_rows_and_tabulates_categories_and_circles():
    rng = np.random.default_rng(0)
    cell, angle = rng.integers(3, size=6000), rng.beta(4, 4, 6000)
    x = np.column_stack([rng.normal(size=6000), (EDGES[cell] + EDGES[cell + 1]) / 2, angle])
    weights = np.array([0.5, 1, 1.5])[cell] * np.exp(x[:, 0] / 2 - 1 / 8)
    sample = Sample(Boxes(x, x), x, weights, (Categories(EDGES), Circle()))
    fit = improve(k_means_start(sample, 1, 120, rng), sample, 1.0, 10, rng)
    assert fit.means[0, 0] == pytest.approx(0.5, abs=0.05)
    np.testing.assert_allclose(fit.heights[:3, 0] * np.diff(EDGES), [1 / 6, 1 / 3, 1 / 2], atol=0.02)
    u = np.linspace(0.1, 0.9, 9)
    assert np.abs(fit.cells.heights_at(fit.heights[:, 0], 1, u) - stats.beta(4, 4).pdf(u)).mean() < 0.1


def test_a_step_of_em_is_the_textbooks_with_a_prior_of_so_many_rows():
    rng, old = np.random.default_rng(0), random_mixture(12, count=1, dimension=3)
    x, weights = rng.normal(size=(1000, 3)), rng.uniform(0.5, 2, 1000)
    new = improve(old, Sample(Boxes(x, x), x, weights), 300.0, 1, rng)
    distances = np.vecdot(x - old.means, np.linalg.solve(old.covariances[0], (x - old.means).T).T)
    pulls = weights * (12 + 3) / (12 + distances)
    scatter = pulls.sum() * np.cov(x.T, aweights=pulls, bias=True)
    np.testing.assert_allclose(new.means[0], np.average(x, 0, pulls), atol=1e-5)
    np.testing.assert_allclose(new.covariances, (scatter + 300 * old.covariances) / (weights.sum() + 300), atol=1e-5)


@pytest.mark.parametrize(("rows", "thinness", "tolerance"), [(500, 1, 1e-9), (10_000, 1, 1e-4), (10_000, 1e-3, 1e-7)])
def test_overlapping_components_get_the_textbooks_sums(rows, thinness, tolerance):
    """A large sample is summed in single precision, unless the components are thin."""
    rng = np.random.default_rng(0)
    broad = random_mixture(12, count=6, dimension=3, axes=(Categories(EDGES),))
    stretch = np.array([1, 1, thinness])
    mixture = replace(broad, means=broad.means * stretch, covariances=broad.covariances * np.outer(stretch, stretch))
    x = mixture.sample(rows, rng).T
    weights = rng.uniform(0.5, 2, rows)
    expectation = Expectation(Sample(Boxes(x, x), x, weights, mixture.axes), 6)
    # The first step finds that the components overlap.
    expectation.sums(mixture, rng)
    sums = expectation.sums(mixture, rng)

    z = x[:, :3]
    labels = np.digitize(x[:, 3], EDGES) - 1
    densities = np.column_stack([part.pdf(z) for part in components(mixture, [0, 1, 2])])
    densities *= mixture.weights * mixture.heights[labels]
    shares = densities * (weights / densities.sum(axis=1))[:, None]
    offsets = z[:, None] - mixture.means
    distances = np.einsum("rki,kij,rkj->rk", offsets, np.linalg.inv(mixture.covariances), offsets)
    padded = np.column_stack([z, np.ones(rows)])
    moments = np.einsum("rk,ri,rj->kij", shares * (12 + 3) / (12 + distances), padded, padded)
    np.testing.assert_allclose(sums.rows, shares.sum(axis=0), rtol=tolerance)
    np.testing.assert_allclose(sums.moments, moments, rtol=tolerance, atol=10 * tolerance)
    np.testing.assert_allclose(sums.counts, np.eye(3)[labels].T @ shares, rtol=tolerance)


def test_shortlists_of_many_components_lead_where_whole_steps_do():
    rng = np.random.default_rng(0)
    broad = random_mixture(12, count=100, dimension=3)
    truth = replace(broad, weights=np.full(100, 0.01), covariances=broad.covariances / 100)
    x = truth.sample(4000, rng).T
    sample = Sample(Boxes(x, x), x, rng.uniform(0.5, 2, len(x)))
    start = replace(truth, means=truth.means + rng.normal(0, 0.03, (100, 3)))
    shortlisted = improve(start, sample, 1.0, 10, rng)
    # A single step searches all the components.
    whole = start
    for _ in range(10):
        whole = improve(whole, sample, 1.0, 1, rng)
    scores = [mixture.log_density(sample.boxes).mean() for mixture in (start, shortlisted, whole)]
    assert scores[1] > scores[0] + 0.2
    assert scores[1] == pytest.approx(scores[2], abs=0.002)
    assert np.median(np.abs(shortlisted.means - truth.means)) < 0.01


def test_a_shortlist_of_all_pairs_gives_the_textbooks_sums():
    rng = np.random.default_rng(0)
    mixture = random_mixture(12, count=5, dimension=3)
    z = mixture.sample(200, rng).T
    x = np.column_stack([z, np.ones(200)])
    weights = rng.uniform(0.5, 2, 200)
    totals, moments = Shortlist.of(x, *np.divmod(np.arange(1000), 5), 5).sums(mixture.forms, weights)
    densities = mixture.weights * np.column_stack([part.pdf(z) for part in components(mixture, [0, 1, 2])])
    shares = densities * (weights / densities.sum(axis=1))[:, None]
    offsets = z[:, None] - mixture.means
    distances = np.einsum("rki,kij,rkj->rk", offsets, np.linalg.inv(mixture.covariances), offsets)
    np.testing.assert_allclose(totals, shares.sum(axis=0))
    np.testing.assert_allclose(moments, np.einsum("rk,ri,rj->kij", shares * (12 + 3) / (12 + distances), x, x))


def test_heights_run_straight_round_a_circle_and_are_flat_across_a_category():
    rng, cells = np.random.default_rng(0), TableCells.of([Categories(EDGES), Circle()])
    heights, u = rng.random(len(cells.starts)), rng.random(200)
    np.testing.assert_allclose(cells.heights_at(heights, 0, u), heights[np.digitize(u, EDGES) - 1])
    np.testing.assert_allclose(cells.heights_at(heights, 1, u), np.interp(u, cells.starts[3:], heights[3:], period=1))


def test_wide_rows_with_any_pattern_of_gaps():
    mixture, rng = random_mixture(12, count=2, dimension=9), np.random.default_rng(0)
    x, gaps = rng.normal(size=(40, 9)), rng.random((40, 9)) < 0.5
    gaps[:, 0], gaps[:5] = False, False
    boxes = Boxes(np.where(gaps, -UNBOUNDED, x), np.where(gaps, UNBOUNDED, x))
    each = [[part.logpdf(row[~gap]) for part in components(mixture, np.flatnonzero(~gap))] for row, gap in zip(x, gaps)]
    expected = logsumexp(each, axis=1, b=mixture.weights)
    np.testing.assert_allclose(mixture.log_density(boxes), expected, atol=1e-9)
    np.testing.assert_allclose([mixture.log_density(boxes[k : k + 1])[0] for k in range(40)], expected, atol=1e-9)


def test_rows_of_different_patterns_are_drawn_together_as_each_would_be_alone():
    mixture = random_mixture(12, count=5, axes=(Categories(EDGES),))
    sides = [0.3, FREE, (0.1, 0.9), -0.5]
    rows = [
        box(*np.roll(np.array(sides, object), k), label) for k in range(4) for label in ((0, 1), (0.5, 1), (0, 0.5))
    ]
    boxes = Boxes(np.vstack([row.low for row in rows]), np.vstack([row.high for row in rows]))
    uniforms = sobol_points(7, 64, 1)[None]
    ((numbers, together),) = mixture.given(boxes)
    for number, points, weights in zip(numbers, *together.draw(uniforms)):
        (own_points,), (own_weights,) = posterior(mixture, rows[number]).draw(uniforms)
        np.testing.assert_allclose(points, own_points, atol=1e-9)
        np.testing.assert_allclose(weights, own_weights, atol=1e-9)
        assert np.all((rows[number].low <= points) & (points <= rows[number].high))


def test_samples_and_paths_follow_the_density_on_a_circle_and_over_labels():
    rng, old = np.random.default_rng(0), random_mixture(12, count=3, dimension=2, axes=(Categories(EDGES),))
    circle = 24 * rng.dirichlet(np.ones(24), 3).T
    mixture = replace(old, axes=(*old.axes, Circle()), heights=np.vstack([old.heights, circle]))
    x = mixture.sample(200_000, rng)
    np.testing.assert_allclose(x[:2].mean(axis=1), mixture.weights @ mixture.means, atol=0.01)
    region = box(FREE, FREE, (0.5, 1), (0.11, 0.63))
    inside = x[:, (x[2] > 0.5) & (x[3] > 0.11) & (x[3] < 0.63)]
    assert np.exp(mixture.log_density(region)[0]) * 0.5 * 0.52 == pytest.approx(inside.shape[1] / 200_000, rel=0.02)
    (points,), _ = posterior(mixture, region).draw(sobol_points(6, 1 << 13, 1)[None])
    assert all(stats.ks_2samp(ours, theirs).statistic < 0.015 for ours, theirs in zip(points.T, inside))


@pytest.mark.parametrize("df", [12, 15, 125, 330])
def test_the_truncated_student_is_scipys(df):
    law, low, high = stats.t(df), np.array([-0.3, 0.2, 8, 30, -UNBOUNDED]), np.array([1, 0.21, 9, UNBOUNDED, UNBOUNDED])
    quantiles, probabilities = truncated_student(df, low, high, np.full(5, 0.4))
    np.testing.assert_allclose(probabilities, law.sf(low) - law.sf(high), rtol=2e-5)
    np.testing.assert_allclose(np.abs(law.sf(quantiles) - law.sf(high)) / probabilities, 0.6, 1e-4)


def test_one_far_interval_gives_equal_and_exact_weights():
    mixture = random_mixture(12, count=5)
    (points,), (weights,) = posterior(mixture, box(FREE, (40.0, UNBOUNDED), FREE, FREE)).draw(
        sobol_points(6, 64, 1)[None]
    )
    exact = mixture.weights @ stats.t(12, mixture.means[:, 1], np.sqrt(mixture.covariances[:, 1, 1])).sf(40)
    np.testing.assert_allclose(weights, exact, rtol=1e-4)
    assert points[:, 1].min() >= 40
