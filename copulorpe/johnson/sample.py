"""A weighted sample made fit for a parametric fit: sorted, merged, with no negative weight and no stray value."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array

# A value is stray if it is over e^3 = 20 times as far out as the next one in.
_STRAY_GAP = 3.0
_STRAY_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct rising values y = (x - centre) / spread, with positive shares that add up to 1."""

    y: Array
    shares: Array
    centre: float
    spread: float
    strays: Array

    def quantiles(self, levels: Array) -> Array:
        return _quantiles(self.y, self.shares, levels)


def tidy_sample(x: Array, weights: Array | None, size: float) -> Sample:
    x, index = np.unique(x, return_inverse=True)
    shares = np.bincount(index, weights)
    shares = shares / shares.sum()
    if shares.min() < 0:
        # A likelihood is unbounded under signed weights. The nearest rising CDF pays each debt locally.
        rising = np.clip(isotonic_regression(np.cumsum(shares)[:-1]).x, 0, 1)
        shares = np.diff(rising, prepend=0, append=1)
    x, shares = x[shares > 1e-14], shares[shares > 1e-14]
    if len(x) < 2:
        raise InputError("once weighted, the sample has a single value, so it has no density; give more rows")
    centre, spread = _centre_and_spread(x, shares)
    distance, most = np.arcsinh((x - centre) / spread), max(_STRAY_SHARE, min(1.5 / size, 0.2))
    gaps, below = np.diff(distance) > _STRAY_GAP, np.cumsum(shares)[:-1]
    first = np.flatnonzero(gaps & (below <= most)).max(initial=-1) + 1
    last = np.flatnonzero(gaps & (1 - below <= most)).min(initial=len(x) - 1) + 1
    strays = np.concatenate([x[:first], x[last:]])
    x, shares = x[first:last], shares[first:last] / shares[first:last].sum()
    centre, spread = _centre_and_spread(x, shares)
    return Sample((x - centre) / spread, shares, centre, spread, strays)


def _quantiles(x: Array, shares: Array, levels: Array) -> Array:
    """Interpolated between the middles of the CDF's steps, so that ties leave no two quantiles equal."""
    return np.interp(levels, np.cumsum(shares) - shares / 2, x)


def _centre_and_spread(x: Array, shares: Array) -> tuple[float, float]:
    low, centre, high = _quantiles(x, shares, np.array([0.25, 0.5, 0.75]))
    return float(centre), float(high - low) / 1.349
