"""Reading the binary formats, as other programs write them."""

import datetime
import decimal
import subprocess
import sys
import zipfile

import awkward as ak
import dask
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
import xarray as xr

import copulorpe as cl
from copulorpe.io import arrow, datasets

FRAME = pd.DataFrame({"x": np.arange(24) / 7, "n": np.arange(24) ** 2})


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(datasets, "CHUNK_ROWS", 5)


def assert_holds(table, frame):
    assert list(table) == list(frame)
    for name in frame:
        np.testing.assert_equal(list(table[name].values), list(frame[name]))
        assert table[name].dtype == table[name].values.dtype


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_parquet_folder_is_lazy_ordered_and_read_once(tmp_path, monkeypatch):
    for k in range(12):
        FRAME.iloc[[2 * k, 2 * k + 1]].to_parquet(tmp_path / f"part.{k}.parquet", index=True)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "README.md").write_text("notes")
    reads, read_piece = [], arrow._read_piece
    monkeypatch.setattr(arrow, "_read_piece", lambda *args: reads.append(1) or read_piece(*args))
    table = cl.read_table(tmp_path)
    assert table["x"].chunks == ((2,) * 12,)
    assert not reads
    dask.compute(table["x"].data, table["n"].data)
    assert len(reads) == 12
    assert_holds(table, FRAME)


@pytest.mark.parametrize(("group", "chunks"), [(2, (4,) * 6), (24, (10, 10, 4))])
def test_row_groups_are_joined_or_split(tmp_path, small_chunks, group, chunks):
    FRAME.to_parquet(tmp_path / "t.parquet", row_group_size=group)
    table = cl.read_table(tmp_path / "t.parquet", lazy=True)
    assert table["x"].chunks == (chunks,)
    assert_holds(table, FRAME)
    assert cl.read_table(tmp_path / "t.parquet")["x"].chunks is None


def test_partitions_become_columns(tmp_path):
    frame = FRAME.assign(year=np.repeat([2020, 2021], 12), site=np.repeat(["a", "b"], 12))
    frame.to_parquet(tmp_path / "t", partition_cols=["year", "site"])
    assert_holds(cl.read_table(tmp_path / "t"), frame)


