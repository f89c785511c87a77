"""Between a column's own values and the doubles that stand for them inside every fit.

A label is coded by its place in `labels`, a date by its seconds since 1970, and a duration by its seconds.
Dates on a calendar are moved a little, so that they are evenly spaced.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from copulorpe.deferred import pd
from copulorpe.errors import InputError, listing, nearest
from copulorpe.frames.columns import as_floats, as_series, is_instance, is_lazy
from copulorpe.ingestion.calendars import Calendar
from copulorpe.ingestion.times import YEARS_OF_TEXT, as_iso_text, as_times, seconds_of, start_of_next_period
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

Kind = Literal["auto", "continuous", "integer", "category", "time"]
Label = str | int | float | bool
# The code of a label that the fit did not see.
NEW_LABEL = -1.0
_TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_HELD_AS = {"date": "datetime64[s]", "text": "datetime64[us]"}
# The seconds from 1680 to 2260, within which every version of pandas knows the offsets of a zone.
_YEARS_OF_ZONES = (-9.15e9, 9.15e9)


@stored("coding")
@dataclass(frozen=True)
class Coding:
    """What a column holds.

    `kind` is "number" if nothing was said of the column, and "decimal" for floats whose samples are to be
    rounded and heaped as the data are. `dtype` is that of the samples, as pandas spells it, or "date" or "text".

    For labels, `dtype` is that of the labels themselves, and `categories` lists those of a categorical dtype in its
    own order. An identifier's labels were nearly all different, so they tell nothing of other columns.

    For times, `zone` is a time zone. With `wall_clock` they are coded as its clocks show them, so that days are equal.
    `markers` pairs a far time such as 9999-12-31T23:59:59 with a code on the steps of the other times. `text_form` is
    the form of samples that are ISO text.
    """

    kind: Literal["number", "continuous", "decimal", "integer", "time", "ordered", "category"] = "number"
    dtype: str = "float64"
    labels: tuple[Any, ...] = ()
    categories: tuple[Any, ...] | None = None
    ordered: bool = False
    zone: str = ""
    wall_clock: bool = False
    calendar: Calendar | None = None
    markers: tuple[tuple[str, float], ...] = ()
    text_form: str = ""
    is_identifier: bool = False

    @property
    def has_labels(self) -> bool:
        return self.kind in ("ordered", "category")

    @property
    def is_numeric(self) -> bool:
        """Whether the values are their own codes."""
        return not self.has_labels and self.kind != "time"

    @property
    def is_as_recorded(self) -> bool:
        """Whether samples keep the step and the favoured values of the data."""
        return self.kind not in ("number", "continuous")

    @property
    def is_flag(self) -> bool:
        """Bools are categories, but keep the order False, True, which gives them a CDF and a mean."""
        return self.has_labels and self.dtype == "bool"

    def encode(self, values: Any, name: str) -> Any:
        """The codes of `values`, with NaN for gaps. Labelled containers keep their labels, and lazy ones stay lazy."""
        return values if self.is_numeric else in_container(partial(self.codes, name=name), values)

    def codes(self, values: Any, name: str, *, strict: bool = True) -> Array:
        """The codes of values in memory. A label that the fit did not see is refused if `strict`, and else a gap."""
        if self.is_numeric:
            return as_floats(values)
        if not self.has_labels:
            series, shape = as_series(values)
            return self._time_codes(series, name).reshape(shape)
        codes, unseen = self.places(values)
        if unseen and strict:
            others = f" and {len(unseen) - 1} more" if len(unseen) > 1 else ""
            raise InputError(
                f"column {name!r} has {self.show_unseen(unseen[0])}{others}, which the fit did not see; its categories "
                f"are {listing([str(label) for label in self._index])}. Give one of those, or refit with the new ones"
            )
        return np.where(codes == NEW_LABEL, np.nan, codes) if unseen else codes

    def places(self, values: Any) -> tuple[Array, list[Any]]:
        """The codes of labels in memory, with `NEW_LABEL` for those that the fit did not see, and a list of those."""
        series, shape = as_series(values)
        which, distinct = pd.factorize(series)
        places = [self._places.get(value, self._places.get(str(value), NEW_LABEL)) for value in distinct]
        unseen = [value for value, place in zip(distinct, places) if place == NEW_LABEL]
        return np.array([*places, np.nan], float)[which].reshape(shape), unseen

    def show_unseen(self, label: Any) -> str:
        """A label that the fit did not see, for a message, with the known one that it may be a misspelling of."""
        close = None if self.is_identifier else nearest(label, [str(known) for known in self._index])
        return f"{str(label)!r} (did you mean {close!r}?)" if close else repr(str(label))

    def end_of_period(self, value: Any, name: str) -> float | None:
        """The code of the first instant after the day, month or other period that a text such as "2024-02" names.

        It is None unless the column holds dates and the value is text.
        """
        if self.kind != "time" or self._is_duration or not isinstance(value, str):
            return None
        after = start_of_next_period(value)
        return None if after is None else float(replace(self, markers=()).codes(after, name))

    def instants(self, codes: Array) -> Array:
        """The seconds since 1970 in UTC that codes of dates stand for. Other codes are passed on.

        Unlike codes, these can be compared from one column to another.
        """
        if self.kind != "time" or self._is_duration:
            return codes
        seconds = codes if self.calendar is None else self.calendar.seconds(codes)
        if self.wall_clock:
            clock = _as_dtype(np.clip(np.ravel(seconds), *_YEARS_OF_ZONES), np.dtype("datetime64[s]"))
            offsets = seconds_of(clock) - seconds_of(self._in_zone(pd.DatetimeIndex(clock)).tz_convert(None))
            seconds = seconds - np.nan_to_num(offsets).reshape(np.shape(seconds))
        return seconds

    def from_instants(self, seconds: Array) -> Array:
        """The inverse of `instants`."""
        if self.kind != "time" or self._is_duration:
            return seconds
        if self.wall_clock:
            utc = _as_dtype(np.clip(np.ravel(seconds), *_YEARS_OF_ZONES), np.dtype("datetime64[s]"))
            clock = pd.DatetimeIndex(utc, tz="UTC").tz_convert(self.zone).tz_localize(None)
            seconds = seconds + np.nan_to_num(seconds_of(clock) - seconds_of(utc)).reshape(np.shape(seconds))
        return seconds if self.calendar is None else self.calendar.codes(seconds)

    def decode(self, codes: Any, *, plain: bool = False) -> Any:
        """The values of `codes`, in the column's dtype. NumPy stands in for a dtype of pandas if `plain` is set or
        the codes are not a vector in memory, and a wider dtype holds any gaps."""
        if is_instance(codes, "xarray", "DataArray"):
            return codes.copy(deep=False, data=self.decode(codes.data, plain=True))
        if is_lazy(codes):
            return codes.map_blocks(self.decode, plain=True, meta=self.decode(np.empty((0,) * codes.ndim), plain=True))
        codes = np.asarray(codes)
        if self.is_numeric:
            return self._numbers(codes)[()]
        plain = plain or codes.ndim != 1
        values = self._labels(codes.ravel(), plain) if self.has_labels else self._times(codes.ravel(), plain)
        return values.reshape(codes.shape)[()] if plain else values

    def show(self, code: float) -> str:
        """One value, for a message."""
        return f"{code:g}" if self.is_numeric or not np.isfinite(code) else str(self.decode(code))

    @cached_property
    def _index(self) -> Any:
        return label_index(self.labels, self.dtype)

    @cached_property
    def _places(self) -> dict[Any, int]:
        """By Python's own equality, under which 1, 1.0 and True are one label. Other objects go by their text."""
        by_text = {str(label): k for k, label in enumerate(self._index)}
        return by_text | {label: k for k, label in enumerate(self._index)}

    @property
    def _is_duration(self) -> bool:
        return self.dtype.startswith("timedelta")

    def _time_codes(self, series: Any, name: str) -> Array:
        if series.isna().all():
            return np.full(len(series), np.nan)
        times = as_times(series, name, duration=self._is_duration)
        if self._is_duration != (times.dtype.kind == "m"):
            raise InputError(f"column {name!r} holds {'durations' if self._is_duration else 'dates'}; give the same")
        if self._is_duration:
            return (times / pd.Timedelta(1, "s")).to_numpy(float, na_value=np.nan)
        if times.dt.tz is not None and not self.zone:
            raise InputError(f"column {name!r} has no time zone, so give its times without one")
        if self.zone and series.dtype.kind == "M" and times.dt.tz is None:
            raise InputError(f"column {name!r} is in {self.zone}, and datetime64 values have no zone; localise them")
        if self.zone:
            # Text without a zone is read in the column's own.
            times = _localised(times.dt, self.zone, len(times)) if times.dt.tz is None else times
            times = times.dt.tz_convert(self.zone if self.wall_clock else "UTC").dt.tz_localize(None)
        seconds = seconds_of(times)
        codes = seconds if self.calendar is None else self.calendar.codes(seconds)
        for time, code in self.markers:
            codes = np.where(np.abs(seconds - seconds_of(np.datetime64(time))) < 1, code, codes)
        return codes

    def _numbers(self, codes: Array) -> Array:
        if np.dtype(self.dtype).kind == "f":
            return codes.astype(self.dtype, copy=False)
        if not np.isfinite(codes).all():
            return codes
        limits = np.iinfo(self.dtype)
        return np.clip(codes.round(), limits.min, np.nextafter(limits.max + 1.0, 0)).astype(self.dtype)

    def _labels(self, codes: Array, plain: bool) -> Any:
        gaps = np.isnan(codes)
        places = np.where(gaps, -1, codes.round().clip(0, len(self.labels) - 1)).astype(int)
        if self.categories is not None and not plain:
            categories = label_index(self.categories, self.dtype)
            own = np.append(categories.get_indexer(self._index), -1)
            return pd.Categorical.from_codes(own[places], categories, self.ordered)
        labels = self._index.to_numpy()
        return np.append(labels.astype(object), np.nan)[places] if gaps.any() else labels[places]

    def _times(self, codes: Array, plain: bool) -> Any:
        dtype = np.dtype(_HELD_AS.get(self.dtype, self.dtype))
        if self._is_duration:
            return _as_dtype(codes, dtype)
        seconds = codes if self.calendar is None else self.calendar.seconds(codes)
        if self.dtype in _HELD_AS:
            seconds = np.where(np.isinf(seconds), np.nan, np.clip(seconds, *YEARS_OF_TEXT))
        clock = _as_dtype(seconds, dtype)
        for time, code in self.markers:
            clock[np.abs(codes - code) < 1e-3] = np.datetime64(time)
        if self.dtype == "date":
            return clock.astype("datetime64[D]").astype(object)
        if self.dtype == "text":
            return as_iso_text(self._in_zone(pd.DatetimeIndex(clock)), self.text_form)
        if not self.zone:
            return clock
        times = self._in_zone(pd.DatetimeIndex(clock))
        return times.to_numpy(object) if plain else times.array

    def _in_zone(self, clock: Any) -> Any:
        """A DatetimeIndex of the clock that the codes follow, as times in the column's zone."""
        if not self.zone:
            return clock
        if self.wall_clock:
            return _localised(clock, self.zone, len(clock))
        return clock.tz_localize("UTC").tz_convert(self.zone)


