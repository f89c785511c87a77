"""The package's error and warning, and the checks that many entry points share."""

import contextlib
import difflib
import importlib
import math
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from types import FrameType, ModuleType

MAX_VALUES = 10**9  # In one result that is held in memory: 8 GB of doubles.

# Our own frames, and those of the decorators that wrap our functions.
_INSIDE = (str(Path(__file__).parent), contextlib.__file__)
_QUIET = ContextVar("copulorpe_quiet", default=False)


class InputError(ValueError):
    """Data, an option or a file cannot be used. The message gives the cause and the way out."""


class CopulorpeWarning(UserWarning):
    """The result stands, but rests on something that the caller should know."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line and not at the inside of this package."""
    if _QUIET.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CopulorpeWarning, stacklevel=level)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back our own warnings, for refits whose original has already given them."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        hint = f"did you mean {close!r}? Or " if (close := nearest(value, choices)) else ""
        raise InputError(f"unknown {option} {value!r}; {hint}choose from {listing(choices)}")


def nearest(value: object, choices: Collection[str]) -> str | None:
    """The choice of which the value looks like a misspelling, if any."""
    lowered = {str(choice).lower(): choice for choice in choices}
    return next((lowered[close] for close in difflib.get_close_matches(str(value).lower(), lowered, n=1)), None)


def listing(names: Collection[str], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(map(repr, list(names)[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def check_count(n: object, what: str = "the sample size", least: int = 0) -> int:
    """`n` as an int, if it is a whole number of at least `least`."""
    if isinstance(n, bool) or not isinstance(n, Integral) or int(n) < least:
        raise InputError(f"{what} is {n!r}; give a whole number, {least} or more")
    return int(n)


def check_size(what: str, shape: Iterable[int], way_out: str, limit: int = MAX_VALUES) -> None:
    """Refuse an array of this shape if it would be too large. Call it before anything is allocated."""
    size = math.prod(map(int, shape))  # Python's integers, since NumPy's would overflow.
    if size > limit:
        raise InputError(f"{what} of {min(size, 1e300):.3g} cells is too large (the limit is {limit:.3g}); {way_out}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module}; run: pip install 'copulorpe[{extra}]'") from error
