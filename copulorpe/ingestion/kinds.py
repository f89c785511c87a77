"""Choosing each column's coding, from the kind that was asked for and from one pass over its values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from copulorpe.deferred import pd
from copulorpe.errors import InputError
from copulorpe.execution.rows import Block, Rows
from copulorpe.frames.columns import as_floats, is_numeric
from copulorpe.ingestion.coding import Coding, Kind, as_series, as_times, plain_labels
from copulorpe.numerics.arrays import Array

MAX_CATEGORIES = 1000
# Beyond this, doubles no longer tell whole numbers apart.
_LARGEST_INTEGER = 2.0**52
_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta")


@dataclass(frozen=True)
class _Sight:
    """The coding that suits one part of a column, and the weight of each label there."""

    coding: Coding
    weights: dict[Any, float] = field(default_factory=dict)


def find_codings(rows: Rows, names: Sequence[str], kinds: Sequence[Kind | None], factors: int) -> tuple[Coding, ...]:
    """The codings of the first columns of raw rows. The last `factors` columns are weights and counts."""
    if not any(kinds):
        return (Coding(),) * len(names)
    by_column = zip(*rows.each(partial(_survey, names, kinds, factors)))
    return tuple(_merged([s for s in sights if s], name) for sights, name in zip(by_column, names))


def _survey(names: Sequence[str], kinds: Sequence[Kind | None], factors: int, raw: Block) -> list[_Sight | None]:
    weights = np.ones(len(raw))
    for column in raw.columns[len(raw.columns) - factors :]:
        weights = weights * np.nan_to_num(np.abs(as_floats(column)), posinf=0)
    return [_look(column, name, kind, weights) for column, name, kind in zip(raw.columns, names, kinds)]


def _look(column: Any, name: str, kind: Kind | None, weights: Array) -> _Sight | None:
    if kind is None:
        return _Sight(Coding())
    series = as_series(column)[0]
    if series.isna().all():
        return None
    held = pd.api.types.infer_dtype(series, skipna=True)
    if kind == "time" or (kind == "auto" and (held in _TIMES or series.dtype.kind in "mM")):
        return _Sight(_of_times(as_times(series, name), held))
    if kind == "category" or (kind == "auto" and (held in ("boolean", "categorical") or not is_numeric(series))):
        return _of_labels(series, name, weights)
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


def _of_times(times: Any, held: str) -> Coding:
    if times.dtype.kind == "m" or times.dt.tz is None:
        return Coding("time", "date" if held == "date" else str(times.dtype))
    clock = times.dropna().dt.tz_localize(None)
    # A zone of dateutil prints as its file, whose path ends in the zone's name.
    zone = str(times.dt.tz).rpartition("zoneinfo/")[2].removesuffix("')").replace("tzutc()", "UTC")
    return Coding("time", str(clock.dtype), zone=zone, wall_clock=bool((clock == clock.dt.normalize()).all()))


def _of_labels(series: Any, name: str, weights: Array) -> _Sight:
    try:
        which, distinct = pd.factorize(series)
    except TypeError:
        raise InputError(f"column {name!r} holds lists or other containers; flatten it or leave it out") from None
    totals = np.bincount(which + 1, weights, len(distinct) + 1)[1:]
    _refuse_too_many(int(np.count_nonzero(totals)), name)
    if series.dtype == "category":
        categories, dtype = plain_labels(series.cat.categories)
        labels = tuple(categories[k] for k in distinct.codes)
        coding = Coding("category", dtype, (), categories, bool(series.cat.ordered))
    else:
        labels, dtype = plain_labels(list(distinct) if distinct.dtype == object else distinct)
        coding = Coding("category", dtype)
    return _Sight(coding, {label: total for label, total in zip(labels, totals.tolist()) if total})


def _merged(sights: Sequence[_Sight], name: str) -> Coding:
    if not sights:
        raise InputError(f"column {name!r} has a gap in every row; leave it out")
    first, kinds = sights[0].coding, {sight.coding.kind for sight in sights}
    if kinds == {"integer", "decimal"}:
        return next(sight.coding for sight in sights if sight.coding.kind == "decimal")
    if len(kinds) > 1:
        raise InputError(f"the parts of column {name!r} hold different kinds of value; give it one dtype")
    if not first.has_labels:
        return replace(first, wall_clock=all(sight.coding.wall_clock for sight in sights))
    weights: Counter[Any] = Counter()
    for sight in sights:
        weights.update(sight.weights)
    _refuse_too_many(len(weights), name)
    if first.categories is not None:
        first = replace(first, categories=tuple(dict.fromkeys(c for s in sights for c in s.coding.categories or ())))
    if first.ordered and first.categories:
        return replace(first, kind="ordered", labels=first.categories)
    if first.is_flag:
        return replace(first, labels=(False, True))
    # Ties go by the labels' text, so that neither the order of the rows nor that of a dtype's categories counts.
    return replace(
        first, labels=tuple(sorted(weights, key=lambda label: (-float(f"{weights[label]:.9g}"), str(label))))
    )


def _refuse_too_many(count: int, name: str) -> None:
    if count > MAX_CATEGORIES:
        raise InputError(
            f"column {name!r} has more than {MAX_CATEGORIES:,} categories; leave it out with columns=, merge the rare "
            f"ones, or pass kinds={{{name!r}: 'time'}} if it holds dates"
        )
