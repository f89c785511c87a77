"""The lazy names of the package reach type checkers, and `load` knows every record."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import copulorpe as cl
from copulorpe.storage.schema import RECORDS


def test_a_type_checker_sees_every_export(tmp_path):
    pytest.importorskip("mypy")
    code = "import copulorpe as cl\nreveal_type(cl.fit([[1.0]]))\ncl.fitt\n"
    code += "".join(f"reveal_type(cl.{name})\n" for name in cl.__all__)
    # Without the libraries' own types, which would take a minute to load.
    flags = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent", f"--cache-dir={tmp_path}"]
    command = [sys.executable, "-m", "mypy", "--config-file=", *flags, "-c", code]
    said = subprocess.run(command, cwd=Path(cl.__file__).parents[1], capture_output=True, text=True).stdout
    fitted, *exports = re.findall('Revealed type is "(.*)"', said)
    assert fitted == "copulorpe.joint.model.JointDensity"
    assert [kind.startswith(("def ", "Overload(")) for kind in exports] == [True] * len(cl.__all__)
    assert 'no attribute "fitt"' in said


def test_load_alone_registers_every_record_of_the_schema():
    code = "from copulorpe import load; from copulorpe.storage.records import _CLASSES; print(*sorted(_CLASSES))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == sorted(RECORDS)
