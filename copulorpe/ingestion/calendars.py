"""Dates that are regular but unevenly spaced, such as working days or the ends of months.

A fit keeps evenly spaced values by itself. So such dates are coded as evenly spaced numbers, each within a few days of
its true seconds since 1970, and the times between two of them are coded linearly.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

DAY = 86_400
_MEAN_MONTH = 2_629_746  # In seconds, over the 400 years after which the Gregorian calendar repeats.
_THURSDAY = 3  # The weekday of 1 January 1970.
_WORKING_WEEK = (0, 1, 2, 3, 4)
_DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_LAST_DAY, _SHORTEST_MONTH = 31, 28
# Up to this number of days divides the mean month into whole seconds.
_MOST_DAYS_OF_MONTH = 3
# Seconds beyond any date, which are left as they are.
_FAR = 1e14
# A calendar is believed if dates that were drawn at random would fit it with a smaller chance than this.
_SIGNIFICANCE = 0.002


@stored("calendar")
@dataclass(frozen=True)
class Calendar:
    """Some `weekdays` of each week, with 0 for Monday, or else some `days_of_month`, at a `time_of_day` in seconds.

    A month that lacks a day takes its last. With `working`, the first or last day means the first or last of the
    month's working days.
    """

    weekdays: tuple[int, ...] = ()
    days_of_month: tuple[int, ...] = ()
    working: bool = False
    time_of_day: float = 0.0

    def __str__(self) -> str:
        if self.weekdays:
            is_working_week = self.weekdays == _WORKING_WEEK
            return "on working days" if is_working_week else f"on {', '.join(_DAY_NAMES[k] for k in self.weekdays)}"
        kind = "working day" if self.working else "day"
        days = [f"the last {kind}" if day == _LAST_DAY else f"{kind} {day}" for day in self.days_of_month]
        return f"on {' and '.join(days)} of the month"

    def codes(self, seconds: Array) -> Array:
        """The codes of times, which rise with them."""
        is_near = np.abs(seconds) < _FAR
        near = np.where(is_near, seconds, 0.0)
        number = self._number_before(near)
        before = self._time(number)
        fraction = (near - before) / (self._time(number + 1) - before)
        return np.where(is_near, self._origin + (number + fraction) * self._step, seconds)

    def seconds(self, codes: Array) -> Array:
        """The inverse of `codes`."""
        is_near = np.abs(codes) < _FAR
        whole, rest = np.divmod(np.where(is_near, codes, 0.0) - self._origin, self._step)
        number = whole.astype(np.int64)
        before = self._time(number)
        return np.where(is_near, before + rest / self._step * (self._time(number + 1) - before), codes)

    def holds(self, seconds: Array) -> bool:
        """Whether all these times are on the calendar, to a millisecond."""
        return bool(np.all(seconds - self._time(self._number_before(seconds + 1e-3)) < 1e-3))

    @property
    def _step(self) -> int:
        """The mean distance between two dates, in seconds."""
        return 7 * DAY // len(self.weekdays) if self.weekdays else _MEAN_MONTH // len(self.days_of_month)

    @property
    def _origin(self) -> float:
        return float(self._time(np.zeros(1, np.int64))[0].round())

    def _time(self, number: Array) -> Array:
        """The seconds of the dates with these numbers, where 0 is the first date of 1970."""
        if self.weekdays:
            first_week = np.sort((np.array(self.weekdays) - _THURSDAY) % 7)
            week, place = np.divmod(number, len(self.weekdays))
            return (7 * week + first_week[place]) * float(DAY) + self.time_of_day
        month, place = np.divmod(number, len(self.days_of_month))
        first = month.astype("datetime64[M]").astype("datetime64[D]")
        last = (month + 1).astype("datetime64[M]").astype("datetime64[D]") - 1
        dates = np.minimum(first + (np.array(self.days_of_month)[place] - 1), last)
        if self.working:
            dates = np.busday_offset(dates, 0, "backward" if self.days_of_month == (_LAST_DAY,) else "forward")
        return dates.astype(np.int64) * float(DAY) + self.time_of_day

    def _number_before(self, seconds: Array) -> Array:
        """The number of the last date at or before each time."""
        number = np.floor((seconds - self._origin) / self._step).astype(np.int64)
        while (is_late := self._time(number) > seconds).any():
            number = number - is_late
        while (is_early := self._time(number + 1) <= seconds).any():
            number = number + is_early
        return number


def find_calendar(seconds: Array) -> Calendar | None:
    """The calendar of these sorted, distinct times, if they share a time of day and show one beyond doubt."""
    days, time_of_day = np.divmod(seconds, DAY)
    if len(days) < 3 or np.ptp(time_of_day) > 1e-3:
        return None
    at = round(float(time_of_day[0]), 6)
    for calendar in _monthly_calendars(days.astype(np.int64).astype("datetime64[D]"), at):
        # Any date lies on some day of the month, so the first on each day is no evidence.
        listed = len(calendar.days_of_month)
        if (listed / _LAST_DAY) ** (len(days) - listed) < _SIGNIFICANCE and calendar.holds(seconds):
            return calendar
    weekdays = tuple(np.unique((days + _THURSDAY) % 7).astype(int).tolist())
    # One day a week is evenly spaced as it is, and a single week shows nothing of the next.
    if len(weekdays) == 1 or days[-1] - days[0] < 7:
        return None
    choices = 1 if weekdays == _WORKING_WEEK else math.comb(7, len(weekdays))
    chance = choices * (len(weekdays) / 7) ** len(days)
    return Calendar(weekdays, time_of_day=at) if chance < _SIGNIFICANCE else None


def _monthly_calendars(dates: Any, time_of_day: float) -> list[Calendar]:
    """Those that could hold these dates, the sparsest first."""
    months = dates.astype("datetime64[M]")
    day = (dates - months).astype(int) + 1
    is_last = (dates + 1).astype("datetime64[M]") > months
    # The last day of a short month may stand for any later one.
    own_days = np.unique(day[~is_last]).tolist()
    choices = [own_days, [*own_days, _LAST_DAY]]
    listed = [
        Calendar(days_of_month=tuple(days), time_of_day=time_of_day)
        for days in choices
        if 0 < len(days) <= _MOST_DAYS_OF_MONTH and all(day < _SHORTEST_MONTH for day in days[:-1])
    ]
    working = [Calendar((), (end,), working=True, time_of_day=time_of_day) for end in (_LAST_DAY, 1)]
    return sorted(listed + working, key=lambda calendar: len(calendar.days_of_month))


def common_step(seconds: Array) -> int:
    """The largest whole number of seconds that divides every distance between the times. It is 0 if none does."""
    distances = seconds - seconds[0]
    if np.abs(distances - distances.round()).max() > 1e-4:
        return 0
    return int(np.gcd.reduce(distances.round().astype(np.int64)))
