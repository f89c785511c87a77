"""What every distribution of a single variable can do."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr, softmax

from copulorpe.deferred import xr
from copulorpe.distributions.expectation import conditional_mean, on_arrays
from copulorpe.distributions.inversion import invert_survival
from copulorpe.distributions.vocabulary import Quantity, Univariate
from copulorpe.errors import InputError, check_count, check_size
from copulorpe.frames.aliases import Chunks, PointsLike
from copulorpe.frames.columns import as_floats, has_names
from copulorpe.frames.grids import grid_axes, lazy_grid, relabelled
from copulorpe.frames.labelled import PointFunction, evaluate, point_columns
from copulorpe.numerics.arrays import Array, log_or_minus_inf, midpoints
from copulorpe.numerics.random import Seed, open_uniforms
from copulorpe.storage.model_file import Model
from copulorpe.variables.known import Intervals, Known, Points
from copulorpe.variables.support import REAL_LINE, Interval

# A default grid leaves out this much probability on a side without a near bound.
_GRID_TAIL = 5e-4
# Below this probability p, the level 1 - p keeps too few of its digits.
_FAR_TAIL = 1e-4
# What rounding can add to a level. Without it, isf(sf(x)) could be the value after an atom x.
_LEVEL_ROUNDING = 1e-13


class _ShowsListed(ABCMeta):
    """Tab completion on the class, as on its instances, shows only the members that are `_listed`."""

    _listed: tuple[str, ...]

    def __dir__(cls) -> list[str]:
        return [*cls._listed, *(name for name in super().__dir__() if name.startswith("__"))]


class Distribution(Model, Univariate[float], metaclass=_ShowsListed):
    """A distribution of one variable.

    Methods take numbers, arrays of any shape, or a table that has this variable's column. xarray
    input gives a DataArray, dask input stays lazy, and NaN gives NaN.
    """

    # What the manual gives to users. The other members serve the rest of the package, on bare arrays.
    _listed: ClassVar[tuple[str, ...]] = (
        *("pdf", "logpdf", "cdf", "sf", "ppf", "isf", "sample", "median", "mean", "std", "expect", "grid", "save"),
        *("name", "units", "support", "settings"),
    )

    name: str = "x"
    units: str = ""
    support: Interval

    def __dir__(self) -> list[str]:
        return dir(type(self))

    # Subclasses supply these, on arrays of doubles. Levels given to `quantile` lie in [0, 1].
    @abstractmethod
    def log_density(self, x: Array) -> Array: ...

    @abstractmethod
    def lower_tail(self, x: Array) -> Array: ...

    @abstractmethod
    def upper_tail(self, x: Array) -> Array: ...

    @abstractmethod
    def quantile(self, q: Array) -> Array: ...

    def upper_quantile(self, p: Array) -> Array:
        """The least x at which `upper_tail` is at most p."""
        x = self.quantile(np.where(p > 0, np.maximum(1 - p - _LEVEL_ROUNDING, 0), 1))
        if (is_far := (p > 0) & (p < _FAR_TAIL)).any():
            low, high = self.quantile(np.array([1 - 2 * _FAR_TAIL, 1]))
            x[is_far] = invert_survival(self.upper_tail, p[is_far], low, high)
        return x

    def quantile_at_log_odds(self, t: Array) -> Array:
        """The quantile at the level u with log(u / (1 - u)) = t, accurate in both tails."""
        x = np.empty(t.shape)
        is_upper = t > 0
        x[is_upper] = self.upper_quantile(expit(-t[is_upper]))
        x[~is_upper] = self.quantile(expit(t[~is_upper]))
        return x

    def density_at(self, x: Array) -> Array:
        return np.exp(self.log_density(x))

    def log_density_and_place(self, x: Array) -> tuple[Array, Known]:
        """The log-density, and the level of x, or its stretch of levels where it has a probability."""
        return self.log_density(x), Points(self.lower_tail(x))

    def stretch(self, low: Array, high: Array) -> Intervals:
        """P(X < low) and P(X <= high), or the first again if the second is less."""
        return Intervals(low, high).map(self.lower_tail)

    def encode(self, x: Any) -> Any:
        """The doubles that stand for the variable's own values."""
        return x

    def encode_scored(self, x: Any) -> Any:
        """As `encode`, for values that are scored, among which a label may be new."""
        return self.encode(x)

    def decode(self, codes: Any) -> Any:
        """The variable's own values, in its dtype."""
        return codes

    def quantile_values(self, codes: Any) -> Any:
        return codes

    def coordinates(self, codes: Array) -> Any:
        return codes

    def moment_values(self, values: Any, *, spread: bool) -> Any:
        return values

    def require_order(self, what: str) -> None:
        """Refuse `what` if the values have no order."""

    def require_distances(self, what: str) -> None:
        """Refuse `what` if the values have no distances between them."""

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw values.

        Parameters
        ----------
        n : int
            How many.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray
            Or an array of pandas, for a categorical dtype or a time zone.
        """
        check_size("a sample", [check_count(n)], "draw it in parts")
        return self.decode(self._codes_at(open_uniforms(rng, check_count(n))))

    def median(self) -> float:
        return float(median) if isinstance(median := self.ppf(0.5), float) else median

    def expect(
        self, f: Callable[[Any], Any] | None = None, lb: Any = None, ub: Any = None, conditional: bool = False
    ) -> Any:
        """The expectation of a function of the variable, as in `scipy.stats`.

        Its relative numerical error is about 1e-8, in far tails too. It warns if much of the answer comes from beyond
        the data.

        Parameters
        ----------
        f : callable, optional
            It maps the variable's own values, labels or times to numbers. By default it is the value itself.
        lb, ub : float, optional
            Only values from `lb` to `ub` count, both included. They may be times or ordered labels.
        conditional : bool, default False
            Whether to divide by the probability of those values, which gives the mean among them.

        Returns
        -------
        float
            Or a time, for the mean of a column of times.

        Examples
        --------
        The expected shortfall of a standard normal variable, at the level 1%:

        >>> import copulorpe as cl
        >>> normal = cl.Johnson()
        >>> round(normal.expect(lb=normal.isf(0.01), conditional=True), 4)
        2.6652
        """
        if not (f is None or callable(f)):
            raise InputError(f"f is {f!r}; give a function, such as lambda x: x**2")
        if f is None and lb is None and ub is None:
            return self.mean()
        if f is None:
            self.require_distances("a mean")
        low, high = self._coded_bounds(lb, ub)
        log_odds, probability = self._between(low, high)
        if not probability > 0:
            if conditional:
                raise InputError(f"{self.name!r} has no probability from {lb} to {ub}; widen the bounds")
            return 0.0

        def function(codes: Array) -> Array:
            codes = np.clip(codes, low, high)
            return codes if f is None else on_arrays(f, self.quantile_values(codes))

        extent = getattr(self, "extent", REAL_LINE)
        mean = conditional_mean(function, self.quantile_at_log_odds, log_odds, extent, self.name)
        result = mean if conditional else mean * probability
        if f is not None:
            return result
        if not conditional and np.asarray(self.moment_values(mean, spread=False)).dtype.kind in "MO":
            raise InputError(f"{self.name!r} holds dates, which no probability can multiply; pass conditional=True")
        return self.moment_values(result, spread=False)

    def grid(self, points: ArrayLike = 512, *, chunks: Chunks = "auto") -> "xr.DataArray":
        """The density on a lazy grid.

        Parameters
        ----------
        points : int or array_like, default 512
            The number of points across the bulk, or their coordinates.
        chunks : "auto", int or mapping, default "auto"
            The size of dask's chunks along each axis.

        Returns
        -------
        DataArray
        """
        return grid_over([self], partial(_on_values, self.density_at), points, 512, chunks, self.settings)

    def _evaluate(self, quantity: Quantity, x: PointsLike) -> Any:
        if quantity in ("cdf", "sf"):
            self.require_order(quantity)
        method = {"pdf": self.density_at, "logpdf": self.log_density, "cdf": self.lower_tail, "sf": self.upper_tail}
        values = point_columns(x, [self.name])[0] if has_names(x) else x
        encode = self.encode_scored if quantity in ("pdf", "logpdf") else self.encode
        return evaluate(partial(_on_values, method[quantity]), [encode(values)], quantity)

    def _quantiles(self, q: ArrayLike) -> Any:
        self.require_order("a quantile")
        return self.quantile_values(self._codes_at(q))

    def _upper_quantiles(self, p: ArrayLike) -> Any:
        self.require_order("a quantile")
        return self.quantile_values(evaluate(partial(_on_levels, self.upper_quantile), [p], self.name))

    def _coded_bounds(self, lb: Any, ub: Any) -> Interval:
        if lb is None and ub is None:
            return REAL_LINE
        self.require_order("a bound")
        low = as_floats(-np.inf if lb is None else self.encode(lb))
        high = as_floats(np.inf if ub is None else self.encode(ub))
        if low.size != 1 or high.size != 1 or not low <= high:
            raise InputError(f"the bounds of {self.name!r} are {lb!r} and {ub!r}; give single values, the lower first")
        return low.item(), high.item()

    def _between(self, low: float, high: float) -> tuple[Interval, float]:
        """The log-odds of the levels between which low <= X <= high, and the probability of that."""
        ends = np.array([low, high])
        below = np.array([0.0, 1.0])
        above = np.array([1.0, 0.0])
        if np.isposinf(low) or np.isneginf(high):
            return REAL_LINE, 0.0
        if np.isfinite(low):
            jump = self.stretch(ends[:1], ends[:1])
            below[0] = jump.low[0]
            above[0] = self.upper_tail(ends[:1])[0] + (jump.high[0] - jump.low[0])
        if np.isfinite(high):
            below[1] = self.lower_tail(ends[1:])[0]
            above[1] = self.upper_tail(ends[1:])[0]
        first, last = log_or_minus_inf(below) - log_or_minus_inf(above)
        probability = above[0] - above[1] if first > 0 else below[1] - below[0]
        return (float(first), float(last)), float(probability)

    def _codes_at(self, q: Any) -> Any:
        return evaluate(partial(_on_levels, self.quantile), [q], self.name)

    def _moment(self, *, spread: bool) -> float:
        self.require_distances("a spread" if spread else "a mean")
        return self.moment_values(self._moments()[spread], spread=spread)

    def _moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        x, weights = self.quadrature()
        return float(weights @ x), float(np.sqrt(weights @ (x - weights @ x) ** 2))

    def quadrature(self) -> tuple[Array, Array]:
        """Values and weights for expectations, by the trapezoid rule in normal scores."""
        scores = np.linspace(-7.5, 7.5, 6001)
        return self.quantile(ndtr(scores)), softmax(-(scores**2) / 2)

    def grid_axis(self, size: int) -> Array:
        """Centres of equal cells over the bulk, carried to a bound of the support if one is near."""
        low, high = self.quantile(np.array([_GRID_TAIL, 1 - _GRID_TAIL]))
        margin = (high - low) / 20
        return midpoints(np.linspace(max(low - margin, self.support[0]), min(high + margin, self.support[1]), size + 1))


def grid_over(
    margins: Sequence[Distribution], density: PointFunction, points: Any, size: int, chunks: Any, attrs: dict[str, Any]
) -> Any:
    """A lazy grid of a function of some variables, with their own values as coordinates."""
    names, units = [margin.name for margin in margins], [margin.units for margin in margins]
    default, encode = (lambda j, count: margins[j].grid_axis(count)), (lambda j, x: margins[j].encode(x))
    axes = grid_axes(points, names, default, size, encode=encode)
    grid = lazy_grid(density, names, units, axes, chunks, attrs)
    return relabelled(grid, {margin.name: margin.coordinates(axes[margin.name]) for margin in margins})


def _on_values(method: Callable[[Array], Array], columns: Sequence[Array]) -> Array:
    x = columns[0].ravel()
    return np.where(np.isnan(x), np.nan, method(x)).reshape(columns[0].shape)


def _on_levels(ppf: Callable[[Array], Array], columns: Sequence[Array]) -> Array:
    q = columns[0].ravel()
    valid = (q >= 0) & (q <= 1)
    return np.where(valid, ppf(np.where(valid, q, 0.5)), np.nan).reshape(columns[0].shape)
