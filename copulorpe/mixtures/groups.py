"""Components that belong to single labels, for groups of rows that are too small for EM to find.

EM clusters rows by all their columns, and shrinks each table toward its margin. So five rows that share a rare label
are lost among their neighbours, and so are hundreds of small groups. Here each label gets a component by the one-way
random-effects model: a row is its label's mean plus noise, and the means vary from label to label.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.mixtures.boxes import Boxes
from copulorpe.mixtures.forms import student_kernel
from copulorpe.mixtures.model import Mixture
from copulorpe.mixtures.sample import Sample
from copulorpe.mixtures.settings import GROUP_SETTINGS
from copulorpe.mixtures.start import cluster_means
from copulorpe.mixtures.tables import count_in_cells, fit_heights
from copulorpe.numerics.arrays import Array
from copulorpe.variables.axes import Categories


def label_mixture(sample: Sample, axis: int, df: int) -> Mixture:
    """A component for each label of this tabulated axis."""
    edges = sample.axes[axis].edges  # type: ignore[union-attr]
    return _components_of(sample, axis, np.arange(len(edges) - 1), df)


def with_rare_labels(mixture: Mixture, sample: Sample) -> Mixture:
    """The mixture, mended for each rare label whose rows lie clearly elsewhere than it expects."""
    for axis, kind in enumerate(sample.axes):
        if isinstance(kind, Categories) and sample.real and len(labels := _misplaced_labels(mixture, sample, axis)):
            mixture = _mended(mixture, sample, axis, labels)
    return mixture


@dataclass(frozen=True, eq=False)
class OutlyingLabels:
    """Rare labels of one axis whose rows lie far outside all the others, and a mixture for them alone.

    Attributes
    ----------
    cells : ndarray
        Their cells in the tables.
    moved : ndarray
        The share of each one's mass that belongs to `mixture`.
    share : float
        The share of all rows that this is.
    """

    axis: int
    cells: Array
    moved: Array
    share: float
    mixture: Mixture

    def taken_from(self, mixture: Mixture) -> Mixture:
        """Another mixture, without the mass that has moved."""
        heights = mixture.heights.copy()
        heights[self.cells] *= 1 - self.moved[:, None]
        own_cells = slice(*mixture.cells.first[self.axis : self.axis + 2])
        left = mixture.cells.widths[own_cells] @ heights[own_cells]
        heights[own_cells] /= left
        return replace(mixture, weights=mixture.weights * left / (mixture.weights @ left), heights=heights)


def outlying_labels(sample: Sample, df: int) -> Iterator[OutlyingLabels]:
    """Those of each axis that has any."""
    for axis, kind in enumerate(sample.axes):
        if not (isinstance(kind, Categories) and sample.real):
            continue
        widths = np.diff(kind.edges)
        rows = widths * sample.weights.sum()
        is_few = (widths < GROUP_SETTINGS.rare_share) & (rows > 1.5) & (rows < GROUP_SETTINGS.few_rows)
        if not is_few.any():
            continue
        known, labels = _labelled(sample, axis)
        z = known.x[:, : known.real]
        # The real coordinates are standardised, so that a mean is also a number of standard deviations.
        means = cluster_means(z, known.weights, labels, len(widths))
        wanted = np.flatnonzero(is_few & (np.abs(means).max(axis=1) > GROUP_SETTINGS.outlying_distance))
        if len(wanted):
            moved = rows[wanted] / (rows[wanted] + GROUP_SETTINGS.staying_rows)
            masses = moved * widths[wanted]
            own = replace(_components_of(sample, axis, wanted, df), weights=masses / masses.sum())
            yield OutlyingLabels(axis, sample.cells.first[axis] + wanted, moved, float(masses.sum()), own)


def _labelled(sample: Sample, axis: int) -> tuple[Sample, Array]:
    """The rows whose label on this axis is known, and those labels, counted from 0."""
    column = sample.real + axis
    first, last = sample.cells.touched(axis, sample.boxes.low[:, column], sample.boxes.high[:, column])
    is_known = first == last
    return sample if is_known.all() else sample[is_known], first[is_known] - sample.cells.first[axis]


def _components_of(sample: Sample, axis: int, wanted: Array, df: int) -> Mixture:
    """A component for each wanted label: the law of a new row with that label.

    With the covariances W within labels and B between them, the mean of n rows is drawn toward the centre by the
    factor G = B (B + W / n)^-1, and a new row has the covariance W + (1 - G) B. A label that lies far out in some
    column has its own, larger B there.
    """
    sample, labels = _labelled(sample, axis)
    own_cells = slice(*sample.cells.first[axis : axis + 2])
    widths = sample.cells.widths[own_cells]
    z = sample.x[:, : sample.real]
    identity = np.eye(sample.real)
    rows = np.bincount(labels, sample.weights, len(widths))
    is_seen = rows > 0
    centre = np.average(z, axis=0, weights=sample.weights)
    offsets = cluster_means(z - centre, sample.weights, labels, len(widths))

    # One row of unit variance keeps W regular.
    residuals = z - centre - offsets[labels]
    scatter = (residuals.T * sample.weights) @ residuals
    within = (scatter + identity) / (max(rows.sum() - is_seen.sum(), 0) + 1)
    between = np.zeros_like(within)
    if is_seen.sum() >= GROUP_SETTINGS.many_labels:
        # The moment estimate, less any negative variances.
        moments = offsets.T @ offsets / is_seen.sum() - within * np.mean(1 / rows[is_seen])
        variances, directions = np.linalg.eigh(moments)
        between = directions * np.maximum(variances, 0) @ directions.T

    noise = within / np.maximum(rows[wanted], 1e-6)[:, None, None]
    usual = (between + noise).diagonal(0, 1, 2)
    is_far = offsets[wanted] ** 2 > GROUP_SETTINGS.standard_errors**2 * usual
    priors = between + (is_far * offsets[wanted] ** 2)[:, :, None] * identity
    gains = np.linalg.solve(priors + noise, priors).mT
    means = centre + np.vecdot(gains, offsets[wanted, None, :])
    covariances = within + gains @ noise
    # Far out, a label's spread need not be like the others'. It is its own, with a little of theirs.
    ratios = cluster_means(residuals**2, sample.weights, labels, len(widths))[wanted] / within.diagonal()
    stretch = np.sqrt(np.where(is_far, ratios + GROUP_SETTINGS.staying_rows / np.maximum(rows[wanted, None], 1), 1))
    covariances *= stretch[:, :, None] * stretch[:, None, :]
    # A Student's scale matrix is less than its covariance.
    scales = (covariances + covariances.mT) / 2 * (df - 2) / df

    heights = fit_heights(count_in_cells(sample, labels, len(widths)), sample.cells)[:, wanted]
    is_own = np.arange(len(widths))[:, None] == wanted
    heights[own_cells] = np.where(is_own, 1 / widths[:, None], 1e-12)
    return Mixture(widths[wanted] / widths[wanted].sum(), means, scales, df, sample.axes, heights)


def _misplaced_labels(mixture: Mixture, sample: Sample, axis: int) -> Array:
    """The rare labels whose mean in some column differs from the mixture's by much, and beyond chance."""
    own_cells = slice(*sample.cells.first[axis : axis + 2])
    is_rare = sample.cells.widths[own_cells] < GROUP_SETTINGS.rare_share
    if not is_rare.any():
        return np.flatnonzero(is_rare)
    sample, labels = _labelled(sample, axis)
    z = sample.x[:, : sample.real]
    rows = np.bincount(labels, sample.weights, len(is_rare))
    observed = cluster_means(z, sample.weights, labels, len(is_rare))
    shares = mixture.heights[own_cells] * mixture.weights
    expected = shares @ mixture.means / shares.sum(axis=1, keepdims=True)
    # Values in wide ties have no one place, which shifts all labels alike.
    shift = rows @ (observed - expected) / max(rows.sum(), 1e-300)
    spread = np.sqrt((sample.weights @ (z - observed[labels]) ** 2 + 1) / (max(rows.sum() - np.sum(rows > 0), 0) + 1))
    distance = np.max(np.abs(observed - expected - shift) / spread, axis=1)
    # The threshold allows for the search among labels and columns.
    threshold = GROUP_SETTINGS.standard_errors**2 + 2 * np.log(is_rare.sum() * sample.real)
    return np.flatnonzero(is_rare & (distance > GROUP_SETTINGS.least_distance) & (rows * distance**2 > threshold))


