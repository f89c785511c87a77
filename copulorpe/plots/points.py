"""The data that a plot shows: a bounded number of rows, each value with the interval that it stands for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from copulorpe.copula.multivariate import Multivariate
from copulorpe.distributions.distribution import Distribution
from copulorpe.execution.rows import Block
from copulorpe.frames.columns import has_names, is_path, named_columns, pick
from copulorpe.ingestion.table import open_table
from copulorpe.io.tables import read_table
from copulorpe.marginal.censoring import count_censored, self_consistent
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.periodic import wrap
from copulorpe.marginal.rounding import find_rounding
from copulorpe.numerics.arrays import Array
from copulorpe.plots.parts import atoms_of, coding_of, pins_of, step_of
from copulorpe.variables.known import Intervals


@dataclass(frozen=True, eq=False)
class Observed:
    """One column, with NaN for gaps. A rounded value lies between `low` and `high`; any other equals both.

    `sides` is the censoring, as in a `Block`. The `weights` of all rows sum to 1.
    """

    values: Array
    low: Array
    high: Array
    is_pinned: Array
    sides: Array
    weights: Array

    def take(self, rows: Array) -> "Observed":
        return Observed(*(getattr(self, field.name)[rows] for field in fields(self)))

    def mapped(self, function: Callable[[Array], Array]) -> "Observed":
        return replace(self, values=function(self.values), low=function(self.low), high=function(self.high))

    def present(self) -> "Observed":
        """The rows that have no gap, as if they were all."""
        rows = self.take(~np.isnan(self.values))
        return replace(rows, weights=rows.weights / rows.weights.sum())

    def uncensored(self) -> "Observed":
        """The exact rows, with the weight of each censored one shared among those beyond it (Kaplan and Meier)."""
        rows = self.present()
        if not rows.sides.any():
            return rows
        exact = rows.take(rows.sides == 0)
        places, which = np.unique(exact.values, return_inverse=True)
        seen = np.bincount(which, np.abs(exact.weights))
        shared = self_consistent(seen, *count_censored(places, rows.values, rows.sides, np.abs(rows.weights)))
        return replace(exact, weights=exact.weights * (shared[1:-1] / seen)[which])

    def spread(self, rng: np.random.Generator) -> Array:
        """Values moved at random within their intervals, so that ties do not hide one another."""
        return self.low + rng.random(len(self.low)) * (self.high - self.low)

    def stretch(self, fit: Distribution) -> Intervals:
        """The levels of the CDF between which each row lies."""
        x = np.nan_to_num(self.values)
        low, high = (fit.lower_tail(np.nan_to_num(end)) for end in (self.low, self.high))
        if isinstance(fit, Marginal):
            own, has_mass = fit.stretch(x, x), np.isin(x, fit.atom_places) | (fit.steps is not None)
            low, high = np.where(has_mass, own.low, low), np.where(has_mass, own.high, high)
        cases = [np.isnan(self.values), self.sides < 0, self.sides > 0]
        return Intervals(np.select(cases, [0, 0, high], low), np.select(cases, [1, low, 1], high))

    def levels(self, fit: Distribution, rng: np.random.Generator) -> Array:
        """A level drawn evenly within each row's `stretch`: uniform, if `fit` is right."""
        span = self.stretch(fit)
        return span.low + rng.random(len(span)) * (span.high - span.low)


def read_rows(
    model: Distribution | Multivariate, data: Any, columns: Sequence[str] = (), censored: Any = None, **factors: Any
) -> Block:
    """The codes of some of a model's `columns`, or of all: every row of a small table, else an even selection.

    Incomplete rows are dropped unless the model has gaps of its own. The `factors` are the weights and counts.
    """
    if isinstance(model, Distribution):
        names, fits, gaps, flags = [model.name], {model.name: model}, False, {None: censored} if censored else {}
    else:
        names, fits, gaps = list(model.names), getattr(model, "marginals", {}), model.integrates_gaps
        pick(dict.fromkeys(names), flags := censored or {})
    columns = columns or names
    if coded := [name for name in columns if name in fits and not coding_of(fits[name]).is_numeric]:
        data = read_table(data) if is_path(data) else data
        given = named_columns(data)
        if not has_names(data) and len(given) == len(names):
            given = dict(zip(names, given.values()))
        data = given | {name: fits[name].encode(x) for name, x in zip(coded, pick(given, coded))}
    read = columns if has_names(data) or is_path(data) else names
    flags = {name: sides for name, sides in flags.items() if name is None or str(name) in read}
    table = open_table(data, read, missing="model" if gaps else "drop", censored=flags, allow_gaps=True, **factors)
    rows, places = table.pilot, [table.names.index(name) for name in columns]
    sides = {j: rows.censoring.get(k, np.zeros(len(rows), int)) for j, k in enumerate(places)}
    return Block([rows.columns[k] for k in places], rows.weights_or_ones / rows.weights_or_ones.sum(), None, sides)


def points_of(rows: Block, fits: Sequence[Distribution]) -> list[Observed]:
    return [_column(rows.columns[j], rows.censoring[j], rows.weights_or_ones, fit) for j, fit in enumerate(fits)]


def _column(x: Array, sides: Array, weights: Array, fit: Distribution) -> Observed:
    if isinstance(fit, Marginal) and fit.periodic:
        x = wrap(x, fit.curve.support)
    is_pinned, is_gap = np.isin(x, list(pins_of(fit))), np.isnan(x)
    if step_of(fit):
        low, high = x - step_of(fit) / 2, x + step_of(fit) / 2
    else:
        values, counts = np.unique(x[~np.isin(x, list(atoms_of(fit))) & ~is_gap], return_counts=True)
        rounding = find_rounding(values, counts, fit.support) if len(values) > 1 else None
        low, high = (x, x) if rounding is None else rounding.spans(np.nan_to_num(x))
    exact = is_pinned | is_gap | (x < fit.support[0]) | (x > fit.support[1])
    return Observed(x, np.where(exact, x, low), np.where(exact, x, high), is_pinned, sides, weights)
