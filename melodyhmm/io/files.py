"""Opening users' files, saying what they hold, and writing files that are never seen half done."""

import codecs
import logging
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import xxhash

from melodyhmm.errors import FileError
from melodyhmm.io.scratch import scratch_beside, sweep, write_scratch

PathLike = str | os.PathLike
HEAD_BYTES = 1 << 14  # how much of the start of a file is read to tell its kind
_DIGEST_BLOCK_BYTES = 1 << 20  # how much is read at a time for a digest

_FOREIGN_SIGNATURES = {
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"GIF8": "an image",
    b"%PDF": "a PDF document",
    b"PK\x03\x04": "a ZIP archive",
    b"\x1f\x8b": "a gzip archive",
    b"\x00\x05\x16\x07": "macOS metadata",
    b"version https://git-lfs": "a Git LFS pointer (run git lfs pull)",
    b"#EXTM3U": "a playlist",
    b"ffconcat": "a playlist",
}
_HTML_OPENINGS = ("<!doctype html", "<html", "<head")
_CONTROLS_IN_TEXT = "\t\n\r\f\x1a"  # the last ends a DOS file
# Text must have this share of ASCII characters. Decoding proves nothing, since an MP3 frame can start as UTF-16 does.
_LEAST_ASCII_SHARE = 0.7
_EMPTY_TEXTS = (b"", codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_UTF_16_BY_FIRST_ZERO = {0: "utf-16-be", 1: "utf-16-le"}  # for files that have no byte order mark
_ANY_WRITE_PERMISSION = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
logger = logging.getLogger(__name__)


def expand(path: PathLike) -> Path:
    """Expand a leading ``~`` to a home folder, unless a file really has that name."""
    if os.path.lexists(path):
        return Path(path)
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises on ~unknown)


@contextmanager
def open_regular(path: PathLike) -> Iterator[BinaryIO]:
    """Open a regular, non-empty file for reading. Any ``OSError`` while it is open becomes a ``FileError``."""
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            raise FileError(path, "it is a folder")
        if not stat.S_ISREG(status.st_mode):  # opening a pipe would wait for ever
            raise FileError(path, "not a regular file")
        if status.st_size == 0:
            raise FileError(path, "the file is empty")
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise FileError(path, error) from None


def read_limited(path: PathLike, most_bytes: int) -> bytes:
    """Read a whole file, or raise ``FileError`` if it has more than ``most_bytes``."""
    with open_regular(path) as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise FileError(path, f"too large: the limit for such a file is {most_bytes / 2**20:g} MB")
    return data


def read_head(path: PathLike) -> bytes:
    """Read the first ``HEAD_BYTES`` of a file, or all of a shorter one."""
    with open_regular(path) as file:
        return file.read(HEAD_BYTES)


def digest_of(path: PathLike) -> bytes:
    """Hash a file's content with XXH3-128, and return the 16 bytes."""
    digest = xxhash.xxh3_128()
    with open_regular(path) as file:
        while block := file.read(_DIGEST_BLOCK_BYTES):
            digest.update(block)
    return digest.digest()


def describe_foreign(head: bytes) -> str | None:
    """Describe a file that is plainly neither audio nor MIDI, such as ``"an image"``, from its first bytes.

    The result is for an error message. It is ``None`` if the file could be audio or MIDI.
    """
    for signature, description in _FOREIGN_SIGNATURES.items():
        if head.startswith(signature):
            return description
    text = decode_text(head)
    if not _looks_like_text(text):
        return None
    if text.lstrip().lower().startswith(_HTML_OPENINGS):
        return "HTML, a web page"
    return "text"


def _looks_like_text(text: str) -> bool:
    """Check whether decoded bytes are mostly ASCII, and have no control characters but those that texts have."""
    ascii_count = sum(map(str.isascii, text))
    if ascii_count < _LEAST_ASCII_SHARE * len(text):
        return False
    return not any(character < " " and character not in _CONTROLS_IN_TEXT for character in text)


def decode_text(data: bytes, declared: str | None = None) -> str:
    """Decode bytes as Unicode, or else in the encoding that their file has ``declared``, or else as Windows-1252."""
    text, _ = _text_and_encoding(data, declared)
    return text


