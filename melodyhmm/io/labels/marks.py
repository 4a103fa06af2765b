"""Storing marks: the labelled stretches of recordings that a person has judged right or wrong in the web page.

A folder of marks has up to three files for each recording, in Audacity's label format: ``NAME.txt`` for the right
marks, ``NAME.wrong`` for the wrong ones, and ``NAME.complete`` for the stretches that are completely marked. ``NAME``,
called a name below, is usually the recording's path in its collection. The folder's register (``owners.py``) records
which recording each name belongs to. ``docs/workbench.md`` has the format.
"""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from melodyhmm.errors import FileError, printable
from melodyhmm.io.files import encode_text, make_folder, write_atomically
from melodyhmm.io.labels.headless import read_audacity
from melodyhmm.io.labels.label import Label, LabelFile
from melodyhmm.io.labels.marked import Mark, Marked, TimeRange
from melodyhmm.io.labels.owners import Ownership, Register
from melodyhmm.io.labels.telling import looks_like_labels

_LOCK_FILE = ".lock"
_LOCK_SECONDS = 30  # the longest wait for another process to finish its change
# No editor takes a file with either of the last two suffixes for labels.
_RIGHT = ".txt"
_WRONG = ".wrong"
_COMPLETE = ".complete"
MARK_SUFFIXES = (_RIGHT, _WRONG, _COMPLETE)
logger = logging.getLogger(__name__)


class Edit(NamedTuple):
    """A change that is to be made to one recording's marks."""

    seconds: float  # the recording's length, which the register keeps
    change: Callable[[Marked], Marked]


class Revision(NamedTuple):
    """A recording's marks before and after an edit."""

    before: Marked
    after: Marked


