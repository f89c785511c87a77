"""Estimating the parameters of a start, and their covariance, from the summary of a column."""

import numpy as np

from copulorpe.distributions.likelihood import Grouped, ParametricFamily, grouped, sandwich_covariance
from copulorpe.marginal.summary import Summary
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval


def grouped_summary(summary: Summary, support: Interval) -> Grouped:
    """The summary in a few hundred cells that fill the support. A histogram's bins stay as they are, unless many."""
    histogram = summary.histogram
    filled = np.flatnonzero(histogram.square)
    low = summary.edges[filled]
    high = summary.edges[filled + 1]
    return grouped(low, high, histogram.mass[filled], histogram.square[filled], support)


def with_covariance(family: ParametricFamily, theta: Array, summary: Summary, data: Grouped) -> tuple[Array, Array]:
    """The likeliest theta, given the one that is likeliest for the grouped `data`; and the parameters' covariance."""
    return theta, sandwich_covariance(family, data, theta)
