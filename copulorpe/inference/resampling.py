"""Replicates of a data set, by the Bayesian bootstrap, and running a job on each of them.

A replicate keeps every row and multiplies its weight by a standard exponential draw (Rubin, 1981). Unlike a resample
it has no copies, which a fit would take for ties, and it loses no label. Gaps, censoring and limits stay with their
rows. The fit sees half the effective size, which is right: a replicate has its own noise on top of the data's.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from copulorpe.deferred import da, dask, pd
from copulorpe.errors import InputError, check_choice, check_count, quietly, warn
from copulorpe.execution.progress import track, track_dask
from copulorpe.execution.rows import ship
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import (
    as_floats,
    is_frame,
    is_instance,
    is_lazy,
    is_path,
    named_columns,
    pick,
    with_known_length,
)
from copulorpe.ingestion.histograms import Binned, is_histogram, read_histogram, refuse_row_options
from copulorpe.io.tables import read_table
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator, hashed_uniforms

T = TypeVar("T")

# With fewer groups than this, their scatter says little.
_FEW_GROUPS = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """A user's data, ready to be fitted as they are or as a replicate.

    Attributes
    ----------
    data
        A histogram, or a table without the columns that were named as weights, counts or groups.
    weights, counts
        Doubles in the order of the rows, or None.
    keys
        A number for each row, which is shared by the rows that are resampled together. A histogram has none.
    groups
        The number of groups, or None if each row is its own.
    """

    data: Any
    weights: Any = None
    counts: Any = None
    keys: Any = None
    groups: int | None = None

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.keys)

    def fitted(self, fit: Callable[..., T], options: Mapping[str, Any]) -> T:
        """`fit` of the data, with their weights and counts."""
        factors = {"weights": self.weights, "counts": self.counts}
        return fit(self.data, **options, **{role: values for role, values in factors.items() if values is not None})

    def replicate(self, seed: int) -> "Sample":
        """The same rows under random weights, which depend on the seed and not on any chunking."""
        if isinstance(self.data, Binned):
            return replace(self, data=_replicate_histogram(self.data, np.random.default_rng(seed)))
        weights = 1.0 if self.weights is None else self.weights
        if self.counts is None or self.groups is not None:
            return replace(self, weights=weights * _by_block(partial(_exponentials, seed), self.keys))
        # The c copies of a row get a gamma draw in all. Half as many copies carry it, so the fit sees the added noise.
        halved = np.ceil(self.counts / 2)
        totals = _by_block(partial(_gammas, seed), self.keys, self.counts)
        return replace(self, weights=weights * totals / np.maximum(halved, 1), counts=halved)

    def widening(self, level: float | None = None) -> float:
        """The factor by which replicates of few groups fall short of the standard error, or of an interval.

        For a mean of G groups they have (G - 1) / (G + 1) of the variance, and the interval needs Student's t.
        """
        if self.groups is None:
            return 1.0
        factor = np.sqrt((self.groups + 1) / (self.groups - 1))
        if level is None:
            return float(factor)
        return float(factor * stdtrit(self.groups - 1, (1 + level) / 2) / ndtri((1 + level) / 2))


def check_replication(level: float, replicates: int) -> None:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"the level is {level!r}; give a number between 0 and 1, such as 0.9")
    check_count(replicates, "replicates", 2)


def check_options(fit: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse an option that the fit does not have."""
    known = list(inspect.signature(fit).parameters)[1:]
    for option in options:
        check_choice("option", option, known)


def read_if_path(data: Any) -> Any:
    """A file is read once, and not for each replicate."""
    return read_table(data) if is_path(data) else data


def open_sample(data: Any, options: Mapping[str, Any], groups: Any = None) -> tuple[Sample, dict[str, Any]]:
    """The sample, and the options of the fit that remain once its weights and counts are taken out."""
    options = dict(options)
    roles = {"weights": options.pop("weights", None), "counts": options.pop("counts", None), "groups": groups}
    if is_histogram(data):
        refuse_row_options(roles)
        return Sample(read_histogram(data)), options
    data = read_if_path(data)
    available = named_columns(data)
    roles = {role: given for role, given in roles.items() if given is not None}
    named = {role: str(given) for role, given in roles.items() if np.isscalar(given)}
    listed = [] if options.get("columns") is None else [str(name) for name in np.atleast_1d(options["columns"])]
    # As in a fit, a listed column is modelled whatever its role, unless it holds the counts.
    unmodelled = {name for role, name in named.items() if name not in listed or role == "counts"}
    if unmodelled & set(listed):
        options["columns"] = [name for name in listed if name not in unmodelled]
    columns = {role: _column(available, named.get(role), given) for role, given in roles.items()}

    candidates = [name for name in [*listed, *available] if name in available and name not in unmodelled]
    if not candidates:
        raise InputError("there is no column to fit; give a table of numbers")
    columns = aligned({"the data": available[candidates[0]], **columns})
    places = _row_numbers(columns.pop("the data"))
    columns = {role: _along_rows(role, column, places) for role, column in columns.items()}
    sample = Sample(
        data=_without(data, available, unmodelled),
        weights=_by_block(as_floats, columns["weights"]) if "weights" in columns else None,
        counts=_by_block(as_floats, columns["counts"]) if "counts" in columns else None,
        keys=places,
    )
    return (sample if groups is None else _grouped(sample, columns["groups"])), options


