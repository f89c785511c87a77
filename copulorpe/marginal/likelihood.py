"""The likelihood of a column whose rows are censored or truncated, for starts that report their parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.numerics.arrays import Array

# Exact rows are grouped in at most so many runs.
_MOST_GROUPS = 400


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of neighbouring cells, each from its `first` up to but not including `after`, and the weight of each."""

    first: Array
    after: Array
    weights: Array

    @classmethod
    def of(cls, matrix: Any) -> "Runs":
        """From a sparse matrix of the weights by `first` and `after`."""
        entries = matrix.tocoo()
        return cls(entries.row, entries.col, entries.data)

    def __neg__(self) -> "Runs":
        return replace(self, weights=-self.weights)

    def sums(self, values: Array) -> Array:
        """For each run, the sum of these positive values of the cells."""
        before = np.concatenate([[0], np.cumsum(values)])
        return np.maximum(before[self.after] - before[self.first], 1e-15 * before[-1])

    def covering(self, values: Array, cells: int) -> Array:
        """For each cell, the sum of these values of the runs that hold it, or 0 if that is negative."""
        steps = np.bincount(self.first, values, cells + 1) - np.bincount(self.after, values, cells + 1)
        return np.maximum(np.cumsum(steps[:-1]), 0.0)


@dataclass(frozen=True, eq=False)
class Seen:
    """Rows as runs of the cells between `edges`, with an open cell at each end. Weights are in effective rows.

    A window of truncation divides its rows' likelihood, so it is a run with a negative weight.
    """

    edges: Array
    runs: Runs

    def log_likelihood(self, cdf: Callable[[Array], Array]) -> float:
        """Of the distribution with this CDF, which must be 0 and 1 at the ends of the column's support."""
        levels = np.concatenate([[0], cdf(self.edges), [1]])
        probabilities = np.maximum(levels[self.runs.after] - levels[self.runs.first], 1e-300)
        return float(self.runs.weights @ np.log(probabilities))


def seen_rows(edges: Array, exact: Array, others: Sequence[Runs], row: float) -> Seen:
    """`exact` has the weight of exact rows in each cell, the two open ones included, and `row` is a typical weight."""
    filled = np.flatnonzero(exact > 0)
    if len(filled):
        # A point has no width, so a group of points takes in the empty cell on each side of it.
        firsts = filled[np.unique(np.linspace(0, len(filled), _MOST_GROUPS, endpoint=False).astype(int))]
        is_point = np.nextafter(edges[firsts - 1], np.inf) >= edges[firsts]
        lasts = np.append(filled[np.searchsorted(filled, firsts[1:]) - 1], filled[-1])
        first = np.maximum(firsts - is_point, 1)
        after = np.minimum(lasts + 1 + is_point, len(edges))
        others = [*others, Runs(first, after, np.add.reduceat(exact, firsts))]
    first, after, weights = (np.concatenate(field) for field in zip(*(vars(runs).values() for runs in others)))
    # Only the edges that some run uses are kept.
    used, index = np.unique(np.concatenate([[0, len(edges) + 1], first, after]), return_inverse=True)
    first, after = np.split(index[2:], 2)
    return Seen(edges[used[1:-1] - 1], Runs(first, after, weights / row))
