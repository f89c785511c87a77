"""Passes over rows of data, written once for arrays in memory and for dask collections."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from copulorpe.deferred import dask
from copulorpe.execution.progress import track_dask
from copulorpe.execution.threads import serial_blas, thread_map
from copulorpe.numerics.arrays import Array

R = TypeVar("R")

# Small enough that a pass's temporaries stay near the cache, large enough to hide Python's overhead.
BLOCK_ROWS = 1 << 16
_MERGE_FAN_IN = 8  # Summaries are merged in a tree, so that no worker holds them all.


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows: an array for each column, and the weights unless all are 1.

    After `Rows.map` a column may be any object that the next step understands. Where a row stands for several,
    `weights` is the sum of their weights and `squares` that of their squared weights, as `bin_rows` takes them.
    `censoring` holds, for the place of each censored column, -1 where the true value is lower than the one given,
    1 where it is higher, and 0 elsewhere.

    `limits` holds, by the place of a column and a role, a number for each row. "top" ends the interval of a value that
    is higher than the one given. A row is present only if its value is above its "left" limit and below its "right".
    """

    columns: Sequence[Any]
    weights: Array | None = None
    squares: Array | None = None
    censoring: Mapping[int, Array] = field(default_factory=dict)
    limits: Mapping[tuple[int, str], Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def weights_or_ones(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    def take(self, rows: Any) -> "Block":
        weights, squares = (None if sums is None else sums[rows] for sums in (self.weights, self.squares))
        censoring = {j: sides[rows] for j, sides in self.censoring.items()}
        limits = {key: limit[rows] for key, limit in self.limits.items()}
        return Block([column[rows] for column in self.columns], weights, squares, censoring, limits)

    def bounds(self, j: int) -> tuple[Array, Array]:
        """The interval that holds each true value of a column. Its ends are equal in an exact row."""
        x = self.columns[j]
        sides = self.censoring.get(j, 0)
        return np.where(sides < 0, -np.inf, x), np.where(sides > 0, self.limits.get((j, "top"), np.inf), x)

    def window(self, j: int) -> tuple[Array, Array]:
        """The limits outside which each row would have been absent."""
        no_limit = np.full(len(self), np.inf)
        return self.limits.get((j, "left"), -no_limit), self.limits.get((j, "right"), no_limit)

    def split(self) -> Iterator["Block"]:
        for first in range(0, len(self), BLOCK_ROWS):
            yield self.take(slice(first, first + BLOCK_ROWS))


def ship(value: Any) -> Any:
    """Make `value` one node of a dask graph, so that each worker receives it once and not with every task."""
    return dask.delayed(value, name=f"copulorpe-{uuid.uuid4().hex}", traverse=False)


@dataclass(frozen=True, eq=False)
class Rows:
    """Blocks in memory, or dask's promises of blocks with the steps still to be applied to them.

    Functions given to the methods must be picklable: use `functools.partial` of a module's function.
    """

    parts: Sequence[Any]
    lazy: bool = False
    steps: tuple[Callable[[Block], Block], ...] = ()

    def map(self, step: Callable[[Block], Block]) -> "Rows":
        """Transform every block: once and now in memory, else anew in each later pass."""
        if self.lazy:
            return replace(self, steps=(*self.steps, step))
        return Rows(list(thread_map(step, self.parts, "transforming rows")))

    def map_parts(self, step: Callable[[Block], Block]) -> "Rows":
        """Transform whole parts. Unlike `map`, this changes what `each` sees."""
        if not self.lazy:
            return Rows(list(map(step, self.parts)))
        return Rows(list(map(dask.delayed(step), self.parts)), lazy=True)

    def total(self, summarise: Callable[[Block], R], description: str = "reading rows") -> R:
        """One pass: the sum of `summarise` over all blocks. It returns a sum, or a list of sums."""
        if not self.lazy:
            return reduce(_add, thread_map(summarise, self.parts, description))
        job = ship(_Job(self.steps, summarise))
        sums = [dask.delayed(_run)(job, part) for part in self.parts]
        while len(sums) > 1:
            sums = [dask.delayed(reduce)(_add, sums[k : k + _MERGE_FAN_IN]) for k in range(0, len(sums), _MERGE_FAN_IN)]
        with track_dask(description):
            return sums[0].compute()

    def each(self, function: Callable[..., R], *arguments: Sequence[Any]) -> list[R]:
        """One pass over untransformed parts: `function` of each, with that part's own arguments."""
        if not self.lazy:
            return list(map(function, self.parts, *arguments))
        with track_dask("reading rows"):
            return list(dask.compute(*map(dask.delayed(function), self.parts, *arguments)))


@dataclass(frozen=True)
class _Job:
    """A class, since dask would take a tuple of functions for a task."""

    steps: tuple[Callable[[Block], Block], ...]
    summarise: Callable[[Block], Any]


def _run(job: _Job, part: Block) -> Any:
    total = None
    with serial_blas():
        for block in part.split():
            for step in job.steps:
                block = step(block)
            total = _add(total, job.summarise(block))
    return total


def _add(left: Any, right: Any) -> Any:
    """Merge two summaries that are sums, or lists of sums. None stands for an empty part."""
    if left is None or right is None:
        return right if left is None else left
    return list(map(_add, left, right)) if isinstance(left, list) else left + right
