import ast
import subprocess
import sys
from pathlib import Path

import pytest

import copulorpe as cl

PACKAGE = Path(cl.__file__).parent
# A part may import from itself and from the layers before its own.
LAYERS = [
    {"errors", "deferred"},
    {"numerics"},
    {"execution", "storage"},
    {"variables"},
    {"frames"},
    {"io"},
    {"ingestion", "distributions"},
    {"smoothing"},
    {"correction", "mixtures", "johnson", "regression", "networks"},
    {"marginal", "copula"},
    {"joint"},
    {"response", "paper", "conditional"},
    {"inference", "sklearn"},
    {"loading"},
    {"plots"},
    {"cli"},
    {"__init__", "__main__"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                words = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if words[0] == "copulorpe" and len(words) > 1 and words[1] in DEPTH:
                    yield words[1]


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert [part for part in imported_parts(path) if part != own and DEPTH[part] >= DEPTH[own]] == [], path


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import copulorpe", "numpy matplotlib"),
        (
            "import copulorpe as cl; cl.fit, cl.fit_response, cl.load",
            "matplotlib sklearn uproot zarr distributed openpyxl",
        ),
    ],
)
def test_importing_loads_nothing_needless(code, unwanted):
    check = f"{code}; import sys; print(*(name for name in {unwanted.split()} if name in sys.modules))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True).stdout == "\n"


def test_every_export_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in cl.__all__:
        assert getattr(cl, name).__doc__
        assert f"`{name}" in page
