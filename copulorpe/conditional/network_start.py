"""Networks as a start: for each row they give a few Johnson curves on a scale, or the chances of labels."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from copulorpe.conditional.laws import Chances, Curves, Law
from copulorpe.conditional.predictors import Inputs, Predictor
from copulorpe.conditional.sample import Sample, with_blanked_copies
from copulorpe.conditional.scales import FARTHEST, Scale
from copulorpe.networks.network import forward
from copulorpe.networks.outcomes import FAR, Components, Labels, Numbers, normalised
from copulorpe.networks.stepwise import forward_selection
from copulorpe.networks.training import Examples, Training, feature_sizes, train
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

# An end of the scale that is farther than this from the central scores cuts off nothing that training need allow for.
_NEAR_END, _CENTRAL_SCORE = 0.5, 3.0


@stored("curve_outputs")
@dataclass(frozen=True, eq=False)
class CurveOutputs:
    """The outputs describe so many Johnson `curves` on a scale."""

    scale: Scale
    curves: int

    @property
    def description(self) -> str:
        return f"on {self.scale.name}"

    def outcomes(self, sample: Sample) -> Numbers:
        ends = self.scale.values[[0, -1]]
        is_near = np.abs(ends - self.scale.forward(np.array([-_CENTRAL_SCORE, _CENTRAL_SCORE]))) < _NEAR_END
        window = sample.window.map(self.scale.forward)
        left = np.where(is_near[0] | (sample.window.low > -FARTHEST), window.low, -FAR)
        right = np.where(is_near[1] | (sample.window.high < FARTHEST), window.high, FAR)
        seen = sample.scores.map(self.scale.forward)
        # A narrower interval is as good as a point, and cheaper.
        high = np.where(seen.high - seen.low > 1e-5, seen.high, seen.low)
        return Numbers(seen.low, high, left, np.maximum(right, left + 1e-6), self.curves)

    def law(self, outputs: Array) -> Law:
        members, _, rows = outputs.shape
        curves = Components.of(outputs.astype(float))
        # Under far conditions a network may put its curves anywhere, and some of each must stay within the scale.
        widths = np.exp(curves.log_scales)
        locations = np.clip(curves.locations, self.scale.values[0] - 30 * widths, self.scale.values[-1] + 30 * widths)
        arrays = (normalised(curves.logits)[0], locations, widths, curves.tails)
        return Curves.averaged(self.scale, members, *(array.reshape(-1, rows).T for array in arrays))


@stored("label_outputs")
@dataclass(frozen=True, eq=False)
class LabelOutputs:
    """The outputs are the logits of labels, each of which fills the levels between two `edges`."""

    edges: Array

    @property
    def description(self) -> str:
        return "of the labels"

    def outcomes(self, sample: Sample) -> Labels:
        return Labels(np.searchsorted(self.edges[1:-1], ndtr(sample.scores.middle), "right"), np.diff(self.edges))

    def law(self, outputs: Array) -> Law:
        return Chances(self.edges, normalised(outputs.astype(float))[0].mean(axis=0).T)


@stored("network_start")
@dataclass(frozen=True, eq=False)
class NetworkStart:
    """A network for each fold. `layers` is empty until they are `trained`."""

    inputs: Inputs
    outputs: CurveOutputs | LabelOutputs
    layers: tuple[Array, ...] = ()

    @property
    def is_linear(self) -> bool:
        """Whether the only hidden unit is the constant."""
        return bool(self.layers) and self.layers[0].shape[1] == 1

    @property
    def description(self) -> str:
        if self.is_linear:
            return f"sparse regressions {self.outputs.description}"
        return f"{'detailed ' if self.inputs.detailed else ''}networks {self.outputs.description}"

    def at(self, predictors: Sequence[Predictor], x: Array, fold: int | None = None) -> Law:
        """The average of all the networks, or the one that left out a fold."""
        layers = self.layers if fold is None else [layer[fold : fold + 1] for layer in self.layers]
        # In doubles, a row's result does not depend on the rows that are evaluated with it.
        features = self.inputs.features(predictors, x).astype(float if fold is None else np.float32)
        return self.outputs.law(forward(layers, features.T[None]).outputs)

    def relevance(self, predictors: Sequence[Predictor]) -> Array:
        """How much the networks use each predictor."""
        squares = feature_sizes(self.layers)[1:] ** 2
        return np.sqrt(np.bincount(self.inputs.owners(predictors), squares, len(predictors)))

    def trained(
        self, predictors: Sequence[Predictor], held: Sample, training: Training, buckets: Iterable[Sample] | None = None
    ) -> "NetworkStart":
        """Train on the rows `held`, or else on `buckets` of rows, and stop when the left-out rows of `held` say so."""
        rng = np.random.default_rng(0)
        expects_gaps = any(predictor.has_gaps for predictor in predictors)

        def examples(sample: Sample) -> Examples:
            features = self.inputs.features(predictors, sample.x)
            return Examples(
                features, self.outputs.outcomes(sample), sample.safe_weights, sample.folds(training.members)
            )

        def passes(buckets: Iterable[Sample]) -> Iterator[Examples]:
            while True:
                for bucket in buckets:
                    own = examples(with_blanked_copies(bucket, rng) if expects_gaps else bucket)
                    yield from itertools.islice(own.batches(training.batch, rng), max(len(own) // training.batch, 1))

        judged = examples(held)
        if buckets is not None:
            batches = passes(buckets)
        elif expects_gaps:
            batches = examples(with_blanked_copies(held, rng)).batches(training.batch, rng)
        else:
            batches = judged.batches(training.batch, rng)
        return replace(self, layers=tuple(train(batches, judged, training, rng)))


def sparse_regressions(
    inputs: Inputs, scale: Scale, predictors: Sequence[Predictor], sample: Sample, folds: int
) -> NetworkStart:
    """A sparse linear regression for each fold, as a network with one curve and no hidden unit but the constant."""
    features = inputs.features(predictors, sample.x)
    values = scale.forward(sample.drawn_scores(np.random.default_rng(0)))
    linear = np.zeros((folds, 4, features.shape[1]), np.float32)
    for fold, (_, locations, log_widths, log_tails) in enumerate(linear):
        rows = (sample.folds(folds) != fold) & (sample.weights > 0)
        fit = forward_selection(features[rows], values[rows], sample.weights[rows])
        locations[:] = fit.coefficients
        log_widths[0] = math.log(fit.spread + 1e-9)
        # The kurtosis of Student's curve, which a new row's residual follows.
        log_tails[0] = math.log(1.5 / fit.freedom) / 2
    first = np.zeros((folds, 1, features.shape[1]), np.float32)
    return NetworkStart(inputs, CurveOutputs(scale, 1), (first, np.zeros((folds, 4, 1), np.float32), linear))
