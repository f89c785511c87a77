"""The columns of a response model, and where in them it has seen jets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.errors import InputError
from copulorpe.frames.columns import as_floats
from copulorpe.frames.grids import grid_axes
from copulorpe.frames.labelled import unit_attrs
from copulorpe.numerics.arrays import Array
from copulorpe.response.basis import bulk_range
from copulorpe.response.mesh import all_points
from copulorpe.smoothing.binning import bin_rows
from copulorpe.storage.model_file import stored
from copulorpe.variables.known import Points

# Below this efficiency even the median lies under the threshold, where there are no data.
LEAST_EFFICIENCY = 0.5
MAX_POINTS = 1_000_000
DEFAULT_POINTS = (40, 25, 9)
_DEFAULT_BINS = 12


@stored("response_domain")
@dataclass(frozen=True, eq=False)
class ResponseDomain:
    """`names` and `units` are those of reco, gen and the given columns. `occupied` says which cells between
    the `edges` of the predictors (log gen first) held a jet."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    threshold: float
    edges: tuple[Array, ...]
    occupied: Array

    @classmethod
    def of(
        cls, names: tuple[str, ...], units: tuple[str, ...], threshold: float, predictors: Sequence[Array]
    ) -> "ResponseDomain":
        cells = int(np.clip((len(predictors[0]) / 30) ** (1 / len(predictors)), 1, 16))
        edges = tuple(np.linspace(*bulk_range(x), cells + 1) for x in predictors)
        return cls(names, units, threshold, edges, bin_rows([Points(x) for x in predictors], edges).mass > 0)

    def covers(self, predictors: Sequence[Array]) -> Array:
        """Whether jets were seen near each point. The range has a slack of 1%, to take in round ends."""
        cells = tuple(np.searchsorted(edges[1:-1], x, side="right") for edges, x in zip(self.edges, predictors))
        inside = [np.abs(x - (e[0] + e[-1]) / 2) <= 0.51 * np.ptp(e) for e, x in zip(self.edges, predictors)]
        return self.occupied[cells] & np.logical_and.reduce(inside)

    def default_axis(self, predictor: int, size: int) -> Array:
        """Points over the range of the data, even in log gen; or for a single point, the middle."""
        if size == 1:
            return self.round_values(predictor, [0.5])
        values = np.linspace(self.edges[predictor][0], self.edges[predictor][-1], size)
        return values if predictor else np.exp(values)

    def round_values(self, predictor: int, fractions: Sequence[float]) -> Array:
        """Round numbers about so far across the range of the data."""
        low, high = self.edges[predictor][[0, -1]]
        values = low + (high - low) * np.array(fractions)
        values, scale = (values, np.full(len(values), high - low)) if predictor else (np.exp(values),) * 2
        return np.array([round(v, 1 - math.floor(math.log10(s))) + 0.0 for v, s in zip(values.tolist(), scale)])

    def axes(self, points: Any, first: int = 0) -> dict[str, Array]:
        """An axis for each predictor from `first` on, in the model's order."""
        names = self.names[1 + first :]
        points = with_defaults(points, dict(zip(names, DEFAULT_POINTS[first:])))
        axes = grid_axes(points, names, lambda j, size: self.default_axis(first + j, size), 0)
        for name, axis in axes.items():
            if not (np.isfinite(axis) & ((axis > 0) | (name != self.names[1]))).all():
                raise InputError(f"the axis of {name!r} has an impossible value; give finite numbers, positive for pT")
        check_size([len(axis) for axis in axes.values()])
        return axes

    def bins(self, bins: Mapping[str, Any] | None) -> dict[str, Array]:
        """Edges for each predictor, from a mapping of names to counts or edges. By default only gen is divided."""
        wanted = with_defaults(bins, {**dict.fromkeys(self.names[1:], 1), self.names[1]: _DEFAULT_BINS})
        axes = grid_axes(wanted, self.names[1:], lambda j, size: self.default_axis(j, size + 1), 0)
        return {name: check_edges(name, edges, positive=name == self.names[1]) for name, edges in axes.items()}

    def coords(self, axes: Mapping[str, Array]) -> dict[str, Any]:
        return {name: (name, axis, unit_attrs(self.units[self.names.index(name)])) for name, axis in axes.items()}


def with_defaults(points: Any, defaults: Mapping[str, int]) -> Any:
    """Complete None or a mapping, in which a single float is one coordinate. A count for all axes stays."""
    if points is not None and not isinstance(points, Mapping):
        return points
    points = {**defaults, **(points or {})}
    return {name: [axis] if isinstance(axis, float | np.floating) else axis for name, axis in points.items()}


def check_size(shape: Sequence[int]) -> None:
    if (size := np.prod(shape, dtype=float)) > MAX_POINTS:
        raise InputError(f"a result of {size:.3g} points is too large; ask for {MAX_POINTS:,} at most, or use grid")


def predictors_on(axes: Mapping[str, Array]) -> list[Array]:
    """The predictors at every point of the axes, whose first is gen's."""
    gen, *given = axes.values()
    return all_points([np.log(gen), *given])


def check_edges(name: str, edges: Any, *, positive: bool) -> Array:
    edges = as_floats(edges)
    rising = edges.ndim == 1 and len(edges) > 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
    if not rising or (positive and edges[0] <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"the bins of {name!r} cannot be used; give two or more rising, {kind} edges")
    return edges
