"""Errors and warnings as single lines that name flags, where the library names Python keywords."""

import logging
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache, partial

from copulorpe.errors import CopulorpeWarning

_QUOTED = r"""'[^']*'|"[^"]*\""""
# Quoted text is matched first so that it is left alone: a column may be called 'columns=3'.
_KEYWORD = re.compile(
    rf"(?<!\w)(?:{_QUOTED})|(?<![\w/-])(?P<keyword>[a-z_]+)=(?:\[?(?P<value>{_QUOTED}|True|False|None)\]?|(?![\w/]))"
)
_ONE_KIND = re.compile(rf"kinds=\{{({_QUOTED}): '(\w+)'\}}")
# Advice that the command line cannot follow as the library words it.
_PHRASES = {
    "written by save()": "written by 'copulorpe fit -o' or by save()",
    "chunks='auto', ": "",
    "start='gaussian'": "copula_start='gaussian'",
    "earlier vine; use start=": "earlier vine; use copula_start=",
}


def report(kind: str, message: str, options: Collection[str] = ()) -> None:
    """Print one line on standard error. `options` are the keywords for which the command has a flag."""
    line = " ".join(part.strip() for part in with_flags(message, options).splitlines())
    print(f"copulorpe: {kind}: {line}", file=sys.stderr)


def with_flags(message: str, options: Collection[str]) -> str:
    """Respell the keywords among `options`.

    >>> with_flags("mend them, or pass missing='drop'", ["missing"])
    'mend them, or pass --missing drop'
    """

    def respell(match: re.Match[str]) -> str:
        keyword, value = match["keyword"], match["value"]
        if keyword not in options:
            return match[0]
        flag = f"--{keyword.replace('_', '-')}"
        if value in (None, "True"):
            return flag
        if value in ("False", "None"):
            return f"{flag} none"
        word = value[1:-1]
        return f"{flag}={value}" if word.startswith("-") else f"{flag} {word if word.isalnum() else value}"

    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    if "kinds" in options:
        message = _ONE_KIND.sub(r"--kinds \1=\2", message)
    return _KEYWORD.sub(respell, message)


@contextmanager
def one_line_messages(options: Collection[str] = ()) -> Iterator[None]:
    """Print once each warning, without Python's file name and source line, and each note that the package logs."""
    report_once = cache(partial(report, options=options))

    def note(record: logging.LogRecord) -> bool:
        report_once("note", record.getMessage())
        return False

    logger = logging.getLogger("copulorpe")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(note)
    try:
        with warnings.catch_warnings(action="always", category=CopulorpeWarning):
            warnings.showwarning = lambda message, *_, **__: report_once("warning", str(message))
            yield
    finally:
        logger.removeFilter(note)
        logger.setLevel(level)
