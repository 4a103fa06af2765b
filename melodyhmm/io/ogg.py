"""Chained Ogg: whole streams, called links, one after another in one file, as radio rips have them.

RFC 3533 describes the pages. Each has a header, whose last byte counts its segments, and then a byte for each
segment's size.
"""

from collections.abc import Iterator
from typing import BinaryIO

_PAGE_SIGNATURE = b"OggS"
_FIRST_PAGE = _PAGE_SIGNATURE + b"\0\x02"  # version 0, and the flag that marks the beginning of a stream
_HEADER_BYTES = 27
_PAGE_NUMBER = slice(18, 22)  # the bytes of a header that hold the page's number in its stream
_BLOCK_BYTES = 1 << 20  # how much of the file is searched at a time


def link_starts(file: BinaryIO, offset: int) -> list[int]:
    """Find the byte offset of each link after the first. A file that is not chained Ogg gives an empty list.

    A link starts at a page that is flagged as the beginning of a stream and has the page number 0. ``offset`` is where
    the file's sound starts, after any tags.
    """
    file.seek(offset)
    if file.read(len(_PAGE_SIGNATURE)) != _PAGE_SIGNATURE:
        return []
    starts = []
    previous_end = offset
    for page_start in _possible_first_pages(file, offset):
        file.seek(page_start)
        header = file.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES or any(header[_PAGE_NUMBER]):
            continue
        # Streams that play together begin side by side, and belong to one link.
        if page_start != previous_end:
            starts.append(page_start)
        segment_count = header[-1]
        segment_sizes = file.read(segment_count)
        previous_end = page_start + _HEADER_BYTES + segment_count + sum(segment_sizes)
    return starts


def _possible_first_pages(file: BinaryIO, block_start: int) -> Iterator[int]:
    """Yield each offset, from ``block_start`` on, that has the opening bytes of a stream's first page."""
    overlap = len(_FIRST_PAGE) - 1  # so that bytes which straddle two blocks are found, and found once
    while file.seek(block_start) == block_start:
        block = file.read(_BLOCK_BYTES + overlap)
        if not block:
            return
        found = block.find(_FIRST_PAGE)
        while found >= 0:
            yield block_start + found
            found = block.find(_FIRST_PAGE, found + 1)
        block_start += _BLOCK_BYTES
