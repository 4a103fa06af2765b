"""The served collection, which is indexed in the background and kept current, and its workbench."""

import threading
import time
from typing import Any

from melodyhmm.errors import InputError, NotReady
from melodyhmm.io.files import expand
from melodyhmm.io.labels.marks import Marks
from melodyhmm.open_collection import OpenCollection
from melodyhmm.results.base import skipped_rows
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.tasks.label import without_books
from melodyhmm.workbench.bench import Workbench
from melodyhmm.workbench.served_files import ServedFiles

_QUICK_SECONDS = 0.5  # most requests wait this long for a look at the files
_RESTS_A_LOOK = 10  # after a look that took longer, there is a rest of so many times its length


class Library:
    """What the routes share. A *look* lists the collection again, and indexes the files that are new or have changed.

    Args:
        marks: The folder of marks, or ``None`` to keep none.
    """

    def __init__(self, marks: Marks | None = None) -> None:
        self._marks = marks
        self._collection: OpenCollection | None = None
        self._workbench: Workbench | None = None
        self._files: ServedFiles | None = None
        self._error: str | None = None
        self._progress = (0, 0)
        self._looking: threading.Thread | None = None
        self._next_look = 0.0
        self._lock = threading.Lock()

    def note_progress(self, stage: str, done: int, total: int) -> None:
        if stage == "Indexing":
            self._progress = (done, total)

    def open(self, collection: OpenCollection) -> threading.Thread:
        """Start indexing, and return its thread at once."""
        self._collection = collection
        if self._marks:
            self._workbench = Workbench(self._marks, collection)
        return self._look()

    def close(self) -> None:
        """Stop any teaching, which would otherwise keep the process alive."""
        if self._workbench:
            self._workbench.stop()

    @property
    def collection(self) -> OpenCollection:
        assert self._collection is not None
        return self._collection

    @property
    def keeps_marks(self) -> bool:
        return self._workbench is not None

    @property
    def workbench(self) -> Workbench:
        if self._workbench is None:
            raise InputError("marks=null keeps no marks; give melodyhmm serve a folder as marks=")
        return self._workbench

    def status(self) -> dict[str, Any]:
        """Say whether the collection is being indexed, is ready or has failed."""
        if listing := self._current(_QUICK_SECONDS):
            return {
                "state": "ready",
                "files": len(listing.recordings),
                "seconds": round(listing.seconds, 1),
                "skipped": skipped_rows(listing.skipped),
                "marks": str(self._marks.folder) if self._marks else None,
            }
        if self._error:
            return {"state": "failed", "error": self._error}
        done, total = self._progress
        return {"state": "indexing", "done": done, "total": total}

    def files(self, patience: float = _QUICK_SECONDS) -> ServedFiles:
        """Take a look, wait up to ``patience`` seconds for it, and return the collection's files."""
        return self._served(self._current(patience))

    def known_files(self) -> ServedFiles:
        """Return the files as the last look found them. Drawing and marking ask far too often to take one each."""
        return self._served(self.collection.listed or self._current(_QUICK_SECONDS))

    def recording(self, file: str) -> Recording:
        return self.known_files().named(file)

    def one_line(self, file: str) -> Recording:
        """Look a recording up, and refuse a book of tunes, which has no single line of time."""
        recording = self.recording(file)
        _, books = without_books(Listing([recording]))
        if books:
            raise books[0]
        return recording

    def with_pitch(self, file: str) -> Recording:
        """Look a recording up, with its pitch and its loudness. If the model stores none, they are indexed now."""
        recording = self.one_line(file)
        listing = self.collection.listing(self.collection.setup.pitch_tracker)
        return listing.by_name.get(recording.name, recording)

    def _served(self, listing: Listing | None) -> ServedFiles:
        if listing is None:
            raise NotReady(self._error or "the collection is still being indexed; try again when that is done")
        files = self._files
        if files is None or files.listing is not listing:
            files = ServedFiles(expand(self.collection.location), listing)
            self._files = files
        return files

    def _current(self, patience: float) -> Listing | None:
        """Take a look, and return the listing. While a long file is being indexed, that is the collection as it was."""
        if self.collection.listed or self._error:
            self._look().join(patience)
        return self.collection.listed

    def _look(self) -> threading.Thread:
        """Start a look, unless one is under way or it is time to rest, and return the latest look's thread."""
        with self._lock:
            is_due = time.monotonic() >= self._next_look
            if self._looking is None or (is_due and not self._looking.is_alive()):
                self._looking = threading.Thread(target=self._index, name="melodyhmm-indexing", daemon=True)
                self._looking.start()
            return self._looking

    def _index(self) -> None:
        began = time.monotonic()
        try:
            self.collection.refresh()
            self._error = None
            seconds = time.monotonic() - began
            # A look that found new files says nothing about how long the next will take.
            was_slow = seconds > _QUICK_SECONDS and not self.collection.listing().extracted
            self._next_look = time.monotonic() + _RESTS_A_LOOK * seconds if was_slow else 0.0
        except InputError as error:
            self._error = str(error)
        except BaseException:
            self._error = "indexing stopped unexpectedly; the terminal says why"
            raise
