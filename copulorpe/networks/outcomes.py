"""What networks predict, with the likelihood and its gradient: labels by a softmax, and numbers by Johnson curves.

Outputs have shape (members, outputs, rows).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr

from copulorpe.numerics.arrays import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Outputs are held within these bounds, which single precision can carry.
_LOG_SCALES = (-11.0, 4.0)
_LOG_TAILS = (-5.0, 0.7)
# This stands for an infinite end of an interval.
FAR = 1e9


class Outcomes(Protocol):
    """What was seen in each of some rows."""

    def __getitem__(self, rows: Any) -> "Outcomes": ...

    def biases(self) -> Array:
        """The outputs with which training begins."""

    def log_likelihood(self, outputs: Array) -> tuple[Array, Array]:
        """That of each member and row, and its gradient with respect to the outputs."""


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's label, as its place among the `shares` that the labels have overall. The outputs are logits."""

    codes: Array
    shares: Array

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.shares)

    def biases(self) -> Array:
        return np.log(self.shares)

    def log_likelihood(self, outputs: Array) -> tuple[Array, Array]:
        chances, log_total = normalised(outputs)
        seen = (slice(None), self.codes, np.arange(len(self.codes)))
        gradient = -chances
        gradient[seen] += 1
        return outputs[seen] - log_total, gradient


@dataclass(frozen=True, eq=False)
class Numbers:
    """Values between `low` and `high`, which are equal in an exact row. They are about standard.

    A row could have been seen only between `left` and `right`. No end lies beyond `FAR`.
    The outputs describe a mixture of so many `components`, as `Components.of` reads them.
    """

    low: Array
    high: Array
    left: Array
    right: Array
    components: int

    def __getitem__(self, rows: Any) -> "Numbers":
        return Numbers(self.low[rows], self.high[rows], self.left[rows], self.right[rows], self.components)

    def biases(self) -> Array:
        return curve_biases(self.components)

    def log_likelihood(self, outputs: Array) -> tuple[Array, Array]:
        is_wide = self.high > self.low
        if is_wide.all():
            value, gradient = _log_mass(outputs, self.low, self.high)
        else:
            value, gradient = _log_density(outputs, self.low.astype(np.float32))
            if is_wide.any():
                wide = _log_mass(outputs[..., is_wide], self.low[is_wide], self.high[is_wide])
                value[:, is_wide], gradient[..., is_wide] = wide
        is_cut = (self.left > -FAR) | (self.right < FAR)
        if is_cut.any():
            cut = slice(None) if is_cut.all() else is_cut
            log_kept, kept_gradient = _log_mass(outputs[..., cut], self.left[cut], self.right[cut])
            value[:, cut] -= log_kept
            gradient[..., cut] -= kept_gradient
        return value, gradient


@dataclass(frozen=True, eq=False)
class Several:
    """Many columns at once, in `groups` whose columns have outputs of one form.

    Each group is the places of its outputs, of shape (outputs of one, columns), and its values, of shape (rows,
    columns). Whole numbers are labels, and their outputs are the logits of all labels but the first. Other values are
    exact `Numbers`.
    """

    groups: Sequence[tuple[Array, Array]]
    first_outputs: Array

    def __getitem__(self, rows: Any) -> "Several":
        return Several([(places, values[rows]) for places, values in self.groups], self.first_outputs)

    def biases(self) -> Array:
        return self.first_outputs

    def log_likelihood(self, outputs: Array) -> tuple[Array, Array]:
        members, _, rows = outputs.shape
        total = np.zeros((members, rows))
        gradient = np.empty_like(outputs)
        for places, values in self.groups:
            # Each value of the group becomes a row of its own.
            own = outputs[:, places].reshape(members, len(places), -1)
            if values.dtype.kind == "f":
                each, by_output = _log_density(own, values.T.ravel())
            else:
                each, by_output = _log_chance(own, values.T.ravel())
            total += each.reshape(members, -1, rows).sum(axis=1)
            gradient[:, places] = by_output.reshape(members, *places.shape, rows)
        return total, gradient


def curve_biases(components: int) -> Array:
    """The outputs of a mixture that is about standard normal."""
    ones = np.ones(components)
    return np.concatenate([0 * ones, np.linspace(-0.5, 0.5, components), -0.3 * ones, -1.5 * ones])


