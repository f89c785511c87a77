"""The public methods that every density shares, whether of one column or several, and whether conditional or not."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.deferred import pd, xr
from copulorpe.frames.aliases import PointsLike
from copulorpe.numerics.arrays import Array

Quantity = Literal["pdf", "logpdf", "cdf", "sf"]
# What a mean or a median is: a number, or one for each of several conditions.
Summary = TypeVar("Summary")


class Density(ABC):
    @abstractmethod
    def _evaluate(self, quantity: Quantity, x: PointsLike) -> Any:
        """The method of this name, on a user's points."""

    @overload
    def pdf(self, x: "xr.DataArray | xr.Dataset") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def pdf(self, x: "Array | pd.DataFrame | pd.Series") -> Array: ...
    @overload
    def pdf(self, x: PointsLike) -> Any: ...
    def pdf(self, x: PointsLike) -> Any:
        """The density, which is 0 outside the support. Along discrete columns and at atoms it is a probability.

        Parameters
        ----------
        x : table or array_like
            The points.

        Returns
        -------
        ndarray or DataArray
        """
        return self._evaluate("pdf", x)

    @overload
    def logpdf(self, x: "xr.DataArray | xr.Dataset") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def logpdf(self, x: "Array | pd.DataFrame | pd.Series") -> Array: ...
    @overload
    def logpdf(self, x: PointsLike) -> Any: ...
    def logpdf(self, x: PointsLike) -> Any:
        """The logarithm of `pdf`, which is -inf outside the support.

        Parameters
        ----------
        x : table or array_like
            The points.

        Returns
        -------
        ndarray or DataArray
        """
        return self._evaluate("logpdf", x)

    @overload
    def cdf(self, x: "xr.DataArray | xr.Dataset") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def cdf(self, x: "Array | pd.DataFrame | pd.Series") -> Array: ...
    @overload
    def cdf(self, x: PointsLike) -> Any: ...
    def cdf(self, x: PointsLike) -> Any:
        """The probability that every column is at most x.

        Parameters
        ----------
        x : table or array_like
            The points.

        Returns
        -------
        ndarray or DataArray
        """
        return self._evaluate("cdf", x)


class Univariate(Density, Generic[Summary]):
    @abstractmethod
    def _quantiles(self, q: ArrayLike) -> Any: ...

    @abstractmethod
    def _moment(self, *, spread: bool) -> Summary: ...

    def _upper_quantiles(self, p: ArrayLike) -> Any:
        """The method `isf`. A distribution whose `sf` is accurate below 1e-16 has a better one."""
        return self._quantiles(np.subtract(1.0, p))

    @overload
    def sf(self, x: "xr.DataArray | xr.Dataset") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def sf(self, x: "Array | pd.DataFrame | pd.Series") -> Array: ...
    @overload
    def sf(self, x: PointsLike) -> Any: ...
    def sf(self, x: PointsLike) -> Any:
        """The probability of a value above x, accurate far into the upper tail.

        Parameters
        ----------
        x : table or array_like
            The values.

        Returns
        -------
        ndarray or DataArray
        """
        return self._evaluate("sf", x)

    @overload
    def ppf(self, q: "xr.DataArray") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def ppf(self, q: ArrayLike) -> Any: ...
    def ppf(self, q: ArrayLike) -> Any:
        """The quantile function, which inverts `cdf`.

        Parameters
        ----------
        q : array_like
            Levels from 0 to 1. Others give NaN.

        Returns
        -------
        ndarray or DataArray
        """
        return self._quantiles(q)

    @overload
    def isf(self, p: "xr.DataArray") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def isf(self, p: ArrayLike) -> Any: ...
    def isf(self, p: ArrayLike) -> Any:
        """The value that is exceeded with probability p. It inverts `sf`, and is accurate far into the upper tail.

        Parameters
        ----------
        p : array_like
            Probabilities from 0 to 1. Others give NaN.

        Returns
        -------
        ndarray or DataArray
        """
        return self._upper_quantiles(p)

    def median(self) -> Summary:
        """The median.

        Returns
        -------
        float
            Or a time or a label, for a column of those. Arrays of conditions give one for each.
        """
        return self.ppf(0.5)

    def mean(self) -> Summary:
        """The mean. That of a periodic column is its mean direction.

        Returns
        -------
        float
            Or a time, for a column of times. Arrays of conditions give one for each.
        """
        return self._moment(spread=False)

    def std(self) -> Summary:
        """The standard deviation. That of a periodic column is circular.

        Returns
        -------
        float
            Or a duration, for a column of times. Arrays of conditions give one for each.
        """
        return self._moment(spread=True)
