"""The smoothing options that every entry point shares, checked once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from copulorpe.errors import InputError, check_choice
from copulorpe.smoothing.kernels import KERNELS, Boundary, Kernel
from copulorpe.smoothing.polynomials import step_taper
from copulorpe.storage.records import stored

MAX_DEGREE = 42
Basis = Literal["tensor", "total"]
Selector = Literal["auto", "average", "rlcv", "lcv", "lscv", "plugin"]


@stored("smoothing")
@dataclass(frozen=True)
class Smoothing:
    """Bandwidth and degree hold a value for each axis, or None to select them. `smoothing_options` checks."""

    bandwidth: tuple[float, ...] | None = None
    degree: tuple[float, ...] | None = None
    kernel: Kernel = "quadweight"
    boundary: str = "truncate"
    basis: str = "tensor"
    taper: tuple[float, ...] | None = None
    select: str = "auto"
    alpha: float = 0.5

    @property
    def is_manual(self) -> bool:
        return self.bandwidth is not None or self.degree is not None

    def on_axes(self, axes: Sequence[int]) -> "Smoothing":
        """The options for some of the axes, in the given order."""
        bandwidth, degree = (values and tuple(values[k] for k in axes) for values in (self.bandwidth, self.degree))
        return replace(self, bandwidth=bandwidth, degree=degree)

    def taper_for(self, degree: float) -> tuple[float, ...]:
        return self.taper or step_taper(degree)


def smoothing_options(
    dimension: int,
    *,
    bandwidth: Any = None,
    degree: Any = None,
    kernel: Kernel = "quadweight",
    boundary: str = "truncate",
    basis: str = "tensor",
    taper: Any = None,
    select: str = "auto",
    alpha: float = 0.5,
) -> Smoothing:
    """Check a user's options, and spread single values over the axes."""
    check_choice("kernel", kernel, KERNELS)
    check_choice("boundary", boundary, get_args(Boundary))
    check_choice("basis", basis, get_args(Basis))
    check_choice("select", select, get_args(Selector))
    if not (isinstance(alpha, int | float | np.number) and 0 <= alpha < np.inf):
        raise InputError(f"alpha is {alpha!r}; give a number, 0 or more")
    if taper is not None:
        if degree is not None:
            raise InputError("a taper sets the degree; give one or the other")
        taper = _numbers("taper", taper)
        if not (taper and np.isfinite(taper).all() and taper[0] > 0):
            raise InputError(f"the taper is {taper!r}; give finite factors for degrees 0, 1, ..., the first positive")
        degree = len(taper) - 1
    bandwidths, degrees = _per_axis("bandwidth", bandwidth, dimension), _per_axis("degree", degree, dimension)
    if bandwidths and not all(h > 0 for h in bandwidths):
        raise InputError(f"the bandwidth is {bandwidth!r}; give a positive number (inf is allowed)")
    if degrees and not all(0 <= m <= MAX_DEGREE for m in degrees):
        raise InputError(f"the degree is {degree!r}; give a number from 0 to {MAX_DEGREE}")
    if degrees and basis == "total" and len(set(degrees)) > 1:
        raise InputError("basis='total' has one degree for all axes; give one, or use basis='tensor'")
    return Smoothing(bandwidths, degrees, kernel, boundary, basis, taper, select, float(alpha))


def _numbers(option: str, value: Any) -> tuple[float, ...]:
    try:
        return tuple(float(v) for v in np.atleast_1d(value))
    except (TypeError, ValueError):
        raise InputError(f"{option} is {value!r}; give numbers") from None


def _per_axis(option: str, value: Any, dimension: int) -> tuple[float, ...] | None:
    if value is None:
        return None
    values = _numbers(option, value)
    if len(values) not in (1, dimension):
        raise InputError(f"{option} has {len(values)} values for {dimension} axes; give one, or one for each")
    return values * (dimension // len(values))
