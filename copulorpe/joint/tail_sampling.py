"""Importance sampling of a copula, with as many draws in the tails of its columns as in the bulk.

The draws come from a mixture. One part is the whole region, and the others are nested tails B_k: the region with one
column beyond its quantile of 0.1, 0.01 and so on. A row that lies in the tails K has the balance heuristic's weight

    w = 1 / (n_0 + sum over k in K of n_k / P(B_k)),

where n_k rows were drawn from B_k. That needs no density, and is the same for every kind of column.
"""

from collections.abc import Mapping

import numpy as np

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.joint.weighted import WeightedRows
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import strictly_inside
from copulorpe.variables.known import Intervals, Known, Region, flattened

# The probabilities of the nested tails on each side of a column.
TAIL_LEVELS = 10.0 ** -np.arange(1, 8)
# The relative standard error of a tail's probability, where that is simulated.
_TOLERANCE = 0.002


def rows_with_tails(
    cube: CubeDensity, region: Region, tails: Mapping[int, Intervals], count: int, rng: np.random.Generator
) -> WeightedRows:
    """About `count` points of the cube inside a region of one row.

    `tails` holds, for the place of each column whose tails are sought, the stretches of its axis that they fill.
    """
    bulk_count = count // 2
    tail_count = max(bulk_count // sum(len(stretches) for stretches in tails.values()), 2)
    is_free = all(span is None for span in region)
    bulk = cube.draw(bulk_count, rng) if is_free else cube.draw_within(region, np.zeros(bulk_count, int), rng)

    log_whole = cube.log_mean(region, _TOLERANCE)[0] if not is_free else 0.0
    draws = [bulk]
    chances = {}
    for place, stretches in tails.items():
        in_tails = _with_axis(region, place, stretches)
        log_ratio = cube.log_mean(in_tails, _TOLERANCE)[0] - log_whole
        chances[place] = np.exp(log_ratio) * _width(stretches) / _width(region[place])
        draws.append(cube.draw_within(in_tails, np.repeat(np.arange(len(stretches)), tail_count), rng))
    u = np.hstack(draws)

    intensity = np.full(u.shape[1], float(bulk_count))
    for place, stretches in tails.items():
        is_inside = (stretches.low[:, None] <= u[place]) & (u[place] <= stretches.high[:, None])
        intensity += tail_count / np.maximum(chances[place], 1e-300) @ is_inside
    weights = 1 / intensity
    strata = np.append(np.full(bulk_count, -1), np.arange(u.shape[1] - bulk_count) // tail_count)
    return WeightedRows(strictly_inside(u)[:, None], weights[None] / weights.sum(), strata)


def _with_axis(region: Region, place: int, stretches: Intervals) -> Region:
    """A row of the region for each of the stretches, which take the place of one axis."""
    replaced = [stretches if k == place else span for k, span in enumerate(region)]
    return flattened(replaced, (len(stretches),))


def _width(span: Known | None) -> Array:
    return np.ones(1) if span is None else span.high - span.low
