"""Write results where ``format=`` and ``output=`` say, without overwriting labels that somebody has made.

A *sheet* is the annotations for one file of an editor such as Audacity. An *export* is a label file that melodyhmm
wrote. It may be replaced while it is unchanged, whereas any other label file may *hold work*, and is kept.
"""

import logging
import os
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import cast

from melodyhmm.cli.destination import FILE_FORMATS, Destination
from melodyhmm.cli.terminal import emit
from melodyhmm.errors import FileError, printable
from melodyhmm.io.files import expand, is_read_only, make_folder, write_atomically
from melodyhmm.io.labels.exports import holds_work, is_unchanged_export, remember_export
from melodyhmm.io.labels.telling import is_label_file
from melodyhmm.output.annotations import EDITORS, Sheet, by_recording, label_names
from melodyhmm.output.formats import sheet_of, write
from melodyhmm.output.note_files import FILE_SUFFIXES, each_recording
from melodyhmm.output.notes import Transcription
from melodyhmm.results.base import Result, context_of

logger = logging.getLogger(__name__)


def deliver(result: Result, destination: Destination) -> None:
    """Write a command's result: to standard output, to one file, or as a folder with a file for each recording."""
    if destination.is_folder:
        if destination.format in EDITORS:
            _write_label_folder(sheet_of(result), destination)
        else:
            _write_note_folder(cast(Transcription, result), destination)
        return
    if destination.format in EDITORS:
        text = _as_one_label_file(sheet_of(result), destination)
    else:
        text = write(result, destination.format)
    if destination.output is None:
        emit(text, None, destination.format)
        return
    destination.protect_labels()  # again, since somebody may have corrected the file while the command ran
    _write_file(text, expand(destination.output), destination.format)


def _as_one_label_file(sheet: Sheet, destination: Destination) -> str:
    """Write all of a sheet's annotations in an editor's format, and warn if they are of several recordings."""
    folder = None if destination.output is None else expand(destination.output).parent
    sheet = sheet.narrowed()._replace(folder=folder)
    if len(sheet.lengths) > 1 and sheet.annotations:
        logger.warning("these labels are of several recordings; output=FOLDER/ gives each its own file")
    return EDITORS[destination.format].write(sheet)


def _write_file(content: str | bytes, path: Path, format: str) -> None:
    """Write a file. If it could be taken for somebody's work, record that it is ours, and so may be replaced."""
    if isinstance(content, bytes):
        write_atomically(path, content)
    else:
        emit(content, str(path), format)
    if path.is_file() and (format in FILE_FORMATS or is_label_file(path)):
        remember_export(path)


def _write_label_folder(sheet: Sheet, destination: Destination) -> None:
    """Write a label file for each recording that has annotations."""
    editor = EDITORS[destination.format]
    sheets = by_recording(sheet)

    def content_of(file: str, subfolder: Path) -> str:
        return editor.write(sheets[file]._replace(folder=subfolder))

    _write_folder(sheets, sheet.lengths, editor.suffix, content_of, destination)


def _write_note_folder(transcription: Transcription, destination: Destination) -> None:
    """Write a MIDI file or a pitch track for each recording that has notes."""
    parts = each_recording(transcription)

    def content_of(file: str, _subfolder: Path) -> str | bytes:
        return write(parts[file], destination.format)

    _write_folder(parts, context_of(transcription).lengths, FILE_SUFFIXES[destination.format], content_of, destination)


def _write_folder(
    found: Collection[str],
    looked_at: Iterable[str],
    suffix: str,
    content_of: Callable[[str, Path], str | bytes],
    destination: Destination,
) -> None:
    """Write a file for each recording. Where an old one must be kept, the new one goes beside it.

    Args:
        found: the recordings in which something was found.
        looked_at: all of the recordings.
        suffix: that of the files.
        content_of: makes the file of a recording, given its name and the folder that the file goes into.
        destination: the folder, and the format.
    """
    assert destination.output is not None
    assert destination.collection is not None
    folder = make_folder(destination.output)
    names = label_names([*looked_at, *found], expand(destination.collection), suffix)
    written = 0
    for file in found:
        subfolder = make_folder((folder / names[file]).parent)
        wanted = subfolder / names[file].name
        if wanted.resolve() == expand(file).resolve():
            logger.warning("kept %s, which is one of the inputs", printable(file))
            continue
        path = _free_path(wanted, suffix, destination.overwrite)
        _write_file(content_of(file, subfolder), path, destination.format)
        written += 1
        if path != wanted:
            reason = "it is write-protected" if is_read_only(wanted) else "overwrite=true would replace it"
            logger.warning("kept %s, and wrote %s; %s", printable(str(wanted)), printable(path.name), reason)
    logger.info("wrote %d files in %s", written, printable(str(folder)))
    inputs = {expand(file).resolve() for file in names}
    unwritten = [folder / name for file, name in names.items() if file not in found]
    _clear_stale(path for path in unwritten if path.resolve() not in inputs)


def _free_path(wanted: Path, suffix: str, overwrite: bool) -> Path:
    """Return ``wanted`` if it may be written, or else another path beside it that is not protected and holds no work.

    For ``take.txt``, the paths that are tried are ``take.melodyhmm.txt``, ``take.melodyhmm-2.txt`` and so on.
    """
    if not is_read_only(wanted) and (overwrite or not holds_work(wanted)):
        return wanted
    stem = wanted.name.removesuffix(suffix)
    path = wanted.with_name(f"{stem}.melodyhmm{suffix}")
    number = 1
    while is_read_only(path) or holds_work(path):
        number += 1
        path = wanted.with_name(f"{stem}.melodyhmm-{number}{suffix}")
    return path


def _clear_stale(paths: Iterable[Path]) -> None:
    """Remove our earlier exports at ``paths``, and warn of anybody else's labels there.

    This run found nothing in those recordings, and an earlier run's labels would pass for its own.
    """
    for path in filter(os.path.isfile, paths):
        if is_unchanged_export(path) and not is_read_only(path):
            try:
                path.unlink()
            except OSError as error:
                raise FileError(path, error) from None
            logger.info("removed the earlier %s, since this run found nothing there", printable(str(path)))
        elif is_label_file(path):
            logger.warning("kept %s, though this run found nothing there", printable(str(path)))
