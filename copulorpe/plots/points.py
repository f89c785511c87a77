"""The data that a plot shows: a bounded number of rows, with labels and times as their codes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe import Marginal, read_table
from copulorpe.copula.multivariate import Multivariate
from copulorpe.distributions.distribution import Distribution
from copulorpe.frames.columns import has_names, is_path, named_columns, pick
from copulorpe.ingestion.table import open_table
from copulorpe.marginal.censoring import count_censored, self_consistent
from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Observed:
    """One column, with NaN for gaps. A rounded value lies between `low` and `high`; any other equals both.

    `sides` is the censoring, as in a `Block`. The `weights` of all rows sum to 1.
    """

    values: Array
    low: Array
    high: Array
    sides: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array) -> "Observed":
        return Observed(*(field[rows] for field in vars(self).values()))

    def without(self, places: dict[float, float]) -> "Observed":
        return self[~np.isin(self.values, list(places))]

    def uncensored(self) -> "Observed":
        """The exact rows, with the weight of each censored one shared among those beyond it (Kaplan and Meier)."""
        rows = self[~np.isnan(self.values)]
        exact = rows[rows.sides == 0]
        weights = exact.weights / rows.weights.sum()
        if rows.sides.any():
            places, which = np.unique(exact.values, return_inverse=True)
            seen = np.bincount(which, np.abs(exact.weights))
            shared = self_consistent(seen, *count_censored(places, rows.values, rows.sides, np.abs(rows.weights)))
            weights *= (shared[1:-1] / seen)[which]
        return replace(exact, weights=weights)

    def spread(self, rng: np.random.Generator) -> Array:
        """Values moved at random within their intervals, so that ties do not hide one another."""
        return self.low + rng.random(len(self)) * (self.high - self.low)


def read_points(
    model: Distribution | Multivariate, data: Any, columns: Sequence[str] = (), censored: Any = None, **factors: Any
) -> list[Observed]:
    """Some of a model's `columns`, or all: every row of a small table, else an even selection. With no data, none.

    Incomplete rows are dropped unless the model has gaps of its own. The `factors` are the weights and counts.
    """
    if isinstance(model, Distribution):
        names, fits, gaps, flags = [model.name], {model.name: model}, False, {None: censored} if censored else {}
    else:
        names, fits, gaps = list(model.names), getattr(model, "marginals", {}), model._integrates_gaps
        pick(dict.fromkeys(names), flags := censored or {})
    columns = columns or names
    if data is None:
        return [Observed(*np.zeros((5, 0)))] * len(columns)
    if coded := [name for name in columns if isinstance(fit := fits.get(name), Marginal) and not fit.coding.is_numeric]:
        data = read_table(data) if is_path(data) else data
        given = named_columns(data)
        if not has_names(data) and len(given) == len(names):
            given = dict(zip(names, given.values()))
        data = given | {name: fits[name].encode(x) for name, x in zip(coded, pick(given, coded))}
    read = columns if has_names(data) or is_path(data) else names
    flags = {name: sides for name, sides in flags.items() if name is None or str(name) in read}
    table = open_table(data, read, missing="model" if gaps else "drop", censored=flags, allow_gaps=True, **factors)
    rows, uncensored = table.pilot, np.zeros(len(table.pilot), int)
    shares = rows.weights_or_ones / rows.weights_or_ones.sum()
    points = [Observed(x, x, x, rows.censoring.get(k, uncensored), shares) for k, x in enumerate(rows.columns)]
    return pick(dict(zip(table.names, points)), columns)
