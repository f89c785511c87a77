"""What the refits of a joint density take over from its first fit."""

from collections.abc import Mapping
from typing import Any

from copulorpe.joint.model import JointDensity


def refit_options(first: JointDensity, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `fit` for the replicates of the data that gave the `first` fit.

    Refits skip the contest of the copula's structures, and keep the shares that those won. Every start, parameter and
    smoother is found afresh: to correct the first fit would hold them still, and narrow the intervals.
    """
    if first._copula.dimension < 2 or isinstance(options.get("start"), JointDensity):
        return dict(options)
    return {**options, "copula_options": {**(options.get("copula_options") or {}), "like": first._copula}}
