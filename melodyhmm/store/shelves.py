"""Recordings that are searched together again and again, so that what is worked out about them is worth keeping."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from xxhash import xxh3_128_digest

from melodyhmm.store.recordings import Recording

# These two go by `Recording.midi`: the first value is for audio, and the second for notes.
_SHARD_SECONDS = {False: 2 * 3600, True: 50 * 3600}  # the most music that a shard is planned to have
_UNSHARED_SECONDS = {False: 900, True: 50 * 3600}  # less is one shard, since each costs a shortlist
_SHARD_FILES = 4096  # the most that a shard has
_SHARD_MULTIPLE = 4  # the number of shards is a multiple of this, so that two or four workers end together


class Shelf(dict[int, Recording]):
    """Recordings that are all audio or all notes, by their numbers in the collection.

    A shelf keeps what it has worked out about its recordings, so it must not be changed once it is in use.
    """

    @classmethod
    def of(cls, recordings: Mapping[int, Recording]) -> "Shelf":
        """Give the recordings as a shelf. One that is a shelf already is given back, with all that it keeps."""
        return recordings if isinstance(recordings, Shelf) else cls(recordings)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the recordings alone, without what has been worked out about them."""
        return Shelf, (dict(self),)

    @property
    def first(self) -> Recording:
        """The first recording, which stands for all in their kind and their ``maker``."""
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
        """Deal the recordings out to a number of ``hands``, such as GPUs, by their numbers modulo ``hands``."""
        if hands not in self._deals:
            shelves = [Shelf() for _ in range(hands)]
            for number, recording in self.items():
                shelves[number % hands][number] = recording
            self._deals[hands] = shelves
        return self._deals[hands]

    def shards(self, scale: int = 1) -> list["Shelf"]:
        """Cut the shelf into runs of recordings that are about equally long, and ``scale`` times as long as usual.

        A first pass keeps a number of candidates from each shard. So the shards depend on the collection alone, and
        never on the number of workers.
        """
        if scale not in self._shards:
            self._shards[scale] = list(self._cut(scale))
        return self._shards[scale]

    def _planned_shards(self, scale: int) -> int:
        """Count the shards that the shelf's length calls for."""
        midi = self.first.midi
        multiple = _SHARD_MULTIPLE if self.seconds > _UNSHARED_SECONDS[midi] * scale else 1
        full_shards = self.seconds / (_SHARD_SECONDS[midi] * scale)
        return multiple * max(1, math.ceil(full_shards / multiple))

    def _cut(self, scale: int) -> Iterator["Shelf"]:
        """Yield the shards. One ends before the recording whose middle is past its share, or at its limit of files."""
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
