"""The interval on which a variable lives."""

import math
from typing import Any

from copulorpe.errors import InputError

Interval = tuple[float, float]
Support = tuple[float | None, float | None] | None

REAL_LINE: Interval = (-math.inf, math.inf)


def as_interval(support: Any, name: str = "x") -> Interval:
    """Check a user's `(low, high)` and put infinities for `None`."""
    if support is None:
        return REAL_LINE
    try:
        low, high = support
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise InputError(f"the support of {name!r} is {support!r}; give (low, high), with None for no bound") from None
    if not low < high:
        raise InputError(f"the support of {name!r} is {support!r}; the lower bound must be below the upper")
    return low, high


def refuse_outside(count: int, support: Interval, name: str) -> None:
    """Raise if `count` values lie beyond a declared bound."""
    if count:
        values = "1 value lies" if count == 1 else f"{count} values lie"
        raise InputError(
            f"column {name!r}: {values} outside the support [{support[0]:g}, {support[1]:g}]; "
            "widen the support or remove those rows"
        )
