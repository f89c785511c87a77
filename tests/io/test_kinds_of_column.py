"""Text, categories, bools, dates and durations, with their gaps, come back from every format that can hold them."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import copulorpe as cl

pytestmark = pytest.mark.filterwarnings("error::copulorpe.errors.CopulorpeWarning")

TYPED = ["parquet", "feather", "nc", "zarr"]
FRAME = pd.DataFrame(
    {
        "text": ["north", None, "NA", "#N/A"],
        "size": pd.Categorical(["big", "small", None, "big"], ["small", "mid", "big"], ordered=True),
        "code": pd.Categorical([21, None, 5, 5]),
        "ok": [True, False, True, True],
        "maybe": pd.array([True, None, False, True], "boolean"),
        "n": pd.array([1, 2, None, 4], "Int64"),
        "day": np.array(["2024-01-02", "NaT", "1999-12-31T23:59:59", "2024-03-01"], "M8[s]"),
        "wait": np.array([86400, 90061, "NaT", -3600], "m8[s]"),
        "days": np.array([1, 2, 3, "NaT"], "m8[D]").astype("m8[s]"),
    }
)


def as_polars(frame):
    return pl.from_pandas(frame).cast({"size": pl.Enum(["small", "mid", "big"])})


def cells(column):
    return [None if pd.isna(cell) else cell for cell in pd.Series(np.asarray(column))]


@pytest.mark.parametrize("suffix", [*TYPED, "csv", "xlsx"])
@pytest.mark.parametrize("make", [pd.DataFrame, lambda frame: dd.from_pandas(frame, 2), as_polars])
def test_values_gaps_and_kinds_survive(tmp_path, suffix, make):
    cl.write_table(make(FRAME), tmp_path / f"t.{suffix}")
    table = cl.read_table(tmp_path / f"t.{suffix}", lazy=False)
    assert {name: cells(table[name]) for name in table} == {name: cells(FRAME[name]) for name in FRAME}
    assert [table[name].dtype.kind for name in ("ok", "day", "wait", "days")] == list("bMmm")
    assert table["maybe"].values[0] is True
    if suffix in TYPED:
        assert (list(table["size"].dtype.categories), table["size"].dtype.ordered) == (["small", "mid", "big"], True)


@pytest.mark.parametrize("suffix", TYPED)
def test_categories_survive_a_lazy_copy_and_pandas_sees_them(tmp_path, suffix):
    cl.write_table(xr.Dataset.from_dataframe(FRAME), tmp_path / f"t.{suffix}")
    lazy = cl.read_table(tmp_path / f"t.{suffix}", lazy=True)
    assert all(column.chunks for column in lazy.values())
    cl.write_table(lazy, tmp_path / "copy.parquet")
    assert pd.read_parquet(tmp_path / "copy.parquet")["size"].equals(FRAME["size"])
    assert list(cl.read_table(tmp_path / "copy.parquet")["code"].dtype.categories) == [5, 21]


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_what_pandas_wrote_keeps_its_kinds(tmp_path, write):
    write(FRAME, tmp_path / "t")
    table = cl.read_table(tmp_path / "t")
    assert {name: cells(table[name]) for name in table} == {name: cells(FRAME[name]) for name in FRAME}
    assert table["size"].dtype == FRAME["size"].dtype


@pytest.mark.parametrize("suffix", [*TYPED, "csv", "xlsx"])
@pytest.mark.parametrize(
    "column", [["a", None, "b"], [datetime.date(1900, 1, 2), None], np.ma.masked_equal([1, 2, 3], 2)], ids=repr
)
def test_a_gap_in_the_only_column_keeps_its_row(tmp_path, suffix, column):
    cl.write_table({"x": column}, tmp_path / f"t.{suffix}")
    back = cl.read_table(tmp_path / f"t.{suffix}", lazy=False)["x"]
    assert back.isnull().values.tolist() == [False, True, False][: len(column)]
    assert back.dtype.kind == {str: "O", datetime.date: "M"}.get(type(column[0]), "f")


def test_text_that_looks_like_numbers_is_kept_on_request(tmp_path):
    (tmp_path / "t.csv").write_text("zip,kids,x\n01234,1,1.5\n20000,2,2.5\n-,3+,3.5\n")
    with pytest.raises(cl.InputError, match=r"text_columns=\['kids'\]"):
        cl.read_table(tmp_path / "t.csv")
    table = cl.read_table(tmp_path / "t.csv", text_columns=["zip", "kids"], missing_values="-")
    assert (cells(table["zip"]), cells(table["kids"])) == (["01234", "20000", None], ["1", "2", "3+"])


@pytest.mark.parametrize("suffix", TYPED)
def test_dates_beyond_the_reach_of_nanoseconds(tmp_path, suffix):
    days = np.array(["1600-01-02", "2500-01-02"], "M8[s]")
    cl.write_table({"day": days}, tmp_path / f"t.{suffix}")
    np.testing.assert_array_equal(cl.read_table(tmp_path / f"t.{suffix}", lazy=False)["day"], days)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fit_of_a_file_knows_its_categories(tmp_path, lazy):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({name: FRAME[name].array[rng.integers(4, size=200)] for name in ("size", "code", "maybe")})
    cl.write_table(rows, tmp_path / "t.zarr")
    drawn = cl.fit(cl.read_table(tmp_path / "t.zarr", lazy=lazy), kinds="auto", missing="model").sample(5, rng=0)
    assert [drawn[name].dtype for name in drawn] == [rows["size"].dtype, rows["code"].dtype, bool]
