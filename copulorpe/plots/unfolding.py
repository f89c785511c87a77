"""An unfolded spectrum, with its errors and the refolded check."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from numpy.typing import ArrayLike

from copulorpe.deferred import xr
from copulorpe.errors import InputError
from copulorpe.frames.columns import as_floats
from copulorpe.frames.labelled import free_name
from copulorpe.numerics.arrays import Array
from copulorpe.plots import style
from copulorpe.plots.style import ACCENT, MODEL, POINTS, axes_for, title_of

_BAND: dict[str, Any] = {"fill": True, "color": MODEL, "alpha": 0.25, "linewidth": 0}
# The ratios' axis reaches no farther than this from 1.
_WIDEST_RATIO = 0.6


def unfolded_spectrum(
    spectrum: "xr.Dataset",
    variations: "Sequence[xr.Dataset]" = (),
    *,
    truth: ArrayLike | None = None,
    axes: style.AxesLike | None = None,
) -> style.AxesArray:
    """An unfolded spectrum over its relative errors, beside the measured jets over their pulls from the refolded ones.

    Bins that are marked `extrapolated` have open markers.

    Parameters
    ----------
    spectrum : xarray.Dataset
        What `JetResponse.unfold` gave.
    variations : sequence of xarray.Dataset, optional
        The same jets, unfolded with varied responses. The band adds their upward shifts in quadrature, and likewise
        their downward ones.
    truth : array_like, optional
        A count for each bin to compare with, such as a prediction's.
    axes : array of matplotlib.axes.Axes, optional
        Where to draw: 2 rows and 2 columns.

    Returns
    -------
    array of matplotlib.axes.Axes
    """
    for own in (spectrum, *variations):
        if not (isinstance(own, xr.Dataset) and {"gen_edges", "chi_square"} <= own.attrs.keys()):
            raise InputError("this plot is for what a response's unfold gives; give that, and variations in a list")
        if not np.array_equal(own.gen_edges, spectrum.gen_edges):
            raise InputError("a variation has other bins than the spectrum; unfold all with the same edges")
    counts = _values(spectrum, "counts")
    compared = None if truth is None else as_floats(truth)
    if compared is not None and compared.shape != counts.shape:
        raise InputError(f"truth has the shape {compared.shape}; give a count for each of the {len(counts)} bins")
    shifts = np.reshape([_values(own, "counts") - counts for own in variations], (-1, len(counts)))
    axes = axes_for(axes, (2, 2), (9.0, 4.8), layout="constrained", sharex="col", height_ratios=(2, 1))
    _draw_unfolded(spectrum, shifts, compared, *axes[:, 0])
    _draw_refolded(spectrum, *axes[:, 1])
    return axes


def _draw_unfolded(spectrum: "xr.Dataset", shifts: Array, truth: Array | None, top: Axes, bottom: Axes) -> None:
    edges = np.asarray(spectrum.gen_edges)
    counts = _values(spectrum, "counts")
    errors = _values(spectrum, "counts_error")
    is_flagged = _values(spectrum, "extrapolated").astype(bool)
    low = counts - np.linalg.norm(np.minimum(shifts, 0), axis=0)
    high = counts + np.linalg.norm(np.maximum(shifts, 0), axis=0)
    for ax, unit in ((top, np.diff(edges)), (bottom, np.where(counts > 0, counts, np.nan))):
        ax.use_sticky_edges = False
        if len(shifts):
            ax.stairs(high / unit, edges, baseline=low / unit, label="variations", **_BAND)
        if truth is not None:
            ax.stairs(truth / unit, edges, baseline=None, color=ACCENT, label="truth")
        _points(ax, edges, np.where(is_flagged, np.nan, counts / unit), errors / unit, label="unfolded")
        if is_flagged.any():
            _points(ax, edges, np.where(is_flagged, counts / unit, np.nan), errors / unit, "extrapolated", "none")
    bottom.axhline(1, color=POINTS, linewidth=0.6)
    least, most = bottom.get_ylim()
    bottom.set(ylim=(max(least, 1 - _WIDEST_RATIO), min(most, 1 + _WIDEST_RATIO)), ylabel="over unfolded")
    _finish(_variable(spectrum, "counts"), "generated", edges, top, bottom)


def _draw_refolded(spectrum: "xr.Dataset", top: Axes, bottom: Axes) -> None:
    edges = np.asarray(spectrum.reco_edges)
    measured = _values(spectrum, "measured")
    errors = _values(spectrum, "measured_error")
    refolded = _values(spectrum, "refolded")
    widths = np.diff(edges)
    top.use_sticky_edges = False
    top.stairs(refolded / widths, edges, baseline=None, color=MODEL, label="refolded")
    _points(top, edges, np.where(measured > 0, measured / widths, np.nan), errors / widths, label="measured")
    top.set_ylim(bottom=np.min((measured / widths)[measured > 0]) / 10)
    bottom.axhspan(-2, 2, color=MODEL, alpha=0.12, linewidth=0)
    _points(bottom, edges, _values(spectrum, "pull"), None)
    bottom.set_ylabel("pull")
    check = f"$\\chi^2$ = {spectrum.chi_square:.0f} for {spectrum.degrees_of_freedom:.0f} degrees of freedom"
    top.set_title(check, fontsize="medium")
    _finish(_variable(spectrum, "measured"), "measured", edges, top, bottom)


def _variable(spectrum: "xr.Dataset", name: str) -> "xr.DataArray":
    return spectrum[free_name(name, list(map(str, spectrum.coords)))]


def _values(spectrum: "xr.Dataset", name: str) -> Array:
    return _variable(spectrum, name).to_numpy()


def _points(ax: Axes, edges: Array, y: Array, errors: Array | None, label: str = "", fill: str = "full") -> None:
    look: dict[str, Any] = {"fmt": "o", "color": POINTS, "markersize": 3, "linewidth": 0.8, "fillstyle": fill}
    ax.errorbar(np.sqrt(edges[:-1] * edges[1:]), y, errors, label=label, **look)


def _finish(variable: "xr.DataArray", kind: str, edges: Array, top: Axes, bottom: Axes) -> None:
    name = str(variable.dims[0])
    units = variable[name].attrs.get("units", "")
    top.set(yscale="log", ylabel=title_of(f"{kind} jets per {units or 'unit'}"))
    top.legend(frameon=False, fontsize="small")
    bottom.set_xlabel(title_of(name, units))
    for ax in (top, bottom):
        ax.set(xscale="log", xlim=edges[[0, -1]])
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
