"""Local likelihood density estimation (Loader 1996; Hjort and Jones 1996), with a Gaussian weight."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import convolve
from scipy.special import logsumexp, ndtr, softmax

from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError, check_count
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.numerics.arrays import Array
from copulorpe.paper.bandwidth import plugin_bandwidth
from copulorpe.paper.sample import check_bandwidth, open_sample
from copulorpe.smoothing.kernels import profile, reach
from copulorpe.smoothing.polynomials import gauss_rule
from copulorpe.variables.support import Support

# The likelihood is unbounded round a lone value, or a pile on a bound. So the data under a window are
# taken to have at least this spread, as a share of the bandwidth or of the sample's standard deviation.
_LEAST_SPREAD = 0.1
# Quadrature panels round the local mean, in local standard deviations.
_PANELS = np.array([-np.inf, -256, -64, -24, -8, -3, -1, 1, 3, 8, 24, 64, 256, np.inf])
_BATCH = 2048


def local_likelihood(
    x: TableLike,
    *,
    support: Support = None,
    bandwidth: float | None = None,
    degree: int = 0,
    weights: ArrayLike | ColumnName | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Curve:
    """Fit a polynomial to the log-density round each point, and normalise the result.

    Parameters
    ----------
    x : array_like or table
        One column, in memory or on dask.
    support : tuple, optional
        The bounds ``(low, high)``, with None for an open side.
    bandwidth : float, optional
        The standard deviation of the Gaussian weight. The default is that of `sheather_jones`.
    degree : {0, 1, 2}, default 0
        The degree of the polynomial.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have gaps.

    Returns
    -------
    Distribution
        It has the methods of a marginal, and a `description` of what was chosen.

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x = np.random.default_rng(0).exponential(size=100_000)
    >>> round(float(cl.paper.local_likelihood(x, support=(0, None), degree=1, bandwidth=2).pdf(0.0)), 1)
    1.0
    """
    if check_count(degree, "the degree") > 2:
        raise InputError(f"the degree is {degree}; give 0, 1 or 2")
    sample = open_sample(x, support, weights, missing)
    width = plugin_bandwidth(sample) if bandwidth is None else check_bandwidth(bandwidth)
    detail = min(width, sample.std)
    nodes, mass = sample.on_nodes(detail, reach("gaussian") * width)

    # From here on, lengths are in bandwidths and measured from each node.
    step = (nodes[-1] - nodes[0]) / (len(nodes) - 1) / width
    count = min(math.ceil(reach("gaussian") / step), len(nodes))
    t = step * np.arange(count, -count - 1, -1)
    total, first, second = (convolve(mass, t**k * profile("gaussian", t), "same") for k in range(3))
    lows, highs = ((bound - nodes) / width for bound in sample.support)
    heights = np.zeros(len(nodes))
    # Farther out, the sums are the rounding noise of a Fourier transform.
    near = np.flatnonzero(total > 1e-10 * total.max())
    if degree == 0:
        heights[near] = (total / (ndtr(highs) - ndtr(lows)))[near]
    else:
        for rows in np.array_split(near, 1 + len(near) // _BATCH):
            mean = first[rows] / total[rows]
            variance = second[rows] / total[rows] - mean**2
            window = (lows[rows], highs[rows])
            heights[rows] = total[rows] * _local_fit(mean, variance, window, degree, _LEAST_SPREAD * detail / width)
    return sample.curve(nodes, heights, f"local likelihood of degree {degree}, bandwidth {width:.4g}")


def _local_fit(mean: Array, variance: Array, window: tuple[Array, Array], degree: int, least: float) -> Array:
    """The density at 0 of the weight times exp(polynomial) on the window that has these moments.

    Matching the first `degree` moments is what maximises the local likelihood.
    """
    low, high = window
    mean = np.clip(mean, low + least, high - least)
    std = np.sqrt(np.maximum(variance, least**2))
    far = reach("gaussian") + np.abs(mean)
    ends = np.maximum(low, -far)[:, None], np.minimum(high, far)[:, None]
    if degree == 2:
        # Values piled on both ends of the window have the largest variance there is, which no density reaches.
        std = np.minimum(std, 0.95 * np.sqrt((mean - ends[0][:, 0]) * (ends[1][:, 0] - mean)))
    t, widths = gauss_rule(np.clip(mean[:, None] + std[:, None] * _PANELS, *ends), 8)
    # A last node of no width stands for the point itself.
    t, widths = np.pad(t, [(0, 0), (0, 1)]), np.pad(widths, [(0, 0), (0, 1)])
    z = (t - mean[:, None]) / std[:, None]
    # At the solution these have mean zero. At degree 2 the polynomial absorbs the weight.
    terms = np.stack([z, z**2 - 1][:degree], axis=-1)
    log_density = -((z if degree == 2 else t - mean[:, None]) ** 2) / 2
    log_density += (terms @ _tilt(log_density + np.log(np.maximum(widths, 1e-300)), terms, widths > 0))[..., 0]
    return np.exp(log_density[:, -1] - logsumexp(log_density, axis=1, b=widths))


def _tilt(log_mass: Array, terms: Array, used: Array) -> Array:
    """For each row, the factors of `terms` in the exponent that give them mean zero, by damped Newton steps."""
    log_mass = np.where(used, log_mass, -np.inf)
    factors = np.zeros((len(terms), terms.shape[-1], 1))
    active = np.arange(len(terms))
    for _ in range(200):
        own = terms[active]
        exponent = log_mass[active] + (own @ factors[active])[..., 0]
        shares = softmax(exponent, axis=1)[..., None]
        gradient = own.mT @ shares
        curvature = own.mT @ (shares * own) - gradient @ gradient.mT + 1e-12 * np.eye(own.shape[-1])
        step = np.linalg.solve(curvature, -gradient)
        # Stop short of where the step would lift a node of next to no mass far above the present peak.
        rise = ((own - gradient.mT) @ step)[..., 0]
        room = 2 + exponent.max(axis=1, keepdims=True) - exponent
        factors[active] += step / np.maximum((rise / room).max(axis=1), 1)[:, None, None]
        active = active[np.abs(gradient).max(axis=(1, 2)) > 1e-6]
        if not len(active):
            break
    return factors
