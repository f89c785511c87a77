"""Joint tails for a start that has none of its own.

A mixture is chosen by the bulk of all the columns, and says little about where two of them are extreme together. A pair
that is fitted alone does, because its families carry the dependence beyond the data. So the most dependent pairs are
fitted alone, and the start is raked to those fits in the cells where either column is extreme.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, xlogy

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.problem import Problem
from copulorpe.copula.tensor.fit import TensorJob, fit_tensors
from copulorpe.copula.vine.fit import spanning_tree
from copulorpe.correction.cloud import Cloud
from copulorpe.correction.partition import Partition
from copulorpe.correction.raking import Target
from copulorpe.execution.rows import Rows
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import sobol_points
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.axes import Line
from copulorpe.variables.known import Intervals, Known


@dataclass(frozen=True)
class JointTailSettings:
    """The tuning of the joint tails.

    Attributes
    ----------
    levels : tuple of float
        The edges of the cells in the lower half of an axis. The upper half mirrors them.
    depth : float
        A cell has a target if either of its columns is within this level of an end.
    strata : tuple of float
        Extra draws are made with a column within each of these levels of each end.
    draws_a_stratum : tuple of int
        The least and the greatest number of draws in a stratum. Both are powers of 2.
    tail_draws_a_row, most_tail_draws : float, int
        Between those limits, the strata share about so many draws for each row, and at most so many.
    correlations : tuple of float
        A pair is fitted if the correlation of its normal scores lies between these. A weaker pair has little to lose,
        and a thinner ridge is lost between the cells.
    most_pairs, rows_a_pair : int, float
        No more pairs than this are fitted, nor more than one for every so many rows.
    widest_tie : float
        A column is left out if one of its extreme values is a tie that is wider than this.
    least_change : float
        A pair gets a target only if the log of the probability of some corner would change by this much.
    loss_a_row, greatest_loss : float
        It gets none if the rows in its tails favour the start by more than so many nats each, or so many in all. Some
        loss is to be expected, since the start has seen those rows and has many more parameters.
    """

    levels: tuple[float, ...] = (0, 2e-4, 6e-4, 0.002, 0.006, 0.02, 0.06, 0.15, 0.3, 0.5)
    depth: float = 0.02
    strata: tuple[float, ...] = (0.02, 0.002)
    draws_a_stratum: tuple[int, int] = (256, 2048)
    tail_draws_a_row: float = 8.0
    most_tail_draws: int = 24_000
    correlations: tuple[float, float] = (0.2, 0.97)
    most_pairs: int = 24
    rows_a_pair: float = 250.0
    widest_tie: float = 0.01
    least_change: float = 0.12
    loss_a_row: float = 0.05
    greatest_loss: float = 14.0


SETTINGS = JointTailSettings()
_EDGES = np.r_[SETTINGS.levels, 1 - np.array(SETTINGS.levels[-2::-1])]
_CELLS = Partition(Line(), _EDGES, np.zeros(len(_EDGES) - 1, bool))


def pair_targets(problem: Problem, points: Array) -> list[Target]:
    """What the strongest pairs' own fits say of their tails. `points` are the sample's rows, as (rows, columns)."""
    pairs, correlations = _strongest_pairs(problem, points)
    size = problem.size * problem.pilot_share
    jobs = [
        TensorJob(pair, ("first", "second"), (Line(), Line()), "auto", Smoothing(), size, -np.log1p(-(r**2)) / 2)
        for pair, r in zip(pairs, correlations)
    ]
    fits = fit_tensors(jobs, Rows([problem.placed_pilot]), "fitting joint tails")
    cells = Intervals(_EDGES[:-1], _EDGES[1:])
    widths = np.diff(_EDGES)
    is_extreme = (_EDGES[1:] <= SETTINGS.depth) | (_EDGES[:-1] >= 1 - SETTINGS.depth)
    targets = []
    for pair, fit in zip(pairs, fits):
        masses = np.exp(fit.density.log_mean([cells[:, None], cells[None]], 0).log_mean) * np.outer(widths, widths)
        grid = dict.fromkeys(pair, _CELLS)
        targets.append(Target(grid, np.where(is_extreme[:, None] | is_extreme, masses, np.nan)))
    return targets


def _strongest_pairs(problem: Problem, points: Array) -> tuple[list[tuple[int, int]], list[float]]:
    """The strongest links of the spanning tree of the ordered columns, and their correlations."""
    sample = problem.sample
    columns = [column for column in sample.lines if not _has_tied_end(sample.ties[column])]
    if len(columns) < 2:
        return [], []
    scores = ndtri(points[:, columns].clip(1e-9, 1 - 1e-9))
    covariance = np.cov(scores.T, aweights=sample.weights)
    spreads = np.sqrt(covariance.diagonal()) + 1e-12
    strengths = np.abs(covariance / np.outer(spreads, spreads))
    links = list(itertools.combinations(range(len(columns)), 2))
    tree = [links[k] for k in spanning_tree(links, [strengths[link] for link in links])]
    weakest, strongest = SETTINGS.correlations
    tree = sorted((link for link in tree if weakest < strengths[link] < strongest), key=lambda link: -strengths[link])
    tree = tree[: min(SETTINGS.most_pairs, int(sample.weights.sum() / SETTINGS.rows_a_pair))]
    return [(columns[first], columns[second]) for first, second in tree], [strengths[link] for link in tree]


def _has_tied_end(ties: Array) -> bool:
    is_extreme = (ties[:, 0] < SETTINGS.depth) | (ties[:, 1] > 1 - SETTINGS.depth)
    return bool((np.diff(ties[is_extreme]) > SETTINGS.widest_tie).any())


def with_tail_draws(start: CubeDensity, draws: Array, targets: Sequence[Target], rows: float) -> Cloud:
    """Draws from the start, as (columns, count), with more of them in the tails of the targets' columns.

    This is multiple importance sampling. A point's weight is its path's, over the sum of the rates at which the strata
    that hold it are drawn. The rate of a stratum is its number of draws over its volume.
    """
    columns = sorted({column for target in targets for column in target.grid})
    if not columns:
        return Cloud(list(draws), np.ones(draws.shape[1]))
    depths = np.array(SETTINGS.strata)
    low = np.r_[0 * depths, 1 - depths]
    high = np.r_[depths, 1 + 0 * depths]
    fair_count = min(SETTINGS.tail_draws_a_row * rows, SETTINGS.most_tail_draws) / (len(columns) * len(low))
    count = int(np.clip(2 ** round(np.log2(fair_count)), *SETTINGS.draws_a_stratum))
    uniforms = sobol_points(start.path_width, count, 1)[None]

    points = [draws]
    weights = [np.ones(draws.shape[1])]
    for column in columns:
        region: list[Known | None] = [None] * start.dimension
        region[column] = Intervals(low, high)
        u, log_weights = start.paths(region, uniforms)
        points.append(u.reshape(start.dimension, -1))
        weights.append(np.exp(log_weights).ravel())
    u = np.hstack(points)
    rates = np.full(u.shape[1], float(draws.shape[1]))
    for column, depth in itertools.product(columns, depths):
        rates += count / depth * (np.minimum(u[column], 1 - u[column]) <= depth * (1 + 1e-9))
    return Cloud(list(u), np.concatenate(weights) * draws.shape[1] / rates)


def is_worth_meeting(target: Target, rows: Cloud, draws: Cloud) -> bool:
    """Whether the draws' corners differ from the target's, and the rows do not clearly favour the draws."""
    is_set = ~np.isnan(target.masses)
    wanted = np.nan_to_num(target.masses)
    found = np.where(is_set, draws.shares(target.grid), 0)
    changes = []
    for depth, sides in itertools.product(SETTINGS.strata, itertools.product((1, -1), repeat=2)):
        inside = np.searchsorted(_EDGES, depth)
        corners = [masses[:: sides[0], :: sides[1]][:inside, :inside].sum() for masses in (wanted, found)]
        # A corner that holds little of its columns' tails does not matter.
        floor = depth / 20
        changes.append(abs(np.log((corners[0] + floor) / (corners[1] + floor))))

    size = rows.weights.sum()
    seen = size * np.where(is_set, rows.shares(target.grid), 0)
    # The difference of two Poisson log-likelihoods. A cell that no draw reached still expects a little.
    floor = 0.02 / size
    gain = np.sum(xlogy(seen, (wanted + floor) / (found + floor))) - size * (wanted.sum() - found.sum())
    allowed_loss = min(SETTINGS.loss_a_row * seen.sum(), SETTINGS.greatest_loss)
    return bool(max(changes) > SETTINGS.least_change and gain > -allowed_loss)
