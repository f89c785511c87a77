"""Columns of dask, Arrow and polars, and pandas' rarer dtypes, mean what those libraries say they mean."""

from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import copulorpe as cl
from copulorpe.frames.alignment import aligned
from copulorpe.ingestion.table import open_table

X = pd.Series(np.arange(12.0))


def coding_of(values):
    return open_table({"c": values}, kinds="auto").codings[0]


@pytest.mark.parametrize("lazy_weights", [False, True])
def test_weights_follow_the_labels_of_a_dask_column(lazy_weights):
    x = dd.from_pandas(X, 3)
    weights = (1 + x).map_partitions(lambda part: part[::-1]) if lazy_weights else (1 + X)[::-1]
    pilot = open_table(x, weights=weights).pilot
    np.testing.assert_allclose(12 * pilot.weights, 1 + pilot.columns[0])


def test_dask_series_whose_labels_differ_are_refused():
    x = dd.from_pandas(X, 3)
    with pytest.raises(cl.InputError, match="row labels"):
        aligned({"x": x, "w": X.set_axis(X.index + 1)})
    with pytest.raises(cl.InputError, match="row labels"):
        aligned({"x": x, "w": dd.from_pandas(X[::-1], 3, sort=False)})["w"].compute()


def test_a_dask_index_that_only_counts_each_partition_takes_a_plain_series():
    x = dd.from_pandas(X, 3).reset_index(drop=True)
    assert aligned({"x": x, "w": X})["w"] is X


@pytest.mark.parametrize("dtype", [object, pd.ArrowDtype(pa.decimal128(9, 2))])
def test_decimals_on_dask_are_numbers(dtype):
    prices = pd.Series([Decimal("0.35"), Decimal("0.57"), Decimal("1.10")], dtype=dtype)
    with dask.config.set({"dataframe.convert-string": False}):
        table = open_table(dd.from_pandas(pd.DataFrame({"x": [1, 2, 3], "price": prices}), 2))
    assert table.pilot.columns[1].tolist() == [0.35, 0.57, 1.1]


def test_only_what_its_library_calls_ordered_is_ordered():
    levels = ["low", "mid", "high"]
    arrow = pa.DictionaryArray.from_arrays([2, 0, 1], levels, ordered=True)
    for column in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), pl.Series(levels, dtype=pl.Enum(levels))):
        assert (coding := coding_of(column)).kind == "ordered"
        assert list(coding.labels) == levels
    assert coding_of(pl.Series(levels, dtype=pl.Categorical)).kind == "category"


def test_a_null_in_an_arrow_dictionary_is_a_gap():
    column = pa.chunked_array([pa.array(["a", None, "b"]).dictionary_encode()])
    np.testing.assert_array_equal(coding_of(["a", "a", "b"]).codes(column, "c"), [0, np.nan, 1])


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(pd.arrays.SparseArray([0, 0, 3, 1])),
        pd.Series(pd.cut([1, 5, 9, 1], [0, 4, 10], right=False)),
        pd.Series(pd.arrays.IntervalArray.from_breaks([0.5, 1, 2], closed="both")),
    ],
)
def test_rarer_dtypes_are_decoded_again(values):
    coding = coding_of(values)
    assert list(coding.decode(coding.codes(values, "c"))) == list(values)
