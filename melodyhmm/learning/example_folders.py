"""Telling, in a folder of examples, the classes' folders of clips from the recordings and their label files.

A subfolder is usually a class, and each recording in it is a clip. But people also sort whole recordings into
subfolders, such as one for each day. Those are told by their labels, and by their lengths.
"""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.io.files import expand, read_text
from melodyhmm.io.folders import find_media, subfolders
from melodyhmm.io.labels.finding import find_empty_label_files, find_labels
from melodyhmm.io.labels.label import LabelFile, class_name
from melodyhmm.io.labels.owners import holds_marks
from melodyhmm.io.pieces import read_melody
from melodyhmm.io.typed import parse_notes
from melodyhmm.learning.clips import LONGEST_CLIP_SECONDS
from melodyhmm.learning.example_records import Layout
from melodyhmm.melody import Melody

_PROTOTYPES = ("prototype.mid", "prototype.txt")  # in order of preference
_NOTE_OR_REST = re.compile(r"[a-g][#b♯♭]?[0-9]|r|rest|sil", re.IGNORECASE)
_LONG_RECORDING_SECONDS = 30  # a shorter file could well be one figure, with its lead-in and its echo
_LONG_RECORDING_LABELS = 10  # a file as long as so many labels is unlikely to be one figure
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExampleFolder:
    """What a folder of examples holds.

    Attributes:
        recordings: Its audio, pitch tracks and notes at any depth, without the prototypes and the background.
        class_folders: The subfolders that are taken as classes.
        label_files: The labels or marks of each recording that has any, even inside a class's folder.
        empty_label_files: The label files with nothing in them, which say that their recordings have no figures.
    """

    recordings: list[Path]
    class_folders: list[Path]
    label_files: dict[Path, LabelFile]
    empty_label_files: dict[Path, LabelFile]

    @classmethod
    def at(cls, location: Path, layout: Layout, background: Path | None) -> "ExampleFolder":
        """List a folder, or a single recording, and read its label files. No recording is opened.

        Every subfolder is taken as a class, except the background, the folder of labels, and those in which all the
        recordings are labelled. With marks, only a subfolder that is named as a marked class is one.
        """
        try:
            recordings = [path for path in find_media(location)[0] if is_example(path, background)]
        except FileError:  # the caller says what is missing
            recordings = []
        labels_folder = _labels_folder(location, layout, recordings)
        folders = [] if location.is_file() else subfolders(location)
        folders = [folder for folder in folders if not _lies_in(folder, labels_folder)]
        folders = [folder for folder in folders if not _lies_in(folder, background)]

        label_files = find_labels(location, recordings, labels_folder, layout.tier)
        if labels_folder and holds_marks(labels_folder):
            # Marks are made in a collection, whose subfolders have nothing to do with classes.
            marked = _texts_in(label_files.values())
            folders = [folder for folder in folders if class_name(folder.name) in marked]
        found = cls(recordings, folders, label_files, find_empty_label_files(location, recordings, labels_folder))
        return replace(found, class_folders=[folder for folder in folders if not found._is_all_labelled(folder)])

    def knowing_lengths(self, seconds: Mapping[Path, float]) -> "ExampleFolder":
        """Take out of the classes the subfolders that hold whole recordings, of which some or all have no labels.

        Args:
            seconds: The length of each recording that could be read.
        """
        folders = [folder for folder in self.class_folders if not self._has_long_recordings(folder, seconds)]
        # Short recordings, such as bouts of bird song, are told by their labels, if no folder of clips lies beside.
        if len(folders) == 1 and self._classes_labelled_in(folders[0]) - {class_name(folders[0].name)}:
            folders = []
        for folder in self.class_folders:
            if folder not in folders:
                logger.info("%s is taken as whole recordings, and not as a class's clips", printable(str(folder)))
        return replace(self, class_folders=folders)

    def class_of(self, recording: Path) -> str | None:
        """Return the class of which a recording is a clip, or ``None`` if it lies in no class's folder."""
        for folder in self.class_folders:
            if recording.is_relative_to(folder):
                return class_name(folder.name)
        return None

    def label_files_in_use(self) -> dict[Path, LabelFile]:
        """Return the label files of the recordings that are not clips, and warn of those of the clips."""
        for folder in self.class_folders:
            unused = [file.path.name for file in self._label_files_in(folder)]
            if unused:
                names = printable(", ".join(unused))
                message = "%s is taken as one class, so these labels are not used: %s"
                logger.warning(message, printable(str(folder)), names)
        return {path: file for path, file in self.label_files.items() if self.class_of(path) is None}

    def prototypes(self) -> dict[str, Melody]:
        """Read the notes that the user has written for some of the classes."""
        prototypes = {}
        for folder in self.class_folders:
            paths = [path for path in folder.iterdir() if _is_prototype(path)]
            if paths:
                preferred = min(paths, key=lambda path: _PROTOTYPES.index(path.name.lower()))
                prototypes[class_name(folder.name)] = _read_prototype(preferred)
        return prototypes

    def _recordings_in(self, folder: Path) -> list[Path]:
        return [path for path in self.recordings if path.is_relative_to(folder)]

    def _label_files_in(self, folder: Path) -> list[LabelFile]:
        return [file for path, file in self.label_files.items() if path.is_relative_to(folder)]

    def _classes_labelled_in(self, folder: Path) -> set[str]:
        return _texts_in(file for file in self._label_files_in(folder) if _names_classes(file))

    def _is_all_labelled(self, folder: Path) -> bool:
        """Check whether every recording in a folder has labels, and those are not just the notes of clips."""
        files = [file for file in self._label_files_in(folder) if not file.lacks_right_marks]
        return len(files) == len(self._recordings_in(folder)) and any(map(_names_classes, files))

    def _has_long_recordings(self, folder: Path, seconds: Mapping[Path, float]) -> bool:
        """Check whether a folder's recordings are all too long for clips, or most are far longer than a label."""
        lengths = [seconds[path] for path in self._recordings_in(folder) if path in seconds]
        if not lengths:
            return False
        if min(lengths) > LONGEST_CLIP_SECONDS:
            return True
        files = [file for file in self.label_files.values() if _names_classes(file)]
        label_lengths = [label.end - label.start for file in files for label in file.labels]
        if not label_lengths:
            return False
        return median(lengths) > max(_LONG_RECORDING_SECONDS, _LONG_RECORDING_LABELS * median(label_lengths))


