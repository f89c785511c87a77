"""Samples of any kind of model, under any conditions, as a lazy table."""

from typing import Any

import dask.array as da
import numpy as np

from copulorpe.cli.models import Saved
from copulorpe.errors import InputError
from copulorpe.frames.labelled import as_dataset
from copulorpe.frames.sampling import chunk_sizes, lazy_draws
from copulorpe.io.dtypes import plain
from copulorpe.numerics.arrays import Array

CHUNK_VALUES = 1 << 20

Columns = dict[str, Any]


def lazy_rows(
    saved: Saved, drawn: tuple[str, ...], fixed: Columns, varying: Columns, each: int, seed: int | None, observed: bool
) -> Any:
    """A Dataset of the given columns and then the `drawn` ones, with `each` rows in turn for each `varying` row."""
    if fixed:
        _check_fixed(saved, fixed)
    model, made, by_row = saved.model, [*fixed, *drawn], {name: saved.coding(name) for name in varying}
    chunk, count = CHUNK_VALUES // len(saved.names), len(next(iter(varying.values()), [0]))

    def repeated(x: Any) -> Any:
        """A chunk holds several whole conditions, or a part of one."""
        rows = max(chunk // each, 1)
        column = (x.rechunk(rows) if isinstance(x, da.Array) else da.from_array(x, rows))[:, None]
        return da.broadcast_to(column, (count, each), (column.chunks[0], chunk)).ravel()

    def draw(size: int, seed: int, *runs: Array) -> Array:
        """One chunk of the codes of the columns `made`, given the codes of the varying ones."""
        given = {name: x if own.is_numeric else own.decode(x) for (name, own), x in zip(by_row.items(), runs)}
        values: Any = {name: np.full(size, x) for name, x in fixed.items() if not isinstance(x, slice | set)}
        if saved.kind == "response":
            values[drawn[0]] = model.smear(values | given, rng=seed, observed=observed)
        elif saved.kind == "conditional":
            run = min(each, size)
            distinct = fixed | {name: x[::run] for name, x in given.items()}
            values.update(model.conditional(distinct).sample(run, rng=seed))
        elif fixed or given:
            run = min(each, size)
            distinct = fixed | {name: x[::run] for name, x in given.items()}
            values.update(model.conditional(distinct, columns=drawn).sample(run, rng=seed, ranges=True))
        else:
            values = model.sample(size, rng=seed)
            if saved.kind != "joint":
                values = dict(zip(saved.names, values.T if saved.kind == "copula" else [values]))
        return np.array([saved.coding(name).codes(np.ravel(values[name]), name) for name in made])

    codes, values = np.empty((len(made), 0)), {name: np.empty(0) for name in varying}
    if sizes := chunk_sizes(count * each, chunk):
        values = {name: repeated(plain(x)[0]) for name, x in varying.items()}
        runs = [repeated(by_row[name].encode(x, name)) for name, x in varying.items()]
        codes = lazy_draws(draw, len(made), runs[0].chunks[0] if runs else sizes, np.random.default_rng(seed), *runs)
    values |= {name: saved.coding(name).decode(x) for name, x in zip(made, codes)}
    whole = [name for name in drawn if values[name].dtype.kind in "iub"]
    if whole and _leaves_gaps(saved, varying):  # All chunks need one dtype, which can hold NaN.
        values |= {name: values[name].astype(float) for name in whole}
    columns, units = [*fixed, *varying, *drawn], dict(zip(saved.names, saved.units))
    table = as_dataset({name: values[name] for name in columns}, [units.get(name, "") for name in columns])
    for name in columns:
        table[name].attrs |= plain(saved.coding(name).decode(np.empty(0)))[1]  # The levels of a categorical.
    return table


def _check_fixed(saved: Saved, fixed: Columns) -> None:
    """Refuse a condition that could give nothing but NaN."""
    numbers = [x for x in fixed.values() if isinstance(x, float)]
    if saved.kind == "joint":
        saved.model.conditional(fixed)
    elif saved.kind == "response" and not (np.isfinite(numbers).all() and fixed.get(saved.names[1], 1) > 0):
        raise InputError(f"no jet has these values; give finite ones, with {saved.names[1]!r} above 0")


def _leaves_gaps(saved: Saved, varying: Columns) -> bool:
    """Whether a model may have nothing to draw under the conditions of some row."""
    model = saved.model
    if saved.kind == "conditional":
        return any(bool(np.isnan(saved.coding(name).encode(x, name)).any()) for name, x in varying.items())
    logs = [model.marginals[name].logpdf(x) for name, x in varying.items()]
    return any(bool((log == -np.inf if model._integrates_gaps else ~np.isfinite(log)).any()) for log in logs)
