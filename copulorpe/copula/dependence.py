"""A measure of dependence for one pair of a density's columns, or for all its pairs.

A pair that is a table has its measures exactly. The others have them from one seeded sample.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copulorpe.copula import measures
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.simulation import PROBABILITY_TOLERANCE, warn_if_rough
from copulorpe.copula.cube.subset import margin
from copulorpe.copula.tensor.lattice import stretched_lattice
from copulorpe.execution.progress import track
from copulorpe.numerics.arrays import Array, find_cells, flat
from copulorpe.variables.axes import Categories
from copulorpe.variables.known import Intervals, Known

# The draws for a table of up to so many columns, and for a wider one.
_FEW_COLUMNS = 10
_DRAWS = 500_000
_WIDE_DRAWS = 100_000
# The error of a simulated measure comes from the scatter of so many parts of the sample.
_PARTS = 4
CORNERS = {"lower": (0, 0), "lower upper": (0, 1), "upper lower": (1, 0), "upper": (1, 1)}


@dataclass(frozen=True)
class Measure:
    """A function of the edges of cells and their probabilities.

    Attributes
    ----------
    cells : int
        The cells along each axis of a simulated pair. Ranks want fine ones, and information would take those cells'
        noise for dependence.
    diagonal : float
        The measure of a column with itself.
    needs_order : bool
        Whether it has no meaning for labels and circles.
    """

    of_cells: Callable[[Sequence[Array], Array], float]
    cells: int
    diagonal: float
    needs_order: bool


KENDALL_TAU = Measure(lambda edges, mass: measures.kendall_tau(mass), 192, 1.0, True)
SPEARMAN_RHO = Measure(measures.spearman_rho, 192, 1.0, True)
MUTUAL_INFORMATION = Measure(measures.mutual_information, 48, np.inf, False)


@dataclass(frozen=True, eq=False)
class _Sample:
    """The cells in which seeded draws lie. Nothing is drawn unless some pair needs it."""

    density: CubeDensity
    cell_count: int

    @cached_property
    def edges(self) -> list[Array]:
        """Cells that grow finer toward the ends. A few labels have a cell each."""
        edges = [stretched_lattice(self.cell_count, 1.5).edges] * self.density.dimension
        for column, axis in self.density.unordered_axes.items():
            if isinstance(axis, Categories) and column in self.density.step_axes:
                edges[column] = axis.edges
        return edges

    @cached_property
    def cells(self) -> list[Array]:
        count = _DRAWS if self.density.dimension <= _FEW_COLUMNS else _WIDE_DRAWS
        u = self.density.draw(count, np.random.default_rng(0))
        return [find_cells(flat(edges), flat(column)).astype(np.int32) for edges, column in zip(self.edges, u)]

    def measured(self, measure: Measure, first: int, second: int) -> tuple[float, float]:
        """The measure of a pair, and its standard error."""
        edges = (self.edges[first], self.edges[second])
        shape = (len(edges[0]) - 1, len(edges[1]) - 1)
        index = (self.cells[first] * shape[1] + self.cells[second]).reshape(_PARTS, -1)
        masses = [np.bincount(part, minlength=shape[0] * shape[1]).reshape(shape) / len(part) for part in index]
        whole = measure.of_cells(edges, np.mean(masses, axis=0))
        parts = [measure.of_cells(edges, mass) for mass in masses]
        # The jackknife takes off the bias that comes from the cells' noise, which is in proportion to 1 / draws.
        bias = (np.mean(parts) - whole) / (_PARTS - 1)
        return float(whole - bias), float(np.std(parts, ddof=1) / np.sqrt(_PARTS))


def measure_matrix(density: CubeDensity, measure: Measure, unordered: Collection[int]) -> tuple[Array, Array]:
    """The measure of every pair, and its standard error, as (columns, columns).

    It is NaN for the `unordered` columns if it needs an order.
    """
    values = np.full((density.dimension,) * 2, np.nan)
    errors = np.zeros_like(values)
    columns = [column for column in range(density.dimension) if not (measure.needs_order and column in unordered)]
    values[columns, columns] = measure.diagonal
    sample = _Sample(density, measure.cells)
    for first, second in track(list(itertools.combinations(columns, 2)), "measuring pairs"):
        table = margin(density, (first, second)).cell_masses() if density.dimension <= 2 * _FEW_COLUMNS else None
        value, error = (measure.of_cells(*table), 0.0) if table else sample.measured(measure, first, second)
        values[first, second] = values[second, first] = value
        errors[first, second] = errors[second, first] = error
    return values, errors


def concentration_matrix(density: CubeDensity, levels: Array) -> tuple[Array, Array]:
    """The probability of a square in each of the `CORNERS` of every pair, over its side; and its standard error.

    The sides are the vector `levels`. Both results are (columns, columns, corners, levels).
    """
    sides = np.array(list(CORNERS.values()))
    low = sides.T[:, :, None] * (1 - levels)
    values = np.zeros((density.dimension, density.dimension, len(CORNERS), len(levels)))
    errors = np.zeros_like(values)
    # A column is in both of its own tails only if they overlap.
    with_itself = np.where(sides[:, :1] == sides[:, 1:], 1.0, np.maximum(2 - 1 / levels, 0))
    values[range(density.dimension), range(density.dimension)] = with_itself
    tolerance = PROBABILITY_TOLERANCE if density.dimension == 2 else 10 * PROBABILITY_TOLERANCE
    mirrored_corners = [0, 2, 1, 3]
    for first, second in track(list(itertools.combinations(range(density.dimension), 2)), "measuring pairs"):
        region: list[Known | None] = [None] * density.dimension
        region[first] = Intervals(low[0], low[0] + levels)
        region[second] = Intervals(low[1], low[1] + levels)
        log_mean, relative_error = density.log_mean(region, tolerance)
        values[first, second] = np.minimum(np.exp(log_mean) * levels, 1)
        errors[first, second] = values[first, second] * relative_error
        values[second, first] = values[first, second, mirrored_corners]
        errors[second, first] = errors[first, second, mirrored_corners]
    # An error matters only beside the corner that holds most.
    warn_if_rough(errors / np.maximum(values.max(axis=2, keepdims=True), 1e-300))
    return values, errors
