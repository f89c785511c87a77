"""How often a far tail occurs along one predictor, as where a dead part of a detector loses some jets' energy.

The other stages see a whole tail as one cell of the level. Here the two end cells are halved again and again, and
the rows beyond each of those depths are compared with what is expected, along each predictor in turn.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.correction.greedy import add_factors, in_turn
from copulorpe.correction.local import LocalSettings, fit_local_correction
from copulorpe.correction.staged.misfit import Misfit
from copulorpe.correction.start import Counts
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram
from copulorpe.storage.records import stored

# Each end cell of the level is halved so many times.
HALVINGS = 6
_MOST_RATES = 6
_LOCAL = LocalSettings(threshold=5.0, least_gain=2.0, most_windows=4)
# A rate is picked from many, so it must gain these nats on left-out rows.
_LEAST_GAIN = 8.0
# Once a tail is known to vary with a predictor, its shape there is refined for less.
_LEAST_FURTHER_GAIN = 2.5


@stored("tail_rate")
@dataclass(frozen=True, eq=False)
class TailRate:
    """A factor on the cells of the level from `first` to before `last`, with `values` along one axis of the grid."""

    axis: int
    first: int
    last: int
    values: Array

    def on(self, shape: Sequence[int]) -> Array:
        """The factor on a grid whose end cells are halved, ready to broadcast."""
        factor = np.ones((len(self.values), shape[-1]))
        factor[:, self.first : self.last] = self.values[:, None]
        return factor.reshape(*(len(factor) if axis == self.axis else 1 for axis in range(len(shape) - 1)), -1)


Rates = tuple[TailRate, ...]


def halved_edges(levels: int) -> Array:
    """The edges of equal cells on [0, 1], with the two end ones halved."""
    deep = 0.5 ** np.arange(HALVINGS, 0, -1) / levels
    return np.r_[0, deep, np.arange(1, levels) / levels, 1 - deep[::-1], 1]


def in_equal_cells(sums: Array) -> Array:
    """Sums over the level's cells, which are the last axis, with the end cells whole again."""
    firsts = np.r_[0, np.arange(HALVINGS + 1, sums.shape[-1] - HALVINGS)]
    return np.add.reduceat(sums, firsts, axis=-1)


def in_halved_cells(values: Array) -> Array:
    """Values on equal cells of the level, repeated in each part of the end cells."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(HALVINGS, HALVINGS)], "edge")


def fit_rates(observed: Histogram, exposure: Array, like: Sequence[TailRate] | None = None) -> Rates:
    """The rates that earn their place, the best first. With `like`, those of the same axes and depths."""

    def misfit_after(rates: Rates) -> Misfit:
        return Misfit.of(observed, math.prod((rate.on(exposure.shape) for rate in rates), start=exposure))

    def best(rates: Rates, *_: Sequence[TailRate]) -> TailRate | None:
        misfit = misfit_after(rates)
        fits = [_fitted(misfit, candidate) for candidate in _candidates(exposure.shape)]
        earning = [(gain, rate) for gain, rate in fits if gain > _price(rate, rates)]
        return max(earning, key=lambda fit: fit[0])[1] if earning else None

    def extended(rates: Rates, rate: TailRate) -> Rates:
        return *rates, _fitted(misfit_after(rates), rate)[1]

    none: Rates = ()
    return add_factors(none, best if like is None else in_turn(like), extended, most=_MOST_RATES)


def _price(rate: TailRate, earlier: Sequence[TailRate]) -> float:
    is_known = any(other.axis == rate.axis and (other.first == 0) == (rate.first == 0) for other in earlier)
    return _LEAST_FURTHER_GAIN if is_known else _LEAST_GAIN


def _candidates(shape: Sequence[int]) -> Iterator[TailRate]:
    *predictors, levels = shape
    depths = [*range(1, HALVINGS + 3), HALVINGS + 4]
    for (axis, cells), depth in itertools.product(enumerate(predictors), depths):
        if cells > 1:
            yield TailRate(axis, 0, depth, np.ones(cells))
            yield TailRate(axis, levels - depth, levels, np.ones(cells))


def _fitted(misfit: Misfit, rate: TailRate) -> tuple[float, TailRate]:
    """The gain in nats, and the rate with its values."""
    others = tuple(axis for axis in range(misfit.observed.ndim) if axis != rate.axis)
    observed, square, expected = (
        sums[..., rate.first : rate.last].sum(axis=others) for sums in (misfit.observed, misfit.square, misfit.expected)
    )
    if not (observed.sum() > 0 and expected.sum() > 0):
        return 0.0, replace(rate, values=np.ones(len(observed)))
    fit = fit_local_correction(Counts(Histogram(observed, square), expected), _LOCAL)
    return fit.gain, replace(rate, values=fit.values)
