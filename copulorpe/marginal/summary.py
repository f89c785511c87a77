"""All that a marginal fit needs of a column: a fine histogram, gathered in one pass over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from copulorpe.errors import InputError, warn
from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table
from copulorpe.marginal import censoring, periodic
from copulorpe.marginal.model import TRACE
from copulorpe.marginal.rounding import Rounding, find_rounding, without_splinters
from copulorpe.marginal.steps import Steps, find_steps
from copulorpe.marginal.ties import find_atoms, find_heaps, is_discrete
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Intervals, Points
from copulorpe.variables.support import REAL_LINE, Interval

# Up to this many distinct values each get a cell to themselves.
_CELLS = 4096
# However many there are, so many at each end keep their own cells, for the sake of edges and tails.
_EXTREMES = 32
# Fewer whole numbers than this can have a common divisor by chance.
_LEAST_FOR_STRIDE = 8
# Coarser steps than this many to a circle must lead exactly round it.
_FINE_STEPS = 400


@dataclass(frozen=True, eq=False)
class Summary:
    """The continuous part of a column, as a normalised histogram. A cell one double wide is a point."""

    edges: Array
    histogram: Histogram
    rounding: Rounding | None = None

    @cached_property
    def size(self) -> float:
        return max(self.histogram.size, 1.0)

    @cached_property
    def levels(self) -> Array:
        """The share of the data below each edge."""
        return np.minimum(np.concatenate([[0], np.cumsum(self.histogram.mass)]), 1)

    @cached_property
    def marks(self) -> tuple[Array, Array]:
        """Places where the empirical CDF is known, and its values there: half-way up the step of a point."""
        filled = self.histogram.mass > 0
        point = np.nextafter(self.edges[:-1], np.inf) >= self.edges[1:]
        wide = filled & ~point
        ends = np.append(wide, False) | np.append(False, wide)
        places = np.concatenate([self.edges[:-1][filled & point], self.edges[ends]])
        levels = np.concatenate([midpoints(self.levels)[filled & point], self.levels[ends]])
        places, first = np.unique(places, return_index=True)
        return places, levels[first]

    @cached_property
    def bulk(self) -> Array:
        """An interval that holds, with room to spare, all but outliers and the far end of a heavy tail."""
        low, high = self.quantile([0.1, 0.9])
        return np.array([low - 4 * (high - low), high + 4 * (high - low)])

    @cached_property
    def inner_extent(self) -> Interval:
        """The top of the first filled cell and the bottom of the last: the data surely reach both."""
        filled = self.histogram.mass > 0
        return self.edges[1:][filled][0], self.edges[:-1][filled][-1]

    def quantile(self, q: Any) -> Any:
        places, levels = self.marks
        return np.interp(q, levels, places)

    def mirrored(self) -> "Summary":
        return Summary(-self.edges[::-1], Histogram(self.histogram.mass[::-1], self.histogram.square[::-1]))

    def rebinned(self, levels: Array, cells: int) -> Histogram:
        """The histogram on equal cells of [0, 1], given the level to which each edge is mapped.

        Cells that are mapped wholly beyond it are left out."""
        kept = (levels[1:] >= 0) & (levels[:-1] <= 1)
        mass, square = self.histogram.mass * kept, self.histogram.square * kept
        return bin_rows([Intervals(levels[:-1], levels[1:])], [cells], mass / mass.sum(), square / mass.sum() ** 2)


@dataclass(frozen=True, eq=False)
class Declared:
    """What is known of a column beforehand. `atoms` is None if they are to be looked for. The `support` of a
    `periodic` column is its period. A `smooth` column is never taken to be discrete."""

    support: Interval
    atoms: Array | None = None
    periodic: bool = False
    smooth: bool = False


@dataclass(frozen=True, eq=False)
class Column:
    """What was learned of a column: its atoms with their shares, its rounding, and the steps that samples keep.

    `parts` holds the continuous part and the interval that it lies on, once for each cut of a periodic column.
    """

    parts: Sequence[tuple[Summary, Interval]]
    rounding: Rounding | None
    atoms: Array
    atom_shares: Array
    steps: Steps | None

    @property
    def summary(self) -> Summary:
        return self.parts[0][0]


@dataclass(frozen=True, eq=False)
class _Cells:
    edges: Array
    rounding: Rounding | None
    support: Interval


@dataclass(frozen=True, eq=False)
class _Plan:
    cells: Sequence[_Cells]
    rounding: Rounding | None
    atoms: Array
    steps: Steps | None
    periodic: bool
    # Every value is an atom. The continuous part is then a trace, shaped by all the rows.
    discrete: bool


def summarise(table: Table, declared: Sequence[Declared]) -> list[Column]:
    """Summarise every column, in one pass."""
    plans = [_plan(table, j, known) for j, known in enumerate(declared)]
    sums = table.rows.total(partial(_gather, plans))
    return [_column(table, j, plan, declared[j].atoms is not None, *sums[j]) for j, plan in enumerate(plans)]


def _column(
    table: Table, j: int, plan: _Plan, declared: bool, histograms: list[Histogram], on_atoms: Array, censored: Array
) -> Column:
    name, edges = table.names[j], [cells.edges for cells in plan.cells]
    rest, on_atoms = histograms[0].mass.sum(), np.maximum(on_atoms, 0)
    if not rest > 0:
        raise InputError(f"column {name!r} has no positive weight apart from its atoms; declare fewer atoms")
    if censored.any():
        limits, exact = (table.lowest[j], table.highest[j]), histograms[0].normalised()
        try:
            edges[0], histograms[0], on_atoms = censoring.uncensored(
                edges[0],
                Histogram(rest * exact.mass, rest**2 * exact.square),
                plan.atoms,
                on_atoms,
                censored,
                plan.steps.cells(limits) if plan.steps else limits,
                plan.cells[0].support,
            )
        except InputError as error:
            raise InputError(f"column {name!r}: {error}") from None
    shares = on_atoms / (histograms[0].mass.sum() + on_atoms.sum())
    for atom in plan.atoms[(shares == 0) & declared]:
        warn(f"column {name!r} has no weight at {table.codings[j].show(atom)}, so that is no atom")
    supports = [cells.support for cells in plan.cells]
    if censored[:1].any() and 0 <= edges[0][0] < table.lowest[j] / 2:
        supports[0] = (max(supports[0][0], 0.0), supports[0][1])
    summaries = [Summary(e, h.normalised(), cells.rounding) for e, h, cells in zip(edges, histograms, plan.cells)]
    parts = list(zip(summaries, supports))
    return Column(parts, plan.rounding, plan.atoms[shares > 0], shares[shares > 0], plan.steps)


def _plan(table: Table, j: int, declared: Declared) -> _Plan:
    values, counts = _distinct(table, j)
    coding, support = table.codings[j], declared.support
    may_be_discrete = declared.atoms is None and not declared.smooth and coding.kind != "continuous"
    discrete = coding.has_labels or (may_be_discrete and is_discrete(values, counts))
    keeps_steps = coding.is_as_recorded or (discrete and (values == values.round()).all())
    steps = _steps(table, j, declared, values) if keeps_steps else None
    if steps is not None:
        values, place = np.unique(steps.snap(values), return_inverse=True)
        counts, support = np.bincount(place, counts).astype(int), _around_steps(steps, declared, values)
    atoms = values if discrete else _atoms(table, j, declared, values, counts, steps)
    continuous = ~np.isin(values, atoms)
    if discrete := continuous.sum() < 2:
        atoms = np.arange(len(coding.labels), dtype=float) if coding.has_labels else values
        if declared.atoms is None and not coding.is_as_recorded and steps is None:
            warn(
                f"column {table.names[j]!r} has only {len(values)} values, modelled as atoms; atoms=False refuses them"
            )
    else:
        values, counts = values[continuous], counts[continuous]
    if not declared.periodic:
        cells = [_cells(values, counts, support, table.pilot_is_whole, coding.is_as_recorded)]
        return _Plan(cells, cells[0].rounding, atoms, steps, False, bool(discrete))
    cells = []
    for cut in periodic.cuts(values, counts, support[1] - support[0]):
        order = np.argsort(opened := periodic.wrap(values, cut))
        cells.append(_cells(opened[order], counts[order], cut, table.pilot_is_whole, coding.is_as_recorded))
    return _Plan(cells, find_rounding(values, counts, REAL_LINE), atoms, steps, True, bool(discrete))


def _distinct(table: Table, j: int) -> tuple[Array, Array]:
    """The pilot's exact values with their counts, and the extremes of the whole column if the pilot may miss them."""
    x = table.pilot.columns[j]
    values, counts = np.unique(x[~np.isnan(x) & (table.pilot.censoring.get(j, 0) == 0)], return_counts=True)
    if table.pilot_is_whole and len(values) > 1:
        return values, counts
    unseen = np.setdiff1d([table.lowest[j], table.highest[j]], values)
    places = np.searchsorted(values, unseen)
    return np.insert(values, places, unseen), np.insert(counts, places, 1)


