"""The start of a spectrum: a power law that may bend and be cut off, fitted through the response.

log(jets per unit of t) = a + b t + c t^2 + d gen / (the highest gen),   where t = log gen
"""

from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.response.unfolding.likelihood import Folding

# The widths of normal priors on a, b, c and d. They matter only where the jets are few.
_PRIOR_WIDTHS = np.array([100.0, 5.0, 1.0, 10.0])
_FIRST_SLOPE = -2.0
_MOST_STEPS = 60
_TOLERANCE = 1e-4
_LARGEST_STEP = 5.0


@dataclass(frozen=True, eq=False)
class SpectrumStart:
    """`spectrum` (cells of gen,) has the posterior `covariance` (cells of gen, cells of gen)."""

    spectrum: Array
    covariance: Array


def fit_start(folding: Folding, log_gen: Array, about: Array | None = None) -> SpectrumStart:
    """Maximise the posterior by Fisher scoring. The prior is centred on the spectrum `about`, or on a power law."""
    t = log_gen - log_gen.mean()
    basis = np.column_stack([np.ones(len(t)), t, t**2, np.exp(t - t[-1])]) * _PRIOR_WIDTHS
    centre = _FIRST_SLOPE * t if about is None else about
    centre = centre + np.log(max(folding.counts.sum(), 0.5) / folding.expected(centre).sum())

    def log_posterior(coefficients: Array) -> float:
        return float(folding.log_likelihoods(centre + basis @ coefficients).sum() - coefficients @ coefficients / 2)

    coefficients = np.zeros(len(_PRIOR_WIDTHS))
    for _ in range(_MOST_STEPS):
        spectrum = centre + basis @ coefficients
        roots = folding.kernel @ (np.exp(spectrum)[:, None] * basis) / np.sqrt(folding.expected(spectrum))[:, None]
        curvature = roots.T @ roots + np.eye(len(coefficients))
        slope = folding.gradient(spectrum) @ basis - coefficients
        step = np.linalg.solve(curvature, slope)
        if step @ slope < _TOLERANCE:
            break
        step /= max(np.abs(basis @ step).max() / _LARGEST_STEP, 1)
        present = log_posterior(coefficients)
        lengths = (length for length in 0.5 ** np.arange(12) if log_posterior(coefficients + length * step) > present)
        if not (length := next(lengths, 0.0)):
            break
        coefficients = coefficients + length * step
    return SpectrumStart(centre + basis @ coefficients, basis @ np.linalg.solve(curvature, basis.T))
