"""Dissmann's algorithm: a vine is fitted tree by tree, and each is the spanning tree with the most dependence.

Each tree takes one pass over the rows to choose its pairs, and one to fit them. Wide ties take a few more.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

from copulorpe.copula.problem import Problem
from copulorpe.copula.stacking import likelihood
from copulorpe.copula.tensor.density import Tensor
from copulorpe.copula.tensor.fit import Scored, TensorJob, fit_tensors, needs_em
from copulorpe.copula.tensor.groups import group_start
from copulorpe.copula.tensor.lattice import stretched_lattice
from copulorpe.copula.tensor.screening import CELLS, Screen, screen
from copulorpe.copula.vine.density import Edge, Level, Vine
from copulorpe.execution.rows import Block, Rows
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.axes import Axis, Categories, Line
from copulorpe.variables.known import Known


@dataclass(frozen=True)
class VineSettings:
    """The tuning of a vine's fit.

    Attributes
    ----------
    patience : int
        Automatic truncation ends the vine after so many trees in a row without dependence.
    least_dependent_share : float
        However empty a tree was, this share of the next tree's pairs is expected to be dependent.
    small_sample_penalty : float
        A pair must earn this many nats more, times the columns over the rows. Without that charge, 15 rows of
        25 independent columns get several pairs.
    least_unordered_gain : float
        A pair that has a label or a circle must gain so many nats, since it makes the vine dearer to use.
    wide_tie : float
        A tie that fills more of its axis than this is too wide for its middle to stand for it.
    """

    patience: int = 2
    least_dependent_share: float = 0.05
    small_sample_penalty: float = 3.0
    least_unordered_gain: float = 4.0
    wide_tie: float = 0.15


SETTINGS = VineSettings()
# A column is screened against labels in these cells, and with so few steps.
_GROUP_CELLS = stretched_lattice(CELLS, 1.8).edges
_GROUP_STEPS = 2


@dataclass(frozen=True, eq=False)
class _TreeRows:
    """The rows as one tree sees them. Each level has its place among a block's columns, and its axis."""

    rows: Rows
    places: Mapping[Level, int]
    axes: Mapping[Level, Axis]

    def columns_of(self, edge: Edge) -> list[int]:
        return [self.places[level] for level in edge.inputs]

    def screens(self, edges: Sequence[Edge], description: str) -> list[Screen]:
        axes = [[self.axes[level] for level in edge.inputs] for edge in edges]
        jobs = [(self.columns_of(edge), _screening_cells(own)) for edge, own in zip(edges, axes)]
        histograms = self.rows.total(partial(_bin_coarsely, jobs), description)
        return [_screen(histogram, own) for histogram, own in zip(histograms, axes)]

    def after(self, tree: Sequence[Edge], needed: set[Level]) -> "_TreeRows":
        """The rows of the next tree: those outputs of this one that are `needed`."""
        jobs = []
        axes = {}
        for edge, side in itertools.product(tree, (0, 1)):
            if edge.outputs[side] in needed:
                jobs.append((edge, side, self.columns_of(edge)))
                axis = self.axes[edge.inputs[side]]
                # A label's conditional level no longer keeps to its own stretch. A circle's is still a circle.
                axes[edge.outputs[side]] = Line() if edge.copula and isinstance(axis, Categories) else axis
        places = {level: place for place, level in enumerate(axes)}
        return _TreeRows(self.rows.map(partial(_condition, jobs)), places, axes)


def fit_vine(problem: Problem, *, spreads_ties: bool) -> Scored:
    """Fit a vine. If the start is an earlier vine, its trees are kept and its pairs are the starts. More may follow.

    With `spreads_ties`, pairs that have wide ties are refitted by EM.
    """
    earlier_edges = problem.request.start.edges if isinstance(problem.request.start, Vine) else ()
    truncation = problem.request.truncation
    levels: list[Level] = [(column, frozenset()) for column in range(problem.dimension)]
    rows = _TreeRows(problem.placed_rows, {level: level[0] for level in levels}, dict(zip(levels, problem.axes)))
    possible = {pair: Edge(pair, ()) for pair in itertools.combinations(range(problem.dimension), 2)}
    trees: list[list[Edge]] = []
    optimism = 0.0
    dependent_share = 1.0
    useful_trees = 0
    for depth in range(problem.dimension - 1):
        if depth >= (useful_trees + SETTINGS.patience if truncation is None else truncation):
            break
        if trees:
            possible = _neighbours(trees[-1])
        inherited = [edge for edge in earlier_edges if len(edge.given) == depth]
        offered = inherited or list(possible.values())
        if trees:
            rows = rows.after(trees[-1], {level for edge in offered for level in edge.inputs})
        screens = rows.screens(offered, f"choosing tree {depth + 1}")
        # The places, among the edges offered, of those that make the tree.
        chosen = range(len(offered)) if inherited else spanning_tree(list(possible), [s.information for s in screens])

        least_evidence = _least_evidence(problem, len(offered) / len(chosen), dependent_share)
        promising = [k for k in chosen if screens[k].evidence > least_evidence]
        jobs = [_pair_job(problem, rows, offered[k], screens[k].information, spreads_ties) for k in promising]
        fits = dict(zip(promising, fit_tensors(jobs, rows.rows, f"fitting tree {depth + 1}")))
        kept = {k: fit for k, fit in fits.items() if _pays(fit.density) or problem.request.options.is_manual}
        trees.append([replace(offered[k], copula=kept[k].density if k in kept else None) for k in chosen])
        if depth == 0 and spreads_ties:
            trees[0] = _flat_across_wide_conditions(trees[0], problem.ties)
        optimism += sum(fit.optimism for fit in kept.values())
        dependent_share = len(kept) / len(chosen)
        if kept:
            useful_trees = depth + 1
    edges = tuple(itertools.chain(*trees[:useful_trees]))
    unordered = tuple((column, axis) for column, axis in enumerate(problem.axes) if not isinstance(axis, Line))
    return Scored(Vine(problem.names, edges, unordered), optimism)


