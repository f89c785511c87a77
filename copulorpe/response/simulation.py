"""A toy calorimeter whose response is known exactly.

The response is a Gaussian core, with noise, stochastic and constant terms, less an exponential loss in
some jets. It is not a Johnson curve, in the response or in its logarithm.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from copulorpe.errors import InputError, check_count
from copulorpe.frames.labelled import as_dataset
from copulorpe.numerics.arrays import Array

PT_RANGE = (10.0, 1000.0)
MAX_ETA = 3.0


@dataclass(frozen=True, eq=False)
class Calorimeter:
    """The true response of some jets: `peak` (1 + `width` Z - `loss` E), the last term with chance `leaky`."""

    peak: Array
    width: Array
    leaky: Array
    loss: Array

    @classmethod
    def at(cls, pt: Array, eta: Array) -> "Calorimeter":
        crack = np.exp(-(((np.abs(eta) - 1.4) / 0.15) ** 2) / 2)
        endcap = ndtr((np.abs(eta) - 1.6) / 0.3)
        peak = (1 - (0.22 + 0.04 * endcap) * (pt / 20) ** -0.3) * (1 - 0.08 * crack)
        width = np.sqrt((2 / pt) ** 2 + (0.8 + 0.1 * endcap) ** 2 / pt + 0.04**2) * (1 + 0.15 * crack)
        return cls(peak, width, 0.08 + 0.1 * crack, 0.06 + 0.5 * width)

    def cdf(self, response: Array) -> Array:
        z, ratio = (response / self.peak - 1) / self.width, self.width / self.loss
        return ndtr(z) + self.leaky * np.exp(ratio * z + ratio**2 / 2 + log_ndtr(-z - ratio))

    def quantile(self, level: float) -> Array:
        low, high = np.zeros_like(self.peak), 4 * self.peak
        for _ in range(26):
            middle = (low + high) / 2
            below = self.cdf(middle) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    def median_and_resolution(self) -> tuple[Array, Array]:
        low, median, high = (self.quantile(ndtr(z)) for z in (-1, 0, 1))
        return median, (high - low) / (2 * median)

    def draw(self, rng: np.random.Generator) -> Array:
        n = len(self.peak)
        lost = (rng.random(n) < self.leaky) * self.loss * rng.exponential(size=n)
        return self.peak * (1 + self.width * rng.normal(size=n) - lost)


def simulate_jets(n: int, *, rng: Any = None, threshold: float = 15.0, truth: bool = False) -> Any:
    """A Dataset of n jets that passed `threshold`, with columns `pt_gen`, `eta_gen` and `pt_reco`.

    Jets are generated evenly in log pT from 10 to 1000 GeV and in eta from -3 to 3. The response falls at low
    pT, has a low tail, and dips in a crack at |eta| = 1.4. `truth` adds each jet's `true_median`,
    `true_resolution` and `true_efficiency`, defined as in `JetResponse.summary`.

    >>> bool(simulate_jets(100, rng=0).pt_reco.min() >= 15)
    True
    """
    check_count(n)
    if not (isinstance(threshold, int | float | np.number) and 0 <= threshold <= PT_RANGE[1] / 2):
        raise InputError(f"the threshold is {threshold!r}; give a number from 0 to {PT_RANGE[1] / 2:g} GeV")
    rng, jets = np.random.default_rng(rng), np.empty((3, 0))
    while jets.shape[1] < n:
        pt = PT_RANGE[0] * (PT_RANGE[1] / PT_RANGE[0]) ** rng.random(n)
        eta = rng.uniform(-MAX_ETA, MAX_ETA, n)
        reco = pt * Calorimeter.at(pt, eta).draw(rng)
        jets = np.hstack([jets, np.array([pt, eta, reco])[:, reco > threshold]])
    pt, eta, reco = jets[:, :n]
    columns = {"pt_gen": pt, "eta_gen": eta, "pt_reco": reco}
    if truth:
        calorimeter = Calorimeter.at(pt, eta)
        columns["true_median"], columns["true_resolution"] = calorimeter.median_and_resolution()
        columns["true_efficiency"] = 1 - calorimeter.cdf(threshold / pt)
    return as_dataset(columns, ["GeV" if name.startswith("pt") else "" for name in columns], {"threshold": threshold})
