import dask.array as da
import numpy as np
import pandas as pd
import pytest
import truths
import xarray as xr
from dask.callbacks import Callback
from scipy import stats

import copulorpe as cl

NAMES = ["pt", "eta", "mass"]


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(truths.CLUSTERS.draw(5000), columns=NAMES)


@pytest.fixture(scope="module")
def model(table):
    data = xr.Dataset.from_dataframe(table)
    data.pt.attrs["units"] = data.mass.attrs["units"] = "GeV"
    return cl.fit(data)


@pytest.mark.parametrize(("options", "limit"), [({}, 0.09), ({"ranks": True}, 0.09), ({"start": None}, 0.25)])
def test_density_is_near_the_truth(table, options, limit):
    new = truths.CLUSTERS.draw(2000, seed=1)
    assert truths.error_on_draws(cl.fit(table, **options).pdf(new), truths.CLUSTERS.pdf(new)) < limit


def test_every_kind_of_table_gives_the_same_fit(table):
    pair = table[["pt", "eta"]][:500]
    expected = cl.fit(pair).pdf(pair)
    for data in (pair.to_numpy(), dict(pair), pair.to_xarray(), pair.to_records(index=False), pair.to_numpy().tolist()):
        np.testing.assert_allclose(cl.fit(data).pdf(pair.to_numpy()), expected)


def test_columns_match_by_name_else_by_position(model, table):
    expected = model.logpdf(table.to_numpy())
    np.testing.assert_array_equal(model.logpdf(table[NAMES[::-1]].assign(other="text")), expected)
    assert model.logpdf(table.iloc[0]) == model.logpdf(table.to_numpy()[0]) == expected[0]
    with pytest.raises(cl.InputError, match="unknown column 'mass'"):
        model.pdf(table[["pt", "eta"]])
    with pytest.raises(cl.InputError, match="give 3 values a row"):
        model.pdf(np.zeros((4, 2)))


def test_xarray_broadcasts_and_dask_stays_lazy(model, table):
    points = {"pt": xr.DataArray([0.0, 1.0], dims="a"), "eta": xr.DataArray([0.0, 1.0, 2.0], dims="b"), "mass": 0.5}
    assert model.pdf(points).dims == model.cdf(points).dims == ("a", "b")
    assert model.pdf(points)[1, 2] == pytest.approx(model.pdf([1, 2, 0.5]))
    assert model.rosenblatt(points).column.values.tolist() == NAMES
    lazy = model.logpdf(da.from_array(table.to_numpy(), chunks=(1000, 3)))
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), model.logpdf(table))


def test_options_reach_each_column_and_the_copula(table):
    model = cl.fit(
        table,
        ["eta", "pt"],
        marginal_options={"kernel": "biweight", "pt": {"bandwidth": 2.0, "degree": 2}},
        copula_options={"start": "frank"},
    )
    alone = cl.fit_marginal(table.pt, kernel="biweight", bandwidth=2.0, degree=2)
    np.testing.assert_array_equal(model.marginals["pt"].pdf(table.pt), alone.pdf(table.pt))
    assert model.names == ("eta", "pt")
    assert model.copula.selection.attrs["start"] == "frank"
    for bad in ({"marginal_options": {"bandwith": 1}}, {"copula_options": {"trees": 1}}, {"support": {"p": (0, 1)}}):
        with pytest.raises(cl.InputError, match="unknown"):
            cl.fit(table, **bad)


def test_an_earlier_fit_is_a_start(model, table):
    again, new = cl.fit(table, start=model), truths.CLUSTERS.draw(2000, seed=1)
    assert again.marginals["pt"].settings["start"] == "an earlier fit"
    assert truths.error_on_draws(again.pdf(new), truths.CLUSTERS.pdf(new)) < 0.1


