"""The colours and small conventions that the plots share. Nothing here touches matplotlib's global settings."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from copulorpe.errors import InputError

# From Okabe and Ito's palette, which stays distinct to the colour-blind.
MODEL, ACCENT = "#0072B2", "#D55E00"
CYCLE = (MODEL, ACCENT, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black")
POINTS, BARS, CENSORED = "0.35", "0.82", CYCLE[2]
_INCHES = (5.0, 3.5)

AxesArray: TypeAlias = NDArray[np.object_]
AxesLike: TypeAlias = AxesArray | Sequence[Axes] | Sequence[Sequence[Axes]]


def literal(text: str) -> str:
    """Keep matplotlib from reading what lies between two dollar signs as a formula."""
    return text.replace("$", r"\$")


def title_of(name: str, units: str = "") -> str:
    return literal(f"{name} [{units}]" if units else name)


def one_axes(ax: Axes | None, inches: tuple[float, float] = _INCHES) -> Axes:
    return axes_for(ax, (1,), inches)[0]


def axes_for(axes: Any, shape: tuple[int, ...], inches: tuple[float, float] = _INCHES, **layout: Any) -> Any:
    """The caller's axes, as an array of this shape, or those of a new pyplot figure."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(*(1, *shape)[-2:], figsize=inches, **(layout or {"layout": "constrained"}))[1]
    axes = np.asarray(axes, object)
    if axes.size != np.prod(shape):
        raise InputError(f"this plot needs {' by '.join(map(str, shape))} axes, not {axes.size}; or give none")
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return axes.reshape(shape)


def pen(ax: Axes) -> float:
    """A factor on the size of lines and dots, which is less than 1 on small axes."""
    return float(np.clip(ax.bbox.width / ax.figure.dpi / 2, 0.6, 1))


def key(label: str, linestyle: Any = "none", **look: Any) -> Line2D:
    """An entry for a legend."""
    return Line2D([], [], label=label, linestyle=linestyle, **look)


def require_kind(model: Any, kinds: tuple[type, ...], way_out: str) -> None:
    if not isinstance(model, kinds):
        raise InputError(f"this plot is not for a {type(model).__name__}; give {way_out}")


def percents(shares: Sequence[float]) -> str:
    return ", ".join(f"{100 * share:.3g}%" for share in shares)
