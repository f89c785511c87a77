import re

import pytest
from pages import BLOCK, DOCS, PAGES, own_pictures, run

TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}


@pytest.mark.parametrize("name", [name for name, text in TEXTS.items() if BLOCK.search(text)])
def test_code_runs_and_makes_the_pictures(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refreshed = run(TEXTS[name], name)
    assert "```text\n```" not in TEXTS[name] + refreshed
    assert [picture for picture in own_pictures(TEXTS[name]) if not (tmp_path / picture).exists()] == []


def test_only_the_output_that_a_page_shows_is_refreshed():
    page = "```python\nx = 6\nprint(x)\n```\n\nThen:\n\n```python\nprint(7 * x)\n```\n\n```text\n{}\n```\n"
    assert run(page.format("stale"), "page") == page.format(42)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", TEXTS[name]):
        assert (PAGES[name].parent / target).exists(), target
    if name not in ("README.md", "index.md"):
        assert f"docs/{name}" in TEXTS["README.md"]
        assert PAGES[name].stem in TEXTS["index.md"].splitlines()


def test_every_picture_is_shown():
    assert [path.name for path in (DOCS / "images").iterdir() if path.name not in "".join(TEXTS.values())] == []


def test_the_map_names_every_folder_and_only_files_that_exist():
    root = DOCS.parent
    package = root / "copulorpe"
    present = [path.as_posix() for path in package.rglob("*")]
    readers_own = {"ripple.py", "gumbel.py", "plackett.py"}
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", TEXTS["code-map.md"])) - readers_own
    for name in named:
        assert (root / name).exists() or any(path.endswith(f"/{name.rstrip('/')}") for path in present), name
    folders = {folder for name in named for folder in name.split("/")}
    assert {path.parent.name for path in package.rglob("__init__.py")} <= folders
