"""The served collection: indexed in the background and kept current, with an id for each recent search."""

import secrets
import threading
import time
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path
from typing import Any

from melodyhmm.errors import InputError
from melodyhmm.io.files import expand
from melodyhmm.io.labels.marks import Marks, Subject
from melodyhmm.melody import Melody
from melodyhmm.open_collection import OpenCollection
from melodyhmm.output.hits import Hit, Hits
from melodyhmm.results.base import context_of, skipped_rows
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording

_SEARCHES_KEPT = 200
_QUICK_SECONDS, _PATIENCE_SECONDS, _RESTS_A_LOOK = 0.5, 10.0, 10


class NotReady(InputError):
    """The collection is still being indexed, or has nothing usable."""


class Unknown(InputError):
    """There is no such file, search or hit."""


class Library:
    def __init__(self, marks: Marks | None = None) -> None:
        self._marks = marks
        self._collection: OpenCollection | None = None
        self._error: str | None = None
        self._progress = (0, 0)
        self._searches: OrderedDict[str, Hits] = OrderedDict()
        self._looking: threading.Thread | None = None
        self._next_look = 0.0
        self._lock = threading.Lock()

    def note_progress(self, stage: str, done: int, total: int) -> None:
        if stage == "Indexing":
            self._progress = (done, total)

    def open(self, collection: OpenCollection) -> threading.Thread:
        """Start indexing, and return at once."""
        self._collection = collection
        return self._look()

    def _look(self) -> threading.Thread:
        """Look for new, changed and deleted files, unless that is under way or would take much of the time."""
        with self._lock:
            if self._looking is None or not (self._looking.is_alive() or time.monotonic() < self._next_look):
                self._looking = threading.Thread(target=self._index, name="melodyhmm-indexing", daemon=True)
                self._looking.start()
            return self._looking

    def _index(self) -> None:
        began = time.monotonic()
        try:
            self.collection.refresh()
            self._error = None
            seconds = 0.0 if self.collection.listing().extracted else time.monotonic() - began
            self._next_look = time.monotonic() + _RESTS_A_LOOK * seconds * (seconds > _QUICK_SECONDS)
        except InputError as error:
            self._error = str(error)
        except BaseException:
            self._error = "indexing stopped unexpectedly; the terminal says why"
            raise

    def _current(self, patience: float) -> Listing | None:
        """While a long file is being indexed, this is the collection as it was."""
        if self.collection.listed or self._error:
            self._look().join(patience)
        return self.collection.listed

    @property
    def collection(self) -> OpenCollection:
        assert self._collection is not None
        return self._collection

    def status(self) -> dict[str, Any]:
        if collection := self._current(_QUICK_SECONDS):
            counts = {"files": len(collection.recordings), "seconds": round(collection.seconds, 1)}
            return {
                "state": "ready",
                **counts,
                "skipped": skipped_rows(collection.skipped),
                "marks": self._marks and str(self._marks.folder),
            }
        if self._error:
            return {"state": "failed", "error": self._error}
        return {"state": "indexing", "done": self._progress[0], "total": self._progress[1]}

    def listing(self, patience: float = _QUICK_SECONDS) -> Listing:
        if (listing := self._current(patience)) is None:
            raise NotReady(self._error or "the collection is still being indexed; try again when that is done")
        return listing

    def recording(self, file: str) -> Recording:
        """A request's name is only ever looked up among the collection's, and never opened."""
        listing = self.collection.listed or self.listing()
        if (recording := listing.by_name.get(file)) is None:
            raise Unknown("the collection has no such file")
        return recording

    def subject(self, recording: Recording) -> Subject:
        """Give the recording as its marks are asked for."""
        listing = self.collection.listed or self.listing()
        collection = [Path(other.name) for other in listing.recordings]
        return Subject(Path(recording.name), recording.seconds, expand(self.collection.location), collection)

    @property
    def marks(self) -> Marks:
        if self._marks is None:
            raise InputError("marks=null keeps no marks; give melodyhmm serve a folder as marks=")
        return self._marks

    def search(self, melody: Melody, top: int | None) -> tuple[str, Hits]:
        self.listing(_PATIENCE_SECONDS)
        hits = self.collection.search(melody, {"top": top})
        search_id = secrets.token_urlsafe(12)
        with self._lock:
            self._searches[search_id] = hits
            while len(self._searches) > _SEARCHES_KEPT:
                self._searches.popitem(last=False)
        return search_id, hits

    def hits(self, search_id: str) -> Hits:
        if (hits := self._searches.get(search_id)) is None:
            raise Unknown("there is no such search, or it has expired; search again")
        return hits

    def query(self, search_id: str) -> Melody:
        """Return the melody that a search looked for. Each of the page's searches has exactly one."""
        [melody] = context_of(self.hits(search_id)).melodies.values()
        return melody

    def hit(self, search_id: str, rank: int) -> Hit:
        if not 1 <= rank <= len(hits := self.hits(search_id)):
            raise Unknown("there is no such hit")
        return hits[rank - 1]

    def melody_at(self, hit: Hit) -> Melody:
        melody = self.collection.reader().played_at(hit)
        return replace(melody, name=Path(hit.file).name + melody.name.removeprefix(hit.file))
