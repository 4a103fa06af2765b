"""Every change that a person makes to the marks and the figures, each as one step that can be undone."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError, InputError
from melodyhmm.io.labels.marked import Mark, Marked, TimeRange, checked_label
from melodyhmm.io.labels.marks import Edit, Marks, Revision
from melodyhmm.store.recordings import Recording
from melodyhmm.workbench.figures import FigureList
from melodyhmm.workbench.served_files import ServedFiles

_STEPS_KEPT = 500
Changes = Mapping[Recording, Callable[[Marked], Marked]]


class MarkChange(NamedTuple):
    """The mark ``new`` is to take the place of the mark ``old``. Either may be ``None``."""

    recording: Recording
    old: Mark | None
    new: Mark | None


class AllMarks(NamedTuple):
    """The marks of a collection. A file of marks that an editor has spoilt stops the work on its recording alone."""

    marked: dict[Recording, Marked]
    damaged: dict[Recording, FileError]

    def whole(self) -> dict[Recording, Marked]:
        """Return the marks for work that must not miss any, or raise the first error."""
        for error in self.damaged.values():
            raise error
        return self.marked


class MarkingStep(NamedTuple):
    """What one action changed: the marks of some recordings, and the list of figures."""

    revisions: dict[Recording, Revision]
    figures_before: FigureList
    figures_after: FigureList

    def backwards(self) -> "MarkingStep":
        revisions = {recording: Revision(after, before) for recording, (before, after) in self.revisions.items()}
        return MarkingStep(revisions, self.figures_after, self.figures_before)


class Marking:
    """A folder of marks with its figures, and the history of the changes since the server started.

    Each method reads the folder afresh, so other tabs and other programs may change it too. Each change is on disk when
    its method returns.
    """

    def __init__(self, marks: Marks) -> None:
        self.marks = marks
        self._done: deque[MarkingStep] = deque(maxlen=_STEPS_KEPT)
        self._undone: list[MarkingStep] = []
        # The folder's own lock would do, but a thread that waits for that one only looks every 50 ms.
        self._lock = threading.RLock()
        self.stored_figures()  # fails now if it is damaged, or of a newer format

    @property
    def can_undo(self) -> bool:
        return bool(self._done)

    @property
    def can_redo(self) -> bool:
        return bool(self._undone)

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        """Keep other threads and other servers from changing the folder during the block."""
        with self._lock, self.marks.locked():
            yield

    def of(self, files: ServedFiles, recording: Recording) -> Marked:
        with self._lock:
            return self.marks.of(files.root, files.paths, Path(recording.name))

    def of_all(self, files: ServedFiles) -> AllMarks:
        """Read the marks of every recording that has some."""
        with self._lock:
            by_path = self.marks.of_all(files.root, files.paths)
        everything = AllMarks({}, {})
        for path, outcome in by_path.items():
            if isinstance(outcome, FileError):
                everything.damaged[files.by_path[path]] = outcome
            else:
                everything.marked[files.by_path[path]] = outcome
        return everything

    def stored_figures(self) -> FigureList:
        return FigureList.read(self.marks.folder)

    def figures(self, marked: Iterable[Marked]) -> FigureList:
        """Read the list of figures, and add any that only these marks name, as those of another program may."""
        return self.stored_figures().including(labels_in(marked))

    def numbers_of(self, names: Collection[str]) -> dict[str, int]:
        """Give the numbers of some figures. Those that are new are added to the stored list."""
        with self.unchanging():
            figures = self.stored_figures().including(names)
            figures.write(self.marks.folder)
        return {name: figures.named(name).number for name in names}

    def change_marks(
        self, files: ServedFiles, changes: Iterable[MarkChange], dispensable: Collection[str] = ()
    ) -> MarkingStep:
        """Add, move, relabel or remove any number of marks. A ``dispensable`` figure goes if it has none left."""
        pairs: dict[Recording, list[tuple[Mark | None, Mark | None]]] = {}
        for recording, old, new in changes:
            stored_old = old.as_stored(recording.seconds) if old else None
            stored_new = new.checked(recording.seconds) if new else None
            pairs.setdefault(recording, []).append((stored_old, stored_new))
        by_recording = {recording: partial(Marked.with_changes, changes=own) for recording, own in pairs.items()}
        return self.act(files, by_recording, dispensable=dispensable)

    def set_complete(self, files: ServedFiles, recording: Recording, stretch: TimeRange, complete: bool) -> MarkingStep:
        """Say that a stretch is completely marked, or take that back."""
        checked = stretch.checked(recording.seconds)
        return self.act(files, {recording: lambda marked: marked.with_complete(checked, complete)})

    def add_figure(self, files: ServedFiles, name: str) -> MarkingStep:
        """Add a figure that has no marks yet. If there is one of that name, nothing changes."""
        return self.act(files, {}, lambda figures: figures.including([checked_label(name)]))

    def change_figure(
        self, files: ServedFiles, name: str, new_name: str | None, colour: str | None, key: str | None
    ) -> MarkingStep:
        """Give a figure another name, colour or key; ``None`` leaves one as it is. A name that is taken merges two."""

        def changed(figures: FigureList) -> FigureList:
            if colour is not None:
                figures = figures.with_colour(name, colour)
            if key is not None:
                figures = figures.with_key(name, key)
            return figures.renamed(name, name if new_name is None else new_name)

        with self._lock:
            changes = {} if new_name is None else self._relabelling(files, name, checked_label(new_name))
            return self.act(files, changes, changed)

    def delete_figure(self, files: ServedFiles, name: str) -> MarkingStep:
        """Delete a figure with all its marks. Its proposals are no longer shown."""
        with self._lock:
            return self.act(files, self._relabelling(files, name, None), lambda figures: figures.without(name))

    def marks_not_served(self, files: ServedFiles, name: str) -> int:
        """Count a figure's marks in the recordings that are left out or away, which no change reaches."""
        with self._lock:
            others = self.marks.of_others(files.root, files.paths)
        return sum(mark.label == name for marked in others for mark in marked.marks)

    def act(
        self,
        files: ServedFiles,
        changes: Changes,
        change_figures: Callable[[FigureList], FigureList] | None = None,
        dispensable: Collection[str] = (),
    ) -> MarkingStep:
        """Change some recordings' marks and the list of figures, as one step. An ``InputError`` changes nothing.

        Args:
            files: The collection.
            changes: For each recording that is to change, the function from its marks to its new marks.
            change_figures: The same for the list of figures. A mark with a new label adds its figure in any case.
            dispensable: The names of figures that are to go if they have no mark left afterwards.
        """
        with self.unchanging():
            marked = self.of_all(files).marked
            stored = self.stored_figures()
            before = stored.including(labels_in(marked.values()))
            after = change_figures(before) if change_figures else before
            revisions = self._edit(files, changes)
            marked |= {recording: revision.after for recording, revision in revisions.items()}
            labels = labels_in(marked.values())
            after = after.including(labels)
            for name in set(dispensable) - labels:
                if after.find(name):
                    after = after.without(name)
            if after != stored:
                after.write(self.marks.folder)
            step = MarkingStep(revisions, before, after)
            if revisions or after != before:
                self._done.append(step)
                self._undone.clear()
            return step

    def undo(self, files: ServedFiles) -> MarkingStep:
        """Take the latest step back, and return the change that this made."""
        with self._lock:
            if not self._done:
                raise InputError("there is nothing to undo")
            step = self._repeat(files, self._done[-1].backwards())
            self._undone.append(self._done.pop())
            return step

    def redo(self, files: ServedFiles) -> MarkingStep:
        """Take the step again that was last undone, and return the change that this made."""
        with self._lock:
            if not self._undone:
                raise InputError("there is nothing to redo")
            step = self._repeat(files, self._undone[-1])
            self._done.append(self._undone.pop())
            return step

    def _repeat(self, files: ServedFiles, step: MarkingStep) -> MarkingStep:
        """Make a step's changes to the marks as they now are, in its recordings under whatever names they now have."""
        changes = {
            files.successor_of(recording): partial(Marked.with_difference, before=before, after=after)
            for recording, (before, after) in step.revisions.items()
        }
        with self.marks.locked():
            revisions = self._edit(files, changes)
            before = self.stored_figures()
            after = before.with_difference(step.figures_before, step.figures_after)
            after.write(self.marks.folder)
        return MarkingStep(revisions, before, after)

    def _edit(self, files: ServedFiles, changes: Changes) -> dict[Recording, Revision]:
        """Store the changes, and return the revisions of those recordings whose marks are now different."""
        edits = {Path(recording.name): Edit(recording.seconds, change) for recording, change in changes.items()}
        by_path = self.marks.edit(files.root, files.paths, edits)
        revisions = {recording: by_path[Path(recording.name)] for recording in changes}
        return {recording: own for recording, own in revisions.items() if own.before != own.after}

    def _relabelling(self, files: ServedFiles, old: str, new: str | None) -> Changes:
        """Make the change that gives a figure's marks a new label, or removes them, in each recording that has any."""
        marked = self.of_all(files).whole()
        name = self.figures(marked.values()).named(old).name
        change = partial(Marked.relabelled, old=name, new=new)
        return {recording: change for recording, own in marked.items() if name != new and name in labels_in([own])}


def labels_in(marked: Iterable[Marked]) -> set[str]:
    """Collect the labels of some recordings' marks. An editor may have saved a mark with none."""
    return {mark.label for own in marked for mark in own.marks if mark.label}
