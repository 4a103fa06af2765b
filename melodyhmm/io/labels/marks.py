"""Storing marks: the labelled stretches of recordings that a person has judged right or wrong in the web page.

A folder of marks has up to two files for each recording, in Audacity's label format: ``NAME.txt`` for the right marks
and ``NAME.wrong`` for the wrong ones. ``NAME``, called a name below, is usually the recording's path in its collection.
The folder's register (``owners.py``) records which recording each name belongs to. ``docs/web.md`` has the format.
"""

import logging
import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from melodyhmm.errors import FileError, InputError, printable, require_number
from melodyhmm.io.files import encode_text, make_folder, write_atomically
from melodyhmm.io.labels.headless import read_audacity
from melodyhmm.io.labels.label import Label, class_name
from melodyhmm.io.labels.owners import Ownership, Register
from melodyhmm.io.labels.telling import looks_like_labels

_LOCK_FILE = ".lock"
_LOCK_SECONDS = 30  # the longest wait for another process to finish its change
# The suffixes of the files of right and of wrong marks. No editor takes a `.wrong` file for labels.
_SUFFIXES = {True: ".txt", False: ".wrong"}
_LONGEST_LABEL = 2000  # characters
_MOST_MARKS = 20_000  # the limit for one recording
_SAME_OCCURRENCE = 0.5  # two marks with one label are duplicates if they share this much of their union
_UNWRITABLE = ("Cc", "Cs", "Zl", "Zp")  # Unicode's control characters, surrogates, and breaks of lines and paragraphs
logger = logging.getLogger(__name__)


class Conflict(InputError):
    """The mark that was to be changed has been changed or removed meanwhile."""


class Mark(NamedTuple):
    """A person's verdict that a stretch of a recording is, or is not, what its label says.

    This is not a ``spans.Span``, because marks have no file: they follow their recording when it is renamed.
    """

    start: float  # seconds
    end: float
    label: str
    right: bool

    def as_stored(self, seconds: float) -> "Mark":
        """Round the times to milliseconds, cut the end to the recording's length in ``seconds``, and tidy the label."""
        end = min(self.end, seconds)
        return Mark(round(self.start, 3), round(end, 3), class_name(self.label), self.right)

    def checked(self, seconds: float) -> "Mark":
        """Return the mark as it is stored for a recording of that many ``seconds``, or raise ``InputError``."""
        require_number("start", self.start, 0, round(seconds, 3))
        require_number("end", self.end, 0, 1e6)
        mark = self.as_stored(seconds)
        if mark.end <= mark.start:
            raise InputError("a mark must end after it starts")
        has_breaks = any(unicodedata.category(letter) in _UNWRITABLE for letter in self.label.strip())
        if not 0 < len(mark.label) <= _LONGEST_LABEL or has_breaks:
            raise InputError(f"a label must have from 1 to {_LONGEST_LABEL:,} characters, on one line")
        return mark

    def is_same_occurrence(self, other: "Mark") -> bool:
        """Check whether two marks have one label, and overlap so far that they must mean one occurrence."""
        shared = min(self.end, other.end) - max(self.start, other.start)
        union = max(self.end, other.end) - min(self.start, other.start)
        return self.label == other.label and shared >= _SAME_OCCURRENCE * union


class Subject(NamedTuple):
    """A recording whose marks are asked for, in the collection that it belongs to."""

    recording: Path
    seconds: float  # the recording's length
    root: Path  # the collection's folder, or its only file
    collection: Sequence[Path]  # all of the collection's recordings


class RightAndWrong(NamedTuple):
    """A recording's marks as labels, which know their file and line."""

    right: list[Label]
    wrong: list[Label]


