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
from copulorpe.correction.local import SCORE_EDGES, fit_local_correction, row_weights
from copulorpe.correction.start import Counts, Search
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import bandwidth_ladder, shares_of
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
    least_change : float
        A tail stands as it is if the log of its hazard would change by less than this everywhere.
    trend_widths : tuple of float
        The widths of the priors on a trend in the log of the hazard. No trend is as likely as each of them.
    trend_reach : float
        The trend levels off over about this distance in the normal score.
    outliers : float
        So many of the outermost rows are not smoothed.
    outer_rows : float
        The factor among so many outermost rows goes on beyond them.
    far_depth : float
        The outliers get a factor of their own if they lie this much deeper, on average, than the rest end.
    penalty : float
        Nats for each degree of freedom. A tail's probability sums the hazard, so noise harms it less than bias does.
    twicings : int
        How often the smooth correction is itself corrected.
    rounds : int
        How often the rows that truncation hides are estimated again.
    """

    first_score: float = 1.5
    least_rows: float = 10.0
    even_gain: float = 2.0
    least_change: float = 0.05
    trend_widths: tuple[float, ...] = (0.3, 1.0)
    trend_reach: float = 3.0
    outliers: float = 2.5
    outer_rows: float = 10.0
    far_depth: float = 6.0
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
_LEAST_CELLS = 3
_MOST_STEPS = 30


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
    if not tally.ends.mass.sum() > 0 or tally.ends.size < SETTINGS.least_rows:
        return None
    rows = np.abs(tally.ends.mass) ** 2 / np.maximum(tally.ends.square, 1e-300)
    rows_beyond = np.cumsum(rows[::-1])[::-1]
    # An outlier travels so far that it would decide the smoothing of all the rest.
    cells = min(int(np.sum(rows_beyond > SETTINGS.outliers)), len(_DEPTHS) - 1)
    if cells < _LEAST_CELLS:
        return None
    ends = Histogram(tally.ends.mass[:cells], tally.ends.square[:cells])
    is_outer = (rows_beyond - rows)[:cells] < SETTINGS.outer_rows
    hazards = np.ones(len(_DEPTHS) - 1)
    for _ in range(SETTINGS.rounds if tally.cuts.any() else 1):
        exposure = tally.exposure(hazards) + 1e-12 * np.abs(tally.ends.mass).sum()
        hazards[:cells] = _smoothed_hazards(ends, exposure[:cells])
        outer = np.average(hazards[:cells][is_outer], weights=exposure[:cells][is_outer])
        hazards[cells:] = _hazard_beyond(outer, tally.ends, exposure, cells)
    if np.abs(np.log(hazards)).max() < SETTINGS.least_change:
        return None
    return TailHazard(np.r_[_DEPTHS[0], midpoints(_DEPTHS)[: cells + 1]], np.r_[1, hazards[: cells + 1]])


def _smoothed_hazards(ends: Histogram, exposure: Array) -> Array:
    """A trend, then a smooth correction as far as it earns its place, and local ones where the rows still depart."""
    if not ends.mass.sum() > 0:
        return np.ones(len(exposure))
    trend = _trend(ends, exposure)
    exposure = exposure * trend
    options = Smoothing()
    search = Search(bandwidth_ladder(options.kernel, 1 / len(exposure)), (0, 2), penalty=SETTINGS.penalty)
    fit = fit_correction(Counts(ends, exposure), None, search, options)
    # The fit's own gain takes the number of rows as given, and that is evidence too.
    gain = fit.gain + ends.size * (exposure.sum() / ends.mass.sum() - 1)
    share = expit(2 * (gain - SETTINGS.even_gain))
    smooth = fit.values
    # Smoothing rounds off the steep fall into a second tail, so what it left is smoothed in turn (Tukey's twicing).
    for _ in range(SETTINGS.twicings if share > 0.5 else 0):
        smooth = smooth * fit_correction(Counts(ends, exposure * smooth), None, search, options).values
    smooth = smooth**share
    return np.asarray(trend * smooth * fit_local_correction(Counts(ends, exposure * smooth)).values)


def _trend(ends: Histogram, exposure: Array) -> Array:
    """A hazard whose log is a parabola in the score, and levels off far out. It carries what the many rows near the
    bulk show out to where they are few.

    It is a Poisson regression under normal priors of several widths, which are averaged by their evidence.
    """
    weight = row_weights(ends)
    observed = np.maximum(ends.mass, 0) / weight
    exposure = exposure / weight
    distance = np.tanh((midpoints(_SCORES)[: len(exposure)] - _SCORES[0]) / SETTINGS.trend_reach)
    trends = [np.zeros(len(exposure))]
    evidences = [-exposure.sum()]
    for width in SETTINGS.trend_widths:
        basis = width * np.column_stack([np.full(len(distance), 0.2), distance, 2 * distance**2])
        coefficients = np.zeros(3)
        for _ in range(_MOST_STEPS):
            expected = exposure * np.exp(basis @ coefficients)
            curvature = basis.T * expected @ basis + np.eye(3)
            step = np.linalg.solve(curvature, (observed - expected) @ basis - coefficients)
            change = np.abs(basis @ step).max()
            coefficients += step / max(change, 1)
            if change < 1e-6:
                break
        trends.append(basis @ coefficients)
        penalty = (coefficients @ coefficients + np.linalg.slogdet(curvature)[1]) / 2
        evidences.append(observed @ trends[-1] - expected.sum() - penalty)
    return np.exp(shares_of(evidences) @ trends)


def _hazard_beyond(outer: float, ends: Histogram, exposure: Array, cells: int) -> float:
    """The factor beyond the `cells` that were smoothed, where that among their `outer` rows goes on.

    A tail that is light goes on less so, and one whose outliers lie far beyond what it expects gets their own factor.
    """
    hazard = min(outer, np.sqrt(outer))
    rows = max(np.abs(ends.mass[cells:]).sum(), 1e-300)
    travelled = exposure[cells:].sum()
    is_far = ends.mass[cells:].any() and hazard * travelled > SETTINGS.far_depth * rows
    return float(rows / travelled if is_far else hazard)
