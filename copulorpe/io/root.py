"""Reading ROOT trees (TTree and RNTuple) whose branches hold one value an entry."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import require
from copulorpe.frames.columns import as_floats
from copulorpe.io.datasets import Columns, choose_part, chosen_names, row_dataset, sliced_columns
from copulorpe.io.dtypes import as_text


@contextmanager
def open_root(path: Path) -> Iterator[Any]:
    uproot = require("uproot", "root", "reading ROOT files")
    # An open file, since uproot would take a colon in a name for the start of an object's path.
    with path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
        yield file


def tree_names(file: Any) -> list[str]:
    kinds = file.classnames(cycle=False)
    return [name for name, kind in kinds.items() if kind in ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")]


def read_root(path: Path, columns: Columns, *, lazy: bool, tree: str | None = None) -> xr.Dataset:
    with open_root(path) as file:
        tree = choose_part("tree", tree, tree_names(file))
        branches = file[tree]
        names = chosen_names(branches.keys(), columns, lambda n: _is_flat(branches[n]), " (read_nanoaod reads jets)")
        length = branches.num_entries
    return row_dataset(sliced_columns(partial(_read_entries, path.absolute(), tree, names), length, lazy))


def _is_flat(branch: Any) -> bool:
    try:
        empty = branch.array(entry_stop=0)
    except Exception:  # A class that uproot cannot interpret must not spoil the other branches.
        return False
    return empty.ndim == 1 and not empty.fields


def _read_entries(path: Path, tree: str, names: Sequence[str], start: int, stop: int) -> dict[str, Any]:
    with open_root(path) as file:
        branches = file[tree]
        arrays = {name: branches[name].array(entry_start=start, entry_stop=stop) for name in names}
    return {name: _as_numpy(array) for name, array in arrays.items()}


def _as_numpy(array: Any) -> Any:
    """Numbers that may be absent are floats in every chunk, with NaN in their gaps."""
    if "string" in str(array.type.content):
        return as_text(np.array(array.tolist(), object))
    values = array.to_numpy()
    return as_floats(values) if np.ma.isMaskedArray(values) else values
