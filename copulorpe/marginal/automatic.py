"""The automatic starts: the fitted families averaged, and the fitted mixtures averaged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax, stdtr

from copulorpe.base.arrays import Array
from copulorpe.base.curve import Curve, tabulate
from copulorpe.base.support import Interval
from copulorpe.marginal.candidates import Candidate, fit_families, fit_mixtures
from copulorpe.marginal.edges import Edge, lower_edge
from copulorpe.marginal.families import student_pdf
from copulorpe.marginal.grouped import group
from copulorpe.marginal.scales import scales_for, should_mirror
from copulorpe.marginal.summary import Summary

_LEAST_SHARE = 0.01
_SURE = 0.95
_SHORTFALL = 3.0
# So many rows' worth of probability goes to a wide Student curve, and twice as much beyond each found edge.
_RESERVE = 0.3


@dataclass(frozen=True, eq=False)
class Start:
    """A start's density, its penalised log-likelihood, and the shares of the named shapes in it."""

    curve: Curve
    score: float
    shapes: dict[str, float]


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Starts that compete by their scores, all supposing the same sharp `edges`, and the weight of that supposition."""

    starts: list[Start]
    edges: tuple[float, ...] = ()
    weight: float = 1.0


def automatic_starts(summary: Summary, support: Interval) -> list[Hypothesis]:
    """The starts worth correcting. Where an edge is in doubt, there are starts with it and without it."""
    edges = [lower_edge(summary, support[0]), lower_edge(summary.mirrored(), -support[1])]
    trust = min((edge.trust for edge in edges if edge), default=1.0)
    if trust > _SURE:
        return [_supposing(summary, support, *edges)]
    sure = [edge if edge and edge.trust > _SURE else None for edge in edges]
    with_all, with_sure = _supposing(summary, support, *edges), _supposing(summary, support, *sure)
    return [replace(with_all, weight=trust), replace(with_sure, weight=1 - trust)]


def _supposing(summary: Summary, support: Interval, below: Edge | None, above: Edge | None) -> Hypothesis:
    core = (below.place if below else support[0], -above.place if above else support[1])
    found = tuple(place for place, edge in zip(core, (below, above)) if edge)
    # The shapes lean one way only. Turning the data to face them also makes a mirrored fit exact.
    if not should_mirror(summary, core):
        return Hypothesis(_facing_starts(summary, support, core, (below, above)), found)
    starts = _facing_starts(summary.mirrored(), (-support[1], -support[0]), (-core[1], -core[0]), (above, below))
    return Hypothesis([replace(start, curve=start.curve._mirror) for start in starts], found)


def _facing_starts(summary: Summary, support: Interval, core: Interval, edges: Sequence[Edge | None]) -> list[Start]:
    cells = group(summary, core)
    scales = scales_for(summary, core)
    lowest, lower, upper, highest = summary.quantile([0, 0.25, 0.75, 1])
    ends = np.array([x for x in (lowest, highest) if max(lower - x, x - upper) < 3 * (upper - lower)])
    ends = np.clip(ends, *inner_limits(summary, core))
    # The cells do not show a bounded shape stopping just short of an outermost value that is no outlier.
    families = [replace(c, score=c.score - _SHORTFALL * np.sum(c.pdf(ends) == 0)) for c in fit_families(cells, scales)]
    mixtures = fit_mixtures(cells, scales, max(c.score for c in families))
    best = max(c.score for c in families + mixtures)
    starts = []
    for pool in (families, mixtures):
        scores = np.array([c.score for c in pool])
        # LOrPE can make up much for a simple start, but little for a mixture that has already lost.
        if pool is mixtures and (not pool or scores.max() < best - 3):
            continue
        kept = softmax(scores) >= _LEAST_SHARE
        members = list(zip([c for c, keep in zip(pool, kept) if keep], softmax(scores[kept])))
        curve = _tabulated(members, summary, support, core, edges)
        starts.append(Start(curve, logsumexp(scores), {c.name: float(share) for c, share in members}))
    return starts


def _tabulated(
    members: list[tuple[Candidate, float]],
    summary: Summary,
    support: Interval,
    core: Interval,
    edges: Sequence[Edge | None],
) -> Curve:
    lowest, lower, median, upper, highest = summary.quantile([0.02, 0.25, 0.5, 0.75, 0.98])
    width = max(upper - lower, (highest - lowest) / 3 if summary.size > 100 else 0)
    reserve = _RESERVE / max(summary.size, 10)
    guard = reserve / (width * np.diff(stdtr(4, (np.array(support) - median) / width))[0])
    first, last = inner_limits(summary, core)

    def pooled(x: Array) -> Array:
        return np.sum([share * member.pdf(np.clip(x, first, last)) for member, share in members], axis=0)

    # Beyond a found edge the density falls away over about the gap between neighbouring values, with a
    # low, long foot in case the edge is less sharp than it looks.
    shoulders = [
        (place, side * max(reserve / max(height, reserve / edge.gap / 4), 4 * np.spacing(abs(place))), height)
        for place, side, height, edge in zip(core, (-1, 1), pooled(np.array([first, last])), edges)
        if edge
    ]

    def density(x: Array) -> Array:
        heights = np.where((core[0] <= x) & (x <= core[1]), pooled(x), 0)
        for place, length, height in shoulders:
            beyond = np.maximum((x - place) / length, 0)
            heights += (beyond > 0) * height * (0.95 * (1 + beyond / 3) ** -4.0 + 0.05 * (1 + beyond / 60) ** -4.0)
        return heights + guard * student_pdf((x - median) / width, math.log(4))

    seeds = [seed_knots(summary, core, support)]
    seeds += [place + length * np.geomspace(0.1, 1e9, 40) for place, length, _ in shoulders]
    return tabulate(density, np.clip(np.concatenate(seeds), *support), support)


def inner_limits(summary: Summary, bounds: Interval) -> Interval:
    """Between these and the bounds a start is held level, lest it be infinite or zero on a bound."""
    places = summary.marks[0]
    step = np.diff(summary.quantile([0.25, 0.75]))[0] / summary.size
    limits = []
    for bound, side in zip(bounds, (1, -1)):
        if math.isfinite(bound):
            nearest = np.abs(places[places != bound] - bound).min(initial=step)
            bound += side * max(0.3 * nearest, 4 * np.spacing(abs(bound)), 1e-100 * step)
        limits.append(bound)
    return limits[0], limits[1]


def seed_knots(summary: Summary, core: Interval, support: Interval) -> Array:
    """Knots from which halving finds every feature: among the data, toward the bounds, and far out."""
    places = group(summary, core).edges[1:-1]
    lower, median, upper = summary.quantile([0.25, 0.5, 0.75])
    width, farthest = upper - lower, np.abs(summary.edges[[0, -1]] - median).max()
    outward = width * 2.0 ** np.arange(-2, min(math.log2(farthest / width) + 14, 300))
    # Off the cells' edges, which are data values and do not belong in a saved model.
    seeds = [median + 0.01 * width + side * outward for side in (-1, 1)]
    seeds += [places[:-1] + share * np.diff(places) for share in (0.13, 0.5, 0.88)]
    gaps = np.diff(places)
    for k in np.flatnonzero(gaps > 4 * width):
        steps = width * 2.0 ** np.arange(-6, math.log2(gaps[k] / width) - 1)
        seeds += [places[k] + steps, places[k + 1] - steps]
    for bound, limit in zip(core, inner_limits(summary, core)):
        if math.isfinite(bound):
            octaves = math.log2(width) - math.log2(abs(limit - bound))
            seeds += [np.array([bound]), bound + (limit - bound) * 2.0 ** np.arange(max(octaves, 1))]
    return np.clip(np.concatenate(seeds), *support)
