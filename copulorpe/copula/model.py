"""The public copula: a thin class over a density on the cube."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.copula import dependence
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.subset import margin, whole_of
from copulorpe.copula.multivariate import Multivariate
from copulorpe.copula.sklar import Sklar
from copulorpe.copula.tensor.density import Tensor
from copulorpe.copula.vine.density import Vine
from copulorpe.deferred import pd, xr
from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError, check_count, check_size, warn
from copulorpe.frames.aliases import ColumnName, PointsLike
from copulorpe.frames.columns import as_floats
from copulorpe.frames.labelled import PointFunction, evaluate, point_columns
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator
from copulorpe.storage.records import stored


@stored("copula", density="_density", unordered="_unordered")
@dataclass(frozen=True, eq=False, repr=False)
class Copula(Multivariate):
    """A density on the unit cube with uniform margins. `fit_copula` makes one.

    A measure of dependence is a number for two columns, and a labelled matrix for more. It is exact for a pair that is
    a tensor or lies in a vine's first tree. Otherwise it comes from seeded draws: 500,000, or 100,000 beyond ten
    columns. A matrix has its standard errors in the coordinate "error".
    """

    _density: CubeDensity
    # The places of the columns whose ranks mean nothing: those that are periodic, or have more than two labels.
    _unordered: tuple[int, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the columns."""
        return self._density.names

    @property
    def structure(self) -> str:
        """One of "tensor", "vine", "chain" and "mixture". The last also stands for any blend of several parts."""
        return self._density.structure

    @property
    def shares(self) -> dict[str, float]:
        """The weight of each structure that was fitted."""
        return self._density.shares

    @property
    def mixture_share(self) -> float:
        """The weight of the Student mixtures."""
        return self.shares.get("mixture", 0.0)

    @property
    def tensor_share(self) -> float:
        """The weight of the tensor."""
        return self.shares.get("tensor", 0.0)

    @property
    def tensor(self) -> "Copula":
        """The tensor before any factors, if one was fitted. It may have earned no share."""
        return self._part("tensor")

    @property
    def vine(self) -> "Copula":
        """The vine before any factors, if one was fitted. It may have earned no share."""
        return self._part("vine")

    @property
    def pairs(self) -> "pd.DataFrame":
        """A row for each pair of the vine, with its tree, columns, start, Kendall's tau and gain for left-out rows."""
        return self._whole_vine().pairs

    @property
    def trees(self) -> int:
        """The number of the vine's trees."""
        return self._whole_vine().trees

    @property
    def table(self) -> Array:
        """The density of a tensor at its `nodes`, with an axis for each column. It is linear between them."""
        return self._as_tensor().table

    @property
    def nodes(self) -> Any:
        """The places of a tensor's `table`, as one array for all columns, or as one for each if they differ."""
        first, *others = self._as_tensor().nodes
        return first if all(np.array_equal(first, other) for other in others) else (first, *others)

    @property
    def corrections(self) -> "pd.DataFrame":
        """A row for each LOrPE factor on a pair or a triple, with its columns and its gain in nats a row."""
        return pd.DataFrame(whole_of(self._density).gains(), columns=["columns", "gain"])

    @property
    def selection(self) -> "xr.Dataset":
        """A Dataset of the criterion over everything tried, and of what was chosen."""
        return self._density.selection

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as text and numbers. Grids and the model file have these as attributes."""
        return self._density.settings

    def __repr__(self) -> str:
        listed = ", ".join(self.names) if self.dimension <= 8 else f"{self.dimension} columns"
        return "\n  ".join([f"Copula of {listed} ({self.structure})", *self._density.describe()])

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw points of the unit cube.

        Parameters
        ----------
        n : int
            How many.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray
            Of shape (n, d), with the columns in the order of `names`.
        """
        check_size("a sample", [check_count(n), self.dimension], "draw it in parts")
        return self._density.draw(check_count(n), generator(rng)).T.copy()

    def subset(self, columns: Sequence[ColumnName]) -> "Copula":
        """The copula of some columns, with the others integrated out.

        Parameters
        ----------
        columns : sequence of str or int
            The columns to keep, by name or by place.

        Returns
        -------
        Copula
        """
        kept = self._positions(columns)
        if not kept:
            raise InputError("a subset needs a column; name at least one")
        if kept == tuple(range(self.dimension)):
            return self
        unordered = tuple(place for place, column in enumerate(kept) if column in self._unordered)
        return Copula(margin(self._density, kept), unordered)

    @overload
    def conditional_cdf(self, u: "xr.DataArray | xr.Dataset", *, given: ColumnName = 0) -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def conditional_cdf(self, u: "Array | pd.DataFrame", *, given: ColumnName = 0) -> Array: ...
    @overload
    def conditional_cdf(self, u: PointsLike, *, given: ColumnName = 0) -> Any: ...
    def conditional_cdf(self, u: PointsLike, *, given: ColumnName = 0) -> Any:
        """The CDF of one column of a pair given the other, which is also called the h-function.

        Parameters
        ----------
        u : table or array_like
            Points of the unit square.
        given : str or int, default 0
            The given column, by name or by place.

        Returns
        -------
        ndarray or DataArray
        """
        pair, columns = self._given_first(u, given)
        return evaluate(partial(_second_column, pair._inner.to_levels), columns, "cdf")

    @overload
    def conditional_ppf(self, u: "xr.DataArray | xr.Dataset", *, given: ColumnName = 0) -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def conditional_ppf(self, u: "Array | pd.DataFrame", *, given: ColumnName = 0) -> Array: ...
    @overload
    def conditional_ppf(self, u: PointsLike, *, given: ColumnName = 0) -> Any: ...
    def conditional_ppf(self, u: PointsLike, *, given: ColumnName = 0) -> Any:
        """The inverse of `conditional_cdf`.

        Parameters
        ----------
        u : table or array_like
            The values of the given column, with the levels in the other column.
        given : str or int, default 0
            The given column, by name or by place.

        Returns
        -------
        ndarray or DataArray
        """
        pair, columns = self._given_first(u, given)
        return evaluate(partial(_second_column, pair._inner.from_levels), columns, "ppf")

    def kendall_tau(self) -> Any:
        """Kendall's rank correlation.

        Returns
        -------
        float or DataArray
            A number for a pair. For more columns, a matrix along "first" and "second", with NaN for those that have
            no order.
        """
        return self._measured(dependence.KENDALL_TAU, "kendall_tau")

    def spearman_rho(self) -> Any:
        """Spearman's rank correlation.

        Returns
        -------
        float or DataArray
            A number for a pair, and a matrix for more columns, as for `kendall_tau`.
        """
        return self._measured(dependence.SPEARMAN_RHO, "spearman_rho")

    def mutual_information(self) -> Any:
        """The mutual information of each pair, in nats. It also measures dependence that is not monotone.

        Returns
        -------
        float or DataArray
            A number for a pair. For more columns, a matrix along "first" and "second", whose diagonal is infinite.
        """
        return self._measured(dependence.MUTUAL_INFORMATION, "mutual_information")

    def tail_concentration(self, level: ArrayLike = 0.05) -> "xr.DataArray":
        """For each corner of a pair, the probability of a small square there, divided by its side.

        Parameters
        ----------
        level : float or array_like, default 0.05
            The side of the square.

        Returns
        -------
        DataArray
            Along "corner", and along "level" if there are several. Beyond two columns, "first" and "second" lead.
        """
        levels = as_floats(level)
        if levels.ndim > 1 or not np.all((levels > 0) & (levels <= 1)):
            raise InputError(f"the level is {level!r}; give a number in (0, 1], or a list of them")
        self._require_several()
        values, errors = dependence.concentration_matrix(self._density, np.atleast_1d(levels))
        coords = {"corner": list(dependence.CORNERS), "level": np.atleast_1d(levels)}
        if self.dimension == 2:
            self._warn_if_unordered("tail_concentration")
            result = xr.DataArray(values[0, 1], coords, list(coords), "tail_concentration")
        else:
            values[list(self._unordered)] = np.nan
            values[:, list(self._unordered)] = np.nan
            result = self._matrix(values, errors, "tail_concentration", coords)
        return result if levels.ndim else result.isel(level=0)

    @property
    def _inner(self) -> Sklar:
        return Sklar(self._margins, self._density)

    @cached_property
    def _margins(self) -> Sequence[Curve]:
        return [Curve(np.array([0.0, 1.0]), np.ones(2), (0.0, 1.0), name) for name in self.names]

    def _part(self, structure: str) -> "Copula":
        return Copula(_required_part(self._density, structure), self._unordered)

    def _whole_vine(self) -> Vine:
        """A subset that has no vine of its own is described by the vine of all the columns."""
        vine = whole_of(_required_part(whole_of(self._density), "vine"))
        assert isinstance(vine, Vine)
        return vine

    def _as_tensor(self) -> Tensor:
        if not isinstance(self._density, Tensor):
            raise AttributeError("only a tensor has a table; ask with structure='tensor', or take `.tensor`")
        return self._density

    def _measured(self, measure: dependence.Measure, name: str) -> Any:
        self._require_several()
        if self.dimension > 2:
            return self._matrix(*dependence.measure_matrix(self._density, measure, self._unordered), name, {})
        if measure.needs_order:
            self._warn_if_unordered(name)
        values, _ = dependence.measure_matrix(self._density, measure, ())
        return float(values[0, 1])

    def _matrix(self, values: Array, errors: Array, name: str, more_coords: dict[str, Any]) -> "xr.DataArray":
        coords = {"first": list(self.names), "second": list(self.names), **more_coords}
        return xr.DataArray(values, coords, list(coords), name).assign_coords(error=(list(coords), errors))

    def _warn_if_unordered(self, measure: str) -> None:
        for place in self._unordered:
            warn(f"column {self.names[place]!r} has no order, so {measure} means little; use mutual_information")

    def _require_several(self) -> None:
        if self.dimension < 2:
            raise InputError("dependence needs at least two columns, and this copula has one")

    def _given_first(self, u: Any, given: str | int) -> tuple["Copula", list[Any]]:
        """The pair and the columns of `u`, both with the given column first."""
        if self.dimension != 2:
            raise InputError(f"this is for two columns, not {self.dimension}; pick them with subset([a, b])")
        columns = point_columns(u, self.names)
        (first,) = self._positions(given)
        return self.subset([self.names[first], self.names[1 - first]]), [columns[first], columns[1 - first]]


def _required_part(density: CubeDensity, structure: str) -> CubeDensity:
    part = density.part(structure)
    if part is None:
        raise AttributeError(f"no {structure} was fitted to these columns; ask with structure={structure!r}")
    return part


def _second_column(transform: PointFunction, columns: Sequence[Array]) -> Array:
    return np.where((columns[0] >= 0) & (columns[0] <= 1), transform(columns)[..., 1], np.nan)