def _steps(table: Table, j: int, declared: Declared, values: Array) -> Steps | None:
    coding = table.codings[j]
    if coding.has_labels:
        return Steps()
    # Steps must also reach the limits of censored rows and the declared atoms.
    others = [table.pilot.columns[j][table.pilot.censoring[j] != 0]] if j in table.pilot.censoring else []
    others += [] if declared.atoms is None else [declared.atoms]
    steps = find_steps(np.concatenate([values, *others]), single=coding.dtype == "float32")
    length = declared.support[1] - declared.support[0]
    if steps and declared.periodic and steps.width > length / _FINE_STEPS:
        steps = find_steps(np.concatenate([values, *others, values[:1] + length]), single=coding.dtype == "float32")
    by_chance = coding.kind != "time" and len(values) < _LEAST_FOR_STRIDE
    return Steps(scale=steps.scale) if steps and by_chance else steps


def _around_steps(steps: Steps, declared: Declared, values: Array) -> Interval:
    """Where the values lay before they were rounded. Amounts that come near zero and never pass it stop there."""
    low, high = declared.support
    if declared.periodic:
        return steps.cells((low, high))[0], steps.cells((low, high))[0] + high - low
    return steps.cells((0.0 if low == -np.inf and 0 <= 2 * values[0] <= values[-1] else low, high))


