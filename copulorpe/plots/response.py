"""The standard plots of a jet response: slices over the data, scale and resolution, and closure."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from numpy.typing import ArrayLike

from copulorpe import JetResponse
from copulorpe.errors import InputError, check_choice, quietly
from copulorpe.frames.aliases import TableLike
from copulorpe.frames.labelled import free_name
from copulorpe.numerics.arrays import Array, effective_size, midpoints
from copulorpe.plots import style
from copulorpe.plots.style import ACCENT, CYCLE, MODEL, POINTS, axes_for, literal, one_axes, require_kind, title_of
from copulorpe.response.jets import Jets
from copulorpe.response.table import open_jets

_QUANTITIES = {
    "response_median": "median response",
    "response_mean": "mean response",
    "response_mode": "likeliest response",
    "response_std": "standard deviation of the response",
    "resolution": "resolution",
    "efficiency": "efficiency",
}
# The model of a slice is averaged over this many of its jets.
_AVERAGED_JETS = 400
_COLUMNS = 4

Ranges = Mapping[str, tuple[float, float] | str]
Missing = Literal["raise", "drop"]
Quantity = Literal["response_median", "response_mean", "response_mode", "response_std", "resolution", "efficiency"]


def response_overview(
    model: JetResponse,
    data: TableLike,
    *,
    weights: ArrayLike | str | None = None,
    missing: Missing = "raise",
    axes: style.AxesLike | None = None,
) -> style.AxesArray:
    """All the plots, with two rows for each predictor: slices in it, then curves along it.

    Parameters
    ----------
    model : JetResponse
        The fit.
    data : table
        Jets, with the columns of the fit. Of a large table, a sample is shown.
    weights : array_like or str, optional
        Event weights, or their column.
    missing : {"raise", "drop"}, default "raise"
        What to do with incomplete rows.
    axes : array of matplotlib.axes.Axes, optional
        Where to draw: 4 columns, and 2 rows for each predictor.

    Returns
    -------
    array of matplotlib.axes.Axes
    """
    jets, predictors = shown_jets(model, data, weights, missing), model.names[1:]
    axes = axes_for(axes, (2 * len(predictors), _COLUMNS), (15.0, 6.0 * len(predictors)))
    for j, (name, values) in enumerate(zip(predictors, [jets.gen, *jets.given])):
        for ax, ends in zip_longest(axes[2 * j], _standard_ranges(model, name, values)):
            if ends is None:
                ax.set_axis_off()
            else:
                _draw_slice(model, jets, {name: ends}, ax)
        summary = _summary_along(model, name, {})
        for ax, quantity in zip(axes[2 * j + 1], ("response_median", "resolution", "efficiency")):
            _draw_curves(model, summary, quantity, name, ax, legend=quantity == "efficiency")
        _draw_closure(model, jets, name, axes[2 * j + 1, -1])
    axes[0, 0].legend(frameon=False, fontsize="small")
    return axes


def response_distribution(
    model: JetResponse,
    data: TableLike,
    ranges: Ranges | None = None,
    *,
    weights: ArrayLike | str | None = None,
    missing: Missing = "raise",
    ax: Axes | None = None,
) -> Axes:
    """The response of some jets, and the model averaged over them.

    Parameters
    ----------
    model : JetResponse
        The fit.
    data : table
        Jets, with the columns of the fit. Of a large table, a sample is shown.
    ranges : mapping, optional
        For some predictors, the least and greatest values of the jets to be shown, or a category's label.
    weights : array_like or str, optional
        Event weights, or their column.
    missing : {"raise", "drop"}, default "raise"
        What to do with incomplete rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = _draw_slice(model, shown_jets(model, data, weights, missing), ranges or {}, one_axes(ax))
    ax.legend(frameon=False, fontsize="small")
    return ax


