"""The far tails of the start, corrected for all rows together, as a factor on its hazard.

A start that is fitted to the bulk may be wrong by thirty orders of magnitude in a rare second tail, where no factor on
its density is smooth. Its hazard is then wrong only by ten or so. At the depth t = -log(the start's tail probability)
the start's hazard is 1, so the factor is the number of rows that end at a depth over the depth that rows travel there,
as in survival analysis. LOrPE smooths that ratio.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri_exp

from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.local import SCORE_EDGES, fit_local_correction
from copulorpe.correction.start import Counts, Search
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import bandwidth_ladder
from copulorpe.storage.records import stored
from copulorpe.variables.known import Intervals, Known, Points


@dataclass(frozen=True)
class TailSettings:
    """
    Attributes
    ----------
    first_score : float
        The normal score at which a tail begins.
    least_rows : float
        A tail with fewer effective rows stands as it is.
    even_gain : float
        The nats on left-out rows at which the smooth correction gets half its full size.
    outer_rows : float
        Beyond the last row, the factor is that among so many outermost rows, if that is under 1.
    penalty : float
        Nats for each degree of freedom. A tail's probability sums the hazard, so noise harms it less than bias does.
    twicings : int
        How often the smooth correction is itself corrected.
    rounds : int
        How often the rows that truncation hides are estimated again.
    """

    first_score: float = 1.5
    least_rows: float = 5.0
    even_gain: float = 3.0
    outer_rows: float = 8.0
    penalty: float = 0.0
    twicings: int = 2
    rounds: int = 3


SETTINGS = TailSettings()

_SCORES = SCORE_EDGES[np.isfinite(SCORE_EDGES) & (SETTINGS.first_score <= SCORE_EDGES)]
_DEPTHS = -log_ndtr(-_SCORES)
# The edges of the cells as tail probabilities, which rise. The cell at each end lies outside `_SCORES`.
_LEVELS = np.r_[0, ndtr(-_SCORES[::-1]), 1]
# A greater score is taken as this one, whose square is still exact to a small part of a nat.
_LARGEST_SCORE = 1e6


@stored("tail_hazard")
@dataclass(frozen=True, eq=False)
class TailHazard:
    """The corrected hazard of an upper tail. It is 1 up to the first of the `depths`, linear between them, and
    constant beyond. Its integral is the corrected depth."""

    depths: Array
    hazards: Array

    def deepen(self, depth: Array) -> Array:
        """The corrected depth, for depths from the first on."""
        cell = np.searchsorted(self.depths, depth, "right") - 1
        mean_hazard = (self.hazards[cell] + self.at(depth)) / 2
        return np.asarray(self._integrals[cell] + mean_hazard * (depth - self.depths[cell]))

    def undeepen(self, corrected: Array) -> Array:
        """The inverse of `deepen`."""
        cell = np.searchsorted(self._integrals, corrected, "right") - 1
        slope = np.append(np.diff(self.hazards) / np.diff(self.depths), 0)[cell]
        rest = corrected - self._integrals[cell]
        hazard = np.sqrt(self.hazards[cell] ** 2 + 2 * slope * np.minimum(rest, 1e300))
        return np.asarray(self.depths[cell] + 2 * rest / (self.hazards[cell] + hazard))

    def at(self, depth: Array) -> Array:
        return np.interp(depth, self.depths, self.hazards)

    @cached_property
    def _integrals(self) -> Array:
        return np.cumsum(np.r_[self.depths[0], midpoints(self.hazards) * np.diff(self.depths)])


@stored("tail_correction")
@dataclass(frozen=True, eq=False)
class Tails:
    """A rising map from the start's normal score to a corrected one. A tail that stands as it is has None."""

    lower: TailHazard | None = None
    upper: TailHazard | None = None

    def corrected(self, z: Array) -> Array:
        scores = np.array(z, float)
        for sign, hazard, is_within, depth in self._within(z):
            scores[is_within] = -sign * ndtri_exp(-hazard.deepen(depth))
        return scores

    def original(self, corrected: Array) -> Array:
        """The inverse of `corrected`."""
        scores = np.array(corrected, float)
        for sign, hazard, is_within, depth in self._within(corrected):
            scores[is_within] = -sign * ndtri_exp(-hazard.undeepen(depth))
        return scores

    def log_ratio(self, z: Array) -> Array:
        """The log of the corrected density over the start's."""
        ratios = np.zeros(np.shape(z))
        for _, hazard, is_within, depth in self._within(np.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE)):
            ratios[is_within] = np.log(hazard.at(depth)) + depth - hazard.deepen(depth)
        return ratios

    def describe(self) -> list[str]:
        sides = [name for name, hazard in (("lower", self.lower), ("upper", self.upper)) if hazard]
        return ["both tails"] if len(sides) == 2 else [f"the {side} tail" for side in sides]

    def _within(self, z: Array) -> list[tuple[int, TailHazard, Array, Array]]:
        """For each corrected tail: its sign, its hazard, which of the scores lie in it, and their depths."""
        tails = []
        for sign, hazard in ((-1, self.lower), (1, self.upper)):
            if hazard is not None:
                is_within = sign * z > -ndtri_exp(-hazard.depths[0])
                depth = np.maximum(-log_ndtr(-sign * z[is_within]), hazard.depths[0])
                tails.append((sign, hazard, is_within, depth))
        return tails


