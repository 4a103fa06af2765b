"""The workbench of one served collection: its marks, its lessons, and the job that makes the next lesson."""

import threading
from collections.abc import Callable
from typing import Any

from melodyhmm.io.labels.label import class_name
from melodyhmm.io.labels.marked import Marked
from melodyhmm.io.labels.marks import Marks
from melodyhmm.open_collection import OpenCollection
from melodyhmm.store.recordings import Recording
from melodyhmm.workbench.background import BackgroundJob
from melodyhmm.workbench.lessons import Lesson, Lessons
from melodyhmm.workbench.marking import MarkChange, Marking
from melodyhmm.workbench.occurrences import RecordingState, state_of
from melodyhmm.workbench.served_files import ServedFiles, content_key
from melodyhmm.workbench.survey import Survey
from melodyhmm.workbench.teaching import Teaching, marks_digest

_STOPPING_SECONDS = 5.0  # how long a request to stop waits for the job to end


class Workbench:
    """Everything that is kept in one folder of marks. Any thread may ask it."""

    def __init__(self, marks: Marks, collection: OpenCollection) -> None:
        self.marking = Marking(marks)
        self.lessons = Lessons(marks.folder)
        self.teaching = Teaching(collection, self.marking, self.lessons)
        self._job: BackgroundJob | None = None
        self._starting = threading.Lock()
        # Each recording's last state by its name, with what that was made of. A key press changes only one.
        self._states: dict[str, tuple[tuple, RecordingState]] = {}

    def survey(self, files: ServedFiles) -> Survey:
        """Read the marks, the figures and the latest lesson, and put them together."""
        marked, damaged = self.marking.of_all(files)
        figures = self.marking.figures(marked.values())
        lesson = self.lessons.latest()
        names = figures.names_by_number()
        states = {}
        for recording in files.listing.recordings:
            has_proposals = lesson is not None and bool(lesson.proposals.get(content_key(recording)))
            if recording in marked or (has_proposals and recording not in damaged):
                states[recording] = self._state(recording, marked.get(recording, Marked()), lesson, names)
        return Survey(figures, lesson, states, list(damaged.values()))

    def state(self, files: ServedFiles, recording: Recording) -> RecordingState:
        """Give what ``survey`` would give for one recording."""
        marked = self.marking.of(files, recording)
        names = self.marking.stored_figures().names_by_number()
        return self._state(recording, marked, self.lessons.latest(), names)

    def change_mark(self, files: ServedFiles, change: MarkChange) -> None:
        """Change one mark, as a hit's card does.

        Such a mark's first label is its query, which would stay in the list of figures long after it was corrected. So
        a figure goes with its last mark here, unless a classifier has learned it.
        """
        lesson = self.lessons.latest()
        names = self.marking.stored_figures().names_by_number()
        learned = {names.get(number) for number in lesson.classes.values()} if lesson else set()
        old_labels = [class_name(change.old.label)] if change.old else []
        self.marking.change_marks(files, [change], [label for label in old_labels if label not in learned])

    def lesson_status(self, files: ServedFiles, survey: Survey) -> dict[str, Any] | None:
        """Describe the latest lesson, and what has changed since: the marks, or the collection."""
        lesson = survey.lesson
        if lesson is None:
            return None
        marked = {recording: state.marked for recording, state in survey.states.items()}
        return {
            "classifier": lesson.classifier,
            "classifiers": self.lessons.classifiers(),
            "inputs": lesson.inputs,
            "marks_changed": lesson.marks_digest != marks_digest(marked),
            "new_files": sum(content_key(recording) not in lesson.proposals for recording in files.listing.recordings),
            "warnings": lesson.warnings,
        }

    def job_status(self) -> dict[str, Any]:
        return self._job.status() if self._job else {"state": "idle", "error": None}

    def start(self, starting: Callable[[], BackgroundJob]) -> None:
        """Start a job with one of ``teaching``'s methods, or raise ``Conflict`` if one is under way."""
        with self._starting:
            if self._job:
                self._job.require_ended()
            self._job = starting()

    def stop(self) -> None:
        """Stop the job, if one is under way. The lesson before it stays."""
        if self._job:
            self._job.stop(_STOPPING_SECONDS)

    def _state(
        self, recording: Recording, marked: Marked, lesson: Lesson | None, names: dict[int, str]
    ) -> RecordingState:
        proposals = lesson.proposals.get(content_key(recording), []) if lesson else []
        makings = (marked, proposals, names)
        known = self._states.get(recording.name)
        if known is None or known[0] != makings:
            known = (makings, state_of(recording.name, *makings))
            self._states[recording.name] = known
        return known[1]
