"""The inversion of a known median, and the error of a closure."""

from types import SimpleNamespace

import numpy as np
import pytest

import copulorpe as cl
from copulorpe.response.calibration import Inversion


def inversion_of(log_median, nodes):
    """With many nodes in the given column, the curves are not tabulated."""
    return Inversion.of(
        SimpleNamespace(
            start=SimpleNamespace(nodes=[np.array([1.5, 11]), np.linspace(0, 1, nodes)]),
            at=lambda predictors: SimpleNamespace(ppf=lambda _: np.exp(log_median(*predictors) - predictors[0])),
        )
    )


@pytest.mark.parametrize("nodes", [2, 10_001])
def test_a_saturating_response_is_inverted_at_the_least_slope(nodes):
    """The median of log reco follows log gen up to 6, and stays there. The line of slope 0.2 through its top, at
    log gen = 11, meets it at 4.75. Beyond the range the correction is constant."""
    inversion = inversion_of(lambda log_gen, _: np.minimum(log_gen, 6), nodes)
    found = np.log(inversion.factor(np.array([1, 3, 4.5, 5, 5.5, 6, 7]), [np.full(7, 0.5)]))
    np.testing.assert_allclose(found, [0, 0, 0, 1, 3, 5, 5], atol=1e-6)


@pytest.mark.parametrize(
    "log_median",
    [
        lambda x, given: np.logaddexp(x, 5 * given),
        lambda x, given: x - given * (np.clip(x, 6.3, 7.5) - 6.3),
        lambda x, given: x + 2 * given * np.maximum(3 - x, 0),
    ],
    ids=["pile-up", "plateau", "falling"],
)
def test_a_flat_median_is_inverted_alike_with_and_without_a_table(log_median):
    tabulated, searched = inversion_of(log_median, 5), inversion_of(log_median, 10_001)
    assert tabulated.table is not None and searched.table is None
    log_reco, given = (x.ravel() for x in np.meshgrid(np.linspace(0, 12, 300), np.linspace(0, 1, 5)))
    np.testing.assert_allclose(searched.factor(log_reco, [given]), tabulated.factor(log_reco, [given]), rtol=1e-9)


def test_the_error_of_a_closure_is_the_standard_error_of_a_normal_median():
    rng = np.random.default_rng(0)
    pt = rng.uniform(100, 200, 20_000)
    jets = {"pt_gen": pt, "pt_reco": pt * rng.normal(0.9, 0.09, len(pt))}
    model = cl.fit_response({name: x[:2000] for name, x in jets.items()}, threshold=0)
    result = model.closure(jets, {"pt_gen": [100, 200]})
    assert result.closure_error.item() == pytest.approx(0.1 * np.sqrt(np.pi / 2 / len(pt)), rel=0.1)


def test_a_closure_has_no_median_where_most_jets_are_lost(model):
    jets = cl.simulate_jets(2000, rng=1).to_dataframe()
    jets["pt_reco"] = jets.pt_reco.where((jets.pt_gen > 200) | (jets.index % 3 == 0))
    soft, hard = model.closure(jets, {"pt_gen": [50, 200, 1000]}, observed=False).closure.values.ravel()
    assert np.isnan(soft) and hard == pytest.approx(1, abs=0.015)
