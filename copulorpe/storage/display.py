"""A model's printed form as HTML, for notebooks."""

from html import escape

_CELL = "padding: 0.2em 0.6em; text-align: left; vertical-align: top; white-space: pre-wrap"
# Notebooks typeset what lies between dollar signs, except under these classes.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"


def as_html(printed: str) -> str:
    """A table of a printed model: its first line is the title, and a line heads those that are indented further."""
    title, *lines = printed.split("\n")
    rows: list[list[str]] = []
    for line in lines:
        if line.startswith("    ") and rows:
            rows[-1].append(line[4:])
        else:
            rows.append([line.strip()])
    body = "".join(_row(heading, details) for heading, *details in rows)
    head = f'<tr><th colspan="2" style="{_CELL}">{escape(title)}</th></tr>'
    return f'<table class="{_NO_FORMULAS}"><thead>{head}</thead><tbody>{body}</tbody></table>'


def _row(heading: str, details: list[str]) -> str:
    if not details:
        return f'<tr><td colspan="2" style="{_CELL}">{escape(heading)}</td></tr>'
    text = "<br>".join(map(escape, details))
    return f'<tr><th style="{_CELL}">{escape(heading)}</th><td style="{_CELL}">{text}</td></tr>'
