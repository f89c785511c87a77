"""Training several networks at once. Each leaves out one fold of the rows, and those rows say when to stop."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.execution.progress import track
from copulorpe.networks.network import backward, forward, initial_layers
from copulorpe.networks.optimiser import RotatedAdam
from copulorpe.networks.outcomes import Outcomes
from copulorpe.numerics.arrays import Array


@dataclass(frozen=True)
class Training:
    """How networks are trained.

    Attributes
    ----------
    members, width, depth : int
        The number of networks, which is that of the folds; the units in a hidden layer; and the hidden layers.
    steps, batch : int
        The number of steps, and the rows in each.
    rate : float
        The largest learning rate. It rises over the share `warm_up` of the steps, and then falls to 0.
    decay : float
        Weight decay, for each unit of the rate.
    penalty, knee : float
        Each feature's weights are drawn toward 0 together, by `penalty` / (1 + (their size / `knee`)^2) for each unit
        of the rate. So a feature whose gradient is mostly noise drops out, and one that matters is hardly shrunk.
        The penalty fades as training goes on, so that the end is a plain fit of the features that are left.
    sparsity : float
        The same kind of penalty on each single weight of the linear path, which does not fade. It is a lasso that
        spares large weights. A weight stays 0 unless its gradient exceeds this share of a batch's noise.
    averaged : float
        The result is a running average of the weights over about this share of the steps that remain.
    checks, held_rows : int
        How often the left-out rows are scored, and how many of each fold. The best average is kept.
    hopeless : float
        Training ends early once the left-out rows have lost so many nats each, three checks running.
    worst_row : float
        No left-out row counts as more than so many nats below the median, lest it decide alone.
    """

    members: int
    width: int
    steps: int
    batch: int
    depth: int = 3
    rate: float = 0.035
    warm_up: float = 0.03
    decay: float = 0.02
    penalty: float = 0.2
    knee: float = 0.1
    sparsity: float = 0.0
    averaged: float = 0.05
    checks: int = 25
    held_rows: int = 2000
    hopeless: float = 0.25
    worst_row: float = 10.0


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows to learn from.

    `features` has shape (rows, features), in single precision, and its first column is 1. `weights` are not negative.
    `folds` names the member that leaves each row out.
    """

    features: Array
    outcomes: Outcomes
    weights: Array
    folds: Array

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Any) -> "Examples":
        return Examples(self.features[rows], self.outcomes[rows], self.weights[rows], self.folds[rows])

    def batches(self, size: int, rng: np.random.Generator) -> Iterator["Examples"]:
        """Batches without end, in a new order for each pass. All have one size, which suits BLAS."""
        while True:
            order = rng.permutation(len(self))
            for first in range(0, max(len(self) - size, 0) + 1, size):
                yield self[order[first : first + size]]


