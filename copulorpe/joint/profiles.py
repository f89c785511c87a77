"""One column's density on its axis of the cube, under conditions that may include an interval of itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.profile import Profile, read_profiles
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.tails import warn_of_extrapolation
from copulorpe.numerics.arrays import Array, log_or_minus_inf, midpoints
from copulorpe.numerics.random import strictly_inside
from copulorpe.variables.known import Known, Region, row_count

# The relative standard error of simulated paths. That of a conditional probability is at most about half of it.
_TOLERANCE = 0.03
# Moments are sums over the cells between these levels and the profile's own nodes.
_MOMENT_LEVELS = ndtr(np.linspace(-7, 7, 1401))


@dataclass(frozen=True)
class DetachedTail:
    """A far tail that no sample can vouch for. It is left out of the spread, which it would rule.

    Attributes
    ----------
    distance : float
        It lies this many times as far from the median as the 1% quantile on its side.
    rows : float
        It holds no more probability than so many of the rows that were fitted.
    """

    distance: float = 7.0
    rows: float = 3.0


def read_along(cube: CubeDensity, region: Region, place: int, read: Callable[..., Any], *arguments: Array) -> Array:
    """`read` the profile of the column at `place` under each row of the region, as `read_profiles` does."""
    return read_profiles(partial(_profile, cube), region, place, read, *arguments)


def _profile(cube: CubeDensity, region: Region, place: int) -> Profile:
    others = [None if k == place else span for k, span in enumerate(region)]
    own = region[place]
    if any(others):
        profile = cube.profile(others, place, tolerance=_TOLERANCE)
    else:
        # With nothing known of the other columns, the levels are uniform.
        nodes = np.tile([0.0, 1.0], (row_count(region), 1))
        profile = Profile(nodes, np.zeros(nodes.shape))
    return profile if own is None else _truncated(profile, own)


def _truncated(profile: Profile, span: Known) -> Profile:
    """The profile between the ends of each row's span. The nodes beyond an end move onto it."""
    low = span.low[:, None]
    high = span.high[:, None]
    log_heights = np.where(profile.nodes < low, _log_height_at(profile, low), profile.log_heights)
    log_heights = np.where(profile.nodes > high, _log_height_at(profile, high), log_heights)
    return Profile(np.clip(profile.nodes, low, high), log_heights)


def _log_height_at(profile: Profile, u: Array) -> Array:
    """The log of the linear interpolation at one level for each row. `u` and the result have the shape (rows, 1)."""
    right = np.sum(profile.nodes[:, :-1] <= u, axis=1, keepdims=True).clip(1)
    neighbours = np.hstack([right - 1, right])
    nodes = np.take_along_axis(profile.nodes, neighbours, axis=1)
    across = np.clip((u - nodes[:, :1]) / np.maximum(np.diff(nodes), 1e-300), 0, 1)
    log_shares = log_or_minus_inf(np.hstack([1 - across, across]))
    log_heights = np.take_along_axis(profile.log_heights, neighbours, axis=1)
    return np.logaddexp.reduce(log_shares + log_heights, axis=1, keepdims=True)


def profile_moments(marginal: Marginal, profile: Profile, owners: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the column's values, under each of the conditions `owners`."""
    nodes = profile.nodes[owners]
    first = nodes[:, :1]
    last = nodes[:, -1:]
    edges = np.sort(np.hstack([nodes, first + (last - first) * _MOMENT_LEVELS]), axis=1)
    below = profile.cdf(np.repeat(owners, edges.shape[1]), edges)[0].reshape(edges.shape)
    masses = np.diff(below, axis=1)
    centres = strictly_inside(midpoints(edges.T).T)
    x = marginal.quantile(centres.ravel()).reshape(centres.shape)

    mean = np.vecdot(masses, x) / np.maximum(masses.sum(axis=1), 1e-300)
    pooled = masses.ravel() / len(x)
    warn_of_extrapolation(x.ravel(), pooled, marginal.extent, marginal.size, marginal.name, spread=False)
    vouched_for = ~_is_detached(x, below, marginal.size)
    variance = np.vecdot(masses * vouched_for, (x - mean[:, None]) ** 2)
    return mean, np.sqrt(variance)


def _is_detached(x: Array, below: Array, size: float) -> Array:
    """Which cells lie in a `DetachedTail`. `x` has their values, and `below` the CDF at their edges, row by row."""

    def quantile(level: float) -> Array:
        cell = np.argmax(below[:, 1:] >= level, axis=1, keepdims=True)
        return np.take_along_axis(x, cell, axis=1)

    tail = DetachedTail()
    unseen = min(tail.rows / size, 0.01)
    median = quantile(0.5)
    reach_down = median - quantile(0.01)
    reach_up = quantile(0.99) - median
    far_below = (reach_down > 0) & (x < median - tail.distance * reach_down) & (below[:, 1:] < unseen)
    far_above = (reach_up > 0) & (x > median + tail.distance * reach_up) & (below[:, :-1] > 1 - unseen)
    return far_below | far_above
