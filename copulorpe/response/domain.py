"""The columns of a response model, and where in them it has seen jets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from copulorpe.errors import InputError, check_size
from copulorpe.frames.columns import as_floats
from copulorpe.frames.grids import grid_axes
from copulorpe.frames.labelled import unit_attrs
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.interpolation import all_points
from copulorpe.regression.additive import Additive
from copulorpe.regression.basis import MOST_DISCRETE, Basis, bulk_range
from copulorpe.regression.families import fit_log_mean
from copulorpe.response.jagged import is_awkward, on_values
from copulorpe.response.jets import Jets, Labels
from copulorpe.response.table import JetTable, coding_of
from copulorpe.storage.records import stored

# Below this efficiency even the median lies under the threshold, where there are no data.
LEAST_EFFICIENCY = 0.5
_MAX_POINTS = 1_000_000
# Of the first three predictors. Any others are held at one value unless more are asked for.
_DEFAULT_POINTS = (40, 25, 9)
_DEFAULT_BINS = 12
_QUANTILES = 100


@stored("response_column")
@dataclass(frozen=True, eq=False)
class Discrete:
    """A given column that has few `values`. Those of a category are 0, 1, ..., and have `labels`."""

    values: Array
    commonest: float
    labels: Labels

    @classmethod
    def of(cls, x: Array, labels: Labels) -> "Discrete | None":
        values, counts = np.unique(x, return_counts=True)
        if not labels and len(values) > MOST_DISCRETE:
            return None
        return cls(np.arange(float(len(labels))) if labels else values, float(values[counts.argmax()]), labels)


@stored("response_domain")
@dataclass(frozen=True, eq=False)
class ResponseDomain:
    """`names` and `units` are those of reco, gen and the given columns. `occupied` says which cells between
    the `edges` of the predictors (log gen first) held a jet. If each jet has its own threshold, in the column
    `cut`, then `threshold` is their median and `log_cut` follows them over the predictors."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    threshold: float
    edges: tuple[Array, ...]
    occupied: Array
    discrete: dict[str, Discrete]
    cut: str = ""
    log_cut: Additive | None = None
    reco_quantiles: Array | None = None
    given_quantiles: tuple[Array, ...] | None = None

    @classmethod
    def of(
        cls, table: JetTable, bases: Sequence[Basis], threshold: float | str | None, unmatched: bool
    ) -> "ResponseDomain":
        names, jets = table.names, table.sample.matched
        columns = zip(names[2:], jets.given, table.labels)
        few = {name: found for name, x, labels in columns if (found := Discrete.of(x, labels))}
        count = int(np.clip((len(jets) / 30) ** (1 / len(jets.predictors)), 1, 16))
        ends = [
            few[name].values[[0, -1]] if name in few else bulk_range(x) for name, x in zip(names[1:], jets.predictors)
        ]
        edges = tuple(np.linspace(low, high, count + 1) for low, high in ends)
        occupied = np.zeros([count] * len(edges), bool)
        occupied[_cells(edges, jets.predictors)] = True
        cut = threshold if isinstance(threshold, str) else ""
        positive_cuts = np.maximum(jets.cut, jets.cut.max() / 1000)
        log_cut = fit_log_mean(bases, jets.predictors, positive_cuts) if cut and np.ptp(positive_cuts) else None
        quantiles = _reco_quantiles(table.sample) if unmatched else None
        typical_cut = float(np.median(jets.cut))
        return cls(
            names, table.units, typical_cut, edges, occupied, few, cut, log_cut, quantiles, _given_quantiles(jets)
        )

    @property
    def labels(self) -> list[Labels]:
        """The categories of each given column, and none for numbers."""
        return [self.labels_of(name) for name in self.names[2:]]

    @property
    def has_unmatched(self) -> bool:
        return self.reco_quantiles is not None

    @property
    def typical(self) -> list[float]:
        """A value of each given column, for the jets that lack one."""
        return [float(self.default_axis(j, 1)[0]) for j in range(1, len(self.edges))]

    def given_at(self, column: int, levels: Array) -> Array:
        """Quantiles of a given column among the fitted jets. An older file knows only its range."""
        if self.given_quantiles is not None:
            values = self.given_quantiles[column]
        elif few := self.discrete.get(self.names[2 + column]):
            values = few.values
        else:
            values = self._across(1 + column, _QUANTILES)
        return np.asarray(values[(levels * len(values)).astype(int)])

    def labels_of(self, name: str) -> Labels:
        return self.discrete[name].labels if name in self.discrete else ()

    def encode(self, name: str, column: Any) -> Any:
        """A category's codes, in the same kind of container. An unknown label is refused, and numbers pass."""
        coding = coding_of(self.labels_of(name))
        if coding.has_labels and is_awkward(column):
            return on_values(partial(coding.codes, name=name), [column])
        return coding.encode(column, name)

    def table_of(self, jets: Jets) -> dict[str, Array]:
        """The columns of some jets, as a model's methods take them."""
        given = [coding_of(own).decode(x, plain=True) for own, x in zip(self.labels, jets.given)]
        return dict(zip(self.names, [jets.reco, jets.gen, *given])) | ({self.cut: jets.cut} if self.cut else {})

    def covers(self, predictors: Sequence[Array]) -> Array:
        """Whether jets were seen near each point. The range has a slack of 1%, to take in round ends."""
        inside = [np.abs(x - (e[0] + e[-1]) / 2) <= 0.51 * np.ptp(e) for e, x in zip(self.edges, predictors)]
        return np.asarray(self.occupied[_cells(self.edges, predictors)] & np.logical_and.reduce(inside))

    def cut_at(self, predictors: Sequence[Array]) -> Array | float:
        """The threshold of a typical jet with these predictors."""
        return self.threshold if self.log_cut is None else np.exp(self.log_cut(predictors)[0])

    def with_cut_from(self, points: Any) -> tuple["ResponseDomain", Any]:
        """If `points` sets the column of thresholds, a domain that has that one threshold, and the other points."""
        if not (self.cut and isinstance(points, Mapping) and self.cut in points and self.cut not in self.names):
            return self, points
        cut = as_floats(points[self.cut]).ravel()
        if len(cut) != 1 or not 0 <= cut[0] < math.inf:
            raise InputError(f"{self.cut!r} is the threshold, and not an axis; give it one number, 0 or more")
        others = {name: axis for name, axis in points.items() if name != self.cut}
        return replace(self, threshold=float(cut[0]), log_cut=None), others

    def default_axis(self, predictor: int, size: int) -> Array:
        """Points over the range of the data, even in log gen. A single point is the middle, or the commonest value."""
        few = self.discrete.get(self.names[1 + predictor])
        if size == 1:
            return np.array([few.commonest]) if few else self.round_values(predictor, [0.5])
        if few and few.labels:
            return few.values
        return self._across(predictor, size)

    def round_values(self, predictor: int, fractions: Sequence[float]) -> Array:
        """Round numbers about so far across the range of the data."""
        low, high = self.edges[predictor][[0, -1]]
        values = low + (high - low) * np.array(fractions)
        values, scale = (values, np.full(len(values), high - low)) if predictor else (np.exp(values),) * 2
        return np.array([round(v, 1 - math.floor(math.log10(s))) + 0.0 for v, s in zip(values.tolist(), scale)])

    def completed(self, points: Any, first: int = 0) -> Any:
        """Complete None or a mapping, in which a float or a label is one coordinate. A count for all axes stays."""
        if points is not None and not isinstance(points, Mapping):
            return points
        wanted: dict[str, Any] = dict.fromkeys(self.names[1 + first :], 1)
        for name, count in list(zip(self.names[1:], _DEFAULT_POINTS))[first:]:
            wanted[name] = (few.labels or few.values) if (few := self.discrete.get(name)) else count
        for name, axis in (wanted | {str(name): axis for name, axis in (points or {}).items()}).items():
            axis = [axis] if isinstance(axis, float | np.floating | str) else axis
            wanted[name] = self.encode(name, axis) if np.iterable(axis) else axis
        return wanted

    def axes(self, points: Any, first: int = 0) -> dict[str, Array]:
        """An axis for each predictor from `first` on, in the model's order."""
        names = self.names[1 + first :]
        wanted = self.completed(points, first)
        axes = grid_axes(wanted, names, lambda j, size: self.default_axis(first + j, size), 0, _MAX_POINTS)
        for name, axis in axes.items():
            if not (np.isfinite(axis) & ((axis > 0) | (name != self.names[1]))).all():
                raise InputError(f"the axis of {name!r} has an impossible value; give finite numbers, positive for pT")
        check_points([len(axis) for axis in axes.values()])
        return {name: axes[name] for name in names}

    def bins(self, bins: Mapping[str, Any] | None) -> dict[str, Array]:
        """Edges for each predictor, from a mapping of names to counts or edges. By default only gen is divided.
        A category that is named has a bin for each label."""
        wanted = bins
        if bins is None or isinstance(bins, Mapping):
            wanted = {**dict.fromkeys(self.names[1:], 1), self.names[1]: _DEFAULT_BINS}
            for name, edges in (bins or {}).items():
                labels, is_whole = self.labels_of(str(name)), isinstance(edges, int) and edges == 1
                wanted[str(name)] = np.arange(len(labels) + 1) - 0.5 if labels and not is_whole else edges
        axes = grid_axes(wanted, self.names[1:], lambda j, count: self._across(j, count + 1), 0, _MAX_POINTS)
        return {name: check_edges(name, axes[name], positive=name == self.names[1]) for name in self.names[1:]}

    def coords(self, axes: Mapping[str, Array]) -> dict[str, Any]:
        """Coordinates with their units, and with labels in place of a category's codes."""
        coords = {}
        for name, axis in axes.items():
            values = np.array(labels)[axis.astype(int)] if (labels := self.labels_of(name)) else axis
            coords[name] = name, values, unit_attrs(self.units[self.names.index(name)])
        return coords

    def _across(self, predictor: int, size: int) -> Array:
        values = np.linspace(self.edges[predictor][0], self.edges[predictor][-1], size)
        return values if predictor else np.exp(values)


