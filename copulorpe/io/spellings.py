"""How people and spreadsheets write numbers, units, gaps, comments and mere text in a cell."""

import re
import unicodedata

_MISSING_WORDS = {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n", "none", "missing"}
MISSING = frozenset({"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?", *_MISSING_WORDS})

SPREADSHEET_GAP = "#N/A"  # A gap even among text.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_GROUPING = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_SIGNS = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{FULLWIDTH HYPHEN-MINUS}": "-",
        "\N{FULLWIDTH FULL STOP}": ".",
        "\N{INFINITY}": "inf",
    }
)


def _number_pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+"
    if decimal == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # As in India: 12,34,567.
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+|d[+-]\d+)?|inf|infinity)")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("d", "e", "," + _GROUPING), ",": str.maketrans("d,", "e.", "." + _GROUPING)}
_WITH_UNIT = re.compile(
    r"(?P<sign>-?)(?P<before>[$€£¥])\s?(?P<amount>.*\d)|(?P<number>.*\d)(?:\s?(?P<symbol>[%$€£¥]|°[CF]?)|\s(?P<word>\D\S*))"
)
_SIMPLE_UNIT = (
    r"(?:[pnuµμmcdhkMGT]?(?:m|g|s|l|L|eV|Hz|Pa|W|V|J|N|mol|rad|bar)"
    r"|%|°[CF]?|deg|min|h|K|ppm|ppb|NTU|PSU|dB|mmHg|ft|lb|USD|EUR|[$€£])"
)
_UNIT = re.compile(rf"{_SIMPLE_UNIT}(?:\^?[23²³])?(?:/\S+)?|\[.*\]|\(.*\)")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def is_comment(cell: str) -> bool:
    return cell.startswith("#") and not _SPREADSHEET_ERROR.match(cell)


def is_unit(cell: str) -> bool:
    """Whether a cell is a well-known unit, or anything in brackets."""
    return bool(_UNIT.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING and cell != "Na"  # Sodium, as a column's name.


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it is not a number written that way."""
    cell = (cell if cell.isascii() else cell.translate(_SIGNS)).lower()
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    return float(cell.translate(_TO_PYTHON[decimal])) if _NUMBER[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of "12.5 kg", "7%" or "$3". Other cells come back whole, with no unit."""
    if match := _WITH_UNIT.fullmatch(cell):
        number = match["number"] or match["sign"] + match["amount"]
        if is_number(number):
            return number, match["before"] or match["symbol"] or match["word"]
    return cell, ""


def is_quantity(cell: str) -> bool:
    return is_number(split_unit(cell)[0])


def guarded(text: str, *, is_name: bool = False) -> str:
    """The text, after an apostrophe if it would pass for a formula or a comment, or as a column's name for data."""
    bare = text.lstrip("' ")
    is_like_data = is_name and (is_quantity(bare) or is_missing(bare) or bare.startswith("Unnamed: "))
    return "'" + text if is_like_data or bare.startswith((*FORMULA_STARTS, "#")) else text


def unguarded(cell: str, *, is_name: bool = False) -> str:
    """The text that `guarded` was given, with its accents composed so that equal words compare equal."""
    has_guard = cell.startswith("'") and guarded(cell[1:], is_name=is_name) == cell
    return unicodedata.normalize("NFC", cell[1:] if has_guard else cell)
