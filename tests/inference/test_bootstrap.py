import itertools

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import copulorpe as cl
from copulorpe.inference.intervals import interval
from copulorpe.inference.resampling import open_sample

X = np.random.default_rng(0).normal(size=400)
# A fixed smoother is quick, and its mean is the rows' own.
PLAIN = {"marginal_options": {"bandwidth": 0.5, "degree": 0}, "rng": 0}


def mean(model):
    return model.marginals[model.names[0]].mean()


def error_of_mean(data, groups=None, **options):
    """The scatter of the replicates' own means, which needs no fit."""
    sample, _ = open_sample(data, options, groups)
    means = []
    for seed in range(400):
        replicate = sample.replicate(seed)
        if replicate.keys is None:
            means.append(np.average(replicate.data.axes[0].values, weights=replicate.data.contents))
        else:
            counts = 1 if replicate.counts is None else replicate.counts
            means.append(np.average(replicate.data["x"], weights=replicate.weights * counts))
    return sample.widening() * np.std(means)


def test_replicates_follow_weights_counts_bins_and_groups():
    plain = X.std() / 20
    assert error_of_mean({"x": X}) == pytest.approx(plain, rel=0.1)
    weights = np.where(np.abs(X) > 1.5, 5.0, 1.0)
    weighted = np.linalg.norm(weights * (X - np.average(X, weights=weights))) / weights.sum()
    assert error_of_mean({"x": X, "w": weights}, weights="w") == pytest.approx(weighted, rel=0.1)
    assert error_of_mean({"x": X, "n": np.full(400, 9)}, counts="n") == pytest.approx(plain / 3, rel=0.1)
    assert error_of_mean(np.histogram(X, 30)) == pytest.approx(plain, rel=0.1)
    visits = pd.DataFrame({"x": np.repeat(X[:10], 10), "patient": np.repeat(np.arange(10), 10)})
    assert error_of_mean(visits, "patient") == pytest.approx(stats.sem(X[:10]), rel=0.1)


def test_the_interval_of_a_mean_is_the_usual_one():
    found = cl.bootstrap({"x": X, "n": np.full(400, 4)}, mean, counts="n", replicates=30, **PLAIN)
    assert float(found["error"]) == pytest.approx(X.std() / 40, rel=0.3)
    assert [found["lower"], found["upper"]] == pytest.approx(stats.norm(X.mean(), X.std() / 40).interval(0.9), abs=0.02)


def test_the_interval_of_a_rare_count_is_skewed_as_garwoods_is():
    """Five rows under exponential weights sum to a gamma variable."""
    lower, upper = interval(np.array(5.0), stats.gamma(5).ppf(np.linspace(0.001, 0.999, 500)), 0.9)
    assert [lower, upper] == pytest.approx([stats.gamma(5).ppf(0.05), stats.gamma(6).ppf(0.95)], rel=0.1)


def test_censored_rows_keep_their_flags():
    life = np.random.default_rng(0).exponential(size=600)
    table = {"life": np.minimum(life, 1.0), "alive": life > 1}
    options = {"censored": {"life": {"right": "alive"}}, "support": {"life": (0, None)}}
    found = cl.bootstrap(table, lambda model: model.marginals["life"].sf(1.0), replicates=8, rng=0, **options)
    assert float(found["estimate"]) == pytest.approx(np.exp(-1), abs=0.05)
    assert float(found["error"]) == pytest.approx(stats.bernoulli(np.exp(-1)).std() / np.sqrt(600), rel=0.6)


def test_a_seed_gives_one_result_however_the_refits_run():
    table = xr.Dataset({"x": ("row", X), "g": ("row", np.arange(400) // 4)})
    in_turn = cl.bootstrap(table, mean, replicates=3, groups="g", **PLAIN)
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_identical(cl.bootstrap(table, mean, replicates=3, groups="g", **PLAIN), in_turn)
    xr.testing.assert_allclose(cl.bootstrap(table.chunk(150), mean, replicates=3, groups="g", **PLAIN), in_turn)


def test_labelled_weights_are_paired_by_label():
    x = pd.Series(X, name="x")
    weights = pd.Series(np.exp(X / 2))
    straight, turned = (cl.bootstrap(x, mean, replicates=2, weights=w, **PLAIN) for w in (weights, weights[::-1]))
    xr.testing.assert_identical(straight, turned)


def test_a_statistic_keeps_its_labels_and_a_rare_probability_stays_positive():
    def statistic(model):
        return {"centre": mean(model), "tail": model.probability({"x": (2.8, None)})}

    found = cl.bootstrap({"x": X}, statistic, replicates=8, level=0.99, rng=0)
    assert found["replicates"].dims == ("replicate", "statistic")
    tail = found.sel(statistic="tail")
    assert 0 <= tail["lower"] < tail["estimate"] < tail["upper"]


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError on replicate 1"),
        (lambda: np.nan, "NaN or infinity in 1 of its 1 value"),
        (lambda: [1.0, 2.0], r"shape from \(\) to \(2,\)"),
        (lambda: "high", "not an array of numbers"),
    ],
)
def test_no_replicate_is_dropped_in_silence(later, cause):
    calls = itertools.count()
    with pytest.raises(cl.InputError, match=cause):
        cl.bootstrap({"x": X}, lambda model: 1.0 if next(calls) < 2 else later(), **PLAIN)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"groups": np.zeros(400)}, "one group"),
        ({"groups": np.arange(3)}, "one for each row"),
        ({"groups": np.where(X > 2, np.nan, X.round())}, "group is missing"),
        ({"groups": "site"}, "unknown column"),
        ({"suport": None}, "did you mean 'support'"),
        ({"replicates": 1}, "2 or more"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(cl.InputError, match=cause):
        cl.bootstrap({"x": X}, mean, **options)


def test_imputations_vary_by_the_uncertainty_of_the_fit_as_well():
    """With 40 values seen and 360 drawn, the mean's variance is 0.81 / 40 from the fit and 0.9 / 400 from draws."""
    table = pd.DataFrame({"y": np.where(np.arange(400) < 40, X, np.nan), "id": [f"{k:04}" for k in range(400)]})
    filled = cl.multiple_imputations(table, 30, columns=["y"], **PLAIN)
    assert filled["y"].dims == ("imputation", "sample")
    assert (filled["y"][:, :40] == X[:40]).all() and filled["id"].values.tolist() == table["id"].tolist()
    spread = float(filled["y"].mean("sample").std(ddof=1))
    assert spread == pytest.approx(X[:40].std() * np.sqrt(0.81 / 40 + 0.9 / 400), rel=0.3)
