"""The response between a lattice of gen and the cells of reco in which jets were counted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response.density import ResponseDensity
from copulorpe.response.unfolding.classes import Conditions
from copulorpe.response.unfolding.measured import Measured

# The lattice reaches at most this far in log beyond the cells of reco.
_FARTHEST = 1.6
# It ends sooner where a jet has less than these chances of reaching them.
_FROM_BELOW = 1e-6
_FROM_ABOVE = 1e-3
# A cell that is nearly all fakes is taken to have this share of true jets.
_LEAST_PURITY = 0.01
_POINTS_IN_A_BIN = 64


@dataclass(frozen=True, eq=False)
class Lattice:
    """Cells of log gen. A spectrum is the log of the number of jets per unit of log gen, at their centres."""

    edges: Array

    @classmethod
    def around(cls, density: ResponseDensity, measured: Measured) -> "Lattice":
        """Equal cells that hold every gen whose jets can migrate into the measured cells."""
        lowest, highest = np.log(measured.edges[[0, -1]])
        medians = density.at(measured.typical.at_each(np.array([lowest, highest]))[0]).ppf(0.5)
        first = lowest - np.log(medians.max()) - _FARTHEST
        last = highest - np.log(medians.min()) + _FARTHEST
        steps = np.arange(np.floor((first - lowest) / measured.spacing), (last - lowest) / measured.spacing)
        edges = lowest + measured.spacing * steps
        predictors = measured.typical.at_each(edges)[0]
        responses = density.at(predictors)

        def chance_above(log_reco: float) -> Array:
            return np.exp(responses.log_sf(np.exp(log_reco - predictors[0]))).reshape(-1, len(edges))

        reaches = (chance_above(lowest).max(axis=0) > _FROM_BELOW) & (
            1 - chance_above(highest).min(axis=0) > _FROM_ABOVE
        )
        places = np.flatnonzero(reaches)
        return cls(edges[max(places[0] - 1, 0) : places[-1] + 2])

    @cached_property
    def centres(self) -> Array:
        return midpoints(self.edges)

    def widths(self, ends: tuple[float, float]) -> Array:
        """The part of each cell that lies between two values of log gen."""
        return np.diff(np.clip(self.edges, *ends))

    def integrals(self, spectrum: Array, edges: Array) -> Array:
        """The number of jets between these `edges` of log gen, shared out among the cells: (bins, cells).

        The spectrum is linear between the centres. A row's sum is the count, and the row is its gradient.
        """
        points = edges[:-1, None] + np.outer(np.diff(edges), midpoints(np.linspace(0, 1, _POINTS_IN_A_BIN + 1)))
        position = (points - self.centres[0]) / (self.centres[1] - self.centres[0])
        left = np.clip(np.floor(position).astype(int), 0, len(self.centres) - 2)
        fraction = position - left
        jets = np.exp(spectrum[left] * (1 - fraction) + spectrum[left + 1] * fraction)
        jets *= np.diff(edges)[:, None] / _POINTS_IN_A_BIN
        integrals = np.zeros((len(points), len(self.centres)))
        bins = np.arange(len(points))[:, None]
        np.add.at(integrals, (bins, left), jets * (1 - fraction))
        np.add.at(integrals, (bins, left + 1), jets * fraction)
        return integrals


def migration(density: ResponseDensity, jets: Conditions, lattice: Lattice, edges: Array) -> tuple[Array, Array]:
    """The response of each of some jets, between cells of reco that lie above its threshold.

    Returns
    -------
    seen : ndarray (jets, cells of reco, cells of gen)
        The chance that a generated jet has a partner that is kept, in each cell of reco.
    with_fakes : ndarray, of the same shape
        The same, over the share of the cell's jets that are not fakes.
    """
    fine = _subdivided(edges, lattice) if density.turn_on or density.fakes else edges
    middles = np.sqrt(fine[:-1] * fine[1:])
    predictors, cut = jets.at_each(lattice.centres)
    gen = np.exp(predictors[0])
    responses = density.at(predictors)
    above = np.exp([responses.log_sf(edge / gen) for edge in fine])
    chances = np.maximum(above[:-1] - above[1:], 0)
    if density.turn_on is not None:
        selected = density.at(predictors, cut)
        chances *= np.exp([selected.log_kept(middle / gen) for middle in middles])
    if density.matching is not None:
        chances *= expit(density.matching(predictors)[0])
    chances = chances.reshape(len(middles), len(jets), -1).transpose(1, 0, 2)
    purity = np.ones((len(jets), len(middles), 1))
    if density.fakes is not None:
        log_odds = density.fakes(jets.at_each(np.log(middles))[0])[0]
        purity = np.maximum(expit(-log_odds), _LEAST_PURITY).reshape(purity.shape)
    firsts = np.searchsorted(fine, edges[:-1])
    return np.add.reduceat(chances, firsts, axis=1), np.add.reduceat(chances / purity, firsts, axis=1)


def _subdivided(edges: Array, lattice: Lattice) -> Array:
    """With more edges, so that a turn-on and the share of fakes hardly change within a cell."""
    parts = np.maximum(np.round(np.diff(np.log(edges)) / np.diff(lattice.edges)[0]), 1).astype(int)
    pieces = [np.geomspace(low, high, count + 1)[:-1] for low, high, count in zip(edges, edges[1:], parts)]
    return np.append(np.concatenate(pieces), edges[-1])
