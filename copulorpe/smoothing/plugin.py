"""The paper's plug-in rule: the bandwidth and degree that minimise the AMISE of a normal density."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from copulorpe.errors import InputError
from copulorpe.smoothing.kernels import Kernel, profile, reach
from copulorpe.smoothing.options import MAX_DEGREE, smoothing_options
from copulorpe.smoothing.polynomials import gauss_rule, stieltjes


@dataclass(frozen=True)
class PluginChoice:
    """What the plug-in rule chose.

    Attributes
    ----------
    bandwidth : float
        The bandwidth, in the units of the standard deviation that was given.
    degree : float
        The degree of the polynomials.
    amise : float
        The asymptotic mean integrated squared error, if the density is normal.
    """

    bandwidth: float
    degree: float
    amise: float


def plugin_rule(
    n: float, std: float = 1.0, *, kernel: Kernel = "quadweight", degree: float | None = None
) -> PluginChoice:
    """The best bandwidth for `degree`, or the best even degree with its bandwidth. Edges are ignored.

    Parameters
    ----------
    n : float
        The number of rows.
    std : float, default 1
        Their standard deviation.
    kernel : str, default "quadweight"
        Any kernel of `lorpe`.
    degree : float, optional
        The degree of the polynomials. By default it is chosen too.

    Returns
    -------
    PluginChoice
        The `bandwidth`, the `degree` and their `amise`.

    Examples
    --------
    >>> import copulorpe as cl
    >>> round(cl.plugin_rule(100, kernel="gaussian", degree=0).bandwidth, 4)  # Silverman's 1.06 n^(-1/5)
    0.4217
    """
    smoothing_options(1, kernel=kernel, degree=degree)
    if not (n > 0 and std > 0):
        raise InputError(f"the plug-in rule needs a positive n and std, not {n!r} and {std!r}")
    if degree is not None:
        return _normal_reference(n, std, kernel, degree)
    best = _normal_reference(n, std, kernel, 0)
    for even in range(2, MAX_DEGREE + 1, 2):
        if (trial := _normal_reference(n, std, kernel, even)).amise > best.amise:
            break
        best = trial
    return best


def _normal_reference(n: float, std: float, kernel: str, degree: float) -> PluginChoice:
    # Away from the edges, an odd degree has the kernel of the even degree below it.
    order = 2 * int(degree // 2) + 2
    roughness, moment = _kernel_constants(kernel, order)
    log_curvature = math.lgamma(2 * order + 1) - math.lgamma(order + 1) - (2 * order + 1) * math.log(2)
    log_bias = 2 * (math.log(abs(moment)) - math.lgamma(order + 1)) + log_curvature - math.log(math.pi) / 2
    bandwidth = std * math.exp((math.log(roughness / (2 * order * n)) - log_bias) / (2 * order + 1))
    return PluginChoice(bandwidth, degree, (1 + 1 / (2 * order)) * roughness / (n * bandwidth))


@cache
def _kernel_constants(kernel: str, order: int) -> tuple[float, float]:
    """The integral of the squared effective kernel, and its first moment that does not vanish."""
    nodes, widths = gauss_rule(reach(kernel) * np.array([[-1.0, 1.0]]), 256)
    weight = profile(kernel, nodes)
    recurrence = stieltjes(nodes, widths * weight, order)
    effective = sum(list(recurrence.kernel_terms(nodes, weight))[: order - 1])
    # t^order less the monic polynomial of that degree is reproduced exactly, which leaves minus its value at 0.
    moment = math.prod(norm.item() ** 2 for norm in recurrence.norm[1:order:2])
    return float((widths * effective**2).sum()), moment
