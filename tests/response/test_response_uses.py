"""A fitted response agrees with itself, in every form in which it is used."""

import pickle

import correctionlib
import correctionlib.schemav2
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import copulorpe as cl

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
anywhere = given(st.floats(5, 3000), st.floats(-4, 4), st.booleans())


@quick
@anywhere
def test_pdf_integrates_to_cdf_and_ppf_inverts_it(model, pt, eta, observed):
    jet = {"pt_gen": pt, "eta_gen": eta}
    levels = stats.norm.cdf(np.linspace(-5, 5, 2001))
    reco = model.ppf(levels, jet, observed=observed)
    pdf, cdf, sf = (f({**jet, "pt_reco": reco}, observed=observed) for f in (model.pdf, model.cdf, model.sf))
    assert (pdf > 0).all() and (np.diff(cdf) > 0).all()
    np.testing.assert_allclose([cdf, 1 - sf], [levels, levels], atol=1e-9)
    np.testing.assert_allclose(integrate.cumulative_trapezoid(pdf, reco, initial=0), levels, atol=2e-4)


@quick
@anywhere
def test_smearing_follows_the_cdf(model, pt, eta, observed):
    jets = {"pt_gen": np.full(2000, pt), "eta_gen": eta}
    jets["pt_reco"] = model.smear(jets, rng=0, observed=observed)
    assert stats.kstest(model.cdf(jets, observed=observed), "uniform").pvalue > 0.01
    assert np.mean(jets["pt_reco"] >= 15) == pytest.approx(1 if observed else model.efficiency(jets)[0], abs=0.03)


def test_the_transfer_function_is_the_density_times_the_efficiency(model, jets):
    xr.testing.assert_allclose(model.transfer(jets), model.pdf(jets) * model.efficiency(jets))


def test_edges_and_impossible_jets(model):
    far = model.logpdf({"pt_reco": [14.9, 200, 1e4, 1e9, np.inf], "pt_gen": 100, "eta_gen": 0})
    assert np.isneginf(far[[0, -1]]).all() and np.isfinite(far[1:-1]).all() and (np.diff(far[1:]) < 0).all()
    bad = np.array([[np.nan, 50, 0], [50, np.nan, 0], [50, 50, np.nan], [50, -1, 0]])
    assert np.isnan([method(bad) for method in (model.logpdf, model.cdf, model.sf)]).all()
    np.testing.assert_array_equal(model.ppf([0, 1, 2], [50, 0]), [15, np.inf, np.nan])
    np.testing.assert_array_equal(model.cdf([[-np.inf, 50, 0], [15, 50, 0], [np.inf, 50, 0]]), [0, 0, 1])
    assert np.isfinite(model.logpdf([[20, 1e-6, 0], [20, 1e9, 50]])).all()
    assert model.logpdf(np.empty((0, 3))).shape == (0,)


def test_labelled_and_lazy_input(model, jets):
    frame = jets.to_dataframe()[list(model.names)]
    expected = model.logpdf(frame.to_numpy())
    np.testing.assert_array_equal(model.logpdf(frame[frame.columns[::-1]]), expected)
    lazy = model.logpdf(jets.chunk(3000))
    assert lazy.chunks is not None
    np.testing.assert_array_equal(lazy, expected)
    smeared = model.smear(jets.chunk(3000), rng=0, observed=True)
    assert smeared.chunks is not None
    assert stats.kstest(model.cdf(jets.assign(pt_reco=smeared.compute())), "uniform").pvalue > 0.01
    assert isinstance(model.smear(da.ones((5, 2)) * 30, rng=0), da.Array)
    axes = xr.Dataset(coords={"pt_gen": [30, 30, 30], "eta_gen": [0, 0]})
    assert len(np.unique(model.smear(axes, rng=0))) == 6


@pytest.mark.parametrize("observed", [False, True])
def test_the_summary_is_that_of_the_gridded_density(model, observed):
    point = {"pt_gen": 25.0, "eta_gen": 1.4}
    summary = model.summary(point, observed=observed, levels=[0.1], tails=[2]).squeeze()
    x = np.linspace(0, 4, 40_001)
    pdf = model.grid({**point, "response": x}, observed=observed).squeeze().to_numpy()
    cdf, mean = integrate.cumulative_trapezoid(pdf, x, initial=0), np.trapezoid(x * pdf, x)
    quantile, low, median, high = np.interp([0.1, 0.158655, 0.5, 0.841345], cdf, x)
    expected = {
        "response_mean": mean,
        "response_std": np.trapezoid((x - mean) ** 2 * pdf, x) ** 0.5,
        "response_median": median,
        "response_mode": x[pdf.argmax()],
        "response_quantile": quantile,
        "resolution": (high - low) / (2 * median),
        "low_tail": np.interp(median - (high - low), x, cdf),
        "high_tail": 1 - np.interp(median + (high - low), x, cdf),
    }
    assert {name: float(summary[name]) for name in expected} == pytest.approx(expected, abs=2e-3)
    assert summary.response_median_error > 0 and summary.pt_gen.units == "GeV"


