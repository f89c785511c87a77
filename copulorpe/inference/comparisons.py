"""Counting rows, and what a model expects of them, in the cells of every column and every pair."""

import itertools
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from copulorpe.deferred import pd
from copulorpe.errors import InputError, listing, quietly, warn
from copulorpe.execution.progress import track
from copulorpe.execution.rows import BLOCK_ROWS, Block, Rows
from copulorpe.frames.columns import as_floats, has_names, is_path, named_columns
from copulorpe.inference.hypotheses import Hypothesis, Variable
from copulorpe.inference.rulers import Ruler, column_levels, pair_levels, ruler_at
from copulorpe.inference.scan import Comparison, Tally
from copulorpe.inference.settings import SEARCH
from copulorpe.ingestion.labels import chance_of_new_label
from copulorpe.ingestion.sources import open_source
from copulorpe.ingestion.table import PILOT_ROWS
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.periodic import wrap
from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """Where rows are counted. A view is a tuple of one or two places in `rulers`.

    `columns` says which variable each ruler measures.
    """

    rulers: Sequence[Ruler]
    columns: Sequence[int]
    views: Sequence[tuple[int, ...]]

    @classmethod
    def of(cls, fine: Mapping[int, Ruler], coarse: Sequence[Ruler], pairs: Sequence[tuple[int, int]]) -> "Layout":
        """From a fine ruler for each variable that is searched alone, and for pairs, a coarse one for every one."""
        views: list[tuple[int, ...]] = [(k,) for k in range(len(fine))]
        views += [(len(fine) + first, len(fine) + second) for first, second in pairs]
        return cls([*fine.values(), *coarse], [*fine, *range(len(coarse))], views)

    @cached_property
    def singles(self) -> int:
        """The number of fine rulers, which come first."""
        return sum(len(view) == 1 for view in self.views)

    def count(self, rows: Sequence[Array], factors: Sequence[Array | None]) -> list[list[Array]]:
        """For each view, the sum of each factor over the rows in each cell. None counts the rows."""
        cells = [ruler.cell_of(rows[column]) for ruler, column in zip(self.rulers, self.columns)]
        for ruler, own in zip(self.rulers[self.singles :], cells[self.singles :]):
            if ruler.variable.coding.has_labels:  # A new label says nothing of other columns, so a pair has a gap.
                own[own == len(ruler) - 1] = len(ruler)
        tables = []
        for view in self.views:
            # The extra cell on each axis takes the gaps, and is dropped.
            shape = [len(self.rulers[k]) + 1 for k in view]
            places = cells[view[0]] if len(view) == 1 else cells[view[0]] * shape[1] + cells[view[1]]
            sums = [np.bincount(places, factor, np.prod(shape)).reshape(shape) for factor in factors]
            tables.append([table[(slice(-1),) * len(view)] for table in sums])
        return tables


@dataclass(frozen=True, eq=False)
class _Source:
    """Coded rows, their number, a `pilot` of evenly spaced ones in memory, and the size of the heaviest weight."""

    names: tuple[str, ...]
    rows: Rows
    count: int
    pilot: Block
    unit: float


def compare_rows(
    hypothesis: Hypothesis, data: Any, weights: Any, rng: np.random.Generator
) -> tuple[list[Comparison], float]:
    """The comparisons of a table with a model, and the user's weight that counts as 1 in them."""
    source = _open(hypothesis, data, weights)
    named = [replace(variable, name=name) for variable, name in zip(hypothesis.variables, source.names)]
    hypothesis = replace(hypothesis, variables=named)
    layout = _layout(hypothesis, source, rng)
    seed = int(rng.integers(2**63))
    sums = source.rows.total(partial(_tally_block, hypothesis, layout, source.unit, seed), "counting rows")
    needs_draws = hypothesis.draw is not None and (len(named) > 1 or named[0].law is None)
    drawn = count_draws(hypothesis, layout, source.count, rng) if needs_draws else None

    comparisons = []
    for k, view in enumerate(layout.views):
        counts, *weighted = sums[k]
        tally = Tally(*weighted) if weighted else Tally(counts, counts, np.zeros_like(counts))
        if tally.weight.sum() <= 0:
            continue
        rulers = [layout.rulers[place] for place in view]
        shares, draws = _shares(rulers, counts, None if drawn is None else drawn[k])
        is_conditional = len(view) == 2 and hypothesis.levels is not None
        comparisons.append(Comparison(rulers, tally, shares, int(counts.sum()), draws, is_conditional))
    if not comparisons:
        raise InputError("there is nothing to compare: no row is usable, or the weights do not have a positive sum")
    return comparisons, source.unit


