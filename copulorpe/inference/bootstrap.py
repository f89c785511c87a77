"""The error and the interval of any statistic of a joint density."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.deferred import xr
from copulorpe.distributions.bootstrap import error
from copulorpe.errors import InputError
from copulorpe.execution.progress import reporting
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.frames.labelled import free_name
from copulorpe.inference.intervals import interval
from copulorpe.inference.refitting import refit_options
from copulorpe.inference.resampling import Sample, check_options, check_replication, open_sample, run_replicates
from copulorpe.inference.statistic import evaluated, require_alike
from copulorpe.joint.fitting import fit
from copulorpe.joint.model import JointDensity
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator


@reporting("bootstrap")
def bootstrap(
    data: TableLike | FilePath,
    statistic: Callable[[JointDensity], Any],
    *,
    replicates: int = 100,
    level: float = 0.9,
    groups: ArrayLike | ColumnName | None = None,
    rng: Seed = None,
    **options: Any,
) -> "xr.Dataset":
    """Fit the data, and give a statistic of the model with its standard error and its interval.

    Each replicate refits the rows under random weights (the Bayesian bootstrap). The refits run on a dask client or
    on dask's configured scheduler, if there is one, and a seed gives the same result on any.

    Parameters
    ----------
    data : table, array_like, histogram or path
        Anything that `fit` takes.
    statistic : callable
        Maps a `JointDensity` to a number, an array, a Series, a DataArray or a dict of numbers. It must give finite
        numbers of one shape for every fit. If it draws random numbers, give it a fixed seed.
    replicates : int, default 100
        The number of refits.
    level : float, default 0.9
        The chance that the interval holds the truth.
    groups : array_like or str, optional
        A label for each row, or the name of their column. Rows of one group, such as a patient's visits or a month's
        returns, need not be independent, and are resampled together.
    rng : int or Generator, optional
        The source of randomness.
    **options
        Those of `fit`.

    Returns
    -------
    Dataset
        `estimate`, `error`, `lower` and `upper`, each shaped as the statistic, and `replicates` along "replicate".

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x = np.random.default_rng(0).normal(size=400)
    >>> found = cl.bootstrap({"x": x}, lambda model: model.marginals["x"].mean(), replicates=10, rng=0)
    >>> print(bool(found["lower"] < x.mean() < found["upper"]), bool(0.02 < found["error"] < 0.1))
    True True
    """
    check_replication(level, replicates)
    check_options(fit, options)
    if not callable(statistic):
        raise InputError(f"the statistic is {statistic!r}; give a function of a model, such as lambda model: ...")
    rng = generator(rng)
    sample, options = open_sample(data, options, groups)
    first = sample.fitted(fit, options)
    estimate = evaluated(statistic, first, "the fit of the data")
    job = partial(_refitted_statistic, statistic, refit_options(first, options), estimate)
    replicas = np.array(run_replicates(job, sample, replicates, rng, "refitting"))

    lower, upper = interval(estimate.values, replicas, level, sample.widening(level))
    variables: dict[str, Any] = {
        "estimate": (estimate.dims, estimate.values),
        "error": (estimate.dims, sample.widening() * error(estimate.values, replicas)),
        "lower": (estimate.dims, lower),
        "upper": (estimate.dims, upper),
        "replicates": ((free_name("replicate", list(map(str, estimate.dims))), *estimate.dims), replicas),
    }
    taken = list(map(str, [*estimate.dims, *estimate.coords]))
    return xr.Dataset({free_name(name, taken): v for name, v in variables.items()}, estimate.coords, {"level": level})


def _refitted_statistic(
    statistic: Callable[[JointDensity], Any],
    options: Mapping[str, Any],
    estimate: "xr.DataArray",
    replicate: Sample,
    number: int,
) -> Array:
    where = f"replicate {number}"
    try:
        model = replicate.fitted(fit, options)
    except InputError as cause:
        raise InputError(f"{where} cannot be fitted, so the data are too few to bootstrap: {cause}") from cause
    values = evaluated(statistic, model, where)
    require_alike(values, estimate, where)
    return values.values