@dataclass(frozen=True, eq=False)
class TailTally:
    """The rows of an upper tail, in cells that run outward. The last cell has all that lie beyond the others.

    Attributes
    ----------
    ends : Histogram (cells + 1,)
        The rows whose values lie in each cell.
    exits : ndarray (cells + 1,)
        The weight of those that are censored there.
    entries : ndarray (cells + 1,)
        The weight of those whose lower limit lies there.
    cuts : ndarray (cells + 1,)
        The weight of those whose upper limit lies there, each over the share of its range that the lower one leaves.
    """

    ends: Histogram
    exits: Array
    entries: Array
    cuts: Array

    @classmethod
    def of(cls, scores: Known, limits: Intervals, weights: Array) -> "TailTally":
        is_censored = np.isposinf(scores.high)
        exits = _count(Points(scores.low), weights * is_censored)
        entries = _count(Points(limits.low), weights)
        is_cut = (_SCORES[0] < limits.high) & (limits.high < _SCORES[-1])
        cut = limits[is_cut]
        left = -np.expm1(log_ndtr(np.minimum(cut.low, cut.high - 0.01)) - log_ndtr(cut.high))
        cuts = _count(Points(cut.high), weights[is_cut] / left)
        return cls(_count(scores, weights * ~is_censored), exits.mass, entries.mass, cuts.mass)

    def __add__(self, other: "TailTally") -> "TailTally":
        return TailTally(
            self.ends + other.ends, self.exits + other.exits, self.entries + other.entries, self.cuts + other.cuts
        )

    def exposure(self, hazards: Array) -> Array:
        """The depth that rows travel in each cell, summed over them. Those that an upper limit hides travel too,
        and are estimated from the `hazards` so far. A row that stops or starts in a cell counts for half of it."""
        steps = np.diff(_DEPTHS)
        tail = np.exp(-_DEPTHS[0] - np.cumsum(hazards * steps) + hazards * steps / 2)
        hidden = np.append(self.cuts[:-1] * tail / (1 - tail), 0)
        leaving = self.ends.mass + self.exits + hidden - self.entries
        at_risk = np.cumsum(leaving[::-1])[::-1] - leaving / 2
        # Negative weights, or rows that start and end in one cell, could leave none.
        return np.asarray(np.maximum(at_risk, np.abs(self.ends.mass) / 4)[:-1] * steps)


def _count(scores: Known, weights: Array) -> Histogram:
    """On the scale of tail probabilities, so that an interval is spread as the start would have it."""
    rows = np.flatnonzero((scores.high > _SCORES[0]) & (weights != 0))
    if not len(rows):
        return Histogram(np.zeros(len(_SCORES)), np.zeros(len(_SCORES)))
    counts = bin_rows([mirrored(scores[rows]).map(ndtr)], [_LEVELS], weights[rows])
    return Histogram(counts.mass[-2::-1], counts.square[-2::-1])


def mirrored(scores: Known) -> Known:
    """The scores with their signs changed, which makes a lower tail an upper one."""
    return Intervals(-scores.high, -scores.low) if isinstance(scores, Intervals) else Points(-scores.at)


def fit_tail(tally: TailTally) -> TailHazard | None:
    """The corrected hazard, or None if the start's will do."""
    ends = Histogram(tally.ends.mass[:-1], tally.ends.square[:-1])
    if not ends.mass.sum() > 0 or ends.size < SETTINGS.least_rows:
        return None
    is_reached = tally.ends.square + np.abs(tally.exits) > 0
    # Few lengths occur, so that their filters are reused.
    cells = min(8 * (np.flatnonzero(is_reached)[-1] // 8 + 1), len(ends.mass))
    ends = Histogram(ends.mass[:cells], ends.square[:cells])
    hazards = np.ones(len(_DEPTHS) - 1)
    for _ in range(SETTINGS.rounds if tally.cuts.any() else 1):
        exposure = tally.exposure(hazards)[:cells]
        smoothed = _smoothed_hazards(ends, exposure)
        if np.abs(np.log(smoothed)).max() < 0.01:
            return None
        last = np.flatnonzero(is_reached[:cells])[-1]
        hazards[: last + 1] = smoothed[: last + 1]
        hazards[last + 1 :] = _outer_hazard(ends, exposure, smoothed)
    kept = min(last + 2, len(hazards))
    return TailHazard(np.r_[_DEPTHS[0], midpoints(_DEPTHS)[:kept]], np.r_[1, hazards[:kept]])


def _smoothed_hazards(ends: Histogram, exposure: Array) -> Array:
    """One smooth correction, as far as it earns its place, and then local ones wherever the rows still depart."""
    options = Smoothing()
    search = Search(bandwidth_ladder(options.kernel, 1 / len(exposure)), (0, 1, 2), penalty=SETTINGS.penalty)
    exposure = exposure + 1e-9 * exposure.mean()
    fit = fit_correction(Counts(ends, exposure), None, search, options)
    # The fit's own gain takes the number of rows as given, and that is evidence too.
    gain = fit.gain + ends.size * (exposure.sum() / ends.mass.sum() - 1)
    share = expit(2 * (gain - SETTINGS.even_gain))
    smooth = fit.values
    # Smoothing rounds off the steep fall into a second tail, so what it left is smoothed in turn (Tukey's twicing).
    for _ in range(SETTINGS.twicings if share > 0.5 else 0):
        smooth = smooth * fit_correction(Counts(ends, exposure * smooth), None, search, options).values
    smooth = smooth**share
    return np.asarray(smooth * fit_local_correction(Counts(ends, exposure * smooth)).values)


def _outer_hazard(ends: Histogram, exposure: Array, hazards: Array) -> float:
    """The mean factor among the outermost rows. A tail that they show to be light may still go on as the start's."""
    rows = np.abs(ends.mass) ** 2 / np.maximum(ends.square, 1e-300)
    is_outer = np.cumsum(rows[::-1])[::-1] - rows < SETTINGS.outer_rows
    return min(float(np.average(hazards[is_outer], weights=exposure[is_outer] + 1e-300)), 1.0)
