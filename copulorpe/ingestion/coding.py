"""Between a column's own values and the doubles that stand for them inside every fit.

A label is coded by its place in `labels`, a date by its seconds since 1970, and a duration by its seconds.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from copulorpe.deferred import pd
from copulorpe.errors import InputError, listing
from copulorpe.frames.columns import as_floats, is_instance, is_lazy
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

Kind = Literal["auto", "continuous", "integer", "category", "time"]
Label = str | int | float | bool
_TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


@stored("coding")
@dataclass(frozen=True)
class Coding:
    """What a column holds.

    `kind` is "number" if nothing was said of the column, and "decimal" for floats whose samples are to be
    rounded and heaped as the data are. `dtype` is that of the samples, as pandas spells it, or "date". For labels
    it is that of the labels themselves, and `categories` lists those of a categorical dtype in its own order.
    `zone` is a time zone; with `wall_clock`, times are coded as its clocks show them, so that days are equal.
    """

    kind: Literal["number", "continuous", "decimal", "integer", "time", "ordered", "category"] = "number"
    dtype: str = "float64"
    labels: tuple[Any, ...] = ()
    categories: tuple[Any, ...] | None = None
    ordered: bool = False
    zone: str = ""
    wall_clock: bool = False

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
        if self.is_numeric:
            return values
        if is_instance(values, "xarray", "DataArray"):
            return values.copy(deep=False, data=self.encode(values.data, name))
        if is_instance(values, "dask.dataframe", "Series"):
            return values.map_partitions(self.encode, name, meta=(values.name, float))
        if is_lazy(values):
            return values.map_blocks(self.encode, name, meta=np.empty((0,) * values.ndim))
        if is_instance(values, "pandas", "Series"):
            return type(values)(self.codes(values, name), values.index, name=values.name)
        return self.codes(values, name)

    def codes(self, values: Any, name: str, *, strict: bool = True) -> Array:
        """The codes of values in memory. Unless `strict`, an unknown label is a gap."""
        if self.is_numeric:
            return as_floats(values)
        series, shape = as_series(values)
        return (self._places(series, name, strict) if self.has_labels else self._seconds(series, name)).reshape(shape)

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

    def _places(self, series: Any, name: str, strict: bool) -> Array:
        which, distinct = pd.factorize(series)
        # Python's own equality, under which 1, 1.0 and True are one label. Other objects are known by their text.
        known = {str(label): k for k, label in enumerate(self._index)}
        known |= {label: k for k, label in enumerate(self._index)}
        places = [known.get(value, known.get(str(value), np.nan)) for value in distinct]
        if strict and (unseen := [str(value) for value, place in zip(distinct, places) if np.isnan(place)]):
            raise InputError(
                f"column {name!r} has {listing(unseen)}, which the fit did not see; its categories are "
                f"{listing([str(label) for label in self._index])}. Leave those rows out, or refit with them"
            )
        return np.array([*places, np.nan], float)[which]

    def _seconds(self, series: Any, name: str) -> Array:
        is_duration = self.dtype.startswith("timedelta")
        if series.isna().all():
            return np.full(len(series), np.nan)
        times = as_times(series, name, duration=is_duration)
        if is_duration != (times.dtype.kind == "m"):
            raise InputError(f"column {name!r} holds {'durations' if is_duration else 'dates'}; give the same")
        if is_duration:
            return (times / pd.Timedelta(1, "s")).to_numpy(float, na_value=np.nan)
        if times.dt.tz is not None and not self.zone:
            raise InputError(f"column {name!r} has no time zone, so give its times without one")
        if self.zone and series.dtype.kind == "M" and times.dt.tz is None:
            raise InputError(f"column {name!r} is in {self.zone}, and datetime64 values have no zone; localise them")
        if self.zone:
            # Text without a zone is read in the column's own.
            times = times.dt.tz_localize(self.zone) if times.dt.tz is None else times
            times = times.dt.tz_convert(self.zone if self.wall_clock else "UTC").dt.tz_localize(None)
        return np.asarray((times.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))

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

    def _times(self, seconds: Array, plain: bool) -> Any:
        dtype = np.dtype("datetime64[s]" if self.dtype == "date" else self.dtype)
        ticks = seconds * _TICKS_A_SECOND[np.datetime_data(dtype)[0]]
        known = np.isfinite(ticks)
        whole = np.where(known, ticks, 0).clip(-9.2e18, 9.2e18).round().astype(np.int64)
        if dtype == "datetime64[ns]":
            # A double holds today's date to a quarter of a microsecond, so finer digits would be noise.
            whole = (whole + 500) // 1000 * 1000
        times = np.where(known, whole, np.iinfo(np.int64).min).view(dtype)
        if self.dtype == "date":
            return times.astype("datetime64[D]").astype(object)
        if not self.zone:
            return times
        index = pd.DatetimeIndex(times)
        if self.wall_clock:
            index = index.tz_localize(self.zone, ambiguous=np.ones(len(index), bool), nonexistent="shift_forward")
        else:
            index = index.tz_localize("UTC").tz_convert(self.zone)
        return index.to_numpy(object) if plain else index.array


def as_series(values: Any) -> tuple[Any, tuple[int, ...]]:
    """Values of any dtype as a flat pandas Series, and their shape."""
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values), (len(values),)
    array = np.asarray(values, None if hasattr(values, "dtype") else object)
    array = array.astype(object if array.dtype.kind == "T" else str) if array.dtype.kind in "ST" else array
    series = pd.Series(array.ravel())
    return (series.mask(np.ma.getmaskarray(values).ravel()) if np.ma.is_masked(values) else series), array.shape


def as_times(series: Any, name: str, *, duration: bool = False) -> Any:
    """A Series of dates or durations, from those or from their text."""
    series = series.astype(object) if series.dtype == "category" else series
    held = pd.api.types.infer_dtype(series, skipna=True)
    if held not in ("integer", "floating", "mixed-integer-float", "boolean", "decimal"):
        try:
            if duration or held.startswith("timedelta"):
                return pd.to_timedelta(series.astype(object) if hasattr(series.dtype, "pyarrow_dtype") else series)
            if series.dtype.kind == "M" and not hasattr(series.dtype, "pyarrow_dtype"):
                return series
            # Other forms of text leave the order of day and month in doubt.
            return pd.to_datetime(series.astype(object), format="ISO8601")
        except (ValueError, TypeError):
            pass
    raise InputError(
        f"column {name!r} needs times; give dates, durations or text such as '2024-03-31 12:00' in one time zone, "
        "or convert them with pandas.to_datetime"
    )


def label_index(labels: tuple[Any, ...], dtype: str) -> Any:
    """The pandas Index of labels that `plain_labels` wrote."""
    if dtype.startswith("interval"):
        return pd.IntervalIndex.from_tuples(labels, dtype=dtype)
    return pd.Index(labels, dtype=dtype, tupleize_cols=False)


def plain_labels(values: Any) -> tuple[tuple[Any, ...], str]:
    """Labels as text and numbers that a model file can hold, and the dtype that restores them."""
    index = pd.Index(list(values), tupleize_cols=False) if not hasattr(values, "dtype") else pd.Index(values)
    if isinstance(index, pd.IntervalIndex) and index.left.dtype.kind in "if":
        return tuple(zip(index.left.tolist(), index.right.tolist())), str(index.dtype)
    dtype = getattr(index.dtype, "numpy_dtype", index.dtype)
    labels = tuple(label if isinstance(label, Label) else str(label) for label in index.tolist())
    return labels, str(dtype) if dtype.kind in "biufmM" or isinstance(dtype, pd.StringDtype) else "object"