def _flat_across_wide_conditions(tree: Sequence[Edge], ties: Sequence[Array]) -> list[Edge]:
    """The first tree, with each pair averaged across the wide ties of any column on which the next tree conditions.

    The middle of a tie stands for it as a condition. That is exact only if the pair does not vary across the tie.
    Otherwise the dependence that passes through the tie would be counted again in the next tree.
    """
    edges_at = Counter(column for edge in tree for column in edge.columns)
    flattened = []
    for edge in tree:
        pair = edge.copula
        for side, column in enumerate(edge.columns):
            if pair is not None and edges_at[column] > 1 and side not in pair.unordered_axes:
                wide = ties[column][np.diff(ties[column])[:, 0] > SETTINGS.wide_tie]
                pair = pair.averaged_across(side, wide)
        flattened.append(replace(edge, copula=pair))
    return flattened


def _pays(pair: Tensor) -> bool:
    return pair.gain > (SETTINGS.least_unordered_gain if pair.unordered else 0)


def _least_evidence(problem: Problem, offered_per_chosen: float, dependent_share: float) -> float:
    """The nats that a pair's screen must show before the pair is fitted.

    Beyond Akaike's one nat, it must show more if it was picked from many, if few pairs of the tree before were
    dependent, or if the rows are few for so many columns.
    """
    for_choice = math.log(offered_per_chosen / max(dependent_share, SETTINGS.least_dependent_share))
    return 1 + for_choice + SETTINGS.small_sample_penalty * problem.dimension / problem.size


def _pair_job(problem: Problem, rows: _TreeRows, edge: Edge, information: float, spreads_ties: bool) -> TensorJob:
    start = problem.request.start
    if isinstance(start, Vine):
        start = edge.copula or "auto"
    axes = [rows.axes[level] for level in edge.inputs]
    widths = [problem.mean_tie_widths[column] for column in edge.columns]
    return TensorJob(
        columns=rows.columns_of(edge),
        names=tuple(problem.names[column] for column in edge.columns),
        axes=axes,
        start=start,
        options=problem.request.options.on_axes(edge.columns),
        size=problem.size,
        information=information,
        uses_em=spreads_ties and start is not None and needs_em(widths, axes, problem.size),
    )


def _neighbours(tree: Sequence[Edge]) -> dict[tuple[int, int], Edge]:
    """The edges that the proximity condition allows in the next tree, by the places of the edges that they join."""
    by_given = defaultdict(list)
    for place, edge in enumerate(tree):
        for column, given in edge.outputs:
            by_given[given].append((place, column))
    neighbours = {}
    for given, members in by_given.items():
        for (first_place, first), (second_place, second) in itertools.combinations(members, 2):
            neighbours[first_place, second_place] = Edge((first, second), tuple(sorted(given)))
    return neighbours


def spanning_tree(links: Sequence[tuple[int, int]], weights: Sequence[float]) -> list[int]:
    """The places of the links that form the spanning tree of the greatest weight."""
    ends = np.array(links, np.int32).T
    node_count = 1 + ends.max()
    # SciPy finds the least total, and reports weights. Ranks from the greatest weight down name their own links.
    ranks = 1 + np.argsort(np.argsort(-np.array(weights), kind="stable"))
    kept = minimum_spanning_tree(coo_array((ranks, tuple(ends)), shape=(node_count, node_count))).data
    return np.flatnonzero(np.isin(ranks, kept)).tolist()


def _has_groups(axes: Sequence[Axis]) -> bool:
    """Whether a pair is a column of labels beside an ordered one."""
    return {type(axis) for axis in axes} == {Categories, Line}


def _screening_cells(axes: Sequence[Axis]) -> list[int | Array]:
    """Equal cells would lose a rare label among its neighbours."""
    if not _has_groups(axes):
        return [CELLS, CELLS]
    return [axis.edges if isinstance(axis, Categories) else _GROUP_CELLS for axis in axes]


def _screen(histogram: Histogram, axes: Sequence[Axis]) -> Screen:
    if not _has_groups(axes):
        return screen(histogram)
    rows = histogram.normalised()
    mass = rows.mass if isinstance(axes[0], Categories) else rows.mass.T
    _, left_out = group_start(rows.size * mass, _GROUP_CELLS, steps=_GROUP_STEPS)
    evidence = likelihood(left_out, mass, rows.size)
    return Screen(evidence / rows.size, evidence)


def _bin_coarsely(jobs: Sequence[tuple[list[int], list[int | Array]]], block: Block) -> list[Histogram]:
    return [bin_rows([block.columns[k] for k in pair], cells, block.weights, block.squares) for pair, cells in jobs]


def _condition(jobs: Sequence[tuple[Edge, int, list[int]]], block: Block) -> Block:
    columns = [_given_other(edge, side, [block.columns[k] for k in pair]) for edge, side, pair in jobs]
    return Block(columns, block.weights, block.squares)


def _given_other(edge: Edge, side: int, spans: Sequence[Known]) -> Known:
    """The h-function. An interval stays an interval. When it is the condition, its middle stands for it."""
    conditional = edge.conditional(side)
    if conditional is None:
        return spans[side]
    given = [spans[1 - side].middle]
    return spans[side].map(lambda u: conditional.cdf(given, u)[0])
