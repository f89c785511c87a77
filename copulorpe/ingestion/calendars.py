"""Dates that are regular but unevenly spaced, such as working days or the ends of months.

A fit keeps evenly spaced values by itself. So such dates are coded as evenly spaced numbers, each within a few days of
its true seconds since 1970, and the times between two of them are coded linearly.
"""

import math
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

DAY = 86_400
_MEAN_MONTH = 2_629_746  # In seconds, over the 400 years after which the Gregorian calendar repeats.
_THURSDAY = 3  # The weekday of 1 January 1970.
_WORKING_WEEK = (0, 1, 2, 3, 4)
_LAST_DAY = 31
# Seconds beyond any date, which are left as they are.
_FAR = 1e14
# A calendar is believed if dates that were drawn at random would fit it with a smaller chance than this.
_SIGNIFICANCE = 0.002


@stored("calendar")
@dataclass(frozen=True)
class Calendar:
    """Some `weekdays` of each week, with 0 for Monday, or else one `day_of_month`, at one `time_of_day` in seconds.

    A month that lacks the day takes its last. With `working`, the first or last day means the first or last of the
    month's working days.
    """

    weekdays: tuple[int, ...] = ()
    day_of_month: int = 0
    working: bool = False
    time_of_day: float = 0.0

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
        return 7 * DAY // len(self.weekdays) if self.weekdays else _MEAN_MONTH

    @property
    def _origin(self) -> float:
        return float(self._time(np.zeros(1, np.int64))[0].round())

    def _time(self, number: Array) -> Array:
        """The seconds of the dates with these numbers, where 0 is the first date of 1970."""
        if self.weekdays:
            first_week = np.sort((np.array(self.weekdays) - _THURSDAY) % 7)
            week, place = np.divmod(number, len(self.weekdays))
            return (7 * week + first_week[place]) * float(DAY) + self.time_of_day
        first = number.astype("datetime64[M]").astype("datetime64[D]")
        last = (number + 1).astype("datetime64[M]").astype("datetime64[D]") - 1
        dates = np.minimum(first + (self.day_of_month - 1), last)
        if self.working:
            dates = np.busday_offset(dates, 0, "backward" if self.day_of_month == _LAST_DAY else "forward")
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
    dates = days.astype(np.int64).astype("datetime64[D]")
    latest_day = int((dates - dates.astype("datetime64[M]")).astype(int).max()) + 1
    monthly = [
        Calendar(day_of_month=_LAST_DAY, time_of_day=at),
        Calendar(day_of_month=latest_day, time_of_day=at),
        Calendar(day_of_month=_LAST_DAY, working=True, time_of_day=at),
        Calendar(day_of_month=1, working=True, time_of_day=at),
    ]
    for calendar in monthly:
        if calendar.holds(seconds):
            return calendar
    weekdays = tuple(np.unique((days + _THURSDAY) % 7).astype(int).tolist())
    # One day a week is evenly spaced as it is, and a single week shows nothing of the next.
    if len(weekdays) == 1 or days[-1] - days[0] < 7:
        return None
    choices = 1 if weekdays == _WORKING_WEEK else math.comb(7, len(weekdays))
    chance = choices * (len(weekdays) / 7) ** len(days)
    return Calendar(weekdays, time_of_day=at) if chance < _SIGNIFICANCE else None


def common_step(seconds: Array) -> int:
    """The largest whole number of seconds that divides every distance between the times. It is 0 if none does."""
    distances = seconds - seconds[0]
    if np.abs(distances - distances.round()).max() > 1e-4:
        return 0
    return int(np.gcd.reduce(distances.round().astype(np.int64)))
