"""The way in for a table of jets: one pass checks and counts it, and another draws the sample that is fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from copulorpe.errors import InputError, check_choice, warn
from copulorpe.execution.rows import Block, Rows
from copulorpe.frames.columns import as_floats, has_names, is_numeric, is_path, named_columns, pick, units_of
from copulorpe.ingestion.coding import Coding, Label, label_index
from copulorpe.ingestion.kinds import find_codings
from copulorpe.ingestion.sources import open_source
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.response.jagged import as_mapping, flat_column
from copulorpe.response.jets import Jets, Labels

R = TypeVar("R")

SAMPLE_ROWS = 1 << 18
# Thinning evens out the numbers of jets in these strata of log gen. The fakes are one stratum more.
_STRATA = np.arange(-500, 500) / 10
# A cut that is computed from single-precision columns may exceed its own jet's reco by this share.
CUT_SLACK = 1e-6
# Each category has coefficients of its own in every term, so a column of identifiers would never finish.
_MOST_CATEGORIES = 50


@dataclass(frozen=True, eq=False)
class JetTable:
    """A checked table. `labels` are the categories of each given column, and none for numbers.

    `sample` is all of a small table. Of a large one it is about `SAMPLE_ROWS` jets, as even in log gen as can be:
    the response is not biased by that, and the rare hard jets of a steep spectrum all stay. `count` and `softest`
    are the number of matched jets in the table, and their least reco.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    labels: tuple[Labels, ...]
    sample: Jets
    count: int
    softest: float
    rows: Rows
    unmatched: bool

    @property
    def is_thinned(self) -> bool:
        return bool(self.sample.stands_for.max() > 1)

    def total(self, summarise: Callable[[Jets], R], description: str) -> R:
        """The sum of `summarise` over all the jets, which takes a pass if the sample is not the whole."""
        if not self.is_thinned:
            return summarise(self.sample)
        return self.rows.total(partial(_summarise, self.unmatched, summarise), description)


@dataclass(frozen=True)
class _Coder:
    """Turns the raw columns that were `read` into doubles, in the order reco, gen, given, cut and event.

    A given column's twin, as eta_gen is to eta_reco, stands in for it where a jet has no partner.
    """

    read: Sequence[str]
    codings: dict[str, Coding]
    twins: dict[str, str]
    threshold: float | str
    event: str | None
    strict: bool

    def __call__(self, block: Block) -> Block:
        from pandas.util import hash_array

        raw, weights = dict(zip(self.read, block.columns)), block.columns[len(self.read) :]
        columns = {name: coding.codes(raw[name], name, strict=self.strict) for name, coding in self.codings.items()}
        reco, gen, *_ = columns.values()
        for name, twin in self.twins.items():
            is_lacking = np.isnan(columns[name]) & np.isnan(reco + gen)
            columns[name] = np.where(is_lacking, as_floats(raw[twin]), columns[name])
        cut = as_floats(raw[self.threshold] if isinstance(self.threshold, str) else self.threshold)
        event = raw.get(self.event or "", np.nan)
        event = hash_array(np.asarray(event, object)).astype(float) if _is_text(event) else as_floats(event)
        return Block(broadcast(*columns.values(), cut, event), as_floats(weights[0]) if weights else None)


@dataclass(frozen=True, eq=False)
class _Census:
    """Counts of rows, which add up over blocks."""

    gaps: Array
    dropped: int
    not_positive: Array
    below_cut: int
    negative_cut: int
    matched: int
    strata: Array
    softest: float

    def __add__(self, other: "_Census") -> "_Census":
        sums = _Census(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values())))
        return replace(sums, softest=min(self.softest, other.softest))


