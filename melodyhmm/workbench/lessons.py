"""A *lesson*, which is what one teaching leaves, and the files that keep it in the folder of marks.

Each classifier gets a file of its own, which is never written again. The file of the lesson names one of them, and is
replaced last and all at once. So whenever the process is killed, the folder has one whole lesson: the old or the new.
"""

import threading
from pathlib import Path
from typing import NamedTuple

from melodyhmm.store.catalogues import signature_or_none
from melodyhmm.workbench.documents import reading_document, write_document

FORMAT_VERSION = 1
LESSON_FILE = "melodyhmm-lesson.json"
_CLASSIFIERS = "melodyhmm-classifiers"


class StoredProposal(NamedTuple):
    """A segment that a classifier found: its seconds, the number of its figure, and its probability."""

    start: float
    end: float
    figure: int
    probability: float


class FigureTrial(NamedTuple):
    """How a figure did on held-out marks. ``learning.held_out_labels.ClassResult`` explains the fields."""

    figure: int
    held_out: int
    found: int
    false_alarms: int
    taken_for: int | None


class Lesson(NamedTuple):
    """A classifier, and what it has found.

    Attributes:
        classifier: The number of its file.
        inputs: What its networks read, if that is known.
        classes: The number of the figure that each of its classes is, by the class's name.
        trials: Those of its figures, if it was trained here.
        marks_digest: The digest of the marks from which it learned, if it was trained here.
        proposals: Each labelled recording's proposals in order of time, by the recording's ``content_key``.
        warnings: What training and labelling warned of.
    """

    classifier: int
    inputs: str | None
    classes: dict[str, int]
    trials: list[FigureTrial]
    marks_digest: str | None
    proposals: dict[str, list[StoredProposal]]
    warnings: list[str]


class Lessons:
    """The classifiers and the latest lesson in a folder of marks."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = folder / LESSON_FILE
        self._lock = threading.Lock()
        self._signature: object = None  # of the file, when it was last read
        self._lesson: Lesson | None = None
        self.latest()  # fails now if it is damaged, or of a newer format

    def latest(self) -> Lesson | None:
        """Return the latest lesson, if there is one. It is the same object for as long as its file stays the same."""
        with self._lock:
            signature = signature_or_none(self._file)
            if signature != self._signature:
                self._lesson = self._read() if signature else None
                self._signature = signature
            return self._lesson

    def keep(self, lesson: Lesson) -> None:
        """Make a lesson the latest. Its classifier must have been saved."""
        trials = [trial._asdict() for trial in lesson.trials]
        write_document(self._file, FORMAT_VERSION, lesson._asdict() | {"trials": trials})

    def classifiers(self) -> list[int]:
        """List the numbers of all the classifiers that are kept, the oldest first."""
        stems = [path.stem for path in (self._folder / _CLASSIFIERS).glob("*.safetensors")]
        return sorted(int(stem) for stem in stems if stem.isdecimal())

    def classifier_path(self, number: int) -> Path:
        return self._folder / _CLASSIFIERS / f"{number}.safetensors"

    def _read(self) -> Lesson:
        with reading_document(self._file, FORMAT_VERSION, "delete it, and teach again; no mark is lost") as kept:
            proposals = {key: [StoredProposal(*row) for row in rows] for key, rows in kept["proposals"].items()}
            trials = [FigureTrial(**trial) for trial in kept["trials"]]
            lesson = Lesson(*(kept[name] for name in Lesson._fields))
            return lesson._replace(proposals=proposals, trials=trials)
