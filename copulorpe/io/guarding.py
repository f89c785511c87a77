"""The apostrophe that marks a cell as text, as spreadsheets know it. Reading takes it off again."""

from copulorpe.io.spellings import is_missing, is_quantity

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def guard_text(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula, and a reader from taking it for a comment."""
    return "'" + text if _is_active(text) else text


def unguard_text(text: str) -> str:
    return text[1:] if text.startswith("'") and _is_active(text) else text


def guard_name(name: str) -> str:
    """As `guard_text`, and also keep a column's name from being taken for data."""
    return "'" + name if _is_active(name) or _is_like_data(name) else name


def unguard_name(name: str) -> str:
    return name[1:] if name.startswith("'") and (_is_active(name) or _is_like_data(name)) else name


def _is_active(text: str) -> bool:
    return text.lstrip("' ").startswith((*FORMULA_STARTS, "#"))


def _is_like_data(name: str) -> bool:
    bare = name.lstrip("'")
    return is_quantity(bare) or is_missing(bare) or bare.startswith("Unnamed: ")
