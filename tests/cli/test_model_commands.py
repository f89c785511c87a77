import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import copulorpe as cl

KINDS = ("joint", "marginal", "copula", "johnson", "response")


@pytest.mark.parametrize("kind", KINDS)
def test_info_describes_every_kind(run, saved, kind):
    model = saved(kind)
    assert run(f"info {kind}.nc").out.startswith(repr(model) + "\n\n")
    facts = json.loads(run(f"info {kind}.nc --json").out, parse_constant=pytest.fail)
    assert facts["model"] == type(model).__name__
    assert facts["columns"] == list(getattr(model, "names", "b"))
    assert facts["settings"].keys() == model.settings.keys()


def test_info_gives_the_quantiles_of_the_truth(run, saved):
    saved("joint")
    line = next(line for line in run("info joint.nc").out.splitlines() if line.startswith("a "))
    np.testing.assert_allclose(np.array(line.split()[2:], float), stats.expon.ppf([0.25, 0.5, 0.75, 0.99]), rtol=0.1)


def test_info_gives_a_responses_values_beside_their_errors(run):
    model = cl.fit_response(cl.simulate_jets(500, rng=0), given=[], threshold=15.0, bootstrap=2)
    model.save("r.nc")
    last, printed = model.summary({"pt_gen": 5}).isel(pt_gen=-1), run("info r.nc").out.splitlines()[-1]
    for name in ("response_median", "resolution", "efficiency"):
        assert f"{float(last[name]):.3f} +- {float(last[f'{name}_error']):.3f}" in printed


@pytest.mark.parametrize("kind", ["copula", "johnson"])
def test_info_draws_a_model_without_its_data(run, saved, kind):
    saved(kind)
    assert run(f"info {kind}.nc --plot model.pdf").status == 0
    assert Path("model.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("kind", KINDS[:4])
def test_samples_follow_the_model_across_chunks(run, saved, monkeypatch, kind):
    model = saved(kind)
    monkeypatch.setattr("copulorpe.cli.drawing.CHUNK_VALUES", 1400)
    drawn = run(f"sample {kind}.nc -n 3e3 --seed 1").table
    cdf = {"joint": lambda x: model.marginals["b"].cdf(x), "copula": stats.uniform.cdf}.get(kind, model.cdf)
    assert drawn["b"].nunique() == len(drawn) == 3000
    assert stats.kstest(drawn["b"], cdf).pvalue > 0.001


def test_a_seed_fixes_the_sample(run, saved):
    saved("joint")
    first, again, other = (run(f"sample joint.nc -n 5 --seed {seed}").out for seed in (1, 1, 2))
    assert first == again != other
    assert run("sample joint.nc -n 0").out.split() == ["a,b"]


def test_samples_under_a_condition(run, saved):
    saved("joint")
    drawn = run("sample joint.nc -n 2000 --seed 0 --given a=1.5").table
    assert (drawn["a"] == 1.5).all()
    np.testing.assert_allclose([drawn["b"].mean(), drawn["b"].std()], [1.5, 1], atol=0.2)


def test_samples_under_a_table_of_conditions_keep_its_order(run, saved, rows, monkeypatch):
    saved("joint")
    monkeypatch.setattr("copulorpe.cli.drawing.CHUNK_VALUES", 3000)
    drawn = run("sample joint.nc --given-file rows.csv --columns b -n 2 --seed 0").table
    np.testing.assert_allclose(drawn["a"], np.repeat(rows["a"], 2))
    assert np.std(drawn["b"] - drawn["a"]) == pytest.approx(1, abs=0.1)


def test_one_condition_may_span_chunks(run, saved, rows, monkeypatch):
    saved("joint")
    monkeypatch.setattr("copulorpe.cli.drawing.CHUNK_VALUES", 600)
    rows[["a"]][:3].to_csv("few.csv", index=False)
    drawn = run("sample joint.nc --given-file few.csv -n 700 --seed 0").table
    np.testing.assert_allclose(drawn["a"], np.repeat(rows["a"][:3], 700))
    assert drawn["b"].nunique() == 2100
    assert "too large" in run("sample joint.nc -n 1e15").error


def test_samples_keep_their_labels_and_times(run, rows):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["b"].round(), "D")
    cl.fit({"a": rows["a"], "side": np.where(rows["a"] > 1, "high", "low"), "day": days}, kinds="auto").save("m.nc")
    drawn = run("sample m.nc -n 300 --seed 0 --given a=0.2").table
    assert (drawn["side"] == "low").mean() > 0.9
    assert abs(pd.to_datetime(drawn["day"]).median() - pd.Timestamp("2024-01-01")) <= pd.Timedelta(1, "D")


