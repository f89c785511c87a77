"""Thresholds for each jet, turn-ons, lost jets and fakes."""

import shutil
from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import copulorpe as cl
from copulorpe.response.simulation import Calorimeter
from copulorpe.response.turn_on import REACH

pytestmark = pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")
ALL = cl.simulate_jets(12_000, rng=0, threshold=0, truth=True).to_dataframe()
SOFT = ALL[ALL.pt_gen.between(21, 26)]
LEVELS = np.random.default_rng(1).random(len(ALL))


def bias(model, jets=SOFT):
    return (model.ppf(0.5, jets, observed=False) / jets.pt_gen / jets.true_median).mean() - 1


@pytest.fixture(scope="module")
def gradual():
    return cl.fit_response(cl.simulate_jets(12_000, rng=0, turn_on=(20, 3)), threshold=15, turn_on=True, bootstrap=3)


def test_each_jet_has_its_own_threshold(tmp_path):
    jets = ALL.assign(cut=10 + 12 * LEVELS)
    cl.fit_response(jets[jets.pt_reco >= jets.cut], given="eta_gen", threshold="cut").save(tmp_path / "model.nc")
    model, at = cl.load(tmp_path / "model.nc"), {"pt_gen": 22.0, "eta_gen": 0.0, "cut": np.array([12.0, 20.0])}
    assert abs(bias(model)) < 0.015 and model.threshold == "cut"
    truth = Calorimeter.at(np.array(22.0), np.array(0.0))
    np.testing.assert_allclose(model.efficiency(at), 1 - truth.cdf(at["cut"] / 22), atol=0.03)
    assert np.isneginf(model.logpdf({**at, "pt_reco": 15.0})).tolist() == [False, True]
    fixed, typical = (model.summary({"pt_gen": 22.0, "eta_gen": 0.0, **cut}) for cut in ({"cut": 20.0}, {}))
    assert model.efficiency(at)[0] > typical.efficiency > fixed.efficiency
    assert fixed.efficiency.item() == pytest.approx(model.efficiency(at)[1])
    with pytest.raises(cl.InputError, match="unknown column 'cut'"):
        model.logpdf(ALL)


def test_a_cut_that_rounding_lifts_above_its_jet_is_forgiven():
    jets = ALL[ALL.pt_reco > 15][:300]
    jets = jets.assign(cut=np.where(jets.pt_reco == jets.pt_reco.min(), jets.pt_reco * (1 + 1e-7), 15))
    assert np.isfinite(cl.fit_response(jets, threshold="cut").logpdf(jets)).all()


def test_a_turn_on_is_measured_and_undone(gradual):
    assert [gradual._density.turn_on.middle, gradual._density.turn_on.width] == pytest.approx([20, 3], abs=1)
    jets = ALL[ALL.pt_gen.between(26, 32)]
    truth = Calorimeter.of(jets).efficiency(jets.pt_gen.to_numpy(), 15, (20, 3))
    assert gradual.efficiency(jets).mean() == pytest.approx(truth.mean(), abs=0.07)
    assert abs(bias(gradual, jets)) < 0.03
    assert gradual.summary({"pt_gen": 28.0}).efficiency_error.item() > 0.005


def test_the_simulated_turn_on_has_its_true_efficiency():
    kept = (ALL.pt_reco > 15) & (stats.norm.cdf(ALL.pt_reco, 20, 3) > LEVELS)
    truth = Calorimeter.of(ALL).efficiency(ALL.pt_gen.to_numpy(), 15, (20, 3))
    assert truth[ALL.pt_gen < 40].mean() == pytest.approx(kept[ALL.pt_gen < 40].mean(), abs=0.015)


@pytest.mark.parametrize("pt", [12.0, 25.0, 300.0])
def test_under_a_turn_on_the_density_is_the_transfer_function_times_the_chance_of_being_kept(gradual, pt):
    levels, turn_on = stats.norm.cdf(np.linspace(-4.5, 4.5, 1501)), gradual._density.turn_on
    jets = {"pt_gen": pt, "pt_reco": (reco := gradual.ppf(levels, {"pt_gen": pt}))}
    kept = gradual.transfer(jets) * stats.norm.cdf(reco, turn_on.middle, turn_on.width)
    np.testing.assert_allclose(gradual.pdf(jets) * gradual.efficiency(jets), kept, rtol=1e-6)
    # The thresholds that a turn-on neglects leave a step of 3.4e-6 where it ends.
    at_the_step = np.isclose(reco, turn_on.middle + REACH * turn_on.width)
    assert np.all(np.abs(gradual.cdf(jets) - levels) < np.where(at_the_step, 4e-6, 1e-8))
    np.testing.assert_allclose(integrate.cumulative_trapezoid(gradual.pdf(jets), reco, initial=0), levels, atol=1e-3)


def test_a_turn_on_in_corrected_pt_follows_each_jets_threshold():
    factor = 1 + 0.5 * np.random.default_rng(2).random(len(ALL))
    kept = (factor * ALL.pt_reco > 15) & (special.expit((factor * ALL.pt_reco - 22) / 1.2) > LEVELS)
    model = cl.fit_response(ALL.assign(cut=15 / factor)[kept], threshold="cut", turn_on=True)
    assert 15 * model._density.turn_on.middle == pytest.approx(22, abs=1) and abs(bias(model)) < 0.025


