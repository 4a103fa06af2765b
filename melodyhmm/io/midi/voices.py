"""Notes as arrays, and the melody that they hold."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.melody import LONGEST_NOTE_SECONDS, Melody, Note

CHORD_SECONDS = 0.035  # onsets this close are one chord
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
    """One channel of one track. ``number`` counts the file's tracks from 1."""

    number: int
    notes: Voice


def top_voice(notes: Voice) -> NDArray:
    """The indices of the highest note of each chord, less those that start under a higher note which goes on."""
    starts, ends, pitches = (column.tolist() for column in notes)
    kept: list[int] = []
    first = 0
    while first < len(starts):
        last = first + 1
        while last < len(starts) and starts[last] < min(starts[first] + CHORD_SECONDS, ends[first] - 1e-6):
            last += 1
        top = max(range(first, last), key=pitches.__getitem__)
        hidden = False
        if kept and pitches[kept[-1]] > pitches[top]:
            overlap = ends[kept[-1]] - starts[top]
            # Legato playing overlaps a little, and by steps rather than by wide leaps.
            slack = 0.02 if pitches[kept[-1]] - pitches[top] > 9 else 0.12
            outlasts_slack = overlap > max(slack, 0.15 * (ends[kept[-1]] - starts[kept[-1]]))
            hidden = outlasts_slack or overlap > 0.9 * (ends[top] - starts[top])
        if not hidden:
            kept.append(top)
        first = last
    return np.array(kept, np.int64)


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


def tune_of(name: str, tracks: list[Track]) -> Melody:
    """The top voice of the highest track that has a fair share of the notes."""
    voices = [track.notes.pick(top_voice(track.notes)) for track in tracks]
    starts, ends, pitches = (np.concatenate(column) for column in zip(*voices, strict=True))
    together = Voice(starts, ends, pitches).pick(np.argsort(starts, kind="stable"))
    # Microtonal and MPE files pass one tune from channel to channel, to give each note its own bend.
    if (together.ends[:-1] - together.starts[1:] < 0.5 * (together.ends - together.starts)[:-1]).all():
        return melody_of(name, together.pick(top_voice(together)))
    most = max(len(voice.starts) for voice in voices)
    candidates = [voice for voice in voices if len(voice.starts) >= min(most, max(3, most // 8))]
    return melody_of(name, max(candidates, key=lambda voice: voice.pitches.mean()))
