"""Every spelling of a text table gives the clean file's result, or an error that names the way out."""

import bz2
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest

import copulorpe as cl

pytestmark = pytest.mark.filterwarnings("error::copulorpe.errors.CopulorpeWarning")

CLEAN = "größe,price,n\n1.5,1234.5,3\n-2.25,12345.75,1500\n0.125,99.5,7\n"
VALUES = {"größe": [1.5, -2.25, 0.125], "price": [1234.5, 12345.75, 99.5], "n": [3, 1500, 7]}
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cl.read_table(path, **options)

    return read


def values(table):
    return {name: table[name].values.tolist() for name in table.data_vars}


SPELLINGS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accent": CLEAN.replace("ö", "o\N{COMBINING DIAERESIS}"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "  " + CLEAN.replace(",", " \t  ").replace("\n", " \n "),
    "spaces round cells": CLEAN.replace(",", " , "),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("1234,", "1.234,").replace("12345", "12.345").replace("1500", "1.500"),
    "thousands spaces": EUROPEAN.replace("12345", "12\N{NO-BREAK SPACE}345").replace("1500", "1 500"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1500", '"1,500"'),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "accountant's minus": CLEAN.replace("-2.25", "(2.25)"),
    "fortran exponent": CLEAN.replace("99.5", "0.995D+02"),
    "title": "Prices, by size\n\n" + CLEAN,
    "padded title": "Prices;;\n;;\n" + EUROPEAN,
    "title as wide as the table": "Prices, sizes, counts\n\n" + CLEAN,
    "export details": "Exported:,2024-01-01,\nRows:,3,\n\n" + CLEAN,
    "comments": f'# one, two, three\n# a 5" disk\n{HEADER}\n# first\n{ROWS[0]}\n# a, b, c\n{ROWS[1]}\n{ROWS[2]}',
    "savetxt header": "# " + CLEAN.replace(",", " "),
    "dashes under the header": f"{HEADER}\n-,-,-\n{BODY}",
    "rule under the header": f"{HEADER}\n---,---,---\n{BODY}".replace(",", "  "),
    "group names": "size,cost,\n" + CLEAN,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n \n") + ",,\n,,\n",
    "sep line": "sep=;\n" + EUROPEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows": HEADER + "\n" + BODY.replace("\n", ",\n") + ",",
    "saved index": pd.DataFrame(VALUES, index=[4, 0, 9]).to_csv(),
    "index saved twice": pd.read_csv(io.StringIO(pd.DataFrame(VALUES).to_csv())).to_csv(),
    "R row names": HEADER.replace(",", " ") + "".join(f'\n"{k}" {r.replace(",", " ")}' for k, r in enumerate(ROWS, 1)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_gives_the_clean_result(read, spelling):
    table = read(SPELLINGS[spelling])
    assert list(values(table).items()) == list(VALUES.items())
    assert dict(table.sizes) == {"row": 3}
    assert table["n"].dtype == np.int64


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5,2\n3.5,4\n", {"x0": [1.5, 3.5], "x1": [2, 4]}),
        ("1,5;2\n3,5;4\n", {"x0": [1.5, 3.5], "x1": [2, 4]}),
        ("a,1.5\nb,2.5\n", {"x0": ["a", "b"], "x1": [1.5, 2.5]}),
        ("10,3800\n24,56\n", {"x0": [10, 24], "x1": [3800, 56]}),
        ("1.5\n2.5\n", {"x0": [1.5, 2.5]}),
        ("days off\n1\n2\n", {"days off": [1, 2]}),
        ("days\n1\n2\n", {"days": [1, 2]}),
        ("time spent\n1,5\n2,25\n3,5\n", {"time spent": [1.5, 2.25, 3.5]}),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {"0": [0.5, 2.5], "1": [1.5, 3.5]}),
        ("town,2019,2020\nA,1.5,2.5\nB,3.5,4.5\n", {"town": ["A", "B"], "2019": [1.5, 3.5], "2020": [2.5, 4.5]}),
        (",0,1\n0,5,6\n1,7,8\n", {"0": [5, 7], "1": [6, 8]}),
        ("0,1,2\n1,1,0\n0,1,2\n", {"x0": [0, 1, 0], "x1": [1, 1, 1], "x2": [2, 0, 2]}),
        ("2,5,9\n7,3,1\n", {"x0": [2, 7], "x1": [5, 3], "x2": [9, 1]}),
        ("0,1\n10,30\n2,4\n", {"x0": [0, 10, 2], "x1": [1, 30, 4]}),
        ("1,05\n2,25\n", {"x0": [1.05, 2.25]}),
        ("Masses of run seven\nmass\n1.5\n2.5\n", {"mass": [1.5, 2.5]}),
        ("Site:,north\na,b\n1.5,2\n2.5,3\n", {"a": [1.5, 2.5], "b": [2, 3]}),
        ("sep=:\na:b\n1.5:2\n", {"a": [1.5], "b": [2]}),
        ("sep=§\r\na§b\r\n1.5§2\r\n", {"a": [1.5], "b": [2]}),
        ('a b\n"1" 1.5 2\n', {"a": [1.5], "b": [2]}),
        (",v\n0,1.5\n1,2.5\n0,3.5\n", {"v": [1.5, 2.5, 3.5]}),
        (",v\n-1,1.5\n4,2.5\n", {"x0": [-1, 4], "v": [1.5, 2.5]}),
        ("index,v\n7,1.5\n3,2.5\n", {"index": [7, 3], "v": [1.5, 2.5]}),
        ("a,b\nx,y\nz,w\n", {"a": ["x", "z"], "b": ["y", "w"]}),
        (",a,b\n0,x,y\n1,z,w\n", {"a": ["x", "z"], "b": ["y", "w"]}),
        (",a\n0,x\n1,z\n2,x\n", {"a": ["x", "z", "x"]}),
        ("site,Na\nA,1.5\nB,2\n", {"site": ["A", "B"], "Na": [1.5, 2]}),
        ("who,v\nZoe\N{COMBINING DIAERESIS},1\n", {"who": ["Zoë"], "v": [1]}),
        ("m,s\n1.5,2\n", {"m": [1.5], "s": [2]}),
        ("tag,v\n#1,2\nb,3\n", {"tag": ["#1", "b"], "v": [2, 3]}),
        (",v\nFiat,2\nAudi,3\n", {"x0": ["Fiat", "Audi"], "v": [2, 3]}),
        ("a\tb\n1.234\t2.345\n", {"a": [1.234], "b": [2.345]}),
        ("id,v\n1_2,1\n3_4,2\n", {"id": ["1_2", "3_4"], "v": [1, 2]}),
        ("id,v\n9007199254740993,inf\n2,-inf\n", {"id": [9007199254740993, 2], "v": [np.inf, -np.inf]}),
        ('note,v\n"a, ""b""\nc",1\nNone,2\n', {"note": ['a, "b"\nc', "None"], "v": [1, 2]}),
    ],
)
def test_headers_and_types(read, content, expected):
    assert values(read(content)) == expected


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "null", "#N/A", "-", "?", "."])
@pytest.mark.parametrize("row", [0, 2])
def test_missing_values(read, cell, row):
    cells = ["1", "2", "3"]
    cells[row] = cell
    table = read("a,b\n" + "".join(f"{c},0.5\n" for c in cells))
    np.testing.assert_array_equal(table["a"], np.where(np.arange(3) == row, np.nan, [1, 2, 3]))


