from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats

import copulorpe as cl

PLAIN = "--start none --bandwidth 1 --degree 1"
QUICK = f"{PLAIN} --copula-bandwidth 0.4 --copula-degree 1"


def test_fit_saves_the_librarys_model_and_a_picture(run, rows, models):
    result = run("fit rows.csv --columns a b --support a=0: -o model.nc --plot fit.png")
    assert (result.status, result.err) == (0, "")
    assert "a on [0, inf]" in result.out
    np.testing.assert_allclose(cl.load("model.nc").logpdf(rows), models["joint"].logpdf(rows), atol=1e-3)
    picture = imread("fit.png")
    assert np.mean(picture[..., 2] > picture[..., 0] + 0.3) > 0.003  # The model's blue.
    assert sorted(path.name for path in Path().iterdir()) == ["fit.png", "model.nc", "rows.csv"]


def test_smoothing_flags_reach_their_column_and_the_copula(run, rows):
    flags = "--bandwidth 2 a=1.5 --degree 1 --kernel b=gaussian --copula-bandwidth 0.3,0.5 --copula-degree 2 --ranks"
    assert run(f"fit rows.csv --support a=0: --atoms none {flags} -o model.nc").status == 0
    expected = cl.fit(
        rows,
        support={"a": (0, None)},
        ranks=True,
        marginal_options={"degree": 1, "a": {"bandwidth": 1.5}, "b": {"bandwidth": 2, "kernel": "gaussian"}},
        copula_options={"bandwidth": (0.3, 0.5), "degree": 2},
    )
    np.testing.assert_allclose(cl.load("model.nc").pdf(rows), expected.pdf(rows), rtol=1e-6)


def test_weights_tilt_the_fit_and_are_not_a_column(run, rows):
    rows[["a"]].assign(w=np.exp(-rows["a"])).to_csv("weighted.csv", index=False)
    assert run("fit weighted.csv --weights w --support 0: -o model.nc").status == 0
    model = cl.load("model.nc")
    assert model.names == ("a",)
    assert model.marginals["a"].mean() == pytest.approx(0.5, abs=0.04)


def test_atoms_are_found_with_one_warning_or_declared_or_refused(run, rows):
    rows[["a"]].where(np.arange(2000)[:, None] % 4 > 0, 0).to_csv("zeros.csv", index=False)
    (warning,) = run("fit zeros.csv").err.splitlines()
    assert warning.startswith("copulorpe: warning: column 'a'") and "--atoms" in warning
    for flag, atoms in (("a=0", {0: 0.25}), ("none", {})):
        assert run(f"fit zeros.csv --atoms {flag} {PLAIN} -o model.nc").err == ""
        assert cl.load("model.nc").marginals["a"].atoms == pytest.approx(atoms)


def test_starts_by_name_and_from_a_file(run, saved):
    saved("joint")
    assert run("fit rows.csv --start a=joint.nc b=normal --copula-start clayton -o model.nc").status == 0
    model = cl.load("model.nc")
    assert model.marginals["a"].settings["start"] == "an earlier fit"
    assert model.marginals["b"].start.family == "normal"
    assert "clayton" in model.copula.settings["start"]
    assert "would change the input" in run("fit rows.csv --start joint.nc -o joint.nc").error


def test_a_truncated_vine_and_its_pairs(run, rows):
    rows.assign(c=rows["a"] - rows["b"] + np.sin(np.arange(2000)))[:400].to_csv("three.csv", index=False)
    assert run(f"fit three.csv --structure vine --truncation 1 {QUICK} -o model.nc").status == 0
    assert cl.load("model.nc").copula.trees == 1
    assert "tree first second" in " ".join(run("info model.nc").out.split())
    assert "--copula-start gaussian" in run("fit three.csv --structure tensor --copula-start clayton").error


def test_missing_values_name_the_flag_and_warn_once(run, rows):
    rows.assign(a=rows["a"].where(rows.index > 2)).to_csv("holes.csv", index=False)
    assert run("fit holes.csv").error.endswith("--missing drop")
    (warning,) = run(f"fit holes.csv --columns a --missing drop {PLAIN} --plot fit.png").err.splitlines()
    assert "dropped 3 row(s)" in warning


def test_the_flags_that_a_reading_error_names_mend_it(run):
    values = np.random.default_rng(0).integers(1000, 9999, (40, 2)) / 1000
    Path("odd.csv").write_text("a;b\n" + "".join(f"{a:.3f};{b:.3f}\n" for a, b in values) + "-low;1.000\n")
    assert "--decimal '.'" in run("fit odd.csv --columns b").error
    assert "--missing-values='-low'" in run("fit odd.csv --decimal .").error
    assert run(f"fit odd.csv --decimal . --missing-values='-low' --missing drop {QUICK} -o model.nc").status == 0
    assert cl.load("model.nc").marginals["a"].median() == pytest.approx(np.median(values[:, 0]), abs=1)


def test_awkward_names_survive_fitting_plotting_and_export(run, rows):
    names = ["=coût $\\x$ a/b", "degree"]
    rows.set_axis(names, axis=1).to_csv("odd.csv", index=False)
    result = run(f"fit odd.csv --support '{names[0]}=0:' {QUICK} --degree degree=2 -o model.nc --plot fit.svg")
    assert (result.status, result.err) == (0, "")
    assert cl.load("model.nc").marginals[names[0]].support == (0, np.inf)
    for command in ("sample model.nc", "score model.nc odd.csv", "grid model.nc --points 3"):
        for output in ("out.csv", "out.nc"):
            assert run(f"{command} -o {output}").status == 0
            assert list(cl.read_table(output))[:2] == names
        assert Path("out.csv").read_text(encoding="utf-8-sig").startswith("'=")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o absent/model.nc", "does not exist"),
        ("-o model.csv", "end its name with .nc"),
        ("-o folder.nc", "is a folder"),
        ("--plot fit.doc", ".png"),
        ("--plot fit.png --plot-columns c", "unknown column 'c'"),
        ("--plot-scale log", "add --plot"),
        ("--support a=0", "LOW:HIGH"),
        ("--support a=0: a=1:", "given twice"),
        ("--degree two", "not a number"),
        ("--truncation 1.5", "whole number"),
        ("--colum a", "unrecognized"),
        ("--header 0", "counted from 1"),
        ("--columns a c", "unknown column 'c'"),
    ],
)
def test_slips_are_refused_before_the_fit(run, monkeypatch, flags, cause):
    Path("folder.nc").mkdir()
    monkeypatch.setattr("copulorpe.joint.fitting.fit", lambda *_, **__: pytest.fail("the fit began"))
    assert cause in run(f"fit rows.csv {flags}").error


@pytest.mark.parametrize(
    ("name", "columns"),
    [("faithful", []), ("danish_fire", []), ("jets_ttbar_nanov5", ["pt_gen", "eta_gen", "response"])],
)
def test_real_tables_need_no_options(run, shared, name, columns):
    path = shared / "data" / f"{name}.csv"
    assert run(f"fit '{path}' {'--columns' * bool(columns)} {' '.join(columns)} -o model.nc --plot fit.png").status == 0
    drawn = run("sample model.nc -n 5000 --seed 0").table
    data = pd.read_csv(path)[drawn.columns]
    assert max(stats.ks_2samp(data[column], drawn[column]).statistic for column in data) < 0.06
    np.testing.assert_allclose(drawn.corr("spearman"), data.corr("spearman"), atol=0.1)
