"""What a file says of itself is honoured, and one odd column never spoils the others."""

import gzip

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

import copulorpe as cl

pytestmark = pytest.mark.filterwarnings("error::copulorpe.errors.CopulorpeWarning")

FRAME = pd.DataFrame({"a": np.arange(6) / 7, "b": np.arange(6) ** 2})
MATRIX = FRAME.to_numpy()


def assert_holds(table, expected):
    np.testing.assert_equal([(n, list(table[n].values)) for n in table], [(n, list(expected[n])) for n in expected])


@pytest.mark.parametrize("lazy", [False, True])
def test_fill_values_and_valid_ranges(tmp_path, lazy):
    packed = {"scale_factor": 0.5, "add_offset": 10.0}
    variables = {
        "unwritten": (np.array([1, 9.969209968386869e36, 3], "f4"), {}, [1, np.nan, 3]),
        "whole": (np.array([1, -32767, 3], "i2"), {}, [1, np.nan, 3]),
        "declared": (np.array([-32767, -1, 3], "i2"), {"_FillValue": np.int16(-1)}, [-32767, np.nan, 3]),
        "least": (np.array([0.1, -5, 3], "f4"), {"valid_min": 0.1}, [np.float32(0.1), np.nan, 3]),
        "packed": (np.array([0, 50, 8], "i2"), {**packed, "valid_max": np.int16(20)}, [10, np.nan, 14]),
        "unpacked": (np.array([0, 50, 8], "i2"), {**packed, "valid_range": [9.0, 20.0]}, [10, np.nan, 14]),
        "unsigned": (np.array([-100, -1, 3], "i1"), {"_Unsigned": "true", "valid_max": np.int8(-6)}, [156, np.nan, 3]),
        "sound": (np.array([1, 2, 3], "i4"), {"valid_range": [1, 3]}, [1, 2, 3]),
    }
    with h5netcdf.File(tmp_path / "t.nc", "w") as file:
        file.dimensions = {"n": 3}
        for name, (values, attrs, _) in variables.items():
            file.create_variable(name, ("n",), data=values, fillvalue=attrs.pop("_FillValue", None)).attrs.update(attrs)
    table = cl.read_table(tmp_path / "t.nc", lazy=lazy)
    assert_holds(table, {name: expected for name, (*_, expected) in variables.items()})
    assert table["sound"].dtype == np.int32


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "attrs", [{"units": "months since 1960-01-01"}, {"units": "days since 2000-01-01", "calendar": "360_day"}]
)
def test_times_that_numpy_lacks_stay_numbers(tmp_path, attrs, lazy):
    day = ("time", [0, 59], {"units": "days since 2000-01-01"})
    data = xr.Dataset({"day": day}, {"time": ("time", [0.5, 59.5], attrs)})
    data.to_netcdf(tmp_path / "t.nc", engine="h5netcdf")
    table = cl.read_table(tmp_path / "t.nc", lazy=lazy)
    assert (table["time"].values.tolist(), table["time"].attrs) == ([0.5, 59.5], attrs)
    assert table["day"].values[1] == np.datetime64("2000-02-29")


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_zarr(path, arrays):
    root = zarr.open_group(path, mode="w")
    for name, values in arrays.items():
        root.create_array(name, shape=values.shape, dtype=values.dtype)[...] = values


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("write", [write_hdf5, write_zarr])
def test_plain_arrays_and_groups(tmp_path, write, lazy):
    path = tmp_path / "t"
    write(path, {"run/one/X": MATRIX})
    assert_holds(cl.read_table(path, lazy=lazy), {"x0": FRAME.a, "x1": FRAME.b})
    write(path, {"train/X": MATRIX, "train/y": MATRIX[:, 0], "train/edges": np.ones(2), "test/y": MATRIX[:2, 1]})
    with pytest.raises(cl.InputError, match=r"'/test', '/train'.*group="):
        cl.read_table(path)
    assert_holds(cl.read_table(path, group="test", lazy=lazy), {"y": [0, 1]})
    with pytest.warns(cl.CopulorpeWarning, match="'edges'"):
        assert_holds(cl.read_table(path, group="/train", lazy=lazy), {"X_0": FRAME.a, "X_1": FRAME.b, "y": FRAME.a})


