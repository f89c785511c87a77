"""A start for a column of labels beside an ordered one: on some scale, each label's values are normal.

Their means and spreads are random effects, fitted by empirical Bayes. Their prior is learnt from the other labels, and
has a long tail. So hundreds of small groups borrow strength from one another, and a rare label far from the rest keeps
its place. The scale begins as the normal scores, and follows the quantiles of the mixture of all the labels.
"""

from functools import cache

import numpy as np
from scipy.special import logit, ndtr, ndtri, softmax

from copulorpe.numerics.arrays import Array

# The grid of a label's mean and standard deviation, in normal scores.
_MEANS = 2 * np.sinh(np.linspace(-1.8, 1.8, 61))
_SPREADS = np.array([0.05, 0.1, 0.17, 0.27, 0.4, 0.55, 0.7, 0.85, 1.0, 1.25, 1.6])
# The mixture's CDF is tabulated at these places.
_PLACES = 3 * np.sinh(np.linspace(-2.2, 2.2, 400))
# This share of every label's rows may fall anywhere, so that one stray row does not move it.
_STRAY_SHARE = 0.01
# The steps of EM for the prior, and the widths of the kernel that smooths it: in scores, and in steps of the spread.
_STEPS = 10
_MEAN_WIDTH = 0.2
_SPREAD_WIDTH = 0.6


def group_start(counts: Array, edges: Array, steps: int = _STEPS) -> tuple[Array, Array]:
    """The density in each cell given each label, and the density that a row there would get from the other rows.

    `counts` holds the rows of each label in each cell of the ordered column, as (labels, cells). So do the results.
    """
    label_shares = counts.sum(axis=1) / counts.sum()
    priors = np.tile(_first_prior(), (len(counts), 1))
    places = ndtri(edges)
    for _ in range(steps):
        densities = _cell_densities(places, edges)
        posterior = softmax(counts @ np.log(densities).T + np.log(priors), axis=1)
        smoothed = _smoothed(posterior)
        # Each label's prior comes from the others. The first prior counts as one more label.
        priors = np.maximum(smoothed.sum(axis=0) - smoothed, 0) + _first_prior()
        places = _quantiles(label_shares @ posterior, edges)
    # Leaving a row out divides the posterior by that row's likelihood, which makes its density a harmonic mean.
    return posterior @ densities, 1 / (posterior @ (1 / densities))


def _cell_densities(places: Array, edges: Array) -> Array:
    """The density in each cell under each point of the grid, as (points, cells). The `edges` lie at these `places`."""
    below = ndtr((places - _MEANS[:, None, None]) / _SPREADS[:, None])
    normal_densities = np.diff(below).reshape(-1, len(edges) - 1) / np.diff(edges)
    return (1 - _STRAY_SHARE) * normal_densities + _STRAY_SHARE


def _quantiles(weights: Array, levels: Array) -> Array:
    """The quantiles of the mixture that has these weights on the grid.

    Ranking closes the gap between labels that lie far apart. Moving the cells to these quantiles opens it again.
    """
    below, above = (weights @ tail + 1e-300 for tail in _tails())
    inner = np.interp(logit(levels[1:-1]), np.log(below / above), _PLACES)
    return np.r_[-np.inf, inner, np.inf]


@cache
def _tails() -> tuple[Array, Array]:
    """The probability below and above each of the `_PLACES` under each point of the grid, as (points, places)."""
    scores = ((_PLACES - _MEANS[:, None, None]) / _SPREADS[:, None]).reshape(-1, len(_PLACES))
    return ndtr(scores), ndtr(-scores)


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