def open_jets(
    data: Any,
    names: Sequence[str],
    threshold: float | str,
    *,
    weights: Any = None,
    missing: str = "raise",
    unmatched: bool = False,
    event: str | None = None,
    labels: Sequence[Labels] | None = None,
    strict: bool = True,
) -> JetTable:
    """Check the columns reco, gen and given. Unless `strict`, jets that cannot have been seen are let through."""
    check_choice("missing", missing, ("raise", "drop"))
    if is_path(data):
        from copulorpe.io.tables import read_table

        data = read_table(data)
    columns, cut = named_columns(as_mapping(data, names)), [threshold] if isinstance(threshold, str) else []
    if not has_names(data) and len(columns) == len(names) and not set(names) & set(columns):
        columns = dict(zip(names, columns.values()))
    units = tuple(units_of(data, name, column) for name, column in zip(names, pick(columns, names)))
    twins = {name: _twin(name) for name in names[2:] if unmatched and _twin(name) in columns}
    event = event if event in columns else None
    read = [*names, *dict.fromkeys(name for name in (*cut, event, *twins.values()) if name and name not in names)]
    columns |= {name: flat_column(name, column) for name, column in zip(read, pick(columns, read))}
    extras = {} if weights is None else {"weights": flat_column("weights", weights)}
    text = [name for name in read[2:] if name not in cut and _is_text(columns[name])]
    raw = open_source(columns, read, extras, text.__contains__)[2]
    labels = _find_labels(raw, names, text, len(extras)) if labels is None else labels
    codings = dict(zip(names, map(coding_of, [(), (), *labels])))
    twins = {name: twin for name, twin in twins.items() if twin not in text}
    rows = _coded(raw, _Coder(read, codings, twins, threshold, event, not strict))
    census = rows.total(partial(_census, unmatched), "counting jets") if rows.parts else None
    if census is not None:
        _report_gaps([*names, str(threshold), "weights"], census, missing, unmatched)
    if census is None or not census.matched:
        raise InputError(f"no row has both {names[0]!r} and {names[1]!r}; give a table of matched jets")
    if strict:
        _refuse_unseen(names, threshold, census)
    thin = partial(_summarise, unmatched, partial(_thin, _chances(census.strata)))
    sample = Jets.joined(rows.total(thin, "sampling jets"))
    return JetTable(tuple(names), units, tuple(labels), sample, census.matched, census.softest, rows, unmatched)


def _twin(name: str) -> str:
    return name.replace("reco", "gen") if "reco" in name else name.replace("gen", "reco")


def _is_text(column: Any) -> bool:
    dtype = getattr(column, "dtype", None)
    return str(dtype) == "category" or not (is_numeric(column) or getattr(dtype, "kind", "O") in "mMc")


def _find_labels(raw: Rows, names: Sequence[str], text: Sequence[str], factors: int) -> list[Labels]:
    """One more pass, if a given column is text."""
    codings = find_codings(raw, names, ["category" if name in text else None for name in names], factors)
    for name, coding in zip(names, codings):
        if len(coding.labels) > _MOST_CATEGORIES:
            raise InputError(
                f"column {name!r} has {len(coding.labels)} categories; merge them into {_MOST_CATEGORIES} or fewer, "
                "or convert it to numbers"
            )
    # Intervals and times are known by their text.
    indexes = (label_index(coding.labels, coding.dtype).tolist() for coding in codings[2:])
    return [tuple(label if isinstance(label, Label) else str(label) for label in index) for index in indexes]


def coding_of(labels: Labels) -> Coding:
    return Coding("category", "object", labels) if labels else Coding()


def _coded(raw: Rows, code: Callable[[Block], Block]) -> Rows:
    return raw.map_parts(code) if raw.lazy else Rows(list(code(raw.parts[0]).split()))


def _gaps(unmatched: bool, block: Block) -> Array:
    """For each coded column but the event, and for the weights, which rows lack a value that they should have."""
    values = np.array([*block.columns[:-1], block.weights_or_ones])
    excused = np.isnan(values) & unmatched & (np.isnan(values[0]) != np.isnan(values[1]))
    excused[-1] = False
    # A row of zero weight is as good as absent, whatever it holds.
    return np.asarray(~np.isfinite(values) & ~excused & (values[-1] != 0))


