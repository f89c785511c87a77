"""Fitting a product of factors to any start that can be drawn from, one factor after another.

Each factor is LOrPE of the rows observed over the rows expected. Draws from the start, weighted by the factors so
far, give the expected rows. A factor is kept if it raises the likelihood of left-out rows.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.partition import Partition
from copulorpe.correction.product import Factor, Product
from copulorpe.correction.start import Corrected, Counts, Search
from copulorpe.execution.progress import track
from copulorpe.execution.threads import thread_map
from copulorpe.numerics.arrays import Array, compiled, find_cells, flat, worth
from copulorpe.numerics.interpolation import Stencil, locate
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.axes import Axis

# By the number of columns in a factor: its cells along each, and the reaches of the kernels tried, in cells.
_CELLS = {1: (96,), 2: (96, 240), 3: (24,)}
_REACHES = {1: (3.0,), 2: (2.0, 3.5, 6.0, 12.0, 24.0, 48.0), 3: (2.0, 4.0, 8.0)}
# A factor that gains so many nats a row is tried on the finer cells too.
_DETAILED_GAIN = 0.025
# Candidates are ranked on this many cells, with one kernel and this many draws.
_GLANCE_CELLS, _GLANCE_REACH, _GLANCE_DRAWS = {2: 24, 3: 8}, 3.0, 100_000
_MOST_TRIPLES, _MOST_FACTORS = 1600, 80
# The cells of a margin reach far into its tails. Those of pairs and triples are even.
_MARGIN_STRETCH = 1.5
_DEGREES = (0, 2)
# In setting a margin the draws are the noise, so each cell gets so many that agree with the start.
_MARGIN_PRIOR_ROWS = 16.0
# A factor must gain so many nats, lest it cost time in every later call for nothing.
_LEAST_GAIN = 3.0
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


@dataclass(eq=False)
class _Cloud:
    """Weighted points. Their cells are found once for each partition, whatever the weights."""

    u: Sequence[Array]
    weights: Array
    cells: dict[tuple[int, Partition], Array] = field(default_factory=dict)

    def capped(self, ceiling: float) -> "_Cloud":
        return replace(self, weights=np.minimum(self.weights, ceiling))

    def counts(self, partitions: dict[int, Partition]) -> Array:
        """The share of the weight in each cell of some columns' partitions."""
        for column, partition in partitions.items() - self.cells.keys():
            self.cells[column, partition] = find_cells(flat(partition.edges), flat(self.u[column])).astype(np.uint8)
        shape, cells = list(map(len, partitions.values())), [self.cells[key] for key in partitions.items()]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        sums = _count(tuple((cells * 3)[:3]), tuple([*strides, 0, 0][:3]), self.weights, math.prod(shape))
        return sums.reshape(shape) / sums.sum()


@dataclass(frozen=True, eq=False)
class _Drawn:
    """The `Start` of a wide copula: draws from it, weighted by the `factors` that correct it so far.

    Its cells are a mapping of some columns to their partitions.
    """

    rows: _Cloud
    draws: _Cloud
    factors: tuple[Factor, ...] = ()

    @cached_property
    def size(self) -> float:
        return self.rows.weights.sum()

    @cached_property
    def drawn(self) -> float:
        """The number of unweighted draws that these are worth."""
        return worth(self.draws.weights)

    def counts(self, cells: dict[int, Partition]) -> Counts:
        observed, expected = (self.size * cloud.counts(cells) for cloud in (self.rows, self.draws))
        return Counts(Histogram(observed, observed), expected)

    def times(self, correction: Corrected["_Drawn"]) -> "_Drawn":
        factor = replace(_tabulated(correction.cells, correction.values), gain=_gain(correction) / self.size)
        weights = self.draws.weights * _at_draws(Product((factor,)), self.draws.u)
        return _Drawn(self.rows, replace(self.draws, weights=weights), (*self.factors, factor))


