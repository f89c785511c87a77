"""Telling a damaged HDF5 file before the HDF5 library reads it, since some damage makes that loop for ever.

HDF5 ignores whatever follows the end that a file states. A seal is put there: a mark, and the content's checksum.
"""

import re
import zlib

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MARK = b"copulorpe crc32 "
_TEXT_HEAP = re.compile(b"GCOL\x01\x00\x00\x00")
# In bytes: the header of a heap, and that of each object in it.
_HEADER = 16


def seal_of(content: bytes) -> bytes:
    """What is to be written after the content of an HDF5 file."""
    return _MARK + b"%08x" % zlib.crc32(content)


def is_hdf5(raw: bytes) -> bool:
    return raw.startswith(_SIGNATURE)


def fault_of(raw: bytes) -> str | None:
    """What is wrong with the bytes of an HDF5 file: "cut short", "damaged", or None.

    A file without a seal is an older model, or one that another program wrote again. Only its heaps are checked.
    """
    end = _stated_end(raw)
    if len(raw) < end:
        return "cut short"
    is_sound = raw[end:] == seal_of(raw[:end]) if len(raw) > end else _has_sound_heaps(raw)
    return None if is_sound else "damaged"


def _stated_end(raw: bytes) -> int:
    """The superblock's third address. Where its addresses begin, and where it gives their size, vary by its version."""
    version = _number(raw, 8, 1)
    size = _number(raw, 13 if version < 2 else 9, 1)
    first = {0: 24, 1: 28}.get(version, 12)
    return max(_number(raw, first + 2 * size, size), first + 3 * size)


def _has_sound_heaps(raw: bytes) -> bool:
    """Whether a walk through each heap of text reaches its end. HDF5 would stand still at an object of no size."""
    for heap in _TEXT_HEAP.finditer(raw):
        place = heap.start() + _HEADER
        end = heap.start() + _number(raw, heap.start() + 8, 8)
        while place + _HEADER <= end:
            size = _number(raw, place + 8, 8)
            is_free_space = not _number(raw, place, 2)
            # Objects are padded to eight bytes. The size of the free space includes its header.
            step = size if is_free_space else _HEADER + -(-size // 8) * 8
            if not 0 < step <= end - place:
                return False
            place += step
    return True


def _number(raw: bytes, place: int, size: int) -> int:
    return int.from_bytes(raw[place : place + size], "little")
