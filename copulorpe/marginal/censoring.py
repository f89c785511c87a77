"""Censored rows in a marginal: the histogram that the column would have had without censoring.

Each censored row is shared among the exact values beyond it, which gives the Kaplan-Meier estimate, or Turnbull's
(1974) if both sides are censored. An automatic start takes what lies beyond every exact value as one open cell.
For the other starts it has stand-in cells, which continue the straightest of a few probability plots, as in regression
on order statistics (Helsel, 2005).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from copulorpe.errors import InputError
from copulorpe.marginal.likelihood import Runs, Seen, seen_rows
from copulorpe.marginal.rounding import nearest_gap
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.known import Intervals
from copulorpe.variables.support import Interval

# A value that stands for more rows than this, through censored ones, could pass for a peak.
_MOST_INHERITED = 4
# Limits on the work: the steps of Turnbull's iteration, and the cells of an extrapolated tail.
_MAX_STEPS, _TAIL_CELLS = 5000, 64
# Positive amounts stay positive below a limit of detection, unless that fits this many times worse.
_POSITIVE = 5


def places_of(edges: Array, atoms: Array) -> Array:
    """Where each cell of a histogram lies, and then each atom."""
    is_point = np.nextafter(edges[:-1], np.inf) >= edges[1:]
    return np.append(np.where(is_point, edges[:-1], midpoints(edges)), atoms)


def count_censored(places: Array, x: Array, sides: Array, weights: Array) -> Array:
    """The weight of the left-censored rows and of the right-censored, by how many `places` lie below their limits."""
    # An exact value that ties with a limit is not beyond it, whatever rounding did to the middle of its cell.
    nudged = x + sides * 1e-13 * np.abs(x)
    below = np.searchsorted(np.sort(places), np.where(sides > 0, np.nextafter(nudged, np.inf), nudged))
    return np.array([np.bincount(below, weights * (sides == side), len(places) + 1) for side in (-1, 1)])


def uncensored(
    exact: Summary, atoms: Array, on_atoms: Array, censored: Array, limits: Interval, support: Interval, name: str
) -> tuple[Summary, Array]:
    """The summary and the shares of the atoms, with the rows of `count_censored` shared out.

    Weights are in units of all that is in `exact`. `limits` are where the tails beyond all exact values begin.
    """
    places, seen = places_of(exact.edges, atoms), np.append(exact.histogram.mass, on_atoms)
    order = np.argsort(places, kind="stable")
    shared = self_consistent(seen[order], *np.maximum(censored, 0))
    factor = (shared[1:-1] / np.maximum(seen[order], 1e-300))[np.argsort(order)]
    of_cells, of_atoms = np.split(factor, [len(exact.edges) - 1])
    mass, square = exact.histogram.mass * of_cells, exact.histogram.square * of_cells**2
    # Each piece has the low and high ends of some intervals, and the sums of their weights and squares.
    pieces = [(*_widened(exact, of_cells > _MOST_INHERITED, support), mass, square)]
    total, filled = shared.sum(), seen[order] > 0
    plot = places[order][filled], midpoints(np.cumsum(shared)[:-1] / total)[filled], seen[order][filled]
    row = square.sum() / mass.sum() if mass.sum() > 1e-6 * total else total / exact.size
    for end in (0, -1):
        if shared[end] > 0:
            if limits[end] == support[end] or not support[0] <= limits[end] <= support[1]:
                raise InputError(
                    f"column {name!r}: rows are censored at the bound {support[end]:g}, beyond which nothing lies; "
                    "widen the support"
                )
            tail, shares = _tail(*plot, shared[end] / total, limits[end], end, support, row / total)
            pieces.append((tail[:-1], tail[1:], shared[end] * shares, shared[end] * shares * row))
    low, high, mass, square = np.hstack(pieces)
    edges = np.union1d(exact.edges, [low, high])
    whole = bin_rows([Intervals(low, high)], [edges], mass, square)
    known = (limits[0] if shared[0] > 0 else -np.inf, limits[1] if shared[-1] > 0 else np.inf)
    likelihood = None if len(atoms) else _seen(exact, censored, limits)
    return Summary(edges, whole.normalised(), exact.rounding, known, seen=likelihood), on_atoms * of_atoms / total


def _seen(exact: Summary, censored: Array, limits: Interval) -> Seen:
    """Each limit is taken to the edge below the first cell that is beyond it, or to the `limits` if none is."""
    edges = np.concatenate([[min(limits[0], exact.edges[0])], exact.edges, [max(limits[1], exact.edges[-1])]])
    cuts = np.concatenate([[1], np.arange(3, len(edges) - 1), [len(edges)]])
    left, right = (np.flatnonzero(side) for side in censored)
    below = Runs(np.zeros(len(left), int), cuts[left], censored[0, left])
    above = Runs(cuts[right], np.full(len(right), len(edges) + 1), censored[1, right])
    return seen_rows(edges, np.pad(exact.histogram.mass, 2), [below, above], 1 / exact.size)


def _widened(exact: Summary, heirs: Array, support: Interval) -> tuple[Array, Array]:
    """The ends of the cells. Those of the `heirs` reach half-way to the nearest filled cell, and as far the other way.

    A lone exact value can take on the weight of many censored rows, which says nothing of a peak at that value.
    """
    middles, filled = midpoints(exact.edges), exact.histogram.mass > 0
    half = np.zeros(len(middles))
    half[filled] = nearest_gap(middles[filled]) / 2
    lone = heirs & (half > np.diff(exact.edges)) & np.isfinite(half)
    low, high = np.where(lone, np.clip([middles - half, middles + half], *support), [exact.edges[:-1], exact.edges[1:]])
    return low, high


def self_consistent(seen: Array, left: Array, right: Array) -> Array:
    """The weight at each place, with one more at each end for what lies beyond all exact values."""
    filled = np.flatnonzero(seen > 0)
    exact, total = np.pad(seen, 1), seen.sum() + left.sum() + right.sum()
    weight = np.r_[left[: filled[0] + 1].sum(), seen, right[filled[-1] + 1 :].sum()]
    for _ in range(_MAX_STEPS):
        below, above = np.cumsum(weight)[:-1], np.cumsum(weight[::-1])[::-1][1:]
        from_right = np.cumsum(right / np.maximum(above, 1e-300))
        from_left = np.cumsum((left / np.maximum(below, 1e-300))[::-1])[::-1]
        weight, before = exact + weight * (np.r_[0, from_right] + np.r_[from_left, 0]), weight
        if np.abs(weight - before).sum() < 1e-8 * total:
            break
    return weight


def _tail(
    x: Array, levels: Array, weights: Array, share: float, limit: float, end: int, support: Interval, row: float
) -> tuple[Array, Array]:
    """Edges from the `limit` outward at this `end`, sorted, and the part of the tail's `share` in each cell."""
    origin = support[0] if np.isfinite(support[0]) else 0.0
    plots: list[tuple[float, float, bool, Callable[[Array], Array]]] = []
    for log in (False, True) if min(x[0], limit) > origin else (False,):
        for score in (ndtri, _weibull_score):
            spread = np.cov(np.log(x - origin) if log else x, score(levels), aweights=weights, bias=True) + 1e-300
            misfit = 1 - spread[0, 1] / np.sqrt(spread[0, 0]) / np.sqrt(spread[1, 1])
            plots.append((misfit / (_POSITIVE if log and end == 0 else 1), spread[0, 1] / spread[1, 1], log, score))
    _, slope, log, score = min(plots, key=lambda plot: plot[0])
    # The part of the tail that lies beyond each edge, down to half a row.
    beyond = np.linspace(1, min(row / share / 2, 0.1), _TAIL_CELLS)
    scores = score(share * beyond if end == 0 else 1 - share * beyond)
    reach = slope * (scores - scores[0])
    edges = np.clip(origin + (limit - origin) * np.exp(reach) if log else limit + reach, *support)
    edges, first = np.unique(edges, return_index=True)
    shares = np.abs(np.diff(beyond[first]))
    return edges, shares / shares.sum()


def _weibull_score(levels: Array) -> Array:
    return np.log(-np.log1p(-levels))
