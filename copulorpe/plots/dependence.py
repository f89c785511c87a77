"""Contours of a pair's copula density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr, ndtri

from copulorpe.copula.model import Copula
from copulorpe.errors import InputError, check_choice
from copulorpe.joint.model import JointDensity
from copulorpe.numerics.arrays import midpoints
from copulorpe.plots import style
from copulorpe.plots.pairs import LEVELS, SCORES, PairTables
from copulorpe.plots.panels import MOST_DOTS, draw_rows
from copulorpe.plots.points import points_of, read_rows
from copulorpe.plots.view import View

# Independence, at 1, lies in the middle of a band, so that a flat copula does not show its noise.
_RATIOS = (0.1, 0.25, 0.5, 0.8, 1.25, 2, 4, 10)


def copula(
    model: Copula | JointDensity,
    data: Any = None,
    *,
    columns: Sequence[str] | None = None,
    weights: Any = None,
    scale: str = "normal",
    ax: Axes | None = None,
) -> Axes:
    """Draw the copula of two `columns`, over `data` as the model takes them: in their own units for a joint density.

    With `scale="uniform"` this is the copula density. With "normal" it is the density that the pair would have
    with standard normal margins, in which a Gaussian copula gives ellipses and the tails are easy to see.
    """
    style.require_kind(model, (Copula, JointDensity), "a result of fit or of fit_copula")
    check_choice("scale", scale, ("normal", "uniform"))
    places = model.positions(model.names if columns is None else columns)
    if len(places) != 2:
        raise InputError(f"the plot is of two columns, not {len(places)}; pick them with columns=[a, b]")
    names = [model.names[k] for k in places]
    rows = None if data is None else read_rows(data, model.names, weights, names)
    table = PairTables(model.copula if isinstance(model, JointDensity) else model).table(*places)
    ax = style.one_axes(ax, (4.8, 3.8))
    if scale == "normal":
        view, at, density = View("linear", -3.3, 3.3), midpoints(SCORES), table / np.diff(SCORES)[0] ** 2
        ticks = MaxNLocator(7).tick_values(0, density.max())
        heights = np.array([ticks[1] / 5, *ticks[1:]])
        colours: dict[str, Any] = {"colors": colormaps["Blues"](np.linspace(0.08, 0.65, len(heights) - 1))}
    else:
        view, at = View("linear"), ndtr(midpoints(SCORES))
        density, heights = table / np.outer(np.diff(LEVELS), np.diff(LEVELS)), np.array(_RATIOS)
        colours = {"colors": colormaps["RdBu"](np.linspace(0.15, 0.85, len(heights) + 1)), "extend": "both"}
    bands = ax.contourf(at, at, density.T, heights, zorder=0, **colours)
    ax.contour(bands, colors="0.3", linewidths=0.4)
    ax.figure.colorbar(bands, ax=ax, label="Density" if scale == "normal" else "Copula density", format="%g")

    if rows is not None:
        u, rng = rows.columns, np.random.default_rng(0)
        if isinstance(model, JointDensity):
            fits = [model.marginals[name] for name in names]
            u = [points.levels(fit, rng) for points, fit in zip(points_of(rows, fits), fits)]
        # Shaded cells would hide the colours, so a large table is thinned to dots.
        shown = rng.permutation(len(rows))[: MOST_DOTS // 4]
        x, y = (ndtri(level[shown].clip(1e-12, 1 - 1e-12)) if scale == "normal" else level[shown] for level in u)
        draw_rows(ax, x, y, np.asarray(rows.weights)[shown], (view, view))
    for side in "xy":
        view.apply(ax, side, 7)
    titles = [f"{'Normal score' if scale == 'normal' else 'CDF'} of {style.literal(name)}" for name in names]
    ax.set(xlabel=titles[0], ylabel=titles[1], aspect="equal")
    return ax
