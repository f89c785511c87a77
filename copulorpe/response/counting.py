"""The one pass over all rows: jets counted on a grid of the predictors and of their levels in the start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, midpoints


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells that hold about equal numbers of jets on each predictor, and equal cells of the level."""

    edges: tuple[Array, ...]
    nodes: tuple[Array, ...]
    levels: int

    @classmethod
    def of(cls, predictors: Sequence[Array], size: float) -> "Grid":
        detail = 2 ** int(np.clip(round(math.log2(size) / 3 + 1), 2, 6))
        counts = [min(detail, 16), *[min(detail, 64 if len(predictors) == 2 else 32)] * (len(predictors) - 1)]
        edges, nodes = zip(*map(_rank_cells, predictors, counts))
        return cls(edges, nodes, min(8 * detail, (256, 256, 64)[len(predictors) - 1]))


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
