"""Notes as arrays, and the melody that they hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody, Note

CHORD_SECONDS = 0.035  # onsets this close are one chord
LONGEST_HOURS = 6  # of a piece
_REST_SECONDS = 1.0  # a shorter gap is articulation


class Voice(NamedTuple):
    """Notes in order of onset, each array ``[notes]``: seconds, and MIDI numbers with their bends."""

    starts: NDArray
    ends: NDArray
    pitches: NDArray

    def pick(self, which: NDArray | slice) -> "Voice":
        return Voice(self.starts[which], self.ends[which], self.pitches[which])

    def between(self, start: float, end: float) -> "Voice":
        """The notes that sound mostly in that stretch, or through most of it, cut to fit."""
        starts, ends = self.starts.clip(start, end), self.ends.clip(start, end)
        inside = 2 * (ends - starts) >= np.minimum(self.ends - self.starts, min(end - start, _REST_SECONDS))
        return Voice(starts, ends, self.pitches).pick(inside & (ends > starts))


class Track(NamedTuple):
    """One channel of a MIDI track, or one voice of a score's part. ``number`` counts the tracks or parts from 1."""

    number: int
    notes: Voice
    name: str = ""
    channel: int | None = None  # from 1, or 0 for several that are also tracks of their own; a score has none
    program: int | None = None  # General MIDI's, from 0
    has_lyrics: bool = False


class Piece(NamedTuple):
    """Tracks that sound together. ``bars`` has a row of start (seconds) and number for each bar, as it is played."""

    tracks: list[Track]
    title: str | None = None
    bars: NDArray | None = None
    has_tempo: bool = True
    number: int = 1  # in its file


def together(voices: Sequence[Voice]) -> tuple[Voice, NDArray]:
    """All the notes in order of onset, and the position in ``voices`` that each one came from."""
    joined = Voice(*(np.concatenate(column) for column in zip(*voices, strict=True)))
    order = np.lexsort((joined.pitches, joined.starts))
    return joined.pick(order), np.repeat(np.arange(len(voices)), [len(voice.starts) for voice in voices])[order]


def overlaps(notes: Voice) -> NDArray:
    """``[notes - 1]``: whether each note goes on for most of its length after the next one has begun."""
    return notes.ends[:-1] - notes.starts[1:] >= 0.5 * (notes.ends - notes.starts)[:-1]


def melody_of(name: str, voice: Voice, heard: bool = False) -> Melody:
    """One note at a time, each measured from its onset to the next."""
    notes = []
    for start, end, pitch, following in zip(*voice, [*voice.starts[1:], voice.ends[-1]], strict=True):
        rest = following - end if following - end > _REST_SECONDS else 0.0
        rest = max(rest, following - start - LONGEST_NOTE_SECONDS)  # a drone is cut short
        if following - start - rest > 0:
            notes.append(Note((float(pitch),), min(float(following - start - rest), LONGEST_NOTE_SECONDS)))
        if rest:
            notes.append(Note((), float(rest)))
    return Melody(name, tuple(notes), heard=heard, offset=float(voice.starts[0]))


def voice_of(melody: Melody) -> Voice:
    """Its notes once through, each at its first choice of pitch, and at its likeliest tempo."""
    times = np.cumsum([0, *(note.seconds for note in melody.notes)]) * melody.pace
    sounding = np.array([bool(note.pitches) for note in melody.notes])
    return Voice(times[:-1][sounding], times[1:][sounding], np.array(melody.pitches))
