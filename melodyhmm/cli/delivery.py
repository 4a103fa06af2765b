"""Sending results where ``format=`` and ``output=`` say, without harm to anybody's labels."""

import logging
import os
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from omegaconf import DictConfig

from melodyhmm.cli.terminal import emit
from melodyhmm.cli.usage import is_folder_output, may_overwrite, protect_labels
from melodyhmm.config import value
from melodyhmm.errors import FileError, printable
from melodyhmm.io.files import expand, is_read_only, make_folder
from melodyhmm.io.labels.exports import holds_work, is_unchanged_export, remember_export
from melodyhmm.io.labels.telling import is_label_file
from melodyhmm.output.annotations import EDITORS, Sheet, by_recording, label_names
from melodyhmm.output.formats import sheet_of, write
from melodyhmm.results.base import Result

logger = logging.getLogger(__name__)


def deliver(results: Result, config: DictConfig) -> None:
    output = value(config, "output")
    if config.format not in EDITORS:
        deliver_text(write(results, config.format), config)
    elif is_folder_output(config):
        collection = expand(value(config, "collection"))
        _write_each(sheet_of(results), config.format, make_folder(output), collection, may_overwrite(config))
    else:
        folder = None if output is None else expand(output).parent
        sheet = sheet_of(results).narrowed()._replace(folder=folder)
        if len(sheet.lengths) > 1 and sheet.annotations:
            logger.warning("these labels are of several recordings; output=FOLDER/ gives each its own file")
        deliver_text(EDITORS[config.format].write(sheet), config)


def deliver_text(text: str, config: DictConfig) -> None:
    """Write one result to ``output=``, or else to standard output."""
    output = value(config, "output")
    if output is None:
        emit(text, None, config.format)
        return
    protect_labels(config)  # again, since somebody may have corrected the file while the command ran
    _write(text, expand(output), config.format)


def _write(text: str, path: Path, kind: str) -> None:
    emit(text, str(path), kind)
    if path.is_file() and (kind in EDITORS or is_label_file(path)):
        remember_export(path)


def _write_each(sheet: Sheet, kind: str, folder: Path, collection: Path, overwrite: bool) -> None:
    """Give each recording its file. Where one must be kept, the new labels go beside it."""
    editor = EDITORS[kind]
    sheets = by_recording(sheet, collection, editor.suffix)
    for name, its_sheet in sheets.items():
        wanted = make_folder((folder / name).parent) / name.name
        path = _free_path(wanted, overwrite)
        _write(editor.write(its_sheet._replace(folder=path.parent)), path, kind)
        if path != wanted:
            reason = "it is write-protected" if is_read_only(wanted) else "overwrite=true would replace it"
            logger.warning("kept %s, and wrote %s; %s", printable(str(wanted)), printable(path.name), reason)
    logger.info("wrote %d files in %s", len(sheets), printable(str(folder)))
    names = label_names(sheet.lengths, collection, editor.suffix).values()
    _clear_stale(folder / name for name in names if name not in sheets)


def _free_path(wanted: Path, overwrite: bool) -> Path:
    """Give ``wanted`` if it may be written, or else the first of NAME.melodyhmm.txt, NAME.melodyhmm-2.txt and so on."""
    if not is_read_only(wanted) and (overwrite or not holds_work(wanted)):
        return wanted
    additions = (f"melodyhmm-{number}" if number > 1 else "melodyhmm" for number in count(1))
    paths = (wanted.with_suffix(f".{addition}{wanted.suffix}") for addition in additions)
    return next(path for path in paths if not is_read_only(path) and not holds_work(path))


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
