"""Fitting a SciPy family, whose own `fit` may fail, or stop far from the data, without a word."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.distributions.likelihood import ParametricFamily, cost, maximise
from copulorpe.errors import InputError, warn
from copulorpe.frames.columns import is_instance
from copulorpe.marginal.parametric import grouped_summary, with_covariance
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval

# SciPy is shown at most so many quantiles, and a second search counts the rows in at most so many cells.
_MOST_QUANTILES, _MOST_CELLS = 2000, 100
# A fit is searched anew if its CDF misses the data's by this much more than chance would.
_LARGEST_MISS = 0.02
# The first and last shape parameters of the guesses, of which one suits nearly any family.
_SHAPES = ((1, 1), (0.5, 0.5), (3, 3), (-2, 2), (0.3, 0.7), (1, 5), (2, 0), (10, 10))
# The loss of parameters that the family does not allow, or that leave some values no density.
_INFEASIBLE = 1e9
# The width of a prior so faint that it only holds what the data leave free, as an exponential's truncated location.
_PRIOR_WIDTH = 10.0
# A rough fit may end on the outermost value, where no gradient leads outward. These margins are tried first.
_MARGINS = (0.0, 1e-4, 1e-2)
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True, eq=False)
class ScipyFit:
    """A frozen distribution of SciPy, and the covariance of its `scipy_parameters`."""

    frozen: Any
    covariance: Array


@dataclass(frozen=True, eq=False)
class _Neighbours:
    """The members of a family around a `first` fit, at which theta is 0.

    theta holds the relative change of each shape, the change of the location in `width`s, and the log of a stretch.
    """

    family: Any
    first: dict[str, float]
    width: float
    median: float

    def parameters(self, theta: Array) -> dict[str, float]:
        *shapes, location, scale = self.first.values()
        values = [shape + max(abs(shape), 1.0) * change for shape, change in zip(shapes, theta)]
        values.append(location + self.width * theta[-2])
        values.append(scale * np.exp(theta[-1]))
        return dict(zip(self.first, map(float, values)))

    def widened(self, margin: float) -> Array:
        """The theta that moves the ends of a curve on [loc, loc + scale] out by so many `width`s."""
        stretch = np.log1p(2 * margin * self.width / self.first["scale"])
        return np.append(np.zeros(len(self.first) - 2), [-margin, stretch])

    def masses(self, theta: Array, edges: Array) -> Array:
        """Each side of the median takes differences of its own tail, which keep their digits."""
        values = self.parameters(theta).values()
        middle = int(np.searchsorted(edges[:-1], self.median))
        with attempt():
            if not _has_own_cdf(self.family):
                return _integrated(lambda x: self.family.pdf(x, *values), edges, self.width)
            below = np.diff(self.family.cdf(edges[: middle + 1], *values))
            above = -np.diff(self.family.sf(edges[middle:], *values))
            return np.concatenate([below, above])
        return np.full(len(edges) - 1, np.nan)


@contextmanager
def attempt() -> Iterator[None]:
    """Go on if one of SciPy's numerical routines gives up, and hold back its warnings."""
    with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(ArithmeticError, RuntimeError, ValueError):
        warnings.simplefilter("ignore")
        yield


def _has_own_cdf(family: Any) -> bool:
    """SciPy finds any other CDF by one adaptive integral a point, which is slow, and too rough for derivatives."""
    from scipy.stats import rv_continuous

    return getattr(type(family), "_cdf", None) is not rv_continuous._cdf


