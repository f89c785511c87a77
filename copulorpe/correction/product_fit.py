"""Fitting a product of factors to any start that can be drawn from, one factor after another.

Each factor is LOrPE of the rows observed over the rows expected. Draws from the start, weighted by the factors so
far, give the expected rows. A factor is kept if it raises the likelihood of left-out rows.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from copulorpe.correction.partition import Partition
from copulorpe.correction.product import Factor, Product
from copulorpe.execution.progress import track
from copulorpe.execution.threads import thread_map
from copulorpe.numerics.arrays import Array, compiled, find_cells, flat
from copulorpe.numerics.interpolation import Stencil, locate
from copulorpe.variables.axes import Axis

# By the number of columns in a factor: its cells along each, and the reaches of the kernels tried, in cells.
_CELLS = {1: (96,), 2: (96, 240), 3: (24,)}
_REACHES = {1: (3.0,), 2: (2.0, 3.5, 6.0, 12.0, 24.0, 48.0), 3: (2.0, 4.0, 8.0)}
# A factor that gains so many nats a row is tried on the finer cells too.
_DETAILED_GAIN = 0.025
# Candidates are ranked on this many cells, with one kernel and this many draws.
_GLANCE_CELLS, _GLANCE_REACH, _GLANCE_DRAWS = {2: 24, 3: 8}, 3.0, 100_000
_MOST_TRIPLES, _MOST_FACTORS = 1600, 80
# The cells of a margin reach far into its tails. Those of pairs and triples are nearly even.
_STRETCH = {1: 1.5, 2: 1.15, 3: 1.0}
# So many rows that agree with the start are added to each cell, so that a factor tends to 1 where rows are few.
_PRIOR_ROWS = 2.0
_LEAST_FACTOR = 0.03
# A factor must gain so many nats, and so many a row, lest it cost time in every later call for nothing.
_LEAST_GAIN, _LEAST_GAIN_A_ROW = 3.0, 3e-4
# The search ends after so many candidates in a row have failed.
_PATIENCE = 8
# Weighted draws must stay worth this share of their number, or the expected rows and the normaliser are noise.
_LEAST_EFFICIENCY = 0.25
# The product is held below this many times its mean, which is what one sample costs in draws.
_CEILINGS = (3.0, 16.0)
_CACHED_DRAWS = 1 << 14
# Margins settle slowly along a thin ridge, so rounds of sweeps go on until they are close or stop improving.
_MARGIN_SWEEPS, _MOST_MARGIN_ROUNDS, _CLOSE_MARGINS = 3, 15, 0.0015
# The search has so many draws for each row, within limits. The margins are set by draws worth so many unweighted ones.
_DRAWS_A_ROW, _SEARCH_DRAWS, _FINAL_DRAWS = 25, (40_000, 400_000), 130_000


@dataclass(frozen=True, eq=False)
class Observed:
    """Rows as points of the cube, one array for each column, with weights on the scale of a count of rows.

    `ties` lists, for each column, the stretches that repeated values fill. Columns are tried in the given `order`.
    """

    u: Sequence[Array]
    weights: Array
    axes: Sequence[Axis]
    ties: Sequence[Array]
    order: Sequence[int]


class _Cloud:
    """Weighted points, and their cells, which are found once for each partition."""

    def __init__(self, u: Sequence[Array], weights: Array) -> None:
        self.u, self.weights = u, weights
        self._cells: dict[tuple[int, Partition], Array] = {}

    def cells(self, column: int, partition: Partition) -> Array:
        if (column, partition) not in self._cells:
            self._cells[column, partition] = find_cells(flat(partition.edges), flat(self.u[column])).astype(np.uint8)
        return self._cells[column, partition]

    def counts(self, columns: Sequence[int], partitions: Sequence[Partition], weights: Array | None = None) -> Array:
        """The share of the weight in each cell. Other `weights` may stand in, for the first points or for all."""
        shape, weights = [len(p) for p in partitions], self.weights if weights is None else weights
        cells = [self.cells(k, p) for k, p in zip(columns, partitions)]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        sums = _count(tuple((cells * 3)[:3]), tuple([*strides, 0, 0][:3]), weights, math.prod(shape))
        return sums.reshape(shape) / sums.sum()


def fit_product(draw: Callable[[int], Sequence[Array]], observed: Observed, tails: Sequence[Factor] = ()) -> Product:
    """Correct a start on pairs and triples, and make its margins uniform.

    Each call of `draw` gives so many fresh draws. `tails` are factors of one column that are known beforehand.
    """
    columns = range(len(observed.u))
    grids = {
        (order, cells): [Partition.of(observed.axes[k], observed.ties[k], cells, _STRETCH[order]) for k in columns]
        for order, cells in [*((order, n) for order in _CELLS for n in _CELLS[order]), *_GLANCE_CELLS.items()]
    }
    u, margins = draw(int(np.clip(_DRAWS_A_ROW * observed.weights.sum(), *_SEARCH_DRAWS))), grids[1, _CELLS[1][0]]
    rows, draws = _Cloud(observed.u, observed.weights), _Cloud(u, np.ones(len(u[0])) * Product(tuple(tails)).at(u))
    tables = _level_margins(draws, margins, observed.order, [np.ones(len(p)) for p in margins], np.inf, 2)
    factors: list[Factor] = []
    candidates: list[tuple[int, ...]] = list(itertools.combinations(observed.order, 2))
    for order in (2, 3):
        ranked = _ranked(candidates, rows, draws, grids[order, _GLANCE_CELLS[order]])
        factors += _add_factors(
            ranked, rows, draws, [grids[order, n] for n in _CELLS[order]], _MOST_FACTORS - len(factors)
        )
        candidates = _triples(ranked, observed.order) if order == 2 else []
    # The draws that chose the factors flatter them, so fresh ones set the margins and the scale.
    u = draw(round(_FINAL_DRAWS * len(u[0]) / max(_effective(draws.weights), _LEAST_EFFICIENCY * len(u[0]))))
    draws = _Cloud(u, _at_draws(Product((*factors, *_singles(margins, tables, tails))), u))
    off = math.inf
    for _ in range(_MOST_MARGIN_ROUNDS):
        ceiling = float(np.clip(np.quantile(draws.weights, 0.999), *np.multiply(_CEILINGS, draws.weights.mean())))
        tables = _level_margins(draws, margins, observed.order, tables, ceiling, _MARGIN_SWEEPS)
        capped = np.minimum(draws.weights, ceiling)
        shares = (draws.counts([k], [margins[k]], capped) for k in columns)
        before, off = off, max(np.abs(np.cumsum(own) - p.edges[1:]).max() for own, p in zip(shares, margins))
        if off < _CLOSE_MARGINS or off > 0.97 * before:
            break
    draws.weights = np.minimum(draws.weights, ceiling)
    mean, error = draws.weights.mean(), draws.weights.std() / math.sqrt(len(u[0]))
    singles = _singles(margins, tables, tails)
    # The draws' own margins are uncertain by about the median of Kolmogorov's statistic.
    noise = 0.83 / math.sqrt(_effective(draws.weights))
    return Product((*factors, *singles), 1 / mean, ceiling / mean, error / mean, math.hypot(off, noise))


def _at_draws(product: Product, u: Sequence[Array]) -> Array:
    parts = [[x[first : first + _CACHED_DRAWS] for x in u] for first in range(0, len(u[0]), _CACHED_DRAWS)]
    return np.concatenate(list(thread_map(product.at, parts, "weighing draws")))


def _singles(margins: Sequence[Partition], tables: Sequence[Array], tails: Sequence[Factor]) -> list[Factor]:
    singles = [_tabulated((k,), [partition], table) for k, (partition, table) in enumerate(zip(margins, tables))]
    for tail in tails:
        (k,), nodes = tail.columns, np.union1d(singles[tail.columns[0]].nodes[0], tail.nodes[0])
        table = math.prod(np.interp(nodes, factor.nodes[0], factor.table) for factor in (singles[k], tail))
        singles[k] = Factor((k,), (nodes,), np.asarray(table))
    return singles


def _level_margins(
    draws: _Cloud, margins: Sequence[Partition], order: Sequence[int], tables: list[Array], ceiling: float, sweeps: int
) -> list[Array]:
    """Iterative proportional fitting, with smoothed ratios. The weights of the draws follow the tables."""
    tables = list(tables)
    stencils: dict[int, Stencil] = {}
    for _, k in itertools.product(range(sweeps), order):
        partition, capped = margins[k], np.minimum(draws.weights, ceiling)
        size = _effective(capped)
        wanted, expected = size * np.diff(partition.edges), size * draws.counts([k], [partition], capped)
        # Degree 0, since repeating the step sharpens it; and a firmer prior, since here the draws are the noise.
        filters = [partition.filters(*_REACHES[1])[[0, 0]]]
        change = _ratio(wanted, expected, filters, 8 * _PRIOR_ROWS)[0]
        before, after = (_tabulated((k,), [partition], t) for t in (tables[k], tables[k] * change))
        stencils[k] = stencils.get(k) or locate(before.nodes, [draws.u[k]], len(capped))
        draws.weights = draws.weights * (stencils[k].read(after.table) / stencils[k].read(before.table))
        tables[k] = tables[k] * change
    return tables


def _ranked(
    candidates: Sequence[tuple[int, ...]], rows: _Cloud, draws: _Cloud, grids: Sequence[Partition]
) -> list[tuple[int, ...]]:
    """The candidates, those first that gain most on coarse cells."""
    filters, some = [partition.filters(_GLANCE_REACH) for partition in grids], draws.weights[:_GLANCE_DRAWS]
    worth = _effective(some)

    def glance(columns: tuple[int, ...]) -> float:
        partitions = [grids[k] for k in columns]
        observed, expected = rows.counts(columns, partitions), draws.counts(columns, partitions, some)
        return _best_ratio(observed, expected, rows.weights.sum(), worth, [[filters[k] for k in columns]])[0]

    gains = [glance(columns) for columns in candidates]
    return [candidates[k] for k in np.argsort(np.negative(gains), kind="stable")]


def _triples(pairs: Sequence[tuple[int, ...]], order: Sequence[int]) -> list[tuple[int, ...]]:
    """Every triple if there are few, and else those that hold the most promising pairs."""
    found = (tuple(k for k in order if k in (*pair, third)) for pair in pairs[:_MOST_TRIPLES] for third in order)
    return [triple for triple in dict.fromkeys(found) if len(triple) > 2][:_MOST_TRIPLES]


def _add_factors(
    candidates: Sequence[tuple[int, ...]], rows: _Cloud, draws: _Cloud, grids: Sequence[Sequence[Partition]], most: int
) -> list[Factor]:
    """`grids` holds the columns' partitions at each fineness, the coarsest first."""
    factors: list[Factor] = []
    size, failures = rows.weights.sum(), 0
    for columns in track(candidates, "fitting corrections"):
        if failures >= _PATIENCE or len(factors) >= most:
            break
        factor, failures = _fit_factor(columns, rows, draws, grids[0]), failures + 1
        if factor.gain > _DETAILED_GAIN:
            finer = (_fit_factor(columns, rows, draws, grid) for grid in grids[1:])
            factor = max([factor, *finer], key=lambda each: each.gain)
        if factor.gain < max(_LEAST_GAIN / size, _LEAST_GAIN_A_ROW):
            continue
        weights = draws.weights * _at_draws(Product((factor,)), draws.u)
        if _effective(weights) > _LEAST_EFFICIENCY * len(weights):
            draws.weights, failures = weights, 0
            factors.append(factor)
    return factors


