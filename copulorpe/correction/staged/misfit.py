"""Observed against expected rows, and the window of cells in which they disagree most."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram

# The first cell, and one past the last, on each axis.
Window = tuple[tuple[int, int], ...]

# The search is made on this many cells of the level, and of a predictor when one or two are used.
_SEARCH_LEVELS = 32
_SEARCH_CELLS = (1, 16, 8)
# The share of a window over which a factor fades out.
_MARGIN = 0.2


@dataclass(frozen=True, eq=False)
class Misfit:
    """In each cell: the sum of the weights, of their squares, and the sum that the fit so far expects."""

    observed: Array
    square: Array
    expected: Array

    @classmethod
    def of(cls, observed: Histogram, shape: Array) -> "Misfit":
        """`shape` is what is expected along the level. It is scaled to the rows in each cell of the predictors."""
        scaling = observed.mass.sum(axis=-1, keepdims=True) / np.maximum(shape.sum(axis=-1, keepdims=True), 1e-300)
        return cls(observed.mass, observed.square, shape * np.maximum(scaling, 0))

    def merged(self, cells: Sequence[int]) -> "Misfit":
        def merge(values: Array) -> Array:
            for axis, (have, want) in enumerate(zip(values.shape, cells)):
                if want < have and have % want:
                    values = np.add.reduceat(values, _bounds(have, want)[:-1], axis)
                elif want < have:
                    # Equal groups are summed several times as fast.
                    values = values.reshape(*values.shape[:axis], want, -1, *values.shape[axis + 1 :]).sum(axis + 1)
            return values

        return Misfit(merge(self.observed), merge(self.square), merge(self.expected))

    def excess(self) -> Array:
        """Each cell's chi-square, less what noise alone gives."""
        unit = self.square.sum() / max(self.observed.sum(), 1e-300)
        # Cells that expect little are judged as average ones, lest a single row there decide.
        variance = unit * np.maximum(self.expected, max(self.expected.mean(), 1e-300))
        return np.asarray(((self.observed - self.expected) ** 2 - self.square) / variance)


def worst_window(counts: Misfit) -> tuple[float, Window]:
    """The box with the largest sum of excess chi-square, each coarse cell being charged 1; and that sum."""
    shape = counts.observed.shape
    most = _SEARCH_CELLS[sum(n > 1 for n in shape[:-1])]
    coarse = [*(min(n, most) for n in shape[:-1]), min(shape[-1], _SEARCH_LEVELS)]
    sums = counts.merged(coarse).excess() - 1
    spans = [np.triu_indices(n + 1, 1) for n in coarse]
    for axis, (first, last) in enumerate(spans):
        running = np.insert(sums.cumsum(axis), 0, 0, axis)
        sums = running.take(last, axis) - running.take(first, axis)
    window = []
    for best, (first, last), have, want in zip(np.unravel_index(sums.argmax(), sums.shape), spans, shape, coarse):
        # A margin, over which the factor fades out.
        bounds = _bounds(have, want)
        window.append((int(bounds[max(first[best] - 1, 0)]), int(bounds[min(last[best] + 1, want)])))
    return float(sums.max()), tuple(window)


def fade(window: Window, cells: Sequence[int]) -> Array:
    """1 in the body of a window, falling to 0 toward those of its sides that lie inside the cube."""
    ramps = []
    for (first, last), count in zip(window, cells):
        position = (np.arange(last - first) + 0.5) / (last - first)
        distance = np.minimum(position if first else 1, 1 - position if last < count else np.ones(last - first))
        ramps.append(np.sin(np.pi / 2 * np.minimum(distance / _MARGIN, 1)) ** 2)
    return reduce(np.multiply.outer, ramps)


def _bounds(have: int, want: int) -> Array:
    """Where `have` cells are cut to make `want`, alike from either end."""
    return np.rint(have / 2 + np.linspace(-have / 2, have / 2, want + 1) * (1 - 1e-9)).astype(int)