@dataclass(frozen=True, eq=False)
class Components:
    """Symmetric Johnson S_U curves. Each array has shape (members, components, rows).

    With t = (z - location) / scale, the score w = asinh(tail t) / tail is standard normal. So a small `tail` gives a
    normal curve, and 0.6 one like Student's with four degrees of freedom. Unlike Student's, the CDF is quick.
    """

    logits: Array
    locations: Array
    log_scales: Array
    tails: Array

    @classmethod
    def of(cls, outputs: Array) -> "Components":
        """The four quarters of the outputs are logits, locations, and the logs of the scales and of the tails."""
        members, _, rows = outputs.shape
        logits, locations, log_scales, log_tails = outputs.reshape(members, 4, -1, rows).swapaxes(0, 1)
        return cls(logits, locations, _within(log_scales, *_LOG_SCALES), np.exp(_within(log_tails, *_LOG_TAILS)))

    @cached_property
    def inverse_scales(self) -> Array:
        return np.exp(-self.log_scales)

    def scores(self, z: Array) -> tuple[Array, Array, Array]:
        """t, w, and dw/dt."""
        t = (z - self.locations) * self.inverse_scales
        stretched = self.tails * t
        return t, np.arcsinh(stretched) / self.tails, 1 / np.sqrt(1 + stretched * stretched)


def normalised(logits: Array) -> tuple[Array, Array]:
    """The softmax along the second axis, and the log of its divisor."""
    top = logits.max(axis=1, keepdims=True)
    # Subnormal numbers would slow every later product many times over.
    chances = np.exp(np.maximum(logits - top, -25))
    total = chances.sum(axis=1, keepdims=True)
    chances /= total
    return chances, (top + np.log(total))[:, 0]


def _within(values: Array, least: float, most: float) -> Array:
    return np.minimum(np.maximum(values, least), most)


def _log_chance(logits: Array, codes: Array) -> tuple[Array, Array]:
    """Of labels of which the first has the logit 0."""
    odds = np.exp(_within(logits, -25, 25))
    total = 1 + odds.sum(axis=1, keepdims=True)
    is_seen = (codes == np.arange(1, 1 + logits.shape[1])[:, None]).astype(logits.dtype)
    return np.sum(is_seen * logits, axis=1) - np.log(total[:, 0]), is_seen - odds / total


def _log_density(outputs: Array, z: Array) -> tuple[Array, Array]:
    curves = Components.of(outputs)
    t, w, slope = curves.scores(z)
    priors, log_prior_total = normalised(curves.logits)
    shares, log_total = normalised(curves.logits - curves.log_scales - 0.5 * w * w + np.log(slope))
    # Minus the derivative of a component's log-density with respect to t.
    bend = (curves.tails * slope) ** 2 * t
    pull = w * slope + bend
    by_location = shares * pull * curves.inverse_scales
    by_scale = shares * (pull * t - 1)
    by_tail = shares * (w * w - pull * t)
    gradient = np.concatenate([shares - priors, by_location, by_scale, by_tail], axis=1)
    return log_total - log_prior_total - _LOG_ROOT_TWO_PI, gradient


def _log_mass(outputs: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The ends are doubles, and so is all that follows from them, since they may be very close."""
    curves = Components.of(outputs)
    priors = normalised(curves.logits)[0]
    t, w, slope = curves.scores(np.stack([low, high])[:, None, None])
    # An interval above the centre is mirrored, so that its mass is no difference of two numbers near 1.
    levels = ndtr(np.where(w[0] > 0, -w, w))
    masses = priors * (np.abs(levels[1] - levels[0]) + 1e-300)
    total = masses.sum(axis=1, keepdims=True)
    heights = np.exp(np.maximum(-0.5 * w * w, -700) - _LOG_ROOT_TWO_PI) * (priors / total)
    rates = heights * slope
    by_location = (rates[0] - rates[1]) * curves.inverse_scales
    by_scale = rates[0] * t[0] - rates[1] * t[1]
    by_tail = heights[0] * w[0] - heights[1] * w[1] - by_scale
    gradient = np.concatenate([masses / total - priors, by_location, by_scale, by_tail], axis=1)
    return np.log(total[:, 0]), (gradient + 1e-12).astype(np.float32)
