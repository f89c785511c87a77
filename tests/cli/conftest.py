import io
import re
import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import copulorpe as cl
from copulorpe.cli import main


@dataclass(frozen=True)
class Result:
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    @property
    def facts(self):
        assert self.status == 0, self.err
        return {name: float(value) for name, value in (line.split(": ") for line in self.out.splitlines())}

    @property
    def error(self):
        """The message of a refusal, which must be a single line."""
        assert self.status != 0
        (line,) = self.err.splitlines()
        assert line.startswith("copulorpe: error: ")
        return line


@pytest.fixture(scope="session")
def rows():
    """An exponential a, and b = a + a standard normal."""
    rng = np.random.default_rng(0)
    a = rng.exponential(size=2000)
    return pd.DataFrame({"a": a, "b": a + rng.normal(size=2000)})


@pytest.fixture(scope="session")
def models(rows):
    joint = cl.fit(rows, support={"a": (0, None)})
    return {
        "joint": joint,
        "marginal": joint.marginals["b"],
        "copula": joint.copula,
        "johnson": cl.fit_johnson(rows["b"]),
        "response": cl.fit_response(cl.simulate_jets(2000, rng=0), given=["eta_gen"], threshold=15.0),
    }


@pytest.fixture
def saved(models, tmp_path):
    """Writes KIND.nc in the working folder, and returns the model."""

    def save(kind):
        models[kind].save(tmp_path / f"{kind}.nc")
        return models[kind]

    return save


@pytest.fixture
def run(rows, tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, but for rows.csv."""
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False)

    def command(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return Result(status, out, re.sub("copulorpe: note: compiling.*\n", "", err))

    return command
