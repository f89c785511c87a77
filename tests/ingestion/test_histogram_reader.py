import numpy as np
import pandas as pd
import pytest

import copulorpe as cl
from copulorpe.ingestion.histograms import is_histogram, read_histogram

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 20_000))
WEIGHTS = RNG.normal(1, 1.5, len(X))
EDGES = np.r_[-6, -4, np.linspace(-3, 3, 61), 6]


def test_histograms_are_told_from_rows():
    histograms = [np.histogram(X), ([1, 2], [0, 1, 2]), np.histogram2d(X, Y), np.histogramdd(np.c_[X, Y, X], 3)]
    assert all(map(is_histogram, histograms))
    table = pd.DataFrame({"values": X, "variances": Y})
    rows = [X, (1, 2), [[1, 2], [3, 4]], [(1, 2), (3, 4), (5, 6)], ["ab", "c"], {"x": X}, table, table.to_xarray()]
    assert not any(map(is_histogram, rows))


def test_axes_are_picked_summed_and_renamed():
    joint = np.histogramdd(np.c_[X, Y], [EDGES, [-6, 0, 6]])
    assert read_histogram(joint, [0]).contents.tolist() == np.histogram(X, EDGES)[0].tolist()
    assert read_histogram(joint, ["x1", "x0"]).contents.tolist() == joint[0].T.tolist()
    assert read_histogram(joint, ["a", "b"]).names == ("a", "b")
    with pytest.raises(cl.InputError, match="unknown column 'a'"):
        read_histogram(joint, ["a"])


def test_hist_and_root_give_the_same_bins(tmp_path):
    hist, uproot = pytest.importorskip("hist"), pytest.importorskip("uproot")
    filled = hist.Hist(hist.axis.Variable(EDGES, label="Mass [GeV]"), storage=hist.storage.Weight())
    filled.fill(X, weight=WEIGHTS)
    with uproot.recreate(tmp_path / "mass.root") as file:
        file["mass"] = filled
    with uproot.open(tmp_path / "mass.root") as file:
        for histogram in map(read_histogram, (filled, file["mass"])):
            assert (histogram.names, histogram.axes[0].units) == (("Mass",), "GeV")
            assert histogram.edges == pytest.approx(EDGES)
            assert histogram.contents == pytest.approx(np.histogram(X, EDGES, weights=WEIGHTS)[0])
            assert histogram.variances == pytest.approx(np.histogram(X, EDGES, weights=WEIGHTS**2)[0])
    with pytest.raises(cl.InputError, match="profile"):
        read_histogram(hist.Hist(hist.axis.Regular(3, 0, 1), storage=hist.storage.Mean()))


def test_rows_have_the_sums_and_the_squares_of_their_bins():
    hist = pytest.importorskip("hist")
    filled = hist.Hist(hist.axis.Variable(EDGES), storage=hist.storage.Weight()).fill(X[:500], weight=WEIGHTS[:500])
    rows = read_histogram(filled).rows()
    assert filled.values().min() < 0
    for power, sums in ((1, filled.values()), (2, filled.variances())):
        assert np.histogram(rows.columns["x0"], EDGES, weights=rows.counts * rows.weights**power)[0] == pytest.approx(
            sums
        )


def test_overflow_is_left_out_with_a_warning():
    hist = pytest.importorskip("hist")
    outside = np.count_nonzero(np.abs(X) > 2)
    for data in (hist.Hist(hist.axis.Regular(2, -2, 2)).fill(X), np.histogram(X, [-np.inf, -2, 0, 2, np.inf])):
        with pytest.warns(cl.CopulorpeWarning, match=rf"overflow of the histogram \({outside} beside"):
            assert read_histogram(data).edges.tolist() == [-2, 0, 2]


@pytest.mark.parametrize("options", [{"density": True}, {"weights": np.full(len(X), 1e-7)}])
def test_a_lost_number_of_rows_is_guessed(options):
    with pytest.warns(cl.CopulorpeWarning, match="no variances"):
        histogram = read_histogram(np.histogram(X, EDGES, **options))
    assert histogram.contents / histogram.contents.sum() == pytest.approx(np.histogram(X, EDGES)[0] / len(X))
    assert 0.5 < histogram.size / len(X) < 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (([1, 2, 3], [0, 2, 1, 3]), "do not rise.*2 is followed by 1"),
        (([1, 2, 3], [0, 1, np.nan, 3]), "do not rise"),
        ((np.ones(3), np.arange(3)), "3 bins.*3 edges"),
        ((np.arange(4), np.ones(3)), "in that order"),
        ((np.ones((2, 2)), np.arange(3)), "2 dimension"),
        (([1, np.nan], [0, 1, 2]), "missing or infinite contents in 1 bin"),
        (([0, 0], [0, 1, 2]), "positive sum"),
    ],
)
def test_unsound_histograms_are_refused(data, message):
    assert is_histogram(data)
    with pytest.raises(cl.InputError, match=message):
        read_histogram(data)
