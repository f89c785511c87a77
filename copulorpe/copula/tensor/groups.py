"""A start for a column of labels beside an ordered one: each label's normal scores have a mean and a spread.

These are random effects, fitted by empirical Bayes. Their prior is learnt from the other labels, and has a long tail.
So hundreds of small groups borrow strength from one another, and a rare label far from the rest keeps its place.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from copulorpe.numerics.arrays import Array

# The grid of a label's mean and standard deviation, in normal scores.
_MEANS = np.linspace(-3.75, 3.75, 61)
_SPREADS = np.array([0.05, 0.1, 0.17, 0.27, 0.4, 0.55, 0.7, 0.85, 1.0, 1.25, 1.6])
# This share of every label's rows may fall anywhere, so that one stray row does not move it.
_STRAY_SHARE = 0.01
# The steps of EM for the prior, and the widths of the kernel that smooths it: in scores, and in steps of the spread.
_STEPS = 10
_MEAN_WIDTH = 0.2
_SPREAD_WIDTH = 0.6


def group_start(counts: Array, edges: Array) -> tuple[Array, Array]:
    """The density in each cell given each label, and the density that a row there would get from the other rows.

    `counts` holds the rows of each label in each cell of the ordered column, as (labels, cells). So do the results.
    """
    widths = np.diff(edges)
    below = ndtr((ndtri(edges) - _MEANS[:, None, None]) / _SPREADS[:, None])
    normal_densities = np.diff(below).reshape(-1, len(widths)) / widths
    # The density under each point of the grid, as (points, cells).
    densities = (1 - _STRAY_SHARE) * normal_densities + _STRAY_SHARE
    log_likelihood = counts @ np.log(densities).T

    priors = np.tile(_first_prior(), (len(counts), 1))
    for _ in range(_STEPS):
        smoothed = _smoothed(softmax(log_likelihood + np.log(priors), axis=1))
        # Each label's prior comes from the others. The first prior counts as one more label.
        priors = np.maximum(smoothed.sum(axis=0) - smoothed, 0) + _first_prior()
    posterior = softmax(log_likelihood + np.log(priors), axis=1)
    # Leaving a row out divides the posterior by that row's likelihood, which makes its density a harmonic mean.
    return posterior @ densities, 1 / (posterior @ (1 / densities))


@cache
def _first_prior() -> Array:
    """Half on a label that differs in nothing from the whole, and half on long-tailed means and any spread."""
    broad = np.outer(1 / (1 + _MEANS**2), np.minimum(_SPREADS, 1))
    null = np.outer(np.isclose(_MEANS, 0), _SPREADS == 1)
    return (broad / broad.sum() + null).ravel() / 2


def _smoothed(posterior: Array) -> Array:
    """Each label's posterior, as (labels, points), smoothed over the grid."""
    tables = posterior.reshape(-1, len(_MEANS), len(_SPREADS))
    along_means = _kernel(_MEANS / _MEAN_WIDTH)
    along_spreads = _kernel(np.arange(len(_SPREADS)) / _SPREAD_WIDTH)
    return (along_means.T @ tables @ along_spreads).reshape(posterior.shape)


def _kernel(places: Array) -> Array:
    """A normal kernel of unit width, as a matrix whose rows sum to 1."""
    return softmax(-((places[:, None] - places) ** 2) / 2, axis=1)
