import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import copulorpe as cl
from copulorpe.cli import demo
from copulorpe.cli.messages import with_flags

ROOT = Path(__file__).resolve().parents[2]
PYTHON = {"env": {**os.environ, "PYTHONPATH": str(ROOT)}, "text": True}


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "copulorpe", "--help"], capture_output=True, **PYTHON
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "argparse" in imported
    assert not imported & {"numpy", "scipy", "pandas", "xarray", "dask", "matplotlib", "numba", "tqdm"}


@pytest.mark.parametrize("command", ["demo", "fit", "info", "sample", "score", "grid", "response", "paper"])
def test_each_command_has_help(run, command):
    assert re.search(rf"^    {command} +\w", run("").out, re.MULTILINE)
    result = run(f"{command} --help")
    assert result.status == 0 and result.out.startswith(f"usage: copulorpe {command}")


def test_a_closed_pipe_ends_a_long_sample_quietly(saved, tmp_path):
    saved("johnson")
    command = [sys.executable, "-m", "copulorpe", "sample", tmp_path / "johnson.nc", "-n", "1e5"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **PYTHON) as process:
        assert process.stdout.readline() == "b\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("give header= the line, or header=False", "give --header the line, or --header none"),
        ("give missing_values=['<LOD'], or columns=", "give --missing-values '<LOD', or --columns"),
        ("column 'header=3' in columns=2/a.csv", None),
        ("the model's data/header=3/a.csv; use method='mle'", "the model's data/header=3/a.csv; use method='mle'"),
    ],
)
def test_keywords_become_flags_but_names_and_paths_stay(message, expected):
    assert with_flags(message, ["header", "missing_values", "columns"]) == (expected or message)


def test_an_input_is_never_overwritten(run, saved, rows):
    saved("joint")
    Path("link.csv").symlink_to("rows.csv")
    Path("parts").mkdir()
    cl.write_table(rows, "parts/one.parquet")
    Path("jets.json").write_text("[]")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    for command in (
        "score joint.nc rows.csv -o parts/../rows.csv",
        "score joint.nc link.csv -o rows.csv",
        "score joint.nc parts -o parts/two.parquet",
        "sample joint.nc -o joint.nc",
        "sample joint.nc --given-file rows.csv --columns b -o rows.csv",
        "grid joint.nc -o joint.nc",
        "response jets.json --correctionlib jets.json",
    ):
        assert "would change the input" in run(command).error
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_an_interrupted_picture_leaves_the_old_one(run, saved, monkeypatch):
    def interrupted(_, path, **__):
        Path(path).write_text("half")
        raise KeyboardInterrupt

    saved("johnson")
    Path("old.png").write_text("old")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", interrupted)
    assert run("info johnson.nc --plot old.png").status == 130
    assert Path("old.png").read_text() == "old"
    assert len(list(Path().iterdir())) == 3


def test_progress_shows_only_on_a_terminal(run, saved, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    saved("johnson")
    monkeypatch.setattr("copulorpe.execution.progress._DELAY", 0)
    assert run("sample johnson.nc -o drawn.csv").err == ""
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    run("sample johnson.nc -o drawn.csv")
    assert "writing" in terminal.getvalue()


def test_a_large_file_is_read_lazily(run, saved, rows, monkeypatch):
    model, seen = saved("joint"), []
    logpdf = type(model).logpdf
    monkeypatch.setattr(type(model), "logpdf", lambda self, x: seen.append(bool(x["a"].chunks)) or logpdf(self, x))
    monkeypatch.setattr("copulorpe.cli.reading._STREAMED_BYTES", 1000)
    cl.write_table(rows, "rows.parquet")
    lazy, whole = (run(f"score joint.nc rows.parquet {flag}").facts for flag in ("", "--no-lazy"))
    assert seen == [True, False]
    assert lazy == whole


def test_commands_run_on_a_cluster(run, models, rows):
    distributed = pytest.importorskip("distributed")
    cl.write_table(rows, "rows.parquet")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        flag = f"--scheduler {cluster.scheduler_address}"
        assert run(f"fit rows.parquet --support a=0: -o model.nc {flag}").status == 0
        np.testing.assert_allclose(cl.load("model.nc").logpdf(rows), models["joint"].logpdf(rows), atol=1e-3)
        for command in ("sample model.nc --seed 0", "score model.nc rows.parquet", "grid model.nc --points 9"):
            before = cluster.scheduler.n_tasks
            assert run(f"{command} {flag}").out == run(command).out != ""
            assert cluster.scheduler.n_tasks > before


def test_an_unreachable_cluster_is_one_line(run, monkeypatch):
    def refuse(address):
        raise OSError("Timed out\ntrying to connect")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", refuse)
    assert "cannot reach a scheduler at nowhere" in run("fit rows.csv --scheduler nowhere").error


def test_the_demos_truth_is_the_density_of_its_rows():
    # For rows from p, the mean of q / p is 1 for any other density q.
    table = demo.simulate(200_000, np.random.default_rng(0))
    time, signal, mass = (table[name].values for name in table)
    other = stats.norm.pdf(signal, np.sin(1.9 * time), 0.3) * stats.uniform.pdf(mass, 4.5, 1.5) / 4
    assert np.mean(other / np.exp(demo.true_logpdf(table))) == pytest.approx(1, abs=0.03)


def test_the_manuals_commands_run_in_order(run):
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).replace("\\\n", "")
    results = [run(line.removeprefix("copulorpe ")) for line in script.splitlines()]
    assert len(results) > 8
    assert [result.err for result in results if result.status] == []
    truth, fit, normal = map(float, re.findall(r"^  [a-z ]+ (-\d\.\d+)$", results[0].out, re.MULTILINE))
    assert normal + 0.8 < truth - 0.1 < fit < truth
    assert Path("copulorpe-demo.png").stat().st_size > 20_000
