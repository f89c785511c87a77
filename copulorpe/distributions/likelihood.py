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
        No cell is narrower than this share of the quartiles' distance, lest a `step` cross it at a pole.
    credit : float
        A curve is credited with this share of each cell's data, so that a wild value has no pull on it.
    step : float
        The step of first derivatives, in the units of theta.
    curvature_step : float
        The step of second derivatives, in standard errors.
    curvature_ratio : float
        A curvature that is more than this many times the expected one, or less, comes from a kink or a saddle.
        The expected one then takes its place.
    most_trials : int
        A limit on the steps of a search.
    undetermined : float
        A parameter is not determined if the data leave it more than this share of its prior variance.
    """

    most_cells: int = 256
    tail_growth: float = 1.4
    narrowest: float = 1e-4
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
    total = weights.sum()
    rows = np.array([low, high, weights / total, squares / total**2])
    # The last point is split as the first one of the mirror image.
    low, high, shares, squares = _mirrored(_with_first_point_split(_mirrored(_with_first_point_split(rows))))
    is_point = _is_point(low, high)
    middles = low / 2 + high / 2
    between_points = midpoints(middles)[is_point[:-1] & is_point[1:]]
    cuts = np.unique(np.concatenate([low[~is_point], high[~is_point], between_points]))
    levels = np.cumsum(shares)
    narrowest = SETTINGS.narrowest * np.ptp(np.interp([0.25, 0.75], levels, middles))
    inner = _spaced(_thinned(cuts, middles, levels), narrowest, support)
    edges = np.concatenate([[support[0]], inner, [support[1]]])
    cells = np.searchsorted(inner, middles)
    return Grouped(edges, np.bincount(cells, shares, len(inner) + 1), np.bincount(cells, squares, len(inner) + 1))


def _is_point(low: Array, high: Array) -> Array:
    return np.nextafter(low, np.inf) >= high


def _mirrored(rows: Array) -> Array:
    """`rows` is (4, intervals): their low ends, high ends, shares and squares."""
    low, high, shares, squares = rows[:, ::-1]
    return np.array([-high, -low, shares, squares])


def _with_first_point_split(rows: Array) -> Array:
    """Half of a first point goes into a cell on each side of it, so that a bounded curve must reach past it."""
    low, high, shares, squares = rows
    if len(low) < 2 or not _is_point(low[0], high[0]):
        return rows
    reach = (low[1] - low[0]) / 2
    halves = [shares[0] / 2, squares[0] / 2]
    return np.column_stack([[low[0] - reach, low[0], *halves], [low[0], low[0] + reach, *halves], rows[:, 1:]])


def _spaced(cuts: Array, least: float, support: Interval) -> Array:
    """The cuts that lie inside the support, less those that would leave a cell narrower than `least`."""
    kept = [support[0]]
    for cut in cuts.tolist():
        if cut - kept[-1] > least and support[1] - cut > least:
            kept.append(cut)
    return np.array(kept[1:])


def _thinned(cuts: Array, places: Array, levels: Array) -> Array:
    """Some of many cuts: evenly by weight, evenly by number for weighted tails, and closely toward the ends."""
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
    if np.isinf(cost(family, data, theta)):
        return np.full((len(family.parameters(theta)),) * 2, np.nan)
    scores = _scores(family, data, theta)
    steps = _standard_steps(family, data, theta, scores)
    curvature = _hessian(lambda z: cost(family, data, theta + steps @ z), len(theta))
    ratios = np.linalg.eigvalsh(curvature) if np.isfinite(curvature).all() else np.zeros(1)
    if not 1 / SETTINGS.curvature_ratio < ratios[0] <= ratios[-1] < SETTINGS.curvature_ratio:
        curvature = np.eye(len(theta))
    inverse = steps @ np.linalg.inv(curvature) @ steps.T
    noise = data.size**2 * (scores * data.squares) @ scores.T + np.diag(family.prior_width**-2.0)
    return parameter_covariance(family, theta, inverse @ noise @ inverse)


def maximise_exactly(
    family: ParametricFamily, log_likelihood: Callable[[Array], float], data: Grouped, guess: Array
) -> tuple[Array, Array]:
    """The maximum of any log-likelihood of theta, and the covariance of the parameters from its curvature there.

    The grouped `data` stand in for the real ones. They only set the scale of the search, which is by BFGS.
    """
    from scipy.optimize import minimize

    def loss(theta: Array) -> float:
        value = float(np.square(family.prior_scores(theta)).sum()) / 2 - log_likelihood(theta)
        return value if np.isfinite(value) else 1e300

    steps = _standard_steps(family, data, guess, _scores(family, data, guess))
    options = {"gtol": 0.01, "eps": 1e-5, "maxiter": SETTINGS.most_trials}
    with np.errstate(all="ignore"):
        found = minimize(lambda z: loss(guess + steps @ z), np.zeros(len(guess)), method="BFGS", options=options)
        theta = guess + steps @ found.x
        curvature = _hessian(lambda z: loss(theta + steps @ z), len(theta))
    # In any direction, the curvature is at least the prior's.
    to_widths = np.linalg.inv(steps) * family.prior_width
    values, vectors = np.linalg.eigh(to_widths.T @ np.clip(curvature, -1e100, 1e100) @ to_widths)
    root = family.prior_width[:, None] * vectors / np.sqrt(np.maximum(values, 1))
    return theta, parameter_covariance(family, theta, root @ root.T)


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


def _scores(family: ParametricFamily, data: Grouped, theta: Array) -> Array:
    """(parameters, cells): the derivatives of the log of each cell's probability."""
    floor = SETTINGS.credit * data.shares + 1e-300
    scores = jacobian(lambda theta: np.log(family.probabilities(theta, data.edges) + floor), theta)
    # A jump, where an end of the curve enters a cell, is no derivative.
    return np.where(np.abs(scores).max(axis=0) * SETTINGS.step < 1, scores, 0)


def _standard_steps(family: ParametricFamily, data: Grouped, theta: Array, scores: Array) -> Array:
    """A matrix whose columns are independent steps of one standard error, by Fisher's expected information."""
    probabilities = np.nan_to_num(family.probabilities(theta, data.edges))
    information = data.size * (scores * probabilities) @ scores.T + np.diag(family.prior_width**-2.0)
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
        hessian[i, j] = (along(steps[i] + steps[j]) - float(hessian[i, i]) - float(hessian[j, j])) / 2
        hessian[j, i] = hessian[i, j]
    return hessian