def test_one_column_is_its_marginal(table):
    model, alone = cl.fit(table, ["pt"]), cl.fit_marginal(table.pt)
    np.testing.assert_allclose([model.pdf(table), model.cdf(table)], [alone.pdf(table), alone.cdf(table)], atol=1e-12)
    assert stats.kstest(model.sample(2000, rng=0).pt, alone.cdf).pvalue > 0.001


def test_grid_is_labelled_and_its_margins_are_the_marginals(model):
    grid = model.grid({"eta": np.linspace(-6, 8, 141), "pt": [0.0, 1.0], "mass": np.linspace(-7, 6, 131)})
    assert grid.dims == ("eta", "pt", "mass")
    assert (grid.pt.units, grid.units) == ("GeV", "1/(GeV GeV)")
    assert grid.attrs["copula_structure"] == model.copula.structure
    assert grid[50, 1, 70] == pytest.approx(model.pdf([1.0, -1.0, 0.0]))
    np.testing.assert_allclose(grid.integrate(["eta", "mass"]), model.marginals["pt"].pdf([0, 1]), rtol=2e-3)
    np.testing.assert_allclose(
        grid.integrate("mass").T, model.subset(["pt", "eta"]).pdf(xr.Dataset(grid.coords)), atol=1e-3
    )


def test_a_slice_of_a_vast_grid_computes_only_its_own_chunk(model):
    grid, sizes = model.grid(1000, chunks=50), []
    with Callback(posttask=lambda key, result, *_: sizes.append(np.size(result))):
        value = grid[500, 400, 300].compute()
    assert sum(sizes) < 2 * 50**3
    assert value == pytest.approx(model.pdf([float(value[name]) for name in NAMES]))


def test_a_grid_too_large_is_refused_at_once(model):
    with pytest.raises(cl.InputError, match=r"1e\+15 cells.*subset"):
        model.grid(100_000)


def test_samples_are_labelled_seeded_and_can_be_lazy(model):
    rows = model.sample(1000, rng=0)
    assert list(rows) == NAMES
    assert rows.pt.units == "GeV"
    assert rows.identical(model.sample(1000, rng=0))
    assert model.sample(0).pt.size == 0
    lazy = model.sample(5000, rng=0, chunks=1500)
    assert lazy.pt.chunks == ((1500, 1500, 1500, 500),)
    assert len(np.unique(lazy.pt)) == 5000
    assert stats.kstest(lazy.eta.values, model.marginals["eta"].cdf).pvalue > 0.001
    assert stats.spearmanr(lazy.pt, lazy.eta)[0] == pytest.approx(stats.spearmanr(rows.pt, rows.eta)[0], abs=0.08)


def test_probability_of_a_box(model):
    x = truths.CLUSTERS.draw(200_000, seed=1)
    value = model.probability({"pt": (0, np.array([1.0, 2.0])), "mass": (None, 0)}).value
    np.testing.assert_allclose(
        value, [np.mean((x[:, 0] > 0) & (x[:, 0] < b) & (x[:, 2] < 0)) for b in (1, 2)], atol=0.012
    )
    assert float(model.probability({"pt": (1, 0)})) == 0
    assert float(model.probability({})) == 1
    assert model.probability({0: (0, 1)}) == model.probability({"pt": (0, 1)})


def test_labels_and_places_are_respected_at_the_door(table):
    x = table.to_numpy()[:300] + np.array([0, 100, 0])
    assert cl.fit(x, [1]).marginals["x1"].mean() > 99
    assert cl.fit(xr.DataArray(x[:, :2], {"v": ["p", "q"]}, ("row", "v"))).names == ("p", "q")
    weights = (table.pt > 0) + 0.01
    expected = np.average(table.pt, weights=weights)
    assert cl.fit_marginal(table.pt.sort_values(), weights=weights).mean() == pytest.approx(expected, abs=0.03)
    pair, options = table[["pt", "eta"]], {"bandwidth": (1, 2), "degree": 0}
    assert cl.lorpe(pair, {"eta": 2.0, "pt": 0.0}, **options) == cl.lorpe(pair.to_numpy(), [0.0, 2.0], **options)
