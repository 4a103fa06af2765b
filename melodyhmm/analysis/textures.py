"""Decide whether a pattern in written music is one voice alone, like a fugue's subject, or all, like a section.

The *texture* is the notes of all the voices together. A *strand* is one track, with the notes of its leading voice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from melodyhmm.analysis.strands import Strand
from melodyhmm.analysis.tuning import DISCOVERY
from melodyhmm.features.parts import MidiPart
from melodyhmm.io.voices import CHORD_SECONDS, Voice, together
from melodyhmm.spans import Span


@dataclass(frozen=True, eq=False)
class Statement(Span):
    """A pattern's occurrence in one strand. ``key`` is its semitones above the occurrence that the others matched."""

    strand: Strand
    key: float

    def line(self) -> Voice:
        """Return the notes of its own strand."""
        return self._inside(self.strand.notes)

    def texture(self) -> Voice:
        """Return the notes of every voice of its piece."""
        voices = [part.everything for part in self.strand.part.song if isinstance(part, MidiPart)]
        notes, _ = together([self._inside(voice) for voice in voices or [self.strand.notes]])
        return notes

    def _inside(self, notes: Voice) -> Voice:
        """Pick the notes that start in this span. A chord's notes may start a little apart."""
        return notes.pick((notes.starts > self.start - CHORD_SECONDS) & (notes.starts < self.end - CHORD_SECONDS))


def is_whole_texture(statements: Sequence[Statement]) -> bool:
    """Check whether the first statement's accompaniment comes again in at least half of the other statements.

    The answer is no unless all of them are in written music.
    """
    if not all(statement.strand.recording.midi for statement in statements):
        return False
    first, *others = statements
    recurring = sum(_texture_recurs(first, other) for other in others)
    return 2 * recurring >= len(others)


def _texture_recurs(first: Statement, other: Statement) -> bool:
    """Check whether enough of the notes that accompany one statement accompany the other too.

    The first statement's notes are moved to the other's key, and to its time in three ways, of which the best counts.
    """
    ours = first.texture()
    theirs = other.texture()
    pitches = ours.pitches - first.key + other.key
    pace = (other.end - other.start) / (first.end - first.start)
    stretched = other.start + pace * (ours.starts - first.start)
    # An edge may be a note out, and then the tempo is better taken as the same.
    from_start = ours.starts + other.start - first.start
    from_end = ours.starts + other.end - first.end
    recurring = max(_count_found(times, pitches, theirs) for times in (stretched, from_start, from_end))
    # The statement's own notes are taken to recur, so they are left out of both counts.
    in_line = len(first.line().starts)
    return recurring - in_line >= DISCOVERY.recurring_share * (len(ours.starts) - in_line)


def _count_found(times: NDArray, pitches: NDArray, notes: Voice) -> int:
    """Count the notes with these starts and pitches that are among ``notes``, in any octave."""
    firsts = notes.starts.searchsorted(times - DISCOVERY.near_seconds)
    lasts = notes.starts.searchsorted(times + DISCOVERY.near_seconds)
    found = 0
    for first, last, pitch in zip(firsts, lasts, pitches, strict=True):
        semitones_off = (notes.pitches[first:last] - pitch + 6) % 12 - 6  # to the nearest octave
        found += bool((np.abs(semitones_off) < DISCOVERY.near_semitones).any())
    return found
