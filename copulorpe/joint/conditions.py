"""A user's conditions: checked, coded, and copied so that later changes to the caller's arrays do not count."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from copulorpe.copula.multivariate import positions
from copulorpe.errors import InputError, listing, warn
from copulorpe.frames.aliases import ColumnName
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import as_floats, has_names, is_instance, is_lazy, named_columns
from copulorpe.ingestion.coding import Coding, in_container
from copulorpe.ingestion.labels import NEW_LABEL, encode_rows
from copulorpe.joint.columns import intervals
from copulorpe.joint.law import Question
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.variables.support import Interval


@dataclass(frozen=True, eq=False)
class Conditions:
    """What is given, by the names of the columns.

    Attributes
    ----------
    codes : mapping
        The codes of the given values, in the order that the law takes them. Each is an array, which has no axes for a
        single value, or a Series, a DataArray or a dask collection.
    codings : mapping
        What each of those columns' codes stand for.
    ranges : mapping
        The slices and the sets, as the user gave them.
    """

    codes: Mapping[str, Any] = field(default_factory=dict)
    codings: Mapping[str, Coding] = field(default_factory=dict)
    ranges: Mapping[str, slice | frozenset[Any]] = field(default_factory=dict)

    @property
    def is_single(self) -> bool:
        return not any(np.ndim(x) for x in self.codes.values())

    def values(self) -> dict[str, Any]:
        """A copy of each column's own values, and its slice or its set if it has one."""
        values = {}
        for name, x in self.codes.items():
            codes = np.array(x) if is_instance(x, "pandas", "Series") else x.copy()
            values[name] = given_values(self.codings[name], codes)
        return values | dict(self.ranges)

    def __str__(self) -> str:
        words = []
        for name, x in self.codes.items():
            words.append(f"{name} {np.shape(x)}" if np.ndim(x) else f"{name} = {self.codings[name].show(float(x))}")
        for name, chosen in self.ranges.items():
            if isinstance(chosen, slice):
                words.append(f"{name} in [{chosen.start}, {chosen.stop}]")
            else:
                words.append(f"{name} in {{{', '.join(sorted(map(str, chosen)))}}}")
        return ", ".join(words)


def given_values(coding: Coding, codes: Any) -> Any:
    """The values that some given codes stand for. Numbers stay doubles, and a new label becomes a gap."""
    if coding.is_numeric:
        return codes
    if coding.has_labels:
        codes = in_container(_without_new_labels, codes)
    return coding.decode(codes)


def _without_new_labels(codes: Any) -> Array:
    return np.where(codes == NEW_LABEL, np.nan, codes)


def kept_copy(x: Any) -> Any:
    """A copy of some codes as doubles, with the labels of a Series or a DataArray. Lazy codes are not copied."""
    if is_lazy(x):
        return x
    codes = np.array(as_floats(x))
    if is_instance(x, "pandas", "Series"):
        return type(x)(codes, x.index)
    return x.copy(data=codes) if is_instance(x, "xarray", "DataArray") else codes


def read_conditions(
    marginals: Sequence[Marginal], given: Any, columns: Sequence[ColumnName] | None, *, integrates_gaps: bool
) -> tuple[Question, Conditions]:
    """Check the arguments of `JointDensity.conditional`."""
    names = [marginal.name for marginal in marginals]
    by_name = _by_name(given, names)
    by_place = dict(zip(positions(by_name, names), by_name.values()))
    ranges: dict[int, Any] = {place: x for place, x in by_place.items() if isinstance(x, slice)}
    ranges |= {place: frozenset(x) for place, x in by_place.items() if isinstance(x, Set)}
    valued = tuple(place for place in by_place if place not in ranges)

    others = tuple(place for place in range(len(names)) if place not in by_place)
    wanted = others if columns is None else positions(columns, names)
    if not wanted or set(wanted) & set(valued):
        raise InputError(
            f"each column is either given or remains, and one must remain; now {', '.join(by_name)} are given. "
            "Only a column that is given a slice or a set can also be named in columns="
        )

    coded_ranges = {place: _checked_range(marginals[place], chosen) for place, chosen in ranges.items()}
    values = aligned({names[place]: by_place[place] for place in valued}, broadcast=True)
    codes = _checked_values([marginals[place] for place in valued], list(values.values()), integrates_gaps)
    codings = {names[place]: marginals[place].coding for place in valued}
    named_ranges = {names[place]: chosen for place, chosen in ranges.items()}
    return Question(wanted, valued, coded_ranges), Conditions(codes, codings, named_ranges)


