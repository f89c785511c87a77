"""Times as users hold them: in pandas' dtypes, as objects or as ISO text, and in any time zone."""

import re
import zoneinfo
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache
from typing import Any

import numpy as np

from copulorpe.deferred import pd
from copulorpe.errors import InputError
from copulorpe.numerics.arrays import Array

_OFFSET = r"(?:Z|[+-]\d\d(?::?\d\d)?)"
_ISO = re.compile(rf"\d{{4}}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{{1,9}})?)?{_OFFSET}?)?)?")
_WITH_OFFSET = re.compile(rf"^(.*\d[T ]\d[\d:.]*) ?({_OFFSET})$")
# The first and last seconds of the years that have four digits.
YEARS_OF_TEXT = (-62_135_596_800.0, 253_402_300_799.0)


def as_times(series: Any, name: str, *, duration: bool = False) -> Any:
    """A Series of dates or durations, from those or from their text. Text with offsets comes in UTC."""
    series = series.astype(object) if isinstance(series.dtype, pd.CategoricalDtype | pd.ArrowDtype) else series
    if series.dtype.kind in "mM":
        return series
    held = pd.api.types.infer_dtype(series, skipna=True)
    if held not in ("integer", "floating", "mixed-integer-float", "boolean", "decimal"):
        with suppress(ValueError, TypeError):
            if duration or held.startswith("timedelta"):
                return pd.to_timedelta(series)
            # Other forms of text leave the order of day and month in doubt.
            times = pd.to_datetime(series.astype(object), format="ISO8601", utc=_all_have_offsets(series))
            if times.dtype.kind == "M":
                return times
    raise InputError(
        f"column {name!r} needs times; give dates, durations or text such as '2024-03-31 12:00', all with a time zone "
        "or all without, or convert them with pandas.to_datetime"
    )


def _all_have_offsets(series: Any) -> bool:
    return all(
        _WITH_OFFSET.match(value) if isinstance(value, str) else getattr(value, "tzinfo", None)
        for value in series.dropna()
        if value != ""
    )


def is_iso_text(series: Any) -> bool:
    """Whether a column of text holds nothing but dates or months, written year first."""
    filled = series.dropna()
    if not all(not text or _ISO.fullmatch(text) for text in filled.iloc[:100]):
        return False
    texts = [text for text in filled.unique() if text]
    # Seasons such as 2010-11 would pass for months.
    are_seasons = all(
        len(text) == 7 and text[:4].isdigit() and text[5:] == f"{int(text[:4]) + 1}"[2:] for text in texts
    )
    return not are_seasons and all(map(_ISO.fullmatch, texts))


def seconds_of(clock: Any) -> Array:
    """The seconds since 1970 of datetime64 values, with NaN for NaT."""
    return np.asarray((np.asarray(clock) - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def utc_offsets(values: Any, times: Any) -> Array:
    """The seconds by which each value's clock is ahead of UTC. `times` is `as_times` of the values, with no gaps."""
    if values.dtype.kind == "M":
        clock = values.dt.tz_localize(None)
    else:
        bare = [_WITH_OFFSET.sub(r"\1", x) if isinstance(x, str) else x.replace(tzinfo=None) for x in values]
        clock = pd.to_datetime(bare, format="ISO8601")
    return (seconds_of(clock) - seconds_of(times.dt.tz_convert(None))).round()


def zone_name(zone: Any) -> str:
    """The name by which pandas knows a `tzinfo`. It is empty if there is none, as for the machine's local time."""
    if zone is None:
        return ""
    # A zone of dateutil prints as its file, whose path ends in the zone's name.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or str(zone).rpartition("zoneinfo/")[2]
    if (name := name.removesuffix("')")) in _zone_names() and not isinstance(zone, timezone):
        return str(name)
    offset = zone.utcoffset(None)
    return "" if offset is None else str(timezone(offset))


def zone_with(seconds: Array, offsets: Array) -> str:
    """A zone that has these offsets at these times: a fixed offset if one will do, and UTC if nothing does."""
    if not np.ptp(offsets):
        return str(timezone(timedelta(seconds=offsets[0])))
    is_dated = (YEARS_OF_TEXT[0] / 2 < seconds) & (seconds < YEARS_OF_TEXT[1] / 2)
    moments = [datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time) for time in seconds[is_dated]]
    # Names such as CET come first, since they claim no town.
    for name in sorted(_zone_names(), key=lambda name: ("/" in name, name)):
        zone = zoneinfo.ZoneInfo(name)
        own = (moment.astimezone(zone).utcoffset() for moment in moments)
        if all(found == timedelta(seconds=wanted) for found, wanted in zip(own, offsets[is_dated])):
            return name
    return "UTC"


@lru_cache
def _zone_names() -> frozenset[str]:
    return frozenset(zoneinfo.available_timezones() - {"localtime", "Factory"})


def text_form(texts: Any) -> str:
    """The longest of some ISO times, with zeros for its digits, as in ``0000-00-00T00:00+00:00``."""
    form = re.sub(r"\d", "0", max(texts, key=len))
    return form[:10] + form[10:].replace("-", "+")


def as_iso_text(times: Any, form: str) -> Any:
    """A DatetimeIndex as `str` objects in a `text_form`, with NaN in the gaps."""
    parts = _WITH_OFFSET.match(form)
    clock_form, offset_form = parts.groups() if parts else (form, "")
    clock = times.tz_localize(None).to_numpy()
    texts = np.datetime_as_string(clock, "us").tolist()
    texts = [f"{text}000"[: len(clock_form)].replace("T", form[10:11]) for text in texts]
    if offset_form:
        offsets = np.nan_to_num(seconds_of(clock) - seconds_of(times.tz_convert(None))).round().tolist()
        spelt = {offset: _offset_text(offset, offset_form) for offset in set(offsets)}
        texts = [text + spelt[offset] for text, offset in zip(texts, offsets)]
    return np.where(times.isna(), np.nan, np.array(texts, object))


def _offset_text(seconds: float, form: str) -> str:
    if form == "Z" and not seconds:
        return "Z"
    hours, minutes = divmod(int(abs(seconds)) // 60, 60)
    text = f"{'-' if seconds < 0 else '+'}{hours:02}"
    if form == "+00" and not minutes:
        return text
    return f"{text}{'' if form == '+0000' else ':'}{minutes:02}"


def start_of_next_period(text: str) -> str | None:
    """ISO text for the end of the year, month, day, hour, minute or second that `text` spells out."""
    parts = _WITH_OFFSET.match(text)
    clock, offset = parts.groups() if parts else (text, "")
    try:
        period = pd.Period(clock)
    except ValueError:
        return None
    return f"{(period + 1).start_time.isoformat()}{offset}"
