"""Sorting jets by their given columns and thresholds into classes that respond alike, by k-means."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit

from copulorpe.numerics.arrays import Array
from copulorpe.response.density import ResponseDensity
from copulorpe.response.start import Curves
from copulorpe.response.unfolding.settings import SETTINGS

# A spectrum falls by about this power of pT, so 1% in the scale changes a count by so many percent.
_STEEPNESS = 4.0
# Signatures closer than this are one.
_DECIMALS = 4


@dataclass(frozen=True, eq=False)
class Conditions:
    """The `given` columns and the threshold of each of some jets."""

    given: Sequence[Array]
    cut: Array

    def __len__(self) -> int:
        return len(self.cut)

    def take(self, rows: Array) -> "Conditions":
        return Conditions([x[rows] for x in self.given], self.cut[rows])

    def at_each(self, log_pt: Array) -> tuple[list[Array], Array]:
        """The predictors and the threshold of every jet at every log pT. The pT changes fastest."""
        given = [np.repeat(x, len(log_pt)) for x in self.given]
        return [np.tile(log_pt, len(self)), *given], np.repeat(self.cut, len(log_pt))


@dataclass(frozen=True, eq=False)
class Classes:
    """`centres` are the mean signatures of the classes, and `typical` has the jet that is nearest to each."""

    density: ResponseDensity
    probes: Array
    centres: Array
    typical: Conditions

    @classmethod
    def of(cls, density: ResponseDensity, jets: Conditions, gen_edges: Array) -> "Classes":
        """The classes of a sample of jets. They are compared at the two ends of the bins."""
        from scipy.cluster.vq import kmeans2, vq

        probes = np.log(gen_edges[[0, -1]])
        signatures = _signatures(density, probes, jets)
        centres = np.unique(signatures, axis=0)
        if len(centres) > SETTINGS.classes:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "One of the clusters is empty")
                centres, members = kmeans2(signatures, _spread_out(signatures), minit="matrix")
            centres = centres[np.unique(members)]
        return cls(density, probes, centres, jets.take(vq(centres, signatures)[0]))

    def __len__(self) -> int:
        return len(self.centres)

    def of_each(self, jets: Conditions) -> Array:
        """The number of each jet's class."""
        from scipy.cluster.vq import vq

        if len(self) == 1 or not len(jets):
            return np.zeros(len(jets), int)
        return np.asarray(vq(_signatures(self.density, self.probes, jets), self.centres)[0], int)


def _signatures(density: ResponseDensity, probes: Array, jets: Conditions) -> Array:
    """A row for each jet, of what its response does to a steep spectrum. A unit is a factor of e in the count."""
    features = [np.log(jets.cut + np.exp(probes[0]))]
    for log_gen in probes:
        predictors = [np.full(len(jets), log_gen), *jets.given]
        curves = Curves.at(density.start, predictors)
        width = curves.scale / np.maximum(curves.location, curves.scale)
        features.append(_STEEPNESS * np.log(np.maximum(curves.location, curves.scale)))
        features.append(_STEEPNESS * width)
        if density.matching is not None:
            features.append(log_expit(density.matching(predictors)[0]))
    return np.column_stack(features).round(_DECIMALS)


def _spread_out(signatures: Array) -> Array:
    """First centres for k-means, each the farthest from those before it. A rare kind of jet then gets its own."""
    distances = np.sum((signatures - signatures.mean(axis=0)) ** 2, axis=1)
    centres = []
    for _ in range(SETTINGS.classes):
        centres.append(signatures[distances.argmax()])
        distances = np.minimum(distances, np.sum((signatures - centres[-1]) ** 2, axis=1))
    return np.array(centres)
