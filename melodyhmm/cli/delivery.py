"""Write results where ``format=`` and ``output=`` say, without overwriting labels that somebody has made.

A *sheet* is the annotations for one file of an editor such as Audacity. An *export* is a label file that melodyhmm
wrote. It may be replaced while it is unchanged, whereas any other label file may *hold work*, and is kept.
"""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

from melodyhmm.cli.destination import Destination
from melodyhmm.cli.terminal import emit
from melodyhmm.errors import FileError, printable
from melodyhmm.io.files import expand, is_read_only, make_folder
from melodyhmm.io.labels.exports import holds_work, is_unchanged_export, remember_export
from melodyhmm.io.labels.telling import is_label_file
from melodyhmm.output.annotations import EDITORS, Sheet, by_recording, label_names
from melodyhmm.output.formats import sheet_of, write
from melodyhmm.results.base import Result

logger = logging.getLogger(__name__)


def deliver(result: Result, destination: Destination) -> None:
    """Write a command's result: to standard output, to one file, or as a folder of label files."""
    if destination.is_folder:
        _write_folder(sheet_of(result), destination)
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


def _write_file(text: str, path: Path, format: str) -> None:
    """Write a file. If it could be taken for somebody's labels, record that it is ours, and so may be replaced."""
    emit(text, str(path), format)
    if path.is_file() and (format in EDITORS or is_label_file(path)):
        remember_export(path)


def _write_folder(sheet: Sheet, destination: Destination) -> None:
    """Write a label file for each recording. Where an old one must be kept, the new labels go beside it."""
    assert destination.output is not None
    assert destination.collection is not None
    collection = expand(destination.collection)
    folder = make_folder(destination.output)
    editor = EDITORS[destination.format]

    sheets = by_recording(sheet, collection, editor.suffix)
    for name, own_sheet in sheets.items():
        subfolder = make_folder((folder / name).parent)
        wanted = subfolder / name.name
        path = _free_path(wanted, destination.overwrite)
        text = editor.write(own_sheet._replace(folder=subfolder))
        _write_file(text, path, destination.format)
        if path != wanted:
            reason = "it is write-protected" if is_read_only(wanted) else "overwrite=true would replace it"
            logger.warning("kept %s, and wrote %s; %s", printable(str(wanted)), printable(path.name), reason)
    logger.info("wrote %d files in %s", len(sheets), printable(str(folder)))

    every_name = label_names(sheet.lengths, collection, editor.suffix).values()
    _clear_stale(folder / name for name in every_name if name not in sheets)


def _free_path(wanted: Path, overwrite: bool) -> Path:
    """Return ``wanted`` if it may be written, or else another path beside it that is not protected and holds no work.

    For ``take.txt``, the paths that are tried are ``take.melodyhmm.txt``, ``take.melodyhmm-2.txt`` and so on.
    """
    if not is_read_only(wanted) and (overwrite or not holds_work(wanted)):
        return wanted
    path = wanted.with_suffix(f".melodyhmm{wanted.suffix}")
    number = 1
    while is_read_only(path) or holds_work(path):
        number += 1
        path = wanted.with_suffix(f".melodyhmm-{number}{wanted.suffix}")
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
