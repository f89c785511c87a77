"""Truncated and interval-censored rows in a marginal: the histogram that the column would have had, seen whole.

The line is cut into cells, and the cells and atoms in their order are its *sites*. Each censored row covers a run of
sites, and each row was seen through a window that covers another. Given probabilities p of the sites, the histogram is

    (exact rows + censored rows, each shared over its run in proportion to p) / exposure,

where a site's exposure is the sum of 1 / p(window) over the windows that hold it. With p free, that is the
self-consistency equation of Turnbull (1976), whose solution is a comb. Here p is the automatic fit of the last
histogram instead, so this is EM with a smooth M step. A coarse correction of p between the fits speeds it up.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.errors import quietly, warn
from copulorpe.execution.rows import Block
from copulorpe.marginal.censoring import places_of
from copulorpe.marginal.continuous import fit_continuous
from copulorpe.marginal.likelihood import Runs, seen_rows
from copulorpe.marginal.steps import Steps
from copulorpe.marginal.summary import Bins, Summary
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.known import Intervals
from copulorpe.variables.support import Interval


@dataclass(frozen=True)
class CompletionSettings:
    """The tuning of `completed`.

    Attributes
    ----------
    most_limits : int
        So many distinct limits become edges of cells. Beyond that they are thinned, and rounded to the nearest edge.
    most_fits : int
        The rounds of EM.
    tolerance : float
        The rounds stop when the CDF moves by less than this over the root of the rows.
    first_size : float
        The first fit takes the rows for at most so many, so that it does not copy the steps of the first guess.
    fewest_knots, most_knots : int
        The coarse correction is linear between levels of p. Within these limits, their number is the cube root of the
        rows.
    steps : int
        The steps of EM for each coarse correction.
    prior_rows : float
        So many rows that agree with p are added to the exposure, lest one row that few could have seen take all.
    least_information : float
        A censored row counts as 1 - p(run) rows, but as no less than this.
    least_end_rows : float
        Cells at an end that hold less than this share of a row are empty.
    notable_omission : float
        The user is told if no window reaches a part of the support that may hold this probability.
    """

    most_limits: int = 512
    most_fits: int = 12
    tolerance: float = 0.1
    first_size: float = 200
    fewest_knots: int = 5
    most_knots: int = 24
    steps: int = 40
    prior_rows: float = 3.0
    least_information: float = 0.2
    least_end_rows: float = 0.05
    notable_omission: float = 0.01


SETTINGS = CompletionSettings()
# The stand-in cells of an open end.
_STAND_INS = 24


@dataclass(frozen=True, eq=False)
class Sites:
    """The cells of `bins`, an open cell at each end, and the `atoms`.

    A left and a right limit of truncation each admit a value equal to them if `is_closed` says so.
    """

    bins: Bins
    atoms: Array
    steps: Steps | None
    is_closed: tuple[bool, bool]

    @cached_property
    def order(self) -> Array:
        """What sorts the cells, followed by the atoms, into sites."""
        return np.argsort(self._places, kind="stable")

    @cached_property
    def _places(self) -> Array:
        cells = len(self.bins.edges) - 1
        places = places_of(self.bins.edges, self.atoms)
        return np.concatenate([[-np.inf], places[:cells], [np.inf], places[cells:]])

    def __len__(self) -> int:
        return len(self.order)

    def split(self, values: Array) -> tuple[Array, Array]:
        """Values by site, as those of the cells (the open ones included) and those of the atoms."""
        unsorted = values[np.argsort(self.order)]
        return unsorted[: len(self.bins.edges) + 1], unsorted[len(self.bins.edges) + 1 :]

    def joined(self, of_cells: Array, of_atoms: Array) -> Array:
        return np.append(of_cells, of_atoms)[self.order]

    def runs(self, spans: Intervals, weights: Array) -> Any:
        """A sparse matrix of the weight of the rows, by the first site in their span and the site after their last."""
        from scipy.sparse import csr_array

        places = self._places[self.order]
        first = np.searchsorted(places, spans.low)
        after = np.searchsorted(places, spans.high, "right")
        # A span that lies between the places of two sites goes to the cell that holds it.
        if (is_empty := after <= first).any():
            cells = np.searchsorted(self.bins.edges, spans[is_empty].middle, "right")
            first[is_empty] = np.argsort(self.order)[cells]
            after[is_empty] = first[is_empty] + 1
        return csr_array((weights, (first, after)), shape=(len(self), len(self) + 1))


class Gathered(NamedTuple):
    """The sums of a pass: the exact rows in cells and on atoms, and `Sites.runs` of the censored rows and all windows.

    `totals` has the weight of all rows, and that of their squares.
    """

    exact: Histogram
    on_atoms: Array
    censored: Any
    windows: Any
    totals: Array


def sites_for(pilot: Block, j: int, bins: Bins, atoms: Array, steps: Steps | None) -> Sites:
    """Sites whose cells are those of `bins`, cut at the limits of the pilot's rows."""
    rows = pilot.take(~np.isnan(pilot.columns[j]))
    low, high = rows.bounds(j)
    left, right = rows.window(j)
    # A value that equals its limit shows that limits are meant to admit it.
    is_closed = (bool(np.any((low == high) & (low == left))), bool(np.any((low == high) & (low == right))))
    spans, windows = _spans(rows, j, steps, is_closed)
    censored = spans[low < high]
    cuts = [bins.edges]
    for ends in (np.append(censored.low, censored.high), windows.low, windows.high):
        ends = np.sort(ends[np.isfinite(ends)])
        if np.count_nonzero(np.diff(ends)) > SETTINGS.most_limits:
            # Closer toward both ends, for the sake of the tails.
            shares = np.sin(np.linspace(0, np.pi / 2, SETTINGS.most_limits)) ** 2
            ends = ends[np.round(shares * (len(ends) - 1)).astype(int)]
        cuts.append(_without_near_ties(np.unique(np.clip(ends, *bins.support)), np.concatenate(cuts)))
    return Sites(replace(bins, edges=np.unique(np.concatenate(cuts))), atoms, steps, is_closed)


