"""Bringing label files in as right marks. The files themselves are only read."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.io.labels.finding import find_labels, recording_name
from melodyhmm.io.labels.label import Label, class_name, stretches
from melodyhmm.io.labels.marked import Mark, Marked, TimeRange
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.io.pitch_tracks import stem_of
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.tasks.label import without_books
from melodyhmm.workbench.marking import Marking
from melodyhmm.workbench.served_files import ServedFiles

logger = logging.getLogger(__name__)


class Imported(NamedTuple):
    """The numbers of labels that were read, of the new marks among them, and of the recordings that they are of."""

    labels: int
    added: int
    recordings: int


def labels_in_collection(files: ServedFiles, tier: str | None) -> dict[Recording, list[Label]]:
    """Read the label files that ``train`` would find: beside the recordings, or in the subfolder ``labels``."""
    usual = files.root / "labels"
    found = find_labels(files.root, files.paths, usual if usual.is_dir() else None, tier)
    if not found:
        raise InputError("no label file lies beside a recording under its name; choose the files yourself instead")
    recordings, books = without_books(Listing([files.by_path[path] for path in found]))
    for book in books:
        logger.warning("left out %s", book)
    return {recording: found[Path(recording.name)].labels for recording in recordings.values()}


def labels_in_file(path: Path, recording: Recording, tier: str | None) -> dict[Recording, list[Label]]:
    """Read one label file as that of a recording."""
    return {recording: read_labels(path, tier, Path(recording.name)).labels}


def recording_for(files: ServedFiles, label_file: str) -> Recording:
    """Find the one recording after which a label file is named, or raise ``FileError``."""
    wanted = recording_name(Path(label_file))
    if wanted is None:
        raise FileError(label_file, "such files are not read; export it as a table or a TextGrid")
    alike = [path for path in files.paths if wanted in (class_name(path.name), class_name(stem_of(path)))]
    if len(alike) != 1:
        problem = "several recordings are" if alike else "no recording is"
        raise FileError(label_file, f"{problem} called {printable(wanted)}; open its recording, and bring it in there")
    return files.by_path[alike[0]]


def import_labels(
    marking: Marking, files: ServedFiles, labels: Mapping[Recording, Sequence[Label]], complete: bool
) -> Imported:
    """Add labels as right marks, in one step. A mark that is there already stays as it is.

    With ``complete``, each of the recordings is also taken as completely marked from start to end.
    """
    marks = {recording: _as_marks(own, recording.seconds) for recording, own in labels.items()}
    count = sum(map(len, marks.values()))
    if not count:
        raise InputError("there is no label with a text, a start and an end in it")
    changes = {}
    for recording, own in marks.items():
        whole = TimeRange(0, recording.seconds).checked(recording.seconds)
        changes[recording] = partial(_with_imported, own, whole if complete else None)
    revisions = marking.act(files, changes).revisions.values()
    return Imported(count, sum(len(after.marks) - len(before.marks) for before, after in revisions), len(marks))


def _as_marks(labels: Sequence[Label], seconds: float) -> list[Mark]:
    """Make marks of the labels that have a text and a length. One that cannot be a mark raises ``FileError``."""
    marks = []
    for label in stretches(labels):
        if label.start >= seconds:
            raise label.error(f"it starts after the recording's end, at {seconds:.1f} s; is this the right recording?")
        try:
            marks.append(Mark(label.start, label.end, label.text, right=True).checked(seconds))
        except InputError as error:
            raise label.error(str(error)) from None
    return marks


def _with_imported(marks: list[Mark], complete: TimeRange | None, marked: Marked) -> Marked:
    marked = marked.with_further(marks)
    return marked.with_complete(complete, True) if complete else marked
