"""Highest-density regions. The one whose edge passes through x has the probability P(f(X) >= f(x))."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from copulorpe.copula.sklar import CodedDensity
from copulorpe.errors import quietly
from copulorpe.joint.weighted import WeightedRows
from copulorpe.numerics.arrays import Array, broadcast

# The weighted rows that whole rows are ranked among, and those for each pattern of gaps.
REFERENCE_ROWS = 1 << 15
_ROWS_FOR_GAPS = 1 << 11
# Log-densities that differ by less than this belong to the same discrete row.
_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class DensityLevels:
    """Ranks rows among `reference`, weighted rows of the `density` itself."""

    density: CodedDensity
    reference: WeightedRows
    _tables: dict[bytes, tuple[Array, Array]] = field(default_factory=dict)

    def at(self, columns: Sequence[Array]) -> Array:
        """The level of each row. One with gaps is ranked by the density of the columns that it has."""
        log_density = np.asarray(self.density.log_density(columns))
        gaps = np.isnan(broadcast(*columns)).reshape(len(columns), -1).T
        levels = np.full(log_density.size, np.nan)
        known = np.flatnonzero(~np.isnan(log_density))
        patterns, which = np.unique(gaps[known], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            rows = known[which == number]
            rising, below = self._table(pattern)
            levels[rows] = 1 - below[np.searchsorted(rising, log_density.ravel()[rows] - _TIE)]
        return levels.reshape(log_density.shape)

    def _table(self, gaps: Array) -> tuple[Array, Array]:
        """The reference rows' log-densities in rising order, and the probability below each and below infinity."""
        if gaps.tobytes() not in self._tables:
            step = REFERENCE_ROWS // _ROWS_FOR_GAPS if gaps.any() else 1
            weights = self.reference.weights[0, ::step]
            codes = np.where(gaps[:, None], np.nan, self.reference.codes[:, 0, ::step])[:, weights > 0]
            weights = weights[weights > 0]
            # Half of these rows lie far out, where a rough density moves no level.
            with quietly():
                log_density = self.density.log_density(list(codes))
            order = np.argsort(log_density)
            below = np.append(0, np.cumsum(weights[order]))
            self._tables[gaps.tobytes()] = (log_density[order], below / below[-1])
        return self._tables[gaps.tobytes()]
