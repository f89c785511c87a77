"""One panel of a corner plot: the data of two columns, and the model's regions of highest density."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from scipy.ndimage import gaussian_filter1d

from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.column import Column
from copulorpe.plots.pairs import Cells, enclosing
from copulorpe.plots.points import Observed
from copulorpe.plots.view import View

MOST_DOTS = 8000
_CELLS, _SHADED_CELLS = 160, 100
# A lighter point mass is marked only on the diagonal, and a rarer bar has too few draws to place its regions.
_LEAST_STRIP, _LEAST_BAR = 0.03, 0.001
_SHADES = LinearSegmentedColormap.from_list("rows", ["0.88", "0.4"])
_ARROWS = {(0, 1): ">", (0, -1): "<", (1, 1): "^", (1, -1): "v"}


@dataclass(frozen=True, eq=False)
class Side:
    """A column on one axis of a panel. `strips` has the place of each bar or heavy pin, by its number in `cells`."""

    view: View
    points: Observed
    edges: Array
    cells: Cells
    strips: dict[int, float]

    @classmethod
    def of(cls, column: Column, view: View) -> "Side":
        if view.bars:
            edges, places, least = np.zeros(1), np.array(view.bars), _LEAST_BAR
            levels = column.fit.lower_tail(view.bar_edges)
            cells = Cells(np.zeros(1), np.array([levels[:-1], levels[1:]]))
        else:
            edges, places, least = view.edges(_CELLS), np.array(list(column.pins)), _LEAST_STRIP
            cells = _cells(column, view, edges)
        shown = np.flatnonzero((cells.strips[1] - cells.strips[0] >= least) & view.holds(places)).tolist()
        return cls(view, column.points, edges, cells, {cells.first_strip + k: float(places[k]) for k in shown})

    @property
    def centres(self) -> Array:
        """The cells' centres, the outer two moved to the frame so that contours reach it."""
        return np.concatenate([self.edges[:1], self.view.centres(self.edges)[1:-1], self.edges[-1:]])

    def dots(self, rng: np.random.Generator) -> Array:
        """Where each row is drawn. Those on a strip are spread across it, to show how many they are."""
        view, points, across = self.view, self.points, rng.uniform(-1, 1, len(self.points))
        if view.bars:
            last = view.bars[-1] if view.coding.has_labels else np.inf
            return np.minimum(points.values, last) + 0.3 * view.slot * across
        x, on_strip = points.spread(rng), np.isin(points.values, list(self.strips.values()))
        return np.where(on_strip, view.inverse(view.forward(x) + 0.015 * view.length * across), x)


def draw_model(ax: Axes, table: Array, x: Side, y: Side, shares: Array) -> None:
    """Contours round `shares` of the continuous part, and along each strip, bars that hold as much of it."""
    across, up = slice(x.cells.first_strip), slice(y.cells.first_strip)
    # A deeper fill would hide the shaded cells that stand for many rows.
    cells, alpha = table[across, up][1:-1, 1:-1], 0.13 if len(x.points) <= MOST_DOTS else 0.05
    for rank, height in enumerate(enclosing(cells, shares, table[across, up].sum())):
        if 0 < height < cells.max(initial=0):
            grid = (x.centres, y.centres, cells.T)
            ax.contourf(*grid, [height, np.inf], colors=[style.MODEL], alpha=alpha, zorder=2)
            ax.contour(*grid, [height], colors=[style.MODEL], linewidths=1.2 * style.pen(ax) * 0.8**rank, zorder=3)
    for own, other, masses, lines in ((x, y, table[:, up], ax.vlines), (y, x, table[across].T, ax.hlines)):
        for strip, place in own.strips.items() if not other.view.bars else ():
            _draw_strip(lines, place, own.view, other.edges, masses[strip], shares, style.pen(ax))


def draw_squares(ax: Axes, table: Array, x: Side, y: Side) -> None:
    """For two columns of bars: squares whose areas are the model's probabilities, over those of the data."""
    looks: list[dict[str, Any]] = [{"facecolor": "none", "edgecolor": style.MODEL, "linewidth": style.pen(ax)}]
    masses = [table[x.cells.first_strip :, y.cells.first_strip :]]
    if x.points:
        kept = ~np.isnan(x.points.values + y.points.values)
        first, second = x.points[kept], y.points[kept]
        edges = [x.view.bar_edges, y.view.bar_edges]
        counts = np.histogramdd([first.values, second.values], edges, weights=first.weights)[0]
        masses.append(counts.clip(0) / (first.weights.sum() or 1))
        looks.append({"facecolor": "0.75", "linewidth": 0, "zorder": 0.5})
    centres = np.stack(np.meshgrid(x.view.bars, y.view.bars, indexing="ij"), axis=-1).reshape(-1, 1, 2)
    corners = 0.45 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [x.view.slot, y.view.slot]
    for mass, look in zip(masses, looks):
        sizes = np.sqrt(mass / np.max(masses)).ravel()
        ax.add_collection(PolyCollection(list((centres + sizes[:, None, None] * corners)[sizes > 0.02]), **look))


