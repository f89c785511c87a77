"""The inversion of a known median, and the error of a closure."""

from types import SimpleNamespace

import numpy as np
import pytest

import copulorpe as cl
from copulorpe.response.calibration import Inversion


@pytest.mark.parametrize("tabulated", [True, False])
def test_a_saturating_response_is_inverted_at_the_least_slope(tabulated):
    """The median of log reco follows log gen up to 6, and stays there. The line of slope 0.2 through its top, at
    log gen = 11, meets it at 4.75. Beyond the range the correction is constant."""
    density = SimpleNamespace(
        start=SimpleNamespace(nodes=[np.array([1.5, 11]), np.array([0.0, 1])]),
        at=lambda predictors: SimpleNamespace(ppf=lambda _: np.exp(np.minimum(6 - predictors[0], 0))),
    )
    inversion = Inversion.of(density)
    inversion = inversion if tabulated else Inversion(density, inversion.log_gen)
    log_reco = np.array([1, 3, 4.5, 5, 5.5, 6, 7])
    found = np.log(inversion.factor(log_reco, [np.full(7, 0.5)]))
    np.testing.assert_allclose(found, [0, 0, 0, 1, 3, 5, 5], atol=1e-6)


def test_the_error_of_a_closure_is_the_standard_error_of_a_normal_median():
    rng = np.random.default_rng(0)
    pt = rng.uniform(100, 200, 20_000)
    jets = {"pt_gen": pt, "pt_reco": pt * rng.normal(0.9, 0.09, len(pt))}
    model = cl.fit_response({name: x[:2000] for name, x in jets.items()}, threshold=0)
    result = model.closure(jets, {"pt_gen": [100, 200]})
    assert result.closure_error.item() == pytest.approx(0.1 * np.sqrt(np.pi / 2 / len(pt)), rel=0.1)
