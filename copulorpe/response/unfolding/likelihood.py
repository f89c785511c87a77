"""The Poisson likelihood of a spectrum, given the counts of the measured jets."""

from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array

# Each cell expects at least this, which bounds the pull of a jet that the response cannot explain.
_LEAST_EXPECTED = 1e-6


@dataclass(frozen=True, eq=False)
class Folding:
    """The counts y of some cells are Poisson, with the means mu = K exp(spectrum).

    Attributes
    ----------
    kernel : ndarray (measured cells, cells of gen)
        K: the response times the width of each cell of gen, in effective jets.
    counts : ndarray (measured cells,)
        y: the sum of the weights in each cell, in effective jets.
    """

    kernel: Array
    counts: Array

    def expected(self, spectrum: Array) -> Array:
        return np.asarray(self.kernel @ np.exp(spectrum) + _LEAST_EXPECTED)

    def seen(self, spectrum: Array) -> Array:
        """How many of the jets of each cell of gen are expected among the counts."""
        return np.asarray(self.kernel.sum(axis=0) * np.exp(spectrum))

    def origins(self, spectrum: Array) -> Array:
        """For a jet of each measured cell, the chance that it came from each cell of gen."""
        return np.asarray(self.kernel * np.exp(spectrum) / self.expected(spectrum)[:, None])

    def log_likelihoods(self, spectrum: Array) -> Array:
        """Of each cell, but for a constant. A negative count adds no more than an empty cell would."""
        expected = self.expected(spectrum)
        reference = np.maximum(self.counts, 1)
        log_ratio = np.log(expected / reference)
        return np.asarray(self.counts * np.where(self.counts < 0, np.maximum(log_ratio, -3), log_ratio) - expected)

    def gradient(self, spectrum: Array) -> Array:
        """The jets that the E step of EM gives to each cell of gen, less those that are expected there."""
        return np.asarray((self.counts / self.expected(spectrum) - 1) @ self.kernel * np.exp(spectrum))

    def information(self, spectrum: Array) -> Array:
        """Fisher's information about the spectrum: (cells of gen, cells of gen)."""
        roots = self.kernel * np.exp(spectrum) / np.sqrt(self.expected(spectrum))[:, None]
        return np.asarray(roots.T @ roots)
