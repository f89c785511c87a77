"""A regular vine of pair copulas, perhaps truncated. It is simplified: no pair varies with the values given."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.copula import measures
from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.chained import ChainedDensity
from copulorpe.copula.tensor.density import Tensor
from copulorpe.copula.tensor.tables import ConditionalTable
from copulorpe.deferred import pd, xr
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored
from copulorpe.variables.axes import Categories, Circle

# The CDF of one column given some others, named by that column and by those others.
Level = tuple[int, frozenset[int]]

_PAIRS_SHOWN = 6
_ORDERS_KEPT = 256


@stored("vine_edge")
@dataclass(frozen=True, eq=False)
class Edge:
    """The copula of two `columns`, `given` some others. None stands for independence."""

    columns: tuple[int, int]
    given: tuple[int, ...]
    copula: Tensor | None = None

    @cached_property
    def inputs(self) -> tuple[Level, Level]:
        """The levels that the copula joins."""
        first, second = self.columns
        return (first, frozenset(self.given)), (second, frozenset(self.given))

    @cached_property
    def outputs(self) -> tuple[Level, Level]:
        """The levels that its h-functions give: each column, now given the other too."""
        first, second = self.columns
        return (first, frozenset([*self.given, second])), (second, frozenset([*self.given, first]))

    def conditional(self, side: int) -> ConditionalTable | None:
        """The distribution of the column on this side (0 or 1), given the other."""
        return self.copula.conditional((1 - side, side)) if self.copula else None

    @property
    def kendall_tau(self) -> float:
        """NaN if a column has no order."""
        if self.copula is None:
            return 0.0
        if not all(measures.has_order(axis) for axis in self.copula.unordered_axes.values()):
            return np.nan
        return measures.kendall_tau(self.copula.cell_masses()[1])

    def label(self, names: Sequence[str]) -> str:
        parts = [", ".join(names[column] for column in part) for part in (self.columns, self.given) if part]
        return " | ".join(parts)


# A column, and the edges that join it to the columns before it, tree by tree.
_Step = tuple[int, list[Edge]]


@stored("vine_copula")
@dataclass(frozen=True, eq=False)
class Vine(ChainedDensity):
    """The product over the `edges` of each pair's copula at its conditional levels.

    Attributes
    ----------
    edges : tuple of Edge
        They run tree by tree.
    unordered : tuple
        The place and the axis of each column that holds categories or is periodic.
    """

    names: tuple[str, ...]
    edges: tuple[Edge, ...]
    unordered: tuple[tuple[int, Categories | Circle], ...] = ()

    structure = "vine"

    @cached_property
    def dependent(self) -> list[tuple[Edge, Tensor]]:
        """The edges that are not independent, each with its copula."""
        return [(edge, edge.copula) for edge in self.edges if edge.copula]

    @property
    def has_exact_margins(self) -> bool:
        return True

    @property
    def unordered_axes(self) -> Mapping[int, Categories | Circle]:
        return dict(self.unordered)

    @cached_property
    def step_axes(self) -> Mapping[int, Categories]:
        """Once a label's level is conditioned on another column, it varies within the label, and so do later pairs."""
        steps = {column: axis for column, axis in self.unordered if isinstance(axis, Categories)}
        for edge, pair in self.dependent:
            for side, column in enumerate(edge.columns):
                if side not in pair.step_axes:
                    steps.pop(column, None)
        return steps

    @property
    def chain_width(self) -> int:
        return 8 + 2 * self.dimension + 2 * len(self.dependent)

    @cached_property
    def _sources(self) -> dict[Level, tuple[Edge, int]]:
        """The edge and the side that give each level."""
        return {level: (edge, side) for edge in self.edges for side, level in enumerate(edge.outputs)}

    @cached_property
    def _orders(self) -> dict[tuple[int, ...], list[_Step]]:
        return {}

    def chain(self, preferences: Sequence[int]) -> Chain:
        steps = self._orders.get(tuple(preferences))
        if steps is None:
            if len(self._orders) > _ORDERS_KEPT:
                self._orders.clear()
            steps = _sampling_order(self.edges, preferences)
            self._orders[tuple(preferences)] = steps
        return _VineChain(steps, self._sources)

    def closed_margin(self, kept: tuple[int, ...]) -> "Vine | None":
        """Columns that can be drawn before all the others form a vine of their own."""
        order = self.chain([column not in kept for column in range(self.dimension)]).order
        if set(order[: len(kept)]) != set(kept):
            return None
        place = {column: k for k, column in enumerate(kept)}
        edges = []
        for edge in self.edges:
            if {*edge.columns, *edge.given} <= set(kept):
                columns = (place[edge.columns[0]], place[edge.columns[1]])
                edges.append(replace(edge, columns=columns, given=tuple(place[column] for column in edge.given)))
        unordered = tuple((place[column], axis) for column, axis in self.unordered if column in kept)
        return Vine(tuple(self.names[column] for column in kept), tuple(edges), unordered)

    def cell_masses(self) -> tuple[Sequence[Array], Array]:
        if not self.dependent:
            return [np.array([0.0, 1.0])] * 2, np.ones((1, 1))
        edge, pair = self.dependent[0]
        edges, masses = pair.cell_masses()
        return (edges, masses) if edge.columns == (0, 1) else (edges[::-1], masses.T)

    @property
    def trees(self) -> int:
        return max((len(edge.given) + 1 for edge in self.edges), default=0)

    @property
    def pairs(self) -> "pd.DataFrame":
        rows = []
        for edge in self.edges:
            first, second = (self.names[column] for column in edge.columns)
            given = tuple(self.names[column] for column in edge.given)
            start = edge.copula.choice.leading_starts if edge.copula else "independence"
            gain = edge.copula.gain if edge.copula else 0.0
            rows.append((len(given) + 1, first, second, given, start, edge.kendall_tau, gain))
        return pd.DataFrame(rows, columns=["tree", "first", "second", "given", "start", "tau", "gain"])

    @property
    def settings(self) -> dict[str, Any]:
        return {"structure": self.structure, "trees": self.trees, "dependent_pairs": len(self.dependent)}

    @property
    def selection(self) -> "xr.Dataset":
        """The selection of each pair that is not independent, along the dimension `pair`."""
        selections = [pair.selection for _, pair in self.dependent]
        joined = xr.Dataset()
        if selections:
            joined = xr.concat(selections, "pair", join="outer", combine_attrs="drop_conflicts")
        joined = joined.assign_coords(pair=[edge.label(self.names) for edge, _ in self.dependent])
        for setting in ("bandwidth", "degree"):
            joined[f"chosen_{setting}"] = ("pair", [np.min(own.attrs[setting]) for own in selections])
        return joined.assign_attrs(self.settings)

    def describe(self) -> list[str]:
        total = self.dimension * (self.dimension - 1) // 2
        lines = [f"{len(self.dependent)} of {total} pairs dependent, in {self.trees} tree(s)"]
        for edge, pair in sorted(self.dependent, key=lambda item: -item[1].gain)[:_PAIRS_SHOWN]:
            tau = "" if np.isnan(edge.kendall_tau) else f"tau {edge.kendall_tau:+.2f}, "
            lines.append(f"{edge.label(self.names)}: {tau}{pair.choice.leading_starts}")
        if len(self.dependent) > _PAIRS_SHOWN:
            lines.append("(`pairs` lists them all)")
        return lines