def _without_near_ties(cuts: Array, edges: Array) -> Array:
    """The sorted cuts, less those that differ from one another or from an edge only by rounding errors."""
    slack = 16 * np.spacing(np.abs(cuts))
    edges = np.sort(edges)
    is_new = np.searchsorted(edges, cuts - slack) == np.searchsorted(edges, cuts + slack)
    return cuts[is_new & (np.diff(cuts, prepend=-np.inf) > slack)]


def _spans(block: Block, j: int, steps: Steps | None, is_closed: tuple[bool, bool]) -> tuple[Intervals, Intervals]:
    """For each row, the closed interval that holds its value before any rounding to steps, and its window."""
    low, high = block.bounds(j)
    left, right = block.window(j)
    # An interval includes its ends, but a value that is censored on one side is beyond its limit.
    spans = _closed(low, high, np.isfinite(high), np.isfinite(low), steps)
    windows = _closed(left, right, *is_closed, steps)
    return Intervals(np.maximum(spans.low, windows.low), np.minimum(spans.high, windows.high)), windows


def _closed(low: Array, high: Array, has_low: Any, has_high: Any, steps: Steps | None) -> Intervals:
    if steps is not None:
        first = np.where(has_low, steps.ceil(low), steps.floor(low) + 1)
        last = np.where(has_high, steps.floor(high), steps.ceil(high) - 1)
        return Intervals(steps.at(first - 0.5), steps.at(last + 0.5))
    return Intervals(
        np.where(has_low | np.isinf(low), low, np.nextafter(low, np.inf)),
        np.where(has_high | np.isinf(high), high, np.nextafter(high, -np.inf)),
    )


