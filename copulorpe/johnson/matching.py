"""Fits that make a curve's moments or quantiles equal to the sample's."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from copulorpe.errors import InputError
from copulorpe.johnson.distribution import FREE_PARAMETERS, Johnson, with_mean_and_std
from copulorpe.johnson.likelihood import curve_of
from copulorpe.johnson.moments import lognormal_shape
from copulorpe.johnson.sample import Sample
from copulorpe.johnson.shape import Shape, weighted_moments
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import REAL_LINE, Interval

# Slifker and Shapiro's four evenly spaced normal scores, which put the outer levels near 6% and 94%.
MATCHED_LEVELS = ndtr(0.524 * np.array([-3, -1, 1, 3]))
# Stands for the mismatch of a curve that has no such moments or quantiles.
_MISMATCH = 1e3


def match_moments(sample: Sample, family: str, support: Interval) -> Johnson:
    """Match as many moments as the family has parameters."""
    mean, std, skewness, kurtosis = target = weighted_moments(sample.y, sample.shares)
    if len(sample.y) < 3 and family not in ("normal", "sl"):
        raise InputError("no density has the four moments of two distinct values; use method='mle'")
    if support != REAL_LINE:
        count = FREE_PARAMETERS.get(family, 4)

        def mismatch(curve: Johnson) -> Array:
            return ((np.array(curve.moments()) - target) / [std, std, 1 + abs(skewness), kurtosis])[:count]

        curve = _closest(mismatch, family, support, np.array([mean, math.log(std), 0.0, 0.5]))
        if np.abs(mismatch(curve)).max() > 0.01:
            raise InputError(f"no truncated curve of family {family!r} has the sample's moments; use method='mle'")
        return curve
    if family in ("normal", "sl"):
        return with_mean_and_std(lognormal_shape(skewness) if family == "sl" else Shape(0.0, 0.0), mean, std)
    curve = Johnson.from_moments(*target)
    if family not in ("auto", curve.family):
        raise InputError(
            f"skewness {skewness:.3g} and kurtosis {kurtosis:.3g} belong to family {curve.family!r}, "
            f"not {family!r}; use family='auto' or method='mle'"
        )
    return curve


def match_quantiles(sample: Sample, family: str, support: Interval) -> Johnson:
    """Match four quantiles: exactly if the family can, else by least squares."""
    target = sample.quantiles(MATCHED_LEVELS)
    return _closest(
        lambda curve: curve.quantile(MATCHED_LEVELS) - target, family, support, np.array([0.0, 0.0, 0.0, 0.5])
    )


def _closest(mismatch: Callable[[Johnson], Array], family: str, support: Interval, guess: Array) -> Johnson:
    if family == "auto":
        curves = [_closest(mismatch, name, support, guess) for name in ("su", "sb")]
        return min(curves, key=lambda curve: np.square(mismatch(curve)).sum())

    curve_at = partial(curve_of, family, support=support)

    def residuals(theta: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.nan_to_num(mismatch(curve_at(theta)), nan=_MISMATCH).clip(-_MISMATCH, _MISMATCH)
        except InputError:
            return np.full_like(first, _MISMATCH)

    guess = guess[: FREE_PARAMETERS[family]]
    first, reach = mismatch(curve_at(guess)), np.array([50.0, 20.0, 20.0, 20.0])[: len(guess)]
    found = least_squares(residuals, guess, bounds=(guess - reach, guess + reach), xtol=1e-12, ftol=1e-12, gtol=1e-12)
    return curve_at(found.x)
