"""Warnings of tables that a smooth joint density cannot do justice to."""

import numpy as np

from copulorpe.errors import listing, warn
from copulorpe.ingestion.table import Table

# A combination of standardised columns with less variance than this is constant, but for rounding.
_NO_VARIANCE = 1e-5
# Enough to tell an exact relation, at a cost that does not show.
_GLANCE_ROWS = 4096


def warn_of_repeats(table: Table) -> None:
    """Ties that fall in the same rows in every column are copies, and a left-out row must not leave its twin in."""
    pilot = table.pilot
    counts = [len(np.unique(x)) for x in pilot.columns]
    if not 30 < 0.98 * max(counts) < min(counts):
        return
    distinct = np.unique(pilot.columns, axis=1).shape[1]
    if distinct < 0.8 * len(pilot) and min(counts) > 0.98 * distinct:
        warn(
            "many rows are copies of others, which makes the fit too rough; keep one of each, with its count as weight"
        )


def warn_of_sums(table: Table) -> None:
    """Three or more columns in an exact linear relation lie on a plane, where they have no density."""
    places = [j for j, coding in enumerate(table.codings) if not coding.has_labels]
    if len(places) < 3:
        return
    x = np.array([table.pilot.columns[j][:: 1 + len(table.pilot) // _GLANCE_ROWS] for j in places])
    x = x[:, ~np.isnan(x).any(axis=0)]
    if x.shape[1] < len(x) + 10:
        return
    # Rows are scaled so that no outlier, which would make every column seem to follow it, outweighs the others.
    x = x - np.median(x, axis=1, keepdims=True)
    scales = [np.median(row[row > 0]) if row.any() else 1.0 for row in np.abs(x)]
    x = np.vstack([x / np.array(scales)[:, None], np.ones(x.shape[1])])
    x /= np.linalg.norm(x, axis=0)
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    x /= np.maximum(lengths, 1e-300)
    variances, directions = np.linalg.eigh(x @ x.T)
    flat = variances < _NO_VARIANCE
    involved = np.abs(directions[:-1, flat]) > 30 * np.sqrt(np.abs(variances[flat])) + 1e-6
    involved = involved[:, involved.sum(axis=0) >= 3].any(axis=1) & (lengths[:-1, 0] > 0)
    # One-hot columns add up to 1 too, but their probabilities are sound.
    if any(len(np.unique(table.pilot.columns[j])) > 3 for j in np.array(places)[involved]):
        names = [table.names[j] for j in np.array(places)[involved]]
        warn(
            f"one of the columns {listing(names)} is a weighted sum of the others, and samples will keep that "
            "relation only roughly; leave one out, and compute it from the rest"
        )
