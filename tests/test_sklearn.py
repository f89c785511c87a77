import numpy as np
import pandas as pd
import pytest
import truths
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import copulorpe as cl
from copulorpe.sklearn import CopulaDensity

X = truths.CLUSTERS.draw(900)[:, :2]


def test_estimator_is_the_library_fit():
    table, weights = pd.DataFrame(X, columns=["a", "b"]), np.random.default_rng(1).random(len(X))
    estimator = CopulaDensity(support={"a": (-9, None)}).fit(table, sample_weight=weights)
    expected = cl.fit(table, support={"a": (-9, None)}, weights=weights).logpdf(table)
    np.testing.assert_allclose(estimator.score_samples(table), expected)
    assert estimator.score(table) == pytest.approx(expected.sum())
    np.testing.assert_allclose(estimator.sample(4000, random_state=0).mean(axis=0), X.mean(axis=0), atol=0.15)


def test_grid_search_over_a_pipeline_rejects_oversmoothing():
    choices = {"copuladensity__copula_options": [{"bandwidth": np.inf, "degree": 0}, None]}
    search = GridSearchCV(make_pipeline(StandardScaler(), CopulaDensity()), choices, cv=2, error_score="raise").fit(X)
    assert search.best_index_ == 1


def test_unfitted_estimator_says_so():
    with pytest.raises(NotFittedError):
        CopulaDensity().score_samples(X)


def test_columns_keep_their_names_and_weights_follow_their_labels():
    table = pd.DataFrame(np.random.default_rng(0).normal([0, 10], size=(300, 2)), columns=["x1", "x0"])
    weights = 1.0 + 3 * (table["x1"] > 0)
    estimator = CopulaDensity().fit(table, sample_weight=weights.sort_values())
    means = [estimator.model_.marginals[name].mean() for name in table]
    np.testing.assert_allclose(means, np.average(table, axis=0, weights=weights), atol=0.1)
    expected = estimator.score_samples(table) @ weights.to_numpy()
    assert estimator.score(table, sample_weight=weights.sort_values()) == pytest.approx(expected)


def test_a_frame_with_text_and_gaps_gives_samples_with_its_labels():
    side = np.where(X[:, 0] > np.median(X[:, 0]), "high", "low")
    table = pd.DataFrame({"a": X[:, 0], "side": side, "n": np.arange(len(X)) % 3}, index=np.arange(len(X))[::-1])
    table.loc[::5, "side"] = None
    estimator = CopulaDensity(kinds="auto", missing="model").fit(table)
    drawn = estimator.sample(500, random_state=0)
    assert drawn["n"].dtype == int and set(drawn["side"]) == {"high", "low"}
    assert np.mean((drawn["side"] == "high") == (drawn["a"] > np.median(X[:, 0]))) > 0.9
    np.testing.assert_allclose(estimator.score_samples(table[:50]), estimator.model_.logpdf(table[:50]))
    with pytest.warns(cl.CopulorpeWarning, match="new label"):
        assert -np.inf < estimator.score(table[:2].assign(side="new")) < estimator.score(table[:2].assign(side=None))


def test_censored_and_counted_rows_are_scored_by_their_likelihood():
    life, other = np.random.default_rng(0).exponential(size=(2, 1000))
    rows = np.column_stack([life.clip(0, 1), other, life > 1, np.ones(1000)])
    options = {"marginal_options": {"start": stats.expon()}, "support": dict.fromkeys(["x0", "x1"], (0, None))}
    estimator = CopulaDensity(censored={"x0": {"right": "x2"}}, counts="x3", structure="vine", **options).fit(rows)
    # The density and the survival function of an exponential are the same.
    assert estimator.score(rows * [1, 1, 1, 2]) == pytest.approx(-2 * rows[:, :2].sum(), rel=0.02)
    model, (_, x1) = estimator.model_, rows[life > 1][0, :2]
    expected = model.marginals["x1"].logpdf(x1) + np.log(model.conditional({"x1": x1}).sf(1.0))
    assert estimator.score_samples([[1.0, x1, 1, 1]]) == pytest.approx([expected], abs=0.01)
    assert estimator.sample(3).shape == (3, 2)
    with pytest.raises(cl.InputError, match="put them in X"):
        CopulaDensity(counts=np.ones(1000)).fit(rows)
