"""Event weights. A factor that depends on the predictors alone leaves the response as it is, so it is divided out:
that costs nothing, and keeps a steep spectrum from hiding the hard jets."""

from collections.abc import Sequence

import numpy as np

from copulorpe.numerics import arrays
from copulorpe.numerics.arrays import Array
from copulorpe.regression.additive import Additive
from copulorpe.regression.basis import Basis
from copulorpe.regression.families import fit_log_mean

# Weights whose sizes leave more than this share of the jets effective are even enough.
_EVEN_ENOUGH = 0.9


def fit_trend(
    bases: Sequence[Basis], predictors: Sequence[Array], weights: Array, ignored: Sequence[int] = ()
) -> Additive:
    """The log of the factor to divide the weights by: their mean size, or a constant if that is no better."""
    sizes = np.abs(weights)
    constant = Additive((), (np.log([sizes.max()]),))
    if arrays.effective_size(sizes / sizes.max()) > _EVEN_ENOUGH * len(sizes):
        return constant
    smooth = fit_log_mean(bases, predictors, sizes, ignored)
    return max(constant, smooth, key=lambda trend: effective_size(detrended(trend, predictors, weights)))


def detrended(trend: Additive, predictors: Sequence[Array], weights: Array) -> Array:
    return np.asarray(weights / np.exp(trend(predictors)[0]))


def without_trend(
    bases: Sequence[Basis], predictors: Sequence[Array], weights: Array, ignored: Sequence[int] = ()
) -> Array:
    """The weights over their own trend."""
    return detrended(fit_trend(bases, predictors, weights, ignored), predictors, weights)


def effective_size(weights: Array, stands_for: Array | float = 1.0) -> float:
    """Kish's effective number of jets. It is rounded, lest the order of a sum decide a comparison."""
    return round(float(np.sum(weights * stands_for) ** 2 / np.sum(weights**2 * stands_for)), 5)
