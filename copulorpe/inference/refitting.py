"""Refitting a joint density to a replicate, without repeating the choices that do not widen an interval."""

from collections.abc import Mapping
from typing import Any

from copulorpe.joint.model import JointDensity


def refit_options(first: JointDensity, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `fit` for the replicates of the data that gave the `first` fit."""
    return dict(options)
