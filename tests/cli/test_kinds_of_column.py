"""The commands on a table with labels, whole numbers, dates, flags and gaps."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copulorpe as cl

JOBS = ["clerk", "a=b, c:d", "retired"]


@pytest.fixture(scope="module")
def people():
    """Those over about 60 are retired, and pay falls by 20 with retirement."""
    rng = np.random.default_rng(0)
    age = rng.integers(18, 80, 900)
    retired = age + rng.normal(0, 3, 900) > 60
    table = {
        "age": age,
        "job": np.where(retired, JOBS[2], rng.choice(JOBS[:2], 900)),
        "pay": rng.normal(50 - 20 * retired, 3),
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, 900), "D"),
        "member": rng.random(900) < 0.3,
    }
    holes = {"job": np.arange(900) % 10 == 0, "pay": np.arange(900) % 7 == 3}
    return pd.DataFrame(table).apply(lambda column: column.mask(holes[column.name]) if column.name in holes else column)


@pytest.fixture(scope="module")
def fitted(people):
    return cl.fit(people, kinds="auto", missing="model")


@pytest.fixture
def model(run, people, fitted):
    people.to_csv("people.csv", index=False)
    fitted.save("m.nc")
    return fitted


def test_fit_takes_kinds_and_gaps(run, model):
    result = run(
        "fit people.csv --columns job pay age --kinds auto age=continuous --missing model --support 0: -o k.nc"
    )
    assert result.status == 0, result.err
    fit = cl.load("k.nc")
    assert [marginal.kind for marginal in fit.marginals.values()] == ["category", "continuous", "continuous"]
    assert fit._integrates_gaps and fit.marginals["pay"].support[0] == 0
    assert "--kinds auto" in run("fit people.csv --columns job age").error


def test_bounds_of_times_and_the_order_of_categories_reach_the_samples(run, people):
    grade = pd.cut(people["age"], [0, 30, 60, 99], labels=["young", "middle", "old"])
    people.assign(grade=grade)[:200].to_parquet("t.parquet")
    assert run("fit t.parquet --columns day grade --kinds auto --support day=2024-01-01.. -o m.nc").status == 0
    assert cl.load("m.nc").marginals["day"].ppf(0) == pd.Timestamp("2024-01-01")
    assert run("sample m.nc -n 99 --seed 0 --given grade=middle: -o s.parquet").status == 0
    drawn = pd.read_parquet("s.parquet")["grade"]
    assert drawn.dtype == grade.dtype and set(drawn) == {"middle", "old"}


def test_categories_that_are_intervals_are_sampled(run, people):
    bands = pd.cut(people["age"], [0, 30, 60, 99])
    cl.fit({"band": bands}, kinds="auto").save("m.nc")
    assert set(run("sample m.nc -n 99 --seed 0").table["band"]) == set(bands.astype(str))
    assert run("sample m.nc -n 99 --seed 0 -o s.parquet").status == 0
    assert pd.read_parquet("s.parquet")["band"].cat.categories.tolist() == ["(0, 30]", "(30, 60]", "(60, 99]"]


def test_fit_takes_periods_censoring_and_counts(run):
    rng = np.random.default_rng(0)
    life, angle = rng.exponential(size=500), np.degrees(rng.vonmises(0, 4, 500))
    n = [0] * 20 + [1] * 479 + [3]
    pd.DataFrame({"life": life.clip(0, 1), "angle": angle, "alive": life > 1, "n": n}).to_csv("t.csv", index=False)
    options = "--periodic angle=0:360 --censored life=right:alive --counts n --structure mixture --support life=0:"
    result = run(f"fit t.csv {options} -o m.nc --plot m.png")
    assert result.status == 0, result.err
    fit = cl.load("m.nc")
    assert (fit.names, fit.copula.structure) == (("life", "angle"), "mixture")
    assert fit.marginals["angle"].size == 482 and fit.marginals["angle"].cdf(180) == pytest.approx(0.5, abs=0.06)
    assert fit.marginals["life"].sf(1.0) == pytest.approx(np.mean(life > 1), abs=0.03)
    scored = run("score m.nc t.csv --censored life=right:alive -o - --plot c.png").table
    truth = -scored["life"] + stats.vonmises.logpdf(np.radians(scored["angle"]), 4) + np.log(np.pi / 180)
    assert (scored["logpdf"] - truth).groupby(scored["alive"]).mean().abs().max() < 0.2


def test_info_lists_categories_and_dates(run, model):
    printed = run("info m.nc --plot m.png").out
    assert f"retired {model.marginals['job'].pdf('retired'):.1%}" in printed and "2024-01-0" in printed
    facts = json.loads(run("info m.nc --json").out)
    assert facts["kinds"] == ["integer", "category", "continuous", "time", "category"]
    assert sorted(facts["categories"]["job"]) == sorted(JOBS)


def test_samples_keep_to_their_conditions(run, model):
    drawn = run("sample m.nc -n 200 --seed 0 --given age=70: day=2024-03-01..2024-03-31 member=true").table
    assert drawn["age"].dtype == int and drawn["age"].min() == 70 < drawn["age"].max()
    assert drawn["day"].str.startswith("2024-03").all() and drawn["member"].all()
    assert (drawn["job"] == "retired").mean() > 0.9
    assert set(run("sample m.nc -n 99 --seed 0 --given job=clerk,retired").table["job"]) == {"clerk", "retired"}
    odd = run("sample m.nc -n 99 --seed 0 --given 'job=a=b, c:d' 'day=2024-05-01 00:00'").table
    assert set(odd["job"]) == {JOBS[1]} and odd["pay"].median() == pytest.approx(50, abs=2)


@pytest.mark.parametrize("lazy", ["", "--lazy"])
def test_conditions_from_a_file_may_be_labels_and_gaps(run, model, people, lazy):
    cl.write_table(people[["job", "day"]][:60], "few.parquet")
    assert run(f"sample m.nc --given-file few.parquet -n 2 --seed 0 -o drawn.parquet {lazy}").status == 0
    drawn = pd.read_parquet("drawn.parquet")
    assert drawn["job"].fillna("").tolist() == people["job"][:60].fillna("").repeat(2).tolist()
    assert drawn["age"].dtype == int and drawn["age"][drawn["job"] == "retired"].median() > 60


def test_an_impossible_row_leaves_gaps_among_whole_numbers(run, model):
    pd.DataFrame({"age": [30, 30.5]}).to_csv("few.csv", index=False)
    assert run("sample m.nc --given-file few.csv -o drawn.parquet").status == 0
    drawn = pd.read_parquet("drawn.parquet")
    assert drawn["age"].tolist() == [30, 30.5] and drawn.isna().sum(axis=1).tolist() == [0, 4]


@pytest.mark.parametrize("source", ["people.csv", "people.parquet --lazy"])
def test_impute_fills_the_gaps_and_changes_nothing_else(run, model, people, source):
    people = people[:200].assign(note=["a", None] * 100)
    cl.write_table(people, source.split()[0])
    filled = run(f"impute m.nc {source} --seed 0").table.astype({"day": people["day"].dtype})
    assert not filled[list(model.names)].isna().any(axis=None)
    pd.testing.assert_frame_equal(filled.where(people.notna()), people, check_dtype=False)
    holed = filled[people["pay"].isna()]
    assert (holed["pay"] - np.where(holed["job"] == "retired", 30, 50)).abs().median() < 4


def test_score_counts_gaps_and_takes_conditions(run, model, people):
    few = people[:60]
    few.to_csv("few.csv", index=False)
    facts = run("score m.nc few.csv --plot c.png").facts
    assert facts["rows with missing values"] == few.isna().any(axis=1).sum()
    assert facts["mean logpdf"] == pytest.approx(model.logpdf(few).mean(), abs=1e-3)
    few.dropna().query("job == 'retired'").to_csv("old.csv", index=False)
    scored = run("score m.nc old.csv --given age day member job=retired -o -").table
    assert (scored["logpdf"] - stats.norm.logpdf(scored["pay"], 30, 3)).abs().median() < 0.3


def test_a_grid_has_labelled_axes(run, model):
    chances = run("grid m.nc --columns job --given age=70:").table.set_index("job")["density"]
    assert chances.sum() == pytest.approx(1, abs=0.01) and chances["retired"] > 0.9
    cells = run("grid m.nc --columns job day --axis job=clerk day=2024-02-01,2024-03-01").table
    assert cells[["job", "day"]].to_numpy().tolist() == [["clerk", "2024-02-01"], ["clerk", "2024-03-01"]]
    assert run("grid m.nc --columns job member -o g.nc").status == 0


def test_a_response_takes_labels_and_its_column_of_thresholds(run):
    jets = cl.simulate_jets(2000, rng=0).to_dataframe().assign(cut=[14.0, 15.0] * 1000, tag=["b", "b", "c", "c"] * 500)
    jets = jets[jets["pt_reco"] >= jets["cut"]]
    jets.to_csv("jets.csv", index=False)
    model = cl.fit_response(jets, given=["tag"], threshold="cut")
    model.save("r.nc")
    assert run("score r.nc jets.csv --plot c.png").facts["mean logpdf"] == pytest.approx(
        model.logpdf(jets).mean(), 1e-4
    )
    drawn = run("sample r.nc -n 300 --seed 0 --observed --given pt_gen=18 tag=b cut=17").table
    assert set(drawn["tag"]) == {"b"} and 17 <= drawn["pt_reco"].min() < 17.5
    drawn = run("sample r.nc --given-file jets.csv --observed --seed 0").table
    assert drawn["tag"].tolist() == jets["tag"].tolist() and (drawn["pt_reco"] >= drawn["cut"]).all()
    cells = run("grid r.nc --observed --given pt_gen=20 tag=c cut=20").table
    assert cells["density"][cells["response"] < 1].max() == 0 < cells["density"].max()
    assert run("info r.nc").status == 0 and "joint density" in run("sample r.nc --given pt_gen=20: tag=b").error


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit people.csv --kinds job=text", "unknown kind"),
        ("fit people.csv --kinds work=category", "unknown column 'work'"),
        ("fit people.csv --periodic age=0:", "both its ends"),
        ("fit people.csv --censored pay=member", "right:FLAGS"),
        ("fit people.csv --censored pay=left:member pay=left:age", "twice"),
        ("fit people.csv --columns pay --counts nothing", "nothing"),
        ("sample m.nc --given job=cook", "did not see"),
        ("sample m.nc --given job=clerk:retired", "unordered"),
        ("sample m.nc --given age=old", "not a number"),
        ("sample m.nc --given day=soon", "needs times"),
        ("sample m.nc --given work=1", "unknown column 'work'"),
        ("score m.nc people.csv --cdf -o -", "unordered"),
        ("score m.nc people.csv --given age --plot c.png", "leave --given out"),
        ("impute m.nc rows.csv", "age"),
        ("impute m.nc people.csv -o people.csv", "change the input"),
    ],
)
def test_refusals_are_one_line(run, model, line, cause):
    assert cause in run(line).error
