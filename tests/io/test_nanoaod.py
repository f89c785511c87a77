import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot

import copulorpe as cl
from copulorpe.io import nanoaod

PROMPT = 1 | 1 << 13
# The first event's jets are matched crosswise, and the last has one unmatched and one matched past the end.
BRANCHES = {
    "Jet_pt": [[50.0, 30.0], [], [20.0, 18.0, 90.0]],
    "Jet_genJetIdx": [[1, 0], [], [-1, 1, 0]],
    "GenJet_pt": [[20.0, 40.0], [15.0], [100.0]],
    "GenJet_eta": [[1.0, -2.0], [0.0], [0.5]],
}
OPTIONAL = {
    "Jet_eta": [[-2.0, 1.25], [], [0.0, 0.0, 0.5]],
    "Jet_phi": [[3.1, 0.0], [], [0.0, 0.0, 1.0]],
    "Jet_rawFactor": [[0.5, 0.0], [], [0.0, 0.0, 0.1]],
    "GenJet_phi": [[0.0, -3.1], [0.0], [1.0]],
    "GenPart_pt": [[20.0], [], [20.0]],
    "GenPart_eta": [[1.1], [], [0.5]],
    "GenPart_phi": [[0.0], [], [1.0]],
    "GenPart_pdgId": [[-13], [], [11]],
    "GenPart_statusFlags": [[PROMPT], [], [1 << 13]],
    "genWeight": [2.0, 1.0, -2.0],
    "fixedGridRhoFastjetAll": [20.0, 21.0, 22.0],
    "PV_npvs": [7, 8, 9],
}


def write(path, branches, make="mktree"):
    with uproot.recreate(path) as file:
        getattr(file, make)("Events", {name: ak.Array(values) for name, values in branches.items()})
    return path


@pytest.mark.parametrize("make", ["mktree", "mkrntuple"])
def test_matching(tmp_path, monkeypatch, make):
    monkeypatch.setattr(nanoaod, "_EVENTS_AT_ONCE", 2)
    path = write(tmp_path / "n.root", BRANCHES | OPTIONAL, make)
    jets = cl.read_nanoaod(path)
    expected = {
        "pt_gen": [40, 20, 100],
        "eta_gen": [-2, 1, 0.5],
        "pt_reco": [50, 30, 90],
        "response": [1.25, 1.5, 0.9],
        "weight": [2, 2, -2],
        "npv": [7, 7, 9],
        "pt_raw": [25, 30, 81],
        "dr": [2 * np.pi - 6.2, 0.25, 0],
        "near_lepton": [0, 1, 0],
        "event": [0, 0, 2],
        "eta_reco": [-2, 1.25, 0.5],
        "rho": [20, 20, 22],
        "cut": [7.5, 15, 13.5],
    }
    assert list(jets) == list(expected)
    np.testing.assert_allclose(jets.to_dataarray(), list(expected.values()), atol=1e-12)
    assert jets.attrs == {"events": 3, "jets_unmatched": 1, "jets_match_not_stored": 1}
    assert jets["pt_gen"].units == jets["pt_reco"].units == "GeV"
    assert nanoaod.event_branches(path) >= set(BRANCHES)


def test_several_files(tmp_path):
    path = write(tmp_path / "n.root", BRANCHES)
    jets = cl.read_nanoaod([path, path])
    assert list(jets) == ["pt_gen", "eta_gen", "pt_reco", "response", "event"]
    assert jets["event"].values.tolist() == [0, 0, 2, 3, 3, 5]
    with pytest.raises(cl.InputError, match="genWeight"):
        cl.read_nanoaod([path, write(tmp_path / "w.root", BRANCHES | OPTIONAL)])


def test_lost_jets_and_fakes(tmp_path):
    jets = cl.read_nanoaod(write(tmp_path / "n.root", BRANCHES | OPTIONAL), unmatched=True)
    nan = np.nan
    np.testing.assert_array_equal(jets.pt_gen, [40, 20, 15, nan, nan, 100])
    np.testing.assert_array_equal(jets.pt_reco, [50, 30, nan, 20, 18, 90])
    np.testing.assert_array_equal(jets.near_lepton, [0, 1, 0, nan, nan, 0])
    np.testing.assert_array_equal(jets.rho, [20, 20, 21, 22, 22, 22])
    assert jets.attrs == {"events": 3, "jets_unmatched": 1, "jets_match_not_stored": 1}


@pytest.mark.parametrize("unmatched", [False, True])
def test_a_pattern_is_read_lazily(tmp_path, monkeypatch, unmatched):
    monkeypatch.setattr(nanoaod, "_EVENTS_AT_ONCE", 1)
    paths = [write(tmp_path / f"{name}.root", BRANCHES | OPTIONAL) for name in "ab"]
    lazy, whole = (cl.read_nanoaod(p, unmatched=unmatched, lazy=p is not paths) for p in (tmp_path / "*.root", paths))
    assert len(lazy.pt_gen.chunks[0]) == 6
    assert lazy.compute().identical(whole) and lazy.dtypes == whole.dtypes
    with pytest.raises(cl.InputError, match="no file matches"):
        cl.read_nanoaod(tmp_path / "c*.root")


def test_other_files(tmp_path):
    (tmp_path / "t.csv").write_text("x\n1\n")
    flat = write(tmp_path / "flat.root", {"x": [1.0]})
    assert not nanoaod.event_branches(tmp_path / "t.csv")
    assert nanoaod.event_branches(flat) == {"x"}
    with uproot.recreate(tmp_path / "other.root") as file:
        file["tree"] = {"x": np.ones(2)}
    with pytest.raises(cl.InputError, match=r"no tree 'Events' with the branches Jet_pt, Jet_genJetIdx"):
        cl.read_nanoaod(tmp_path / "other.root")
    with pytest.raises(cl.InputError, match="not a ROOT file"):
        cl.read_nanoaod(tmp_path / "t.csv")
    with pytest.raises(cl.InputError, match=r"lacks the branches Jet_genJetIdx.*simulated"):
        cl.read_nanoaod(write(tmp_path / "data.root", {"Jet_pt": BRANCHES["Jet_pt"]}))


def test_open_data(shared):
    jets = cl.read_nanoaod(shared / "data" / "nanoaod_opendata2015.root")
    expected = pd.read_csv(shared / "data" / "jets_opendata2015.csv")
    np.testing.assert_allclose(jets.to_dataframe()[list(expected)], expected, rtol=1e-7, atol=5e-5)
    assert jets.attrs["jets_match_not_stored"] == 11


def test_an_rntuple_with_collections_and_jets_below_the_usual_cut(tmp_path):
    jet = ak.zip({"pt": [[30.0, 9.0], [50.0]], "genJetIdx": [[0, -1], [0]], "rawFactor": [[0.1, 0.1], [0.2]]})
    gen = ak.zip({"pt": [[31.0], [55.0]], "eta": [[0.1], [0.3]]})
    path = write(tmp_path / "n.root", {"Jet": jet, "GenJet": gen, "PV": ak.zip({"npvs": [7, 8]})}, "mkrntuple")
    jets = cl.read_nanoaod(path)
    assert jets[["pt_gen", "pt_raw", "npv"]].to_dataarray().values.tolist() == [[31, 55], [27, 40], [7, 8]]
    assert "cut" not in jets
