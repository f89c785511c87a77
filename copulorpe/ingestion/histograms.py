"""Reading a user's histogram: NumPy's tuples, or an object with the Unified Histogram Interface (UHI).

hist, boost-histogram and uproot all speak that interface, so none of them is imported.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from copulorpe.errors import InputError, listing, warn
from copulorpe.frames.columns import as_floats, distinct_names, pick
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.variables.support import Interval

# A title such as "Mass [GeV]".
_TITLE_WITH_UNITS = re.compile(r"(.*\S)\s*\[([^\[\]]+)\]")
# What hist calls an axis that was given no name.
_DEFAULT_TITLE = re.compile(r"Axis \d+")
# Fewer bins than this show neither the size of their weights nor that they are bins.
_LEAST_BINS = 8
# A value with this many rows is not beside an empty step by chance.
_FULL_BIN = 10
# Bins are uneven if the widest is this many times the narrowest.
_UNEVEN = 1.3
# The median of a chi-squared variable with one degree of freedom.
_MEDIAN_CHI_SQUARED = 0.455


@dataclass(frozen=True, eq=False)
class BinnedAxis:
    """One axis of a histogram. It has finite rising `edges`, or if it is discrete, a label for each bin.

    `kind` is "continuous", or for a discrete axis "integer" or "category".
    """

    name: str
    units: str = ""
    edges: Array | None = None
    labels: Array | None = None
    kind: str = "continuous"
    periodic: bool = False

    @property
    def values(self) -> Array:
        """The centre or the label of each bin."""
        return np.asarray(self.labels) if self.edges is None else midpoints(self.edges)

    @property
    def span(self) -> Interval:
        """From the first edge to the last."""
        assert self.edges is not None
        return float(self.edges[0]), float(self.edges[-1])


@dataclass(frozen=True, eq=False)
class BinRows:
    """Rows at the centres of bins, as a fit takes them. `weights` is None if all are 1."""

    columns: dict[str, Array]
    weights: Array | None
    counts: Array


@dataclass(frozen=True, eq=False)
class Binned:
    """A checked histogram, with no underflow or overflow.

    Attributes
    ----------
    axes : tuple of BinnedAxis
    contents : ndarray, with a dimension for each axis
        The sum of the weights in each bin. Some may be negative, but their total is positive.
    variances : ndarray, of the same shape
        The sum of the squared weights in each bin. For plain counts it equals `contents`.
    """

    axes: tuple[BinnedAxis, ...]
    contents: Array
    variances: Array

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def edges(self) -> Array:
        """The edges of a histogram that has a single, continuous axis. Any other is refused."""
        if len(self.axes) > 1:
            raise InputError(f"the histogram has the axes {listing(self.names)}; project it on one of them")
        if self.axes[0].edges is None:
            raise InputError(f"the axis {self.names[0]!r} of the histogram is discrete; give one that has edges")
        return self.axes[0].edges

    @property
    def size(self) -> float:
        """Kish's effective number of rows."""
        return float(self.contents.sum() ** 2 / self.variances.sum())

    def kinds(self, asked: Any) -> dict[Any, Any]:
        """The kind of each axis, unless another was `asked` for. Bins have no dtype for "auto" to read."""
        kinds: dict[Any, Any] = {axis.name: axis.kind for axis in self.axes}
        for name, kind in asked.items() if isinstance(asked, Mapping) else ():
            if kind != "auto":
                kinds[self.names[0] if name is None else str(name)] = kind
        return kinds

    def projected(self, names: Sequence[str]) -> "Binned":
        """The histogram of these axes, in this order, summed over the others."""
        kept = pick({name: k for k, name in enumerate(self.names)}, distinct_names(names))
        dimensions = list(range(len(self.axes)))
        contents = np.einsum(self.contents, dimensions, kept)
        variances = np.einsum(self.variances, dimensions, kept)
        return Binned(tuple(self.axes[k] for k in kept), contents, variances)

    def rows(self) -> BinRows:
        """Rows whose weights have exactly the sum c and the sum of squares v of each bin.

        A bin of equal weights holds n = c² / v rows. Where that is no whole number, it is rounded up, and one of the
        rows gets a weight of its own.
        """
        filled = np.nonzero(self.variances)
        contents = self.contents[filled]
        variances = self.variances[filled]
        if np.array_equal(contents, variances) and _is_whole(contents):
            return BinRows(self._columns_at(filled), None, contents)
        effective = contents**2 / variances
        is_even = np.isclose(effective, effective.round(), rtol=1e-9, atol=0) & (effective > 0)
        count = np.where(is_even, effective.round(), np.maximum(np.ceil(effective), 2))
        excess = np.where(is_even, 0, np.maximum(variances - contents**2 / count, 0))
        usual = contents / count + np.sqrt(excess / (count * np.maximum(count - 1, 1)))
        odd = contents - (count - 1) * usual
        twice = [np.repeat(index, 2) for index in filled]
        weights = np.column_stack([usual, odd]).ravel()
        counts = np.column_stack([count - 1, np.ones(len(count))]).ravel()
        return BinRows(self._columns_at(twice), weights, counts)

    def _columns_at(self, indices: Sequence[Array]) -> dict[str, Array]:
        return {axis.name: axis.values[index] for axis, index in zip(self.axes, indices)}


