"""A few numbers by which a performance is known again after its file has been tagged, made louder or encoded anew."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from melodyhmm.io.audio import read_excerpts, stream_audio
from melodyhmm.io.pieces import format_of, read_pieces, read_tracks
from melodyhmm.io.pitch_tracks import is_pitch_track, read_pitch_track

_POINTS = 64
_FIRST_SECONDS = 30
_RATE = 8000
_LEAST_CORRELATION = 0.95


def outline_of(path: Path) -> list[float]:
    """Give up to 64 numbers: the first pitches of a score, or the pitch or the loudness over the first half minute."""
    if format_of(path):
        points = np.concatenate([track.notes.pitches for track in read_tracks(path)])[:_POINTS]
    elif is_pitch_track(path):
        track = read_pitch_track(path)
        times = np.linspace(0, min(track.length, _FIRST_SECONDS), _POINTS)
        points = np.nan_to_num(track.at(times))
    else:
        samples = next(read_excerpts(path, _RATE, [(0, _FIRST_SECONDS)]))
        levels = np.array([block.std() for block in np.array_split(samples, _POINTS) if len(block)])
        points = 100 * levels / levels.max(initial=1e-9)
    return [round(point, 1) for point in points.tolist()]


def are_alike(one: Sequence[float], other: Sequence[float]) -> bool:
    if list(one) == list(other):
        return True
    if len(one) != len(other) or np.ptp(one) == 0 or np.ptp(other) == 0:
        return False
    return bool(np.corrcoef(one, other)[0, 1] >= _LEAST_CORRELATION)


def seconds_of(path: Path) -> float:
    """Give a recording's length, as the index has it."""
    if format_of(path):
        return float(sum(max(track.notes.ends.max() for track in piece.tracks) for piece in read_pieces(path).pieces))
    return sum(map(len, stream_audio(path, _RATE))) / _RATE
