"""The direct plug-in bandwidth of Sheather and Jones (1991)."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import convolve
from scipy.special import eval_hermitenorm

from copulorpe.frames.aliases import ColumnName, TableLike
from copulorpe.paper.sample import Sample, open_sample
from copulorpe.smoothing.kernels import Kernel, profile, reach
from copulorpe.smoothing.plugin import plugin_rule
from copulorpe.variables.support import REAL_LINE

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def sheather_jones(
    x: TableLike, *, weights: ArrayLike | ColumnName | None = None, missing: Literal["raise", "drop"] = "raise"
) -> float:
    """The two-stage plug-in bandwidth of a Gaussian kernel, started from the sample's standard deviation.

    Parameters
    ----------
    x : array_like or table
        One column, in memory or on dask.
    weights : array_like or str, optional
        A weight for each row, or the name of their column. Only their ratios count, and some may be negative.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have gaps.

    Returns
    -------
    float
        The kernel's standard deviation, in the units of the data.

    Examples
    --------
    >>> import numpy as np
    >>> import copulorpe as cl
    >>> x = np.random.default_rng(0).normal(size=10_000)
    >>> round(cl.paper.sheather_jones(x), 2)  # the best for a normal is 1.06 n^(-1/5)
    0.17
    """
    return plugin_bandwidth(open_sample(x, None, weights, missing))


def plugin_bandwidth(sample: Sample, kernel: Kernel = "gaussian", order: int = 2) -> float:
    """The rule for any kernel: the best bandwidth for the normal density that is as curved as the data.

    At order 2 that is the exact conversion between kernels. Above it, it is a rule of thumb.
    """
    sample, n = replace(sample, support=REAL_LINE), sample.table.size
    # In units of the standard deviation. Each roughness sets the pilot bandwidth for the one below it.
    roughness = 105 / (32 * math.sqrt(math.pi))
    for derivative in (3, 2):
        at_zero = abs(eval_hermitenorm(2 * derivative, 0)) / _ROOT_TWO_PI
        pilot = (2 * at_zero / (n * roughness)) ** (1 / (2 * derivative + 3))
        roughness = _roughness(sample, derivative, pilot)
    scale = sample.std * (3 / (8 * math.sqrt(math.pi) * roughness)) ** 0.2
    return plugin_rule(n, scale, kernel=kernel, degree=order - 2).bandwidth


def _roughness(sample: Sample, derivative: int, pilot: float) -> float:
    """The kernel estimate of the integral of the density's squared derivative."""
    nodes, mass = sample.on_nodes(pilot * sample.std, 0)
    step = (nodes[-1] - nodes[0]) / (len(nodes) - 1) / (pilot * sample.std)
    count = math.ceil(reach("gaussian") / step)
    t = step * np.arange(-count, count + 1)
    taps = eval_hermitenorm(2 * derivative, t) * profile("gaussian", t) / _ROOT_TWO_PI
    return float((-1) ** derivative * mass @ convolve(mass, taps, "same") / pilot ** (2 * derivative + 1))
