"""The rows from which the start is fitted: all of a small table, and a thinned copy of a large one."""

from functools import partial

import numpy as np

from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table
from copulorpe.numerics.arrays import Array
from copulorpe.response.jets import row_uniforms
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.known import Points

START_ROWS = 1 << 18
# Strata of log gen, from its least value.
_STRATA = 0.1 * np.arange(513)


def start_rows(table: Table) -> tuple[Block, Block]:
    """About `START_ROWS` rows at most, as even in log gen as the table allows; and a fair sample among them.

    The chance of being kept depends on gen alone, so the response is not biased, and the rare hard jets of
    a steep spectrum all stay. Neither the order of the rows nor their chunks matter.
    """
    if table.pilot_is_whole:
        return table.pilot, table.pilot
    edges, chance = np.log(table.lowest[1]) + _STRATA, np.ones(len(_STRATA) - 1)
    if table.count > START_ROWS:
        counts = table.rows.total(partial(_count_strata, edges))
        ranked = np.sort(counts)
        most = np.interp(START_ROWS, np.r_[0, np.minimum.outer(ranked, ranked).sum(axis=1)], np.r_[0, ranked])
        chance = most / np.maximum(counts, most)
    blocks = table.rows.total(partial(_thin, edges, chance))
    columns = [np.concatenate(parts) for parts in zip(*(block.columns for block in blocks))]
    weights = [block.weights for block in blocks if block.weights is not None]
    sample = Block(columns, np.concatenate(weights) if weights else None)
    return sample, sample.take(row_uniforms(sample, 0) <= chance.min())


def _count_strata(edges: Array, block: Block) -> Array:
    log_gen = np.log(block.columns[1])
    return bin_rows([Points(log_gen)], [edges]).mass


def _thin(edges: Array, chance: Array, block: Block) -> tuple[Block, ...]:
    """A tuple, because adding the results of a pass then gathers them."""
    stratum = np.searchsorted(edges[1:-1], np.log(block.columns[1]), side="right")
    return (block.take(row_uniforms(block, 0) <= chance[stratum]),)
