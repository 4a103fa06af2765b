"""Opening users' files, saying what they hold, and writing files that are never seen half done."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from melodyhmm.errors import FileError
from melodyhmm.io.scratch import scratch_beside, sweep, write_scratch

PathLike = str | os.PathLike
HEAD_BYTES = 1 << 14
_REST_OF_LINE, _MOST_ODD_LINES = re.compile(rb"[\x80-\xff][^\r\n]*"), 200_000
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
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    text = codecs.getincrementaldecoder(_encoding_of(head))("replace").decode(head)
    # UTF-16's mark is also an MP3 frame's first bytes, but only text is mostly ASCII.
    if sum(map(str.isascii, text)) < 0.7 * len(text) or any(c < " " and c not in "\t\n\r\f\x1a" for c in text):
        return None
    return "HTML, a web page" if text.lstrip().lower().startswith(("<!doctype html", "<html", "<head")) else "text"


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    for encoding, high_bytes, low_bytes in (("utf-16-le", data[1::2], data[::2]), ("utf-16-be", data[::2], data[1::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) and 0 not in low_bytes:
            return encoding
    return "utf-8-sig"


def read_text(path: PathLike, most_bytes: int = 64 << 20) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with ``\\n`` line ends. A legacy code page cannot be told, so it is refused."""
    data = read_limited(path, most_bytes)
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FileError(path, f"line {line} is not Unicode text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a\0")


def decode_legacy(data: bytes, declared: str | None = None) -> str:
    """For formats in which only names depend on the encoding: Unicode, or the ``declared`` one, or Windows' Western."""
    if (encoding := _encoding_of(data)) != "utf-8-sig":
        return data.decode(encoding, "replace").replace("\ufeff", "")

    def decoded(line: bytes) -> str:
        for candidate in ("utf-8", declared or "cp1252"):
            with suppress(ValueError, LookupError):
                return line.decode(candidate)
        return line.decode("latin-1")

    with suppress(UnicodeDecodeError):
        return data.decode().replace("\ufeff", "")
    # Files that were pasted together change their encoding from line to line. Only lines that need it are looked at.
    pieces, done = list[str](), 0
    while len(pieces) < 2 * _MOST_ODD_LINES and (found := _REST_OF_LINE.search(data, done)):
        start = max(done, *(data.rfind(end, done, found.start()) + 1 for end in (b"\n", b"\r")))
        pieces += [data[done:start].decode(), decoded(data[start : found.end()])]
        done = found.end()
    return "".join((*pieces, decoded(data[done:]))).replace("\ufeff", "")


def encode_text(text: str, is_csv: bool) -> bytes:
    """UTF-8. Without a byte order mark, Excel reads a CSV file in a legacy code page."""
    return text.encode("utf-8-sig" if is_csv and not text.isascii() else "utf-8", "backslashreplace")


def _is_stream(target: Path) -> bool:
    return target.exists() and not target.is_file() and not target.is_dir()


def check_writable(path: PathLike) -> None:
    """Fail now if ``write_atomically`` would fail later for want of a folder or a permission."""
    try:
        if _is_stream(Path(path)):
            return
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise FileError(path, "cannot be written: it is a folder")
        if target.exists() and not os.access(target, os.W_OK):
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
