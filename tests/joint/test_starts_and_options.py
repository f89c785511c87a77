"""An earlier fit is matched by name and by label, and no option of `fit` is dropped in silence."""

import numpy as np
import pandas as pd
import pytest

import copulorpe as cl
from copulorpe.joint.likelihood import censored_logpdf


def labelled(shares, seed):
    rng = np.random.default_rng(seed)
    k = rng.choice(len(shares), 600, p=shares)
    return pd.DataFrame({"label": np.array(list("abcd"))[k], "y": rng.normal(3 * k)})


@pytest.fixture(scope="module")
def earlier():
    return cl.fit(labelled([0.4, 0.33, 0.27], 0), kinds="auto", structure="tensor")


def test_labels_keep_their_values_when_their_ranks_and_the_columns_change_places(earlier):
    model = cl.fit(labelled([0.27, 0.33, 0.4], 1)[["y", "label"]], kinds="auto", start=earlier)
    assert list(model.marginals["label"].atoms) == ["a", "b", "c"]
    assert model.conditional({"label": ["a", "b", "c"]}).mean() == pytest.approx([0, 3, 6], abs=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "vine", "copula_options": {"structure": "tensor"}}, "structure='vine' is not used"),
        ({"columns": ["y"], "copula_options": {"degree": 2}}, "only column"),
        ({"columns": ["label"], "ranks": True}, "ranks=True is not used"),
    ],
)
def test_an_option_that_is_not_used_is_warned_of(options, message):
    with pytest.warns(cl.CopulorpeWarning, match=message):
        cl.fit(labelled([0.5, 0.5], 0)[:60], kinds="auto", **options)


def test_a_start_with_other_labels_is_warned_of(earlier):
    with pytest.warns(cl.CopulorpeWarning, match="labels or the kind of 'label' have changed"):
        cl.fit(labelled([0.25] * 4, 1)[:100], kinds="auto", start=earlier, structure="tensor")


def test_truncation_is_refused_with_the_way_out():
    with pytest.raises(cl.InputError, match="fit_conditional"):
        cl.fit(labelled([0.5, 0.5], 0), truncated={"y": {"left": -5}})


def test_values_in_intervals_keep_their_dependence_and_are_scored_by_their_probability():
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    y = 0.8 * x + 0.6 * noise
    is_coarse = np.arange(1000) % 2 == 0
    tops = np.where(is_coarse, np.ceil(y), y)
    table = {"x": x, "y": np.where(is_coarse, np.floor(y), y)}
    model = cl.fit(table, censored={"y": {"interval": tops}}, structure="tensor")
    given = model.conditional({"x": 1.0})
    assert (given.mean(), given.std()) == pytest.approx((0.8, 0.6), abs=0.1)
    found = censored_logpdf(model, {"x": [1.0, 1.0], "y": [0.0, 0.5]}, {"y": {"interval": np.array([1.0, 0.5])}})
    expected = model.marginals["x"].pdf(1.0) * np.array([given.cdf(1.0) - given.cdf(0.0), given.pdf(0.5)])
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-3)
