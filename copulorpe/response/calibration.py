"""The correction by numerical inversion of the median response, and the test of its closure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copulorpe.execution.rows import Block
from copulorpe.frames.labelled import free_name
from copulorpe.ingestion.table import Table
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import LEAST_EFFICIENCY, ResponseDomain, check_size
from copulorpe.response.mesh import all_points, locate
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.variables.known import Points

_GEN_NODES = 96
# The least slope of log reco against log gen. A flatter response would need an unbounded correction.
_LEAST_SLOPE = 0.2
# Cells of the log of the corrected response: 0.02% wide at 1, where the median should lie.
_CLOSURE_EDGES = 0.005 * np.sinh(np.linspace(-6, 6, 301))
_LEAST_JETS = 10


@dataclass(frozen=True, eq=False)
class Inversion:
    """The log of the median reco at the nodes of the given columns, rising along a last axis of log gen."""

    given: tuple[Array, ...]
    log_gen: Array
    log_reco: Array

    @classmethod
    def of(cls, density: ResponseDensity) -> "Inversion":
        gen_nodes, *given = map(np.union1d, density.start.nodes, density.comparison.nodes)
        log_gen = np.linspace(gen_nodes[0], gen_nodes[-1], _GEN_NODES)
        others = all_points(given)
        count = len(others[0]) if others else 1
        medians = np.transpose([density.at([np.full(count, x), *others]).ppf(0.5) for x in log_gen])
        excess = np.log(medians) + (1 - _LEAST_SLOPE) * log_gen
        # From the top down, so that a doubtful response under the threshold cannot spoil the rest.
        rising = np.minimum.accumulate(excess[:, ::-1], axis=1)[:, ::-1]
        return cls(tuple(given), log_gen, rising + _LEAST_SLOPE * log_gen)

    def factor(self, log_reco: Array, given: Sequence[Array]) -> Array:
        """gen / reco for the gen whose median is this reco. It is constant beyond the range of the data."""
        stencil = locate(self.given, given, len(log_reco))
        step = stencil.search(self.log_reco, log_reco)
        low, high = (stencil.read_along(self.log_reco, step + k) for k in (0, 1))
        held = np.clip(log_reco, low, high)
        return np.exp(self.log_gen[step] + (held - low) / (high - low) * np.diff(self.log_gen)[step] - held)


def closure(
    domain: ResponseDomain,
    density: ResponseDensity,
    inversion: Inversion,
    table: Table,
    edges: dict[str, Array],
    observed: bool,
) -> Any:
    """The median corrected response of the table's jets in each bin."""
    import xarray as xr

    check_size([len(_CLOSURE_EDGES) // 10, *(len(e) - 1 for e in edges.values())])
    count = partial(_count_corrected, domain.threshold, observed, density, inversion, list(edges.values()))
    seen, whole = table.rows.total(count, "testing closure")
    total, square = whole.mass.ravel(), whole.square.ravel()
    above = np.cumsum(seen.mass.reshape(len(total), -1)[:, ::-1], axis=1)
    size = np.maximum(total, 0) ** 2 / np.where(square > 0, square, np.inf)
    median, error = np.full((2, len(total)), np.nan)
    for k in np.flatnonzero(size >= _LEAST_JETS):
        # Only the upper half is read, since the jets that were lost lie in the lower.
        share = np.maximum.accumulate(np.r_[0, above[k]]) / total[k]
        middle, upper = np.exp(np.interp([0.5, 0.3], share, _CLOSURE_EDGES[::-1]))
        median[k], error[k] = middle, (upper - middle) / 0.2 / (2 * np.sqrt(size[k]))
    gen, *given = edges.values()
    centres = dict(zip(edges, [np.sqrt(gen[:-1] * gen[1:]), *map(midpoints, given)]))
    variables = {"closure": median, "closure_error": error, "jets": size}
    return xr.Dataset(
        {free_name(name, edges): (list(edges), values.reshape(whole.mass.shape)) for name, values in variables.items()},
        domain.coords(centres),
    )


def _count_corrected(
    threshold: float,
    observed: bool,
    density: ResponseDensity,
    inversion: Inversion,
    edges: list[Array],
    block: Block,
) -> list[Histogram]:
    """The corrected responses in each bin, and the jets that they stand for, the lost ones included."""
    inside = [(e[0] <= x) & (x <= e[-1]) for e, x in zip(edges, block.columns[1:])]
    block = block.take(np.logical_and.reduce([*inside, block.columns[0] >= threshold * observed, block.columns[0] > 0]))
    reco, gen, *given = block.columns
    efficiency = density.efficiency([np.log(gen), *given], threshold)
    weights = (efficiency >= LEAST_EFFICIENCY) * (1.0 if block.weights is None else block.weights)
    corrected = np.log(inversion.factor(np.log(reco), given) * reco / gen)
    spans = [Points(x) for x in (gen, *given)]
    return [
        bin_rows([*spans, Points(corrected)], [*edges, _CLOSURE_EDGES], weights),
        bin_rows(spans, edges, weights / np.maximum(efficiency, LEAST_EFFICIENCY) if observed else weights),
    ]
