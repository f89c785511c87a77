"""From the bytes of a text file to its lines: decompression and character encodings."""

import bz2
import gzip
import io
import lzma
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from copulorpe.errors import InputError, warn

# UTF-32 comes first, because its little-endian byte-order mark starts with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1259)), "cp932", "gb18030", "cp949", "cp950"]
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")  # Characters that text has no use for.
_SNIFFED_BYTES = 4096  # Binary files and UTF-16 show themselves at once.


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """The content of a file, or of standard input for "-", unpacked and in UTF-8."""
    raw = _unpacked(sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes())
    encoding = encoding or _unicode_encoding(raw)
    try:
        if len(_CONTROL.findall(raw[:_SNIFFED_BYTES].decode(encoding or "latin-1", "replace"))) > 2:
            raise InputError(f"{path} is not text, nor a table format that can be read; save it as CSV or Parquet")
        encoding = encoding or _guess_code_page(raw, path)
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; give a name such as 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the byte {raw[error.start]:#04x} is not {encoding} text; mend it, or give encoding="
        ) from None
    # NUL pads fixed-width exports, Ctrl-Z ends DOS files, and backticks fence a pasted block of code.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    return (re.sub(r"(?m)^```[^\r\n]*", "", text) if "```" in text else text).encode()


def lines_of(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")


def _unpacked(raw: bytes) -> bytes:
    if raw.startswith(b"\x1f\x8b"):
        return gzip.decompress(raw)
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.decompress(raw)
    return bz2.decompress(raw) if re.match(rb"BZh\d1AY", raw) else raw


def _unicode_encoding(raw: bytes) -> str | None:
    for encoding in _UNICODE:
        if raw.startswith("\ufeff".encode(encoding)):
            return encoding
    start = raw[:_SNIFFED_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:  # In UTF-16, every digit and delimiter has a zero byte on the same side.
        return "utf-16-be" if even > odd else "utf-16-le"
    if raw.isascii():
        return "utf-8"
    # Text in a code page is almost never valid UTF-8, so a file that mostly is has been damaged.
    text = raw.decode(errors="replace")
    if 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore")) or "\ufffd".encode() in raw:
        return "utf-8"
    return None


def _guess_code_page(raw: bytes, path: Path) -> str:
    from charset_normalizer import from_bytes

    # Digits would drown the evidence, so only the cells with other letters are judged.
    cells = [cell for cell in re.split(rb"[,;\t\r\n]", raw[: 1 << 22]) if not cell.isascii()][:1000]
    sample = b" ".join(cells)
    guess = "cp1252"
    # Western text has its accents one or two at a time, which is too little for statistics.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise InputError(f"{path} is not UTF-8, and its code page is unclear; give encoding=, such as 'cp1252'")
        guess = best.encoding
    example = cells[0].decode(guess, "replace")[:40] if cells else ""
    warn(f"{path} is not UTF-8 and was read as {guess}; if {example!r} is misspelt, give encoding=")
    return guess
