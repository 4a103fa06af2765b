"""Storing, in the index, lookup tables that are computed from many files together.

These are the tables of *runs*, which say where each pattern of four consecutive notes occurs in a set of MIDI files and
scores (``align/runs.py``). They are stored as one entry of the index, under a key made from all those files' digests.

An entry's *sketch* is the 32 smallest of its files' digests, and so a sample of the files. The sketch tells which
earlier tables a new one replaces, and when a table is of no more use.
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

RUNS = "runs-1"  # the kind of features under which the tables of runs of notes are kept
_SKETCH = "sketch"  # the name of an entry's array
_SKETCH_SIZE = 32  # the most digests in a sketch


def stored_runs(index: Index, digests: Sequence[bytes], notes: int, make: Callable[[], Features]) -> Features:
    """Read some files' tables of runs from the index. If the tables are missing or damaged, make and keep them.

    Args:
        index: Where the tables are kept.
        digests: The files' content keys, in the order in which the tables have the files.
        notes: The number of notes that the tables are made from. It is part of their key.
        make: Computes the tables.
    """
    key = xxh3_128_digest(f"{NOTE_FEATURES} {notes}".encode() + b"".join(digests))
    if place := index.contents(RUNS, afresh=True).get(key):
        path, entry = place
        with suppress(DamagedEntry):
            pack = index.pack(path)
            return {name: pack.read(entry, name) for name in pack.names - {_SKETCH}}
    tables = make()
    with suppress(FileError):  # the search has the tables all the same
        _keep(index, key, tables, sketch=nsmallest(_SKETCH_SIZE, set(digests)))
    return tables


def _keep(index: Index, key: bytes, tables: Features, sketch: list[bytes]) -> None:
    """Store new tables, and delete the earlier ones that are damaged or are mostly of the same files.

    Earlier tables count as being of the same files if their sketch has more than half of the digests of the new one.
    """
    replaced = set(index.packs(RUNS))  # a pack whose sketch cannot be read stays in this set
    for _, path, other_sketch in sketches(index):
        shared_files = len(other_sketch.intersection(sketch))
        if 2 * shared_files <= len(sketch):
            replaced.discard(path)
    sketch_rows = np.frombuffer(b"".join(sketch), np.uint8).reshape(len(sketch), -1)
    index.store(RUNS, [Entries.of(key, tables | {_SKETCH: sketch_rows})])
    for path in replaced:
        index.delete(path)


def sketches(index: Index) -> Iterator[tuple[bytes, str, set[bytes]]]:
    """Yield ``(key, path of its pack, sketch)`` for each stored entry of runs whose sketch can be read."""
    places = list(index.contents(RUNS, afresh=True).items())  # a copy, since other threads may add to the contents
    for key, (path, entry) in places:
        with suppress(DamagedEntry):
            sketch_rows = index.pack(path).read(entry, _SKETCH)
            yield key, path, {row.tobytes() for row in sketch_rows}
