"""The flag `--histogram`, which makes a command read a histogram in a ROOT file in place of a table."""

import argparse
from pathlib import Path
from typing import Any

from copulorpe.errors import InputError, check_choice

_CLASSES = ("TH1", "TH2", "TH3")


def add_histogram_argument(parser: argparse.ArgumentParser) -> None:
    text = "FILE is a ROOT file, and the data are this histogram in it; --columns picks or names its axes"
    parser.add_argument("--histogram", metavar="NAME", help=text)


def read_root_histogram(args: argparse.Namespace, columns: Any = None) -> Any:
    """The histogram `args.histogram` in `args.file`, checked. `columns` picks or renames its axes."""
    from copulorpe.ingestion.histograms import read_histogram
    from copulorpe.io.root import open_root

    path = Path(args.file).expanduser()
    with path.open("rb") as stream:
        if stream.read(4) != b"root":
            raise InputError(f"--histogram reads from a ROOT file, and {path} is none; leave it out for a table")
    with open_root(path) as file:
        names = [name for name, kind in file.classnames(cycle=False).items() if kind.startswith(_CLASSES)]
        if not names:
            raise InputError(f"{path} holds no histogram; leave --histogram out to read its tree")
        check_choice("histogram", args.histogram, names)
        return read_histogram(file[args.histogram], columns)
