"""The door through which data enter every fit: checked once, counted, and sampled for a first look."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from copulorpe.errors import InputError, check_choice, warn
from copulorpe.execution.rows import Block, Rows
from copulorpe.frames.columns import as_floats, pick
from copulorpe.ingestion.coding import Coding, Kind
from copulorpe.ingestion.kinds import find_codings
from copulorpe.ingestion.sources import open_source
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval, refuse_outside

PILOT_ROWS = 1 << 16
# Mixtures are fitted to the pilot, so a table that is slow to read anyway gets a larger one, if memory allows.
_ROWS_A_PILOT_ROW, _MOST_PILOT_VALUES = 32, 1 << 22
_SIDES = {"left": -1, "right": 1}

Missing = Literal["raise", "drop", "model"]
Kinds = Literal["auto"] | Mapping[Any, Kind] | None
# For "left" or "right": the flags of the censored rows, or the name of their column.
Censoring = Mapping[Literal["left", "right"], Any]


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of doubles with non-zero weights, and what is known of them. NaN is a gap, if gaps are kept.

    `codings` say what the doubles stand for. `pilot` is in memory: every row of a small table, else rows drawn
    evenly from all of it. It and `count` repeat each row as often as its count says. Weights are scaled so that
    the largest magnitude of a single row's is 1. `size` is Kish's effective sample size.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    rows: Rows
    pilot: Block
    count: int
    size: float
    lowest: Array
    highest: Array
    codings: tuple[Coding, ...]

    @property
    def pilot_is_whole(self) -> bool:
        return len(self.pilot) == self.count

    def in_precision(self, column: int, support: Interval) -> Interval:
        """The support, with a bound moved out to its nearest float32 if the data reach just that far."""
        with np.errstate(over="ignore"):
            low, high = np.array(support, np.float32).tolist()
        return (
            min(low, support[0]) if low == self.lowest[column] else support[0],
            max(high, support[1]) if high == self.highest[column] else support[1],
        )

    def check_support(self, supports: Sequence[Interval]) -> None:
        """Refuse data beyond the declared bounds, with their count."""
        for j, (name, (low, high)) in enumerate(zip(self.names, supports)):
            if self.lowest[j] < low or self.highest[j] > high:
                refuse_outside(self.rows.total(partial(_count_outside, j, low, high)), (low, high), name)


@dataclass(frozen=True, eq=False)
class _Census:
    """What one part holds. The weights' sums are in units of its heaviest, lest they overflow."""

    bad: Array
    dropped: int
    count: int
    exact: Array
    lowest: Array
    highest: Array
    whole_weights: bool
    heaviest: float
    weight: float
    square: float


