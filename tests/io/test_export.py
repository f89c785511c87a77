"""What `write_table` writes, `read_table` gives back."""

import csv

import dask.array as da
import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import copulorpe as cl
from copulorpe.io import row_writing

SUFFIXES = ["csv", "tsv", "csv.gz", "parquet", "nc", "zarr", "xlsx"]
NAMES = ["p T", "a/b", "a_b", "größe", "$x$", "=1+1", "'=x", "-y", "#n", "2020", "NA", "a,b;c", 'q"', "..", "zarr.json"]
NAMES += ["sample", "density", "weights", "row"]


def grid():
    values = da.from_array(np.arange(24.0).reshape(2, 3, 4) / 8, chunks=((1, 1), (1, 2), (3, 1)))
    axes = {"p/T": [0.5, 1.5], "=η": [1.5, 2.5, 3.5], "z z": [0.5, 1.0, 2.0, 4.0]}
    return xr.DataArray(values, axes, list(axes), "density", {"units": "1/GeV", "start": None, "plain": True})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_awkward_names_survive(tmp_path, suffix):
    columns = {name: [k + 0.5, -0.125] for k, name in enumerate(NAMES)}
    cl.write_table(columns, tmp_path / f"t.{suffix}")
    table = cl.read_table(tmp_path / f"t.{suffix}").compute()
    assert [(name, table[name].values.tolist()) for name in table] == list(columns.items())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_values_survive(tmp_path, suffix, lazy):
    columns = {
        "x": ("sample", [1 / 3, np.nan, -np.inf], {"units": "GeV"}),
        "n": ("sample", [1, -2, 3]),
        "ok": ("sample", [True, False, True]),
        "text": ("sample", np.array(["=SUM(A1)", "Zoë, 'x'", "#1"], object)),
        "day": ("sample", np.array(["2024-01-02T03:04:05", "NaT", "2024-03-01"], "M8[ns]")),
    }
    data = xr.Dataset(columns)
    cl.write_table(data.chunk(2) if lazy else data, tmp_path / f"t.{suffix}")
    table = cl.read_table(tmp_path / f"t.{suffix}").compute()
    xr.testing.assert_equal(table, data.rename(sample="row"))
    assert [table[name].dtype.kind for name in table] == list("fibOM")
    assert table["x"].attrs.get("units") == ("GeV" if suffix in ("parquet", "nc", "zarr") else None)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_rows_of_missing_values_are_kept(tmp_path, suffix):
    cl.write_table({"a b": [np.nan, 1.5, np.nan]}, tmp_path / f"t.{suffix}")
    np.testing.assert_array_equal(cl.read_table(tmp_path / f"t.{suffix}")["a b"], [np.nan, 1.5, np.nan])


def test_no_cell_is_a_formula(tmp_path):
    data = {"=a": ["=1+1", "@b", "+c", "-d"], "x": [-1.5] * 4}
    cl.write_table(data, tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["'=a", "'=1+1", "'@b", "'+c", "'-d"]
    assert rows[1][1] == "-1.5"
    cl.write_table(data, tmp_path / "t.xlsx")
    assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]} == {"s"}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_grid_comes_back_as_a_row_for_each_cell(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(row_writing, "CHUNK_CELLS", 4)
    cl.write_table(grid(), tmp_path / f"g.{suffix}")
    table = cl.read_table(tmp_path / f"g.{suffix}").compute()
    rebuilt = table.to_dataframe().set_index(list(grid().dims))["density"].sort_index().to_xarray()
    xr.testing.assert_equal(rebuilt, grid())


@pytest.mark.parametrize(("suffix", "engine"), [("nc", "h5netcdf"), ("zarr", "zarr")])
def test_xarray_opens_a_grid_with_its_dimensions(tmp_path, suffix, engine):
    data = grid()
    cl.write_table(data, tmp_path / f"g.{suffix}")
    stored = xr.load_dataset(tmp_path / f"g.{suffix}", engine=engine)
    np.testing.assert_array_equal(stored["density"], data)
    assert (stored["density"].units, stored["p_T"].long_name) == ("1/GeV", "p/T")
    xr.testing.assert_identical(data, grid())


def test_rows_are_computed_a_few_chunks_at_a_time(monkeypatch):
    monkeypatch.setattr(row_writing, "CHUNK_CELLS", 4)
    seen = []
    lazy = da.arange(40, chunks=4).map_blocks(lambda part: seen.append(1) or part, meta=np.empty(0, int))
    stream = row_writing.row_blocks(xr.Dataset({"x": ("row", lazy)}))
    assert next(stream)["x"].tolist() == [0, 1, 2, 3]
    assert len(seen) == 2
    assert np.concatenate([block["x"] for block in stream]).tolist() == list(range(4, 40))
    assert len(seen) == 10


def test_on_a_distributed_client(tmp_path):
    from distributed import Client

    rows = xr.Dataset({"text": ("row", np.array(["a", "é"], object)), "ok": ("row", [True, False])})
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None):
        cl.write_table(rows.chunk(1), tmp_path / "rows.nc")
        xr.testing.assert_equal(cl.read_table(tmp_path / "rows.nc"), rows)
        for suffix in ("nc", "zarr", "parquet"):
            cl.write_table(grid(), tmp_path / f"g.{suffix}")
            assert cl.read_table(tmp_path / f"g.{suffix}", lazy=True)["density"].sum().compute() == 34.5


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_failure_leaves_the_older_file(tmp_path, suffix):
    def fail(part):
        raise ArithmeticError

    path = tmp_path / f"t.{suffix}"
    cl.write_table({"old": [0.5]}, path)
    cl.write_table({"x": [1.5]}, path)
    with pytest.raises(ArithmeticError):
        cl.write_table({"x": da.ones(4, chunks=2).map_blocks(fail, meta=np.empty(0))}, path)
    assert list(tmp_path.iterdir()) == [path]
    assert cl.read_table(path).to_dataframe().to_dict("list") == {"x": [1.5]}


def test_frame_to_standard_output(capsys):
    frame = pd.DataFrame({"n": pd.array([1, None], "Int64"), "kind": pd.Categorical(["a", None])}, index=[5, 7])
    cl.write_table(frame, "-")
    assert capsys.readouterr().out == "n,kind\n1.0,a\nNaN,\n"


@pytest.mark.parametrize("lazy", [False, True])
def test_zoned_times_are_written_in_utc(tmp_path, lazy):
    frame = pd.DataFrame({"t": pd.date_range("2024-01-02", periods=2, tz="CET")})
    cl.write_table(dd.from_pandas(frame, 2) if lazy else frame, tmp_path / "t.parquet")
    expected = np.array(["2024-01-01T23", "2024-01-02T23"], "M8[h]")
    np.testing.assert_array_equal(cl.read_table(tmp_path / "t.parquet")["t"], expected)


def test_refusals(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "notes.txt").touch()
    for data, name, message in [
        ({"x": [1]}, "t.json", "end its name with"),
        ({"x": [1]}, "absent/t.csv", "does not exist"),
        ({"x": [1]}, "mine.zarr", "other things in it"),
        ({"x": [1], "y": [1, 2]}, "t.csv", "differ in length"),
        ({}, "t.csv", "no column"),
        ({"x": da.ones(2_000_000)}, "t.xlsx", "do not fit a worksheet"),
    ]:
        with pytest.raises(cl.InputError, match=message):
            cl.write_table(data, tmp_path / name)
    assert [path.name for path in tmp_path.rglob("*")] == ["mine.zarr", "notes.txt"]
