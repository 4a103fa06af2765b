"""Tables that the index keeps for many files together. Each is an entry, known by the content of all those files.

Its *sketch*, the least of their digests, tells which earlier tables a new one replaces, and when it is of no more use.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from heapq import nsmallest

import numpy as np
from xxhash import xxh3_128_digest

from melodyhmm.errors import FileError
from melodyhmm.features.analyser import Features
from melodyhmm.store.folder import NOTE_FEATURES, Index
from melodyhmm.store.packs import DamagedEntry, Entries

RUNS = "runs-1"
_SKETCH, _SKETCH_SIZE = "sketch", 32


def stored_runs(index: Index, digests: Sequence[bytes], notes: int, make: Callable[[], Features]) -> Features:
    """The runs of these files' ``notes``, in this order. They are made and kept if they are missing or damaged."""
    key = xxh3_128_digest(b"".join((f"{NOTE_FEATURES} {notes}".encode(), *digests)))
    if place := index.contents(RUNS, afresh=True).get(key):
        with suppress(DamagedEntry):
            pack = index.pack(place[0])
            return {name: pack.read(place[1], name) for name in pack.names - {_SKETCH}}
    tables, sketch, paths = make(), nsmallest(_SKETCH_SIZE, set(digests)), set(index.packs(RUNS))
    unrelated = {path for _, path, other in sketches(index) if 2 * len(other.intersection(sketch)) <= len(sketch)}
    with suppress(FileError):  # the search has them all the same
        rows = np.frombuffer(b"".join(sketch), np.uint8).reshape(len(sketch), -1)
        index.store(RUNS, [Entries.of(key, tables | {_SKETCH: rows})])
        for path in paths - unrelated:
            index.delete(path)
    return tables


def sketches(index: Index) -> Iterator[tuple[bytes, str, set[bytes]]]:
    """Each table's digest, its pack and its sketch."""
    for digest, (path, entry) in list(index.contents(RUNS, afresh=True).items()):
        with suppress(DamagedEntry):
            yield digest, path, {row.tobytes() for row in index.pack(path).read(entry, _SKETCH)}
