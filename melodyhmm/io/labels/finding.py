"""Finding each recording's label file, and naming every file that looks like labels and is not used."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError, printable
from melodyhmm.io.folders import AUDIO_SUFFIXES
from melodyhmm.io.labels.exports import is_unchanged_export
from melodyhmm.io.labels.label import Label, NotLabels, class_name
from melodyhmm.io.labels.marks import Marks
from melodyhmm.io.labels.owners import holds_marks
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.io.labels.telling import SUFFIXES, looks_like_labels
from melodyhmm.io.pitch_tracks import stem_of

# What Raven, DAS and others put between the recording's name and the suffix.
_ADDITION = re.compile(r"((\.Table\.[0-9]+)?\.selections|\.BirdNET\.selection\.table|_annotations)\Z", re.IGNORECASE)
_WORKBOOKS = (".xlsx", ".xls", ".ods")
_MOST_NAMED = 30
logger = logging.getLogger(__name__)


class LabelFile(NamedTuple):
    path: Path
    labels: list[Label]


def find_labels(
    root: Path, recordings: Sequence[Path], folder: Path | None = None, tier: str | None = None
) -> dict[Path, LabelFile]:
    """Read the labels of those ``recordings`` that have some.

    Args:
        root: the folder in which the recordings were found, or the only recording.
        folder: a folder of label files or of marks, which comes before the files beside the recordings.
        tier: the tier or column that has the labels, in files with several.
    """
    if folder is not None and not folder.is_dir():
        raise FileError(folder, "labels= must be a folder")
    marked = Marks(folder).right_marks(root, recordings) if folder and holds_marks(folder) else None
    shelf = _Shelf(root, recordings, folder if marked is None else None)
    found: dict[Path, LabelFile] = {}
    passed_over: dict[Path, str] = {}
    has_tiers = False
    for recording in recordings:
        if marked and recording in marked:
            found[recording] = LabelFile(marked[recording][0].path, marked[recording])
        for path in shelf.candidates(recording):
            if recording in found:
                passed_over[path] = f"{found[recording].path} has the labels of {recording.name}"
                continue
            try:
                chosen = read_labels(path, tier, recording)
            except NotLabels as error:
                passed_over[path] = error.reason
                continue
            has_tiers |= chosen.name is not None
            if chosen.labels and all(label.start == label.end for label in chosen.labels):
                passed_over[path] = "it marks points and not stretches, or has no column called end or duration"
            else:
                found[recording] = LabelFile(path, chosen.labels)
    used = {file.path for file in found.values()}
    unused = shelf.strays(used.union(passed_over)) | shelf.workbooks(set(recordings) - set(found)) | passed_over
    if folder and marked is not None:
        others = (path for path in folder.rglob("*") if path.suffix not in (".txt", ".wrong"))
        unused |= dict.fromkeys(filter(looks_like_labels, others), "a folder of marks holds only marks")
    _name_unused({path: reason for path, reason in unused.items() if path not in used})
    if tier is not None and not has_tiers:
        logger.warning("tier=%s does nothing: no label file has tiers, or a column of that name", printable(tier))
    return found


def recording_name(label_file: Path) -> str | None:
    """Give the name that a label file's recording has, with or without a suffix, if it is of a kind that is read."""
    if label_file.suffix.lower() not in SUFFIXES:
        return None
    return _ADDITION.sub("", class_name(label_file.stem))


class _Shelf:
    """The files in every folder where some recordings' labels could be."""

    def __init__(self, root: Path, recordings: Sequence[Path], folder: Path | None) -> None:
        self._root = root
        self._folder = folder
        self._recordings = set(recordings)
        self._by_name: dict[Path, dict[str, list[Path]]] = {}
        self._others: list[Path] = []
        homes = {(class_name(stem_of(recording)), recording.parent) for recording in recordings}
        self._folders_with_name = Counter(name for name, _ in homes)

    def candidates(self, recording: Path) -> Iterator[Path]:
        """Give the files that are named as this recording's labels and look like labels, the best first."""
        names = dict.fromkeys([class_name(recording.name), class_name(stem_of(recording))])
        paths = []
        for folder in self._folders_for(recording):
            for name in names:
                paths += self._listing(folder).get(name, [])
        paths = [path for path in dict.fromkeys(paths) if looks_like_labels(path)]
        # A person's labels count for more than an export of ours that lies in the same folder.
        folders = [path.parent for path in paths]
        yield from sorted(paths, key=lambda path: (folders.index(path.parent), is_unchanged_export(path)))

    def strays(self, settled: set[Path]) -> dict[Path, str]:
        """Give every file but the ``settled`` ones that looks like labels, with the reason why no recording has it."""
        paths = set(self._others)
        if self._folder:
            paths.update(path for path in self._folder.rglob("*") if not path.name.startswith("."))
        if self._root.is_file():  # the files around it are those of other recordings
            paths = {path for path in paths if path.name.casefold().startswith(stem_of(self._root).casefold())}
        paths = {path for path in paths - self._recordings - settled if path.suffix.lower() not in AUDIO_SUFFIXES}
        return {path: self._why_stray(path) for path in paths if looks_like_labels(path)}

    def workbooks(self, unlabelled: Collection[Path]) -> dict[Path, str]:
        """Give the spreadsheets' own files that are named after recordings with no labels."""
        names = {stem_of(recording) for recording in unlabelled}
        paths = (path for path in self._others if path.suffix.lower() in _WORKBOOKS and path.stem in names)
        return dict.fromkeys(paths, "if it has labels, save it as CSV")

    def _why_stray(self, path: Path) -> str:
        name = recording_name(path)
        if name is None:
            return "such files are not read; export it as a table or a TextGrid"
        if self._folders_with_name[name] > 1:
            return "several recordings have that name; put it in a subfolder that is named as its recording's is"
        return "no recording there has its name"

    def _folders_for(self, recording: Path) -> list[Path]:
        if self._folder is None:
            return [recording.parent]
        inside = recording.parent.relative_to(self._root) if self._root.is_dir() else Path()
        folders = [self._folder / inside, self._folder / self._root.name / inside]
        # A file at the top serves a recording at any depth, unless it could be meant for another.
        if self._folders_with_name[class_name(stem_of(recording))] == 1:
            folders.append(self._folder)
        return [*folders, recording.parent]

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        if folder not in self._by_name:
            paths = sorted(path for path in folder.glob("*") if not path.name.startswith("._"))
            self._others += paths
            readable = [path for path in paths if recording_name(path) is not None]
            by_name = self._by_name[folder] = {}
            for path in sorted(readable, key=lambda path: SUFFIXES.index(path.suffix.lower())):
                for name in {class_name(path.stem), str(recording_name(path))}:
                    by_name.setdefault(name, []).append(path)
        return self._by_name[folder]


def _name_unused(reasons: dict[Path, str]) -> None:
    paths = sorted(reasons)
    for path in paths[:_MOST_NAMED]:
        logger.warning("%s is not used: %s", printable(str(path)), printable(reasons[path]))
    if rest := paths[_MOST_NAMED:]:
        logger.warning("nor are these label files: %s", printable(", ".join(path.name for path in rest)))
