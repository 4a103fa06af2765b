"""Opening a user's media file with FFmpeg, by its content, and so that FFmpeg can read nothing but that file.

A chained Ogg file is several whole streams, one after another, as radio rips have them. Each stream is called a link,
and must be opened separately. Any other file counts as one link.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import av
from av.container import InputContainer

from melodyhmm.errors import FileError
from melodyhmm.io.files import HEAD_BYTES, PathLike, describe_foreign, open_regular
from melodyhmm.io.ogg import link_starts

UNKNOWN_FORMAT = "not audio in any known format, or damaged at its start"
_MOST_READ_ERRORS = 200  # after this many in one file, the rest of the file is given up
# Streams with no header, which FFmpeg may fail to recognise by their content.
_FORMAT_OF_SUFFIX = {".mp3": "mp3", ".mp2": "mp3", ".aac": "aac", ".gsm": "gsm", ".ac3": "ac3"}
# Before release 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise. Then the keyword went.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}

_ID3_HEADER_BYTES = 10  # a footer has the same size
_ID3_HAS_FOOTER = 0x10  # a bit of the header's flags


class FileLink(NamedTuple):
    """The bytes of a file that FFmpeg decodes in one go: one link of a chained Ogg file, or all of any other file."""

    start: int = 0
    end: int | None = None  # `None` is the end of the file


_WHOLE_FILE = FileLink()


def links_of(path: PathLike) -> list[FileLink]:
    """List a file's links in order. Any file but a chained Ogg file has one."""
    with open_regular(path) as file:
        later_starts = link_starts(file, _end_of_tags(file))
    starts = [0, *later_starts]
    ends = [*later_starts, None]
    return [FileLink(start, end) for start, end in zip(starts, ends, strict=True)]


@contextmanager
def open_container(path: PathLike, link: FileLink = _WHOLE_FILE) -> Iterator[InputContainer]:
    """Open a file, or one link of it, for the length of the block. Raise ``FileError`` unless it has an audio track."""
    with open_regular(path) as file:
        if foreign := describe_foreign(file.read(HEAD_BYTES)):
            raise FileError(path, f"not audio: it holds {foreign}")
        with _recognise(path, file, link) as container:
            if not container.streams.audio:
                raise FileError(path, "no audio track")
            yield container


def read_packets(container: InputContainer, stream: av.AudioStream) -> Iterator[av.Packet]:
    """Yield a stream's packets, and go on past errors in reading them, unless there are very many."""
    for _ in range(_MOST_READ_ERRORS):
        # PyAV raises IndexError when a stream appears in the middle of a file.
        with suppress(av.FFmpegError, IndexError):
            yield from container.demux(stream)
            return


def _recognise(path: PathLike, file: BinaryIO, link: FileLink) -> InputContainer:
    """Open one link of a file with FFmpeg, or raise ``FileError`` if FFmpeg does not recognise its format.

    A file is tried from the end of its ID3 tags, then from its start, and then in the format that its suffix names. A
    later link of a chained file is tried only as Ogg.
    """
    attempts: list[tuple[int, str | None]]
    if link.start:
        attempts = [(link.start, "ogg")]
    else:
        format_by_suffix = _FORMAT_OF_SUFFIX.get(Path(path).suffix.lower())
        attempts = [(_end_of_tags(file), None), (0, None), (0, format_by_suffix)]
    for offset, container_format in dict.fromkeys(attempts):  # each distinct attempt once
        stretch = _NamelessStretch(file, offset, link.end)
        # With no protocol allowed, a playlist or a reference inside the file can open nothing.
        options = {"protocol_whitelist": "none"}
        with suppress(av.FFmpegError):
            return av.open(stretch, "r", container_format, options, **_ANY_TAGS)
    raise FileError(path, UNKNOWN_FORMAT)


def _end_of_tags(file: BinaryIO) -> int:
    """Find the offset at which the ID3 tags end that taggers put in front of any format. Without tags, it is 0."""
    offset = 0
    while file.seek(offset) == offset:
        header = file.read(_ID3_HEADER_BYTES)
        if len(header) < _ID3_HEADER_BYTES or not header.startswith(b"ID3"):
            break
        body_bytes = 0
        for byte in header[6:]:  # bytes 6 to 9 are the size, with seven bits in each
            body_bytes = (body_bytes << 7) | (byte & 0x7F)
        offset += _ID3_HEADER_BYTES + body_bytes
        if header[5] & _ID3_HAS_FOOTER:  # byte 5 has the flags
            offset += _ID3_HEADER_BYTES
    return offset


class _NamelessStretch:
    """Shows FFmpeg the bytes of a file from ``start`` up to ``end``, as if they were a whole file.

    FFmpeg never sees the file's name, so it cannot take the name for a protocol or a pattern.
    """

    def __init__(self, file: BinaryIO, start: int, end: int | None) -> None:
        self._file = file
        self._start = start
        self._end = file.seek(0, os.SEEK_END) if end is None else end
        file.seek(start)

    def read(self, size: int) -> bytes:
        remaining = self._end - self._file.tell()
        return self._file.read(max(0, min(size, remaining)))

    def tell(self) -> int:
        return self._file.tell() - self._start

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        """Move within the stretch and give the new position, or give -1 on failure, as FFmpeg expects."""
        try:
            origins = {os.SEEK_SET: self._start, os.SEEK_CUR: self._file.tell(), os.SEEK_END: self._end}
            return self._file.seek(origins[whence] + position) - self._start
        except (OSError, OverflowError, ValueError, KeyError):  # a damaged header can point anywhere
            return -1
