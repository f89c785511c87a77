import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl


def test_score_prints_where_rows_depart(run, saved, rows):
    saved("marginal")
    assert "no clear departure" in run("score marginal.nc rows.csv").out
    pd.DataFrame({"b": np.r_[rows["b"], np.linspace(-2.6, -2.5, 25)]}).to_csv("bump.csv", index=False)
    ((line, p),) = (item for item in run("score marginal.nc bump.csv").facts.items() if "departure" in item[0])
    low, high = map(float, line.removeprefix("departure at b=").partition(",")[0].split(".."))
    assert low < -2.55 < high and p < 1e-6
    assert "departure" not in run("score marginal.nc bump.csv --no-departures").out


def test_several_imputations_follow_one_another(run, rows):
    table = pd.DataFrame({"a": rows["a"][:100].mask(rows.index[:100] < 10), "code": "007"})
    table.to_csv("gaps.csv", index=False)
    run("fit gaps.csv --columns a --support 0: --missing model -o m.nc")
    filled = pd.read_csv(io.StringIO(run("impute m.nc gaps.csv -m 3 --seed 0").out), dtype={"code": str})
    assert list(filled) == ["imputation", "a", "code"] and set(filled["code"].str.lstrip("'")) == {"007"}
    a = filled["a"].to_numpy().reshape(3, 100)
    np.testing.assert_allclose(a[:, 10:], np.tile(table["a"][10:], (3, 1)))
    assert len(np.unique(a[:, :10])) == 30 and a.min() >= 0


def test_truncated_and_interval_rows_are_fitted_and_scored(run):
    rng = np.random.default_rng(0)
    limit = rng.uniform(0, 1, 1500)
    loss = limit + rng.exponential(size=1500)
    top = np.where(rng.random(1500) < 0.3, loss + 0.01, loss)
    table = pd.DataFrame({"loss": loss, "limit": limit, "top": top})
    table.to_csv("claims.csv", index=False)
    marks = "--truncated loss=left:limit --censored loss=interval:top"
    assert run(f"fit claims.csv {marks} --support 0: -o m.nc --plot fit.png").status == 0
    model = cl.load("m.nc")
    assert model.sf(1.5) / model.sf(0.5) == pytest.approx(np.exp(-1), abs=0.04)
    truth = limit - loss + np.where(top > loss, np.log(0.01), 0)
    assert (run(f"score m.nc claims.csv {marks} -o -").table["logpdf"] - truth).abs().median() < 0.1
    assert "--target" in run("fit claims.csv --truncated loss=left:limit").error


def test_a_model_of_a_target_goes_through_every_command(run, rows):
    rows[:400].to_csv("few.csv", index=False)
    assert "given 1 column" in run("fit few.csv --target b --given a -o m.nc --plot check.png").out
    assert "50%" in run("info m.nc").out
    truth = stats.norm.logpdf(rows["b"] - rows["a"]).mean()
    assert run("score m.nc rows.csv").facts["mean logpdf"] == pytest.approx(truth, abs=0.1)
    assert run("score m.nc few.csv --cdf -o -").table["cdf"].mean() == pytest.approx(0.5, abs=0.05)
    assert run("sample m.nc -n 500 --given a=1 --seed 0").table["b"].mean() == pytest.approx(1, abs=0.25)
    drawn = run("sample m.nc --given-file few.csv --seed 0").table
    assert (drawn["b"] - drawn["a"]).abs().median() == pytest.approx(0.674, abs=0.15)
    assert run("grid m.nc --given a=1 --axis b=1,2").table.iloc[0, -1] == pytest.approx(0.4, abs=0.07)
    rows[:300].assign(b=rows["b"].mask(rows.index < 200)).to_csv("gaps.csv", index=False)
    filled = run("impute m.nc gaps.csv --seed 0").table
    assert (filled["b"] - filled["a"]).abs().median(skipna=False) == pytest.approx(0.674, abs=0.15)
    assert "given 'a'" in run("sample m.nc").error
    assert "no effect beside --target" in run("fit few.csv --target b --bandwidth 1").error


def test_a_histogram_in_a_root_file_is_fitted_and_checked(run):
    uproot = pytest.importorskip("uproot")
    rng = np.random.default_rng(0)
    peak = rng.normal(91, 3, 20_000)
    with uproot.recreate("spectra.root") as file:
        file["mass"] = np.histogram(peak, 60, (76, 106))
        file["bumped"] = np.histogram(np.r_[peak, rng.normal(84, 0.3, 200)], 60, (76, 106))
    fitted = run("fit spectra.root --histogram mass --columns m --start normal -o m.nc --plot fit.png")
    assert "start of m:" in fitted.out
    assert cl.load("m.nc").marginals["m"].median() == pytest.approx(91, abs=0.1)
    assert run("score m.nc spectra.root --histogram bumped").out.startswith("departure at m=83")
    assert "did you mean 'mass'" in run("fit spectra.root --histogram Mass").error
    assert "ROOT file" in run("fit rows.csv --histogram mass").error
