"""The numbers behind a conditional distribution, on arrays of codes.

A condition on a set of categories, or on an arc across a circle's seam, is a union of boxes of the unit cube. The
distribution is then a mixture of those under each box.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, softmax

from copulorpe.copula.cube.profile import Profile, read_profiles
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, PROBABILITY_TOLERANCE, warn_if_rough
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf
from copulorpe.numerics.random import strictly_inside
from copulorpe.smoothing.filters import cell_centres
from copulorpe.variables.known import Intervals, Known, Points, Region, flattened

if TYPE_CHECKING:
    from copulorpe.joint.model import JointDensity

# Below this, one minus the CDF has lost too many digits, and the tail is integrated by itself.
_FAR_TAIL = 1e-6
# The nodes of that integral, the halvings that invert a union of boxes, and the quantiles that give circular moments.
_TAIL_NODES, _BISECTIONS, _CIRCLE_LEVELS = 32, 40, 256
# The relative standard error of simulated paths. That of a conditional probability is at most about half of it.
_PROFILE_TOLERANCE = 0.03
# Moments are sums over the cells between these levels and the profile's own nodes.
_LEVELS = ndtr(np.linspace(-7, 7, 1401))
# A tail is detached if it lies this many times as far from the median as the 1% quantile on its side. So many rows'
# worth of such a tail is a guess that no sample can vouch for, and is left out of the spread that it would rule.
_DETACHED, _UNSEEN_ROWS = 7.0, 3.0


@dataclass(frozen=True, eq=False)
class Query:
    """The columns `wanted`, given values of the columns `given` and that others lie in one of the `boxes`.

    Each method takes the given values and then its own arguments, as arrays that broadcast. The result is NaN where
    the conditions are impossible.
    """

    model: "JointDensity"
    given: tuple[int, ...]
    boxes: Sequence[Mapping[int, Intervals]]
    wanted: tuple[int, ...]

    def logpdf(self, columns: Sequence[Array]) -> Array:
        logs, spans = self.model.on_cube(self.wanted, columns[len(self.given) :])
        possible, regions = self._conditions(columns)
        if len(self.wanted) > 1 or self.model.copula.has_exact_margins:
            return _masked(self._log_ratio(regions, spans, DENSITY_TOLERANCE) + sum(logs), possible, columns)
        # A simulated ratio would not quite integrate to 1, and a profile does.
        span = spans[self.wanted[0]] or Intervals(np.zeros(1), np.ones(1))
        mean = self._mixed(regions, self._shares(regions), Profile.mean, span.low, span.high)
        return _masked(log_or_minus_inf(mean) + sum(logs), possible, columns)

    def pdf(self, columns: Sequence[Array]) -> Array:
        return np.exp(self.logpdf(columns))

    def cdf(self, columns: Sequence[Array]) -> Array:
        possible, regions = self._conditions(columns)
        spans: list[Known | None] = [None] * self.model.dimension
        log_volume = np.zeros(())
        for k, x in zip(self.wanted, columns[len(self.given) :]):
            top = np.atleast_1d(np.where(np.isnan(x), np.inf, x))
            spans[k] = span = self.model.margins[k].stretch(np.full(1, -np.inf), top)
            log_volume = log_volume + log_or_minus_inf(span.high)
            possible = possible & (self.model.integrates_gaps | ~np.isnan(x))
        if len(self.wanted) == 1:
            return _masked(self._mixed(regions, self._shares(regions), Profile.cdf, span.high), possible, columns)
        value = np.exp(self._log_ratio(regions, spans, 3 * PROBABILITY_TOLERANCE) + log_volume)
        return _masked(np.minimum(value, 1), possible, columns)

    def sf(self, columns: Sequence[Array]) -> Array:
        above = np.array(1 - self.cdf(columns))
        if (far := above < _FAR_TAIL).any():
            *values, x = (column[far][:, None] for column in broadcast(*columns))
            tail = self.model.margins[self.wanted[0]].upper_tail(x)
            nodes, weights = np.polynomial.legendre.leggauss(_TAIL_NODES)
            levels = Points(strictly_inside(1 - tail * (1 + nodes) / 2))
            spans = [levels if k in self.wanted else None for k in range(self.model.dimension)]
            density = np.exp(self._log_ratio(self._conditions(values)[1], spans, DENSITY_TOLERANCE))
            above[far] = np.where(np.isnan(x[:, 0]), 0, (tail * density) @ weights / 2)
        return above

    def ppf(self, columns: Sequence[Array]) -> Array:
        possible, regions = self._conditions(columns)
        valid = (columns[-1] >= 0) & (columns[-1] <= 1)
        q = np.atleast_1d(np.where(valid, columns[-1], 0.5))
        levels = [self._read(region, Profile.ppf, q)[0] for region in regions]
        low, high = reduce(np.minimum, levels), reduce(np.maximum, levels)
        shares = self._shares(regions)
        for _ in range(_BISECTIONS * (len(regions) > 1)):
            middle = (low + high) / 2
            short = self._mixed(regions, shares, Profile.cdf, middle) < q
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        x = self.model.margins[self.wanted[0]].quantile(np.where((q > 0) & (q < 1), high, q))
        return _masked(x, possible & valid, columns)

    def moments(self, columns: Sequence[Array]) -> Array:
        """The mean and the standard deviation, along a last axis."""
        marginal = self.model.margins[self.wanted[0]]
        if marginal.periodic:
            x = self.ppf([*(values[..., None] for values in columns), cell_centres(_CIRCLE_LEVELS)])
            return np.stack(marginal.circular_moments(x, np.full(_CIRCLE_LEVELS, 1 / _CIRCLE_LEVELS)), axis=-1)
        possible, regions = self._conditions(columns)
        shares = self._shares(regions)
        parts = [self._read(region, partial(_moments, marginal)) for region in regions]
        mean = np.asarray(sum(share * own for share, (own, _) in zip(shares, parts)))
        variance = sum(share * (std**2 + (own - mean) ** 2) for share, (own, std) in zip(shares, parts))
        return np.stack([_masked(value, possible, columns) for value in (mean, np.sqrt(variance))], axis=-1)

    def draw(self, values: Sequence[Array], count: int, rng: np.random.Generator) -> Array:
        """Codes by wanted column, row and draw, for values that are vectors of one length."""
        possible, regions = self._conditions(values)
        owners = np.repeat(np.flatnonzero(possible), count)
        box = np.zeros(len(owners), int)
        if len(regions) > 1:
            below = np.cumsum(self._shares(regions), axis=0)[:-1]
            box = np.sum(below[:, owners] < rng.random(len(owners)), axis=0)
        u = np.empty((self.model.dimension, len(owners)))
        for k in np.unique(box):
            u[:, box == k] = self.model.copula.draw_within(flattened(regions[k], possible.shape), owners[box == k], rng)
        codes = np.full((len(self.wanted), len(possible), count), np.nan)
        for x, k in zip(codes, self.wanted):
            x[possible] = self.model.margins[k].quantile(strictly_inside(u[k])).reshape(possible.sum(), count)
        return codes

    def _conditions(self, columns: Sequence[Array]) -> tuple[Array, list[Region]]:
        """Where the given values are possible, and the region of the conditions for each box."""
        logs, recorded = self.model.on_cube(self.given, columns[: len(self.given)])
        possible = np.isfinite(sum(logs, np.zeros(1)))
        region = self.model.copula.as_conditions(recorded)
        return possible, [[box.get(k, span) for k, span in enumerate(region)] for box in self.boxes]

    def _log_masses(self, regions: Sequence[Region], tolerance: float) -> tuple[Array, Array]:
        """The log of the copula's integral over each box, along a first axis, and the largest relative error."""
        logs, errors = zip(*(self.model.log_mean(region, tolerance) for region in regions))
        volumes = [sum(np.log(span.high - span.low) for span in box.values()) for box in self.boxes]
        return np.stack(broadcast(*(log + volume for log, volume in zip(logs, volumes)))), reduce(np.maximum, errors)

    def _shares(self, regions: Sequence[Region]) -> Array:
        return np.ones(1) if len(regions) == 1 else softmax(self._log_masses(regions, DENSITY_TOLERANCE)[0], axis=0)

    def _read(self, region: Region, read: Callable[..., object], *arguments: Array) -> Array:
        """`read` the copula's profile along the one wanted column, under each condition of the region."""
        profile = partial(self.model.copula.profile, tolerance=_PROFILE_TOLERANCE)
        return read_profiles(profile, region, self.wanted[0], read, *arguments)

    def _mixed(self, regions: Sequence[Region], shares: Array, read: Callable[..., object], *arguments: Array) -> Array:
        return np.asarray(sum(share * self._read(r, read, *arguments)[0] for share, r in zip(shares, regions)))

    def _log_ratio(self, regions: Sequence[Region], spans: Region, tolerance: float) -> Array:
        """The copula's mean density over the `spans` of the wanted columns, given the conditions."""
        joined = [[own or condition for own, condition in zip(spans, region)] for region in regions]
        (top, top_error), (bottom, bottom_error) = (self._log_masses(r, tolerance) for r in (joined, regions))
        warn_if_rough(np.hypot(top_error, bottom_error))
        return np.asarray(np.logaddexp.reduce(top) - np.logaddexp.reduce(bottom))