def open_table(
    data: Any,
    columns: Any = None,
    weights: Any = None,
    missing: str = "raise",
    pilot_rows: int | None = None,
    *,
    kinds: Kinds = None,
    counts: Any = None,
    censored: Mapping[Any, Censoring] | None = None,
    allow_gaps: bool = False,
) -> Table:
    """Check `data` and prepare it for passes. The options are those of `fit`.

    The name None in `kinds` and `censored` stands for the only column. `missing` may be "model" only for a fit
    that can `allow_gaps`. Lazy data are read to count them and for the pilot, and once before if there are `kinds`.
    """
    if missing == "model" and not allow_gaps:
        raise InputError("only fit and fit_marginal can model gaps; pass missing='drop'")
    check_choice("missing", missing, get_args(Missing) if allow_gaps else ("raise", "drop"))
    kind_of, flags = _kind_of(kinds), _flags(censored)
    factors = {role: given for role, given in (("weights", weights), ("counts", counts)) if given is not None}
    extras = {f"{side} flags of {name or 'the column'}": given for (name, side), given in flags.items()} | factors
    names, units, raw = open_source(data, columns, extras, lambda name: kind_of(name) is not None)
    places = {name: j for j, name in enumerate(names)}
    pick(places, [name for name in kinds if name is not None] if isinstance(kinds, Mapping) else [])
    codings = find_codings(raw, names, [kind_of(name) for name in names], len(factors))
    sides = [(0 if name is None else pick(places, [name])[0], _SIDES[side]) for name, side in flags]
    source = raw.map_parts(partial(_coded, names, codings, sides, list(factors)))
    gaps = missing == "model"
    parts = source.each(partial(_census, gaps))
    report_missing(names, sum(p.bad for p in parts), sum(p.dropped for p in parts), missing)
    count = sum(p.count for p in parts)
    if count < 2:
        zeros = " whose weight or count is not zero" * bool(factors)
        raise InputError(f"cannot fit {', '.join(map(repr, names))}: {count} usable row(s); give at least 2{zeros}")
    heaviest = max(p.heaviest for p in parts)
    size = _effective_size(parts, heaviest, count)
    lowest, highest = np.min([p.lowest for p in parts], axis=0), np.max([p.highest for p in parts], axis=0)
    for name, coding, low, high, exact in zip(names, codings, lowest, highest, np.sum([p.exact for p in parts], 0)):
        if not exact:
            raise InputError(f"column {name!r} has a gap or is censored in every row; leave it out")
        if low == high:
            raise InputError(f"column {name!r} is constant ({coding.show(low)}), so it has no density; leave it out")

    rows = source.map_parts(partial(_prepare, heaviest, any(p.dropped for p in parts)))
    larger = min(count // _ROWS_A_PILOT_ROW, _MOST_PILOT_VALUES // len(names), 4 * PILOT_ROWS)
    pilot = _pilot(rows, [p.count for p in parts], pilot_rows or max(PILOT_ROWS, larger))
    if counts is not None and len(pilot) == count:
        rows = Rows([pilot])
    rows = rows if rows.lazy else Rows(list(rows.parts[0].split()))
    return Table(names, units, rows, pilot, count, size, lowest, highest, codings)


def _kind_of(kinds: Kinds) -> Callable[[str], Kind | None]:
    if not isinstance(kinds, Mapping):
        if kinds is not None and not (isinstance(kinds, str) and kinds == "auto"):
            raise InputError(f"kinds is {kinds!r}; give 'auto', or a mapping such as {{'flavour': 'category'}}")
        return lambda _: kinds
    for kind in kinds.values():
        check_choice("kind", kind, get_args(Kind))
    by_name = {str(name): kind for name, kind in kinds.items()}
    return lambda name: by_name.get(name, kinds.get(None))


def _flags(censored: Mapping[Any, Censoring] | None) -> dict[tuple[str | None, str], Any]:
    if censored is None:
        return {}
    if not isinstance(censored, Mapping) or not all(isinstance(sides, Mapping) for sides in censored.values()):
        raise InputError("give each censored column {'right': flags} or {'left': flags}, with a column or an array")
    for side in {side for sides in censored.values() for side in sides}:
        check_choice("side of censoring", side, _SIDES)
    return {
        (None if name is None else str(name), side): sides[side] for name, sides in censored.items() for side in sides
    }


def _coded(
    names: Sequence[str], codings: Sequence[Coding], sides: Sequence[tuple[int, int]], roles: Sequence[str], raw: Block
) -> Block:
    """Raw columns, then flags, then weights and counts, as a block. For now `squares` holds the counts."""
    columns = [coding.codes(x, name, strict=False) for name, coding, x in zip(names, codings, raw.columns)]
    extras = [as_floats(x) for x in raw.columns[len(names) :]]
    censoring: dict[int, Array] = {}
    for (j, side), flags in zip(sides, extras):
        flags = np.where(np.isnan(columns[j]), 0, flags)
        if not np.isin(flags, (0, 1)).all():
            raise InputError(f"the censoring flags of {names[j]!r} must be True or False, or 1 or 0, in every row")
        if np.any(flags * censoring.get(j, 0)):
            raise InputError(f"column {names[j]!r} has rows censored on both sides; flag one side, or leave a gap")
        censoring[j] = (side * flags + censoring.get(j, 0)).astype(np.int8)
    factors = dict(zip(roles, extras[len(sides) :]))
    counts = factors.get("counts")
    if counts is not None and not np.all(np.isfinite(counts) & (counts >= 0) & (counts == counts.round())):
        raise InputError("counts must be whole numbers, 0 or more; give other factors as weights")
    block = Block(columns, factors.get("weights"), counts, censoring)
    # A row of zero weight is as good as absent, whatever it holds.
    absent = [factor == 0 for factor in factors.values() if not factor.all()]
    return block.take(~np.logical_or.reduce(absent)) if absent else block


def _effective_size(parts: Sequence[_Census], heaviest: float, count: int) -> float:
    weight = sum(p.weight * p.heaviest / heaviest for p in parts)
    size = round(weight**2 / sum(p.square * (p.heaviest / heaviest) ** 2 for p in parts), 5)
    advice = "; if each says how often its row occurred, pass them as counts=" * all(p.whole_weights for p in parts)
    if weight <= 0:
        raise InputError(f"the weights sum to {weight * heaviest:g}; a density needs a positive sum")
    if size < 1.5:
        raise InputError(
            f"the weights leave an effective sample of {size:.2g} rows; give more, or even them out{advice}"
        )
    if size < count / 10:
        warn(f"the weights leave {size:,.0f} effective rows of {count:,}, so the fit is that much coarser{advice}")
    return size


def report_missing(names: Sequence[str], bad: Any, dropped: int, missing: str, hint: str = "") -> None:
    """Refuse the rows with gaps, or say that they are dropped. `bad` counts the gaps by column, and in the weights."""
    if not dropped:
        return
    counts = ", ".join(f"{n} in {name!r}" for name, n in zip([*names, "weights"], bad) if n)
    if missing == "model":
        raise InputError(
            f"infinite values or missing weights: {counts}; mend them, since only NaN in a column is a gap"
        )
    if missing == "raise":
        raise InputError(f"missing or infinite values: {counts}; mend them, or pass missing='drop'{hint}")
    warn(f"dropped {dropped} row(s) with missing or infinite values ({counts})")


def _unusable(block: Block, gaps: bool) -> list[Array]:
    in_columns = [np.isinf(x) if gaps else ~np.isfinite(x) for x in block.columns]
    return in_columns if block.weights is None else [*in_columns, ~np.isfinite(block.weights)]


def _census(gaps: bool, raw: Block) -> _Census:
    unusable = _unusable(raw, gaps)
    bad = np.array([np.count_nonzero(rows) for rows in unusable])
    block = raw.take(~np.logical_or.reduce(unusable)) if bad.any() else raw
    counts, weights = block.squares, block.weights
    count = len(block) if counts is None else int(counts.sum())
    if weights is None or not count:
        sums = (float(count > 0), float(count), float(count))
    else:
        heaviest = np.abs(weights).max()
        scaled = weights / heaviest
        repeated = scaled if counts is None else counts * scaled
        sums = (heaviest, repeated.sum(), (repeated * scaled).sum())
    exact = np.array([np.any((x == x) & (block.censoring.get(j, 0) == 0)) for j, x in enumerate(block.columns)])
    lowest = np.array([np.fmin.reduce(x, initial=np.inf) for x in block.columns])
    highest = np.array([np.fmax.reduce(x, initial=-np.inf) for x in block.columns])
    whole = weights is not None and bool(np.all((weights > 0) & (weights == weights.round())))
    return _Census(bad, len(raw) - len(block), count, exact, lowest, highest, whole, *sums)


def _prepare(heaviest: float, has_missing: bool, raw: Block) -> Block:
    block = raw.take(~np.logical_or.reduce(_unusable(raw, gaps=False))) if has_missing else raw
    if block.squares is None:
        return block if block.weights is None else replace(block, weights=block.weights / heaviest)
    counts, each = block.squares, block.weights_or_ones / heaviest
    return replace(block, weights=counts * each, squares=counts * each**2)


def _pilot(rows: Rows, counts: Sequence[int], wanted: int) -> Block:
    """One row from each of equal runs of rows: blind to the chunking, and fair to a sorted file."""
    offsets = np.concatenate([[0], np.cumsum(counts)])
    bounds = np.linspace(0, offsets[-1], min(wanted, offsets[-1]) + 1).round().astype(np.int64)
    chosen = np.random.default_rng(0).integers(bounds[:-1], bounds[1:])
    by_part = np.split(chosen, np.searchsorted(chosen, offsets[1:-1]))
    pieces = rows.each(_single_rows, [rows - offset for rows, offset in zip(by_part, offsets)])
    weighted = any(piece.weights is not None for piece in pieces)
    return Block(
        [np.concatenate(column) for column in zip(*(piece.columns for piece in pieces))],
        np.concatenate([piece.weights_or_ones for piece in pieces]) if weighted else None,
        censoring={j: np.concatenate([piece.censoring[j] for piece in pieces]) for j in pieces[0].censoring},
    )


def _single_rows(block: Block, rows: Array) -> Block:
    """Some rows of the block, counted as if each were repeated as often as its count says."""
    if block.squares is None or block.weights is None:
        return block.take(rows)
    each = block.squares / block.weights
    places = np.searchsorted(np.cumsum((block.weights / each).round()), rows, "right")
    return replace(block.take(places), weights=None if (each == 1).all() else each[places], squares=None)


def _count_outside(column: int, low: float, high: float, block: Block) -> int:
    return int(np.count_nonzero((block.columns[column] < low) | (block.columns[column] > high)))