def gather(sites: Sites, trace: float, block: Block, j: int) -> list[Any]:
    """The fields of `Gathered` for one block. The cells get the share `trace` of the rows on atoms as well."""
    block = block.take(~np.isnan(block.columns[j]))
    weights = block.weights_or_ones
    squares = weights**2 if block.squares is None else block.squares
    spans, windows = _spans(block, j, sites.steps, sites.is_closed)
    is_exact = np.equal(*block.bounds(j))
    x = block.columns[j] if sites.steps is None else sites.steps.snap(block.columns[j])
    is_atom = is_exact & np.isin(x, sites.atoms)
    on_atoms = np.bincount(np.searchsorted(sites.atoms, x[is_atom]), weights[is_atom], len(sites.atoms))
    share = np.where(is_atom, trace, 1.0 * is_exact)
    if sites.bins.rounding is None:
        exact = sites.bins.count(x, weights * share, squares * share**2)
    else:
        # A rounded value cannot have come from outside its window.
        low, high = (np.clip(end, windows.low, windows.high) for end in sites.bins.rounding.spans(x))
        exact = bin_rows([Intervals(low, high)], [sites.bins.edges], weights * share, squares * share**2)
    censored = sites.runs(spans[~is_exact], weights[~is_exact])
    return [exact, 1.0 * on_atoms, censored, sites.runs(windows, weights), np.array([weights.sum(), squares.sum()])]


@dataclass(frozen=True, eq=False)
class _Rows:
    """All that was seen, by site. `row` is the weight of a typical row, and `is_possible` marks where p may be."""

    exact: Array
    squares: Array
    censored: Runs
    windows: Runs
    row: float
    is_possible: Array

    def shared(self, p: Array) -> Array:
        """The exact rows, and the censored ones shared out."""
        return self.exact + p * self.censored.covering(self.censored.weights / self.censored.sums(p), len(p))

    def exposure(self, p: Array) -> Array:
        return self.windows.covering(self.windows.weights / self.windows.sums(p), len(p))

    def floored(self, p: Array) -> Array:
        """Probabilities under which no row is impossible."""
        p = np.maximum(p, 0) * self.is_possible
        return p / p.sum() + 1e-9 / len(p) * self.is_possible + 1e-15 / len(p)


def completed(sites: Sites, sums: Gathered, name: str) -> tuple[Summary, Interval, Array]:
    """The summary of the column seen whole, the part of its support that the windows reach, and its atoms' shares."""
    rows = _rows(sites, sums)
    support = _visible_support(sites, rows)
    size = sums.totals[0] / rows.row
    # The first guess shares each censored row evenly over its sites, which are about even in rank.
    is_point = np.nextafter(sites.bins.edges[:-1], np.inf) >= sites.bins.edges[1:]
    even = rows.floored(sites.joined(np.pad(1.0 - is_point, 1, constant_values=1), np.ones(len(sites.atoms))))
    p = rows.floored(rows.shared(even))
    curve = None
    for fits in range(SETTINGS.most_fits):
        summary, shares = _summary(sites, rows, _corrected(sites, rows, p), curve, support)
        if not fits and len(rows.censored.weights) and summary.size > SETTINGS.first_size:
            mass = summary.histogram.mass
            summary = replace(summary, histogram=Histogram(mass, mass / SETTINGS.first_size))
        with quietly():
            curve = fit_continuous(summary, support, sites.atoms, "auto", Smoothing(), name, "").curve
        levels = np.concatenate([[0], curve.lower_tail(sites.bins.edges), [1]])
        before, p = p, rows.floored(sites.joined(np.diff(levels) * max(1 - shares.sum(), 0), shares))
        if fits and np.abs(np.cumsum(p - before)).max() < SETTINGS.tolerance / np.sqrt(size):
            break
    summary, shares = _summary(sites, rows, p, curve, support)
    assert curve is not None
    _warn_of_omission(curve, sites.bins.support, name)
    if not len(sites.atoms):
        summary = replace(
            summary, seen=seen_rows(sites.bins.edges, rows.exact, [rows.censored, -rows.windows], rows.row)
        )
    return summary, support, shares