def run_replicates(job: Callable[[Sample, int], T], sample: Sample, count: int, rng: Seed, what: str) -> list[T]:
    """`job` of each replicate and its number, without repeating the warnings of the first fit.

    The replicates of a table in memory are tasks for the client or the scheduler that dask has been given. With none
    they run in turn: small fits hold Python's lock, and took three times as long on two threads. Those of a lazy table
    always run in turn, since each of their fits spreads its own passes over the workers.
    """
    seeds = generator(rng).integers(2**63, size=count).tolist()
    if sample.is_lazy or dask.config.get("scheduler", None) is None:
        return [_run(job, sample, seed, number) for number, seed in track(list(enumerate(seeds)), what)]
    shipped = ship(partial(_run, job, sample))
    tasks = [dask.delayed(_call)(shipped, seed, number) for number, seed in enumerate(seeds)]
    with track_dask(what):
        return list(dask.compute(*tasks))


def _call(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


def _run(job: Callable[[Sample, int], T], sample: Sample, seed: int, number: int) -> T:
    with quietly():
        return job(sample.replicate(seed), number)


def _column(available: Mapping[str, Any], name: str | None, given: Any) -> Any:
    return named_columns({"": given})[""] if name is None else pick(available, [name])[0]


def _without(data: Any, available: Mapping[str, Any], names: set[str]) -> Any:
    """The table less some columns, in its own container where that holds units or tells columns from coordinates."""
    if not names:
        return data
    if is_frame(data):
        return data.drop(columns=[key for key in data.columns if str(key) in names])
    if is_instance(data, "xarray", "Dataset"):
        return data.drop_vars([key for key in data.data_vars if str(key) in names])
    return {name: column for name, column in available.items() if name not in names}


def _row_numbers(column: Any) -> Any:
    if is_lazy(column):
        chunks = with_known_length(column).chunks[:1]
        return da.arange(sum(chunks[0]), chunks=chunks, dtype=float)
    return np.arange(np.shape(column)[0] if np.ndim(column) else 1, dtype=float)


def _along_rows(role: str, column: Any, places: Any) -> Any:
    """A column as an array, which is lazy and chunked as the table is, or else in memory."""
    if is_instance(column, "dask.dataframe", "Series"):
        column = column.astype(object if role == "groups" else float)
    column = with_known_length(column) if is_lazy(column) else column
    if np.shape(column) != places.shape:
        raise InputError(f"the {role} have shape {np.shape(column)}, for {len(places)} rows; give one for each row")
    if not is_lazy(column) or not is_lazy(places):
        column = np.asarray(column) if role == "groups" else as_floats(column)
    if not is_lazy(places):
        return column
    return column.rechunk(places.chunks) if is_lazy(column) else da.from_array(column, places.chunks)


def _grouped(sample: Sample, labels: Any) -> Sample:
    keys = _by_block(_group_keys, labels)
    count = len(np.asarray(da.unique(keys) if is_lazy(keys) else np.unique(keys)))
    if count < 2:
        raise InputError("all rows are in one group, so nothing shows how groups vary; give several, or no groups=")
    if count < _FEW_GROUPS:
        warn(f"there are only {count} groups, so the errors are themselves rough")
    return replace(sample, keys=keys, groups=count)


def _group_keys(labels: Array) -> Array:
    """A hash of each label, which is the same in every chunk. A double holds 53 of its bits."""
    if gaps := np.count_nonzero(pd.isna(labels)):
        raise InputError(f"the group is missing in {gaps} row(s); give each row one, even a group of its own")
    return (pd.util.hash_array(labels.astype(str).astype(object)) >> np.uint64(11)).astype(float)


def _by_block(function: Callable[..., Array], *columns: Any) -> Any:
    if is_lazy(columns[0]):
        return da.map_blocks(function, *columns, meta=np.empty(0))
    return function(*columns)


def _exponentials(seed: int, keys: Array) -> Array:
    return -np.log(hashed_uniforms(seed, [keys], repeats_differ=False))


def _gammas(seed: int, keys: Array, counts: Array) -> Array:
    return gammaincinv(np.maximum(counts, 1), hashed_uniforms(seed, [keys], repeats_differ=False))


def _replicate_histogram(histogram: Binned, rng: np.random.Generator) -> Binned:
    """Each bin is drawn anew with its own mean and variance: as a gamma, or as a normal if it is not positive."""
    contents = histogram.contents
    variances = histogram.variances
    # A bin with less than one effective row holds weights of both signs.
    is_positive = (contents > 0) & (contents**2 >= 0.999 * variances)
    rows = np.divide(contents**2, variances, out=np.ones(contents.shape), where=is_positive)
    factors = np.where(is_positive, rng.gamma(rows) / rows, 1)
    drawn = np.where(is_positive, contents * factors, rng.normal(contents, np.sqrt(variances)))
    # A bin of n rows is left with (n + 1) / 2 effective ones, so its variance is twice the original on average.
    new_variances = np.where(is_positive, drawn**2 / ((rows + 1) / 2), 2 * variances)
    return replace(histogram, contents=drawn, variances=new_variances)