def test_sparse_first_row_is_not_taken_for_units(read):
    assert read("sex,age\nm,\nf,30\nm,40\n")["sex"].values.tolist() == ["m", "f", "m"]


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_long_table_is_exact_by_either_parser(read, delimiter):
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=500), "n": np.arange(500) ** 2})
    frame.loc[400, "x"] = np.nan
    content = "# made up\n" + frame.to_csv(sep=delimiter, na_rep="NA", index=delimiter != " ")
    for ending in ("", "# a comment sends the table the slow way\n"):
        pd.testing.assert_frame_equal(pd.DataFrame(values(read(content + ending))), frame, check_exact=True)


def test_dates_and_truth_values(read):
    table = read("iso,german,either,ok\n2024-01-02,31.01.2024,01/02/2024,TRUE\n,01.02.2024,03/04/2024,false\n")
    np.testing.assert_array_equal(table["iso"], np.array(["2024-01-02", "NaT"], "M8[s]"))
    np.testing.assert_array_equal(table["german"], np.array(["2024-01-31", "2024-02-01"], "M8[s]"))
    assert values(table[["either", "ok"]]) == {"either": ["01/02/2024", "03/04/2024"], "ok": [True, False]}


@pytest.mark.parametrize(
    "content", ["pt,f\nGeV,%\n1.5,2\n3,4\n", "pt,f\n[GeV],(%)\n1.5,2\n3,4", "pt,f\n1.5 GeV,2%\n3 GeV,4%"]
)
def test_units(read, content):
    table = read(content)
    assert values(table) == {"pt": [1.5, 3], "f": [2, 4]}
    assert [table[name].attrs["units"] for name in table] == ["GeV", "%"]


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1252", "größe €"), ("cp1251", "Температура воздуха"), ("cp932", "東京の気温と湿度です")]
)
def test_code_page_is_guessed_aloud(read, encoding, word):
    content = f"{word},b\n1.5,2\n".encode(encoding)
    with pytest.warns(cl.CopulorpeWarning, match="encoding="):
        assert list(read(content)) == [word, "b"]
    assert list(read(content, encoding=encoding)) == [word, "b"]


