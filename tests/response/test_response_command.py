"""The command, the plots and the example."""

import correctionlib
import numpy as np
import pandas as pd
import pytest
import uproot
from matplotlib.figure import Figure

import copulorpe as cl
from copulorpe.cli import main
from copulorpe.plots import response as plots


def test_the_command_writes_what_it_is_asked_for(jets, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = jets.to_dataframe()[:500].rename(columns={"pt_reco": "p_T $ré/co$^", "pt_gen": "resolution"})
    table.to_csv("jets.csv", index=False)
    options = "--gen resolution --given --threshold 15 --bootstrap 2 --summary s.csv --correctionlib c.json"
    assert main(["response", "jets.csv", "--reco", "p_T $ré/co$^", *options.split()]) == 0
    assert "extrapolated" in capsys.readouterr().out
    model, summary = cl.load("response.nc"), pd.read_csv("s.csv")
    np.testing.assert_allclose(summary.efficiency, model.efficiency(summary), atol=1e-9)
    exported = correctionlib.CorrectionSet.from_file("c.json")["correction"]
    assert exported.evaluate(50.0) == pytest.approx(model.correction(50.0), rel=1e-3)
    assert (tmp_path / "response.png").read_bytes().startswith(b"\x89PNG")


def test_every_command_takes_categories_and_a_column_of_thresholds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for drawing in ("cli.response.save_picture", "plots.response.response_overview"):
        monkeypatch.setattr(f"copulorpe.{drawing}", lambda *_, **__: None)
    jets = cl.simulate_jets(600, rng=0, flavours=True, turn_on=True).to_dataframe().assign(cut=15.0)
    jets.assign(pt_reco=jets.pt_reco.where(jets.index > 50)).to_csv("all.csv", index=False)
    jets.to_csv("jets.csv", index=False)
    assert (
        main(
            [
                "response",
                "all.csv",
                "--given",
                "flavour",
                "--threshold",
                "cut",
                "--turn-on",
                "--unmatched",
                "--bootstrap",
                "0",
            ]
        )
        == 0
    )
    model = cl.load("response.nc")
    assert model.settings["turn_on"] and model.efficiency({"pt_gen": 200, "flavour": "b", "cut": 15}) < 0.96
    assert main(["score", "response.nc", "jets.csv"]) == 0
    assert f"{model.logpdf(jets).mean():.6g}" in capsys.readouterr().out
    assert (
        main(["sample", "response.nc", "--given", "pt_gen=20", "flavour=b", "cut=19", "--observed", "-o", "drawn.csv"])
        == 0
    )
    assert pd.read_csv("drawn.csv").query("flavour == 'b'").pt_reco.min() >= 19
    assert main(["sample", "response.nc", "--given-file", "jets.csv", "-o", "drawn.csv"]) == 0
    assert pd.read_csv("drawn.csv").flavour.tolist() == jets.flavour.tolist()
    assert main(["grid", "response.nc", "--given", "flavour=b", "--points", "5", "-o", "grid.csv"]) == 0
    assert set(pd.read_csv("grid.csv").flavour) == {"b"}


def test_the_command_names_the_branches_that_a_file_lacks(tmp_path, capsys):
    with uproot.recreate(tmp_path / "muons.root") as file:
        file["Events"] = {"Muon_pt": np.ones(3)}
    assert main(["response", str(tmp_path / "*.root"), "-o", str(tmp_path / "r.nc")]) == 1
    assert "lacks the branches Jet_pt, Jet_genJetIdx" in capsys.readouterr().err


def test_the_command_reads_nanoaod_with_its_weights(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for drawing in ("cli.response.save_picture", "plots.response.response_overview"):
        monkeypatch.setattr(f"copulorpe.{drawing}", lambda *_, **__: None)
    path = shared / "data" / "nanoaod_opendata2015.root"
    assert main(["response", str(path), "--threshold", "15", "--bootstrap", "0"]) == 0
    assert cl.load("response.nc").names[2] == "eta_reco"
    weights = cl.read_nanoaod(path).weight
    assert cl.load("response.nc").size == pytest.approx(float(weights.sum() ** 2 / (weights**2).sum()))


@pytest.mark.parametrize(
    ("options", "message"),
    [("--threshold 30", "below the threshold"), ("--correctionlib a.txt", ".json"), ("--given phi", "'phi'")],
)
def test_the_command_fails_in_one_line(jets, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    jets.to_dataframe()[:100].to_csv("jets.csv", index=False)
    assert main(["response", "jets.csv", *options.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "response.nc").exists()


def test_a_slice_has_as_many_jets_under_the_model_as_in_the_data(model, jets):
    ax = plots.response_distribution(model, jets, {"pt_gen": (20, 30)}, ax=Figure().subplots())
    lines = {line.get_label(): line.get_xydata().T for line in ax.lines}
    step = np.diff(ax.containers[0].lines[0].get_xdata()).min()
    inside = jets.where((jets.pt_gen >= 20) & (jets.pt_gen <= 30), drop=True)
    for label, count in (("model", inside.pt_gen.size), ("with lost jets", float((1 / inside.true_efficiency).sum()))):
        assert np.trapezoid(*lines[label][::-1]) / step == pytest.approx(count, rel=0.06)


def test_curves_are_solid_only_where_the_data_speak(model, jets):
    ax = plots.response_curves(model, "efficiency", at={"eta_gen": 0.0}, ax=Figure().subplots())
    dotted, solid = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(np.isnan(solid), dotted < 0.5)
    ax = plots.response_closure(model, jets, along="eta_gen", ax=Figure().subplots())
    np.testing.assert_allclose(np.array(ax.containers[0].lines[0].get_ydata(), float), 1, atol=0.015)


def test_the_example_takes_a_users_file(jets, script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(plots, "response_overview", lambda *_, **__: None)
    jets.to_dataframe()[:600].to_csv(tmp_path / "jets.csv", index=False)
    script("examples/jet_response.py")["main"]([str(tmp_path / "jets.csv"), "--output", str(tmp_path)])
    assert "closure on the jets held out" in capsys.readouterr().out
    assert cl.load(tmp_path / "jet_response.nc").size == 400