def _by_name(given: Any, names: Sequence[str]) -> dict[str, Any]:
    if is_instance(given, "pandas", "Series"):
        given = given.to_dict()
    values = named_columns(given) if has_names(given) else {}
    if not values:
        raise InputError(f"give the conditions as {{column: value}} or as a table, from {listing(names)}")
    if is_instance(given, "xarray", "Dataset"):
        # A coordinate is a condition only if the model has such a column.
        return {name: x for name, x in values.items() if name in given.data_vars or name in names}
    return values


def _checked_values(marginals: Sequence[Marginal], values: Sequence[Any], integrates_gaps: bool) -> dict[str, Any]:
    """An unseen label in a single condition is likely a misspelling, and is refused. In a table it is a new label."""
    codings = [marginal.coding for marginal in marginals]
    names = [marginal.name for marginal in marginals]
    for marginal, x in zip(marginals, values):
        if not is_lazy(x) and not np.ndim(x):
            marginal.encode(x)
    codes = dict(zip(names, map(kept_copy, encode_rows(codings, names, values))))
    for marginal, x in zip(marginals, codes.values()):
        if is_lazy(x):
            continue
        x = as_floats(x)
        if x.ndim == 0 and not (integrates_gaps and np.isnan(x)):
            _refuse_impossible(marginal, float(x))
        _warn_if_beyond(marginal, x, x)
    shapes = [x.shape for x in codes.values() if not (is_lazy(x) or is_instance(x, "xarray", "DataArray"))]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the conditions have shapes {shapes}; make them equal") from None
    return codes


def _refuse_impossible(marginal: Marginal, code: float) -> None:
    if np.isnan(code):
        way_out = "fit with missing='model'"
    elif not np.isfinite(marginal.log_density(np.array([code]))[0]):
        way_out = f"give a value {marginal.domain()}"
    else:
        return
    raise InputError(f"the model has no density at {marginal.name} = {marginal.coding.show(code)}; {way_out}")


def _checked_range(marginal: Marginal, chosen: slice | frozenset[Any]) -> list[Interval]:
    """The intervals of codes, each with some probability, that a slice or a set of values fills."""
    if isinstance(chosen, slice) and (chosen.step is not None or np.ndim(chosen.start) or np.ndim(chosen.stop)):
        raise InputError(f"the slice of {marginal.name!r} needs two single bounds and no step, as in slice(50, None)")
    lows, highs = np.array([[as_floats(end).item() for end in ends] for ends in intervals(marginal, chosen)]).T
    has_gap = np.isnan([lows, highs]).any()
    stretches = marginal.stretch(np.nan_to_num(lows, neginf=-np.inf), np.nan_to_num(highs, posinf=np.inf))
    has_probability = stretches.high > stretches.low
    if has_gap or not has_probability.any():
        raise InputError(f"the model gives {marginal.name} in {chosen} no probability; give values {marginal.domain()}")
    _warn_if_beyond(marginal, lows[:1], highs[:1])
    return list(zip(lows[has_probability].tolist(), highs[has_probability].tolist()))


def _warn_if_beyond(marginal: Marginal, low: Array, high: Array) -> None:
    is_beyond = (low > marginal.extent[1]) | (high < marginal.extent[0])
    is_new = marginal.coding.has_labels & (low == NEW_LABEL)
    count = np.count_nonzero(is_beyond & ~is_new)
    if count:
        which = "the condition" if low.size == 1 else f"in {count} of {low.size} rows, the condition"
        warn(f"{which} on {marginal.name!r} lies outside the data, so the result is an extrapolation")
