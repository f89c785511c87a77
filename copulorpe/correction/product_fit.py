"""Fitting LOrPE factors on pairs and triples to any start that can be drawn from.

Each factor is LOrPE of the rows observed over the rows expected. Draws from the start, weighted by the factors so
far, give the expected rows. A factor is kept if it raises the likelihood of left-out rows.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from copulorpe.correction.cloud import Cloud, Grid
from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.greedy import add_factors, in_turn
from copulorpe.correction.partition import Partition
from copulorpe.correction.product import Factor, Product
from copulorpe.correction.start import Corrected, Counts, Search
from copulorpe.execution.progress import reporting
from copulorpe.numerics.arrays import Array, effective_size
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.axes import Axis

Columns = tuple[int, ...]


@dataclass(frozen=True)
class FactorKind:
    """How the factors of so many columns are fitted.

    Attributes
    ----------
    cells : tuple of int
        The cells along each column. The later numbers are tried only for a factor that gains much.
    reaches : tuple of float
        The half-widths of the kernels that are tried, in cells.
    ranking_cells : int
        The cells along each column on which the candidates are ranked.
    """

    cells: tuple[int, ...]
    reaches: tuple[float, ...]
    ranking_cells: int


@dataclass(frozen=True)
class FactorSettings:
    """The tuning of the search for factors.

    Attributes
    ----------
    degrees : tuple of int
        The degrees of LOrPE that are tried.
    least_gain : float
        A factor must gain so many nats, lest it cost time in every later call for nothing.
    detailed_gain : float
        A factor that gains so many nats a row is tried on the finer cells too.
    least_efficiency : float
        The weighted draws must keep this share of their effective number, or the expected rows would be noise.
    patience, most_factors : int
        The search ends after so many candidates in a row have failed, or at so many factors.
    ranking_reach, ranking_draws : float, int
        Candidates are ranked with one kernel, which reaches so many cells, and with at most so many draws.
    rows_a_candidate, ranked_candidates : float, tuple of int
        One candidate of each kind is ranked for every so many rows, within these limits. Few rows show few factors.
    screening_points, screening_groups : int
        Where there are more pairs than that, a chi-squared statistic picks them. It takes at most so many rows and
        draws, and so many groups of cells along each column.
    """

    pairs: FactorKind = FactorKind((96, 240), (2.0, 3.5, 6.0, 12.0, 24.0, 48.0), 24)
    triples: FactorKind = FactorKind((24,), (2.0, 4.0, 8.0), 8)
    degrees: tuple[int, ...] = (0, 2)
    least_gain: float = 3.0
    detailed_gain: float = 0.025
    least_efficiency: float = 0.25
    patience: int = 8
    most_factors: int = 80
    ranking_reach: float = 3.0
    ranking_draws: int = 100_000
    rows_a_candidate: float = 8.0
    ranked_candidates: tuple[int, int] = (60, 1600)
    screening_points: int = 16_384
    screening_groups: int = 8


SETTINGS = FactorSettings()
# Fewer rows than this cannot fill fine cells, and show few factors.
_FEW_ROWS = 1500
FEW_ROWS_SETTINGS = FactorSettings(
    pairs=FactorKind((48, 120), (1.75, 3.0, 6.0, 12.0, 24.0), 24),
    triples=FactorKind((16,), (1.5, 2.7, 5.3), 8),
    patience=4,
    rows_a_candidate=25.0,
    ranked_candidates=(24, 60),
)


@dataclass(frozen=True, eq=False)
class Observed:
    """Rows as points of the cube, with weights on the scale of a count of rows.

    `ties` lists, for each column, the stretches that repeated values fill. Columns are tried in the given `order`.
    """

    cloud: Cloud
    axes: Sequence[Axis]
    ties: Sequence[Array]
    order: Sequence[int]

    def partitions(self, cells: int, stretch: float = 1.0) -> list[Partition]:
        """About so many cells for each column."""
        return [Partition.of(axis, ties, cells, stretch) for axis, ties in zip(self.axes, self.ties)]


@dataclass(frozen=True, eq=False)
class Drawn:
    """A `Start` that is known by its `draws`. They are weighted by the `factors` that correct it so far."""

    rows: Cloud
    draws: Cloud
    factors: tuple[Factor, ...] = ()

    @cached_property
    def size(self) -> float:
        return self.rows.weights.sum()

    @cached_property
    def effective_draws(self) -> float:
        return effective_size(self.draws.weights)

    @property
    def efficiency(self) -> float:
        return self.effective_draws / len(self.draws)

    def counts(self, cells: Grid) -> Counts:
        observed = self.size * self.rows.shares(cells)
        return Counts(Histogram(observed, observed), self.size * self.draws.shares(cells))

    def times(self, correction: Corrected["Drawn"]) -> "Drawn":
        factor = Factor.on(correction.cells, correction.values, _gain(correction) / self.size)
        weights = self.draws.weights * Product((factor,)).at_many(self.draws.u)
        return Drawn(self.rows, self.draws.weighted(weights), (*self.factors, factor))


@reporting("fitting corrections")
def fit_factors(observed: Observed, draws: Cloud) -> Drawn:
    """Correct the start that gave these draws: on the most promising pairs first, and then on triples."""
    start = Drawn(observed.cloud, draws)
    settings = FEW_ROWS_SETTINGS if start.size < _FEW_ROWS else SETTINGS
    count = int(np.clip(start.size / settings.rows_a_candidate, *settings.ranked_candidates))
    pairs = _ranked(start, observed, _screened_pairs(start, observed, count), settings.pairs)
    start = _with_factors(start, observed, pairs, settings.pairs, settings.patience)
    triples = _ranked(start, observed, _triples(pairs, observed.order, count), settings.triples)
    return _with_factors(start, observed, triples, settings.triples, settings.patience)


def _screened_pairs(start: Drawn, observed: Observed, count: int) -> list[Columns]:
    """The `count` pairs whose coarse tables of rows differ most from those of the draws, or all if they are fewer."""
    pairs = list(itertools.combinations(observed.order, 2))
    if len(pairs) <= count:
        return [tuple(pair) for pair in pairs]
    partitions = observed.partitions(SETTINGS.pairs.ranking_cells)
    rows = start.rows.head(SETTINGS.screening_points)
    seen = effective_size(rows.weights) * _all_pair_tables(rows, partitions)
    expected = effective_size(rows.weights) * _all_pair_tables(start.draws.head(SETTINGS.screening_points), partitions)
    # Each cell's term less its mean by chance, so that pairs with few cells compete fairly.
    chi_squared = np.sum(((seen - expected) ** 2 - expected) / (expected + 1), axis=(1, 3))
    best = np.argsort([-chi_squared[pair] for pair in pairs], kind="stable")[:count]
    return [pairs[k] for k in best]


def _all_pair_tables(cloud: Cloud, partitions: Sequence[Partition]) -> Array:
    """The share of the weight in each pair of groups of cells, as (columns, groups, columns, groups)."""
    groups = SETTINGS.screening_groups
    indicators = np.zeros((len(partitions), groups, len(cloud)), np.float32)
    root_shares = np.sqrt(cloud.weights / cloud.weights.sum())
    for column, partition in enumerate(partitions):
        group = cloud.cells(column, partition).astype(int) * groups // len(partition)
        indicators[column, group, np.arange(len(cloud))] = root_shares
    matrix = indicators.reshape(-1, len(cloud))
    return (matrix @ matrix.T).reshape(len(partitions), groups, len(partitions), groups)


def _triples(pairs: Sequence[Columns], order: Sequence[int], count: int) -> list[Columns]:
    """Up to `count` triples, of those that hold the most promising pairs."""
    triples: dict[Columns, None] = {}
    for pair, third in itertools.product(pairs, order):
        if len(triples) == count:
            break
        if third not in pair:
            triples[tuple(column for column in order if column in (*pair, third))] = None
    return list(triples)


def _ranked(start: Drawn, observed: Observed, candidates: Sequence[Columns], kind: FactorKind) -> list[Columns]:
    """The candidates, those first that gain most on coarse cells."""
    partitions = observed.partitions(kind.ranking_cells)
    fewer_draws = Drawn(start.rows, start.draws.head(SETTINGS.ranking_draws))
    gains = [_gain(_correct(fewer_draws, columns, partitions, [SETTINGS.ranking_reach])) for columns in candidates]
    return [candidates[k] for k in np.argsort(np.negative(gains), kind="stable")]


def _with_factors(
    start: Drawn, observed: Observed, candidates: Sequence[Columns], kind: FactorKind, patience: int
) -> Drawn:
    attempt = partial(_with_factor, [observed.partitions(cells) for cells in kind.cells], kind.reaches)
    most = SETTINGS.most_factors - len(start.factors)
    return add_factors(start, in_turn(candidates), attempt, most=most, patience=patience)


def _with_factor(
    by_fineness: Sequence[Sequence[Partition]], reaches: Sequence[float], start: Drawn, columns: Columns
) -> Drawn | None:
    """The start with a factor on these columns, or None if that does not pay."""
    coarse, *finer = by_fineness
    fit = _correct(start, columns, coarse, reaches)
    if _gain(fit) > SETTINGS.detailed_gain * start.size:
        fit = max([fit, *(_correct(start, columns, partitions, reaches) for partitions in finer)], key=_gain)
    if _gain(fit) < SETTINGS.least_gain or fit.density.efficiency <= SETTINGS.least_efficiency:
        return None
    return fit.density


def _correct(
    start: Drawn, columns: Columns, partitions: Sequence[Partition], reaches: Sequence[float]
) -> Corrected[Drawn]:
    grid = {column: partitions[column] for column in columns}
    search = Search(
        bandwidths=[[reach / len(partition) for partition in grid.values()] for reach in reaches],
        degrees=SETTINGS.degrees,
        # Each draw has lowered the ratio in its own cell, which would flatter a fine smoother.
        penalty=start.size / start.effective_draws,
        layouts=[partition.layout for partition in grid.values()],
    )
    return fit_correction(start, grid, search, Smoothing())


def _gain(fit: Corrected[Drawn]) -> float:
    return float(fit.scan.score.max())
