"""The M step on tabulated axes: heights from counts, shrunk toward the margin by empirical Bayes."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from copulorpe.mixtures.cells import TableCells
from copulorpe.mixtures.sample import Sample
from copulorpe.mixtures.settings import SETTINGS
from copulorpe.numerics.arrays import Array


def count_in_cells(sample: Sample, cluster: Array, count: int) -> Array:
    """The (cells, clusters) weights of the rows, each of which lies in one of `count` clusters."""
    counts = np.zeros((len(sample.cells), count))
    for axis, u in enumerate(sample.x[:, sample.real :].T):
        np.add.at(counts, (sample.cells.cell_at(axis, u), cluster), sample.weights)
    return counts


def fit_heights(counts: Array, cells: TableCells, strengths: Sequence[float] = SETTINGS.table_prior_rows) -> Array:
    """The (cells, components) heights for these counts of rows.

    A component's probability of a cell is (count + s * margin) / (total + s), where the strength s of each axis is
    that of `strengths` with the greatest marginal likelihood.
    """
    if not len(cells):
        return counts
    totals = np.add.reduceat(counts, cells.first[:-1])
    # One row is spread over the axis, so that no cell is impossible.
    margin = (counts.sum(axis=1) + cells.widths) / (totals.sum(axis=1) + 1)[cells.axis_of]
    some = slice(SETTINGS.evidence_components)
    evidence = _log_evidence(counts[:, some], totals[:, some], margin, cells, np.array(strengths))
    strength = np.take(strengths, evidence.argmax(axis=0))[cells.axis_of, None]
    probabilities = (counts + strength * margin[:, None]) / (totals[cells.axis_of] + strength)
    return probabilities / cells.widths[:, None]


def _log_evidence(counts: Array, totals: Array, margin: Array, cells: TableCells, strengths: Array) -> Array:
    """The Dirichlet-multinomial log-likelihood of the counts, as (strengths, axes)."""
    is_filled = counts > SETTINGS.least_responsibility
    filled_cells = np.nonzero(is_filled)[0]
    priors = strengths[:, None] * margin
    terms = gammaln(counts[is_filled] + priors[:, filled_cells]) - gammaln(priors)[:, filled_cells]
    axes = cells.axis_of[filled_cells]
    evidence = np.array([np.bincount(axes, own, len(totals)) for own in terms], float)
    strengths = strengths[:, None, None]
    return evidence - np.sum(gammaln(totals + strengths) - gammaln(strengths), axis=2)
