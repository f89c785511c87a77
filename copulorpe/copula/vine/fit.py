"""Fitting a vine tree by tree. Each tree takes two passes over the rows: one to choose, one to fit."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

from copulorpe.copula.tensor.fit import Scored, fit_tensor
from copulorpe.copula.tensor.lattice import Lattice, lattice_for
from copulorpe.copula.tensor.screening import CELLS, screen
from copulorpe.copula.vine.density import Edge, Key, VineCopula
from copulorpe.execution.progress import track
from copulorpe.execution.rows import Block, Rows
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.known import Known

# Automatic truncation ends the vine after so many trees in a row without dependence.
_PATIENCE = 2
# However empty a tree was, this share of the next one's pairs may be dependent.
_LEAST_DEPENDENT = 0.05
# Without this charge, 15 rows of 25 independent columns get several pairs.
_NATS_A_COLUMN_A_ROW = 3.0


@dataclass(frozen=True, eq=False)
class _Level:
    """The rows as one tree sees them: column k of a block holds the spans of the value `keys[k]`."""

    rows: Rows
    keys: Mapping[Key, int]

    def histograms(self, edges: Sequence[Edge], cells: Sequence[int | Array], description: str) -> list[Histogram]:
        jobs = [([self.keys[key] for key in edge.inputs], axis) for edge, axis in zip(edges, cells)]
        return self.rows.total(partial(_bin_pairs, jobs), description) if jobs else []

    def after(self, tree: Sequence[Edge], needed: set[Key]) -> "_Level":
        outputs = [(edge, side) for edge in tree for side in (0, 1) if edge.outputs[side] in needed]
        jobs = [(edge, side, [self.keys[key] for key in edge.inputs]) for edge, side in outputs]
        keys = {edge.outputs[side]: k for k, (edge, side) in enumerate(outputs)}
        return _Level(self.rows.map(partial(_condition, jobs)), keys)


def fit_vine(
    rows: Rows, names: tuple[str, ...], size: float, start: Any, options: Smoothing, truncation: int | None
) -> Scored:
    """Fit rows of spans. If `start` is an earlier vine, its trees are kept and its pairs are the starts."""
    level = _Level(rows, {(k, frozenset()): k for k in range(len(names))})
    candidates = {pair: Edge(pair, ()) for pair in itertools.combinations(range(len(names)), 2)}
    edges: list[Edge] = []
    tree: list[Edge] = []
    optimism, dependent_share, last_useful = 0.0, 1.0, 0
    for depth in range(min(len(names) - 1, len(names) if truncation is None else truncation)):
        if depth:
            candidates = _neighbours(tree)
        offered = list(candidates.values())
        if isinstance(start, VineCopula):
            offered = [edge for edge in start.edges if len(edge.given) == depth]
        if not offered or (truncation is None and depth >= last_useful + _PATIENCE):
            break
        if depth:
            level = level.after(tree, {key for edge in offered for key in edge.inputs})
        screens = list(map(screen, level.histograms(offered, [CELLS] * len(offered), f"choosing tree {depth + 1}")))
        chosen = list(range(len(offered)))
        if len(offered) > len(names) - 1 - depth:
            chosen = _spanning_tree(list(candidates), [s.information for s in screens])
        # Beyond Akaike's nat, a pair must earn more if it was picked from many, if the tree before had few,
        # or if the rows are few for so many columns.
        least_evidence = 1 + math.log(len(offered) / len(chosen) / max(dependent_share, _LEAST_DEPENDENT))
        least_evidence += _NATS_A_COLUMN_A_ROW * len(names) / size
        promising = [k for k in chosen if screens[k].evidence > least_evidence]
        lattices = [lattice_for(2, size, screens[k].information, plain=start is None) for k in promising]
        description = f"fitting tree {depth + 1}"
        histograms = level.histograms([offered[k] for k in promising], [g.edges for g in lattices], description)
        jobs = [(offered[k], grid, counts) for k, grid, counts in zip(promising, lattices, histograms)]
        # One after another: a pair's arrays are too small for threads to gain anything.
        fits = {k: _fit_pair(names, start, options, *job) for k, job in zip(promising, track(jobs, description))}
        fitted = {k: fit.copula for k, fit in fits.items() if fit.copula.gain > 0 or options.is_manual}
        optimism += sum(fits[k].optimism for k in fitted)
        tree = [replace(offered[k], copula=fitted.get(k)) for k in chosen]
        edges += tree
        dependent_share, last_useful = len(fitted) / len(tree), depth + 1 if fitted else last_useful
    return Scored(VineCopula(names, tuple(edge for edge in edges if len(edge.given) < last_useful)), optimism)


def _fit_pair(
    names: Sequence[str],
    start: Any,
    options: Smoothing,
    edge: Edge,
    lattice: Lattice,
    histogram: Histogram,
) -> Scored:
    if isinstance(start, VineCopula):
        start = edge.copula or "auto"
    return fit_tensor(histogram, lattice, tuple(names[k] for k in edge.columns), start, options.on_axes(edge.columns))


def _neighbours(tree: Sequence[Edge]) -> dict[tuple[int, int], Edge]:
    """The edges that the next tree may have, each under the places of the two edges that it joins."""
    meeting = defaultdict(list)
    for place, edge in enumerate(tree):
        for column, given in edge.outputs:
            meeting[given].append((place, column))
    return {
        (first, second): Edge((left, right), tuple(sorted(given)))
        for given, members in meeting.items()
        for (first, left), (second, right) in itertools.combinations(members, 2)
    }


def _spanning_tree(links: Sequence[tuple[int, int]], weights: Sequence[float]) -> list[int]:
    """Which links form the spanning tree of the greatest weight."""
    ends, count = np.array(links, np.int32).T, 1 + max(map(max, links))
    ranks = 1 + np.argsort(np.argsort(-np.array(weights), kind="stable"))
    kept = minimum_spanning_tree(coo_array((ranks, tuple(ends)), shape=(count, count))).data
    return np.flatnonzero(np.isin(ranks, kept)).tolist()


def _bin_pairs(jobs: Sequence[tuple[list[int], int | Array]], block: Block) -> list[Histogram]:
    return [
        bin_rows([block.columns[k] for k in pair], [cells] * 2, block.weights, block.squares) for pair, cells in jobs
    ]


def _condition(jobs: Sequence[tuple[Edge, int, list[int]]], block: Block) -> Block:
    return Block(
        [_given_other(edge, side, [block.columns[k] for k in pair]) for edge, side, pair in jobs],
        block.weights,
        block.squares,
    )


def _given_other(edge: Edge, side: int, spans: Sequence[Known]) -> Known:
    """An interval stays an interval. When it is the condition, its middle stands for it."""
    if (slices := edge.slices(side)) is None:
        return spans[side]
    given = [spans[1 - side].middle]
    return spans[side].map(lambda u: slices.forward(given, u)[0])
