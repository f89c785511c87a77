"""A copula that is one table over the whole cube. Its margins, conditionals and boxes are exact."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.chain import Chain, in_order_of
from copulorpe.copula.cube.chained import ChainedDensity
from copulorpe.copula.cube.simulation import Estimate
from copulorpe.copula.tensor.tables import ConditionalTable, integrate_out, mean_over_boxes
from copulorpe.deferred import xr
from copulorpe.numerics.arrays import Array, log_or_minus_inf, midpoints
from copulorpe.numerics.interpolation import interpolate, node_weights
from copulorpe.smoothing.report import Choice
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle
from copulorpe.variables.known import Intervals, Points, Region

# Measures of dependence cut each interval between nodes into so many cells, within this limit for an axis.
_CELLS_A_NODE = 4
_MOST_CELLS = 1600
# Across a narrower interval, a difference of two CDF values would lose too many digits.
_NARROWEST_DIFFERENCE = 1e-4


@stored("tensor_copula")
@dataclass(frozen=True, eq=False)
class Tensor(ChainedDensity):
    """A density that is linear along each axis between its nodes.

    Attributes
    ----------
    nodes : tuple of ndarray
        For each column, rising places from 0 to 1.
    table : ndarray
        The density at the nodes, with an axis for each column.
    choice : Choice
        The starts and the smoothing that were chosen.
    gain : float
        The log-likelihood of left-out rows, in nats above independence.
    unordered : tuple
        The place and the axis of each column that holds categories or is periodic.
    """

    names: tuple[str, ...]
    nodes: tuple[Array, ...]
    table: Array
    choice: Choice
    gain: float
    unordered: tuple[tuple[int, Categories | Circle], ...] = ()

    structure = "tensor"

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached conditionals are left out, since they are several times the size of the table.
        return Tensor, (self.names, self.nodes, self.table, self.choice, self.gain, self.unordered)

    @property
    def has_exact_margins(self) -> bool:
        return True

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return dict(self.unordered)

    @property
    def step_axes(self) -> Mapping[int, Categories]:
        return {column: axis for column, axis in self.unordered if isinstance(axis, Categories)}

    @property
    def chain_width(self) -> int:
        return 2**self.dimension

    def log_density(self, u: Sequence[Array]) -> Array:
        return log_or_minus_inf(interpolate(self.nodes, self.table, u))

    def integrate_alike(self, region: Region, tolerance: float) -> Estimate:
        limited = [column for column, span in enumerate(region) if span]
        spans = [span for span in region if span]
        widths = [span.high - span.low for span in spans if isinstance(span, Intervals)]
        if len(widths) == 1 and widths[0].min() > _NARROWEST_DIFFERENCE and len(spans[0]) > len(self.table):
            # For many rows the chain is quicker, and with one interval it is exact too.
            return super().integrate_alike(region, tolerance)
        nodes = [self.nodes[column] for column in limited]
        if all(isinstance(span, Points) for span in spans):
            means = interpolate(nodes, self._margin(limited), regions.middles(spans))
        else:
            boxes = regions.as_boxes(spans)
            means = mean_over_boxes(nodes, self._margin(limited), boxes.low, boxes.high)
        return Estimate(log_or_minus_inf(means), np.zeros(()))

    def chain(self, preferences: Sequence[int]) -> Chain:
        return _TensorChain(self, in_order_of(preferences))

    def profile_nodes(self, column: int) -> Array:
        """Any margin is linear between the tensor's own nodes, so a profile on them is exact."""
        return self.nodes[column]

    @cached_property
    def _conditionals(self) -> dict[tuple[int, ...], ConditionalTable]:
        return {}

    def conditional(self, columns: tuple[int, ...]) -> ConditionalTable:
        """The distribution of the last of these columns, given the others. The latest few are kept."""
        table = self._conditionals.get(columns)
        if table is None:
            if len(self._conditionals) >= 4 * self.dimension:
                self._conditionals.clear()
            table = ConditionalTable.of([self.nodes[column] for column in columns], self._margin(columns))
            self._conditionals[columns] = table
        return table

    def _margin(self, columns: Sequence[int]) -> Array:
        return integrate_out(self.table, [node_weights(nodes) for nodes in self.nodes], columns)

    def closed_margin(self, kept: tuple[int, ...]) -> "Tensor":
        return replace(
            self,
            names=tuple(self.names[column] for column in kept),
            nodes=tuple(self.nodes[column] for column in kept),
            table=np.array(self._margin(kept), order="C"),
            unordered=tuple((kept.index(column), axis) for column, axis in self.unordered if column in kept),
        )

    def averaged_across(self, column: int, stretches: Array) -> "Tensor":
        """The tensor made constant along a column within each of some stretches, as (stretches, 2). Margins stay."""
        if not len(stretches):
            return self
        nodes = self.nodes[column]
        table = np.moveaxis(self.table, column, 0).copy()
        for low, high in stretches:
            inside = (low <= nodes) & (nodes <= high)
            table[inside] = np.average(table[inside], axis=0, weights=node_weights(nodes)[inside])
        return replace(self, table=np.ascontiguousarray(np.moveaxis(table, 0, column)))

    def cell_masses(self) -> tuple[Sequence[Array], Array]:
        first, second = map(_subdivided, self.nodes)
        density = interpolate(self.nodes, self.table, [midpoints(first)[:, None], midpoints(second)[None]])
        return (first, second), density * np.outer(np.diff(first), np.diff(second))

    @property
    def settings(self) -> dict[str, Any]:
        return {"structure": self.structure, **self.choice.settings}

    @property
    def selection(self) -> "xr.Dataset":
        return self.choice.dataset()

    def describe(self) -> list[str]:
        return self.choice.summary()


def _subdivided(nodes: Array) -> Array:
    parts = int(np.clip(_MOST_CELLS // len(nodes), 1, _CELLS_A_NODE))
    return np.interp(np.arange(parts * (len(nodes) - 1) + 1) / parts, np.arange(len(nodes)), nodes)


class _TensorChain(Chain):
    def __init__(self, tensor: Tensor, order: tuple[int, ...]) -> None:
        self.tensor = tensor
        self.order = order
        self.fixed: list[Array] = []

    def cdf(self, u: Array) -> tuple[Array, Array]:
        return self._next().cdf(self.fixed, u) if self.fixed else (u, np.ones(()))

    def ppf(self, level: Array) -> Array:
        return self._next().ppf(self.fixed, level) if self.fixed else level

    def fix(self, u: Array) -> None:
        self.fixed.append(u)

    def _next(self) -> ConditionalTable:
        return self.tensor.conditional(self.order[: len(self.fixed) + 1])
