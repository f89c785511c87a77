"""Integrating and sampling a chain over a region, by adaptive importance sampling.

A column is *hidden* if it is not a point and comes before a limited column, so that it must be drawn. Where the paths'
weights are uneven, the hidden columns are *steered* toward the fixed values by a linear fit in normal scores. That fit
is exact for a Gaussian copula.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.copula.cube.chain import Chain, walk
from copulorpe.copula.cube.simulation import (
    ROUGH,
    Estimate,
    batches,
    draw_by_rejection,
    is_for_probability,
    mean_weights,
    relative_weights,
)
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms
from copulorpe.variables.known import Points, Region, row_count

# The numbers of paths for a density, and for a probability. Each is tried only where the last fell short.
_DENSITY_PATHS = (128, 512, 2048, 8192)
_PROBABILITY_PATHS = (*_DENSITY_PATHS, 32768)
# A steer is learnt from at most so many paths.
_MOST_LEARNING_PATHS = 2048
# A row is steered if its paths' effective number is below this share of their count.
_LEAST_EFFICIENCY = 0.25
# This share of the paths is never steered, so that a poor steer costs at most its inverse in variance.
_UNSTEERED = 0.25
# Before rejection sampling, the steer is improved until the mean has this relative error.
_DRAWING_TOLERANCE = 0.03


class ChainWithin:
    """A chain within a region whose ends are vectors. `chain_width` is about how many arrays the chain holds.

    Attributes
    ----------
    hidden : int
        The number of hidden columns.
    shift : ndarray of shape (rows, hidden)
    root : ndarray of shape (rows, hidden, hidden)
        Each row's steer sends the standard normal scores z of its hidden columns to shift + root @ z.
    """

    def __init__(self, new_chain: Callable[[], Chain], region: Region, chain_width: int) -> None:
        self.new_chain = new_chain
        self.region = region
        self.chain_width = chain_width
        self.rows = np.arange(row_count(region))
        spans = [region[column] for column in new_chain().order]
        last_limited = max((place for place, span in enumerate(spans) if span), default=0)
        self.hidden = sum(not isinstance(span, Points) for span in spans[:last_limited])
        self.shift = np.zeros((len(self.rows), self.hidden))
        self.root = np.tile(np.eye(self.hidden), (len(self.rows), 1, 1))

    def log_mean(self, tolerance: float) -> Estimate:
        """The mean density over each row's region. Finding it also improves the steer."""
        weigh = partial(self.paths, learn=True)
        if not self.hidden:
            _, log_weights = weigh(self.rows, np.zeros((1, 1, 1)))
            return Estimate(log_weights[:, 0], np.zeros(len(self.rows)))
        counts = _PROBABILITY_PATHS if is_for_probability(tolerance) else _DENSITY_PATHS
        return mean_weights(weigh, self.rows, self.hidden + 1, counts, tolerance)

    def draw(self, owners: Array, rng: np.random.Generator) -> Array:
        """A point from the region of each row that is listed in `owners`, as (columns, owners)."""
        dimension = len(self.region)
        if not self.hidden:
            u, _ = self.paths(owners, open_uniforms(rng, (len(owners), 1, dimension + 1)))
            return u[..., 0]
        is_rough = self.log_mean(_DRAWING_TOLERANCE).error.max() > ROUGH
        return draw_by_rejection(self.paths, owners, (dimension, dimension + 2), rng, is_rough=is_rough)

    def paths(self, rows: Array, uniforms: Array, *, learn: bool = False) -> tuple[Array, Array]:
        """`Paths`, as far down the chain as the uniforms last.

        The first uniforms draw the hidden columns, the next says whether a path is steered, and the rest draw the
        columns that follow. With `learn`, the paths improve the steer, and their points are not kept.
        """
        count = uniforms.shape[1]
        u = np.empty((0 if learn else len(self.region), len(rows), count))
        log_weights = np.empty((len(rows), count))
        for batch in batches(np.arange(len(rows)), count * self.chain_width // 4):
            own = uniforms if len(uniforms) == 1 else uniforms[batch]
            scores, levels, log_ratio = self._steered(rows[batch], own[..., self.hidden], own[..., : self.hidden])
            later_levels = own[..., self.hidden + 1 :]
            region = [span and span[rows[batch], None] for span in self.region]
            walked = walk(self.new_chain(), region, [*np.moveaxis(levels, -1, 0), *np.moveaxis(later_levels, -1, 0)])
            log_weights[batch] = walked.log_weight + log_ratio
            if not learn:
                for column, values in walked.u.items():
                    u[column, batch] = values
            elif self.hidden and walked.levels and 2 * self.hidden < count <= _MOST_LEARNING_PATHS:
                self._learn(rows[batch], log_weights[batch], scores, walked.levels)
        return u, log_weights

    def _steered(self, rows: Array, choices: Array, levels: Array) -> tuple[Array, Array, Array]:
        """The scores and the levels of the hidden columns, and what steering them adds to the log weights."""
        scores = ndtri(levels)
        shift = self.shift[rows, None]
        root = self.root[rows]
        if not shift.any():
            return scores, levels, np.zeros(())
        scores = np.where(choices[..., None] < _UNSTEERED, scores, shift + scores @ root.mT)
        whitened = (scores - shift) @ np.linalg.inv(root).mT
        log_determinant = np.linalg.slogdet(root).logabsdet[:, None]
        log_steered_over_plain = np.sum(scores**2 - whitened**2, axis=-1) / 2 - log_determinant
        log_proposal = np.logaddexp(np.log(_UNSTEERED), np.log(1 - _UNSTEERED) + log_steered_over_plain)
        return scores, ndtr(scores), -log_proposal

    def _learn(self, rows: Array, log_weights: Array, scores: Array, levels: list[Array]) -> None:
        weights, _ = relative_weights(log_weights)
        efficiency = weights.mean(axis=1) ** 2 / np.mean(weights**2, axis=1)
        uneven = efficiency < _LEAST_EFFICIENCY
        if uneven.any():
            scores = np.broadcast_to(scores, (*weights.shape, self.hidden))[uneven]
            reached = np.stack([np.broadcast_to(level, weights.shape)[uneven] for level in levels], axis=-1)
            self.shift[rows[uneven]], self.root[rows[uneven]] = _steer(scores, reached)


def _steer(scores: Array, levels: Array) -> tuple[Array, Array]:
    """The mean and the Cholesky factor of the hidden scores' posterior, if the points' scores were linear in them.

    `scores` is (rows, paths, hidden), and `levels`, the conditional levels of the points, is (rows, paths, points).
    """
    design = np.concatenate([np.ones_like(scores[..., :1]), scores], axis=-1)
    targets = ndtri(levels.clip(1e-12, 1 - 1e-12))
    ridge = 1e-3 * np.eye(design.shape[-1])
    coefficients = np.linalg.solve(design.mT @ design + ridge, design.mT @ targets)
    intercepts = coefficients[:, :1]
    slopes = coefficients[:, 1:]
    # What the line misses counts as noise, which widens the steer.
    noise = 1 + np.var(targets - design @ coefficients, axis=1, keepdims=True)
    covariance = np.linalg.inv(np.eye(scores.shape[-1]) + (slopes / noise) @ slopes.mT)
    mean = -covariance @ (slopes / noise) @ intercepts.mT
    return mean[..., 0], np.linalg.cholesky(covariance)
