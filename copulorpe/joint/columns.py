"""Between a user's values and the codes of a joint density's columns: points, sides of boxes, and rows."""

from collections.abc import Sequence, Set
from typing import Any

import numpy as np

from copulorpe.copula.multivariate import ends_of
from copulorpe.errors import InputError
from copulorpe.frames.columns import has_names, is_instance, is_lazy
from copulorpe.frames.labelled import point_columns
from copulorpe.ingestion.labels import encode_rows
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.periodic import arcs


def coded(marginals: Sequence[Marginal], points: Any) -> list[Any]:
    """These columns of the user's points, as codes in the user's containers. An unseen label is an error."""
    return [marginal.encode(x) for marginal, x in zip(marginals, _own_columns(marginals, points))]


def scored(marginals: Sequence[Marginal], points: Any) -> list[Any]:
    """As `coded`, for rows in which an unseen label counts as a new one."""
    codings = [marginal.coding for marginal in marginals]
    names = [marginal.name for marginal in marginals]
    return encode_rows(codings, names, _own_columns(marginals, points))


def _own_columns(marginals: Sequence[Marginal], points: Any) -> list[Any]:
    names = [marginal.name for marginal in marginals]
    is_labelled = has_names(points) or is_lazy(points) or is_instance(points, "xarray", "DataArray")
    if is_labelled or all(marginal.coding.is_numeric for marginal in marginals):
        return point_columns(points, names)
    return point_columns(_by_name(points, names), names)


def _by_name(points: Any, names: Sequence[str]) -> dict[str, Any]:
    """Points whose labels or times an array of doubles cannot hold, split into their columns."""
    if is_instance(points, "pandas", "Series") and set(names) <= set(map(str, points.index)):
        return points.to_dict()
    rows = np.asarray(points, None if hasattr(points, "dtype") else object)
    if len(names) == 1 and (rows.ndim < 2 or rows.shape[-1] != 1):
        return {names[0]: points}
    if rows.shape[-1:] != (len(names),):
        raise InputError(f"the points have shape {rows.shape}; give {len(names)} values a row, for {', '.join(names)}")
    return {name: rows[..., j] for j, name in enumerate(names)}


def decoded_rows(marginals: Sequence[Marginal], codes: Any) -> Any:
    """The columns' own values, for codes of shape (..., columns). They are objects unless all are numbers."""
    if all(marginal.coding.is_numeric for marginal in marginals):
        return codes
    if is_instance(codes, "xarray", "DataArray"):
        return codes.copy(data=decoded_rows(marginals, codes.data))
    if is_lazy(codes):
        return codes.map_blocks(lambda block: decoded_rows(marginals, block), meta=np.empty((0,) * codes.ndim, object))
    rows = np.empty((codes.size // len(marginals), len(marginals)), object)
    for k, marginal in enumerate(marginals):
        rows[:, k] = list(marginal.decode(codes[..., k].ravel()))
    return rows.reshape(codes.shape)


def intervals(marginal: Marginal, side: Any) -> list[tuple[Any, Any]]:
    """The coded ends of the separate intervals that make up one side of a box, or one condition."""
    is_range = isinstance(side, slice | tuple)
    if isinstance(side, Set) or (marginal.coding.has_labels and not is_range):
        return _single_values(marginal, side)
    is_one_time = marginal.kind == "time" and not is_range and not np.ndim(side)
    bottom, top = (side, side) if is_one_time else ends_of(side, marginal.name)
    low = -np.inf if bottom is None else marginal.encode(bottom)
    high = np.inf if top is None else _coded_top(marginal, top)
    if marginal.kind == "category" and not np.array_equal(low, high) and np.isfinite([low, high]).any():
        marginal.require_order("an interval")
    return arcs(low, high, marginal.support) if marginal.periodic else [(low, high)]


def _coded_top(marginal: Marginal, top: Any) -> Any:
    """The code of an upper end. Text such as "2024-02" takes in its whole day, month or year, as in pandas."""
    after = marginal.coding.end_of_period(top, marginal.name)
    if after is None:
        return marginal.encode(top)
    if marginal.steps is None:
        return np.nextafter(after, -np.inf)
    return marginal.steps.at(marginal.steps.ceil(after) - 1)


def _single_values(marginal: Marginal, values: Any) -> list[tuple[Any, Any]]:
    """An interval without width for each of some labels, discrete values or atoms."""
    codes = np.unique(marginal.coding.codes(list(values) if isinstance(values, Set) else values, marginal.name))
    have_probability = marginal.is_discrete or np.isin(codes, marginal.atom_places).all()
    if not len(codes) or not have_probability:
        raise InputError(f"a set for {marginal.name!r} needs one or more discrete values or atoms; else give a slice")
    return [(code, code) for code in codes]
