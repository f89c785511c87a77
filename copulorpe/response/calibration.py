"""The correction, by numerical inversion of the median response."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import Stencil, all_points, locate
from copulorpe.response.density import ResponseDensity

_GEN_NODES = 96
# The least slope of log reco against log gen. A flatter response would need an unbounded correction.
_LEAST_SLOPE = 0.2
# The medians are tabulated if the given columns have no more nodes than this, and else found jet by jet.
_MOST_TABULATED = 8000


@dataclass(frozen=True, eq=False)
class Inversion:
    """The log of the median reco is linear between the nodes `log_gen`. `table` holds it at the start's nodes."""

    density: ResponseDensity
    log_gen: Array
    table: Array | None = None

    @classmethod
    def of(cls, density: ResponseDensity) -> "Inversion":
        gen_nodes, *given = density.start.nodes
        plain, count = cls(density, np.linspace(gen_nodes[0], gen_nodes[-1], _GEN_NODES)), math.prod(map(len, given))
        return plain if count > _MOST_TABULATED else cls(density, plain.log_gen, plain.curves(all_points(given)))

    def curves(self, given: Sequence[Array]) -> Array:
        """For each point of the given columns, a row of the log of the median reco at the nodes."""
        count = len(given[0]) if given else 1
        excess = [self._log_median(np.full(count, x), given) - _LEAST_SLOPE * x for x in self.log_gen[::-1]]
        # From the top down, so that a doubtful response under the threshold cannot spoil the rest.
        return np.ascontiguousarray(np.minimum.accumulate(excess)[::-1].T + _LEAST_SLOPE * self.log_gen)

    def factor(self, log_reco: Array, given: Sequence[Array]) -> Array:
        """gen / reco for the gen whose median is this reco. It is constant beyond the range of the data."""
        if self.table is None:
            return self._between(log_reco, *self._bisect(log_reco, given))
        return self._read(self.table, locate(self.density.start.nodes[1:], given, len(log_reco)), log_reco)

    def factor_on(self, curves: Array, log_reco: Array) -> Array:
        """As `factor`, with a reco for each row of `curves`."""
        rows = np.arange(len(curves), dtype=np.uint32)[None]
        return self._read(curves, Stencil(rows, np.ones(rows.shape), len(curves)), log_reco)

    def _read(self, table: Array, stencil: Stencil, log_reco: Array) -> Array:
        step = stencil.search(table, log_reco)
        return self._between(log_reco, step, *(stencil.read_along(table, step + k) for k in (0, 1)))

    def _bisect(self, log_reco: Array, given: Sequence[Array]) -> tuple[Array, Array, Array]:
        first, last = np.zeros(len(log_reco), int), np.full(len(log_reco), _GEN_NODES - 1)
        high = self._log_median(self.log_gen[last], given)

        def at(node: Array) -> Array:
            most = high - _LEAST_SLOPE * (self.log_gen[last] - self.log_gen[node])
            return np.minimum(self._log_median(self.log_gen[node], given), most)

        low = at(first)
        while (last - first > 1).any():
            middle = (first + last) // 2
            value = at(middle)
            above = (log_reco >= value) | (middle == first)
            first, low = np.where(above, middle, first), np.where(above, value, low)
            last, high = np.where(above, last, middle), np.where(above, high, value)
        return first, np.minimum(low, high - 1e-9), high

    def _between(self, log_reco: Array, step: Array, low: Array, high: Array) -> Array:
        held = np.clip(log_reco, low, high)
        return np.exp(self.log_gen[step] + (held - low) / (high - low) * np.diff(self.log_gen)[step] - held)

    def _log_median(self, log_gen: Array, given: Sequence[Array]) -> Array:
        return np.asarray(np.log(self.density.at([log_gen, *given]).ppf(0.5)) + log_gen)
