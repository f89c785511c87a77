"""The one vocabulary of every distribution of a single variable."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from copulorpe.errors import check_count
from copulorpe.frames.columns import has_names
from copulorpe.frames.grids import grid_axes, lazy_grid
from copulorpe.frames.labelled import evaluate, point_columns
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.random import open_uniforms
from copulorpe.storage.model_file import Model
from copulorpe.variables.support import Interval

# A default grid leaves out this much probability on a side without a near bound.
_GRID_TAIL = 5e-4


class Distribution(Model, ABC):
    """A distribution of one variable.

    Methods take numbers, arrays of any shape, or a table that has this variable's column. xarray
    input gives a DataArray, dask input stays lazy, and NaN gives NaN.
    """

    name: str = "x"
    units: str = ""
    support: Interval

    # Subclasses supply these, on arrays of doubles. Levels given to `_ppf` lie in [0, 1].
    @abstractmethod
    def log_density(self, x: Array) -> Array: ...

    @abstractmethod
    def lower_tail(self, x: Array) -> Array: ...

    @abstractmethod
    def upper_tail(self, x: Array) -> Array: ...

    @abstractmethod
    def quantile(self, q: Array) -> Array: ...

    def density_at(self, x: Array) -> Array:
        return np.exp(self.log_density(x))

    def pdf(self, x: Any) -> Any:
        """The density; 0 outside the support."""
        return self._evaluate(self.density_at, x, "pdf")

    def logpdf(self, x: Any) -> Any:
        """The logarithm of the density; -inf outside the support."""
        return self._evaluate(self.log_density, x, "logpdf")

    def cdf(self, x: Any) -> Any:
        """P(X <= x)."""
        return self._evaluate(self.lower_tail, x, "cdf")

    def sf(self, x: Any) -> Any:
        """P(X > x), accurate far into the upper tail."""
        return self._evaluate(self.upper_tail, x, "sf")

    def ppf(self, q: Any) -> Any:
        """The quantile at level q; NaN unless 0 <= q <= 1."""
        return evaluate(partial(_quantiles, self.quantile), [q], self.name)

    def sample(self, n: int, *, rng: Any = None) -> Array:
        """Draw n values. `rng` is a seed or a NumPy Generator."""
        return self.ppf(open_uniforms(rng, check_count(n)))

    def median(self) -> float:
        return float(self.ppf(0.5))

    def mean(self) -> float:
        return self._moments()[0]

    def std(self) -> float:
        return self._moments()[1]

    def grid(self, points: Any = 512, *, chunks: Any = "auto") -> Any:
        """The density as a lazy DataArray, on so many points across the bulk or on given coordinates."""
        axes = grid_axes(points, [self.name], lambda _, size: self.grid_axis(size), 512)
        return lazy_grid(partial(_on_values, self.density_at), [self.name], [self.units], axes, chunks, self.settings)

    def _evaluate(self, method: Callable[[Array], Array], x: Any, name: str) -> Any:
        return evaluate(partial(_on_values, method), point_columns(x, [self.name]) if has_names(x) else [x], name)

    def _moments(self) -> tuple[float, float]:
        """The mean and standard deviation, by the trapezoid rule in normal scores."""
        scores = np.linspace(-7.5, 7.5, 6001)
        x, weights = self.quantile(ndtr(scores)), np.exp(-(scores**2) / 2)
        mean = np.average(x, weights=weights)
        return float(mean), float(np.sqrt(np.average((x - mean) ** 2, weights=weights)))

    def grid_axis(self, size: int) -> Array:
        """Centres of equal cells over the bulk, carried to a bound of the support if one is near."""
        low, high = self.quantile(np.array([_GRID_TAIL, 1 - _GRID_TAIL]))
        margin = (high - low) / 20
        return midpoints(np.linspace(max(low - margin, self.support[0]), min(high + margin, self.support[1]), size + 1))


def _on_values(method: Callable[[Array], Array], columns: Sequence[Array]) -> Array:
    x = columns[0].ravel()
    return np.where(np.isnan(x), np.nan, method(x)).reshape(columns[0].shape)


def _quantiles(ppf: Callable[[Array], Array], columns: Sequence[Array]) -> Array:
    q = columns[0].ravel()
    valid = (q >= 0) & (q <= 1)
    return np.where(valid, ppf(np.where(valid, q, 0.5)), np.nan).reshape(columns[0].shape)
