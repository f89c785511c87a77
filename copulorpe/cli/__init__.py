"""The `copulorpe` command.

Each subcommand is a module with a docstring, `add_arguments(parser)` and `run(args)`. All are imported to build the
parser, and `--help` must answer at once. So they reach the library through its lazy names, such as `cl.fit`, and
import whatever else needs numpy only inside `run`.
"""

import argparse
import atexit
import gc
import importlib
import os
import shutil
import sys
import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

from copulorpe import __version__
from copulorpe.cli.messages import one_line_messages, report
from copulorpe.errors import InputError, require
from copulorpe.execution.progress import show_progress

_COMMANDS = ("demo", "fit", "info", "sample", "impute", "score", "grid", "response", "unfold", "paper")
_ON_A_CLUSTER = ("fit", "sample", "impute", "score", "grid", "response", "unfold")
# Imports make many lasting objects, which are not worth sweeping.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A slip in the arguments exits with 2, as argparse does."""
    if argv is None:  # The process is ours.
        os.environ["MPLBACKEND"] = "agg"  # Pictures go to files, and need no display.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    options = vars(args).keys()
    try:
        with one_line_messages(options), show_progress(), _client(vars(args).get("scheduler")):
            importlib.import_module(f"{__name__}.{args.command}").run(args)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python flushes once more on exit, so give it somewhere to go.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        report("error", str(error), options)
        return 1
    except MemoryError:
        report("error", "out of memory; ask for less, or convert the input to Parquet and give lazy=True", options)
        return 1
    except KeyboardInterrupt:
        report("error", "interrupted")
        return 130
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        report("error", f"{message}; see '{self.prog} --help'")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags would break in users' scripts whenever a flag is added.
    parser = _Parser(
        prog="copulorpe",
        description="Estimate the joint density of a table's columns by local orthogonal polynomial expansion (LOrPE).",
        epilog="Try 'copulorpe demo' first. 'copulorpe COMMAND --help' lists a command's options.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"copulorpe {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        text = (module.__doc__ or "").strip()
        command = commands.add_parser(name, help=text.partition("\n")[0], description=_wrapped(text), **layout)
        module.add_arguments(command)
        if name in _ON_A_CLUSTER:
            text = "compute on this dask.distributed cluster, whose workers have copulorpe and see the same files"
            command.add_argument("--scheduler", metavar="ADDRESS", help=text)
    return parser


def _wrapped(text: str) -> str:
    """Prose at argparse's own width. Paragraphs with indented lines, such as examples, stay as they are."""
    width = max(shutil.get_terminal_size().columns - 2, 11)
    return "\n\n".join(part if "\n  " in f"\n{part}" else textwrap.fill(part, width) for part in text.split("\n\n"))


def _client(address: str | None) -> AbstractContextManager[object]:
    """Within it, dask computes on the cluster at `address`, if there is one."""
    if address is None:
        return nullcontext()
    distributed = require("distributed", "distributed", "--scheduler")
    try:
        return distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a scheduler at {address} ({error}); start it, or check the address") from error