def _rows(sites: Sites, sums: Gathered) -> _Rows:
    exact = sums.exact
    if exact.mass.min() < 0 < exact.mass.sum():
        cancelled = exact.normalised()
        exact = Histogram(cancelled.mass * exact.mass.sum(), cancelled.square * exact.mass.sum() ** 2)
    row = sums.totals[1] / sums.totals[0]
    censored, windows = (Runs.of(matrix) for matrix in (sums.censored, sums.windows))
    edges, support = sites.bins.edges, sites.bins.support
    has_room = np.concatenate([[edges[0] > support[0]], np.ones(len(edges) - 1, bool), [edges[-1] < support[1]]])
    is_possible = sites.joined(has_room, np.ones(len(sites.atoms), bool))
    is_possible &= windows.covering(np.ones(len(windows.weights)), len(sites)) > 0.5
    on_atoms = np.maximum(sums.on_atoms, 0)
    mass = sites.joined(np.pad(np.maximum(exact.mass, 0), 1), on_atoms)
    return _Rows(mass, sites.joined(np.pad(exact.square, 1), row * on_atoms), censored, windows, row, is_possible)


def _visible_support(sites: Sites, rows: _Rows) -> Interval:
    """From the bottom of the first cell that a window or a row reaches, to the top of the last."""
    low, high = sites.bins.support
    ends = np.concatenate([[low], sites.bins.edges, [high]])
    reached = np.flatnonzero(sites.split(rows.is_possible | (rows.exact > 0))[0])
    return max(low, float(ends[reached[0]])), min(high, float(ends[reached[-1] + 1]))


def _corrected(sites: Sites, rows: _Rows, p: Array) -> Array:
    """p times the likeliest factor that is linear between a few of its levels. Each atom has a factor of its own."""
    of_cells, of_atoms = sites.split(p)
    levels = (np.cumsum(of_cells) - of_cells / 2) / of_cells.sum()
    size = rows.windows.weights.sum() / rows.row
    knots = int(np.clip(np.cbrt(size), SETTINGS.fewest_knots, SETTINGS.most_knots))
    # The knots are closer toward both ends.
    position = np.arcsin(np.sqrt(np.clip(levels, 0, 1))) / (np.pi / 2) * (knots - 1 - 1e-9)
    position = sites.joined(position, knots + np.arange(len(of_atoms)))
    below = position.astype(int)
    across = position - below

    def by_knot(values: Array) -> Array:
        count = knots + len(of_atoms) + 1
        return np.bincount(below, values * (1 - across), count) + np.bincount(below + 1, values * across, count)

    # One row's worth at each knot holds the factor near 1 where nothing is seen. An atom needs none.
    prior = rows.row * np.append(np.ones(knots), np.full(len(of_atoms) + 1, 1e-9))
    factors = np.ones(len(prior))
    for _ in range(SETTINGS.steps):
        factor = factors[below] * (1 - across) + factors[below + 1] * across
        shared = by_knot(rows.shared(p * factor) / factor)
        factors = (factors * shared + prior) / (by_knot(p * rows.exposure(p * factor)) + prior)
    return rows.floored(p * (factors[below] * (1 - across) + factors[below + 1] * across))


