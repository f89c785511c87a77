"""Plots of the smoother itself: how its bandwidth and degree were chosen, and what it does near an edge."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm

from copulorpe import Copula, Marginal, effective_kernel
from copulorpe.errors import InputError, check_choice
from copulorpe.plots import style
from copulorpe.plots.densities import require_curve
from copulorpe.smoothing.kernels import Boundary, Kernel
from copulorpe.variables.support import Support, as_interval

_CRITERIA = {"lscv": "LSCV", "lcv": "LCV", "rlcv": "RLCV", "plugin": "Plug-in error"}


def selection(fit: Marginal | Copula, *, pair: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw how far the criterion falls short of its best, at each bandwidth and degree tried.

    A star marks the choice, and rings the other fits averaged with it.

    Parameters
    ----------
    fit : Marginal or Copula
        A blend shows the scan of its tensor, or else of its vine. A mixture alone has none.
    pair : str, optional
        For a vine, one of ``fit.selection["pair"]``.
    ax : Axes, optional
        Where to draw. By default it is a new pyplot figure.

    Returns
    -------
    Axes
    """
    style.require_kind(fit, (Marginal, Copula), "model.marginals[name] or model.copula")
    if isinstance(fit, Marginal):
        require_curve(fit)
    scan = _one_scan(fit.selection, pair)
    if scan.score.count() < 2:
        raise InputError("this fit tried only one bandwidth and degree; let cross-validation choose, to get a surface")
    # The scans of a vine's pairs are joined, so each has rows and columns that it never tried.
    for dim in ("degree", "bandwidth"):
        scan = scan.dropna(dim, how="all", subset=["score"])
    scan = scan.transpose("degree", "bandwidth", ...)
    score, share = (np.ma.masked_invalid(np.atleast_3d(scan[name])) for name in ("score", "share"))
    best = np.unravel_index(share.argmax(), share.shape)
    minimised = score[best] == score.min()
    shortfall = (score - score.min() if minimised else score.max() - score).min(axis=2)

    ax = style.one_axes(ax)
    # The differences that decide are tiny beside those of the worst settings.
    near, far = np.quantile(shortfall.compressed(), [0.1, 0.95])
    near = 10 ** np.floor(np.log10(near or far or 1) + 0.5)
    norm = SymLogNorm(near, vmin=0, vmax=max(far, near))
    image = ax.imshow(shortfall, cmap="viridis_r", norm=norm, origin="lower", aspect="auto", interpolation="none")
    criterion = _CRITERIA.get(scan["score"].attrs.get("long_name"), "Score")
    ax.figure.colorbar(image, ax=ax, label=f"{criterion}, distance from the best", extend="max")
    parts = share.filled(0).sum(axis=2)
    if parts.max() < 0.995:
        rows, columns = np.nonzero(parts > 0.005)
        ax.scatter(columns, rows, 400 * parts[rows, columns] ** 0.7, "none", edgecolors="0.1", linewidths=0.7)
    ax.plot(best[1], best[0], "*", color=style.ACCENT, markeredgecolor="black", markeredgewidth=0.5, markersize=12)
    _label(ax.xaxis, "Bandwidth", scan["bandwidth"].to_numpy(), 6)
    _label(ax.yaxis, "Degree", scan["degree"].to_numpy(), 12)
    return ax


def effective_kernels(
    at: Sequence[float] | None = None,
    *,
    bandwidth: float,
    degree: float | None = None,
    kernel: Kernel = "quadweight",
    support: Support = (0, None),
    boundary: Boundary = "truncate",
    taper: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw what a data point adds to the estimate at each point of `at`, by default at and near an edge.

    Parameters
    ----------
    at : sequence of float, optional
        The points at which the density is estimated.
    bandwidth : float
        The half-width of a compact kernel, or the sigma of the Gaussian.
    degree : float, optional
        The degree of the local polynomials.
    kernel : str, default "quadweight"
        The name of the weight function.
    support : tuple, default (0, None)
        ``(low, high)``, with None for no bound.
    boundary : {"truncate", "fold"}, default "truncate"
        Whether the weight is cut or reflected at a bound.
    taper : sequence of float, optional
        A factor for each degree, in place of `degree`.
    ax : Axes, optional
        Where to draw. By default it is a new pyplot figure.

    Returns
    -------
    Axes
    """
    kernel_at = partial(
        effective_kernel, bandwidth=bandwidth, degree=degree, kernel=kernel, support=support, boundary=boundary
    )
    low, high = as_interval(support)
    edge, inward = (low, 1) if np.isfinite(low) else (high, -1) if np.isfinite(high) else (0.0, 1)
    kernel_at(edge, edge, taper=taper)  # Checks the options.
    reach = min(bandwidth * (4 if kernel == "gaussian" else 1), high - low)
    places = edge + inward * min(reach, (high - low) / 2) * np.array([0, 0.1, 0.3, 1]) if at is None else np.ravel(at)
    if not len(places):
        raise InputError("`at` is empty; give points inside the support")
    x = np.linspace(max(low, places.min() - reach), min(high, places.max() + reach), 801)
    curves = [kernel_at(x, place, taper=taper) for place in places]

    ax = style.one_axes(ax)
    ax.axhline(0, color="0.6", linewidth=0.6)
    for place, curve, colour in zip(places, curves, cycle(style.CYCLE)):
        ax.plot(x, curve, color=colour, label=f"at {place:.3g}")
        ax.plot(place, np.interp(place, x, curve), "o", color=colour, markersize=4, clip_on=False)
    ax.set(xlabel="Place of the data point", ylabel="Effective kernel", xlim=(x[0], x[-1]))
    ax.legend(frameon=False, title="Estimate")
    return ax


def _label(axis: Any, title: str, values: Any, most: int) -> None:
    places = np.arange(len(values))[:: -((len(values) - 1) // most + 1)]
    axis.set_ticks(places, [f"{float(f'{v:.2g}'):g}".replace("inf", "\N{INFINITY}") for v in values[places]])
    axis.set_label_text(title)


def _one_scan(scan: Any, pair: str | None) -> Any:
    if "score" not in scan and "member" in scan.dims:
        raise InputError("a mixture has no scan of bandwidths and degrees; read its `selection` and `corrections`")
    if "pair" not in scan.dims:
        if pair is not None:
            raise InputError("only a vine has a selection for each pair; leave pair= out")
        return scan
    pairs = scan["pair"].values.tolist()
    if not pairs:
        raise InputError("every pair of this vine is independent, so nothing was selected; draw a marginal's instead")
    if pair is None and len(pairs) > 1:
        raise InputError(f"a vine has a selection for each pair; choose one, such as pair={pairs[0]!r}")
    check_choice("pair", pair or pairs[0], pairs)
    return scan.sel(pair=pair or pairs[0])
