"""Every script in examples/ runs on its own simulated data and on a user's file."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import copulorpe as cl

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SMALL = {
    "joint_density": ["--rows", "1000"],
    "johnson_two_step": ["--replicates", "20"],
    "mixed_table": ["--rows", "600"],
    "larger_than_memory": ["--rows", "1000", "--points", "10"],
}


def run(name, folder, *arguments):
    runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]([*map(str, arguments), "--output", str(folder)])


def numbers(printed, label):
    return [float(number) for number in re.findall(rf"{label}.*: (\S+)$", printed, re.MULTILINE)]


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_an_example_runs_on_simulated_data(name, tmp_path, capsys):
    run(name, tmp_path / "new", *SMALL.get(name, []))
    printed = capsys.readouterr().out
    pictures = list(tmp_path.glob(f"new/{name}*.png"))
    assert pictures and all(imread(path)[..., :3].std() > 0.05 for path in pictures)
    if name == "joint_density":
        assert numbers(printed, "mean log-density")[0] > numbers(printed, "if the columns were independent")[0] + 1
    if name == "mixed_table":
        given, filled, drawn = (
            pd.read_csv(tmp_path / f"new/{file}.csv") for file in ("clinic", "imputed", "synthetic")
        )
        pd.testing.assert_frame_equal(filled.where(given.notna()), given, check_dtype=False)
        assert set(drawn["treatment"]) == set(given["treatment"])
        # The pressure of the young is missing more often, and it is 100 + 0.6 age on average.
        assert (filled["pressure"] - 0.6 * filled["age"])[given["pressure"].isna()].mean() == pytest.approx(100, abs=4)
        assert filled.notna().all(axis=None) and "given that age is" in printed
    if name == "johnson_two_step":
        johnson, plain, both = numbers(printed, "integrated absolute error")
        assert both < min(johnson, plain)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("joint_density", ["--columns", "a b", "c"]),
        ("johnson_two_step", ["--column", "a b", "--replicates", "20"]),
        ("larger_than_memory", ["--columns", "a b", "c", "--points", "10"]),
    ],
)
def test_an_example_runs_on_a_users_file(name, arguments, tmp_path, capsys):
    a, c = np.random.default_rng(0).normal(size=(2, 400))
    file = tmp_path / "rows.nc"
    cl.write_table({"a b": np.append(7 + a[1:], np.nan), "c": c, "site": np.array(["north"] * 400)}, file)
    run(name, tmp_path, file, *arguments)
    model = cl.load(tmp_path / f"{name}.nc")
    assert getattr(model, "marginals", {"a b": model})["a b"].median() == pytest.approx(7, abs=0.2)
    with pytest.raises(SystemExit):
        run(name, tmp_path, file, arguments[0], "absent")
    assert "unknown column 'absent'" in capsys.readouterr().err
