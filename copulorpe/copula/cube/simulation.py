"""Means and draws from weighted paths, for whatever a copula cannot do in closed form.

A path is a point within one row's region, made from uniform numbers. The mean of the paths' weights is the mean
density there. Means use seeded Sobol points, so that they repeat.
"""

from collections.abc import Callable, Sequence

import numpy as np

from copulorpe.errors import warn
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms, sobol_points

# The relative standard errors at which the search for a density, and for a probability, stops.
DENSITY_TOLERANCE, PROBABILITY_TOLERANCE = 0.01, 0.001
# Beyond this relative standard error, the user is told.
ROUGH = 0.1
# The error of a mean is told by the spread of so many independent sets of paths.
_REPLICATES = 8
# Rejection takes its bound from at least so many paths, and never tries more than so many for one draw.
_LEAST_PATHS, _MOST_TRIES = 128, 300
_WORKING_VALUES = 1 << 20

# Takes the numbers of some rows, and uniforms of shape (1 or rows, paths, width).
# Gives points of shape (columns, rows, paths), and their log weights.
Paths = Callable[[Array, Array], tuple[Array, Array]]


def batches(rows: Array, values_a_row: int) -> list[Array]:
    """The rows in parts that are small enough to work on."""
    step = 1 + _WORKING_VALUES // values_a_row
    return [rows[first : first + step] for first in range(0, len(rows), step)]


def mean_weights(paths: Paths, rows: Array, width: int, counts: Sequence[int], tolerance: float) -> Array:
    """For the rows, the log of the mean weight and its relative standard error.

    A row gets the next of the `counts` of paths for as long as its error exceeds the tolerance.
    """
    found = np.full((2, len(rows)), np.inf)
    for count in counts:
        # Interleaved, so that any run of the paths has a share of every replicate.
        uniforms = sobol_points(width, count // _REPLICATES, _REPLICATES).reshape(_REPLICATES, -1, width)
        uniforms = uniforms.swapaxes(0, 1).reshape(1, count, width)

        def estimate(places: Array, uniforms: Array = uniforms) -> None:
            weights, top = scaled(paths(rows[places], uniforms)[1])
            means = weights.reshape(len(places), -1, _REPLICATES).mean(axis=1)
            spread = means.std(axis=1, ddof=1) / np.sqrt(_REPLICATES)
            found[:, places] = top[:, 0] + np.log(means.mean(axis=1)), spread / means.mean(axis=1)

        with serial_blas():
            list(thread_map(estimate, batches(np.flatnonzero(found[1] >= tolerance), count * width), "integrating"))
    return np.where(found > -1e299, found, -np.inf)


def draw_by_rejection(
    paths: Paths, owners: Array, dimension: int, rng: np.random.Generator, *, is_rough: bool = False
) -> Array:
    """A point from the region of each row listed in `owners`, as (columns, owners). Rough paths get a warning."""
    missing, order = np.bincount(owners), np.argsort(owners, kind="stable")
    u, ends = np.empty((dimension, len(owners))), np.cumsum(missing)
    log_peak, tries = np.full((len(missing), 1), -np.inf), np.full(len(missing), 4.0)
    while len(pending := np.flatnonzero(missing)):
        count = int(np.clip(1.2 * np.median((missing * tries)[pending]), _LEAST_PATHS, 1 << 16))
        for rows in batches(pending, count * dimension):
            points, log_weights = paths(rows, open_uniforms(rng, (len(rows), count, dimension + 2)))
            shuffle = rng.permutation(count)
            weights, top = scaled(log_weights[:, shuffle])
            # A peak far above this round's weights was a fluke, and would stall the loop.
            log_peak[rows] = np.clip(log_peak[rows], top, top + 2)
            limit = _MOST_TRIES * weights.mean(axis=1, keepdims=True)
            chances, is_rough = weights / np.minimum(np.exp(log_peak[rows] - top), limit), is_rough or limit.min() < 1
            tries[rows], passed = 1 / chances.mean(axis=1), rng.random(chances.shape) < chances
            rank = np.cumsum(passed, axis=1)
            row, path = np.nonzero(passed & (rank <= missing[rows, None]))
            u[:, order[(ends - missing)[rows[row]] + rank[row, path] - 1]] = points[:, row, shuffle[path]]
            missing[rows] -= np.minimum(rank[:, -1], missing[rows])
    if is_rough:
        warn("these conditions are hard to reach, so the samples are only roughly conditional; give fewer of them")
    return u


def scaled(log_weights: Array) -> tuple[Array, Array]:
    """Each row's weights over its largest, and the log of that. Where no path has any weight, all count alike."""
    log_weights = np.maximum(log_weights, -1e300)
    top = log_weights.max(axis=1, keepdims=True)
    return np.exp(log_weights - top), top


def warn_if_rough(error: Array) -> None:
    """Warn if more than one result in a hundred was left with an error above 10%."""
    if np.count_nonzero(error > ROUGH) > 0.01 * error.size:
        warn(
            "integrating over columns by simulation left standard errors above 10% at some points, as it can "
            "far in the tails; for exact values, fit only the columns that you need"
        )
