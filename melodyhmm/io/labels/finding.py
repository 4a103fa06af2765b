"""Finding each recording's label file, and warning about every file that looks like labels but is not used.

A label file is named after its recording: ``song.TextGrid`` or ``song.wav.txt`` for ``song.wav``. It lies beside the
recording, or in a folder that the user names. That folder may instead hold marks, which are the stretches that a person
has judged right or wrong in the web page (see ``marks.py``). The right ones then serve as labels, and the wrong ones
come with them.
"""

import logging
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from melodyhmm.errors import FileError, printable
from melodyhmm.io.folders import AUDIO_SUFFIXES
from melodyhmm.io.labels.exports import is_unchanged_export
from melodyhmm.io.labels.label import Label, LabelFile, NotLabels, class_name
from melodyhmm.io.labels.marks import MARK_SUFFIXES, Marks
from melodyhmm.io.labels.owners import holds_marks
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.io.labels.telling import SUFFIXES, looks_like_labels
from melodyhmm.io.pitch_tracks import stem_of

# What Raven, DAS and others put between the recording's name and the suffix.
_ADDITION = re.compile(r"((\.Table\.[0-9]+)?\.selections|\.BirdNET\.selection\.table|_annotations)\Z", re.IGNORECASE)
_WORKBOOKS = (".xlsx", ".xls", ".ods")
_MOST_NAMED = 30  # how many unused files get a warning each; the rest share one
logger = logging.getLogger(__name__)


def find_labels(
    root: Path, recordings: Sequence[Path], folder: Path | None = None, tier: str | None = None
) -> dict[Path, LabelFile]:
    """Find and read the label file of each recording that has one, and warn about label files that go unused.

    A recording takes its right marks if it has any, and otherwise the first of its candidate files that can be read as
    labels and has more than points. Either way, it gets its wrong marks and its complete stretches too.

    Args:
        root: The folder in which the recordings were found, or the only recording.
        recordings: The recordings whose labels are wanted.
        folder: A folder of label files or of marks, which is preferred to the files beside the recordings.
        tier: The tier or column that has the labels, in files with several.

    Returns:
        The labels and their file, by recording. Recordings with neither a label file nor a mark are absent.
    """
    if folder is not None and not folder.is_dir():
        raise FileError(folder, "labels= must be a folder")
    marks_folder = folder if folder is not None and holds_marks(folder) else None
    marked = Marks(marks_folder).label_files(root, recordings) if marks_folder else {}
    folders = _LabelFolders(root, recordings, None if marks_folder else folder)

    found: dict[Path, LabelFile] = {}
    passed_over: dict[Path, str] = {}  # the reason for each file
    has_tiers = False
    for recording in recordings:
        marks = marked.get(recording)
        if marks and marks.labels:
            found[recording] = marks
        for path in folders.candidates(recording):
            if recording in found:
                passed_over[path] = f"{found[recording].path} has the labels of {recording.name}"
                continue
            try:
                chosen = read_labels(path, tier, recording)
            except NotLabels as error:
                passed_over[path] = error.reason
                continue
            has_tiers |= chosen.name is not None
            if _has_only_points(chosen.labels):
                passed_over[path] = "it marks points and not stretches, or has no column called end or duration"
            elif marks:
                found[recording] = LabelFile(path, chosen.labels, marks.wrong, complete=marks.complete)
            else:
                found[recording] = LabelFile(path, chosen.labels)
        if marks and recording not in found:
            found[recording] = marks

    used = {file.path for file in found.values()}
    unused = folders.strays(settled=used.union(passed_over))
    unused |= folders.workbooks(unlabelled=set(recordings) - set(found))
    unused |= passed_over
    if marks_folder:
        unused |= _strays_among_marks(marks_folder)
    _name_unused({path: reason for path, reason in unused.items() if path not in used})
    if tier is not None and not has_tiers:
        logger.warning("tier=%s does nothing: no label file has tiers, or a column of that name", printable(tier))
    return found


def find_empty_label_files(root: Path, recordings: Sequence[Path], folder: Path | None = None) -> dict[Path, LabelFile]:
    """Find the recordings' label files that have nothing in them, which ``find_labels`` does not take for labels.

    An editor saves such a file for a recording that has no figures. The arguments are those of ``find_labels``.
    """
    is_marks = folder is not None and holds_marks(folder)
    folders = _LabelFolders(root, recordings, None if is_marks else folder)
    found = {}
    for recording in recordings:
        empty = [path for path in folders.named_after(recording) if path.is_file() and not path.stat().st_size]
        if empty:
            found[recording] = LabelFile(empty[0], [])
    return found


def _has_only_points(labels: Sequence[Label]) -> bool:
    return bool(labels) and all(label.start == label.end for label in labels)


def _strays_among_marks(folder: Path) -> dict[Path, str]:
    """Return the label files of other formats that lie in a folder of marks, with the reason why they are not used."""
    others = [path for path in folder.rglob("*") if path.suffix not in MARK_SUFFIXES]
    return {path: "a folder of marks holds only marks" for path in others if looks_like_labels(path)}


def recording_name(label_file: Path) -> str | None:
    """Return the name of the recording that a label file is for, or ``None`` if the file's format is not read.

    ``song.Table.1.selections.txt`` gives ``song``, and ``song.wav.txt`` gives ``song.wav``.
    """
    if label_file.suffix.lower() not in SUFFIXES:
        return None
    return _ADDITION.sub("", class_name(label_file.stem))


