"""The served collection: indexed in the background, with an id for each recent search."""

import secrets
import threading
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path
from typing import Any

from melodyhmm.errors import InputError
from melodyhmm.jobs import Searcher
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit, Hits
from melodyhmm.output.text import clock
from melodyhmm.results.hit import skipped_rows
from melodyhmm.retrieval.collection import Collection

_SEARCHES_KEPT = 200


class NotReady(InputError):
    """The collection is still being indexed, or has nothing usable."""


class Library:
    def __init__(self, location: str) -> None:
        self.location = location
        self._searcher: Searcher | None = None
        self._collection: Collection | None = None
        self._error: str | None = None
        self._progress = (0, 0)
        self._searches: OrderedDict[str, Hits] = OrderedDict()
        self._lock = threading.Lock()

    def note_progress(self, stage: str, done: int, total: int) -> None:
        if stage == "Indexing":
            self._progress = (done, total)

    def open(self, searcher: Searcher) -> threading.Thread:
        """Start indexing, and return at once."""
        self._searcher = searcher

        def index() -> None:
            try:
                self._collection = searcher.open_collection(self.location)
            except InputError as error:
                self._error = str(error)
            except BaseException:
                self._error = "indexing stopped unexpectedly; the terminal says why"
                raise

        thread = threading.Thread(target=index, name="melodyhmm-indexing", daemon=True)
        thread.start()
        return thread

    @property
    def searcher(self) -> Searcher:
        assert self._searcher is not None
        return self._searcher

    def status(self) -> dict[str, Any]:
        if collection := self._collection:
            counts = {"files": len(collection.recordings), "seconds": round(collection.seconds, 1)}
            return {"state": "ready", **counts, "skipped": skipped_rows(collection.skipped)}
        if self._error:
            return {"state": "failed", "error": self._error}
        return {"state": "indexing", "done": self._progress[0], "total": self._progress[1]}

    def search(self, melody: Melody, top: int | None) -> tuple[str, Hits]:
        if self._collection is None:
            raise NotReady(self._error or "the collection is still being indexed; try again when that is done")
        hits, search_id = self.searcher.search_melodies([melody], self._collection, top), secrets.token_urlsafe(12)
        with self._lock:
            self._searches[search_id] = hits
            while len(self._searches) > _SEARCHES_KEPT:
                self._searches.popitem(last=False)
        return search_id, hits

    def hits(self, search_id: str) -> Hits | None:
        return self._searches.get(search_id)

    def melody_at(self, hit: Hit) -> Melody:
        name = f"{Path(hit.file).name}, {clock(hit.start)} to {clock(hit.end)}"
        return replace(self.searcher.queries.played_at(hit), name=name)
