"""The latest searches, each under an id, so that later requests can play and draw their hits."""

import secrets
import threading
from collections import OrderedDict

from melodyhmm.errors import Unknown
from melodyhmm.melody import Melody
from melodyhmm.output.hits import Hit, Hits
from melodyhmm.results.base import context_of

_SEARCHES_KEPT = 200


class RecentSearches:
    def __init__(self) -> None:
        self._searches: OrderedDict[str, Hits] = OrderedDict()
        self._lock = threading.Lock()

    def keep(self, hits: Hits) -> str:
        """Keep a search's hits, and return their id."""
        search_id = secrets.token_urlsafe(12)
        with self._lock:
            self._searches[search_id] = hits
            while len(self._searches) > _SEARCHES_KEPT:
                self._searches.popitem(last=False)
        return search_id

    def hits(self, search_id: str) -> Hits:
        hits = self._searches.get(search_id)
        if hits is None:
            raise Unknown("there is no such search, or it has expired; search again")
        return hits

    def query(self, search_id: str) -> Melody:
        """Return the melody that a search looked for. Each of the page's searches has exactly one."""
        [melody] = context_of(self.hits(search_id)).melodies.values()
        return melody

    def hit(self, search_id: str, rank: int) -> Hit:
        hits = self.hits(search_id)
        if not 1 <= rank <= len(hits):
            raise Unknown("there is no such hit")
        return hits[rank - 1]
