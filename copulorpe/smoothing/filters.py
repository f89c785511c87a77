"""LOrPE of a histogram on the unit cube: one matrix product along each axis.

A matrix entry is the effective kernel integrated over a cell, so the result is the exact LOrPE of
the histogram. That holds at any bandwidth: a vanishing one returns the histogram itself.
"""

import math
import threading
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from scipy.linalg import circulant

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.smoothing.kernels import local_weight, reach
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.polynomials import gauss_rule, nodes_needed, stieltjes

CACHE_BYTES = 192 << 20
_WORKING_NODES = 1 << 15
# Narrower than this, a window would be lost in the rounding of its centre.
_NARROWEST = 1e-12

Tapers = tuple[tuple[float, ...], ...]


def cell_centres(cells: int) -> Array:
    return midpoints(np.linspace(0, 1, cells + 1))


def _bands(kernel: str, boundary: str, bandwidth: float, tapers: Tapers, cells: int, at: Array) -> tuple[Array, Array]:
    """For each point, the cells under its window, and each taper's factors on them."""
    bandwidth, at = max(bandwidth, _NARROWEST), at[:, None]
    half_width, degree = min(reach(kernel) * bandwidth, 1.0), max(map(len, tapers)) - 1
    width = min(cells, math.ceil(2 * half_width * cells) + 1)
    first = np.clip(np.floor((at - half_width) * cells).astype(int), 0, cells - width)
    edges = np.clip((first + np.arange(width + 1)) / cells - at, -half_width, half_width)
    # Composite rules need many more nodes than one Gauss rule to hold a high degree at an edge.
    per_cell = min(nodes_needed(kernel, degree), 2 + int((16 + degree**2) / (half_width * cells / reach(kernel))))
    nodes, widths = gauss_rule(edges, per_cell)
    weights = widths * local_weight(kernel, boundary, bandwidth, (0.0, 1.0), at, nodes)
    recurrence = stieltjes(nodes / half_width, weights, degree)
    terms = [
        term.reshape(len(at), width, per_cell) @ np.ones(per_cell)
        for term in recurrence.kernel_terms(nodes / half_width, weights)
    ]
    factors = np.array([taper + (0.0,) * (degree + 1 - len(taper)) for taper in tapers])
    return first + np.arange(width), np.tensordot(factors, terms, 1)


