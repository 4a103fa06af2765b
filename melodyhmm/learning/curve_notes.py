"""The plain cutting of a pitch curve into notes, by which a classifier compares a clip with its exemplars.

Saved classifiers hold notes that were cut in this way, and weights that were fitted to them, so this must not change.
Everything else hears notes with ``features.notes``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io.voices import Voice

_EIGHTH_TONES = Quantiser(steps_per_octave=48)
_LONGEST_GAP_SECONDS = 1.0  # after a longer silence, the same pitch is a new note


class Grain(NamedTuple):
    """How finely a pitch curve is cut into notes."""

    change_cost: float  # seconds times semitones; a new note must bring the notes this much nearer to the curve
    same_note: float  # semitones; neighbours that are closer than this are joined
    shortest_seconds: float  # a pitch that is held for less is dropped


class _HeardNote(NamedTuple):
    """A note while it is being transcribed."""

    first_frame: int
    end_frame: int  # the frame after its last
    pitch: float
    voiced_frames: int

    def joined_with(self, later: "_HeardNote") -> "_HeardNote":
        """Make one note of this and a later one, at the mean pitch of their voiced frames."""
        voiced_frames = self.voiced_frames + later.voiced_frames
        pitch = (self.pitch * self.voiced_frames + later.pitch * later.voiced_frames) / voiced_frames
        return _HeardNote(self.first_frame, later.end_frame, pitch, voiced_frames)


def cut_into_notes(pitch: NDArray, frame_seconds: float, grain: Grain) -> Voice:
    """Cut a pitch curve into notes, each at the median pitch of its frames.

    Repeated notes run together, since a pitch curve does not show them reliably.

    Args:
        pitch: ``[frames]`` MIDI numbers, with NaN wherever a frame is unvoiced.
        frame_seconds: The time from one of its frames to the next.
        grain: How short a note, and how small a step, to keep.
    """
    notes: list[_HeardNote] = []
    for frames in _steady_runs(pitch, frame_seconds, grain):
        if len(frames) * frame_seconds < grain.shortest_seconds:
            continue
        note = _HeardNote(frames[0], frames[-1] + 1, float(np.median(pitch[frames])), len(frames))
        if notes and _continues(notes[-1], note, frame_seconds, grain):
            notes[-1] = notes[-1].joined_with(note)
        else:
            notes.append(note)
    first_frames, end_frames, pitches, _ = np.array(notes, float).reshape(-1, 4).T
    return Voice(first_frames * frame_seconds, end_frames * frame_seconds, pitches)


def _steady_runs(pitch: NDArray, frame_seconds: float, grain: Grain) -> list[NDArray]:
    """Group the voiced frames into runs that stay on one pitch and have no long silence. List each run's frames."""
    voiced = np.flatnonzero(~np.isnan(pitch))
    levels = _EIGHTH_TONES.levels(pitch[voiced], hysteresis=grain.change_cost / frame_seconds)
    changes = np.diff(levels) != 0
    pauses = np.diff(voiced) * frame_seconds > _LONGEST_GAP_SECONDS
    return np.split(voiced, np.flatnonzero(changes | pauses) + 1)


def _continues(earlier: _HeardNote, later: _HeardNote, frame_seconds: float, grain: Grain) -> bool:
    """Tell whether two notes are close enough, in pitch and in time, to be one."""
    if abs(later.pitch - earlier.pitch) >= grain.same_note:
        return False
    return (later.first_frame - earlier.end_frame) * frame_seconds < _LONGEST_GAP_SECONDS