def _jets(block: Block, gaps: Array) -> Jets:
    block = block.take(~gaps.any(axis=0) & (block.weights_or_ones != 0))
    reco, gen, *given, cut, event = block.columns
    cut = np.where((reco < cut) & (reco >= cut * (1 - CUT_SLACK)), reco, cut)
    return Jets(reco, gen, cut, event, block.weights_or_ones, np.ones(len(block)), given)


def _summarise(unmatched: bool, summarise: Callable[[Jets], R], block: Block) -> R:
    return summarise(_possible(_jets(block, _gaps(unmatched, block))))


def _possible(jets: Jets) -> Jets:
    return jets.take(~((jets.reco <= 0) | (jets.gen <= 0)))


def _strata(jets: Jets) -> Array:
    return np.where(np.isnan(jets.gen), len(_STRATA) + 1, np.searchsorted(_STRATA, jets.predictors[0]))


def _census(unmatched: bool, block: Block) -> _Census:
    gaps = _gaps(unmatched, block)
    jets = _jets(block, gaps)
    possible = _possible(jets)
    matched = possible.matched
    return _Census(
        gaps.sum(axis=1),
        int(gaps.any(axis=0).sum()),
        np.array([np.sum(jets.reco <= 0), np.sum(jets.gen <= 0)]),
        int(np.sum(jets.reco < jets.cut)),
        int(np.sum(jets.cut < 0)),
        len(matched),
        np.bincount(_strata(possible), minlength=len(_STRATA) + 2),
        float(matched.reco.min(initial=np.inf)),
    )


def _report_gaps(names: Sequence[str], census: _Census, missing: str, unmatched: bool) -> None:
    if not census.dropped:
        return
    counts = ", ".join(f"{n} in {name!r}" for name, n in zip(names, census.gaps) if n)
    if missing == "raise":
        hint = "; lost jets and fakes need unmatched=True" * (bool(census.gaps[:2].any()) and not unmatched)
        raise InputError(f"missing or infinite values: {counts}; mend them, or pass missing='drop'{hint}")
    warn(f"dropped {census.dropped} row(s) with missing or infinite values ({counts})")


def _refuse_unseen(names: Sequence[str], threshold: float | str, census: _Census) -> None:
    if census.negative_cut:
        raise InputError(f"column {threshold!r}: {census.negative_cut} threshold(s) are negative; give 0 or more")
    if threshold and census.below_cut:
        where = f"in {threshold!r}" if isinstance(threshold, str) else f"{threshold:g}, down to {census.softest:g}"
        raise InputError(
            f"column {names[0]!r}: {census.below_cut} value(s) lie below the threshold {where}; "
            "lower the threshold or remove those rows, or for raw pT name a column of each jet's own threshold"
        )
    for name, count in zip(names, census.not_positive):
        if count:
            raise InputError(
                f"column {name!r}: {count} value(s) are not positive; remove those unmatched or lost jets, "
                "or give them NaN there and pass unmatched=True"
            )


def _chances(counts: Array) -> Array:
    """The chance of keeping a jet of each stratum, such that the fuller strata keep equal numbers."""
    if counts.sum() <= SAMPLE_ROWS:
        return np.ones(len(counts))
    ranked = np.unique(np.r_[0, counts])
    most = np.interp(SAMPLE_ROWS, np.minimum.outer(ranked, counts).sum(axis=1), ranked)
    return np.asarray(most / np.maximum(counts, most))


def _thin(chances: Array, jets: Jets) -> tuple[Jets, ...]:
    """A tuple, because adding the results of a pass then gathers them."""
    if chances.min() == 1:
        return (jets,)
    chance = chances[_strata(jets)]
    return (replace(jets, stands_for=1 / chance).take(jets.uniforms(0) <= chance),)
