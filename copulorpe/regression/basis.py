"""The functions of one predictor, from which the regression builds its curves and surfaces.

On a continuous axis they are a line, a parabola and cosines of rising frequency. Each is even or odd about
the axis's middle, so that a symmetric function can be learned from both halves at once.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import locate

# A column with no more values than this is a flag or a code, and each value gets an effect of its own.
MOST_DISCRETE = 16
# Surfaces use only the smoother functions of a column, so their tables need only one node in so many.
_SURFACE_STEP = 4


@dataclass(frozen=True, eq=False)
class Basis:
    """A predictor's `nodes`, and `functions` on them, a column each and the smoothest first.

    Only the curve of the leading parameter takes more than `usual` of them. A discrete axis has no such order,
    and 0 there. The table of a surface has one node in `surface_step`. Before all these come so many
    functions of narrow `regions`, which every term uses.
    """

    nodes: Array
    functions: Array
    frequency: Array
    is_odd: Array
    is_line: Array
    usual: int = 0
    surface_step: int = 1
    regions: int = 0

    @property
    def kinds(self) -> Array:
        """Functions of one kind are likely to matter alike: the line, the other even ones and the other odd ones.
        Each function of a region is a kind of its own."""
        places = np.arange(len(self.is_line))
        if not self.usual:
            return places
        return np.where(places < self.regions, 3 + places, ~self.is_line * (1 + self.is_odd))

    def first(self, share: float) -> int:
        """How many functions make up this share of the usual number."""
        count = self.functions.shape[1]
        return self.regions + max(2, round(min(share * self.usual, count - self.regions))) if self.usual else count

    def with_regions(self, functions: Array, data: Array) -> "Basis":
        """With these functions of regions, a column each, before its own."""
        added = (functions.shape[1], 0)
        return replace(
            self,
            functions=np.column_stack([_centred(self.nodes, functions, data), self.functions]),
            frequency=np.pad(self.frequency, added, constant_values=1),
            is_odd=np.pad(self.is_odd, added),
            is_line=np.pad(self.is_line, added),
            regions=self.regions + functions.shape[1],
        )


def bulk_range(x: Array) -> tuple[float, float]:
    """The least and greatest values, leaving out any that lie far from the rest."""
    level = max(0.002, 1 / (len(x) - 1))
    low, high = np.quantile(x, [level, 1 - level])
    near = x[np.abs(x - (low + high) / 2) <= 1.5 * (high - low)]
    near = near if len(near) and np.ptp(near) else x
    return float(near.min()), float(near.max())


def column_basis(x: Array, size: float, categories: int = 0) -> Basis:
    """The basis of a column, for an effective number of rows."""
    values = np.arange(float(categories)) if categories else np.unique(x)
    if categories or len(values) <= MOST_DISCRETE:
        return _indicators(values, x, categories > 0)
    low, high = bulk_range(x)
    # The nodes are symmetric about the data's centre, if that is near the middle.
    centre = low + float(np.mean(np.quantile(x, [0.05, 0.15, 0.25, 0.75, 0.85, 0.95]) - low))
    if abs(centre - (low + high) / 2) < (high - low) / 6:
        low, high = min(low, 2 * centre - high), max(high, 2 * centre - low)
    # The leading parameter resolves detail sooner than the others do: the prior, and not this count, is to limit it.
    usual = int(np.clip(2 * size ** (1 / 3), 4, 64))
    count = int(np.clip(5 * size ** (1 / 3), usual, 160))
    nodes = np.linspace(low, high, _SURFACE_STEP * math.ceil(3 * count / _SURFACE_STEP) + 1)
    return replace(cosine_basis(nodes, count, x, symmetric=True), usual=usual, surface_step=_SURFACE_STEP)


def cosine_basis(nodes: Array, count: int, data: Array, *, symmetric: bool) -> Basis:
    """So many functions of a node's rank. If `symmetric`, the odd ones are expected to be small."""
    position, place = np.linspace(0, 1, len(nodes)), np.arange(count)
    cosines = np.cos(np.pi * np.outer(position, np.arange(1, count - 1)))
    functions = _centred(nodes, np.column_stack([3 * (position - 0.5), 8 * (position - 0.5) ** 2, cosines]), data)
    return Basis(nodes, functions, np.maximum((place - 1) / 2, 1), (place % 2 == 0) & symmetric, place == 0, count)


def _indicators(values: Array, data: Array, is_category: bool) -> Basis:
    """An effect for each value. Numbers also get a trend, and codes that differ only in sign share most of theirs."""
    has_trend = not is_category and len(values) > 2
    is_signed = has_trend and len(np.unique(np.abs(values))) < len(values)
    codes = np.abs(values) if is_signed else values
    # Of two values, one effect says all.
    even = [2.0 * (codes == code) for code in np.unique(codes)[: 1 if len(values) == 2 else None]]
    trend = [np.linspace(-1.5, 1.5, len(values))] if has_trend else []
    odd = [effect * np.sign(values) for effect in even] if is_signed else []
    functions = _centred(values, np.column_stack([*even, *trend, *odd]), data)
    place = np.arange(functions.shape[1])
    return Basis(values, functions, np.ones(len(place)), (place >= len(even)) & is_signed, place == len(even))


def _centred(nodes: Array, functions: Array, data: Array) -> Array:
    """With zero mean over the data, a surface cannot stand in for a curve."""
    shares = locate([nodes], [data], len(data)).matrix().mean(axis=0)
    return np.asarray(functions - shares @ functions)
