"""A classifier's examples: subfolders of clips, and recordings with Audacity labels beside them."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

from melodyhmm.classify.clips import Clip, cut_clip, whole_clips
from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Analyser
from melodyhmm.io.files import read_text
from melodyhmm.io.folders import find_media, subfolders
from melodyhmm.io.pieces import read_melody
from melodyhmm.io.tables import Row, holds_labels, read_labels
from melodyhmm.io.typed import parse_notes
from melodyhmm.melody import Melody
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace

_PROTOTYPES = ("prototype.mid", "prototype.txt")  # in order of preference
_NOTE_OR_REST = re.compile(r"[a-g][#b♯♭]?[0-9]|r|rest|sil", re.IGNORECASE)
logger = logging.getLogger(__name__)


class Examples(NamedTuple):
    clips: dict[str, list[Clip]]  # by label
    prototypes: dict[str, Melody]
    skipped: list[FileError]


def read_examples(location: Path, tracker: Analyser, workspace: Workspace) -> Examples:
    """Each subfolder is a class, unless all its recordings have labels. Each label's text is a class."""
    folders, labels = _layout(location)
    names = sorted({*(folder.name for folder in folders), *(row.cells["label"] for r in labels.values() for row in r)})
    if len(names) < 2:
        needs = "a subfolder of clips for each of two classes or more, or recordings with Audacity labels (.txt) beside"
        raise FileError(location, f"it needs {needs} them, and has {len(names)}")
    classes: dict[str, list[Clip]] = {name: [] for name in names}
    prototypes = {folder.name: melody for folder in folders if (melody := _prototype_in(folder))}
    collection = workspace.collection(location, tracker)
    collection.recordings = [r for r in collection.recordings if not _is_prototype(Path(r.name))]
    if not collection.recordings and not collection.skipped:
        raise FileError(location, "the classes have no clips")
    for clip in whole_clips([r for r in collection.recordings if Path(r.name) not in labels], collection):
        if (folder := location / Path(clip.name).relative_to(location).parts[0]) in folders:
            classes[folder.name].append(clip)
        else:
            logger.warning("left out %s: it is in no class's folder, and has no labels beside it", printable(clip.name))
    for recording in collection.recordings:
        for row in labels.get(Path(recording.name), ()):
            classes[row.cells["label"]] += _labelled_clip(recording, row)
    for name, clips in classes.items():
        if not clips:
            remedy = f"add some to {printable(str(location / name))}" if location / name in folders else "label some"
            raise InputError(f"class {printable(name)} has no usable clips: {remedy}, or remove it")
    return Examples(classes, prototypes, collection.skipped)


def _is_prototype(path: Path) -> bool:
    return path.name.lower() in _PROTOTYPES


def _prototype_in(folder: Path) -> Melody | None:
    path = min(filter(_is_prototype, folder.iterdir()), key=lambda path: path.name.lower(), default=None)
    if path is None or path.suffix.lower() == ".mid":
        return read_melody(path) if path else None
    text = read_text(path)
    try:
        return parse_notes(text, None, str(path))
    except InputError as error:
        raise FileError(path, str(error)) from None


def _layout(location: Path) -> tuple[list[Path], dict[Path, list[Row]]]:
    """The folders that are classes, and the labels of each recording outside them."""
    folders = [] if location.is_file() else subfolders(location)
    try:
        recordings = [path for path in find_media(location)[0] if not _is_prototype(path)]
    except FileError:  # the caller says what is missing
        recordings = []
    beside = {path: labels for path in recordings if (labels := _labels_beside(path))}
    for folder in list(folders):
        inside = [path for path in recordings if path.is_relative_to(folder)]
        if inside and all(path in beside for path in inside) and not all(_names_notes(beside[p]) for p in inside):
            folders.remove(folder)
        elif unused := [beside.pop(path) for path in inside if path in beside]:
            logger.warning(
                "%s is taken as one class, so %s is not used", *map(printable, map(str, (folder, unused[0])))
            )
    return folders, {path: _usable_rows(labels) for path, labels in beside.items()}


def _labels_beside(recording: Path) -> Path | None:
    names = (stem + suffix for stem in (recording.stem, recording.name) for suffix in (".txt", ".TXT"))
    return next(filter(holds_labels, map(recording.with_name, names)), None)


def _names_notes(labels: Path) -> bool:
    """Such a file is a clip's transcription, and names no classes."""
    return all(_NOTE_OR_REST.fullmatch(row.cells["label"]) for row in read_labels(labels))


def _usable_rows(labels: Path) -> list[Row]:
    rows = []
    for row in read_labels(labels):
        if row.is_point():
            logger.warning("left out %s", row.error("the label marks a point, and an example needs a stretch"))
        elif row.span() and not row.cells["label"]:
            logger.warning("left out %s", row.error("the label has no text to name its class"))
        else:
            rows.append(row)
    return rows


def _labelled_clip(recording: Recording, row: Row) -> list[Clip]:
    """The label's clip, or nothing and a warning."""
    start, end = row.span()
    try:
        if (start + end) / 2 > recording.seconds:
            raise FileError(recording.name, f"the recording ends at {recording.seconds:.1f} s")
        return [cut_clip(recording, start, min(end, recording.seconds))]
    except FileError as error:
        logger.warning("left out %s", row.error(error.reason))
        return []