def _sampling_order(edges: Sequence[Edge], preferences: Sequence[int]) -> list[_Step]:
    """The columns in an order in which they can be drawn, found by peeling off the last one again and again.

    A column can come last if it is never given, and is in at most one edge of each tree.
    """
    remaining = list(range(len(preferences)))
    steps = []
    while remaining:
        edges_in_tree = Counter((column, len(edge.given)) for edge in edges for column in edge.columns)
        inner = {column for (column, _), count in edges_in_tree.items() if count > 1}
        inner.update(*(edge.given for edge in edges))
        last = max((column for column in remaining if column not in inner), key=lambda k: (preferences[k], k))
        steps.append((last, [edge for edge in edges if last in edge.columns]))
        edges = [edge for edge in edges if last not in edge.columns]
        remaining.remove(last)
    return steps[::-1]


class _VineChain(Chain):
    """Conditional levels are computed when they are first needed, and then kept."""

    def __init__(self, steps: list[_Step], sources: dict[Level, tuple[Edge, int]]) -> None:
        self.order = tuple(column for column, _ in steps)
        self.steps = iter(steps)
        self.sources = sources
        self.known: dict[Level, Array] = {}
        # The levels that the last call of cdf or ppf found on its way. They hold if its value is then fixed.
        self.tried: dict[Level, Array] = {}
        self.column, self.edges = next(self.steps)

    @property
    def _unconditional(self) -> Level:
        return self.column, frozenset()

    def cdf(self, u: Array) -> tuple[Array, Array]:
        self.tried = {self._unconditional: u}
        level = u
        density = np.ones(())
        for edge in self.edges:
            side = edge.columns.index(self.column)
            conditional = edge.conditional(side)
            if conditional:
                level, factor = conditional.cdf([self._value(edge.inputs[1 - side])], level)
                density = density * factor
            self.tried[edge.outputs[side]] = level
        return level, density

    def ppf(self, level: Array) -> Array:
        self.tried = {}
        for edge in reversed(self.edges):
            side = edge.columns.index(self.column)
            self.tried[edge.outputs[side]] = level
            conditional = edge.conditional(side)
            if conditional:
                level = conditional.ppf([self._value(edge.inputs[1 - side])], level)
        self.tried[self._unconditional] = level
        return level

    def fix(self, u: Array) -> None:
        was_tried = np.array_equal(self.tried.get(self._unconditional, np.nan), u)
        self.known |= self.tried if was_tried else {self._unconditional: u}
        self.column, self.edges = next(self.steps, (-1, []))

    def _value(self, level: Level) -> Array:
        if level not in self.known:
            edge, side = self.sources[level]
            value = self._value(edge.inputs[side])
            conditional = edge.conditional(side)
            if conditional:
                value, _ = conditional.cdf([self._value(edge.inputs[1 - side])], value)
            self.known[level] = value
        return self.known[level]
