"""Several small residual networks of one shape, evaluated together by batched products in single precision."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Pass:
    """What a forward pass leaves for the backward one. Each array has shape (members, units, rows).

    `states` holds the inputs and then the result of each hidden layer. `slopes` holds each activation's derivative.
    """

    outputs: Array
    states: Sequence[Array]
    slopes: Sequence[Array]


def initial_layers(shape: tuple[int, int, int], depth: int, biases: Array, rng: np.random.Generator) -> list[Array]:
    """Random layers, with which every member begins by giving the outputs `biases` to every row.

    `shape` is that of the first layer: (members, width, features).
    """
    members, width, features = shape
    first = rng.normal(0, 1 / np.sqrt(features), shape)
    first[..., 0] = rng.normal(0, 0.5, (members, width))
    hidden = [rng.normal(0, 1 / np.sqrt(width), (members, width, width)) for _ in range(depth - 1)]
    last = np.zeros((members, len(biases), width))
    last[..., 0] = biases
    linear = np.zeros((members, len(biases), features))
    return [layer.astype(np.float32) for layer in (first, *hidden, last, linear)]


def forward(layers: Sequence[Array], inputs: Array, *, training: bool = False) -> Pass:
    """h = silu(W x), then h += silu(W h) for each further hidden layer, and outputs = W h + L x.

    `inputs` has shape (members or 1, features, rows), and `layers` holds each W and last L, with a first axis for
    the members. The first input and the first unit of each layer are 1, so that the first columns are the biases.
    """
    *hidden, last, linear = layers
    states = [inputs]
    slopes = []
    for layer in hidden:
        # With t = tanh(a / 2), silu(a) = (a / 2) (1 + t).
        half = (0.5 * layer) @ states[-1]
        tanh = np.tanh(half)
        if training:
            slopes.append(_silu_slope(half, tanh))
        tanh += 1
        half *= tanh
        if len(states) > 1:
            half += states[-1]
        half[:, 0] = 1
        states.append(half)
    return Pass(last @ states[-1] + linear @ inputs, states, slopes)


def _silu_slope(half: Array, tanh: Array) -> Array:
    """The derivative of silu at a = 2 `half`, which is (1 + t) (1 + half (1 - t)) / 2."""
    slope = 1 - tanh
    slope *= half
    slope += 1
    slope *= 0.5
    slope += slope * tanh
    slope[:, 0] = 0
    return slope


def backward(layers: Sequence[Array], done: Pass, by_output: Array) -> list[Array]:
    """The gradient for each layer, given that for the outputs, of shape (members, outputs, rows)."""
    *hidden, last, _ = layers
    gradients = [by_output @ done.states[0].mT, by_output @ done.states[-1].mT]
    by_state = last.mT @ by_output
    for depth in reversed(range(len(hidden))):
        by_sum = by_state * done.slopes[depth]
        gradients.append(by_sum @ done.states[depth].mT)
        if depth:
            by_state += hidden[depth].mT @ by_sum
    return gradients[::-1]