def test_a_response_smears_given_its_predictors(run, saved):
    model = saved("response")
    command = "sample response.nc -n 2000 --seed 0 --given pt_gen=20 eta_gen=0"
    passing = np.mean(run(command).table["pt_reco"] >= 15)
    assert passing == pytest.approx(model.efficiency({"pt_gen": 20, "eta_gen": 0}), abs=0.04)
    assert passing < 0.9
    assert run(f"{command} --observed").table["pt_reco"].min() >= 15


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_scores_as_in_the_library(run, saved, rows, kind):
    model = saved(kind)
    table = {"copula": rows.rank() / 2001, "response": cl.simulate_jets(300, rng=1)}.get(kind, rows)
    cl.write_table(table, "new.parquet")
    expected = np.asarray(model.logpdf(table))
    facts = run(f"score {kind}.nc new.parquet --lazy --plot check.png").facts
    assert facts["mean logpdf"] == pytest.approx(expected.mean(), rel=1e-5)
    assert facts["standard error"] == pytest.approx(stats.sem(expected), rel=0.06)
    assert Path("check.png").exists()
    np.testing.assert_allclose(run(f"score {kind}.nc new.parquet -o -").table["logpdf"], expected)


def test_scores_count_bad_rows_and_follow_weights_and_other_names(run, saved):
    model = saved("joint")
    new = pd.DataFrame({"id": list("pqrs"), "x": [1, 2, np.nan, -1], "logpdf": [1.0, 0, 0, 0], "w": [3, 1, 1, 1]})
    new.to_csv("new.csv", index=False)
    facts = run("score joint.nc new.csv --columns x logpdf --weights w").facts
    assert list(facts.values())[:4] == [4, 1, 1, -np.inf]
    assert facts["mean logpdf of the other rows"] == pytest.approx(model.logpdf([[1, 1], [2, 0]]) @ [0.75, 0.25], 1e-5)
    written = run("score joint.nc new.csv --columns x logpdf --keep id --cdf -o -").table
    assert list(written) == ["id", "x", "logpdf", "logpdf_", "cdf"]
    assert written["cdf"][0] == pytest.approx(model.cdf([1, 1]))
    assert "'id' is not numeric" in run("score joint.nc new.csv --columns x id").error


@pytest.mark.parametrize(
    "arguments",
    [*KINDS[:4], "joint --columns b", "joint --given a=1", "response --given pt_gen=100 eta_gen=0"],
)
def test_grids_integrate_to_one(run, saved, arguments):
    kind, _, flags = arguments.partition(" ")
    saved(kind)
    assert run(f"grid {kind}.nc {flags} -o grid.nc").status == 0
    grid = xr.load_dataset("grid.nc")["density"].squeeze()
    cell = np.prod([np.diff(grid[dim])[0] for dim in grid.dims])
    assert float(grid.sum()) * cell == pytest.approx(1, abs=0.01)


def test_a_grid_on_the_users_axes(run, saved):
    model = saved("joint")
    cells = run("grid joint.nc --axis b=-1:1:3 a=0.5,2").table
    assert cells[["a", "b"]].values.tolist() == [[a, b] for a in (0.5, 2) for b in (-1, 0, 1)]
    np.testing.assert_allclose(cells["density"], model.pdf(cells))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("info rows.csv", "not a copulorpe model"),
        ("info response.nc --plot a.png", "this model is a jet response"),
        ("sample johnson.nc --given b=1", "--given is for a joint density"),
        ("sample joint.nc --given a=-1", "no density at a = -1"),
        ("sample joint.nc --given 1", "COLUMN="),
        ("sample joint.nc --given-file rows.csv", "--columns"),
        ("sample joint.nc -n -1", "whole number"),
        ("sample response.nc --given pt_gen=50", "'eta_gen'"),
        ("sample response.nc --given pt_gen=-5 eta_gen=0", "above 0"),
        ("sample joint.nc -o rows.txt", "end its name with"),
        ("score joint.nc rows.csv --columns a", "one for each"),
        ("score joint.nc rows.csv --cdf", "add -o"),
        ("score joint.nc rows.csv --columns a b --weights nothing", "unknown column"),
        ("grid joint.nc --axis a=2:1:5", "LOW below HIGH"),
        ("grid joint.nc --axis a=5 --given a=1", "both"),
        ("grid joint.nc --points 1e6 --observed", "--observed is for a jet response"),
    ],
)
def test_refusals_name_the_cause(run, saved, command, cause):
    if (name := command.split()[1]).endswith(".nc"):
        saved(name.removesuffix(".nc"))
    assert cause in run(command).error
