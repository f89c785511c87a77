"""Learning what a column holds: its steps, atoms and rounding from the pilot, and then its rows in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copulorpe.errors import InputError, warn
from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table
from copulorpe.marginal import censoring, incomplete, periodic
from copulorpe.marginal.histograms import known_bins
from copulorpe.marginal.model import TRACE
from copulorpe.marginal.rounding import Rounding, find_rounding
from copulorpe.marginal.steps import Steps, find_steps
from copulorpe.marginal.summary import Bins, Summary, bins_for
from copulorpe.marginal.ties import find_atoms, find_heaps, is_discrete
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.support import REAL_LINE, Interval

# Fewer whole numbers than this can have a common divisor by chance.
_LEAST_FOR_STRIDE = 8
# Coarser steps than this many to a circle must lead exactly round it.
_FINE_STEPS = 400
# Fewer values than this, if they are not on steps, can all be positive by chance.
_LEAST_AMOUNTS = 30
# Among intervals, fewer exact values than this show no rounding, and one with so many rows is a point mass.
_LEAST_EXACT_VALUES = 4
_LEAST_REPEATS = 10


@dataclass(frozen=True, eq=False)
class Request:
    """How one column is to be fitted. `atoms` is None if they are to be looked for. The `support` of a `periodic`
    column is its period."""

    support: Interval
    start: Any
    options: Smoothing
    atoms: Array | None = None
    periodic: bool = False
    may_be_discrete: bool = False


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
class _Plan:
    """What the pilot shows. If `all_atoms`, the continuous part is only a trace, which all the rows shape.

    A column with truncation or interval censoring has `sites`.
    """

    bins: Sequence[Bins]
    rounding: Rounding | None
    atoms: Array
    all_atoms: bool
    steps: Steps | None
    periodic: bool
    sites: incomplete.Sites | None = None


def summarise(table: Table, requests: Sequence[Request]) -> list[Column]:
    """Summarise every column, in one pass."""
    plans = [_plan(table, j, wanted) for j, wanted in enumerate(requests)]
    sums = table.rows.total(partial(_gather, plans))
    return [_column(table, j, requests[j], plan, sums[j]) for j, plan in enumerate(plans)]


def _plan(table: Table, j: int, wanted: Request) -> _Plan:
    if table.names[j] in table.bins and not wanted.periodic:
        given = known_bins(table.bins[table.names[j]], wanted.support)
        return _Plan([given], given.rounding, atoms=np.zeros(0), all_atoms=False, steps=None, periodic=False)
    if _has_few_exact_values(table, j):
        return _plan_of_intervals(table, j, wanted)
    values, counts = _distinct(table, j, REAL_LINE if wanted.periodic else wanted.support)
    name, coding, support = table.names[j], table.codings[j], wanted.support
    discrete = coding.has_labels or (wanted.may_be_discrete and is_discrete(values, counts))
    keeps_steps = coding.is_as_recorded or (discrete and (values == values.round()).all())
    steps = _steps(table, j, wanted, values) if keeps_steps else None
    if steps is not None:
        values, place = np.unique(steps.snap(values), return_inverse=True)
        counts = np.bincount(place, counts).astype(int)
    # Amounts that come near zero and never pass it stop there.
    may_be_amount = steps is not None or (coding.is_as_recorded and counts.sum() >= _LEAST_AMOUNTS)
    if may_be_amount and support[0] == -np.inf and table.lowest[j] >= 0 and 0 <= 2 * values[0] <= values[-1]:
        support = (0.0, support[1])
    if steps is not None:
        support = steps.cells(support)
    # An interval may hold values that no exact row has, so the values seen are then not all that there are.
    has_intervals = _has_intervals(table, j)
    atoms = values if discrete else _atoms(table, j, wanted, values, counts, steps)
    if discrete and has_intervals:
        atoms = values[:0]
    continuous = ~np.isin(values, atoms)
    if all_atoms := bool(continuous.sum() < 2):
        atoms = np.arange(len(coding.labels), dtype=float) if coding.has_labels else values
        if wanted.atoms is None and not coding.is_as_recorded and steps is None:
            warn(f"column {name!r} has only {len(values)} values, modelled as atoms; atoms=False refuses them")
    else:
        values, counts = values[continuous], counts[continuous]
    if not wanted.periodic:
        bins = [bins_for(values, counts, support, table.pilot_is_whole, coding.is_as_recorded)]
        sites = None
        if has_intervals or (j, "left") in table.pilot.limits or (j, "right") in table.pilot.limits:
            sites = incomplete.sites_for(table.pilot, j, bins[0], atoms, steps)
        return _Plan(bins, bins[0].rounding, atoms, all_atoms, steps, periodic=False, sites=sites)
    bins = []
    for cut in periodic.cuts(values, counts, wanted.support[1] - wanted.support[0]):
        order = np.argsort(opened := periodic.wrap(values, cut))
        bins.append(bins_for(opened[order], counts[order], cut, table.pilot_is_whole, coding.is_as_recorded))
    return _Plan(bins, find_rounding(values, counts, REAL_LINE), atoms, all_atoms, steps, periodic=True)


def _has_intervals(table: Table, j: int) -> bool:
    """Whether some row has a finite top above its value, or may have one that the pilot missed."""
    if (j, "top") not in table.pilot.limits:
        return False
    low, high = table.pilot.bounds(j)
    return not table.pilot_is_whole or bool(np.any((low < high) & np.isfinite(high)))


def _has_few_exact_values(table: Table, j: int) -> bool:
    if not _has_intervals(table, j):
        return False
    low, high = table.pilot.bounds(j)
    return len(np.unique(low[low == high])) < _LEAST_EXACT_VALUES


def _plan_of_intervals(table: Table, j: int, wanted: Request) -> _Plan:
    """For a column whose cells all come from the ends of its intervals. Its few exact values each get a point."""
    low, high = table.pilot.bounds(j)
    values = np.unique(low[low == high])
    steps = _steps(table, j, wanted, values) if table.codings[j].is_as_recorded else None
    support = wanted.support if steps is None else steps.cells(wanted.support)
    extremes = np.clip([table.lowest[j], table.highest[j]], *wanted.support)
    if steps is None:
        edges = np.concatenate([extremes, values, np.nextafter(values, np.inf)])
        rounding = None
    else:
        rounding = Rounding(values[:0], values[:0], steps.width, support, steps.width, float(steps.at(-0.5)))
        edges = np.concatenate(rounding.spans(np.append(extremes, values)))
    bins = Bins(np.unique(edges), rounding, support)
    # A value that recurs among intervals, such as an exact zero, is a point mass.
    repeated = values[np.array([np.sum((low == high) & (low == x)) >= _LEAST_REPEATS for x in values], bool)]
    atoms = (repeated if steps is None else values[:0]) if wanted.atoms is None else wanted.atoms
    if wanted.atoms is None and len(atoms):
        warn(f"column {table.names[j]!r} has a point mass at {atoms.tolist()}; confirm or refuse it with atoms=")
    sites = incomplete.sites_for(table.pilot, j, bins, atoms, steps)
    return _Plan([bins], rounding, atoms, all_atoms=False, steps=steps, periodic=False, sites=sites)


def _distinct(table: Table, j: int, support: Interval) -> tuple[Array, Array]:
    """The pilot's exact values with their counts, and the extremes of the whole column if the pilot may miss them."""
    x = table.pilot.columns[j]
    values, counts = np.unique(x[~np.isnan(x) & (table.pilot.censoring.get(j, 0) == 0)], return_counts=True)
    if table.pilot_is_whole and len(values) > 1:
        return values, counts
    # The top of an interval may lie beyond the support.
    unseen = np.setdiff1d([table.lowest[j], min(table.highest[j], support[1])], values)
    places = np.searchsorted(values, unseen)
    return np.insert(values, places, unseen), np.insert(counts, places, 1)


