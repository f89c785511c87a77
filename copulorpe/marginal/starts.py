"""The starts that a user asks for: none, a Johnson curve, a line shape, a SciPy distribution or an earlier fit."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
from scipy.special import ndtr

from copulorpe.distributions.curve import Curve, tabulate
from copulorpe.distributions.distribution import Distribution
from copulorpe.distributions.estimates import ParametricCurve
from copulorpe.distributions.line_shapes import LINE_NAMES, TITLES, LineName, LineShape
from copulorpe.errors import InputError, check_choice
from copulorpe.johnson import Johnson
from copulorpe.johnson.covariance import Neighbours, grouped_sample
from copulorpe.johnson.fitting import fit_sample
from copulorpe.johnson.sample import binned_sample, tidy_sample
from copulorpe.marginal.ends import guard, inner_limits, seed_knots
from copulorpe.marginal.grouped import group
from copulorpe.marginal.histograms import KnownBins
from copulorpe.marginal.line_starts import fit_line_shape
from copulorpe.marginal.parametric import with_covariance, with_own_noise
from copulorpe.marginal.scipy_starts import ScipyFit, attempt, fit_scipy, on_the_line, scipy_parameters
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.kernels import reach
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.support import Interval

JohnsonStart: TypeAlias = Literal["johnson", "normal", "su", "sb", "sl"]
NamedStart: TypeAlias = JohnsonStart | LineName
NAMED_STARTS = (*get_args(JohnsonStart), *LINE_NAMES)


class HasDensity(Protocol):
    """A distribution or a family of SciPy, or a fitted one."""

    def pdf(self, x: Any, /) -> Any: ...


StartLike: TypeAlias = Literal["auto"] | NamedStart | HasDensity | None


def uniform_start(summary: Summary, support: Interval, options: Smoothing) -> Curve:
    """The start of plain LOrPE: level wherever a window can reach the data, and zero elsewhere.

    Closing an open side or a vast gap in this way changes no estimate, and spends no cells on emptiness.
    """
    places = summary.marks[0]
    beyond_reach = 2 * np.ptp(summary.bulk)
    margin = min(np.ptp(places) / 2, beyond_reach)
    if options.bandwidth is not None:
        beyond_reach = max(beyond_reach, 2 * reach(options.kernel) * options.bandwidth[0])
        margin = min(2 * reach(options.kernel) * options.bandwidth[0], 20 * np.ptp(places))
    low = max(support[0], places[0] - (beyond_reach if math.isfinite(support[0]) else margin))
    high = min(support[1], places[-1] + (beyond_reach if math.isfinite(support[1]) else margin))
    gaps = np.flatnonzero(np.diff(places) > 3 * beyond_reach)
    steps = beyond_reach * np.array([1, 1.001])
    inner = np.hstack([places[gaps, None] + steps, places[gaps + 1, None] - steps[::-1]])
    heights = np.concatenate([[1.0], np.tile([1.0, 0, 0, 1], len(gaps)), [1.0]])
    return replace(
        Curve.through(np.concatenate([[low], inner.ravel(), [high]]), heights, support), description="uniform"
    )


def fitted_start(start: Any, summary: Summary, support: Interval, name: str) -> Any:
    """Fit a named family, or a SciPy family whose parameters are not fixed; pass on anything else."""
    if not isinstance(start, str):
        start = on_the_line(start)
        return fit_scipy(start, summary, support, name) if _is_scipy_family(start) else start
    check_choice("start", start, ("auto", *NAMED_STARTS))
    if start in LINE_NAMES:
        return fit_line_shape(start, summary, support, name)
    return _fit_johnson("auto" if start == "johnson" else start, summary, support)


def _fit_johnson(family: str, summary: Summary, support: Interval) -> Johnson:
    histogram = with_own_noise(summary)
    if isinstance(summary.rounding, KnownBins):
        sample = binned_sample(summary.edges, histogram)
    else:
        sample = tidy_sample(midpoints(summary.edges), histogram.mass, summary.size, histogram.square)
    curve = fit_sample(sample, "mle", family, support)
    neighbours = Neighbours(curve)
    around = neighbours.family()
    theta, covariance = with_covariance(around, around.prior_centre, summary, grouped_sample(sample, curve))
    return replace(neighbours.curve(theta), _covariance=covariance)


def reported_start(start: Any, given: Any, table: Curve) -> Distribution:
    """What a marginal shows as its `start`: the `table` of it, unless `fitted_start` has `given` it parameters."""
    if isinstance(start, str) and given is not None:
        return replace(given, name=table.name, units=table.units)
    if not hasattr(frozen := unwrapped(given), "dist"):
        return table
    covariance = given.covariance if isinstance(given, ScipyFit) else None
    label = (table.name, table.units, table.description)
    return ParametricCurve(table.knots, table.heights, table.support, *label, scipy_parameters(frozen), covariance)


def unwrapped(given: Any) -> Any:
    """The distribution in what `fitted_start` has given."""
    return given.frozen if isinstance(given, ScipyFit) else given


def is_to_be_fitted(start: Any) -> bool:
    return isinstance(start, str) or _is_scipy_family(start)


def _is_scipy_family(start: Any) -> bool:
    return callable(start) and hasattr(start, "fit") and hasattr(start, "pdf")


def tabulate_start(start: Any, summary: Summary, support: Interval, name: str, *, fitted: bool) -> Curve:
    """The density of `start`, cut to the support. Bounds that were only `fitted` do not limit the result."""
    start = getattr(start, "curve", unwrapped(start))
    quantile: Callable[[Array], Array] | None = getattr(start, "ppf", None) or getattr(start, "icdf", None)
    if isinstance(start, type) or quantile is None or not hasattr(start, "pdf"):
        raise InputError(
            f"cannot start from {start!r}; give 'auto', None, one of {', '.join(map(repr, NAMED_STARTS))}, "
            "a continuous SciPy distribution or a fitted marginal"
        )
    low, high = quantile(np.array([0.0, 1.0]))
    if not low < high:
        raise InputError(f"the start of {name!r} has parameters that its family does not allow; check them")
    if _cdf_overruns(start, summary):
        raise InputError(
            f"the start of {name!r} is no distribution on a line, since its CDF leaves [0, 1]; give another"
        )
    bounds = (max(float(low), support[0]), min(float(high), support[1]))
    # A rounded value may reach over a bound with part of its interval.
    if not fitted and not (bounds[0] <= summary.inner_extent[0] and summary.inner_extent[1] <= bounds[1]):
        raise InputError(f"column {name!r} has values outside its start's range [{low:g}, {high:g}]; widen the start")
    (first, last), reached = inner_limits(summary, bounds), support if fitted else bounds
    seeds = np.concatenate(
        [seed_knots(summary, group(summary, bounds), reached), np.nextafter(bounds, (-np.inf, np.inf))]
    )
    # A fitted start lies among the data. Any other may have features elsewhere, which its own quantiles find.
    for levels in () if fitted else ndtr(np.linspace(-8, 8, 128)).reshape(16, -1):
        with attempt():
            seeds = np.append(seeds, quantile(levels))
    seeds, guarding = np.clip(seeds[np.isfinite(seeds)], *reached), guard(summary, reached)

    def pdf(x: Array) -> Array:
        with attempt():
            return np.nan_to_num(start.pdf(x), posinf=0)
        # Some densities overflow far out, and then fail for all the values of the call.
        return np.concatenate([pdf(half) for half in np.array_split(x, 2)]) if len(x) > 1 else np.zeros(1)

    def density(x: Array) -> Array:
        heights = np.where((bounds[0] <= x) & (x <= bounds[1]), pdf(np.clip(x, first, last)), 0)
        return np.maximum(heights + fitted * guarding(x), 1e-300)

    if not density(summary.quantile(np.array([0.25, 0.5, 0.75]))).max() > 1e-300:
        raise InputError(f"the start gives the values of {name!r} no density; check its location and scale")
    return replace(tabulate(density, seeds, reached), description=_label(start))


def _cdf_overruns(start: Any, summary: Summary) -> bool:
    """As that of a circular distribution does, which counts the turns."""
    with attempt():
        return hasattr(start, "cdf") and bool(np.any(np.abs(start.cdf(summary.bulk) - 0.5) > 0.51))
    return False


def _label(start: Any) -> str:
    if isinstance(start, Curve):
        return "an earlier fit"
    if isinstance(start, LineShape):
        return TITLES[start.family]
    if isinstance(start, Johnson):
        return "normal" if start.family == "normal" else f"Johnson {start.family.upper()}"
    return f"scipy.stats.{start.dist.name}" if hasattr(start, "dist") else repr(start).splitlines()[0]
