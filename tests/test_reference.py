"""The pages of docs/reference list what is public. Each of those names must answer help()."""

import ast
import builtins
import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import copulorpe as cl

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
DIRECTIVE = re.compile(r"^\.\. auto(\w+):: ([\w.]+).*\n(?: +:members:([\w,\s]*))?", re.MULTILINE)


def listed_names():
    for page in sorted(REFERENCE.glob("*.rst")):
        for kind, name, members in DIRECTIVE.findall(page.read_text(encoding="utf-8")):
            name = name if name.startswith("copulorpe.") else f"copulorpe.{name}"
            yield name
            members = pkgutil.resolve_name(name).__all__ if kind == "module" else re.findall(r"\w+", members)
            yield from (f"{name}.{member}" for member in members)


def find(name):
    owner, _, member = name.rpartition(".")
    return getattr(pkgutil.resolve_name(owner), member)


def section(docstring, title):
    """The unindented lines of a numpydoc section."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^[\w ]+\n---|\Z)", docstring, re.MULTILINE | re.DOTALL)
    return re.findall(r"^\S.*", found[1], re.MULTILINE) if found else []


PUBLIC = {name: find(name) for name in listed_names()}
CALLABLES = [name for name, item in PUBLIC.items() if inspect.isroutine(item)]
CONSTRUCTED = ["copulorpe.Johnson", "copulorpe.sklearn.CopulaDensity"]


def test_the_reference_has_every_export():
    assert {f"copulorpe.{name}" for name in cl.__all__} <= set(PUBLIC)
    assert [name for name, item in PUBLIC.items() if not inspect.getdoc(item)] == []


def test_no_docstring_is_misread_on_the_site():
    """Sphinx takes what precedes a colon in a property's first line for a type, and keeps one attribute of a line."""
    for name, item in PUBLIC.items():
        docstring = inspect.getdoc(item)
        assert not (isinstance(item, property) and ":" in docstring.splitlines()[0]), name
        assert not any("," in line.partition(" : ")[0] for line in section(docstring, "Attributes")), name


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
def test_an_example_can_be_pasted(name):
    """As a doctest it sees the names of its own module, which a reader does not have."""
    code = "".join(example.source for example in doctest.DocTestParser().get_examples(PUBLIC[name].__doc__))
    nodes = list(ast.walk(ast.parse(code)))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    known = {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    known |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    known |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    assert {node.id for node in names} <= known | set(dir(builtins))


@pytest.mark.parametrize("name", CALLABLES + CONSTRUCTED)
def test_help_gives_every_argument_and_the_result(name):
    docstring, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    entries = [line.partition(" : ") for line in section(docstring, "Parameters")]
    types = {argument.strip("* "): kind for arguments, _, kind in entries for argument in arguments.split(",")}
    assert sorted(types) == sorted(name for name in signature.parameters if name != "self" and name[0] != "_")
    for argument, kind in types.items():
        parameter = signature.parameters[argument]
        assert kind or parameter.kind is parameter.VAR_KEYWORD, argument
        assert parameter.default is parameter.empty or "default" in kind or "optional" in kind, argument
    if signature.return_annotation is not None:
        assert section(docstring, "Returns")