def sampled_levels(hypothesis: Hypothesis, data: Any, weights: Any) -> tuple[Array, Array]:
    """The conditional levels of a bounded number of the rows, and their weights."""
    assert hypothesis.levels is not None
    pilot = _open(hypothesis, data, weights).pilot
    levels = hypothesis.levels(pilot.columns, np.random.default_rng(0))
    known = ~np.isnan(levels)
    return levels[known], pilot.weights_or_ones[known]


def views_of(count: int, *, is_conditional: bool) -> tuple[list[int], list[tuple[int, int]]]:
    """The variables that are searched alone, and the pairs. A conditional model speaks only of the last."""
    if is_conditional:
        return [count - 1], [(predictor, count - 1) for predictor in range(count - 1)]
    return list(range(count)), list(itertools.combinations(range(count), 2))


def count_draws(hypothesis: Hypothesis, layout: Layout, rows: float, rng: np.random.Generator) -> list[Array]:
    """For each view, the counts of many more of the model's own rows than the data have."""
    assert hypothesis.draw is not None
    affordable = SEARCH.drawn_value_budget / len(hypothesis.variables)
    wanted = min(np.clip(SEARCH.draws_per_row * rows, *SEARCH.draws), affordable)
    blocks = int(np.ceil(wanted / BLOCK_ROWS))
    totals: list[Any] = [0] * len(layout.views)
    for _ in track(range(blocks), "drawing from the model"):
        tables = layout.count(hypothesis.draw(int(wanted / blocks), rng), [None])
        totals = [total + counts for total, (counts,) in zip(totals, tables)]
    return totals


def _shares(rulers: Sequence[Ruler], counts: Array, drawn: Array | None) -> tuple[Array, int]:
    """The probability of each cell, and the number of draws that it rests on."""
    if len(rulers) == 1 and rulers[0].variable.law is not None:
        shares = rulers[0].probabilities
        if isinstance(law := rulers[0].variable.law, Marginal) and law.coding.has_labels:
            chance = chance_of_new_label(law.atom_shares, law.size)
            shares = np.r_[(1 - chance) * shares[:-1], chance]
        return shares, 0
    if drawn is not None:
        return drawn / drawn.sum(), int(drawn.sum())
    # A level is independent of any predictor.
    return np.outer(counts.sum(axis=1) / counts.sum(), rulers[1].probabilities), 0


