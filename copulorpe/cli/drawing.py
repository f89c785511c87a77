"""Samples of any kind of model, under any conditions, as a lazy table."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from copulorpe.cli.conditions import is_range
from copulorpe.cli.models import coding_of, kind_of, names_of, units_of
from copulorpe.errors import InputError
from copulorpe.frames.labelled import as_dataset
from copulorpe.frames.sampling import chunk_sizes, lazy_draws
from copulorpe.io.dtypes import category_attrs, plain
from copulorpe.numerics.arrays import Array

CHUNK_VALUES = 1 << 20


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws the columns `drawn`, under the conditions `fixed` and those that vary by row."""

    model: Any
    drawn: tuple[str, ...]
    fixed: dict[str, Any]
    observed: bool

    def check_fixed(self) -> None:
        """Refuse a condition that could give nothing but NaN."""
        if kind_of(self.model) == "joint":
            self.model.conditional(self.fixed)
            return
        numbers = [x for x in self.fixed.values() if isinstance(x, float)]
        if not (np.isfinite(numbers).all() and self.fixed.get(self.model.names[1], 1) > 0):
            raise InputError(f"no jet has these values; give finite ones, with {self.model.names[1]!r} above 0")

    def leaves_gaps(self, varying: dict[str, Any]) -> bool:
        """Whether a joint density has nothing to draw under the conditions of some row."""
        logs = [self.model.marginals[name].logpdf(x) for name, x in varying.items()]
        return any(bool((log == -np.inf if self.model.integrates_gaps else ~np.isfinite(log)).any()) for log in logs)

    def rows(self, names: list[str], each: int, size: int, seed: int, *conditions: Array) -> Array:
        """The codes of the fixed and the drawn columns. The coded `conditions` on `names` come in runs of `each`."""
        run, kind = min(each, size), kind_of(self.model)
        codings = {name: coding_of(self.model, name) for name in (*names, *self.fixed, *self.drawn)}
        varying = {
            name: x if codings[name].is_numeric else codings[name].decode(x) for name, x in zip(names, conditions)
        }
        values: Any = {name: np.full(size, x) for name, x in self.fixed.items() if not is_range(x)}
        if kind == "response":
            values[self.drawn[0]] = self.model.smear(values | varying, rng=seed, observed=self.observed)
        elif self.fixed or varying:
            distinct = self.fixed | {name: x[::run] for name, x in varying.items()}
            values.update(self.model.conditional(distinct, columns=self.drawn).sample(run, rng=seed, ranges=True))
        else:
            values = self.model.sample(size, rng=seed)
            if kind != "joint":
                values = dict(zip(names_of(self.model), values.T if kind == "copula" else [values]))
        columns = {name: np.ravel(values[name]) for name in (*self.fixed, *self.drawn)}
        return np.array([codings[name].codes(x, name) for name, x in columns.items()])


def lazy_rows(sampler: Sampler, varying: dict[str, Any], each: int, seed: int | None) -> Any:
    """A Dataset of the given columns and then the drawn ones, with `each` rows in turn for each condition."""
    made, units = [*sampler.fixed, *sampler.drawn], units_of(sampler.model)
    chunk, count = CHUNK_VALUES // len(units), len(next(iter(varying.values()), [0]))
    codings = {name: coding_of(sampler.model, name) for name in (*varying, *made)}

    def repeated(x: Any) -> Any:
        """A chunk holds several whole conditions, or a part of one."""
        rows = max(chunk // each, 1)
        column = (x.rechunk(rows) if isinstance(x, da.Array) else da.from_array(x, rows))[:, None]
        return da.broadcast_to(column, (count, each), (column.chunks[0], chunk)).ravel()

    codes, given = np.empty((len(made), 0)), {name: np.empty(0) for name in varying}
    if sizes := chunk_sizes(count * each, chunk):
        given = {name: repeated(plain(x)[0]) for name, x in varying.items()}
        runs = [repeated(codings[name].encode(x, name)) for name, x in varying.items()]
        draw, sizes = partial(sampler.rows, list(varying), each), list(runs[0].chunks[0]) if runs else sizes
        codes = lazy_draws(draw, len(made), sizes, np.random.default_rng(seed), *runs)
    values = {name: codings[name].decode(x) for name, x in zip(made, codes)}
    whole = [name for name in sampler.drawn if values[name].dtype.kind in "iub"]
    if whole and sampler.leaves_gaps(varying):  # All chunks need one dtype, which can hold NaN.
        values |= {name: values[name].astype(float) for name in whole}
    values |= given
    columns = [*sampler.fixed, *varying, *sampler.drawn]
    table = as_dataset({name: values[name] for name in columns}, [units.get(name, "") for name in columns])
    for name, coding in codings.items():
        if coding.categories is not None:
            table[name].attrs |= category_attrs(np.array(coding.categories, object), coding.ordered)
    return table
