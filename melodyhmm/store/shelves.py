"""Recordings that are searched together again and again, so that what is worked out about them is worth keeping."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from xxhash import xxh3_128_digest

from melodyhmm.store.recordings import Recording

_SHARD_SECONDS = {False: 2 * 3600, True: 50 * 3600}  # of audio, and of MIDI
_UNSHARED_SECONDS = {False: 900, True: 50 * 3600}  # less is one shard, since each costs a shortlist
_SHARD_FILES = 4096
_SHARD_MULTIPLE = 4  # so that two or four workers end together


class Shelf(dict[int, Recording]):
    """All audio or all notes, by their numbers in the collection. It must not be changed."""

    @classmethod
    def of(cls, recordings: Mapping[int, Recording]) -> "Shelf":
        return recordings if isinstance(recordings, Shelf) else cls(recordings)

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, (dict(self),)

    @property
    def first(self) -> Recording:
        return next(iter(self.values()))

    @cached_property
    def seconds(self) -> float:
        return sum(recording.seconds for recording in self.values())

    @property
    def digests(self) -> list[bytes]:
        return [recording.known.digest for recording in self.values() if recording.known]

    @cached_property
    def key(self) -> bytes | None:
        """Of its contents and their numbers. Samples in memory have none."""
        digests = self.digests
        return xxh3_128_digest(b"".join((*digests, str(list(self)).encode()))) if all(digests) else None

    @cached_property
    def _pieces(self) -> dict[tuple[str, int], list["Shelf"]]:
        return {}

    def dealt(self, hands: int) -> list["Shelf"]:
        """By their numbers, modulo ``hands``."""
        if ("hands", hands) not in self._pieces:
            dealt = [Shelf({at: own for at, own in self.items() if at % hands == hand}) for hand in range(hands)]
            self._pieces["hands", hands] = dealt
        return self._pieces["hands", hands]

    def shards(self, scale: int = 1) -> list["Shelf"]:
        """Runs of recordings of about equal length, ``scale`` times as long as usual.

        A first pass keeps a number of candidates from each. So they depend on the collection alone, never on workers.
        """
        if ("shards", scale) not in self._pieces:
            self._pieces["shards", scale] = list(self._cut(scale))
        return self._pieces["shards", scale]

    def _cut(self, scale: int) -> Iterator["Shelf"]:
        total, midi = self.seconds, self.first.midi
        multiple = _SHARD_MULTIPLE if total > _UNSHARED_SECONDS[midi] * scale else 1
        share = total / (multiple * max(1, math.ceil(total / (_SHARD_SECONDS[midi] * scale) / multiple)))
        shard, elapsed, cut = Shelf(), 0.0, share
        for number, recording in self.items():
            is_due = elapsed + (seconds := recording.seconds) / 2 > cut
            if shard and (is_due or len(shard) >= _SHARD_FILES * scale):
                yield shard
                shard, cut = Shelf(), cut + share * is_due
            shard[number], elapsed = recording, elapsed + seconds
        yield shard
