"""Commands write the columns that they only pass on as they were stored."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import copulorpe as cl
from copulorpe.cli import main

TEXT = """zip,x,id,price,delta,at,note
01067,0.5,1152921504606846977,1.50,-2,31.01.2024,NA
04109,,,2.00,+3,01.02.2024,3 kg
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    rng = np.random.default_rng(0)
    table = {"x": rng.normal(size=100), "zip": rng.choice(["01067", "04109"], 100)}
    cl.fit(table, kinds={"zip": "category"}, missing="model").save(path := tmp_path_factory.mktemp("m") / "m.nc")
    return str(path)


def cells(text):
    return [line.split(",") for line in text.splitlines()]


def test_text_keeps_its_spelling(model, tmp_path, capsys):
    (tmp_path / "in.csv").write_text(TEXT)
    main(["impute", model, str(tmp_path / "in.csv")])
    written, given = capsys.readouterr(), cells(TEXT)
    given[2][1] = cells(written.out)[2][1]
    assert cells(written.out) == given and np.isfinite(float(given[2][1])) and not written.err
    main(["score", model, str(tmp_path / "in.csv"), "--keep", "price", "-o", "-"])
    assert [row[0] for row in cells(capsys.readouterr().out)] == ["price", "1.50", "2.00"]


def test_parquet_keeps_its_types(model, tmp_path):
    passed = {
        "id": pa.array([2**60 + 1, None]),
        "tags": pa.array([[1], [2, 3]]),
        "price": pa.array([Decimal("1.50"), None], pa.decimal128(9, 2)),
        "at": pa.array(pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo")),
        "day": pa.array([19000, None], pa.date32()),
        "key": pa.array([b"\x80\xff", b"a"]),
        "n": pa.array([None, 3], pa.int8()),
    }
    pq.write_table(pa.table({"x": [None, 0.5], "zip": ["01067", None], **passed}), tmp_path / "in.parquet")
    main(["impute", model, str(tmp_path / "in.parquet"), "-o", str(tmp_path / "out.parquet")])
    written = pq.read_table(tmp_path / "out.parquet")
    assert written.select(list(passed)).equals(pq.read_table(tmp_path / "in.parquet", columns=list(passed)))
    assert written["x"].null_count == written["zip"].null_count == 0
