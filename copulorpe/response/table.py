"""The way in for a table of jets: one pass checks and counts it, and another draws the sample that is fitted."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from copulorpe.errors import InputError, check_choice
from copulorpe.execution.rows import Block, Rows
from copulorpe.frames.columns import as_floats, has_names, is_numeric, is_path, named_columns, pick, units_of
from copulorpe.ingestion.coding import Coding, Label, label_index
from copulorpe.ingestion.kinds import find_codings
from copulorpe.ingestion.sources import open_source
from copulorpe.ingestion.table import report_missing
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.response.jagged import as_mapping, flat_column
from copulorpe.response.jets import CUT_SLACK, Jets, Labels

R = TypeVar("R")

SAMPLE_ROWS = 1 << 18
# Thinning evens out the numbers of jets in these strata of log gen. The fakes are one stratum more.
_STRATA = np.arange(-500, 500) / 10
# Each category has coefficients of its own in every term, so a column of identifiers would never finish.
_MOST_CATEGORIES = 50


@dataclass(frozen=True, eq=False)
class JetTable:
    """A checked table. `labels` are the categories of each given column, and none for numbers.

    `sample` is all of a small table. Of a large one it is about `SAMPLE_ROWS` jets, as even in log gen as can be:
    the response is not biased by that, and the rare hard jets of a steep spectrum all stay. Only then are there
    `rows`, which `steps` turn into jets. `count` and `softest` are the number of matched jets, and their least reco.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    labels: Sequence[Labels]
    sample: Jets
    count: int
    softest: float
    rows: Rows | None
    steps: Sequence[Callable[[Any], Jets]]

    @property
    def is_thinned(self) -> bool:
        return self.rows is not None

    def map(self, step: Callable[[Jets], Jets]) -> "JetTable":
        """Transform the jets: those of the sample now, and the others in each later pass."""
        return replace(self, sample=step(self.sample), steps=[*self.steps, step])

    def total(self, summarise: Callable[[Jets], R], description: str) -> R:
        """The sum of `summarise` over all the jets, which takes a pass if the sample is not the whole."""
        if self.rows is None:
            return summarise(self.sample)
        return self.rows.total(partial(_in_turn, [*self.steps, summarise]), description)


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
    units, labels, rows = _read(data, names, threshold, weights, unmatched, event, labels)
    counts, gaps, strata, softest = _take_census(rows, unmatched)
    hint = "; lost jets and fakes need unmatched=True" if any(gaps[:2]) and not unmatched else ""
    report_missing([*names, str(threshold)], gaps, counts["incomplete"], missing, hint)
    if not counts["matched"]:
        raise InputError(f"no row has both {names[0]!r} and {names[1]!r}; give a table of matched jets")
    if strict:
        _refuse_unseen(names, threshold, counts, min(softest))
    steps: list[Callable[..., Jets]] = [partial(_usable_jets, unmatched, isinstance(threshold, str))]
    sample, whole = _sampled(rows, steps, strata)
    return JetTable(tuple(names), units, labels, sample, counts["matched"], min(softest), whole, steps)


def open_measured_jets(
    data: Any, names: Sequence[str], threshold: float | str, labels: Sequence[Labels], weights: Any
) -> JetTable:
    """Check a table that has reco and the given columns. Its jets all get a gen of 1, and `softest` their least reco.

    A row with NaN reco is a jet that was not measured, and is left out.
    """
    if is_path(data):
        from copulorpe.io.tables import read_table

        data = read_table(data)
    needed = list(dict.fromkeys([names[0], *names[2:], *([threshold] if isinstance(threshold, str) else [])]))
    data = as_mapping(data, needed)
    columns = named_columns(data)
    if not has_names(data) and len(columns) == len(needed):
        columns = dict(zip(needed, columns.values()))
    # The reader wants a column of gen. It gets reco again, which `_without_gen` then replaces.
    columns[names[1]] = pick(columns, needed)[0]
    units, _, rows = _read(columns, names, threshold, weights, False, None, labels)
    rows = rows.map(_without_gen)
    counts, gaps, strata, softest = _take_census(rows, True)
    if counts["incomplete"]:
        lacking = ", ".join(f"{n} in {name!r}" for name, n in zip([*names, threshold, "weights"], gaps) if n)
        raise InputError(f"missing or infinite values: {lacking}; mend or remove those jets")
    if not counts["matched"]:
        raise InputError(f"no row has a positive {names[0]!r}; give the jets that were measured")
    steps: list[Callable[..., Jets]] = [partial(_usable_jets, True, isinstance(threshold, str)), _matched]
    sample, whole = _sampled(rows, steps, strata)
    return JetTable(tuple(names), units, labels, sample, counts["matched"], min(softest), whole, steps)


def coding_of(labels: Labels) -> Coding:
    return Coding("category", "object", labels) if labels else Coding()


def _read(
    data: Any,
    names: Sequence[str],
    threshold: float | str,
    weights: Any,
    unmatched: bool,
    event: str | None,
    labels: Sequence[Labels] | None,
) -> tuple[tuple[str, ...], Sequence[Labels], Rows]:
    """The columns' units and labels, and rows of doubles in the order reco, gen, given, cut and event."""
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
    found = _find_labels(raw, names, text, len(extras)) if labels is None else labels
    codings = dict(zip(names, map(coding_of, [(), (), *found])))
    twins = {name: twin for name, twin in twins.items() if twin not in text}
    rows = raw.map_parts(partial(_coded, read, codings, labels is not None, twins, threshold, event))
    return units, found, rows if rows.lazy else Rows(list(rows.parts[0].split()))