def test_grids_are_lazy_densities(model):
    for grid, dim in ((model.grid(), "response"), (model.comparison_grid(), "level")):
        assert grid.chunks is not None and grid.dims == ("pt_gen", "eta_gen", dim) and "units" not in grid.attrs
        np.testing.assert_allclose(grid[20, 5].integrate(dim), 1, atol=0.01)


def test_the_correction_inverts_the_median(model):
    pt, eta = np.meshgrid(np.geomspace(20, 3000, 30), np.linspace(-3, 3, 13))
    median = model.ppf(0.5, {"pt_gen": pt, "eta_gen": eta}, observed=False)
    np.testing.assert_allclose(model.correction({"pt_reco": median, "eta_gen": eta}) * median, pt, rtol=5e-4)


def test_the_response_matrix_predicts_smeared_counts(model):
    gen_edges, reco_edges = np.array([15, 30, 60, 120]), [0, 10, 20, 40, 80, np.float64(1e4)]
    matrix = model.response_matrix(gen_edges, reco_edges, {"eta_gen": 0.5}, spectrum=lambda pt: pt**-3.0).squeeze()
    pt = 15 / np.random.default_rng(0).random(200_000) ** 0.5
    reco = model.smear({"pt_gen": pt, "eta_gen": 0.5}, rng=1)
    counts = np.histogram2d(reco[reco >= 15], pt[reco >= 15], [reco_edges, gen_edges])[0]
    np.testing.assert_allclose(matrix.probability, counts / np.histogram(pt, gen_edges)[0], atol=0.012)
    np.testing.assert_allclose(matrix.probability.sum("pt_reco"), matrix.efficiency, atol=1e-6)
    assert matrix.probability_error.max() > 0


@pytest.mark.parametrize("columns", [[], ["eta_gen"], ["eta_gen", "mu"]])
def test_correctionlib_gives_the_models_values(model, jets, tmp_path, columns):
    jets = jets.to_dataframe().assign(mu=np.arange(8000) % 40.0)
    model = model if len(columns) == 1 else cl.fit_response(jets[:300], given=columns, threshold=15)
    path = tmp_path / ("jec.json" if columns else "jec.json.gz")
    model.to_correctionlib(path)
    if len(columns) == 1:
        assert correctionlib.schemav2.CorrectionSet.model_validate_json(path.read_text()).schema_version == 2
    exported = correctionlib.CorrectionSet.from_file(str(path))
    others = [jets[name].to_numpy() for name in columns]
    correction = exported["correction"].evaluate(jets.pt_reco.to_numpy(), *others)
    np.testing.assert_allclose(correction, model.correction(jets), rtol=3e-3)
    low, median, high = (model.ppf(q, jets, observed=False) for q in stats.norm.cdf([-1, 0, 1]))
    low, median, high = (x * model.correction(jets.assign(pt_reco=x)) for x in (low, median, high))
    resolution = exported["resolution"].evaluate(jets.pt_gen.to_numpy(), *others)
    np.testing.assert_allclose(resolution[jets.pt_gen > 15], ((high - low) / (2 * median))[jets.pt_gen > 15], rtol=0.02)


def test_saving_and_pickling_change_nothing(model, jets, tmp_path):
    model.save(tmp_path / "model.nc")
    for copy in (cl.load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(model))):
        assert repr(copy) == repr(model)
        xr.testing.assert_identical(copy.logpdf(jets), model.logpdf(jets))
        xr.testing.assert_identical(copy.summary(2), model.summary(2))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: m.summary({"phi": 3}), "unknown column 'phi'"),
        (lambda m: m.summary({"pt_gen": [-1, 5]}), "'pt_gen' has an impossible value"),
        (lambda m: m.summary(levels=[2]), "levels must lie"),
        (lambda m: m.summary(10_000), "too large"),
        (lambda m: m.response_matrix([30, 20], [0, 10]), "bins of 'pt_gen'"),
        (lambda m: m.response_matrix([20, 30], [0, 10], spectrum=lambda pt: -pt), "spectrum is negative"),
        (lambda m: m.logpdf({"pt_gen": 1}), "unknown column 'pt_reco'"),
    ],
)
def test_bad_requests_are_explained(model, use, message):
    with pytest.raises(cl.InputError, match=message):
        use(model)
