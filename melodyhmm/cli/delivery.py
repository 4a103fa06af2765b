"""Sending hits, segments or patterns where ``format=`` and ``output=`` say."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from melodyhmm.cli.terminal import emit
from melodyhmm.cli.usage import is_folder_output
from melodyhmm.config import value
from melodyhmm.errors import printable
from melodyhmm.io.files import expand, make_folder
from melodyhmm.output.annotations import ANNOTATIONS, Sheet, by_recording

logger = logging.getLogger(__name__)


def deliver(results: Any, writers: Mapping[str, Callable[[Any], str]], config: DictConfig) -> None:
    output, kind = value(config, "output"), config.format
    if kind not in ANNOTATIONS:
        emit(writers[kind](results), output, kind)
    elif is_folder_output(config):
        _write_each(results._sheet(), kind, make_folder(output), expand(value(config, "collection")))
    else:
        if len((sheet := results._sheet().narrowed()).seconds) > 1 and sheet.regions:
            logger.warning("these labels are of several recordings; output=FOLDER/ gives each its own file")
        emit(ANNOTATIONS[kind].write(sheet), output, kind)


def _write_each(sheet: Sheet, kind: str, folder: Path, collection: Path) -> None:
    """Labels that lie among the recordings may be a person's own work, so they are never replaced."""
    is_beside = folder.resolve().is_relative_to((collection if collection.is_dir() else collection.parent).resolve())
    is_beside &= collection.is_dir() or folder.samefile(collection.parent)
    sheets = by_recording(sheet, collection, ANNOTATIONS[kind].suffix)
    for name, its_sheet in sheets.items():
        path = make_folder((folder / name).parent) / name.name
        if is_beside and path.exists():
            path = path.with_suffix(f".melodyhmm{path.suffix}")
            logger.warning("kept %s, and wrote %s", printable(str(folder / name)), printable(path.name))
        emit(ANNOTATIONS[kind].write(its_sheet), str(path), kind)
    logger.info("wrote %d files in %s", len(sheets), printable(str(folder)))
