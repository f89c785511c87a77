"""The oracle: the bandwidth and degree with the least MISE, found with the truth in hand.

On a histogram either estimator is a matrix that does not depend on the data, so each is built once for all
densities, sizes and samples. Before clipping its MISE has a closed form, which rules out most candidates.
Clipping and normalising lower the MISE too much to be ignored, so the rest are simulated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, Literal

import numpy as np

from copulorpe.execution.progress import track
from copulorpe.numerics.arrays import Array
from copulorpe.paper.kernel import kernel_taps
from copulorpe.paper.truths import Truth
from copulorpe.smoothing.filters import filter_matrices
from copulorpe.smoothing.polynomials import step_taper

Estimator = Literal["LOrPE", "KDE", "mirrored KDE"]
KERNEL: Final = "quadweight"
# A candidate whose unclipped MISE is this many times the best so far is not simulated.
_HOPELESS = 1.6
_CELLS_PER_BANDWIDTH = 8


@dataclass(frozen=True)
class Search:
    """How hard to look. The winner on `trials` samples is scored on `replicates` new ones, lest luck flatter it."""

    cells: int
    per_octave: int
    trials: int
    replicates: int
    max_degree: int = 20


@dataclass(frozen=True, eq=False)
class Optimum:
    """`bandwidth` is in data units, and `errors` are the integrated squared errors of the new samples."""

    bandwidth: float
    degree: int
    errors: Array


def filters(kind: Estimator, bandwidth: float, degrees: Sequence[int], cells: int) -> Array:
    """For each degree, the matrix from a histogram on the unit interval to its estimate."""
    if kind == "LOrPE":
        return filter_matrices(KERNEL, "truncate", bandwidth, tuple(map(step_taper, degrees)), cells)
    cell = np.arange(cells)
    matrices = []
    for degree in degrees:
        taps = kernel_taps(KERNEL, degree, bandwidth * cells)
        by_distance = np.pad(taps[len(taps) // 2 :], (0, 2 * cells))
        # In the lower bound only: the upper end of the window is not an edge of the truth.
        image = by_distance[cell[:, None] + cell + 1] if kind == "mirrored KDE" else 0
        matrices.append(by_distance[np.abs(cell[:, None] - cell)] + image)
    return np.array(matrices)


def find_optima(
    kind: Estimator, cases: Sequence[tuple[Truth, int]], limits: Sequence[float], search: Search, seed: int
) -> list[list[Optimum]]:
    """For each pair of a truth and a sample size, the optimum among the bandwidths up to each of `limits`."""
    shares = np.array([truth.shares(search.cells) for truth, _ in cases])
    sizes = np.array([n for _, n in cases])
    trials = [np.random.default_rng([seed, n]).multinomial(n, p, search.trials) / n for n, p in zip(sizes, shares)]
    # Away from the edges, an odd degree has the kernel of the even one below it.
    degrees = range(0, search.max_degree + 1, 1 if kind == "LOrPE" else 2)
    least, best = np.full((len(cases), len(limits)), np.inf), np.zeros((len(cases), len(limits), 2))
    for bandwidth in track(_bandwidths(search), f"oracle of {kind}"):
        matrices = filters(kind, bandwidth, degrees, search.cells)
        unclipped = linear_error(matrices, shares, sizes)
        for case, (truth, _) in enumerate(cases):
            allowed = bandwidth * truth.length <= np.array(limits)
            for k in np.argsort(unclipped[:, case]):
                if unclipped[k, case] > _HOPELESS * least[case, allowed].max(initial=0):
                    break
                error = _errors(matrices[k], trials[case], shares[case]).mean()
                better = allowed & (error < least[case])
                least[case, better], best[case, better] = error, (bandwidth, degrees[k])

    optima = []
    for (truth, n), winners in track(list(zip(cases, best.tolist())), "scoring the optima"):
        scored = {(h, m): score(kind, truth, n, h, int(m), search, seed) for h, m in set(map(tuple, winners))}
        optima.append([scored[h, m] for h, m in winners])
    return optima


def score(kind: Estimator, truth: Truth, n: int, bandwidth: float, degree: int, search: Search, seed: int) -> Optimum:
    """The errors of one choice on new samples. `bandwidth` is on the unit scale."""
    # Cells as wide as the kernel would hide its bias at an edge. Narrow kernels need fewer samples, too.
    finer = math.ceil(_CELLS_PER_BANDWIDTH / (bandwidth * search.cells))
    shares = truth.shares(search.cells * finer)
    histograms = np.random.default_rng([seed, n, 1]).multinomial(n, shares, search.replicates // finer**2) / n
    errors = _errors(filters(kind, bandwidth, [degree], len(shares))[0], histograms, shares)
    return Optimum(bandwidth * truth.length, degree, errors * len(shares) / truth.length)


def linear_error(matrices: Array, shares: Array, sizes: Array) -> Array:
    """The exact mean of the summed squared errors in the cells' shares, for each matrix (rows) and case."""
    mean = matrices @ shares.T
    variance = np.einsum("kij,kij->kj", matrices, matrices) @ shares.T - (mean**2).sum(axis=1)
    return ((mean - shares.T) ** 2).sum(axis=1) + variance / sizes


def _errors(matrix: Array, histograms: Array, shares: Array) -> Array:
    estimates = np.maximum(histograms @ matrix.T, 0)
    return ((estimates / estimates.sum(axis=1, keepdims=True) - shares) ** 2).sum(axis=1)


def _bandwidths(search: Search) -> list[float]:
    """From two cells to eight windows, where LOrPE is all but the Legendre series.

    Whole octaves come first, so that good candidates are known early and the rest are dismissed cheaply.
    """
    rungs = range(-round(math.log2(search.cells / 2) * search.per_octave), 3 * search.per_octave + 1)
    return [2 ** (k / search.per_octave) for k in sorted(rungs, key=lambda k: (k % search.per_octave, abs(k)))]