def _fit_factor(columns: tuple[int, ...], rows: _Cloud, draws: _Cloud, grid: Sequence[Partition]) -> Factor:
    partitions, size = [grid[k] for k in columns], rows.weights.sum()
    smoothers = [[partition.filters(reach) for partition in partitions] for reach in _REACHES[len(columns)]]
    observed, expected = rows.counts(columns, partitions), draws.counts(columns, partitions)
    gain, table = _best_ratio(observed, expected, size, _effective(draws.weights), smoothers)
    return replace(_tabulated(columns, partitions, table), gain=gain / size)


def _best_ratio(
    observed: Array, expected: Array, size: float, draws: float, smoothers: Sequence[Sequence[Array]]
) -> tuple[float, Array]:
    """The gain in nats, and the table, of the smoother that is best for left-out rows.

    The cells hold shares: of `size` rows observed, and of so many effective `draws` from the model so far.
    """
    filled, found = observed > 0, []
    for filters in smoothers:
        for degree in (0, 1):
            ratio, own = _ratio(size * observed, size * expected, [f[[0, degree]] for f in filters], _PRIOR_ROWS)
            # Each draw has lowered the ratio in its own cell, which would flatter a fine smoother.
            total = np.vdot(ratio + own * (size / draws), expected)
            left_out = np.maximum(ratio[filled] - own[filled], _LEAST_FACTOR)
            found.append((size * float(observed[filled] @ np.log(left_out / total)), ratio / total))
    return max(found, key=lambda entry: entry[0])


