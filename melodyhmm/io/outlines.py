"""A few numbers by which a performance is known again after its file has been tagged, made louder or encoded anew."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from melodyhmm.io.audio import read_excerpts, stream_audio
from melodyhmm.io.pieces import format_of, read_pieces, read_tracks
from melodyhmm.io.pitch_tracks import is_pitch_track, read_pitch_track

# Outlines are stored with a folder's marks, so these three are facts of that format.
_POINTS = 64
_FIRST_SECONDS = 30
_RATE = 8000  # samples a second

_LEAST_CORRELATION = 0.95  # of two outlines of one performance


def outline_of(path: Path) -> list[float]:
    """Give up to 64 numbers: the first pitches of a score, or the pitch or the loudness over the first half minute."""
    if format_of(path):
        pitches = np.concatenate([track.notes.pitches for track in read_tracks(path)])
        points = pitches[:_POINTS]
    elif is_pitch_track(path):
        points = _pitch_outline(path)
    else:
        points = _loudness_outline(path)
    return [round(point, 1) for point in points.tolist()]


def _pitch_outline(path: Path) -> NDArray:
    """Give a pitch track's MIDI numbers at equal steps through its start, with 0 where it has none."""
    track = read_pitch_track(path)
    times = np.linspace(0, min(track.length, _FIRST_SECONDS), _POINTS)
    return np.nan_to_num(track.at(times))


def _loudness_outline(path: Path) -> NDArray:
    """Give the level of equal blocks of a recording's start, as percentages of the loudest."""
    samples = next(read_excerpts(path, _RATE, [(0, _FIRST_SECONDS)]))
    blocks = np.array_split(samples, _POINTS)
    levels = np.array([block.std() for block in blocks if len(block)])
    return 100 * levels / levels.max(initial=1e-9)


def are_alike(one: Sequence[float], other: Sequence[float]) -> bool:
    """Say whether two outlines are equal, or rise and fall together so closely that they are of one performance."""
    if list(one) == list(other):
        return True
    if len(one) != len(other) or np.ptp(one) == 0 or np.ptp(other) == 0:  # a flat one has no correlation
        return False
    correlation = np.corrcoef(one, other)[0, 1]
    return bool(correlation >= _LEAST_CORRELATION)


def seconds_of(path: Path) -> float:
    """Give a recording's length, as the index has it. That of a book is the sum of its tunes' lengths."""
    if not format_of(path):
        samples = sum(len(block) for block in stream_audio(path, _RATE))
        return samples / _RATE
    lengths = []
    for piece in read_pieces(path).pieces:
        lengths.append(max(track.notes.ends.max() for track in piece.tracks))
    return float(sum(lengths))
