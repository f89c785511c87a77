"""The standard plots of a jet response: slices over the data, scale and resolution, and closure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from copulorpe.errors import InputError, check_choice
from copulorpe.execution.rows import Block
from copulorpe.frames.labelled import free_name
from copulorpe.ingestion.table import Table, open_table
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.plots.style import ACCENT, CYCLE, MODEL, POINTS, axes_for, literal, one_axes, require_kind, title_of
from copulorpe.response import JetResponse
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.known import Points

_QUANTITIES = {
    "response_median": "median response",
    "response_mean": "mean response",
    "response_mode": "likeliest response",
    "response_std": "standard deviation of the response",
    "resolution": "resolution",
    "efficiency": "efficiency",
}
_SHOWN_ROWS = 1 << 19
# The model of a slice is averaged over this many of its jets.
_AVERAGED_JETS = 400
_COLUMNS = 4

Ranges = Mapping[str, tuple[float, float]]


def response_overview(
    model: JetResponse, data: Any, *, weights: Any = None, missing: str = "raise", axes: Any = None
) -> Any:
    """All the plots, on 4 columns of axes and 2 rows for each predictor: slices in it, then curves along it."""
    table = _open(model, data, weights, missing)
    predictors = model.names[1:]
    axes = axes_for(axes, (2 * len(predictors), _COLUMNS), (15.0, 6.0 * len(predictors)))
    for j, name in enumerate(predictors):
        for ax, ends in zip(axes[2 * j], _standard_ranges(table.pilot.columns[1 + j], is_gen=j == 0)):
            _draw_slice(model, table.pilot, {name: ends}, ax)
        summary = _summary_along(model, name, {})
        for ax, quantity in zip(axes[2 * j + 1], ("response_median", "resolution", "efficiency")):
            _draw_curves(model, summary, quantity, name, ax, legend=quantity == "efficiency")
        _draw_closure(model, table, name, axes[2 * j + 1, -1])
    axes[0, 0].legend(frameon=False, fontsize="small")
    return axes


def response_distribution(
    model: JetResponse,
    data: Any,
    ranges: Ranges | None = None,
    *,
    weights: Any = None,
    missing: str = "raise",
    ax: Axes | None = None,
) -> Axes:
    """The response of the jets whose predictors lie in `ranges`, and the model averaged over them."""
    ax = _draw_slice(model, _open(model, data, weights, missing).pilot, ranges or {}, one_axes(ax))
    ax.legend(frameon=False, fontsize="small")
    return ax


def response_curves(
    model: JetResponse,
    quantity: str = "response_median",
    *,
    along: str | None = None,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable of `summary` along one predictor, with a line for each value `at` which the others are held.

    A band is one bootstrap error wide on each side. A line is dotted where it is extrapolation.
    """
    check_choice("quantity", quantity, _QUANTITIES)
    along = _predictor(model, along)
    return _draw_curves(model, _summary_along(model, along, at or {}), quantity, along, one_axes(ax), legend=True)


def response_closure(
    model: JetResponse,
    data: Any,
    *,
    along: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    ax: Axes | None = None,
) -> Axes:
    """The median corrected response of the jets in bins of one predictor, over a band of 1%."""
    return _draw_closure(model, _open(model, data, weights, missing), _predictor(model, along), one_axes(ax))


def _open(model: JetResponse, data: Any, weights: Any, missing: str) -> Table:
    require_kind(model, (JetResponse,), "a model from fit_response")
    return open_table(data, model.names, weights, missing, _SHOWN_ROWS)


def _predictor(model: JetResponse, name: str | None) -> str:
    require_kind(model, (JetResponse,), "a model from fit_response")
    name = model.names[1] if name is None else name
    check_choice("predictor", name, model.names[1:])
    return name