def _batches(count: int, kernel: str, bandwidth: float, cells: int) -> list[Array]:
    window = min(1.0, 2 * reach(kernel) * bandwidth) * cells + 32
    return np.array_split(np.arange(count), min(count, 1 + int(count * window // _WORKING_NODES)))


@cached(LRUCache(CACHE_BYTES, getsizeof=lambda stack: stack.nbytes), lock=threading.Lock())
def filter_matrices(kernel: str, boundary: str, bandwidth: float, tapers: Tapers, cells: int) -> Array:
    """A (cells, cells) matrix for each taper, from a histogram's heights to the estimate at its centres."""
    matrices, centres = np.zeros((len(tapers), cells, cells)), cell_centres(cells)
    for rows in _batches(cells, kernel, bandwidth, cells):
        columns, bands = _bands(kernel, boundary, bandwidth, tapers, cells, centres[rows])
        matrices[:, rows[:, None], columns] = bands
    matrices.flags.writeable = False
    return matrices


class Layout(NamedTuple):
    """The cells of an axis lie in a line, or in a circle if it `wraps`. Those `apart` have no neighbours."""

    wraps: bool = False
    apart: tuple[int, ...] = ()

    def matrices(self, kernel: str, boundary: str, bandwidth: float, tapers: Tapers, cells: int) -> Array:
        """As `filter_matrices`, for cells that are laid out in this way."""
        if self.wraps:
            # Far from any bound the filter is a plain kernel, which is wrapped round the circle.
            line = filter_matrices(kernel, boundary, bandwidth / 2, tapers, 2 * cells)
            return np.array([circulant(row.reshape(2, cells).sum(axis=0)) for row in line[:, cells]])
        matrices = filter_matrices(kernel, boundary, bandwidth, tapers, cells)
        if not self.apart:
            return matrices
        apart = np.isin(range(cells), self.apart)
        return np.where(apart | apart[:, None], np.eye(cells), matrices)


def smooth_at(heights: Array, at: Array, options: Smoothing, bandwidth: float, degree: float) -> Array:
    """The estimate from a one-dimensional histogram at any points of [0, 1], in bounded memory."""
    estimate, tapers = np.empty(len(at)), (options.taper_for(degree),)
    for rows in _batches(len(at), options.kernel, bandwidth, len(heights)):
        columns, bands = _bands(options.kernel, options.boundary, bandwidth, tapers, len(heights), at[rows])
        estimate[rows] = (bands[0] * heights[columns]).sum(axis=1)
    return estimate


def smooth(
    heights: Array, options: Smoothing, bandwidths: Array, degrees: Array, layouts: Sequence[Layout] = ()
) -> tuple[Array, Array]:
    """The estimate at the cells' centres, and the factor with which each cell enters its own estimate.

    `bandwidths` and `degrees` have a column for each axis. Both results have two leading axes, over their rows.
    """
    tapers = [tuple(map(options.taper_for, column)) for column in degrees.T.tolist()]
    if options.basis == "total" and heights.ndim > 1:
        estimate, own = zip(
            *(_smooth_total(heights, options, bandwidth, tapers[0]) for bandwidth in bandwidths.tolist())
        )
        return np.array(estimate), np.array(own)
    values, factors = heights[None], np.ones((1, 1))
    for axis in zip(map(tuple, bandwidths.T.tolist()), tapers, heights.shape, layouts or [Layout()] * heights.ndim):
        matrices, diagonals = _stacked(options.kernel, options.boundary, *axis)
        values = _apply_and_roll(matrices, values)
        factors = (factors[:, :, None] * diagonals[:, None]).reshape(len(diagonals), -1)
    shape = (len(bandwidths), len(degrees), *heights.shape)
    return values.reshape(shape), factors.reshape(shape)


@cached(LRUCache(CACHE_BYTES // 2, getsizeof=lambda pair: pair[0].nbytes), lock=threading.Lock())
def _stacked(
    kernel: str, boundary: str, bandwidths: tuple[float, ...], tapers: Tapers, cells: int, layout: Layout
) -> tuple[Array, Array]:
    """The matrices of all these bandwidths and tapers along one axis, and their diagonals."""
    parts = [layout.matrices(kernel, boundary, bandwidth, tapers, cells) for bandwidth in bandwidths]
    matrices = np.concatenate(parts) if len(parts) > 1 else parts[0]
    return matrices, matrices.diagonal(0, 1, 2).copy()


def _apply_and_roll(matrices: Array, values: Array) -> Array:
    """Filter the first data axis and move it to the end; after every axis the order is restored."""
    return values.reshape(len(values), matrices.shape[-1], -1).mT @ matrices.mT


def _smooth_total(
    heights: Array, options: Smoothing, bandwidth: Sequence[float], tapers: Sequence[tuple[float, ...]]
) -> tuple[Array, Array]:
    count = max(map(len, tapers))
    single_degrees = tuple((0.0,) * k + (1.0,) for k in range(count))
    # Entry k of these holds the terms whose degrees on the axes done so far add up to k.
    estimate, own = heights.reshape(1, -1), np.ones((1, 1))
    for h, cells in zip(bandwidth, heights.shape):
        terms = filter_matrices(options.kernel, options.boundary, h, single_degrees, cells)
        next_estimate, next_own = np.zeros((count, heights.size)), np.zeros((count, own.shape[1] * cells))
        for k, term in enumerate(terms):
            used = min(len(estimate), count - k)
            next_estimate[k : k + used] += _apply_and_roll(term[None], estimate[:used]).reshape(used, -1)
            next_own[k : k + used] += np.multiply.outer(own[:used], np.diagonal(term)).reshape(used, -1)
        estimate, own = next_estimate, next_own
    factors = np.array([taper + (0.0,) * (count - len(taper)) for taper in tapers])
    return (factors @ estimate).reshape(-1, *heights.shape), (factors @ own).reshape(-1, *heights.shape)


def degrees_of_freedom(
    options: Smoothing, bandwidth: Sequence[float], degree: Sequence[float], shape: Sequence[int]
) -> float:
    """The paper's Tr(S S^T) - 1 of the filter on a histogram of this shape."""
    tapers = [options.taper_for(m) for m in degree]
    grams = []
    for h, taper, cells in zip(bandwidth, tapers, shape):
        single_degrees = tuple((0.0,) * k + (1.0,) for k in range(len(taper)))
        terms = filter_matrices(options.kernel, options.boundary, h, single_degrees, cells).reshape(len(taper), -1)
        grams.append(terms @ terms.T)
    if options.basis == "tensor":
        return float(math.prod(np.array(t) @ gram @ np.array(t) for t, gram in zip(tapers, grams))) - 1
    from scipy.signal import convolve2d

    factors = np.array(tapers[0])
    return float(factors @ reduce(convolve2d, grams)[: len(factors), : len(factors)] @ factors) - 1
