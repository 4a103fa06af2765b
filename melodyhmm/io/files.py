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
HEAD_BYTES = 1 << 14
_SIGNATURES = {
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
_NO_TEXT = (b"", codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_UTF_16_BY_FIRST_ZERO = {0: "utf-16-be", 1: "utf-16-le"}  # for files that have no byte order mark
logger = logging.getLogger(__name__)


def expand(path: PathLike) -> Path:
    """``path`` with ``~`` expanded, unless a file really has that name."""
    return Path(path if os.path.lexists(path) else os.path.expanduser(path))  # noqa: PTH111 (Path's raises on ~unknown)


@contextmanager
def open_regular(path: PathLike) -> Iterator[BinaryIO]:
    """Open a regular, non-empty file for reading. Any ``OSError`` while it is open becomes a ``FileError``."""
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):  # opening a pipe would wait for ever
            raise FileError(path, "it is a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file")
        if status.st_size == 0:
            raise FileError(path, "the file is empty")
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise FileError(path, error) from None


def read_limited(path: PathLike, most_bytes: int) -> bytes:
    with open_regular(path) as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise FileError(path, f"too large: the limit for such a file is {most_bytes / 2**20:g} MB")
    return data


def read_head(path: PathLike) -> bytes:
    with open_regular(path) as file:
        return file.read(HEAD_BYTES)


def describe_foreign(head: bytes) -> str | None:
    """What a file with these first bytes holds, if it is plainly neither audio nor MIDI."""
    for signature, description in _SIGNATURES.items():
        if head.startswith(signature):
            return description
    text = decode_text(head)
    # UTF-16's mark is also an MP3 frame's first bytes, but only text is mostly ASCII.
    if sum(map(str.isascii, text)) < 0.7 * len(text) or any(c < " " and c not in "\t\n\r\f\x1a" for c in text):
        return None
    return "HTML, a web page" if text.lstrip().lower().startswith(("<!doctype html", "<html", "<head")) else "text"


def decode_text(data: bytes, declared: str | None = None) -> str:
    """Read Unicode, or else the encoding that the file has ``declared``, or else Windows' Western code page."""
    return _decoded(data, declared)[0]


def _decoded(data: bytes, declared: str | None = None) -> tuple[str, str | None]:
    """Give the text, and the name of its encoding."""
    from bs4.dammit import UnicodeDammit  # slow to import, and an indexed search reads no text

    if data in _NO_TEXT:  # the library would log these as failures
        return "", "utf-8"
    unmarked = _UTF_16_BY_FIRST_ZERO.get(data.find(b"\0", 0, 2), "utf-8")
    decoded = UnicodeDammit(data, user_encodings=[unmarked, declared or "cp1252", "latin-1"])
    return (decoded.unicode_markup or "").replace("\ufeff", ""), decoded.original_encoding


def read_text(path: PathLike, most_bytes: int = 64 << 20) -> str:
    """Read a text file, and end its lines with ``\\n``. A code page cannot be told, so one gets a warning."""
    text, encoding = _decoded(read_limited(path, most_bytes))
    if not str(encoding).startswith("utf"):
        problem = "it is not Unicode, so it is read as Western European; if a name looks wrong, save it as UTF-8"
        logger.warning("%s", FileError(path, problem))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def digest_of(path: PathLike) -> bytes:
    """Give 16 bytes that stand for the file's content."""
    digest = xxhash.xxh3_128()
    with open_regular(path) as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.digest()


def encode_text(text: str, is_csv: bool) -> bytes:
    """UTF-8. Without a byte order mark, Excel reads a CSV file in a legacy code page."""
    return text.encode("utf-8-sig" if is_csv and not text.isascii() else "utf-8", "backslashreplace")


def _is_stream(target: Path) -> bool:
    return target.exists() and not target.is_file() and not target.is_dir()


def is_read_only(path: Path) -> bool:
    """Say whether a file is write-protected. That holds for the superuser too, who could write it."""
    return path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222)


def check_writable(path: PathLike) -> None:
    """Fail now if ``write_atomically`` would fail later for want of a folder or a permission."""
    try:
        if _is_stream(Path(path)):
            return
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise FileError(path, "cannot be written: it is a folder")
        if is_read_only(target):
            raise FileError(path, "cannot be written: it is read-only")
        probe = scratch_beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None


def check_can_hold(folder: PathLike) -> None:
    """Fail now if files could not be written into ``folder`` later, when it has been made."""
    nearest = expand(folder).absolute() / ".probe"
    while not os.path.lexists(nearest.parent):
        nearest = nearest.parent
    try:
        check_writable(nearest)
    except FileError as error:
        raise FileError(folder, error.reason) from None


def write_atomically(path: PathLike, data: bytes | list[memoryview], durable: bool = True) -> None:
    """Replace ``path`` all at once or not at all. Only data that can be computed again should skip ``durable``."""
    target = Path(os.path.realpath(path))
    scratch, pieces = scratch_beside(target), data if isinstance(data, list) else [data]
    try:
        if _is_stream(Path(path)):  # such as /dev/stdout, which must not be replaced
            Path(path).write_bytes(b"".join(pieces))
            return
        if durable:
            sweep(target.parent)
        write_scratch(scratch, pieces, durable)
        if target.exists():
            scratch.chmod(stat.S_IMODE(target.stat().st_mode))
        scratch.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def make_folder(path: PathLike) -> Path:
    """Create a folder for output, if need be, and check that it can be written."""
    folder = expand(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(path, f"cannot be made a folder: {error.strerror}") from None
    check_writable(folder / ".probe")
    return folder
