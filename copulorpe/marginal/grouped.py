"""Maximum likelihood on a few dozen cells. The cost is free of the sample size, rounding is honoured,
and no spike or outlier can make the likelihood unbounded."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import kl_div

from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, read_only
from copulorpe.variables.support import Interval

# A model is credited with at least this share of each cell's data, which bounds what an outlier can cost.
_CREDIT = 3e-4
# Enough cells that grouping loses little of a smooth shape. Each cell of a tail holds so many times the next one out.
_CELLS_A_CUBE_ROOT, _FEWEST_CELLS, _MOST_CELLS, _TAIL_GROWTH = 4.5, 12, 160, 2.2
# Parameters are logarithms or standard scores, so a longer step would leave the region that the gradient describes.
_LONGEST_STEP = 1.5
# A search ends when a step promises fewer nats than the first, or when this multiple of its promise would not do.
_TOLERANCE, _OPTIMISM = 0.25, 2.5
# It also ends when an undamped step gains fewer nats than this, as it does on a plateau where a shape has its limit.
_LEAST_GAIN = 0.3
# Chance gives a term of a series half a nat, and the best of many series a little more.
_CHANCE_A_TERM = 0.65
# The lengths of the runs of cells in which a narrow feature is sought, and the nats that the luckiest run gains anyway.
_RUNS = (1, 2, 4)
_LUCKY_RUN = 2.0


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of the support, the share of the data in each cell, and the effective sample size."""

    edges: Array
    mass: Array
    size: float


def group(summary: Summary, support: Interval) -> Cells:
    """Cells of about equal share, and ever smaller ones toward both ends."""
    places, levels = summary.marks
    inside = (support[0] < places) & (places < support[1])
    # All that lies beyond a censoring limit is one cell.
    inside &= (summary.known[0] <= places) & (places <= summary.known[1])
    places, levels = places[inside], levels[inside]
    count = int(min(max(_CELLS_A_CUBE_ROOT * summary.size ** (1 / 3), _FEWEST_CELLS), _MOST_CELLS))
    tail = 0.5 / summary.size * _TAIL_GROWTH ** np.arange(40)
    tail = tail[tail < 0.7 / count]
    wanted = np.concatenate([[0], tail, np.arange(1, count) / count, 1 - tail, [1]])
    if len(places) > 1:
        wanted = np.interp(wanted, [0, 1], np.where(np.isfinite(summary.known), levels[[0, -1]], [0, 1]))
        # The nudge settles ties, lest rounding errors choose differently in other units.
        chosen = np.unique(np.interp(wanted + 1e-9 / np.pi, levels, np.arange(len(levels))).round().astype(int))
        chosen = np.union1d(chosen, [0, len(levels) - 1])
        places, levels = places[chosen], levels[chosen]
    edges = np.concatenate([[support[0]], places, [support[1]]])
    return Cells(edges, np.maximum(np.diff(levels, prepend=0, append=1), 0), summary.size)


def misfit(cells: Cells, shares: Array, parameters: int) -> float:
    """About the nats, beyond chance, that a richer shape could gain on a fit which gives the cells these `shares`.

    It is the larger gain of two tests on the deviance residuals. Neyman's smooth test takes the best of their cosine
    series, and a scan of short runs finds what is too narrow for those.
    """
    excess = cells.mass - shares
    deviances = 2 * cells.size * kl_div(cells.mass, shares + _CREDIT * cells.mass + 1e-6 / cells.size)
    residuals = np.copysign(np.sqrt(np.abs(deviances)), excess)
    series_gains = ((_cosines(len(shares)) @ residuals) ** 2).cumsum() / 2
    further_terms = np.maximum(np.arange(len(shares)) - parameters, 0)
    smooth = (series_gains - _CHANCE_A_TERM * further_terms).max()
    narrow = max((np.convolve(residuals, np.ones(run)) ** 2).max() / (2 * run) for run in _RUNS)
    return float(max(smooth, narrow - _LUCKY_RUN))


