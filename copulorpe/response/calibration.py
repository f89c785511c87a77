"""The correction, by numerical inversion of the median response."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.distributions import bootstrap
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import Stencil, all_points, locate
from copulorpe.response.density import ResponseDensity

_GEN_NODES = 96
# The least slope of log reco against log gen. A flatter response would need an unbounded correction.
_LEAST_SLOPE = 0.2
# The curves are tabulated if the given columns have no more nodes than this, and else followed jet by jet.
_MOST_TABULATED = 8000
# Flat stretches are then sought in the curves of so many points. Half as steep again counts as flat, for a margin.
_PROBES, _FLAT_SLOPE = 256, 1.5 * _LEAST_SLOPE


@dataclass(frozen=True, eq=False)
class Inversion:
    """The inverse of `curves`, which are linear between the nodes `log_gen`.

    `table` holds them at the start's nodes. Without it, each jet's own curve is searched: from the node `steep` up
    that is the median itself, so a bisection need not compute the whole of it.
    """

    density: ResponseDensity
    log_gen: Array
    table: Array | None = None
    steep: int = 0

    @classmethod
    def of(cls, density: ResponseDensity) -> "Inversion":
        gen_nodes, *given = density.start.nodes
        plain = cls(density, np.linspace(gen_nodes[0], gen_nodes[-1], _GEN_NODES))
        if math.prod(map(len, given)) <= _MOST_TABULATED:
            return replace(plain, table=plain.curves(all_points(given)))
        # A curve is flattest where the given columns are extreme, so half of their values are ends.
        rng = np.random.default_rng(0)
        probes = [np.quantile(x, rng.uniform(-0.5, 1.5, _PROBES).clip(0, 1), method="nearest") for x in given]
        slopes = np.diff(plain.curves(probes)).min(axis=0) / np.diff(plain.log_gen)
        return replace(plain, steep=int(np.flatnonzero(slopes < _FLAT_SLOPE).max(initial=-1)) + 1)

    def curves(self, given: Sequence[Array], nodes: int = _GEN_NODES) -> Array:
        """For each point of the given columns, a row of the log of the median reco at the first nodes. It is lowered
        wherever it would be flatter than the least slope."""
        count, log_gen = len(given[0]) if given else 1, self.log_gen[:nodes]
        excess = [self._log_median(np.full(count, x), given) - _LEAST_SLOPE * x for x in log_gen[::-1]]
        # From the top down, so that a doubtful response under the threshold cannot spoil the rest.
        return np.ascontiguousarray(np.minimum.accumulate(excess)[::-1].T + _LEAST_SLOPE * log_gen)

    def factor(self, log_reco: Array, given: Sequence[Array]) -> Array:
        """gen / reco for the gen whose median is this reco. It is constant beyond the range of the data."""
        if self.table is not None:
            return self._read(self.table, locate(self.density.start.nodes[1:], given, len(log_reco)), log_reco)
        step, low, high = self._bisect(log_reco, given)
        factors = self._between(log_reco, step, low, high)
        if self.steep and (soft := (log_reco < low) | (self.steep == _GEN_NODES - 1)).any():
            factors[soft] = self.factor_on(self.curves([x[soft] for x in given], self.steep + 1), log_reco[soft])
        return factors

    def factor_on(self, curves: Array, log_reco: Array) -> Array:
        """As `factor`, with a reco for each row of `curves`."""
        rows = np.arange(len(curves), dtype=np.uint32)[None]
        return self._read(curves, Stencil(rows, np.ones(rows.shape), len(curves)), log_reco)

    def relative_errors(self, replicas: Sequence[ResponseDensity], log_reco: Array, given: Sequence[Array]) -> Array:
        """The standard error of the factor over the factor, for each point of the given columns and each reco.

        To first order it is the error of the log of the median reco, over the slope of that against log gen.
        """
        curves = self.curves(given)
        log_gen = np.array([np.interp(log_reco, curve, self.log_gen) for curve in curves])
        slopes = np.gradient(curves, self.log_gen, axis=1)
        slope = np.array([np.interp(own, self.log_gen, row) for own, row in zip(log_gen, slopes)])
        predictors = [log_gen.ravel(), *(np.repeat(x, len(log_reco)) for x in given)]
        central, *others = (np.log(density.at(predictors).ppf(0.5)) for density in (self.density, *replicas))
        return np.asarray(bootstrap.error(central, others).reshape(slope.shape) / slope)

    def _read(self, table: Array, stencil: Stencil, log_reco: Array) -> Array:
        step = stencil.search(table, log_reco)
        return self._between(log_reco, step, *(stencil.read_along(table, step + k) for k in (0, 1)))

    def _bisect(self, log_reco: Array, given: Sequence[Array]) -> tuple[Array, Array, Array]:
        first, last = (np.full(len(log_reco), node) for node in (min(self.steep, _GEN_NODES - 2), _GEN_NODES - 1))
        low, high = (self._log_median(self.log_gen[node], given) for node in (first, last))
        while (last - first > 1).any():
            middle = (first + last) // 2
            value = self._log_median(self.log_gen[middle], given)
            above = (log_reco >= value) | (middle == first)
            first, low = np.where(above, middle, first), np.where(above, value, low)
            last, high = np.where(above, last, middle), np.where(above, high, value)
        return first, np.minimum(low, high - 1e-9), high

    def _between(self, log_reco: Array, step: Array, low: Array, high: Array) -> Array:
        held = np.clip(log_reco, low, high)
        return np.exp(self.log_gen[step] + (held - low) / (high - low) * np.diff(self.log_gen)[step] - held)

    def _log_median(self, log_gen: Array, given: Sequence[Array]) -> Array:
        return np.asarray(np.log(self.density.at([log_gen, *given]).ppf(0.5)) + log_gen)
