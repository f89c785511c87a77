"""Rows of (reco, gen, *given) in the terms that the fit works in."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copulorpe.execution.rows import Block
from copulorpe.marginal.ties import Rounding, find_rounding
from copulorpe.numerics.arrays import Array
from copulorpe.variables.known import Intervals, Known, Points

_WEIGHT_GROUPS = 24
_ROWS_A_GROUP = 100
_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(12)])
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@dataclass(frozen=True, eq=False)
class Jets:
    """The interval that each response stands for, its least observable value, the predictors (log gen first)
    and the weights."""

    span: Known
    cut: Array
    predictors: list[Array]
    weights: Array

    def __len__(self) -> int:
        return len(self.cut)

    @cached_property
    def response(self) -> Array:
        """One value a jet. Rounded ones are spread evenly over their intervals, whatever the rows' order."""
        if isinstance(self.span, Points):
            return self.span.at
        low, high = self.span.low, self.span.high
        place = np.argsort(np.lexsort([low, self.predictors[0]]))
        return low + (high - low) * ((place + 1) * _GOLDEN_RATIO % 1)


@dataclass(frozen=True, eq=False)
class Reading:
    """How to turn a block into `Jets`.

    A factor on the weights that depends only on gen leaves the response as it is. Dividing by their
    typical size at each gen therefore costs nothing, and keeps a steep spectrum from hiding the hard jets.
    With a `seed`, each row is also counted a Poisson number of times, for the bootstrap.
    """

    threshold: float
    rounding: Rounding | None
    log_gen: Array
    log_typical_weight: Array
    seed: int | None = None

    @classmethod
    def of(cls, pilot: Block, threshold: float) -> "Reading":
        rounding = find_rounding(*np.unique(pilot.columns[0], return_counts=True), (threshold, math.inf))
        if pilot.weights is None:
            return cls(threshold, rounding, np.zeros(1), np.zeros(1))
        log_gen = np.log(pilot.columns[1])
        count = int(np.clip(len(pilot) // _ROWS_A_GROUP, 1, _WEIGHT_GROUPS))
        group = np.searchsorted(np.quantile(log_gen, np.arange(1, count) / count), log_gen)
        rows, position, weight = (np.bincount(group, values) for values in (None, log_gen, np.abs(pilot.weights)))
        used = rows > 0
        return cls(threshold, rounding, position[used] / rows[used], np.log(weight[used] / rows[used]))

    def __call__(self, block: Block) -> Jets:
        reco, gen, *given = block.columns
        log_gen = np.log(gen)
        weights = np.ones(len(block))
        if block.weights is not None:
            weights = block.weights * np.exp(-np.interp(log_gen, self.log_gen, self.log_typical_weight))
        if self.seed is not None:
            weights = weights * np.searchsorted(_POISSON_CDF, row_uniforms(block, self.seed))
        known = Points(reco) if self.rounding is None else Intervals(*self.rounding.spans(reco))
        return Jets(known.map(lambda x: x / gen), self.threshold / gen, [log_gen, *given], weights)


def row_uniforms(block: Block, seed: int) -> Array:
    """A uniform number for each row, from a hash of it, so that neither order nor chunking matters."""
    state = _scramble(np.full(len(block), seed, np.uint64))
    for column in block.columns:
        state = _scramble(state + np.ascontiguousarray(column).view(np.uint64))
    # Equal rows, which rounding makes, are still different jets.
    order = np.argsort(state)
    repeat = np.arange(len(state)) - np.searchsorted(state[order], state[order])
    state[order] += repeat.astype(np.uint64)
    return _scramble(state) / 2.0**64


def _scramble(state: Array) -> Array:
    """The output function of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state
