"""The mean of a function of one variable, as an integral over its levels: E f(X) = ∫ f(Q(u)) du.

Q is the quantile function, so atoms, steps and labels need no cases of their own. The variable of integration is the
log-odds t = log(u / (1 - u)), on which every tenfold depth of a tail has the same length.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_expit

from copulorpe.errors import InputError, warn
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval

# Simpson's rule on five even nodes of [0, 1], and on three of them.
_NODES = np.linspace(0, 1, 5)
_FINE_RULE = np.array([1, 4, 2, 4, 1]) / 12
_COARSE_RULE = np.array([1, 0, 4, 0, 1]) / 6


@dataclass(frozen=True)
class QuadratureSettings:
    """The tuning of the adaptive Simpson rule.

    Attributes
    ----------
    depth : float
        The reach of the integral on either side, in log-odds. 60 leaves out a probability of 1e-26.
    remote_depth : float
        Values beyond this depth are too rare to count, if the function is not finite there.
    panels : int
        The number of panels at first. They are narrowest where the probability is.
    tolerance : float
        Halve a panel while its error is above this share of the mean of |f|.
    rounds, most_halved : int
        Limits on the work: the rounds of halving, and the panels that are halved in one.
    notable_error : float
        Warn if the error that remains is above this share of the mean of |f|.
    notable_extrapolation : float
        Warn if values beyond the data give more than this share of the mean of |f|.
    """

    depth: float = 60.0
    remote_depth: float = 23.0
    panels: int = 1024
    tolerance: float = 1e-10
    rounds: int = 30
    most_halved: int = 4096
    notable_error: float = 1e-3
    notable_extrapolation: float = 0.3


SETTINGS = QuadratureSettings()


@dataclass(frozen=True, eq=False)
class _Panels:
    """For each of the first panels, in rising order: the integrals of f, of |f| and of 1, and the error of the first.

    `sizes` is infinite where f is not finite.
    """

    integrals: Array
    sizes: Array
    probabilities: Array
    errors: Array


def conditional_mean(
    f: Callable[[Array], Array], quantile: Callable[[Array], Array], log_odds: Interval, extent: Interval, name: str
) -> float:
    """The mean of f(X), given that the level of X lies between two `log_odds`, which may be infinite.

    `quantile` maps log-odds to values, and `extent` is the range of the data behind the distribution.

    >>> from scipy.special import expit
    >>> round(conditional_mean(np.square, expit, (-np.inf, np.inf), (0, 1), "uniform"), 9)
    0.333333333
    """
    centre = float(np.clip(0, *log_odds))
    edges = _first_edges(log_odds, centre)
    middles = (edges[:-1] + edges[1:]) / 2
    places = quantile(middles)
    is_remote = np.abs(middles - centre) > SETTINGS.remote_depth
    is_beyond = (places < extent[0]) | (places > extent[1])
    with np.errstate(all="ignore"):
        panels = _integrate(lambda t: f(quantile(t)), edges, centre)

    is_kept = np.ones(len(middles), bool)
    lower_side = np.flatnonzero(middles < centre)[::-1]
    upper_side = np.flatnonzero(middles >= centre)
    for outward in (lower_side, upper_side):
        heights = panels.sizes[outward] / np.diff(edges)[outward]
        if (cut := _divergence(heights, is_beyond[outward], is_remote[outward])) is not None:
            is_kept[outward[cut:]] = False
            warn(
                f"the function grows faster than the fitted tail of {name!r} falls, far beyond the data, so the "
                f"expectation stops at {places[outward[cut]]:.4g}; set lb and ub to choose that place"
            )
    is_kept &= np.isfinite(panels.sizes) | ~is_remote
    if (is_bad := is_kept & ~np.isfinite(panels.sizes)).any():
        place = places[is_bad][np.argmax(panels.probabilities[is_bad])]
        raise InputError(f"the function is not finite near {name} = {place:.4g}; mend it, or set lb and ub")

    size = panels.sizes[is_kept].sum()
    if (error := panels.errors[is_kept].sum()) > SETTINGS.notable_error * size:
        warn(f"the function of {name!r} is too rough to integrate closely; the error may be {error / size:.1%}")
    if (beyond := panels.sizes[is_kept & is_beyond].sum()) > SETTINGS.notable_extrapolation * size:
        warn(f"{beyond / size:.0%} of the expectation comes from {name!r} beyond the data, so it is an extrapolation")
    return float(panels.integrals[is_kept].sum() / panels.probabilities[is_kept].sum())


def on_arrays(f: Callable[[Any], Any], values: Any) -> Array:
    """A user's function at each of the values, whether it takes arrays or, as SciPy's `expect` allows, single ones."""
    try:
        results = np.asarray(f(values))
    except (TypeError, ValueError, AttributeError, OverflowError):
        results = np.zeros(0)
    if results.shape != (len(values),):
        results = np.array([_at_one(f, value) for value in values])
    if results.shape != (len(values),) or results.dtype.kind not in "biuf":
        raise InputError("the function must give one real number for each value; take several expectations one by one")
    return results.astype(float)


def _at_one(f: Callable[[Any], Any], value: Any) -> Any:
    """Python's `math` raises where NumPy gives an infinity."""
    try:
        return f(value)
    except OverflowError:
        return np.inf


