"""Integrating and sampling a chain over a region.

Columns that come before a constrained one, and are not points, must be drawn. Where the paths' weights are uneven,
they are steered toward the fixed values by a linear fit in normal scores, which is exact for a Gaussian copula.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from copulorpe.copula.cube.chain import Chain, walk
from copulorpe.copula.cube.simulation import ROUGH, batches, draw_by_rejection, mean_weights, scaled
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms
from copulorpe.variables.known import Points, Region, row_count

# The last count is only for probabilities, and the last two are too many to learn a steer from.
_PATHS = (128, 512, 2048, 8192, 32768)
# This share of the paths is never steered, so that a poor steer costs at most its inverse in variance.
_UNSTEERED = 0.25
# Before rejection, the steer is improved until the mean has this relative error.
_DRAWING_TOLERANCE = 0.03


class ChainWithin:
    """A chain within a region whose ends are vectors. `width` is about how many arrays the chain holds.

    Each row's steer sends the normal scores z of the `hidden` columns to `shift` + `root` z.
    """

    def __init__(self, new_chain: Callable[[], Chain], region: Region, width: int) -> None:
        self.new_chain, self.region, self.width, self.rows = new_chain, region, width, np.arange(row_count(region))
        spans = [region[column] for column in new_chain().order]
        last = max((k for k, span in enumerate(spans) if span), default=0)
        self.hidden = sum(not isinstance(span, Points) for span in spans[:last])
        self.shift = np.zeros((len(self.rows), self.hidden))
        self.root = np.tile(np.eye(self.hidden), (len(self.rows), 1, 1))

    def log_mean(self, tolerance: float) -> Array:
        """The log of each row's mean density, and its relative standard error. This also improves the steer."""
        weigh = partial(self.paths, learn=True)
        if not self.hidden:
            return np.array([weigh(self.rows, np.zeros((1, 1, 1)))[1][:, 0], np.zeros(len(self.rows))])
        return mean_weights(weigh, self.rows, self.hidden + 1, _PATHS[: 4 if tolerance > 2e-3 else 5], tolerance)

    def draw(self, owners: Array, rng: np.random.Generator) -> Array:
        """A point from the region of each row listed in `owners`."""
        if not self.hidden:
            return self.paths(owners, open_uniforms(rng, (len(owners), 1, len(self.region) + 1)))[0][..., 0]
        is_rough = self.log_mean(_DRAWING_TOLERANCE)[1].max() > ROUGH
        return draw_by_rejection(self.paths, owners, len(self.region), rng, is_rough=is_rough)

    def paths(self, rows: Array, uniforms: Array, *, learn: bool = False) -> tuple[Array, Array]:
        """`Paths`, as far as the uniforms last. The one after the hidden columns' says whether a path is steered."""
        shape = (len(rows), uniforms.shape[1])
        u, log_weights = np.empty((len(self.region) * (not learn), *shape)), np.empty(shape)
        for batch in batches(np.arange(len(rows)), shape[1] * self.width // 4):
            own = uniforms if len(uniforms) == 1 else uniforms[batch]
            scores, levels, correction = self._steered(rows[batch], own[..., self.hidden], own[..., : self.hidden])
            region = [span and span[rows[batch], None] for span in self.region]
            beyond = np.moveaxis(own[..., self.hidden + 1 :], -1, 0)
            walked = walk(self.new_chain(), region, [*np.moveaxis(levels, -1, 0), *beyond])
            log_weights[batch] = walked.log_weight + correction
            if not learn:
                for column, values in walked.u.items():
                    u[column, batch] = values
            elif walked.levels and 2 * self.hidden < shape[1] < _PATHS[3] and self.hidden:
                self._learn(rows[batch], scaled(log_weights[batch])[0], scores, walked.levels)
        return u, log_weights

    def _steered(self, rows: Array, choices: Array, levels: Array) -> tuple[Array, Array, Array]:
        """The scores and levels of the hidden columns, and what steering them adds to the log weights."""
        scores, shift, root = ndtri(levels), self.shift[rows, None], self.root[rows]
        if not shift.any():
            return scores, levels, np.zeros(())
        scores = np.where(choices[..., None] < _UNSTEERED, scores, shift + scores @ root.mT)
        whitened = (scores - shift) @ np.linalg.inv(root).mT
        log_ratio = np.sum(scores**2 - whitened**2, axis=-1) / 2 - np.linalg.slogdet(root)[1][:, None]
        return scores, ndtr(scores), -np.logaddexp(np.log(_UNSTEERED), np.log(1 - _UNSTEERED) + log_ratio)

    def _learn(self, rows: Array, weights: Array, scores: Array, levels: list[Array]) -> None:
        if (uneven := weights.mean(axis=1) ** 2 < 0.25 * np.mean(weights**2, axis=1)).any():
            scores = np.broadcast_to(scores, (*weights.shape, self.hidden))[uneven]
            reached = np.stack([np.broadcast_to(level, weights.shape)[uneven] for level in levels], axis=-1)
            self.shift[rows[uneven]], self.root[rows[uneven]] = _steer(scores, reached)


def _steer(scores: Array, levels: Array) -> tuple[Array, Array]:
    """The posterior of standard normal scores, if the fixed points' own scores were linear in them."""
    design = np.concatenate([np.ones_like(scores[..., :1]), scores], axis=-1)
    targets = ndtri(levels.clip(1e-12, 1 - 1e-12))
    fitted = np.linalg.solve(design.mT @ design + 1e-3 * np.eye(design.shape[-1]), design.mT @ targets)
    offset, slopes = fitted[:, :1], fitted[:, 1:]
    # What the line misses counts as noise, which widens the steer.
    noise = 1 + np.var(targets - design @ fitted, axis=1, keepdims=True)
    covariance = np.linalg.inv(np.eye(scores.shape[-1]) + (slopes / noise) @ slopes.mT)
    return -(covariance @ (slopes / noise) @ offset.mT)[..., 0], np.linalg.cholesky(covariance)
