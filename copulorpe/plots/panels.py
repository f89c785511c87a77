"""One panel of a corner plot: the data of two columns, and the model's regions of highest density."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm

from copulorpe.distributions.distribution import Distribution
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.pairs import enclosing, regroup
from copulorpe.plots.points import atoms_of
from copulorpe.plots.view import View

MOST_DOTS = 8000
_CELLS, _SHADED_CELLS = 160, 80
# A lighter atom is marked only on the diagonal.
LEAST_STRIP = 0.03
_SHADES = LinearSegmentedColormap.from_list("rows", ["0.9", "0.45"])


@dataclass(frozen=True, eq=False)
class Side:
    """A column's cells on an axis, and the levels of the copula that bound them.

    The intervals between `levels` are the cells, cut where they hold an atom, and the atoms' own jumps.
    `to_cells` adds up the former, and `strips` has the number of the interval of each heavy atom.
    """

    view: View
    edges: Array
    levels: Array
    to_cells: Array
    strips: dict[float, int]

    @classmethod
    def of(cls, fit: Distribution, view: View) -> "Side":
        edges, atoms = view.edges(_CELLS), atoms_of(fit)
        tops, at_edges = fit.cdf(np.array(list(atoms))), fit.cdf(edges)
        bottoms = tops - np.array(list(atoms.values()))
        levels = np.unique(np.concatenate([[0, 1], at_edges, bottoms, tops]).clip(0, 1))
        middles = (levels[1:] + levels[:-1]) / 2
        in_atom = (bottoms[:, None] < middles) & (middles < tops[:, None])
        # Row 0 and the last row are what lies beyond the axis.
        to_cells = (np.searchsorted(at_edges, middles) == np.arange(_CELLS + 2)[:, None]) & ~in_atom.any(axis=0)
        heavy = [(x, row) for (x, share), row in zip(atoms.items(), in_atom) if share >= LEAST_STRIP and view.holds(x)]
        return cls(
            view, edges, levels, to_cells.astype(float), {x: int(np.argmax(row * np.diff(levels))) for x, row in heavy}
        )

    @property
    def centres(self) -> Array:
        """The cells' centres, the outer two moved to the frame so that contours reach it."""
        return np.concatenate([self.edges[:1], self.view.centres(self.edges)[1:-1], self.edges[-1:]])


def draw_model(ax: Axes, table: Array, x: Side, y: Side, shares: Array, *, filled: bool) -> None:
    """Contours round `shares` of the continuous part, and beside each heavy atom, bars that hold as much of it."""
    pieces = regroup(table, x.levels, y.levels)
    mass = x.to_cells @ pieces @ y.to_cells.T
    cells = mass[1:-1, 1:-1]
    for rank, height in enumerate(enclosing(cells, cells, shares, mass.sum())):
        if 0 < height < cells.max():
            grid = (x.centres, y.centres, cells.T)
            ax.contourf(*grid, [height, np.inf], colors=[style.MODEL], alpha=0.13 if filled else 0.05, zorder=2)
            ax.contour(*grid, [height], colors=[style.MODEL], linewidths=1.2 * style.pen(ax) * 0.8**rank, zorder=3)
    for place, interval in x.strips.items():
        _draw_strip(ax, place, x, y, y.to_cells @ pieces[interval], shares, upright=True)
    for place, interval in y.strips.items():
        _draw_strip(ax, place, y, x, x.to_cells @ pieces[:, interval], shares, upright=False)


def draw_rows(ax: Axes, x: Array, y: Array, weights: Array, views: tuple[View, View]) -> None:
    """Dots whose area goes with the weight, crosses for negative weights; or, for many rows, shaded cells."""
    if len(x) > MOST_DOTS:
        edges = [view.edges(_SHADED_CELLS) for view in views]
        mass = np.histogram2d(x, y, edges, weights=weights)[0].T
        if (mass > 0).any():
            norm = PowerNorm(0.6, 0, np.quantile(mass[mass > 0], 0.99))
            ax.pcolormesh(*edges, np.ma.masked_less_equal(mass, 0), cmap=_SHADES, norm=norm, rasterized=True)
        return
    areas = (
        np.clip(150 / np.sqrt(len(x)), 1.5, 12)
        * style.pen(ax) ** 2
        * np.minimum(np.abs(weights) / np.abs(weights).mean(), 25)
    )
    dots = {"alpha": float(np.clip(18 / np.sqrt(len(x)), 0.2, 0.7)), "rasterized": len(x) > 1000}
    plus = weights > 0
    ax.scatter(x[plus], y[plus], areas[plus], style.POINTS, linewidths=0, **dots)  # type: ignore[arg-type]
    if not plus.all():
        ax.scatter(x[~plus], y[~plus], areas[~plus], style.ACCENT, marker="x", linewidths=0.6, **dots)  # type: ignore[arg-type]


def _draw_strip(ax: Axes, place: float, own: Side, other: Side, mass: Array, shares: Array, *, upright: bool) -> None:
    cells = mass[1:-1]
    # The bars stand beside the atom, toward the nearer end of the axis, and leave its dots in sight.
    along = own.view.forward(place) - own.view.forward(own.view.low)
    offset = 0.035 * own.view.length * (-1 if along < own.view.length / 2 else 1)
    at = float(own.view.inverse(own.view.forward(place) + offset))
    for rank, height in enumerate(enclosing(cells, cells, shares, mass.sum())):
        changes = np.diff(np.concatenate([[0], cells >= max(height, 1e-300), [0]]))
        starts, ends = other.edges[changes > 0], other.edges[changes < 0]
        (ax.vlines if upright else ax.hlines)(
            [at] * len(starts), starts, ends, colors=style.ACCENT, linewidths=3.6 * 0.45**rank, zorder=3
        )
