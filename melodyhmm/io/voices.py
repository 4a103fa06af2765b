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
        """Select the notes that belong to a stretch of time, and cut them to fit it.

        A note belongs if what lies in the stretch is at least half of the note, half of the stretch, or half a second.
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
        channel: The MIDI channel, from 1. It is 0 for several channels joined, each of which is also a track of its
            own. A score has no channels.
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
        tracks: Those that have pitched notes.
        title: The title that the file gives it.
        bars: ``[bars, 2]``, the start in seconds and the number of each bar, as they are played. MIDI has none.
        has_tempo: Whether the file gives a tempo. If not, the times are those of a usual one.
        number: The place of the piece in its file, from 1.
    """

    tracks: list[Track]
    title: str | None = None
    bars: NDArray | None = None
    has_tempo: bool = True
    number: int = 1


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
    """Make a melody of a voice's notes, one at a time.

    Each note lasts from its onset to the next, unless a long silence follows it, which becomes a rest. Of notes that
    start together, only the last is kept. ``heard`` says that the notes come from a recording.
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
    """Play a melody once through, at its likeliest tempo, with each note at its first choice of pitch."""
    lengths = [note.seconds for note in melody.notes]
    edges = np.cumsum([0, *lengths]) * melody.pace
    is_sounding = np.array([bool(note.pitches) for note in melody.notes])
    starts = edges[:-1][is_sounding]
    ends = edges[1:][is_sounding]
    return Voice(starts, ends, np.array(melody.pitches))
