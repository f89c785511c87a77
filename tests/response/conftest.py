import runpy
from pathlib import Path

import pytest

import copulorpe as cl


@pytest.fixture(scope="session")
def jets():
    return cl.simulate_jets(8000, rng=0, truth=True)


@pytest.fixture(scope="session")
def model(jets):
    return cl.fit_response(jets, given=["eta_gen"], threshold=15, bootstrap=4)


@pytest.fixture(scope="session")
def script():
    """The names that a script of the checkout defines."""
    return lambda path: runpy.run_path(str(Path(__file__).resolve().parents[2] / path))
