"""Filling the gaps of a table, each with a draw given the rest of its row."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.deferred import xr
from copulorpe.errors import InputError
from copulorpe.frames.columns import as_floats, is_lazy, with_known_length
from copulorpe.frames.labelled import evaluate
from copulorpe.ingestion.filling import Filled, filled_table
from copulorpe.joint.columns import scored
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.numerics.random import Seed, generator

# Fills the gaps of codes of shape (columns, rows).
Completion = Callable[[Array, np.random.Generator], Array]


def impute(complete: Completion, marginals: Sequence[Marginal], table: Any, rng: Seed) -> "xr.Dataset":
    """The table as a Dataset, with its other columns and its index, and no gap in the columns of these marginals."""
    codes = [with_known_length(x) for x in scored(marginals, table)]
    codes = [x if is_lazy(x) else np.atleast_1d(as_floats(x)) for x in codes]
    if any(x.ndim != 1 for x in codes):
        raise InputError("impute needs a table, with one value a row in each column")
    seed = int(generator(rng).integers(2**63))
    filled = evaluate(partial(_filled, complete, marginals, seed), codes, "", extra=len(marginals))
    columns = {
        marginal.name: Filled(marginal.coding, marginal.units, codes[k], filled[:, k])
        for k, marginal in enumerate(marginals)
    }
    return filled_table(table, columns)


def _filled(complete: Completion, marginals: Sequence[Marginal], seed: int, columns: Sequence[Array]) -> Array:
    """One block's rows without gaps, of shape (rows, columns)."""
    rows = np.stack(broadcast(*columns), axis=-1)
    has_gap = np.isnan(rows).any(axis=1)
    if not has_gap.any():
        return rows
    for marginal, x in zip(marginals, rows[has_gap].T):
        x = x[~np.isnan(x)]
        impossible = x[np.isneginf(marginal.log_density(x))]
        if len(impossible):
            value = marginal.coding.show(impossible[0])
            raise InputError(f"the model has no density at {marginal.name} = {value}; mend it, or make it a gap")
    # Blocks are drawn apart from one another, so each takes its own stream from its contents.
    rng = np.random.default_rng([seed, zlib.crc32(rows.tobytes())])
    rows[has_gap] = complete(rows[has_gap].T, rng).T
    return rows
