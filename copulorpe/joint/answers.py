"""Answers about a user's function of the columns: its expectation and its distribution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.multivariate import Expectation
from copulorpe.deferred import pd, xr
from copulorpe.errors import InputError, warn
from copulorpe.execution.progress import track
from copulorpe.frames.columns import as_floats, as_series, is_instance
from copulorpe.frames.labelled import as_dataset, evaluate
from copulorpe.joint.conditions import Conditions, given_values
from copulorpe.joint.law import ConditionalLaw
from copulorpe.joint.tabulated import marginal_of_draws
from copulorpe.joint.weighted import WeightedRows
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf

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
    negligible : float
        Rows where f is NaN or infinite are left out if they have no more than this probability in all.
    remote_decade : int
        Values of |f| are remote if they are exceeded with a probability below 10 to minus this power.
    notable_share : float
        Warn if the remote values give more than this share of the mean of |f|.
    rough : float
        Warn if the standard error is above this share of the mean of |f|.
    """

    rows: int = 1 << 17
    least_rows: int = 1 << 10
    negligible: float = 1e-6
    remote_decade: int = 7
    notable_share: float = 0.2
    rough: float = 0.2


SETTINGS = AnswerSettings()
# No weighted row is rarer than 10 to minus this power.
_DECADES = 14


def expectation(law: ConditionalLaw, conditions: Conditions, f: RowFunction) -> Expectation:
    """The mean of f under each condition, with its standard error. The rows are seeded, so that it repeats."""
    _check_callable(f)
    function = partial(_mean_and_error, law, conditions, f)
    codes = list(conditions.codes.values())
    both = evaluate(function, codes, "expectation", extra=2) if codes else function([])
    return Expectation(both[..., 0][()], both[..., 1][()])


def distribution(law: ConditionalLaw, conditions: Conditions, f: RowFunction) -> Marginal:
    """The distribution of f under a single condition."""
    _check_callable(f)
    if not conditions.is_single:
        raise InputError("derive needs a single condition; for several, call it for each or use expect")
    given = [as_floats(x).reshape(1) for x in conditions.codes.values()]
    rows = law.weighted_rows(given, SETTINGS.rows, np.random.default_rng(0))
    if np.isnan(rows.codes).any():
        raise InputError(f"the model has no rows with {conditions}; give values that can occur together")
    dataset = _dataset(law, conditions, rows.codes[:, rows.weights > 0], given)
    values, weights = _applied(f, dataset, rows.weights)
    return marginal_of_draws(values, weights[weights > 0], "derived")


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

    results = np.full((total, 2), np.nan)
    concerns: dict[str, None] = {}
    for first in track(range(0, total, batch_size), "averaging"):
        batch = slice(first, first + batch_size)
        own = [values[batch] for values in given]
        rows = law.weighted_rows(own, count, rng)
        possible = ~np.isnan(rows.codes[0]).all(axis=1)
        if not possible.any():
            continue
        rows = WeightedRows(rows.codes[:, possible], rows.weights[possible], rows.strata)
        used = rows.weights > 0
        each_given = [np.broadcast_to(x[possible, None], used.shape)[used] for x in own]
        found, weights = _applied(f, _dataset(law, conditions, rows.codes[:, used], each_given), rows.weights)
        values = np.zeros(weights.shape)
        values[weights > 0] = _numbers(found)
        results[first + np.flatnonzero(possible)], concern = _summed(replace(rows, weights=weights), values, law)
        concerns[concern] = None
    for concern in filter(None, concerns):
        warn(concern)
    return results.reshape(*shape, 2)


def _summed(rows: WeightedRows, values: Array, law: ConditionalLaw) -> tuple[Array, str]:
    """The mean and the error under each condition, of shape (conditions, 2), and what to warn of, if anything.

    Far beyond the data a fitted tail is a power law, under which such a function as exp has no mean. The sum then
    stops at the decade of probability that adds least to it.
    """
    decades, sizes = _by_decade(np.abs(values), rows.weights)
    last = _last_decade(sizes, int(np.log10(max(marginal.size for marginal in law.wanted))))
    is_kept = decades <= last[:, None]
    mean, error = replace(rows, weights=rows.weights * is_kept).mean(values * is_kept)

    size = np.sum(sizes * (np.arange(_DECADES) <= last[:, None]), axis=1)
    concern = ""
    if np.any(last < _DECADES):
        concern = (
            "f grows faster than the fitted tails fall, far beyond the data, so the expectation leaves out its largest "
            f"values, which have a probability of {10.0 ** -(last.min() + 1):g} or less; cap f to choose that place"
        )
    elif np.any(sizes[:, SETTINGS.remote_decade :].sum(axis=1) > SETTINGS.notable_share * size):
        concern = (
            f"much of this expectation comes from rows rarer than {10.0**-SETTINGS.remote_decade:g}, so it rests on "
            "the extrapolation of the tails, and may even be infinite"
        )
    elif np.any(error > SETTINGS.rough * size):
        concern = "few of the simulated rows add to this expectation, so it is rough; for a box, use probability"
    return np.column_stack([mean, error]), concern


