"""What a person has marked as right or wrong, kept as Audacity labels in a folder. ``docs/web.md`` has the format."""

import json
import os
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import NamedTuple

from filelock import FileLock

from melodyhmm.errors import FileError, InputError, printable, require_number
from melodyhmm.io.files import encode_text, make_folder, read_text, write_atomically
from melodyhmm.io.labels import class_name
from melodyhmm.io.tables import read_labels

FORMAT_VERSION = 1
_FORMAT_FILE, _LOCK_FILE = "melodyhmm-marks.json", ".lock"
_SUFFIXES = {True: ".txt", False: ".wrong"}  # nothing that looks for labels reads the second
_LONGEST_LABEL, _MOST_MARKS = 2000, 20_000


class Mark(NamedTuple):
    start: float  # seconds
    end: float
    label: str
    right: bool

    def checked(self, seconds: float) -> "Mark":
        """As it is stored, for a recording of that length."""
        require_number("start", self.start, 0, round(seconds, 3))
        require_number("end", self.end, 0, 1e6)
        start, end, label = round(self.start, 3), round(min(self.end, seconds), 3), class_name(self.label)
        if end <= start:
            raise InputError("a mark must end after it starts")
        if not 0 < len(label) <= _LONGEST_LABEL or printable(label) != label:
            raise InputError(f"a label must have from 1 to {_LONGEST_LABEL:,} characters, on one line")
        return Mark(start, end, label, self.right)


def holds_marks(folder: Path) -> bool:
    return os.path.isfile(folder / _FORMAT_FILE)  # noqa: PTH113 (Path's can raise)


class Marks:
    """A recording goes by its path inside the collection. The folder is made when the first mark is."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if holds_marks(folder):
            try:
                is_newer = json.loads(read_text(folder / _FORMAT_FILE))["version"] > FORMAT_VERSION
            except (ValueError, KeyError, TypeError):
                raise FileError(folder / _FORMAT_FILE, "damaged; delete it, and the marks will be read") from None
            if is_newer:
                raise FileError(folder, "these marks were written by a newer melodyhmm; upgrade to read them")

    def of(self, recording: PurePath) -> list[Mark]:
        """In order of time. One that a crash left as both right and wrong is right."""
        return sorted({mark[:3]: mark for right in (False, True) for mark in self._read(recording, right)}.values())

    def change(self, recording: PurePath, old: Mark | None, new: Mark | None) -> list[Mark]:
        """Put ``new`` in the place of ``old``, on disk, and give all of the recording's marks."""
        make_folder(self._path(recording, True).parent)
        try:
            with FileLock(self.folder / _LOCK_FILE, timeout=30):
                if not holds_marks(self.folder):
                    write_atomically(self.folder / _FORMAT_FILE, json.dumps({"version": FORMAT_VERSION}).encode())
                gone = {mark[:3] for mark in (old, new) if mark}
                marks = sorted([mark for mark in self.of(recording) if mark[:3] not in gone] + ([new] if new else []))
                if len(marks) > _MOST_MARKS:
                    raise InputError(f"a recording can have {_MOST_MARKS:,} marks")
                first = new is None or new.right  # the file that gains goes first, so that a crash loses nothing
                for right in (first, not first):
                    self._write(recording, right, (mark for mark in marks if mark.right == right))
        except OSError as error:
            raise FileError(self.folder, error) from None
        return marks

    def _path(self, recording: PurePath, right: bool) -> Path:
        if recording.is_absolute() or ".." in recording.parts:
            raise InputError(f"{printable(str(recording))} is not inside the collection")
        return self.folder / recording.with_name(recording.name + _SUFFIXES[right])

    def _read(self, recording: PurePath, right: bool) -> list[Mark]:
        if not (os.path.isfile(path := self._path(recording, right)) and path.stat().st_size):  # noqa: PTH113
            return []
        return [Mark(row.seconds("start"), row.seconds("end"), row.cells["label"], right) for row in read_labels(path)]

    def _write(self, recording: PurePath, right: bool, marks: Iterable[Mark]) -> None:
        if text := "".join(f"{mark.start:.3f}\t{mark.end:.3f}\t{mark.label}\n" for mark in marks):
            write_atomically(self._path(recording, right), encode_text(text, is_csv=False))
        else:
            self._path(recording, right).unlink(missing_ok=True)
