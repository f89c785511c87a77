"""Student mixtures of the target and the leading predictors, conditioned on the latter. They win on clustered rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.conditional.laws import Curves, Law
from copulorpe.conditional.predictors import Predictor
from copulorpe.conditional.sample import Sample
from copulorpe.conditional.scales import Scale
from copulorpe.conditional.settings import SETTINGS
from copulorpe.mixtures.boxes import Boxes
from copulorpe.mixtures.em import improve, predictive
from copulorpe.mixtures.model import Mixture
from copulorpe.mixtures.sample import Sample as MixtureRows
from copulorpe.mixtures.start import k_means_start
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

_DEGREES_OF_FREEDOM = 12
# The rows, for each coordinate, by which a covariance is drawn toward the shape that all share.
_SHRINKAGE = 0.3
# Under any one condition only so many components of a mixture count.
_LEADING = 12
# Noise on the predictors keeps a component from collapsing onto tied values.
_JITTER = 1e-3


@stored("mixture_start")
@dataclass(frozen=True, eq=False)
class MixtureStart:
    """A mixture for each fold. Its coordinates are the predictors at `columns`, and last the target on its `scale`.

    The predictors are normal scores if `by_rank`, and else nearly their own values.
    """

    columns: tuple[int, ...]
    by_rank: bool
    scale: Scale
    mixtures: tuple[Mixture, ...] = ()

    @property
    def description(self) -> str:
        return f"mixtures of {len(self.mixtures[0].weights)} on {self.scale.name}"

    def at(self, predictors: Sequence[Predictor], x: Array, fold: int | None = None) -> Law:
        """The average of all the mixtures, or the one that left out a fold."""
        points = self._points(predictors, x)
        mixtures = self.mixtures if fold is None else self.mixtures[fold : fold + 1]
        count = min(_LEADING, *(len(mixture.weights) for mixture in mixtures))
        each = [_conditioned(mixture, points, count) for mixture in mixtures]
        weights, locations, widths, tails = (np.concatenate(arrays, axis=1) for arrays in zip(*each))
        locations = np.clip(locations, self.scale.values[0] - 30 * widths, self.scale.values[-1] + 30 * widths)
        return Curves.averaged(self.scale, len(mixtures), weights, locations, widths, tails)

    def with_next_fold(
        self, predictors: Sequence[Predictor], sample: Sample, components: int, folds: int
    ) -> "MixtureStart":
        """The same start, with a mixture that leaves out the next fold."""
        rng = np.random.default_rng([len(self.mixtures), components])
        sample = sample[(sample.folds(folds) != len(self.mixtures)) & (sample.weights > 0)]
        points = self._points(predictors, sample.x)
        points += _JITTER * rng.normal(size=points.shape)
        x = np.column_stack([points, self.scale.forward(sample.drawn_scores(rng))])
        weights = sample.weights * (sample.weights.sum() / (sample.weights @ sample.weights))
        rows = MixtureRows(Boxes(x, x), x, weights)
        start = k_means_start(rows, components, _DEGREES_OF_FREEDOM, rng)
        mixture = improve(start, rows, _SHRINKAGE * (x.shape[1] + 2), SETTINGS.em_steps, rng)
        return replace(self, mixtures=(*self.mixtures, predictive(mixture, weights.sum())))

    def _points(self, predictors: Sequence[Predictor], x: Array) -> Array:
        coordinate = Predictor.score if self.by_rank else Predictor.tamed
        return np.column_stack([coordinate(predictors[j], x[j]) for j in self.columns])


def _conditioned(mixture: Mixture, points: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """The weights, locations, widths and tails of the `count` leading components, given points of shape (rows, d).

    With D the squared Mahalanobis distance of a point, a Student component of df degrees of freedom has the weight
    w |S|^(-1/2) (df + D)^(-(df + d) / 2). The target is then Student with df + d, and its variance given the point is
    scaled by (df + D) / (df + d). A Johnson curve of the same kurtosis stands in for it.
    """
    given = points.shape[1]
    covariances = mixture.covariances[:, :given, :given]
    cross = mixture.covariances[:, :given, given]
    centres = mixture.means[:, :given]
    precisions = np.linalg.inv(covariances)
    pulls = np.einsum("kij,kj->ki", precisions, centres)
    slopes = np.einsum("kij,kj->ki", precisions, cross)
    variances = np.maximum(mixture.covariances[:, given, given] - np.vecdot(slopes, cross), 1e-12)

    squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    terms = np.column_stack([squares, points, np.ones(len(points))])
    factors = np.column_stack(
        [precisions.reshape(len(centres), -1), -2 * pulls, np.vecdot(pulls, centres) + mixture.df]
    )
    distances = np.maximum(terms @ factors.T, mixture.df)
    freedom = mixture.df + given
    log_heights = np.log(mixture.weights) - np.linalg.slogdet(covariances)[1] / 2
    # This falls as the weight rises, and needs no logarithm for each pair of a row and a component.
    remoteness = distances * np.exp(-2 * log_heights / freedom)
    leading = np.argpartition(remoteness, count - 1, axis=1)[:, :count]
    remoteness = np.take_along_axis(remoteness, leading, 1)
    weights = (remoteness.min(axis=1, keepdims=True) / remoteness) ** (freedom / 2)

    locations = mixture.means[leading, given] + np.vecdot(slopes[leading], points[:, None] - centres[leading])
    widths = np.sqrt(variances[leading] * np.take_along_axis(distances, leading, 1) / freedom)
    return weights, locations, widths, np.full(weights.shape, np.sqrt(1.5 / (freedom - 2)))