@lru_cache(32)
def _cosines(count: int) -> Array:
    """(terms, cells): the orthonormal cosines on so many cells, from the constant up."""
    cosines = np.cos(np.pi / count * np.outer(np.arange(count), np.arange(count) + 0.5))
    return read_only(cosines / np.linalg.norm(cosines, axis=1, keepdims=True))


class Search:
    """Fisher scoring with Marquardt's damping, and a normal prior that keeps unidentified parameters in reach.

    The caller evaluates its model at `trial` and calls `advance`, for as long as that returns True.

    Attributes
    ----------
    trial, best : ndarray
        The parameters to evaluate next, and the best so far. The other attributes belong to the best.
    likelihood : float
        The log-likelihood, less that of a perfect fit.
    inside : float
        The probability within the support.
    shares : ndarray
        The probability of each cell, given the support.
    """

    def __init__(self, initial: Array, centre: Array, precision: Array, cells: Cells) -> None:
        self.trial = initial
        self.best = initial
        self.likelihood = -np.inf
        self.inside = 1.0
        self.shares = np.zeros(len(cells.mass))
        self._centre = centre
        self._precision = precision
        self._size = cells.size
        self._rows = cells.size * cells.mass
        self._credit = _CREDIT * cells.mass + 1e-6 / cells.size
        self._perfect = self._rows.dot(np.log(cells.mass + self._credit))
        self._log_posterior = -np.inf
        self._damping = 5e-4
        self._gradient = np.zeros(len(initial))
        self._information = np.zeros((len(initial), len(initial)))

    def advance(self, survival: Array, needed: float = -np.inf) -> bool:
        """Judge `trial` and choose the next. False means converged, or that the likelihood `needed` is out of reach.

        `survival` is (1 + parameters, edges): the trial's survival function at the cells' edges, then its derivatives.
        """
        before = self._log_posterior
        improved = self._take_if_better(survival)
        if not len(self.trial):
            return False
        self._damping = self._damping / 5 if improved else max(self._damping * 8, 0.1)
        damped = self._information.copy()
        diagonal = damped.ravel()[:: len(damped) + 1]
        diagonal += self._precision
        diagonal *= 1 + self._damping
        diagonal += self._damping
        _, step, failed = dposv(damped, self._gradient)
        if failed:
            return False
        promise = self._gradient.dot(step)
        shortening = max(1.0, max(map(abs, step.tolist())) / _LONGEST_STEP)
        self.trial = self.best + step / shortening
        is_hopeless = self.likelihood + _OPTIMISM * promise < needed
        is_stalled = self._log_posterior - before < _LEAST_GAIN
        if self._damping < 1e-3 and (is_hopeless or is_stalled):
            return False
        return promise / shortening > _TOLERANCE + 1e-7 * self._size

    def _take_if_better(self, survival: Array) -> bool:
        totals = survival[:, :1] - survival[:, -1:]
        inside = float(totals[0, 0])
        if not inside > 1e-9:
            return False
        in_cells = survival[:, :-1] - survival[:, 1:]
        shares = np.maximum(in_cells[0] / inside, 0.0)
        credited = shares + self._credit
        likelihood = float(self._rows.dot(np.log(credited)) - self._perfect)
        offset = self._centre - self.trial
        pull = self._precision * offset
        log_posterior = likelihood - pull.dot(offset) / 2
        if not log_posterior > self._log_posterior:
            return False
        self.best = self.trial
        self.likelihood = likelihood
        self.inside = inside
        self.shares = shares
        self._log_posterior = log_posterior
        # The derivatives of each cell's log-probability, as (parameters, cells).
        scores = (in_cells[1:] - totals[1:] * shares) / (inside * credited)
        self._gradient = scores.dot(self._rows) + pull
        self._information = (scores * ((self._size * shares + self._rows) / 2)).dot(scores.T)
        return True