class _LabelFolders:
    """The files in every folder where some recordings' labels could be. Each folder is listed once, when needed.

    Args:
        root: the folder in which the recordings were found, or the only recording.
        recordings: all of those whose labels will be asked for.
        folder: the folder of label files that the user named, if any.
    """

    def __init__(self, root: Path, recordings: Sequence[Path], folder: Path | None) -> None:
        self._root = root
        self._folder = folder
        self._recordings = set(recordings)
        self._by_name: dict[Path, dict[str, list[Path]]] = {}  # what `_listing` gave for each folder
        self._listed: list[Path] = []  # everything in those folders
        homes = {(class_name(stem_of(recording)), recording.parent) for recording in recordings}
        # For each recording's name without its suffix, the number of folders that have a recording of that name.
        self._folders_with_name = Counter(name for name, _ in homes)

    def named_after(self, recording: Path) -> list[Path]:
        """Return the files that are named as this recording's labels, whatever is in them."""
        names = dict.fromkeys([class_name(recording.name), class_name(stem_of(recording))])
        paths = []
        for folder in self._folders_for(recording):
            for name in names:
                paths += self._listing(folder).get(name, [])
        return list(dict.fromkeys(paths))

    def candidates(self, recording: Path) -> list[Path]:
        """Return the files that are named as this recording's labels and look like labels, the best first."""
        paths = [path for path in self.named_after(recording) if looks_like_labels(path)]
        # A person's labels count for more than an export of ours that lies in the same folder.
        folders = [path.parent for path in paths]
        return sorted(paths, key=lambda path: (folders.index(path.parent), is_unchanged_export(path)))

    def strays(self, settled: set[Path]) -> dict[Path, str]:
        """Find the files that look like labels but belong to no recording, each with the reason to show the user.

        Call this after ``candidates`` has been called for every recording, since it looks in the folders that were
        listed then, as well as in the user's folder of labels. ``settled`` are the files already accounted for.
        """
        paths = set(self._listed)
        if self._folder:
            paths.update(path for path in self._folder.rglob("*") if not path.name.startswith("."))
        if self._root.is_file():  # the files around it are those of other recordings
            stem = stem_of(self._root).casefold()
            paths = {path for path in paths if path.name.casefold().startswith(stem)}
        paths = paths - self._recordings - settled
        paths = {path for path in paths if path.suffix.lower() not in AUDIO_SUFFIXES}
        return {path: self._why_stray(path) for path in paths if looks_like_labels(path)}

    def workbooks(self, unlabelled: Collection[Path]) -> dict[Path, str]:
        """Find the Excel and OpenDocument files that are named after ``unlabelled`` recordings, each with advice."""
        names = {stem_of(recording) for recording in unlabelled}
        paths = (path for path in self._listed if path.suffix.lower() in _WORKBOOKS and path.stem in names)
        return dict.fromkeys(paths, "if it has labels, save it as CSV")

    def _why_stray(self, path: Path) -> str:
        """Explain why a file that looks like labels matches no recording, and what the user can do about it."""
        name = recording_name(path)
        if name is None:
            return "such files are not read; export it as a table or a TextGrid"
        if self._folders_with_name[name] > 1:
            return "several recordings have that name; put it in a subfolder that is named as its recording's is"
        return "no recording there has its name"

    def _folders_for(self, recording: Path) -> list[Path]:
        """List the folders that could have a recording's labels, the best first. Its own comes last."""
        if self._folder is None:
            return [recording.parent]
        inside = recording.parent.relative_to(self._root) if self._root.is_dir() else Path()
        folders = [self._folder / inside, self._folder / self._root.name / inside]
        # A file at the top serves a recording at any depth, unless it could be meant for another.
        if self._folders_with_name[class_name(stem_of(recording))] == 1:
            folders.append(self._folder)
        return [*folders, recording.parent]

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        """Return a folder's files of the kinds that are read, by the name of the recording that each could be for."""
        if folder not in self._by_name:
            paths = sorted(path for path in folder.glob("*") if not path.name.startswith("._"))
            self._listed += paths
            self._by_name[folder] = _by_recording_name(paths)
        return self._by_name[folder]


def _by_recording_name(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Group the label files among ``paths`` by the name of the recording that each could be for.

    ``song_annotations.csv`` is listed under both ``song_annotations`` and ``song``. Each group is in the order of
    ``SUFFIXES``, the preferred format first.
    """
    readable = [path for path in paths if recording_name(path) is not None]
    readable.sort(key=lambda path: SUFFIXES.index(path.suffix.lower()))
    by_name: dict[str, list[Path]] = {}
    for path in readable:
        for name in {class_name(path.stem), str(recording_name(path))}:
            by_name.setdefault(name, []).append(path)
    return by_name


def _name_unused(reasons: dict[Path, str]) -> None:
    """Warn of each file that is not used, with its reason. Past the first few, only list their names."""
    paths = sorted(reasons)
    for path in paths[:_MOST_NAMED]:
        logger.warning("%s is not used: %s", printable(str(path)), printable(reasons[path]))
    if rest := paths[_MOST_NAMED:]:
        logger.warning("nor are these label files: %s", printable(", ".join(path.name for path in rest)))
