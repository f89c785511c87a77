"""Answers about a user's function of the columns: its expectation and its distribution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.multivariate import Estimate
from copulorpe.deferred import pd, xr
from copulorpe.errors import InputError, warn
from copulorpe.execution.progress import track
from copulorpe.frames.columns import as_floats, as_series, is_instance
from copulorpe.frames.labelled import as_dataset, evaluate
from copulorpe.joint.conditions import Conditions, given_values
from copulorpe.joint.law import ConditionalLaw
from copulorpe.joint.tabulated import marginal_of_draws
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast, common_shape

# Takes a Dataset of rows, and gives a value for each.
RowFunction = Callable[["xr.Dataset"], Any]


@dataclass(frozen=True)
class AnswerSettings:
    """The tuning of `expectation` and `distribution`.

    Attributes
    ----------
    rows : int
        The weighted rows behind the answer under a single condition. Several conditions share them.
    least_rows : int
        The rows that each condition gets at least.
    remote : float
        The lightest rows count as remote, up to this probability in all.
    notable_share : float
        Warn if the remote rows give more than this share of the mean of |f|.
    rough : float
        Warn if the standard error is above this share of the mean of |f|.
    """

    rows: int = 1 << 17
    least_rows: int = 1 << 10
    remote: float = 1e-7
    notable_share: float = 0.2
    rough: float = 0.2


SETTINGS = AnswerSettings()


def expectation(law: ConditionalLaw, conditions: Conditions, f: RowFunction) -> Estimate:
    """The mean of f under each condition, with its standard error. The rows are seeded, so that it repeats."""
    _check_callable(f)
    function = partial(_mean_and_error, law, conditions, f)
    codes = list(conditions.codes.values())
    both = evaluate(function, codes, "expectation", extra=2) if codes else function([])
    return Estimate(both[..., 0][()], both[..., 1][()])


def distribution(law: ConditionalLaw, conditions: Conditions, f: RowFunction) -> Marginal:
    """The distribution of f under a single condition."""
    _check_callable(f)
    if not conditions.is_single:
        raise InputError("derive needs a single condition; for several, call it for each or use expect")
    given = [as_floats(x).reshape(1) for x in conditions.codes.values()]
    rows = law.weighted_rows(given, SETTINGS.rows, np.random.default_rng(0))
    if np.isnan(rows.codes).any():
        raise InputError(f"the model has no rows with {conditions}; give values that can occur together")
    has_weight = rows.weights[0] > 0
    weights = rows.weights[0, has_weight]
    result = f(_dataset(law, conditions, rows.codes[:, :, has_weight], given))
    return marginal_of_draws(_one_a_row(result, len(weights)), weights, "derived")


def _check_callable(f: Any) -> None:
    if not callable(f):
        raise InputError(f"f is {f!r}; give a function of the rows, such as lambda rows: rows['a'] + rows['b']")


def _mean_and_error(law: ConditionalLaw, conditions: Conditions, f: RowFunction, given: Sequence[Array]) -> Array:
    """Of shape (..., 2), for given values that broadcast. It is NaN where the conditions are impossible."""
    shape = common_shape(given)
    given = [values.ravel() for values in broadcast(*given)]
    total = int(np.prod(shape))
    count = max(SETTINGS.rows // max(total, 1), SETTINGS.least_rows)
    batch_size = SETTINGS.rows // count
    rng = np.random.default_rng(0)

    # The mean, its error, the mean of |f|, and the part of that which comes from remote rows.
    results = np.full((4, total), np.nan)
    for first in track(range(0, total, batch_size), "averaging"):
        batch = slice(first, first + batch_size)
        own = [values[batch] for values in given]
        rows = law.weighted_rows(own, count, rng)
        possible = ~np.isnan(rows.codes[0]).all(axis=1)
        used = possible[:, None] & (rows.weights > 0)
        values = np.zeros(used.shape)
        if used.any():
            each_given = [np.broadcast_to(x[:, None], used.shape)[used] for x in own]
            values[used] = _numbers(f(_dataset(law, conditions, rows.codes[:, used], each_given)), used.sum())
        sizes = rows.weights * np.abs(values)
        found = [*rows.mean(values), sizes.sum(axis=1), np.sum(sizes * _is_remote(rows.weights), axis=1)]
        results[:, batch] = np.where(possible, found, np.nan)

    mean, error, size, remote_size = results
    if np.any(remote_size > SETTINGS.notable_share * size):
        warn(
            f"much of this expectation comes from rows rarer than {SETTINGS.remote:g}, so it rests on the "
            "extrapolation of the tails, and may even be infinite"
        )
    elif np.any(error > SETTINGS.rough * size):
        warn("few of the simulated rows add to this expectation, so it is rough; for a box, use probability")
    return np.stack([mean, error], axis=-1).reshape(*shape, 2)


def _is_remote(weights: Array) -> Array:
    """Which rows are the lightest under their condition, up to `SETTINGS.remote` in all."""
    rising = np.sort(weights, axis=1)
    first_heavier = np.argmax(np.cumsum(rising, axis=1) > SETTINGS.remote, axis=1, keepdims=True)
    return weights < np.take_along_axis(rising, first_heavier, axis=1)


def _dataset(law: ConditionalLaw, conditions: Conditions, codes: Array, given: Sequence[Array]) -> "xr.Dataset":
    """The rows that f sees: the wanted columns, whose codes lie along the first axis, and the given values."""
    columns = {marginal.name: marginal.decode(x.ravel()) for marginal, x in zip(law.wanted, codes)}
    for (name, coding), x in zip(conditions.codings.items(), given):
        columns[name] = given_values(coding, np.broadcast_to(x, codes[0].size))
    units = [marginal.units for marginal in law.wanted] + [""] * len(given)
    return as_dataset(columns, units)


def _one_a_row(result: Any, count: int) -> "pd.Series":
    """What f returned, if that is one usable value for each of `count` rows."""
    if is_instance(result, "xarray", "DataArray"):
        result = result.data
    shape = None if is_instance(result, "xarray", "Dataset") else np.shape(result)
    if shape != (count,):
        found = "a Dataset" if shape is None else f"the shape {shape}"
        raise InputError(f"f gave {found} for {count} rows; it must give one value for each row, from whole columns")
    values = as_series(result)[0].reset_index(drop=True)
    is_unusable = values.isna()
    if values.dtype.kind == "f":
        is_unusable |= np.isinf(values)
    if is_unusable.any():
        raise InputError(
            f"f is NaN or infinite in {is_unusable.sum()} of {count} rows, which reach far into the tails; define it "
            "there too, or declare the columns' support when you fit"
        )
    return values


def _numbers(result: Any, count: int) -> Array:
    values = _one_a_row(result, count)
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"f gave values of type {values.dtype}, which have no mean; give numbers, such as a duration divided by "
            "np.timedelta64(1, 'D'), or use derive"
        )
    return values.to_numpy(float)