def _text_and_encoding(data: bytes, declared: str | None = None) -> tuple[str, str | None]:
    """Decode bytes as ``decode_text`` does, and give the name of the encoding too."""
    from bs4.dammit import UnicodeDammit  # slow to import, and an indexed search reads no text

    if data in _EMPTY_TEXTS:  # the library would log these as failures
        return "", "utf-8"
    # In UTF-16, an ASCII character has a zero byte, and its place in the first two bytes shows the byte order.
    first_zero = data.find(b"\0", 0, 2)
    unmarked_unicode = _UTF_16_BY_FIRST_ZERO.get(first_zero, "utf-8")
    decoded = UnicodeDammit(data, user_encodings=[unmarked_unicode, declared or "cp1252", "latin-1"])
    text = decoded.unicode_markup or ""
    return text.replace("\ufeff", ""), decoded.original_encoding


def read_text(path: PathLike, most_bytes: int = 64 << 20) -> str:
    """Read a text file, and end its lines with ``\\n``.

    A file that is not Unicode gets a warning, because its code page cannot be told from its bytes.
    """
    text, encoding = _text_and_encoding(read_limited(path, most_bytes))
    if not str(encoding).startswith("utf"):
        problem = "it is not Unicode, so it is read as Western European; if a name looks wrong, save it as UTF-8"
        logger.warning("%s", FileError(path, problem))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\0")  # DOS's end-of-file mark, and padding


def encode_text(text: str, is_csv: bool) -> bytes:
    """Encode text as UTF-8, for a file.

    A CSV file that is not plain ASCII gets a byte order mark, without which Excel reads it in a legacy code page.
    """
    encoding = "utf-8-sig" if is_csv and not text.isascii() else "utf-8"
    return text.encode(encoding, "backslashreplace")


def _unwritable(path: PathLike, reason: str | None) -> FileError:
    return FileError(path, f"cannot be written: {reason}")


@contextmanager
def reporting_unwritable(path: PathLike) -> Iterator[None]:
    """Turn an ``OSError`` in the block into a ``FileError`` which says that ``path`` cannot be written."""
    try:
        yield
    except OSError as error:
        raise _unwritable(path, error.strerror) from None


def _is_stream(path: Path) -> bool:
    """Check whether ``path`` is a pipe or a device, such as ``/dev/stdout``."""
    return path.exists() and not path.is_file() and not path.is_dir()


def is_read_only(path: Path) -> bool:
    """Check whether a file is write-protected. That holds for the superuser too, who could write it."""
    if not path.exists():
        return False
    return not os.access(path, os.W_OK) or not path.stat().st_mode & _ANY_WRITE_PERMISSION


def check_writable(path: PathLike) -> None:
    """Raise ``FileError`` now if ``write_atomically`` would fail later for want of a folder or a permission."""
    with reporting_unwritable(path):
        if _is_stream(Path(path)):
            return
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise _unwritable(path, "it is a folder")
        if is_read_only(target):
            raise _unwritable(path, "it is read-only")
        probe = scratch_beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()


def check_can_hold(folder: PathLike) -> None:
    """Raise ``FileError`` now if files could not be written into ``folder`` later, when it has been made."""
    # The first thing to be written would be the outermost folder that is missing, or else a file in the folder.
    first_written = expand(folder).absolute() / ".probe"
    while not os.path.lexists(first_written.parent):
        first_written = first_written.parent
    try:
        check_writable(first_written)
    except FileError as error:
        raise FileError(folder, error.reason) from None


def write_atomically(path: PathLike, data: bytes | list[memoryview], durable: bool = True) -> None:
    """Replace a file all at once or not at all, and keep its permissions. Raise ``FileError`` on failure.

    Args:
        path: The file. A link is followed, and a stream such as ``/dev/stdout`` is written to and not replaced.
        data: The content, whole or in pieces.
        durable: Whether to wait until the content is on the disk, and to delete what killed writers have left in the
            folder. Only data that can be computed again should skip this.
    """
    pieces = data if isinstance(data, list) else [data]
    target = Path(os.path.realpath(path))
    scratch = scratch_beside(target)
    try:
        if _is_stream(Path(path)):
            Path(path).write_bytes(b"".join(pieces))
            return
        if durable:
            sweep(target.parent)
        write_scratch(scratch, pieces, durable)
        if target.exists():
            scratch.chmod(stat.S_IMODE(target.stat().st_mode))
        scratch.replace(target)
    except BrokenPipeError:  # the stream's reader has had enough, which is no fault of the path
        raise
    except OSError as error:
        raise _unwritable(path, error.strerror) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def make_folder(path: PathLike) -> Path:
    """Create a folder for output, if need be, and check that it can be written. Return its expanded path."""
    folder = expand(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(path, f"cannot be made a folder: {error.strerror}") from None
    check_writable(folder / ".probe")
    return folder
