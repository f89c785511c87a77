"""The door through which data enter every fit: checked once, counted, and sampled for a first look."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copulorpe.errors import InputError, check_choice, warn
from copulorpe.execution.rows import Block, Rows
from copulorpe.ingestion.sources import open_source
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval, refuse_outside

PILOT_ROWS = 1 << 16


@dataclass(frozen=True, eq=False)
class Table:
    """Finite rows with non-zero weights, and what is known of them.

    `pilot` is in memory: every row of a small table, else rows drawn evenly from all of it. Weights
    are scaled so that the largest magnitude is 1. `size` is Kish's effective sample size.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    rows: Rows
    pilot: Block
    count: int
    size: float
    lowest: Array
    highest: Array

    @property
    def pilot_is_whole(self) -> bool:
        return len(self.pilot) == self.count

    def count_outside(self, column: int, low: float, high: float = np.inf) -> int:
        """One pass."""
        return self.rows.total(partial(_count_outside, column, low, high))

    def check_support(self, supports: Sequence[Interval]) -> None:
        """Refuse data beyond the declared bounds, with their count."""
        for j, (name, (low, high)) in enumerate(zip(self.names, supports)):
            if self.lowest[j] < low or self.highest[j] > high:
                refuse_outside(self.count_outside(j, low, high), (low, high), name)


@dataclass(frozen=True, eq=False)
class _Census:
    """What one part holds. The weights' sums are in units of its heaviest, lest they overflow."""

    bad: Array
    dropped: int
    count: int
    lowest: Array
    highest: Array
    heaviest: float
    weight: float
    square: float


def open_table(
    data: Any, columns: Any = None, weights: Any = None, missing: str = "raise", pilot_rows: int = PILOT_ROWS
) -> Table:
    """Check `data` and prepare it for passes. Lazy data are read twice: to count, and for the pilot."""
    check_choice("missing", missing, ("raise", "drop"))
    names, units, source = open_source(data, columns, weights)
    parts = source.each(_census)
    _report_missing(names, sum(p.bad for p in parts), sum(p.dropped for p in parts), missing)
    count = sum(p.count for p in parts)
    if count < 2:
        raise InputError(f"cannot fit {', '.join(map(repr, names))}: {count} usable row(s); give at least 2")
    heaviest = max(p.heaviest for p in parts)
    weight = sum(p.weight * p.heaviest / heaviest for p in parts)
    size = round(weight**2 / sum(p.square * (p.heaviest / heaviest) ** 2 for p in parts), 5)
    if weight <= 0:
        raise InputError(f"the weights sum to {weight * heaviest:g}; a density needs a positive sum")
    if size < 1.5:
        raise InputError(f"the weights leave an effective sample of {size:.2g} rows; give more, or even them out")
    lowest, highest = np.min([p.lowest for p in parts], axis=0), np.max([p.highest for p in parts], axis=0)
    for name, low, high in zip(names, lowest, highest):
        if low == high:
            raise InputError(f"column {name!r} is constant ({low:g}), so it has no density; leave it out")

    prepare = partial(_prepare, heaviest, any(p.dropped for p in parts))
    if source.lazy:
        import dask

        rows = Rows([dask.delayed(prepare)(part) for part in source.parts], lazy=True)
        pilot = _pilot(rows, [p.count for p in parts], pilot_rows)
    else:
        whole = prepare(source.parts[0])
        rows, pilot = Rows(list(whole.split())), _pilot(Rows([whole]), [count], pilot_rows)
    return Table(names, units, rows, pilot, count, size, lowest, highest)


def _report_missing(names: Sequence[str], bad: Any, dropped: int, missing: str) -> None:
    if not dropped:
        return
    counts = ", ".join(f"{n} in {name!r}" for name, n in zip([*names, "weights"], bad) if n)
    if missing == "raise":
        raise InputError(f"missing or infinite values: {counts}; mend them, or pass missing='drop'")
    warn(f"dropped {dropped} row(s) with missing or infinite values ({counts})")


def _arrays(block: Block) -> list[Array]:
    return [*block.columns, *([] if block.weights is None else [block.weights])]


def _usable(block: Block, has_missing: bool) -> Block:
    if has_missing:
        block = block.take(np.logical_and.reduce([np.isfinite(a) for a in _arrays(block)]))
    return block if block.weights is None or block.weights.all() else block.take(block.weights != 0)


def _census(raw: Block) -> _Census:
    # A row of zero weight is as good as absent, whatever it holds.
    raw = _usable(raw, False)
    bad = np.array([len(a) - np.count_nonzero(np.isfinite(a)) for a in _arrays(raw)])
    block = _usable(raw, bool(bad.any()))
    count = len(block)
    if block.weights is None or not count:
        sums = (float(count > 0), float(count), float(count))
    else:
        heaviest = np.abs(block.weights).max()
        scaled = block.weights / heaviest
        sums = (heaviest, scaled.sum(), np.square(scaled).sum())
    lowest = np.array([c.min(initial=np.inf) for c in block.columns])
    highest = np.array([c.max(initial=-np.inf) for c in block.columns])
    return _Census(bad, len(raw) - count, count, lowest, highest, *sums)


def _prepare(heaviest: float, has_missing: bool, raw: Block) -> Block:
    block = _usable(raw, has_missing)
    return block if block.weights is None else Block(block.columns, block.weights / heaviest)


def _pilot(rows: Rows, counts: Sequence[int], wanted: int) -> Block:
    """One row from each of equal runs of rows: blind to the chunking, and fair to a sorted file."""
    offsets = np.concatenate([[0], np.cumsum(counts)])
    bounds = np.linspace(0, offsets[-1], min(wanted, offsets[-1]) + 1).round().astype(np.int64)
    chosen = np.random.default_rng(0).integers(bounds[:-1], bounds[1:])
    by_part = np.split(chosen, np.searchsorted(chosen, offsets[1:-1]))
    pieces = rows.each(Block.take, [rows - offset for rows, offset in zip(by_part, offsets)])
    arrays = [np.concatenate(column) for column in zip(*map(_arrays, pieces))]
    return Block(arrays) if pieces[0].weights is None else Block(arrays[:-1], arrays[-1])


def _count_outside(column: int, low: float, high: float, block: Block) -> int:
    return int(np.count_nonzero((block.columns[column] < low) | (block.columns[column] > high)))
