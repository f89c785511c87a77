"""A copula tabulated on a tensor grid. Its margins, conditionals and boxes are exact."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.model import Copula
from copulorpe.numerics.arrays import Array, log_or_minus_inf, midpoints
from copulorpe.numerics.interpolation import integrate_out, interpolate, mean_over_boxes, node_weights
from copulorpe.numerics.slices import Slices
from copulorpe.smoothing.report import Choice
from copulorpe.storage.records import stored
from copulorpe.variables.known import Points, Region


@stored("tensor_copula")
@dataclass(frozen=True, eq=False, repr=False)
class TensorCopula(Copula):
    """`table` is the density at the `nodes` of each axis. `gain` is the log-likelihood of left-out rows."""

    names: tuple[str, ...]
    nodes: Array
    table: Array
    choice: Choice
    gain: float
    structure = "tensor"

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached slices, which are several times the size of the table.
        return TensorCopula, (self.names, self.nodes, self.table, self.choice, self.gain)

    @property
    def selection(self) -> Any:
        return self.choice.dataset()

    @property
    def settings(self) -> dict[str, Any]:
        return {"structure": self.structure, **self.choice.settings}

    @property
    def profile_nodes(self) -> Array:
        """Any margin is linear between the tensor's own nodes, so a profile on them is exact."""
        return self.nodes

    def describe(self) -> list[str]:
        return self.choice.summary()

    def cell_masses(self, cells: int) -> tuple[Array, Array]:
        self._require_pair()
        edges = np.interp(np.arange(4 * len(self.nodes) - 3) / 4, np.arange(len(self.nodes)), self.nodes)
        density = interpolate(self.nodes, self.table, [midpoints(edges)[:, None], midpoints(edges)[None]])
        return edges, density * np.outer(np.diff(edges), np.diff(edges))

    @cached_property
    def _cache(self) -> dict[tuple[int, ...], Slices]:
        return {}

    def slices(self, axes: tuple[int, ...]) -> Slices:
        """The distribution of the last of these axes, given the others."""
        if (slices := self._cache.get(axes)) is None:
            if len(self._cache) >= 4 * self.dimension:
                self._cache.clear()
            slices = self._cache[axes] = Slices.of(self.nodes, self._margin(axes))
        return slices

    def _margin(self, axes: Sequence[int]) -> Array:
        return integrate_out(self.table, node_weights(self.nodes), axes)

    def margin_of(self, kept: tuple[int, ...]) -> Copula:
        return replace(self, names=tuple(self.names[k] for k in kept), table=np.array(self._margin(kept), order="C"))

    def chain(self, preferences: Sequence[int]) -> Chain:
        return _TensorChain(self, tuple(np.argsort(preferences, kind="stable").tolist()))

    def log_density_inside(self, u: Sequence[Array]) -> Array:
        return log_or_minus_inf(interpolate(self.nodes, self.table, u))

    def _integrate(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        table, spans = self._margin([k for k, span in enumerate(region) if span]), [span for span in region if span]
        if all(isinstance(span, Points) for span in spans):
            return log_or_minus_inf(interpolate(self.nodes, table, [span.low for span in spans])), np.zeros(())
        return log_or_minus_inf(mean_over_boxes(self.nodes, table, [(s.low, s.high) for s in spans])), np.zeros(())


class _TensorChain(Chain):
    def __init__(self, copula: TensorCopula, order: tuple[int, ...]) -> None:
        self.copula, self.order = copula, order
        self.fixed: list[Array] = []

    def cdf(self, u: Array) -> tuple[Array, Array]:
        return self._next().forward(self.fixed, u) if self.fixed else (u, np.ones(()))

    def ppf(self, level: Array) -> Array:
        return self._next().inverse(self.fixed, level) if self.fixed else level

    def fix(self, u: Array) -> None:
        self.fixed.append(u)

    def _next(self) -> Slices:
        return self.copula.slices(self.order[: len(self.fixed) + 1])
