"""Notes as arrays, the tracks and pieces that hold them, and their conversion to and from a ``Melody``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody, Note

CHORD_SECONDS = 0.035  # Notes whose onsets are this close are one chord.
LONGEST_HOURS = 6  # A longer piece is refused.
_SHORTEST_REST_SECONDS = 1.0  # A shorter gap between notes is articulation, and not a rest.


class Voice(NamedTuple):
    """Notes in order of onset. They may overlap.

    Attributes:
        starts: ``[notes]``, in seconds.
        ends: ``[notes]``, in seconds.
        pitches: ``[notes]``, as MIDI numbers that include any bend or tuning.
    """

    starts: NDArray
    ends: NDArray
    pitches: NDArray

    def pick(self, which: NDArray | slice) -> "Voice":
        """Select notes by their indices, by a mask or by a slice."""
        return Voice(self.starts[which], self.ends[which], self.pitches[which])

    def between(self, start: float, end: float) -> "Voice":
        """Select the notes that sound between ``start`` and ``end`` seconds, and clip their times to that stretch.

        A note that only just reaches into the stretch is dropped. To be kept, its overlap with the stretch must be at
        least half of the shortest of three lengths: the note's, the stretch's, and ``_SHORTEST_REST_SECONDS`` (one
        second).
        """
        cut_starts = self.starts.clip(start, end)
        cut_ends = self.ends.clip(start, end)
        long_enough = min(end - start, _SHORTEST_REST_SECONDS)
        belongs = 2 * (cut_ends - cut_starts) >= np.minimum(self.ends - self.starts, long_enough)
        return Voice(cut_starts, cut_ends, self.pitches).pick(belongs & (cut_ends > cut_starts))


class Track(NamedTuple):
    """One channel of a MIDI track, or one voice of a score's part.

    Attributes:
        number: The place of the track or part in its file, from 1.
        notes: All its notes, chords included.
        name: The name that the file gives it.
        channel: The MIDI channel, from 1. It is 0 for a track that merges several channels, each of which is also kept
            as a track of its own. It is ``None`` in a score, which has no channels.
        program: The General MIDI instrument, from 0.
        has_lyrics: Whether words are sung to it.
    """

    number: int
    notes: Voice
    name: str = ""
    channel: int | None = None
    program: int | None = None
    has_lyrics: bool = False


class Piece(NamedTuple):
    """Tracks that sound together.

    Attributes:
        tracks: The tracks that have pitched notes. Drums are left out.
        title: The title that the file gives it.
        bars: ``[bars, 2]``, the start in seconds and the number of each bar, as they are played. MIDI has none.
        has_tempo: False for a score that marks no tempo, whose times are then those of a default one.
        number: The place of the piece in its file, from 1.
        beats: ``[rows, 4]``, with a row wherever a bar begins or the tempo changes: the second, the bar's number, the
            beat and the beats in a second. Beats are quarter notes, and count from 1 in each bar. MIDI has none.
    """

    tracks: list[Track]
    title: str | None = None
    bars: NDArray | None = None
    has_tempo: bool = True
    number: int = 1
    beats: NDArray | None = None


def end_to_end(voices: Sequence[Voice]) -> Voice:
    """Put several voices' notes one after another, without sorting them."""
    return Voice(*(np.concatenate(column) for column in zip(*voices, strict=True)))


def together(voices: Sequence[Voice]) -> tuple[Voice, NDArray]:
    """Merge several voices into one.

    Returns:
        All the notes, in order of onset and then of pitch; and ``[notes]``, the index of the voice that each came from.
    """
    starts = np.concatenate([voice.starts for voice in voices])
    ends = np.concatenate([voice.ends for voice in voices])
    pitches = np.concatenate([voice.pitches for voice in voices])
    counts = [len(voice.starts) for voice in voices]
    origins = np.repeat(np.arange(len(voices)), counts)
    order = np.lexsort((pitches, starts))
    return Voice(starts, ends, pitches).pick(order), origins[order]


def overlaps(notes: Voice) -> NDArray:
    """Mark the notes that go on for at least half of their length after the next note has begun.

    Returns:
        ``[notes - 1]``, true or false for each note but the last.
    """
    lengths = notes.ends - notes.starts
    overhangs = notes.ends[:-1] - notes.starts[1:]
    return overhangs >= 0.5 * lengths[:-1]


def melody_of(name: str, voice: Voice, heard: bool = False) -> Melody:
    """Convert a voice to a ``Melody``, which is a sequence of notes and rests with no overlaps.

    Each note lasts from its onset to the next, unless more than ``_SHORTEST_REST_SECONDS`` of silence follows it, which
    becomes a rest. So does whatever a note has beyond ``LONGEST_NOTE_SECONDS``. Of notes that start together, only the
    last is kept.

    Args:
        name: What to call the melody.
        voice: At least one note. The first onset becomes the melody's ``offset``.
        heard: Whether the notes were transcribed from a recording.
    """
    notes = []
    next_starts = [*voice.starts[1:], voice.ends[-1]]
    for start, end, pitch, next_start in zip(*voice, next_starts, strict=True):
        until_next = next_start - start
        gap = next_start - end
        rest = gap if gap > _SHORTEST_REST_SECONDS else 0.0
        rest = max(rest, until_next - LONGEST_NOTE_SECONDS)  # A drone is cut short.
        sounding = until_next - rest
        if sounding > 0:
            seconds = min(float(sounding), LONGEST_NOTE_SECONDS)
            notes.append(Note((float(pitch),), seconds))
        if rest:
            notes.append(Note((), float(rest)))
    return Melody(name, tuple(notes), heard=heard, offset=float(voice.starts[0]))


def voice_of(melody: Melody) -> Voice:
    """Convert a melody to notes with start and end times, counted from 0.

    The melody is taken once through, without its repeats, at its likeliest tempo. Rests become gaps, and a note that
    has a choice of pitches gets the first.
    """
    lengths = [note.seconds for note in melody.notes]
    edges = np.cumsum([0, *lengths]) * melody.pace
    is_sounding = np.array([bool(note.pitches) for note in melody.notes])
    starts = edges[:-1][is_sounding]
    ends = edges[1:][is_sounding]
    return Voice(starts, ends, np.array(melody.pitches))
