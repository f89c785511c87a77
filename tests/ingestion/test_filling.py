"""What a call only passes on comes back identical."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from copulorpe.frames.columns import as_floats, is_lazy, with_known_length
from copulorpe.ingestion.coding import Coding
from copulorpe.ingestion.filling import Filled, filled_table
from copulorpe.ingestion.labels import encode_rows

BIG = 2**60 + 1


def fill(table, coding=None, code=0.0):
    """The table with `code` in the gaps of its column y."""
    coding = coding or Coding()
    codes = encode_rows([coding], ["y"], [table["y"]])[0]
    codes = with_known_length(codes) if is_lazy(codes) else as_floats(codes)
    floats = codes.map_blocks(as_floats, dtype=float) if is_lazy(codes) else codes
    return filled_table(table, {"y": Filled(coding, "", codes, np.where(np.isnan(floats), code, floats))})


def awkward_frame():
    return pd.DataFrame(
        {
            "id": pd.array([BIG, None, BIG + 2], "Int64"),
            "y": [0.5, np.nan, 1.5],
            "postcode": ["01067", "04109", None],
            "tags": [[1], [2, 3], []],
            "price": [Decimal("0.10"), Decimal("1.20"), None],
            "at": pd.date_range("2024-01-01 00:00:00.000000001", periods=3, tz="Asia/Tokyo"),
            "month": pd.period_range("2024-01", periods=3, freq="M"),
            "flag": pd.array([True, None, False], "boolean"),
            "size": pd.Categorical(["S", None, "L"], ["S", "M", "L"], ordered=True),
        }
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_arrays([[BIG, BIG + 1, 7], ["b", "a", "b"]], names=["subject", "visit"]),
        pd.date_range("2024-01-01", periods=3, tz="Europe/Paris"),
        pd.CategoricalIndex(["z", "z", "a"]),
    ],
)
def test_other_columns_and_the_index_are_identical(index):
    table = awkward_frame().set_index(index)
    filled = fill(table).to_dataframe()[list(table)]
    pd.testing.assert_frame_equal(filled, table.fillna({"y": 0.0}), check_names=False, check_freq=False)


def test_a_dask_frame_keeps_its_values_and_its_index():
    table = awkward_frame()[["id", "y", "at"]].set_index(pd.Index([3, 5, 9], name="key"))
    filled = fill(dd.from_pandas(table, 2))
    assert filled["y"].chunks and filled["y"].values.tolist() == [0.5, 0, 1.5]
    assert filled["id"].values[[0, 2]].tolist() == [BIG, BIG + 2] and list(filled["at"].values) == list(table["at"])
    assert filled.to_dataframe().index.tolist() == [3, 5, 9]


def test_a_polars_frame_keeps_its_values():
    pl = pytest.importorskip("polars")
    values = {"y": [None, 1.0], "id": [BIG, None], "tags": [[1], [2, 3]], "price": [Decimal("0.10"), Decimal("1.25")]}
    filled = fill(pl.DataFrame(values)).to_dataframe()
    assert filled["id"][0] == BIG and filled["tags"].tolist() == values["tags"]
    assert filled["price"].tolist() == values["price"]


def test_a_dataset_keeps_its_coordinates_and_attributes():
    table = xr.Dataset({"y": ("row", [np.nan, 1.0], {"long_name": "height"})}, {"row": [7, 9], "run": 3}, {"by": "lab"})
    xr.testing.assert_identical(fill(table), table.fillna(0.0).rename(row="sample"))


def test_given_values_of_a_filled_column_are_identical():
    whole = fill({"y": pd.array([BIG, None], "Int64")}, Coding("integer", "int64"), 4.0)["y"].values
    assert list(whole) == [BIG, 4]
    times = pd.to_datetime(["2024-02-01 00:00:00.750000001", None])
    assert fill({"y": times}, Coding("time", "datetime64[s]"))["y"].values[0] == times[0]
    assert fill({"y": [0.1, np.nan]}, Coding("decimal", "float32"))["y"].values[0] == 0.1
    with pytest.warns(match="new label"):
        labels = fill({"y": ["new", None]}, Coding("category", "object", ("a", "b"), ("b", "a")))["y"].values
    assert list(labels) == ["new", "a"]


def test_lazy_nullable_columns_are_filled_in_the_dtype_of_the_model():
    whole = dd.from_pandas(pd.DataFrame({"y": pd.array([BIG, None], "Int64")}), 2)
    filled = fill(whole, Coding("integer", "int64"), 4.0)["y"]
    assert filled.dtype == np.int64 and filled.values.tolist() == [BIG, 4]
    flags = dd.from_pandas(pd.DataFrame({"y": pd.array([True, None], "boolean")}), 2)
    assert fill(flags, Coding("category", "bool", (False, True)))["y"].values.tolist() == [True, False]
