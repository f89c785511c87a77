"""The data that a plot shows: a bounded number of rows, with labels and times as their codes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from copulorpe import Marginal, read_table
from copulorpe.copula.multivariate import Multivariate
from copulorpe.distributions.distribution import Distribution
from copulorpe.frames.columns import has_names, is_path, named_columns, pick
from copulorpe.ingestion.histograms import Binned, is_histogram, read_histogram, refuse_row_options
from copulorpe.ingestion.table import Table, open_table
from copulorpe.marginal.censoring import count_censored, self_consistent
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import strictly_inside


@dataclass(frozen=True, eq=False)
class Observed:
    """One column, with NaN for gaps. A rounded value lies between `low` and `high`; any other equals both.

    `sides` is the censoring, as in a `Block`. `bins` are the edges of the histogram that the rows came in, if any.
    The `weights` sum to 1 with the probability `below` and `above` all that the rows could show.
    """

    values: Array
    low: Array
    high: Array
    sides: Array
    weights: Array
    bins: Array | None = None
    below: float = 0.0
    above: float = 0.0

    @property
    def has_bins(self) -> bool:
        return self.bins is not None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array) -> "Observed":
        by_row = {name: getattr(self, name)[rows] for name in ("values", "low", "high", "sides", "weights")}
        return replace(self, **by_row)

    def without(self, places: dict[float, float]) -> "Observed":
        return self[~np.isin(self.values, list(places))]

    def uncensored(self) -> "Observed":
        """The exact rows, with the weight of each censored one shared among those beyond it (Kaplan and Meier)."""
        rows = self[~np.isnan(self.values)]
        exact = rows[rows.sides == 0]
        exact = replace(exact, weights=exact.weights * self.weights.sum() / (rows.weights.sum() or 1))
        if not rows.sides.any():
            return exact
        places, which = np.unique(exact.values, return_inverse=True)
        seen = np.bincount(which, np.abs(rows.weights[rows.sides == 0]))
        shared = self_consistent(seen, *count_censored(places, rows.values, rows.sides, np.abs(rows.weights)))
        below, above = shared[[0, -1]] / shared.sum()
        return replace(exact, weights=exact.weights * (shared[1:-1] / seen)[which], below=below, above=above)

    def spread(self, rng: np.random.Generator) -> Array:
        """Values moved at random within their intervals, so that ties do not hide one another."""
        return self.low + rng.random(len(self)) * (self.high - self.low)


def read_points(
    model: Distribution | Multivariate, data: Any, columns: Sequence[str] = (), censored: Any = None, **options: Any
) -> list[Observed]:
    """Some of a model's `columns`, or all: every row of a small table, else an even selection. With no data, none.

    Incomplete rows are dropped unless the model has gaps of its own. The `options` are the weights and the counts,
    and for one column its truncation.
    """
    if isinstance(model, Distribution) and is_histogram(data):
        refuse_row_options({"censored": censored, **options})
        return [_bins_as_points(model, read_histogram(data))]
    return points_of(model, open_rows(model, data, columns, censored, **options), columns)


def open_rows(
    model: Distribution | Multivariate, data: Any, columns: Sequence[str] = (), censored: Any = None, **options: Any
) -> Table | None:
    """The data as a table of codes, or None if there are none."""
    if isinstance(model, Distribution):
        names, fits, gaps, flags = [model.name], {model.name: model}, False, {None: censored} if censored else {}
        options["truncated"] = {None: options["truncated"]} if options.get("truncated") else None
    else:
        names, fits, gaps = list(model.names), getattr(model, "marginals", {}), model._integrates_gaps
        pick(dict.fromkeys(names), flags := censored or {})
    columns = columns or names
    if data is None:
        return None
    if is_histogram(data):
        refuse_row_options({"censored": censored or None, **options})
        return _histogram_rows(read_histogram(data, names), fits)
    if coded := [name for name in columns if isinstance(fit := fits.get(name), Marginal) and not fit.coding.is_numeric]:
        data = read_table(data) if is_path(data) else data
        given = named_columns(data)
        if not has_names(data) and len(given) == len(names):
            given = dict(zip(names, given.values()))
        data = given | {name: fits[name].encode(x) for name, x in zip(coded, pick(given, coded))}
    read = columns if has_names(data) or is_path(data) else names
    flags = {name: sides for name, sides in flags.items() if name is None or str(name) in read}
    missing = "model" if gaps else "drop"
    return open_table(data, read, missing=missing, censored=flags, allow_gaps=True, keep_constant=True, **options)


def points_of(model: Distribution | Multivariate, table: Table | None, columns: Sequence[str] = ()) -> list[Observed]:
    """The `columns` of a result of `open_rows`, or all of the model's."""
    fits = {model.name: model} if isinstance(model, Distribution) else getattr(model, "marginals", {})
    columns = columns or ([model.name] if isinstance(model, Distribution) else model.names)
    if table is None:
        return [Observed(*np.zeros((5, 0)))] * len(columns)
    rows, uncensored = table.pilot, np.zeros(len(table.pilot), int)
    shares = rows.weights_or_ones / rows.weights_or_ones.sum()
    points = {}
    for k, (name, x) in enumerate(zip(table.names, rows.columns)):
        points[name] = Observed(x, x, x, rows.censoring.get(k, uncensored), shares)
        if name in table.bins and (edges := table.bins[name].edges) is not None:
            places = np.searchsorted(edges, x)
            points[name] = replace(points[name], low=edges[places - 1], high=edges[places], bins=edges)
        elif any(column == k for column, _ in rows.limits):
            points[name] = _completed(fits[name], points[name], rows.bounds(k), rows.window(k))
    return pick(points, columns)


