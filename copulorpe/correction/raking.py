"""Iterative proportional fitting, or raking: factors that give weighted draws the margins that are wanted.

Every column's margin is made uniform. Some pairs may have targets too, in the cells of their tails.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.correction.cloud import Cloud, Grid
from copulorpe.correction.partition import Partition
from copulorpe.correction.product import Factor, Product
from copulorpe.numerics.arrays import Array, along, effective_size, midpoints
from copulorpe.numerics.interpolation import interpolate


@dataclass(frozen=True)
class RakingSettings:
    """The tuning of the raking.

    Attributes
    ----------
    subcells : int
        While raking, a factor counts as constant across each of so many parts of a cell, on each axis.
    reach : float
        The half-width, in cells, of the kernel that smooths a margin's ratios. Repeating the step sharpens it.
    prior_draws : tuple of float
        The draws are the noise here, so each cell of a margin, and of a pair, gets so many that agree with the target.
    pair_limits : tuple of float
        The least and the greatest value of a pair's factor.
    sweeps_a_round, most_rounds : int
        Margins settle slowly along a thin ridge, so rounds go on until they are close or stop improving.
    least_progress, least_far_progress : float
        A round must cut the margins' error by the first share, or by the second while they are still far off.
    ceilings : tuple of float
        The product's ceiling lies between these multiples of its mean. It is what one sample costs in draws.
    capped_share, capped_tail_share : float
        The ceiling cuts off the product in this share of the start. It cuts off the pairs' tails in at most this share.
    """

    subcells: int = 4
    reach: float = 3.0
    prior_draws: tuple[float, float] = (16.0, 4.0)
    pair_limits: tuple[float, float] = (0.02, 30.0)
    sweeps_a_round: int = 3
    most_rounds: int = 30
    least_progress: float = 0.03
    least_far_progress: float = 0.003
    ceilings: tuple[float, float] = (3.0, 16.0)
    capped_share: float = 1e-3
    capped_tail_share: float = 3e-5


SETTINGS = RakingSettings()
# The median of Kolmogorov's statistic, times the root of the number of draws.
_KOLMOGOROV_MEDIAN = 0.83


@dataclass(frozen=True, eq=False)
class Target:
    """The probability that is wanted in each cell of a grid. NaN leaves a cell free."""

    grid: Grid
    masses: Array

    @classmethod
    def uniform(cls, column: int, partition: Partition) -> "Target":
        return cls({column: partition}, np.diff(partition.edges))


class _Rake:
    """One target's factor, as it is being fitted to some draws.

    Attributes
    ----------
    values : ndarray
        The factor in each cell.
    subcell : ndarray of shape (draws,)
        The subcell in which each draw lies.
    """

    def __init__(self, target: Target, draws: Cloud, values: Array | None) -> None:
        self.target = target
        self.values = np.ones(target.masses.shape) if values is None else values
        parts = SETTINGS.subcells
        fine = {column: _subdivided(partition, parts) for column, partition in target.grid.items()}
        self.middles = [along(midpoints(own.edges), axis, len(fine)) for axis, own in enumerate(fine.values())]
        self.size = parts ** len(fine) * target.masses.size
        self.subcell = np.zeros(len(draws), np.min_scalar_type(self.size))
        for column, partition in fine.items():
            self.subcell *= len(partition)
            self.subcell += draws.cells(column, partition)
        # A tail may have been drawn more densely than the bulk, and is then known better.
        counts = self.sums(np.ones(len(draws)))
        masses = self.sums(draws.weights) / draws.weights.sum()
        self.draws_a_mass = np.where(counts > 0, counts / np.maximum(masses, 1e-300), len(draws))
        self.kernel = None
        if len(fine) == 1:
            (partition,) = target.grid.values()
            self.kernel = partition.local_average(SETTINGS.reach)

    @property
    def factor(self) -> Factor:
        return Factor.on(self.target.grid, self.values)

    def in_subcells(self) -> Array:
        factor = self.factor
        return interpolate(factor.nodes, factor.table, self.middles).ravel()

    def sums(self, weights: Array) -> Array:
        """The sum of the draws' weights in each cell."""
        shape = self.values.shape
        by_subcell = np.bincount(self.subcell, weights, self.size)
        split = [length for cells in shape for length in (cells, SETTINGS.subcells)]
        return by_subcell.reshape(split).sum(axis=tuple(range(1, 2 * len(shape), 2)))

    def step(self, weights: Array) -> Array:
        """Move the factor toward the target, and return by how much that multiplies each draw."""
        sums = self.sums(weights)
        found = self.draws_a_mass * sums / sums.sum()
        wanted = np.where(np.isnan(self.target.masses), found, self.draws_a_mass * self.target.masses)
        before = self.in_subcells()
        if self.kernel is None:
            prior = SETTINGS.prior_draws[1]
            self.values = np.clip(self.values * (wanted + prior) / (found + prior), *SETTINGS.pair_limits)
        else:
            priors = SETTINGS.prior_draws[0] * self.kernel.diagonal()
            self.values = self.values * (self.kernel @ wanted + priors) / (self.kernel @ found + priors)
        return (self.in_subcells() / before).take(self.subcell)

    def distance(self, weights: Array) -> float:
        """The Kolmogorov-Smirnov distance of one column's weighted draws from their target."""
        sums = self.sums(weights)
        return float(np.abs(np.cumsum(sums / sums.sum() - self.target.masses)).max())


def _subdivided(partition: Partition, parts: int) -> Partition:
    edges = np.interp(np.arange(parts * len(partition) + 1) / parts, np.arange(len(partition) + 1), partition.edges)
    return Partition(partition.axis, edges, np.repeat(partition.tied, parts))


