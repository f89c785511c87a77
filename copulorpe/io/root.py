"""Reading ROOT trees (TTree and RNTuple) whose branches hold one value an entry."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError, check_choice, require, warn
from copulorpe.io.datasets import chosen_names, chunk_rows, lazy_columns, row_dataset


@contextmanager
def open_root(path: Path) -> Iterator[Any]:
    uproot = require("uproot", "root", "reading ROOT files")
    # An open file, since uproot would take a colon in a name for the start of an object's path.
    with path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
        yield file


def tree_names(file: Any) -> list[str]:
    kinds = file.classnames(cycle=False)
    return [name for name, kind in kinds.items() if kind in ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")]


def read_root(path: Path, columns: Sequence[str] | None, *, lazy: bool, tree: str | None = None) -> xr.Dataset:
    with open_root(path) as file:
        tree = _choose_tree(tree_names(file), tree)
        entries = file[tree].num_entries
        dtypes = _flat_branches(file[tree], columns)
    read = partial(_read_entries, path.absolute(), tree, dtypes)
    if not lazy:
        return row_dataset(read(0, entries))
    size = chunk_rows(len(dtypes))
    starts = range(0, entries, size)
    reads = [partial(read, start, min(start + size, entries)) for start in starts]
    return row_dataset(lazy_columns(reads, [min(size, entries - start) for start in starts], dtypes))


def _choose_tree(names: list[str], tree: str | None) -> str:
    if not names:
        raise InputError("it holds no tree; give a ROOT file with a TTree or an RNTuple")
    if tree is None and len(names) > 1:
        raise InputError(f"it has the trees {', '.join(map(repr, names))}; choose one with tree=")
    check_choice("tree", tree or names[0], names)
    return tree or names[0]


def _flat_branches(tree: Any, columns: Sequence[str] | None) -> dict[str, Any]:
    names = chosen_names(tree.keys(), columns)
    dtypes = {name: dtype for name in names if (dtype := _flat_dtype(tree[name])) is not None}
    nested = [name for name in names if name not in dtypes]
    if nested and (columns is not None or not dtypes):
        raise InputError(
            f"branch {nested[0]!r} does not hold one value an entry; choose others with columns=, flatten it "
            "with uproot, or use read_nanoaod for jets"
        )
    if nested:
        shown = ", ".join(map(repr, nested[:5])) + (", ..." if len(nested) > 5 else "")
        warn(f"skipped {len(nested)} branch(es) that do not hold one value an entry: {shown}")
    return dtypes


def _flat_dtype(branch: Any) -> Any:
    import uproot

    if hasattr(branch, "interpretation"):
        kind = branch.interpretation
        if isinstance(kind, uproot.AsStrings):
            return np.dtype(object)
        dtype = kind.to_dtype if isinstance(kind, uproot.interpretation.numerical.Numerical) else None
        return dtype.newbyteorder("=") if dtype is not None and dtype.kind in "biuf" else None
    if branch.typename == "std::string":
        return np.dtype(object)
    name = branch.typename.removeprefix("std::").removesuffix("_t")
    name = {"float": "float32", "double": "float64"}.get(name, name)
    return np.dtype(name) if name in np.sctypeDict else None


def _read_entries(path: Path, tree: str, dtypes: dict[str, Any], start: int, stop: int) -> dict[str, Any]:
    with open_root(path) as file:
        branches = file[tree]
        arrays = {name: branches[name].array(entry_start=start, entry_stop=stop) for name in dtypes}
    return {n: np.array(a.tolist(), object) if dtypes[n].kind == "O" else a.to_numpy() for n, a in arrays.items()}
