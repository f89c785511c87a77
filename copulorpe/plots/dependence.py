"""Contours of a pair's copula density."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from copulorpe import Copula, JointDensity
from copulorpe.errors import InputError, check_choice
from copulorpe.frames.aliases import ColumnName, FilePath, TableLike
from copulorpe.ingestion.table import Censoring
from copulorpe.numerics.arrays import midpoints
from copulorpe.plots import style
from copulorpe.plots.column import column_of
from copulorpe.plots.pairs import Cells, pair_tables
from copulorpe.plots.panels import MOST_DOTS, draw_rows
from copulorpe.plots.points import read_points
from copulorpe.plots.ticks import set_axis
from copulorpe.plots.view import View

# Independence, at 1, lies in the middle of a band, so that a flat copula does not show its noise.
_RATIOS = (0.1, 0.25, 0.5, 0.8, 1.25, 2, 4, 10)
_SCORES = np.linspace(-4, 4, 161)


def copula(
    model: Copula | JointDensity,
    data: TableLike | FilePath | None = None,
    *,
    columns: Sequence[ColumnName] | None = None,
    weights: ArrayLike | ColumnName | None = None,
    counts: ArrayLike | ColumnName | None = None,
    censored: Mapping[ColumnName, Censoring] | None = None,
    scale: Literal["normal", "uniform"] = "normal",
    ax: Axes | None = None,
) -> Axes:
    """Draw the copula of two columns over their data.

    Parameters
    ----------
    model : Copula or JointDensity
        The fit.
    data : table or path, optional
        Rows as the model takes them: in their own units for a joint density, and on the unit cube for a copula.
    columns : sequence of str, optional
        The two columns, if the model has more. Neither may hold unordered categories.
    weights, counts : array_like or str, optional
        Those of the rows, as in `fit`.
    censored : mapping, optional
        The flags, as in `fit`. Censored rows are arrows.
    scale : {"normal", "uniform"}, default "normal"
        "uniform" gives the copula density. "normal" gives the density that the pair would have with standard normal
        margins, in which a Gaussian copula has ellipses and the tails are easy to see.
    ax : Axes, optional
        Where to draw. By default it is a new pyplot figure.

    Returns
    -------
    Axes
    """
    style.require_kind(model, (Copula, JointDensity), "a result of fit or of fit_copula")
    check_choice("scale", scale, ("normal", "uniform"))
    places = model._positions(model.names if columns is None else columns)
    if len(places) != 2:
        raise InputError(f"the plot is of two columns, not {len(places)}; pick them with columns=[a, b]")
    names = [model.names[k] for k in places]
    model._require_order(places, "a picture of its copula")
    points = read_points(model, data, names, censored, weights=weights, counts=counts)
    if isinstance(model, JointDensity) and model.derived:  # Their copula is fitted on demand, so a pair is quicker.
        model = model.subset(names)
        places = (0, 1)
    cells = dict.fromkeys(places, Cells(ndtr(_SCORES)))
    table = pair_tables(model.copula if isinstance(model, JointDensity) else model, cells)[places][1:-1, 1:-1]
    ax = style.one_axes(ax, (4.8, 3.8))
    if scale == "normal":
        view, at, density = View(low=-3.3, high=3.3), midpoints(_SCORES), table / np.diff(_SCORES)[0] ** 2
        ticks = MaxNLocator(7).tick_values(0, density.max())
        heights = np.array([ticks[1] / 5, *ticks[1:]])
        colours: dict[str, Any] = {"colors": colormaps["Blues"](np.linspace(0.08, 0.65, len(heights) - 1))}
    else:
        view, at = View(), ndtr(midpoints(_SCORES))
        density, heights = table / np.outer(*[np.diff(ndtr(_SCORES))] * 2), np.array(_RATIOS)
        colours = {"colors": colormaps["RdBu"](np.linspace(0.15, 0.85, len(heights) + 1)), "extend": "both"}
    bands = ax.contourf(at, at, density.T, heights, zorder=0, **colours)
    ax.contour(bands, colors="0.3", linewidths=0.4)
    ax.figure.colorbar(bands, ax=ax, label="Density" if scale == "normal" else "Copula density", format="%g")

    # Shaded cells would hide the colours, so a large table is thinned to dots.
    rng, complete = np.random.default_rng(0), np.flatnonzero(~np.isnan(points[0].values + points[1].values))
    rows = rng.permutation(complete)[: MOST_DOTS // 4]
    points = [own[rows] for own in points]
    u = [own.values for own in points]
    if isinstance(model, JointDensity):
        # An arrow stands at the limit, and not somewhere beyond it.
        exact = [replace(own, sides=0 * own.sides) for own in points]
        u = [column_of(model.marginals[name], own).levels().spread(rng) for name, own in zip(names, exact)]
    draw_rows(ax, ndtri(np.clip(u, 1e-12, 1 - 1e-12)) if scale == "normal" else np.array(u), points, (view, view))
    for side in "xy":
        set_axis(ax, side, view, 7)
    titles = [f"{'Normal score' if scale == 'normal' else 'CDF'} of {style.literal(name)}" for name in names]
    ax.set(xlabel=titles[0], ylabel=titles[1], aspect="equal")
    return ax