def _by_decade(sizes: Array, weights: Array) -> tuple[Array, Array]:
    """Each row's decade, and what each decade adds to the mean size, of shapes (conditions, rows or `_DECADES`).

    A row is in decade k if its size is reached with a probability between 10^-(k + 1) and 10^-k.
    """
    falling = np.argsort(-sizes, axis=1)
    reached = np.cumsum(np.take_along_axis(weights, falling, axis=1), axis=1)
    decades = np.empty(sizes.shape, int)
    np.put_along_axis(decades, falling, np.clip(-log_or_minus_inf(reached) / np.log(10), 0, _DECADES - 1), axis=1)
    added = [np.bincount(own, own_sizes, _DECADES) for own, own_sizes in zip(decades, weights * sizes)]
    return decades, np.array(added)


def _last_decade(added: Array, first_unseen: int) -> Array:
    """Under each condition, the decade beyond the data after which the sum diverges, or `_DECADES` if it does not."""
    last = np.full(len(added), _DECADES)
    for condition, own in enumerate(added):
        own = np.trim_zeros(own, "b")
        turns = [k for k in range(max(first_unseen, 1), len(own) - 1) if own[k - 1] > own[k] > 0]
        if not turns:
            continue
        least = min(turns, key=lambda k: own[k])
        still_grows = own[max(least + 1, len(own) - 2) :].max() > 3 * own[least]
        is_notable = own[least + 1 :].sum() > 1e-3 * own[: least + 1].sum()
        if still_grows and is_notable:
            last[condition] = least
    return last


def _dataset(law: ConditionalLaw, conditions: Conditions, codes: Array, given: Sequence[Array]) -> "xr.Dataset":
    """The rows that f sees: the wanted columns, whose codes lie along the first axis, and the given values."""
    columns = {marginal.name: marginal.decode(x.ravel()) for marginal, x in zip(law.wanted, codes)}
    for (name, coding), x in zip(conditions.codings.items(), given):
        columns[name] = given_values(coding, np.broadcast_to(x, codes[0].size))
    units = [marginal.units for marginal in law.wanted] + [""] * len(given)
    return as_dataset(columns, units)


def _applied(f: RowFunction, rows: "xr.Dataset", weights: Array) -> tuple["pd.Series", Array]:
    """f at the rows, which are those of positive weight. Where it has no value, a negligible row loses its weight."""
    count = np.count_nonzero(weights)
    with np.errstate(all="ignore"):
        result = f(rows)
    if is_instance(result, "xarray", "DataArray"):
        result = result.data
    shape = None if is_instance(result, "xarray", "Dataset") else np.shape(result)
    if shape != (count,):
        found = "a Dataset" if shape is None else f"the shape {shape}"
        raise InputError(f"f gave {found} for {count} rows; it must give one value for each row, from whole columns")

    values = as_series(result)[0].reset_index(drop=True)
    is_unusable = values.isna().to_numpy()
    if values.dtype.kind == "f":
        is_unusable = is_unusable | np.isinf(values.to_numpy(float))
    kept = np.array(weights)
    kept[weights > 0] *= ~is_unusable
    if (lost := np.max(np.sum(weights - kept, axis=1))) > SETTINGS.negligible:
        raise InputError(
            f"f is NaN or infinite in rows that have a probability of {lost:.2g}; define it there too, or declare the "
            "columns' support when you fit"
        )
    return values[~is_unusable], kept


def _numbers(values: "pd.Series") -> Array:
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"f gave values of type {values.dtype}, which have no mean; give numbers, such as a duration divided by "
            "np.timedelta64(1, 'D'), or use derive"
        )
    return values.to_numpy(float)
