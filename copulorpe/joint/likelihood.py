"""The likelihood of rows in which some values are censored."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, warn_if_rough
from copulorpe.errors import InputError
from copulorpe.frames.labelled import evaluate
from copulorpe.joint.model import JointDensity
from copulorpe.numerics.arrays import Array, log_or_minus_inf
from copulorpe.variables.known import between


def censored_logpdf(model: JointDensity, points: Any, censored: Mapping[Any, Mapping[Any, Any]]) -> Any:
    """`model.logpdf`, with the probability beyond each flagged value in place of its density.

    `censored` is as for `fit`, with the flags as arrays.
    """
    places = model.positions(censored)
    model.require_order(places, "censoring")
    flags = {(k, side): own for k, sides in zip(places, censored.values()) for side, own in sides.items()}
    columns = [*model.coded(points, range(model.dimension)), *flags.values()]
    return evaluate(partial(_log_likelihood, model, list(flags)), columns, "logpdf")


def _log_likelihood(model: JointDensity, sides: Sequence[tuple[int, str]], columns: Sequence[Array]) -> Array:
    logs, region = model.on_cube(range(model.dimension), columns[: model.dimension])
    for (k, side), flags in zip(sides, columns[model.dimension :]):
        flags, x, span = np.where(np.isnan(columns[k]), 0, flags), np.nan_to_num(columns[k]), region[k]
        if not np.isin(flags, (0, 1)).all():
            raise InputError(
                f"the censoring flags of {model.names[k]!r} must be True or False, or 1 or 0, in every row"
            )
        assert span is not None
        limit = model.margins[k].stretch(x, x)
        low, high = (limit.high, np.ones(1)) if side == "right" else (np.zeros(1), limit.low)
        logs[k] = np.where(flags, log_or_minus_inf(high - low), logs[k])
        region[k] = between(np.where(flags, low, span.low), np.where(flags, high, span.high))
    log_mean, error = model.log_mean(region, DENSITY_TOLERANCE)
    warn_if_rough(error)
    return np.asarray(sum(logs) + log_mean)
