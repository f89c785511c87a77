"""Estimating the parameters of a start, and their covariance, from the summary of a column."""

import numpy as np

from copulorpe.distributions.likelihood import Grouped, ParametricFamily, grouped, maximise_exactly, sandwich_covariance
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.variables.support import Interval


def with_own_noise(summary: Summary) -> Histogram:
    """The summary's masses, none of which is negative, with the squared weights that each cell really had."""
    return Histogram(summary.histogram.mass, (summary.signed or summary.histogram).square)


def grouped_summary(summary: Summary, support: Interval) -> Grouped:
    """The summary in a few hundred cells that fill the support. A histogram's bins stay as they are, unless many."""
    histogram = with_own_noise(summary)
    filled = np.flatnonzero(histogram.square)
    low = summary.edges[filled]
    high = summary.edges[filled + 1]
    return grouped(low, high, histogram.mass[filled], histogram.square[filled], support)


def with_covariance(family: ParametricFamily, theta: Array, summary: Summary, data: Grouped) -> tuple[Array, Array]:
    """The likeliest theta, given the one that is likeliest for the grouped `data`; and the parameters' covariance.

    The two differ if rows were censored or truncated, since the summary then holds stand-ins for what was not seen.
    """
    seen = summary.seen
    if seen is None:
        return theta, sandwich_covariance(family, data, theta)
    low, high = data.edges[[0, -1]]

    def log_likelihood(theta: Array) -> float:
        def cdf(x: Array) -> Array:
            edges = np.concatenate([[low], np.clip(x, low, high), [high]])
            return np.cumsum(family.probabilities(theta, edges))[:-1]

        return seen.log_likelihood(cdf)

    return maximise_exactly(family, log_likelihood, data, theta)
