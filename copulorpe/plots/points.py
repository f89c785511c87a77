"""The data that a plot shows: a bounded number of rows, each value with the interval that it stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.distributions.distribution import Distribution
from copulorpe.execution.rows import Block
from copulorpe.frames.columns import has_names
from copulorpe.ingestion.table import open_table
from copulorpe.marginal.ties import find_rounding
from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Observed:
    """One column. A rounded value lies between `low` and `high`; any other equals both. The `weights` sum to 1."""

    values: Array
    low: Array
    high: Array
    is_atom: Array
    weights: Array

    @property
    def size(self) -> float:
        """The effective number of rows."""
        return float(1 / np.square(self.weights).sum())

    def spread(self, rng: np.random.Generator) -> Array:
        """Values moved at random within their intervals, so that ties do not hide one another."""
        return self.low + rng.random(len(self.low)) * (self.high - self.low)

    def levels(self, fit: Distribution, rng: np.random.Generator) -> Array:
        """The CDF at each value, drawn at random within the jump at an atom: uniform, if `fit` is right."""
        levels = fit.cdf(self.spread(rng))
        levels[self.is_atom] -= rng.random(self.is_atom.sum()) * fit.pdf(self.values[self.is_atom])
        return levels.clip(0, 1)


def atoms_of(fit: Distribution) -> dict[float, float]:
    return getattr(fit, "atoms", {})


def continuous_part(fit: Distribution) -> tuple[Distribution, float]:
    """The distribution apart from its atoms, and its probability."""
    return getattr(fit, "curve", fit), 1 - sum(atoms_of(fit).values())


def read_rows(data: Any, names: Sequence[str], weights: Any, wanted: Sequence[str] | None = None) -> Block:
    """Complete rows of the `wanted` ones among a model's columns: all of a small table, else an even selection."""
    wanted = names if wanted is None else wanted
    table = open_table(data, wanted if has_names(data) else names, weights, "drop")
    rows = table.pilot
    shares = rows.weights_or_ones
    return Block([rows.columns[table.names.index(name)] for name in wanted], shares / shares.sum())


def points_of(rows: Block, fits: Sequence[Distribution]) -> list[Observed]:
    return [_column(x, np.asarray(rows.weights), fit) for x, fit in zip(rows.columns, fits)]


def _column(x: Array, weights: Array, fit: Distribution) -> Observed:
    is_atom = np.isin(x, list(atoms_of(fit)))
    values, counts = np.unique(x[~is_atom], return_counts=True)
    rounding = find_rounding(values, counts, fit.support) if len(values) > 1 else None
    low, high = (x, x) if rounding is None else rounding.spans(x)
    exact = is_atom | (x < fit.support[0]) | (x > fit.support[1])
    return Observed(x, np.where(exact, x, low), np.where(exact, x, high), is_atom, weights)
