import dask.array as da
import numpy as np
import pandas as pd
import pytest
import truths
import xarray as xr
from scipy import stats

import copulorpe as cl
from copulorpe.copula.cube.average import Average


@pytest.fixture(scope="module", params=["tensor", "vine", "mixture"])
def case(request):
    """A model and its truth. The vine's truth is one that a simplified vine can hold."""
    if request.param == "vine":
        truth = truths.NormalMixture([1], [[0, 1, 2]], [[[1, 0.7, 0.6], [0.7, 1, 0.2], [0.6, 0.2, 1]]])
        return cl.fit(truth.draw(30_000), structure="vine"), truth
    model = cl.fit(truths.CLUSTERS.draw(30_000), structure="tensor")
    if request.param == "mixture":
        vine = cl.fit(truths.CLUSTERS.draw(30_000), structure="vine").copula
        blend = Average((model.copula._density, vine._density), np.array([0.9, 0.1]))
        model = cl.JointDensity(tuple(model.marginals.values()), cl.Copula(blend))
    return model, truths.CLUSTERS


def named(values):
    return {f"x{k}": value for k, value in values.items()}


@pytest.mark.parametrize(
    ("values", "wanted"), [({0: 0.5, 1: 1.0}, 2), ({1: 0.5, 2: 0.3}, 0), ({2: 1.0}, 1), ({1: 1.5}, 2)]
)
def test_one_column_matches_the_closed_form(case, values, wanted):
    model, truth = case
    conditional, exact = model.conditional(named(values), columns=[f"x{wanted}"]), truth.given(values, [wanted])
    x = np.linspace(-5, 7, 241)
    assert np.trapezoid(np.abs(conditional.pdf(x) - exact.pdf(x)), x) < 0.07
    np.testing.assert_allclose(conditional.cdf(x), exact.cdf(x), atol=0.03)
    assert conditional.mean() == pytest.approx(exact.mean()[0], abs=0.05)
    assert conditional.std() == pytest.approx(exact.draw(100_000).std(), abs=0.04)
    q = np.array([0.01, 0.3, 0.9])
    np.testing.assert_allclose(conditional.cdf(conditional.ppf(q)), q, atol=1e-8)
    assert stats.kstest(conditional.sample(4000, rng=0)[f"x{wanted}"], conditional.cdf).pvalue > 0.001


@pytest.mark.parametrize("given", [0, 1, 2])
def test_two_columns_match_the_closed_form(case, given):
    model, truth = case
    wanted = [k for k in range(3) if k != given]
    conditional, exact = model.conditional({f"x{given}": 0.8}), truth.given({given: 0.8}, wanted)
    x = exact.draw(20_000)
    assert truths.error_on_draws(conditional.pdf(x), exact.pdf(x)) < 0.08
    drawn = conditional.sample(20_000, rng=0).to_dataarray().values
    np.testing.assert_allclose(np.cov(drawn), np.cov(x.T), atol=0.08)
    assert conditional.cdf(x[0]) == pytest.approx(np.mean((x <= x[0]).all(axis=1)), abs=0.02)
    assert float(conditional.grid(80).integrate(list(conditional.names))) == pytest.approx(1, abs=0.01)


def test_a_table_of_conditions_equals_one_at_a_time(case):
    model, truth = case
    table = pd.DataFrame(truth.draw(300, seed=1), columns=model.names)
    many = model.conditional(table[["x0", "x2"]])
    results = np.array([many.cdf(table), many.logpdf(table.x1), many.ppf(0.3), many.mean()])
    for row in (0, 299):
        one, x = model.conditional(table.loc[row, ["x0", "x2"]]), table.x1[row]
        np.testing.assert_allclose(results[:, row], [one.cdf(x), one.logpdf(x), one.ppf(0.3), one.mean()], rtol=1e-8)
    assert stats.kstest(results[0], "uniform").pvalue > 0.001
    drawn = many.sample(2, rng=0).x1
    assert drawn.dims == ("row", "sample")
    assert stats.kstest(many.cdf(drawn.values[:, 1]), "uniform").pvalue > 0.001


def test_conditions_broadcast_by_dimension_and_stay_lazy(case):
    model = case[0]
    given = xr.DataArray(da.from_array(np.array([0.0, np.nan, 1.0]), chunks=2), dims="case")
    quantiles = model.conditional({"x0": given, "x1": 0.5}).ppf(xr.DataArray([0.1, 0.9], dims="q"))
    assert quantiles.dims == ("case", "q")
    assert quantiles.chunks is not None
    assert np.isnan(quantiles[1]).all()
    np.testing.assert_allclose(quantiles[2], model.conditional({"x0": 1.0, "x1": 0.5}).ppf([0.1, 0.9]))


@pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")
def test_scattered_conditions_in_a_long_vine():
    truth = truths.NormalMixture([1], [np.zeros(14)], [truths.chain_correlation(14, 0.85)])
    model = cl.fit(truth.draw(10_000), copula_options={"start": "gaussian", "truncation": 1})
    values = {0: 1.0, 3: 0.0, 6: -0.8, 9: 0.2, 11: 1.0, 13: 0.5}
    wanted = [k for k in range(14) if k not in values]
    conditional, exact = model.conditional(named(values)), truth.given(values, wanted)
    drawn = conditional.sample(3000, rng=0).to_dataarray().values
    np.testing.assert_allclose(drawn.mean(axis=1), exact.means[0], atol=0.06)
    np.testing.assert_allclose(np.cov(drawn), exact.covariances[0], atol=0.04)
    assert len(np.unique(drawn[0])) == 3000
    assert truths.error_on_draws(conditional.pdf(exact.draw(500)), exact.pdf(exact.draw(500))) < 0.12


def test_conditions_that_are_hard_to_reach_give_a_warning():
    """Each given column is the square of a hidden one, which no linear steer can aim at."""
    hidden = truths.NormalMixture([1], [np.zeros(6)], [truths.chain_correlation(6, 0.5)]).draw(3000)
    squares = hidden**2 + 0.05 * np.random.default_rng(1).normal(size=hidden.shape)
    model = cl.fit(np.hstack([hidden, squares]), copula_options={"truncation": 1})
    with pytest.warns(cl.CopulorpeWarning, match="only roughly conditional"):
        model.conditional({f"x{k}": 2.0 for k in range(6, 12)}).sample(5, rng=0)


def test_bad_conditions_are_named():
    model = cl.fit(np.exp(truths.CLUSTERS.draw(300)), support={"x0": (0, None)})
    for given, message in [
        ({"y": 1}, "unknown column 'y'"),
        ({"x0": -1}, "no density at x0 = -1"),
        ({"x0": 1, "x1": 1, "x2": 1}, "one must remain"),
        ([1.0], "give the conditions"),
    ]:
        with pytest.raises(cl.InputError, match=message):
            model.conditional(given)
    with pytest.raises(cl.InputError, match="pick one from `marginals`"):
        model.conditional({"x0": 1}).mean()