class Marks:
    """A folder of marks. It is made when the first mark is.

    Most methods take a ``root``, which is the collection's folder or its only file, and all the ``recordings`` that
    were found there. Both are needed to tell which marks belong to a recording that has been renamed.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = FileLock(folder / _LOCK_FILE, timeout=_LOCK_SECONDS)
        # What was last read under each name, with the state of its files then. A server asks at every key press.
        self._parsed: dict[str, tuple[list[tuple[int, ...]], Marked]] = {}
        self._register()  # fails now if the register is damaged, or of a newer format

    def match(self, root: Path, recordings: Sequence[Path]) -> Ownership:
        """Work out which of the ``recordings`` each file of marks belongs to."""
        return self._register().match(root, recordings)

    def of(self, root: Path, recordings: Sequence[Path], recording: Path) -> Marked:
        """Read the marks of one recording."""
        return self._marked(self.match(root, recordings).names.get(recording))

    def of_all(self, root: Path, recordings: Sequence[Path]) -> dict[Path, Marked | FileError]:
        """Read the marks of every recording that has some. One whose files cannot be read gets the error."""
        return {path: self._marked_or_error(name) for path, name in self.match(root, recordings).names.items()}

    def of_others(self, root: Path, recordings: Sequence[Path]) -> list[Marked]:
        """Read the marks that belong to none of the ``recordings``, as far as they can be read."""
        names = self._stored_names() - set(self.match(root, recordings).names.values())
        return [marked for marked in map(self._marked_or_error, names) if isinstance(marked, Marked)]

    def right_marks(self, root: Path, recordings: Sequence[Path]) -> dict[Path, list[Label]]:
        """Return the right marks of the recordings that have some, and warn of marks whose recording is gone."""
        return {path: file.labels for path, file in self.label_files(root, recordings).items() if file.labels}

    def label_files(self, root: Path, recordings: Sequence[Path]) -> dict[Path, LabelFile]:
        """Read the marks as training takes them, and warn of those whose recording has changed or is gone.

        A mark that a crash left as both right and wrong is right.
        """
        files = {}
        for recording, name in self._names_in_use(root, recordings).items():
            right = self._labels(name, _RIGHT)
            confirmed = {(label.start, label.end, label.text) for label in right}
            wrong = self._labels(name, _WRONG)
            wrong = [label for label in wrong if (label.start, label.end, label.text) not in confirmed]
            complete = self._labels(name, _COMPLETE)
            if everything := right + wrong + complete:
                stretches = tuple(TimeRange(label.start, label.end) for label in complete)
                files[recording] = LabelFile(everything[0].path, right, tuple(wrong), is_marks=True, complete=stretches)
        return files

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other threads and processes from changing it during the block. Blocks may nest."""
        make_folder(self.folder)
        try:
            with self._lock:
                yield
        except OSError as error:
            raise FileError(error.filename or self.folder, error) from None

    def edit(self, root: Path, recordings: Sequence[Path], edits: Mapping[Path, Edit]) -> dict[Path, Revision]:
        """Change some recordings' marks on disk. If any change raises ``InputError``, none is made.

        Returns:
            A revision for each of the ``edits``, even for one that changed nothing.
        """
        with self.locked():
            register = self._register()
            names = register.match(root, recordings).names
            revisions = {}
            for recording, edit in edits.items():
                before = self._marked(names.get(recording))
                revisions[recording] = Revision(before, edit.change(before))
            changed = {path: edits[path].seconds for path, (before, after) in revisions.items() if before != after}
            if changed:
                for recording, name in register.enter(root, changed, names).items():
                    self._store(name, revisions[recording])
        return revisions

    def _names_in_use(self, root: Path, recordings: Sequence[Path]) -> dict[Path, str]:
        """Return the name of each marked recording, and warn of the recordings that have changed or are gone."""
        ownership = self.match(root, recordings)
        for recording in ownership.changed:
            logger.warning("%s has changed since it was marked, though it sounds the same", printable(str(recording)))
        for name in ownership.lost:
            path = self._path(name, _RIGHT)
            if looks_like_labels(path):
                problem = "the recording that it marks is gone, or is now another"
                logger.warning("%s is not used: %s", printable(str(path)), problem)
        return ownership.names

    def _register(self) -> Register:
        """Read the register afresh."""
        return Register(self.folder, self._stored_names())

    def _stored_names(self) -> set[str]:
        """Collect the names that have a file of any kind."""
        names = set()
        for path in self.folder.rglob("*"):
            is_metadata = path.name.startswith("._")  # of macOS
            if path.suffix in MARK_SUFFIXES and not is_metadata:
                names.add(path.relative_to(self.folder).with_suffix("").as_posix())
        return names

    def _path(self, name: str, suffix: str) -> Path:
        return self.folder / (name + suffix)

    def _labels(self, name: str, suffix: str) -> list[Label]:
        """Read one of the files that are stored under a name. It may be absent or empty."""
        path = self._path(name, suffix)
        if not (os.path.isfile(path) and path.stat().st_size):  # noqa: PTH113 (Path's can raise)
            return []
        return read_audacity(path)

    def _marked(self, name: str | None) -> Marked:
        """Read all that is stored under a name. A recording with no name has no marks."""
        if name is None:
            return Marked()
        state = [_state_of(self._path(name, suffix)) for suffix in MARK_SUFFIXES]
        if name not in self._parsed or self._parsed[name][0] != state:
            self._parsed[name] = (state, self._parse(name))
        return self._parsed[name][1]

    def _marked_or_error(self, name: str) -> Marked | FileError:
        try:
            return self._marked(name)
        except FileError as error:
            return error

    def _parse(self, name: str) -> Marked:
        right = [Mark(*_times_of(label), label.text, True) for label in self._labels(name, _RIGHT)]
        wrong = [Mark(*_times_of(label), label.text, False) for label in self._labels(name, _WRONG)]
        return Marked.of(right + wrong, map(_times_of, self._labels(name, _COMPLETE)))

    def _store(self, name: str, revision: Revision) -> None:
        """Write a recording's files. One that gains a row is written first, so that a crash loses no mark."""
        make_folder(self._path(name, _RIGHT).parent)
        self._parsed.pop(name, None)  # two writes can be too close for the files' times to differ
        before = _rows_by_suffix(revision.before)
        after = _rows_by_suffix(revision.after)
        gaining = [suffix for suffix in after if set(after[suffix]) - set(before[suffix])]
        others = [suffix for suffix in after if suffix not in gaining]
        for suffix in gaining + others:
            self._write(self._path(name, suffix), after[suffix])

    def _write(self, path: Path, rows: Sequence[str]) -> None:
        """Replace a file with these rows, or remove it if there are none."""
        if rows:
            write_atomically(path, encode_text("".join(rows), is_csv=False))
        else:
            path.unlink(missing_ok=True)


def _times_of(label: Label) -> TimeRange:
    """Round a row's times to milliseconds, as we would write them. An editor may have saved more decimals."""
    return TimeRange(round(label.start, 3), round(label.end, 3))


def _state_of(path: Path) -> tuple[int, ...]:
    """Return numbers that change whenever a file does. There are none if it is absent."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _rows_by_suffix(marked: Marked) -> dict[str, list[str]]:
    """Write a recording's marks as the lines of its three files."""
    rows: dict[str, list[str]] = {suffix: [] for suffix in MARK_SUFFIXES}
    for mark in marked.marks:
        rows[_RIGHT if mark.right else _WRONG].append(f"{mark.start:.3f}\t{mark.end:.3f}\t{mark.label}\n")
    for stretch in marked.complete:
        rows[_COMPLETE].append(f"{stretch.start:.3f}\t{stretch.end:.3f}\tcomplete\n")
    return rows