def fit_product(draw: Callable[[int], Sequence[Array]], observed: Observed, tails: Sequence[Factor] = ()) -> Product:
    """Correct a start on pairs and triples, and make its margins uniform.

    Each call of `draw` gives so many fresh draws. `tails` are factors of one column that are known beforehand.
    """
    columns = range(len(observed.u))
    grids = {
        (order, cells): [
            Partition.of(observed.axes[k], observed.ties[k], cells, _MARGIN_STRETCH if order == 1 else 1)
            for k in columns
        ]
        for order, cells in [*((order, n) for order in _CELLS for n in _CELLS[order]), *_GLANCE_CELLS.items()]
    }
    u, margins = draw(int(np.clip(_DRAWS_A_ROW * observed.weights.sum(), *_SEARCH_DRAWS))), grids[1, _CELLS[1][0]]
    rows, draws = _Cloud(observed.u, observed.weights), _Cloud(u, np.ones(len(u[0])) * Product(tuple(tails)).at(u))
    tables = _level_margins(draws, margins, observed.order, [np.ones(len(p)) for p in margins], np.inf, 2)
    start = _Drawn(rows, draws)
    candidates: list[tuple[int, ...]] = list(itertools.combinations(observed.order, 2))
    for order in (2, 3):
        ranked = _ranked(start, candidates, grids[order, _GLANCE_CELLS[order]])
        start = _with_factors(start, ranked, [grids[order, n] for n in _CELLS[order]])
        candidates = _triples(ranked, observed.order) if order == 2 else []
    # The draws that chose the factors flatter them, so fresh ones set the margins and the scale.
    u = draw(round(_FINAL_DRAWS * len(u[0]) / max(start.drawn, _LEAST_EFFICIENCY * len(u[0]))))
    draws = _Cloud(u, _at_draws(Product((*start.factors, *_singles(margins, tables, tails))), u))
    off = math.inf
    for _ in range(_MOST_MARGIN_ROUNDS):
        ceiling = float(np.clip(np.quantile(draws.weights, 0.999), *np.multiply(_CEILINGS, draws.weights.mean())))
        tables = _level_margins(draws, margins, observed.order, tables, ceiling, _MARGIN_SWEEPS)
        capped = draws.capped(ceiling)
        shares = (capped.counts({k: margins[k]}) for k in columns)
        before, off = off, max(np.abs(np.cumsum(own) - p.edges[1:]).max() for own, p in zip(shares, margins))
        if off < _CLOSE_MARGINS or off > 0.97 * before:
            break
    mean, error = capped.weights.mean(), capped.weights.std() / math.sqrt(len(u[0]))
    singles = _singles(margins, tables, tails)
    # The draws' own margins are uncertain by about the median of Kolmogorov's statistic.
    noise = 0.83 / math.sqrt(worth(capped.weights))
    return Product((*start.factors, *singles), 1 / mean, ceiling / mean, error / mean, math.hypot(off, noise))


def _at_draws(product: Product, u: Sequence[Array]) -> Array:
    parts = [[x[first : first + _CACHED_DRAWS] for x in u] for first in range(0, len(u[0]), _CACHED_DRAWS)]
    return np.concatenate(list(thread_map(product.at, parts, "weighing draws")))


def _singles(margins: Sequence[Partition], tables: Sequence[Array], tails: Sequence[Factor]) -> list[Factor]:
    singles = [_tabulated({k: partition}, table) for k, (partition, table) in enumerate(zip(margins, tables))]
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
        cells, capped = {k: margins[k]}, draws.capped(ceiling)
        wanted, expected = worth(capped.weights) * np.array([np.diff(margins[k].edges), capped.counts(cells)])
        # Degree 0, since repeating the step sharpens it.
        search = _search(cells, _REACHES[1], [0], prior_rows=_MARGIN_PRIOR_ROWS)
        change = fit_correction(Counts(Histogram(wanted, wanted), expected), None, search, Smoothing()).values
        before, after = (_tabulated(cells, table) for table in (tables[k], tables[k] * change))
        stencils[k] = stencils.get(k) or locate(before.nodes, [draws.u[k]], len(draws.weights))
        draws.weights = draws.weights * (stencils[k].read(after.table) / stencils[k].read(before.table))
        tables[k] = tables[k] * change
    return tables


