"""What every fitted copula can do, whatever its structure."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.copula import measures
from copulorpe.copula.chain import Chain, inverse_rosenblatt, preferences, walk
from copulorpe.copula.integration import Problem, draw, integrate, weighted_paths
from copulorpe.copula.lattice import stretched_lattice
from copulorpe.copula.multivariate import DENSITY_TOLERANCE, Multivariate, warn_if_rough
from copulorpe.copula.profile import Profile, read_profiles
from copulorpe.errors import InputError, check_count, check_size
from copulorpe.execution.rows import BLOCK_ROWS
from copulorpe.execution.threads import thread_map
from copulorpe.frames.aliases import ColumnName, PointsLike
from copulorpe.frames.labelled import PointFunction, evaluate, point_columns
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator, open_uniforms, strictly_inside
from copulorpe.smoothing.binning import bin_rows
from copulorpe.smoothing.filters import cell_centres
from copulorpe.variables.known import Intervals, Known, Points, Region, between

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Simulated measures: ranks want fine cells, and information would take those cells' noise for dependence.
_RANK_CELLS, _INFORMATION_CELLS, _MEASURE_ROWS = 512, 48, 500_000
# A chain profiles every column of every row, so it settles for levels that are good to about half of this.
_CHAIN_TOLERANCE = 0.08
_PROFILE_NODES = 400
_WORKING_VALUES = 1 << 23


class Copula(Multivariate):
    """A density on the unit cube with uniform margins. `fit_copula` makes one.

    The measures of dependence are for two columns: pick them with `subset`. Unless the pair is a tensor or lies in
    a vine's first tree, they come from 500,000 seeded draws. Of the attributes after `structure`, a copula has those
    that suit the parts that were fitted.

    Attributes
    ----------
    names : tuple of str
        The names of the columns.
    structure : {"tensor", "vine", "mixture"}
        "mixture" stands for the corrected mixture, and for any blend of several parts.
    shares : dict
        In a mixture or a blend, the weight of each structure that was fitted.
    mixture_share : float
        The weight of the Student mixtures.
    tensor_share : float
        The weight of the tensor.
    tensor : Copula
        The tensor before any factors, even if it earned no share.
    vine : Copula
        The vine before any factors, even if it earned no share.
    pairs : DataFrame
        A row for each pair of the vine, with its `tree`, its columns, its `start`, Kendall's `tau`, and its `gain`
        in the log-likelihood of left-out rows.
    trees : int
        The number of the vine's trees.
    corrections : DataFrame
        A row for each of the mixture's factors on a pair or a triple, with its `columns` and its `gain` in nats a row.
    """

    structure: str
    # Margins that were set by simulation are uniform only to within a stated error.
    has_exact_margins = True

    if TYPE_CHECKING:
        # Only some structures have these. They are declared here for users' type checkers.
        @property
        def shares(self) -> dict[str, float]: ...
        @property
        def mixture_share(self) -> float: ...
        @property
        def tensor_share(self) -> float: ...
        @property
        def tensor(self) -> "Copula": ...
        @property
        def vine(self) -> "Copula": ...
        @property
        def pairs(self) -> pd.DataFrame: ...
        @property
        def trees(self) -> int: ...
        @property
        def corrections(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def selection(self) -> "xr.Dataset":
        """A Dataset of the criterion over everything tried, and of what was chosen."""

    @abstractmethod
    def describe(self) -> list[str]: ...

    @abstractmethod
    def margin_of(self, kept: tuple[int, ...]) -> "Copula": ...

    def __repr__(self) -> str:
        listed = ", ".join(self.names) if self.dimension <= 8 else f"{self.dimension} columns"
        return "\n  ".join([f"Copula of {listed} ({self.structure})", *self.describe()])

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
        return np.stack(self.draw(check_count(n), generator(rng)), axis=-1)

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
        kept = self.positions(columns)
        if not kept:
            raise InputError("a subset needs a column; name at least one")
        return self if kept == tuple(range(self.dimension)) else self.margin_of(kept)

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
        return evaluate(partial(_second_column, pair.to_levels), columns, "cdf")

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
        return evaluate(partial(_second_column, pair.from_levels), columns, "ppf")

    def kendall_tau(self) -> float:
        """Kendall's rank correlation of a pair.

        Returns
        -------
        float
        """
        return measures.kendall_tau(self.cell_masses(_RANK_CELLS)[1])

    def spearman_rho(self) -> float:
        """Spearman's rank correlation of a pair.

        Returns
        -------
        float
        """
        return measures.spearman_rho(*self.cell_masses(_RANK_CELLS))

    def mutual_information(self) -> float:
        """The mutual information of a pair, which also measures dependence that is not monotone.

        Returns
        -------
        float
            In nats.
        """
        return measures.mutual_information(*self.cell_masses(_INFORMATION_CELLS))

    def tail_concentration(self, level: ArrayLike = 0.05) -> "xr.DataArray":
        """For each corner of a pair, the probability of a small square there, divided by its side.

        Parameters
        ----------
        level : float or array_like, default 0.05
            The side of the square.

        Returns
        -------
        DataArray
            Along "corner", and along "level" if there are several.
        """
        self._require_pair()
        return measures.tail_concentration(self, level)

    @property
    def chain_width(self) -> int:
        """About how many arrays a chain holds."""
        return 2**self.dimension

    def to_unit(self, column: int, x: Array) -> tuple[Array, Known]:
        level = np.clip(x, 0, 1)
        return np.where(level == x, 0.0, -np.inf), Points(level)

    def from_unit(self, column: int, u: Array) -> Array:
        return u

    def grid_axis(self, column: int, size: int) -> Array:
        return cell_centres(size)

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        shape = np.broadcast_shapes(*(end.shape for span in region if span for end in (span.low, span.high)))
        if (
            all(isinstance(span, Points) for span in region)
            and np.prod(shape) * self.chain_width <= 8 * _WORKING_VALUES
        ):
            return self.log_density_inside([span.low for span in region if span]), np.zeros(())
        log_mean, error = np.zeros((2, int(np.prod(shape))))
        for rows, alike in _kinds_of_row(region, shape):
            if sum(span is not None for span in alike) > 1:
                log_mean[rows], error[rows] = self._integrate(alike, tolerance)
        return log_mean.reshape(shape), error.reshape(shape)

    def as_conditions(self, recorded: Region) -> Region:
        """The region to condition on, given the one that some rows' recorded values fill."""
        return recorded

    def profile(self, region: Region, column: int, tolerance: float) -> Profile:
        """The density along a free column, for each row of a region whose ends are vectors.

        Where paths are simulated, they are added until their mean weight has this relative standard error.
        """
        rows = max((len(span) for span in region if span), default=1)
        log_heights = self.log_along(region, column, self.profile_nodes)
        shape = (rows, len(self.profile_nodes))
        return Profile(np.broadcast_to(self.profile_nodes, shape), np.broadcast_to(log_heights, shape))

    @property
    def profile_nodes(self) -> Array:
        return stretched_lattice(_PROFILE_NODES, 1.8).nodes

    def log_along(self, region: Region, column: int, nodes: Array) -> Array:
        """The log of the mean density over each row of the region, with one column at each of the row's nodes."""
        along = [Points(nodes) if k == column else span and span[:, None] for k, span in enumerate(region)]
        log_heights, error = self.log_mean(along, DENSITY_TOLERANCE)
        if error.any():
            masses = np.exp(log_heights - log_heights.max(axis=-1, keepdims=True)) * np.gradient(nodes, axis=-1)
            warn_if_rough(np.average(error, axis=-1, weights=masses))
        return log_heights

    def log_density_inside(self, u: Sequence[Array]) -> Array:
        return walk(self.chain([0] * self.dimension), [Points(x) for x in u], []).log_weight

    def _integrate(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        """As `log_mean`, for vectors of rows in which each column is always a point or always an interval."""
        found = integrate(self._problem(region), tolerance)
        return found.log_mean, found.error

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> list[Array]:
        """A point from the region of each row listed in `owners`. The ends are vectors."""
        u = np.empty((self.dimension, len(owners)))
        for rows, alike in _kinds_of_row(region, np.broadcast_shapes((1,), *(s.low.shape for s in region if s))):
            if (mine := np.isin(owners, rows)).any():
                u[:, mine] = draw(self._problem(alike), np.searchsorted(rows, owners[mine]), rng)
        return list(u)

    def is_exact_over(self, region: Region) -> bool:
        """Whether the mean density over a region needs no paths."""
        return not self._problem(region).hidden

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        """As `integration.weighted_paths`, for a region whose ends are vectors."""
        shape = (max((len(span) for span in region if span), default=1), uniforms.shape[1])
        u, log_weights = np.empty((self.dimension, *shape)), np.empty(shape)
        for rows, alike in _kinds_of_row(region, shape[:1]):
            own = uniforms if len(uniforms) == 1 else uniforms[rows]
            # With no column limited, every row has the one region.
            alike[0] = alike[0] if any(alike) else Intervals(np.zeros(len(rows)), np.ones(len(rows)))
            u[:, rows], log_weights[rows] = weighted_paths(self._problem(alike), own)
        return u, log_weights

    def draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        levels = open_uniforms(rng, (self.dimension, count))
        blocks = np.array_split(levels, 1 + count // min(BLOCK_ROWS, _WORKING_VALUES // self.chain_width), axis=1)
        parts = thread_map(lambda w: inverse_rosenblatt(self.chain([0] * self.dimension), list(w)), blocks, "sampling")
        return [strictly_inside(np.concatenate(column)) for column in zip(*parts)]

    def _problem(self, region: Region) -> Problem:
        return Problem(partial(self.chain, preferences(region)), region, self.chain_width)

    def _require_pair(self) -> None:
        if self.dimension != 2:
            raise InputError(f"this is for two columns, not {self.dimension}; pick them with subset([a, b])")

    def _given_first(self, u: Any, given: str | int) -> tuple["Copula", list[Any]]:
        """The pair and the columns of `u`, both with the given column first."""
        self._require_pair()
        columns, first = point_columns(u, self.names), self.positions(given)[0]
        return self.subset([self.names[first], self.names[1 - first]]), [columns[first], columns[1 - first]]

    def cell_masses(self, cells: int) -> tuple[Array, Array]:
        """The edges of cells on each axis of a pair, and the probability of each cell, by seeded simulation."""
        self._require_pair()
        edges, u = stretched_lattice(cells, 1.5).edges, self.draw(_MEASURE_ROWS, np.random.default_rng(0))
        return edges, bin_rows([Points(x) for x in u], [edges] * 2).mass / _MEASURE_ROWS


class ProfileChain(Chain):
    """The chain of a copula that has none in closed form: each column's profile, given those before it."""

    def __init__(self, copula: Copula, order: tuple[int, ...]) -> None:
        self.copula, self.order = copula, order
        self.fixed: list[Array] = []

    def cdf(self, u: Array) -> tuple[Array, Array]:
        level, density = self._read(Profile.cdf, u) if self.fixed else (u, np.ones(()))
        return level, density

    def ppf(self, level: Array) -> Array:
        return self._read(Profile.ppf, level)[0] if self.fixed else level

    def fix(self, u: Array) -> None:
        self.fixed.append(u)

    def _read(self, method: Callable[..., Any], argument: Array) -> Array:
        known = dict(zip(self.order, map(Points, self.fixed)))
        region = [known.get(k) for k in range(len(self.order))]
        profile = partial(self.copula.profile, tolerance=_CHAIN_TOLERANCE)
        return read_profiles(profile, region, self.order[len(known)], method, argument)


def _second_column(transform: PointFunction, columns: Sequence[Array]) -> Array:
    return np.where((columns[0] >= 0) & (columns[0] <= 1), transform(columns)[..., 1], np.nan)


def _kinds_of_row(region: Region, shape: tuple[int, ...]) -> Iterator[tuple[Array, list[Known | None]]]:
    """Flatten the region, and group its rows by which columns are points, intervals, or the whole of [0, 1]."""
    ends = {k: (span.low, span.high) for k, span in enumerate(region) if span}
    spans = {k: [np.broadcast_to(end, shape).ravel() for end in both] for k, both in ends.items()}
    group = np.zeros(int(np.prod(shape)), int)
    kinds = {k: (low < high).astype(int) + (high - low >= 1) for k, (low, high) in spans.items()}
    for kind in kinds.values():
        if kind.size and np.ptp(kind):
            group = np.unique(3 * group + kind, return_inverse=True)[1]
    for label in range(group.max(initial=-1) + 1):
        rows = np.flatnonzero(group == label)
        alike: list[Known | None] = [None] * len(region)
        for k, (low, high) in spans.items():
            if kinds[k][rows[0]] < 2:
                alike[k] = between(low[rows], high[rows])
        yield rows, alike