def _sweep(rakes: Sequence[_Rake], weights: Array, product: Array, ceiling: float) -> None:
    """One step for each target. `product`, the value of all the factors at each draw, follows in place."""
    for rake in rakes:
        product *= rake.step(weights * np.minimum(product, ceiling))


def roughly_raked(draws: Cloud, margins: Sequence[Target], sweeps: int) -> tuple[Cloud, dict[int, Array]]:
    """The draws with nearly uniform margins, and the values of each column's factor."""
    rakes = [_Rake(target, draws, None) for target in margins]
    product = np.ones(len(draws))
    for _ in range(sweeps):
        _sweep(rakes, draws.weights, product, np.inf)
    return draws.weighted(draws.weights * product), {next(iter(rake.target.grid)): rake.values for rake in rakes}


@dataclass(frozen=True, eq=False)
class Raking:
    """What is to be raked.

    Attributes
    ----------
    draws : Cloud
        Draws from the start, with their importance weights.
    fixed : sequence of Factor
        The factors that are known already.
    margins, pairs : sequence of Target
        A target for every column, and for some pairs.
    first_values : mapping
        For each column, the values with which its factor begins.
    tolerance : float
        The raking ends when every margin is within this Kolmogorov-Smirnov distance of uniform.
    far : float
        Beyond this distance it goes on even if it gains little.
    """

    draws: Cloud
    fixed: Sequence[Factor]
    margins: Sequence[Target]
    pairs: Sequence[Target]
    first_values: Mapping[int, Array]
    tolerance: float
    far: float = math.inf


def raked(raking: Raking) -> Product:
    """The whole correction: the fixed factors times those that meet the targets, with its scale and its ceiling."""
    draws = raking.draws
    margins = [_Rake(target, draws, raking.first_values[next(iter(target.grid))]) for target in raking.margins]
    pairs = [_Rake(target, draws, None) for target in raking.pairs]
    fixed = Product(tuple(raking.fixed)).at_many(draws.u)
    product = fixed.copy()
    for rake in margins:
        product *= rake.in_subcells().take(rake.subcell)

    distance = math.inf
    for round_number in range(SETTINGS.most_rounds):
        # The first round finds how high the pairs' factors must go, so it has the highest ceiling.
        is_highest = bool(pairs) and round_number == 0
        ceiling = _ceiling(draws.weights, product, fixed if pairs else None, is_highest=is_highest)
        for _ in range(SETTINGS.sweeps_a_round):
            # Two rounds settle the pairs. More would only fit them to the noise of the draws.
            _sweep([*pairs, *margins] if round_number < 2 else margins, draws.weights, product, ceiling)
        weights = draws.weights * np.minimum(product, ceiling)
        earlier_distance = distance
        distance = max(rake.distance(weights) for rake in margins)
        least_progress = SETTINGS.least_far_progress if distance > raking.far else SETTINGS.least_progress
        has_stalled = distance > (1 - least_progress) * earlier_distance
        if (distance < raking.tolerance or has_stalled) and (round_number or not pairs):
            break

    factors = _merged([*raking.fixed, *(rake.factor for rake in [*pairs, *margins])])
    values = np.minimum(fixed * Product(tuple(rake.factor for rake in [*pairs, *margins])).at_many(draws.u), ceiling)
    mean = np.average(values, weights=draws.weights)
    error = np.linalg.norm(draws.weights * (values - mean)) / draws.weights.sum()
    weights = draws.weights * values
    distance = max(rake.distance(weights) for rake in margins)
    noise = _KOLMOGOROV_MEDIAN / math.sqrt(effective_size(weights))
    return Product(factors, 1 / mean, ceiling / mean, error / mean, math.hypot(distance, noise))


def _ceiling(weights: Array, product: Array, fixed: Array | None, *, is_highest: bool) -> float:
    """`fixed` is the part of the product that is not being raked. It is given if there are pairs' tails to keep."""
    lowest, highest = np.multiply(SETTINGS.ceilings, np.average(product, weights=weights))
    if is_highest:
        return float(highest)
    ceiling = _upper_quantile(product, weights, SETTINGS.capped_share, lowest)
    if fixed is not None:
        raked_part = product / np.maximum(fixed, 1)
        ceiling = _upper_quantile(raked_part, weights, SETTINGS.capped_tail_share, ceiling)
    return float(min(ceiling, highest))


def _upper_quantile(values: Array, weights: Array, share: float, least: float) -> float:
    """The value above which this share of the weight lies, or `least` if that is greater."""
    high = np.flatnonzero(values > least)
    falling = high[np.argsort(-values[high])]
    place = np.searchsorted(np.cumsum(weights[falling]), share * weights.sum())
    return float(values[falling[place]]) if place < len(falling) else least


def _merged(factors: Sequence[Factor]) -> tuple[Factor, ...]:
    """The same product with one factor for each single column, which is quicker to evaluate."""
    singles: dict[int, Factor] = {}
    for factor in (factor for factor in factors if len(factor.columns) == 1):
        other = singles.get(factor.columns[0])
        if other is not None:
            nodes = np.union1d(factor.nodes[0], other.nodes[0])
            table = np.interp(nodes, factor.nodes[0], factor.table) * np.interp(nodes, other.nodes[0], other.table)
            factor = Factor(factor.columns, (nodes,), table)
        singles[factor.columns[0]] = factor
    return (*(factor for factor in factors if len(factor.columns) > 1), *singles.values())