def _draw_slice(model: JetResponse, jets: Block, ranges: Ranges, ax: Axes) -> Axes:
    for name, (low, high) in ranges.items():
        values = jets.columns[model.names.index(_predictor(model, name))]
        jets = jets.take((low <= values) & (values <= high))
    if not len(jets):
        raise InputError(f"no jet lies in the ranges {dict(ranges)}; widen them")
    response, weights = jets.columns[0] / jets.columns[1], jets.weights_or_ones
    low, high = np.quantile(response, [0.002, 0.998], method="nearest")
    margin = (high - low) / 5 or high / 5
    edges = np.linspace(max(low - margin, 0), high + margin, int(np.clip(3 * len(jets) ** (1 / 3), 8, 60)))
    # One cell more on each side takes what lies beyond the picture.
    counts = bin_rows([Points(response)], [np.r_[-1, edges, 2 * edges[-1]]], weights)
    style: dict[str, Any] = {"fmt": "o", "color": POINTS, "markersize": 2.5, "linewidth": 0.8}
    unit = np.abs(weights).mean()
    heights, errors = counts.mass[1:-1] / unit, np.sqrt(counts.square[1:-1]) / unit
    ax.errorbar(midpoints(edges)[heights > 0], heights[heights > 0], errors[heights > 0], label="jets", **style)

    # Evenly through the weight, in order of gen.
    order = np.argsort(jets.columns[1])
    running = np.cumsum(np.abs(weights[order]))
    chosen = order[np.searchsorted(running, midpoints(np.linspace(0, running[-1], _AVERAGED_JETS + 1)))]
    x, predictors = np.linspace(edges[0], edges[-1], 150), [column[chosen, None] for column in jets.columns[1:]]
    points = dict(zip(model.names, [x * predictors[0], *predictors]))
    scale = predictors[0] * (edges[1] - edges[0]) * weights.sum() / unit
    ax.plot(x, (scale * model.pdf(points)).mean(axis=0), color=MODEL, label="model")
    efficiency = model.efficiency(points)
    if efficiency.mean() < 0.98 and efficiency.min() > 0.02:
        whole = (scale * model.transfer(points) / efficiency).mean(axis=0)
        ax.plot(x, whole, "--", color=ACCENT, linewidth=1, zorder=1, label="with lost jets")
    title = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
    ax.set(yscale="log", ylim=(max(heights.max() / 3000, 0.3), None))
    ax.set(xlabel=literal(f"{model.names[0]} / {model.names[1]}"), ylabel="jets per bin")
    ax.set_title(literal(title), fontsize="medium")
    return ax


def _summary_along(model: JetResponse, along: str, at: Mapping[str, Any]) -> Any:
    others = [name for name in model.names[1:] if name != along]
    held = {name: _round_values(model, name) if name == others[0] else 1 for name in others}
    return model.summary({**held, **at, along: 120}, levels=(), tails=())


def _draw_curves(model: JetResponse, summary: Any, quantity: str, along: str, ax: Axes, *, legend: bool) -> Axes:
    x, predictors = summary[along].to_numpy(), model.names[1:]
    others = [name for name in predictors if name != along]
    for number, place in enumerate(np.ndindex(*(summary.sizes[name] for name in others))):
        line, colour = summary.isel(dict(zip(others, place))), CYCLE[number % len(CYCLE)]
        y, trusted = line[free_name(quantity, predictors)], ~line[free_name("extrapolated", predictors)]
        label = literal(", ".join(f"{name} = {float(line[name]):g}" for name in others))
        ax.plot(x, y, ":", color=colour, linewidth=1)
        ax.plot(x, y.where(trusted), color=colour, label=label)
        if model.replicas:
            error = line[free_name(f"{quantity}_error", predictors)]
            ax.fill_between(x, y - error, y + error, where=trusted, color=colour, alpha=0.2, linewidth=0)
    if quantity == "efficiency":
        ax.set_ylim(0, 1.05)
    if others and legend:
        ax.legend(frameon=False, fontsize="small")
    return _label(model, along, _QUANTITIES[quantity], ax)


def _draw_closure(model: JetResponse, table: Table, along: str, ax: Axes) -> Axes:
    result = model._closure(table, {model.names[1]: 1, along: int(np.clip(table.size ** (1 / 3) / 2, 3, 24))}, True)
    median, error = (
        result[free_name(name, model.names[1:])].to_numpy().ravel() for name in ("closure", "closure_error")
    )
    ax.axhspan(0.99, 1.01, color=MODEL, alpha=0.12, linewidth=0)
    ax.axhline(1, color=MODEL, linewidth=0.8)
    ax.errorbar(result[along], median, error, fmt="o", color=POINTS, markersize=3.5, linewidth=0.8)
    ax.set_xlim(*model.domain.default_axis(model.names.index(along) - 1, 2))
    return _label(model, along, "median corrected response", ax)


def _label(model: JetResponse, along: str, quantity: str, ax: Axes) -> Axes:
    ax.set(xlabel=title_of(along, model.domain.units[model.names.index(along)]), ylabel=quantity)
    if along == model.names[1]:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    return ax


def _standard_ranges(values: Array, *, is_gen: bool) -> Array:
    """Narrow ranges of gen, since the response changes fast with it; quarters of another predictor."""
    levels = [[0.02, 0.12], [0.25, 0.35], [0.55, 0.65], [0.9, 1]] if is_gen else np.add.outer(range(4), [0, 1]) / 4
    return np.quantile(values, levels, method="nearest")


def _round_values(model: JetResponse, name: str) -> Array:
    """Three values at which to hold a predictor. For a signed one such as eta, from the middle upward."""
    predictor = model.names.index(name) - 1
    is_signed = predictor > 0 and model.domain.edges[predictor][0] < 0
    return model.domain.round_values(predictor, [0.5, 0.7, 0.85] if is_signed else [0.25, 0.5, 0.8])
