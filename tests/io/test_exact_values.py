"""Values that doubles, guessed types or another library's conventions would change."""

import json
from decimal import Decimal

import awkward as ak
import dask.array as da
import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import copulorpe as cl

BIG = 2**60 + 1


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather"])
@pytest.mark.parametrize("lazy", [False, True])
def test_large_whole_numbers_with_gaps_keep_their_digits(tmp_path, suffix, lazy):
    frame = pd.DataFrame({"id": pd.array([BIG, None, -BIG - 2], "Int64"), "x": [0.5, 1, 2]})
    cl.write_table(dd.from_pandas(frame, 2) if lazy else frame, path := tmp_path / f"t.{suffix}")
    ids = cl.read_table(path, lazy=lazy)["id"].values
    assert [int(ids[0]), int(ids[2])] == [BIG, -BIG - 2] and pd.isna(ids[1])


@pytest.mark.parametrize("rows", [3, 400])
def test_long_and_padded_codes_in_text(tmp_path, rows):
    (tmp_path / "t.csv").write_text("id,zip,x\n" + "1,80331,0.5\n" * rows + f"{10**24 + 1},01067,1.5\n")
    with pytest.warns(cl.CopulorpeWarning, match=r"01067 lost its leading zero.*text_columns=\['zip'\]"):
        assert cl.read_table(tmp_path / "t.csv")["id"].values[-1] == 10**24 + 1
    (tmp_path / "t.jsonl").write_text("\n".join(json.dumps({"id": value}) for value in (BIG, None)))
    assert cl.read_table(tmp_path / "t.jsonl")["id"].values[0] == BIG


def test_cells_that_a_workbook_holds_as_text(tmp_path):
    book = openpyxl.Workbook()
    for row in [["x", "agent", "zip", "room"], [1.5, "007", 80331, "12"], [2.5, "12", "01067", "13"]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    table = cl.read_table(tmp_path / "t.xlsx").to_dataframe()
    assert table.to_numpy().tolist() == [[1.5, "007", "80331", "12"], [2.5, "12", "01067", "13"]]
    cl.write_table({"version": ["1.10", "1.2"], "x": [1, 2]}, tmp_path / "own.xlsx")
    assert cl.read_table(tmp_path / "own.xlsx").to_dataframe().to_numpy().tolist() == [["1.10", 1], ["1.2", 2]]


def test_arrow_files_get_the_types_that_were_given(tmp_path):
    times = pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo", unit="us")
    frame = pl.DataFrame({"tags": [[1], [2, 3]], "p": [Decimal("0.35"), Decimal("0.57")], "n": [1, None], "at": times})
    cl.write_table(frame, tmp_path / "t.parquet")
    assert pq.read_table(tmp_path / "t.parquet").to_pydict() == frame.to_dict(as_series=False)
    assert cl.read_table(tmp_path / "t.parquet", columns="p")["p"].values.tolist() == [0.35, 0.57]
    cl.write_table(frame["p", "at"], tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == "0.35,2024-01-01 00:00:00+09:00"


def test_lazy_times_of_any_dtype_are_written_as_times(tmp_path):
    utc = np.array(["2024-01-01T00:00:00", "2024-07-01T00:00:01.250"], "M8[us]")
    zoned = pd.Series(utc).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    in_arrow = dd.from_pandas(zoned.astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin"))), 2)
    cl.write_table({"a": da.from_array(zoned.to_numpy(object), 1), "b": in_arrow}, tmp_path / "t.parquet")
    np.testing.assert_array_equal(cl.read_table(tmp_path / "t.parquet").to_dataarray(), [utc, utc])


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_far_date_in_a_middle_row_of_a_lazy_column(tmp_path, suffix):
    ends = np.array(["2020-01-01", "9999-12-31", "2021-06-01"], "M8[s]")
    cl.write_table({"end": ends}, tmp_path / f"t.{suffix}")
    np.testing.assert_array_equal(cl.read_table(tmp_path / f"t.{suffix}", lazy=True)["end"].values, ends)


def test_feather_of_polars_and_of_pandas(tmp_path):
    sizes = pl.Series(["L", None, "S"], dtype=pl.Enum(["S", "L"]))
    pl.DataFrame({"size": sizes, "text": ["a", "b", None]}).write_ipc(tmp_path / "t.feather")
    size = cl.read_table(tmp_path / "t.feather")["size"].data
    pd.testing.assert_extension_array_equal(size, pd.Categorical(["L", None, "S"], ["S", "L"], ordered=True))
    frame = pd.DataFrame({"mass": [1.0, 2.0]})
    frame.attrs["units"] = {"mass": "kg"}
    frame.to_feather(tmp_path / "t.feather")
    if "kg" in str(pa.ipc.open_file(tmp_path / "t.feather").schema.metadata):
        assert cl.read_table(tmp_path / "t.feather")["mass"].units == "kg"


@pytest.mark.parametrize("lazy", [False, True])
def test_optional_fields_of_an_rntuple(tmp_path, lazy):
    with uproot.recreate(tmp_path / "t.root") as file:
        file.mkrntuple("T", ak.Array({"hits": [1, None, 3], "x": [None, 0.5, 1.5]}))
    table = cl.read_table(tmp_path / "t.root", lazy=lazy)
    np.testing.assert_array_equal(table.to_dataarray(), [[1, np.nan, 3], [np.nan, 0.5, 1.5]])


def test_a_row_of_units_in_words(tmp_path):
    (path := tmp_path / "u.csv").write_text("depth,time\nmetres,seconds\n1.5,2.5\n2.5,4.5\n")
    with pytest.raises(cl.InputError, match="header="):
        cl.read_table(path)
    with pytest.warns(cl.CopulorpeWarning, match="line 2 .* units"):
        assert cl.read_table(path, header=1)["depth"].attrs == {"units": "metres"}
    path.write_text("lead\nabsent\n1.5\n2.5\n")
    assert cl.read_table(path, header=1, missing_values="absent").sizes["row"] == 3