def _reco_quantiles(sample: Jets) -> Array:
    seen = sample.take(~np.isnan(sample.reco))
    weights = np.abs(seen.weights / np.abs(seen.weights).max()) * seen.stands_for
    return np.quantile(seen.reco, np.linspace(0, 1, 101), weights=weights, method="inverted_cdf")


def _given_quantiles(jets: Jets) -> tuple[Array, ...]:
    levels = midpoints(np.linspace(0, 1, _QUANTILES + 1))
    weights = np.abs(jets.weights / np.abs(jets.weights).max()) * jets.stands_for
    return tuple(np.quantile(x, levels, weights=weights, method="inverted_cdf") for x in jets.given)


def _cells(edges: Sequence[Array], predictors: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(np.searchsorted(own[1:-1], x, side="right") for own, x in zip(edges, predictors))


def check_points(shape: Sequence[int]) -> None:
    check_size("a result", shape, "ask for fewer points, or use grid", _MAX_POINTS)


def predictors_on(axes: Mapping[str, Array]) -> list[Array]:
    """The predictors at every point of the axes, whose first is gen's."""
    gen, *given = axes.values()
    return all_points([np.log(gen), *given])


def check_edges(name: str, edges: Any, *, positive: bool) -> Array:
    values = as_floats(edges)
    rising = values.ndim == 1 and len(values) > 1 and np.isfinite(values).all() and (np.diff(values) > 0).all()
    if not rising or (positive and values[0] <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"the bins of {name!r} cannot be used; give two or more rising, {kind} edges")
    return values
