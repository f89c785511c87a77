"""Tables of any library are matched by column name, and labelled rows by label."""

import datetime
import decimal
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import copulorpe as cl
from copulorpe.errors import check_size
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import is_numeric, named_columns

ROWS = np.random.default_rng(0).multivariate_normal([0, 10], [[1, 0.7], [0.7, 1]], 300)
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])


@pytest.fixture(scope="module")
def model():
    return cl.fit(FRAME)


@pytest.mark.parametrize("make", [pa.table, pa.record_batch, pl.DataFrame, pl.LazyFrame])
def test_frames_of_other_libraries_are_matched_by_name(model, make):
    table = make({"b": ROWS[:, 1], "lists": [[1.0]] * 300, "a": ROWS[:, 0]})
    np.testing.assert_array_equal(model.logpdf(table), model.logpdf(ROWS))
    np.testing.assert_array_equal(cl.fit(table, ["a", "b"]).logpdf(ROWS), model.logpdf(ROWS))


@pytest.mark.parametrize("convert", [pa.table, pl.from_arrow])
def test_columns_of_other_libraries_keep_their_kind_and_gaps(convert):
    noon = datetime.datetime(2024, 1, 2, 12)
    table = {
        "n": [1, None],
        "ok": [True, None],
        "money": [decimal.Decimal("1.25"), None],
        "text": ["a", None],
        "kind": pa.array(["a", None]).dictionary_encode(),
        "time": pa.array([noon, None], pa.timestamp("us", "Europe/Paris")),
        "wait": [datetime.timedelta(hours=1), None],
        "record": [{"x": 1.0}, {"x": 2.0}],
    }
    columns = named_columns(convert(pa.table(table)))
    assert [name for name, column in columns.items() if is_numeric(column)] == ["n", "ok", "money"]
    del columns["record"]
    first = [1, True, 1.25, "a", "a", pd.Timestamp(noon, tz="UTC"), pd.Timedelta(hours=1)]
    assert [column[0] for column in columns.values()] == first
    assert all(pd.isna(column[1]) for column in columns.values())
    assert (columns["kind"].dtype, columns["ok"].dtype) == ("category", "boolean")


def test_ordered_categories_and_a_series_name_are_kept():
    sizes = named_columns(pl.Series("size", ["low", "high"], pl.Enum(["low", "mid", "high"])))["size"]
    assert sizes.dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)


def test_a_dask_frame_with_nullable_columns_is_scored(model):
    gappy = FRAME.astype("Float64").mask(FRAME > 11)
    expected = model.logpdf(np.where(ROWS > 11, np.nan, ROWS))
    np.testing.assert_allclose(model.logpdf(dd.from_pandas(gappy, npartitions=2)).compute(), expected)


@pytest.mark.parametrize("first", [pd.Series.copy, xr.DataArray])
@pytest.mark.parametrize("second", [pd.Series.copy, xr.DataArray])
def test_points_in_another_order_are_paired_by_label(model, first, second):
    points = {"a": first(FRAME.a), "b": second(FRAME.b.sort_values())}
    np.testing.assert_array_equal(model.logpdf(points), model.logpdf(ROWS))


@pytest.mark.parametrize("labels", [[0, 1, 5], [0, 1], [0, 1, 2, 3], [1, 0, 0], ["0", "1", "2"]])
def test_labels_that_do_not_match_are_refused(labels):
    with pytest.raises(cl.InputError, match=r"labels of 'w'.*'a'.*to_numpy"):
        aligned({"a": pd.Series([1.0, 2, 3]), "w": pd.Series(1.0, labels)})


def test_repeated_labels_in_the_same_order_and_separate_dimensions_are_left_alone(model):
    assert aligned({"a": pd.Series([1, 2], [0, 0]), "b": pd.Series([3, 4], [0, 0])})["b"].tolist() == [3, 4]
    points = {"a": xr.DataArray([0.0, 1], {"p": [1, 2]}), "b": xr.DataArray([9.0, 10, 11], {"q": [2, 1, 0]})}
    assert model.logpdf(points).sel(p=2, q=0) == model.logpdf([1, 11])


def test_labels_along_an_array_name_its_columns(model):
    wide = xr.DataArray(FRAME.assign(c=0.0)[["c", "b", "a"]], dims=("row", "column"))
    for points in (wide, wide.T):
        np.testing.assert_array_equal(model.logpdf(points), model.logpdf(ROWS))
    for points in (wide[:, :2], pd.Series({"c": 0.0, "b": 10.0})):
        with pytest.raises(cl.InputError, match="unknown column 'a'"):
            model.logpdf(points)
    assert model.logpdf(pd.Series([0.0, 10.0])) == model.logpdf([0, 10])


@pytest.mark.parametrize("points", [10**12, 10**8, {"a": range(10**12)}, np.int64(2**32), 10**400])
def test_a_huge_grid_is_refused_before_its_axes_are_made(model, points):
    with pytest.raises(cl.InputError, match=r"too large \(the limit is.*fewer points"):
        model.grid(points)


@pytest.mark.filterwarnings("error")
def test_a_grid_of_many_chunks_is_made_in_silence(model):
    assert model.grid(100, chunks=5).data.numblocks == (20, 20)


def test_the_size_limit_is_inclusive():
    check_size("a sample", (10**6, 10**3), "draw fewer")
    with pytest.raises(cl.InputError, match=r"a sample of 1e\+09 cells.*draw fewer"):
        check_size("a sample", (10**6 + 1, 10**3), "draw fewer")


def test_huge_samples_are_refused_at_once(model):
    samplers = [model, model.copula, model.marginals["a"], model.conditional({"a": 0.0}), cl.Johnson()]
    for sample in [*(sampler.sample for sampler in samplers), cl.simulate_jets, partial(model.sample, chunks=10)]:
        with pytest.raises(cl.InputError, match="too large"):
            sample(10**12)


def test_a_fit_aligns_its_columns_and_weights_by_label():
    weights = pd.Series(1 + (FRAME.a > 0))
    shuffled = cl.fit({"a": FRAME.a, "b": xr.DataArray(FRAME.b.sort_values())}, weights=weights.sort_values())
    np.testing.assert_array_equal(shuffled.logpdf(ROWS), cl.fit(FRAME, weights=weights.to_numpy()).logpdf(ROWS))


def test_a_list_of_files_is_fitted_and_integer_names_are_keys(tmp_path):
    paths = [tmp_path / "1.parquet", tmp_path / "2.parquet"]
    for path, part in zip(paths, np.split(ROWS, 2)):
        cl.write_table(pd.DataFrame(part, columns=[7, 3]), path)
    fitted = cl.fit(paths, [3, 7], support={3: (0, None)})
    assert (fitted.marginals[3].support[0], fitted.marginals[3].size) == (0, 300)
    assert fitted.marginals[3].mean() == pytest.approx(ROWS[:, 1].mean(), abs=0.05)
    assert fitted.grid({3: 4, 7: 5}, chunks={3: 2}).chunks == ((2, 2), (5,))