def test_parquet_types(tmp_path):
    columns = {
        "gaps": [1, None],
        "flag": [True, None],
        "money": [decimal.Decimal("1.25"), None],
        "kind": pa.array(["a", None]).dictionary_encode(),
        "day": [datetime.date(2024, 1, 2), None],
        "list": [[1], [2, 3]],
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    with pytest.warns(cl.CopulorpeWarning, match="'list'"):
        table = cl.read_table(tmp_path / "t.parquet", lazy=True)
    expected = {
        "gaps": [1, np.nan],
        "flag": [1, np.nan],
        "money": [1.25, np.nan],
        "kind": ["a", np.nan],
    }
    assert_holds(table, expected | {"day": np.array(["2024-01-02", "NaT"], "M8[s]")})


def test_periods_do_not_pass_for_numbers(tmp_path):
    pd.DataFrame({"month": pd.period_range("2020-01", periods=2, freq="M")}).to_parquet(tmp_path / "t.parquet")
    assert cl.read_table(tmp_path / "t.parquet")["month"].dtype == object


def test_parquet_files_that_differ(tmp_path):
    pd.DataFrame({"x": [1], "y": [1]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"x": [2.5]}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(cl.InputError, match=r"b\.parquet has no column 'y'"):
        cl.read_table(tmp_path)
    assert_holds(cl.read_table(tmp_path, columns="x"), {"x": [1, 2.5]})


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(tmp_path, engine, lazy):
    data = xr.Dataset(
        {"x": ("t", FRAME.x, {"units": "days"}), "n": ("t", FRAME.n), "scalar": 1}, {"t": np.arange(24.0)}
    )
    data.to_netcdf(tmp_path / "t.nc", engine=engine)
    table = cl.read_table(tmp_path / "t.nc", lazy=lazy)
    assert_holds(table, FRAME)
    assert (table["x"].units, list(table.coords), table["x"].chunks is not None) == ("days", ["t"], lazy)


def test_netcdf_with_two_tables(tmp_path):
    xr.Dataset({"a": ("i", [1, 2]), "b": ("j", [3, 4, 5])}).to_netcdf(tmp_path / "t.nc", engine="h5netcdf")
    with pytest.raises(cl.InputError, match="columns="):
        cl.read_table(tmp_path / "t.nc")
    assert_holds(cl.read_table(tmp_path / "t.nc", columns=["b"]), {"b": [3, 4, 5]})


def test_zarr_is_lazy_with_tiny_chunks_joined(tmp_path):
    xr.Dataset({"x": ("i", FRAME.x)}).chunk(3).to_zarr(tmp_path / "store", consolidated=False)
    table = cl.read_table(tmp_path / "store")
    assert table["x"].chunks == ((24,),)
    assert_holds(table, FRAME[["x"]])


@pytest.mark.parametrize("lazy", [False, True])
def test_npy(tmp_path, small_chunks, lazy):
    path = tmp_path / "t.npy"
    for array, expected in [
        (FRAME.to_numpy().astype(">f8"), {"x0": FRAME.x, "x1": FRAME.n}),
        (FRAME.x.to_numpy(), {"x0": FRAME.x}),
        (FRAME.to_records(index=False), FRAME),
    ]:
        np.save(path, array)
        assert_holds(cl.read_table(path, lazy=lazy), expected)


@pytest.mark.parametrize(("array", "message"), [(np.zeros((2, 2, 2)), "shape"), (np.array([{}]), "Python objects")])
def test_npy_that_is_no_table(tmp_path, array, message):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(cl.InputError, match=message):
        cl.read_table(tmp_path / "t.npy")


def test_worksheet_with_title_margin_and_numbers_as_text(tmp_path):
    day = datetime.datetime(2024, 1, 2)
    rows = [[None, "Survey"], [], [None, " x ", "y", "day"], [None, 1.234, "2,5", day], [], [None, 2.345, "#N/A", day]]
    table = cl.read_table(workbook(tmp_path / "t.xlsx", data=rows))
    assert_holds(table, {"x": [1.234, 2.345], "y": [2.5, np.nan], "day": np.array([day, day], "M8[s]")})


@pytest.mark.parametrize("number_format", [14, 31, 56])
def test_dates_in_the_built_in_formats_of_other_languages(tmp_path, number_format):
    book = openpyxl.Workbook()
    book.active.append(["day", "n"])
    book.active.append([45296, 45296])
    book.active["A2"].number_format = "mm-dd-yy"  # The built-in format 14.
    book.save(tmp_path / "english.xlsx")
    with zipfile.ZipFile(tmp_path / "english.xlsx") as english, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as other:
        for name in english.namelist():
            other.writestr(name, english.read(name).replace(b'numFmtId="14"', b'numFmtId="%d"' % number_format))
    assert_holds(cl.read_table(tmp_path / "t.xlsx"), {"day": np.array(["2024-01-05"], "M8[s]"), "n": [45296]})


def test_sheet_must_be_chosen(tmp_path):
    path = workbook(tmp_path / "t.xlsx", one=[["a"], [1]], two=[["b"], [2]])
    with pytest.raises(cl.InputError, match=r"'one', 'two'.*sheet="):
        cl.read_table(path)
    assert_holds(cl.read_table(path, sheet="two"), {"b": [2]})


def test_sheet_of_notes_is_passed_over(tmp_path):
    assert_holds(cl.read_table(workbook(tmp_path / "t.xlsx", notes=[["Read me"]], data=[["a"], [1]])), {"a": [1]})


def test_formula_without_a_result(tmp_path):
    with pytest.raises(cl.InputError, match="line 2 has a formula"):
        cl.read_table(workbook(tmp_path / "t.xlsx", data=[["a", "b"], [1, "=A2*2"]]))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("make", ["mktree", "mkrntuple"])
def test_root(tmp_path, small_chunks, make, lazy):
    path = tmp_path / "run:1.root"
    with uproot.recreate(path.open("w+b")) as file:
        getattr(file, make)("t", {"x": FRAME.x.to_numpy(), "n": FRAME.n.to_numpy(), "hits": ak.Array([[1.0]] * 24)})
        file.mktree("other", {"y": np.arange(3)})
    with pytest.raises(cl.InputError, match="tree="):
        cl.read_table(path)
    with pytest.raises(cl.InputError, match="'hits' does not hold one value"):
        cl.read_table(path, tree="t", columns=["hits"])
    with pytest.warns(cl.CopulorpeWarning, match="'hits'"):
        assert_holds(cl.read_table(path, tree="t", lazy=lazy)[["x", "n"]], FRAME)


@pytest.mark.parametrize("suffix", ["parquet", "nc", "xlsx", "npy", "root"])
def test_cut_file(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    if suffix == "npy":
        np.save(path, FRAME.to_numpy())
    elif suffix == "root":
        with uproot.recreate(path) as file:
            file.mktree("t", {"x": FRAME.x.to_numpy()})
    else:
        cl.write_table(FRAME, path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(cl.InputError, match=f"t.{suffix}.*cut short"):
        cl.read_table(path)


def test_absent_file_and_empty_folder(tmp_path):
    with pytest.raises(cl.InputError, match="no file at"):
        cl.read_table(tmp_path / "t.csv")
    with pytest.raises(cl.InputError, match="no file matches"):
        cl.read_table(tmp_path / "*.csv")
    with pytest.raises(cl.InputError, match="no Parquet files"):
        cl.read_table(tmp_path)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("t.parquet", "pyarrow", "parquet"), ("t.xlsx", "openpyxl", "excel"), ("t.root", "uproot", "root")],
)
def test_missing_extra_says_what_to_install(tmp_path, monkeypatch, name, module, extra):
    (tmp_path / name).touch()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cl.InputError, match=rf"pip install 'copulorpe\[{extra}\]'"):
        cl.read_table(tmp_path / name)


def test_text_needs_no_extra(tmp_path):
    code = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['pyarrow', 'zarr', 'openpyxl', 'uproot', 'awkward', 'matplotlib']))\n"
        "from copulorpe import read_nanoaod, read_table, write_table\n"
        "write_table({'x': [1.5]}, 't.csv'); write_table(read_table('t.csv'), '-')"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "x\n1.5\n"