def _histogram_rows(histogram: Binned, fits: Mapping[str, Any]) -> Table:
    """Rows at the centres of the bins, with labels as the model's codes."""
    axes = [
        replace(axis, labels=fits[axis.name].encode(axis.labels), kind="continuous")
        if axis.edges is None and axis.name in fits
        else axis
        for axis in histogram.axes
    ]
    return open_table(replace(histogram, axes=tuple(axes)))


def _bins_as_points(fit: Distribution, histogram: Binned) -> Observed:
    """A point for each bin. Together they get the probability that the fit gives their range."""
    if len(histogram.axes) > 1:
        histogram = histogram.projected([fit.name])
    (axis,) = histogram.axes
    x = np.asarray(fit.encode(axis.values), float)
    shares = histogram.contents / histogram.contents.sum()
    if axis.edges is None:
        return Observed(x, x, x, np.zeros(len(x), int), shares)
    outside = fit.stretch(axis.edges[:1], axis.edges[-1:])
    below, above = float(outside.low[0]), float(1 - outside.high[0])
    shares = shares * (1 - below - above)
    return Observed(x, axis.edges[:-1], axis.edges[1:], np.zeros(len(x), int), shares, axis.edges, below, above)


def _completed(fit: Distribution, points: Observed, bounds: Sequence[Array], window: Sequence[Array]) -> Observed:
    """Rows that are known by an interval, or truncated, as the fit would complete them.

    Each value that is not exact is drawn from the fit within its interval. Each row is then divided by its chance of
    being seen: the sum, over the rows whose `window` holds its value, of their weight over that window's probability.
    """
    vague = (points.sides != 0) & ~np.isnan(points.values)
    low, high = (fit.lower_tail(end[vague].clip(window[0][vague], window[1][vague])) for end in bounds)
    x = points.values.copy()
    x[vague] = fit.quantile(strictly_inside(np.random.default_rng(0).uniform(low, np.maximum(low, high))))
    exact = replace(points, values=x, low=x, high=x, sides=np.zeros_like(points.sides))
    left, right = window
    if not np.isfinite(window).any():
        return exact
    inflated = points.weights / np.maximum(fit.upper_tail(left) - fit.upper_tail(right), 1e-300)
    seen = _sum_up_to(left, inflated, x, "right") - _sum_up_to(right, inflated, x, "left")
    below = float(fit.lower_tail(left.min(keepdims=True))[0])
    above = float(fit.upper_tail(right.max(keepdims=True))[0])
    return replace(exact, weights=points.weights / seen, below=below, above=above)


def _sum_up_to(limits: Array, values: Array, x: Array, side: Literal["left", "right"]) -> Array:
    order = np.argsort(limits)
    return np.r_[0, np.cumsum(values[order])][np.searchsorted(limits[order], x, side)]