def _moments(marginal: Marginal, profile: Profile, owners: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of the column's values, under each of the conditions `owners`."""
    edges = np.sort(np.hstack([profile.nodes[owners], np.tile(_LEVELS, (len(owners), 1))]), axis=1)
    below = profile.cdf(np.repeat(owners, edges.shape[1]), edges)[0].reshape(edges.shape)
    x = marginal.quantile(strictly_inside(edges[:, 1:] / 2 + edges[:, :-1] / 2).ravel())
    x, mass = x.reshape(len(owners), -1), np.diff(below, axis=1)
    low, median, high = (np.take_along_axis(x, np.argmax(below[:, 1:] >= q, 1)[:, None], 1) for q in (0.01, 0.5, 0.99))
    unseen = min(_UNSEEN_ROWS / marginal.size, 0.01)
    detached = (x < median - _DETACHED * (median - low)) & (below[:, 1:] < unseen) & (low < median)
    detached |= (x > median + _DETACHED * (high - median)) & (below[:, :-1] > 1 - unseen) & (high > median)
    mean = np.vecdot(mass, x) / mass.sum(axis=1)
    return mean, np.sqrt(np.vecdot(mass * ~detached, (x - mean[:, None]) ** 2))


def _masked(values: Array, possible: Array, columns: Sequence[Array]) -> Array:
    return np.where(possible, values, np.nan).reshape(common_shape(columns))
