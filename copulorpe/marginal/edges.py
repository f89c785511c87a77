"""Finding a sharp edge that was not declared, from the gaps between the outermost values."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit

from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval

# The gap after the k-th value goes as k to a power: 0 at a step, above 0 at a pole, -1/2 where the
# density rises from zero in a straight line, and about -3/4 in a normal tail.
_SHARP_POWERS = np.array([-0.15, 0.0, 0.25, 0.5, 1.0, 2.0, 4.0])
_SOFT_POWERS = np.array([-0.45, -0.6, -0.8, -1.0, -1.5])
# Nats of evidence: below the first an edge is not worth a second fit, and at the second it is as likely as not.
_LEAST_EVIDENCE, _EVEN_EVIDENCE = 1.5, 3.0
# Fewer rows leave too few gaps to compare.
_LEAST_ROWS = 30


@dataclass(frozen=True)
class SharpEdge:
    """The density ends near `place`, where neighbouring values lie `gap` apart. `trust` is the chance that it does."""

    place: float
    gap: float
    trust: float


@lru_cache(16)
def _spacings(size: float) -> tuple[Array, Array, Array, Array]:
    """Ranks to compare, and the rows between them; for each power, their gaps and a term of its log-likelihood."""
    ranks = np.unique(np.geomspace(1, min(size / 3, 4 * np.sqrt(size)), 12).round())
    exponents = np.concatenate([_SHARP_POWERS, _SOFT_POWERS])[:, None] + 1 + 1e-9
    expected = np.diff((ranks - 0.5) ** exponents) / exponents
    return ranks, np.diff(ranks), expected, -np.log(expected) @ np.diff(ranks)


def find_edges(summary: Summary, support: Interval) -> tuple[SharpEdge | None, SharpEdge | None]:
    """The edge below the data, and that below their mirror image."""
    # An edge shows in the rows themselves, however light they are.
    places = summary.marks[0]
    size = float(f"{(summary.histogram.mass / summary.row_weights).sum():.8g}")
    if size < _LEAST_ROWS:
        return None, None
    levels = summary.ranks / size
    low, high = summary.known
    below = _lower_edge(places, levels, size, support[0]) if low == -np.inf else None
    above = _lower_edge(-places[::-1], 1 - levels[::-1], size, -support[1]) if high == np.inf else None
    return below, above


def _lower_edge(places: Array, levels: Array, size: float, bound: float) -> SharpEdge | None:
    """None if the data thin out gradually, or run right up to the declared bound."""
    low, high = np.interp([0.1, 0.9], levels, places)
    # A few strays far outside do not blunt an edge.
    first = int(np.searchsorted(places, low - 10 * (high - low)))
    first = first if levels[first] <= max(2.6 / size, 0.002) else 0
    ranks, counts, expected, constants = _spacings(size)
    reached = np.interp(levels[first] + (ranks - 1) / size, levels[first:], places[first:])
    if not reached[-1] > reached[0]:
        return None
    likelihoods = constants - (ranks[-1] - 1) * np.log(((reached[1:] - reached[:-1]) / expected) @ counts)
    # A gap to the bound that a few more rows would fill is chance.
    chance = np.interp(max(12, ranks[-1] / 8), ranks, reached) - reached[0]
    evidence = likelihoods[: len(_SHARP_POWERS)].max() - likelihoods[len(_SHARP_POWERS) :].max()
    if evidence < _LEAST_EVIDENCE or reached[0] - bound < chance:
        return None
    gap = max((np.interp(6, ranks, reached) - reached[0]) / 5, 4 * np.spacing(abs(reached[0])), 1e-100 * (high - low))
    return SharpEdge(float(reached[0] - 0.7 * gap), float(gap), float(expit(evidence - _EVEN_EVIDENCE)))
