"""Shelves: fixed sets of recordings that are searched as a unit, and their division among workers.

A shelf is searched again and again, so what is worked out about it is worth keeping. A *shard* is a smaller shelf of
consecutive recordings, which one task searches.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from xxhash import xxh3_128_digest

from melodyhmm.store.recordings import Recording

# These two go by `Recording.midi`: the first value is for audio, and the second for notes.
_SHARD_SECONDS = {False: 2 * 3600, True: 50 * 3600}  # the most music that a shard is planned to have
_UNSHARED_SECONDS = {False: 900, True: 50 * 3600}  # up to this, one shard: each costs a list of candidates
_SHARD_FILES = 4096  # the most files that a shard has
_SHARD_MULTIPLE = 4  # the number of shards is a multiple of this, so that two or four workers end together


class Shelf(dict[int, Recording]):
    """Recordings that are all audio or all notes, by their numbers in the collection.

    A shelf keeps what it has worked out about its recordings, so it must not be changed once it is in use.
    """

    @classmethod
    def of(cls, recordings: Mapping[int, Recording]) -> "Shelf":
        """Wrap recordings as a shelf. One that is a shelf already is returned as it is, with its cached results."""
        return recordings if isinstance(recordings, Shelf) else cls(recordings)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the recordings alone, without what has been worked out about them."""
        return Shelf, (dict(self),)

    @property
    def first(self) -> Recording:
        """The first recording. All have the same ``midi`` and ``maker``, so those can be read from this one."""
        return next(iter(self.values()))

    @cached_property
    def seconds(self) -> float:
        """The total length of the recordings."""
        return sum(recording.seconds for recording in self.values())

    @property
    def digests(self) -> list[bytes]:
        """The recordings' content keys, in order."""
        return [recording.known.digest for recording in self.values() if recording.known]

    @cached_property
    def key(self) -> bytes | None:
        """A digest of the recordings' contents and numbers, or ``None`` if any of them is samples in memory."""
        digests = self.digests
        if not all(digests):
            return None
        numbers = str(list(self)).encode()
        return xxh3_128_digest(b"".join(digests) + numbers)

    @cached_property
    def _deals(self) -> dict[int, list["Shelf"]]:
        """The answers of ``dealt`` so far, by the number of hands."""
        return {}

    @cached_property
    def _shards(self) -> dict[int, list["Shelf"]]:
        """The answers of ``shards`` so far, by the scale."""
        return {}

    def dealt(self, hands: int) -> list["Shelf"]:
        """Split the shelf into ``hands`` shelves, such as one for each GPU. Recording ``n`` goes to ``n % hands``."""
        if hands not in self._deals:
            shelves = [Shelf() for _ in range(hands)]
            for number, recording in self.items():
                shelves[number % hands][number] = recording
            self._deals[hands] = shelves
        return self._deals[hands]

    def shards(self, scale: int = 1) -> list["Shelf"]:
        """Cut the shelf into shards of consecutive recordings, with about equal lengths of music.

        ``scale`` multiplies the usual size of a shard. The first pass of a search keeps a number of candidates from
        each shard, so the cuts affect its results. They therefore depend on the collection alone, and never on the
        number of workers.
        """
        if scale not in self._shards:
            self._shards[scale] = list(self._cut(scale))
        return self._shards[scale]

    def _planned_shards(self, scale: int) -> int:
        """Count the shards that keep each within ``_SHARD_SECONDS``, rounded up to a multiple of ``_SHARD_MULTIPLE``.

        A short shelf is one shard. The limit on a shard's files is not counted here.
        """
        midi = self.first.midi
        multiple = _SHARD_MULTIPLE if self.seconds > _UNSHARED_SECONDS[midi] * scale else 1
        full_shards = self.seconds / (_SHARD_SECONDS[midi] * scale)
        return multiple * max(1, math.ceil(full_shards / multiple))

    def _cut(self, scale: int) -> Iterator["Shelf"]:
        """Yield the shards in order.

        Cuts are planned at equal steps of the total length, and a recording goes to the side on which its middle lies.
        A shard also ends when it has as many files as are allowed.
        """
        shard_seconds = self.seconds / self._planned_shards(scale)
        next_cut = shard_seconds
        elapsed = 0.0
        shard = Shelf()
        for number, recording in self.items():
            seconds = recording.seconds
            is_past_cut = elapsed + seconds / 2 > next_cut
            if shard and (is_past_cut or len(shard) >= _SHARD_FILES * scale):
                yield shard
                shard = Shelf()
                if is_past_cut:
                    next_cut += shard_seconds
            shard[number] = recording
            elapsed += seconds
        yield shard