def _first_edges(log_odds: Interval, centre: float) -> Array:
    low = max(log_odds[0], centre - SETTINGS.depth)
    high = min(log_odds[1], centre + SETTINGS.depth)
    # The very level of a bound may belong to an atom outside it.
    margin = min(1e-8, (high - low) / 4)
    first, last = np.arcsinh([low + margin - centre, high - margin - centre])
    return centre + np.sinh(np.linspace(first, last, SETTINGS.panels + 1))


def _integrate(f: Callable[[Array], Array], edges: Array, centre: float) -> _Panels:
    """Halve each panel until Simpson's rule settles there. Its nodes include the ends, so no jump goes unseen."""
    sums = np.zeros((4, len(edges) - 1))
    lows = edges[:-1]
    widths = np.diff(edges)
    parents = np.arange(len(lows))
    allowed = None
    for rounds_left in reversed(range(SETTINGS.rounds)):
        t = lows[:, None] + widths[:, None] * _NODES
        # du / dt = u (1 - u), here relative to its largest value, lest a far tail underflow.
        weights = widths[:, None] * np.exp(log_expit(t) + log_expit(-t) + abs(centre))
        terms = weights * f(t.ravel()).reshape(t.shape)
        integrals = terms @ _FINE_RULE
        sizes = np.where(np.isfinite(integrals), np.abs(terms) @ _FINE_RULE, np.inf)
        errors = np.nan_to_num(np.abs(integrals - terms @ _COARSE_RULE), posinf=0)
        if allowed is None:
            is_near = np.isfinite(sizes) & (np.abs(lows - centre) < SETTINGS.remote_depth)
            allowed = SETTINGS.tolerance * sizes[is_near].sum()
        is_halved = (errors > np.maximum(allowed, SETTINGS.tolerance * sizes)) & (rounds_left > 0)
        is_halved[np.argsort(-errors * is_halved)[SETTINGS.most_halved :]] = False
        for total, parts in zip(sums, (integrals, sizes, weights @ _FINE_RULE, errors)):
            np.add.at(total, parents[~is_halved], parts[~is_halved])
        if not is_halved.any():
            break
        halves = widths[is_halved] / 2
        lows = np.concatenate([lows[is_halved], lows[is_halved] + halves])
        widths = np.tile(halves, 2)
        parents = np.tile(parents[is_halved], 2)
    return _Panels(*sums)


def _divergence(heights: Array, is_beyond: Array, is_remote: Array) -> int | None:
    """Where to stop if the integrand dies away beyond the data, and then outgrows all that went before.

    `heights` are those of |f| du / dt, from the centre outward. Every fit keeps a trace of a power tail for the
    unforeseen, under which exp(x) has no mean. Like an asymptotic series, the integral is then cut at its least term.
    """
    if not is_beyond.any() or is_beyond[0]:
        return None
    first = int(np.argmax(is_beyond))
    peak = int(np.argmax(heights))
    if peak <= first or not (is_remote[peak] or np.isinf(heights[peak])):
        return None
    least = first + int(np.argmin(heights[first:peak]))
    has_died_away = 0 < heights[least] < 0.01 * heights[:first].max()
    has_grown_again = heights[least:peak].max() > heights[:first].max() or is_remote[peak]
    return least if has_died_away and has_grown_again else None