def _ranked(start: _Drawn, candidates: Sequence[tuple[int, ...]], grid: Sequence[Partition]) -> list[tuple[int, ...]]:
    """The candidates, those first that gain most on coarse cells."""
    some = _Drawn(start.rows, _Cloud([u[:_GLANCE_DRAWS] for u in start.draws.u], start.draws.weights[:_GLANCE_DRAWS]))
    gains = [_gain(_correct(some, columns, grid, [_GLANCE_REACH])) for columns in candidates]
    return [candidates[k] for k in np.argsort(np.negative(gains), kind="stable")]


def _triples(pairs: Sequence[tuple[int, ...]], order: Sequence[int]) -> list[tuple[int, ...]]:
    """Every triple if there are few, and else those that hold the most promising pairs."""
    found = (tuple(k for k in order if k in (*pair, third)) for pair in pairs[:_MOST_TRIPLES] for third in order)
    return [triple for triple in dict.fromkeys(found) if len(triple) > 2][:_MOST_TRIPLES]


def _with_factors(start: _Drawn, candidates: Sequence[tuple[int, ...]], grids: Sequence[Sequence[Partition]]) -> _Drawn:
    """`grids` holds the columns' partitions at each fineness, the coarsest first."""
    failures = 0
    for columns in track(candidates, "fitting corrections"):
        if failures >= _PATIENCE or len(start.factors) >= _MOST_FACTORS:
            break
        fit, failures = _correct(start, columns, grids[0], _REACHES[len(columns)]), failures + 1
        if _gain(fit) > _DETAILED_GAIN * start.size:
            fit = max([fit, *(_correct(start, columns, grid, _REACHES[len(columns)]) for grid in grids[1:])], key=_gain)
        if _gain(fit) >= _LEAST_GAIN and fit.density.drawn > _LEAST_EFFICIENCY * len(start.draws.weights):
            start, failures = fit.density, 0
    return start


def _correct(
    start: _Drawn, columns: tuple[int, ...], grid: Sequence[Partition], reaches: Sequence[float]
) -> Corrected[_Drawn]:
    cells = {k: grid[k] for k in columns}
    # Each draw has lowered the ratio in its own cell, which would flatter a fine smoother.
    search = _search(cells, reaches, _DEGREES, penalty=start.size / start.drawn)
    return fit_correction(start, cells, search, Smoothing())


def _gain(fit: Corrected[_Drawn]) -> float:
    return float(fit.scan.score.max())


def _search(cells: dict[int, Partition], reaches: Sequence[float], degrees: Sequence[int], **more: Any) -> Search:
    bandwidths = [[reach / len(partition) for partition in cells.values()] for reach in reaches]
    return Search(bandwidths, degrees, layouts=[partition.layout for partition in cells.values()], **more)


def _tabulated(cells: dict[int, Partition], values: Array) -> Factor:
    nodes, places = zip(*(partition.nodes for partition in cells.values()))
    return Factor(tuple(cells), nodes, values[np.ix_(*places)])


@compiled
def _count(places: tuple[Array, ...], strides: tuple[int, ...], weights: Array, cells: int) -> Array:
    """Always of three axes, so that it is compiled once. A stride of 0 ignores an axis."""
    (a, b, c), (step_a, step_b, step_c) = places, strides
    sums = np.zeros(cells)
    for i in range(len(weights)):
        sums[np.uint32(a[i] * step_a + b[i] * step_b + c[i] * step_c)] += weights[i]
    return sums
