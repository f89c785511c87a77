"""The package's error and warning, and the checks that many entry points share."""

import importlib
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType, ModuleType

_PACKAGE = str(Path(__file__).parent.parent)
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
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CopulorpeWarning, stacklevel=level)


@contextmanager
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
        raise InputError(f"unknown {option} {value!r}; choose from {', '.join(map(repr, choices))}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module}; run: pip install 'copulorpe[{extra}]'") from error