def test_a_netcdf_variable_of_lists_is_skipped(tmp_path):
    with h5netcdf.File(tmp_path / "t.nc", "w") as file:
        file.dimensions = {"n": 2}
        file.create_variable("a", ("n",), data=np.array([1.5, 2.5]))
        file.create_variable("hits", ("n",), file.create_vltype(np.int32, "list"))[0] = np.array([1, 2], "i4")
    with pytest.warns(cl.CopulorpeWarning, match="'hits'"):
        assert_holds(cl.read_table(tmp_path / "t.nc"), {"a": [1.5, 2.5]})


def test_records_in_hdf5(tmp_path):
    records = np.array([(1.5, b"ab", [1, 2]), (2.5, b"c", [3, 4])], [("x", "f8"), ("tag", "S2"), ("pair", "i4", 2)])
    write_hdf5(tmp_path / "t.h5", {"events": records})
    with pytest.warns(cl.CopulorpeWarning, match="'pair'"):
        assert_holds(cl.read_table(tmp_path / "t.h5"), {"x": [1.5, 2.5], "tag": ["ab", "c"]})


@pytest.mark.parametrize("engine", ["h5netcdf", "zarr"])
def test_a_labelled_matrix_in_a_group(tmp_path, engine):
    data, path = xr.Dataset({"X": (("row", "column"), MATRIX)}), tmp_path / "t"
    data.to_zarr(path, group="g", consolidated=False) if engine == "zarr" else data.to_netcdf(
        path, group="g", engine=engine
    )
    assert_holds(cl.read_table(path), {"x0": FRAME.a, "x1": FRAME.b})


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_a_saved_index_is_a_coordinate_and_bytes_spoil_nothing(tmp_path, write):
    write(FRAME.assign(key=b"\x80").rename_axis("id").iloc[[3, 0, 1]], tmp_path / "t")
    table = cl.read_table(tmp_path / "t")
    assert (list(table), table["id"].values.tolist()) == (["a", "b", "key"], [3, 0, 1])


def test_partition_keys_that_some_files_hold_too(tmp_path):
    for z in (1, 2):
        (tmp_path / f"site=s{z}" / f"z={z}").mkdir(parents=True)
        FRAME[:1].assign(z=float(z)).to_parquet(tmp_path / f"site=s{z}" / f"z={z}" / "0.parquet")
    assert_holds(cl.read_table(tmp_path, columns=["site", "z"]), {"site": ["s1", "s2"], "z": [1, 2]})


@pytest.mark.parametrize("orient", ["lines", "records", "columns", "index", "split"])
def test_json(tmp_path, orient):
    frame = pd.DataFrame({"x": [0.5, None], "site": [None, "é"], "day": np.array(["2024-01-02", "NaT"], "M8[s]")})
    options = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}
    (tmp_path / "t").write_bytes(gzip.compress(frame.to_json(date_format="iso", **options).encode()))
    assert_holds(cl.read_table(tmp_path / "t"), {"x": [0.5, np.nan], "site": [np.nan, "é"], "day": frame.day.values})


@pytest.mark.parametrize(
    "text", ["[1.5, 2]\n[2.5, 3]\n", '{"n": 2, "rows": [{"x0": 1.5, "x1": 2}, {"x0": 2.5, "x1": 3}]}']
)
def test_json_rows_as_lists_or_within_an_object(tmp_path, text):
    (tmp_path / "t.json").write_text(text)
    assert_holds(cl.read_table(tmp_path / "t.json"), {"x0": [1.5, 2.5], "x1": [2, 3]})


def test_an_arrow_stream_with_times_of_day(tmp_path):
    table = pa.table({"a": [0.5], "clock": pa.array([1], pa.time64("ns"))})
    with pa.ipc.new_stream(str(tmp_path / "t"), table.schema) as stream:
        stream.write_table(table)
    assert_holds(cl.read_table(tmp_path / "t"), {"a": [0.5], "clock": ["00:00:00.000000001"]})