def is_histogram(data: Any) -> bool:
    """Whether `data` is meant as a histogram, sound or not."""
    if isinstance(data, Binned) or _speaks_uhi(data):
        return True
    if not isinstance(data, tuple | list) or not 2 <= len(data) <= 4:
        return False
    if not all(isinstance(part, np.ndarray | list | tuple | range) or hasattr(part, "iloc") for part in data):
        return False
    if any(getattr(part, "ndim", 1) == 0 or len(part) == 0 for part in data):
        return False
    if np.ndim(data[0][0] if isinstance(data[0], list | tuple) else np.asarray(data[0])[0]) > 0:
        return True
    # Two rows of a table have one length, and seldom come as a tuple of arrays.
    is_pair_of_arrays = isinstance(data, tuple) and all(isinstance(part, np.ndarray) for part in data)
    return len(data) == 2 and (len(data[0]) != len(data[1]) or (is_pair_of_arrays and len(data[0]) > 1))


def read_histogram(data: Any, columns: Any = None) -> Binned:
    """Check a histogram, and copy it. Underflow and overflow are left out, with a warning if they hold anything.

    `columns` picks axes by name or by place, and the others are summed. If none of its names is an axis's and there is
    one for each axis, it renames them.

    >>> histogram = read_histogram(np.histogram([1, 2, 2, 7], [0, 1.5, 3, 10]), ["mass"])
    >>> histogram.names, histogram.contents.tolist(), histogram.edges.tolist()
    (('mass',), [1.0, 2.0, 1.0], [0.0, 1.5, 3.0, 10.0])
    """
    if isinstance(data, Binned):
        return _with_columns(data, columns)
    if _speaks_uhi(data):
        axes, contents, variances, total = _from_uhi(data)
    else:
        axes, contents = _from_numpy(data)
        variances = None
        total = float(contents.sum())
    distinct_names(axis.name for axis in axes)
    _check_bins(axes, contents, variances)
    inner = tuple(_finite_bins(axis) for axis in axes)
    axes = [_without_infinite_edges(axis) for axis in axes]
    outside = total - float(contents[inner].sum())
    contents = contents[inner]
    if not contents.sum() > 0:
        raise InputError(f"the bins of the histogram sum to {contents.sum():g}; a density needs a positive sum")
    if abs(outside) > 1e-9 * np.abs(contents).sum():
        warn(
            f"the underflow and overflow of the histogram ({outside:.6g} beside {contents.sum():.6g} in its bins) "
            "are left out, so the result describes the range of its bins alone"
        )
    if variances is None:
        contents, variances = _with_guessed_variances(axes, contents)
    else:
        variances = variances[inner]
    return _with_columns(Binned(tuple(axes), contents, variances), columns)


