"""Plots of one column: the fit over a histogram, and the two steps that make it."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import InputError
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.points import Observed, atoms_of, continuous_part, points_of, read_rows
from copulorpe.plots.view import View, view_of
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.known import Intervals

_CURVE_CELLS = 600


def marginal(
    fit: Distribution,
    data: Any = None,
    *,
    weights: Any = None,
    band: Any = None,
    scale: str = "auto",
    limits: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a density of one column over a histogram of `data`, with the `band` that `marginal_band` gives.

    `scale` is "linear", "log", "asinh" or "auto", and `limits` is (low, high). On any scale, area is probability.
    """
    style.require_kind(fit, (Distribution,), "a fit of one column, such as model.marginals[name]")
    points, band = _points(fit, data, weights), _band(band, "lower", "upper")
    view, ax = view_of(fit, points, scale, limits), style.one_axes(ax)
    draw_alone(ax, fit, view, points, band)
    return ax


def two_step(
    fit: Marginal,
    data: Any = None,
    *,
    weights: Any = None,
    band: Any = None,
    scale: str = "auto",
    limits: Any = None,
    axes: Any = None,
) -> Any:
    """Draw the start g, the comparison density psi and their product on three axes. See `marginal` for the options."""
    style.require_kind(fit, (Marginal,), "a result of fit_marginal, or model.marginals[name]")
    points = _points(fit, data, weights)
    bands = _band(band, "comparison_lower", "comparison_upper"), _band(band, "lower", "upper")
    view, axes = view_of(fit, points, scale, limits), style.axes_for(axes, (3,), (10.5, 3.2))
    if points is not None:
        _draw_histogram(axes[0], view, points)
    _draw_curve(axes[0], fit.start, continuous_part(fit)[1], view, style.ACCENT)
    draw_density(axes[2], fit, view, points, bands[1])
    _draw_curve(axes[2], fit.start, continuous_part(fit)[1], view, style.ACCENT, linestyle="--", linewidth=1, zorder=1)
    for ax in axes[::2]:
        _finish(ax, style.title_of(fit.name, fit.units), view)
        ax.set_ylim(axes[2].get_ylim())

    unit, levels = View("linear"), None if points is None else _start_levels(fit, points)
    draw_density(axes[1], fit.comparison, unit, levels, bands[0])
    axes[1].axhline(1, color=style.ACCENT, linestyle="--", linewidth=1)
    axes[1].set_ylim(0, max(1.5, axes[1].get_ylim()[1]))
    _finish(axes[1], "$u = G(x)$", unit)
    for ax, title in zip(axes, ("Start $g(x)$", r"Comparison density $\psi(u)$", r"Result $g(x)\,\psi(G(x))$")):
        ax.set_title(title, fontsize="medium")
    return axes


def draw_alone(ax: Axes, fit: Distribution, view: View, points: Observed | None, band: Any = None) -> None:
    """`draw_density` with titles and a legend."""
    draw_density(ax, fit, view, points, band)
    _finish(ax, style.title_of(fit.name, fit.units), view)
    if note := unseen_note([view], None if points is None else [points]):
        ax.plot([], [], linestyle="none", label=note)
    ax.legend(frameon=False, fontsize="small")


def draw_density(ax: Axes, fit: Distribution, view: View, points: Observed | None, band: Any = None) -> None:
    """The histogram, band, curve and atoms, with no titles."""
    bars = 0.0 if points is None else _draw_histogram(ax, view, points)
    top = _draw_curve(ax, *continuous_part(fit), view, style.MODEL, label="Model")
    if band is not None:
        x, lower, upper, label = band
        lower, upper = lower * view.stretch(x), upper * view.stretch(x)
        ax.fill_between(x, lower, upper, color=style.MODEL, alpha=0.25, linewidth=0, label=label)
        top = max(top, min(np.nanmax(upper[view.holds(x)], initial=0), 1.5 * top))
    # A pole may leave the frame, so that the rest stays legible.
    ax.set_ylim(0, 1.1 * (max(bars, min(top, 2 * bars)) if bars else top) or 1)
    for place, share in atoms_of(fit).items():
        _draw_atom(ax, view, place, share)


def unseen_note(views: list[View], columns: list[Observed] | None) -> str | None:
    """How much of the data lies beyond the axes."""
    if columns is None:
        return None
    beyond = np.logical_or.reduce([~view.holds(points.values) for view, points in zip(views, columns)])
    if not beyond.any():
        return None
    return f"{100 * beyond.mean():.{2 if beyond.mean() < 0.1 else 3}g}% of rows off the axes"


