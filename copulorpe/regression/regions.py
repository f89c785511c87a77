"""Finding narrow regions of a column in which the leading parameter depends otherwise on the main predictor.

A surface is built from smooth functions, so it blurs such a region, as at the end of a detector's tracker. Each box
along the column is scanned: a line in the main predictor is fitted within it, and compared with those in the boxes
on either side. A box that stands out becomes a function of the column's basis.
"""

from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.regression.basis import Basis


@dataclass(frozen=True)
class RegionSettings:
    """
    Attributes
    ----------
    least_chi_square : float
        By so much the slope in a box must differ from its neighbours'. 20 is 4.5 standard deviations.
    widest : float
        The share of the column's range that a box may take.
    most_regions : int
        For each column.
    least_evidence : float
        The nats that a refit with the regions must gain in marginal likelihood.
    """

    least_chi_square: float = 20.0
    widest: float = 0.1
    most_regions: int = 4
    least_evidence: float = 4.0


SETTINGS = RegionSettings()


@dataclass(frozen=True, eq=False)
class Residuals:
    """For each row: the `score` of the leading parameter, as if that did not vary with the column, its
    `information`, its `variance` under the weights, and the `line` of the main predictor's basis."""

    score: Array
    information: Array
    variance: Array
    line: Array


@dataclass(frozen=True, eq=False)
class _Box:
    """`cells` marks the box and any mirror image, and `reach` their flanks too."""

    chi_square: float
    cells: Array
    reach: Array


def find_regions(basis: Basis, x: Array, residuals: Residuals) -> Array:
    """Functions on the basis's nodes, a column each. A region has two: a box, and the same with soft edges."""
    nodes = basis.nodes[:: basis.surface_step]
    cell = np.searchsorted(midpoints(nodes), x)
    powers = residuals.line ** np.arange(3)[:, None]
    terms = [*(residuals.score * powers[:2]), *(residuals.information * powers)]
    sums = np.array([np.bincount(cell, term, len(nodes)) for term in terms])
    dispersion = residuals.variance.sum() / residuals.information.sum()
    boxes = [*_boxes(sums / dispersion, is_folded=False), *_boxes(sums / dispersion, is_folded=True)]
    is_taken = np.zeros(len(nodes), bool)
    functions: list[Array] = []
    for box in sorted(boxes, key=lambda box: -box.chi_square):
        if len(functions) < 2 * SETTINGS.most_regions and not (is_taken & box.reach).any():
            is_taken |= box.reach
            functions += [1.0 * box.cells, _softened(box.cells)]
    return np.array([np.interp(basis.nodes, nodes, function) for function in functions]).reshape(-1, len(basis.nodes)).T


def _boxes(sums: Array, *, is_folded: bool) -> list[_Box]:
    """The boxes whose slopes stand out. A folded box is joined by its mirror image about the middle of the axis.

    `sums` (5, cells) are those of the score times 1 and the line, and of the information times its first three powers.
    """
    count = sums.shape[1]
    if is_folded:
        sums = (sums + sums[:, ::-1])[:, : count // 2]
    running = np.pad(np.cumsum(sums, axis=1), ((0, 0), (1, 0)))
    boxes = []
    for width in range(1, int(SETTINGS.widest * count) + 1):
        first = np.arange(1, sums.shape[1] - width)
        last = first + width
        before = np.maximum(first - width, 0)
        after = np.minimum(last + width, sums.shape[1])
        inner, inner_covariance = _lines(running[:, last] - running[:, first])
        left, left_covariance = _lines(running[:, first] - running[:, before])
        right, right_covariance = _lines(running[:, after] - running[:, last])
        contrast = inner - (left + right) / 2
        covariance = inner_covariance + (left_covariance + right_covariance) / 4
        of_slope = contrast[:, 1] ** 2 / covariance[:, 1, 1]
        # The level helps to place the edges, though the column's own curve could follow it.
        of_both = np.sum(contrast * np.linalg.solve(covariance, contrast[..., None])[..., 0], axis=1)
        for k in np.flatnonzero(of_slope > SETTINGS.least_chi_square):
            cells = _marked(count, first[k], last[k], is_folded)
            boxes.append(_Box(float(of_both[k]), cells, _marked(count, before[k], after[k], is_folded)))
    return boxes


def _lines(sums: Array) -> tuple[Array, Array]:
    """The level and the slope in each box (boxes, 2), and their covariance (boxes, 2, 2), under a weak prior."""
    information = np.moveaxis(sums[[[2, 3], [3, 4]], :], -1, 0) + 0.01 * np.eye(2)
    covariance = np.linalg.inv(information)
    return np.einsum("bij,jb->bi", covariance, sums[:2]), covariance


def _marked(count: int, first: int, last: int, is_folded: bool) -> Array:
    cells = (first <= np.arange(count)) & (np.arange(count) < last)
    return np.asarray(cells | cells[::-1] if is_folded else cells)


def _softened(cells: Array) -> Array:
    """Blurred over about the box's own width."""
    width = int(np.argmin(cells[np.argmax(cells) :]))
    kernel = np.hanning(2 * (width // 2) + 5)
    return np.convolve(cells, kernel / kernel.sum(), "same")