def refuse_row_options(options: Mapping[str, Any]) -> None:
    """Refuse those of these options that were given, since they describe rows."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"a histogram has no rows, so it takes no {given[0]}=; put any weights in when you fill it")


def warn_of_bin_centres(x: Array, name: str) -> None:
    """Warn if the repeated values `x` look like the centres of uneven bins, whose counts are no heights."""
    values, counts = np.unique(x[np.isfinite(x)], return_counts=True)
    is_full = counts >= _FULL_BIN
    if np.count_nonzero(is_full) < _LEAST_BINS:
        return
    # Rounded values skip steps only where they are rare.
    between_full = np.diff(values)[is_full[:-1] & is_full[1:]]
    if len(between_full) < _LEAST_BINS - 1 or between_full.max() < _UNEVEN * between_full.min():
        return
    # Each gap is the mean of two widths, so the first width decides all the others. Can they all be positive?
    first, last = np.flatnonzero(is_full)[[0, -1]]
    gaps = np.diff(values[first : last + 1])
    limits = np.cumsum(2 * gaps * (-1.0) ** np.arange(len(gaps)))
    if max(limits[1::2].max(), 0) < limits[0::2].min() - 1e-6 * gaps.min():
        warn(
            f"the values of {name!r} are unevenly spaced; if they are the centres of bins, counts= ignores the widths, "
            "so pass the histogram itself, as (counts, edges)"
        )


def _speaks_uhi(data: Any) -> bool:
    # The class is asked, since a table may have columns of these names.
    return callable(getattr(type(data), "values", None)) and hasattr(type(data), "variances") and hasattr(data, "axes")


def _from_numpy(data: Sequence[Any]) -> tuple[list[BinnedAxis], Array]:
    """`histogram` and `histogram2d` give the edges of each axis in turn, and `histogramdd` gives a list of them."""
    contents, *edges = data
    if len(edges) == 1 and np.ndim(next(iter(edges[0]))) > 0:
        edges = list(edges[0])
    axes = [BinnedAxis(f"x{k}", edges=np.array(as_floats(own))) for k, own in enumerate(edges)]
    return axes, np.array(as_floats(contents))


def _from_uhi(data: Any) -> tuple[list[BinnedAxis], Array, Array | None, float]:
    """The axes, the contents, any variances, and the total with underflow and overflow."""
    if getattr(data, "kind", "COUNT") != "COUNT":
        raise InputError("the histogram is a profile, whose bins hold means; give one that counts rows")
    axes = [_uhi_axis(axis, place) for place, axis in enumerate(data.axes)]
    contents = np.array(as_floats(data.values()))
    variances = data.variances()
    try:
        total = float(np.nansum(as_floats(data.values(flow=True))))
    except TypeError:  # The interface does not promise `flow`.
        total = float(contents.sum())
    # ROOT gives the contents as the variances if it was not asked to keep the squared weights.
    if variances is None or (np.array_equal(variances, contents) and not _is_whole(contents)):
        return axes, contents, None, total
    return axes, contents, np.array(as_floats(variances)), total


def _uhi_axis(axis: Any, place: int) -> BinnedAxis:
    name, units = _name_and_units(axis)
    name = name or f"x{place}"
    bins = [axis[k] for k in range(len(axis))]
    if not bins:
        raise InputError(f"the axis {name!r} of the histogram has no bins; fill it first")
    if not axis.traits.discrete:
        ends = as_floats(bins)
        edges = np.append(ends[:, 0], ends[-1, 1])
        return BinnedAxis(name, units, edges, periodic=bool(axis.traits.circular))
    labels = np.array(bins)
    is_integer = labels.dtype.kind in "iu" and getattr(axis.traits, "ordered", True)
    return BinnedAxis(name, units, labels=labels, kind="integer" if is_integer else "category")


def _name_and_units(axis: Any) -> tuple[str, str]:
    """An axis without a name is called by its title. ROOT's axes have only a title."""
    title = str((axis.member("fTitle") if hasattr(axis, "member") else getattr(axis, "label", "")) or "").strip()
    units = ""
    if found := _TITLE_WITH_UNITS.fullmatch(title):
        title, units = found.groups()
    if _DEFAULT_TITLE.fullmatch(title):
        title = ""
    return str(getattr(axis, "name", "") or title), units


