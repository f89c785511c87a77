"""Maximum likelihood for any parametric family on grouped data, and the covariance of the estimate.

The log-likelihood is sum_k m_k log p_k, for the share m_k of the data in cell k and the family's probability p_k of
that cell, after truncation to the support. For a histogram it is the multinomial likelihood of its bins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.variables.support import Interval


@dataclass(frozen=True)
class LikelihoodSettings:
    """The tuning of the grouping, the search and the derivatives.

    Attributes
    ----------
    most_cells : int
        More cells than this are merged, which loses about 0.1% of the information.
    tail_growth : float
        From either end inward, each merged cell holds so many times the cells of the last.
    narrowest : float
        The probability of a cell narrower than this share of the quartiles' distance would be lost in rounding.
    credit : float
        A curve is credited with this share of each cell's data, so that a wild value has no pull on it.
    step : float
        The step of first derivatives, in the units of theta.
    curvature_step : float
        The step of second derivatives, in standard errors.
    curvature_ratio : float
        A curvature that is more than this many times the expected one, or less, comes from a kink or a saddle.
    most_trials : int
        A limit on the steps of a search.
    undetermined : float
        A parameter is not determined if the data leave it more than this share of its prior variance.
    """

    most_cells: int = 256
    tail_growth: float = 1.4
    narrowest: float = 1e-7
    credit: float = 1e-30
    step: float = 1e-6
    curvature_step: float = 0.02
    curvature_ratio: float = 10.0
    most_trials: int = 60
    undetermined: float = 0.3


SETTINGS = LikelihoodSettings()


@dataclass(frozen=True, eq=False)
class Grouped:
    """Data in cells that fill the support.

    Attributes
    ----------
    edges : (cells + 1,) ndarray
        The first and the last may be infinite.
    shares : (cells,) ndarray
        The sum of the weights in each cell. None is negative, and they add up to 1.
    squares : (cells,) ndarray
        The sum of their squares.
    """

    edges: Array
    shares: Array
    squares: Array

    @property
    def size(self) -> float:
        """Kish's effective number of rows."""
        return float(1 / self.squares.sum())


@dataclass(frozen=True, eq=False)
class ParametricFamily:
    """Curves indexed by a vector theta that has no bounds, and in which 1 is a large change.

    Attributes
    ----------
    masses : callable
        For theta and rising edges, the probability between each two edges, up to a common factor.
    parameters : callable
        For theta, the parameters that users see.
    prior_centre, prior_width : ndarray
        A faint normal prior on theta, which holds what the data leave free.
    """

    masses: Callable[[Array, Array], Array]
    parameters: Callable[[Array], dict[str, float]]
    prior_centre: Array
    prior_width: Array

    def probabilities(self, theta: Array, edges: Array) -> Array:
        """Of each cell, after truncation to the first and last edge. They are NaN if theta gives no such curve."""
        with np.errstate(all="ignore"):
            masses = np.maximum(self.masses(theta, edges), 0)
            return masses / masses.sum()

    def prior_scores(self, theta: Array) -> Array:
        return (theta - self.prior_centre) / self.prior_width


def grouped(low: Array, high: Array, weights: Array, squares: Array, support: Interval) -> Grouped:
    """Group sorted, disjoint intervals that hold these sums of weights and of their squares.

    An interval keeps its ends. A point, whose ends are at most one double apart, stands for the values nearest to it.
    """
    is_point = np.nextafter(low, np.inf) >= high
    middles = np.where(is_point, low, low / 2 + high / 2)
    between_points = midpoints(middles)[is_point[:-1] & is_point[1:]]
    cuts = [low[~is_point], high[~is_point], between_points]
    places = middles
    weights = np.array(weights)
    squares = np.array(squares)
    for end, neighbour in ((0, 1), (-1, -2)):
        if is_point[end] and len(middles) > 1:
            # Half of an extreme value lies on each side of it, so that a bounded curve must reach past it.
            outward = (middles[end] - middles[neighbour]) / 2
            cuts.append(middles[end] + np.array([0, outward]))
            own = 0 if end == 0 else len(middles) - 1
            weights[own] /= 2
            squares[own] /= 2
            places = np.append(places, middles[end] + outward / 2)
            places[own] -= outward / 2
            weights = np.append(weights, weights[own])
            squares = np.append(squares, squares[own])
    total = weights.sum()
    order = np.argsort(places)
    levels = np.cumsum(weights[order]) / total
    inner = _thinned(np.unique(np.concatenate(cuts)), places[order], levels, support)
    cells = np.searchsorted(inner, places)
    shares = np.bincount(cells, weights / total, len(inner) + 1)
    edges = np.concatenate([[support[0]], inner, [support[1]]])
    return Grouped(edges, shares, np.bincount(cells, squares / total**2, len(shares)))