def in_container(codes_of: Callable[[Any], Array], values: Any) -> Any:
    """The codes that a function gives values in memory, in the values' own container, with its labels and laziness."""
    if is_instance(values, "xarray", "DataArray"):
        return values.copy(deep=False, data=in_container(codes_of, values.data))
    if is_instance(values, "dask.dataframe", "Series"):
        return values.map_partitions(partial(in_container, codes_of), meta=(values.name, float))
    if is_lazy(values):
        return values.map_blocks(partial(in_container, codes_of), meta=np.empty((0,) * values.ndim))
    if is_instance(values, "pandas", "Series"):
        return type(values)(codes_of(values), values.index, name=values.name)
    return codes_of(values)


def _localised(clock: Any, zone: str, count: int) -> Any:
    """An hour that comes twice is taken as the first, and one that the clocks skip as the time after it."""
    return clock.tz_localize(zone, ambiguous=np.ones(count, bool), nonexistent="shift_forward")


def _as_dtype(seconds: Array, dtype: Any) -> Any:
    """Seconds as datetime64 or timedelta64, with NaT for those that are not finite."""
    ticks = seconds * _TICKS_A_SECOND[np.datetime_data(dtype)[0]]
    known = np.isfinite(ticks)
    whole = np.where(known, ticks, 0).clip(-9.2e18, 9.2e18).round().astype(np.int64)
    if dtype == "datetime64[ns]":
        # A double holds today's date to a quarter of a microsecond, so finer digits would be noise.
        whole = (whole + 500) // 1000 * 1000
    return np.where(known, whole, np.iinfo(np.int64).min).view(dtype)


def label_index(labels: tuple[Any, ...], dtype: str) -> Any:
    """The pandas Index of labels that `plain_labels` wrote."""
    if dtype.startswith("interval"):
        interval = pd.IntervalDtype(dtype)
        return pd.IntervalIndex.from_tuples(labels, closed=interval.closed or "right", dtype=interval)
    return pd.Index(labels, dtype=dtype, tupleize_cols=False)


def plain_labels(values: Any) -> tuple[tuple[Any, ...], str]:
    """Labels as text and numbers that a model file can hold, and the dtype that restores them."""
    index = pd.Index(list(values), tupleize_cols=False) if not hasattr(values, "dtype") else pd.Index(values)
    if isinstance(index, pd.IntervalIndex) and index.left.dtype.kind in "if":
        return tuple(zip(index.left.tolist(), index.right.tolist())), str(index.dtype)
    dtype = getattr(index.dtype, "numpy_dtype", index.dtype)
    labels = tuple(label if isinstance(label, Label) else str(label) for label in index.tolist())
    return labels, str(dtype) if dtype.kind in "biufmM" or isinstance(dtype, pd.StringDtype) else "object"
