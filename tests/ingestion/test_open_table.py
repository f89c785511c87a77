"""What `open_table` makes of identifiers, unusable columns, limits and a target."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import copulorpe as cl
from copulorpe.ingestion.labels import NEW_LABEL, encode_rows
from copulorpe.ingestion.table import open_table


def frame(n=1200):
    x = np.random.default_rng(0).normal(size=n)
    return pd.DataFrame({"x": x, "tag": np.where(x > 0, "north", "south"), "name": [f"p{k}" for k in range(n)]})


@pytest.mark.parametrize("lazy", [False, True])
def test_columns_that_cannot_be_modelled_are_skipped_under_auto(lazy):
    data = frame().assign(empty=np.nan, w=1.0)[["empty", "name", "x", "tag", "w"]]
    with pytest.warns(cl.CopulorpeWarning) as caught:
        table = open_table(dd.from_pandas(data, 3) if lazy else data, weights="w", kinds="auto")
    assert [str(warning.message) for warning in caught] == [
        "skipped 'empty': it has a gap in every row",
        "skipped 'name': it has more than 1,000 categories",
    ]
    assert table.names == ("x", "tag")
    np.testing.assert_array_equal(table.pilot.columns[0], data.x)


def test_a_column_that_is_asked_for_is_not_skipped():
    with pytest.raises(cl.InputError, match="'name' has more than 1,000 categories"):
        open_table(frame(), ["x", "name"], kinds={"name": "category"})
    with pytest.raises(cl.InputError, match="gap in every row"):
        cl.fit_marginal([None, None, None], kind="auto")


def test_labels_that_are_nearly_all_different_are_an_identifier():
    data = frame(100).assign(n=3)
    assert [coding.is_identifier for coding in open_table(data[["tag", "name"]], kinds="auto").codings] == [False, True]
    assert not open_table(data, ["name"], kinds="auto", counts="n").codings[0].is_identifier
    assert not open_table(data, ["name"], kinds={"name": "category"}).codings[0].is_identifier


def test_all_constant_columns_are_named():
    with pytest.raises(cl.InputError, match=r"'a' is constant \(1\) and column 'b' is constant \(2\).*kinds=.auto"):
        open_table({"a": [1, 1], "x": [1, 2], "b": [2, 2]})


def test_new_labels_get_one_warning_and_the_chance_of_good_and_turing():
    model = cl.fit_marginal(["north"] * 96 + ["a", "b", "c"], kind="category")
    with pytest.warns(
        cl.CopulorpeWarning, match=r"2 in 'u', such as 'nroth' \(did you mean 'north'\?\); 1 in 'v'"
    ) as w:
        codes = encode_rows([model.coding] * 2, ["u", "v"], [["nroth", "north", "z", None], ["q"]])
    assert len(w) == 1
    np.testing.assert_array_equal(codes[0], [NEW_LABEL, 0, NEW_LABEL, np.nan])
    log_chance, span = model.log_density_and_place(codes[1])
    assert np.exp(log_chance) == pytest.approx(4 / 100) and (span.low, span.high) == (0, 1)
    with pytest.raises(cl.InputError, match="did you mean 'north'"):
        model.coding.codes("nroth", "u")


def test_tops_and_limits_follow_their_rows():
    data = pd.DataFrame({"y": [5, 6, 7, 8.0], "x": [1, 2, 3, -np.inf], "top": [1, 2.5, np.nan, 4], "w": [1, 1, 1, 1]})
    options = {"censored": {"x": {"interval": "top"}}, "truncated": {"x": {"left": [0, np.nan, 3, 0], "right": 9}}}
    table = open_table(data, weights="w", **options)
    assert table.names == ("y", "x")
    pilot = table.select([1]).pilot
    np.testing.assert_array_equal(pilot.bounds(0), [[1, 2, 3, -np.inf], [1, 2.5, np.inf, 4]])
    np.testing.assert_array_equal(pilot.window(0), [[0, -np.inf, 3, 0], [9] * 4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": {"x": {"interval": [0, 1, 9]}}}, r"2 row\(s\) have a top below"),
        ({"truncated": {"x": {"left": 1.5}}}, r"1 row\(s\) have a value below"),
        ({"truncated": {"x": {"right": [1, 1, 1]}}}, r"2 row\(s\) have a value above"),
    ],
)
def test_limits_that_contradict_their_values_are_counted(options, message):
    with pytest.raises(cl.InputError, match=message):
        open_table({"x": [1.0, 2, 3]}, **options)


def test_a_target_comes_first_and_its_predictors_may_be_constant():
    table = open_table({"c": [1, 1, 1], "x": [1, 2, 4], "y": [3, 1, 2]}, target="y")
    assert table.names == ("y", "c", "x") and table.select([0]).highest.tolist() == [3]
    with pytest.raises(cl.InputError, match="needs rows"):
        open_table(np.histogram2d([0, 1, 2], [0, 2, 1]), target="x1")
