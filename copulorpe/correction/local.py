"""Local corrections along one axis: bumps, dips and second tails, at any depth that the rows can show.

One bandwidth cannot serve both the bulk and a bump of sixty rows far out. So windows of every width are scanned for a
significant Poisson deviance, and each window that is found gets a LOrPE correction with a bandwidth of its own.
Cells should be about even in the start's normal score, since on cells of equal probability a whole tail is one cell.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri, xlogy

from copulorpe.correction.fitting import LEAST_FACTOR, fit_correction
from copulorpe.correction.start import Counts, Search
from copulorpe.numerics.arrays import Array, read_only
from copulorpe.smoothing.binning import Histogram
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import bandwidth_ladder

# The normal score of the least probability that a double holds.
_DEEPEST_SCORE = 37.0
# Cells are even up to about this score, and wider in proportion beyond.
_EVEN_SCORES = 4.0

# The first cell, and the one after the last.
Window = tuple[int, int]


@dataclass(frozen=True)
class LocalSettings:
    """The tuning of `fit_local_correction`.

    Attributes
    ----------
    threshold : float
        The log-likelihood ratio, in nats, from which a window is significant. 9 is 4.2 standard deviations.
    least_gain : float
        The nats that a window's correction must then gain on left-out rows.
    credit : float
        A window is taken to expect at least this share of its rows, so that one or two outliers are never significant.
    most_windows : int
        So many windows are tried at most.
    most_cells : int
        Wider windows are smoothed on merged cells.
    degrees : tuple of int
        The degrees of LOrPE that are averaged in a window.
    options : Smoothing
        The kernel, and its treatment at the ends of a window.
    pooled_rows : float
        The weight of a typical row is measured on runs of cells that hold so many rows.
    """

    threshold: float = 9.0
    least_gain: float = 4.0
    credit: float = 0.005
    most_windows: int = 12
    most_cells: int = 64
    degrees: tuple[int, ...] = (0, 2)
    options: Smoothing = field(default_factory=Smoothing)
    pooled_rows: float = 50.0


SETTINGS = LocalSettings()


@dataclass(frozen=True, eq=False)
class LocalCorrection:
    """A factor for each cell, which is exactly 1 outside the `windows`, and its `gain` in nats on left-out rows.

    The factors follow the rows in each window, so the corrected start is still to be normalised.
    """

    values: Array
    gain: float
    windows: tuple[Window, ...]


@lru_cache
def score_edges(cells: int) -> Array:
    """The edges of so many cells that cover all normal scores. The two ends are infinite."""
    reach = np.arcsinh(_DEEPEST_SCORE / _EVEN_SCORES)
    edges = _EVEN_SCORES * np.sinh(np.linspace(-reach, reach, cells + 1))
    edges[[0, -1]] = -np.inf, np.inf
    return read_only(edges)


SCORE_EDGES = score_edges(256)


def score_probabilities(edges: Array) -> Array:
    """The standard normal probability between each two edges, with all its digits in both tails."""
    return np.where(edges[1:] <= 0, np.diff(ndtr(edges)), -np.diff(ndtr(-edges)))


def normal_scores(below: Array, above: Array) -> Array:
    """The normal scores of places that have these probabilities below and above them, taken from the smaller."""
    depth = np.maximum(ndtri(np.minimum(below, above)), -_DEEPEST_SCORE)
    return np.where(below < above, depth, -depth)


def row_weights(histogram: Histogram, settings: LocalSettings = SETTINGS) -> Array:
    """The weight of a typical row in each cell of a line. A cell's mass over this is its effective number of rows.

    It is sum(w^2) / sum(w) over a run of cells. The largest of three neighbouring runs is taken, since a run that
    happens to lack the heavy rows understates its own noise.
    """
    mass = np.abs(histogram.mass)
    own = histogram.square / np.maximum(mass, 1e-300)
    rows = mass / np.maximum(own, 1e-300) * (own > 0)
    before = np.cumsum(rows) - rows
    # The last run takes in what is left over, and the runs are numbered without gaps.
    last = max((rows.sum() - settings.pooled_rows) // settings.pooled_rows, 0)
    last = min(last, before[rows > 0][-1] // settings.pooled_rows)
    is_first = np.diff(np.minimum(before // settings.pooled_rows, last), prepend=0) > 0
    run = np.cumsum(is_first)
    squares = np.bincount(run, histogram.square)
    pooled = squares / np.maximum(np.bincount(run, histogram.mass), np.sqrt(squares) + 1e-300)
    beside = np.concatenate([pooled[:1], pooled, pooled[-1:]])
    return np.maximum(np.maximum(beside[:-2], beside[2:]), pooled)[run]


def fit_local_correction(counts: Counts, settings: LocalSettings = SETTINGS) -> LocalCorrection:
    """Correct a start wherever a window of its cells, which lie in a line, departs significantly from the rows.

    What is expected may span any orders of magnitude. A cell that expects nothing is left out, and gets the factor 1.

    >>> expected = 100_000 * score_probabilities(SCORE_EDGES)
    >>> rows = expected.round()
    >>> rows[165:168] += 20
    >>> fit = fit_local_correction(Counts(Histogram(rows, rows), expected))
    >>> print(f"{expected[164:169].sum():.0f} {(fit.values * expected)[164:169].sum():.0f} {fit.values[128]}")
    11 64 1.0
    """
    assert counts.expected is not None
    weight = row_weights(counts.observed, settings)
    is_used = counts.expected / weight > 1e-290
    # From here on, both are in effective rows.
    observed = is_used * counts.observed.mass / weight
    start = is_used * counts.expected / weight
    firsts, lasts = _windows(len(start))
    is_untried = np.ones(len(firsts), bool)
    expected = start.copy()
    windows = []
    gain = 0.0
    for _ in range(settings.most_windows):
        deviances = is_untried * _deviances(observed, expected, settings)
        worst = np.argmax(deviances)
        if deviances[worst] < settings.threshold:
            break
        core = (int(firsts[worst]), int(lasts[worst]))
        window, fitted, own_gain = _corrected_window(observed, expected, core, settings)
        if own_gain > settings.least_gain:
            expected[slice(*window)] = fitted
            windows.append(window)
            gain += own_gain
        else:
            overlap = np.minimum(lasts, core[1]) - np.maximum(firsts, core[0])
            is_untried &= 3 * overlap < np.maximum(lasts - firsts, core[1] - core[0])
    return LocalCorrection(np.divide(expected, start, np.ones(len(start)), where=is_used), gain, tuple(windows))


@lru_cache(32)
def _windows(cells: int) -> tuple[Array, Array]:
    """The first cell of each window that is scanned, and the cell after its last. Wide ones move in longer steps."""
    widths = np.unique(np.geomspace(1, max(cells // 2, 1), 2 * cells.bit_length()).round().astype(int))
    firsts = [np.append(np.arange(0, cells - width, 1 + width // 4), cells - width) for width in widths]
    return np.concatenate(firsts), np.concatenate([first + width for first, width in zip(firsts, widths)])


def _deviances(observed: Array, expected: Array, settings: LocalSettings) -> Array:
    """O log(O / E) - O + E for the sums O and E over each window: half its Poisson deviance."""
    firsts, lasts = _windows(len(observed))
    seen_before = np.concatenate([[0], np.cumsum(observed)])
    due_before = np.concatenate([[0], np.cumsum(expected)])
    seen = np.maximum(seen_before[lasts] - seen_before[firsts], 0)
    due = np.maximum(due_before[lasts] - due_before[firsts], settings.credit * seen + 1e-300)
    return xlogy(seen, seen / due) - seen + due


def _corrected_window(
    observed: Array, expected: Array, core: Window, settings: LocalSettings
) -> tuple[Window, Array, float]:
    """The window around a significant `core`, what its cells expect once corrected, and the gain in nats."""
    window = _surroundings(core, len(observed))
    seen = observed[slice(*window)]
    due = expected[slice(*window)]
    fade = _fade(core, window, len(observed)) * (due > 0)
    # A ratio is smooth where the start is a little wrong. Where it expects next to nothing the excess is smooth
    # instead, so a second reference has that excess spread evenly over the core.
    excess = (observed[slice(*core)] - expected[slice(*core)]).mean()
    references = [due, due + excess * fade] if excess > 0 else [due]
    candidates = []
    for reference in references:
        ratio, left_out_ratio = _smooth_ratio(seen, reference, settings)
        fitted = np.maximum(due + fade * (reference * ratio - due), LEAST_FACTOR * due)
        left_out = np.maximum(due + fade * (reference * left_out_ratio - due), LEAST_FACTOR * due)
        gain = seen @ (np.log(left_out + 1e-300) - np.log(due + 1e-300)) - (fitted - due).sum()
        candidates.append((float(gain), fitted))
    gain, fitted = max(candidates, key=lambda candidate: candidate[0])
    return window, fitted, gain


def _surroundings(core: Window, cells: int) -> Window:
    """A window with room on both sides of the core. Its length is a power of two, so that filters are reused."""
    length = min(1 << (2 * (core[1] - core[0]) + 5).bit_length(), cells)
    first = min(max((core[0] + core[1] - length) // 2, 0), cells - length)
    return first, first + length


def _fade(core: Window, window: Window, cells: int) -> Array:
    """For each cell of the window: 1 in and beside the core, and falling to 0 at an end that is not the axis's own."""
    centres = np.arange(*window) + 0.5
    fade = np.ones(len(centres))
    for inner, outer in zip(core, window):
        if 0 < outer < cells and inner != outer:
            fade *= np.sin(np.pi / 2 * np.clip(1.5 * (outer - centres) / (outer - inner), 0, 1)) ** 2
    return fade


def _smooth_ratio(observed: Array, expected: Array, settings: LocalSettings) -> tuple[Array, Array]:
    """LOrPE of observed over expected rows in each cell, and what a row there would get from the others."""
    cells = len(observed)
    firsts = np.arange(0, cells, -(-cells // settings.most_cells))
    seen = np.maximum(np.add.reduceat(observed, firsts), 0)
    due = np.add.reduceat(expected, firsts)
    if seen.sum() < 2:
        level = np.full(cells, (seen.sum() + 0.5) / (due.sum() + 0.5))
        return level, level
    options = settings.options
    search = Search(bandwidth_ladder(options.kernel, 0.5 / len(firsts), 1), settings.degrees, prior_rows=0.5)
    fit = fit_correction(Counts(Histogram(seen, seen), due + 1e-9 * due.mean()), None, search, options)
    centres = (firsts + np.append(firsts[1:], cells) - 1) / 2
    return np.interp(np.arange(cells), centres, fit.values), np.interp(np.arange(cells), centres, fit.left_out)
