"""The door through which data enter every fit: checked once, counted, and sampled for a first look."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from copulorpe.errors import InputError, check_choice, listing, warn
from copulorpe.execution.rows import Block, Rows
from copulorpe.frames.columns import as_floats, pick
from copulorpe.ingestion.coding import Coding, Kind
from copulorpe.ingestion.histograms import (
    Binned,
    BinnedAxis,
    is_histogram,
    read_histogram,
    refuse_row_options,
    warn_of_bin_centres,
)
from copulorpe.ingestion.kinds import Unusable, survey
from copulorpe.ingestion.limits import (
    Censoring,
    Qualifier,
    Truncation,
    count_contradictions,
    qualified,
    qualifiers_of,
    refuse_contradictions,
)
from copulorpe.ingestion.sources import open_source
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval, refuse_outside

__all__ = ["PILOT_ROWS", "Censoring", "Kinds", "Missing", "Table", "Truncation", "open_table", "report_missing"]

PILOT_ROWS = 1 << 16
# Mixtures are fitted to the pilot, so a table that is slow to read anyway gets a larger one, if memory allows.
_ROWS_A_PILOT_ROW, _MOST_PILOT_VALUES = 32, 1 << 22

Missing = Literal["raise", "drop", "model"]
Kinds = Literal["auto"] | Mapping[Any, Kind] | None


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of doubles with non-zero weights, and what is known of them. NaN is a gap, if gaps are kept.

    `codings` say what the doubles stand for. `pilot` is in memory: every row of a small table, else rows drawn
    evenly from all of it. It and `count` repeat each row as often as its count says. Weights are scaled so that
    the largest magnitude of a single row's is 1. `size` is Kish's effective sample size.
    `bins` holds, by name, the axis of each column that came in a histogram. Its values are the centres of those bins.
    `highest` takes in the finite tops of intervals. `automatic` names the columns whose kind was "auto".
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
    bins: Mapping[str, BinnedAxis] = field(default_factory=dict)
    automatic: frozenset[str] = frozenset()

    @property
    def is_auto(self) -> tuple[bool, ...]:
        return tuple(name in self.automatic for name in self.names)

    @property
    def pilot_is_whole(self) -> bool:
        return len(self.pilot) == self.count

    def select(self, places: Sequence[int]) -> "Table":
        """The same rows, with only these columns, in this order."""
        places = list(places)
        step = partial(_selected, places)
        return replace(
            self,
            names=tuple(self.names[j] for j in places),
            units=tuple(self.units[j] for j in places),
            rows=self.rows.map(step) if self.rows.steps else self.rows.map_parts(step),
            pilot=step(self.pilot),
            lowest=self.lowest[places],
            highest=self.highest[places],
            codings=tuple(self.codings[j] for j in places),
        )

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
class _Source:
    """The columns that can be modelled, and their coded rows. For now the blocks' `squares` hold the counts."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    codings: tuple[Coding, ...]
    rows: Rows


