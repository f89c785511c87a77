"""The distribution of some columns, given something of others. The numbers come from a `ConditionalLaw`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.copula.multivariate import Expectation
from copulorpe.deferred import xr
from copulorpe.distributions.distribution import grid_over
from copulorpe.distributions.vocabulary import Quantity, Univariate
from copulorpe.errors import InputError, check_count, check_size
from copulorpe.execution.progress import reporting
from copulorpe.frames.aliases import Chunks, GridPoints, PointsLike
from copulorpe.frames.columns import ByName, as_floats, has_names
from copulorpe.frames.labelled import evaluate, free_name, unit_attrs
from copulorpe.joint.answers import RowFunction, distribution, expectation
from copulorpe.joint.columns import coded, scored
from copulorpe.joint.conditions import Conditions
from copulorpe.joint.law import ConditionalLaw
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.numerics.random import Seed, generator
from copulorpe.storage.display import as_html


@dataclass(frozen=True, eq=False, repr=False)
class Conditional(Univariate[Any]):
    """The distribution of the columns `names`, under the conditions `given`. A model's `conditional` makes one.

    If the given values are arrays, they broadcast against the argument of each method, as columns of one table
    would. `sf`, `ppf`, `isf`, `median`, `mean` and `std` are for a single remaining column: see `marginals`.
    """

    _model: Any
    _law: ConditionalLaw
    _conditions: Conditions

    def __repr__(self) -> str:
        return f"Distribution of {', '.join(self.names)} given {self._conditions}"

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    @property
    def model(self) -> Any:
        """The fitted model that made this distribution."""
        return self._model

    @property
    def names(self) -> tuple[str, ...]:
        """The remaining columns."""
        return tuple(marginal.name for marginal in self._law.wanted)

    @property
    def given(self) -> dict[str, Any]:
        """A copy of the conditions, by column."""
        return ByName(self._conditions.values())

    @property
    def marginals(self) -> dict[str, "Conditional"]:
        """The distribution of each remaining column alone, under the same conditions."""
        return ByName({name: replace(self, _law=self._law.for_columns([name])) for name in self.names})

    def sample(self, n: int = 1, *, rng: Seed = None, ranges: bool = False) -> "xr.Dataset":
        """Draw rows of the remaining columns.

        Parameters
        ----------
        n : int, default 1
            How many to draw for each condition.
        rng : int or Generator, optional
            The source of randomness.
        ranges : bool, default False
            Whether to draw also the columns that are given as intervals or sets, within those.

        Returns
        -------
        Dataset
            Along "sample". A table of conditions adds the dimension "row", and conditions on several named
            dimensions add those.
        """
        law = self._law
        if ranges:
            law = law.for_columns(list(dict.fromkeys([*self._conditions.ranges, *self.names])))
        count = check_count(n)
        given, dims, coords = self._layout([marginal.name for marginal in law.wanted])
        shape = given[0].shape if given else ()
        check_size("a sample", [*shape, count, law.drawn_columns], "draw fewer rows, or take fewer conditions")
        codes = law.draw([x.ravel() for x in given], count, generator(rng))
        columns = {
            marginal.name: (dims, marginal.decode(x.reshape(*shape, count)), unit_attrs(marginal.units))
            for marginal, x in zip(law.wanted, codes)
        }
        return xr.Dataset(columns, {name: values for name, values in coords.items() if name not in columns})

    @reporting("averaging")
    def expect(self, f: RowFunction) -> Expectation:
        """The expectation of a function of the rows, under each condition.

        One remaining column is integrated over its quantiles. Several are simulated, as in `JointDensity.expect`.

        Parameters
        ----------
        f : callable
            It takes a Dataset of rows, with the remaining columns and the given values, and gives a number for each.

        Returns
        -------
        Expectation
            Its `value`, and the standard `error` of the integration. Arrays of conditions give one for each.
        """
        return expectation(self._law, self._conditions, f)

    @reporting("deriving")
    def derive(self, f: RowFunction) -> Marginal:
        """The distribution of a function of the rows, under a single condition.

        Parameters
        ----------
        f : callable
            It takes a Dataset of rows, with the remaining columns and the given values, and gives a value for each.

        Returns
        -------
        Marginal
        """
        return distribution(self._law, self._conditions, f)

    def grid(self, points: GridPoints = 200, *, chunks: Chunks = "auto") -> "xr.DataArray":
        """The density under a single condition, on a lazy grid.

        Parameters
        ----------
        points : int or mapping, default 200
            The number of points on each axis, or a number or coordinates for each column.
        chunks : "auto", int or mapping, default "auto"
            The size of dask's chunks along each axis.

        Returns
        -------
        DataArray
        """
        if not self._conditions.is_single:
            raise InputError("a grid needs a single condition; for several, give pdf and the conditions as DataArrays")
        density = partial(_density, self._law, [as_floats(x) for x in self._given])
        attrs = {**self._model.settings, "given": str(self._conditions)}
        return grid_over(self._law.wanted, density, points, 200, chunks, attrs)

    @property
    def _given(self) -> list[Any]:
        return list(self._conditions.codes.values())

    def _layout(self, names: Sequence[str]) -> tuple[list[Array], tuple[str, ...], dict[Any, Any]]:
        """The given codes in their common shape, and the dimensions and the coordinates of a sample of `names`."""
        labelled = xr.broadcast(*(x for x in self._given if isinstance(x, xr.DataArray)))
        in_turn = iter(labelled)
        given = broadcast(*(as_floats(next(in_turn) if isinstance(x, xr.DataArray) else x) for x in self._given))
        shape = given[0].shape if given else ()
        coords = {}
        if len(shape) <= 1:
            dims = [free_name("row", names)] * len(shape)
        elif labelled and labelled[0].shape == shape:
            dims = [str(dim) for dim in labelled[0].dims]
            coords = {name: values for x in labelled for name, values in x.coords.items()}
        else:
            raise InputError("samples need single conditions, a table of them or DataArrays; flatten the conditions")
        return given, (*dims, free_name("sample", [*names, *dims])), coords

    def _one_column(self) -> Marginal:
        if len(self.names) > 1:
            raise InputError(f"this is for one column, but {', '.join(self.names)} remain; pick one from `marginals`")
        return self._law.wanted[0]

    def _moment(self, *, spread: bool) -> Any:
        marginal = self._one_column()
        marginal.require_distances("a mean or a spread")
        both = evaluate(self._law.moments, self._given, marginal.name, 2) if self._given else self._law.moments([])
        return marginal.moment_values(both[..., 1 if spread else 0][()], spread=spread)

    def _quantiles(self, q: ArrayLike) -> Any:
        return self._values_at(self._law.ppf, q)

    def _upper_quantiles(self, p: ArrayLike) -> Any:
        return self._values_at(self._law.isf, p)

    def _values_at(self, inverse: Callable[[Sequence[Array], Array], Array], levels: ArrayLike) -> Any:
        marginal = self._one_column()
        marginal.require_order("a quantile")
        codes = evaluate(partial(_of_last, inverse), [*self._given, levels], marginal.name)
        return marginal.quantile_values(codes)

    def _evaluate(self, quantity: Quantity, x: PointsLike) -> Any:
        wanted = (self._one_column(),) if quantity == "sf" else self._law.wanted
        # A single label that the fit did not see is likelier a misspelling than a new row's.
        is_one_value = np.isscalar(x)
        if len(wanted) == 1 and not has_names(x):
            x = {wanted[0].name: x}
        needs_order = quantity in ("cdf", "sf")
        if needs_order:
            for marginal in wanted:
                marginal.require_order(quantity)
        columns = coded(wanted, x) if needs_order or is_one_value else scored(wanted, x)

        if quantity == "sf":
            function = partial(_of_last, self._law.sf)
        else:
            methods: dict[str, Callable[..., Array]] = {
                "pdf": partial(_density, self._law),
                "logpdf": self._law.log_density,
                "cdf": self._law.cdf,
            }
            function = partial(_of_rest, methods[quantity], len(self._given))
        return evaluate(function, [*self._given, *columns], quantity)


def _density(law: ConditionalLaw, given: Sequence[Array], x: Sequence[Array]) -> Array:
    return np.exp(law.log_density(given, x))


def _of_last(method: Callable[[Sequence[Array], Array], Array], columns: Sequence[Array]) -> Array:
    """Call a law's method with the given values, and the last of the columns as its argument."""
    return method(columns[:-1], columns[-1])


def _of_rest(method: Callable[..., Array], given_count: int, columns: Sequence[Array]) -> Array:
    """Call a law's method with the given values, and the rest of the columns as its argument."""
    return method(columns[:given_count], columns[given_count:])
