"""Unfolding, against spectra whose truth is known."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import logit, ndtr

import copulorpe as cl
from copulorpe import plots
from copulorpe.cli import main
from copulorpe.regression.additive import Additive
from copulorpe.response.turn_on import TurnOn
from copulorpe.response.unfolding.likelihood import Folding
from copulorpe.response.unfolding.smoothed_em import smoothed_em
from copulorpe.response.unfolding.start import fit_start

EDGES = np.geomspace(40, 160, 5)
RECO_EDGES = np.geomspace(20, 320, 41)
LATTICE = np.geomspace(10, 1280, 1401)
GEN = np.sqrt(LATTICE[:-1] * LATTICE[1:])
STEEP = 1e5 * (GEN / 10) ** -3


def detect(gen, rng):
    return 0.9 * gen * (1 + 0.12 * rng.normal(size=len(gen)))


def folded(generated, edges=RECO_EDGES, scale=0.9):
    return np.diff(ndtr((edges[:, None] / (scale * GEN) - 1) / 0.12), axis=0) @ generated


def in_bins(generated):
    return np.histogram(GEN, EDGES, weights=generated)[0]


@pytest.fixture(scope="module")
def response():
    rng = np.random.default_rng(0)
    gen = 10 * 100 ** rng.random(30_000)
    jets = pd.DataFrame({"pt_gen": gen, "pt_reco": detect(gen, rng)})
    return cl.fit_response(jets[jets.pt_reco > 20], threshold=20, bootstrap=4)


@pytest.fixture(scope="module")
def histogram():
    return folded(STEEP).round(), RECO_EDGES


@pytest.fixture(scope="module")
def spectrum(response, histogram):
    return response.unfold(histogram, EDGES)


def test_a_steep_spectrum_is_recovered_and_refolds(spectrum):
    assert spectrum["counts"].values == pytest.approx(in_bins(STEEP), rel=0.01)
    assert np.all(np.abs(spectrum["counts"] - in_bins(STEEP)) < 2.5 * spectrum["counts_error"])
    assert spectrum["refolded"].values == pytest.approx(spectrum["measured"].values, rel=0.02)
    assert np.linalg.eigvalsh(spectrum["covariance"]).min() > 0
    assert not spectrum["extrapolated"].any()


def test_a_shoulder_is_followed(response):
    generated = STEEP * (1 + 2 * ndtr(np.log(GEN / 80) / 0.12))
    found = response.unfold((folded(generated).round(), RECO_EDGES), EDGES)
    assert found["counts"].values == pytest.approx(in_bins(generated), rel=0.02)


def test_the_covariance_includes_the_error_of_the_response(response, histogram, spectrum):
    """A count that falls as the cube of pT moves by 3% for 1% in the scale."""
    statistical = replace(response, _replicas=()).unfold(histogram, EDGES)["covariance"]
    shifted = replace(response, _replicas=(response.varied(scale=1.01)._density,)).unfold(histogram, EDGES)
    assert np.sqrt(np.diag(shifted["covariance"] - statistical)) == pytest.approx(0.03 * in_bins(STEEP), rel=0.1)
    assert np.all(np.diag(spectrum["covariance"]) > np.diag(statistical))


def test_a_varied_response_unfolds_the_jets_of_a_varied_detector(response):
    found = response.varied(scale=1.1).unfold((folded(STEEP, scale=0.99).round(), RECO_EDGES), EDGES)
    assert found["counts"].values == pytest.approx(in_bins(STEEP), rel=0.01)


def test_a_turn_on_losses_and_fakes_are_allowed_for(response):
    def chance(p):
        return Additive((), (np.array([logit(p)]),))

    density = replace(response._density, turn_on=TurnOn(35, 5, False), matching=chance(0.8), fakes=chance(0.1))
    fine = np.geomspace(20, 320, 401)
    kept = folded(0.8 * STEEP, fine) * ndtr((np.sqrt(fine[:-1] * fine[1:]) - 35) / 5) / 0.9
    measured = kept.reshape(-1, 10).sum(axis=1).round(), RECO_EDGES
    found = replace(response, _density=density, _replicas=()).unfold(measured, EDGES)
    assert found["counts"].values == pytest.approx(in_bins(STEEP), rel=0.015)


def test_signed_steep_weights_and_chunks(response):
    rng = np.random.default_rng(1)
    gen = 10 * 100 ** rng.random(40_000)
    signs = np.where(rng.random(len(gen)) < 0.1, -1, 1)
    jets = pd.DataFrame({"pt_reco": detect(gen, rng), "w": signs * gen**-3})
    truth = -np.diff(EDGES**-3) / 3 * 0.8 * len(gen) / np.log(100)
    found = response.unfold(jets, EDGES, weights="w")
    assert np.all(np.abs(found["counts"] - truth) < 3 * found["counts_error"])
    assert np.all((0.005 * truth < found["counts_error"]) & (found["counts_error"] < 0.05 * truth))
    scaled = response.unfold(dd.from_pandas(jets.assign(w=1e9 * jets.w), 3), EDGES, weights="w")
    assert scaled["covariance"].values == pytest.approx(1e18 * found["covariance"].values, rel=1e-4)


def test_jets_in_a_crack_may_have_a_spectrum_of_their_own(model):
    """Half of the jets lie in the crack, where the response is 8% lower, and the simulation has few there."""
    rng = np.random.default_rng(2)
    eta = np.where(rng.random(60_000) < 0.5, 1.4, 0.1)
    gen = 16 * (1 + rng.pareto(np.where(eta > 1, 3.0, 2.0)))
    jets = {"pt_reco": model.smear({"pt_gen": gen, "eta_gen": eta}, rng=0), "eta_gen": eta}
    binned = np.histogram2d(*jets.values(), [np.geomspace(15, 400, 41), [0.05, 0.15, 1.38, 1.42]])
    plain = replace(model, _replicas=())
    for measured in (jets, binned):
        found = plain.unfold(measured, EDGES)
        assert np.all(np.abs(found["counts"] - np.histogram(gen, EDGES)[0]) < 2 * found["counts_error"])
    with pytest.warns(cl.CopulorpeWarning, match="no axis for 'eta_gen'"):
        plain.unfold((binned[0].sum(axis=1), binned[1]), EDGES)


def test_bins_that_no_jet_constrains_are_flagged(response, histogram):
    with pytest.warns(cl.CopulorpeWarning, match="do not constrain 'pt_gen' from 2 to 23, 200 to 900"):
        found = response.unfold(histogram, [2, 10, 19, 23, 40, 200, 600, 900])
    assert found["extrapolated"].values.tolist() == [True, True, True, False, False, True, True]
    assert np.isnan(found["counts"]).values.tolist() == [True, True, False, False, False, False, True]


def test_jets_that_the_response_cannot_give_are_warned_of(response, histogram):
    spiked = histogram[0] * np.where(np.arange(40) == 15, 1.6, 1)
    with pytest.warns(cl.CopulorpeWarning, match="no smooth spectrum"):
        response.unfold((spiked.round(), RECO_EDGES), EDGES)


@pytest.mark.parametrize(
    ("jets", "edges", "message"),
    [
        ({"pt_reco": np.linspace(30, 90, 50)}, [80, 40], "rising, positive edges"),
        ({"pt_reco": np.linspace(30, 90, 50)}, [40_000, 80_000], "check the edges"),
        ({"pt_reco": [50.0, 60.0]}, EDGES, "fewer than 10"),
        ({"pt_reco": []}, EDGES, "no row"),
        ({"pt_reco": [50.0, np.inf]}, EDGES, "1 in 'pt_reco'"),
        ({"pt": [50.0]}, EDGES, "pt_reco"),
        ((np.array([90.0, 10]), np.array([20.0, 100, 300])), EDGES, "finer bins"),
        (np.histogram2d([50], [1]), EDGES, "has the axes"),
    ],
)
def test_what_cannot_be_unfolded_is_refused(response, jets, edges, message):
    with pytest.raises(cl.InputError, match=message):
        response.unfold(jets, edges)


def test_newtons_method_finds_the_limit_of_smoothed_em_and_its_derivative():
    log_gen = np.linspace(0, 2, 30)
    kernel = np.exp(-(((np.linspace(0, 2, 20)[:, None] - log_gen) / 0.15) ** 2) / 2)
    counts = kernel @ (1e3 * np.exp(-log_gen + 0.2 * np.sin(5 * log_gen)))

    def solve(counts):
        start = fit_start(Folding(kernel, counts), log_gen)
        return smoothed_em(Folding(kernel, counts), start, log_gen, np.full(30, 0.3), start.spectrum)

    fit = solve(counts)
    correction = np.zeros(30)
    for _ in range(300):
        heights = np.exp(fit.start.spectrum + correction)
        excess = heights * ((counts / (kernel @ heights)) @ kernel - kernel.sum(axis=0))
        correction = fit.smoother.matrix @ correction + fit.smoother.per_jet @ excess
    assert fit.spectrum == pytest.approx(fit.start.spectrum + correction, abs=1e-3)
    change = solve(counts + 50 * (np.arange(20) == 9)).spectrum - fit.spectrum
    assert change == pytest.approx(50 * fit.derivative[:, 9], abs=0.15 * np.abs(change).max())


def test_the_plot_adds_variations_in_quadrature(spectrum):
    varied = [spectrum.assign(counts=factor * spectrum["counts"]) for factor in (1.03, 1.04, 0.98)]
    axes = plots.unfolded_spectrum(spectrum, varied, truth=in_bins(STEEP), axes=Figure().subplots(2, 2))
    band = axes[1, 0].patches[0].get_data()
    assert band.values == pytest.approx(1.05) and band.baseline == pytest.approx(0.98)
    with pytest.raises(cl.InputError, match="each of the 4 bins"):
        plots.unfolded_spectrum(spectrum, truth=[1.0])


def test_the_command_unfolds_a_root_histogram(response, histogram, spectrum, tmp_path, monkeypatch, capsys):
    uproot = pytest.importorskip("uproot")
    monkeypatch.chdir(tmp_path)
    response.save("response.nc")
    with uproot.recreate("data.root") as file:
        file["pt"] = histogram
    command = ["unfold", "response.nc", "data.root", "--histogram", "pt", "--edges", "40:160:4"]
    assert main([*command, "--scale", "1.01", "-o", "spectrum.csv"]) == 0, capsys.readouterr().err
    table = pd.read_csv("spectrum.csv")
    assert table["pt_gen_low"].values == pytest.approx(EDGES[:-1])
    assert table["counts"].values == pytest.approx(spectrum["counts"].values, rel=1e-6)
    assert (table["counts_scale_1.01"] / table["counts"]).values == pytest.approx(1.01**-3, abs=0.003)
