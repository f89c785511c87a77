"""Run the code of the manual's pages, and bring their pictures and printed output up to date.

The `python` blocks of a page run in order, as one program. A `text` block that directly follows one is what it prints.
A picture that the code saves as NAME.png, and that the page shows as images/NAME.png, is kept in docs/images.
"""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path

from matplotlib import pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
PAGES = {page.name: page for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]}
BLOCK = re.compile(r"^```python\n(?P<code>(?:.*\n)*?)```\n(?P<output>\n```text\n(?:.*\n)*?```\n)?", re.MULTILINE)


def run(text: str, name: str) -> str:
    """Run a page in the current folder, and return it with what its blocks now print."""
    namespace: dict[str, object] = {}

    def refreshed(block: re.Match[str]) -> str:
        above = "\n" * text.count("\n", 0, block.start("code"))  # So that a traceback has the page's line numbers.
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(above + block["code"], name, "exec"), namespace)
        plt.close("all")
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block['code']}```\n" + (f"\n```text\n{output}```\n" if block["output"] else "")

    return BLOCK.sub(refreshed, text)


def own_pictures(text: str) -> list[str]:
    """The pictures that a page both shows and saves."""
    return [name for name in re.findall(r"images/([\w-]+\.png)", text) if f'savefig("{name}"' in text]


def remake(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    if not (own_pictures(text) or any(block["output"] for block in BLOCK.finditer(text))):
        return
    print(page.name, flush=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), plt.rc_context({"savefig.dpi": 120}):
        page.write_text(run(text, page.name), encoding="utf-8")
        for name in own_pictures(text):
            with Image.open(name) as picture:
                small = picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
            small.save(DOCS / "images" / name, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all")
    plt.switch_backend("agg")
    for page in parser.parse_args().pages or PAGES.values():
        remake(page.resolve())
