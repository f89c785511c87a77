"""Warnings of tables that a smooth joint density cannot do justice to."""

import numpy as np

from copulorpe.errors import listing, warn
from copulorpe.ingestion.table import Table
from copulorpe.numerics.arrays import Array

# A combination of standardised columns with less variance than this is constant, but for rounding.
_NO_VARIANCE = 1e-5
# Enough to tell an exact relation, at a cost that does not show.
_GLANCE_ROWS = 4096


def warn_of_repeats(table: Table) -> None:
    """Ties that fall in the same rows in every column are copies, and a left-out row must not leave its twin in."""
    pilot = table.pilot
    distinct_values = [len(np.unique(x)) for x in pilot.columns]
    are_about_equal = min(distinct_values) > 0.98 * max(distinct_values)
    if not are_about_equal or max(distinct_values) <= 30:
        return
    distinct_rows = np.unique(pilot.columns, axis=1).shape[1]
    if distinct_rows < 0.8 * len(pilot) and min(distinct_values) > 0.98 * distinct_rows:
        warn(
            "many rows are copies of others, which makes the fit too rough; keep one of each, with its count as weight"
        )


def warn_of_sums(table: Table) -> None:
    """Three or more columns in an exact linear relation lie on a plane, where they have no density."""
    places = np.array([j for j, coding in enumerate(table.codings) if not coding.has_labels])
    if len(places) < 3:
        return
    step = 1 + len(table.pilot) // _GLANCE_ROWS
    x = np.array([table.pilot.columns[j][::step] for j in places])
    x = x[:, ~np.isnan(x).any(axis=0)]
    if x.shape[1] < len(x) + 10:
        return
    involved = places[_is_in_a_sum(x)]
    # One-hot columns add up to 1 too, but their probabilities are sound.
    if any(len(np.unique(table.pilot.columns[j])) > 3 for j in involved):
        names = [table.names[j] for j in involved]
        if table.automatic >= set(names):
            warn(f"{listing(names)} are nearly in a linear relation, which samples will keep only roughly")
        else:
            warn(
                f"one of the columns {listing(names)} is a weighted sum of the others, and samples will keep that "
                'relation only roughly; pass kinds="auto" to keep it exactly, or leave one out'
            )


def _is_in_a_sum(x: Array) -> Array:
    """Which columns of x, of shape (columns, rows), are among three or more in a direction without variance."""
    x = x - np.median(x, axis=1, keepdims=True)
    scales = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in np.abs(x)])
    x = np.vstack([x / scales[:, None], np.ones(x.shape[1])])
    # Rows are scaled so that no outlier, which would make every column seem to follow it, outweighs the others.
    x /= np.linalg.norm(x, axis=0)
    lengths = np.linalg.norm(x, axis=1)
    x /= np.maximum(lengths, 1e-300)[:, None]

    variances, directions = np.linalg.eigh(x @ x.T)
    is_flat = variances < _NO_VARIANCE
    noise = 30 * np.sqrt(np.abs(variances[is_flat])) + 1e-6
    takes_part = np.abs(directions[:-1, is_flat]) > noise
    is_sum = takes_part.sum(axis=0) >= 3
    return takes_part[:, is_sum].any(axis=1) & (lengths[:-1] > 0)
