"""Integrating and sampling a chain over a region, when no order of its columns makes that exact.

Paths come from seeded Sobol points, so results repeat. Where their weights are uneven, the paths are
steered toward the fixed values by a linear fit in normal scores, which is exact for a Gaussian copula.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from copulorpe.copula.chain import Chain, Walk, walk
from copulorpe.errors import warn
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms
from copulorpe.numerics.sobol import sobol_points
from copulorpe.variables.known import Points, Region

_REPLICATES = 8
_POINTS = (16, 64, 256, 1024, 4096)
# This share of the paths is never steered, so that a poor steer costs at most its inverse in variance.
_UNSTEERED = 0.25
_STEERING_TOLERANCE = 0.1
_MAX_TRIES_A_DRAW = 300
_WORKING_VALUES = 1 << 22


@dataclass(frozen=True, eq=False)
class Problem:
    """A region whose ends are vectors, a value for each row. `width` is how many arrays a chain holds."""

    new_chain: Callable[[], Chain]
    region: Region
    width: int

    @property
    def rows(self) -> int:
        return max((len(span) for span in self.region if span), default=1)

    @cached_property
    def hidden(self) -> int:
        """How many columns must be drawn on the way to the last one that is constrained."""
        spans = [self.region[column] for column in self.new_chain().order]
        last = max((k for k, span in enumerate(spans) if span), default=0)
        return sum(not isinstance(span, Points) for span in spans[:last])

    def at(self, rows: Array) -> Region:
        """The region of some rows, shaped to broadcast against (row, path)."""
        return [span and span[rows, None] for span in self.region]

    def batches(self, rows: Array, paths: int) -> list[Array]:
        return np.array_split(rows, min(len(rows), 1 + len(rows) * paths * self.width // _WORKING_VALUES))


@dataclass(frozen=True, eq=False)
class Integral:
    """For each row: the log of the mean density, its relative standard error, the log of the largest
    weight, and the steer, which sends normal scores z to `shift` + `root` z."""

    log_mean: Array
    error: Array
    log_peak: Array
    shift: Array
    root: Array


def integrate(problem: Problem, tolerance: float) -> Integral:
    """Add paths for each row until its relative standard error is within the tolerance."""
    count, hidden = problem.rows, problem.hidden
    log_mean, error, log_peak = np.zeros((3, count))
    found = Integral(log_mean, error, log_peak, np.zeros((count, hidden)), np.tile(np.eye(hidden), (count, 1, 1)))
    pending = np.arange(count)
    if not hidden:
        for rows in problem.batches(pending, 1):
            log_mean[rows] = walk(problem.new_chain(), problem.at(rows), []).log_weight.ravel()
        return found
    for points in _POINTS[: 4 if tolerance > 2e-3 else None]:
        uniforms, unsettled = sobol_points(hidden + 1, points, _REPLICATES)[None], []
        for rows in problem.batches(pending, uniforms.shape[1]):
            log_weight, scores, paths = _steered_paths(problem, found, rows, uniforms)
            log_peak[rows] = np.maximum(log_weight.max(axis=1), -1e300)
            weights = np.exp(log_weight - log_peak[rows, None])
            means = weights.reshape(len(rows), _REPLICATES, -1).mean(axis=2)
            log_mean[rows] = logsumexp(log_weight, axis=1) - np.log(weights.shape[1])
            mean = np.maximum(means.mean(axis=1), 1e-300)
            error[rows] = means.std(axis=1, ddof=1) / np.sqrt(_REPLICATES) / mean
            again = error[rows] > tolerance
            uneven = again & (mean**2 < 0.25 * np.mean(weights**2, axis=1))
            if paths.levels and uneven.any() and points < _POINTS[3] and weights.shape[1] > 2 * hidden:
                residuals = np.stack([np.broadcast_to(level, weights.shape)[uneven] for level in paths.levels], axis=-1)
                found.shift[rows[uneven]], found.root[rows[uneven]] = _steer(scores[uneven], residuals)
            unsettled.append(rows[again])
        if not len(pending := np.concatenate(unsettled)):
            break
    return found


def draw(problem: Problem, owners: Array, rng: np.random.Generator) -> list[Array]:
    """A point from the region of each row listed in `owners`: by rejection, unless the chain is exact."""
    uniforms = open_uniforms(rng, (sum(not isinstance(span, Points) for span in problem.region), len(owners)))
    if hidden := problem.hidden:
        uniforms[:hidden] = _accepted_uniforms(problem, owners, rng).T
    parts = []
    for batch in problem.batches(np.arange(len(owners)), 1):
        u = walk(problem.new_chain(), problem.at(owners[batch]), list(uniforms[:, batch[0] : batch[-1] + 1, None])).u
        parts.append([u[column].ravel() for column in range(len(u))])
    return [np.concatenate(column) for column in zip(*parts)]


def weighted_paths(problem: Problem, uniforms: Array) -> tuple[Array, Array]:
    """Points within each row's region, as (columns, rows, paths), and log weights whose mean is its mean density.

    `uniforms` is (1 or rows, paths, more than the columns).
    """
    steer, hidden, shape = integrate(problem, _STEERING_TOLERANCE), problem.hidden, (problem.rows, uniforms.shape[1])
    u, log_weights = np.empty((len(problem.region), *shape)), np.empty(shape)
    for rows in problem.batches(np.arange(problem.rows), shape[1]):
        own = uniforms if len(uniforms) == 1 else uniforms[rows]
        beyond = list(np.moveaxis(own[..., hidden + 1 :], -1, 0))
        log_weights[rows], _, paths = _steered_paths(problem, steer, rows, own[..., : hidden + 1], beyond)
        for column, values in paths.u.items():
            u[column, rows] = values
    return u, log_weights


def _accepted_uniforms(problem: Problem, owners: Array, rng: np.random.Generator) -> Array:
    pilot = integrate(problem, 0.01 if problem.rows < 100 else 0.03)
    tries = np.exp(pilot.log_peak - pilot.log_mean)
    if tries.max() > _MAX_TRIES_A_DRAW or pilot.error.max() > 0.1:
        warn(
            "these conditions are hard to reach through the vine, so the samples are only roughly conditional "
            f"(weights up to {tries.max():.0f} times their mean); condition on fewer or less extreme values"
        )
    tries = np.minimum(1.3 * tries, _MAX_TRIES_A_DRAW)
    accepted, pending = np.empty((len(owners), problem.hidden)), np.arange(len(owners))
    while len(pending):
        paths, missed = max(int(np.median(tries[owners[pending]]) / 2), 1 + 1024 // len(pending)), []
        for batch in problem.batches(pending, paths):
            rows = owners[batch]
            uniforms = rng.random((len(batch), paths, problem.hidden + 1))
            log_weight, scores, _ = _steered_paths(problem, pilot, rows, uniforms)
            chance = np.exp(log_weight - pilot.log_mean[rows, None]) / tries[rows, None]
            # The small constant ends the loop even where the region has no density at all.
            passed = rng.random(chance.shape) < chance + 1e-6
            accepted[batch] = ndtr(scores[np.arange(len(batch)), passed.argmax(axis=1)])
            missed.append(batch[~passed.any(axis=1)])
        pending = np.concatenate(missed)
    return accepted


def _steered_paths(
    problem: Problem, steer: Integral, rows: Array, uniforms: Array, beyond: Sequence[Array] = ()
) -> tuple[Array, Array, Walk]:
    """Log-weights by (row, path), the scores of the hidden columns, and the walk, which goes on with `beyond`."""
    scores, correction = ndtri(uniforms[..., :-1].clip(1e-16)), np.zeros(())
    shift, root = steer.shift[rows, None], steer.root[rows]
    if shift.any():
        scores = np.where(uniforms[..., -1:] < _UNSTEERED, scores, shift + scores @ root.mT)
        whitened = (scores - shift) @ np.linalg.inv(root).mT
        log_ratio = np.sum(scores**2 - whitened**2, axis=-1) / 2 - np.linalg.slogdet(root)[1][:, None]
        correction = -np.logaddexp(np.log(_UNSTEERED), np.log(1 - _UNSTEERED) + log_ratio)
        uniforms = ndtr(scores)
    paths = walk(problem.new_chain(), problem.at(rows), [*np.moveaxis(uniforms, -1, 0)[: scores.shape[-1]], *beyond])
    shape = (len(rows), scores.shape[1])
    scores = np.broadcast_to(scores, (*shape, scores.shape[-1]))
    return np.broadcast_to(paths.log_weight + correction, shape), scores, paths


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
