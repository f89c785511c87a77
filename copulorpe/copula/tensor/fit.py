"""Fitting tensors to rows: one for a whole table, or one for each pair of a vine's tree, in shared passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from copulorpe.copula.cube import regions
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.stacking import likelihood
from copulorpe.copula.tensor.density import Tensor
from copulorpe.copula.tensor.lattice import Lattice, lattice_for
from copulorpe.copula.tensor.ordered import estimate_ordered
from copulorpe.copula.tensor.tables import with_uniform_margins
from copulorpe.copula.tensor.unordered import estimate_unordered
from copulorpe.correction.partition import Partition
from copulorpe.execution.progress import track
from copulorpe.execution.rows import Block, Rows
from copulorpe.numerics.arrays import Array, along, midpoints
from copulorpe.numerics.interpolation import node_weights
from copulorpe.smoothing.binning import Histogram, bin_rows
from copulorpe.smoothing.options import Smoothing
from copulorpe.variables.axes import Axis, Categories, Circle, Line


@dataclass(frozen=True)
class TensorSettings:
    """The tuning of a tensor's fit.

    Attributes
    ----------
    near_reserve, far_reserve : float
        Rows' worth of probability that is set aside for outliers: near the fit, and over the whole cube. So no point
        has zero density. Any more of the latter would rule the conditional spreads of a long-tailed column.
    wide_boxes : float
        EM is used if the mean width w of a column's boxes exceeds this.
    visible_bias : float
        It is also used if rows * w ** 4 exceeds this. The bias of even spreading, about w ** 2, is then seen.
    least_em_gain : float
        EM stops when a step gains fewer nats than this.
    least_em_gain_a_row : float
        It also stops when a step gains fewer nats a row than this.
    em_row_steps : int
        The steps of EM are limited to this number over the rows.
    em_steps : tuple of int
        That limit is kept between these two.
    narrow_box : float
        In a step of EM, a narrower interval than this counts as its middle.
    """

    near_reserve: float = 0.5
    far_reserve: float = 1e-4
    wide_boxes: float = 0.06
    visible_bias: float = 0.1
    least_em_gain: float = 1.0
    least_em_gain_a_row: float = 1e-5
    em_steps: tuple[int, int] = (3, 24)
    em_row_steps: int = 3_000_000
    narrow_box: float = 0.01


SETTINGS = TensorSettings()


@dataclass(frozen=True, eq=False)
class Scored:
    """A fit, and its optimism: by how many nats the likelihood of its own rows exceeds that of left-out rows."""

    density: Any
    optimism: float


@dataclass(frozen=True, eq=False)
class TensorJob:
    """One tensor that is to be fitted.

    Attributes
    ----------
    columns : sequence of int
        The places of its columns in the blocks of rows.
    start : str, None or CubeDensity
        "auto", None for plain LOrPE, one family's name, or an earlier fit.
    size : float
        The effective number of rows.
    information : float
        Roughly, the mutual information of a pair. A thinner ridge gets more cells.
    uses_em : bool
        Whether rows are then spread over their boxes as the last fit would spread them, and fitted again.
    """

    columns: Sequence[int]
    names: tuple[str, ...]
    axes: Sequence[Axis]
    start: str | CubeDensity | None
    options: Smoothing
    size: float
    information: float = 0.0
    uses_em: bool = False

    @cached_property
    def lattice(self) -> Lattice:
        return lattice_for(len(self.axes), self.size, self.information, plain=self.start is None)

    @cached_property
    def partitions(self) -> list[Partition]:
        """The cells of each axis. A circle has as many as the lattice, and each label has one."""
        cells = len(self.lattice.centres)
        partitions = []
        for axis in self.axes:
            if isinstance(axis, Line):
                partitions.append(Partition(axis, self.lattice.edges, np.zeros(cells, bool)))
            else:
                count = len(axis) if isinstance(axis, Categories) else cells
                partitions.append(Partition.of(axis, np.zeros((0, 2)), count, 1))
        return partitions

    @property
    def edges(self) -> list[Array]:
        return [partition.edges for partition in self.partitions]

    @property
    def cell_count(self) -> int:
        return math.prod(map(len, self.partitions))


def needs_em(mean_widths: Sequence[float], axes: Sequence[Axis], size: float) -> bool:
    """Whether boxes of these mean widths would dilute a fit. A label fills its own cell, so it does not."""
    width = max((own for own, axis in zip(mean_widths, axes) if not isinstance(axis, Categories)), default=0)
    return width > SETTINGS.wide_boxes or size * width**4 > SETTINGS.visible_bias


def fit_tensors(jobs: Sequence[TensorJob], rows: Rows, description: str, boxes: Rows | None = None) -> list[Scored]:
    """Fit a tensor for each job, to rows that are points or boxes.

    The first fit spreads each of the `rows` evenly over its box, which dilutes the dependence if boxes are wide. Steps
    of EM undo that. They read the `boxes` instead, if those are given.
    """
    if not jobs:
        return []
    boxes = boxes or rows
    fewest, most = SETTINGS.em_steps
    steps = fewest if boxes.lazy else np.clip(SETTINGS.em_row_steps // sum(map(len, boxes.parts)), fewest, most)
    # Rows say nothing of the density within a box, so a flexible fit keeps there whatever shape it began with.
    # Where there is time, EM first runs on the bare start, whose shape the boxes do settle.
    first_jobs = [_uncorrected(job) if steps > fewest and job.uses_em else job for job in jobs]
    histograms = rows.total(partial(_bin_evenly, jobs), description)
    # One after another, since a tensor's arrays are too small for threads to gain anything.
    fits = [_fit_histogram(job, histogram) for job, histogram in zip(track(first_jobs, description), histograms)]
    if steps > fewest:
        fits = _after_em(first_jobs, fits, boxes, steps)
    return _after_em(jobs, fits, boxes, steps)


def _uncorrected(job: TensorJob) -> TensorJob:
    """The same job with a flat correction. One that has labels or circles has no start to speak of, and stays."""
    if not all(isinstance(axis, Line) for axis in job.axes):
        return job
    return replace(job, options=Smoothing(bandwidth=(np.inf,) * len(job.axes), degree=(0,) * len(job.axes)))


def _after_em(jobs: Sequence[TensorJob], fits: Sequence[Scored], boxes: Rows, steps: int) -> list[Scored]:
    """The fits after at least one, and at most so many, steps of EM for each job that uses it."""
    fits = list(fits)
    unconverged = [k for k, job in enumerate(jobs) if job.uses_em]
    likelihoods = np.full(len(jobs), -np.inf)
    for _ in range(steps):
        if not unconverged:
            break
        current = [(jobs[k], fits[k].density) for k in unconverged]
        expectations = boxes.total(partial(_bin_as_fitted, current), "spreading tied rows")
        for k, (histogram, log_sum, weight) in zip(list(unconverged), expectations):
            size = jobs[k].size
            gain = size * log_sum / weight - likelihoods[k]
            likelihoods[k] = size * log_sum / weight
            if gain > max(SETTINGS.least_em_gain, SETTINGS.least_em_gain_a_row * size):
                fits[k] = _fit_histogram(jobs[k], histogram)
            else:
                unconverged.remove(k)
    return fits


def _bin_evenly(jobs: Sequence[TensorJob], block: Block) -> list[Histogram]:
    return [bin_rows([block.columns[k] for k in job.columns], job.edges, block.weights, block.squares) for job in jobs]


def _bin_as_fitted(fits: Sequence[tuple[TensorJob, Tensor]], block: Block) -> list[list[Any]]:
    """The E step. A row's share of a cell is its even share, times the density there over its box's mean density.

    For each fit, the result is the histogram, the weighted sum of the logs of those means, and the sum of the weights.
    """
    weights = block.weights_or_ones
    squares = weights**2 if block.squares is None else block.squares
    results = []
    for job, tensor in fits:
        spans = [block.columns[k] for k in job.columns]
        wide = [regions.at_middle(span, span.high - span.low < SETTINGS.narrow_box) for span in spans]
        box_means = np.exp(tensor.log_mean(wide, np.inf).log_mean)
        even = bin_rows(spans, job.edges, weights / box_means, squares / box_means)
        centres = [along(own, k, len(spans)) for k, own in enumerate(_centres(job))]
        in_cells = np.exp(tensor.log_density(centres))
        histogram = Histogram(even.mass * in_cells, even.square * in_cells)
        results.append([histogram, weights @ np.log(box_means), weights.sum()])
    return results


def _centres(job: TensorJob) -> list[Array]:
    return [job.lattice.centres if isinstance(own.axis, Line) else midpoints(own.edges) for own in job.partitions]


def _fit_histogram(job: TensorJob, histogram: Histogram) -> Scored:
    rows = histogram.normalised()
    unordered = tuple((k, axis) for k, axis in enumerate(job.axes) if not isinstance(axis, Line))
    if unordered:
        estimate = estimate_unordered(rows, job.partitions, job.lattice, job.start, job.options)
    else:
        estimate = estimate_ordered(rows, job.lattice, job.start, job.options)

    if job.start is None and not unordered:
        nodes = (job.lattice.nodes,) * len(job.axes)
        table = np.maximum(_extended_linearly(estimate.density), 1e-12)
    else:
        # The eighth root of a ridge is about three times as wide.
        widened = np.sqrt(np.sqrt(np.sqrt(estimate.density)))
        reserve = (SETTINGS.near_reserve * widened + SETTINGS.far_reserve) / rows.size
        nodes, table = _on_nodes(job, estimate.density + reserve)
    table = with_uniform_margins(table, [node_weights(own) for own in nodes])
    gain = likelihood(estimate.left_out, rows.mass, rows.size)
    optimism = likelihood(estimate.density, rows.mass, rows.size) - gain
    return Scored(Tensor(job.names, nodes, table, estimate.choice, gain, unordered), optimism)


def _on_nodes(job: TensorJob, density: Array) -> tuple[tuple[Array, ...], Array]:
    """Nodes from 0 to 1 on each axis, and a density in cells as a table there.

    It is constant across a label and beyond the outermost centres of an ordered axis. It has no seam on a circle.
    """
    all_nodes = []
    for k, partition in enumerate(job.partitions):
        if isinstance(partition.axis, Circle):
            nodes = np.r_[0, midpoints(partition.edges), 1]
            seam = density.take([0, -1], k).mean(axis=k, keepdims=True)
            density = np.concatenate([seam, density, seam], axis=k)
        else:
            inner, cells = partition.nodes
            nodes = job.lattice.nodes if isinstance(partition.axis, Line) else np.r_[0, inner, 1]
            density = density.take(np.r_[0, cells, -1], k)
        all_nodes.append(nodes)
    return tuple(all_nodes), density


def _extended_linearly(table: Array) -> Array:
    """Carry a table on equal cells out to the faces of the cube, in straight lines."""
    for axis in range(table.ndim):
        ends = 1.5 * table.take([0, -1], axis) - 0.5 * table.take([1, -2], axis)
        table = np.concatenate([ends.take([0], axis), table, ends.take([1], axis)], axis)
    return table
