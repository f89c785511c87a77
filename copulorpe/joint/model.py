"""A fitted joint density."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from copulorpe.copula.cube.chain import Chain
from copulorpe.copula.model import Copula
from copulorpe.copula.multivariate import Multivariate
from copulorpe.deferred import xr
from copulorpe.errors import InputError, check_count, check_size
from copulorpe.execution.rows import BLOCK_ROWS
from copulorpe.execution.threads import thread_map
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.frames.columns import ByName, has_names, is_instance, is_lazy
from copulorpe.frames.labelled import as_dataset
from copulorpe.frames.sampling import chunk_sizes, lazy_draws, seeds
from copulorpe.joint.conditional import Conditional, conditional
from copulorpe.joint.imputation import impute
from copulorpe.marginal.model import Marginal
from copulorpe.marginal.periodic import arcs
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator
from copulorpe.storage.records import stored
from copulorpe.variables.known import Region

_MARGINALS_SHOWN = 8
_CHUNK_VALUES = 1 << 21


@stored("joint_density", marginals="_marginals")
@dataclass(frozen=True, eq=False, repr=False)
class JointDensity(Multivariate):
    """The product of the `marginals` and of the `copula` density at their CDFs. `fit` makes one.

    Along a discrete column, or one whose value is an atom, `pdf` is a probability and not a density. Methods take
    and give each column's own labels and times.

    Attributes
    ----------
    copula : Copula
        The dependence between the columns.
    """

    _marginals: tuple[Marginal, ...]
    copula: Copula
    integrates_gaps: bool = False

    @property
    def marginals(self) -> dict[str, Marginal]:
        """The distribution of each column alone, by name."""
        return ByName(zip(self.names, self.margins))

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the columns."""
        return self.copula.names

    @property
    def margins(self) -> tuple[Marginal, ...]:
        return self._marginals

    @property
    def settings(self) -> dict[str, Any]:
        """The copula's settings, and each marginal's as a list in the order of the columns."""
        each = [marginal.settings for marginal in self.margins]
        return {
            "columns": list(self.names),
            **{f"marginal_{key}": [settings[key] for settings in each] for key in each[0]},
            **{f"copula_{key}": value for key, value in self.copula.settings.items()},
        }

    def __repr__(self) -> str:
        size = max(marginal.size for marginal in self.margins)
        lines = [f"Joint density of {self.dimension} column(s), from {size:,.0f} effective rows"]
        for marginal in self.margins[:_MARGINALS_SHOWN]:
            lines.append(f"{marginal.name} {marginal.domain()}")
            lines += [f"  {line}" for line in marginal.describe()]
        if self.dimension > _MARGINALS_SHOWN:
            lines.append(f"and {self.dimension - _MARGINALS_SHOWN} more in `marginals`")
        if self.dimension > 1:
            lines += [f"copula ({self.copula.structure})", *(f"  {line}" for line in self.copula.describe())]
        return "\n  ".join(lines)

    def sample(self, n: int, *, rng: Seed = None, chunks: int | Literal["auto"] | None = None) -> "xr.Dataset":
        """Draw rows.

        Parameters
        ----------
        n : int
            How many.
        rng : int or Generator, optional
            The source of randomness.
        chunks : int or "auto", optional
            Makes the result lazy, in chunks of so many rows that are drawn when needed.

        Returns
        -------
        Dataset
            A variable for each column, along "sample". A lazy one holds categoricals and zoned times as objects.
        """
        count, rng = check_count(n), generator(rng)
        if chunks is None or not count:
            check_size("a sample", [count, self.dimension], "pass chunks='auto' for a lazy one")
            sizes = np.diff(np.linspace(0, count, 2 + count // BLOCK_ROWS).astype(int)).tolist()
            blocks = thread_map(lambda job: self._rows(*job), list(zip(sizes, seeds(rng, len(sizes)))), "sampling")
            return self._dataset(np.concatenate(list(blocks), axis=1))
        rows = _CHUNK_VALUES // self.dimension if chunks == "auto" else check_count(chunks, "chunks", 1)
        return self._dataset(lazy_draws(self._rows, self.dimension, chunk_sizes(count, rows), rng))

    def subset(self, columns: Sequence[ColumnName]) -> "JointDensity":
        """The density of some columns, with the others integrated out.

        Parameters
        ----------
        columns : sequence of str or int
            The columns to keep, by name or by place.

        Returns
        -------
        JointDensity
        """
        kept = self.positions(columns)
        copula = self.copula.subset([self.names[k] for k in kept])
        return JointDensity(tuple(self.margins[k] for k in kept), copula, self.integrates_gaps)

    def conditional(self, given: TableLike, *, columns: Sequence[ColumnName] | None = None) -> Conditional:
        """The distribution of some columns, given something of others. Nothing is refitted.

        Parameters
        ----------
        given : mapping or table
            For each given column a value, a slice for an interval with both its ends, or a set of categories.
            Lists and arrays of values, or a whole table, give a distribution for each row.
        columns : sequence of str, optional
            The columns that remain. By default they are all that are not given.

        Returns
        -------
        Conditional

        Examples
        --------
        >>> import numpy as np
        >>> import copulorpe as cl
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 5000))
        >>> model = cl.fit({"x": x, "y": x + noise})
        >>> print(f"{model.conditional({'x': slice(0, None)}).mean():.1f}")
        0.8
        """
        return conditional(self, given, columns)

    def impute(self, table: TableLike, *, rng: Seed = None) -> "xr.Dataset":
        """Fill the gaps of a table, each with a draw given the rest of its row.

        Parameters
        ----------
        table : table or array_like
            Rows with the model's columns, in memory or on dask. NaN, NaT, None and masked values are gaps.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        Dataset
            The rows along "sample", with their index. Other columns are passed on as they are.

        Examples
        --------
        >>> import numpy as np
        >>> import copulorpe as cl
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 2000))
        >>> model = cl.fit({"x": x, "y": x + 0.1 * noise})
        >>> model.impute({"x": [1.0, 0.0], "y": [np.nan, 0.0]}, rng=0).y.values.round().tolist()
        [1.0, 0.0]
        """
        return impute(self, table, rng)

    def coded(self, points: Any, places: Sequence[int]) -> list[Any]:
        labelled = has_names(points) or is_lazy(points) or is_instance(points, "xarray", "DataArray")
        if not (labelled or all(self.margins[k].coding.is_numeric for k in places)):
            points = _by_name(points, [self.names[k] for k in places])
        return [self.margins[k].encode(x) for k, x in zip(places, super().coded(points, places))]

    def decode_rows(self, codes: Any) -> Any:
        if all(marginal.coding.is_numeric for marginal in self.margins):
            return codes
        if is_instance(codes, "xarray", "DataArray"):
            return codes.copy(data=self.decode_rows(codes.data))
        if is_lazy(codes):
            return codes.map_blocks(self.decode_rows, meta=np.empty((0,) * codes.ndim, object))
        rows = np.empty((codes.size // self.dimension, self.dimension), object)
        for k, marginal in enumerate(self.margins):
            rows[:, k] = list(marginal.decode(codes[..., k].ravel()))
        return rows.reshape(codes.shape)

    def intervals(self, column: int, chosen: Any) -> list[tuple[Any, Any]]:
        marginal = self.margins[column]
        if isinstance(chosen, slice | tuple) or not (marginal.coding.has_labels or isinstance(chosen, Set)):
            ends = super().intervals(column, chosen)
            if marginal.kind == "category" and not np.array_equal(*ends[0]) and np.isfinite(ends[0]).any():
                marginal.require_order("an interval")
            return arcs(*ends[0], marginal.support) if marginal.periodic else ends
        codes = np.unique(marginal.coding.codes(list(chosen) if isinstance(chosen, Set) else chosen, marginal.name))
        if not len(codes) or not (marginal.is_discrete or np.isin(codes, marginal.atom_places).all()):
            raise InputError(
                f"a set for {marginal.name!r} needs one or more discrete values or atoms; else give a slice"
            )
        return [(code, code) for code in codes]

    def _dataset(self, codes: Any) -> "xr.Dataset":
        columns = {name: self.margins[k].decode(codes[k]) for k, name in enumerate(self.names)}
        return as_dataset(columns, self.units)

    def _rows(self, count: int, seed: int) -> Array:
        u = self.copula.draw(count, np.random.default_rng(seed))
        return np.array([marginal.quantile(level) for marginal, level in zip(self.margins, u)])

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        return self.copula.log_mean(region, tolerance)

    def chain(self, preferences: Sequence[int]) -> Chain:
        return self.copula.chain(preferences)


def _by_name(points: Any, names: Sequence[str]) -> dict[str, Any]:
    """Points whose labels or times an array of doubles cannot hold, split into their columns."""
    if is_instance(points, "pandas", "Series") and set(names) <= set(map(str, points.index)):
        return points.to_dict()
    rows = np.asarray(points, None if hasattr(points, "dtype") else object)
    if len(names) == 1 and (rows.ndim < 2 or rows.shape[-1] != 1):
        return {names[0]: points}
    if rows.shape[-1:] != (len(names),):
        raise InputError(f"the points have shape {rows.shape}; give {len(names)} values a row, for {', '.join(names)}")
    return {name: rows[..., j] for j, name in enumerate(names)}
