"""Kernel density estimation of any order: LOrPE's interior kernel, used unchanged up to the edges."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import convolve

from copulorpe.distributions.curve import Curve
from copulorpe.errors import InputError, check_choice, check_count
from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.numerics.arrays import Array
from copulorpe.paper.bandwidth import plugin_bandwidth
from copulorpe.paper.sample import check_bandwidth, open_sample
from copulorpe.smoothing.exact import effective_kernel
from copulorpe.smoothing.kernels import KERNELS, Kernel, reach, spread
from copulorpe.smoothing.options import MAX_DEGREE
from copulorpe.smoothing.polynomials import gauss_rule
from copulorpe.variables.support import REAL_LINE, Support


def kde(
    x: TableLike,
    *,
    support: Support = None,
    bandwidth: float | None = None,
    order: int = 2,
    kernel: Kernel = "gaussian",
    mirror: bool = False,
    weights: ArrayLike | ColumnName | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Curve:
    """The kernel estimate, cut to the support, clipped at zero and normalised.

    Parameters
    ----------
    x : array_like or table
        One column, in memory or on dask.
    support : tuple, optional
        The bounds ``(low, high)``, with None for an open side.
    bandwidth : float, optional
        The half-width of a compact kernel, or the standard deviation of the Gaussian. The default comes from
        `sheather_jones`.
    order : int, default 2
        The first moment of the kernel that does not vanish: 2, 4, 6 and so on, up to 44.
    kernel : str, default "gaussian"
        Any kernel of `copulorpe.fit_marginal`.
    mirror : bool, default False
        Whether the data are reflected in the bounds of the support.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have gaps.

    Returns
    -------
    Distribution
        It has the methods of a marginal, and a `description` of what was chosen.

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x = np.random.default_rng(0).uniform(size=100_000)
    >>> [round(float(cl.paper.kde(x, support=(0, 1), mirror=m).pdf(0.0)), 1) for m in (False, True)]
    [0.5, 1.0]
    """
    check_choice("kernel", kernel, KERNELS)
    if check_count(order, "the order", 2) % 2 or order > MAX_DEGREE + 2:
        raise InputError(f"the order is {order}; give an even number from 2 to {MAX_DEGREE + 2}")
    sample = open_sample(x, support, weights, missing)
    if mirror and sample.support == REAL_LINE:
        raise InputError("mirroring needs a bound to reflect the data in; give a support")
    width = plugin_bandwidth(sample, kernel, order) if bandwidth is None else check_bandwidth(bandwidth)

    nodes, mass = sample.on_nodes(spread(kernel) * width / math.sqrt(order - 1), reach(kernel) * width)
    taps = kernel_taps(kernel, order - 2, width * (len(nodes) - 1) / (nodes[-1] - nodes[0]))
    if mirror:
        # An end node coincides with its image. At an open end the image is out of the kernel's reach.
        mass[[0, -1]] *= 2
    heights = convolve(np.pad(mass, len(taps) // 2, "reflect" if mirror else "constant"), taps, "valid")
    heights[heights < 1e-13 * heights.max()] = 0  # the rounding noise of a Fourier transform
    words = f"{'mirrored ' * bool(mirror)}KDE, {kernel} kernel of order {order}, bandwidth {width:.4g}"
    return sample.curve(nodes, heights, words)


def kernel_taps(kernel: Kernel, degree: float, bandwidth: float) -> Array:
    """LOrPE's interior kernel, integrated over cells centred on the whole numbers. `bandwidth` is in cells."""
    end = reach(kernel) * bandwidth
    edges = np.clip(np.arange(-math.ceil(end), math.ceil(end) + 2) - 0.5, -end, end)
    per_cell = 2 + int((8 + degree) / bandwidth)
    nodes, widths = gauss_rule(edges[None], per_cell)
    values = effective_kernel(nodes, 0.0, bandwidth=bandwidth, degree=degree, kernel=kernel)
    return (values * widths).reshape(-1, per_cell).sum(axis=1)