def _without_gen(block: Block) -> Block:
    reco, _, *others = block.columns
    return replace(block, columns=[reco, np.ones(len(reco)), *others])


def _matched(jets: Jets) -> Jets:
    return jets.matched


def _take_census(rows: Rows, unmatched: bool) -> list[Any]:
    # A table with no rows has no census.
    census = rows.total(partial(_census, unmatched), "counting jets") if rows.parts else None
    return census or _census(unmatched, Block([np.empty(0)] * 4))


def _sampled(rows: Rows, steps: Sequence[Callable[..., Jets]], strata: Array) -> tuple[Jets, Rows | None]:
    """The sample, and the rows again if it is not all of them."""
    sample = Jets.joined(rows.total(partial(_in_turn, [*steps, partial(_thin, _chances(strata))]), "sampling jets"))
    return sample, rows if sample.stands_for.max() > 1 else None


def _twin(name: str) -> str:
    """The column that stands in for this one where a jet has no partner, as eta_gen does for eta_reco."""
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


def _coded(
    read: Sequence[str],
    codings: Mapping[str, Coding],
    refuse_new_labels: bool,
    twins: Mapping[str, str],
    threshold: float | str,
    event: str | None,
    block: Block,
) -> Block:
    from pandas.util import hash_array

    raw, weights = dict(zip(read, block.columns)), block.columns[len(read) :]
    columns = {name: coding.codes(raw[name], name, strict=refuse_new_labels) for name, coding in codings.items()}
    reco, gen, *_ = columns.values()
    for name, twin in twins.items():
        is_lacking = np.isnan(columns[name]) & np.isnan(reco + gen)
        columns[name] = np.where(is_lacking, as_floats(raw[twin]), columns[name])
    cut = as_floats(raw[threshold] if isinstance(threshold, str) else threshold)
    events = raw[event] if event else np.nan
    events = hash_array(np.asarray(events, object)).astype(float) if _is_text(events) else as_floats(events)
    return Block(broadcast(*columns.values(), cut, events), as_floats(weights[0]) if weights else None)


def _in_turn(steps: Sequence[Callable[[Any], Any]], value: Any) -> Any:
    for step in steps:
        value = step(value)
    return value


def _gaps(unmatched: bool, block: Block) -> Array:
    """For each coded column but the event, and for the weights, which rows lack a value that they should have."""
    values = np.array([*block.columns[:-1], block.weights_or_ones])
    excused = np.isnan(values) & unmatched & (np.isnan(values[0]) != np.isnan(values[1]))
    excused[-1] = False
    # A row of zero weight is as good as absent, whatever it holds.
    return np.asarray(~np.isfinite(values) & ~excused & (values[-1] != 0))


def _usable_jets(unmatched: bool, has_own_cuts: bool, block: Block) -> Jets:
    return _positive(_complete_jets(block, _gaps(unmatched, block), has_own_cuts))


def _complete_jets(block: Block, gaps: Array, has_own_cuts: bool = False) -> Jets:
    block = block.take(~gaps.any(axis=0) & (block.weights_or_ones != 0))
    reco, gen, *given, cut, event = block.columns
    cut = np.where((reco < cut) & (reco >= cut * (1 - CUT_SLACK)), reco, cut)
    return Jets(reco, gen, cut, event, block.weights_or_ones, np.ones(len(block)), given, has_own_cuts)


def _positive(jets: Jets) -> Jets:
    return jets.take(~((jets.reco <= 0) | (jets.gen <= 0)))


def _strata(jets: Jets) -> Array:
    return np.where(np.isnan(jets.gen), len(_STRATA) + 1, np.searchsorted(_STRATA, jets.predictors[0]))


def _census(unmatched: bool, block: Block) -> list[Any]:
    """Counts of rows by kind, of gaps by column and of jets by stratum; and the least reco, which a pass gathers."""
    gaps = _gaps(unmatched, block)
    jets = _complete_jets(block, gaps)
    usable = _positive(jets)
    matched = usable.matched
    faults = {
        "incomplete": gaps.any(axis=0),
        "negative_cut": jets.cut < 0,
        "below_cut": jets.reco < jets.cut,
        "bad_reco": jets.reco <= 0,
        "bad_gen": jets.gen <= 0,
    }
    counts = Counter(matched=len(matched), **{fault: int(rows.sum()) for fault, rows in faults.items()})
    strata = np.bincount(_strata(usable), minlength=len(_STRATA) + 2)
    return [counts, gaps.sum(axis=1), strata, (matched.reco.min(initial=np.inf),)]


def _refuse_unseen(names: Sequence[str], threshold: float | str, counts: Counter[str], softest: float) -> None:
    if counts["negative_cut"]:
        raise InputError(f"column {threshold!r}: {counts['negative_cut']} threshold(s) are negative; give 0 or more")
    if threshold and counts["below_cut"]:
        where = f"in {threshold!r}" if isinstance(threshold, str) else f"{threshold:g}, down to {softest:g}"
        raise InputError(
            f"column {names[0]!r}: {counts['below_cut']} value(s) lie below the threshold {where}; "
            "lower the threshold or remove those rows, or for raw pT name a column of each jet's own threshold"
        )
    for name, count in zip(names, (counts["bad_reco"], counts["bad_gen"])):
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
