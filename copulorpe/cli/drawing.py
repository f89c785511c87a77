"""Samples of any kind of model as a lazy table. Each chunk has its own seed, so any worker can draw it."""

from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from copulorpe.cli.models import kind_of, names_of, units_of
from copulorpe.errors import InputError
from copulorpe.execution.rows import ship
from copulorpe.execution.threads import serial_blas
from copulorpe.frames.labelled import as_dataset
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

    def rows(self, columns: list[str], varying: dict[str, Array], each: int, seed: int) -> Array:
        """`each` rows for each condition, as an array with the `columns` along its first axis."""
        size = each * len(next(iter(varying.values()), [0]))
        given = {name: np.full(size, x) for name, x in self.fixed.items()}
        given |= {name: np.repeat(x, each) for name, x in varying.items()}
        kind = kind_of(self.model)
        with serial_blas():
            if kind == "response":
                values = {self.drawn[0]: self.model.smear(given, rng=seed, observed=self.observed)}
            elif given:
                values = self.model.conditional(self.fixed | varying, columns=self.drawn).sample(each, rng=seed)
            else:
                values = self.model.sample(each, rng=seed)
        if isinstance(values, np.ndarray):
            values = dict(zip(names_of(self.model), np.atleast_2d(values.T)))
        return np.array([np.ravel(given[name] if name in given else values[name]) for name in columns], float)


def lazy_rows(sampler: Sampler, varying: dict[str, Any], each: int, seed: int | None) -> Any:
    """A Dataset of the given columns and then the drawn ones, with `each` rows in turn for each condition."""
    columns, units = [*sampler.fixed, *varying, *sampler.drawn], units_of(sampler.model)
    chunk = CHUNK_VALUES // len(units)
    conditions = len(next(iter(varying.values()), [0]))
    if not conditions * each:
        return as_dataset({name: np.empty(0) for name in columns}, [units[name] for name in columns])
    # A chunk holds several whole conditions, or a part of one.
    step = max(chunk // each, 1)
    parts = {name: da.asarray(x).rechunk(step).to_delayed(optimize_graph=False) for name, x in varying.items()}
    rng, shipped, blocks = np.random.default_rng(seed), ship(sampler), []
    for k, first in enumerate(range(0, conditions, step)):
        for done in range(0, each, chunk):
            count, own = min(chunk, each - done), {name: part[k] for name, part in parts.items()}
            block = dask.delayed(Sampler.rows)(shipped, columns, own, count, int(rng.integers(2**63)))
            blocks.append(da.from_delayed(block, (len(columns), count * min(step, conditions - first)), float))
    values = da.concatenate(blocks, axis=1)
    return as_dataset({name: values[k] for k, name in enumerate(columns)}, [units[name] for name in columns])
