"""Fits against truths that are known."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import copulorpe as cl
from copulorpe.response.jets import Jets
from copulorpe.response.simulation import Calorimeter
from copulorpe.response.start import StartLikelihood


@pytest.fixture(scope="module")
def large():
    return cl.fit_response(cl.simulate_jets(200_000, rng=0), given=["eta_gen"], threshold=15)


def test_the_simulation_follows_its_own_truth():
    jets = cl.simulate_jets(20_000, rng=1, truth=True).to_dataframe()
    level = Calorimeter.at(jets.pt_gen.to_numpy(), jets.eta_gen.to_numpy()).cdf(jets.pt_reco / jets.pt_gen)
    assert stats.kstest(1 - (1 - level) / jets.true_efficiency, "uniform").pvalue > 0.01


def test_scale_resolution_and_closure_on_200_000_jets(large, script):
    errors = script("benchmarks/jets.py")["errors_against_truth"](large)
    assert np.abs(errors["median"]).max() < 0.01
    assert np.abs(errors["resolution"]).max() < 0.05
    assert np.abs(errors["closure"]).max() < 0.01


@pytest.mark.parametrize("observed", [True, False])
def test_new_jets_close_with_and_without_the_lost_ones(large, observed):
    jets = cl.simulate_jets(150_000, rng=7, threshold=15 * observed)
    with pytest.warns(cl.CopulorpeWarning, match="rests on the model's own selection") if observed else nullcontext():
        result = large.closure(jets, {"pt_gen": [10, 15, 26, 50, 200, 1000]}, observed=observed).squeeze()
    assert (result.assumed_lost[1] > 0.1) == observed == ("model's own" in result.selection)
    assert np.isnan(result.closure[0])
    assert abs(result.closure[1:] - 1).max() < 0.01
    result = large.closure(jets.assign(pt_reco=1.05 * jets.pt_reco), {"pt_gen": [200, 1000]})
    assert result.closure.item() == pytest.approx(1.048, abs=0.004)


def test_the_threshold_is_undone(large):
    points = {"pt_gen": [12, 24, 100, 5000], "eta_gen": 0.0}
    whole, seen = (large.summary(points, observed=observed).squeeze() for observed in (False, True))
    pt = whole.pt_gen.to_numpy()
    np.testing.assert_allclose(whole.efficiency, 1 - Calorimeter.at(pt, 0 * pt).cdf(15 / pt), atol=0.02)
    assert seen.response_median[0] > 15 / 12 > 0.9 > whole.response_median[0]
    assert whole.extrapolated.values.tolist() == [True, False, False, True]
    assert seen.extrapolated.values.tolist() == [False, False, False, True]


def test_resolution_terms_are_the_calorimeters(large):
    terms = large.resolution_terms({"eta_gen": 0.0}).squeeze()
    # The low tail widens the core's 2, 0.8 and 0.04 a little.
    assert float(terms.noise) == pytest.approx(2, abs=0.7)
    assert float(terms.stochastic) == pytest.approx(0.83, abs=0.05)
    assert float(terms.constant) == pytest.approx(0.043, abs=0.004)
    assert terms.misfit < 0.03 and terms.noise.units == "GeV"


def test_a_second_bump_is_found_in_its_own_region():
    rng = np.random.default_rng(0)
    pt, eta = 50 * 10 ** rng.random(20_000), rng.uniform(-2.5, 2.5, 20_000)
    in_bump = (abs(eta - 1) < 0.5) & (rng.random(20_000) < 0.25)
    reco = pt * np.where(in_bump, rng.normal(0.6, 0.06, 20_000), rng.normal(1, 0.08, 20_000))
    model = cl.fit_response({"pt_gen": pt, "eta_gen": eta, "pt_reco": reco}, given="eta_gen", threshold=0)
    away, there = model.grid({"pt_gen": 150.0, "eta_gen": [-1, 1], "response": [0.6, 0.76, 1]}).values[0]
    assert there[0] > 3 * there[1] and there[0] == pytest.approx(0.25 * stats.norm.pdf(0, 0, 0.06), rel=0.35)
    assert away[0] < 0.02 and away[2] == pytest.approx(stats.norm.pdf(0, 0, 0.08), rel=0.1)
    assert "eta_gen" in model.settings["LOrPE"]


def test_pile_up_is_a_third_predictor():
    jets = cl.simulate_jets(5000, rng=2, threshold=0).to_dataframe()
    jets["mu"] = np.random.default_rng(0).integers(10, 60, len(jets))
    jets["pt_reco"] += 0.2 * jets.mu
    model = cl.fit_response(jets[jets.pt_reco > 15], given=["eta_gen", "mu"], threshold=15)
    low, high = model.ppf(0.5, {"pt_gen": 30, "eta_gen": 0, "mu": [15, 55]}, observed=False)
    assert high - low == pytest.approx(8, abs=1.5)
    assert model.summary(3).resolution.dims == ("pt_gen", "eta_gen", "mu")


def test_negative_weights_take_their_jets_away():
    rng = np.random.default_rng(0)
    pt, kind = 30 * 10 ** rng.random(20_000), rng.choice(3, 20_000, p=[0.6, 0.2, 0.2])
    # A background is added with one sign and removed with the other.
    reco = pt * np.where(kind == 0, rng.normal(1, 0.1, 20_000), rng.normal(1.1, 0.08, 20_000))
    model = cl.fit_response({"pt_gen": pt, "pt_reco": reco}, weights=np.where(kind == 2, -1, 1), threshold=0)
    quantiles = model.ppf([0.16, 0.5, 0.84], {"pt_gen": 100})
    np.testing.assert_allclose(quantiles, stats.norm.ppf([0.16, 0.5, 0.84], 100, 10), atol=0.7)


def test_bootstrap_errors_match_the_standard_error_of_a_normal_mean():
    rng = np.random.default_rng(0)
    pt = 100 * 2 ** rng.random(2000)
    model = cl.fit_response({"pt_gen": pt, "pt_reco": pt * rng.normal(1, 0.1, 2000)}, threshold=0, bootstrap=30)
    error = model.summary({"pt_gen": 140.0}).response_mean_error.item()
    assert 0.7 < error / (0.1 / 2000**0.5) < 1.8


@pytest.mark.parametrize("turn_on", [[], [0.0, -1.5]])
def test_the_starts_scores_are_derivatives(turn_on):
    response, cut, ones = np.array([0.5, 0.9, 1.6]), np.array([0.1, 0.8, 1.2]), np.ones(3)
    likelihood = StartLikelihood(Jets(response, ones, cut, ones, ones, ones, []), 0.0, ones / 2)
    parameters = np.outer([-0.1, -1.5, -0.2, -1.0, 0.1, *turn_on], ones)
    for step, score in zip(1e-6 * np.eye(len(parameters))[:, :, None], likelihood(parameters)[1]):
        up, down = (likelihood(parameters + sign * step)[0] for sign in (1, -1))
        # The derivatives by a turn-on are those of the integral, not of its quadrature.
        np.testing.assert_allclose(score, (up - down) / 2e-6, rtol=1e-5, atol=0.01 * bool(turn_on))


@pytest.mark.parametrize("cut", [0.2, 0.95, 1.3])
def test_the_benchmarks_crystal_ball_is_normalised(script, cut):
    logpdf, parameters = script("benchmarks/jets.py")["crystal_ball_logpdf"], [1, *np.log([0.1, 1, 3, 2, 5])]
    assert integrate.quad(lambda x: np.exp(logpdf(parameters, x, cut)), cut, np.inf)[0] == pytest.approx(1, abs=1e-5)


def test_binned_fits_are_beaten(jets, script):
    results = script("benchmarks/jets.py")["held_out_likelihoods"](jets.to_dataframe()[:2000], 15, [(4, 1)])
    ours, _ = results.pop("copulorpe")
    assert len(results) == 2 and all(ours > score + 2 * error for score, error in results.values())


def test_real_jets_with_negative_weights(shared):
    jets = pd.read_csv(shared / "data" / "jets_opendata2015.csv")
    model = cl.fit_response(jets, given=["eta_gen"], threshold=15, weights="weight")
    levels = model.cdf(jets)
    signed_cdf = np.cumsum(jets.weight.to_numpy()[np.argsort(levels)]) / jets.weight.sum()
    assert np.abs(signed_cdf - np.sort(levels)).max() < 0.08
    assert np.isfinite(model.logpdf(jets)).all()
