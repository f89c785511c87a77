"""All that a marginal fit needs of a column: a fine histogram, gathered in one pass over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from copulorpe.errors import InputError, warn
from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table
from copulorpe.marginal.ties import Rounding, find_atoms, find_rounding, without_splinters
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Intervals, Points
from copulorpe.variables.support import Interval

# Up to this many distinct values each get a cell to themselves.
_CELLS = 4096
_EXTREMES = 32


@dataclass(frozen=True, eq=False)
class Summary:
    """The continuous part of a column, as a normalised histogram. A cell one double wide is a point."""

    edges: Array
    histogram: Histogram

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
class Column:
    """What was learned of a column: its continuous part, its rounding, and its atoms with their shares."""

    summary: Summary
    rounding: Rounding | None
    atoms: Array
    atom_shares: Array


@dataclass(frozen=True, eq=False)
class _Plan:
    edges: Array
    rounding: Rounding | None
    atoms: Array
    # Every value is an atom. The continuous part is then a trace, shaped by all the rows.
    discrete: bool


def summarise(table: Table, supports: Sequence[Interval], atoms: Sequence[Array | None]) -> list[Column]:
    """Summarise every column. `atoms` holds the declared ones, or None where they are to be looked for."""
    plans = [_plan(table, j, supports[j], atoms[j]) for j in range(len(table.names))]
    columns = []
    for name, plan, (histogram, on_atoms) in zip(table.names, plans, table.rows.total(partial(_gather, plans))):
        rest, on_atoms = histogram.mass.sum(), np.maximum(on_atoms, 0)
        if not rest > 0:
            raise InputError(f"column {name!r} has no positive weight apart from its atoms; declare fewer atoms")
        shares = on_atoms / (rest * (1e-9 if plan.discrete else 1) + on_atoms.sum())
        for atom in plan.atoms[shares == 0]:
            warn(f"column {name!r} has no weight at {atom:g}, so that is no atom")
        summary = Summary(plan.edges, histogram.normalised())
        columns.append(Column(summary, plan.rounding, plan.atoms[shares > 0], shares[shares > 0]))
    return columns


def _plan(table: Table, j: int, support: Interval, declared: Array | None) -> _Plan:
    name = table.names[j]
    values, counts = np.unique(table.pilot.columns[j], return_counts=True)
    atoms = find_atoms(values, counts) if declared is None else declared
    if declared is None and len(atoms):
        listed = ", ".join(f"{a:g} ({counts[values == a][0] / counts.sum():.1%} of the rows)" for a in atoms)
        warn(f"column {name!r} has a point mass at {listed}, modelled as an atom; confirm or refuse it with atoms=")
    if not table.pilot_is_whole:
        unseen = np.setdiff1d([table.lowest[j], table.highest[j]], values[[0, -1]])
        places = np.searchsorted(values, unseen)
        values, counts = np.insert(values, places, unseen), np.insert(counts, places, 1)
    # Single-precision data hold the nearest float32 to a declared value.
    with np.errstate(over="ignore"):
        atoms = np.where(np.isin(atoms.astype("f4"), values) & ~np.isin(atoms, values), atoms.astype("f4"), atoms)
    continuous = ~np.isin(values, atoms)
    if discrete := continuous.sum() < 2:
        atoms = values
    else:
        values, counts = values[continuous], counts[continuous]
    rounding = find_rounding(values, counts, support)
    complete = table.pilot_is_whole and len(values) <= _CELLS
    chosen = values if len(values) <= _CELLS else _thinned(values, counts)
    if rounding is not None:
        edges = np.concatenate(rounding.spans(chosen))
        edges = np.append(without_splinters(edges, rounding, counts), [edges.min(), edges.max()])
    else:
        alone = chosen if complete else np.concatenate([chosen[:_EXTREMES], chosen[-_EXTREMES:]])
        edges = np.concatenate([chosen, np.nextafter(alone if table.pilot_is_whole else alone[[0, -1]], np.inf)])
    if not table.pilot_is_whole and (rounding is None or len(values) > _CELLS):
        edges = np.concatenate([edges, _tail_edges(values), -_tail_edges(-values[::-1])])
    return _Plan(np.unique(edges), rounding, atoms, bool(discrete))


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
    return [_gather_column(plan, x, block.weights) for plan, x in zip(plans, block.columns)]


def _gather_column(plan: _Plan, x: Array, weights: Array | None) -> list[Any]:
    on_atoms = np.zeros(len(plan.atoms))
    if len(plan.atoms):
        weights = np.ones(len(x)) if weights is None else weights
        on_atoms = np.array([weights[x == atom].sum() for atom in plan.atoms])
        weights = weights if plan.discrete else np.where(np.isin(x, plan.atoms), 0.0, weights)
    if plan.rounding is None:
        return [bin_rows([Points(x)], [plan.edges], weights), on_atoms]
    # Boxes are summed as steps of a density, whose rounding errors a vast cell next to an outlier would inflate.
    centre, scale = np.median(plan.edges), 100 * np.median(plan.rounding.widths) * len(plan.edges)
    low, high, edges = (np.arcsinh((v - centre) / scale) for v in (*plan.rounding.spans(x), plan.edges))
    return [bin_rows([Intervals(low, high)], [edges], weights), on_atoms]
