"""Smooth functions of the predictors: a curve in each, and a surface for each pair.

On one axis the functions are a line, a parabola and cosines of rising frequency. Each is even or odd about
the axis's middle, so that a detector that is symmetric in eta can be learned from both halves at once.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array

# The gen axis is even in pT to the power of minus this, because a response changes fastest at low pT.
_WARP = 0.4


@dataclass(frozen=True, eq=False)
class Axis:
    """The nodes of a predictor, and functions on them: a column each, odd and even in turn."""

    nodes: Array
    functions: Array


@dataclass(frozen=True, eq=False)
class Term:
    """Products of one function from each axis's matrix, which is just [[1]] for an axis that is not `used`.

    Tables have an axis for each predictor, of length 1 where they are constant or have been summed.
    """

    factors: tuple[Array, ...]
    used: tuple[int, ...]

    @property
    def shape(self) -> list[int]:
        return [factor.shape[1] for factor in self.factors]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def values(self, coefficients: Array) -> Array:
        table = coefficients.reshape(self.shape)
        for factor in self.factors:
            table = np.tensordot(table, factor, (0, 1))
        return table

    def project(self, table: Array) -> Array:
        for factor in self.factors:
            table = np.tensordot(table, factor, (0, 0))
        return table.ravel()

    def gram(self, other: "Term", table: Array) -> Array:
        """The sum over nodes of `table` times each pair of functions, an axis at a time."""
        pairs = [
            [np.broadcast_to(factor, (nodes, factor.shape[1])) for factor in pair]
            for nodes, *pair in zip(table.shape, self.factors, other.factors)
        ]
        order = np.argsort([left.shape[1] * right.shape[1] for left, right in pairs], kind="stable")
        table = table.transpose(order)
        for axis in order:
            left, right = pairs[axis]
            table = (table.reshape(len(left), -1).T[:, None, :] * left.T) @ right
            table = table.reshape(-1)
        table = table.reshape([factor.shape[1] for axis in order for factor in pairs[axis]])
        place = 2 * np.argsort(order)
        return table.transpose([*place, *(place + 1)]).reshape(len(self), len(other))


def bulk_range(x: Array) -> tuple[float, float]:
    """The least and greatest values, leaving out any that lie far from the rest."""
    level = max(0.002, 1 / (len(x) - 1))
    low, high = np.quantile(x, [level, 1 - level])
    near = x[np.abs(x - (low + high) / 2) <= 1.5 * (high - low)]
    near = near if len(near) and np.ptp(near) else x
    return float(near.min()), float(near.max())


def gen_axis(log_gen: Array, count: int) -> Axis:
    low, high = bulk_range(log_gen)
    position = np.linspace(0, 1, 3 * count)
    nodes = low - np.log1p(position * math.expm1(-_WARP * (high - low))) / _WARP
    return Axis(nodes, _functions(position, count, np.interp(log_gen, nodes, position)))


def given_axis(x: Array, count: int) -> Axis:
    """Even nodes, laid symmetrically about the data's centre if that is anywhere near the middle."""
    low, high = bulk_range(x)
    centre = low + float(np.mean(np.quantile(x, [0.05, 0.15, 0.25, 0.75, 0.85, 0.95]) - low))
    if abs(centre - (low + high) / 2) < (high - low) / 6:
        low, high = min(low, 2 * centre - high), max(high, 2 * centre - low)
    position = np.linspace(0, 1, 2 * count + 1)
    return Axis(low + position * (high - low), _functions(position, count, np.clip((x - low) / (high - low), 0, 1)))


def _functions(position: Array, count: int, data: Array) -> Array:
    centred = position - 0.5
    waves = np.cos(np.pi * np.outer(position, np.arange(1, count - 1)))
    functions = np.column_stack([3 * centred, 8 * centred**2, waves])
    # With zero mean over the data, a surface cannot stand in for a curve.
    return functions - [np.interp(data, position, function).mean() for function in functions.T]


def terms(axes: Sequence[Axis], curve_share: float, surface_share: float) -> Iterator[Term]:
    """A constant, curves and surfaces, using these shares of each axis's functions."""
    for order, share in enumerate((0, curve_share, surface_share)):
        for used in itertools.combinations(range(len(axes)), order):
            # The gen axis has few functions, so a surface takes more of them.
            shares = [share * (1.3 if order == 2 and j == 0 else 1) for j in range(len(axes))]
            factors = [
                axis.functions[:, : max(2, round(shares[j] * axis.functions.shape[1]))]
                if j in used
                else np.ones((1, 1))
                for j, axis in enumerate(axes)
            ]
            yield Term(tuple(factors), used)
