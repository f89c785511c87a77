"""Many predictors, weights, errors, the export, and use inside an analysis."""

import awkward as ak
import correctionlib
import correctionlib.schemav2
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from matplotlib.figure import Figure

import copulorpe as cl
from copulorpe import plots
from copulorpe.regression import fitting as regression
from copulorpe.response import table as jet_table
from copulorpe.response.simulation import Calorimeter

GIVEN = ["eta", "rho", "area", "flavour"]
JETS = cl.simulate_jets(6000, rng=0, pileup=True, flavours=True, truth=True).to_dataframe()
JETS["eta"] = JETS.eta_gen


@pytest.fixture(scope="module")
def rich():
    return cl.fit_response(JETS, given=GIVEN, threshold=15, bootstrap=2)


def test_pile_up_and_flavours_are_learned(rich, tmp_path):
    rich.save(tmp_path / "model.nc")
    model, jets = cl.load(tmp_path / "model.nc"), JETS[JETS.true_efficiency > 0.9]
    errors = model.ppf(0.5, jets, observed=False) / jets.pt_gen / jets.true_median - 1
    assert errors.std() < 0.012 and errors.groupby(jets.flavour).mean().abs().max() < 0.005
    summary = model.summary({"pt_gen": 30.0, "eta": 0.0, "rho": [10, 35], "flavour": ["light", "gluon"]}).squeeze()
    truth = Calorimeter.at(np.array(30.0), np.array(0.0), np.array([[5], [17.5]]), np.array(["light", "gluon"]))
    np.testing.assert_allclose(summary.response_median, truth.quantile(0.5), atol=0.025)
    assert summary.flavour.values.tolist() == ["light", "gluon"]
    with pytest.raises(cl.InputError, match="'flavour' has 'top'"):
        model.logpdf(JETS[:1].assign(flavour="top"))


def test_the_correction_of_many_predictors_inverts_the_median(rich):
    jets = JETS[JETS.pt_gen > 20][:300]
    median = rich.ppf(0.5, jets, observed=False)
    np.testing.assert_allclose(rich.correction(jets.assign(pt_reco=median)) * median, jets.pt_gen, rtol=1e-3)


def test_an_offset_that_is_a_product_of_two_columns_is_learned():
    rng, n = np.random.default_rng(0), 6000
    pt, rho, area = 20 * 20 ** rng.random(n), rng.uniform(0, 40, n), rng.uniform(0.2, 0.8, n)
    jets = {"pt_gen": pt, "rho": rho, "area": area, "pt_reco": pt * rng.normal(1, 0.1, n) + 0.3 * rho * area}
    model = cl.fit_response(jets, given=["rho", "area"], threshold=0)
    rho, area = np.meshgrid([1, 39], [0.21, 0.79])
    medians = model.ppf(0.5, {"pt_gen": 25, "rho": rho, "area": area})
    np.testing.assert_allclose(medians, 25 + 0.3 * rho * area, rtol=0.02)


def test_signed_codes_need_not_be_in_order():
    rng = np.random.default_rng(0)
    pt, code = 50 * 4 ** rng.random(3000), rng.choice([-5, -4, -1, 0, 1, 4, 5, 21], 3000)
    reco = pt * rng.normal(np.where(abs(code) == 4, 0.85, 1), 0.08)
    model = cl.fit_response({"pt_gen": pt, "pt_reco": reco, "code": code}, given="code", threshold=0)
    np.testing.assert_allclose(model.ppf(0.5, {"pt_gen": 100, "code": [-5, -4, 4, 21]}), [100, 85, 85, 100], atol=1)


def test_needless_predictors_cost_next_to_nothing():
    rng, jets = np.random.default_rng(0), cl.simulate_jets(12_000, rng=0).to_dataframe()
    noise = {f"n{k}": rng.normal(size=len(jets)) if k else rng.choice(list("abcd"), len(jets)) for k in range(7)}
    train, test = jets.assign(**noise)[:4000], jets.assign(**noise)[4000:]
    few, many = (cl.fit_response(train, given=["eta_gen", *more], threshold=15) for more in ([], noise))
    assert few.logpdf(test).mean() - many.logpdf(test).mean() < 0.004
    assert many.summary().resolution.shape[:4] == (40, 25, 4, 1)


