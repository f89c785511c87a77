"""The likelihood of one column whose values are censored or truncated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError


def partly_seen_logpdf(
    law: Any, x: xr.DataArray, is_discrete: bool, censored: Mapping[str, Any], truncated: Mapping[str, Any]
) -> xr.DataArray:
    """Each row's log-likelihood under a `Marginal`, or under a `Conditional` with a condition for each row.

    A censored row has the probability of its interval in place of a density. Every row is divided by the probability
    of lying within its truncation limits. The two mappings are as `fit_marginal` takes them.
    """

    def below(limit: xr.DataArray) -> Any:
        return law.cdf(limit) - (law.pdf(limit) if is_discrete else 0)

    def log(probability: Any) -> Any:
        return np.log(probability.where(probability > 0)).where(~(probability <= 0), -np.inf)

    result = law.logpdf(x)
    for side, marks in censored.items():
        if side == "interval":
            result = xr.where(marks > x, log(law.sf(x) - law.sf(marks)), result)
            continue
        if not bool((marks.isin([0, 1]) | x.isnull()).all()):
            raise InputError(f"the censoring flags of {x.name!r} must be True or False, or 1 or 0, in every row")
        result = xr.where(marks == 1, log(law.sf(x) if side == "right" else below(x)), result)
    if not truncated:
        return result
    above_left = law.sf(truncated["left"]) if "left" in truncated else 1
    beyond_right = 1 - below(truncated["right"]) if "right" in truncated else 0
    return result - log(above_left - beyond_right)