def _steps(table: Table, j: int, wanted: Request, values: Array) -> Steps | None:
    coding = table.codings[j]
    if coding.has_labels:
        return Steps()
    # Steps must also reach the limits of censored rows and the declared atoms.
    others = [table.pilot.columns[j][table.pilot.censoring[j] != 0]] if j in table.pilot.censoring else []
    if (tops := table.pilot.limits.get((j, "top"))) is not None:
        others.append(tops[np.isfinite(tops) & ~np.isnan(table.pilot.columns[j])])
    others += [] if wanted.atoms is None else [wanted.atoms]
    steps = find_steps(np.concatenate([values, *others]), single=coding.dtype == "float32")
    length = wanted.support[1] - wanted.support[0]
    if steps and wanted.periodic and steps.width > length / _FINE_STEPS:
        steps = find_steps(np.concatenate([values, *others, values[:1] + length]), single=coding.dtype == "float32")
    by_chance = coding.kind != "time" and len(values) < _LEAST_FOR_STRIDE
    return Steps(scale=steps.scale) if steps and by_chance else steps


def _atoms(table: Table, j: int, wanted: Request, values: Array, counts: Array, steps: Steps | None) -> Array:
    if (atoms := wanted.atoms) is not None:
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


def _gather(plans: Sequence[_Plan], block: Block) -> list[list[Any]]:
    return [_gather_column(plan, block, j) for j, plan in enumerate(plans)]