def test_a_narrow_dip_is_resolved():
    rng = np.random.default_rng(0)
    pt, eta, at = 50 * 4 ** rng.random(20_000), rng.uniform(-5, 5, 20_000), np.linspace(-4.7, 4.7, 471)

    def truth(eta):
        return 0.9 - 0.12 * np.exp(-(((abs(eta) - 2.3) / 0.1) ** 2) / 2)

    reco = pt * truth(eta) * rng.normal(1, 0.03, len(pt))
    model = cl.fit_response({"pt_gen": pt, "eta": eta, "pt_reco": reco}, given="eta", threshold=0)
    np.testing.assert_allclose(model.ppf(0.5, {"pt_gen": 100, "eta": at}) / 100, truth(at), rtol=0.01)


@pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")
def test_weights_cost_jets_only_if_the_predictors_do_not_explain_them():
    jets = JETS[:1500]
    steep = jets.pt_gen**-5 * np.exp(jets.rho / 3) * np.where(jets.flavour == "b", 1e-3, 1)
    assert cl.fit_response(jets, given=["rho", "flavour"], threshold=15, weights=steep).size > 0.95 * len(jets)
    with pytest.warns(cl.CopulorpeWarning, match="effective jets of 1,500"):
        cl.fit_response(jets, threshold=15, weights=np.random.default_rng(0).lognormal(0, 2.5, len(jets)))


def test_errors_cover_the_truth_on_few_jets(script):
    assert script("benchmarks/jets.py")["bootstrap_coverage"](1500, 3, 12)["response_median"] > 0.88


def test_rare_categories_get_sound_errors(monkeypatch):
    monkeypatch.setattr(regression, "_INFORMATION_ROWS", 500)
    rng, kind = np.random.default_rng(0), np.array([*"abc" * 8, *"z" * 10_000])
    pt, scale = 100 * 2 ** rng.random(len(kind)), np.where(kind == "z", 1, 1.3)
    jets = {"pt_gen": pt, "kind": kind, "pt_reco": pt * scale * rng.normal(1, 0.1, len(kind))}
    model = cl.fit_response(jets, given="kind", threshold=0, bootstrap=8)
    summary = model.summary({"pt_gen": 140.0, "kind": list("abc")})
    assert abs(summary.response_median - 1.3).max() < 0.15 and summary.response_median_error.max() < 0.15


def test_events_are_resampled_whole():
    rng, event = np.random.default_rng(0), np.arange(2000) // 20
    pt = 100 * 2 ** rng.random(2000)
    jets = {"pt_gen": pt, "pt_reco": pt * rng.normal(rng.normal(1, 0.1, 100)[event], 0.03), "event": event.astype(str)}
    by_event, by_jet = (
        cl.fit_response(jets, threshold=0, bootstrap=20, event=name)
        .summary({"pt_gen": 140.0})
        .response_mean_error.item()
        for name in ("event", None)
    )
    assert 0.7 < by_event / (0.1 / 100**0.5) < 1.5 and by_jet < by_event / 2


def test_the_jets_beyond_the_sample_count(monkeypatch):
    jets = cl.simulate_jets(30_000, rng=0, flavours=True, truth=True).to_dataframe()
    monkeypatch.setattr(jet_table, "SAMPLE_ROWS", 3000)
    model = cl.fit_response(dd.from_pandas(jets, npartitions=3), given=["eta_gen", "flavour"], threshold=15)
    hard = jets[jets.pt_gen > 30]
    assert (model.ppf(0.5, hard) / hard.pt_gen / hard.true_median).std() < 0.006 and model.size == len(jets)


@pytest.mark.filterwarnings("ignore:the export needs 'flavour'")
def test_the_export_of_many_predictors_in_and_beyond_its_range(rich, tmp_path):
    rich.to_correctionlib(tmp_path / "jec.json")
    correctionlib.schemav2.CorrectionSet.model_validate_json((tmp_path / "jec.json").read_text())
    exported = correctionlib.CorrectionSet.from_file(str(tmp_path / "jec.json"))["correction"]
    beyond = JETS[:6].assign(
        pt_reco=[1e-3, 1e6, 50, 50, 50, 50], eta=[0.0, 0, -9, 9, 0, 0], rho=[20.0, 20, 20, 20, -5, 500]
    )
    for jets, tolerance in ((JETS[:300], 0.004), (beyond[1:], 0.004), (beyond[:1], 0.1)):
        values = [exported.evaluate(*row) for row in jets[["pt_reco", *GIVEN]].itertuples(index=False)]
        np.testing.assert_allclose(values, rich.correction(jets), rtol=tolerance)