def test_an_unknown_binary_format_is_not_blamed_on_its_encoding(tmp_path):
    FRAME.to_pickle(tmp_path / "t")
    with pytest.raises(cl.InputError, match="not text"):
        cl.read_table(tmp_path / "t")


def test_nested_and_damaged_json_lines(tmp_path):
    path = tmp_path / "t.jsonl"
    path.write_text('{"jet": {"pt": 0.1}, "hits": [1]}\n\n{"jet": {"pt": 0.30000000000000004}, "n": 2}\n')
    with pytest.warns(cl.CopulorpeWarning, match="'hits'"):
        assert_holds(cl.read_table(path), {"jet.pt": [0.1, 0.1 + 0.2], "n": [np.nan, 2]})
    path.write_text('{"a": 1}\n{"a": ')
    with pytest.raises(cl.InputError, match="line 2"):
        cl.read_table(path)


@pytest.mark.parametrize("lazy", [False, True])
def test_several_files_are_joined_by_name_in_counting_order(tmp_path, lazy):
    frame = FRAME.assign(site=[np.nan] * 3 + ["n", "s", "s"])
    frame[:3].to_csv(tmp_path / "part2.csv", index=False)
    frame[3:][["site", "b", "a"]].to_csv(tmp_path / "part10.csv", index=False)
    for path in (tmp_path / "part*.csv", [tmp_path / "part2.csv", str(tmp_path / "part10.csv")]):
        assert_holds(cl.read_table(path, lazy=lazy), frame)


@pytest.mark.parametrize(
    ("second", "message"),
    [("a\n1.5\n", "2.csv has no column 'b'"), ("a,b\nx,2\n", "'a' differs"), ("a,b\n1 lb,2\n", "'a' differs")],
)
def test_files_that_disagree_are_refused(tmp_path, second, message):
    (tmp_path / "1.csv").write_text("a,b\n1 kg,2\n")
    (tmp_path / "2.csv").write_text(second)
    with pytest.raises(cl.InputError, match=message):
        cl.read_table(tmp_path / "*.csv")


ROWS = "site,a,b\n" + "".join(f"s{k},{k}.5,{k * k}\n" for k in range(8))


@pytest.mark.parametrize(
    "footer",
    [
        "Total,32,140\nSource: lab,,\n",
        "Mean,4,17.5\nMin,0.5,0\nMax,7.5,49\n\nPrepared by the lab\n",
        "Count,8,8\nTotal (all sites),32,140\nthanks\n",
        "Source: lab, 2020\n* provisional\n",
        "Итого,32,140\n",
        ",32,140\n",
    ],
)
def test_summary_rows_and_notes_are_left_out_aloud(tmp_path, footer):
    (tmp_path / "t.csv").write_text(ROWS + footer, encoding="utf-8")
    with pytest.warns(cl.CopulorpeWarning, match="lines? 10 .*left out"):
        assert cl.read_table(tmp_path / "t.csv")["a"].values.tolist() == [k + 0.5 for k in range(8)]


@pytest.mark.parametrize("rows", ["Max,3,4\n", "s8,,\n", "mean,1,2\ns8,1,2\nmean,3,4\n", "s8,32,7\n"])
def test_last_rows_that_are_data_stay(tmp_path, rows):
    (tmp_path / "t.csv").write_text(ROWS + rows)
    assert cl.read_table(tmp_path / "t.csv").sizes["row"] == 8 + rows.count("\n")


@pytest.mark.parametrize(("units", "first"), [("-,-,", None), ("mg/L,NTU,", "mg/L"), ("furlongs,NTU,", "furlongs")])
def test_a_row_of_units_beside_text(tmp_path, units, first):
    (tmp_path / "t.csv").write_text(f"a,b,site\n{units}\n1.5,2,north\n2.5,3,south\n")
    table = cl.read_table(tmp_path / "t.csv")
    assert (table["a"].values.tolist(), table["a"].attrs.get("units")) == ([1.5, 2.5], first)
