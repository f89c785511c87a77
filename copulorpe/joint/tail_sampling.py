"""Importance sampling of a copula, with as many rows in the tails of its columns as in the bulk.

The rows come from several strata. One is the whole region, and the others are nested tails B_k: the region with one
column beyond its quantile of 0.1, 0.01 and so on. Each stratum gives n_k of the copula's paths, whose weights v are
scaled to a mean of 1. A row that lies in the tails K then has the balance heuristic's weight

    w = v / (n_0 + sum over k in K of n_k / P(B_k)).

That needs no density, and is the same for every kind of column.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.execution.progress import track
from copulorpe.joint.weighted import WeightedRows
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms, strictly_inside
from copulorpe.variables.known import Intervals, Region, flattened

# The probabilities of the nested tails on each side of a column.
TAIL_LEVELS = 10.0 ** -np.arange(1, 8)
_PATHS_A_BATCH = 1 << 14
_WHOLE_AXIS = Intervals(np.zeros(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class _Strata:
    """Paths through some regions.

    Attributes
    ----------
    u : array of shape (columns, strata, paths)
    weights : array of shape (strata, paths)
        Their mean is 1 in each stratum.
    log_means : array of shape (strata,)
        The log of the copula's mean density over each.
    """

    u: Array
    weights: Array
    log_means: Array


def rows_with_tails(
    cube: CubeDensity, region: Region, tails: Mapping[int, Intervals], count: int, rng: np.random.Generator
) -> WeightedRows:
    """About `count` points of the cube inside a region of one row.

    `tails` holds, for the place of each column whose tails are sought, the stretches of its axis that they fill.
    """
    is_whole_cube = not any(region)
    region = [span or _WHOLE_AXIS for span in region]
    bulk_count = count // 2
    tail_count = max(bulk_count // max(sum(map(len, tails.values())), 1), 16)
    bulk = _strata(cube, flattened(region, (1,)), bulk_count, rng)

    parts = [bulk]
    chances = {}
    for place, stretches in track(list(tails.items()), "drawing the tails"):
        in_tails = [stretches if k == place else span for k, span in enumerate(region)]
        parts.append(_strata(cube, flattened(in_tails, (len(stretches),)), tail_count, rng))
        span = region[place] or _WHOLE_AXIS
        chances[place] = (stretches.high - stretches.low) / (span.high - span.low)
        # With no conditions the margins are uniform, and a tail's probability is just its width.
        if not is_whole_cube:
            chances[place] = chances[place] * np.exp(parts[-1].log_means - bulk.log_means)
    u = np.hstack([part.u.reshape(cube.dimension, -1) for part in parts])

    intensity = np.full(u.shape[1], float(bulk_count))
    for place, stretches in tails.items():
        is_inside = (stretches.low[:, None] <= u[place]) & (u[place] <= stretches.high[:, None])
        intensity += tail_count / np.maximum(chances[place], 1e-200) @ is_inside
    weights = np.concatenate([part.weights.ravel() for part in parts]) / intensity
    strata = np.append(np.full(bulk_count, -1), np.arange(u.shape[1] - bulk_count) // tail_count)
    return WeightedRows(strictly_inside(u)[:, None], weights[None] / weights.sum(), strata)


def _strata(cube: CubeDensity, region: Region, count: int, rng: np.random.Generator) -> _Strata:
    """`count` paths through each row of a region whose ends are vectors."""
    row_count = max(len(span) for span in region if span)
    batch_count = -(-row_count * count // _PATHS_A_BATCH)
    points = []
    log_weights = []
    for batch in np.array_split(np.arange(count), batch_count):
        own_points, own_log_weights = cube.paths(region, open_uniforms(rng, (row_count, len(batch), cube.path_width)))
        points.append(own_points)
        log_weights.append(np.maximum(own_log_weights, -1e300))
    joined = np.hstack(log_weights)
    log_means = logsumexp(joined, axis=1) - np.log(count)
    return _Strata(np.concatenate(points, axis=2), count * softmax(joined, axis=1), log_means)
