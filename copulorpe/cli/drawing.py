"""Samples of any kind of model, under any conditions, as a lazy table."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from copulorpe.cli.models import kind_of, names_of, units_of
from copulorpe.errors import InputError
from copulorpe.frames.labelled import as_dataset
from copulorpe.frames.sampling import chunk_sizes, lazy_draws
from copulorpe.ingestion.coding import Coding
from copulorpe.numerics.arrays import Array

CHUNK_VALUES = 1 << 20


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws the columns `drawn`, under the conditions `fixed` and those that vary by row."""

    model: Any
    drawn: tuple[str, ...]
    fixed: dict[str, float]
    observed: bool

    def check_fixed(self) -> None:
        """Refuse a condition that could give nothing but NaN."""
        if kind_of(self.model) == "joint":
            self.model.conditional(self.fixed)
        elif not (np.isfinite(list(self.fixed.values())).all() and self.fixed.get(self.model.names[1], 1) > 0):
            raise InputError(f"no jet has these values; give finite ones, with {self.model.names[1]!r} above 0")

    def rows(self, names: list[str], each: int, size: int, seed: int, *conditions: Array) -> Array:
        """The codes of the given and the drawn columns. The `conditions` on `names` come in runs of `each`."""
        varying, run, kind = dict(zip(names, conditions)), min(each, size), kind_of(self.model)
        given = {name: np.full(size, x) for name, x in self.fixed.items()} | varying
        if kind == "response":
            values = {self.drawn[0]: self.model.smear(given, rng=seed, observed=self.observed)}
        elif given:
            distinct = self.fixed | {name: x[::run] for name, x in varying.items()}
            values = self.model.conditional(distinct, columns=self.drawn).sample(run, rng=seed)
        else:
            values = self.model.sample(size, rng=seed)
            if kind != "joint":
                values = dict(zip(names_of(self.model), values.T if kind == "copula" else [values]))
        columns = given | {name: np.ravel(values[name]) for name in self.drawn}
        return np.array([self.coding(name).codes(x, name) for name, x in columns.items()])

    def coding(self, name: str) -> Coding:
        """How a column's values pass as doubles."""
        column = self.model.marginals[name] if kind_of(self.model) == "joint" else self.model
        return getattr(column, "coding", Coding())


def lazy_rows(sampler: Sampler, varying: dict[str, Any], each: int, seed: int | None) -> Any:
    """A Dataset of the given columns and then the drawn ones, with `each` rows in turn for each condition."""
    columns, units = [*sampler.fixed, *varying, *sampler.drawn], units_of(sampler.model)
    chunk, count = CHUNK_VALUES // len(units), len(next(iter(varying.values()), [0]))
    sizes = chunk_sizes(count * each, chunk)
    codes = np.empty((len(columns), 0))
    if sizes:
        # A chunk holds several whole conditions, or a part of one.
        spread = [da.asarray(x).rechunk(max(chunk // each, 1))[:, None] for x in varying.values()]
        runs = [da.broadcast_to(x, (count, each), (x.chunks[0], chunk)).ravel() for x in spread]
        draw, sizes = partial(sampler.rows, list(varying), each), list(runs[0].chunks[0]) if runs else sizes
        codes = lazy_draws(draw, len(columns), sizes, np.random.default_rng(seed), *runs)
    values = {name: sampler.coding(name).decode(codes[k]) for k, name in enumerate(columns)}
    return as_dataset(values, [units[name] for name in columns])
