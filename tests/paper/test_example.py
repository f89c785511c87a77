import runpy
from pathlib import Path

import matplotlib.image
import pytest


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "treatment_spells.py"))


def test_draws_simulated_spells(example, tmp_path, capsys):
    example["main"](["--output", str(tmp_path / "new")])
    assert capsys.readouterr().out.count("density at 0") == 6
    assert matplotlib.image.imread(tmp_path / "new" / "treatment_spells.png").std() > 0.05


def test_kde_dips_at_zero_on_the_real_spells_and_lorpe_does_not(example, shared):
    fits = example["estimate"](example["read"](shared / "data" / "treatment_spells.csv", None))
    assert fits["KDE"].pdf(0.0) < 0.7 * fits["KDE"].pdf(40.0)
    for name in ("LOrPE, LSCV", "LOrPE, RLCV", "Beta kernel"):
        assert fits[name].pdf(0.0) > 0.9 * fits[name].pdf(40.0)


def test_asks_which_column(example, tmp_path, capsys):
    (tmp_path / "two.csv").write_text("a,b\n1,2\n3,5\n")
    with pytest.raises(SystemExit):
        example["main"]([str(tmp_path / "two.csv")])
    assert "with --column: ['a', 'b']" in capsys.readouterr().err
