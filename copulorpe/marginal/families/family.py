"""What a parametric shape must give, to be one of a marginal's automatic starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from copulorpe.numerics.arrays import Array

Function = Callable[..., Array]
ScaleName = Literal["linear", "log", "distance", "logit", "unit"]


@dataclass(frozen=True)
class Family:
    """A family of densities. `shifted` and `anchored` make one from a standard shape.

    The data are mirrored as needed, so that the nearer bound is the lower one, or the longer tail the upper.

    `sf` and `pdf` take a standardised z and then the parameters, all of which broadcast. z may be as far out as 1e30.
    An overflow on the way is silent, but `sf` must not give NaN. The parameters begin at `initial`, and each may
    become any real number.

    `scale` says what z is. "linear" is always there. "log" and "distance" are measured from a near lower bound, and
    "logit" and "unit" need two near bounds. A family whose scale is absent is not tried.
    """

    name: str
    scale: ScaleName
    sf: Function
    pdf: Function
    initial: tuple[float, ...]


def shifted(name: str, scale: ScaleName, sf: Function, pdf: Function, *shape: float) -> Family:
    """A standard shape, whose own parameters begin at `shape`, with a free location and width."""
    return Family(
        name,
        scale,
        lambda z, place, log_width, *shape: sf((z - place) / np.exp(log_width), *shape),
        lambda z, place, log_width, *shape: pdf((z - place) / np.exp(log_width), *shape) / np.exp(log_width),
        (0.0, 0.0, *shape),
    )


def anchored(name: str, sf: Function, pdf: Function, *shape: float) -> Family:
    """A standard shape that begins at the lower bound, with a free width."""
    return Family(
        name,
        "distance",
        lambda t, log_width, *shape: sf(t / np.exp(log_width), *shape),
        lambda t, log_width, *shape: pdf(t / np.exp(log_width), *shape) / np.exp(log_width),
        (0.3, *shape),
    )
