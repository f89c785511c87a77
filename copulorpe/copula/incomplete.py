"""Gaps and censored values: where they probably lie, and what that says of their columns' margins.

This comes before any candidate is fitted, so that all of them start from the same rows. Small Student mixtures, whose
EM integrates such values out, impute them. That is right if values are missing or censored at random, given the rest.

A marginal was fitted to its own column, which is right only if that happens regardless of the other columns. The
imputed values show how the marginal must change, and the problem is moved to the levels of the changed one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, softmax

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.relevelled import LevelMap, moved_block
from copulorpe.copula.mixture.search import first_pool
from copulorpe.copula.problem import Problem
from copulorpe.copula.rows import CubeRows
from copulorpe.copula.ties import LEAST_TIE, incomplete_columns, is_incomplete
from copulorpe.correction.partition import Partition
from copulorpe.execution.rows import Block
from copulorpe.mixtures.boxes import Boxes
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.random import open_uniforms
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.axes import Axis, Categories
from copulorpe.variables.known import Intervals, Points, between


@dataclass(frozen=True)
class ImputationSettings:
    """The tuning of the imputation.

    Attributes
    ----------
    rounds_from : tuple of float
        The mixtures are fitted once for each of these that the incomplete share of some column exceeds. Each round
        begins from the last one's imputations, since EM is slow when much is missing. Below the first, an incomplete
        value is simply spread over its interval.
    largest_mixture : int
        The most components that an imputing mixture has.
    paths : int
        An imputation is picked from so many paths, by their weights.
    imputations : int
        A margin's change is found from so many imputations of each value.
    cells, stretch, reach : int, float, float
        A margin's change is counted in so many cells, whose normal scores are stretched by so much. It is smoothed by a
        kernel that reaches so many cells.
    standard_errors : float
        A margin is left alone unless its CDF would move by this many standard errors of the incomplete rows' own.
    """

    rounds_from: tuple[float, ...] = (0.01, 0.15, 0.3, 0.4)
    largest_mixture: int = 16
    paths: int = 16
    imputations: int = 8
    cells: int = 64
    stretch: float = 2.3
    reach: float = 3.0
    standard_errors: float = 1.0


SETTINGS = ImputationSettings()
_ROWS_A_BATCH = 2048
_MAP_KNOTS = ndtr(np.linspace(-6, 6, 401))


def with_gaps_placed(problem: Problem) -> tuple[Problem, dict[int, LevelMap]]:
    """The problem with a `placer`, on new levels; and the map to them, for each column whose margin changes."""
    columns = np.flatnonzero(incomplete_columns(problem.values)).tolist()
    spans = problem.pilot.columns
    shares = [is_incomplete(spans[column].low, spans[column].high, problem.ties[column]).mean() for column in columns]
    rounds = int(np.searchsorted(SETTINGS.rounds_from, max(shares, default=0)))
    if not rounds or problem.dimension < 2:
        return problem, {}

    sample = problem.sample
    # Where no value is seen, flexible mixtures drift from round to round. So for gaps all rounds but the last have one
    # component. A censored value has a limit that holds it.
    early_size = SETTINGS.largest_mixture if problem.values.censoring else 1
    for largest in [*[early_size] * (rounds - 1), SETTINGS.largest_mixture]:
        imputer = first_pool(sample, largest=largest).finished()
        imputations = completed(imputer, sample, SETTINGS.imputations)
        sample = replace(sample, points=imputations[0])
    maps = _level_maps(sample, imputations)
    moved = replace(
        problem,
        axes=tuple(_moved_axis(axis, maps.get(column)) for column, axis in enumerate(problem.axes)),
        rows=problem.rows.map(partial(moved_block, maps)),
        pilot=moved_block(maps, problem.pilot),
    )
    return replace(moved, placer=_Placer(imputer, maps, {column: moved.ties[column] for column in columns})), maps


def completed(density: CubeDensity, rows: CubeRows, count: int = 1) -> Array:
    """So many points for each row, as (count, rows, columns), with the gaps and censored values drawn by a density."""
    points = np.tile(rows.points, (count, 1, 1))
    incomplete = np.flatnonzero(rows.vague.any(axis=1))
    points[:, incomplete] = _imputed(density, rows.boxes[incomplete], count)
    return points


def _imputed(density: CubeDensity, boxes: Boxes, count: int) -> Array:
    """Points of the boxes, as (count, rows, columns), by sampling importance resampling."""
    rng = np.random.default_rng(1)
    points = np.empty((count, *boxes.low.shape))
    for first in range(0, len(boxes), _ROWS_A_BATCH):
        batch = boxes[first : first + _ROWS_A_BATCH]
        uniforms = open_uniforms(rng, (len(batch), SETTINGS.paths, density.path_width))
        u, log_weights = density.paths(regions.as_region(batch), uniforms)
        below = np.cumsum(softmax(np.maximum(log_weights, -1e300), axis=1), axis=1)[:, :-1]
        # Systematic resampling, in a random rotation so that each of the imputations is a fair draw.
        levels = (np.arange(count)[:, None] / count + rng.random(len(batch))) % 1
        picks = np.count_nonzero(below < levels[..., None], axis=-1)
        points[:, first : first + _ROWS_A_BATCH] = np.moveaxis(u, 0, -1)[np.arange(len(batch)), picks]
    return points


@dataclass(frozen=True, eq=False)
class _Placer:
    """Puts a block's gaps and censored values at imputed points. `ties` has those of each column that has any.

    The block and the ties are on the new levels. The `imputer` knows the old, from which `maps` lead to the new.
    """

    imputer: CubeDensity
    maps: Mapping[int, LevelMap]
    ties: Mapping[int, Array]

    def __call__(self, block: Block) -> Block:
        boxes = regions.as_boxes(block.columns)
        vague = np.zeros(boxes.low.shape, bool)
        for column, ties in self.ties.items():
            vague[:, column] = is_incomplete(boxes.low[:, column], boxes.high[:, column], ties)
        rows = np.flatnonzero(vague.any(axis=1))
        inverse_maps = {column: (after, before) for column, (before, after) in self.maps.items()}
        old = moved_block(inverse_maps, block.take(rows)).columns
        # A narrow interval tells no more than its middle, which needs no paths.
        narrowed = [regions.at_middle(span, span.high - span.low < LEAST_TIE) for span in old]
        points = _imputed(self.imputer, regions.as_boxes(narrowed), 1)[0]
        columns = list(block.columns)
        for column in np.flatnonzero(vague.any(axis=0)).tolist():
            imputed = np.zeros(len(block))
            imputed[rows] = points[:, column]
            if column in self.maps:
                imputed = np.interp(imputed, *self.maps[column])
            low = np.where(vague[:, column], imputed, boxes.low[:, column])
            high = np.where(vague[:, column], imputed, boxes.high[:, column])
            columns[column] = between(low, high)
        return Block(columns, block.weights, block.squares)


def _level_maps(rows: CubeRows, imputations: Array) -> dict[int, LevelMap]:
    """For each column whose margin the imputations change, the map from its levels to those that are uniform."""
    maps = {}
    for column in np.flatnonzero(rows.vague.any(axis=0)).tolist():
        vague = rows.vague[:, column]
        axis = rows.axes[column]
        cell_count = len(axis) if isinstance(axis, Categories) else SETTINGS.cells
        cells = Partition.of(axis, rows.ties[column], cell_count, SETTINGS.stretch)
        weights = rows.weights[vague] / rows.weights.sum()
        imputed = Points(imputations[:, vague, column].ravel())
        as_imputed = bin_rows([imputed], [cells.edges], np.tile(weights, len(imputations))).mass / len(imputations)
        intervals = Intervals(rows.boxes.low[vague, column], rows.boxes.high[vague, column])
        as_spread = bin_rows([intervals], [cells.edges], weights).mass
        change = as_imputed - as_spread
        standard_error = np.sqrt(weights.sum() / rows.weights.sum())
        if np.abs(np.cumsum(change)).max() > SETTINGS.standard_errors * standard_error:
            maps[column] = _changed_levels(cells, change)
    return maps


def _changed_levels(cells: Partition, change: Array) -> LevelMap:
    """The CDF of a uniform margin whose cells gain the masses `change`, smoothed."""
    widths = np.diff(cells.edges)
    kernel = cells.local_average(SETTINGS.reach)
    # Each cell's mass is shared among its neighbours in such a way that the margin's moments hardly move.
    spreading = kernel * np.sqrt(widths[:, None])
    spreading /= spreading.sum(axis=0)
    density = np.maximum(1 + spreading @ change / widths, 1e-3)
    knots = cells.edges if isinstance(cells.axis, Categories) else np.union1d(cells.edges, _MAP_KNOTS)
    nodes, node_cells = cells.nodes
    masses = np.interp(midpoints(knots), nodes, density[node_cells]) * np.diff(knots)
    return knots, np.r_[0, np.cumsum(masses)[:-1] / masses.sum(), 1]


def _moved_axis(axis: Axis, level_map: LevelMap | None) -> Axis:
    return Categories(np.interp(axis.edges, *level_map)) if level_map and isinstance(axis, Categories) else axis