def _integrated(pdf: Callable[[Array], Array], edges: Array, width: float) -> Array:
    """The integral between each two edges, by Gauss's rule on pieces that widen away from the middle one."""
    middle = edges[len(edges) // 2]
    distances = width * 2.0 ** np.arange(-4, 40, 0.5)
    knots = np.concatenate([edges, middle - distances, middle + distances])
    knots = np.unique(knots[np.isfinite(knots)].clip(edges[0], edges[-1]))
    halves = np.diff(knots)[:, None] / 2
    pieces = np.nan_to_num(halves * pdf(knots[:-1, None] + halves * (1 + _GAUSS_NODES))) @ _GAUSS_WEIGHTS
    return np.bincount(np.searchsorted(edges, knots[:-1], "right") - 1, pieces, len(edges) - 1)


def on_the_line(start: Any) -> Any:
    """SciPy's `vonmises` repeats round the circle, so its form on one period takes its place. Others pass."""
    family = getattr(start, "dist", start)
    if not (is_instance(family, "scipy.stats", "rv_continuous") and family.name == "vonmises"):
        return start
    from scipy.stats import vonmises_line

    return vonmises_line if family is start else vonmises_line(*start.args, **start.kwds)


def scipy_parameters(frozen: Any) -> dict[str, float]:
    """The shapes, "loc" and "scale" of a frozen distribution, whether they were given by place or by name."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args)) | frozen.kwds
    return {name: float(given[name]) for name in names}


def fit_scipy(family: Any, summary: Summary, support: Interval, name: str) -> ScipyFit:
    """A rough fit to some quantiles, refined by the likelihood of all the data."""
    first = scipy_parameters(_rough_fit(family, summary, support, name))
    lower, median, upper = summary.quantile([0.25, 0.5, 0.75])
    neighbours = _Neighbours(family, first, upper - lower, median)
    origin = np.zeros(len(first))
    around = ParametricFamily(neighbours.masses, neighbours.parameters, origin, np.full(len(first), _PRIOR_WIDTH))
    data = grouped_summary(summary, support)
    guess = min(map(neighbours.widened, _MARGINS), key=lambda theta: cost(around, data, theta))
    theta, covariance = with_covariance(around, maximise(around, data, guess), summary, data)
    return ScipyFit(family(*neighbours.parameters(theta).values()), covariance)


def _rough_fit(family: Any, summary: Summary, support: Interval, name: str) -> Any:
    """SciPy's own fit or, if that is poor or the support truncates it, the best of several searches; frozen."""
    count = int(np.clip(summary.size, 10, _MOST_QUANTILES))
    x = summary.quantile((np.arange(count) + 0.5) / count)
    # Many families begin at the least value that they are shown, so they must be shown the true one.
    x[[0, -1]] = np.clip(summary.marks[0][[0, -1]], *summary.bulk)
    # SciPy's first guesses and tolerances suit data of unit width.
    width = float(np.diff(summary.quantile([0.25, 0.75]))[0])
    centre = 0.0 if abs(x[count // 2]) < 10 * width else x[count // 2]
    z, bounds = (x - centre) / width, ((support[0] - centre) / width, (support[1] - centre) / width)
    levels = np.linspace(0, 1, min(count // 2, _MOST_CELLS) + 1)[1:-1]
    cuts = (summary.quantile(levels) - centre) / width

    def judged(parameters: Array) -> tuple[float, bool]:
        """The loss, and whether the fit is close enough to end the search."""
        with attempt():
            fitted = truncated_cdf(lambda x: family.cdf(x, *parameters), bounds, cuts)
            loss = -np.log(np.diff(fitted, prepend=0, append=1)).mean()
            if np.isfinite(loss) and (family.pdf(z[[0, -1]], *parameters) > 0).all():
                return loss, np.abs(fitted - levels).max() < _LARGEST_MISS + 1 / np.sqrt(summary.size)
        return _INFEASIBLE, False

    fits, settled = [], False
    with attempt():
        fits.append(np.array(family.fit(z)))
        settled = np.diff(family.cdf(bounds, *fits[0]))[0] > 1 - 1e-4 and judged(fits[0])[1]
    for guess in [] if settled else [*fits, *sorted(_guesses(family, z), key=judged)[:2]]:
        fits.append(_searched(lambda parameters: judged(parameters)[0], guess))
        if judged(fits[-1])[1]:
            break
    if not fits or not np.isfinite(best := min(fits, key=judged)).all():
        raise InputError(f"SciPy cannot fit {family.name} to column {name!r}; give its parameters, or start='auto'")
    if judged(best)[0] == _INFEASIBLE:
        warn(f"no {family.name} was found that reaches all of column {name!r}; try start='auto'")
    *shapes, location, scale = best
    return family(*shapes, centre + width * location, width * scale)


def _guesses(family: Any, z: Array) -> list[Array]:
    """Shapes of a few common sizes, each placed to cover the values with a little room."""
    guesses = []
    first, last = z[[0, -1]] + np.ptp(z) / len(z) * np.array([-1, 1])
    for shapes in dict.fromkeys(tuple(np.linspace(a, b, family.numargs)) for a, b in _SHAPES):
        with attempt():
            low, lower, median, upper, high = family.ppf([0, 0.25, 0.5, 0.75, 1], *shapes)
            scale = (last - first) / (high - low) if np.isfinite(high - low) else 1 / (upper - lower)
            location = min(max(np.median(z) - scale * median, last - scale * high), first - scale * low)
            if np.isfinite([location, scale]).all():
                guesses.append(np.array([*shapes, location, scale]))
    return guesses


def _searched(loss: Callable[[Array], float], guess: Array) -> Array:
    from scipy.optimize import minimize

    steps = np.array([*np.maximum(np.abs(guess[:-2]), 0.1), 1, guess[-1]])
    simplex = np.vstack([np.zeros(len(guess)), np.diag([0.2] * (len(guess) - 2) + [-0.2, 0.2])])
    options = {"initial_simplex": simplex, "fatol": 1e-7, "xatol": 1e-2, "maxfev": 100 * len(guess)}
    found = minimize(lambda change: loss(guess + change * steps), simplex[0], method="Nelder-Mead", options=options)
    return guess + steps * found.x


def truncated_cdf(cdf: Callable[[Array], Array], support: Interval, x: Array) -> Array:
    """The CDF of a distribution that is cut to the support."""
    low, high = cdf(np.array(support))
    return (cdf(x) - low) / (high - low)
