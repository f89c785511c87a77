"""A regular vine of pair copulas, perhaps truncated."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.cube.subset import SubsetCopula
from copulorpe.copula.model import Copula
from copulorpe.copula.tensor.density import TensorCopula
from copulorpe.deferred import pd, xr
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.slices import Slices
from copulorpe.storage.records import stored

# A column's conditional CDF value, named by the column and the columns given.
Key = tuple[int, frozenset[int]]

_PAIRS_SHOWN = 6


@stored("vine_edge")
@dataclass(frozen=True, eq=False)
class Edge:
    """The copula of two columns given some others; None is independence."""

    columns: tuple[int, int]
    given: tuple[int, ...]
    copula: TensorCopula | None = None

    @cached_property
    def inputs(self) -> tuple[Key, Key]:
        return (self.columns[0], frozenset(self.given)), (self.columns[1], frozenset(self.given))

    @cached_property
    def outputs(self) -> tuple[Key, Key]:
        left, right = self.columns
        return (left, frozenset([*self.given, right])), (right, frozenset([*self.given, left]))

    def slices(self, side: int) -> Slices | None:
        """The distribution of the column on this side, given the other."""
        return self.copula.slices((1 - side, side)) if self.copula else None

    def label(self, names: Sequence[str]) -> str:
        return " | ".join(", ".join(names[k] for k in part) for part in (self.columns, self.given) if part)


@stored("vine_copula")
@dataclass(frozen=True, eq=False, repr=False)
class VineCopula(Copula):
    """`edges` run tree by tree."""

    names: tuple[str, ...]
    edges: tuple[Edge, ...]
    structure = "vine"

    @property
    def trees(self) -> int:
        return max((len(edge.given) + 1 for edge in self.edges), default=0)

    @property
    def pairs(self) -> Any:
        def row(edge: Edge) -> tuple[Any, ...]:
            pair, given = edge.copula, tuple(self.names[k] for k in edge.given)
            fit = (pair.choice.leading_starts, pair.kendall_tau(), pair.gain) if pair else ("independence", 0.0, 0.0)
            return (len(given) + 1, *(self.names[k] for k in edge.columns), given, *fit)

        return pd.DataFrame(map(row, self.edges), columns=["tree", "first", "second", "given", "start", "tau", "gain"])

    @property
    def selection(self) -> Any:
        """The selection of each pair that is not independent, along the dimension `pair`."""
        fitted = {edge.label(self.names): edge.copula.selection for edge in self.edges if edge.copula}
        joined = (
            xr.concat(list(fitted.values()), "pair", join="outer", combine_attrs="drop_conflicts")
            if fitted
            else xr.Dataset()
        )
        chosen = {
            f"chosen_{setting}": ("pair", [np.min(pair.attrs[setting]) for pair in fitted.values()])
            for setting in ("bandwidth", "degree")
        }
        return joined.assign_coords(pair=list(fitted)).assign(chosen).assign_attrs(self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        return {"structure": self.structure, "trees": self.trees, "dependent_pairs": len(self._dependent)}

    @cached_property
    def _dependent(self) -> list[tuple[Edge, TensorCopula]]:
        return [(edge, edge.copula) for edge in self.edges if edge.copula]

    def describe(self) -> list[str]:
        strongest = sorted(self._dependent, key=lambda item: -item[1].gain)[:_PAIRS_SHOWN]
        lines = [f"{e.label(self.names)}: tau {c.kendall_tau():+.2f}, {c.choice.leading_starts}" for e, c in strongest]
        total = self.dimension * (self.dimension - 1) // 2
        more = ["(`pairs` lists them all)"] * (len(self._dependent) > _PAIRS_SHOWN)
        return [f"{len(self._dependent)} of {total} pairs dependent, in {self.trees} tree(s)", *lines, *more]

    @property
    def chain_width(self) -> int:
        return 8 + 2 * self.dimension + 2 * len(self._dependent)

    @cached_property
    def _sources(self) -> dict[Key, tuple[Edge, int]]:
        return {key: (edge, side) for edge in self.edges for side, key in enumerate(edge.outputs)}

    @cached_property
    def _peelings(self) -> dict[tuple[int, ...], list[tuple[int, list[Edge]]]]:
        return {}

    def chain(self, preferences: Sequence[int]) -> Chain:
        if (steps := self._peelings.get(wanted := tuple(preferences))) is None:
            if len(self._peelings) > 256:
                self._peelings.clear()
            steps = self._peelings[wanted] = _peeled(self.edges, wanted)
        return _VineChain(steps, self._sources)

    def cell_masses(self, cells: int) -> tuple[Array, Array]:
        self._require_pair()
        edges = np.linspace(0, 1, 2)
        return self._dependent[0][1].cell_masses(cells) if self._dependent else (edges, np.ones((1, 1)))

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        order = self.chain([k not in kept for k in range(self.dimension)]).order
        if set(order[: len(kept)]) != set(kept):
            return SubsetCopula(self, kept)
        place, names = {column: k for k, column in enumerate(kept)}, tuple(self.names[k] for k in kept)
        edges = tuple(
            replace(
                edge,
                columns=(place[edge.columns[0]], place[edge.columns[1]]),
                given=tuple(place[k] for k in edge.given),
            )
            for edge in self.edges
            if {*edge.columns, *edge.given} <= set(kept)
        )
        return VineCopula(names, edges)


def _peeled(edges: Sequence[Edge], preferences: Sequence[int]) -> list[tuple[int, list[Edge]]]:
    """The columns in an order in which they can be drawn, each with its edges to those before it.

    A column can come last if it is never given, and is in at most one edge of each tree.
    """
    remaining, steps = list(range(len(preferences))), []
    while remaining:
        counts = Counter((column, len(edge.given)) for edge in edges for column in edge.columns)
        inner = {column for (column, _), count in counts.items() if count > 1}.union(*(edge.given for edge in edges))
        last = max((column for column in remaining if column not in inner), key=lambda k: (preferences[k], k))
        steps.append((last, [edge for edge in edges if last in edge.columns]))
        edges = [edge for edge in edges if last not in edge.columns]
        remaining.remove(last)
    return steps[::-1]


class _VineChain(Chain):
    """Conditional CDF values are computed when first needed, and then kept."""

    def __init__(self, steps: list[tuple[int, list[Edge]]], sources: dict[Key, tuple[Edge, int]]) -> None:
        self.steps, self.sources, self.order = iter(steps), sources, tuple(column for column, _ in steps)
        self.known: dict[Key, Array] = {}
        # What the last call of cdf or ppf found on its way, which holds if that value is then fixed.
        self.tried: dict[Key, Array] = {}
        self.column, self.edges = next(self.steps)

    def cdf(self, u: Array) -> tuple[Array, Array]:
        self.tried, density = {(self.column, frozenset()): u}, np.ones(())
        for edge in self.edges:
            side = edge.columns.index(self.column)
            if slices := edge.slices(side):
                u, factor = slices.forward([self._value(edge.inputs[1 - side])], u)
                density = density * factor
            self.tried[edge.outputs[side]] = u
        return u, density

    def ppf(self, level: Array) -> Array:
        self.tried = {}
        for edge in reversed(self.edges):
            side = edge.columns.index(self.column)
            self.tried[edge.outputs[side]] = level
            if slices := edge.slices(side):
                level = slices.inverse([self._value(edge.inputs[1 - side])], level)
        self.tried[self.column, frozenset()] = level
        return level

    def fix(self, u: Array) -> None:
        bare: Key = (self.column, frozenset())
        self.known |= self.tried if np.array_equal(self.tried.get(bare, np.nan), u) else {bare: u}
        self.column, self.edges = next(self.steps, (-1, []))

    def _value(self, key: Key) -> Array:
        if key not in self.known:
            edge, side = self.sources[key]
            u, slices = self._value(edge.inputs[side]), edge.slices(side)
            self.known[key] = slices.forward([self._value(edge.inputs[1 - side])], u)[0] if slices else u
        return self.known[key]
