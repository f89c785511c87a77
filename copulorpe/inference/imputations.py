"""Proper multiple imputation: each filled table comes from a fit of its own."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.deferred import da, xr
from copulorpe.errors import InputError, check_count
from copulorpe.execution.progress import reporting
from copulorpe.frames.aliases import FilePath, TableLike
from copulorpe.frames.columns import has_names, is_lazy, named_columns
from copulorpe.frames.labelled import free_name
from copulorpe.inference.refitting import refit_options
from copulorpe.inference.resampling import Sample, check_options, open_sample, read_if_path, run_replicates
from copulorpe.ingestion.histograms import is_histogram
from copulorpe.joint.fitting import fit
from copulorpe.numerics.random import Seed, generator


@reporting("imputing")
def multiple_imputations(table: TableLike | FilePath, m: int = 20, *, rng: Seed = None, **options: Any) -> "xr.Dataset":
    """Fill the gaps of a table several times, for an analysis by Rubin's rules.

    The model is refitted to a bootstrap replicate before each imputation. So the tables differ by what the fit leaves
    uncertain, as well as by the draws. Seeds of `JointDensity.impute` share one fit, and give too small errors.

    Parameters
    ----------
    table : table, array_like or path
        Rows with gaps, in memory or on dask. Whether a value is missing may depend on the rest of its row, but not
        on the value itself.
    m : int, default 20
        The number of imputations.
    rng : int or Generator, optional
        The source of randomness.
    **options
        Those of `fit`. Here `missing` is "model" by default.

    Returns
    -------
    Dataset
        The model's columns along "imputation" and "sample". Other columns and the index are passed on as they are,
        along "sample" alone. ``result.isel(imputation=k)`` is one filled table.

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 150))
    >>> y = np.where(x < 1, x + noise, np.nan)
    >>> filled = cl.multiple_imputations({"x": x, "y": y}, 2, rng=0)
    >>> filled["y"].shape, bool(filled["y"].notnull().all())
    ((2, 150), True)
    """
    check_count(m, "the number of imputations", 1)
    check_options(fit, options)
    if is_histogram(table):
        raise InputError("a histogram has no rows, and so no gaps to fill; give a table")
    rng = generator(rng)
    table = read_if_path(table)
    sample, options = open_sample(table, {"missing": "model", **options})
    first = sample.fitted(fit, options)
    if not has_names(table) and set(first.names) <= set(available := named_columns(table)):
        table = available
    seeds = rng.integers(2**63, size=m).tolist()
    job = partial(_imputed, table, refit_options(first, options), seeds)
    return _stacked(run_replicates(job, sample, m, rng, "refitting"), first.names)


def _imputed(
    table: Any, options: Mapping[str, Any], seeds: Sequence[int], replicate: Sample, number: int
) -> "xr.Dataset":
    return replicate.fitted(fit, options).impute(table, rng=seeds[number])


def _stacked(tables: Sequence["xr.Dataset"], names: Sequence[str]) -> "xr.Dataset":
    """One Dataset. A categorical or a zoned time cannot have two dimensions, so it is held as objects."""
    result = tables[0].copy()
    dim = free_name("imputation", list(map(str, [*result.variables, *result.dims])))
    for name in names:
        columns = [table[name].data for table in tables]
        stacked = da.stack(columns) if is_lazy(columns[0]) else np.stack([np.asarray(column) for column in columns])
        result[name] = (dim, *result[name].dims), stacked, result[name].attrs
    return result.assign_coords({dim: np.arange(len(tables))})
