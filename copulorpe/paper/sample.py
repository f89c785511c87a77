"""One checked column, and the two ways in which the comparison estimators bin it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError
from copulorpe.ingestion.table import Table
from copulorpe.marginal.fitting import one_column
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Intervals, Points
from copulorpe.variables.support import Interval, as_interval

_NODES_PER_DETAIL = 32
_MIN_STEPS = 256
_MAX_NODES = 1 << 21


@dataclass(frozen=True, eq=False)
class Sample:
    table: Table
    support: Interval

    @property
    def extremes(self) -> Interval:
        return float(self.table.lowest[0]), float(self.table.highest[0])

    def average(self, function: Callable[[Array], Array]) -> Array:
        """The weighted mean of `function`, whose result has the rows on its first axis."""
        total, weight = self._total(lambda x, weights: [weights @ function(x), weights.sum()])
        return total / weight

    @cached_property
    def std(self) -> float:
        # Relative to the range, so that squares neither overflow nor cancel.
        low, high = self.extremes
        first, second = self.average(lambda x: ((x - low) / (high - low))[:, None] ** [1, 2])
        if not second > first**2:
            raise InputError("the negative weights leave the sample no positive variance; give more rows")
        return (high - low) * math.sqrt((second - first**2) / (1 - 1 / self.table.size))

    def in_cells(self, edges: Array) -> Array:
        """The share of the sample between each pair of edges."""
        return self._total(lambda x, weights: bin_rows([Points(x)], [edges], weights)).normalised().mass

    def on_nodes(self, detail: float, margin: float) -> tuple[Array, Array]:
        """Even nodes that resolve `detail`, up to `margin` past the data, and their shares by linear binning.

        Where a bound of the support is within the margin, the end node lies on it.
        """
        low = max(self.support[0], self.extremes[0] - margin)
        high = min(self.support[1], self.extremes[1] + margin)
        step = min(detail / _NODES_PER_DETAIL, (high - low) / _MIN_STEPS)
        if margin > step * _MAX_NODES / 4:
            raise InputError("the bandwidth is thousands of times as wide as the data; give a smaller one")
        if high - low > step * _MAX_NODES:
            raise InputError(
                f"the data span {(high - low) / detail:.3g} bandwidths, too many for one grid; "
                "give a larger bandwidth, remove outliers, or use fit_marginal"
            )
        nodes = np.linspace(low, high, count := math.ceil((high - low) / step) + 1)
        if not np.diff(nodes).min() > 0:
            raise InputError("the bandwidth is lost in the rounding of the data; subtract their offset")

        def bin_linearly(x: Array, weights: Array) -> Histogram:
            # A box one cell wide is shared between the two nearest cell centres in proportion to their nearness.
            left = (x - low) / (high - low) * (1 - 1 / count)
            return bin_rows([Intervals(left, left + 1 / count)], [count], weights)

        return nodes, self._total(bin_linearly).normalised().mass

    def curve(self, knots: Array, heights: Array, description: str) -> Curve:
        """The estimate, clipped at zero and normalised, under the column's name."""
        curve = Curve.through(knots, heights, self.support)
        return replace(curve, name=self.table.names[0], units=self.table.units[0], description=description)

    def _total(self, summarise: Callable[[Array, Array], Any]) -> Any:
        return self.table.rows.total(lambda block: summarise(block.columns[0], block.weights_or_ones))


def open_sample(x: Any, support: Any, weights: Any, missing: str) -> Sample:
    table = one_column(x, weights, missing)
    interval = as_interval(support, table.names[0])
    table.check_support([interval])
    return Sample(table, interval)


def check_bandwidth(bandwidth: Any) -> float:
    if not (isinstance(bandwidth, int | float | np.number) and 0 < bandwidth < math.inf):
        raise InputError(f"the bandwidth is {bandwidth!r}; give a finite positive number, or None to have it chosen")
    return float(bandwidth)
