"""Awkward tables of jets, and tables on dask."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl
from copulorpe.response import table as jet_table

JETS = cl.simulate_jets(1000, rng=3).to_dataframe()
WEIGHTS = np.random.default_rng(0).uniform(-0.3, 2, len(JETS))


def fit(table, **options):
    return cl.fit_response(table, **{"given": ["eta_gen"], "threshold": 15, **options})


@pytest.fixture(scope="module")
def levels():
    return fit(JETS).cdf(JETS)


@pytest.mark.parametrize(
    ("table", "threshold"),
    [
        (JETS.assign(pt_reco=1e9 * JETS.pt_reco, pt_gen=1e-9 * JETS.pt_gen), 15e9),
        (JETS.assign(eta_gen=1e9 - 1e3 * JETS.eta_gen), 15),
        (JETS.astype("float32"), 15),
        (JETS.sort_values("pt_reco"), 15),
    ],
    ids=["units", "mirror and origin", "float32", "sorted"],
)
def test_the_same_jets_give_the_same_fit(levels, table, threshold):
    np.testing.assert_allclose(fit(table, threshold=threshold).cdf(table.sort_index()), levels, atol=1e-4)


def test_the_order_of_the_given_columns_does_not_matter():
    jets = JETS[:150].assign(mu=np.arange(150) % 23)
    first, second = (fit(jets, given=given).cdf(jets) for given in (["eta_gen", "mu"], ["mu", "eta_gen"]))
    np.testing.assert_allclose(first, second, atol=1e-6)


def test_the_scale_of_weights_and_rows_of_no_weight_do_not_matter():
    kept = np.arange(len(JETS)) % 5 > 0
    np.testing.assert_allclose(
        fit(JETS, weights=1e12 * WEIGHTS * kept).cdf(JETS), fit(JETS[kept], weights=WEIGHTS[kept]).cdf(JETS), atol=1e-6
    )


def test_steeply_falling_weights_do_not_hide_the_hard_jets(levels):
    assert np.abs(fit(JETS, weights=JETS.pt_gen**-4).cdf(JETS) - levels).mean() < 0.02


@pytest.mark.parametrize("column", ["pt_reco", "pt_gen", "eta_gen"])
def test_an_outlier_barely_moves_the_fit(levels, column):
    table = JETS.copy()
    table.loc[0, column] = 1e11
    assert np.abs(fit(table).cdf(JETS) - levels).max() < 0.02


@pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")
def test_rounded_reco_gives_no_comb():
    rng = np.random.default_rng(0)
    gen = rng.choice([20, 50], 10_000)
    model = cl.fit_response({"pt_gen": gen, "pt_reco": np.round(rng.normal(gen, 2.0) / 2) * 2}, threshold=0)
    reco = np.linspace(17, 23, 61)
    pdf = model.pdf({"pt_gen": 20, "pt_reco": reco})
    assert np.count_nonzero(np.diff(np.sign(np.diff(pdf)))) == 1
    np.testing.assert_allclose(pdf, stats.norm.pdf(reco, 20, 2), rtol=0.12)


@pytest.mark.parametrize(
    "table",
    [
        JETS[:11],
        JETS[:200].assign(eta_gen=np.arange(200) == 0),
        JETS[:200].assign(eta_gen=JETS.eta_gen.clip(lower=1.5)),
        JETS[:200].assign(pt_reco=JETS.pt_reco.clip(upper=16).round()),
        JETS[:200].assign(pt_reco=JETS.pt_gen * (2 + 1e-3 * JETS.eta_gen.to_numpy()[::-1])),
    ],
    ids=["11 rows", "nearly constant", "atom in a predictor", "most values equal", "nearly functional"],
)
def test_meagre_tables_fit(table):
    model = fit(table, bootstrap=2)
    assert np.isfinite(model.logpdf(table)).all()
    assert 0.25 < np.median(model.cdf(table)) < 0.75
    assert np.isfinite(model.summary(3).resolution_error).all()


def test_an_undeclared_threshold_is_found_and_none_is_invented(levels):
    with pytest.warns(cl.CopulorpeWarning, match="'pt_reco' stops sharply at 15"):
        model = fit(JETS, threshold=None)
    assert np.abs(model.cdf(JETS) - levels).mean() < 0.003
    assert fit(JETS[JETS.pt_gen > 50], threshold=None).threshold == 0
    bounded = JETS.assign(pt_reco=JETS.pt_gen * np.random.default_rng(0).uniform(0.5, 1.5, len(JETS)))
    assert fit(bounded, threshold=None).threshold == 0


def test_missing_rows_are_dropped_on_request(levels):
    table = JETS.reindex(range(len(JETS) + 2))
    with pytest.warns(cl.CopulorpeWarning, match="dropped 2 row"):
        np.testing.assert_allclose(fit(table, missing="drop").cdf(JETS), levels)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (JETS, {"threshold": 20}, rf"'pt_reco': {(JETS.pt_reco < 20).sum()} value\(s\) lie below"),
        (JETS, {"threshold": -1}, "threshold is -1"),
        (JETS, {"given": ["phi"]}, "unknown column 'phi'"),
        (JETS, {"given": list("abcdefghi")}, "at most 8"),
        (JETS, {"given": ["pt_gen"]}, "named twice"),
        (JETS, {"reco": JETS.pt_reco}, "names of columns"),
        (JETS, {"bootstrap": 1}, "2 or more"),
        (JETS, {"weights": -np.ones(len(JETS))}, "positive sum"),
        (JETS[:5], {}, "at least 10"),
        (JETS.assign(pt_gen=JETS.pt_gen.where(JETS.index > 2, 0)), {}, r"'pt_gen': 3 value\(s\) are not positive"),
        (JETS.assign(eta_gen=JETS.eta_gen.where(JETS.index > 0)), {}, "1 in 'eta_gen'"),
        (JETS.assign(eta_gen=1), {}, "'eta_gen' is constant"),
        (JETS.assign(eta_gen="barrel"), {}, r"'eta_gen' is constant \(barrel"),
        (JETS.assign(eta_gen=JETS.index.astype(str)[::-1])[:99], {}, "'eta_gen' has 99 categories"),
        (JETS.assign(pt_gen="hard"), {}, "'pt_gen' is not numeric"),
        (JETS.assign(cut=20), {"threshold": "cut"}, "lie below the threshold in 'cut'"),
        (JETS.assign(cut=-1), {"threshold": "cut"}, "'cut': 1000 threshold"),
        (JETS, {"threshold": "cut"}, "unknown column 'cut'"),
        (JETS, {"threshold": JETS.pt_reco}, "name of a column"),
        (JETS.assign(pt_reco=JETS.pt_reco.where(JETS.index > 0)), {}, "need unmatched=True"),
        (JETS, {"turn_on": (20, 3)}, "True or False"),
        (JETS[:0], {}, "no row has both"),
        (JETS.assign(eta_gen=1 / JETS.pt_gen), {}, "'pt_gen' is a monotone function of 'eta_gen'"),
        (JETS.assign(pt_reco=JETS.pt_gen + 20), {}, "'pt_reco' is a monotone function of 'pt_gen'"),
    ],
)
def test_bad_tables_are_explained(table, options, message):
    with pytest.raises(cl.InputError, match=message):
        fit(table, **options)


def test_a_categorical_column_of_intervals_is_a_category():
    jets = JETS[:200].assign(eta_gen=pd.cut(JETS.eta_gen, [-3, 0, 3]))
    np.testing.assert_allclose(fit(jets).cdf(jets), fit(text := jets.astype({"eta_gen": str})).cdf(text))


def test_the_callers_table_and_the_global_random_state_are_untouched():
    table, state = JETS[:100].to_numpy(copy=True), np.random.get_state()[1].copy()  # noqa: NPY002
    table.flags.writeable = False
    cl.fit_response(table, reco="x2", gen="x0", threshold=15, bootstrap=2).smear([30.0])
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_a_sorted_dask_table_gives_the_fit_in_memory(monkeypatch):
    monkeypatch.setattr(jet_table, "SAMPLE_ROWS", 2000)
    jets = cl.simulate_jets(5000, rng=0).to_dataframe()
    lazy = dd.from_pandas(jets.sort_values("pt_gen", ignore_index=True), npartitions=3)
    ours, theirs = (fit(table, bootstrap=2).summary(4) for table in (jets, lazy))
    for name in ("response_median", "response_median_error", "resolution"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-6)


def test_thinning_keeps_the_rare_hard_jets(monkeypatch):
    monkeypatch.setattr(jet_table, "SAMPLE_ROWS", 5000)
    gen = 20 / np.random.default_rng(0).random(100_000) ** 0.25
    sample = jet_table.open_jets({"reco": gen[::-1], "gen": gen}, ["reco", "gen"], 0.0).sample
    kept = sample.gen
    assert np.average(kept, weights=sample.stands_for) == pytest.approx(gen.mean(), rel=0.02)
    assert len(kept) == pytest.approx(5000, rel=0.05)
    assert (kept > 150).sum() == (gen > 150).sum() > 10
