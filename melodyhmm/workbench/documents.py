"""The JSON files that the workbench keeps in the folder of marks. Each has its format's version."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from melodyhmm.errors import FileError
from melodyhmm.io.files import open_regular, write_atomically


def write_document(path: Path, version: int, content: dict[str, Any]) -> None:
    """Replace a file all at once, so that a process which is killed leaves either the old one or the new one."""
    write_atomically(path, json.dumps({"version": version} | content).encode())


@contextmanager
def reading_document(path: Path, newest_version: int, remedy: str) -> Iterator[dict[str, Any]]:
    """Provide a file's content. If it cannot be read, or the block trips over it, raise ``FileError``.

    Args:
        path: The file.
        newest_version: A file of a later format is refused, since saving it again could lose some of it.
        remedy: What the user can do about a damaged file.
    """
    try:
        with open_regular(path) as file:
            content = json.load(file)
        is_newer = content["version"] > newest_version
        if not is_newer:
            yield content
    except (ValueError, KeyError, TypeError, AttributeError):
        raise FileError(path, f"damaged; {remedy}") from None
    if is_newer:
        raise FileError(path, "it was written by a newer melodyhmm; upgrade to read it")