def _thinned(cuts: Array, places: Array, levels: Array, support: Interval) -> Array:
    """Cuts inside the support: evenly by weight, evenly by number for weighted tails, and closely toward the ends."""
    narrowest = SETTINGS.narrowest * np.ptp(np.interp([0.25, 0.75], levels, places))
    cuts = cuts[(cuts - support[0] > narrowest) & (support[1] - cuts > narrowest)]
    cuts = cuts[np.diff(cuts, prepend=-np.inf) > narrowest]
    if len(cuts) < SETTINGS.most_cells:
        return cuts
    even = np.linspace(0, 1, SETTINGS.most_cells // 3)
    by_weight = np.searchsorted(cuts[:-1], np.interp(even, levels, places))
    by_number = (even * (len(cuts) - 1)).astype(int)
    steps = np.arange(np.log(len(cuts) / 8) / np.log(SETTINGS.tail_growth))
    from_end = (SETTINGS.tail_growth**steps).astype(int)
    return cuts[np.unique(np.concatenate([by_weight, by_number, from_end, len(cuts) - 1 - from_end]))]


def cost(family: ParametricFamily, data: Grouped, theta: Array) -> float:
    """Minus the log-posterior, in nats, measured from a curve that fits every cell. Infinite if there is no curve."""
    residuals = _residuals(family, data, theta)
    return float(residuals @ residuals / 2) if np.isfinite(residuals).all() else np.inf


def maximise(family: ParametricFamily, data: Grouped, guess: Array) -> Array:
    """The likeliest theta near a guess, by a trust-region search for the least sum of squared deviance residuals."""
    from scipy.optimize import least_squares

    def residuals(change: Array) -> Array:
        return _residuals(family, data, guess + change)

    def slopes(change: Array) -> Array:
        return jacobian(residuals, change).T

    if np.isinf(cost(family, data, guess)):
        return guess
    found = least_squares(residuals, np.zeros(len(guess)), slopes, ftol=1e-7, max_nfev=SETTINGS.most_trials)
    return guess + found.x


def sandwich_covariance(family: ParametricFamily, data: Grouped, theta: Array) -> Array:
    """The covariance of the parameters at the likeliest theta: Huber and White's H^-1 B H^-1.

    H is the curvature of the log-likelihood, and B the variance of its gradient, which is the sum of each row's squared
    weight times its squared score. So it holds for weighted rows, and where the family is only an approximation.
    """

    def log_probabilities(theta: Array) -> Array:
        return np.log(family.probabilities(theta, data.edges) + SETTINGS.credit * data.shares + 1e-300)

    def log_likelihood(theta: Array) -> float:
        return data.size * float(data.shares @ log_probabilities(theta))

    scores = jacobian(log_probabilities, theta)  # (parameters, cells)
    prior = np.diag(family.prior_width**-2.0)
    expected = data.size * (scores * family.probabilities(theta, data.edges)) @ scores.T + prior
    if not np.isfinite(expected).all():
        return np.full((len(family.parameters(theta)),) * 2, np.nan)
    inverse = _inverse_curvature(family, log_likelihood, theta, expected)
    noise = data.size**2 * (scores * data.squares) @ scores.T + prior
    return parameter_covariance(family, theta, inverse @ noise @ inverse)


def parameter_covariance(family: ParametricFamily, theta: Array, covariance: Array) -> Array:
    """From the covariance of theta to that of the parameters, by the delta method.

    One that the data do not determine gets an infinite variance, and no covariance with the others.
    """
    slopes = jacobian(lambda theta: np.array(list(family.parameters(theta).values())), theta)
    result = slopes.T @ covariance @ slopes
    result = (result + result.T) / 2
    prior_variances = family.prior_width**2 @ slopes**2
    free = np.flatnonzero(np.diag(result) > SETTINGS.undetermined * prior_variances)
    result[free, :] = 0
    result[:, free] = 0
    result[free, free] = np.inf
    return result


def _residuals(family: ParametricFamily, data: Grouped, theta: Array) -> Array:
    """The signed root of each cell's deviance, 2 n (p - m + m log(m / p)), and then the prior's scores."""
    expected = family.probabilities(theta, data.edges) + SETTINGS.credit * data.shares
    with np.errstate(all="ignore"):
        excess = expected / data.shares - 1
        log_ratio = np.where(np.abs(excess) < 0.5, np.log1p(excess), np.log(expected / data.shares))
        deviance = np.where(data.shares > 0, data.shares * (excess - log_ratio), expected)
    roots = np.sign(expected - data.shares) * np.sqrt(2 * data.size * np.maximum(deviance, 0))
    return np.concatenate([roots, family.prior_scores(theta)])


def jacobian(f: Callable[[Array], Array], theta: Array) -> Array:
    """Central differences, with a row for each parameter. They are 0 where a step leaves the family."""
    steps = SETTINGS.step * np.eye(len(theta))
    slopes = np.array([f(theta + step) - f(theta - step) for step in steps]) / (2 * SETTINGS.step)
    return np.where(np.isfinite(slopes), slopes, 0)


def _inverse_curvature(
    family: ParametricFamily, log_likelihood: Callable[[Array], float], theta: Array, expected: Array
) -> Array:
    """The inverse of minus the log-posterior's Hessian, or of the `expected` information if that Hessian is unsound."""
    basis = _whitening(family, expected)

    def log_posterior(z: Array) -> float:
        moved = theta + basis @ z
        return log_likelihood(moved) - float(np.square(family.prior_scores(moved)).sum()) / 2

    curvature = -_hessian(log_posterior, len(theta))
    if np.isfinite(curvature).all():
        ratios = np.linalg.eigvalsh(curvature)
        if 1 / SETTINGS.curvature_ratio < ratios[0] and ratios[-1] < SETTINGS.curvature_ratio:
            return basis @ np.linalg.inv(curvature) @ basis.T
    return basis @ basis.T


def _whitening(family: ParametricFamily, information: Array) -> Array:
    """A matrix whose columns are independent steps of one standard error."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, family.prior_width.max() ** -2.0))


def _hessian(f: Callable[[Array], float], count: int) -> Array:
    """Second differences of a function of so many variables, at 0."""
    steps = SETTINGS.curvature_step * np.eye(count)
    centre = f(np.zeros(count))

    def along(step: Array) -> float:
        return (f(step) + f(-step) - 2 * centre) / SETTINGS.curvature_step**2

    hessian = np.diag([along(step) for step in steps])
    for i, j in combinations(range(count), 2):
        hessian[i, j] = (along(steps[i] + steps[j]) - hessian[i, i] - hessian[j, j]) / 2
        hessian[j, i] = hessian[i, j]
    return hessian