def _points(fit: Distribution, data: Any, weights: Any) -> Observed | None:
    return None if data is None else points_of(read_rows(data, [fit.name], weights), [fit])[0]


def _band(band: Any, lower: str, upper: str) -> tuple[Array, Array, Array, str] | None:
    if band is None:
        return None
    # A column may itself be called "lower"; the band's variable then has an underscore after its name.
    found = {str(name).rstrip("_"): values for name, values in getattr(band, "data_vars", {}).items()}
    if lower not in found or found[lower].ndim != 1:
        raise InputError(f"the band has no {lower!r} along one dimension; give a result of marginal_band")
    label = f"{style.percents([band.attrs['level']])} band" if "level" in band.attrs else "Band"
    return band[found[lower].dims[0]].to_numpy(), found[lower].to_numpy(), found[upper].to_numpy(), label


def _finish(ax: Axes, title: str, view: View) -> None:
    view.apply(ax, "x", 7)
    ax.set(xlabel=title, ylabel=view.density_title())


def _draw_curve(ax: Axes, curve: Distribution, share: float, view: View, colour: str, **line: Any) -> float:
    """Means over narrow cells, which stay finite at a pole and miss no spike. Returns the highest."""
    edges = np.unique(view.edges(_CURVE_CELLS).clip(*curve.support))
    heights = share * np.diff(curve.cdf(edges)) / np.diff(view.forward(edges))
    ax.plot(view.centres(edges), heights, color=colour, **{"linewidth": 1.5 * style.pen(ax), **line})
    return float(heights.max(initial=0))


def _draw_histogram(ax: Axes, view: View, points: Observed) -> float:
    kept = ~points.is_atom & view.holds(points.values)
    if not kept.any():
        return 0.0
    low, high, weights = points.low[kept], points.high[kept], points.weights[kept]
    # The bins end where the data do, so that a sharp edge is not averaged away.
    filled = replace(view, low=max(view.low, low.min()), high=min(view.high, high.max()))
    filled = filled if filled.length > view.length / 50 else view
    edges = _bin_edges(filled, points.values[kept], high - low, points.size * abs(weights.sum()))
    mass = bin_rows([Intervals(low.clip(*edges[[0, -1]]), high.clip(*edges[[0, -1]]))], [edges], weights).mass
    heights = mass / np.diff(view.forward(edges))
    ax.stairs(heights, edges, fill=True, color=style.BARS, label="Data", zorder=0.5)
    return float(heights.max())


def _bin_edges(view: View, x: Array, widths: Array, size: float) -> Array:
    """About the Freedman-Diaconis rule, with each bin holding a whole number of steps if the values are rounded."""
    spread = np.ptp(np.quantile(view.forward(x), [0.25, 0.75])) or view.length
    count = int(np.clip(view.length * size ** (1 / 3) / (1.5 * spread), min(1.5 * np.sqrt(size), 30) + 3, 80))
    step = float(np.median(widths))
    if view.scale != "linear" or step < view.length / count / 10:
        return view.edges(count)
    width = step * max(round(view.length / count / step), 1)
    values, counts = np.unique(x, return_counts=True)
    first = view.low + (values[np.argmax(counts)] + step / 2 - view.low + step / 4) % step - step / 4
    return np.unique([view.low, *np.arange(first + width, view.high - width / 2, width), view.high])


def _draw_atom(ax: Axes, view: View, place: float, share: float) -> None:
    """A point mass has no density, so its pin's height is its probability, as a share of the axes' height."""
    frame, height = ax.get_xaxis_transform(), 0.92 * share
    text = f"{share:.1%}" if share < 0.095 else f"{share:.0%}"
    if view.holds(place):
        ax.plot([place] * 2, [0, height], "-o", color=style.ACCENT, markevery=[1], markersize=3.5, transform=frame)
    else:
        text, place = f"{text} at\n{place:g}", float(np.clip(place, view.low, view.high))
    left = view.forward(place) - view.forward(view.low) < 0.5 * view.length
    ax.annotate(
        text,
        (place, height),
        xycoords=frame,
        annotation_clip=False,
        xytext=(-3 if left else 3, 4),
        textcoords="offset points",
        horizontalalignment="left" if left else "right",
        color=style.ACCENT,
        fontsize="small",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
    )


def _start_levels(fit: Marginal, points: Observed) -> Observed:
    kept = ~points.is_atom
    values, low, high = (fit.start.cdf(x[kept]) for x in (points.values, points.low, points.high))
    return Observed(values, low, high, points.is_atom[kept], points.weights[kept] / points.weights[kept].sum())
