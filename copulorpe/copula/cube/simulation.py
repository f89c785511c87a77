"""Importance sampling and rejection sampling, for whatever a density cannot do in closed form.

A path is a point within one row's region, made from uniform numbers. The expectation of its weight is the mean density
over that region. Means use seeded Sobol points (randomised quasi-Monte Carlo), so that they repeat.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from copulorpe.errors import warn
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms, sobol_points

# The relative standard errors at which no more paths are added: for a density, and for a probability.
DENSITY_TOLERANCE = 0.01
PROBABILITY_TOLERANCE = 0.001
# Beyond this relative standard error, the user is told.
ROUGH = 0.1
# The few rows whose error is still so many times the tolerance for a density, and so nearly rough, get more paths, as
# far as a budget of uniform numbers for each row allows.
_NEARLY_ROUGH = 8
_MORE_PATHS = (2048, 8192, 32768)
_UNIFORMS_A_ROW = 1 << 18

# The error of a mean is estimated from the scatter of so many independent sets of paths.
_REPLICATES = 8
# One round of rejection sampling has between these numbers of paths for each row.
_PATHS_A_ROUND = (128, 1 << 16)
# Rejection sampling cuts off weights that would need more than so many tries for one draw.
_MOST_TRIES = 300
_WORKING_VALUES = 1 << 20

# Takes the numbers of some rows, and uniforms of shape (1 or rows, paths, width).
# Gives points of shape (columns, rows, paths), and log weights of shape (rows, paths).
Paths = Callable[[Array, Array], tuple[Array, Array]]


class Estimate(NamedTuple):
    """The log of a mean density, and the mean's relative standard error, which is 0 for a closed form."""

    log_mean: Array
    error: Array


def is_for_probability(tolerance: float) -> bool:
    """Whether a tolerance is so strict that it must be a probability's, which may take more paths than a density."""
    return tolerance <= 2 * PROBABILITY_TOLERANCE


def batches(rows: Array, values_a_row: int) -> list[Array]:
    """The rows in parts that are small enough to work on."""
    step = 1 + _WORKING_VALUES // values_a_row
    return [rows[first : first + step] for first in range(0, len(rows), step)]


def relative_weights(log_weights: Array) -> tuple[Array, Array]:
    """Each row's weights over its largest, and the log of that. Where no path has any weight, all count alike."""
    log_weights = np.maximum(log_weights, -1e300)
    log_largest = log_weights.max(axis=1, keepdims=True)
    return np.exp(log_weights - log_largest), log_largest


def mean_weights(paths: Paths, rows: Array, width: int, counts: Sequence[int], tolerance: float) -> Estimate:
    """The mean weight of each row's paths, each of which takes `width` uniform numbers.

    A row gets the next of the `counts` of paths for as long as its error exceeds the tolerance, and after
    them more still while it is nearly rough.
    """
    log_mean = np.full(len(rows), np.inf)
    error = np.full(len(rows), np.inf)

    def estimate(uniforms: Array, places: Array) -> None:
        weights, log_largest = relative_weights(paths(rows[places], uniforms)[1])
        replicates = weights.reshape(len(places), -1, _REPLICATES).mean(axis=1)
        mean = replicates.mean(axis=1)
        log_mean[places] = log_largest[:, 0] + np.log(mean)
        error[places] = replicates.std(axis=1, ddof=1) / np.sqrt(_REPLICATES) / mean

    more_counts = [count for count in _MORE_PATHS if counts[-1] < count <= _UNIFORMS_A_ROW // width]
    rounds = [(count, tolerance) for count in counts]
    rounds += [(count, _NEARLY_ROUGH * max(tolerance, DENSITY_TOLERANCE)) for count in more_counts]
    for count, allowed in rounds:
        pending = np.flatnonzero(error >= allowed)
        if not len(pending):
            break
        job = partial(estimate, _interleaved_sobol(count, width))
        with serial_blas():
            list(thread_map(job, batches(pending, count * width), "integrating"))
    return Estimate(np.where(log_mean > -1e299, log_mean, -np.inf), error)


def _interleaved_sobol(count: int, width: int) -> Array:
    """Uniforms of shape (1, count, width). The replicates alternate, so that any run of paths has a share of each."""
    by_replicate = sobol_points(width, count // _REPLICATES, _REPLICATES).reshape(_REPLICATES, -1, width)
    return by_replicate.swapaxes(0, 1).reshape(1, count, width)


def draw_by_rejection(
    paths: Paths, owners: Array, shape: tuple[int, int], rng: np.random.Generator, *, is_rough: bool = False
) -> Array:
    """A point from the region of each row that is listed in `owners`, as (columns, owners).

    `shape` is the number of columns, and the number of uniforms that a path takes. The bound on each row's weights is
    the largest that has been seen. A warning says when weights had to be cut off, or when the caller knows `is_rough`.
    """
    dimension, width = shape
    u = np.empty((dimension, len(owners)))
    by_owner = np.argsort(owners, kind="stable")
    missing = np.bincount(owners)
    ends = np.cumsum(missing)
    log_bound = np.full((len(missing), 1), -np.inf)
    tries_a_draw = np.full(len(missing), 4.0)
    while missing.any():
        pending = np.flatnonzero(missing)
        count = int(np.clip(1.2 * np.median((missing * tries_a_draw)[pending]), *_PATHS_A_ROUND))
        for rows in batches(pending, count * dimension):
            points, log_weights = paths(rows, open_uniforms(rng, (len(rows), count, width)))
            # An average gives the paths of each of its parts in a run, so they are shuffled.
            shuffle = rng.permutation(count)
            weights, log_largest = relative_weights(log_weights[:, shuffle])
            # A bound far above this round's weights was a fluke, and would stall the loop.
            log_bound[rows] = np.clip(log_bound[rows], log_largest, log_largest + 2)
            cutoff = _MOST_TRIES * weights.mean(axis=1, keepdims=True)
            is_rough = is_rough or cutoff.min() < 1
            chances = weights / np.minimum(np.exp(log_bound[rows] - log_largest), cutoff)
            tries_a_draw[rows] = 1 / chances.mean(axis=1)

            is_accepted = rng.random(chances.shape) < chances
            rank = np.cumsum(is_accepted, axis=1)
            row, path = np.nonzero(is_accepted & (rank <= missing[rows, None]))
            first_unfilled = (ends - missing)[rows[row]]
            u[:, by_owner[first_unfilled + rank[row, path] - 1]] = points[:, row, shuffle[path]]
            missing[rows] -= np.minimum(rank[:, -1], missing[rows])
    if is_rough:
        warn("these conditions are hard to reach, so the samples are only roughly conditional; give fewer of them")
    return u


def warn_if_rough(error: Array) -> None:
    """Warn if more than one result in a hundred was left with an error above 10%."""
    if np.count_nonzero(error > ROUGH) > 0.01 * error.size:
        warn(
            "integrating over columns by simulation left standard errors above 10% at some points, as it can "
            "far in the tails; for exact values, fit only the columns that you need"
        )
