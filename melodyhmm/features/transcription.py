"""A pitch curve cut into notes."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io.voices import Voice

_EIGHTH_TONES = Quantiser(steps_per_octave=48)
_LONGEST_GAP_SECONDS = 1.0  # after a longer silence, the same pitch is a new note
_SCOOP_SECONDS, _SCOOP_SEMITONES, _LEGATO_SECONDS = 0.17, 3.0, 0.06
_FEWEST_IN_A_REGISTER, _MOST_IN_A_HUM, _MOST_BREAKS = 3, 120, 24  # notes; leaps
_LEAST_BREAK, _NARROWER = 4.5, 0.75  # semitones; a share of the spread of the pitches
_QUIETEST = 56  # half decibels under the loud frames


class Grain(NamedTuple):
    change_cost: float  # seconds times semitones that a new note must explain
    same_note: float  # semitones
    shortest_seconds: float


# The first bears a singer's wobble. The second keeps quick notes, and steps that are sung too small.
COARSE, FINE = Grain(0.05, 0.8, 0.09), Grain(0.02, 0.5, 0.06)


def foreground(pitch: NDArray, loudness: NDArray, quietest: int = _QUIETEST) -> NDArray:
    """A solo's pitch curve without breaths, echoes and other sounds that are far quieter than its notes."""
    if np.isnan(pitch).all():
        return pitch
    return np.where(loudness > np.percentile(loudness[~np.isnan(pitch)], 90) - quietest, pitch, np.nan)


def transcribe(pitch: NDArray, frame_seconds: float, grain: Grain = COARSE) -> Voice:
    """Notes with fractional pitches. Repeated notes run together, since a pitch curve does not show them reliably.

    ``pitch`` holds MIDI numbers, NaN where unvoiced.
    """
    voiced = np.flatnonzero(~np.isnan(pitch))
    levels = _EIGHTH_TONES.levels(pitch[voiced], hysteresis=grain.change_cost / frame_seconds)
    pauses = np.diff(voiced) * frame_seconds > _LONGEST_GAP_SECONDS
    notes: list[tuple[int, int, float, int]] = []  # first frame, last frame, pitch, voiced frames
    for frames in np.split(voiced, np.flatnonzero((np.diff(levels) != 0) | pauses) + 1):
        if len(frames) * frame_seconds < grain.shortest_seconds:
            continue
        first, middle, count = frames[0], float(np.median(pitch[frames])), len(frames)
        if (
            notes
            and abs(middle - notes[-1][2]) < grain.same_note
            and (first - notes[-1][1]) * frame_seconds < _LONGEST_GAP_SECONDS
        ):
            first, _, earlier, earlier_count = notes.pop()
            middle, count = (middle * count + earlier * earlier_count) / (count + earlier_count), count + earlier_count
        notes.append((first, frames[-1] + 1, middle, count))
    firsts, lasts, pitches, _ = np.array(notes, float).reshape(-1, 4).T
    return Voice(firsts * frame_seconds, lasts * frame_seconds, pitches)


def without_octave_slips(voice: Voice) -> Voice:
    """Move a note by octaves where it lies an octave or more from the notes around it, and far from both neighbours."""
    pitches = voice.pitches.copy()
    for index, pitch in enumerate(voice.pitches):
        around = np.delete(voice.pitches[max(0, index - 4) : index + 5], min(index, 4))
        if len(around) >= 3 and abs(distance := pitch - np.median(around)) > 10.5:
            neighbours = voice.pitches[[at for at in (index - 1, index + 1) if 0 <= at < len(pitches)]]
            if np.abs(neighbours - pitch).min() > 7.5:
                pitches[index] -= 12 * round(distance / 12)
    return voice._replace(pitches=pitches)


def in_one_register(voice: Voice) -> Voice | None:
    """The notes without a change of octave, as a singer makes when the tune leaves their range; if there seems one."""
    pitches, count = voice.pitches, len(voice.pitches)
    if not 2 * _FEWEST_IN_A_REGISTER <= count <= _MOST_IN_A_HUM:
        return None
    edges = np.r_[np.flatnonzero(np.abs(np.diff(pitches)) > _LEAST_BREAK) + 1, count]
    moved = [
        pitches + octave * ((first <= np.arange(count)) & (np.arange(count) < last))
        for first, last in combinations(edges[-_MOST_BREAKS:].tolist(), 2)
        for octave in (-12, 12)
        if _FEWEST_IN_A_REGISTER <= last - first <= count - _FEWEST_IN_A_REGISTER
    ]
    best = min(moved, key=lambda tried: tried.var() + np.mean(np.diff(tried) ** 2), default=pitches)
    is_smoother = np.abs(np.diff(best)).sum() < np.abs(np.diff(pitches)).sum() + 2
    return voice._replace(pitches=best) if is_smoother and best.std() < _NARROWER * pitches.std() else None


def without_scoops(voice: Voice) -> Voice:
    """Singers slide into a note. A short one that runs into a near and much longer one is that note's start."""
    starts, ends, pitches = voice
    lengths = ends - starts
    short = lengths[:-1] < np.minimum(_SCOOP_SECONDS, lengths[1:] / 2)
    scoops = short & (starts[1:] - ends[:-1] < _LEGATO_SECONDS) & (np.abs(np.diff(pitches)) < _SCOOP_SEMITONES)
    kept = np.flatnonzero(np.r_[~scoops, True][: len(starts)])
    return Voice(starts[np.r_[0, kept + 1][:-1]], ends[kept], pitches[kept])
