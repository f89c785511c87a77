"""Components that belong to single labels, for groups of rows that are too small for EM to find.

EM clusters rows by all their columns, and shrinks each table toward its margin. So five rows that share a rare label
are lost among their neighbours, and so are hundreds of small groups. Here each label gets a component by the one-way
random-effects model: a row is its label's mean plus noise, and the means vary from label to label.
"""

from dataclasses import replace

import numpy as np

from copulorpe.mixtures.boxes import Boxes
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
    """Move the mass of these labels to the components that hold their rows, among which are new ones of their own.

    A little stays where it was, in case the next row is like the common ones.
    """
    added = _components_of(sample, axis, wanted, mixture.df)
    sample, labels = _labelled(sample, axis)
    own_cells = slice(*sample.cells.first[axis : axis + 2])
    widths = sample.cells.widths[own_cells, None]
    # The probability of each label together with each component, old or new.
    masses = np.hstack([mixture.weights * mixture.heights[own_cells], 1e-12 * added.heights[own_cells]]) * widths

    for number, label in enumerate(wanted):
        rows = sample[labels == label]
        old_shares, old_logs = _responsibilities(mixture, rows)
        own = Mixture(np.ones(1), added.means[[number]], added.covariances[[number]], added.df, (), np.zeros((0, 1)))
        _, own_logs = _responsibilities(own, rows)
        # Each row goes to the new component or to its old ones, by its density under them.
        to_own = np.exp(own_logs - np.logaddexp(own_logs, old_logs))
        counts = np.zeros(masses.shape[1])
        counts[: len(mixture.weights)] = rows.weights * (1 - to_own) @ old_shares
        counts[len(mixture.weights) + number] = rows.weights @ to_own
        staying = GROUP_SETTINGS.staying_rows
        masses[label] = (masses[label].sum() * counts + staying * masses[label]) / (counts.sum() + staying)

    both = Mixture.pooled([mixture, added], np.ones(2))
    weights = masses.sum(axis=0)
    heights = both.heights.copy()
    heights[own_cells] = masses / weights / widths
    return replace(both, weights=weights / weights.sum(), heights=heights)


def _responsibilities(mixture: Mixture, rows: Sample) -> tuple[Array, Array]:
    """Each row's shares in the components by its real coordinates alone, and its log-density under those that hold the
    rows, each weighted by how much of them it holds."""
    points = Boxes(rows.x[:, : rows.real], rows.x[:, : rows.real])
    real_part = replace(mixture, axes=(), heights=np.zeros((0, len(mixture.weights))))
    shares = np.empty((len(rows), len(mixture.weights)))
    for numbers, posterior in real_part.given(points):
        shares[numbers] = posterior.shares
    holding = replace(real_part, weights=np.average(shares, axis=0, weights=rows.weights) + 1e-300)
    return shares, holding.log_density(points)
