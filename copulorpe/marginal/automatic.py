"""The automatic starts: the fitted families averaged, and the fitted mixtures averaged."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.distributions.curve import Curve, tabulate
from copulorpe.marginal.candidates import Candidate, fit_families, fit_mixtures
from copulorpe.marginal.correction import CurveStart
from copulorpe.marginal.edges import SharpEdge, find_edges
from copulorpe.marginal.ends import FAR_REACHES, fading, guard, horizons, inner_limits, reserve, seed_knots
from copulorpe.marginal.grouped import Cells, group, misfit
from copulorpe.marginal.pareto import trust_in
from copulorpe.marginal.scales import scales_for, should_mirror
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.selection import shares_of
from copulorpe.variables.support import Interval

# A shape with a smaller share is not worth tabulating, and an edge this likely needs no fit without it.
_LEAST_SHARE, _SURE = 0.03, 0.95
# LOrPE can make up much for a simple start, but not these nats for a mixture.
_MIXTURE_DEFICIT = 2.0
# Nats charged for a singular bound: one near which the density goes as a power that is not 0, and is well below 1.
_SINGULARITY, _LEVEL_POWER, _SMOOTH_POWER = 1.5, 0.01, 0.7
# Over the root of the rows, the relative error of a start's table: a few percent of the fit's own.
_TABLE_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Starts that compete by their scores, all supposing the same sharp `edges`, and the weight of that supposition."""

    starts: list[CurveStart]
    edges: tuple[float, ...] = ()
    weight: float = 1.0


def automatic_starts(summary: Summary, support: Interval) -> list[Hypothesis]:
    """The starts worth correcting. Where an edge is in doubt, there are starts with it and without it."""
    edges = find_edges(summary, support)
    trust = min((edge.trust for edge in edges if edge), default=1.0)
    if trust > _SURE:
        return [_supposing(summary, support, *edges)]
    sure = [edge if edge and edge.trust > _SURE else None for edge in edges]
    with_all, with_sure = _supposing(summary, support, *edges), _supposing(summary, support, *sure)
    return [replace(with_all, weight=trust), replace(with_sure, weight=1 - trust)]


def _supposing(summary: Summary, support: Interval, below: SharpEdge | None, above: SharpEdge | None) -> Hypothesis:
    core = (below.place if below else support[0], -above.place if above else support[1])
    found = tuple(place for place, edge in zip(core, (below, above)) if edge)
    # The shapes lean one way only. Mirroring the data to face them also makes a mirrored fit exact.
    if not should_mirror(summary, core):
        return Hypothesis(_facing_starts(summary, support, core, (below, above)), found)
    starts = _facing_starts(summary.mirrored, (-support[1], -support[0]), (-core[1], -core[0]), (above, below))
    return Hypothesis([replace(start, curve=start.curve.mirrored, summary=summary) for start in starts], found)


def _facing_starts(
    summary: Summary, support: Interval, core: Interval, edges: Sequence[SharpEdge | None]
) -> list[CurveStart]:
    cells = group(summary, core)
    scales = scales_for(summary, core)
    families = fit_families(cells, scales, _handicap(summary, core))
    leader = max(families, key=lambda family: family.score)
    mixtures = fit_mixtures(cells, scales, leader.score, misfit(cells, leader.shares, leader.parameters))
    best = max(c.score for c in families + mixtures)
    starts = []
    for pool in (families, mixtures):
        scores = np.array([c.score for c in pool])
        if pool is mixtures and (not pool or scores.max() < best - _MIXTURE_DEFICIT):
            continue
        kept = shares_of(scores) >= _LEAST_SHARE
        members = list(zip([c for c, keep in zip(pool, kept) if keep], shares_of(scores[kept])))
        curve = _tabulated(members, summary, support, cells, edges)
        shapes = {c.name: float(share) for c, share in members}
        trust = sum(share * trust_in(c.parameters, summary.size) for c, share in members)
        starts.append(CurveStart(curve, summary, shapes, np.logaddexp.reduce(scores), trust))
    return starts


def _handicap(summary: Summary, core: Interval) -> Callable[[Candidate], float]:
    """Charge for what the cells hardly show: a pole or an infinite slope on a bound, which is rarer than the
    finite height that it imitates."""
    limits = zip(core, inner_limits(summary, core))
    near = np.array([bound + (limit - bound) * np.array([0.1, 1]) for bound, limit in limits if math.isfinite(bound)])

    def handicap(candidate: Candidate) -> float:
        powers = np.diff(np.log10(candidate.pdf(near) + 1e-300)).ravel().tolist()
        return _SINGULARITY * sum(abs(power) > _LEVEL_POWER and power < _SMOOTH_POWER for power in powers)

    return handicap if len(near) else lambda _: 0.0


def _tabulated(
    members: list[tuple[Candidate, float]],
    summary: Summary,
    support: Interval,
    cells: Cells,
    edges: Sequence[SharpEdge | None],
) -> Curve:
    core = (cells.edges[0], cells.edges[-1])
    guarding = guard(summary, support)
    median = summary.quantile(0.5)
    reach = np.abs(summary.edges[[0, -1]] - median).max()
    first, last = inner_limits(summary, core)
    shares = np.array([share for _, share in members])
    far = median + FAR_REACHES * reach * np.array([-1, 1])
    far = far[(first < far) & (far < last)]
    far_heights = np.array([member.pdf(far).sum() for member, _ in members]) if len(members) > 1 else np.zeros(1)
    believed = reach * horizons(summary, far_heights, shares)

    def pooled(x: Array) -> Array:
        inside = np.minimum(np.maximum(x, first), last)
        return shares @ (fading(np.abs(x - median), believed) * [member.pdf(inside) for member, _ in members])

    # Beyond a found edge the density falls away over about the gap between neighbouring values, with a
    # low, long foot in case the edge is less sharp than it looks.
    end_heights = pooled(np.array([first, last])) if any(edges) else ()
    spares = (reserve(summary, 0), reserve(summary, -1))
    shoulders = [
        (place, side * max(spare / max(height, spare / edge.gap / 4), 4 * np.spacing(abs(place))), height)
        for place, side, height, edge, spare in zip(core, (-1, 1), end_heights, edges, spares)
        if edge
    ]

    def density(x: Array) -> Array:
        heights = np.where((core[0] <= x) & (x <= core[1]), pooled(x), 0)
        for place, length, height in shoulders:
            beyond = np.maximum((x - place) / length, 0)
            heights += (beyond > 0) * height * (0.95 * (1 + beyond / 3) ** -4.0 + 0.05 * (1 + beyond / 60) ** -4.0)
        return heights + guarding(x)

    error = _TABLE_ERROR / math.sqrt(max(summary.size, 500))
    seeds = [seed_knots(summary, cells, support)]
    seeds += [place + length * np.geomspace(0.1, 1e9, 40) for place, length, _ in shoulders]
    return tabulate(density, np.clip(np.concatenate(seeds), *support), support, error)