class Marks:
    """A folder of marks. It is made when the first mark is."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._register()  # fails now if the register is damaged, or of a newer format

    def of(self, subject: Subject) -> list[Mark]:
        """Return a recording's marks in order of time."""
        name = self.match(subject.root, subject.collection).names.get(subject.recording)
        return [] if name is None else self._marks(name)

    def match(self, root: Path, recordings: Sequence[Path]) -> Ownership:
        """Work out which of the ``recordings``, which were found at ``root``, each file of marks belongs to."""
        return self._register().match(root, recordings)

    def right_marks(self, root: Path, recordings: Sequence[Path]) -> dict[Path, list[Label]]:
        """Return the right marks of the recordings that have some, and warn of marks whose recording is gone."""
        names = self._names_in_use(root, recordings)
        labels = {recording: self._labels(name, True) for recording, name in names.items()}
        return {recording: own for recording, own in labels.items() if own}

    def right_and_wrong(self, root: Path, recordings: Sequence[Path]) -> dict[Path, RightAndWrong]:
        """Return all the marks of the recordings that have some, and warn of marks whose recording is gone.

        A mark that a crash left as both right and wrong is right.
        """
        marked = {}
        for recording, name in self._names_in_use(root, recordings).items():
            right = self._labels(name, True)
            confirmed = {(label.start, label.end, label.text) for label in right}
            wrong = self._labels(name, False)
            wrong = [label for label in wrong if (label.start, label.end, label.text) not in confirmed]
            if right or wrong:
                marked[recording] = RightAndWrong(right, wrong)
        return marked

    def _names_in_use(self, root: Path, recordings: Sequence[Path]) -> dict[Path, str]:
        """Return the name of each marked recording, and warn of the recordings that have changed or are gone."""
        ownership = self.match(root, recordings)
        for recording in ownership.changed:
            logger.warning("%s has changed since it was marked, though it sounds the same", printable(str(recording)))
        for name in ownership.lost:
            path = self._path(name, True)
            if looks_like_labels(path):
                problem = "the recording that it marks is gone, or is now another"
                logger.warning("%s is not used: %s", printable(str(path)), problem)
        return ownership.names

    def change(self, subject: Subject, old: Mark | None, new: Mark | None) -> list[Mark]:
        """Replace the mark ``old`` with ``new`` on disk, and return all of the recording's marks.

        With no ``old``, a mark is added. With no ``new``, one is removed.

        Raises:
            Conflict: if ``old`` is no longer there to be replaced.
        """
        if old is not None:
            old = old.as_stored(subject.seconds)
        if new is not None:
            new = new.checked(subject.seconds)
        make_folder(self.folder)
        try:
            with FileLock(self.folder / _LOCK_FILE, timeout=_LOCK_SECONDS):
                name = self._register().enter(subject.root, subject.collection, subject.recording, subject.seconds)
                marks = _changed(self._marks(name), old, new)
                make_folder(self._path(name, True).parent)
                # The file that gains a mark is written first, so that a crash loses nothing.
                order = (True, False) if new is None or new.right else (False, True)
                for right in order:
                    self._write(name, right, [mark for mark in marks if mark.right == right])
        except OSError as error:
            raise FileError(self.folder, error) from None
        return marks

    def _register(self) -> Register:
        """Read the register afresh, with the names that have a file of right or of wrong marks."""
        names = set()
        for suffix in _SUFFIXES.values():
            for path in self.folder.rglob(f"*{suffix}"):
                if not path.name.startswith("._"):  # macOS's metadata
                    names.add(path.relative_to(self.folder).with_suffix("").as_posix())
        return Register(self.folder, names)

    def _path(self, name: str, right: bool) -> Path:
        return self.folder / (name + _SUFFIXES[right])

    def _labels(self, name: str, right: bool) -> list[Label]:
        """Read the file of right or of wrong marks that is stored under a name. It may be absent or empty."""
        path = self._path(name, right)
        if not (os.path.isfile(path) and path.stat().st_size):  # noqa: PTH113 (Path's can raise)
            return []
        return read_audacity(path)

    def _marks(self, name: str) -> list[Mark]:
        """Read all the marks under a name, in order of time. One that a crash left as both right and wrong is right."""
        marks = {}
        for right in (False, True):
            for label in self._labels(name, right):
                mark = Mark(label.start, label.end, label.text, right)
                marks[_identity(mark)] = mark
        return sorted(marks.values())

    def _write(self, name: str, right: bool, marks: Sequence[Mark]) -> None:
        """Replace the file of right or of wrong marks under a name, or remove it if there are none."""
        path = self._path(name, right)
        if not marks:
            path.unlink(missing_ok=True)
            return
        text = "".join(f"{mark.start:.3f}\t{mark.end:.3f}\t{mark.label}\n" for mark in marks)
        write_atomically(path, encode_text(text, is_csv=False))


def _identity(mark: Mark) -> tuple[float, float, str]:
    """Return what makes a mark the same one, whether it is called right or wrong."""
    return mark.start, mark.end, mark.label


def _rounded_identity(mark: Mark) -> tuple[float, float, str]:
    """Return a mark's identity to the millisecond. An editor may have saved the file with more decimals than we do."""
    return round(mark.start, 3), round(mark.end, 3), mark.label


def _changed(marks: list[Mark], old: Mark | None, new: Mark | None) -> list[Mark]:
    """Return a recording's marks with ``old`` removed and ``new`` added. Either may be ``None``.

    Two browser tabs may each send a change, and one stretch must not become two marks. So a mark that is simply added
    replaces any that mean the same occurrence, and a change that has already been made does nothing.

    Raises:
        Conflict: If ``old`` is to be replaced, but is gone, and ``new`` is not there either.
        InputError: If the recording would have too many marks.
    """
    kept = marks
    if old is not None:
        kept = [mark for mark in marks if _rounded_identity(mark) != _identity(old)]
    if new is None:
        return kept
    if old is None:
        kept = [mark for mark in kept if not mark.is_same_occurrence(new)]
    elif len(kept) == len(marks) and new not in marks:
        raise Conflict("it has been changed elsewhere, perhaps in another tab; look at it again")
    kept = [mark for mark in kept if _identity(mark) != _identity(new)]
    if len(kept) >= _MOST_MARKS:
        raise InputError(f"a recording can have {_MOST_MARKS:,} marks")
    return sorted([*kept, new])