@pytest.mark.parametrize(
    ("kept", "threshold"),
    [
        ((ALL.pt_reco > 15) & (stats.norm.cdf(ALL.pt_reco, 20, 3) > LEVELS), 15),
        (ALL.pt_reco > 20, 10),
        (ALL.pt_reco > 12 + 8 * LEVELS, 0),
    ],
    ids=["turn-on", "threshold too low", "cut on another column"],
)
def test_an_undeclared_selection_gets_a_warning(kept, threshold):
    with pytest.warns(cl.CopulorpeWarning, match="jets of low 'pt_reco' seem to be missing"):
        cl.fit_response(ALL[kept][:5000], threshold=threshold)


def test_a_wide_turn_on_gets_a_warning_on_few_jets():
    with pytest.warns(cl.CopulorpeWarning, match="seem to be missing"):
        cl.fit_response(cl.simulate_jets(5000, rng=0, turn_on=(25, 6)), threshold=15)


@pytest.mark.parametrize("reco", [ALL.pt_gen * (0.5 + LEVELS), ALL.pt_reco + 15], ids=["bounded", "pile-up"])
def test_a_response_is_not_taken_for_a_selection(reco):
    assert cl.fit_response(ALL.assign(pt_reco=reco)[:3000], threshold=0)._density.turn_on is None


def test_closure_fails_on_a_wrong_selection_if_the_lost_jets_are_counted():
    kept = (ALL.pt_reco > 15) & (stats.norm.cdf(ALL.pt_reco, 20, 3) > LEVELS)
    with pytest.warns(cl.CopulorpeWarning):
        model = cl.fit_response(ALL[kept], threshold=15)
    for jets in (ALL, ALL.assign(pt_reco=ALL.pt_reco.where(ALL.pt_reco > 15))):
        assert model.closure(jets, {"pt_gen": [21, 26]}, observed=False).closure.item() < 0.93


def test_lost_jets_and_fakes(tmp_path):
    rng, edges = np.random.default_rng(0), np.array([15, 30, 60, 1000])
    seen = (ALL.pt_reco > 15) & (np.where(ALL.eta_gen > 0, 0.9, 0.6) > LEVELS)
    jets = ALL.assign(pt_reco=ALL.pt_reco.where(seen), eta_reco=ALL.eta_gen.where(seen))
    jets["area"] = np.where(seen, rng.normal(0.5, 0.05, len(jets)), np.nan)
    fakes = pd.DataFrame({"pt_reco": 15 + rng.exponential(8, 1000), "eta_reco": rng.uniform(-3, 3, 1000), "area": 0.5})
    fakes["area"] += rng.normal(0, 0.05, 1000)
    table = pd.concat([jets, fakes])
    fitted = cl.fit_response(table, given=["eta_reco", "area"], threshold=15, unmatched=True, bootstrap=2)
    fitted.save(tmp_path / "model.nc")
    model, at = cl.load(tmp_path / "model.nc"), {"eta_reco": [-2.2, 2.2], "area": 0.5}
    np.testing.assert_allclose(model.efficiency({"pt_gen": 200.0, **at}), [0.6, 0.9], atol=0.04)
    assert model.size == seen.sum() and abs(bias(model, SOFT.assign(eta_reco=SOFT.eta_gen, area=0.5))) < 0.02

    matrix = model.response_matrix(edges, edges, at, spectrum=lambda pt: 1 / pt).isel(eta_reco=0, area=0)
    half = table[~(table.eta_gen.fillna(table.eta_reco) > 0)]
    counts = np.histogram2d(half.pt_reco, half.pt_gen, [edges, edges])[0]
    np.testing.assert_allclose(matrix.probability, counts / np.histogram(half.pt_gen, edges)[0], atol=0.05)
    shares = np.histogram(half.pt_reco[half.pt_gen.isna()], edges)[0] / np.histogram(half.pt_reco, edges)[0]
    np.testing.assert_allclose(matrix.fakes, shares, atol=0.05)
    assert 0 < matrix.fakes_error[0] < 0.1


def test_raw_jets_from_nanoaod(shared):
    jets = cl.read_nanoaod(shared / "data" / "nanoaod_ttbar_v12.root", unmatched=True)
    given = ["eta_reco", "rho", "area", "flavour"]
    model = cl.fit_response(jets, reco="pt_raw", given=given, threshold="cut", unmatched=True, weights="weight")
    soft = jets.to_dataframe().query("13 < pt_gen < 30")
    typical = soft.fillna({"eta_reco": soft.eta_gen, "area": 0.5}).assign(cut=soft.cut.median())
    assert model.efficiency(typical).mean() == pytest.approx(soft.pt_raw.notna().mean(), abs=0.05)


def test_the_manuals_walk_from_nanoaod_to_an_applied_correction(shared, tmp_path, monkeypatch):
    page = (Path(__file__).resolve().parents[2] / "docs" / "jet-response.md").read_text(encoding="utf-8")
    for name in ("qcd/a.root", "check/a.root", "data.root"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copyfile(shared / "data" / "nanoaod_ttbar_v12.root", tmp_path / name)
    monkeypatch.chdir(tmp_path)
    exec(page.split("```py\n")[1].split("```")[0], made := {})
    own = made["raw"] * made["model"].correction(made["columns"])
    np.testing.assert_allclose(ak.flatten(made["corrected"]), ak.flatten(own), rtol=0.005)
