"""Jets counted on a grid of their levels in the start, and of the predictors along which it fits worst."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response.misfit import Misfit, worst_window
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Intervals, Known, Points

# The grid has gen and at most so many given columns. Where there are more, each must show this excess chi-square.
_MOST_GIVEN, _LEAST_EXCESS = 2, 12.0


@dataclass(frozen=True, eq=False)
class Levels:
    """Some jets' `levels` in the start, each of which had to exceed `least`."""

    predictors: Sequence[Array]
    levels: Known
    least: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells that hold about equal numbers of jets on each of some predictors, and equal cells of the level."""

    columns: tuple[int, ...]
    edges: tuple[Array, ...]
    nodes: tuple[Array, ...]
    levels: int

    @classmethod
    def of(cls, jets: Levels, size: float) -> "Grid":
        """The grid for an effective number of jets, of which these are a sample."""
        given = list(range(1, len(jets.predictors)))
        if len(given) > _MOST_GIVEN:
            excess = {j: worst_window(Misfit.of(cls._on(jets, [j], size).count(jets)))[0] for j in given}
            given = sorted(
                j for j in sorted(given, key=lambda j: -excess[j])[:_MOST_GIVEN] if excess[j] > _LEAST_EXCESS
            )
        return cls._on(jets, [0, *given], size)

    @classmethod
    def _on(cls, jets: Levels, columns: Sequence[int], size: float) -> "Grid":
        detail = 2 ** int(np.clip(round(math.log2(size) / 3 + 1), 2, 6))
        counts = [min(detail, 16), *[min(detail, 64 if len(columns) == 2 else 32)] * (len(columns) - 1)]
        edges, nodes = zip(*map(_rank_cells, (jets.predictors[j] for j in columns), counts))
        return cls(tuple(columns), edges, nodes, min(8 * detail, (256, 256, 64)[len(columns) - 1]))

    def count(self, jets: Levels) -> list[Histogram]:
        """Where some jets lie, and where they could have lain. The results of parts of a table add up."""
        if not len(jets.least):
            return [Histogram(*np.zeros((2, *map(len, self.nodes), self.levels)))] * 2
        places = [Points(jets.predictors[j]) for j in self.columns]
        cells: list[int | Array] = [*self.edges, self.levels]
        return [
            bin_rows([*places, jets.levels], cells, jets.weights),
            bin_rows([*places, Intervals(jets.least, np.ones(len(jets.least)))], cells, np.abs(jets.weights)),
        ]


def _rank_cells(x: Array, count: int) -> tuple[Array, Array]:
    """Edges between distinct values, as near to even ranks as ties allow, and each cell's median."""
    x = np.sort(x)
    steps = np.flatnonzero(np.diff(x)) + 1
    wanted = len(x) * np.arange(1, count) / count
    # Leaning to the middle breaks a tie between two steps alike for x and -x.
    wanted += 1e-3 * np.sign(len(x) / 2 - wanted)
    cuts = np.unique(steps[np.searchsorted(midpoints(steps), wanted)])
    edges = np.r_[2 * x[0] - x[-1], x[cuts - 1] / 2 + x[cuts] / 2, 2 * x[-1] - x[0]]
    return edges, np.array([np.median(part) for part in np.split(x, cuts)])