def test_the_exported_resolution_is_that_of_corrected_jets(tmp_path):
    rng = np.random.default_rng(0)
    pt = 20 * 20 ** rng.random(4000)
    cl.fit_response({"pt_gen": pt, "pt_reco": 30 + 0.5 * pt * rng.normal(1, 0.1, 4000)}, threshold=0).to_correctionlib(
        tmp_path / "jec.json"
    )
    resolution = correctionlib.CorrectionSet.from_file(str(tmp_path / "jec.json"))["resolution"]
    np.testing.assert_allclose(resolution.evaluate(np.array([40.0, 200.0])), 0.1, rtol=0.07)


def test_an_export_that_needs_the_generator_says_so(model, tmp_path):
    with pytest.warns(cl.CopulorpeWarning, match=r"needs 'eta_gen'.*eta_reco"):
        model.to_correctionlib(tmp_path / "jec.json")


@pytest.mark.parametrize("rho", [ak.Array([10.0, 35.0]), np.array([10.0, 35.0]), np.array([[10.0], [35.0]])])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_padded_jets_take_the_rho_of_their_own_event(rich, rho, width):
    pt, others = ak.Array([[30.0, 40.0], [30.0]]), {"eta": 1.0, "area": 0.5, "flavour": "b"}
    jagged = rich.correction({"pt_reco": pt, "rho": [10.0, 35.0], **others})
    padded = rich.correction({"pt_reco": ak.pad_none(pt, width, clip=True), "rho": rho, **others})
    assert padded.tolist() == ak.pad_none(jagged, width, clip=True).tolist()


def test_awkward_arrays_keep_their_lists_and_gaps(rich):
    pt = ak.Array([[30.0, None, 50.0], [], None, [100.0]])
    flavour, rho = ak.Array([["b", "b", "light"], [], None, ["gluon"]]), np.array([10.0, 15.0, 20.0, 25.0])
    flat = {"eta": 1.0, "area": 0.5, "rho": [10.0, 10.0, 25.0], "flavour": ["b", "light", "gluon"]}
    for name, method in (("pt_reco", rich.correction), ("pt_gen", lambda jets: rich.smear(jets, rng=0))):
        a, b, c = method({**flat, name: [30.0, 50.0, 100.0]})
        jets = {name: pt, "eta": 1.0, "area": 0.5, "rho": rho, "flavour": flavour}
        assert method(jets).tolist() == [[a, None, b], [], None, [c]]
        assert method(ak.zip({**jets, "eta": 1 + 0 * pt})[3:]).tolist()[0][0] > 0
    assert rich.correction({**flat, "pt_reco": pt[1:2], "rho": 1.0, "flavour": "b"}).tolist() == [[]]
    with pytest.raises(cl.InputError, match="flatten"):
        cl.fit_response({"pt_gen": pt, "pt_reco": pt})


def test_smearing_does_not_depend_on_the_chunks(model, jets):
    frame = jets.to_dataframe()[:900]
    expected = model.smear(frame, rng=0)
    for lazy in (jets.isel(sample=slice(900)).chunk(250), dd.from_pandas(frame, npartitions=4)):
        np.testing.assert_array_equal(model.smear(lazy, rng=0), expected)
    square = {"pt_gen": np.full((6, 4), 50.0), "eta_gen": 0.0}
    lazy = {**square, "pt_gen": da.from_array(square["pt_gen"], (4, 3))}
    np.testing.assert_array_equal(model.smear(lazy, rng=0), model.smear(square, rng=0))
    assert model.smear({"pt_gen": da.ones(0), "eta_gen": 0.0}, rng=0).compute().shape == (0,)
    frame = frame.assign(event=np.arange(900) // 3)
    parts = np.concatenate([model.smear(part, rng=0) for part in (frame[:400], frame[400:])])
    np.testing.assert_array_equal(parts, model.smear(frame, rng=0))
    assert np.std(model.cdf(frame.assign(pt_reco=parts), observed=False)) == pytest.approx(12**-0.5, abs=0.02)


def test_categories_are_plotted(rich):
    ax = plots.response_closure(rich, JETS, along="flavour", ax=Figure().subplots())
    np.testing.assert_allclose(np.array(ax.containers[0].lines[0].get_ydata(), float), np.ones(3), atol=0.01)
    assert (
        plots.response_distribution(rich, JETS, {"flavour": "b"}, ax=Figure().subplots()).get_title() == "flavour = b"
    )