def _check_bins(axes: Sequence[BinnedAxis], contents: Array, variances: Array | None) -> None:
    if contents.ndim != len(axes):
        raise InputError(
            f"the histogram has contents in {contents.ndim} dimension(s) but edges for {len(axes)}; "
            "give (counts, edges) as numpy.histogram, histogram2d or histogramdd returns them"
        )
    for axis, bins in zip(axes, contents.shape):
        if axis.edges is None:
            continue
        if axis.edges.shape != (bins + 1,):
            raise InputError(
                f"the histogram has {bins} bins along {axis.name!r} but {axis.edges.size} edges; "
                f"give (counts, edges) in that order, with {bins + 1} edges"
            )
        is_rising = axis.edges[1:] > axis.edges[:-1]
        if not is_rising.all():
            first, second = axis.edges[np.argmin(is_rising) :][:2]
            raise InputError(
                f"the edges of the histogram do not rise along {axis.name!r}: {first:g} is followed by {second:g}; "
                "give each edge once, in rising order"
            )
    if bad := np.count_nonzero(~np.isfinite(contents)):
        raise InputError(f"the histogram has missing or infinite contents in {bad} bin(s); mend them")
    if variances is None:
        return
    if variances.shape != contents.shape:
        raise InputError(f"the histogram has contents of shape {contents.shape}, but variances of {variances.shape}")
    is_sound = np.isfinite(variances) & np.where(contents == 0, variances >= 0, variances > 0)
    if bad := np.count_nonzero(~is_sound):
        raise InputError(f"the histogram has no positive variance in {bad} filled bin(s); keep the squared weights")


def _finite_bins(axis: BinnedAxis) -> slice:
    """A bin that reaches to infinity is underflow or overflow."""
    if axis.edges is None:
        return slice(None)
    return slice(int(np.isinf(axis.edges[0])), -1 if np.isinf(axis.edges[-1]) else None)


def _without_infinite_edges(axis: BinnedAxis) -> BinnedAxis:
    return axis if axis.edges is None else replace(axis, edges=axis.edges[np.isfinite(axis.edges)])


def _is_whole(values: Array) -> bool:
    return bool(np.all((values >= 0) & (values == values.round())))


def _with_guessed_variances(axes: Sequence[BinnedAxis], contents: Array) -> tuple[Array, Array]:
    """Whole numbers are counts. Other contents are sums of weights, or NumPy's densities, of an unknown precision."""
    if _is_whole(contents):
        return contents, contents
    volumes = np.ones(())
    for axis in axes:
        widths = np.ones(len(axis.values)) if axis.edges is None else np.diff(axis.edges)
        volumes = np.multiply.outer(volumes, widths)
    if np.isclose((contents * volumes).sum(), 1, rtol=1e-6):
        contents = contents * volumes
    variances = np.abs(contents) * _typical_weight(contents, volumes)
    warn(
        "the histogram holds weights or densities but no variances, so its precision is guessed from the scatter of "
        f"its bins, as that of {contents.sum() ** 2 / variances.sum():,.0f} rows; give plain counts, or a hist.Hist "
        "with Weight storage"
    )
    return contents, variances


def _typical_weight(contents: Array, volumes: Array) -> float:
    """The ratio of variance to content. Third differences of the heights hold noise, and little of a smooth shape."""
    longest = int(np.argmax(contents.shape))
    ratios = np.zeros(0)
    if contents.shape[longest] > 3:
        differences = np.diff(contents / volumes, 3, axis=longest)
        windows = np.lib.stride_tricks.sliding_window_view(np.abs(contents) / volumes**2, 4, axis=longest)
        unit_variances = windows @ np.array([1, 9, 9, 1])
        is_filled = windows.all(axis=-1)
        ratios = differences[is_filled] ** 2 / unit_variances[is_filled]
    least = float(np.abs(contents[contents != 0]).min())
    if len(ratios) < _LEAST_BINS:
        return min(least, 1.0)
    # The bins of a formula have no scatter, and stand for very many rows.
    return max(float(np.median(ratios)) / _MEDIAN_CHI_SQUARED, 1e-9 * float(contents.sum()))


def _with_columns(histogram: Binned, columns: Any) -> Binned:
    if columns is None:
        return histogram
    columns = [columns] if isinstance(columns, str) else list(columns)
    by_place = dict(enumerate(histogram.names))
    names = [by_place.get(column, str(column)) for column in columns]
    if len(names) != len(histogram.axes) or set(names) & set(histogram.names):
        return histogram.projected(names)
    renamed = [replace(axis, name=name) for axis, name in zip(histogram.axes, distinct_names(names))]
    return replace(histogram, axes=tuple(renamed))
