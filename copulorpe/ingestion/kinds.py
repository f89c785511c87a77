"""Choosing each column's coding, from the kind that was asked for and from one pass over its values."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from copulorpe.deferred import pd
from copulorpe.errors import InputError
from copulorpe.execution.rows import Block, Rows
from copulorpe.frames.columns import as_floats, as_series, is_numeric
from copulorpe.ingestion.coding import Coding, Kind, plain_labels
from copulorpe.ingestion.time_codings import TimeSample, sample_times, time_coding
from copulorpe.ingestion.times import as_times, is_iso_text
from copulorpe.numerics.arrays import Array

MAX_CATEGORIES = 1000
# Beyond this, doubles no longer tell whole numbers apart.
_LARGEST_INTEGER = 2.0**52
_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta")
# A column is an identifier if at least this share of its rows have a label that no other row has.
_SINGLES_OF_IDENTIFIER = 0.8


@dataclass(frozen=True)
class Unusable:
    """Why a column cannot be modelled, and the way out, in words that follow its name."""

    cause: str
    way_out: str = "leave it out"

    def error(self, name: str) -> InputError:
        return InputError(f"column {name!r} {self.cause}; {self.way_out}")


EMPTY = Unusable("has a gap in every row")
_NESTED = Unusable("holds lists or other containers", "flatten it or leave it out")
_TOO_MANY = Unusable(
    f"has more than {MAX_CATEGORIES:,} categories",
    "leave it out with columns=, merge the rare ones, or convert it with pandas.to_datetime if it holds dates",
)


@dataclass(frozen=True)
class _Sight:
    """The coding that suits one part of a column, with the weight and the rows of each label, or some of the times."""

    coding: Coding
    weights: dict[Any, float] = field(default_factory=dict)
    rows: dict[Any, float] = field(default_factory=dict)
    times: TimeSample | None = None


def find_codings(rows: Rows, names: Sequence[str], kinds: Sequence[Kind | None], factors: int) -> tuple[Coding, ...]:
    """The codings of the first columns of raw rows. The last `factors` columns are weights."""
    codings = []
    for name, found in zip(names, survey(rows, names, kinds, ["weights"] * factors)):
        if isinstance(found, Unusable):
            raise found.error(name)
        codings.append(found)
    return tuple(codings)


def survey(
    rows: Rows, names: Sequence[str], kinds: Sequence[Kind | None], factors: Sequence[str]
) -> list[Coding | Unusable]:
    """For each of the first columns of raw rows, its coding or why it has none.

    `factors` says of each of the last columns whether it holds "weights" or "counts".
    """
    if not any(kinds):
        return [Coding()] * len(names)
    by_column = list(zip(*rows.each(partial(_survey_part, names, kinds, factors))))
    # Text that spells dates in only some of its parts is labels after all.
    settled = ["category" if kind == "auto" and _is_partly_dates(own) else kind for kind, own in zip(kinds, by_column)]
    if settled != list(kinds):
        return survey(rows, names, settled, factors)  # type: ignore[arg-type]
    return [_merged(sights, name, kind) for sights, name, kind in zip(by_column, names, kinds)]


def _is_partly_dates(sights: Sequence[_Sight | Unusable]) -> bool:
    codings = [sight.coding for sight in sights if isinstance(sight, _Sight)]
    return any(coding.text_form for coding in codings) and any(coding.has_labels for coding in codings)


def _survey_part(
    names: Sequence[str], kinds: Sequence[Kind | None], factors: Sequence[str], raw: Block
) -> list[_Sight | Unusable]:
    weights = counts = np.ones(len(raw))
    for role, column in zip(factors, raw.columns[len(raw.columns) - len(factors) :]):
        factor = np.nan_to_num(np.abs(as_floats(column)), posinf=0)
        weights = weights * factor
        counts = factor if role == "counts" else counts
    return [_look(column, name, kind, weights, counts) for column, name, kind in zip(raw.columns, names, kinds)]


def _look(column: Any, name: str, kind: Kind | None, weights: Array, counts: Array) -> _Sight | Unusable:
    if kind is None:
        return _Sight(Coding())
    series = as_series(column)[0]
    if series.isna().all():
        return EMPTY
    held = pd.api.types.infer_dtype(series, skipna=True)
    if kind == "time" or (kind == "auto" and (held in _TIMES or series.dtype.kind in "mM")):
        return _of_times(series, name, weights, "date" if held == "date" else None)
    if kind == "auto" and held == "string" and is_iso_text(series):
        # Text such as 2024-13-45 has the form, but is no date.
        with suppress(InputError):
            return _of_times(series, name, weights, "text")
    if kind == "category" or (kind == "auto" and (held in ("boolean", "categorical") or not is_numeric(series))):
        return _of_labels(series, weights, counts)
    if not is_numeric(series):
        raise InputError(f"column {name!r} is not numeric, so it cannot be {kind!r}; call it a 'category' or a 'time'")
    return _Sight(_of_numbers(series, name, kind, weights))


def _of_numbers(series: Any, name: str, kind: Kind, weights: Array) -> Coding:
    dtype = getattr(series.dtype, "numpy_dtype", series.dtype)
    if kind == "continuous":
        return Coding("continuous", "float32" if dtype == "float32" else "float64")
    x = as_floats(series)
    x = x[np.isfinite(x) & (weights > 0)]
    whole = (x == x.round()) & (np.abs(x) < _LARGEST_INTEGER)
    if kind == "integer" and not whole.all():
        raise InputError(f"column {name!r} has values such as {x[~whole][0]:g}; round them, or call it 'continuous'")
    return Coding("integer" if whole.all() else "decimal", dtype.name if dtype.kind in "iuf" else "float64")


def _of_times(series: Any, name: str, weights: Array, dtype: str | None) -> _Sight | Unusable:
    times = as_times(series, name)
    counted = times.notna().to_numpy() & (weights > 0)
    if not counted.any():
        return EMPTY
    sample = sample_times(series[counted], times[counted], dtype)
    return _Sight(sample.coding, times=sample)


def _of_labels(series: Any, weights: Array, counts: Array) -> _Sight | Unusable:
    try:
        which, distinct = pd.factorize(series)
    except TypeError:
        return _NESTED
    totals = np.bincount(which + 1, weights, len(distinct) + 1)[1:]
    if np.count_nonzero(totals) > MAX_CATEGORIES:
        return _TOO_MANY
    if series.dtype == "category":
        categories, dtype = plain_labels(series.cat.categories)
        labels = tuple(categories[k] for k in distinct.codes)
        coding = Coding("category", dtype, (), categories, bool(series.cat.ordered))
    else:
        labels, dtype = plain_labels(list(distinct) if distinct.dtype == object else distinct)
        coding = Coding("category", dtype)
    rows = np.bincount(which + 1, counts * (weights > 0), len(distinct) + 1)[1:]
    present = np.flatnonzero(totals)
    return _Sight(coding, {labels[k]: totals[k] for k in present}, {labels[k]: rows[k] for k in present})


def _merged(found: Sequence[_Sight | Unusable], name: str, kind: Kind | None) -> Coding | Unusable:
    if faults := [fault for fault in found if isinstance(fault, Unusable) and fault != EMPTY]:
        return faults[0]
    sights = [sight for sight in found if isinstance(sight, _Sight)]
    if not sights:
        return EMPTY
    kinds = {sight.coding.kind for sight in sights}
    if kinds == {"integer", "decimal"}:
        return next(sight.coding for sight in sights if sight.coding.kind == "decimal")
    if len(kinds) > 1:
        raise InputError(f"the parts of column {name!r} hold different kinds of value; give it one dtype")
    if kinds == {"time"}:
        return time_coding([sight.times for sight in sights if sight.times])
    return _merged_labels(sights, kind) if kinds == {"category"} else sights[0].coding


def _merged_labels(sights: Sequence[_Sight], kind: Kind | None) -> Coding | Unusable:
    weights: Counter[Any] = Counter()
    rows: Counter[Any] = Counter()
    for sight in sights:
        weights.update(sight.weights)
        rows.update(sight.rows)
    if len(weights) > MAX_CATEGORIES:
        return _TOO_MANY
    first = sights[0].coding
    if first.categories is not None:
        first = replace(first, categories=tuple(dict.fromkeys(c for s in sights for c in s.coding.categories or ())))
    if first.ordered and first.categories:
        return replace(first, kind="ordered", labels=first.categories)
    if first.is_flag:
        return replace(first, labels=(False, True))
    # Ties go by the labels' text, so that neither the order of the rows nor that of a dtype's categories counts.
    labels = sorted(weights, key=lambda label: (-float(f"{weights[label]:.9g}"), str(label)))
    singles = sum(count == 1 for count in rows.values())
    is_identifier = kind == "auto" and singles >= _SINGLES_OF_IDENTIFIER * rows.total()
    return replace(first, labels=tuple(labels), is_identifier=bool(is_identifier))
