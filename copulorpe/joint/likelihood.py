"""The likelihood of rows in which some values are censored."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, warn_if_rough
from copulorpe.copula.sklar import Sklar, any_gap
from copulorpe.errors import InputError, check_choice
from copulorpe.frames.labelled import evaluate
from copulorpe.joint.model import JointDensity
from copulorpe.joint.unit_map import censored_stretch
from copulorpe.numerics.arrays import Array, broadcast, common_shape, log_or_minus_inf
from copulorpe.variables.known import between

# For the place of each censored column, the bounds on its true values. They are equal in an exact row.
CensoringBounds = Mapping[int, tuple[Array, Array]]


def censored_logpdf(model: JointDensity, points: Any, censored: Mapping[Any, Mapping[Any, Any]]) -> Any:
    """`model.logpdf`, with the probability of each censored value's interval in place of its density.

    `censored` is as for `fit`, with the flags and the tops as arrays.
    """
    places = model._positions(censored)
    model._require_order(places, "censoring")
    extras = {}
    for place, sides in zip(places, censored.values()):
        for side, values in sides.items():
            check_choice("side of censoring", side, ("left", "right", "interval"))
            extras[place, side] = model._margins[place].encode(values) if side == "interval" else values
    columns = [*model._scored(points), *extras.values()]
    return evaluate(partial(_log_likelihood, model, list(extras)), columns, "logpdf")


def _log_likelihood(model: JointDensity, roles: Sequence[tuple[int, str]], columns: Sequence[Array]) -> Array:
    """`columns` holds the model's own, and then the flags or the tops for each of the `roles`."""
    values = broadcast(*columns)
    bounds: dict[int, tuple[Array, Array]] = {}
    for (place, side), extra in zip(roles, values[model.dimension :]):
        x = values[place]
        low, high = bounds.get(place, (x, x))
        if side == "interval":
            if np.any(extra < x):
                raise InputError(f"column {model.names[place]!r} has a top below its value; mend those rows")
            high = np.where(np.isnan(extra), np.inf, np.maximum(high, extra))
        elif not np.isin(extra[~np.isnan(x)], (0, 1)).all():
            name = model.names[place]
            raise InputError(f"the censoring flags of {name!r} must be True or False, or 1 or 0, in every row")
        elif side == "left":
            low = np.where(extra == 1, -np.inf, low)
        else:
            high = np.where(extra == 1, np.inf, high)
        bounds[place] = (low, high)
    free = [model.names.index(margin.name) for margin in model._free.margins]
    free_bounds = {free.index(place): ends for place, ends in bounds.items() if place in free}
    log_likelihood = _log_likelihood_of(model._free, [values[place] for place in free], free_bounds)
    if model._rules:
        # A censored value can break no rule.
        exact = list(values[: model.dimension])
        for place, (low, high) in bounds.items():
            exact[place] = np.where(low < high, np.nan, exact[place])
        log_likelihood = log_likelihood + model._ruled.log_factor(exact)
    if not model._integrates_gaps:
        log_likelihood = np.where(any_gap(values[: model.dimension]), np.nan, log_likelihood)
    return log_likelihood.reshape(common_shape(columns))


def _log_likelihood_of(sklar: Sklar, columns: Sequence[Array], bounds: CensoringBounds) -> Array:
    log_margins, region = sklar.on_cube(range(sklar.dimension), columns)
    for place, (low, high) in bounds.items():
        is_censored = (low < high) & ~np.isnan(columns[place])
        stretch = censored_stretch(sklar.margins[place], np.atleast_1d(low), np.atleast_1d(high))
        exact = region[place] or stretch
        log_margins[place] = np.where(is_censored, log_or_minus_inf(stretch.high - stretch.low), log_margins[place])
        bottom = np.where(is_censored, stretch.low, exact.low)
        top = np.where(is_censored, stretch.high, exact.high)
        region[place] = between(bottom, top)
    log_copula, error = sklar.cube.log_mean(region, DENSITY_TOLERANCE)
    warn_if_rough(error)
    return np.asarray(sum(log_margins) + log_copula)
