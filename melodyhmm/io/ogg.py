"""Chained Ogg: whole streams, one after another in one file, as radio rips have them."""

from collections.abc import Iterator
from typing import BinaryIO

_FIRST_PAGE = b"OggS\0\x02"
_HEADER_BYTES = 27
_BLOCK = 1 << 20


def link_starts(file: BinaryIO, offset: int) -> list[int]:
    """Where each link after the first begins, in a file whose sound starts at ``offset``. Other formats have none."""
    file.seek(offset)
    if file.read(4) != b"OggS":
        return []
    starts, previous_end = [], offset
    for at in _first_pages(file, offset):
        file.seek(at)
        header = file.read(_HEADER_BYTES)
        if len(header) == _HEADER_BYTES and not any(header[18:22]):  # its number in its stream
            starts += [at] * (at != previous_end)  # streams that play together begin side by side
            previous_end = at + _HEADER_BYTES + header[-1] + sum(file.read(header[-1]))
    return starts


def _first_pages(file: BinaryIO, position: int) -> Iterator[int]:
    while file.seek(position) == position and len(block := file.read(_BLOCK + len(_FIRST_PAGE) - 1)):
        at = -1
        while (at := block.find(_FIRST_PAGE, at + 1)) >= 0:
            yield position + at
        position += _BLOCK
