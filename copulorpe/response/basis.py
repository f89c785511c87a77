"""Smooth functions of the predictors: a curve in each, and a surface for each pair.

On one axis the functions are those of a cubic smoothing spline, in order of frequency and scaled so that
independent coefficients give the spline's prior. They fall into groups, each with a variance to be
learned. Even and odd functions are kept apart, so a detector that is symmetric in eta is learned from both
halves at once, and one that is not is still followed.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.base.arrays import Array

CONSTANT, LINEAR, EVEN, ODD = range(4)
# The gen axis is even in pT to the power of minus this.
_WARP = 0.4
# Before the data speak: the size of a surface beside a curve's, and of an odd function beside an even one's.
_SURFACE_SIZE = 0.1
_ODD_SIZE = 0.05


@dataclass(frozen=True, eq=False)
class Axis:
    """The nodes of a predictor, functions on them (a column each), and the kind and expected size of each."""

    nodes: Array
    functions: Array
    kinds: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class Term:
    """Products of one function from each axis's matrix. `groups` labels them, 0 being the constant's
    label, and `sizes` says how large each is expected to be."""

    factors: tuple[Array, ...]
    groups: Array
    sizes: Array

    def values(self, coefficients: Array) -> Array:
        table = coefficients.reshape([factor.shape[1] for factor in self.factors])
        for factor in self.factors:
            table = np.tensordot(table, factor, (0, 1))
        return table.ravel()

    def project(self, table: Array) -> Array:
        for factor in self.factors:
            table = np.tensordot(table, factor, (0, 0))
        return table.ravel()

    def gram(self, other: "Term", table: Array) -> Array:
        """The sum over nodes of `table` times each pair of functions, an axis at a time."""
        pairs = list(zip(self.factors, other.factors))
        order = np.argsort([left.shape[1] * right.shape[1] for left, right in pairs], kind="stable")
        table = table.transpose(order)
        for axis in order:
            left, right = pairs[axis]
            table = (table.reshape(len(left), -1).T[:, None, :] * left.T) @ right
            table = table.reshape(-1)
        table = table.reshape([factor.shape[1] for axis in order for factor in pairs[axis]])
        place = 2 * np.argsort(order)
        return table.transpose([*place, *(place + 1)]).reshape(len(self.groups), len(other.groups))


def bulk_range(x: Array) -> tuple[float, float]:
    """The least and greatest values, leaving out any that lie far from the rest."""
    level = max(0.002, 1 / (len(x) - 1))
    low, high = np.quantile(x, [level, 1 - level])
    near = x[np.abs(x - (low + high) / 2) <= 1.5 * (high - low)]
    near = near if len(near) and np.ptp(near) else x
    return float(near.min()), float(near.max())


def gen_axis(log_gen: Array, count: int) -> Axis:
    """Nodes closer together at low pT, where a response changes fastest."""
    low, high = bulk_range(log_gen)
    position = np.linspace(0, 1, 3 * count)
    nodes = low - np.log1p(position * math.expm1(-_WARP * (high - low))) / _WARP
    # Smoother than a cubic spline, because the curves must be carried on under the threshold.
    functions, kinds = _spline_functions(position, count, np.interp(log_gen, nodes, position), decay=3)
    return Axis(nodes, functions, np.minimum(kinds, EVEN), np.ones(count))


def given_axis(x: Array, count: int) -> Axis:
    """Even nodes, laid symmetrically about the data's centre if that is anywhere near the middle."""
    low, high = bulk_range(x)
    centre = low + float(np.mean(np.quantile(x, [0.05, 0.15, 0.25, 0.75, 0.85, 0.95]) - low))
    if abs(centre - (low + high) / 2) < (high - low) / 6:
        low, high = min(low, 2 * centre - high), max(high, 2 * centre - low)
    position = np.linspace(0, 1, 2 * count + 1)
    functions, kinds = _spline_functions(position, count, np.clip((x - low) / (high - low), 0, 1), decay=2)
    return Axis(low + position * (high - low), functions, kinds, np.where(kinds == EVEN, 1, _ODD_SIZE))


def _spline_functions(position: Array, count: int, data: Array, decay: float) -> tuple[Array, Array]:
    frequency = np.arange(1, count - 1)
    centred = position - 0.5
    waves = np.cos(np.pi * np.outer(position, frequency)) / np.maximum(frequency / 2, 1) ** decay
    functions = np.column_stack([3 * centred, 8 * centred**2, waves])
    # With zero mean over the data, a surface cannot stand in for a curve.
    occupancy = np.bincount(np.rint(data * (len(position) - 1)).astype(int), minlength=len(position))
    return functions - occupancy @ functions / len(data), np.r_[LINEAR, EVEN, np.where(frequency % 2, ODD, EVEN)]


def terms(axes: Sequence[Axis], curve_share: float, surface_share: float) -> list[Term]:
    """A constant, curves and surfaces, using these shares of each axis's functions."""

    def term(used: Sequence[int], share: float) -> Term:
        factors, groups, sizes = [], np.array([CONSTANT]), np.array([_SURFACE_SIZE if len(used) > 1 else 1.0])
        for j, axis in enumerate(axes):
            count = max(2, round(share * len(axis.kinds) * (1 if len(used) < 2 or j else 1.3)))
            factors.append(axis.functions[:, :count] if j in used else np.ones((len(axis.nodes), 1)))
            if j in used:
                groups, sizes = np.add.outer(groups, axis.kinds[:count] * 4**j), np.outer(sizes, axis.sizes[:count])
        return Term(tuple(factors), groups.ravel(), sizes.ravel())

    indices = range(len(axes))
    curves = [term([j], curve_share) for j in indices]
    return [term([], 0), *curves, *(term(pair, surface_share) for pair in itertools.combinations(indices, 2))]
