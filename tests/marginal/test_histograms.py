"""A histogram as the data of each fit."""

import numpy as np
import pytest
from scipy import stats

import copulorpe as cl

PEAK = stats.johnsonsu(1, 1.5, loc=91, scale=3)
EDGES = np.r_[70, 76, 80, np.arange(84, 94, 1.0), 94, 100]


def counts(truth, rows, rng, edges=EDGES):
    return np.random.default_rng(rng).poisson(rows * np.diff(truth.cdf(edges))), edges


def truncated_pdf(truth, x):
    return truth.pdf(x) / np.diff(truth.cdf(EDGES[[0, -1]]))


def test_uneven_bins_give_the_density_within_them():
    histogram, x = counts(PEAK, 200_000, 0), np.linspace(71, 97, 100)
    for fit in (cl.fit_marginal(histogram), cl.fit_johnson(histogram)):
        assert fit.support == (70, 100)
        assert fit.pdf(x) == pytest.approx(truncated_pdf(PEAK, x), rel=0.1)


def test_the_likelihood_is_that_of_the_bins():
    """Bins twice as wide as sigma. Their centres would make it 15% too large."""
    histogram = counts(stats.norm(0.3), 100_000, 0, np.arange(-6, 6.1, 2))
    assert cl.fit_johnson(histogram, family="normal").scale == pytest.approx(1, abs=0.01)
    assert cl.fit_marginal(histogram, start=stats.norm).start.parameters["scale"] == pytest.approx(1, abs=0.01)


def test_the_correction_of_a_wrong_start_gives_back_the_bins():
    contents, _ = histogram = counts(PEAK, 1_000_000, 0)
    expected = contents.sum() * np.diff(cl.fit_marginal(histogram, start="voigt").cdf(EDGES))
    assert np.abs((contents - expected) / np.sqrt(contents)).max() < 4


def test_weighted_and_negative_contents_keep_their_variances():
    hist = pytest.importorskip("hist")
    rng = np.random.default_rng(0)
    histogram = hist.Hist(hist.axis.Regular(40, -8, 8, name="t"), storage=hist.storage.Weight())
    histogram.fill(rng.normal(size=5000)).fill(rng.uniform(-8, 8, 4000)).fill(rng.uniform(-8, 8, 4000), weight=-1)
    assert histogram.values().min() < 0
    fit = cl.fit_marginal(histogram * 1e-6)
    assert (fit.name, fit.size) == ("t", pytest.approx(5000**2 / 13_000))
    assert fit.cdf([-1, 0, 1]) == pytest.approx(stats.norm.cdf([-1, 0, 1]), abs=0.03)
    # The error of a mean is the root of the sum of squared weights times squared distances.
    start = cl.fit_marginal(histogram, start=stats.norm).start
    distances = histogram.axes[0].centers - start.parameters["loc"]
    assert start.errors["loc"] == pytest.approx(np.sqrt(histogram.variances() @ distances**2) / 5000, rel=0.15)


def test_the_smooth_test_of_coarse_bins_is_calibrated():
    rng = np.random.default_rng(0)
    pvalues = [cl.smooth_test(counts(stats.norm(89, 3), 50_000, rng), "normal").pvalue for _ in range(40)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert cl.smooth_test(counts(PEAK, 2000, rng), "normal").pvalue < 1e-6


def test_with_few_bins_the_smooth_test_is_pearsons():
    contents, edges = np.array([180, 330, 310, 180]), np.array([-9, -1, 0, 1, 9])
    test = cl.smooth_test((contents, edges), stats.norm())
    pearson = stats.chisquare(contents, 1000 * np.diff(stats.norm.cdf(edges)))
    assert (test.terms, test.statistic) == (3, pytest.approx(pearson.statistic, rel=0.01))
    with pytest.raises(cl.InputError, match="too few"):
        cl.smooth_test((contents, edges), "su")


def test_two_dimensions_keep_their_dependence():
    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 5000)
    model = cl.fit(np.histogram2d(*rows.T, [[-5, -2, -1, -0.5, 0, 0.3, 1, 2, 5], np.linspace(-5, 5, 15)]), ["a", "b"])
    assert model.conditional({"a": 1.0}).mean() == pytest.approx(0.7, abs=0.07)
    assert model.conditional({"a": 1.0}).std() == pytest.approx(np.sqrt(0.51), abs=0.05)


def test_discrete_and_circular_axes():
    hist = pytest.importorskip("hist")
    labels = hist.Hist(hist.axis.StrCategory(["b", "light"])).fill(["b"] * 10 + ["light"] * 30)
    assert cl.fit_marginal(labels).pdf("b") == pytest.approx(0.25, abs=0.01)
    jets = hist.Hist(hist.axis.Integer(0, 4)).fill([0, 1, 1, 2] * 50)
    assert cl.fit_marginal(jets).pdf([1, 1.5]) == pytest.approx([0.5, 0], abs=0.01)
    phi = hist.Hist(hist.axis.Regular(24, -np.pi, np.pi, circular=True))
    assert cl.fit_marginal(phi.fill(np.random.default_rng(0).vonmises(3, 2, 5000))).mean() == pytest.approx(3, abs=0.05)


def test_counts_on_uneven_centres_point_to_histograms(recwarn):
    values, repeats = np.unique(np.random.default_rng(0).lognormal(3, 1, 5000).round(), return_counts=True)
    cl.fit_marginal(values, counts=repeats, start="su")
    assert not [warning for warning in recwarn if "bins" in str(warning.message)]
    with pytest.warns(cl.CopulorpeWarning, match=r"\(counts, edges\)"):
        cl.fit_marginal((EDGES[1:] + EDGES[:-1]) / 2, counts=counts(PEAK, 20_000, 0)[0])


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (cl.fit_marginal, {"weights": np.ones(13)}, "takes no weights"),
        (cl.fit_marginal, {"atoms": [91]}, "no atoms"),
        (cl.fit_marginal, {"support": (85, None)}, "outside the support"),
        (cl.fit_johnson, {"support": (85, None)}, "outside the support"),
        (cl.fit_johnson, {"method": "moments"}, "method='mle'"),
    ],
)
def test_options_that_do_not_suit_a_histogram_are_refused(fit, options, message):
    with pytest.raises(cl.InputError, match=message):
        fit(counts(PEAK, 1000, 0), **options)
