import numpy as np
import pytest
from scipy import stats

from copulorpe.networks.masking import Degrees, Unfolding
from copulorpe.networks.network import backward, forward, initial_layers
from copulorpe.networks.outcomes import FAR, Labels, Numbers, Several

LOW = np.array([-1.0, 0.3, 0.5, -FAR, 2.0, 0.1])
HIGH = np.array([-1.0, 0.3, 0.9, 0.2, FAR, 0.1])
LEFT = np.array([-FAR, 0.0, 0.2, -FAR, 1.0, -FAR])
RIGHT = np.array([FAR, FAR, 3.0, FAR, FAR, 0.5])
SEVERAL = Several(
    [
        (np.arange(4)[:, None], np.linspace(-1, 2, 6)[:, None]),
        (np.array([[4, 6], [5, 7]]), np.arange(12).reshape(6, 2) % 3),
    ],
    np.zeros(8),
)


def random_layers(features, width, depth, outputs):
    rng = np.random.default_rng(0)
    return [
        layer + 0.2 * rng.normal(size=layer.shape)
        for layer in initial_layers((2, width, features), depth, np.zeros(outputs), rng)
    ]


@pytest.mark.parametrize(
    "outcomes", [Numbers(LOW, HIGH, LEFT, RIGHT, 2), Labels(np.array([0, 7, 2, 2, 5, 1]), np.full(8, 1 / 8)), SEVERAL]
)
def test_gradients_match_differences(outcomes):
    rng = np.random.default_rng(1)
    layers = random_layers(3, 5, 3, 8)
    inputs = np.vstack([np.ones(6), rng.normal(size=(2, 6))])[None]
    done = forward(layers, inputs, training=True)
    gradients = backward(layers, done, outcomes.log_likelihood(done.outputs)[1])
    for k, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        moved = [[*layers[:k], layers[k] + side * step, *layers[k + 1 :]] for side in (1, -1)]
        above, below = (outcomes.log_likelihood(forward(own, inputs).outputs)[0].sum() for own in moved)
        assert (above - below) / 2 == pytest.approx(np.sum(gradient * step), rel=1e-4)


def test_one_curve_is_scipys_johnson_su():
    location, scale, tail = 0.4, 0.7, 0.5
    outputs = np.tile(np.array([0, location, np.log(scale), np.log(tail)])[:, None], (1, 1, 6))
    curve = stats.johnsonsu(0, 1 / tail, location, scale / tail)
    seen = np.where(LOW == HIGH, curve.pdf(LOW), curve.cdf(HIGH) - curve.cdf(LOW))
    expected = np.log(seen / (curve.cdf(RIGHT) - curve.cdf(LEFT)))
    np.testing.assert_allclose(Numbers(LOW, HIGH, LEFT, RIGHT, 1).log_likelihood(outputs)[0][0], expected, atol=1e-6)


def test_a_masked_network_can_be_unfolded_column_by_column():
    """Unfolding never sees a later column, so agreement also shows that the masks let none through."""
    degrees = Degrees.of([2, 1, 3, 1], [3, 1, 2, 4], 9)
    layers = [layer[:1] * mask for layer, mask in zip(random_layers(8, 9, 3, 10), degrees.masks(3))]
    inputs = np.vstack([np.ones(5), np.random.default_rng(2).normal(size=(7, 5))])
    unfolding = Unfolding(layers, degrees, 5)
    outputs = []
    for column in range(1, 5):
        outputs.append(unfolding.outputs())
        unfolding.settle(inputs[degrees.features == column])
    np.testing.assert_allclose(np.vstack(outputs), forward(layers, inputs[None]).outputs[0], atol=1e-5)
