"""Choosing the coding of a column of times: its zone, the clock on which it is regular, and its calendar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.ingestion.calendars import DAY, common_step, find_calendar
from copulorpe.ingestion.coding import Coding
from copulorpe.ingestion.times import seconds_of, text_form, utc_offsets, zone_name, zone_with
from copulorpe.numerics.arrays import Array

# More than the days of fifty years, so that a calendar is judged on all its dates.
_MOST_TIMES = 20_000
# The first or last time may be a marker if so many others lie this share of their own range away from it.
_LEAST_OTHERS, _MARKER_GAP = 8, 0.1


@dataclass(frozen=True, eq=False)
class TimeSample:
    """Distinct times from one part of a column: datetime64 `instants`, and their zone's `offsets` in seconds.

    With no zone, `offsets` is None. The `coding` has the dtype, the text's form, and the zone if it has a name.
    """

    coding: Coding
    instants: Any
    offsets: Array | None = None


def sample_times(values: Any, times: Any, dtype: str | None) -> TimeSample:
    """`times` is `as_times` of the `values`, and has no gaps. `dtype` is "date" or "text" for samples of those."""
    if times.dtype.kind == "m":
        return TimeSample(Coding("time", str(times.dtype)), times.to_numpy()[:0])
    distinct = times.reset_index(drop=True).drop_duplicates()
    rows = distinct.index.to_numpy()
    if len(rows) > _MOST_TIMES:
        some = np.random.default_rng(0).choice(rows, _MOST_TIMES, replace=False)
        rows = np.union1d(some, [distinct.idxmin(), distinct.idxmax()])
    values, times = values.iloc[rows], times.iloc[rows]
    instants = (times if times.dt.tz is None else times.dt.tz_convert(None)).to_numpy()
    coding = Coding("time", dtype or str(instants.dtype), text_form=text_form(values) if dtype == "text" else "")
    if times.dt.tz is None:
        return TimeSample(coding, instants)
    zones = {zone_name(values.dt.tz)} if values.dtype.kind == "M" else _zones_of(values)
    return TimeSample(
        replace(coding, zone=zones.pop() if len(zones) == 1 else ""), instants, utc_offsets(values, times)
    )


def _zones_of(values: Any) -> set[str]:
    # By identity, since the zones of dateutil cannot be hashed.
    zones = {id(zone): zone for zone in (getattr(value, "tzinfo", None) for value in values)}
    return set(map(zone_name, zones.values()))


def time_coding(samples: Sequence[TimeSample]) -> Coding:
    """The coding that suits all the parts of a column."""
    coding = max((sample.coding for sample in samples), key=lambda coding: len(coding.text_form))
    instants, first = np.unique(np.concatenate([sample.instants for sample in samples]), return_index=True)
    if not len(instants):
        return coding
    is_marker = _far_ends(seconds_of(instants))
    if all(sample.offsets is not None for sample in samples):
        offsets = np.concatenate([sample.offsets for sample in samples if sample.offsets is not None])[first]
        seconds = seconds_of(instants)
        if not coding.zone or any(sample.coding.zone != coding.zone for sample in samples):
            coding = replace(coding, zone=zone_with(seconds[~is_marker], offsets[~is_marker]))
        if coding.zone != "UTC" and _follows_wall_clock(seconds[~is_marker], offsets[~is_marker]):
            coding = replace(coding, wall_clock=True)
            instants = instants + offsets.astype("timedelta64[s]")
    coding = replace(coding, calendar=find_calendar(seconds_of(instants[~is_marker])))
    return replace(coding, markers=_markers(coding, instants, is_marker))


def _follows_wall_clock(seconds: Array, offsets: Array) -> bool:
    """Whether the times are at one local time of day, or more regular by the local clock than by UTC."""
    step = common_step(seconds + offsets)
    return step > 0 and (step % DAY == 0 or step > common_step(seconds))


def _far_ends(seconds: Array) -> Array:
    """Which of the sorted times are the first or the last, and far from the others, as 9999-12-31 is."""
    is_far = np.zeros(len(seconds), bool)
    if len(seconds) >= _LEAST_OTHERS + 2:
        least_gap = _MARKER_GAP * (seconds[-2] - seconds[1])
        is_far[0] = seconds[1] - seconds[0] > least_gap
        is_far[-1] = seconds[-1] - seconds[-2] > least_gap
    return is_far


def _markers(coding: Coding, clock: Any, is_marker: Array) -> tuple[tuple[str, float], ...]:
    """The far times that are off the steps of the others, each with the nearest code that is on them."""
    seconds = seconds_of(clock)
    codes = seconds if coding.calendar is None else coding.calendar.codes(seconds)
    others = codes[~is_marker]
    step = common_step(others)
    markers = []
    for time, code in zip(clock[is_marker], codes[is_marker].tolist()):
        on_step = float(others[0] + step * np.round((code - others[0]) / step)) if step else code
        # A double may be too coarse for the last microsecond of the year 9999.
        is_inexact = not step and abs(code) > 2.0**33 and time != time.astype("datetime64[s]")
        is_off_step = step > 0 and (on_step != code or time != time.astype("datetime64[s]"))
        if (is_inexact or is_off_step) and not others[0] <= on_step <= others[-1]:
            markers.append((str(time), on_step))
    return tuple(markers)
