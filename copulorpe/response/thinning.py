"""The rows from which the start is fitted: all of a small table, and a thinned copy of a large one."""

from functools import partial

import numpy as np

from copulorpe.base.arrays import Array
from copulorpe.base.rows import Block
from copulorpe.base.table import Table
from copulorpe.response.jets import row_uniforms
from copulorpe.smoothing.binning import bin_rows

START_ROWS = 1 << 18
_STRATA = 64


def start_rows(table: Table) -> Block:
    """About `START_ROWS` rows at most, as even in log gen as the table allows.

    The chance of being kept depends on gen alone, so the response is not biased, and the rare hard jets of
    a steep spectrum all stay.
    """
    if table.pilot_is_whole:
        return table.pilot
    edges = np.linspace(*np.quantile(np.log(table.pilot.columns[1]), [1e-4, 1 - 1e-4]) + [0, 1e-9], _STRATA + 1)
    chance = np.ones(_STRATA)
    if table.count > START_ROWS:
        counts = table.rows.total(partial(_count_strata, edges))
        ranked = np.sort(counts)
        kept = np.minimum.outer(ranked, ranked).sum(axis=1)
        chance = np.interp(START_ROWS, np.r_[0, kept], np.r_[0, ranked]) / np.maximum(counts, 1)
    blocks = table.rows.total(partial(_thin, edges, chance))
    columns = [np.concatenate(parts) for parts in zip(*(block.columns for block in blocks))]
    return Block(columns, None if table.pilot.weights is None else np.concatenate([b.weights for b in blocks]))


def _count_strata(edges: Array, block: Block) -> Array:
    log_gen = np.log(block.columns[1])
    return bin_rows([(log_gen, log_gen)], [edges]).mass


def _thin(edges: Array, chance: Array, block: Block) -> tuple[Block, ...]:
    """A tuple, because adding the results of a pass then gathers them."""
    stratum = np.searchsorted(edges[1:-1], np.log(block.columns[1]), side="right")
    return (block.take(row_uniforms(block, 0) < chance[stratum]),)