@dataclass(frozen=True, eq=False)
class _Census:
    """What one part holds. The weights' sums are in units of its heaviest, lest they overflow.

    `bounded` has shape (columns, 2), and says whether some row has a finite lower end, and a finite upper end.
    """

    bad: Array
    dropped: int
    count: int
    exact: Array
    bounded: Array
    contradictions: Array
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
    truncated: Mapping[Any, Truncation] | None = None,
    allow_gaps: bool = False,
    keep_constant: bool = False,
    target: Any = None,
) -> Table:
    """Check `data` and prepare it for passes. The options are those of `fit`.

    The name None in `kinds`, `censored` and `truncated` stands for the only column. `missing` may be "model" only for
    a fit that can `allow_gaps`. A constant column is refused, unless the fit can `keep_constant`. A `target` comes
    first, and the other columns are then predictors, which may be constant or empty.

    Lazy data are read to count them and for the pilot, and once before if there are `kinds`.
    """
    if missing == "model" and not allow_gaps:
        raise InputError("only fit and fit_marginal can model gaps; pass missing='drop'")
    check_choice("missing", missing, get_args(Missing) if allow_gaps else ("raise", "drop"))
    if is_histogram(data):
        if target is not None:
            raise InputError("a column given others needs rows, not a histogram; use fit(histogram).conditional(...)")
        refuse_row_options({"weights": weights, "counts": counts, "censored": censored, "truncated": truncated})
        return _histogram_table(read_histogram(data, columns), kinds, pilot_rows)
    factors = {role: given for role, given in (("weights", weights), ("counts", counts)) if given is not None}
    source = _open_coded(data, columns, kinds, qualifiers_of(data, censored, truncated), factors, target)
    names = source.names
    parts = source.rows.each(partial(_census, missing == "model"))
    report_missing(names, sum(p.bad for p in parts), sum(p.dropped for p in parts), missing)
    refuse_contradictions(names, np.sum([p.contradictions for p in parts], axis=0))
    count = sum(p.count for p in parts)
    if count < 2:
        zeros = " whose weight or count is not zero" * bool(factors)
        raise InputError(f"cannot fit {', '.join(map(repr, names))}: {count} usable row(s); give at least 2{zeros}")
    heaviest = max(p.heaviest for p in parts)
    size = _effective_size(parts, heaviest, count)
    lowest = np.min([p.lowest for p in parts], axis=0)
    highest = np.max([p.highest for p in parts], axis=0)
    modelled = range(len(names) if target is None else 1)
    _refuse_unseen(names, parts, modelled)
    if not keep_constant:
        _refuse_constant(source, {j: lowest[j] for j in modelled if lowest[j] == highest[j]})

    rows = source.rows.map_parts(partial(_prepare, heaviest, any(p.dropped for p in parts)))
    larger = min(count // _ROWS_A_PILOT_ROW, _MOST_PILOT_VALUES // len(names), 4 * PILOT_ROWS)
    pilot = _pilot(rows, [p.count for p in parts], pilot_rows or max(PILOT_ROWS, larger))
    if counts is not None and len(pilot) == count:
        rows = Rows([pilot])
    rows = rows if rows.lazy else Rows(list(rows.parts[0].split()))
    kind_of = _kind_of(kinds)
    if counts is not None and len(names) == 1 and kind_of(names[0]) is None:
        warn_of_bin_centres(pilot.columns[0], names[0])
    automatic = frozenset(name for name in names if kind_of(name) == "auto")
    return Table(names, source.units, rows, pilot, count, size, lowest, highest, source.codings, automatic=automatic)


def _histogram_table(histogram: Binned, kinds: Kinds, pilot_rows: int | None) -> Table:
    """Rows at the centres of the bins. An axis that is given a discrete kind is no longer taken as binned."""
    rows = histogram.rows()
    kinds = histogram.kinds(kinds)
    table = open_table(rows.columns, None, rows.weights, pilot_rows=pilot_rows, kinds=kinds, counts=rows.counts)
    bins = {axis.name: axis for axis, coding in zip(histogram.axes, table.codings) if coding.kind == "continuous"}
    return replace(table, units=tuple(axis.units for axis in histogram.axes), bins=bins)


def _kind_of(kinds: Kinds) -> Callable[[str], Kind | None]:
    if not isinstance(kinds, Mapping):
        if kinds is not None and not (isinstance(kinds, str) and kinds == "auto"):
            raise InputError(f"kinds is {kinds!r}; give 'auto', or a mapping such as {{'flavour': 'category'}}")
        return lambda _: kinds
    for kind in kinds.values():
        check_choice("kind", kind, get_args(Kind))
    by_name = {str(name): kind for name, kind in kinds.items()}
    return lambda name: by_name.get(name, kinds.get(None))


def _open_coded(
    data: Any, columns: Any, kinds: Kinds, qualifiers: Sequence[Qualifier], factors: Mapping[str, Any], target: Any
) -> _Source:
    kind_of = _kind_of(kinds)
    by_row = {said.title: said.given for said in qualifiers if not said.is_single}
    limits = {said.title for said in qualifiers if said.is_limit}
    names, units, raw = open_source(
        data, columns, by_row | dict(factors), lambda name: name in limits or kind_of(name) is not None, target
    )
    places = {name: j for j, name in enumerate(names)}
    pick(places, [name for name in kinds if name is not None] if isinstance(kinds, Mapping) else [])
    owners = [0 if said.column is None else pick(places, [said.column])[0] for said in qualifiers]
    found = survey(raw, names, [kind_of(name) for name in names], list(factors))
    needed = {*owners, *([] if target is None else [0])}
    optional = [j for j, name in enumerate(names) if kind_of(name) == "auto" and j not in needed]
    codings = _usable(names, found, optional)
    step = partial(_coded, names, codings, list(zip(owners, qualifiers)), list(factors))
    return _Source(
        tuple(names[j] for j in codings), tuple(units[j] for j in codings), tuple(codings.values()), raw.map_parts(step)
    )


def _usable(names: Sequence[str], found: Sequence[Coding | Unusable], optional: Sequence[int]) -> dict[int, Coding]:
    """The codings by place. An `optional` column that has none is skipped with a warning, if any other remains."""
    codings = {j: coding for j, coding in enumerate(found) if isinstance(coding, Coding)}
    skipped: dict[Unusable, list[str]] = {}
    for j, fault in enumerate(found):
        if isinstance(fault, Unusable):
            if j not in optional or not codings:
                raise fault.error(names[j])
            skipped.setdefault(fault, []).append(names[j])
    for fault, own in skipped.items():
        warn(f"skipped {listing(own)}: {'it' if len(own) == 1 else 'each'} {fault.cause}")
    return codings


def _coded(
    names: Sequence[str],
    codings: Mapping[int, Coding],
    qualifiers: Sequence[tuple[int, Qualifier]],
    roles: Sequence[str],
    raw: Block,
) -> Block:
    """A block from raw columns, which are followed by what qualifies them, and last by the weights and counts."""
    extras = iter(raw.columns[len(names) :])
    said: dict[int, dict[str, Any]] = {}
    for owner, qualifier in qualifiers:
        said.setdefault(owner, {})[qualifier.role] = qualifier.given if qualifier.is_single else next(extras)
    columns: list[Array] = []
    censoring: dict[int, Array] = {}
    limits: dict[tuple[int, str], Array] = {}
    for k, (j, coding) in enumerate(codings.items()):
        x = coding.codes(raw.columns[j], names[j], strict=False)
        x, sides, own_limits = qualified(x, names[j], coding, said.get(j, {}))
        columns.append(x)
        limits |= {(k, role): limit for role, limit in own_limits.items()}
        if sides is not None:
            censoring[k] = sides
    factors = {role: as_floats(column) for role, column in zip(roles, extras)}
    counts = factors.get("counts")
    if counts is not None and not np.all(np.isfinite(counts) & (counts >= 0) & (counts == counts.round())):
        raise InputError("counts must be whole numbers, 0 or more; give other factors as weights")
    block = Block(columns, factors.get("weights"), counts, censoring, limits)
    # A row of zero weight is as good as absent, whatever it holds.
    absent = [factor == 0 for factor in factors.values() if not factor.all()]
    return block.take(~np.logical_or.reduce(absent)) if absent else block


def _selected(places: Sequence[int], block: Block) -> Block:
    new_place = {j: k for k, j in enumerate(places)}
    return replace(
        block,
        columns=[block.columns[j] for j in places],
        censoring={new_place[j]: sides for j, sides in block.censoring.items() if j in new_place},
        limits={(new_place[j], role): limit for (j, role), limit in block.limits.items() if j in new_place},
    )


def _refuse_unseen(names: Sequence[str], parts: Sequence[_Census], places: Sequence[int]) -> None:
    """Refuse a column with no exact value, unless it has intervals that hem its values in from both sides."""
    exact = np.any([p.exact for p in parts], axis=0)
    bounded = np.any([p.bounded for p in parts], axis=0).all(axis=1)
    if unseen := [names[j] for j in places if not (exact[j] or bounded[j])]:
        is_one = len(unseen) == 1
        raise InputError(
            f"column{'s' * (not is_one)} {listing(unseen)} {'has a gap or is' if is_one else 'have a gap or are'} "
            f"censored in every row; leave {'it' if is_one else 'them'} out"
        )


def _refuse_constant(source: _Source, values: Mapping[int, float]) -> None:
    if values:
        faults = [f"column {source.names[j]!r} is constant ({source.codings[j].show(x)})" for j, x in values.items()]
        raise InputError(
            f"{' and '.join(faults)}, so there is no density; leave out what is constant, or keep it in a joint model "
            'with fit(..., kinds="auto")'
        )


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
    bounded = np.zeros((len(block.columns), 2), bool)
    for j in [j for j, role in block.limits if role == "top"]:
        low, high = (ends[~np.isnan(block.columns[j])] for ends in block.bounds(j))
        bounded[j] = np.isfinite(low).any(), np.isfinite(high).any()
        highest[j] = np.max(high, where=np.isfinite(high), initial=highest[j])
    whole = weights is not None and bool(np.all((weights > 0) & (weights == weights.round())))
    dropped = len(raw) - len(block)
    return _Census(bad, dropped, count, exact, bounded, count_contradictions(block), lowest, highest, whole, *sums)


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
        limits={key: np.concatenate([piece.limits[key] for piece in pieces]) for key in pieces[0].limits},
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
