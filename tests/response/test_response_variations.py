"""Systematic variations, and the exported uncertainty."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid

import copulorpe as cl

JETS = {"pt_gen": np.array([20.0, 60.0, 500.0]), "eta_gen": np.array([0.0, 1.4, -2.5])}


def exported(model, path):
    correctionlib = pytest.importorskip("correctionlib")
    model.to_correctionlib(path / "jec.json")
    return correctionlib.CorrectionSet.from_file(str(path / "jec.json"))


@pytest.mark.parametrize(("scale", "resolution"), [(1.02, 1.0), (1.0, 1.1), (0.9, 0.7)])
def test_a_variation_moves_the_scale_and_the_resolution_by_its_factors(model, scale, resolution):
    def median_and_resolution(response):
        low, median, high = (response.ppf(q, JETS, observed=False) for q in (0.1587, 0.5, 0.8413))
        return median, (high - low) / median

    before = median_and_resolution(model)
    after = median_and_resolution(model.varied(scale=scale, resolution=resolution))
    assert after[0] / before[0] == pytest.approx(scale, rel=1e-9)
    assert after[1] / before[1] == pytest.approx(resolution, rel=0.01)


def test_a_varied_response_is_a_distribution_above_the_same_threshold(model):
    varied, jet = model.varied(scale=0.95, resolution=1.3), {"pt_gen": 20.0, "eta_gen": 0.0}
    reco = np.linspace(15, 80, 4001)
    area = cumulative_trapezoid(varied.pdf({**jet, "pt_reco": reco}), reco, initial=0)
    assert varied.cdf({**jet, "pt_reco": reco}) == pytest.approx(area, abs=1e-4)
    assert varied.efficiency(jet) == pytest.approx(varied.sf({**jet, "pt_reco": 15.0}, observed=False))
    assert varied.efficiency(jet) < model.efficiency(jet) - 0.03


def test_variations_compose_and_are_saved(model, tmp_path):
    model.varied(scale=1.25, resolution=2).save(tmp_path / "up.nc")
    up = cl.load(tmp_path / "up.nc")
    assert "scale times 1.25" in repr(up)
    assert up.varied(scale=0.8, resolution=0.5).ppf(0.05, JETS) == pytest.approx(model.ppf(0.05, JETS), rel=1e-9)


@pytest.mark.parametrize("factor", [0, -1.0, 0.02, 102, np.nan, "1.02", True, [1.01, 1.02]])
def test_a_variation_needs_a_factor(model, factor):
    with pytest.raises(cl.InputError, match=r"resolution is .* give one factor"):
        model.varied(resolution=factor)


@pytest.mark.filterwarnings("ignore:the export needs")
def test_the_export_of_a_variation_has_its_correction_and_uncertainty(model, tmp_path):
    varied = model.varied(scale=1.05)
    file, (gen, eta) = exported(varied, tmp_path), JETS.values()
    reco, higher = (varied.ppf(0.5, {"pt_gen": k * gen, "eta_gen": eta}, observed=False) for k in (1, 1.01))
    assert file["correction"].evaluate(reco, eta) == pytest.approx(gen / reco, rel=3e-3)
    summary = varied.summary(JETS)
    error = np.diag(summary.response_median_error / summary.response_median)
    slope = np.log(higher / reco) / np.log(1.01)
    assert file["uncertainty"].evaluate(reco, eta) == pytest.approx(error / slope, rel=0.25)


def test_an_export_takes_whole_numbers_as_a_category_has_them(tmp_path):
    jets = cl.simulate_jets(600, rng=0).to_dataframe().assign(code=pd.Categorical([21, -5] * 300))
    jets["pt_reco"] *= np.where(jets.code == 21, 1.2, 1.0)
    model = cl.fit_response(jets, given=["code"], threshold=15)
    file, pt, code = exported(model, tmp_path), np.array([50.0, 50.0]), np.array([21, -5])
    assert set(file) == {"correction", "resolution"}
    assert file["correction"].evaluate(pt, code) == pytest.approx(model.correction({"pt_reco": pt, "code": code}), 5e-3)


def test_a_response_shows_only_what_the_manual_gives(model):
    assert not {"domain", "density", "replicas"} & set(dir(model))
