"""Gaps and censored values: where the start places them, and what that says of their columns' margins.

A marginal is first fitted to its own column, which is right only if values are missing or censored regardless of the
other columns. The start does not assume that, so the places that it gives them show how the margin must change.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from copulorpe.copula.mixture.density import ScaledMixture
from copulorpe.copula.mixture.ensemble import Ensemble
from copulorpe.copula.mixture.scales import Scale
from copulorpe.copula.rows import CubeRows
from copulorpe.correction.partition import Partition
from copulorpe.mixtures.model import Boxes
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.random import open_uniforms, strictly_inside
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.axes import Axis, Categories
from copulorpe.variables.known import Intervals, Points

# The knots of a rising map of [0, 1], and its values there.
LevelMap = tuple[Array, Array]

_PATHS, _BATCH = 16, 2048
# The cells of a margin's change, which reach a normal score of 5; and the cells that are smoothed together.
_CELLS, _STRETCH, _REACH = 64, 2.3, 3.0
_SCORES = np.linspace(-6, 6, 401)
# A margin is left alone unless its CDF would move by this many standard errors of the incomplete rows' own.
_STANDARD_ERRORS = 1.0


def completed(start: Ensemble, rows: CubeRows, count: int = 1) -> Array:
    """So many points for each row, as (count, rows, columns), with the gaps and censored values drawn by the start."""
    rng, points = np.random.default_rng(1), np.tile(rows.points, (count, 1, 1))
    vague = np.flatnonzero(rows.vague.any(axis=1))
    for batch in (vague[first : first + _BATCH] for first in range(0, len(vague), _BATCH)):
        u, log_weights = start.paths(rows.boxes[batch], open_uniforms(rng, (len(batch), _PATHS, len(rows.axes) + 2)))
        below = np.cumsum(softmax(np.maximum(log_weights, -1e300), axis=1), axis=1)[:, :-1]
        levels = (np.arange(count)[:, None] + rng.random(len(batch))) / count
        points[:, batch] = np.moveaxis(u, 0, -1)[np.arange(len(batch)), np.sum(below < levels[..., None], axis=-1)]
    return points


def level_maps(start: Ensemble, rows: CubeRows) -> dict[int, LevelMap]:
    """For each column whose margin the start changes, the map from its levels to those that are uniform."""
    if not rows.vague.any():
        return {}
    maps, points = {}, completed(start, rows, _PATHS // 2)
    for k in np.flatnonzero(rows.vague.any(axis=0)).tolist():
        own, axis = rows.vague[:, k], rows.axes[k]
        cells = Partition.of(axis, rows.ties[k], len(axis) if isinstance(axis, Categories) else _CELLS, _STRETCH)
        weights, widths = rows.weights[own] / rows.weights.sum(), np.diff(cells.edges)
        drawn = bin_rows([Points(points[:, own, k].ravel())], [cells.edges], np.tile(weights, len(points))).mass
        evenly = bin_rows([Intervals(rows.boxes.low[own, k], rows.boxes.high[own, k])], [cells.edges], weights).mass
        change = drawn / len(points) - evenly
        if np.abs(np.cumsum(change)).max() > _STANDARD_ERRORS * np.sqrt(weights.sum() / rows.weights.sum()):
            # Each cell's mass is shared among its neighbours, so that the margin's moments hardly move.
            kernel = cells.layout.matrices("quadweight", "truncate", _REACH / len(cells), ((1.0,),), len(cells))[0]
            spreading = kernel * widths[:, None] ** 0.5
            ratio = np.maximum(1 + (spreading / spreading.sum(axis=0)) @ change / widths, 1e-3)
            knots = np.union1d(cells.edges, [] if isinstance(axis, Categories) else ndtr(_SCORES))
            masses = np.interp(midpoints(knots), cells.nodes[0], ratio[cells.nodes[1]]) * np.diff(knots)
            maps[k] = knots, np.r_[0, np.cumsum(masses)[:-1] / masses.sum(), 1]
    return maps


def remapped(start: Ensemble, rows: CubeRows, maps: Mapping[int, LevelMap]) -> tuple[Ensemble, CubeRows]:
    """The same density and the same rows, on the new levels."""
    low, high, points = rows.boxes.low.copy(), rows.boxes.high.copy(), rows.points.copy()
    axes, ties = list(rows.axes), list(rows.ties)
    for k, level_map in maps.items():
        for levels in (low, high, points):
            levels[:, k] = np.interp(levels[:, k], *level_map)
        axes[k], ties[k] = _moved(axes[k], level_map), np.interp(ties[k], *level_map)
    rows = replace(rows, boxes=Boxes(low, high), points=points, axes=tuple(axes), ties=tuple(ties))
    return replace(start, parts=tuple(_remapped_part(part, rows, maps) for part, _ in start.mixtures)), rows


def _moved(axis: Axis, level_map: LevelMap) -> Axis:
    return Categories(np.interp(axis.edges, *level_map)) if isinstance(axis, Categories) else axis


def _remapped_part(part: ScaledMixture, rows: CubeRows, maps: Mapping[int, LevelMap]) -> ScaledMixture:
    scales = tuple(_remapped_scale(s, maps[k]) if k in maps else s for k, s in zip(part.columns, part.scales))
    tabulated, old = part.columns[len(scales) :], part.mixture
    new = replace(old, axes=tuple(rows.axes[k] for k in tabulated))  # type: ignore[misc]
    heights, cells = old.heights.copy(), new.cells
    for axis, k in enumerate(tabulated):
        if k in maps:
            (before, after), own = maps[k], slice(*cells.first[axis : axis + 2])
            widths = cells.ends[own] - cells.starts[own]
            u = np.interp(cells.starts[own] + 1e-6 * widths, after, before)
            slopes = (np.diff(after) / np.diff(before))[np.searchsorted(before[1:-1], u, "right")]
            heights[own] = old.cells.heights_at(old.heights.T, axis, u).T / slopes[:, None]
            heights[own] /= widths @ heights[own]
    return replace(part, scales=scales, mixture=replace(new, heights=heights))


def _remapped_scale(scale: Scale, level_map: LevelMap) -> Scale:
    old = np.union1d(scale.scores[np.abs(scale.scores) < _SCORES[-1]], _SCORES)
    new, first = np.unique(ndtri(strictly_inside(np.interp(ndtr(old), *level_map))), return_index=True)
    return replace(scale, scores=new, values=np.interp(old[first], scale.scores, scale.values))
