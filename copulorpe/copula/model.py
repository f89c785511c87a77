"""What every fitted copula can do, whatever its structure."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.copula import measures
from copulorpe.copula.cube.chain import Chain, inverse_rosenblatt, preferences, walk
from copulorpe.copula.cube.integration import ChainWithin
from copulorpe.copula.cube.profile import Profile, read_profiles
from copulorpe.copula.cube.simulation import DENSITY_TOLERANCE, warn_if_rough
from copulorpe.copula.multivariate import Multivariate
from copulorpe.copula.sklar import Sklar
from copulorpe.copula.tensor.lattice import stretched_lattice
from copulorpe.deferred import pd, xr
from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError, check_count, check_size
from copulorpe.execution.rows import BLOCK_ROWS
from copulorpe.execution.threads import thread_map
from copulorpe.frames.aliases import ColumnName, PointsLike
from copulorpe.frames.labelled import PointFunction, evaluate, point_columns
from copulorpe.mixtures.forms import FREE
from copulorpe.mixtures.model import alike_rows
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator, open_uniforms, strictly_inside
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.known import Points, Region, between, flattened, row_count, shape_of

# Simulated measures: ranks want fine cells, and information would take those cells' noise for dependence.
_RANK_CELLS, _INFORMATION_CELLS, _MEASURE_ROWS = 512, 48, 500_000
# A chain profiles every column of every row, so it settles for levels that are good to about half of this.
_CHAIN_TOLERANCE = 0.08
_PROFILE_NODES = 400
# Paths that stand for a part of a start are steered until their mean has this relative error.
_STEERING_TOLERANCE = 0.1
_WORKING_VALUES, _MOST_VALUES = 1 << 23, 1 << 26


class Copula(Multivariate):
    """A density on the unit cube with uniform margins. `fit_copula` makes one.

    The measures of dependence are for two columns: pick them with `subset`. Unless the pair is a tensor or lies in
    a vine's first tree, they come from 500,000 seeded draws.

    Attributes
    ----------
    names : tuple of str
        The names of the columns.
    structure : {"tensor", "vine", "mixture"}
        "mixture" stands for the corrected mixture, and for any blend of several parts.
    """

    structure: str
    # Margins that were set by simulation are uniform only to within a stated error.
    has_exact_margins = True

    @property
    def shares(self) -> dict[str, float]:
        """The weight of each structure that was fitted."""
        return {self.structure: 1.0}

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
        return self.part("tensor")

    @property
    def vine(self) -> "Copula":
        """The vine before any factors, if one was fitted. It may have earned no share."""
        return self.part("vine")

    @property
    def pairs(self) -> "pd.DataFrame":
        """A row for each pair of the vine, with its tree, columns, start, Kendall's tau and gain for left-out rows."""
        return self.vine.pairs

    @property
    def trees(self) -> int:
        """The number of the vine's trees."""
        return self.vine.trees

    @property
    def corrections(self) -> "pd.DataFrame":
        """A row for each of the mixture's factors on a pair or a triple, with its columns and gain in nats a row."""
        return pd.DataFrame(self.gains(), columns=["columns", "gain"])

    def gains(self) -> list[tuple[tuple[str, ...], float]]:
        return []

    def part(self, structure: str) -> "Copula":
        if structure != self.structure:
            raise AttributeError(f"no {structure} was fitted to these columns; ask with structure={structure!r}")
        return self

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
        return self.draw(check_count(n), generator(rng)).T.copy()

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
        return evaluate(partial(_second_column, pair._inner.to_levels), columns, "cdf")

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

    @property
    def _inner(self) -> Sklar:
        return Sklar(self._margins, self)

    @cached_property
    def _margins(self) -> Sequence[Curve]:
        return [Curve(np.array([0.0, 1.0]), np.ones(2), (0.0, 1.0), name) for name in self.names]

    def log_mean(self, region: Region, tolerance: float) -> tuple[Array, Array]:
        shape = shape_of(region)
        if all(isinstance(span, Points) for span in region) and np.prod(shape) * self.chain_width <= _MOST_VALUES:
            return self.log_density_inside([span.low for span in region if span]), np.zeros(())
        log_mean, error = np.zeros((2, int(np.prod(shape))))
        for rows, alike in _kinds_of_row(region):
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
        nodes = np.tile(self.profile_nodes, (row_count(region), 1))
        return Profile(nodes, np.broadcast_to(self.log_along(region, column, nodes[0]), nodes.shape))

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

    def _integrate(self, region: Region, tolerance: float) -> Sequence[Array] | Array:
        """As `log_mean`, for vectors of rows in which each column is always a point or always an interval."""
        return self.within(region).log_mean(tolerance)

    def within(self, region: Region) -> ChainWithin:
        return ChainWithin(partial(self.chain, preferences(region)), region, self.chain_width)

    def draw_within(self, region: Region, owners: Array, rng: np.random.Generator) -> Array:
        """A point from the region of each row listed in `owners`, as (columns, owners). The ends are vectors."""
        u = np.empty((self.dimension, len(owners)))
        for rows, alike in _kinds_of_row(region):
            if (mine := np.isin(owners, rows)).any():
                u[:, mine] = self.within(alike).draw(np.searchsorted(rows, owners[mine]) % row_count(alike), rng)
        return u

    def paths(self, region: Region, uniforms: Array) -> tuple[Array, Array]:
        """The `Paths` of every row of a region whose ends are vectors."""
        shape = (row_count(region), uniforms.shape[1])
        u, log_weights = np.empty((self.dimension, *shape)), np.empty(shape)
        for rows, alike in _kinds_of_row(region):
            chain, own = self.within(alike), uniforms if len(uniforms) == 1 else uniforms[rows]
            chain.log_mean(_STEERING_TOLERANCE)
            # With no column limited, all the rows have one region.
            u[:, rows], log_weights[rows] = chain.paths(np.resize(chain.rows, len(rows)), own)
        return u, log_weights

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points, as (columns, count)."""
        levels = open_uniforms(rng, (self.dimension, count))
        blocks = np.array_split(levels, 1 + count // min(BLOCK_ROWS, _WORKING_VALUES // self.chain_width), axis=1)
        parts = thread_map(lambda w: inverse_rosenblatt(self.chain([0] * self.dimension), list(w)), blocks, "sampling")
        return strictly_inside(np.hstack(list(parts)))

    def _require_pair(self) -> None:
        if self.dimension != 2:
            raise InputError(f"this is for two columns, not {self.dimension}; pick them with subset([a, b])")

    def _given_first(self, u: Any, given: str | int) -> tuple["Copula", list[Any]]:
        """The pair and the columns of `u`, both with the given column first."""
        self._require_pair()
        columns, first = point_columns(u, self.names), self._positions(given)[0]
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


def _kinds_of_row(region: Region) -> Iterator[tuple[Array, Region]]:
    """Group the rows of a region by which of their columns are points, intervals, or the whole of [0, 1]."""
    region = flattened(region, shape_of(region))
    kinds = np.full((row_count(region), len(region)), FREE, np.int8)
    for k, span in enumerate(region):
        if span:
            kinds[:, k] = (span.low < span.high).astype(np.int8) + (span.high - span.low >= 1)
    for rows in alike_rows(kinds):
        limited = [None if kind == FREE else span for span, kind in zip(region, kinds[rows[0]])]
        yield rows, [span and between(span.low[rows], span.high[rows]) for span in limited]
