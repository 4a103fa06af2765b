"""Outlines: short fingerprints that identify a recording after it has been tagged, made louder or encoded anew.

An outline is up to 64 numbers that trace the loudness or the pitch of the recording's opening. It is stored with a
person's marks on the recording (``labels/owners.py``), so that they stay with it when its bytes change.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.audio import read_excerpts, stream_audio
from melodyhmm.io.pieces import format_of, read_pieces, read_tracks
from melodyhmm.io.pitch_tracks import is_pitch_track, read_pitch_track

# Outlines are stored, so a change to any of these three numbers is a change to the format of a folder of marks.
_POINTS = 64
_FIRST_SECONDS = 30
_RATE = 8000  # samples a second

_LEAST_CORRELATION = 0.95  # two outlines that correlate this well are of one performance


def outline_of(path: Path) -> list[float]:
    """Compute a file's outline, as up to 64 numbers with one decimal.

    For a score or a MIDI file, they are its first pitches. For a pitch track they are its pitch, and for audio its
    loudness, over the first half minute.
    """
    if format_of(path):
        pitches = np.concatenate([track.notes.pitches for track in read_tracks(path)])
        points = pitches[:_POINTS]
    elif is_pitch_track(path):
        points = _pitch_outline(path)
    else:
        points = _loudness_outline(path)
    return [round(point, 1) for point in points.tolist()]


def _pitch_outline(path: Path) -> NDArray:
    """Return a pitch track's MIDI numbers at equal steps through its start, with 0 where it has none."""
    track = read_pitch_track(path)
    times = np.linspace(0, min(track.length, _FIRST_SECONDS), _POINTS)
    return np.nan_to_num(track.at(times))


def _loudness_outline(path: Path) -> NDArray:
    """Return the level of equal blocks of a recording's start, as percentages of the loudest."""
    samples = next(read_excerpts(path, _RATE, [(0, _FIRST_SECONDS)]))
    blocks = np.array_split(samples, _POINTS)
    levels = np.array([block.std() for block in blocks if len(block)])
    return 100 * levels / levels.max(initial=1e-9)


def are_alike(one: Sequence[float], other: Sequence[float]) -> bool:
    """Check whether two outlines are equal, or rise and fall together so closely that they are of one performance."""
    if list(one) == list(other):
        return True
    if len(one) != len(other) or np.ptp(one) == 0 or np.ptp(other) == 0:  # a flat one has no correlation
        return False
    correlation = np.corrcoef(one, other)[0, 1]
    return bool(correlation >= _LEAST_CORRELATION)


def seconds_of(path: Path) -> float:
    """Measure a recording's length in seconds, as the index does. For a file of several tunes, it is their sum."""
    if not format_of(path):
        samples = sum(len(block) for block in stream_audio(path, _RATE))
        return samples / _RATE
    lengths = []
    for piece in read_pieces(path).pieces:
        lengths.append(max(track.notes.ends.max() for track in piece.tracks))
    return float(sum(lengths))