def train(
    batches: Iterable[Examples],
    held: Examples,
    settings: Training,
    rng: np.random.Generator,
    masks: Sequence[Array] = (),
) -> list[Array]:
    """The layers that give the left-out rows of `held` the highest likelihood on the way through the `batches`.

    `masks`, one for each layer, are 0 where a weight must be.
    """
    shape = (settings.members, settings.width, held.features.shape[1])
    descent = _Descent(initial_layers(shape, settings.depth, held.outcomes.biases(), rng), settings, masks)
    judge = _Judge(held, settings)
    best = [layer.copy() for layer in descent.average]
    scores = [judge.score(best)]
    for step, batch in zip(track(range(1, settings.steps + 1), "training networks"), batches):
        descent.take_step(batch, step / settings.steps)
        if (settings.steps - step) % max(settings.steps // settings.checks, 1):
            continue
        scores.append(judge.score(descent.average))
        if scores[-1] == max(scores):
            best = [layer.copy() for layer in descent.average]
        if max(scores[-3:]) < max(scores) - settings.hopeless:
            break
    return best


def feature_sizes(layers: Sequence[Array]) -> Array:
    """How much the members use each feature: the root mean square of its weights."""
    squares = np.mean(layers[0] ** 2, axis=1) + np.mean(layers[-1] ** 2, axis=1)
    return np.asarray(np.sqrt(squares).mean(axis=0), float)


class _Descent:
    """The layers as they are trained, and their running `average`."""

    def __init__(self, layers: list[Array], settings: Training, masks: Sequence[Array]) -> None:
        for layer, mask in zip(layers, masks):
            layer *= mask
        self._masks = masks
        self.average = [layer.copy() for layer in layers]
        self._layers = layers
        self._settings = settings
        self._optimisers = [RotatedAdam(layer) for layer in layers[:-1]]
        # A penalty on single weights has no meaning in a rotated basis.
        self._optimisers.append(RotatedAdam(layers[-1], rotates=not settings.sparsity))
        self._usual_norm: Array | None = None

    def take_step(self, batch: Examples, progress: float) -> None:
        settings = self._settings
        rate = settings.rate * min(progress / settings.warm_up, (1 - progress) ** 1.5)
        for layer, optimiser, gradient in zip(self._layers, self._optimisers, self._gradients(batch)):
            layer *= 1 - rate * settings.decay
            layer += rate * optimiser.direction(gradient)
        for layer, mask in zip(self._layers, self._masks):
            layer *= mask
        if settings.penalty:
            for layer in (self._layers[0], self._layers[-1]):
                _shrink_features(layer[..., 1:], rate * settings.penalty * (1 - progress), settings.knee)
        if settings.sparsity:
            _shrink_weights(self._layers[-1][..., 1:], rate * settings.sparsity)
        newest = 1 / max(settings.steps * min(settings.averaged * (1 - progress), progress / 4), 1.0)
        for layer, average in zip(self._layers, self.average):
            average += newest * (layer - average)

    def _gradients(self, batch: Examples) -> list[Array]:
        """Of the log-likelihood, in units of their usual size, with rare large ones cut back."""
        done = forward(self._layers, batch.features.T[None], training=True)
        by_output = batch.outcomes.log_likelihood(done.outputs)[1]
        is_seen = batch.folds != np.arange(self._settings.members)[:, None]
        by_output *= (is_seen * batch.weights).astype(np.float32)[:, None]
        norm = np.sqrt(np.sum(by_output * by_output, axis=(1, 2), keepdims=True)) + 1e-12
        usual = norm if self._usual_norm is None else self._usual_norm
        self._usual_norm = usual + 0.05 * (np.minimum(norm, 10 * usual) - usual)
        by_output /= np.maximum(usual, norm / 2)
        gradients = backward(self._layers, done, by_output)
        for gradient, mask in zip(gradients, self._masks):
            gradient *= mask
        return gradients


def _shrink_features(layer: Array, amount: float, knee: float) -> None:
    """A proximal step of a group penalty, in place. Each column of each member is a group."""
    squares = np.einsum("mij,mij->mj", layer, layer)[:, None] / layer.shape[1] + 1e-18
    layer *= np.maximum(1 - amount / (np.sqrt(squares) * (1 + squares / knee**2)), 0)


def _shrink_weights(layer: Array, amount: float) -> None:
    """Soft thresholding, in place, by an amount that dwindles for weights beyond 1."""
    threshold = amount / (1 + layer * layer)
    layer -= np.minimum(np.maximum(layer, -threshold), threshold)


class _Judge:
    """Scores each member on its own fold. The folds are padded to one length with rows of no weight."""

    def __init__(self, held: Examples, settings: Training) -> None:
        folds = [np.flatnonzero(held.folds == member)[: settings.held_rows] for member in range(settings.members)]
        length = max(map(len, folds))
        rows = np.array([np.pad(fold, (0, length - len(fold))) for fold in folds])
        is_real = np.arange(length) < np.array([len(fold) for fold in folds])[:, None]
        self._inputs = held.features[rows].mT
        self._outcomes = held.outcomes[rows.ravel()]
        self._weights = (held.weights[rows] * is_real).ravel()
        self._worst_row = settings.worst_row

    def score(self, layers: Sequence[Array]) -> float:
        outputs = np.concatenate(forward(layers, self._inputs).outputs, axis=1)
        each = self._outcomes.log_likelihood(outputs[None])[0][0]
        floor = np.median(each[self._weights > 0]) - self._worst_row
        return float(np.average(np.maximum(each, floor), weights=self._weights))