def _gather_column(plan: _Plan, block: Block, j: int) -> list[Any]:
    """A histogram for each of the plan's bins, the weight on each atom, and that of the censored rows."""
    if plan.sites is not None:
        return incomplete.gather(plan.sites, TRACE * plan.all_atoms, block, j)
    x, weights, squares = block.columns[j], block.weights, block.squares
    x = x if plan.steps is None else plan.steps.snap(x)
    on_atoms, censored, gaps = np.zeros(len(plan.atoms)), np.zeros(0), np.isnan(x)
    if len(plan.atoms) or j in block.censoring or gaps.any():
        weights, share = block.weights_or_ones, 1.0 - gaps
        x = np.where(gaps, plan.bins[0].edges[0], x)
        if j in block.censoring:
            places = censoring.places_of(plan.bins[0].edges, plan.atoms)
            censored = censoring.count_censored(places, x, block.censoring[j], weights)
            share *= block.censoring[j] == 0
        if len(plan.atoms):
            place = np.searchsorted(plan.atoms[:-1], x)
            is_atom = plan.atoms[place] == x
            on_atoms += np.bincount(place, weights * share * is_atom, len(plan.atoms))
            share[is_atom] *= TRACE if plan.all_atoms else 0.0
        weights, squares = weights * share, None if squares is None else squares * share**2
    histograms = [b.count(periodic.wrap(x, b.support) if plan.periodic else x, weights, squares) for b in plan.bins]
    return [histograms, on_atoms, censored]


def _column(table: Table, j: int, wanted: Request, plan: _Plan, sums: list[Any]) -> Column:
    name = table.names[j]
    if plan.sites is None:
        parts, shares = _parts(table, j, plan, *sums)
    else:
        summary, support, shares = incomplete.completed(plan.sites, incomplete.Gathered(*sums), name)
        parts = [(summary, support)]
    for atom in plan.atoms[(shares == 0) & (wanted.atoms is not None)]:
        warn(f"column {name!r} has no weight at {table.codings[j].show(atom)}, so that is no atom")
    return Column(parts, plan.rounding, plan.atoms[shares > 0], shares[shares > 0], plan.steps)


def _parts(
    table: Table, j: int, plan: _Plan, histograms: list[Histogram], on_atoms: Array, censored: Array
) -> tuple[list[tuple[Summary, Interval]], Array]:
    """The `parts` of a `Column`, and the share of each of the plan's atoms."""
    name, rest, on_atoms = table.names[j], histograms[0].mass.sum(), np.maximum(on_atoms, 0)
    if not rest > 0:
        raise InputError(f"column {name!r} has no positive weight apart from its atoms; declare fewer atoms")
    parts = [(b.summary(h), b.support) for b, h in zip(plan.bins, histograms)]
    shares = on_atoms / (rest + on_atoms.sum())
    if censored.any():
        (exact, support), limits = parts[0], (table.lowest[j], table.highest[j])
        ends = plan.steps.cells(limits) if plan.steps else limits
        summary, shares = censoring.uncensored(exact, plan.atoms, on_atoms / rest, censored / rest, ends, support, name)
        # Amounts that stay positive below their limit of detection, and come near zero, stop there.
        if censored[0].any() and 0 <= summary.edges[0] < limits[0] / 2:
            support = (max(support[0], 0.0), support[1])
        parts = [(summary, support)]
    return parts, shares