def _ratio(observed: Array, expected: Array, filters: Sequence[Array], prior: float) -> tuple[Array, Array]:
    """1 plus the smoothed excess over the smoothed expectation; and what one row adds in its own cell.

    Each axis has two matrices: one of degree 0 for the expectation, which must stay positive, and one for the excess.
    """
    both = np.array([expected, observed - expected])
    for matrices in filters:
        both = both.reshape(2, matrices.shape[-1], -1).mT @ matrices.mT
    exposure, excess = both.reshape(2, *observed.shape)
    plain, own = (reduce(np.multiply.outer, [matrices[k].diagonal() for matrices in filters]) for k in (0, 1))
    exposure += prior * plain
    return np.maximum(1 + excess / exposure, _LEAST_FACTOR), own / exposure


def _tabulated(columns: tuple[int, ...], partitions: Sequence[Partition], values: Array) -> Factor:
    nodes, cells = zip(*(partition.nodes for partition in partitions))
    return Factor(columns, nodes, values[np.ix_(*cells)])


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


@compiled
def _count(places: tuple[Array, ...], strides: tuple[int, ...], weights: Array, cells: int) -> Array:
    """Always of three axes, so that it is compiled once. A stride of 0 ignores an axis."""
    (a, b, c), (step_a, step_b, step_c) = places, strides
    sums = np.zeros(cells)
    for i in range(len(weights)):
        sums[np.uint32(a[i] * step_a + b[i] * step_b + c[i] * step_c)] += weights[i]
    return sums
