"""One column given others, from the copula's profile along that column under each condition.

Each function takes the model, the region of the cube that the conditions stand for, and the place of the wanted
column. The region's ends have at least one axis, and broadcast against one another and against the argument.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from copulorpe.copula.profile import Profile, read_profiles
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.numerics.random import strictly_inside
from copulorpe.variables.known import Known, Region

if TYPE_CHECKING:
    from copulorpe.joint.model import JointDensity

# The relative standard error of simulated paths. That of a conditional probability is at most about half of it.
_TOLERANCE = 0.03
# Moments are sums over the cells between these levels and the profile's own nodes.
_LEVELS = ndtr(np.linspace(-7, 7, 1401))
# A tail is detached if it lies this many times as far from the median as the 1% quantile on its side. So many rows'
# worth of such a tail is a guess that no sample can vouch for, and is left out of the spread that it would rule.
_DETACHED, _UNSEEN_ROWS = 7.0, 3.0


def cdf(model: "JointDensity", region: Region, column: int, u: Array) -> Array:
    """The conditional probability that the column's level is at most `u`."""
    return _read(model, region, column, Profile.cdf, u)[0]


def ppf(model: "JointDensity", region: Region, column: int, q: Array) -> Array:
    """The level, on [0, 1], at which `cdf` reaches `q`."""
    return _read(model, region, column, Profile.ppf, q)[0]


def log_mean(model: "JointDensity", region: Region, column: int, span: Known) -> Array:
    """The log of the mean conditional density of the column's level, over each interval or at each point."""
    return log_or_minus_inf(_read(model, region, column, Profile.mean, span.low, span.high)[0])


def moments(model: "JointDensity", region: Region, column: int) -> tuple[Array, Array]:
    """The conditional mean and standard deviation of the column's values."""

    def both(profile: Profile, owners: Array) -> tuple[Array, Array]:
        edges = np.sort(np.hstack([profile.nodes[owners], np.tile(_LEVELS, (len(owners), 1))]), axis=1)
        below = profile.cdf(np.repeat(owners, edges.shape[1]), edges)[0].reshape(edges.shape)
        x = model.from_unit(column, strictly_inside(edges[:, 1:] / 2 + edges[:, :-1] / 2).ravel())
        x, mass = x.reshape(len(owners), -1), np.diff(below, axis=1)
        low, median, high = (
            np.take_along_axis(x, np.argmax(below[:, 1:] >= q, 1)[:, None], 1) for q in (0.01, 0.5, 0.99)
        )
        unseen = min(_UNSEEN_ROWS / model.marginal_at(column).size, 0.01)
        detached = (x < median - _DETACHED * (median - low)) & (below[:, 1:] < unseen) & (low < median)
        detached |= (x > median + _DETACHED * (high - median)) & (below[:, :-1] > 1 - unseen) & (high > median)
        mean = np.vecdot(mass, x) / mass.sum(axis=1)
        return mean, np.sqrt(np.vecdot(mass * ~detached, (x - mean[:, None]) ** 2))

    mean, std = _read(model, region, column, both)
    return mean, std


def _read(model: "JointDensity", region: Region, column: int, read: Callable[..., object], *arguments: Array) -> Array:
    return read_profiles(partial(model.copula.profile, tolerance=_TOLERANCE), region, column, read, *arguments)