def _summary(sites: Sites, rows: _Rows, p: Array, curve: Curve | None, support: Interval) -> tuple[Summary, Array]:
    """The histogram that these probabilities imply, and the shares of the atoms. Open ends follow the last `curve`."""
    runs = rows.censored
    covered = runs.sums(p)
    information = np.where(runs.after - runs.first > 1, np.maximum(1 - covered, SETTINGS.least_information), 1)
    squares = rows.squares + rows.row * p * runs.covering(runs.weights / covered / information, len(p))
    exposure = rows.exposure(p)
    # Where every row could have been seen, none are added.
    prior = SETTINGS.prior_rows * rows.row * (1 - exposure / exposure.max()) * (exposure < 0.5 * exposure.max())
    divisor = np.maximum(exposure + prior, 1e-300)
    mass, on_atoms = sites.split((rows.shared(p) + prior * p) / divisor)
    # Where the atoms hold every row, the cells have only a trace of each, and the added rows are as light.
    in_cells = sites.split(p)[0].sum()
    square, _ = sites.split((squares + in_cells * rows.row * prior * p) / divisor / divisor)
    shares = on_atoms / (mass.sum() + on_atoms.sum())

    is_kept, _ = sites.split(_occupied(rows, p))
    mass, square = mass * is_kept, square * is_kept
    edges = sites.bins.edges
    known = (edges[0] if mass[0] > 0 else -np.inf, edges[-1] if mass[-1] > 0 else np.inf)
    lower = -_stand_ins(-edges[::-1], mass[0] / mass.sum(), curve and curve.mirrored, -support[0])[::-1]
    upper = _stand_ins(edges, mass[-1] / mass.sum(), curve, support[1])
    parts = np.concatenate([[len(lower)], np.ones(len(edges) - 1, int), [len(upper)]])
    mass, square = (np.repeat(sums / np.maximum(parts, 1), parts) for sums in (mass, square))
    first, last = np.flatnonzero(mass)[[0, -1]]
    histogram = Histogram(mass[first : last + 1], square[first : last + 1]).normalised()
    edges = np.concatenate([lower, edges, upper])[first : last + 2]
    return Summary(edges, histogram, sites.bins.rounding, known), shares


def _occupied(rows: _Rows, p: Array) -> Array:
    """Marks the sites from the first that holds a row, or a notable share of censored ones, to the last."""
    shared = rows.shared(p)
    least = SETTINGS.least_end_rows * rows.row
    is_inner = (np.cumsum(shared) > least) & (np.cumsum(shared[::-1])[::-1] > least)
    held = np.flatnonzero(is_inner | (rows.exact > 0))
    # However light a censored row is, it keeps a site.
    first = min(held.min(initial=len(p)), rows.censored.after.min(initial=len(p) + 1) - 1)
    last = max(held.max(initial=0), rows.censored.first.max(initial=0))
    return (first <= np.arange(len(p))) & (np.arange(len(p)) <= last)


def _stand_ins(edges: Array, share: float, curve: Curve | None, bound: float) -> Array:
    """The tops of cells that part the `share` of the rows beyond the last edge evenly, as far as a curve tells."""
    if not share > 0:
        return np.zeros(0)
    beyond = 1 - np.arange(1, _STAND_INS + 1) / (_STAND_INS + 0.5)
    tops = edges[-1] - np.ptp(edges) / 4 * np.log(beyond)
    if curve is not None and (fitted := curve.upper_tail(edges[-1:])[0]) > 0:
        tops = -curve.mirrored.quantile(fitted * beyond)
    return np.unique(np.clip(tops, np.nextafter(edges[-1], np.inf), bound))


def _warn_of_omission(curve: Curve, support: Interval, name: str) -> None:
    """Say where the fit ends at a limit of truncation, beyond which a notable part of the column may lie."""
    width = np.diff(curve.quantile(np.array([0.1, 0.9])))[0]
    for end, side in ((0, "below the lowest left limit"), (-1, "above the highest right limit")):
        hidden = 0.0 if curve.support[end] == support[end] else abs(curve.support[end] - support[end])
        if curve.heights[end] * min(hidden, width) > SETTINGS.notable_omission:
            warn(
                f"no row of column {name!r} could have been seen {side}, so the fit is the distribution of the values "
                "within that limit; give a family as the start for parameters that describe the whole"
            )