def response_curves(
    model: JetResponse,
    quantity: Quantity = "response_median",
    *,
    along: str | None = None,
    at: Mapping[str, ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable of `summary` along one predictor, with a band of one error. It is dotted where it is extrapolation.

    Parameters
    ----------
    model : JetResponse
        The fit.
    quantity : str, default "response_median"
        Or "response_mean", "response_mode", "response_std", "resolution" or "efficiency".
    along : str, optional
        The predictor on the horizontal axis, by default gen.
    at : mapping, optional
        The values at which the other predictors are held. Each combination gets a line.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("quantity", quantity, _QUANTITIES)
    along = _predictor(model, along)
    return _draw_curves(model, _summary_along(model, along, at or {}), quantity, along, one_axes(ax), legend=True)


def response_closure(
    model: JetResponse,
    data: TableLike,
    *,
    along: str | None = None,
    weights: ArrayLike | str | None = None,
    missing: Missing = "raise",
    ax: Axes | None = None,
) -> Axes:
    """The median corrected response of some jets, over a band of 1%. Lost jets are inferred from the model.

    Parameters
    ----------
    model : JetResponse
        The fit.
    data : table
        Jets, with the columns of the fit. Of a large table, a sample is shown.
    along : str, optional
        The predictor that is divided into bins, by default gen.
    weights : array_like or str, optional
        Event weights, or their column.
    missing : {"raise", "drop"}, default "raise"
        What to do with incomplete rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    return _draw_closure(model, shown_jets(model, data, weights, missing), _predictor(model, along), one_axes(ax))


def shown_jets(model: JetResponse, data: Any, weights: Any, missing: str) -> Jets:
    """The matched jets of the table's sample, weighted to stand for all."""
    require_kind(model, (JetResponse,), "a model from fit_response")
    domain = model._domain
    options: dict[str, Any] = {"weights": weights, "missing": missing, "unmatched": domain.has_unmatched}
    jets = open_jets(data, model.names, model.threshold, labels=domain.labels, strict=False, **options).sample.matched
    return replace(jets, weights=jets.weights / np.abs(jets.weights).max() * jets.stands_for)


def _predictor(model: JetResponse, name: str | None) -> str:
    require_kind(model, (JetResponse,), "a model from fit_response")
    name = model.names[1] if name is None else name
    check_choice("predictor", name, model.names[1:])
    return name


def _draw_slice(model: JetResponse, jets: Jets, ranges: Ranges, ax: Axes) -> Axes:
    titles = []
    for name, ends in ranges.items():
        values = [jets.gen, *jets.given][model.names.index(_predictor(model, name)) - 1]
        low, high = np.broadcast_to(model._domain.encode(name, ends), 2)
        jets = jets.take((low <= values) & (values <= high))
        shown = ends if model._domain.labels_of(name) else f"{low:.4g}"
        titles.append(f"{name} = {shown}" if low == high else f"{name} from {low:.4g} to {high:.4g}")
    if not len(jets):
        raise InputError(f"no jet lies in the ranges {dict(ranges)}; widen them")
    response, weights = jets.response, jets.weights
    low, high = np.quantile(response, [0.002, 0.998], method="nearest")
    margin = (high - low) / 5 or high / 5
    edges = np.linspace(max(low - margin, 0), high + margin, int(np.clip(3 * len(jets) ** (1 / 3), 8, 60)))
    unit = np.abs(weights).mean()
    heights, variances = (np.histogram(response, edges, weights=(weights / unit) ** k)[0] for k in (1, 2))
    look: dict[str, Any] = {"fmt": "o", "color": POINTS, "markersize": 2.5, "linewidth": 0.8, "label": "jets"}
    ax.errorbar(midpoints(edges)[heights > 0], heights[heights > 0], np.sqrt(variances[heights > 0]), **look)

    # Evenly through the weight. The jets are in order of gen.
    running = np.cumsum(np.abs(weights))
    chosen = jets.take(np.searchsorted(running, midpoints(np.linspace(0, running[-1], _AVERAGED_JETS + 1)))[:, None])
    x = np.linspace(edges[0], edges[-1], 150)
    points = model._domain.table_of(chosen) | {model.names[0]: x * chosen.gen}
    scale = chosen.gen * (edges[1] - edges[0]) * weights.sum() / unit
    ax.plot(x, (scale * model.pdf(points)).mean(axis=0), color=MODEL, label="model")
    efficiency = model._density.selected([values.ravel() for values in chosen.predictors], chosen.cut.ravel())
    if efficiency.mean() < 0.98 and efficiency.min() > 0.02:
        whole = (scale * model.transfer(points) / efficiency[:, None]).mean(axis=0)
        ax.plot(x, whole, "--", color=ACCENT, linewidth=1, zorder=1, label="with lost jets")
    ax.set(yscale="log", ylim=(max(heights.max() / 3000, 0.3), None))
    ax.set(xlabel=literal(f"{model.names[0]} / {model.names[1]}"), ylabel="jets per bin")
    ax.set_title(literal(", ".join(titles)), fontsize="medium")
    return ax


def _summary_along(model: JetResponse, along: str, at: Mapping[str, Any]) -> Any:
    others = [name for name in model.names[1:] if name != along]
    held = {name: _round_values(model, name) if name == others[0] else 1 for name in others}
    few = model._domain.discrete.get(along)
    return model.summary({**held, **at, along: few.values if few and not few.labels else 120}, levels=(), tails=())


def _draw_curves(model: JetResponse, summary: Any, quantity: str, along: str, ax: Axes, *, legend: bool) -> Axes:
    x, predictors = summary[along].to_numpy(), model.names[1:]
    others = [name for name in predictors if name != along]
    varied = [name for name in others if summary.sizes[name] > 1 or len(others) < 3]
    is_discrete = along in model._domain.discrete
    x = [literal(_shown(value)) for value in x.tolist()] if is_discrete else x
    for number, place in enumerate(np.ndindex(*(summary.sizes[name] for name in others))):
        line, colour = summary.isel(dict(zip(others, place))), CYCLE[number % len(CYCLE)]
        y, trusted = line[free_name(quantity, predictors)], ~line[free_name("extrapolated", predictors)]
        label = literal(", ".join(f"{name} = {_shown(line[name].item())}" for name in varied))
        error = line.get(free_name(f"{quantity}_error", predictors))
        if is_discrete:
            ax.plot(x, y, "o", color=colour, fillstyle="none")
            ax.errorbar(x, y.where(trusted), error, fmt="o", color=colour, label=label)
            continue
        ax.plot(x, y, ":", color=colour, linewidth=1)
        ax.plot(x, y.where(trusted), color=colour, label=label)
        if error is not None:
            ax.fill_between(x, y - error, y + error, where=trusted, color=colour, alpha=0.2, linewidth=0)
    if quantity == "efficiency":
        ax.set_ylim(0, 1.05)
    if varied and legend:
        ax.legend(frameon=False, fontsize="small")
    return _label(model, along, _QUANTITIES[quantity], ax)


def _draw_closure(model: JetResponse, jets: Jets, along: str, ax: Axes) -> Axes:
    few, count = model._domain.discrete.get(along), int(np.clip(effective_size(jets.weights) ** (1 / 3) / 2, 3, 24))
    bins = np.r_[few.values[0] - 1, midpoints(few.values), few.values[-1] + 1] if few else count
    with quietly():  # The title says what the warning would.
        result = model.closure(model._domain.table_of(jets), {model.names[1]: 1, along: bins}, weights=jets.weights)
    x = [literal(_shown(value)) for value in few.labels or few.values.tolist()] if few else result[along]
    median, error = (np.ravel(result[free_name(name, model.names[1:])]) for name in ("closure", "closure_error"))
    ax.axhspan(0.99, 1.01, color=MODEL, alpha=0.12, linewidth=0)
    ax.axhline(1, color=MODEL, linewidth=0.8)
    ax.errorbar(x, median, error, fmt="o", color=POINTS, markersize=3.5, linewidth=0.8)
    ax.set_title("assuming the model's selection", fontsize="medium")
    if not few:
        ax.set_xlim(*model._domain.default_axis(model.names.index(along) - 1, 2))
    return _label(model, along, "median corrected response", ax)


def _label(model: JetResponse, along: str, quantity: str, ax: Axes) -> Axes:
    ax.set(xlabel=title_of(along, model._domain.units[model.names.index(along)]), ylabel=quantity)
    if along == model.names[1]:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    return ax


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _standard_ranges(model: JetResponse, name: str, values: Array) -> list[Any]:
    """Narrow ranges of gen, since the response changes fast with it; else quarters, or the commonest values."""
    if few := model._domain.discrete.get(name):
        distinct, counts = np.unique(values, return_counts=True)
        commonest = np.sort(distinct[np.argsort(-counts)[:_COLUMNS]])
        return [few.labels[int(x)] if few.labels else (x, x) for x in commonest]
    narrow = [[0.02, 0.12], [0.25, 0.35], [0.55, 0.65], [0.9, 1]]
    levels = narrow if name == model.names[1] else np.add.outer(range(4), [0, 1]) / 4
    return list(np.quantile(values, levels, method="nearest"))


def _round_values(model: JetResponse, name: str) -> Any:
    """Three values at which to hold a predictor. For a signed one such as eta, from the middle upward."""
    if few := model._domain.discrete.get(name):
        return few.labels[:3] or few.values[:: 1 + len(few.values) // 4]
    predictor = model.names.index(name) - 1
    is_signed = predictor > 0 and model._domain.edges[predictor][0] < 0
    return model._domain.round_values(predictor, [0.5, 0.7, 0.85] if is_signed else [0.25, 0.5, 0.8])