def is_example(path: Path, background: Path | None) -> bool:
    """Check whether a file in a folder of examples is a clip or a recording, and not a prototype or background."""
    return not (_is_prototype(path) or _lies_in(path, background))


def _labels_folder(location: Path, layout: Layout, recordings: list[Path]) -> Path | None:
    """Return the folder of labels that the user named, or else the subfolder ``labels``, unless that is a class."""
    if layout.labels:
        return expand(layout.labels)
    usual = location / "labels"
    has_clips = any(path.is_relative_to(usual) for path in recordings)
    return usual if usual.is_dir() and not has_clips else None


def _lies_in(path: Path, folder: Path | None) -> bool:
    """Check whether a path is a folder or lies inside it. Either may be a link, which counts as where it lies."""
    if folder is None:
        return False
    real_path = path.parent.resolve() / path.name
    real_folder = folder.parent.resolve() / folder.name
    return real_path.is_relative_to(real_folder)


def _texts_in(files: Iterable[LabelFile]) -> set[str]:
    return {label.text for file in files for label in file.labels}


def _names_classes(file: LabelFile) -> bool:
    """Check whether a label file has more than notes and rests, as a clip's transcription has."""
    return not all(_NOTE_OR_REST.fullmatch(label.text) for label in file.labels)


def _is_prototype(path: Path) -> bool:
    return path.name.lower() in _PROTOTYPES


def _read_prototype(path: Path) -> Melody:
    """Read a melody from a MIDI file, or from a file of typed notes."""
    if path.suffix.lower() == ".mid":
        return read_melody(path)
    text = read_text(path)
    try:
        return parse_notes(text, None, str(path))
    except InputError as error:
        raise FileError(path, str(error)) from None