def test_a_code_page_is_guessed_in_text_padded_with_nul(read):
    with pytest.warns(cl.CopulorpeWarning, match="cp1252"):
        assert values(read("größe\0\0,b\0\0\n1.5\0\0,2\0\0\n".encode("cp1252"))) == {"größe": [1.5], "b": [2]}


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("k,v\na,1\nb,2\nTotal,3\n", "line 4 holds totals", {"k": ["a", "b"], "v": [1, 2]}),
        ("w\n1 kg\n2 lb\n", "units that differ", {"w": ["1 kg", "2 lb"]}),
        ("v,v\n1.5,2\n", "more than one column", {"v": [1.5], "v_": [2]}),
        ("Results\n1.5,2.5\n3.5,4.5\n", "taken for a title", {"x0": [1.5, 3.5], "x1": [2.5, 4.5]}),
    ],
)
def test_what_is_left_out_or_renamed_is_said(read, content, message, expected):
    with pytest.warns(cl.CopulorpeWarning, match=message):
        assert values(read(content)) == expected


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a;b\n1.234;5\n", "line 2.*decimal=", {"decimal": ","}, {"a": [1234], "b": [5]}),
        ("a;b\n1,234;5\n", "line 2.*decimal=", {"decimal": ","}, {"a": [1.234], "b": [5]}),
        ('a,b\n"1,234",5\n', "line 2.*decimal=", {"decimal": "."}, {"a": [1234], "b": [5]}),
        ("1,5\n2,25\n", "two columns or one", {"decimal": ","}, {"x0": [1.5, 2.25]}),
        ("1,5\n2,25\n", "two columns or one", {"delimiter": ","}, {"x0": [1, 2], "x1": [5, 25]}),
        ("p,q\na,b\n1.5,2\n", "lines 1 and 2.*header=", {"header": 2}, {"a": [1.5], "b": [2]}),
        ("p,q\ns,z\n1.5,2\n", "lines 1 and 2.*header=", {"header": 2}, {"s": [1.5], "z": [2]}),
        ("a,7\n1.5,2\n2.5,3\n", "line 1.*header=", {"header": 1}, {"a": [1.5, 2.5], "7": [2, 3]}),
        ("0,1,2\n5,6,7\n", "line 1.*header=", {"header": False}, {"x0": [0, 5], "x1": [1, 6], "x2": [2, 7]}),
        ("a,b\n1,2\n3,x\n5,6\n", "line 3, column 'b': 'x'.*columns=", {"columns": "a"}, {"a": [1, 3, 5]}),
    ],
)
def test_the_named_option_settles_it(read, content, message, options, expected):
    with pytest.raises(cl.InputError, match=message):
        read(content)
    assert values(read(content, **options)) == expected


def test_own_missing_values(read):
    table = read("a,b\n1,2\n3,LOD\n-999,6\n", missing_values=["LOD", -999])
    np.testing.assert_array_equal(table.to_dataarray(), [[1, 3, np.nan], [2, np.nan, 6]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n" + "1.5,2\n" * 400 + "1.", "line 402 has 1 cell"),
        ("a,b\n" + "1.5,2\n" * 400 + "1,2,3", "line 402 has 3 cell"),
        ("400,410,420\n0.1,0.2,0.3\n", "header or a row"),
        ("a,b\nca. 1,2\n3,4\n5,6\n", "line 2, column 'a'"),
        ("a,b\n" + "1.5,2\n" * 5000 + "#DIV/0!,4\n", "line 5002, column 'a'"),
        ("a;b\n1,5;2\n2.5;3\n3,5;4\n", "line 3.*decimal mark"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8,9\n1,2", "line 5 has 2 cell"),
        ("a,b\n1,2\n1,234.5,6\n7,8\n9,1\n", "line 3 has 3 cell"),
        ("a,b\n1,5,2\n7,5,3\n", "line 2 has 3 cell"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3: a quotation mark"),
        ("a,b\n1,2\n3,4\n\na,b\n5,6\n7,8\n", "line 5"),
        ("größe,b\nä,1\n".encode() + b"\xe9,2\n", "line 3.*encoding="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (bytes(range(1, 120)), "not text"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_damage_is_refused(read, content, message):
    with pytest.raises(cl.InputError, match=f"table.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["nope"]}, "unknown column 'nope'"),
        ({"columns": []}, "empty"),
        ({"header": 0}, "counted from 1"),
        ({"header": 40}, "past the end"),
        ({"decimal": ";"}, "unknown decimal"),
        ({"delimiter": ";;"}, "one character"),
        ({"encoding": "nope"}, "unknown encoding"),
        ({"sheet": "A"}, "does not apply"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(cl.InputError, match=message):
        read(CLEAN, **options)


def test_columns_in_order_and_lazily(read):
    table = read(CLEAN, columns=["n", "price"], lazy=True)
    assert list(table) == ["n", "price"]
    assert table["n"].chunks == ((3,),)


def test_named_index_is_a_coordinate(read):
    table = read("index,v\n0,1.5\n1,2.5\n")
    assert (list(table.data_vars), list(table.coords)) == (["v"], ["index"])


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert values(cl.read_table("-")) == VALUES


@pytest.mark.parametrize("name", ["danish_fire", "loss_alae", "stock_returns", "treatment_spells"])
def test_real_files_match_pandas(shared, name):
    path = shared / "data" / f"{name}.csv"
    pd.testing.assert_frame_equal(pd.DataFrame(values(cl.read_table(path))), pd.read_csv(path))
