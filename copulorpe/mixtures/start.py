"""The mixture from which EM starts: rough clusters by k-means."""

import math

import numpy as np
from scipy import sparse

from copulorpe.mixtures.hidden import CACHED_VALUES
from copulorpe.mixtures.model import Mixture
from copulorpe.mixtures.sample import Sample
from copulorpe.mixtures.settings import SETTINGS
from copulorpe.mixtures.tables import count_in_cells, fit_heights
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Circle


def k_means_start(sample: Sample, count: int, df: int, rng: np.random.Generator) -> Mixture:
    """About `count` components at the centres of rough clusters, all with the clusters' mean covariance."""
    z = sample.x[:, : sample.real]
    cluster = np.zeros(len(sample), int)
    if count > 1:
        cluster = _k_means(_as_points(sample, rng), sample.weights, count, rng)

    rows = np.bincount(cluster, sample.weights)
    means = cluster_means(z, sample.weights, cluster, len(rows))
    residuals = z - means[cluster]
    shared = (residuals.T * sample.weights) @ residuals / rows.sum() + 1e-4 / count * np.eye(sample.real)
    counts = count_in_cells(sample, cluster, len(rows))
    # A weak prior would tie each row to its first cluster for good.
    heights = fit_heights(counts, sample.cells, [strength for strength in SETTINGS.table_prior_rows if strength > 1])
    return Mixture(rows / rows.sum(), means, np.tile(shared, (len(rows), 1, 1)), df, sample.axes, heights)


def _as_points(sample: Sample, rng: np.random.Generator) -> Array:
    """The rows as points whose distances mean something: a circle lies in a plane, and labels lie at random."""
    dimensions = SETTINGS.label_dimensions
    label_places = rng.normal(0, math.sqrt(2 / dimensions), (len(sample.cells), dimensions))
    parts = [sample.x[:, : sample.real]]
    for axis, u in enumerate(sample.x[:, sample.real :].T):
        if isinstance(sample.axes[axis], Circle):
            parts.append(np.column_stack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u)]))
        else:
            parts.append(label_places[sample.cells.cell_at(axis, u)])
    return np.hstack(parts)


def _k_means(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The cluster of each point, by Lloyd's steps. Clusters that end up empty are not numbered."""
    centres = _seeds(points[rng.permutation(len(points))[: SETTINGS.seed_candidates * count]], count, rng)
    cluster = _nearest(points, centres)
    for _ in range(SETTINGS.k_means_steps - 1):
        cluster = _nearest(points, cluster_means(points, weights, cluster, cluster.max() + 1))
    return cluster


def _seeds(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Half the seeds at random, and the rest far from those, as in k-means++, so that no tight cluster goes without."""
    seeds = points[: (count + 1) // 2]
    for wanted in np.diff(np.linspace(len(seeds), count, 4).astype(int)):
        squared_distances = np.min(np.vecdot(seeds, seeds) - 2 * points @ seeds.T, axis=1) + np.vecdot(points, points)
        # The largest of these keys are a draw without replacement, in proportion to the squared distances.
        keys = squared_distances / rng.exponential(size=len(points))
        seeds = np.vstack([seeds, points[np.argsort(-keys)[:wanted]]])
    return seeds


def _nearest(points: Array, centres: Array) -> Array:
    half_norms = np.vecdot(centres, centres) / 2
    blocks = np.array_split(points, 1 + len(points) * len(centres) // CACHED_VALUES)
    nearest = np.concatenate([np.argmax(block @ centres.T - half_norms, axis=1) for block in blocks])
    is_used = np.bincount(nearest) > 0
    return (np.cumsum(is_used) - 1)[nearest]


def cluster_means(points: Array, weights: Array, cluster: Array, count: int) -> Array:
    """The weighted mean of the points in each of `count` clusters. That of an empty one is 0."""
    membership = sparse.csc_array((weights, cluster, np.arange(len(points) + 1)), (count, len(points)))
    return membership @ points / np.maximum(np.bincount(cluster, weights, count), 1e-300)[:, None]
