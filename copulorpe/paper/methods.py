"""The estimators of the study, each as a function from samples to their integrated squared errors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from copulorpe.correction.fitting import fit_correction
from copulorpe.correction.start import Counts, Search
from copulorpe.distributions.distribution import Distribution
from copulorpe.marginal.fitting import fit_marginal
from copulorpe.numerics.arrays import Array
from copulorpe.paper.kernel import kde
from copulorpe.paper.likelihood import local_likelihood
from copulorpe.paper.series import orthogonal_series
from copulorpe.paper.truths import Truth
from copulorpe.smoothing.binning import bin_rows
from copulorpe.variables.known import Points

Method = Callable[[Sequence[Array], Truth], Array]

_CELLS = 256


def methods_of(table: str, alphas: Sequence[float]) -> dict[str, Method]:
    """The columns of a table, other than the oracle's."""
    if table == "cv":
        return {rule.upper(): partial(cross_validated, select=rule) for rule in ("lscv", "rlcv")}
    if table == "alpha":
        return {f"alpha {alpha:g}": partial(cross_validated, select="rlcv", alpha=alpha) for alpha in alphas}
    return {
        "LOrPE": partial(_fitted, lambda x, truth: fit_marginal(x, support=truth.window, start=None, select="plugin")),
        # As in the paper, the kernel estimate and the series are not told the support.
        "KDE": partial(_fitted, lambda x, _: kde(x)),
        "LLDE": partial(_fitted, lambda x, truth: local_likelihood(x, support=truth.support)),
        "OSDE": partial(_fitted, lambda x, _: orthogonal_series(x)),
        "default": partial(_fitted, lambda x, truth: fit_marginal(x, support=truth.support)),
    }


def _fitted(fit: Callable[[Array, Truth], Distribution], samples: Sequence[Array], truth: Truth) -> Array:
    return np.array([truth.squared_error(fit(x, truth)) for x in samples])


def cross_validated(samples: Sequence[Array], truth: Truth, **options: Any) -> Array:
    """Plain LOrPE with the options and candidates of `fit_marginal`, scored on the selector's own cells.

    That leaves out the fine tabulation of the winner, which is most of the cost of a fit.
    """
    example = fit_marginal(samples[0], support=truth.window, start=None, **options)
    bandwidths, degrees = example.choice.scan.bandwidths.tolist(), example.choice.scan.degrees.tolist()
    expected, errors = truth.shares(_CELLS) * _CELLS, []
    for x in samples:
        unit = (x - truth.window[0]) / truth.length
        histogram = bin_rows([Points(unit)], [_CELLS])
        estimate = fit_correction(Counts(histogram), None, Search(bandwidths, degrees, positive=False), example.options)
        errors.append(np.mean((estimate.values - expected) ** 2) / truth.length)
    return np.array(errors)