def _open(hypothesis: Hypothesis, data: Any, weights: Any) -> _Source:
    variables = hypothesis.variables
    columns: list[str] | None = [variable.name for variable in variables]
    if not hypothesis.has_names and (is_path(data) or not set(columns or ()) <= set(named_columns(data))):
        columns = None
    elif len(variables) == 1 and not (has_names(data) or is_path(data)):
        data = {variables[0].name: _only_column(data)}
    coded = {variable.name for variable in variables if not variable.coding.is_numeric}
    names, _, raw = open_source(data, columns, {} if weights is None else {"weights": weights}, coded.__contains__)
    if len(names) != len(variables):
        raise InputError(f"the model has {len(variables)} column(s), and the data have {listing(names)}; pick as many")
    rows = raw.map_parts(partial(_coded, variables))
    lengths, incomplete, heaviest = np.array(rows.each(_census)).T
    count = int(lengths.sum())
    if not count:
        raise InputError("there is no row to compare with the model; give at least one, with a weight that is not 0")
    if not np.isfinite(heaviest).all():
        raise InputError("some weights are missing or infinite; mend them, or leave their rows out")
    if incomplete.any() and hypothesis.fill_gaps is None:
        warn(f"{incomplete.sum():,.0f} of {count:,} rows have gaps, and count only in the columns that they have")

    stride = -(-count // PILOT_ROWS)
    offsets = np.cumsum(lengths) - lengths
    pieces = rows.each(Block.take, [slice(int(-offset % stride), None, stride) for offset in offsets])
    pilot_columns = [np.concatenate(column) for column in zip(*(piece.columns for piece in pieces))]
    pilot = Block(pilot_columns, np.concatenate([piece.weights_or_ones for piece in pieces]))
    rows = rows if rows.lazy else Rows(list(rows.parts[0].split()))
    return _Source(names, rows, count, pilot, float(heaviest.max()))


def _only_column(data: Any) -> Any:
    columns = list(named_columns(data).values())
    if len(columns) > 1:
        raise InputError(f"the model has one column, and the data have {len(columns)}; pick one")
    return columns[0]


def _coded(variables: Sequence[Variable], raw: Block) -> Block:
    """The codes of the rows whose weight is not zero. An unknown label gets the code after the last."""
    columns = []
    for variable, values in zip(variables, raw.columns):
        codes = variable.coding.codes(values, variable.name, strict=False)
        if variable.coding.has_labels:
            is_known = (codes >= 0) & (codes < len(variable.coding.labels))
            codes = np.where(is_known | np.asarray(pd.isna(values)), codes, len(variable.coding.labels))
        columns.append(codes if variable.period is None else wrap(codes, variable.period))
    if len(raw.columns) == len(variables):
        return Block(columns)
    weights = as_floats(raw.columns[-1])
    return Block(columns, weights).take(weights != 0)


def _census(block: Block) -> tuple[int, int, float]:
    """The number of rows, that of incomplete ones, and the size of the heaviest weight."""
    incomplete = np.logical_or.reduce([np.isnan(column) for column in block.columns])
    return len(block), int(incomplete.sum()), float(np.abs(block.weights_or_ones).max(initial=0))


def _layout(hypothesis: Hypothesis, source: _Source, rng: np.random.Generator) -> Layout:
    variables = hypothesis.searched
    singles, pairs = views_of(len(variables), is_conditional=hypothesis.levels is not None)
    seen = list(source.pilot.columns)
    if hypothesis.levels is not None:
        seen[-1] = np.zeros(0)  # Levels are not rounded.
    typical = seen
    if hypothesis.draw is not None and variables[0].law is None:
        typical = list(hypothesis.draw(PILOT_ROWS, rng))

    sizes = np.abs(source.pilot.weights_or_ones)
    lightest_share = sizes.min() / sizes.mean() / (source.count + 1)
    levels = column_levels(source.count, lightest_share)
    fine = {j: ruler_at(variables[j], levels, seen[j], typical[j]) for j in singles}
    if not pairs:
        return Layout.of(fine, [], [])
    levels = pair_levels(source.count, len(pairs))
    coarse = [ruler_at(variable, levels, seen[j], typical[j]) for j, variable in enumerate(variables)]
    return Layout.of(fine, coarse, pairs)


def _tally_block(hypothesis: Hypothesis, layout: Layout, unit: float, seed: int, block: Block) -> list[list[Array]]:
    rows = list(block.columns)
    if hypothesis.fill_gaps is not None or hypothesis.levels is not None:
        # Blocks are counted apart from one another, so each takes its own stream from its contents.
        rng = np.random.default_rng([seed, zlib.crc32(np.array(rows).tobytes())])
        with quietly():
            if hypothesis.fill_gaps is not None:
                rows = list(hypothesis.fill_gaps(rows, rng))
            if hypothesis.levels is not None:
                rows[-1] = hypothesis.levels(rows, rng)
    if block.weights is None:
        return layout.count(rows, [None])
    weights = block.weights / unit
    return layout.count(rows, [None, weights, weights**2, np.maximum(-weights, 0)])
