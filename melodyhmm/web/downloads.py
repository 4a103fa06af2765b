"""Answers that a browser saves as files."""

import io
import zipfile
from pathlib import Path

from fastapi import Response

from melodyhmm.errors import printable
from melodyhmm.io.files import encode_text
from melodyhmm.output.annotations import EDITORS, Sheet, by_recording, label_names


def attachment(body: bytes, name: str, media_type: str) -> Response:
    """Make a download. Its ``name`` goes into a header, so it must be our own and never a user's."""
    return Response(body, media_type=media_type, headers={"Content-Disposition": f'attachment; filename="{name}"'})


def csv_download(text: str, name: str) -> Response:
    return attachment(encode_text(text, is_csv=True), name, "text/csv")


def labels_download(sheet: Sheet, editor: str, stem: str) -> Response:
    """Make one label file for an editor. Its name is our own ``stem`` with that editor's suffix."""
    suffix, write_labels = EDITORS[editor]
    return attachment(encode_text(write_labels(sheet), is_csv=False), stem + suffix, "text/plain")


def labels_zip(sheet: Sheet, root: Path, editor: str) -> Response:
    """Make a ZIP file with a label file for each recording, at the recording's path in the collection at ``root``."""
    suffix, write_labels = EDITORS[editor]
    own_sheets = by_recording(sheet)
    paths = label_names([*sheet.lengths, *own_sheets], root, suffix)
    sheets = {paths[file]: own_sheet for file, own_sheet in own_sheets.items()}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, name in _names_in_archive(list(sheets)).items():
            archive.writestr(name, encode_text(write_labels(sheets[path]), is_csv=False))
    return attachment(buffer.getvalue(), "labels.zip", "application/zip")


def _names_in_archive(paths: list[Path]) -> dict[Path, str]:
    """Give each path a name that is safe to unpack anywhere, and that no other has in any letter case.

    Windows takes a backslash for a folder, so it is replaced. A path that needs no change keeps its name.
    """
    safe = {path: printable(path.as_posix()).replace("\\", "_") for path in paths}
    names = {}
    taken = set()
    for path in sorted(paths, key=lambda path: safe[path] != path.as_posix()):
        name = safe[path]
        copies = 1
        while name.casefold() in taken:
            copies += 1
            name = f"{safe[path].removesuffix(path.suffix)} ({copies}){path.suffix}"
        taken.add(name.casefold())
        names[path] = name
    return names