def _mended(mixture: Mixture, sample: Sample, axis: int, wanted: Array) -> Mixture:
    """Move the mass of each label to a new component, or to the old ones that hold its rows if those fit it better.

    A little stays where it was, in case the next row is like the common ones.
    """
    added = _components_of(sample, axis, wanted, mixture.df)
    sample, labels = _labelled(sample, axis)
    own_cells = slice(*sample.cells.first[axis : axis + 2])
    widths = sample.cells.widths[own_cells, None]
    # The probability of each label together with each component, old or new.
    masses = np.hstack([mixture.weights * mixture.heights[own_cells], 1e-12 * added.heights[own_cells]]) * widths

    real_part = replace(mixture, axes=(), heights=np.zeros((0, len(mixture.weights))))
    for number, label in enumerate(wanted):
        rows = sample[labels == label]
        z = rows.x[:, : rows.real]
        old_shares = np.empty((len(rows), len(mixture.weights)))
        for numbers, posterior in real_part.given(Boxes(z, z)):
            old_shares[numbers] = posterior.shares
        # The old components were fitted to these very rows, and would win by that alone if all columns were judged.
        old_mean = masses[label, : len(mixture.weights)] @ mixture.means / masses[label].sum()
        column = int(np.argmax(np.abs(added.means[number] - old_mean)))
        old_density = _densities(mixture, column, z) @ np.average(old_shares, axis=0, weights=rows.weights)
        own_density = _densities(added, column, z)[:, number]
        counts = np.zeros(masses.shape[1])
        if rows.weights @ np.log(own_density / old_density) > 0:
            counts[len(mixture.weights) + number] = rows.weights.sum()
        else:
            counts[: len(mixture.weights)] = rows.weights @ old_shares
        staying = GROUP_SETTINGS.staying_rows
        masses[label] = (masses[label].sum() * counts + staying * masses[label]) / (counts.sum() + staying)

    both = Mixture.pooled([mixture, added], np.ones(2))
    weights = masses.sum(axis=0)
    heights = both.heights.copy()
    heights[own_cells] = masses / weights / widths
    return replace(both, weights=weights / weights.sum(), heights=heights)


def _densities(mixture: Mixture, column: int, z: Array) -> Array:
    """The density of one column of the rows z under each component, as (rows, components) and up to a constant."""
    variances = mixture.covariances[:, column, column]
    spreads = mixture.df + (z[:, column, None] - mixture.means[:, column]) ** 2 / variances
    return student_kernel(spreads, mixture.df, mixture.df + 1) / np.sqrt(variances)