def _atoms(table: Table, j: int, declared: Declared, values: Array, counts: Array, steps: Steps | None) -> Array:
    if (atoms := declared.atoms) is not None:
        if steps is not None:
            return np.unique(steps.snap(atoms))
        # Single-precision data hold the nearest float32 to a declared value.
        with np.errstate(over="ignore"):
            return np.where(np.isin(atoms.astype("f4"), values) & ~np.isin(atoms, values), atoms.astype("f4"), atoms)
    if table.codings[j].is_as_recorded:
        return find_heaps(values, counts, steps.width if steps else 0.0)
    if len(atoms := find_atoms(values, counts)):
        listed = ", ".join(f"{a:g} ({counts[values == a][0] / counts.sum():.1%} of the rows)" for a in atoms)
        name = table.names[j]
        warn(f"column {name!r} has a point mass at {listed}, modelled as an atom; confirm or refuse it with atoms=")
    return atoms


def _cells(values: Array, counts: Array, support: Interval, is_whole: bool, as_recorded: bool) -> _Cells:
    """The cells of the histogram. `is_whole` says that the rows hold no other values than these."""
    rounding = find_rounding(values, counts, support, as_recorded=as_recorded)
    complete = is_whole and len(values) <= _CELLS
    chosen = values if len(values) <= _CELLS else _thinned(values, counts)
    if rounding is not None:
        edges = np.concatenate(rounding.spans(chosen))
        edges = np.append(without_splinters(edges, rounding, counts), [edges.min(), edges.max()])
    else:
        alone = chosen if complete else np.concatenate([chosen[:_EXTREMES], chosen[-_EXTREMES:]])
        edges = np.concatenate([chosen, np.nextafter(alone if is_whole else alone[[0, -1]], np.inf)])
    if not is_whole and (rounding is None or len(values) > _CELLS):
        edges = np.concatenate([edges, _tail_edges(values), -_tail_edges(-values[::-1])])
    return _Cells(np.unique(edges), rounding, support)


def _thinned(values: Array, counts: Array) -> Array:
    """Values at even ranks, all the extreme ones, and both sides of the widest gaps."""
    ranks = np.cumsum(counts)
    even = np.searchsorted(ranks, np.linspace(0, ranks[-1], _CELLS // 2))
    tail = np.concatenate([np.arange(_EXTREMES), np.geomspace(_EXTREMES, len(values) // 8, 64).astype(int)])
    gaps = np.argpartition(np.diff(values), -4 * _EXTREMES)[-4 * _EXTREMES :]
    return values[np.unique(np.concatenate([even, tail, len(values) - 1 - tail, gaps, gaps + 1]))]


def _tail_edges(values: Array) -> Array:
    """Ever wider cells from the pilot's last values to the largest of all, for rows that the pilot missed."""
    inner = values[-min(len(values), _EXTREMES)]
    outward = inner + np.geomspace(values[-2] - inner or values[-1] - inner, values[-1] - inner, 65)[:-1]
    return np.concatenate([outward, np.linspace(values[-2], values[-1], 33)[1:-1]])


def _gather(plans: Sequence[_Plan], block: Block) -> list[list[Any]]:
    return [_gather_column(plan, block, j) for j, plan in enumerate(plans)]


def _gather_column(plan: _Plan, block: Block, j: int) -> list[Any]:
    """A histogram for each of the plan's cells, the weight on each atom, and that of the censored rows."""
    x, weights, squares = block.columns[j], block.weights, block.squares
    x = x if plan.steps is None else plan.steps.snap(x)
    on_atoms, censored, gaps = np.zeros(len(plan.atoms)), np.zeros(0), np.isnan(x)
    if len(plan.atoms) or j in block.censoring or gaps.any():
        weights, share = block.weights_or_ones, 1.0 - gaps
        x = np.where(gaps, plan.cells[0].edges[0], x)
        if j in block.censoring:
            places = censoring.places_of(plan.cells[0].edges, plan.atoms)
            censored = censoring.count_censored(places, x, block.censoring[j], weights)
            share *= block.censoring[j] == 0
        if len(plan.atoms):
            place = np.searchsorted(plan.atoms[:-1], x)
            is_atom = plan.atoms[place] == x
            on_atoms += np.bincount(place, weights * share * is_atom, len(plan.atoms))
            share[is_atom] *= TRACE if plan.discrete else 0.0
        weights, squares = weights * share, None if squares is None else squares * share**2
    histograms = [_bin(c, periodic.wrap(x, c.support) if plan.periodic else x, weights, squares) for c in plan.cells]
    return [histograms, on_atoms, censored]


def _bin(cells: _Cells, x: Array, weights: Array | None, squares: Array | None) -> Histogram:
    if cells.rounding is None or cells.rounding.separate:
        return bin_rows([Points(x)], [cells.edges], weights, squares)
    return bin_rows([Intervals(*cells.rounding.spans(x))], [cells.edges], weights, squares)
