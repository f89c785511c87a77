"""A toy calorimeter whose response is known exactly.

The response is a Gaussian core, with noise, stochastic and constant terms, less an exponential loss in
some jets. It is not a Johnson curve, in the response or in its logarithm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import log_ndtr, ndtr

from copulorpe.deferred import xr
from copulorpe.errors import InputError, check_count, check_size
from copulorpe.frames.labelled import as_dataset
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator

PT_RANGE = (10.0, 1000.0)
MAX_ETA = 3.0
FLAVOURS = {"b": 0.2, "gluon": 0.45, "light": 0.35}
USUAL_TURN_ON = (18.0, 2.0)


@dataclass(frozen=True, eq=False)
class Calorimeter:
    """The true response of some jets: `peak` (1 + `width` Z - `loss` E), the last term with chance `leaky`."""

    peak: Array
    width: Array
    leaky: Array
    loss: Array

    @classmethod
    def at(cls, pt: Array, eta: Array, pileup: Array | float = 0.0, flavour: Array | str = "light") -> "Calorimeter":
        """`pileup` is the energy under the jet, rho times area, of which a fifth is not subtracted."""
        crack = np.exp(-(((np.abs(eta) - 1.4) / 0.15) ** 2) / 2)
        endcap = ndtr((np.abs(eta) - 1.6) / 0.3)
        is_gluon, is_b = flavour == "gluon", flavour == "b"
        deficit = (0.22 + 0.04 * endcap + 0.05 * is_gluon) * (pt / 20) ** -0.3 + 0.02 * is_b
        peak = (1 - deficit) * (1 - 0.08 * crack) + 0.2 * pileup / pt
        width = np.sqrt((2 / pt) ** 2 * (1 + pileup / 10) + (0.8 + 0.1 * endcap) ** 2 / pt + 0.04**2)
        width = width * (1 + 0.15 * crack)
        return cls(peak, width, 0.08 + 0.1 * crack + 0.1 * is_b, 0.06 + 0.5 * width)

    @classmethod
    def of(cls, jets: Mapping[str, Any]) -> "Calorimeter":
        """The truth for a table with the columns of `simulate_jets`."""
        pileup = np.asarray(jets["rho"] * jets["area"]) if "rho" in jets else 0.0
        flavour = np.asarray(jets["flavour"]) if "flavour" in jets else "light"
        return cls.at(np.asarray(jets["pt_gen"]), np.asarray(jets["eta_gen"]), pileup, flavour)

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

    def efficiency(self, pt: Array, threshold: float, turn_on: tuple[float, float] | None = None) -> Array:
        """A turn-on is a second threshold that is drawn from a normal distribution."""
        if turn_on is None:
            return 1 - self.cdf(threshold / pt)
        middle, width = turn_on
        least, (places, weights) = float(np.clip((threshold - middle) / width, -6, 6)), leggauss(32)
        z = least + (6 - least) * (places + 1) / 2
        weights = weights * np.exp(-z * z / 2) * (6 - least) / 2 / np.sqrt(2 * np.pi)
        lost = sum(weight * self.cdf(cut / pt) for weight, cut in zip(weights, middle + width * z))
        return np.asarray(1 - lost - ndtr(least) * self.cdf(threshold / pt))

    def draw(self, rng: np.random.Generator) -> Array:
        n = len(self.peak)
        lost = (rng.random(n) < self.leaky) * self.loss * rng.exponential(size=n)
        return self.peak * (1 + self.width * rng.normal(size=n) - lost)


def simulate_jets(
    n: int,
    *,
    rng: Seed = None,
    threshold: float = 15.0,
    truth: bool = False,
    pileup: bool = False,
    flavours: bool = False,
    turn_on: bool | tuple[float, float] = False,
) -> "xr.Dataset":
    """Draw jets from a toy calorimeter.

    Jets are generated evenly in log pT from 10 to 1000 GeV and in eta from -3 to 3. The response falls at low
    pT, has a low tail, and dips in a crack at ``|eta| = 1.4``.

    Parameters
    ----------
    n : int
        The number of jets that pass the selection.
    rng : int or numpy.random.Generator, optional
        The seed.
    threshold : float, default 15
        Jets with a lower `pt_reco` are lost.
    truth : bool, default False
        Whether to add `true_median`, `true_resolution` and `true_efficiency`, as `JetResponse.summary` defines them.
    pileup : bool, default False
        Whether to add `rho` and `area`, whose product shifts and widens the response of soft jets.
    flavours : bool, default False
        Whether to add `flavour`: "light", "gluon" with a lower response, or "b" with a longer low tail.
    turn_on : bool or (float, float), default False
        The middle and the width, in GeV, of an error function in `pt_reco` that gives a jet's chance of being
        kept. True stands for (18, 2).

    Returns
    -------
    xarray.Dataset
        `pt_gen`, `eta_gen`, `pt_reco` and the columns that were asked for.

    Examples
    --------
    >>> import copulorpe as cl
    >>> bool(cl.simulate_jets(100, rng=0).pt_reco.min() >= 15)
    True
    >>> list(cl.simulate_jets(100, rng=0, pileup=True, flavours=True, turn_on=True))
    ['pt_gen', 'eta_gen', 'rho', 'area', 'flavour', 'pt_reco']
    """
    check_size("a simulation", [check_count(n), 10], "simulate it in parts")  # It holds about ten columns.
    if not (isinstance(threshold, int | float | np.number) and 0 <= threshold <= PT_RANGE[1] / 2):
        raise InputError(f"the threshold is {threshold!r}; give a number from 0 to {PT_RANGE[1] / 2:g} GeV")
    curve = USUAL_TURN_ON if turn_on is True else turn_on or None
    if curve is not None and not (np.shape(curve) == (2,) and all(0 < x <= PT_RANGE[1] / 2 for x in curve)):
        raise InputError(f"turn_on is {turn_on!r}; give True, or its middle and width, such as (18, 2)")
    rng = generator(rng)
    batches: list[dict[str, Array]] = []
    while not batches or sum(len(batch["pt_gen"]) for batch in batches) < n:
        jets = {"pt_gen": PT_RANGE[0] * (PT_RANGE[1] / PT_RANGE[0]) ** rng.random(n)}
        jets["eta_gen"] = rng.uniform(-MAX_ETA, MAX_ETA, n)
        if pileup:
            jets |= {"rho": 5 + 35 * rng.beta(2, 2, n), "area": 0.4 + 0.2 * rng.beta(2, 2, n)}
        if flavours:
            jets["flavour"] = rng.choice(list(FLAVOURS), n, p=list(FLAVOURS.values()))
        jets["pt_reco"] = jets["pt_gen"] * Calorimeter.of(jets).draw(rng)
        kept = jets["pt_reco"] > (threshold if curve is None else np.maximum(threshold, rng.normal(*curve, n)))
        batches.append({name: values[kept] for name, values in jets.items()})
    jets = {name: np.concatenate([batch[name] for batch in batches])[:n] for name in batches[0]}
    if truth:
        calorimeter = Calorimeter.of(jets)
        jets["true_median"], jets["true_resolution"] = calorimeter.median_and_resolution()
        jets["true_efficiency"] = calorimeter.efficiency(jets["pt_gen"], threshold, curve)
    units = ["GeV" if name in ("pt_gen", "pt_reco", "rho") else "" for name in jets]
    return as_dataset(jets, units, {"threshold": threshold})
