"""The functions of one predictor, from which the regression builds its curves and surfaces.

On a continuous axis they are a line, a parabola and cosines of rising frequency. Each is even or odd about
the axis's middle, so that a symmetric function can be learned from both halves at once.
"""

import math
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array

# A column with no more values than this is a flag or a code, and each value gets an effect of its own.
MOST_DISCRETE = 16


@dataclass(frozen=True, eq=False)
class Basis:
    """A predictor's `nodes`, and `functions` on them, a column each and the smoothest first.

    Each function has a `frequency`, and a `kind`: functions of one kind are likely to matter alike. Only the
    curve of the leading parameter takes more than `usual` of them. A discrete axis has no such order, and 0 there.
    """

    nodes: Array
    functions: Array
    frequency: Array
    is_odd: Array
    is_line: Array
    kind: Array
    usual: int

    def first(self, share: float) -> int:
        """How many functions make up this share of the usual number."""
        count = self.functions.shape[1]
        return max(2, round(min(share * self.usual, count))) if self.usual else count

    def step(self, count: int) -> int:
        """How many nodes may be skipped by a table that holds so many functions."""
        cells = len(self.nodes) - 1
        return max(step for step in (1, 2, 4) if step == 1 or (cells % step == 0 and cells >= 3 * count * step))


def bulk_range(x: Array) -> tuple[float, float]:
    """The least and greatest values, leaving out any that lie far from the rest."""
    level = max(0.002, 1 / (len(x) - 1))
    low, high = np.quantile(x, [level, 1 - level])
    near = x[np.abs(x - (low + high) / 2) <= 1.5 * (high - low)]
    near = near if len(near) and np.ptp(near) else x
    return float(near.min()), float(near.max())


def column_basis(x: Array, size: float, categories: int = 0) -> Basis:
    """The basis of a column, for an effective number of rows.

    Its nodes are symmetric about the data's centre if that is near the middle.
    """
    values = np.arange(float(categories)) if categories else np.unique(x)
    if categories or len(values) <= MOST_DISCRETE:
        return _indicators(values, x, categories > 0)
    low, high = bulk_range(x)
    centre = low + float(np.mean(np.quantile(x, [0.05, 0.15, 0.25, 0.75, 0.85, 0.95]) - low))
    if abs(centre - (low + high) / 2) < (high - low) / 6:
        low, high = min(low, 2 * centre - high), max(high, 2 * centre - low)
    # The leading parameter resolves detail sooner than the others do: the prior, and not this count, is to limit it.
    usual = int(np.clip(2 * size ** (1 / 3), 4, 64))
    count = int(np.clip(5 * size ** (1 / 3), usual, 160))
    return waves_on(np.linspace(low, high, 4 * math.ceil(0.75 * count) + 1), count, usual, x, symmetric=True)


def waves_on(nodes: Array, count: int, usual: int, data: Array, *, symmetric: bool) -> Basis:
    """So many functions of a node's place among the nodes. If `symmetric`, the odd ones are expected to be small."""
    position, place = np.linspace(0, 1, len(nodes)), np.arange(count)
    waves = np.cos(np.pi * np.outer(position, np.arange(1, count - 1)))
    functions = np.column_stack([3 * (position - 0.5), 8 * (position - 0.5) ** 2, waves])
    is_odd = (place % 2 == 0) & symmetric
    # The kinds are the line, the other even functions and the other odd ones.
    kind = (place > 0) * (1 + is_odd)
    frequency = np.maximum((place - 1) / 2, 1)
    return Basis(nodes, _centred(nodes, functions, data), frequency, is_odd, place == 0, kind, usual)


def _indicators(values: Array, data: Array, is_category: bool) -> Basis:
    """An effect for each value. Numbers also get a trend, and signed codes such as PDG's share most of their effect."""
    sizes = np.abs(values)
    is_signed = not is_category and len(np.unique(sizes)) < len(values) > 2
    even = (
        sizes[:, None] == np.unique(sizes) if is_signed else np.eye(len(values))[:, : 1 if len(values) == 2 else None]
    )
    odd = (even * np.sign(values)[:, None])[:, : None if is_signed else 0]
    trend = np.linspace(-1.5, 1.5, len(values))[:, None][:, : int(not is_category and len(values) > 2)]
    functions = np.hstack([2 * even, trend, 2 * odd])
    place = np.arange(functions.shape[1])
    is_odd = place >= len(place) - odd.shape[1] - is_signed
    is_line = (place == even.shape[1]) & bool(trend.size)
    return Basis(values, _centred(values, functions, data), np.ones(len(place)), is_odd, is_line, place, 0)


def _centred(nodes: Array, functions: Array, data: Array) -> Array:
    """With zero mean over the data, a surface cannot stand in for a curve."""
    cell = np.interp(data, nodes, np.arange(len(nodes)))
    left = np.minimum(cell.astype(int), len(nodes) - 2)
    shares = np.bincount(np.r_[left, left + 1], np.r_[left + 1 - cell, cell - left], len(nodes)) / len(data)
    return np.asarray(functions - shares @ functions)