def draw_rows(ax: Axes, dots: Array, points: Sequence[Observed], views: Sequence[View]) -> None:
    """Two columns of points at the places `dots`, with areas that go with the weight. Many rows are shaded cells."""
    many, kept = len(points[0]) > MOST_DOTS, ~np.isnan(dots).any(axis=0)
    dots, sides, weights = dots[:, kept], np.array([own.sides[kept] for own in points]), points[0].weights[kept]
    if not len(weights):
        return
    areas = np.clip(150 / np.sqrt(len(weights)), 1.5, 12) * style.pen(ax) ** 2
    areas = areas * np.minimum(np.abs(weights) / np.abs(weights).mean(), 25)
    alpha = float(np.clip(18 / np.sqrt(len(weights)), 0.2, 0.7))
    look: dict[str, Any] = {"linewidths": 0, "alpha": alpha, "rasterized": len(weights) > 1000}

    def scatter(rows: Array, colour: str, marker: str, size: float = 1, **own: Any) -> None:
        if rows.any():
            ax.scatter(dots[0, rows], dots[1, rows], s=size * areas[rows], c=colour, marker=marker, **look | own)

    exact = ~sides.any(axis=0)
    if many:
        x, y = (view.edges(_SHADED_CELLS) for view in views)
        mass = np.histogramdd(dots[:, exact].T, [x, y], weights=weights[exact])[0].T
        if (mass > 0).any():
            norm = PowerNorm(0.6, 0, np.quantile(mass[mass > 0], 0.99))
            ax.pcolormesh(x, y, np.ma.masked_less_equal(mass, 0), cmap=_SHADES, norm=norm, rasterized=True)
    else:
        scatter(exact & (weights > 0), style.POINTS, "o")
        scatter(exact & (weights < 0), style.ACCENT, "x", linewidths=0.6)
    # A row that is censored in both columns points along the first.
    for (column, side), marker in _ARROWS.items():
        rows = (sides[column] == side) & ((column == 0) | (sides[0] == 0))
        scatter(rows, style.CENSORED, marker, 4, alpha=0.7, zorder=2.5)


def _cells(column: Column, view: View, edges: Array) -> Cells:
    """The cells between the edges, and a strip for each pin. Heaps are spread out, lest each get its own contours."""
    below, heaps = column.mass_below(edges), column.heaps
    if sum(heaps.values()) >= _LEAST_STRIP:
        gap = np.median(np.diff(view.forward(list(heaps)))) / view.length if len(heaps) > 1 else 0
        width = _CELLS * np.clip(0.6 * gap, 0.02, 0.04)
        mass = gaussian_filter1d(np.diff(below), width, mode="wrap" if column.period else "reflect")
        below = np.cumsum([below[0], *mass])
    starts, pinned = column.mass_below(np.array(list(column.pins))), np.cumsum([0, *column.pins.values()])
    strips = starts + np.array([pinned[:-1], pinned[1:]])
    return Cells(below + pinned[np.searchsorted(starts, below)], strips, bool(column.period))


def _draw_strip(lines: Any, place: float, view: View, edges: Array, mass: Array, shares: Array, pen: float) -> None:
    cells, colour, width = mass[1:-1], style.MODEL, 5 * pen * min(1, 8 / (len(view.bars) or 1))
    if not view.bars:
        # The bars stand beside the pin, toward the nearer end of the axis, and leave its dots in sight.
        along = view.forward(place) - view.forward(view.low)
        offset = 0.035 * view.length * (-1 if along < view.length / 2 else 1)
        place, colour, width = float(view.inverse(view.forward(place) + offset)), style.ACCENT, 3.6
    for rank, height in enumerate(enclosing(cells, shares, mass.sum())):
        changes = np.diff(np.concatenate([[0], cells >= max(height, 1e-300), [0]]))
        starts, ends = edges[changes > 0], edges[changes < 0]
        lines([place] * len(starts), starts, ends, colors=colour, linewidths=width * 0.45**rank, zorder=3)
